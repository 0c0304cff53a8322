"""The general age-period-cohort model, as statsmodels sees it."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Literal, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataWarning, Unsupported, warn
from mortstat.base.saving import State
from mortstat.base.workers import one_blas_thread
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData, has_exposures, require_data
from mortstat.estimation.constraints import identify
from mortstat.estimation.search import Search
from mortstat.fitting import derivatives
from mortstat.fitting.covariance import CovarianceOptions, CovType, Scale, cluster_labels
from mortstat.fitting.declaration import Declaration, declare
from mortstat.fitting.estimators import Callback, Method, most_linear_start, run_estimator
from mortstat.fitting.fit import Fit
from mortstat.fitting.posterior import fit_posterior, with_priors
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Counting, with_placed_ages
from mortstat.forecast.remaking import Changes, Populations
from mortstat.models.gapc.bayes import BayesResults
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.surface import FITTING, LIKELIHOOD, SurfaceModel

Family: TypeAlias = Literal["poisson", "binomial", "negbin"]
Link: TypeAlias = Literal["log", "logit"]
CohortConstraint: TypeAlias = Literal["cells", "cohorts"]
_Model = TypeVar("_Model", bound="GAPC")


class _Default(str):
    """A default that can be told from the same word given by the caller."""


_NEWTON = cast(Method, _Default("newton"))

MODEL = """
data : MortalityData
    Deaths and exposures. Lee-Carter and CBD also take rates alone.
family : {"poisson", "binomial", "negbin"}
    The distribution of the deaths. Exposures are converted as it needs.
link : {"log", "logit"}, optional
    η is ln m or logit q, where m = −ln(1 − q). By default, as in the model's equation.
weights : DataFrame, array_like or dict, optional
    Ages × years, or a dict by year such as ``{2020: 0}``. Each multiplies its cell's
    log-likelihood, and 0 leaves the cell out. Weights of whole years carry over to the default
    dynamics.
clip : int
    Leave out this many of the oldest and of the youngest cohorts.
offset : DataFrame or array_like, optional
    Ages × years: a known term that is added to η. Forecasts then need its future.
exog : DataFrame or Series, optional
    Covariates by year. Each is centred and added to η with a loading for each age, and the period
    indexes are made uncorrelated with it. Forecasts simulate it with them, or take its future.
cohort_constraint : {"cells", "cohorts"}
    Whether the constraints on γ count a cohort once for each of its cells, as Li and Chan do, or
    once, as StMoMo does. The fitted rates are the same; the indexes, and so forecasts, are not.
"""


@described(MODEL)
class GAPC(SurfaceModel):
    """The general model: η(x, t) = α(x) + Σ β_i(x) κ_i(t) + β_0(x) γ(t − x).

    Here x is the age, t the year, and η is ln m or logit q. α is the level of each age, the κ are
    period indexes, γ is a cohort index, and each β says how strongly an index acts at each age.
    Redundant directions are found and constrained automatically, and k is the true rank;
    the summary lists the constraints.

    Parameters
    ----------
    static : bool or str
        True gives each age a level of its own; a formula gives a curve.
    period : str, optional
        A patsy formula in ``age``. Each column is the loading of one period index, and
        ``free()`` is a loading that is estimated. As in patsy there is a constant unless the
        formula has ``0 +``; a formula with ``free()`` has one only if it says ``1 +``.
    cohort : str, optional
        The cohort index's one loading: ``"1"``, ``"free()"`` or a function of ``age``.

    Attributes
    ----------
    mortality_data : MortalityData
        The data; statsmodels uses the name ``data`` for its own bookkeeping.

    References
    ----------
    Villegas, A. M., Kaishev, V. K. and Millossovich, P. (2018). StMoMo: an R package for stochastic
    mortality modeling. Journal of Statistical Software 84(3).

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.GAPC(data, period="1 + free()", cohort="1", clip=3).fit()
    >>> list(res.age_effects), list(res.period_index)
    (['alpha', 'beta1', 'beta2', 'beta0'], ['kappa1', 'kappa2'])
    """

    _settings: State | None = None
    _results = GAPCResults

    def __init__(
        self,
        data: MortalityData,
        static: bool | str = True,
        period: str | None = None,
        cohort: str | None = None,
        *,
        family: Family = "poisson",
        link: Link = "log",
        weights: Labelled | None = None,
        clip: int = 0,
        offset: Labelled | None = None,
        exog: pd.DataFrame | pd.Series | None = None,
        cohort_constraint: CohortConstraint = "cells",
    ) -> None:
        self._settings = {"static": static, "period": period, "cohort": cohort}
        self._build(data, Counting(family, link, weights, clip, offset, exog), cohort_constraint)

    def _declare(self, x: np.ndarray) -> Declaration:
        """The terms at the mean ages `x`, from the constructor's own arguments in `_settings`."""
        return declare(type(self).__name__, x, **self._given)

    @property
    def _given(self) -> State:
        if self._settings is None:
            raise ValueError(
                f"This {self.name} was saved with its terms at its own ages only. Build the model "
                "anew for other ages."
            )
        return self._settings

    def _build(
        self, data: MortalityData, counting: Counting, cohort_constraint: str = "cells"
    ) -> None:
        declaration = self._declare(require_data(data).grid.mid_ages)
        if declaration.places_ages:
            data, counting, notes = with_placed_ages(declaration.name, data, counting)
            if notes:
                declaration = self._declare(data.grid.mid_ages)
                declaration = replace(declaration, notes=[*declaration.notes, *notes])
        if checks.choice("cohort_constraint", cohort_constraint, ("cells", "cohorts")) != "cells":
            if declaration.cohort is None:
                raise ValueError(f"{declaration.name} has no cohort index to constrain.")
            declaration = replace(declaration, cohort_sums=cohort_constraint)
        self._attach(Problem(data, declaration, counting))

    def _attach(self, problem: Problem) -> None:
        endog = problem.cells.deaths[problem.support.counted]
        super().__init__(problem.data, problem.declaration.name, endog, problem.parameter_names())
        self._problem = problem
        self.family, self.link, self.clip = problem.family, problem.link, problem.clip

    def _for_data(self, group: Populations, changes: Changes) -> Self:
        old, model = self._problem, copy.copy(self)
        data, counting = old.carried_to(group[None], changes, old.declaration.places_ages)
        if np.array_equal(data.grid.mid_ages, old.data.grid.mid_ages) and not (
            data.grid.open_ended > old.data.grid.open_ended
        ):
            model._attach(Problem(data, old.declaration, counting))
        else:
            model._build(data, counting, old.declaration.cohort_sums)
        return model

    def _state(self) -> State:
        # The terms of a user's own subclass cannot be declared again without its code.
        ours = type(self)._declare.__module__.startswith("mortstat.")
        return self._problem.state() | {"settings": self._settings if ours else None}

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, Problem]:
        problem = Problem.from_state(state)
        return model_of(problem, cls, state["settings"]), problem

    @property
    def start_params(self) -> np.ndarray:
        """Starting values from a weighted least-squares fit to the crude rates."""
        problem = self._problem
        if problem.declaration.penalties:
            smoothable = problem.smoothable
            return problem.pack(
                smoothable.first_guess(smoothable.objective(smoothable.typical)), 1e-3
            )
        with one_blas_thread():
            theta = Search(problem.objective, 0).start(problem.predictor)
            theta, _ = identify(problem.predictor, problem.support, theta, problem.convention)
        return problem.pack(theta, 1e-3)

    @described(LIKELIHOOD)
    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the log-likelihood of each cell in `endog`."""
        return derivatives.loglikeobs(self._problem, self._checked(params))

    @described(LIKELIHOOD)
    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of the log-likelihood."""
        return derivatives.score(self._problem, self._checked(params))

    @described(LIKELIHOOD)
    def score_obs(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of each cell's log-likelihood: cells × parameters."""
        return derivatives.score_obs(self._problem, self._checked(params)).toarray()

    @described(LIKELIHOOD)
    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of the log-likelihood; the constraints' span is null."""
        return -derivatives.information(self._problem, self._checked(params), observed=True)

    @described(LIKELIHOOD)
    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the expected (Fisher) information."""
        return derivatives.information(self._problem, self._checked(params), observed=False)

    @described(LIKELIHOOD)
    def predict(self, params: ArrayLike) -> pd.DataFrame:
        """Return the central death rates at `params`, ages × years; NaN where not estimable.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> res.model.predict(res.params).shape
        (30, 39)
        """
        return self._problem.frame(derivatives.rates(self._problem, self._checked(params)))

    @described(FITTING)
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: Method = _NEWTON,
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: Callback | None = None,
        retall: bool = False,
        *,
        cov_type: CovType = "nonrobust",
        cov_kwds: dict[str, str] | None = None,
        scale: Scale = None,
        use_t: bool | None = False,
        skip_hessian: bool = False,
        warn_convergence: bool = True,
        **options: float,
    ) -> GAPCResults:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start. Giving them turns off the restarts that cohort models make.
        method : str
            ``"newton"`` is mortstat's structured solver. ``"bfgs"``, ``"lbfgs"``, ``"cg"``,
            ``"ncg"``, ``"powell"`` and ``"nm"`` are statsmodels' optimisers. ``"svd"`` is Lee and
            Carter's estimator, for their model only, and ``"ols"`` is least squares on each year's
            rates, for CBD and models like it. Data with rates alone get one of those by default.
            ``"lee-miller"`` and ``"bms"`` are variants of ``"svd"``: Lee and Miller's matches life
            expectancy and forecasts from the actual rates, and Booth, Maindonald and Smith's
            chooses its first year.
        maxiter : int, optional
            The most iterations from any one start: 200, or 2,000 for statsmodels' optimisers.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster"}
            The inverse observed information, or the sandwich; HC1 scales that by n / (n − k).
        cov_kwds : dict, optional
            For ``"cluster"``: ``{"groups": "year"}``, ``"cohort"`` or ``"age"``. What such clusters
            cannot estimate, such as κ under clusters by year, has NaN for a standard error.
        scale : {"X2", "dev"} or float, optional
            Multiply the covariance by the overdispersion, as in statsmodels' GLM: Pearson's χ²
            or the deviance over the residual degrees of freedom, or a given number. A criterion
            that chooses the smoothing allows for it too.
        disp : bool
            Let statsmodels' optimisers print their progress.
        warn_convergence : bool
            False silences the warning of a fit that has not converged; `converged` still says so.
        **options
            For statsmodels' optimisers, their tolerances, such as `gtol`. For ``"svd"``,
            ``match_deaths=False`` skips the second stage, which matches each year's deaths.

        Returns
        -------
        GAPCResults
            The estimates, with their tests, plots and forecasts.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit(scale="X2")
        >>> res.converged, round(res.scale, 2)
        (True, 1.29)
        """
        model = self
        if method == "bms":
            with one_blas_thread():
                years = most_linear_start(self._problem), None
            model = self._for_data({None: self.mortality_data.select(years=years)}, Changes())
        problem = model._problem
        covariance = CovarianceOptions(cov_type, scale, False if use_t is None else use_t, cov_kwds)
        if cov_type != "nonrobust" or scale is not None:
            problem.require_exposures("A covariance")
        if covariance.groups:
            cluster_labels(problem, covariance.groups)  # refuses before the work of fitting
        if method is _NEWTON:
            classical = problem.declaration.classical_method
            method = "newton" if has_exposures(problem.data) else cast(Method, classical)
        start = self._start(start_params)
        visited: list[np.ndarray] = []

        def visit(params: np.ndarray) -> None:
            visited.append(params)
            if callback is not None:
                callback(params)

        watch = visit if retall else callback
        with one_blas_thread():
            outcome = run_estimator(problem, start, method, maxiter, disp, watch, options, scale)
        if outcome.smoothness is not None:
            outcome.smoothness.warn_of_ends()
        if starved := problem.not_estimable(with_cells=True):
            warn(
                f"Not estimable in {self.name}, with {problem.scarcity}: {'; '.join(starved)}. "
                "They are NaN in the results, and forecasts fill them in.",
                DataWarning,
            )
        if outcome.failure and warn_convergence:
            warn(f"{self.name} did not converge. {outcome.failure}", ConvergenceWarning)
        results = self._results(model, Fit(problem, outcome), covariance)
        results._offered = None if model is self else self
        if retall:
            results.mle_retvals["allvecs"] = [*visited, outcome.params.copy()]
        return results

    def fit_bayes(self, *, overdispersion: bool | None = None) -> BayesResults:
        """Estimate the surface and its dynamics in one step, with the processes as priors.

        The period indexes are correlated random walks with drift, and the cohort index is AR(1).
        The posterior is a Laplace approximation in the terms, integrated over the variances. The
        manual's page on inference states the priors.

        Parameters
        ----------
        overdispersion : bool, optional
            Whether the deaths are negative binomial about the surface. By default they are,
            unless the family is binomial.

        Returns
        -------
        BayesResults
            The posterior, with its forecasts.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(70, 89), years=(1990, 2012))
        >>> post = ms.LeeCarter(data).fit_bayes()
        >>> post.params[["drift[kappa1]", "sigma[kappa1]"]].round(1).tolist()
        [-0.4, 0.4]
        """
        if hasattr(self, "reference"):
            raise Unsupported(
                "A book's indexes revert to its reference, and fit_bayes takes them for random "
                "walks. Use fit() and its bootstrap; the reference may be a Bayesian fit."
            )
        if overdispersion is None:
            overdispersion = self.family != "binomial"
        problem = with_priors(self._problem, checks.flag("overdispersion", overdispersion))
        with one_blas_thread():
            posterior = fit_posterior(problem)
        if posterior.failure:
            warn(f"{self.name} did not converge. {posterior.failure}", ConvergenceWarning)
        return BayesResults(self, posterior)

    def __dir__(self) -> list[str]:
        problem = self._problem
        bent = problem.declaration.penalties or problem.predictor.functions[-1].estimated
        refused = bent or hasattr(self, "reference") or not has_exposures(problem.data)
        return [name for name in super().__dir__() if name != "fit_bayes" or not refused]


def model_of(problem: Problem, kind: type[_Model], settings: State | None = None) -> _Model:
    """A model of that class for a problem that is already set up."""
    model = kind.__new__(kind)
    model._settings = settings
    model._attach(problem)
    return model
