"""Heat maps of the Lexis plane, plain or marked with effects or the start of a forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortstat.base.canvas import AxesLike, panels
from mortstat.base.text import figure_text
from mortstat.graphics.style import heading, whole_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OUTLINES = {"age": ("#009E73", "--"), "period": ("0.3", "-"), "cohort": ("black", "-")}


def _edges(labels: pd.Index) -> np.ndarray:
    values = labels.to_numpy(dtype=float)
    last_width = values[-1] - values[-2] if len(values) > 1 else 1
    return np.append(values, values[-1] + last_width) - 0.5


def draw_surface(
    surface: pd.DataFrame,
    label: str,
    title: str = "",
    limit: float | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw signed values, ages × years, on a scale from −`limit` to `limit`; NaN is grey."""
    figure, (axes,) = panels(ax)
    years = surface.columns.to_numpy()
    if len(years) > 1:  # a missing year stays a gap
        step = np.gcd.reduce(np.diff(years))
        surface = surface.reindex(columns=np.arange(years[0], years[-1] + 1, step))
    values = np.ma.masked_invalid(surface.to_numpy(dtype=float))
    if limit is None:
        limit = float(np.quantile(np.abs(values.compressed()), 0.99)) if values.count() else 0.0
    mesh = axes.pcolormesh(
        _edges(surface.columns),
        _edges(surface.index),
        values,
        cmap="RdBu_r",
        vmin=-(limit or 1),
        vmax=limit or 1,
        rasterized=True,
    )
    axes.set_facecolor("0.75")
    whole_axis(axes.xaxis, "year")
    whole_axis(axes.yaxis, "age")
    axes.figure.colorbar(mesh, ax=axes, label=figure_text(label), extend="both")
    return heading(figure, [axes], title)


def draw_factors(
    factors: pd.DataFrame, label: str, title: str, first_forecast: int | None, ax: AxesLike
) -> Figure:
    """Draw ages × years of factors, with a line where the forecast begins."""
    figure, (axes,) = panels(ax)
    draw_surface(factors, label, title, ax=axes)
    if first_forecast is not None:
        axes.axvline(first_forecast - 0.5, color="black", linewidth=1, linestyle="--")
    return figure


def _borders(labels: pd.Index, edges: np.ndarray, first: int, last: int) -> np.ndarray:
    """The outer edges of the cells labelled `first` to `last`."""
    return edges[labels.searchsorted([first, last + 1])]


def draw_effects(
    factors: pd.DataFrame, effects: pd.DataFrame, label: str, title: str, ax: AxesLike
) -> Figure:
    """Outline each row of `effects` on a map of the factors."""
    from matplotlib.collections import PolyCollection

    figure, (axes,) = panels(ax, size=(7.2, 5.6))
    draw_surface(factors, label, title, ax=axes)
    corners = np.asarray(axes.collections[-1].get_coordinates())  # type: ignore[attr-defined]
    years, ages = (factors.columns, corners[0, :, 0]), (factors.index, corners[:, 0, 1])
    half_cell = (corners[0, 1, 0] - corners[0, 0, 0]) / 2

    def outline(effect: Any) -> np.ndarray:
        lines, span = (effect.first, effect.last), (effect.span_first, effect.span_last)
        x = _borders(*years, *(lines if effect.kind == "period" else span))[[0, 1, 1, 0]]
        if effect.kind == "cohort":
            y = x - np.repeat([effect.last + half_cell, effect.first - half_cell], 2)
        else:
            y = _borders(*ages, *(span if effect.kind == "period" else lines)).repeat(2)
        return np.column_stack([x, y])

    for kind, group in effects.groupby("kind"):
        color, style = _OUTLINES[str(kind)]
        shapes = PolyCollection(
            [outline(effect) for effect in group.itertuples()],
            facecolors="none",
            edgecolors=color,
            linestyles=style,
            linewidths=0.6 if kind == "period" else 1.1,
            label=f"{kind} effects ({len(group)})",
        )
        axes.add_collection(shapes, autolim=False)
    if len(effects):
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False, fontsize="small"
        )
    return figure
