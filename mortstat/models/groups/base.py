"""What the fit of a group's model and a set of separate fits have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import ForecastWarning, warn
from mortstat.dynamics import TiaoBox, tiao_box
from mortstat.dynamics.diagnostics.identification import longest_lag
from mortstat.dynamics.estimators.cointegration import johansen
from mortstat.dynamics.level_process import straying
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.structural.processes import passing_years
from mortstat.forecast.checks.check import PASS_OVER_SHOCKS, Advice
from mortstat.forecast.dynamics import Dynamics, options_of
from mortstat.forecast.dynamics_options import (
    GROUP_DYNAMICS,
    DynamicsOptions,
    Years,
)
from mortstat.forecast.group import GroupForecaster, Member
from mortstat.forecast.options import Name, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.results import LikelihoodResults
from mortstat.projection.draw import Draw
from mortstat.projection.index_tests import IndexTests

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
    21.5
    """

    group: FittedGroup

    def _fitted_rates(self) -> pd.DataFrame:
        return self.group._rates(self.name)


class FittedGroup(GroupForecaster, IndexTests):
    """Members whose period indexes follow one process."""

    nobs: int
    df_model: float
    llf: Any  # a number, which a subclass may work out on use
    deviance: Any
    aic: Any = LikelihoodResults.aic
    bic: Any = LikelihoodResults.bic

    def _rates(self, name: str) -> pd.DataFrame:
        raise NotImplementedError

    def _refused(self) -> list[str]:
        """The group's names that can only raise, which tab completion leaves out."""
        return ["johansen"] if len(self._factors.names) < 2 else []

    def __dir__(self) -> list[str]:
        return offered(self, self._refused())

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        draw = Draw(self._factors, options)
        return {name: draw.source(name) for name in names}

    def _member_names(self) -> list[str]:
        return list(map(str, self._factors.fits))

    def _member(self, name: str) -> FittedMember:
        return FittedMember(self, name)

    def _advice_for(self, name: Name, options: SimulationOptions) -> Advice:
        factors = self._factors
        dynamics, columns = factors.dynamics(options.dynamics), factors.columns[name]
        own = [factors.names[column] for column in columns]
        slopes = {each: slope for each, slope in straying(dynamics.period).items() if each in own}
        findings = [_not_coherent(slopes)] if slopes else []
        if not self.converged:
            findings.append("The fit did not converge; its summary says why.")
        years = factors.taken_as_ordinary(options_of(dynamics))
        return Advice(
            shocks=PASS_OVER_SHOCKS,
            findings=tuple(findings),
            estimated_on=years,
            passing=passing_years(dynamics.period),
        )

    @property
    def period_index(self) -> pd.DataFrame:
        """Years × every index: a shared one such as ``K``, and a member's as ``male:kappa``."""
        return self._factors.frame(self._factors.values).dropna(how="all").copy()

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
        indexes = self._factors.ordinary(DynamicsOptions(outliers=outliers))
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
        return johansen(
            read_sample(self._factors.ordinary(DynamicsOptions(outliers=outliers))), lags, alpha
        )

    def _fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        dynamics = self._factors.fit_dynamics(options)
        if slopes := straying(dynamics.period):
            warn(_not_coherent(slopes), ForecastWarning)
        return dynamics
