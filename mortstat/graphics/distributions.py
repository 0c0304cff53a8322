"""The spread of simulated values: histograms, distribution functions and joint regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.canvas import COLORS, AxesLike, panels
from mortstat.base.text import figure_text
from mortstat.graphics.style import heading, symbol

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_BINS = 60
_STYLES = ("-", "--", "-.", ":")
_SCALES = ((1e9, "billions"), (1e6, "millions"), (1e3, "thousands"))
_MAX_STEPS = 2_000
_MARKED = (0.025, 0.5, 0.975)


def label_money(axis: Axis, label: str, largest: float) -> None:
    """Label an axis of large sums in thousands, millions or billions, and not with an exponent."""
    scale, unit = next((each for each in _SCALES if largest >= 10 * each[0]), (1, ""))
    axis.set_major_formatter(lambda value, _: f"{value / scale:,.7g}")
    axis.set_label_text(figure_text(f"{label} ({unit})" if unit else label))


def draw_histograms(
    samples: Mapping[str, np.ndarray],
    marks: Mapping[str, float],
    xlabel: str,
    title: str,
    ax: AxesLike,
) -> Figure:
    """Draw each sample's density, with a vertical line at each of `marks`."""
    figure, (axes,) = panels(ax)
    colors = iter(COLORS)
    # A perfect hedge has no spread, and would have no width.
    least = max(np.ptp(each) for each in samples.values()) / _MOST_BINS / 4
    for name, values in samples.items():
        bins = min(int(np.sqrt(len(values))) + 1, _MOST_BINS)
        middle, half = (values.max() + values.min()) / 2, max(np.ptp(values), least) / 2 * 1.001
        heights, edges = np.histogram(values, bins, (middle - half, middle + half), density=True)
        axes.stairs(heights, edges, fill=True, alpha=0.55, color=next(colors), label=name)
    for (name, value), style in zip(marks.items(), _STYLES, strict=False):
        axes.axvline(value, color="0.2", linestyle=style, linewidth=1.2, label=figure_text(name))
    label_money(axes.xaxis, xlabel, max(np.abs(each).max() for each in samples.values()))
    axes.set(ylim=(0, 1.35 * axes.get_ylim()[1]), yticks=[], ylabel="Density")
    axes.legend(loc="upper left", fontsize="small", edgecolor="none", framealpha=0.9)
    return heading(figure, [axes], title)


def draw_distribution(
    values: np.ndarray, name: str, xlabel: str, title: str, ax: AxesLike
) -> Figure:
    """Draw the empirical distribution function, with its median and 95% interval marked."""
    figure, (axes,) = panels(ax)
    ordered = np.sort(values)
    # More steps than this cannot be seen, and would only swell a vector file.
    ranks = np.linspace(0, len(ordered) - 1, min(len(ordered), _MAX_STEPS)).round().astype(int)
    marks = np.quantile(ordered, _MARKED)
    color = COLORS[len(axes.lines) % len(COLORS)]
    axes.step(
        np.append(ordered[0], ordered[ranks]),
        np.append(0, (ranks + 1) / len(ordered)),
        where="post",
        color=color,
        label=figure_text(f"{name}\nmedian {marks[1]:.2f}, 95%: {marks[0]:.2f}–{marks[2]:.2f}"),
    )
    axes.scatter(marks, _MARKED, s=18, color=color, zorder=3)
    axes.set(xlabel=figure_text(xlabel), ylabel="Cumulative probability")
    axes.legend(loc="upper left", frameon=False, fontsize="small")
    return heading(figure, [axes], title)


def draw_regions(
    shapes: Sequence[tuple[str, pd.DataFrame, pd.Series]],
    title: str,
    hurt: Mapping[str, str],
    ax: AxesLike,
) -> Figure:
    """Draw named polygons with their centres; `hurt` labels the two lower corners."""
    figure, (axes,) = panels(ax, size=(6.4, 4.8))
    if axes.patches:  # an earlier call has labelled the corners
        hurt = {}
    for name, vertices, center in shapes:
        drawn = len(axes.patches)
        color, (x, y) = COLORS[drawn % len(COLORS)], vertices.to_numpy().T
        dashes = _STYLES[drawn % 3]  # dots are for the lines through the centre
        axes.fill(x, y, fc=(color, 0.1), ec=color, ls=dashes, label=figure_text(name))
        axes.hlines(center.iloc[1], x.min(), x.max(), color=color, ls=":", lw=0.9)
        axes.vlines(center.iloc[0], y.min(), y.max(), color=color, ls=":", lw=0.9)
        axes.plot(*center, "o", color=color, ms=3.5)
    across, up = shapes[0][2].index
    axes.set(xlabel=symbol(across), ylabel=symbol(up))
    axes.margins(0.05, 0.18)
    for corner, who in hurt.items():
        side = corner.split()[1]
        place = (0.02 if side == "left" else 0.98, 0.02)
        axes.annotate(f"hurts {who}", place, xycoords="axes fraction", ha=side, color="0.35")
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    return heading(figure, [axes], title)
