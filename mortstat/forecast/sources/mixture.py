"""Futures drawn from several sources, side by side."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from mortstat.base import checks
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source


def allocate(weights: np.ndarray, repetitions: int) -> np.ndarray:
    """Share out `repetitions` in proportion to `weights`, by largest remainders."""
    exact = repetitions * weights / weights.sum()
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: repetitions - counts.sum()]] += 1
    return counts


def _table_grid(whole: Source, parts: Sequence[Source]) -> Grid:
    """Past the mixture's own ages where all its parts go there, as books do."""
    shortest = min((part.table_grid for part in parts), key=lambda grid: len(grid.ages))
    return shortest if len(shortest.ages) > len(whole.lived_grid.ages) else whole.lived_grid


class MixtureSource(Source):
    """Paths shared among several sources, shuffled so that any subset is a sample.

    `parts` hold `allocate`'s shares of the paths. One too light to get any still has a path, and
    its part in the central projection: the geometric mean of the sources' own, under `weights`.
    """

    def __init__(
        self,
        data: MortalityData,
        name: str,
        parts: Sequence[Source],
        weights: np.ndarray,
        repetitions: int,
        seed: int,
    ) -> None:
        super().__init__(data, repetitions, name)
        self._all, self._weights, self._seed = parts, weights, seed
        self._parts = list(compress(parts, allocate(weights, repetitions)))
        self.crude = all(part.crude for part in parts)
        self.has_offset = any(part.has_offset for part in parts)

    @cached_property
    def _order(self) -> np.ndarray:
        return checks.stream(self._seed).permutation(self.repetitions)

    def extend(self, steps: int) -> None:
        for part in self._parts:
            part.extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        return self.by_part(lambda part: part.rates(rows, horizons))

    def by_part(self, compute: Callable[[Source], np.ndarray]) -> np.ndarray:
        """Compute something of each path, part by part, and put the paths (last) in order."""
        joined = np.concatenate([compute(part) for part in self._parts], axis=-1)
        return joined.take(self._order, axis=-1)

    @property
    def trust(self) -> np.ndarray:
        return np.max([part.trust[-len(self.grid.all_years) :] for part in self._all], axis=0)

    @property
    def table_grid(self) -> Grid:
        return _table_grid(self, self._all)

    @property
    def scatter(self) -> np.ndarray:
        return self.by_part(lambda part: np.broadcast_to(part.scatter, (2, part.repetitions)))

    def central(self) -> Source:
        centrals = [part.central() for part in self._all]
        return _GeometricMean(self.data, self.name, centrals, self._weights)


class _GeometricMean(Source):
    def __init__(
        self, data: MortalityData, name: str, parts: Sequence[Source], weights: np.ndarray
    ) -> None:
        super().__init__(data, 1, name)
        self._parts = parts
        self._weights = weights / weights.sum()

    @property
    def table_grid(self) -> Grid:
        return _table_grid(self, self._parts)

    def extend(self, steps: int) -> None:
        for part in self._parts:
            part.extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._weights, strict=True)
        return np.prod([part.rates(rows, horizons) ** weight for part, weight in pairs], axis=0)

    def central(self) -> Source:
        return self
