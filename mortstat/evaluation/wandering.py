"""The ensemble's period process: a trend whose pace wanders, seen through yearly noise.

Each series is κ(t) = level(t) + noise(t). The level is a random walk whose drift is a constant
plus an AR(1) departure from it. A few decades of data cannot say how the variance divides among
the noise, the walk and the departure, so forecasts average over the posterior of that division.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mortstat.base import checks
from mortstat.dynamics.engine import Engine
from mortstat.dynamics.sample import Sample, interpolate
from mortstat.dynamics.varma import square_root

# The mean lifetime of a departure from the long-run pace.
MEMORY_YEARS = 10
# The constant drift's prior variance, over that of the shocks: flat for all purposes.
_DIFFUSE = 1e8
_SHOCKS, _PARAMETERS = range(2)


def _divisions(points: int = 7) -> np.ndarray:
    """The prior: equally likely s.d. of the walk, departure and noise, spread over a simplex."""
    corners = [(i, j, points - 1 - i - j) for i in range(points) for j in range(points - i)]
    return (np.array(corners) + 1 / 3) / points


@dataclass(frozen=True)
class Posterior:
    """What one series says under each division of its variance, which comes first in each array.

    The state is the last level, the departure and the constant drift. `shocks` are the s.d. of
    the innovations to the level and to the departure, and of the noise.
    """

    probability: np.ndarray
    state: np.ndarray
    cov: np.ndarray
    shocks: np.ndarray


def filter_series(series: np.ndarray, persistence: float, divisions: np.ndarray) -> Posterior:
    """Run Kalman's filter under every division at once, with the common scale integrated out."""
    series = series[np.isfinite(series).argmax() :]
    walk, departure, noise = divisions.T**2
    variances = np.column_stack([walk, departure * (1 - persistence**2), noise])
    move = np.array([[1, 1, 1], [0, persistence, 0], [0, 0, 1]])
    state = np.tile([series[0], 0, 0], (len(noise), 1))
    cov = np.column_stack([noise, departure, np.full(len(noise), _DIFFUSE)])[:, None] * np.eye(3)
    squares, log_determinant = np.full(len(noise), 1e-300), np.zeros(len(noise))
    for value in series[1:]:
        state = state @ move.T
        cov = move @ cov @ move.T + variances[:, None] * np.diag([1, 1, 0])
        if np.isfinite(value):
            error, variance = value - state[:, 0], cov[:, 0, 0] + noise
            gain = cov[:, 0] / variance[:, None]
            state += gain * error[:, None]
            cov -= gain[:, :, None] * cov[:, None, 0]
            squares += error**2 / variance
            log_determinant += np.log(variance)
    df = np.isfinite(series).sum() - 2
    evidence = -(log_determinant + df * np.log(squares)) / 2
    probability = np.exp(evidence - evidence.max())
    # The scale's posterior mean. Drawing it would give Student's t, and rates with no mean.
    scale = squares[:, None] / max(df - 2, 1)
    shocks = np.sqrt(scale * variances)
    return Posterior(probability / probability.sum(), state, scale[:, None] * cov, shocks)


class WanderingTrend(Engine):
    """Gives each principal component of the yearly changes in log rates a trend of its own.

    `loadings` are indexes × ages. Without parameter uncertainty, the state and the variances are
    held at their posterior means.
    """

    def __init__(self, sample: Sample, loadings: np.ndarray) -> None:
        self.sample, self.k = sample, len(loadings)
        self._persistence = np.exp(-sample.step / MEMORY_YEARS)
        # In these coordinates, lengths are those of log rates, however the indexes are scaled.
        root = square_root(loadings @ loadings.T)
        changes = np.diff(self.filled[sample.span], axis=0) @ root
        axes = np.linalg.eigh(np.atleast_2d(np.cov(changes.T)))[1]
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(self.k)])  # LAPACKs differ in sign
        self._to_indexes = np.linalg.solve(root, axes)
        self._posteriors = [
            filter_series(series, self._persistence, _divisions())
            for series in (sample.values @ root @ axes).T
        ]
        self._state = np.array([each.probability @ each.state for each in self._posteriors]).T
        self._shocks = np.sqrt([each.probability @ each.shocks**2 for each in self._posteriors]).T

    @cached_property
    def filled(self) -> np.ndarray:
        return interpolate(self.sample.values)

    def _advance(self, state: np.ndarray, shocks: Any, steps: int) -> np.ndarray:
        """Run the state, 3 × k × paths, through an iterable of shocks of that shape."""
        level, departure, drift = state
        paths = np.empty((steps, *level.shape))
        for path, (walk, turn, noise) in zip(paths, shocks, strict=True):
            level = level + departure + drift + walk
            departure = self._persistence * departure + turn
            path[:] = self._to_indexes @ (level + noise)
        return paths

    def mean(self, steps: int, exog: Any = None) -> np.ndarray:
        self.sample.future_exog(exog, steps)
        return self._advance(self._state[:, :, None], np.zeros((steps, 3)), steps)[:, :, 0]

    def cov(self, steps: int) -> np.ndarray:
        count = 3 * self.k * steps
        checks.memory(2 * count**2, "steps")
        impulses = np.eye(count).reshape(steps, 3, self.k, count) * self._shocks[:, :, None]
        responses = self._advance(np.zeros((3, self.k, count)), impulses, steps).reshape(-1, count)
        return (responses @ responses.T).reshape(steps, self.k, steps, self.k)

    def _drawn(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each path's own state and shock sizes, both 3 × k × paths."""
        state, shocks = np.empty((2, 3, self.k, count))
        for place, each in enumerate(self._posteriors):
            chosen = rng.choice(len(each.probability), count, p=each.probability)
            roots = np.array([square_root(cov) for cov in each.cov])
            errors = (roots[chosen] @ rng.standard_normal((count, 3, 1)))[:, :, 0]
            state[:, place], shocks[:, place] = (
                (each.state[chosen] + errors).T,
                each.shocks[chosen].T,
            )
        return state, shocks

    def simulate(
        self,
        steps: int,
        repetitions: int,
        seed: int,
        *,
        parameter_uncertainty: bool = False,
        exog: Any = None,
    ) -> np.ndarray:
        self.sample.future_exog(exog, steps)
        state, sizes = self._state[:, :, None].repeat(repetitions, 2), self._shocks[:, :, None]
        if parameter_uncertainty:
            state, sizes = self._drawn(repetitions, checks.stream(seed, _PARAMETERS))
        rng = checks.stream(seed, _SHOCKS)
        shocks = (sizes * rng.standard_normal(state.shape) for _ in range(steps))
        return self._advance(state, shocks, steps)
