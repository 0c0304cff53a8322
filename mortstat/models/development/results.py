"""A fitted development-factor model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import Unsupported
from mortstat.base.saving import State
from mortstat.base.tables import Summary, Table, facts_table, frame_table
from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import extent
from mortstat.forecast.checks.check import PASS_OVER_SHOCKS, Advice
from mortstat.forecast.checks.tails import enough_paths
from mortstat.forecast.dynamics import Dynamics, half_life_of, require_dynamics, trust_of
from mortstat.forecast.dynamics_options import DYNAMICS, DynamicsOptions, Years, YearWeights
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.remaking import Changes, Resampling, carried
from mortstat.forecast.sources.fading import faded
from mortstat.forecast.sources.source import Source
from mortstat.graphics.surfaces import draw_effects, draw_surface
from mortstat.models.development import lexis
from mortstat.models.development.effects import describe, to_frame
from mortstat.models.development.maps import WEIGHTED_LABEL
from mortstat.models.development.regression import Regression
from mortstat.models.development.simulation import NAME, Past, ResampledSource
from mortstat.models.development.underlying import tempered
from mortstat.models.results import SUMMARY, SurfaceResults
from mortstat.models.surface import SurfaceModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each keyword of `simulate_paths`: the value that says what happens anyway, and why no other.
_OPTIONS = {
    "exog": (None, "it has no period index to take covariates"),
    "offset": (None, "it has no predictor to add one to"),
    "jump_off": ("actual", "it has no fitted rates, and starts from the last observed ones"),
    "parameter_uncertainty": (False, "it has no time-series parameters to draw"),
    "dependence": ("path", "its paths are resampled, not driven by normal draws"),
    "observed": (True, "its paths already carry the sampling noise of the past exposures"),
}


def _check_options(options: SimulationOptions) -> None:
    for name, (usual, reason) in _OPTIONS.items():
        value = getattr(options, name)
        if value is not None and not (isinstance(value, str | bool | np.bool_) and value == usual):
            allowed = f"no {name}" if usual is None else f"only {name}={usual!r}"
            raise ValueError(
                f"The development-factor model takes {allowed}: {reason}. Leave {name} out."
            )


def _moments(values: np.ndarray) -> list[float]:
    mean, std = values.mean(), values.std()
    standard = (values - mean) / (std or np.nan)
    return [mean, std, np.mean(standard**3), np.mean(standard**4) - 3]


class DevelopmentFactorsResults(SurfaceResults):
    """The results of fitting `DevelopmentFactors`.

    Surfaces are ages × years, from the data's second year on, with NaN where undefined. The
    parameters are ``baseline``, ``size[i]`` and ``slope[i]`` for row i of `effects`, and ``sigma``.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.DevelopmentFactors(data).fit()
    >>> res.moments.loc["std"].round(2).tolist()
    [1.68, 1.47]
    >>> res.forecast(10).shape
    (30, 10)
    """

    _kind = "development_factors"
    _fit: Regression

    def __init__(
        self, model: SurfaceModel, regression: Regression, params: np.ndarray, use_t: bool | None
    ) -> None:
        super().__init__(model, params, len(params), converged=True)
        self.mle_retvals: dict[str, Any] = {"converged": True, "iterations": 0}
        self.mle_settings = {"optimizer": "least squares"}
        self.use_t = use_t is not None and checks.flag("use_t", use_t)
        self._fit, self._increments = regression, regression.factors
        self._pasts: dict[bytes, Past] = {}

    def _state(self) -> State:
        own = {"params": self._params, "use_t": self.use_t, "dynamics": self._usual.state()}
        return {"model": self._model_state(), **own}

    @classmethod
    def _from_format_1(cls, state: State) -> State:
        model = state | {"class": "DevelopmentFactors"}
        return {"model": model, "params": state["params"], "use_t": False}

    @classmethod
    def _restore(cls, state: State) -> DevelopmentFactorsResults:
        model, regression = cls._restored_model(state)
        results = cls(model, regression, state["params"], state["use_t"])
        if "dynamics" in state:  # from format 3
            results._usual = DynamicsOptions.from_state(state["dynamics"])
        return results

    def _fit_keywords(self) -> State:
        return {"use_t": self.use_t}

    def _dynamics(self, given: object) -> Dynamics:
        if given is None:
            return self._usual_dynamics
        return require_dynamics(given, self._params, NAME)

    @cached_property
    def _usual_dynamics(self) -> Dynamics:
        return self._fit_dynamics(self._usual)

    def _carried(self, changes: Changes) -> DynamicsOptions:
        return carried(self._usual, self._dynamics, changes)

    def _fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        data, options = self._fit.data, options.of_shocks()
        return Dynamics(
            None, None, self._params, options, options.trust(data.grid.all_years, [data])
        )

    def _covariance(self) -> np.ndarray:
        with one_blas_thread():
            return np.linalg.inv(self.model.information(self._params))

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each effect.

        `kind` is ``"age"``, ``"period"`` or ``"cohort"``, and `first` and `last` are the ages,
        years or years of birth that it is. It acts from `span_first` to `span_last`: ages for a
        period effect, years otherwise. `size` is what it adds to the unweighted factor at the
        middle of that span (0.08 is a rise of 8%), and `slope` the change for each year along it.
        """
        return to_frame(self._fit.effects, self._params)

    @property
    def factors(self) -> pd.DataFrame:
        """The incremental factors, m(x, t) / m(x, t − 1) − 1."""
        return self._increments.frame(self._increments.incremental)

    @property
    def weights(self) -> pd.DataFrame:
        """√(l m / (1 − m)) in the year before, where l is the central exposure."""
        return self._increments.frame(self._increments.weights)

    @property
    def weighted_factors(self) -> pd.DataFrame:
        """`factors` × `weights`."""
        return self._increments.frame(self._increments.weighted)

    def predict(self) -> pd.DataFrame:
        """Return the baseline and the effects as unweighted factors.

        Returns
        -------
        DataFrame
            Ages × years; −0.02 is a fall of 2% on the period before.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.DevelopmentFactors(data).fit()
        >>> round(float(res.predict().loc[65, 2012]), 3)
        -0.026
        """
        return self.model.predict(self._params)

    @property
    def effect_surface(self) -> pd.DataFrame:
        """The baseline and the effects, weighted."""
        return self.predict() * self.weights

    fittedvalues = effect_surface

    @property
    def resid(self) -> pd.DataFrame:
        """The unweighted residual factors: `factors` less ``predict()``."""
        return self.factors - self.predict()

    @property
    def weighted_resid(self) -> pd.DataFrame:
        """`weighted_factors` less `effect_surface`."""
        return self.weighted_factors - self.effect_surface

    @property
    def moments(self) -> pd.DataFrame:
        """The first four moments of the weighted ``factors`` and of their ``residuals``."""
        resid = self._fit.resid(self._params)
        columns = {"factors": _moments(self.endog), "residuals": _moments(resid)}
        return pd.DataFrame(columns, ["mean", "std", "skewness", "excess kurtosis"])

    @described(DYNAMICS)
    def fit_dynamics(  # type: ignore[override]
        self,
        *,
        outliers: Years | Literal["auto"] | None = None,
        weights: YearWeights | None = None,
        half_life: float | None = None,
    ) -> Dynamics:
        """Choose the years that forecasts neither start from nor replay.

        The model has no index, so there is no process to fit. Under these dynamics the rates
        of an outlier are replaced by the trend, and the effects are found again.

        Parameters
        ----------
        weights : dict or Series, optional
            How far to trust some years, from 0 (an outlier) to 1. A year keeps that share of the
            departure of its log rates from the trend.

        Returns
        -------
        Dynamics
            Pass it as `dynamics` to any forecasting method.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.DevelopmentFactors(data).fit()
        >>> rates = res.forecast(10, dynamics=res.fit_dynamics(outliers=[2012]))
        """
        return self._fit_dynamics(
            DynamicsOptions(outliers=outliers, weights=weights, half_life=half_life)
        )

    def _past(self, trust: np.ndarray) -> Past:
        """The history to resample, from data in which each period has that weight."""
        if (key := trust.tobytes()) not in self._pasts:
            results = self
            if (trust < 1).any():
                data = tempered(self._fit.data, trust)
                results = self.model._for_data({None: data}, Changes()).fit()
            self._pasts[key] = Past(results._fit, results._params[:-1], self._fit.data, trust)
        return self._pasts[key]

    def _source(self, options: SimulationOptions) -> Source:
        _check_options(options)
        dynamics = self._dynamics(options.dynamics)
        past = self._past(trust_of(dynamics).to_numpy())
        source = ResampledSource(past, options.repetitions, options.seed)
        return faded(source, options, half_life_of(dynamics, None), self._source)

    def _advice(self, options: SimulationOptions) -> Advice:
        def mended() -> Source:
            return self._source(enough_paths(SimulationOptions(self.fit_dynamics(outliers="auto"))))

        alternative = PASS_OVER_SHOCKS.rstrip("."), mended
        return Advice(
            shocks=PASS_OVER_SHOCKS, alternatives=lambda shocked: [alternative] if shocked else []
        )

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> NoReturn:
        raise Unsupported(
            "The development-factor model has no bootstrap of its parameters. Its forecasts are "
            "a bootstrap already: use simulate_paths."
        )

    def _fitted_rates(self) -> NoReturn:
        raise Unsupported(
            "The development-factor model has no fitted rates. Use predict for the fitted "
            "factors, or get_forecast for forecasts."
        )

    def get_prediction(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the model has no fitted rates."""
        self._fitted_rates()

    def plot_effects(self, *, ax: AxesLike = None) -> Figure:
        """Outline the effects on a map of the weighted factors.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.DevelopmentFactors(data).fit()
        >>> fig = res.plot_effects()
        """
        title = self.model.mortality_data.label
        return draw_effects(self.weighted_factors, self.effects, WEIGHTED_LABEL, title, ax)

    def plot_resid(self, *, ax: AxesLike = None) -> Figure:
        """Map the weighted residuals, in which no pattern should remain.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.DevelopmentFactors(data).fit()
        >>> fig = res.plot_resid()
        """
        title = self.model.mortality_data.label
        return draw_surface(self.weighted_resid, "Weighted residual factor", title, ax=ax)

    def _effects_table(self) -> Table:
        effects = self._fit.effects
        errors = to_frame(effects, self.bse.to_numpy())
        table = pd.DataFrame([describe(each) for each in effects], columns=["effect", "over"])
        for name in ("size", "slope"):
            table[name], table[f"{name} s.e."] = self.effects[name], errors[name]
        table.loc[[not each.trend for each in effects], ["slope", "slope s.e."]] = np.nan
        return frame_table(table, ".4f", "Effects")

    @described(SUMMARY)
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float | None = None,
    ) -> Summary:
        """Return the effects, and the moments of the weighted factors before and after them.

        Parameters
        ----------
        alpha : float, optional
            With this or `xname`, a table of the parameters is added, with confidence intervals at
            level 1 − `alpha`, or 95%.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.DevelopmentFactors(data).fit()
        >>> print(res.summary())
        Development-factor results: Denmark, male
        ...
        """
        model, data = self.model, self.model.mortality_data
        ages, years = extent(data.grid)
        kinds = [effect.kind for effect in self._fit.effects]
        facts = {
            **({} if yname is None else {"Dep. Variable": yname}),
            "Ages": ages,
            "Years": years,
            "Factors used": self.nobs,
            "Effects": "supplied" if model.threshold is None else f"z > {model.threshold:.2f}",
            "Age, period, cohort": ", ".join(str(kinds.count(kind)) for kind in lexis.KINDS),
            "Mean block length": model.block_length,
            "Baseline": f"{self._params[0]:.4f}",
            "Baseline s.e.": f"{self.bse.iloc[0]:.4f}",
            "Free parameters (k)": self.df_model,
            "Log-likelihood": f"{self.llf:.2f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
        }
        tables = [facts_table(facts), frame_table(self.moments, ".3f", "Weighted factors")]
        if kinds:
            tables.append(self._effects_table())
        if alpha is not None or xname is not None:
            level = 0.05 if alpha is None else alpha
            tables.append(self._parameter_table(level, xname, range(model.nparams)))
        notes = [
            "A size is added to the factor at mid-span: 0.08 is a rise of 8% on the period before.",
            "Standard errors take the detection of the effects as given, and the residuals as "
            "independent. Poisson noise alone leaves a std of about 1.41.",
            "The likelihood is of weighted factors, not of deaths: compare with other models by "
            "backtest, not by BIC.",
        ]
        if undefined := self._increments.weights.size - self.nobs:
            notes.append(
                f"Factors left out: {undefined:,}, for a missing rate, or one of 0 or at least 1 "
                "in the period before."
            )
        if title is None:
            title = ": ".join(filter(None, ["Development-factor results", data.label]))
        return Summary(title, tables, [*notes, *data.notes])

    def __dir__(self) -> list[str]:
        return offered(self, ["get_nlfun", "bootstrap", "fitted_rates"])
