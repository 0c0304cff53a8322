"""The process of a model whose last period index is the calendar year itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import interpolate
from mortstat.forecast.options import Labelled


@dataclass(frozen=True, eq=False)
class WithTrend:
    """A process for the estimated indexes, with the known `trend` of every period beside them.

    `removed` is what smoothing took from those indexes, and is put back before any refit.
    """

    process: IndexProcess
    past: np.ndarray
    trend: np.ndarray
    removed: np.ndarray

    def refit(self, values: np.ndarray) -> WithTrend:
        own = values[:, :-1]
        return replace(self, process=self.process.refit(own + self.removed), past=own)

    @property
    def converged(self) -> bool:
        return getattr(self.process, "converged", True)

    @property
    def filled(self) -> np.ndarray:
        filled = getattr(self.process, "filled", None)
        return np.column_stack([interpolate(self.past) if filled is None else filled, self.trend])

    def _future(self, steps: int) -> np.ndarray:
        return self.trend[-1] + (self.trend[1] - self.trend[0]) * np.arange(1, steps + 1)

    def mean(self, steps: int, exog: Labelled | None = None) -> np.ndarray:
        return np.column_stack([self.process.mean(steps, exog), self._future(steps)])

    def cov(self, steps: int) -> np.ndarray:
        return np.pad(self.process.cov(steps), ((0, 0), (0, 1), (0, 0), (0, 1)))

    def simulate(
        self,
        steps: int,
        repetitions: int,
        seed: int,
        *,
        parameter_uncertainty: bool = False,
        exog: Labelled | None = None,
    ) -> np.ndarray:
        paths = self.process.simulate(
            steps, repetitions, seed, parameter_uncertainty=parameter_uncertainty, exog=exog
        )
        trend = np.broadcast_to(self._future(steps)[:, None, None], (steps, 1, repetitions))
        return np.concatenate([paths, trend], axis=1)
