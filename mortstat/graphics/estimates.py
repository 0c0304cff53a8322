"""Estimated terms, residuals and fitted rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.canvas import COLORS, AxesLike, panels
from mortstat.base.text import figure_text
from mortstat.graphics.style import axis_name, heading, line_styles, symbol, whole_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


def _draw_term(
    ax: Axes, name: str, frame: pd.DataFrame, opacity: float, color: str, dashes: str = "-"
) -> Line2D:
    ax.fill_between(frame.index, frame["lower"], frame["upper"], color=color, alpha=opacity, lw=0)
    ax.set_ylabel(symbol(name))
    whole_axis(ax.xaxis, frame.index.name)
    return ax.plot(frame["estimate"], color=color, ls=dashes, lw=1.2)[0]


def draw_terms(terms: Mapping[str, pd.DataFrame], title: str, ax: AxesLike) -> Figure:
    """Draw a panel for each term's ``estimate``, ``lower`` and ``upper``."""
    figure, axes = panels(ax, len(terms), columns=2 if len(terms) == 4 else 3)
    for each, (name, frame) in zip(axes, terms.items(), strict=True):
        _draw_term(each, name, frame, 0.3, COLORS[0])
    return heading(figure, axes, title, ax is None)


def draw_group_terms(
    curves: Mapping[tuple[str, str], pd.DataFrame], title: str, ax: AxesLike
) -> Figure:
    """Draw ``estimate``, ``lower`` and ``upper`` by term and owner; a shared term has no owner."""
    kinds = ["alpha", "B", "K", "beta", "kappa"]
    terms = sorted({term for term, _ in curves}, key=kinds.index)
    if len(terms) == 3:
        terms.sort(key=["alpha", "B", "beta", "K", "kappa"].index)
    owners = [owner for term, owner in curves if term == "alpha"]
    styles = line_styles(owners) | {"": ("0.2", "-")}
    (figure, axes), lines = panels(ax, len(terms)), {}
    for (term, owner), frame in curves.items():
        lines[owner] = _draw_term(axes[terms.index(term)], term, frame, 0.2, *styles[owner])
    axes[0].legend(
        [lines[owner] for owner in owners],
        map(figure_text, owners),
        frameon=False,
        fontsize="small" if len(owners) < 8 else "xx-small",
        ncols=-(-len(owners) // 10),
    )
    return heading(figure, axes, title, ax is None)


def draw_components(
    means: pd.DataFrame,
    loadings: pd.DataFrame,
    scores: pd.DataFrame,
    shares: pd.Series,
    title: str,
    ax: AxesLike,
) -> Figure:
    """Draw the mean curves, then a panel for each component and, beneath it, one for its score."""
    count, own_figure = len(shares), ax is None
    if own_figure:
        axes = panels(None, 2 * count + 2, count + 1, (2.8, 2.6))[1]
        axes.pop(count + 1).remove()
    figure, axes = panels(axes if own_figure else ax, 2 * count + 1)
    for name, (color, dashes) in line_styles(means.columns).items():
        axes[0].plot(means[name], color=color, ls=dashes, lw=1.2)
    axes[0].set_ylabel("Mean log death rate")
    whole_axis(axes[0].xaxis, "age")
    if means.shape[1] > 1:
        owners = (figure_text(name.rpartition(":")[0]) for name in sorted(means.columns))
        axes[0].legend(axes[0].lines, owners, frameon=False, fontsize="small")
    for each, (name, line) in zip(axes[1:], [*loadings.items(), *scores.items()], strict=True):
        each.axhline(0, color="0.6", lw=0.6)
        each.plot(line, color=COLORS[0], lw=1.2)
        each.set_ylabel(symbol(name))
        whole_axis(each.xaxis, line.index.name)
    for each, share in zip(axes[1:], shares, strict=False):
        each.set_title(f"{share:.1%} of the variation", fontsize="small")
    return heading(figure, axes, title, own_figure)


def draw_vintages(frame: pd.DataFrame, title: str, ax: AxesLike) -> Figure:
    """Draw a panel for each index and, in it, a line for each vintage."""
    from matplotlib import colormaps

    names = frame.columns.unique(level=0)
    figure, axes = panels(ax, len(names))
    for each, name in zip(axes, names, strict=True):
        vintages = frame[name].iloc[:, ::-1]
        colors = colormaps["viridis"](np.linspace(0, 0.85, vintages.shape[1]))
        for (end, line), color in zip(vintages.items(), colors, strict=True):
            each.plot(line, color=color, lw=1.2, label=f"to {end}")
            each.plot(line.dropna().iloc[-1:], "o", color=color, ms=4)
        each.set_ylabel(symbol(name))
        whole_axis(each.xaxis, "year")
    axes[0].legend(frameon=False, fontsize="small", title="Data", ncols=1 + len(colors) // 8)
    return heading(figure, axes, f"{title}: the indexes as each vintage gives them", ax is None)


def draw_residuals(
    residuals: pd.DataFrame, against: Sequence[str], label: str, title: str, ax: AxesLike
) -> Figure:
    """Scatter ages × years of residuals against age, year or cohort, with their means."""
    figure, axes = panels(ax, len(against), sharey=True)
    years, ages = (each.ravel() for each in np.meshgrid(residuals.columns, residuals.index))
    places = {"age": ages, "year": years, "cohort": years - ages}
    values = pd.Series(residuals.to_numpy().ravel())
    for each, name in zip(axes, against, strict=True):
        each.axhline(0, color="0.3", lw=0.6)
        each.plot(places[name], values, ".", color=COLORS[0], ms=2, alpha=0.4, rasterized=True)
        each.plot(values.groupby(places[name]).mean(), color=COLORS[1], lw=1.1, label="Mean")
        whole_axis(each.xaxis, name)
    axes[0].set_ylabel(label)
    axes[0].legend(frameon=False, fontsize="small")
    return heading(figure, axes, title, ax is None)


def draw_fitted(
    observed: pd.DataFrame,
    fitted: pd.DataFrame,
    title: str,
    ax: AxesLike,
    band: Sequence[pd.DataFrame] = (),
) -> Figure:
    """Draw each column's observed rates as points, and its fitted ones as a line in any `band`."""
    figure, (axes,) = panels(ax)
    for position, name in enumerate(observed.columns):
        color = COLORS[position % len(COLORS)]
        axes.plot(observed[name].where(observed[name] > 0), "o", color=color, ms=2.5, alpha=0.7)
        axes.plot(fitted[name], color=color, lw=1.2, label=str(name))
        if band:
            limits = (each[name] for each in band)
            axes.fill_between(fitted.index, *limits, color=color, alpha=0.25, lw=0)
    axes.set(yscale="log", ylabel="Central death rate")
    whole_axis(axes.xaxis, observed.index.name)
    legend = {"title": axis_name(observed.columns.name), "reverse": True, "frameon": False}
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), **legend)
    return heading(figure, [axes], f"{title}: observed (points) and fitted (lines)")
