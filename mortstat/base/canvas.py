"""Figures and axes to draw on. matplotlib is imported here, on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Figure
else:
    Figure = "Figure"  # for annotations alone

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def panels(
    ax: AxesLike = None,
    count: int = 1,
    columns: int = 3,
    size: tuple[float, float] | None = None,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the caller's `ax`, or new ones of `size` inches each."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax)))
        if len(given) != count:
            raise ValueError(f"This plot has {count} panels, so ax must hold {count} axes.")
        figure = given[0].figure
        return figure.figure, given

    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    width, height = size or ((6.4, 4.2) if count == 1 else (3.6, 2.9))
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows),
        sharex=sharex,
        sharey=sharey,
        squeeze=False,
        layout="constrained",
    )
    axes = list(grid.ravel())
    for spare in axes[count:]:
        spare.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]
