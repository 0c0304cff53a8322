"""A response surface: the values of most scenarios, from the exact refits of a few.

The value is a Gaussian process in next year's deaths. Most of it is linear and smooth in age, or
bends along that one direction. The size of the rest is estimated. Its posterior gives the error of
the capital, and the scenarios whose refits would cut that most.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from mortstat.data.grid import age_kernel
from mortstat.risk.capital.next_year import NextYear
from mortstat.risk.capital.results import capital_of, rank_weights

# With no more scenarios than this, a surface saves nothing.
FEW_SCENARIOS = 30
_FIRST_ROUND, _LEAST_ROUND, _GROWTH = 10, 4, 0.25
# The error is bounded by so many of its standard deviations, and by this share of the capital's.
_DEVIATIONS, _TOLERANCE = 3, 0.1
# A scenario with this much weight in the quantile is always refitted.
_HEAVY = 0.05
_AGE_WIDTH, _CURVED = 12, 6
# The prior, in standard deviations of the value. `_RESTS` are the sizes that the rest may have.
# Its parts are the single ages' effects, products and waves of the leading shapes, and noise.
_BY_AGE, _OWN_AGES, _BEND = 0.5, 0.1, 0.1
_RESTS, _PRODUCTS, _NOISE = np.geomspace(0.015, 1, 12), 0.7, 0.4
_WAVES, _FREQUENCY = 100, 1.5


def _unit(features: np.ndarray) -> np.ndarray:
    """Centre scenarios × features, and scale them so that their variances add up to 1."""
    features = features - features.mean(axis=0)
    return features / max(np.sqrt(features.var(axis=0).sum()), 1e-300)


def _features(
    years: Sequence[NextYear], held: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Scenarios × the features of the main part, and of the rest."""
    totals, smooth, own, single = [], [], [], []
    for year, amounts in zip(years, held, strict=True):
        scale = max(year.deaths.sum(axis=1).std(), 1e-300)
        by_age = (year.deaths - year.deaths.mean(axis=0)) / scale
        sizes, shapes = np.linalg.eigh(age_kernel(year.data.grid.mid_ages, _AGE_WIDTH))
        totals.append(_unit(year.deaths.sum(axis=1, keepdims=True)))
        smooth.append(by_age @ (shapes * np.sqrt(sizes.clip(0)))[:, sizes > 1e-4 * sizes[-1]])
        own += [_unit((year.deaths / (year.expected + 1)) @ each[:, None]) for each in amounts]
        single.append(_unit((year.deaths - year.expected) / np.sqrt(year.expected + 1)))
    together = _unit(sum(totals, np.zeros(1)))
    shaped = _unit(np.hstack(smooth))
    main = np.hstack([together, _BY_AGE * shaped, _OWN_AGES * np.hstack(own)])
    axes, sizes, _ = np.linalg.svd(shaped, full_matrices=False)
    leading = (axes * np.sqrt(sizes))[:, :_CURVED]
    one, two = np.triu_indices(leading.shape[1])
    products = _unit(leading[:, one] * leading[:, two])
    # Random waves stand for a Gaussian kernel. They are the same in every call.
    leading = _unit(leading)
    phases = leading @ np.random.default_rng(0).normal(0, _FREQUENCY, (leading.shape[1], _WAVES))
    waves = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)
    return main, np.hstack([_unit(np.hstack(single)), _PRODUCTS * products, waves])


class _Posterior:
    """Values that are `features` times standard normals plus `noise`, given some of them."""

    def __init__(
        self, features: np.ndarray, noise: float, known: np.ndarray, values: np.ndarray
    ) -> None:
        self._features, self._noise = features, noise**2
        cross = features @ features[known].T
        cross[known, np.arange(len(known))] += self._noise
        root = np.linalg.cholesky(cross[known])
        # None may be known yet, which older versions of solve_triangular cannot take.
        self._explained = np.linalg.solve(root, cross.T)
        self.mean = np.linalg.solve(root, values) @ self._explained
        self.variance = (features**2).sum(axis=1) + self._noise - (self._explained**2).sum(axis=0)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """That of each value with their weighted sum."""
        prior = self._features @ (weights @ self._features) + self._noise * weights
        return prior - (self._explained @ weights) @ self._explained

    def best(self, weights: np.ndarray, count: int, first: Sequence[int]) -> list[int]:
        """After `first`, choose in turn the values that would say most of the weighted sum."""
        chosen: list[int] = []
        for turn in range(count):
            unknown = self.variance > self._noise / 2
            gains = np.where(unknown, self.covariance(weights) ** 2 / self.variance.clip(1e-12), -1)
            chosen.append(first[turn] if turn < len(first) else int(gains.argmax()))
            column = self.covariance(1.0 * (np.arange(len(weights)) == chosen[-1]))
            column /= np.sqrt(column[chosen[-1]])
            self._explained = np.vstack([self._explained, column])
            self.variance -= column**2
        return chosen


def _fitted(main: np.ndarray, rest: np.ndarray, known: np.ndarray, y: np.ndarray) -> _Posterior:
    """The posterior, with the size of the rest at the root of its own posterior mean square."""
    main = np.column_stack([np.full(len(main), 3.0), main])
    large, small = (each[known] @ each[known].T for each in (main, rest))
    small += _NOISE**2 * np.eye(len(known))
    logs = []
    for size in _RESTS:
        root = np.linalg.cholesky(large + size**2 * small)
        surprises = solve_triangular(root, y, lower=True)
        logs.append(-np.log(root.diagonal()).sum() - surprises @ surprises / 2)
    size = np.sqrt(np.average(_RESTS**2, weights=np.exp(logs - np.max(logs))))
    return _Posterior(np.hstack([main, size * rest]), size * _NOISE, known, y)


def _bends(line: np.ndarray) -> np.ndarray:
    """A large surprise moves the trend's variances too, so the value bends along its own slope."""
    line = _unit(line[:, None])
    hinges = np.logaddexp(0, 2 * (np.hstack([line, -line])[:, :, None] - np.arange(1, 6))) / 2
    return _BEND * np.hstack([line**2 / 2, hinges.reshape(len(line), -1)])


@dataclass(frozen=True)
class Interpolated:
    """Every scenario's value, how many are exact, and a bound on the error in the capital."""

    values: np.ndarray
    exact: int
    error: float


def interpolate(
    years: Sequence[NextYear],
    held: Sequence[np.ndarray],
    alpha: float,
    refit: Callable[[np.ndarray], np.ndarray | None],
) -> Interpolated | None:
    """Refit scenarios until the capital is known well enough; None if all must be refitted.

    The last scenario is the mean of the others, and only steadies the surface. `held` are, for
    each population, rows of weights on single ages whose deaths may matter much. `refit` gives the
    values of some scenarios, or None if they show that the value is not smooth.
    """
    main, rest = _features(years, held)
    count = len(main) - 1
    # Any break is likeliest in the best and the worst years, so those come first.
    totals = np.array([main[:count, 0], *(year.deaths[:count].sum(axis=1) for year in years)])
    ends = np.unique([count, *totals.argmin(axis=1), *totals.argmax(axis=1)]).tolist()
    prior = _Posterior(np.hstack([main, _BEND * rest]), _BEND * _NOISE, *np.empty((2, 0), int))
    tail = np.append(rank_weights(-totals[0], 1 - alpha), 0)
    wanted = prior.best(tail, max(_FIRST_ROUND, len(ends)), ends)
    values = np.full(count + 1, np.nan)
    while np.isnan(values).sum() > 2 * len(wanted):
        if (found := refit(np.array(wanted))) is None:
            return None
        values[wanted] = found
        known = np.flatnonzero(~np.isnan(values))
        centre = values[count]
        scale = np.linalg.norm(values[known] - centre) / np.linalg.norm(main[known, 0])
        if not scale > 0:
            return None
        y = (values[known] - centre) / scale
        linear = _fitted(main, rest, known, y)
        line = main @ np.linalg.lstsq(main, linear.mean, rcond=None)[0]
        surface = _fitted(np.hstack([main, _bends(line)]), rest, known, y)
        every = np.where(np.isnan(values), centre + scale * surface.mean, values)[:count]
        # Each is ranked as high as it may be, so that none slips into the tail unseen.
        highest = surface.mean + _DEVIATIONS * np.sqrt(surface.variance.clip(0))
        tail = np.append(rank_weights(highest[:count], 1 - alpha), 0)
        weights = (tail - (np.arange(count + 1) < count) / count) * np.isnan(values)
        error = _DEVIATIONS * scale / centre * np.sqrt(weights @ surface.covariance(weights))
        heavy = np.flatnonzero(weights > _HEAVY).tolist()
        if error < _TOLERANCE * capital_of(np.sort(every), alpha)[2] and not heavy:
            return Interpolated(every, len(known) - 1, float(error))
        size = max(_LEAST_ROUND, int(_GROWTH * len(known)), len(heavy))
        wanted = surface.best(weights, min(size, count + 1 - len(known)), heavy)
    return None
