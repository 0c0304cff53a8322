"""Ratios of actual to expected deaths, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.canvas import COLORS, AxesLike, panels
from mortstat.base.text import figure_text
from mortstat.graphics.style import axis_name, heading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS, _LETTERS_ACROSS = 20, 60
_HIGHEST = 3  # times the overall ratio: a thin group's upper limit would flatten all the others


def draw_ratios(table: pd.DataFrame, overall: float, title: str, ax: AxesLike) -> Figure:
    """The index's last level runs along the axis, and the other levels make the series."""
    figure, (axes,) = panels(ax)
    across, names = pd.factorize(table.index.get_level_values(-1), sort=True)
    is_nested = table.index.nlevels > 1
    outer = table.index.droplevel(-1).to_flat_index() if is_nested else np.zeros(len(table))
    codes, series = pd.factorize(outer)
    for place, name in enumerate(series):
        rows, color = table[codes == place], COLORS[place % len(COLORS)]
        at = across[codes == place] + 0.6 * ((place + 0.5) / len(series) - 0.5)
        label = figure_text(", ".join(map(str, name if isinstance(name, tuple) else [name])))
        axes.vlines(at, rows["lower"], rows["upper"], color=color, lw=1.2)
        axes.plot(at, rows["ratio"], "o", color=color, ms=4, label=label if is_nested else None)
    axes.axhline(1, color="black", lw=0.8, label="Basis")
    axes.axhline(overall, color="grey", lw=0.8, ls="--", label=f"Overall, {overall:.3f}")
    ticks = np.arange(len(names))[:: -(-len(names) // _MOST_TICKS)]
    texts = [figure_text(names[tick]) for tick in ticks]
    crowded = len(texts) * max(map(len, texts)) > _LETTERS_ACROSS
    axes.set_xticks(ticks, texts, rotation=45 * crowded, ha="right" if crowded else "center")
    top = np.nanmax([_HIGHEST, _HIGHEST * overall, 1.05 * table["ratio"].max()])
    low, high = axes.get_ylim()
    axes.set(xlim=(-0.5, len(names) - 0.5), ylim=(max(low, -0.03 * top), min(high, top)))
    level = table.index.names[-1]
    axes.set(xlabel="" if level is None else axis_name(level), ylabel="Actual / expected")
    axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return heading(figure, [axes], title)
