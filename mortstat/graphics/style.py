"""What the figures have in common: colours by name, axes of whole numbers, headings, symbols."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from mortstat.base.canvas import COLORS
from mortstat.base.text import figure_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def line_styles(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """A colour for each name, whatever their order, and dashes that change as colours run out."""
    places = {name: divmod(place, len(COLORS)) for place, name in enumerate(sorted(names))}
    return {
        name: (COLORS[color], ("-", "--", ":", "-.")[turn % 4])
        for name, (turn, color) in places.items()
    }


def symbol(name: str) -> str:
    """Typeset a term's name, such as ``kappa1``."""
    if match := re.fullmatch(r"(alpha|beta|gamma|kappa)(\d*)", name):
        return rf"$\{match[1]}_{{{match[2]}}}$" if match[2] else rf"$\{match[1]}$"
    if name.startswith("theta_"):
        return rf"$\theta$ of {figure_text(name.removeprefix('theta_'))}"
    return figure_text(name)


def axis_name(name: object) -> str:
    """The label for an index of this name."""
    return "Year of birth" if name == "cohort" else figure_text(name or "step").capitalize()


def whole_axis(axis: Axis, name: object) -> None:
    """Label an axis of ages or years, and put its ticks at round whole numbers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_label_text(axis_name(name))
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def heading(figure: Figure, axes: Sequence[Axes], title: str, own_figure: bool = True) -> Figure:
    """Title one panel, or a figure of several unless it is the caller's."""
    if len(axes) == 1:
        axes[0].set_title(figure_text(title), fontsize="medium")
    elif own_figure:
        figure.suptitle(figure_text(title), fontsize="medium")
    return figure
