"""The time-series processes of a fit's indexes, as ``fit_dynamics`` returns them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary
from mortstat.base.text import spans
from mortstat.dynamics.process import Process, process_label
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.structural.processes import Structural
from mortstat.forecast.dynamics_options import DynamicsOptions


@dataclass(frozen=True, repr=False, eq=False)
class Dynamics(Saveable, Summarised):
    """What ``fit_dynamics`` returns; pass it to any forecast as ``dynamics=``.

    Attributes
    ----------
    period, cohort : Process or None
        The processes of the period indexes and of the cohort index, where the model has them.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> dyn = res.fit_dynamics(period=(1, 1, 0))
    >>> dyn.period.order
    (1, 1, 0)
    >>> round(res.annuity(65, dynamics=dyn), 1)
    11.9
    """

    _kind = "dynamics"

    period: Process | IndexProcess | None
    cohort: Process | IndexProcess | None
    _params: np.ndarray
    _options: DynamicsOptions
    _trust: pd.Series

    def _state(self) -> State:
        return {
            "period": self.period,
            "cohort": self.cohort,
            "params": self._params,
            "options": self._options.state(),
            "years": self._trust.index.to_numpy(),
            "trust": self._trust.to_numpy(),
        }

    @classmethod
    def _restore(cls, state: State) -> Dynamics:
        options = DynamicsOptions.from_state(state["options"])
        trust = pd.Series(state["trust"], state["years"])
        more = [state[key] for key in ("members", "reference") if key in state]
        return cls(state["period"], state["cohort"], state["params"], options, trust, *more)

    @property
    def outliers(self) -> list[int]:
        """The years that are passed over: those given or found, and those of weight 0."""
        return self._trust.index[self._trust == 0].tolist()

    @property
    def _processes(self) -> dict[str, Process | IndexProcess]:
        both = {"Period": self.period, "Cohort": self.cohort}
        return {name: process for name, process in both.items() if process is not None}

    def summary(self) -> Summary:
        """Return the summaries of both processes as one.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> print(ms.APC(data).fit().fit_dynamics().summary())
        Index dynamics
        ...
        """
        parts = self._processes.items()
        joined = {name: each.summary() for name, each in parts if isinstance(each, Process)}
        summary = Summary.joined("Index dynamics", joined)
        summary.add_extra_txt([f"{n}: {_label(each)}." for n, each in parts if n not in joined])
        if not parts:
            weights = self._trust[self._trust < 1].items()
            summary.add_extra_txt([f"Weight of {year}: {weight:g}." for year, weight in weights])
        return summary

    def __repr__(self) -> str:
        listed = (f"{name.lower()} {_label(each)}" for name, each in self._processes.items())
        passed = f"; passes over {spans(self.outliers)}" if self.outliers else ""
        passed += f"; half-life {self._options.half_life:g}" if self._options.half_life else ""
        return f"<Dynamics: {', '.join(listed) or 'no index'}{passed}>"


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


@dataclass(frozen=True, repr=False, eq=False)
class BookDynamics(Dynamics):
    """The dynamics of a book's own indexes, and of its reference.

    Attributes
    ----------
    period : Process or None
        The process of the book's indexes.
    reference : Dynamics or None
        None stands for the reference's default.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
    >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
    >>> book = ms.Relative(women, men, period="1").fit()
    >>> dynamics = book.fit_dynamics(outliers=[2003])
    >>> dynamics.period.order, dynamics.reference.outliers
    ((1, 0, 0), [2003])
    """

    _kind = "book_dynamics"

    reference: Dynamics | Mapping[str, Dynamics] | None

    def _state(self) -> State:
        return super()._state() | {"reference": self.reference}

    def summary(self) -> Summary:
        """Return the summary of the book's process, and name the reference's.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> print(book.fit_dynamics().summary())
        Index dynamics
        ...
        """
        summary = super().summary()
        summary.add_extra_txt([f"The reference follows {self.reference or 'its default'}."])
        return summary


def _label(process: Process | IndexProcess) -> str:
    return process_label(process) if isinstance(process, Process) else type(process).__name__


def require_dynamics(dynamics: object, params: np.ndarray, name: str) -> Dynamics:
    """Check that these are dynamics, and that they belong to the fit with these parameters."""
    if not isinstance(dynamics, Dynamics):
        raise ValueError(
            f"dynamics must be what fit_dynamics returns, not {dynamics!r}. For example: "
            "dynamics=res.fit_dynamics(outliers='auto')."
        )
    if not np.array_equal(dynamics._params, params):
        raise ValueError(
            f"These dynamics were estimated on another fit's indexes. Call fit_dynamics on this "
            f"{name} fit."
        )
    return dynamics


def trust_of(dynamics: Dynamics) -> pd.Series:
    """Each period's weight; 0 marks an outlier."""
    return dynamics._trust


def options_of(dynamics: Dynamics, keep_shocks: bool = False) -> DynamicsOptions:
    """How these were asked for, with the orders that "auto" chose and, if wanted, the shocks."""
    options, period, cohort = dynamics._options, dynamics.period, dynamics.cohort
    ordered = not (isinstance(options.period, Structural) or options.period in (None, "vecm"))
    if isinstance(period, Process) and ordered:
        options = replace(options, period=period.order)
    if isinstance(period, Process) and keep_shocks and options.breaks == "auto":
        options = replace(options, breaks=period.breaks)
    if isinstance(cohort, Process) and not isinstance(options.cohort, Structural | None):
        options = replace(options, cohort=cohort.engine.estimates[0].spec.order)
    if keep_shocks and isinstance(options.outliers, str):
        options = replace(options, outliers=dynamics.outliers or None)
    return options


def half_life_of(dynamics: object, usual: float | None) -> float | None:
    """The half-life that was asked for with these dynamics, or with any of a dict of them."""
    several = dynamics.values() if isinstance(dynamics, Mapping) else [dynamics]
    asked = (each._options.half_life for each in several if isinstance(each, Dynamics))
    return max((each for each in asked if each is not None), default=usual)
