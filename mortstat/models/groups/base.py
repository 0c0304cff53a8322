"""What the fit of a group's model and a set of separate fits have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import ForecastWarning, warn
from mortstat.base.saving import Saveable
from mortstat.base.tables import Summarised
from mortstat.dynamics import TiaoBox, tiao_box
from mortstat.dynamics.diagnostics.identification import longest_lag
from mortstat.dynamics.estimators.cointegration import johansen
from mortstat.dynamics.level_process import straying
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import read_sample
from mortstat.forecast.checks.check import PASS_OVER_SHOCKS, Advice
from mortstat.forecast.dynamics import DYNAMICS, DynamicsOptions, Order, Years, YearWeights
from mortstat.forecast.group import GroupForecaster, Member, options_for
from mortstat.forecast.options import RATES, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName, from_central_rates
from mortstat.models.groups.dynamics import (
    GROUP_DYNAMICS,
    GroupDynamics,
    GroupOptions,
    group_options_of,
)
from mortstat.models.surface import CountedCells
from mortstat.projection.factors import SharedIndexes

if TYPE_CHECKING:
    from statsmodels.tsa.vector_ar.vecm import CointRankResults

_MAX_LAG = 5


def _not_coherent(slopes: dict[str, float]) -> str:
    listed = " and ".join(f"{slope:.3f} for {name}" for name, slope in slopes.items())
    return (
        f"The forecast is not coherent: the AR coefficient is {listed}, so the deviation from the "
        "common trend does not revert. Forecast with dynamics=res.fit_dynamics(coherent=True)."
    )


class FittedMember(Member):
    """One population of a fitted group: an ordinary forecaster, on the group's draw.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> res = ms.CommonFactor(both).fit()
    >>> round(res["female"].life_expectancy(65), 1)
    21.6
    """

    group: FittedGroup

    @property
    def converged(self) -> bool:
        """Whether the group's fit did."""
        return self.group.converged

    @property
    def fit_dynamics(self) -> Callable[..., GroupDynamics]:
        """The group's ``fit_dynamics``, as there is one process for all members."""
        return self.group.fit_dynamics

    @described(RATES)
    def fitted_rates(self, quantity: RateName = "m") -> pd.DataFrame:
        """Return the fitted rates, with NaN where they are not estimable.

        Returns
        -------
        DataFrame
            Ages × years.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> round(float(res["male"].fitted_rates().loc[65, 2012]), 4)
        0.0151
        """
        return from_central_rates(self.group._rates(self.name), quantity)

    def __dir__(self) -> list[str]:
        return offered(self, self.group._refused_by(self.name))


class FittedGroup(GroupForecaster, Saveable, Summarised):
    """Members whose period indexes follow one process."""

    converged: bool
    nobs: int
    df_model: float

    @property
    def _indexes(self) -> SharedIndexes:
        raise NotImplementedError

    def _rates(self, name: str) -> pd.DataFrame:
        raise NotImplementedError

    def _counted(self) -> dict[str, CountedCells]:
        raise NotImplementedError

    def _refused(self) -> list[str]:
        """The group's names that can only raise, which tab completion leaves out."""
        return ["johansen"] * (self._indexes.frame.shape[1] < 2)

    def _refused_by(self, name: str) -> list[str]:
        """The same for one member."""
        return []

    def __dir__(self) -> list[str]:
        return offered(self, self._refused())

    def _usual_after(self, dynamics: GroupDynamics | None) -> GroupOptions:
        """The options that a refit forecasts with by default."""
        indexes = self._indexes
        return indexes.usual if dynamics is None else group_options_of(indexes.dynamics(dynamics))

    def _sources(self, options: SimulationOptions) -> dict[str, Source]:
        indexes = self._indexes
        draw = indexes.draw(options)
        return {n: indexes.source(n, options_for(options, n), draw) for n in indexes.fits}

    def _member_source(self, name: str, options: SimulationOptions) -> Source:
        return self._indexes.source(name, options_for(options, name), self._indexes.draw(options))

    def _member(self, name: str) -> FittedMember:
        return FittedMember(self, name)

    def __getitem__(self, name: str) -> FittedMember:
        return super().__getitem__(name)  # type: ignore[return-value]

    def _member_advice(self, name: str, options: SimulationOptions) -> Advice:
        indexes = self._indexes
        dynamics, columns = indexes.dynamics(options.dynamics), indexes.columns.get(name, [])
        own = {each: slope for each, slope in straying(dynamics.period).items() if each in columns}
        findings = [_not_coherent(own)] if own else []
        findings += ["The fit did not converge; its summary says why."] * (not self.converged)
        years = indexes.window(group_options_of(dynamics))
        return Advice(shocks=PASS_OVER_SHOCKS, findings=tuple(findings), estimated_on=years)

    @property
    def last_year(self) -> int:
        """The last year of any data that the fit uses, common data included."""
        return int(self._indexes.frame.index[-1])

    @property
    def llf(self) -> float:
        """The log-likelihood of all the members' deaths."""
        raise NotImplementedError

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a model that fits every cell."""
        raise NotImplementedError

    @property
    def aic(self) -> float:
        """−2·llf + 2k."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """−2·llf + k·ln(nobs), over the cells of all members; lower is better."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_model)

    @property
    def period_index(self) -> pd.DataFrame:
        """Years × every index: a shared one such as ``K``, and a member's as ``male:kappa``."""
        return self._indexes.frame.dropna(how="all").copy()

    def _ordinary(self, outliers: Years | Literal["auto"] | None) -> pd.DataFrame:
        indexes = self._indexes
        trust = indexes.trust(DynamicsOptions(outliers=outliers))
        return indexes.unsmoothed(trust).where(trust > 0, axis=0)

    @described(GROUP_DYNAMICS)
    def tiao_box(
        self,
        max_lag: int | None = None,
        *,
        diff: int = 1,
        outliers: Years | Literal["auto"] | None = None,
    ) -> TiaoBox:
        """Identify one process for all the period indexes; see `mortstat.tiao_box`.

        Parameters
        ----------
        max_lag : int, optional
            The longest lag to look at: 5, or as many as the years can carry.
        diff : int
            How often the indexes are differenced first.

        Returns
        -------
        TiaoBox
            Its ``summary()`` shows which lags matter.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.LiLee(both).fit()
        >>> print(res.tiao_box(max_lag=2).summary())
        Tiao–Box identification
        ...
        """
        indexes = self._ordinary(outliers)
        if max_lag is None:
            max_lag = max(longest_lag(np.diff(indexes.to_numpy(), diff, axis=0), _MAX_LAG), 1)
        return tiao_box(indexes, diff, max_lag)

    @described(GROUP_DYNAMICS)
    def johansen(
        self, lags: int = 1, alpha: float = 0.05, *, outliers: Years | Literal["auto"] | None = None
    ) -> CointRankResults:
        """Test how many combinations of the period indexes are stationary, by Johansen's trace.

        The indexes may drift. Gaps and outliers are bridged by straight lines.

        Parameters
        ----------
        alpha : {0.1, 0.05, 0.01}
            The level of each test.

        Returns
        -------
        statsmodels.tsa.vector_ar.vecm.CointRankResults
            With ``rank`` and ``summary()``.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> int(ms.CommonAgeEffect(both).fit().johansen().rank)
        1
        """
        return johansen(read_sample(self._ordinary(outliers)), lags, alpha)

    @described(GROUP_DYNAMICS, DYNAMICS)
    def fit_dynamics(
        self,
        period: Order | Sequence[Order] | Literal["vecm"] | IndexProcess | None = None,
        cohort: Order | IndexProcess | None = None,
        *,
        method: Literal["mle", "ols"] = "mle",
        prune: bool | float | None = None,
        years: Years | None = None,
        outliers: Years | Literal["auto"] | None = None,
        exog: pd.DataFrame | pd.Series | None = None,
        weights: YearWeights | None = None,
        coherent: bool | float = False,
        rank: int | None = None,
        lags: int = 1,
    ) -> GroupDynamics:
        """Fit one time-series process to the period indexes of all members.

        Returns
        -------
        GroupDynamics
            Pass it as `dynamics` to the group's or a member's forecasting methods.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
        >>> ms.LiLee(both).fit().fit_dynamics(coherent=True)
        <Dynamics: period Random walk with AR(1) deviations>
        """
        options = GroupOptions(
            period, cohort, method, prune, years, outliers, exog, weights, coherent, rank, lags
        )
        dynamics = self._indexes.fit_dynamics(options)
        if slopes := straying(dynamics.period):
            warn(_not_coherent(slopes), ForecastWarning)
        return dynamics


def indexes_of(group: FittedGroup) -> SharedIndexes:
    return group._indexes


def counted_by_member(group: FittedGroup) -> dict[str, CountedCells]:
    """The deaths that each member's likelihood is of."""
    return group._counted()
