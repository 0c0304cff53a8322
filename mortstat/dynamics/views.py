"""Processes that are derived from another: some of its series, or its future once part is known."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortstat.dynamics.protocol import IndexProcess, is_gaussian


class _View:
    """`_paths` turns steps × k × paths of the whole process into this one's."""

    def __init__(self, whole: IndexProcess) -> None:
        self._whole = whole

    def _reach(self, steps: int) -> int:
        """The steps of the whole that so many of these need."""
        raise NotImplementedError

    def _paths(self, paths: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @property
    def gaussian(self) -> bool:
        return is_gaussian(self._whole)

    def refit(self, values: np.ndarray) -> IndexProcess:
        raise ValueError("A part of a joint process cannot be refitted alone; refit the group.")

    def mean(self, steps: int, exog: ArrayLike | None = None) -> np.ndarray:
        return self._paths(self._whole.mean(self._reach(steps), exog)[:, :, None])[:steps, :, 0]

    def simulate(self, steps: int, repetitions: int, seed: int, **options: Any) -> np.ndarray:
        paths = self._whole.simulate(self._reach(steps), repetitions, seed, **options)
        return self._paths(paths)[:steps]


class Marginal(_View):
    """The series at `columns`, from `skip` steps after the whole process starts."""

    def __init__(self, whole: IndexProcess, columns: Sequence[int], skip: int) -> None:
        super().__init__(whole)
        self._columns, self._skip = list(columns), skip

    def _reach(self, steps: int) -> int:
        return self._skip + steps

    def _paths(self, paths: np.ndarray) -> np.ndarray:
        return paths[self._skip :, self._columns]

    def cov(self, steps: int) -> np.ndarray:
        cov = self._whole.cov(self._skip + steps)[self._skip :, self._columns]
        return cov[:, :, self._skip :, self._columns]


class Delayed(_View):
    """A process that starts after some steps, whose values are all `known`."""

    def __init__(self, whole: IndexProcess, known: np.ndarray) -> None:
        super().__init__(whole)
        self._known = known

    def _reach(self, steps: int) -> int:
        return max(steps - len(self._known), 1)

    def _paths(self, paths: np.ndarray) -> np.ndarray:
        return np.concatenate([self._known[:, :, None].repeat(paths.shape[2], axis=2), paths])

    def cov(self, steps: int) -> np.ndarray:
        margins = [(len(self._known), 0), (0, 0)] * 2
        return np.pad(self._whole.cov(self._reach(steps)), margins)[:steps, :, :steps]


class Conditioned(_View):
    """A process given some of its first steps: `known` is steps × k, NaN where unknown.

    Each path is moved by the regression of the future on the known values' surprises, which is
    exact for a Gaussian process at known parameters. A step whose `trust` is below 1 is seen with
    noise, so that it alone would move the paths by that share of its surprise.
    """

    def __init__(
        self, whole: IndexProcess, known: np.ndarray, trust: np.ndarray | None = None
    ) -> None:
        super().__init__(whole)
        self._known = known
        self._steps, self._series = self._places = np.nonzero(~np.isnan(known))
        self._trust = np.ones(len(self._steps)) if trust is None else trust[self._steps]

    @cached_property
    def _precision(self) -> np.ndarray:
        cov = self._whole.cov(len(self._known))[self._places][:, self._steps, self._series]
        np.fill_diagonal(cov, cov.diagonal() / self._trust)
        units = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        scale = units * units[:, None]
        return np.linalg.pinv(cov / scale, 1e-12, hermitian=True) / scale

    def _reach(self, steps: int) -> int:
        return max(steps, len(self._known))

    def _paths(self, paths: np.ndarray) -> np.ndarray:
        gain = self._whole.cov(len(paths))[:, :, self._steps, self._series] @ self._precision
        return paths + gain @ (self._known[self._places][:, None] - paths[self._places])

    def cov(self, steps: int) -> np.ndarray:
        cov = self._whole.cov(self._reach(steps))
        links = cov[:, :, self._steps, self._series]
        cov = cov - np.tensordot(links @ self._precision, links, (2, 2))
        at, series = (each[self._trust == 1] for each in self._places)
        cov[at, series] = cov[:, :, at, series] = 0
        return cov[:steps, :, :steps]
