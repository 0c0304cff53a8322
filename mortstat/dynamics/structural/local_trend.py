"""A local linear trend: yearly noise on a level, whose drift is itself a random walk.

The noise and the shocks to the level and to the drift each have a share of one covariance matrix.
So one scalar filter serves all the series, and the process is an ARIMA(0,2,2) with scalar lags.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mortstat.base import checks
from mortstat.dynamics.forecasting.engine import PARAMETERS, SHOCKS, START, Engine
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.structural.searched import Searched
from mortstat.dynamics.varma import Parameters, Structure


class _Filtered(NamedTuple):
    """For each point: the standardised errors and their log variances' sum, and the last state.

    `cov` is that of the level, of the two together, and of the drift, as shares like the shocks'.
    """

    errors: np.ndarray
    logs: np.ndarray
    level: np.ndarray
    drift: np.ndarray
    cov: np.ndarray


def _shares(angles: np.ndarray) -> np.ndarray:
    """Those of the noise, the level and the drift: 3 × points × 1."""
    noise, drift = np.sin(angles.T[:, :, None]) ** 2
    return np.array([noise * (1 - drift), (1 - noise) * (1 - drift), drift])


def _filter(sample: Sample, shares: np.ndarray) -> _Filtered:
    """Kalman's filter, given the first two values, taking each gap in one stride."""
    (noise, walk, turn), values, logs = shares, sample.values[sample.seen], 0.0
    errors = np.empty((len(values) - 2, len(noise), values.shape[1]))
    for t, g in enumerate(np.diff(sample.seen).tolist()):
        moved = g * walk + turn * (g - 1) * g * (2 * g - 1) / 6
        both = turn * g * (g - 1) / 2
        if not t:
            level, drift = values[1], (values[1] - values[0]) / g
            a, b, c = noise, noise / g, (2 * noise + moved) / g**2 - 2 * both / g + g * turn
            continue
        a, b, c = a + 2 * g * b + g * g * c + moved, b + g * c + both, c + g * turn
        surprise, variance = values[t + 1] - level - g * drift, a + noise
        level, drift = values[t + 1] - noise / variance * surprise, drift + b / variance * surprise
        a, b, c = a * noise / variance, b * noise / variance, c - b * b / variance
        errors[t - 1], logs = surprise / np.sqrt(variance), logs + np.log(variance)
    return _Filtered(errors, np.ravel(logs), level, drift, np.array([a, b, c]))


class TrendEstimate(Searched):
    """Its own coordinates are two angles, which divide the variance in three."""

    title = "Local linear trend"
    lag_count = 2  # every series has the same two MA coefficients

    def __init__(self, sample: Sample, point: np.ndarray | None = None) -> None:
        k = len(sample.names)
        spec = Structure(0, 2, 2, "mle", np.array([np.eye(k, dtype=bool)] * 2), constant=False)
        super().__init__(sample, spec, point)
        self.unlisted = 2 - 2 * k  # every series has the first one's shares

    def _starts(self) -> list[tuple[list[float], float]]:
        """The likelihood may peak where the drift moves hardly at all, a little, or a lot."""
        return [([0.6, 0.02], 0.8), ([0.6, 0.15], 0.8), ([0.8, 0.6], 0.8)]

    def refit(self, sample: Sample, spec: Structure) -> TrendEstimate:
        return TrendEstimate(sample)

    @property
    def names(self) -> list[str]:
        return self._each("sigma2.irregular", "sigma2.level", "sigma2.trend") + self._link_names

    def _listed(self, own: np.ndarray, spread: np.ndarray) -> list[np.ndarray]:
        return list(_shares(own) * spread**2)

    def unpack(self, params: np.ndarray) -> Parameters:
        """Factorise the second differences' spectrum, from its values at 0 and at π."""
        k = self.spec.k
        variances = params[: 3 * k].reshape(3, k).clip(0)
        noise, walk, turn = variances[:, 0] / variances[:, 0].sum()
        slow, fast = np.sqrt(turn), np.sqrt(16 * noise + 4 * walk + turn)
        size = (slow + fast + np.sqrt(max((slow + fast) ** 2 - 16 * noise, 0))) / 4
        ma = np.multiply.outer([(slow - fast) / (2 * size), noise / size**2], np.eye(k))
        sigma = self._covariance_at(params, size * np.sqrt(variances.sum(axis=0)))
        return Parameters(np.zeros((1, k)), ma[:0], ma, sigma)

    def _deviance(self, own: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        found = _filter(self.sample, _shares(own))
        white = whiteners @ found.errors.transpose(1, 2, 0)
        return (white**2).sum(axis=(1, 2)) + self.spec.k * found.logs

    @property
    def resid(self) -> np.ndarray:
        own, roots = self.split(self.point[None])
        size = np.sqrt(self.parameters.sigma[0, 0]) / roots[0, 0, 0]
        resid = np.full(self.sample.values.shape, np.nan)
        resid[self.sample.seen[2:]] = size * _filter(self.sample, _shares(own)).errors[:, 0]
        return resid

    def notes(self) -> list[str]:
        shared = ["The three variances have the same ratios in every series."]
        return super().notes() + (shared if self.spec.k > 1 else [])


class TrendEngine(Engine):
    """Each path that draws its variances also has the level and the drift that those imply."""

    estimates: tuple[TrendEstimate]

    def _simulate(self, future: np.ndarray, count: int, seed: int, drawn: bool) -> np.ndarray:
        if not drawn:
            return super()._simulate(future, count, seed, drawn)
        (fit,), lead = self.estimates, self.sample.lead
        points, chosen = fit.draw_points(count, checks.stream(seed, PARAMETERS))
        own, roots = fit.split(points)
        found, roots = _filter(self.sample, _shares(own)), roots[chosen]
        sizes, (a, b, c) = np.sqrt(_shares(own))[:, chosen], found.cov[:, chosen]

        def normals(rng: np.random.Generator, sets: int) -> np.ndarray:
            return np.einsum("cij,scj->sci", roots, rng.standard_normal((sets, count, self.k)))

        first, second = normals(checks.stream(seed, START), 2)
        drift = found.drift[chosen] + np.sqrt(c) * first
        level = found.level[chosen] + b / np.sqrt(c) * first
        level += np.sqrt((a - b * b / c).clip(0)) * second
        paths, rng = np.empty((lead + len(future), self.k, count)), checks.stream(seed, SHOCKS)
        for path in paths:
            noise, walk, turn = sizes * normals(rng, 3)
            level, drift = level + drift + walk, drift + turn
            path[:] = (level + noise).T
        return paths[lead:]
