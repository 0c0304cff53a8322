"""Ortmann's development-factor model and its Gaussian likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.workers import one_blas_thread
from mortstat.data.surface import MortalityData, require_data
from mortstat.forecast.remaking import Changes, Populations
from mortstat.models.development import lexis
from mortstat.models.development.detection import default_threshold, detect
from mortstat.models.development.effects import describe, from_frame, param_names, to_frame
from mortstat.models.development.factors import Increments
from mortstat.models.development.lexis import Effect
from mortstat.models.development.regression import Regression
from mortstat.models.development.results import DevelopmentFactorsResults
from mortstat.models.development.simulation import NAME
from mortstat.models.surface import FITTING, LIKELIHOOD, SurfaceModel

# Below this, noise alone fills the surface with effects.
_LOWEST_THRESHOLD = 3
# Keeps the likelihood finite on made-up rates that the effects fit exactly.
_SMALLEST_SIGMA = 1e-12


def _checked_threshold(threshold: Any) -> float:
    if not isinstance(threshold, Real) or not _LOWEST_THRESHOLD <= float(threshold) < np.inf:
        raise ValueError(
            f"threshold is a number of standard errors, at least {_LOWEST_THRESHOLD}, "
            f"not {threshold!r}."
        )
    return float(threshold)


def _first_inestimable(factors: Increments, effects: Sequence[Effect]) -> int | None:
    """The position of the first effect that the defined factors cannot tell from those before."""
    regressors = lexis.design(factors.plane, effects)
    column = lexis.first_redundant(lexis.cross_products(regressors, 1.0 * factors.used))
    return None if column is None else int(lexis.owners(effects)[column])


def _detected(factors: Increments, threshold: float | None) -> tuple[list[Effect], float]:
    changes, deaths = factors.symmetric()
    threshold = threshold or default_threshold(int(np.count_nonzero(deaths)))
    effects = detect(factors.plane, changes, deaths, threshold) if deaths.any() else []
    # The detector also sees the rise from a year with no deaths, which has no factor.
    while (position := _first_inestimable(factors, effects)) is not None:
        del effects[position]
    return effects, threshold


def _supplied(factors: Increments, frame: Any) -> list[Effect]:
    effects = from_frame(frame, factors.plane)
    if (position := _first_inestimable(factors, effects)) is not None:
        raise ValueError(
            f"Row {frame.index[position]} of effects ({', '.join(describe(effects[position]))}) "
            "cannot be estimated: it has too few defined factors, or the baseline and the rows "
            "before it already say the same. Drop it, change its span or set its slope to 0."
        )
    return effects


class DevelopmentFactors(SurfaceModel):
    """Ortmann's model of the year-on-year changes in death rates.

    The development factor m(x, t) / m(x, t − 1) − 1 is a baseline, plus a few age, period and
    cohort effects, plus a residual. An edge detector finds the effects, and their sizes are
    estimated under a Gaussian likelihood on the weighted factors. Forecasts resample the past.

    Parameters
    ----------
    data : MortalityData
        Deaths and exposures.
    effects : DataFrame, optional
        The effects to use in place of detected ones, laid out like a fit's ``effects``; an empty
        frame means none. It needs `kind`, `first`, `last`, `span_first` and `span_last`. Sizes
        are always estimated, and so is a trend in each row whose `slope` is not zero or missing.
    threshold : float, optional
        The standard errors by which a detected effect must stand out. By default √(2 ln n + 4)
        for n cells, about 4.5, which noise alone rarely passes.
    block_length : int
        The mean number of consecutive periods that a forecast replays.

    References
    ----------
    Ortmann, K. M. (2014). Forecasting mortality patterns. Reports in Mathematics, Physics and
    Chemistry 01/2014, Beuth Hochschule für Technik Berlin.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.DevelopmentFactors(data).fit()
    >>> res.effects.loc[res.effects["kind"] == "cohort", "first"].tolist()
    [1920, 1921]
    """

    def __init__(
        self,
        data: MortalityData,
        effects: pd.DataFrame | None = None,
        *,
        threshold: float | None = None,
        block_length: int = 5,
    ) -> None:
        factors = Increments.of(require_data(data))
        block_length = checks.integer("block_length", block_length, 1)
        if threshold is not None:
            threshold = _checked_threshold(threshold)
            if effects is not None:
                raise ValueError(
                    "threshold is for detecting effects; give it or effects, not both."
                )
        if (count := int(factors.used.sum())) < 3:
            raise ValueError(
                f"The data give {count} weighted development factors, and at least 3 are "
                "needed. Each takes an age's rates in two consecutive periods, the first between "
                "0 and 1. Select more ages or years."
            )
        with one_blas_thread():
            if effects is None:
                found, threshold = _detected(factors, threshold)
            else:
                found = _supplied(factors, effects)
        names = [*param_names(found), "sigma"]
        if count < len(names):
            raise ValueError(
                f"The effects leave no residuals: {len(names)} parameters for {count} "
                "factors. Use fewer effects or more data."
            )
        regression = Regression(data, factors, found, threshold, block_length)
        super().__init__(data, NAME, regression.endog, names)
        self.threshold, self.block_length = threshold, block_length
        self._regression = regression

    @property
    def _effects(self) -> pd.DataFrame:
        """The effects as the constructor takes them: a slope of 1 asks for a trend."""
        return to_frame(self._regression.effects, np.ones(self.nparams))

    def _for_data(self, group: Populations, changes: Changes) -> Self:
        changes.refuse(NAME, "weights", "offset")
        data = group[None]
        # Supplied effects may rest on years that these data lack, and are then detected afresh.
        supplied = self.threshold is None and data.years[-1] >= self.mortality_data.years[-1]
        effects = self._effects if supplied else None
        return type(self)(data, effects, threshold=self.threshold, block_length=self.block_length)

    def _state(self) -> State:
        return {
            "data": self.mortality_data,
            "effects": self._effects.to_dict("list"),
            "threshold": self.threshold,
            "block_length": self.block_length,
        }

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, Regression]:
        # The effects are not detected again, so a later detector leaves a saved fit as it was.
        model = cls(
            state["data"], pd.DataFrame(state["effects"]), block_length=state["block_length"]
        )
        if state["threshold"] is not None:
            model.threshold = _checked_threshold(state["threshold"])
        model._regression = replace(model._regression, threshold=model.threshold)
        return model, model._regression

    def _split(self, params: ArrayLike) -> tuple[np.ndarray, float]:
        """The weighted residuals and their standard deviation."""
        values = self._checked(params)
        return self._regression.resid(values), values[-1]

    @described(LIKELIHOOD)
    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the normal log-density of each defined weighted factor."""
        resid, sigma = self._split(params)
        return -0.5 * (np.log(2 * np.pi * sigma**2) + (resid / sigma) ** 2)

    @described(LIKELIHOOD)
    def score_obs(self, params: ArrayLike) -> np.ndarray:
        """Return each factor's part of the score: cells × parameters."""
        resid, sigma = self._split(params)
        slopes = self._regression.regressors.toarray() * (resid / sigma**2)[:, None]
        return np.column_stack([slopes, ((resid / sigma) ** 2 - 1) / sigma])

    @described(LIKELIHOOD)
    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of the log-likelihood."""
        return self.score_obs(params).sum(axis=0)

    @described(LIKELIHOOD)
    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of the log-likelihood."""
        resid, sigma = self._split(params)
        cross = 2 * (self._regression.regressors.T @ resid)[:, None] / sigma
        corner = np.array([[3 * resid @ resid / sigma**2 - len(resid)]])
        return -np.block([[self._regression.products, cross], [cross.T, corner]]) / sigma**2

    @described(LIKELIHOOD)
    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the expected information."""
        sigma = self._checked(params)[-1]
        return block_diag(self._regression.products, 2 * len(self.endog)) / sigma**2

    @described(LIKELIHOOD)
    def predict(self, params: ArrayLike) -> pd.DataFrame:
        """Return the baseline and the effects as unweighted factors, ages × years."""
        factors, design = self._regression.factors, self._regression.design
        return factors.frame((design @ self._checked(params)[:-1]).reshape(factors.used.shape))

    @described(FITTING)
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str | None = None,
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[np.ndarray], object] | None = None,
        retall: bool = False,
        *,
        use_t: bool | None = False,
        skip_hessian: bool = False,
        warn_convergence: bool = True,
    ) -> DevelopmentFactorsResults:
        """Estimate the effects' sizes. The maximum of the likelihood is least squares.

        Parameters
        ----------
        start_params, method, maxiter, disp, warn_convergence
            Accepted as in statsmodels. They change nothing, as one step reaches the maximum.

        Returns
        -------
        DevelopmentFactorsResults

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.DevelopmentFactors(data).fit()
        >>> round(float(res.params["baseline"]), 3)
        -0.026
        """
        regression = self._regression
        with one_blas_thread():
            sizes = np.linalg.solve(regression.products, regression.regressors.T @ self.endog)
        sigma = np.sqrt(np.mean((self.endog - regression.regressors @ sizes) ** 2))
        params = np.append(sizes, max(sigma, _SMALLEST_SIGMA))
        results = DevelopmentFactorsResults(self, regression, params, use_t)
        if callback is not None:
            callback(params.copy())
        if retall:
            results.mle_retvals["allvecs"] = [params.copy()]
        return results
