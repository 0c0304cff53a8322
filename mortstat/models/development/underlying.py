"""Telling the underlying log death rates from Poisson noise, however few the deaths.

Both steps are penalised Poisson fits. Where deaths are plenty the penalties hardly matter; where
there are none, neighbouring years and ages fill in.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

# Standard deviations behind the penalties. From one age to the next: of the log rate, and of
# its yearly improvement. Over one year: of the underlying log rate about its trend.
_LEVEL_BY_AGE, _TREND_BY_AGE, _WANDER = 0.3, 0.003, 0.02
# Just enough pull towards zero to keep a fit finite where there are no deaths at all.
_RIDGE = 0.01
_MAX_ITERATIONS = 200


def _newton(step: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Take Newton steps, none of which moves a value by more than 1."""
    values = start
    for _ in range(_MAX_ITERATIONS):
        change = step(values)
        largest = np.abs(change).max()
        values = values + change / max(largest, 1)
        if largest < 1e-8:
            break
    return values


def _roughness(gaps: np.ndarray) -> np.ndarray:
    """The matrix of Σ (difference between neighbours)² / gap."""
    differences = np.diff(np.eye(len(gaps) + 1), axis=0)
    return differences.T / gaps @ differences


def _trend(deaths: np.ndarray, exposures: np.ndarray, ages: np.ndarray, step: int) -> np.ndarray:
    """A straight line in time for each age, drawn towards the lines of its neighbours."""
    periods = deaths.shape[1]
    basis = np.stack([np.ones(periods), np.linspace(-1, 1, periods)])
    half_span = step * (periods - 1) / 2
    scales = np.array([_LEVEL_BY_AGE, _TREND_BY_AGE * half_span])
    penalty = np.kron(np.diag(scales**-2), _roughness(np.diff(ages)))
    penalty += _RIDGE * np.eye(len(penalty))

    def newton_step(values: np.ndarray) -> np.ndarray:
        expected = exposures * np.exp(values.reshape(2, -1).T @ basis)
        score = (basis @ (deaths - expected).T).ravel() - penalty @ values
        information = np.block([[np.diag(expected @ (a * b)) for a in basis] for b in basis])
        return np.linalg.solve(information + penalty, score)

    level = np.log((deaths.sum(axis=1) + 0.5) / (exposures.sum(axis=1) + 0.5))
    values = _newton(newton_step, np.concatenate([level, np.zeros(len(ages))]))
    return values.reshape(2, -1).T @ basis


def _wandering(deaths: np.ndarray, expected: np.ndarray, step: int) -> np.ndarray:
    """Each age's departure from `expected`, taken to be a random walk in the log rate."""
    stiffness = 1 / (step * _WANDER**2)
    # The ages lie end to end in one tridiagonal system, with no link from one to the next.
    links = np.full(deaths.size, stiffness)
    links[:: deaths.shape[1]] = 0
    diagonal = links + np.roll(links, -1) + _RIDGE

    def newton_step(values: np.ndarray) -> np.ndarray:
        fitted = expected.ravel() * np.exp(values)
        pull = links * (values - np.roll(values, 1))
        score = deaths.ravel() - fitted - pull + np.roll(pull, -1) - _RIDGE * values
        return linalg.solveh_banded([-links, diagonal + fitted], score)

    return _newton(newton_step, np.zeros(deaths.size)).reshape(deaths.shape)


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
