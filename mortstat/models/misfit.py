"""How far crude rates stray from a fit, beyond sampling noise."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mortstat.base import checks
from mortstat.forecast.observed import ObservedSource, future_exposures
from mortstat.forecast.source import Source

if TYPE_CHECKING:
    from mortstat.models.results import GAPCResults

_NOISE = 2  # IndexSource uses the streams before it


def misfit_variance(results: GAPCResults) -> np.ndarray:
    """Each age's σ² in Var(D) = μ + σ²μ², by moments, allowing for the parameters fitted."""
    problem = results._problem
    live = problem.support.live
    mean = np.where(live, problem.data.central_exposures.to_numpy() * results._rate, 0)
    squares = (problem.likelihood.deaths - mean) ** 2 * results.nobs / max(results.df_resid, 1)
    size = (mean**2).sum(axis=1)
    return np.maximum((squares - mean).sum(axis=1), 0) / np.where(size > 0, size, np.inf)


def as_observed(
    source: Source, results: GAPCResults, observed: Any, steps: int, seed: int
) -> Source:
    """Apply the keyword `observed` of ``simulate_paths``."""
    if observed is None:
        return source
    exposures = future_exposures(source.data, observed, steps)
    noise = checks.seed_from(checks.stream(seed, _NOISE))
    return ObservedSource(source, exposures, misfit_variance(results), noise)
