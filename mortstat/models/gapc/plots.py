"""The plots of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.data.surface import has_exposures
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Sample
from mortstat.forecast.dynamics_options import Years
from mortstat.graphics.estimates import draw_fitted, draw_residuals, draw_terms
from mortstat.graphics.surfaces import draw_surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES = 5


def _title(problem: Sample) -> str:
    return ", ".join(filter(None, [problem.name, problem.data.label]))


def plot_terms(
    problem: Problem, curves: np.ndarray, alpha: float, kind: str | None, ax: AxesLike
) -> Figure:
    """Draw each estimated term from three rows of θ: the estimate and its two limits."""
    frames = {}
    for block in problem.coordinates.blocks:
        name, labels = problem.describe(block)
        frame = pd.DataFrame(np.nan, labels, ["estimate", "lower", "upper"])
        frame.loc[block.estimable] = curves[:, block.places].T
        frames[name] = (
            frame.reindex(problem.data.grid.all_years) if block.side == "period" else frame
        )
        frames[name].index.name = labels.name
    band = f", with {100 * (1 - alpha):g}% {kind} intervals" if kind else ""
    return draw_terms(frames, _title(problem) + band, ax)


def plot_resid(problem: Sample, resid: pd.DataFrame, kind: str, ax: AxesLike) -> Figure:
    lines, label = ["age", "year", "cohort"], "Deviance residual"
    if not has_exposures(problem.data):
        label = f"Observed less fitted {problem.predicted}"
    if checks.choice("kind", kind, ["heatmap", "scatter", *lines]) == "heatmap":
        return draw_surface(resid, label, _title(problem), ax=ax)
    return draw_residuals(resid, lines if kind == "scatter" else [kind], label, _title(problem), ax)


def plot_fit(
    problem: Sample,
    fitted: pd.DataFrame,
    ages: Years | None,
    years: Years | None,
    ax: AxesLike,
    limits: pd.DataFrame | None = None,
) -> Figure:
    data = problem.data
    if ages is not None and years is not None:
        raise ValueError("Give ages to follow through time, or years to draw by age, not both.")
    tables = [data.rates, fitted, *([] if limits is None else [limits["lower"], limits["upper"]])]
    if ages is None and years is None and len(data.years) == 1:
        years = list(data.years)
    if years is not None:
        chosen = data.select(years=years).years
        crude, line, *band = (each[chosen] for each in tables)
        return draw_fitted(crude, line, _title(problem), ax, band)
    if ages is None:
        ages = list(data.ages[np.unique(np.linspace(0, len(data.ages) - 1, _LINES, dtype=int))])
    chosen = data.select(ages=ages).ages
    crude, line, *band = (each.T[chosen] for each in tables)
    return draw_fitted(crude, line, _title(problem), ax, band)
