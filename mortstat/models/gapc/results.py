"""A fitted age-period-cohort model."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.base.errors import Unsupported, warn
from mortstat.base.saving import State
from mortstat.data.frames import Labelled
from mortstat.data.surface import has_exposures
from mortstat.dynamics import TiaoBox, tiao_box
from mortstat.dynamics.protocol import IndexProcess, is_gaussian
from mortstat.dynamics.specification import RANDOM_WALK
from mortstat.estimation.covariance import row_variances
from mortstat.estimation.likelihoods import Likelihood
from mortstat.fitting import derivatives
from mortstat.fitting.covariance import (
    Clustered,
    CovarianceOptions,
    clustered,
    constraint_rows,
    inverse_outer_product,
    sandwich,
)
from mortstat.fitting.estimators import VARIANTS, Outcome
from mortstat.fitting.fit import Fit
from mortstat.fitting.nesting import likelihood_ratio_test
from mortstat.fitting.problem import Problem
from mortstat.fitting.smoothness import NO_RATIO_TEST, NO_SCORE_COVARIANCE, REFUSED
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.bands.region import JointRegion, covering, make_region
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.dynamics_options import DYNAMICS, DynamicsOptions, Years
from mortstat.forecast.options import DEFAULT_REPETITIONS, RATES, SIMULATION, SimulationOptions
from mortstat.forecast.remaking import Changes, Populations, Resampling, up_to
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.comparability import require_comparable
from mortstat.models.gapc import plots
from mortstat.models.gapc.bootstrap import Bootstrap, variant_replicate
from mortstat.models.gapc.counts import CountResults
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.revisions import IndexRevisions
from mortstat.models.gapc.summary import end_positions, notes_on
from mortstat.models.surface import SurfaceModel
from mortstat.projection.covariates import given_covariates
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors
from mortstat.projection.index_tests import IndexTests
from mortstat.resampling.batches import redraw_fit
from mortstat.resampling.replicates import draw_replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_LEAST_RATIO = 1e-3
_NEED_EXPOSURES = (
    *("aic", "bic", "llf", "deviance", "pearson_chi2", "hessv", "score_obsv", "compare_lr_test"),
    *("fittedvalues", "resid_deviance", "resid_pearson", "get_prediction"),
    *("bse", "bsejac", "bsejhj", "cov_params", "covjac", "covjhj", "normalized_cov_params"),
    *("conf_int", "pvalues", "tvalues", "f_test", "t_test", "wald_test", "wald_test_terms"),
)


class GAPCResults(CountResults, IndexTests):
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
    # The model on all the years that were given, if the estimator chose among them.
    _offered: SurfaceModel | None = None

    def __init__(self, model: SurfaceModel, fit: Fit, covariance: CovarianceOptions) -> None:
        self._fit = fit
        super().__init__(model, fit.problem, fit.outcome, covariance)
        if self.scale != 1:
            self._fit = replace(fit, scale=self.scale)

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
            "outcome": asdict(self._fit.outcome),
            "covariance": asdict(self._options),
            "dynamics": self._usual.state(),
            "offered": self._offered and self._offered._state(),
        }

    @classmethod
    def _from_format_1(cls, state: State) -> State:
        model = state["model"] | {"settings": None}
        return state | {"model": model, "dynamics": DynamicsOptions().state()}

    @classmethod
    def _restore(cls, state: State) -> Self:
        model, problem = cls._restored_model(state)
        fit = Fit(problem, Outcome.from_state(state["outcome"]))
        results = cls(model, fit, CovarianceOptions(**state["covariance"]))
        results._usual = DynamicsOptions.from_state(state["dynamics"])
        results._offered = state.get("offered") and model._restore(state["offered"])[0]
        return results

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        return self._fitted_to((self._offered or self.model)._for_data(data, changes), changes)

    def _as_of(self, changes: Changes) -> Self:
        if self._offered is None or changes.until is None or self.last_year <= changes.until:
            return super()._as_of(changes)
        return self._refitted({None: up_to(self._offered.mortality_data, changes.until)}, changes)

    def _fit_keywords(self) -> State:
        return {"method": self._outcome.method, **asdict(self._options), **self._outcome.options}

    @cached_property
    def _factors(self) -> Factors:
        return Factors.of(self.model.name, {None: self._fit}, self._usual)

    def _source(self, options: SimulationOptions) -> Source:
        return Draw(self._factors, options).source(None)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self, options)

    def _constraint_rows(self) -> np.ndarray:
        return constraint_rows(self._problem, self._fit.constraints)

    @cached_property
    def _clustered(self) -> Clustered | None:
        if not (groups := self._options.groups):
            return None
        bread = self._fit.inverse_information
        return clustered(self._problem, self._params, bread, self.df_model, groups)

    def _refuse_clusters(self, what: str, remedy: str) -> None:
        if groups := self._options.groups:
            raise Unsupported(
                f"{what} takes the cells as independent, and {self.model.name} was fitted with "
                f"clusters by {groups}. {remedy}"
            )

    @property
    def _test_df(self) -> float:
        return self._clustered.clusters - 1 if self._clustered else self.df_resid

    def _contrasts(self, fixed_is_error: bool = False) -> Any:
        plain = super()._contrasts(fixed_is_error)
        plain.partial = self._clustered and (self._clustered.cov, self._clustered.blind)
        return plain

    def _covariance(self) -> np.ndarray:
        if found := self._clustered:
            return np.where(found.masked | found.masked[:, None], np.nan, found.cov)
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
        """Ages × ``alpha``, loadings ``beta1``, …, a covariate's ``theta_gdp``, γ's ``beta0``."""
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

    def _fitted_rates(self) -> pd.DataFrame:
        return self._problem.frame(derivatives.rates(self._problem, self._params))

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
        if self._clustered and self._clustered.masked.any():
            raise Unsupported(
                f"The fitted rates rest on parameters whose variance clusters by "
                f"{self._options.groups} cannot estimate. Fit with cov_type='HC1' for these."
            )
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
        two χ² distributions. The statistic is divided by this fit's `scale`. Without one the test
        assumes the family's variance, so overdispersion makes it reject too often.

        Parameters
        ----------
        restricted : GAPCResults
            A fit to the same cells. That it is nested is checked.

        Returns
        -------
        statistic : float
            Twice the gain in log-likelihood, over `scale`.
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
        for each in (self, restricted):
            each._refuse_clusters("The likelihood-ratio test", "Use wald_test, or scale='X2'.")
        found = likelihood_ratio_test(self._fit, restricted._fit, self.llf - restricted.llf)
        if self.cov_type != "nonrobust":
            warn(
                "The likelihood-ratio test takes the family's variance, which this fit's sandwich "
                "covariance does not. Use wald_test, or fit with scale='X2'.",
                InvalidTestWarning,
            )
        elif self.scale == 1 and restricted.scale != 1:
            raise ValueError(
                "The restricted fit allows for overdispersion, and this one does not. The test "
                "takes it from the larger model, so give both the same scale."
            )
        return found

    @property
    def _variance_ratios(self) -> np.ndarray:
        """Each cell's variance over its family's, as the covariance takes it to be."""
        self._refuse_clusters("The bootstrap", "Fit with cov_type='HC1' to bootstrap.")
        if self.cov_type == "nonrobust":
            return np.array(self.scale)
        squares = np.nan_to_num(self.resid_pearson.to_numpy() ** 2).clip(_LEAST_RATIO)
        if self._problem.weights is not None:
            squares /= np.where(self._problem.weights > 0, self._problem.weights, 1)
        return squares * self.nobs / self.df_resid if self.cov_type == "HC1" else squares

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Bootstrap:
        if self._outcome.method in VARIANTS:
            self._problem.require_exposures("The bootstrap")
            batch = partial(variant_replicate, self._fit, plan, self._variance_ratios)
            params, redrawn = draw_replicates(batch, 1, plan, rng, len(self._params))
        else:
            params, redrawn = redraw_fit(self._fit, self._variance_ratios, plan, rng)
        return Bootstrap(self, params, plan.method, redrawn)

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
        return tiao_box(self._factors.ordinary(DynamicsOptions(outliers=outliers)), diff, max_lag)

    def _fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        given = options.years, options.outliers, options.exog, options.weights, options.breaks
        asked = options.period not in (None, RANDOM_WALK) or any(x is not None for x in given)
        if asked and not self._problem.predictor.period:
            raise ValueError(f"{self.model.name} has no period index to fit a process to.")
        return self._factors.fit_dynamics(options)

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
            `parameter_uncertainty` or a process that is not Gaussian.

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
        process = cast(IndexProcess, self._factors.processes(dynamics)[0].period)
        (process,) = given_covariates(self._factors, [process], dynamics, exog)
        is_exact = not parameter_uncertainty and is_gaussian(process)
        mean, cov = process.mean(steps, exog)[-1, :2], process.cov(steps)[-1, :2, -1, :2]
        sample = None
        options = SimulationOptions(
            dynamics, exog=exog, parameter_uncertainty=parameter_uncertainty
        )
        if checks.choice("method", method, ("hull", "ellipse")) == "hull" or not is_exact:
            source = self._source(options.drawing(steps, repetitions, rng))
            sample = np.column_stack([source.index(name, steps)[-1] for name in names])
            if not is_exact:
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
        curves = self._fit.theta + np.array([np.zeros(len(margin)), -margin, margin])
        return plots.plot_terms(problem, curves, alpha, "confidence", ax)

    def _notes(self) -> list[str]:
        notes = notes_on(self._fit, self._offered and self._offered.mortality_data.grid)
        if self._errors_are_quick() and (found := self._clustered):
            notes.append(
                f"Standard errors are clustered by {self._options.groups} ({found.clusters} "
                f"clusters). Parameters that such clusters give none for: {found.masked.sum()}."
            )
        return notes

    def _shown(self) -> list[int]:
        return end_positions(self._problem)

    def __dir__(self) -> list[str]:
        problem, refused = self._problem, list[str]()
        if problem.declaration.penalties:
            refused += REFUSED
        if not (self._fit.at_maximum or self._outcome.method in VARIANTS) or self._options.groups:
            refused.append("bootstrap")
        if not problem.predictor.period:
            refused += ["test_breaks", "tiao_box", "unit_roots"]
        if not has_exposures(problem.data):
            refused += _NEED_EXPOSURES
        return [name for name in super().__dir__() if name not in refused]
