"""A fitted smooth surface."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import Unsupported
from mortstat.base.saving import State
from mortstat.base.workers import one_blas_thread
from mortstat.estimation.likelihoods import Likelihood
from mortstat.fitting.covariance import CovarianceOptions
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.smoothness import NO_RATIO_TEST, NO_SCORE_COVARIANCE, REFUSED
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.options import RATES, SimulationOptions
from mortstat.forecast.remaking import Changes, Resampling
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.gapc.counts import CountResults
from mortstat.models.results import SurfaceResults
from mortstat.models.smooth.extension import Extension, smooth_source
from mortstat.models.smooth.plausibility import advice_on
from mortstat.models.smooth.problem import SmoothProblem
from mortstat.models.surface import SurfaceModel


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
        self._extension = Extension(problem, outcome, self.scale)

    def _state(self) -> State:
        return {
            "model": self._model_state(),
            "outcome": asdict(self._outcome),
            "covariance": asdict(self._options),
        }

    @classmethod
    def _restore(cls, state: State) -> SmoothResults:
        model, problem = cls._restored_model(state)
        outcome = Outcome.from_state(state["outcome"])
        return cls(model, problem, outcome, CovarianceOptions(**state["covariance"]))

    def _fit_keywords(self) -> State:
        return {"scale": self._options.scale, "use_t": self.use_t}

    def _carried(self, changes: Changes) -> DynamicsOptions:
        changes.refuse(self.model.name, "dynamics", "outliers")
        return self._usual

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

    def _fitted_rates(self) -> pd.DataFrame:
        likelihood, eta, _ = self._fitted()
        return self._problem.frame(likelihood.link.rate(eta))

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

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> NoReturn:
        raise Unsupported(
            f"{self.model.name} needs no bootstrap: get_prediction and simulate_paths already "
            "carry the uncertainty of its estimates. Use those."
        )

    def _notes(self) -> list[str]:
        problem, outcome = self._problem, self._outcome
        terms = "eta(x, t)"
        if problem.settings.segments is not None:
            terms = (
                f"Σ B_i(x)·theta[i,j]·B_j(t), with {problem.age.size} × {problem.year.size} terms"
            )
        notes = [f"Not converged. {outcome.failure}"] if outcome.failure else []
        notes += [
            problem.equation(terms),
            *(outcome.smoothness.notes() if outcome.smoothness else []),
        ]
        if problem.age.apart:
            notes.append("Age 0 is not smoothed towards the other ages.")
        notes += [*problem.settings.notes, *problem.left_out(), *problem.cells.notes]
        return [*notes, *problem.data.notes]

    def __dir__(self) -> list[str]:
        return offered(self, ["get_nlfun", "bootstrap", "fit_dynamics", *REFUSED])
