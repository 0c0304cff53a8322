"""Telling the underlying log death rates from Poisson noise, however few the deaths.

Both steps are penalised Poisson fits. Where deaths are plenty the penalties hardly matter; where
there are none, neighbouring years and ages fill in.
"""

import numpy as np
from scipy import sparse

from mortstat.data.surface import MortalityData
from mortstat.estimation.likelihoods import Poisson
from mortstat.estimation.links import LINKS
from mortstat.estimation.penalised.banded import BandedObjective
from mortstat.estimation.solver import Point, maximise
from mortstat.models.development.factors import counts

# Standard deviations behind the penalties. From one age to the next: of the log rate, and of
# its yearly improvement. Over one year: of the underlying log rate about its trend.
_LEVEL_BY_AGE, _TREND_BY_AGE, _WANDER = 0.3, 0.003, 0.02
# Just enough pull towards zero to keep a fit finite where there are no deaths at all.
_RIDGE = 0.01
_MAX_ITERATIONS = 200


def _fitted(
    deaths: np.ndarray,
    exposures: np.ndarray,
    design: sparse.spmatrix,
    penalty: sparse.spmatrix,
    start: np.ndarray,
) -> np.ndarray:
    """The log rates that minimise the penalised deviance."""
    likelihood = Poisson(deaths, exposures, None, LINKS["log"])
    ridge = _RIDGE * sparse.identity(len(start))
    objective = BandedObjective(likelihood, design.tocsr(), (penalty + ridge).tocsr())
    return Point(objective, maximise(objective, start, _MAX_ITERATIONS, 1e-12).theta).eta


def _roughness(gaps: np.ndarray) -> np.ndarray:
    """The matrix of Σ (difference between neighbours)² / gap."""
    differences = np.diff(np.eye(len(gaps) + 1), axis=0)
    return differences.T / gaps @ differences


def _trend(deaths: np.ndarray, exposures: np.ndarray, ages: np.ndarray, step: int) -> np.ndarray:
    """A straight line in time for each age, drawn towards the lines of its neighbours."""
    periods = deaths.shape[1]
    lines = sparse.kron(sparse.identity(len(ages)), np.vander(np.linspace(-1, 1, periods), 2))
    scales = np.array([_TREND_BY_AGE * step * (periods - 1) / 2, _LEVEL_BY_AGE])
    penalty = sparse.kron(_roughness(np.diff(ages)), np.diag(scales**-2), "csr")
    level = np.log((deaths.sum(axis=1) + 0.5) / (exposures.sum(axis=1) + 0.5))
    return _fitted(deaths, exposures, lines, penalty, np.kron(level, [0, 1]))


def _wandering(deaths: np.ndarray, expected: np.ndarray, step: int) -> np.ndarray:
    """Each age's departure from `expected`, taken to be a random walk in the log rate."""
    walk = _roughness(np.full(deaths.shape[1] - 1, step * _WANDER**2))
    penalty = sparse.kron(sparse.identity(len(deaths)), walk, "csr")
    return _fitted(deaths, expected, sparse.identity(deaths.size), penalty, np.zeros(deaths.size))


def underlying_log_rates(
    deaths: np.ndarray, exposures: np.ndarray, offset: np.ndarray, ages: np.ndarray, step: int
) -> np.ndarray:
    """Ages × years of log rates without noise; `offset` is a part of them already known."""
    known = offset + _trend(deaths, exposures * np.exp(offset), ages, step)
    return known + _wandering(deaths, exposures * np.exp(known), step)


def positive_rates(deaths: np.ndarray, exposures: np.ndarray, underlying: np.ndarray) -> np.ndarray:
    """The crude rates, filled in where there were no deaths or no exposure.

    With no exposure that is the `underlying` rate. With no deaths it is lower, and below the
    rate that one death would have given.
    """
    filled = underlying / (1 + exposures * underlying)
    return np.divide(deaths, exposures, out=filled, where=deaths > 0)


def tempered(data: MortalityData, trust: np.ndarray) -> MortalityData:
    """The data with each period's log rates moved to the trend, but for the share `trust`.

    The trend is that of the fully trusted periods.
    """
    grid, (deaths, exposures) = data.grid, counts(data)
    sure = trust == 1
    if np.count_nonzero(exposures.any(axis=0) & sure) < 3:
        raise ValueError("Fewer than 3 periods are left with full weight; pass over fewer.")
    flat = np.zeros(deaths.shape)
    trend = underlying_log_rates(deaths * sure, exposures * sure, flat, grid.ages, grid.step)
    deaths = deaths**trust * (exposures * np.exp(trend)) ** (1 - trust)
    return MortalityData(
        np.where(exposures > 0, deaths, np.nan),
        exposures,
        ages=grid.ages,
        years=grid.all_years,
        age_widths=grid.widths,
        open_ended=grid.open_ended,
        year_step=grid.step,
    )
