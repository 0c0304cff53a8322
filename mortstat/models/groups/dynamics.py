"""The dynamics of a group, and how they were asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.data.grid import Grid
from mortstat.dynamics.process import Process
from mortstat.forecast.dynamics import Dynamics, DynamicsOptions

# A yearly coefficient of 0.98 halves a deviation in 34 years, about the longest that data can show.
_COHERENT = 0.98


@dataclass(frozen=True, eq=False)
class GroupOptions(DynamicsOptions):
    """The arguments of a group's ``fit_dynamics``; a `period` of None is the model's own."""

    period: Any = None
    coherent: bool | float = False
    rank: int | None = None
    lags: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.coherent, np.generic):
            object.__setattr__(self, "coherent", self.coherent.item())
        if not self.is_vecm and (self.rank is not None or self.lags != 1):
            raise ValueError('rank and lags belong to period="vecm"; give that too.')

    @property
    def is_vecm(self) -> bool:
        return isinstance(self.period, str) and self.period == "vecm"

    def limit(self, step: int) -> float | None:
        """The largest coefficient that a deviation may have from one period to the next."""
        if isinstance(self.coherent, bool):
            return _COHERENT**step if self.coherent else None
        return checks.probability("coherent, unless True or False,", self.coherent) ** step

    def within(self, grid: Grid) -> GroupOptions:
        return cast(GroupOptions, super().within(grid))

    def state(self) -> State:
        return super().state() | {"coherent": self.coherent, "rank": self.rank, "lags": self.lags}

    @classmethod
    def from_state(cls, state: State) -> GroupOptions:
        return cast(GroupOptions, super().from_state(state))


@dataclass(frozen=True, repr=False, eq=False)
class GroupDynamics(Dynamics):
    """What a group's ``fit_dynamics`` returns; pass it to the group's or a member's forecasts.

    Attributes
    ----------
    period : Process
        The one process of all the period indexes.
    members : dict of Dynamics
        What is each member's own: its cohort process, or the process of a book's indexes.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> res = ms.LiLee(both).fit()
    >>> paths = res.simulate_paths(10, 100, dynamics=res.fit_dynamics(coherent=True), rng=0)
    """

    _kind = "group_dynamics"

    members: dict[str, Dynamics]

    def _state(self) -> State:
        return super()._state() | {"members": self.members}

    @classmethod
    def _restore(cls, state: State) -> GroupDynamics:
        options = GroupOptions.from_state(state["options"])
        trust = pd.Series(state["trust"], state["years"])
        return cls(state["period"], None, state["params"], options, trust, state["members"])

    def _asked(self) -> GroupOptions:
        options = cast(GroupOptions, self._options)
        named = options.period is None or options.is_vecm or not isinstance(self.period, Process)
        return options if named else replace(options, period=cast(Process, self.period).order)

    def summary(self) -> Summary:
        """Return the summary of the joint process, and of those that members have alone.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.LiLee(both).fit()
        >>> print(res.fit_dynamics(coherent=True).summary())
        Joint index dynamics
        ...
        """
        parts = {"Period": self.period}
        for name, own in self.members.items():
            parts |= {f"{name}, period": own.period, f"{name}, cohort": own.cohort}
        shown = {name: each.summary() for name, each in parts.items() if isinstance(each, Process)}
        return Summary.joined("Joint index dynamics", shown) if shown else super().summary()


def group_options_of(dynamics: GroupDynamics) -> GroupOptions:
    """How these dynamics were asked for, with the orders that "auto" chose."""
    return dynamics._asked()


GROUP_DYNAMICS = """
period : tuple, list, "auto", "vecm" or IndexProcess, optional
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
