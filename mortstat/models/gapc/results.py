"""A fitted age-period-cohort model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.data.surface import MortalityData, has_exposures
from mortstat.dynamics import TiaoBox, tiao_box
from mortstat.dynamics.protocol import IndexProcess
from mortstat.estimation.covariance import row_variances
from mortstat.estimation.likelihoods import Likelihood
from mortstat.fitting import derivatives
from mortstat.fitting.covariance import (
    CovarianceOptions,
    constraint_rows,
    inverse_outer_product,
    sandwich,
)
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.fit import Fit
from mortstat.fitting.nesting import likelihood_ratio_test
from mortstat.fitting.problem import Problem
from mortstat.fitting.smoothness import NO_RATIO_TEST, NO_SCORE_COVARIANCE, REFUSED
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.bands.region import JointRegion, covering, make_region
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import (
    DYNAMICS,
    RANDOM_WALK,
    Dynamics,
    DynamicsOptions,
    Order,
    Years,
    YearWeights,
    options_of,
)
from mortstat.forecast.options import (
    DEFAULT_REPETITIONS,
    RATES,
    SIMULATION,
    Labelled,
    SimulationOptions,
)
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName, from_central_rates
from mortstat.models.comparability import require_comparable
from mortstat.models.gapc import plots
from mortstat.models.gapc.counts import CountResults
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.revisions import IndexRevisions
from mortstat.models.gapc.summary import end_positions, notes_on
from mortstat.models.surface import BOOTSTRAP, SUMMARY, SurfaceModel
from mortstat.projection.source import index_source
from mortstat.resampling.bootstrap import Bootstrap, Resampling, run_bootstrap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_NEED_EXPOSURES = (
    *("aic", "bic", "llf", "deviance", "pearson_chi2", "hessv", "score_obsv", "compare_lr_test"),
    *("fittedvalues", "resid_deviance", "resid_pearson", "get_prediction"),
    *("bse", "bsejac", "bsejhj", "cov_params", "covjac", "covjhj", "normalized_cov_params"),
    *("conf_int", "pvalues", "tvalues", "f_test", "t_test", "wald_test", "wald_test_terms"),
)


class GAPCResults(CountResults):
    """The results of fitting `GAPC` or a named model.

    Attributes
    ----------
    nobs : int
        The cells in the likelihood.
    df_model : int or float
        The free parameters, or a smoothed fit's effective dimension: the k of the AIC and BIC.
    converged : bool
        Whether the score is zero at finite estimates.
    scale : float
        What the covariance was multiplied by; 1 unless ``fit`` was given `scale`.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.LeeCarter(data).fit()
    >>> res.nobs, res.df_model, round(res.bic)
    (1170, 97, 11882)
    >>> res.forecast(10).shape
    (30, 10)
    """

    _kind = "gapc"
    _fit: Fit
    _problem: Problem

    def __init__(self, model: SurfaceModel, fit: Fit, covariance: CovarianceOptions) -> None:
        self._fit = fit
        super().__init__(model, fit.problem, fit.outcome, covariance)

    def _fitted(self) -> tuple[Likelihood, np.ndarray, np.ndarray]:
        self._problem.require_exposures("Comparing fitted with observed deaths")
        return self._fit.likelihood, self._fit.eta, self._fit.fitted_deaths

    def _misfit(self) -> pd.DataFrame:
        problem = self._problem
        crude = np.where(problem.support.live, problem.data.rates.to_numpy(), np.nan)
        return problem.frame(problem.likelihood.link.eta(crude) - self._fit.eta)

    @property
    def smoothing(self) -> float | dict[str, float] | None:
        """The smoothing used, in the form that the model takes; None if it was given none."""
        if (smoothness := self._fit.outcome.smoothness) is None:
            return self._problem.declaration.smoothing.get("beta")  # type: ignore[return-value]
        values = smoothness.values
        return dict(values) if len(values) > 1 else values["beta"]

    def _state(self) -> State:
        return {
            "model": self._model_state(),
            "names": self.model.exog_names,
            "outcome": self._fit.outcome.state(),
            "covariance": self._options.state(),
            "dynamics": self._fit.usual.state(),
        }

    @classmethod
    def _from_format_1(cls, state: State) -> State:
        model = state["model"] | {"settings": None}
        return state | {"model": model, "dynamics": DynamicsOptions().state()}

    @classmethod
    def _restore(cls, state: State) -> GAPCResults:
        model, problem = cls._restored_model(state["model"])
        if model.exog_names != state["names"]:
            raise ValueError("The saved parameters do not match the saved model and data.")
        usual = DynamicsOptions.from_state(state["dynamics"])
        fit = Fit(problem, Outcome.from_state(state["outcome"]), usual)
        return cls(model, fit, CovarianceOptions(**state["covariance"]))

    def refit(
        self,
        data: MortalityData,
        *,
        dynamics: Dynamics | None = None,
        weights: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> GAPCResults:
        """Fit the same model, with the same options, to other data.

        Parameters
        ----------
        data : MortalityData
            Any ages and years, of any population.
        dynamics : Dynamics, optional
            From this fit's `fit_dynamics`. The new fit then forecasts by default with the same
            orders and options, estimated anew, and so do its own refits.
        weights, offset : DataFrame, optional
            By default this fit's. Cells that it lacks get a weight of 1, if that is its greatest.

        Returns
        -------
        GAPCResults
            A new fit; this one is unchanged.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data.select(years=(None, 2000))).fit()
        >>> int(res.refit(data).period_index.index[-1])
        2012
        """
        fit, options = self._fit, self._options
        usual = fit.usual if dynamics is None else options_of(fit.own_dynamics(dynamics))
        model = self._model_for(data, weights=weights, offset=offset)
        results = model.fit(
            method=fit.outcome.method,
            cov_type=options.cov_type,
            scale=options.scale,
            use_t=options.use_t,
            **fit.outcome.options,
        )
        return type(self)(model, replace(results._fit, usual=usual.within(data.grid)), options)

    def _source(self, options: SimulationOptions) -> Source:
        return index_source(self._fit, options)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self, options)

    def _constraint_rows(self) -> np.ndarray:
        return constraint_rows(self._problem, self._fit.constraints)

    def _covariance(self) -> np.ndarray:
        if self.cov_type == "nonrobust":
            return self.scale * self._fit.inverse_information
        correction = self.nobs / self.df_resid if self.cov_type == "HC1" else 1
        return correction * self.covjhj

    @cached_property
    def covjhj(self) -> np.ndarray:
        """The sandwich covariance, under the constraints; `bsejhj` is its standard errors."""
        return sandwich(self._problem, self._params, self._fit.inverse_information)

    @cached_property
    def covjac(self) -> np.ndarray:
        """The inverse outer product of the scores, under the constraints; see `bsejac` too."""
        if self._problem.declaration.penalties:
            raise NotImplementedError(NO_SCORE_COVARIANCE)
        return inverse_outer_product(self._problem, self._params, self._fit.constraints)

    @property
    def age_effects(self) -> pd.DataFrame:
        """Ages × ``alpha``, the loadings ``beta1``, …, and the cohort's loading ``beta0``."""
        problem, terms = self._problem, self._fit.terms
        declared = [problem.predictor.static, *problem.predictor.period, problem.predictor.cohort]
        rows = np.vstack([terms.static, terms.loadings, terms.cohort_loading])
        columns = {
            problem.age_term_name(row): np.where(
                True if function.free is None else function.free, rows[row], np.nan
            )
            for row, function in enumerate(declared)
            if function is not None
        }
        return pd.DataFrame(columns, problem.data.ages)

    @property
    def period_index(self) -> pd.DataFrame:
        """Years × ``kappa1``, …; NaN where not estimable."""
        return self._fit.period_index

    @property
    def cohort_index(self) -> pd.Series | None:
        """γ by year of birth, NaN where not estimable; None for a model without it."""
        return self._fit.cohort_index

    @described(RATES)
    def fitted_rates(self, quantity: RateName = "m") -> pd.DataFrame:
        """Return the fitted rates, with NaN where they are not estimable.

        Returns
        -------
        DataFrame
            Ages × years.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> round(float(res.fitted_rates("q").loc[65, 2012]), 4)
        0.014
        """
        rates = derivatives.rates(self._problem, self._params)
        return self._problem.frame(from_central_rates(rates, quantity))

    predict = fitted_rates

    @described(RATES)
    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        """Return the fitted rates with confidence intervals, by the delta method on η.

        Returns
        -------
        RateIntervals
            Its ``conf_int()`` has the ``"lower"`` and ``"upper"`` limits, each ages × years.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> limits = res.get_prediction().conf_int()
        >>> [round(float(limits[side].loc[65, 2012]), 4) for side in ("lower", "upper")]
        [0.0136, 0.0147]
        """
        size = self._problem.coordinates.size
        jacobian = self._problem.coordinates.jacobian(self._fit.terms)
        spread = np.sqrt(row_variances(jacobian, self._cov[:size, :size])).reshape(
            self._fit.eta.shape
        )
        eta = self._problem.frame(self._fit.eta, self.fitted_rates(quantity).notna().to_numpy())
        return RateIntervals(eta, spread, self._problem.link, quantity)

    def compare_lr_test(self, restricted: GAPCResults) -> tuple[float, float, int]:
        """Test a smaller model that is nested in this one, by the likelihood ratio.

        Poisson against negative binomial is a test on the boundary, and gets the equal mixture of
        two χ² distributions. Otherwise the test assumes the family's variance, so overdispersion
        makes it reject too often.

        Parameters
        ----------
        restricted : GAPCResults
            A fit to the same cells. That it is nested is checked.

        Returns
        -------
        statistic : float
            Twice the gain in log-likelihood.
        pvalue : float
            Small if the smaller model fits worse than chance allows.
        df : int
            The difference in free parameters.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> statistic, pvalue, df = ms.M6(data).fit().compare_lr_test(ms.CBD(data).fit())
        >>> round(statistic), df, pvalue < 0.001
        (397, 66, True)
        """
        require_comparable({"this fit": self, "the restricted fit": restricted})
        if not isinstance(restricted, GAPCResults):
            raise ValueError(NO_RATIO_TEST.format(restricted.model.name))
        return likelihood_ratio_test(self._fit, restricted._fit, self.llf - restricted.llf)

    @described(BOOTSTRAP)
    def bootstrap(
        self,
        nrep: int = 1000,
        method: Resampling = "parametric",
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> Bootstrap:
        """Redraw the deaths and refit, to carry the estimates' uncertainty into forecasts.

        Parameters
        ----------
        method : {"parametric", "residual"}
            Draw from the fitted distribution, or resample the deviance residuals and invert
            them, which keeps the data's overdispersion.

        Returns
        -------
        Bootstrap
            It has the forecasting methods of a fit.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> res.bootstrap(nrep=20, rng=0)
        <Bootstrap of CBD: 20 parametric replicates, 0 failed>
        """
        self._problem.require_exposures("The bootstrap")
        return run_bootstrap(self, nrep, method, rng, n_jobs)

    def _indexes(self, least: int, purpose: str) -> pd.DataFrame:
        indexes = self._fit.regular_index
        if indexes.shape[1] < least:
            raise ValueError(
                f"{purpose} needs at least {least} period {'index' if least == 1 else 'indexes'}, "
                f"and {self.model.name} has {indexes.shape[1]}."
            )
        return indexes

    @described(DYNAMICS)
    def tiao_box(
        self, max_lag: int = 5, *, diff: int = 1, outliers: Years | Literal["auto"] | None = None
    ) -> TiaoBox:
        """Identify a process for the period indexes; see `mortstat.tiao_box`.

        Parameters
        ----------
        max_lag : int
            The longest lag to look at.
        diff : int
            How often the indexes are differenced first.

        Returns
        -------
        TiaoBox
            Its ``summary()`` shows which lags matter.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> print(res.tiao_box(max_lag=3).summary())
        Tiao–Box identification
        ...
        """
        self._indexes(1, "tiao_box")
        unseen = {year: 0.0 for year, weight in self._problem.year_weights().items() if not weight}
        trust = DynamicsOptions(outliers=outliers).trust(self._problem.data, unseen)
        left_out = trust.index[trust == 0].tolist()
        return tiao_box(self._fit.unsmoothed_index(trust), diff, max_lag, outliers=left_out)

    @described(DYNAMICS)
    def fit_dynamics(
        self,
        period: Order | Sequence[Order] | IndexProcess = RANDOM_WALK,
        cohort: Order | IndexProcess | None = None,
        *,
        method: Literal["mle", "ols"] = "mle",
        prune: bool | float | None = None,
        years: Years | None = None,
        outliers: Years | Literal["auto"] | None = None,
        exog: pd.DataFrame | pd.Series | None = None,
        weights: YearWeights | None = None,
    ) -> Dynamics:
        """Fit time-series processes to the indexes.

        Returns
        -------
        Dynamics
            Pass it as `dynamics` to any forecasting method.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> recent = res.fit_dynamics(years=(1995, 2012))
        >>> round(res.life_expectancy(65), 1), round(res.life_expectancy(65, dynamics=recent), 1)
        (18.4, 19.3)
        """
        options = DynamicsOptions(period, cohort, method, prune, years, outliers, exog, weights)
        return self._fit.fit_dynamics(options)

    @described(SIMULATION)
    def joint_region(
        self,
        year: int,
        alpha: float = 0.01,
        method: Literal["hull", "ellipse"] = "hull",
        *,
        repetitions: int = DEFAULT_REPETITIONS,
        dynamics: Dynamics | None = None,
        rng: checks.RngLike = None,
        exog: Labelled | None = None,
        parameter_uncertainty: bool = False,
    ) -> JointRegion:
        """Return a joint prediction region for the first two period indexes in one year.

        Parameters
        ----------
        year : int
            A forecast year.
        alpha : float
            One minus the level.
        method : {"hull", "ellipse"}
            The convex hull of the simulated pairs nearest to the best estimate, as in Chan, Li
            and Li; or the ellipse, which is exact, and is simulated only with
            `parameter_uncertainty`.

        Returns
        -------
        JointRegion
            The region, which can be drawn and asked whether it contains a pair.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> res.joint_region(2030, method="ellipse")
        <JointRegion: 99% ellipse of kappa1 and kappa2 in 2030, area 0.0242>
        """
        names, data = list(self._indexes(2, "A joint region").columns[:2]), self._problem.data
        steps = int(data.grid.horizons(np.array(checks.integer("year", year))))
        if steps < 1:
            first = data.grid.future_years(1)[0]
            raise ValueError(f"year must be a forecast year, {first} or later.")
        process = self._fit.drivers(dynamics).period[0]
        mean, cov = process.mean(steps, exog)[-1, :2], process.cov(steps)[-1, :2, -1, :2]
        sample = None
        options = SimulationOptions(
            dynamics, exog=exog, parameter_uncertainty=parameter_uncertainty
        )
        if checks.choice("method", method, ("hull", "ellipse")) == "hull" or parameter_uncertainty:
            source = self._source(options.drawing(steps, repetitions, rng))
            sample = np.column_stack([source.index(name, steps)[-1] for name in names])
            if parameter_uncertainty:
                cov = covering(sample, mean, alpha)
        self._warn_once(options)
        level, slope = self._fit.terms.loadings[:2]
        as_in_cbd = bool(np.ptp(level) == 0 and level[0] > 0 and np.all(np.diff(slope) > 0))
        return make_region(
            pd.Series(mean, names),
            cov,
            sample if method == "hull" else None,
            alpha,
            year,
            data.label,
            as_in_cbd,
        )

    def index_revisions(self, end_years: Years) -> IndexRevisions:
        """Refit on the data up to each of `end_years`, to see whether past index values move.

        Parameters
        ----------
        end_years : list of int
            The last year of each vintage. A 2-tuple is an inclusive range.

        Returns
        -------
        IndexRevisions
            The indexes of every vintage, and their `largest` revisions.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> res.index_revisions([2000, 2012]).largest.round(1).tolist()
        [3.0]
        """
        self._indexes(1, "index_revisions")
        data = self._problem.data
        ends = data.select(years=end_years).years
        vintages = {end: self.refit(data.select(years=(None, end))).period_index for end in ends}
        frame = pd.concat(vintages, axis=1, names=["vintage", "index"]).swaplevel(axis=1)
        return IndexRevisions(frame.sort_index(axis=1), self.model.name)

    def plot_params(self, alpha: float = 0.05, *, ax: AxesLike = None) -> Figure:
        """Draw each estimated term with its pointwise confidence band, if there are exposures.

        Parameters
        ----------
        alpha : float
            One minus the bands' level.
        ax : sequence of Axes, optional
            One for each estimated term.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> fig = res.plot_params()
        """
        problem, size = self._problem, self._problem.coordinates.size
        if not has_exposures(problem.data):
            return plots.plot_terms(problem, np.tile(self._fit.theta, (3, 1)), alpha, None, ax)
        spread = np.sqrt(row_variances(problem.coordinates.matrix, self._cov[:size, :size]))
        margin = ndtri(1 - checks.probability("alpha", alpha) / 2) * spread
        curves = self._fit.theta + np.outer([0, -1, 1], margin)
        return plots.plot_terms(problem, curves, alpha, "confidence", ax)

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
        """Return the fit's statistics, terms, constraints and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> print(res.summary())
        LeeCarter results: Denmark, male
        ...
        """
        rows = None if full else end_positions(self._problem)
        return self._summary(yname, xname, title, alpha, rows, notes_on(self._fit))

    def __dir__(self) -> list[str]:
        problem = self._problem
        refused = [*REFUSED] * bool(problem.declaration.penalties)
        refused += ["bootstrap"] * (not self._fit.at_maximum)
        refused += ["tiao_box"] * (not problem.predictor.period)
        refused += _NEED_EXPOSURES * (not has_exposures(problem.data))
        return [name for name in super().__dir__() if name not in refused]
