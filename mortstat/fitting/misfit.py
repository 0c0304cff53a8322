"""How far crude rates stray from a fit, beyond sampling noise."""

import numpy as np

from mortstat.fitting.fit import Fit
from mortstat.fitting.sample import Sample

_POOLED_AGES = 5


def misfit_variance(fit: Fit) -> np.ndarray:
    return excess_variance(fit.problem, fit.problem.support.live, fit.rate, fit.outcome.k)


def excess_variance(problem: Sample, live: np.ndarray, rate: np.ndarray, k: float) -> np.ndarray:
    """Each age's σ² in Var(D) = μ + σ²μ², by moments, allowing for the parameters fitted.

    Neighbouring ages are pooled. One age alone has too few cells, and since a negative estimate
    counts as zero, its noise would pass for misfit.
    """
    problem.require_exposures("observed=")
    cells, deaths = problem.counted.sum(), problem.likelihood.deaths
    mean = np.where(live, problem.data.central_exposures.to_numpy() * rate, 0)
    # Deaths stand in for their own Poisson variance, so that a lone death is not taken for misfit.
    excess = (deaths - mean) ** 2 * cells / max(cells - k, 1) - deaths
    ages = problem.data.grid.mid_ages
    near = np.maximum(1 - np.abs(ages[:, None] - ages) / _POOLED_AGES, 0)
    weights = (1 if problem.weights is None else problem.weights / problem.weights.max()) / (
        1 + mean
    )
    total, size = (near @ (weights * each).sum(axis=1) for each in (excess, mean**2))
    # One expected death is added, so that ages with next to none have no misfit.
    return np.maximum(total, 0) / (size + 1)
