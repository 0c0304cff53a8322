"""A valuation basis: a table, a scale to the experience, and improvements."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table
from mortstat.data.grid import extent
from mortstat.data.surface import MortalityData
from mortstat.forecast.checks.check import ForecastCheck, without_thin_ages
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.on_top import OnTop
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.remaking import Changes, Populations
from mortstat.forecast.sources.observed import as_observed
from mortstat.forecast.sources.source import Source
from mortstat.models.basis.improvements import Followed, Stated, StatedScale, stated_scale
from mortstat.models.basis.source import TableSource, table_rates
from mortstat.models.basis.table import BaseTable, base_table

_FIRST_YEAR = 1500
_NOISE = 4000
# The data of a basis are for charts, and rates must pass for those of people.
_HIGHEST_SHOWN = 2.0


class Basis(OnTop, Forecaster, Saveable, Summarised):
    """A mortality table with its improvements. It forecasts and values like any fit.

    The rates follow q(x, t) = q(x, t − 1)·(1 − i(x, t)), forwards and backwards from `year`. Values
    are as at the start of the next year, or of the year after the data of a forecaster's
    improvements if that is later, so **give** ``year=`` **to value at another date**.

    Parameters
    ----------
    table : Series, DataFrame or MortalityData
        The rates by single age, as from `read_xtbml`; a life table with a column ``qx``; or rates
        by age and year, as from `read_life_table`. One that ends in q = 1 is closed, and stays so
        under any scale. Kannisto's curve closes any other.
    year : int
        The calendar year whose rates the table holds.
    improvements : float, Series, DataFrame or forecaster
        The yearly fall i, as 0.015 for 1.5%: one number, by age, or by age and year. A scale's
        first and last ages and years hold beyond them. A forecaster gives its fitted improvements
        up to the end of its data and its simulated ones after, both without shocks. Only then do
        the paths differ.
    scale : float
        Multiplies the rates, as 0.9 for 90% of the table. A q is capped at 1.
    age_shift : int
        Reads the table so many years older. The improvements stay those of the true age.
    quantity : {"q", "m"}
        What the table holds, and so what `scale` and the improvements act on.

    Attributes
    ----------
    year, scale, age_shift
        As given.

    Examples
    --------
    >>> ages = np.arange(50, 111)
    >>> table = pd.Series(np.minimum(2e-5 * 1.104**ages, 1), ages)
    >>> basis = ms.Basis(table, 2012, improvements=0.015, scale=0.9)
    >>> round(basis.annuity(65, 0.04, year=2025), 2)
    13.85
    """

    _kind = "basis"
    name = "Basis"

    def __init__(
        self,
        table: pd.Series | pd.DataFrame | MortalityData,
        year: int,
        improvements: float | pd.Series | pd.DataFrame | Forecaster = 0,
        *,
        scale: float = 1,
        age_shift: int = 0,
        quantity: Literal["q", "m"] = "q",
    ) -> None:
        self.year = checks.integer("year", year, _FIRST_YEAR)
        self.age_shift = checks.integer("age_shift", age_shift)
        self.scale = _multiple("scale", scale)
        self._table = base_table(table, self.year, quantity).shifted(self.age_shift)
        is_fitted = isinstance(improvements, Forecaster)
        self.base = improvements if is_fitted else stated_scale(improvements)
        self._moves(self._trend(SimulationOptions()))  # errors come now

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        names = "year", "age_shift", "scale", "_table", "base"
        vars(other).update({name: getattr(self, name) for name in names}, **changes)
        return other

    def _on(self, base: Any) -> Self:
        return self._with(base=base)

    def scaled(self, factor: float) -> Self:
        """Return the same basis with its `scale` multiplied.

        Parameters
        ----------
        factor : float
            Such as a ratio of actual to expected deaths, or 0.8 for a stress.

        Returns
        -------
        Basis

        Examples
        --------
        >>> ms.Basis(pd.Series({99: 0.4, 100: 1}), 2020, scale=0.9).scaled(0.5).scale
        0.45
        """
        return self._with(scale=self.scale * _multiple("factor", factor))

    def _state(self) -> State:
        base = self.base
        if isinstance(base, StatedScale):
            base = {"rates": base.rates, "age": base.age, "year": base.year}
        terms = {"year": self.year, "age_shift": self.age_shift, "scale": self.scale}
        return {"table": vars(self._table), "base": base, "terms": terms}

    @classmethod
    def _restore(cls, state: State) -> Self:
        basis, base = object.__new__(cls), state["base"]
        vars(basis).update(state["terms"], _table=BaseTable(**state["table"]))
        basis.base = StatedScale(**base) if isinstance(base, dict) else base
        return basis

    def _trend(self, options: SimulationOptions) -> Source | None:
        return self.base._sources(trend_of(options)).get(None)

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        trend = self._trend(options_before(changes)) if changes.next_year else None
        return self._open_to_news(trend)._on(self.base._refitted(data, changes))

    def _open_to_news(self, trend: Source | None) -> Self:
        """The same projection, from a table no later than the data of `trend`.

        A later table would hold the level fixed through the next year of data, and hide its risk.
        """
        if trend is None or self.year <= (last := int(trend.grid.years[-1])):
            return self
        table = self._table
        back = self._moves(trend).central().factors(table.ages, np.full(len(table.ages), last))
        values = np.where(table.certain, 1, table.values * back[:, 0])
        return self._with(year=last, _table=replace(table, values=values))

    def _moves(self, trend: Source | None) -> Stated | Followed:
        if trend is None:
            return Stated(self.base, self.year)
        return Followed(trend, self.year, self._table.quantity)

    def _past(self, moves: Stated | Followed) -> MortalityData:
        """Its own rates up to the last year that is the same on every path."""
        if "_data" not in vars(self):
            table, years = self._table, moves.years
            rows = np.arange(len(table.values))
            cells = rows.repeat(len(years)), np.tile(years, len(rows))
            rates = table_rates(table, self.scale, moves.central(), *cells).clip(max=_HIGHEST_SHOWN)
            self._data = MortalityData.from_rates(
                rates.reshape(len(rows), -1),
                ages=table.ages,
                years=years,
                age_widths=1,
                open_ended=table.open_ended,
                label=table.name,
            )
        return self._data

    def _over(self, trend: Source | None, options: SimulationOptions) -> Source:
        """Its futures on those of its improvements."""
        if options.observed is True:
            raise ValueError("A basis has no exposures. Give observed= the exposures by age.")
        moves = self._moves(trend)
        source = TableSource(self._past(moves), options.repetitions, self._table, self.scale, moves)
        return as_observed(source, options, lambda: np.zeros(len(self._table.values)), _NOISE)

    def _source(self, options: SimulationOptions) -> Source:
        return self._over(self._trend(options), options)

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return without_thin_ages(self.base._judged(trend_of(options)))

    def _facts(self) -> dict[str, str]:
        source, moves = source_of(self), self.base
        facts = {"Table": self._table.name, "Base year": str(self.year)}
        facts["Ages"] = f"{extent(source.grid)[0]}, {source.closing('kannisto').note}"
        facts["Scale"] = f"{self.scale:.1%} of {self._table.quantity}"
        facts["Age shift"] = f"{self.age_shift:+d} years" if self.age_shift else ""
        facts["Improvements"] = (
            str(moves) if isinstance(moves, StatedScale) else source_of(moves).name
        )
        facts["Default date"] = f"start of {source.grid.years[-1] + 1}"
        return {name: fact for name, fact in facts.items() if fact}

    def summary(self) -> Summary:
        """Return what the basis is made of.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> ms.Basis(pd.Series({99: 0.4, 100: 1}), 2020, 0.01).summary().title
        'Basis'
        """
        return Summary("Basis", [facts_table(self._facts())])

    def __repr__(self) -> str:
        return f"<Basis: {'; '.join(f'{k.lower()} {v}' for k, v in self._facts().items())}>"


def trend_of(options: SimulationOptions) -> SimulationOptions:
    """Those of the improvements. The table is both the fitted and the actual jump-off."""
    return replace(options, shocks=False, jump_off=None, observed=None)


def options_before(changes: Changes) -> SimulationOptions:
    """Those of the forecast to which a refit adds its next year."""
    return SimulationOptions(changes.dynamics, exog=changes.exog, offset=changes.offset)


def _multiple(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 20:
        raise ValueError(f"{name} multiplies the rates, as 0.9 for 90%; it cannot be {value!r}.")
    return float(value)
