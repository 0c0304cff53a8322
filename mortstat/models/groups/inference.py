"""statsmodels' tests and intervals for a group's parameters, with the covariance on demand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.tables import Table
from mortstat.base.workers import one_blas_thread
from mortstat.models.surface import SurfaceModel, SurfaceResults

_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class Covariance:
    """`columns` gives the covariance's columns at some positions; `constraints` are gradients."""

    columns: Callable[[np.ndarray], np.ndarray]
    constraints: np.ndarray


class Inference(SurfaceResults):
    """The labelled estimates alone. Standard errors never need the whole matrix at once."""

    def __init__(
        self, model: SurfaceModel, params: np.ndarray, k: int, scale: float, cov: Covariance
    ) -> None:
        super().__init__(model, params, k, True)
        self.scale, self._given, self.constraints = scale, cov, cov.constraints

    def _chunks(self) -> list[np.ndarray]:
        size = len(self._params)
        return np.array_split(np.arange(size), -(-size // _COLUMNS_AT_ONCE))

    def _covariance(self) -> np.ndarray:
        checks.memory(2 * len(self._params) ** 2, "the number of populations, or use bse")
        cov = np.empty((len(self._params),) * 2)
        with one_blas_thread():
            for chunk in self._chunks():
                cov[chunk] = self.scale * self._given.columns(chunk).T
        return cov

    def _constraint_rows(self) -> np.ndarray:
        return self.constraints

    @cached_property
    def _variances(self) -> np.ndarray:
        with one_blas_thread():
            parts = [self._given.columns(each)[each].diagonal() for each in self._chunks()]
        return self.scale * np.concatenate(parts)

    @property
    def bse(self) -> pd.Series:
        variances = self._variances
        return pd.Series(np.sqrt(np.where(variances > 0, variances, np.nan)), self._names)

    def table(self, alpha: float, rows: Sequence[int]) -> Table:
        return self._parameter_table(alpha, None, rows)
