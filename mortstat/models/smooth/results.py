"""A fitted smooth surface."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.base.workers import one_blas_thread
from mortstat.data.surface import MortalityData
from mortstat.estimation.likelihoods import Likelihood
from mortstat.fitting.covariance import CovarianceOptions
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.smoothness import NO_RATIO_TEST, NO_SCORE_COVARIANCE, REFUSED
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.options import RATES, Labelled, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName, from_central_rates
from mortstat.models.gapc.counts import CountResults
from mortstat.models.smooth.extension import Extension, smooth_source
from mortstat.models.smooth.plausibility import advice_on
from mortstat.models.smooth.problem import SmoothProblem
from mortstat.models.surface import SUMMARY, SurfaceModel, SurfaceResults


class SmoothResults(CountResults):
    """The results of fitting `PSpline` or `WhittakerHenderson`.

    Attributes
    ----------
    nobs : int
        The cells in the likelihood.
    df_model : float
        The effective dimension: the k of the AIC and BIC.
    converged : bool
        Whether the penalised score is zero.
    scale : float
        What the covariance was multiplied by; 1 unless ``fit`` was given `scale`.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.PSpline(data, smoothing=(10, 100)).fit()
    >>> res.nobs, round(res.df_model, 1)
    (1170, 41.8)
    """

    _kind = "smooth"
    _problem: SmoothProblem

    def __init__(
        self,
        model: SurfaceModel,
        problem: SmoothProblem,
        outcome: Outcome,
        covariance: CovarianceOptions,
    ) -> None:
        super().__init__(model, problem, outcome, covariance)
        self._fit = self._extension = Extension(problem, outcome, self.scale)

    def _state(self) -> State:
        return {
            "model": self._model_state(),
            "outcome": self._outcome.state(),
            "covariance": self._options.state(),
        }

    @classmethod
    def _restore(cls, state: State) -> SmoothResults:
        model, problem = cls._restored_model(state["model"])
        outcome = Outcome.from_state(state["outcome"])
        return cls(model, problem, outcome, CovarianceOptions(**state["covariance"]))

    def refit(
        self,
        data: MortalityData,
        *,
        weights: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> SmoothResults:
        """Fit the same model to other data. Smoothing that a criterion chose is chosen anew.

        Parameters
        ----------
        data : MortalityData
            Any ages and years, of any population.
        weights, offset : DataFrame, optional
            By default this fit's. Cells that it lacks get a weight of 1, if that is its greatest.

        Returns
        -------
        SmoothResults

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.PSpline(data, smoothing=(10, 100)).fit()
        >>> res.refit(data.select(years=(1990, 2012))).nobs
        690
        """
        model = self._model_for(data, weights=weights, offset=offset)
        return model.fit(scale=self._options.scale, use_t=self.use_t)

    @property
    def smoothing(self) -> tuple[float, float] | float:
        """The smoothing used along age and along year; for a single year, along age."""
        assert self._outcome.smoothness is not None
        age, year = self._outcome.smoothness.values.values()
        return age if len(self._problem.data.years) == 1 else (age, year)

    def _fitted(self) -> tuple[Likelihood, np.ndarray, np.ndarray]:
        likelihood, eta = self._problem.likelihood, self._problem.eta(self._params)
        return likelihood, eta, likelihood.mean(likelihood.link.rate(eta))

    def _source(self, options: SimulationOptions) -> Source:
        return smooth_source(self._extension, options)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self._extension, options)

    @cached_property
    def _cov_bands(self) -> np.ndarray:
        with one_blas_thread():
            factor = self._problem.factor(self._outcome, self._problem.tensor)
            return self.scale * factor.inverse_bands

    def _covariance(self) -> np.ndarray:
        tensor = self._problem.tensor
        checks.memory(5 * tensor.size**2, "the number of cells, or use bse and get_prediction")
        order = tensor.table(np.arange(tensor.size)).ravel()
        with one_blas_thread():
            inverse = self._problem.factor(self._outcome, tensor).solve(np.eye(tensor.size))
        return self.scale * inverse[np.ix_(order, order)]

    def _errors_are_quick(self) -> bool:
        return True

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the penalised information."""
        variances = self._problem.tensor.table(self._cov_bands[:, 0]).ravel()
        return pd.Series(np.sqrt(variances), self._names)

    @described(RATES)
    def fitted_rates(self, quantity: RateName = "m") -> pd.DataFrame:
        """Return the graduated rates, in the cells left out too.

        Returns
        -------
        DataFrame
            Ages × years.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.PSpline(data, smoothing=(10, 100)).fit()
        >>> round(float(res.fitted_rates().loc[65, 2012]), 4)
        0.0148
        """
        likelihood, eta, _ = self._fitted()
        return self._problem.frame(from_central_rates(likelihood.link.rate(eta), quantity))

    predict = fitted_rates

    @described(RATES)
    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        """Return the graduated rates with pointwise intervals, from the penalised information.

        Returns
        -------
        RateIntervals
            Its ``conf_int()`` has the ``"lower"`` and ``"upper"`` limits, each ages × years.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.PSpline(data, smoothing=(10, 100)).fit()
        >>> limits = res.get_prediction().conf_int()
        >>> [round(float(limits[side].loc[65, 2012]), 4) for side in ("lower", "upper")]
        [0.0144, 0.0152]
        """
        problem = self._problem
        spread = np.sqrt(problem.tensor.variances(self._cov_bands))
        return RateIntervals(problem.frame(self._fitted()[1]), spread, problem.link, quantity)

    @property
    def covjac(self) -> NoReturn:
        """Not available: it would ignore the penalty. `covjhj` is not either."""
        raise NotImplementedError(NO_SCORE_COVARIANCE)

    covjhj = covjac

    def compare_lr_test(self, restricted: SurfaceResults) -> NoReturn:
        """Not available: a penalised fit does not maximise the likelihood."""
        raise ValueError(NO_RATIO_TEST.format(self.model.name))

    def bootstrap(
        self,
        nrep: int = 1000,
        method: str = "parametric",
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> NoReturn:
        """Not available: bands and paths already carry the estimates' uncertainty."""
        raise NotImplementedError(
            f"{self.model.name} needs no bootstrap: get_prediction and simulate_paths already "
            "carry the uncertainty of its estimates."
        )

    @described(SUMMARY)
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool = False,
    ) -> Summary:
        """Return the fit's statistics, smoothing and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.PSpline(data, smoothing=(10, 100)).fit()
        >>> print(res.summary())
        PSpline results: Denmark, male
        ...
        """
        problem, outcome = self._problem, self._outcome
        terms = "eta(x, t)"
        if problem.settings.segments is not None:
            terms = (
                f"Σ B_i(x)·theta[i,j]·B_j(t), with {problem.age.size} × {problem.year.size} terms"
            )
        notes = [f"Not converged. {outcome.failure}"] * bool(outcome.failure)
        notes += [
            problem.equation(terms),
            *(outcome.smoothness.notes() if outcome.smoothness else []),
        ]
        notes += ["Age 0 is not smoothed towards the other ages."] * problem.age.apart
        notes += [*problem.settings.notes, *problem.left_out(), *problem.cells.notes]
        rows = None if full else sorted({0, self.model.nparams - 1})
        return self._summary(yname, xname, title, alpha, rows, [*notes, *problem.data.notes])

    def __dir__(self) -> list[str]:
        return offered(self, ["get_nlfun", *REFUSED])
