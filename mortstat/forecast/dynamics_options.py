"""The arguments of ``fit_dynamics``, which a refit carries to other data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.saving import State
from mortstat.data.shocks import shock_years
from mortstat.data.surface import MortalityData
from mortstat.dynamics.diagnostics.breaks import LEAST_REGIME
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import row_weights
from mortstat.dynamics.specification import RANDOM_WALK, ProcessSpec
from mortstat.dynamics.structural.processes import Structural
from mortstat.dynamics.varma import Trend

Order: TypeAlias = tuple[int, int, int] | Literal["auto"]

Years: TypeAlias = int | tuple[int | None, int | None] | Iterable[int]

YearWeights: TypeAlias = Mapping[int, float] | pd.Series


Period: TypeAlias = Order | Sequence[Order] | Structural | IndexProcess

# A yearly coefficient of 0.98 halves a deviation in 34 years, about the longest that data can show.
_COHERENT = 0.98


class _Usual(tuple[int, int, int]):
    """A default order that can be told from the same one given by the caller."""


USUAL = _Usual(RANDOM_WALK)


class DynamicsKeywords(TypedDict, total=False):
    """The keywords that every ``fit_dynamics`` of indexes takes."""

    method: Literal["mle", "ols"]
    prune: bool | float | None
    years: Years | None
    outliers: Years | Literal["auto"] | None
    exog: pd.DataFrame | pd.Series | None
    weights: YearWeights | None
    half_life: float | None
    trend: Trend | None
    breaks: int | Iterable[int] | Literal["auto"] | None


class GroupKeywords(DynamicsKeywords, total=False):
    """Those of a group's."""

    coherent: bool | float
    rank: int | None
    lags: int


def years_within(years: Any, known: np.ndarray) -> Any:
    """Cut a range or a list of years down to the `known` ones; None if there are none."""
    if years is None or isinstance(years, str):
        return years
    if isinstance(years, tuple) and len(years) == 2:
        years = range(years[0] or known[0], (years[1] or known[-1]) + 1)
    return np.intersect1d(years, known).tolist() or None


def _twice_differenced(order: object) -> bool:
    if not isinstance(order, tuple | list):
        return False
    return list(order[1:2]) == [2] or any(map(_twice_differenced, order))


@dataclass(frozen=True, eq=False)
class DynamicsOptions:
    """None is the model's own choice. Only saved files set `cohort_trend` and the last."""

    period: Period | Literal["vecm"] | None = None
    cohort: Order | IndexProcess | None = None
    method: Literal["mle", "ols"] = "mle"
    prune: bool | float | None = None
    years: Years | None = None
    outliers: Years | Literal["auto"] | None = None
    exog: pd.DataFrame | pd.Series | None = None
    weights: YearWeights | None = None
    trend: Trend | None = None
    breaks: int | Iterable[int] | Literal["auto"] | None = None
    coherent: bool | float = False
    rank: int | None = None
    lags: int = 1
    cohort_trend: Literal["c"] | None = None
    half_life: float | None = None
    shocks_by_all_ages: bool = False

    def __post_init__(self) -> None:
        for name in ("period", "cohort", "years", "outliers"):
            value = getattr(self, name)
            # A 2-tuple of years is a range, so it stays one.
            if isinstance(value, Iterable) and not isinstance(value, str | tuple):
                object.__setattr__(self, name, list(value))
        if self.half_life is not None:
            object.__setattr__(self, "half_life", checks.years("half_life", self.half_life))
        if isinstance(self.breaks, str):
            checks.choice("breaks, unless a list of years,", self.breaks, ["auto"])
        elif self.breaks is not None:
            listed = self.breaks if isinstance(self.breaks, Iterable) else [self.breaks]
            breaks = sorted({checks.integer("Each of breaks", year) for year in listed})
            object.__setattr__(self, "breaks", breaks or None)
        if isinstance(self.coherent, np.generic):
            object.__setattr__(self, "coherent", self.coherent.item())
        if self.period != "vecm" and (self.rank is not None or self.lags != 1):
            raise ValueError('rank and lags belong to period="vecm"; give that too.')

    def period_spec(self, own: ProcessSpec, step: int) -> ProcessSpec:
        """How the period indexes are fitted, if the model's `own` process is the default."""
        limit = None
        if self.coherent is not False:
            if self.period is not None or own.kind != "reverting":
                raise ValueError(
                    "coherent constrains the deviations in Li-Lee's own process. To tie other "
                    'indexes together, leave it out and give period="vecm".'
                )
            yearly = _COHERENT if self.coherent is True else self.coherent
            limit = checks.probability("coherent, unless True or False,", yearly) ** step
        kind = own.kind if self.period is None else self.period
        return ProcessSpec(
            kind, self.method, self.prune, self.trend, self.rank, self.lags, own.walks, limit
        )

    def cohort_spec(self, own: Order) -> ProcessSpec:
        if self.cohort is None:
            return ProcessSpec(own, self.method)
        if isinstance(self.cohort, Structural | IndexProcess):
            return ProcessSpec(self.cohort)
        return ProcessSpec(self.cohort, self.method, self.prune, self.cohort_trend)

    def of_shocks(self) -> DynamicsOptions:
        """Only those that say how shocks are treated."""
        names = "outliers", "weights", "half_life", "shocks_by_all_ages"
        return DynamicsOptions(**{name: getattr(self, name) for name in names})

    def within(self, known: np.ndarray) -> DynamicsOptions:
        """The same options for data of the `known` years."""
        years = years_within(self.years, known)
        if self.years is not None and years is None:
            raise ValueError(f"The dynamics were estimated on years={self.years}; these have none.")
        weights = None
        if self.weights is not None:
            weights = {year: w for year, w in self.weights.items() if year in known}
        outliers = years_within(self.outliers, known)
        breaks = self.breaks
        if isinstance(breaks, list):  # a regime that has hardly begun cannot be forecast from
            breaks = [b for b in breaks if b > known[0] and np.sum(known >= b) >= LEAST_REGIME]
        return replace(self, years=years, outliers=outliers, weights=weights, breaks=breaks)

    def trust(
        self,
        years: np.ndarray,
        populations: Iterable[MortalityData],
        usual: Mapping[int, float] | None = None,
    ) -> pd.Series:
        """The weight of each of `years`; `usual` are those that hold if none were asked for."""
        weights, outliers = usual if self.weights is None else self.weights, self.outliers
        trust = row_weights(years, None, weights)
        if self.half_life and outliers is None and self.weights is None:
            outliers = "auto"
        if isinstance(outliers, str):
            checks.choice("outliers", outliers, ["auto"])
            found = {y for data in populations for y in shock_years(data, self.shocks_by_all_ages)}
            # A year that was given a weight has been judged already.
            outliers = [year for year in found if weights is None or year not in weights]
        if outliers is not None:
            trust = np.minimum(trust, row_weights(years, outliers, self.weights))
        return pd.Series(trust, pd.Index(years, name="year"))

    def state(self) -> State:
        return vars(self) | {
            "exog": None if self.exog is None else pd.DataFrame(self.exog).to_dict(),
            "weights": None if self.weights is None else dict(self.weights.items()),
        }

    @classmethod
    def from_state(cls, state: State) -> DynamicsOptions:
        if "trend" not in state:  # before format 3, a process with d = 2 had a constant too
            for process, trend in (("period", "trend"), ("cohort", "cohort_trend")):
                state = state | {trend: "c" if _twice_differenced(state[process]) else None}
            state |= {"shocks_by_all_ages": isinstance(state.get("outliers"), str)}
        return cls(**state | {"exog": state["exog"] and pd.DataFrame(state["exog"])})


DYNAMICS = """
period : tuple, "auto", list, Jumps, LocalTrend or IndexProcess
    The (p, d, q) of one VARIMA process for all period indexes; a list gives each its own ARIMA
    process. By default a random walk with drift, or the process that the model has of its own.
cohort : tuple, "auto" or IndexProcess, optional
    The ARIMA order of the cohort index. By default (1, 1, 0) for APC and Renshaw-Haberman, and
    (1, 0, 0) for the rest.
method : {"mle", "ols"}
    Exact maximum likelihood, or least squares with the degrees-of-freedom correction.
prune : bool or float, optional
    Drop insignificant AR and MA coefficients one at a time and re-estimate. True is the 5% level,
    a number below 1 another level, and a number from 1 up a t-ratio. The default cohort process
    is not pruned.
years : tuple or list, optional
    Estimate the period process on these years only. Forecasts still start from the end of the
    data.
outliers : list of int or "auto", optional
    Years that are treated as missing, so that forecasts return to the trend. ``"auto"`` finds
    wars and epidemics as `mortstat.ensemble` does.
exog : DataFrame or Series, optional
    Covariates by year. Forecasts then need their future values, as ``exog=``.
trend : {"c", "n", "ct"}, optional
    Whether the differenced period indexes have a constant (a drift if d is 1), none, or a linear
    trend as well. By default they have a constant, unless d is 2.
breaks : list of int or "auto", optional
    The first year whose change belongs to each new regime. The period process is estimated on
    the last regime alone. ``"auto"`` finds them in each population's first index, as
    ``test_breaks`` does.
weights : dict or Series, optional
    How far to trust some years, from 0 (an outlier) to 1 (an ordinary year), such as
    ``{2022: 0.25}``. By default, any weights that the model gave to whole years.
half_life : float, optional
    The years in which the excess of a shock at the end of the data halves, at a pace that differs
    from path to path. By default 0, which ends it at once, or an ensemble's own. Without
    `outliers` or `weights`, it finds the shocks as ``"auto"`` does.
"""


GROUP_DYNAMICS = """
period : tuple, list, "auto", "vecm", Jumps, LocalTrend or IndexProcess, optional
    By default the model's own: correlated random walks with drift, but for Li-Lee's deviations,
    which are AR(1). A (p, d, q) gives one VARIMA process, and a list one independent process for
    each index. ``"vecm"`` is an error-correction model, for cointegrated indexes.
cohort : tuple, "auto" or IndexProcess, optional
    The ARIMA order of each member's cohort index, where there is one. These are independent.
outliers : list of int or "auto", optional
    Years that are treated as missing in all members. ``"auto"`` takes every year that is a shock
    in any of them.
coherent : bool or float
    Constrain Li-Lee's deviations to revert: their yearly AR coefficients are at most this number,
    or 0.98 if True.
rank : int, optional
    The number of cointegrating relations; by default that of Johansen's trace test at 5%.
lags : int
    The lagged differences in the error-correction model.
"""
