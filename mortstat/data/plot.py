"""The plot of a surface."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mortstat.base import canvas, text
from mortstat.base.errors import DataError
from mortstat.data.grid import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def rates_by_age(rates: np.ndarray, grid: Grid, title: str, ax: Axes | None) -> Figure:
    """Draw a line for each year, darker as time goes on; a zero rate leaves a gap."""
    from matplotlib import cm, colormaps, colors, ticker

    if not (rates > 0).any():
        raise DataError("No cell has both deaths and exposure, so there is no rate to plot.")
    figure, (panel,) = canvas.panels(ax)
    shades = colors.ListedColormap(colormaps["viridis"](np.linspace(0.92, 0, 256)))
    scale = cm.ScalarMappable(colors.Normalize(grid.years[0] - 0.5, grid.years[-1] + 0.5), shades)
    marker = "." if len(grid.ages) < 4 else ""
    lines = panel.plot(grid.mid_ages, np.where(rates > 0, rates, np.nan), lw=0.8, marker=marker)
    for line, color in zip(lines, scale.to_rgba(grid.years), strict=True):
        line.set_color(tuple(color))
    panel.set(yscale="log", xlabel="Age", ylabel="Death rate", title=text.figure_text(title))
    panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    years = ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    bar = panel.figure.colorbar(scale, ax=panel, label="Year", ticks=years, format="%d", aspect=30)
    bar.ax.spines[:].set_visible(False)
    return figure
