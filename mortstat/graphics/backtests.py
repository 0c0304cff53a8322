"""Forecasts against outcomes, their p-values, and scores by model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortstat.base.canvas import COLORS, AxesLike, panels
from mortstat.base.text import figure_text
from mortstat.graphics.style import heading
from mortstat.graphics.surfaces import draw_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 6
_P_VALUE = "Share of paths below the outcome"
LABELS = {
    "crps": "CRPS of log rates",
    "interval_score": "Interval score of log rates",
    "coverage": "Share of outcomes inside the interval",
    "bias": "Mean error in log rates",
    "mae": "Mean absolute error in log rates",
    "rmse": "Root mean squared error in log rates",
    "resid_mean": "Mean standardised residual",
    "resid_std": "S.d. of standardised residuals",
    "percentage_error": "Mean error (%)",
    "overestimates": "Share of forecasts above the outcome",
}


def _label(ax: Axes, across: object, up: str, title: str) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set(xlabel=str(across).capitalize(), ylabel=up)
    ax.set_title(figure_text(title), fontsize="medium")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def draw_residual_map(surface: pd.DataFrame, title: str, ax: AxesLike) -> Figure:
    """Map residuals by age and by whatever the columns are named for."""
    figure, (axes,) = panels(ax)
    draw_surface(surface, "Standardised mortality residual", ax=axes)
    _label(axes, surface.columns.name, "Age", title)
    return figure


def draw_forecasts(
    lines: Mapping[int, pd.DataFrame], level: float, title: str, ax: AxesLike
) -> Figure:
    """Draw a panel for each age's ``forecast``, ``lower``, ``upper`` and ``outcome``."""
    figure, axes = panels(ax, len(lines), columns=2 if len(lines) == 4 else 3)
    for each, (age, line) in zip(axes, lines.items(), strict=True):
        limits = line.index, line["lower"], line["upper"]
        style: dict[str, Any] = {"color": COLORS[0], "alpha": 0.25}
        style["label"] = f"{100 * level:g}% interval"
        if line["lower"].isna().all():  # central forecasts alone
            del style["label"]
        if len(line) > 1:
            each.fill_between(*limits, lw=0, **style)
        else:
            each.vlines(*limits, lw=8, **style)
        each.plot(line["forecast"], ".-", color=COLORS[0], lw=1.2, ms=3, label="Forecast")
        each.plot(line["outcome"], "o", color="black", ms=3, label="Outcome")
        _label(each, line.index.name, "Central death rate", f"Age {age}")
    axes[0].legend(frameon=False, fontsize="small")
    if ax is None:
        figure.suptitle(figure_text(title), fontsize="medium")
    return figure


def draw_excess(frames: Sequence[pd.DataFrame], level: float, title: str, ax: AxesLike) -> Figure:
    """Draw a panel of bars for each frame's ``excess``, with its ``lower`` and ``upper``."""
    figure, axes = panels(ax, len(frames))
    for each, frame in zip(axes, frames, strict=True):
        places, stride = np.arange(len(frame)), -(-len(frame) // _MOST_LABELS)
        each.bar(places, frame["excess"], color=COLORS[0], alpha=0.5, label="Excess")
        label = f"{100 * level:g}% interval"
        each.vlines(places, frame["lower"], frame["upper"], color="black", lw=1.2, label=label)
        each.axhline(0, color="0.4", lw=0.8)
        each.set_xticks(places[::stride], frame.index[::stride], fontsize="small")
        each.set(xlabel=frame.index.name.capitalize(), ylabel="Actual less expected deaths")
        each.margins(y=0.25)  # room for the legend
        each.yaxis.set_major_formatter("{x:,.0f}")
    axes[-1].legend(frameon=False, fontsize="small", loc="upper center", ncols=2)
    return heading(figure, axes, title, ax is None)


def draw_histogram(values: pd.Series, title: str, ax: AxesLike) -> Figure:
    """Draw the shares of p-values in twenty bins, against the uniform share."""
    figure, (axes,) = panels(ax)
    counts, edges = np.histogram(values, 20, (0, 1))
    shares = counts / max(len(values), 1)
    axes.bar(edges[:-1], shares, 0.05, align="edge", color=COLORS[0], edgecolor="white")
    axes.axhline(0.05, color="black", lw=1, ls="--", label="Uniform")
    axes.set(xlabel=_P_VALUE, ylabel="Share of cells", xlim=(0, 1))
    axes.margins(y=0.15)
    axes.legend(frameon=False, fontsize="small", loc="upper center")
    return heading(figure, [axes], title)


def draw_pvalues(values: pd.Series, alpha: float, title: str, ax: AxesLike) -> Figure:
    """Draw p-values against age, and mark those in either tail."""
    figure, (axes,) = panels(ax)
    extreme = (values - 0.5).abs() > (1 - alpha) / 2
    for limit in (alpha / 2, 1 - alpha / 2):
        axes.axhline(limit, color="0.4", lw=0.8, ls="--")
    axes.plot(values[~extreme], "o", color=COLORS[0], ms=3.5)
    axes.plot(values[extreme], "D", color=COLORS[1], ms=3.5)
    axes.set_ylim(-0.03, 1.03)
    _label(axes, "age", _P_VALUE, title)
    return figure


def draw_scores(
    lines: pd.DataFrame, statistic: str, level: float, title: str, ax: AxesLike
) -> Figure:
    """Draw a line for each column, and the value that a faultless forecast would have."""
    figure, (axes,) = panels(ax)
    ideal = {"coverage": level, "overestimates": 0.5}
    ideal |= dict.fromkeys(["bias", "resid_mean", "percentage_error"], 0)
    if statistic in ideal:
        axes.axhline(ideal[statistic], color="0.4", lw=0.8, ls="--")
    for position, (name, line) in enumerate(lines.items()):
        turn, color = divmod(position, len(COLORS))
        style = ("o-", "s--", "^:")[turn % 3]
        axes.plot(line, style, color=COLORS[color], lw=1.2, ms=3, label=figure_text(name))
    _label(axes, lines.index.name, LABELS[statistic], title)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    return figure
