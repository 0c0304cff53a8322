"""The time-series processes of a fit's period and cohort indexes, and how they were asked for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.saving import Saveable
from mortstat.base.tables import Summarised, Summary
from mortstat.base.text import spans
from mortstat.data.grid import Grid
from mortstat.data.shocks import shock_years
from mortstat.data.surface import MortalityData
from mortstat.dynamics.process import Process, process_label
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import row_weights

RANDOM_WALK = (0, 1, 0)

Order: TypeAlias = tuple[int, int, int] | Literal["auto"]
Years: TypeAlias = int | tuple[int | None, int | None] | Iterable[int]
YearWeights: TypeAlias = Mapping[int, float] | pd.Series


def _plain(years: Any) -> Any:
    """Years as built-in values. A 2-tuple is a range, so it stays one."""
    kept = isinstance(years, str | tuple) or not isinstance(years, Iterable)
    return years if kept else list(years)


def years_within(years: Any, grid: Grid) -> Any:
    """Cut a range or a list of years down to those of `grid`; None if there are none."""
    if years is None or isinstance(years, str):
        return years
    if isinstance(years, tuple) and len(years) == 2:
        low, high = years[0] or grid.years[0], years[1] or grid.years[-1]
        years = range(low, high + 1)
    return np.intersect1d(years, grid.years).tolist() or None


@dataclass(frozen=True, eq=False)
class DynamicsOptions:
    """The arguments of ``fit_dynamics``."""

    period: Order | Sequence[Order] | IndexProcess = RANDOM_WALK
    cohort: Order | IndexProcess | None = None
    method: Literal["mle", "ols"] = "mle"
    prune: bool | float | None = None
    years: Years | None = None
    outliers: Years | Literal["auto"] | None = None
    exog: pd.DataFrame | pd.Series | None = None
    weights: YearWeights | None = None

    def __post_init__(self) -> None:
        for name in ("period", "cohort", "years", "outliers"):
            object.__setattr__(self, name, _plain(getattr(self, name)))

    def within(self, grid: Grid) -> DynamicsOptions:
        """The same options for other data, less the years that those lack."""
        years = years_within(self.years, grid)
        if self.years is not None and years is None:
            raise ValueError(f"The dynamics were estimated on years={self.years}; these have none.")
        weights = None
        if self.weights is not None:
            weights = {year: w for year, w in self.weights.items() if year in grid.years}
        outliers = years_within(self.outliers, grid)
        return replace(self, years=years, outliers=outliers, weights=weights)

    def trust(self, data: MortalityData, usual: Mapping[int, float]) -> pd.Series:
        """The weight of each period; `usual` are those that hold if none were asked for."""
        years = pd.Index(data.grid.all_years, name="year")
        labels, weights = years.to_numpy(), usual if self.weights is None else self.weights
        trust = pd.Series(row_weights(labels, None, weights), years)
        if isinstance(self.outliers, str):
            checks.choice("outliers", self.outliers, ["auto"])
            # A year that was given a weight has been judged already.
            trust[[year for year in shock_years(data) if year not in weights]] = 0
            return trust
        return np.minimum(trust, row_weights(labels, self.outliers, self.weights))

    def state(self) -> dict[str, Any]:
        return {
            "period": self.period,
            "cohort": self.cohort,
            "method": self.method,
            "prune": self.prune,
            "years": self.years,
            "outliers": self.outliers,
            "exog": None if self.exog is None else pd.DataFrame(self.exog).to_dict(),
            "weights": None if self.weights is None else dict(self.weights.items()),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> DynamicsOptions:
        return cls(**state | {"exog": state["exog"] and pd.DataFrame(state["exog"])})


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

    def _state(self) -> dict[str, Any]:
        return {
            "period": self.period,
            "cohort": self.cohort,
            "params": self._params,
            "options": self._options.state(),
            "years": self._trust.index.to_numpy(),
            "trust": self._trust.to_numpy(),
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Dynamics:
        options = DynamicsOptions.from_state(state["options"])
        trust = pd.Series(state["trust"], state["years"])
        return cls(state["period"], state["cohort"], state["params"], options, trust)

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
        passed = f"; passes over {spans(self.outliers)}" * bool(self.outliers)
        return f"<Dynamics: {', '.join(listed) or 'no index'}{passed}>"


def _label(process: Process | IndexProcess) -> str:
    return process_label(process) if isinstance(process, Process) else type(process).__name__


@dataclass(frozen=True, eq=False)
class Drivers:
    """The processes behind a forecast, one of each kind for each set of estimates.

    `trust` is each period's weight, from the data's first to their last; 0 marks an outlier.
    """

    period: Sequence[IndexProcess]
    cohort: Sequence[IndexProcess]
    trust: np.ndarray


def drivers_of(dynamics: Dynamics) -> Drivers:
    period, cohort = (
        [] if each is None else [each.engine if isinstance(each, Process) else each]
        for each in (dynamics.period, dynamics.cohort)
    )
    return Drivers(period, cohort, dynamics._trust.to_numpy())


def require_dynamics(
    dynamics: object, params: np.ndarray, name: str, example: str = "period=(1, 1, 0)"
) -> Dynamics:
    """Check that these are dynamics, and that they belong to the fit with these parameters."""
    if not isinstance(dynamics, Dynamics):
        raise ValueError(
            f"dynamics must be what fit_dynamics returns, not {dynamics!r}. For example: "
            f"dynamics=res.fit_dynamics({example})."
        )
    if not np.array_equal(dynamics._params, params):
        raise ValueError(
            f"These dynamics were estimated on another fit's indexes. Call fit_dynamics on this "
            f"{name} fit."
        )
    return dynamics


def options_of(dynamics: Dynamics) -> DynamicsOptions:
    """How these dynamics were asked for, with the orders that "auto" chose."""
    options = dynamics._options
    if isinstance(dynamics.period, Process):
        options = replace(options, period=dynamics.period.order)
    if isinstance(dynamics.cohort, Process) and options.cohort is not None:
        options = replace(options, cohort=dynamics.cohort.engine.estimates[0].spec.order)
    return options


DYNAMICS = """
period : tuple, "auto", list or IndexProcess
    The (p, d, q) of one VARIMA process for all period indexes; a list gives each its own ARIMA
    process. There is always a constant: a drift if d is 1.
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
weights : dict or Series, optional
    How far to trust some years, from 0 (an outlier) to 1 (an ordinary year), such as
    ``{2022: 0.25}``. By default, any weights that the model gave to whole years.
"""
