"""Refits of an age-period-cohort fit to other deaths, many at a time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mortstat.base import checks
from mortstat.estimation.replicates import Redraw, Resampler
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem
from mortstat.forecast.remaking import Resampling
from mortstat.resampling.replicates import CELLS_IN_CACHE, draw_replicates

_MAXITER = 100


def batch_size(fit: Fit) -> int:
    """How many refits to step at once. It depends on the grid alone, never on the workers."""
    return max(CELLS_IN_CACHE // fit.eta.size, 1)


def resampler_of(fit: Fit) -> Resampler:
    problem = fit.problem
    size, matrix = problem.coordinates.size, problem.coordinates.matrix
    return Resampler(
        objective=replace(problem.objective, likelihood=fit.likelihood),
        support=problem.support,
        convention=problem.convention,
        theta=fit.theta,
        inverse=matrix @ (matrix @ fit.inverse_information[:size, :size]).T,
        linear_constraints=fit.constraints.linear,
        maxiter=_MAXITER,
    )


def _batch(
    problem: Problem,
    resampler: Resampler,
    redraw: Redraw,
    offsets: np.ndarray | None,
    count: int,
    first: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int]:
    if offsets is not None:
        predictor = replace(resampler.objective.predictor, offset=offsets[first])
        resampler = replace(resampler, objective=replace(resampler.objective, predictor=predictor))
    refits = resampler.run(redraw, count, rng)
    params = problem.pack(refits.theta, refits.dispersion)
    return np.where(refits.converged[:, None], params, np.nan), refits.redrawn


def redraw_fit(
    fit: Fit,
    scale: np.ndarray,
    plan: Resampling,
    rng: checks.RngLike,
    offsets: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """As `draw_replicates`, with each cell's variance times `scale`.

    With `offsets`, each replicate is refitted on its own.
    """
    fit.problem.require_exposures("The bootstrap")
    if not fit.at_maximum:
        raise ValueError(
            "The bootstrap refits by maximum likelihood, so it needs a converged "
            f"maximum-likelihood fit, and this {fit.name} fit is not one. Use the default method."
        )
    residual, together = plan.method == "residual", offsets is None
    redraw = Redraw(fit.likelihood, fit.eta, fit.outcome.k, residual, scale, quick=together)
    batch = partial(_batch, fit.problem, resampler_of(fit), redraw, offsets)
    size = batch_size(fit) if together else 1
    return draw_replicates(batch, size, plan, rng, len(fit.outcome.params))
