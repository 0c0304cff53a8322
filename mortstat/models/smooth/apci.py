"""The age-period-cohort-improvement model, and its projection to a long-term rate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, cast

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.data.frames import Labelled, age_frame
from mortstat.data.surface import MortalityData, require_data
from mortstat.dynamics.protocol import IndexProcess
from mortstat.estimation.penalised.smoothing import Criterion
from mortstat.fitting.declaration import Declaration, declare
from mortstat.fitting.sample import Counting
from mortstat.fitting.smoothness import Amount, amounts
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.options import DEFAULT_STEPS, RATES, SimulationOptions
from mortstat.forecast.sources.view import long_term_falls, unconverged
from mortstat.forecast.values.trajectory import RateName, from_central_rates
from mortstat.models.gapc.model import MODEL, Family
from mortstat.models.gapc.named import NamedModel
from mortstat.models.gapc.results import GAPCResults

_ORDERS = {"alpha": 3, "beta": 3, "kappa": 2, "gamma": 3}
_CUSTOMARY = {"alpha": 1e7, "beta": 1e9, "kappa": 1e7, "gamma": 1e7}
# A standard deviation of κ, that many years ahead, far below any nation's.
_NARROW, _YEARS = 0.02, 20


class APCIResults(GAPCResults):
    """The results of fitting `APCI`: those of any age-period-cohort model, and a `projection`.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.APCI(data).fit()
    >>> res.projection(long_term_rate=0.01, steps=10).shape
    (30, 10)
    """

    _kind = "apci"

    def _advice(self, options: SimulationOptions) -> Advice:
        advice = super()._advice(options)
        process = cast(IndexProcess, self._factors.processes(options.dynamics)[0].period)
        steps = max(_YEARS // self._problem.data.grid.step, 1)
        if (spread := np.sqrt(process.cov(steps)[-1, 0, -1, 0])) >= _NARROW:
            return advice
        finding = (
            f"Its paths hardly spread: over {_YEARS} years κ moves the rates by only "
            f"±{1.96 * spread:.1%}, and the trend β is taken as known. Forecast from "
            "res.bootstrap(), which adds the uncertainty of β."
        )
        return replace(advice, findings=(*advice.findings, finding))

    @property
    def age_effects(self) -> pd.DataFrame:
        """Ages × ``alpha``, the level in the mean year, and ``beta``, its yearly change."""
        effects = super().age_effects
        return effects[["alpha", "beta", *effects.filter(regex="^theta_")]]

    @property
    def improvements(self) -> pd.DataFrame:
        """The last year's fall in ln m by age: ``age_period``, ``cohort`` and their ``total``."""
        if self._problem.covariates:
            raise ValueError(
                "Part of this fit's trend lies in its covariates, so it has no improvements of its "
                "own to converge. Use forecast, or fit without exog."
            )
        grid, gamma = self._problem.data.grid, self._fit.cohort_index
        kappa = self._fit.regular_index["kappa1"].to_numpy()
        births = grid.years[-1] - grid.ages
        by_birth = -pd.Series(gamma).diff().reindex(births).to_numpy() / grid.step
        by_age = (kappa[-2] - kappa[-1]) / grid.step - self.age_effects["beta"]
        return pd.DataFrame({"age_period": by_age, "cohort": by_birth, "total": by_age + by_birth})

    @property
    def _own_projection(self) -> Callable[..., pd.DataFrame] | None:
        """What a scenario moves to, unless dynamics were chosen in its place."""
        return self.projection if self._factors.usual.state() == DynamicsOptions().state() else None

    @described(RATES)
    def projection(
        self,
        long_term_rate: float | pd.Series = 0.015,
        steps: int = DEFAULT_STEPS,
        quantity: RateName = "m",
        *,
        convergence: float | pd.Series = 20,
        cohort_convergence: float | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Project the last year's fitted rates, with improvements that tend to a rate of your own.

        Each age's age-period improvement moves along a cubic from its value in `improvements` to
        the long-term rate. Each cohort takes its own improvement with it, and that fades to zero.
        Any offset stays as in the last year. This is the centre of `mortstat.scenario` on this
        fit, which has values and bands too.

        Parameters
        ----------
        long_term_rate : float or Series
            The yearly fall in ln m in the long run. A number holds up to age 85 and tapers to
            zero at 110; a Series by age is used as it is.
        steps : int
            The periods to project.
        convergence : float or Series
            The years that it takes to reach the long-term rate; a Series gives them by age.
        cohort_convergence : float or Series, optional
            The years over which a cohort's improvement fades, by its age in the last year of the
            data. By default, `convergence`.

        Returns
        -------
        DataFrame
            Ages × years.

        Notes
        -----
        This follows the idea that the Continuous Mortality Investigation has published. It is not
        their model, whose defaults differ by age and from year to year.

        Examples
        --------
        >>> res = ms.APCI(ms.datasets.load_denmark("male").select(ages=(50, 98))).fit()
        >>> rates = res.projection(long_term_rate=0.015, steps=30)
        >>> round(float(np.log(rates.loc[70, 2041] / rates.loc[70, 2042])), 4)
        0.015
        """
        data, steps = self._problem.data, checks.integer("steps", steps, 1)
        grid, ages, initial = data.grid, data.ages, self.improvements
        checks.memory(8 * steps * len(ages), "steps")
        target = long_term_falls(long_term_rate, grid, grid.mid_ages)
        if initial.isna().any(axis=None):
            raise ValueError(
                "Some of the last year's improvements are not estimable. Make every smoothing "
                "value positive, so that the penalties fill them in."
            )
        years = grid.step * np.arange(1, steps + 1)
        left = unconverged("convergence", convergence, grid, grid.mid_ages, steps)
        falls = target + (initial[["age_period"]].to_numpy() - target) * left
        if cohort_convergence is not None:
            left = unconverged("cohort_convergence", cohort_convergence, grid, grid.mid_ages, steps)
        carried = initial[["cohort"]].to_numpy() * left
        # Each cell's cohort, as its row in the last year; −1 for those too young to have one.
        rows = grid.age_positions(grid.ages[:, None] - years)
        falls += np.where(rows >= 0, carried[rows, np.arange(steps)], 0)
        eta = self._fit.eta[:, -1:] - grid.step * falls.cumsum(axis=1)
        rates = from_central_rates(self._fit.likelihood.link.rate(eta), quantity)
        return age_frame(rates, grid, pd.Index(grid.future_years(steps), name="year"))


@described(MODEL)
class APCI(NamedModel):
    """The APCI model: ln m = α(x) + β(x)(t − t̄) + κ(t) + γ(t − x), with every term smoothed.

    Third differences of α, β and γ are penalised, and second differences of κ. κ has no straight
    line in it and γ no quadratic, so the trend is all in β.

    Parameters
    ----------
    smoothing : dict, "bic" or "reml", optional
        λ, or a criterion, for any of ``"alpha"``, ``"beta"``, ``"kappa"`` and ``"gamma"``; or one
        criterion for all. The others are 1e7, and 1e9 for β, which suit large populations only.

    References
    ----------
    Richards, Currie, Kleinow and Ritchie (2019), A stochastic implementation of the APCI model for
    mortality projections.

    Examples
    --------
    >>> res = ms.APCI(ms.datasets.load_denmark("male").select(ages=(50, 98))).fit()
    >>> res.smoothing["beta"], res.df_model < 30
    (1000000000.0, True)
    """

    _results = APCIResults

    def __init__(
        self,
        data: MortalityData,
        smoothing: Mapping[Literal["alpha", "beta", "kappa", "gamma"], Amount]
        | Criterion
        | None = None,
        *,
        family: Family = "poisson",
        weights: Labelled | None = None,
        clip: int = 0,
        offset: Labelled | None = None,
        exog: pd.DataFrame | pd.Series | None = None,
    ) -> None:
        require_data(data)
        given: object = {} if smoothing is None else smoothing
        if isinstance(smoothing, str):
            given = dict.fromkeys(_ORDERS, smoothing)
        if not isinstance(given, Mapping) or given.keys() - _ORDERS.keys():
            raise ValueError(
                "smoothing must be 'bic', 'reml' or a dict by 'alpha', 'beta', 'kappa' and "
                f"'gamma', not {smoothing!r}."
            )
        self._settings = {"smoothing": amounts({**_CUSTOMARY, **given})}
        self._build(data, Counting(family, "log", weights, clip, offset, exog), "cohorts")

    def _declare(self, x: np.ndarray) -> Declaration:
        return replace(
            declare("APCI", x, True, {"1": 1, "trend": None}, True),
            equation="alpha(x) + beta(x)·(t − mean year) + kappa1(t) + gamma(t − x)",
            penalties=_ORDERS,
            smoothing=self._given["smoothing"],
            trend=True,
        )
