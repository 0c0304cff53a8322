"""Fan charts, single bands and central projections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortstat.base.canvas import COLORS, AxesLike, panels
from mortstat.base.text import figure_text
from mortstat.graphics.style import axis_name, heading, line_styles, whole_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_FAN_COLOR = "#0b4a8b"
# As a share of the axes. Room for a taller one would squash the fan.
_TALLEST_LEGEND = 0.5


@dataclass(frozen=True)
class Fan:
    """Nested bands, years × levels, and the share of whole paths that the widest holds."""

    name: str
    lower: pd.DataFrame
    upper: pd.DataFrame
    coverage: float


@dataclass(frozen=True)
class Layer:
    """One population's rows of a joint fan, with its central projection and its past."""

    rows: slice
    central: pd.Series
    history: pd.Series


def _shades(color: str, count: int) -> np.ndarray:
    """Opaque tints from dark to light, which print and turn grey better than transparency."""
    from matplotlib.colors import to_rgb

    strength = np.linspace(0.14, 0.9, count)[::-1, None] if count > 1 else np.array([[0.3]])
    return strength * to_rgb(color) + (1 - strength)


def _fill(ax: Axes, lower: pd.Series, upper: pd.Series, **style: Any) -> None:
    # A single year has no width of its own.
    x = lower.index.to_numpy()
    if len(x) == 1 and x.dtype.kind in "if":
        x = x + np.array([-0.3, 0.3])
    ax.fill_between(x, np.resize(lower, len(x)), np.resize(upper, len(x)), lw=0, **style)


def _draw_fan(
    ax: Axes, fan: Fan, shades: np.ndarray, central: pd.Series, history: pd.Series
) -> list[Line2D]:
    from matplotlib.patheffects import withStroke

    for level, shade in reversed(list(zip(fan.lower.columns, shades, strict=True))):
        _fill(ax, fan.lower[level], fan.upper[level], color=shade)
    halo = [withStroke(linewidth=2.4, foreground="white")]
    marker = "_" if len(central) == 1 else ""
    lines = ax.plot(
        central, color="black", lw=1.1, marker=marker, path_effects=halo, label=central.name
    )
    if len(history):
        lines += ax.plot(history, "o", color="0.15", ms=2.6, label=history.name)
    return lines


def _level_scale(ax: Axes, levels: pd.Index, shades: np.ndarray) -> None:
    """A key to the right of the axes; a colour bar would take as long to make as the chart."""
    from matplotlib.patches import Rectangle

    placed: dict[str, Any] = {"transform": ax.transAxes, "clip_on": False}
    height = 0.8 / len(levels)
    for place, (level, shade) in enumerate(zip(levels, shades, strict=True)):
        bottom = 0.1 + place * height
        ax.add_artist(Rectangle((1.03, bottom), 0.03, height, color=shade, lw=0, **placed))
        ax.text(1.07, bottom + height / 2, f"{100 * level:g}%", size="small", va="center", **placed)
    ax.text(1.03, 0.92, "Level", size="small", **placed)


def _drawn_points(ax: Axes) -> np.ndarray:
    """The lines' points and the bands' corners, as shares of the axes' width and height."""
    # The user's axes may hold things that are placed in other ways.
    parts = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
    bands = [each for each in ax.collections if each.get_transform() is ax.transData]
    parts += [path.vertices for band in bands for path in band.get_paths()]
    ax.autoscale_view()
    points = (ax.transData - ax.transAxes).transform(np.vstack(parts))
    return points[np.isfinite(points).all(axis=1)]


def _legend(ax: Axes, lines: list[Line2D], names: list[str], title: str, columns: int = 1) -> None:
    """Put the legend in the freer left corner, and stretch the axis if that is too small.

    It goes to the top if the room below would take the axis under zero.
    """
    add = partial(
        ax.legend,
        lines,
        names,
        title=title,
        ncols=columns,
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    box = add(loc="lower left").get_window_extent().transformed(ax.transAxes.inverted())
    points = _drawn_points(ax)
    heights = points[points[:, 0] <= box.x1, 1]
    below, above = heights.min(initial=1), 1 - heights.max(initial=0)
    to_data = (ax.transAxes - ax.transData).transform
    on_top = above >= below
    if not on_top and below < box.y1 < _TALLEST_LEGEND:
        floor, lowest = to_data([(0, 1 - (1 - below) / (1 - box.y1)), (0, below)])[:, 1]
        on_top = floor < 0 <= lowest
    if on_top:
        add(loc="upper left")
    if (room := above if on_top else below) < box.y1 < _TALLEST_LEGEND:
        span = (1 - room) / (1 - box.y1)
        ax.update_datalim(to_data([(0.5, span if on_top else 1 - span)]), updatex=False)
        ax.autoscale_view()


def _dress(ax: Axes, steps: object, born: int | None, log: bool) -> None:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    whole_axis(ax.xaxis, steps)
    if born is not None:
        to_age_and_back = partial(np.add, -born), partial(np.add, born)
        ages = ax.secondary_xaxis("top", functions=to_age_and_back)
        whole_axis(ages.xaxis, "age")
        ages.xaxis.label.set_fontsize("small")
        ages.tick_params(labelsize="small")
    if log:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.yaxis.set_minor_formatter(NullFormatter())


def draw_fans(
    fans: Sequence[Fan],
    *,
    central: pd.Series,
    history: pd.Series,
    title: str,
    subtitle: str,
    ylabel: str,
    born: int | None,
    log: bool,
    color: str | None,
    ax: AxesLike,
) -> Figure:
    """Draw each fan in a panel of its own, on a common vertical scale."""
    size = (6.4, 4.5) if len(fans) == 1 else (4.9, 4.5)
    figure, axes = panels(ax, len(fans), size=size, sharey=True)
    levels = fans[0].lower.columns
    shades = _shades(color or _FAN_COLOR, len(levels))
    for each, fan in zip(axes, fans, strict=True):
        lines = _draw_fan(each, fan, shades, central, history)
        _dress(each, central.index.name, born, log)
    for each in axes[1:]:
        if ax is not None and not each.get_shared_y_axes().joined(each, axes[0]):
            each.sharey(axes[0])
            each.autoscale(axis="y")
    for each, fan in zip(axes, fans, strict=True):
        holds = f"the {100 * levels[-1]:g}% band holds {fan.coverage:.0%} of whole paths"
        _legend(each, lines, [str(line.get_label()) for line in lines], f"{fan.name}:\n{holds}")
    axes[0].set_ylabel(figure_text(ylabel))
    _level_scale(axes[-1], levels, shades)
    titled = axes if ax is None else axes[:1]  # the caller's figure keeps its own title
    return heading(figure, titled, "\n".join(filter(None, [title, subtitle])))


def draw_overlaid_fans(
    fan: Fan,
    layers: Mapping[str, Layer],
    *,
    title: str,
    ylabel: str,
    born: int | None,
    log: bool,
    ax: AxesLike,
) -> Figure:
    """Draw the parts of a joint fan over each other, each in its own colour."""
    from matplotlib.lines import Line2D

    figure, (axes,) = panels(ax, size=(6.4, 4.5))
    levels, lines = fan.lower.columns, []
    opacity = min(0.4 / len(levels), 1.2 / len(levels) / len(layers))
    styles = line_styles(layers)
    for name, layer in layers.items():
        color, dashes = styles[name]
        lower, upper = fan.lower.iloc[layer.rows], fan.upper.iloc[layer.rows]
        for level in levels:
            _fill(axes, lower[level], upper[level], color=color, alpha=opacity)
        marker = "_" if len(layer.central) == 1 else ""
        lines += axes.plot(layer.central, color=color, ls=dashes, lw=1.3, marker=marker)
        axes.plot(layer.history, "o", color=color, ms=2.4)
    holds = f"the {100 * levels[-1]:g}% bands hold {fan.coverage:.0%} of joint paths"
    names, columns = list(map(figure_text, layers)), -(-len(layers) // 6)
    if known := {str(each.history.name) for each in layers.values() if len(each.history)}:
        lines.append(Line2D([], [], ls="", marker="o", color="0.15", ms=2.4))
        names.append(" or ".join(sorted(known)))
    _dress(axes, layer.central.index.name, born, log)
    _legend(axes, lines, names, f"{fan.name}:\n{holds}", columns)
    axes.set_ylabel(figure_text(ylabel))
    return heading(figure, [axes], title)


def draw_band(band: pd.DataFrame, name: str, label: str, ax: AxesLike) -> Figure:
    """Draw the columns ``lower``, ``center`` and ``upper``."""
    figure, (axes,) = panels(ax)
    if not pd.api.types.is_numeric_dtype(band.index):
        band = band.rename(index=figure_text)
    color = COLORS[len(axes.collections) % len(COLORS)]
    _fill(axes, band["lower"], band["upper"], color=color, alpha=0.25, label=name)
    axes.plot(band["center"], color=color, lw=1.2)
    axes.set(xlabel=axis_name(band.index.name), ylabel=figure_text(label))
    axes.legend(frameon=False)
    return figure


def draw_beside_group(
    own: pd.Series, future: pd.Series, others: Mapping[str, pd.Series], title: str, ax: AxesLike
) -> Figure:
    """Draw death rates by year on a log scale; `own` is named for the population."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator

    figure, (axes,) = panels(ax)
    first, *rest = others
    name = f"Reference group ({len(others)})" if rest else figure_text(first)
    for place, line in enumerate(others.values()):
        axes.plot(line, color="0.65", lw=0.8, label=None if place else name)
    axes.plot(own, color=COLORS[0], lw=1.8, label=figure_text(own.name))
    axes.plot(future, "--", color=COLORS[0], lw=1.8, label="Central projection")
    axes.set(yscale="log", ylabel="Age-standardised death rate")
    whole_axis(axes.xaxis, "year")
    axes.yaxis.set_minor_locator(LogLocator(subs=(1.5, 2, 3, 4, 5, 7)))
    for setter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
        setter(FormatStrFormatter("%g"))
    axes.legend(frameon=False, fontsize="small")
    return heading(figure, [axes], title)
