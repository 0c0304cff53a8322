"""A trend whose pace wanders, seen through yearly noise.

Each index is κ(t) = level(t) + noise(t), and its estimate adds a sampling error of known size.
The level is a random walk whose drift is a constant plus an AR(1) departure from it. A few
decades of data cannot tell the variances of the noise, the walk and the departure apart, so
forecasts average over their posterior.

Nor can they say what lasts for fifty years. So in the future a share of the gap to a long-run path
closes each year. That path starts at today's level, and falls at a pace that is known roughly.
A trend that has been rougher than usual calms down at the same speed.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mortstat.base import checks
from mortstat.dynamics.sample import Sample, interpolate
from mortstat.dynamics.varma import square_root

# The constant drift's prior variance: flat, on the scale of log rates.
_FLAT = 1.0
_SHOCKS, _PARAMETERS, _PACE = range(3)


class LongRun(NamedTuple):
    """The mean life in years of a gap from the long-run path, its yearly fall, and that fall's s.d.

    `beside` is the yearly change, by age, that other terms of the model add for good.
    """

    reversion: float = np.inf
    pace: float = 0
    doubt: float = 0
    beside: float | np.ndarray = 0


def prior(step: int, usual_move: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points × (the s.d. of the walk, the departure and the noise), and log weights.

    Their sum is lognormal: `usual_move` a year, give or take a factor of e. Every way of dividing
    it is equally likely.
    """
    shares = (np.array([(i, j, 6 - i - j) for i in range(7) for j in range(7 - i)]) + 1 / 3) / 7
    normals = np.linspace(-3, 3, 25)
    sums = usual_move * np.sqrt(step) * np.exp(normals)
    return np.kron(sums[:, None], shares), np.repeat(-(normals**2) / 2, len(shares))


@dataclass(frozen=True)
class Posterior:
    """What one series says at each point of the prior, which comes first in each array.

    The state is the last level, the departure and the constant drift. `shocks` are the s.d. of
    the innovations to the level and to the departure, and of the noise.
    """

    probability: np.ndarray
    state: np.ndarray
    cov: np.ndarray
    shocks: np.ndarray


def filter_series(
    series: np.ndarray, errors: np.ndarray, persistence: float, sizes: np.ndarray, logs: np.ndarray
) -> Posterior:
    """Run Kalman's filter at all points of the prior. `errors` are the sampling variances."""
    first, count = np.isfinite(series).argmax(), len(sizes)
    shocks = sizes * [1, np.sqrt(1 - persistence**2), 1]
    innovations = shocks[:, None] ** 2 * np.diag([1, 1, 0])
    departure, noise = sizes.T[1:] ** 2
    move = np.array([[1, 1, 1], [0, persistence, 0], [0, 0, 1]])
    state = np.tile([series[first], 0, 0], (count, 1))
    cov = np.column_stack([noise + errors[first], departure, np.full(count, _FLAT)])
    cov = cov[:, None] * np.eye(3)
    both_sides = np.kron(move, move).T  # one product moves every point's covariance
    for value, error in zip(series[first + 1 :], errors[first + 1 :], strict=True):
        state = state @ move.T
        cov = (cov.reshape(count, -1) @ both_sides).reshape(cov.shape) + innovations
        if np.isfinite(value):
            surprise, variance = value - state[:, 0], cov[:, 0, 0] + noise + error
            gain = cov[:, 0] / variance[:, None]
            state += gain * surprise[:, None]
            cov -= np.einsum("pi,pj->pij", gain, cov[:, 0])
            logs = logs - (np.log(variance) + surprise**2 / variance) / 2
    probability = np.exp(logs - logs.max())
    return Posterior(probability / probability.sum(), state, cov, shocks)


class WanderingTrend:
    """Gives each principal component of the yearly changes in log rates a trend of its own.

    `loadings` are indexes × ages, and `errors` are the sampling covariances of each period's
    indexes. `memory` is the mean lifetime, in years, of a departure from the long-run pace. Without
    parameter uncertainty, the state and the variances are held at their posterior means.
    """

    gaussian = True

    def __init__(
        self,
        sample: Sample,
        loadings: np.ndarray,
        errors: np.ndarray,
        memory: float,
        usual_move: float,
        long_run: LongRun = LongRun(),  # noqa: B008  (immutable)
    ) -> None:
        self.sample, self.k = sample, len(loadings)
        self._given = loadings, errors, memory, usual_move, long_run
        self._usual_move, self._long_run = usual_move, long_run
        self._persistence = np.exp(-sample.step / memory)
        # In these coordinates, a length is the root mean square change in the log rates.
        root = square_root(loadings @ loadings.T / loadings.shape[1])
        changes = np.diff(self.filled[sample.span], axis=0) @ root
        axes = np.linalg.eigh(np.atleast_2d(np.cov(changes.T)))[1]
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(self.k)])  # LAPACKs differ in sign
        rotation = root @ axes
        self._to_indexes = np.linalg.inv(rotation).T
        # The moves of the components that lower every log rate by 1, and by `beside`.
        falls = np.column_stack(np.broadcast_arrays(np.ones(loadings.shape[1]), long_run.beside))
        falls = -sample.step * np.linalg.lstsq(loadings.T, falls, rcond=None)[0].T @ rotation
        self._unit_fall, beside = falls[:, :, None]
        self._fall = long_run.pace * self._unit_fall + beside
        variances = np.einsum("ic,tij,jc->ct", rotation, errors, rotation)
        self._posteriors = [
            filter_series(series, variance, self._persistence, *prior(sample.step, usual_move))
            for series, variance in zip((sample.values @ rotation).T, variances, strict=True)
        ]
        self._state = np.array([each.probability @ each.state for each in self._posteriors]).T
        self._shocks = np.sqrt([each.probability @ each.shocks**2 for each in self._posteriors]).T

    @cached_property
    def filled(self) -> np.ndarray:
        return interpolate(self.sample.values)

    def refit(self, values: np.ndarray) -> WanderingTrend:
        return WanderingTrend(self.sample.with_values(values), *self._given)

    def _advance(
        self, state: np.ndarray, shocks: Any, steps: int, fall: float | np.ndarray
    ) -> np.ndarray:
        """Run the state, 3 × k × paths, through an iterable of shocks of that shape."""
        level, departure, drift = state.copy()
        paths, line = np.empty((steps, *level.shape)), level.copy()
        closing = -np.expm1(-self.sample.step / self._long_run.reversion)
        for path, (walk, turn, noise) in zip(paths, shocks, strict=True):
            level -= closing * (level - line)
            line += fall
            level += departure
            level += drift
            level += walk
            departure *= self._persistence
            departure += turn
            np.dot(self._to_indexes, level + noise, out=path)
        return paths

    def _calmed(self, shocks: Iterable[np.ndarray], sizes: np.ndarray) -> Iterator[np.ndarray]:
        """Scale each step's standard shocks, 3 × k × paths, in place; `sizes` are the past's."""
        usual = self._usual_move * np.sqrt(self.sample.step)
        moves = sizes[0] + sizes[1] / np.sqrt(1 - self._persistence**2)
        calm = np.log(usual / np.maximum(moves, usual))
        kept = np.exp(-self.sample.step / self._long_run.reversion)
        rough = np.flatnonzero(calm.any(axis=1) & (kept < 1))
        for step, each in enumerate(shocks):
            each *= sizes
            for place in rough:
                each[:2, place] *= np.exp(calm[place] * (1 - kept**step))
            yield each

    def mean(self, steps: int, exog: ArrayLike | None = None) -> np.ndarray:
        self.sample.future_exog(exog, steps)
        calm = np.zeros((steps, 3))
        return self._advance(self._state[:, :, None], calm, steps, self._fall)[:, :, 0]

    def cov(self, steps: int) -> np.ndarray:
        count = 3 * self.k * steps
        checks.memory(2 * count**2, "steps")
        impulses = np.eye(count).reshape(steps, 3, self.k, count)
        shocks = self._calmed(impulses, self._shocks[:, :, None])
        responses = self._advance(np.zeros((3, self.k, count)), shocks, steps, 0).reshape(-1, count)
        return (responses @ responses.T).reshape(steps, self.k, steps, self.k)

    def _drawn(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each path's own state and shock sizes, both 3 × k × paths."""
        state, shocks = np.empty((2, 3, self.k, count))
        for place, each in enumerate(self._posteriors):
            chosen = rng.choice(len(each.probability), count, p=each.probability)
            roots = np.linalg.cholesky(each.cov)
            errors = (roots[chosen] @ rng.standard_normal((count, 3, 1)))[:, :, 0]
            state[:, place] = (each.state[chosen] + errors).T
            shocks[:, place] = each.shocks[chosen].T
        return state, shocks

    def simulate(
        self,
        steps: int,
        repetitions: int,
        seed: int,
        *,
        parameter_uncertainty: bool = False,
        exog: ArrayLike | None = None,
    ) -> np.ndarray:
        self.sample.future_exog(exog, steps)
        state, sizes = self._state[:, :, None].repeat(repetitions, 2), self._shocks[:, :, None]
        fall = self._fall
        if parameter_uncertainty:
            state, sizes = self._drawn(repetitions, checks.stream(seed, _PARAMETERS))
            errors = checks.stream(seed, _PACE).normal(0, self._long_run.doubt, repetitions)
            fall = fall + errors * self._unit_fall
        rng = checks.stream(seed, _SHOCKS)
        shocks = self._calmed((rng.standard_normal(state.shape) for _ in range(steps)), sizes)
        return self._advance(state, shocks, steps, fall)
