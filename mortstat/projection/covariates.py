"""The process of a model's indexes and covariates, once the covariates' future is given.

The indexes must be conditioned on that future. A multiple of a covariate can pass between its
loading and an index, so putting in the future and leaving the indexes alone would give a forecast
that depends on the identifying constraints.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.base.text import spans
from mortstat.data.frames import Labelled
from mortstat.dynamics.protocol import IndexProcess, is_gaussian
from mortstat.dynamics.views import Conditioned
from mortstat.fitting.covariates import by_year, named_future
from mortstat.forecast.dynamics import options_of
from mortstat.projection.factors import Factors


class _Given(Conditioned):
    """It ends where `known` does. `exog` is the future of the process's own covariates."""

    def __init__(
        self, whole: IndexProcess, known: np.ndarray, exog: pd.DataFrame | None, lacking: str
    ) -> None:
        super().__init__(whole, known)
        self._exog, self._lacking = exog, lacking

    @property
    def filled(self) -> np.ndarray | None:
        return getattr(self._whole, "filled", None)

    def _reach(self, steps: int) -> int:
        if steps > len(self._known):
            raise ValueError(f"{self._lacking}, and this needs {steps} steps. Lengthen it.")
        return len(self._known)

    def _paths(self, paths: np.ndarray) -> np.ndarray:
        paths = super()._paths(paths)
        paths[self._places] = self._known[self._places][:, None]  # even one that never varied
        return paths

    def mean(self, steps: int, exog: ArrayLike | None = None) -> np.ndarray:
        return super().mean(steps, self._exog)

    def simulate(self, steps: int, repetitions: int, seed: int, **options: Any) -> np.ndarray:
        return super().simulate(steps, repetitions, seed, **options | {"exog": self._exog})


def given_covariates(
    factors: Factors, processes: list[IndexProcess], dynamics: object, exog: Labelled | None
) -> list[IndexProcess]:
    """Condition on the model's covariates in `exog`; any others are still simulated."""
    if exog is None:
        return processes
    asked = options_of(factors.dynamics(dynamics))
    if not factors.covariates:
        # A process of the user's own may have covariates that it was built with.
        if asked.exog is None and processes and not isinstance(asked.period, IndexProcess):
            raise ValueError(
                f"exog was given, but {factors.name} and its process were fitted without "
                "covariates. Leave it out."
            )
        return processes
    theirs = [] if asked.exog is None else list(by_year(asked.exog))
    names = [*factors.covariates, *theirs]
    if isinstance(exog, np.ndarray | list) and np.size(exog) == len(exog) * len(names):
        ahead = factors.origin + factors.step * np.arange(1, len(exog) + 1)
        exog = pd.DataFrame(exog, ahead, names)
    frame = named_future(exog, names)
    given = [name for name in factors.covariates if name in frame]
    if given != factors.covariates and (strays := [name for name in frame if name not in names]):
        raise ValueError(f"exog has {strays[0]!r}, and the covariates are {', '.join(names)}.")
    if not given:
        return processes
    if not is_gaussian(processes[0]):
        raise ValueError(
            "Only a Gaussian process can be conditioned on the future of the model's covariates. "
            "Leave them out of exog, or give fit_dynamics an order such as period=(0, 1, 0)."
        )
    # A member of a group may have seen some of the first steps.
    seen = factors.frame(factors.values).loc[factors.origin + 1 :, given]
    years = factors.origin + factors.step * np.arange(1, len(seen) + len(frame) + 2)
    future = frame.reindex(years)[[name for name in names if name in frame]]
    steps = int(future.fillna(seen).notna().all(axis=1).argmin())
    known = future[given].mask(seen.reindex(years).notna()).reindex(columns=factors.names)
    lacking = f"exog has no value of {', '.join(future)} for {spans(years[[steps]], factors.step)}"
    own = pd.DataFrame(exog) if theirs else None
    return [_Given(each, known.to_numpy()[:steps], own, lacking) for each in processes]
