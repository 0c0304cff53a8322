"""The public valuation methods of paths and of forecasters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import Closing
from mortstat.base import checks
from mortstat.forecast.source import Source
from mortstat.forecast.valuation import VALUE_NAMES, Life, Valuation, first_year
from mortstat.graphics.valuation import draw_distribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROBS = (0.025, 0.5, 0.975)


class PathValuation:
    """Annuities and life expectancies, one value a path."""

    _source: Source

    def _values(
        self, quantity: str, age: int, year: int | None, basis: str, close: str | None, **terms: Any
    ) -> pd.Series:
        closing = Closing(self._source.lived_grid, close)
        values = Valuation(closing, quantity, age, year, basis, terms).on_paths(self._source, {})
        return _labelled(pd.Series(values, name=quantity), closing)

    def annuity(
        self,
        age: int,
        interest: Any = 0.04,
        *,
        year: int | None = None,
        basis: str = "cohort",
        close: str | None = "kannisto",
        advance: bool = False,
        deferral: int = 0,
        term: int | None = None,
    ) -> pd.Series:
        """Return the expected present value of 1 a year for life, on each path.

        Parameters
        ----------
        age : int
            The annuitant's age at the start of `year`.
        interest : float, sequence or Series
            A flat yearly rate (0.04 for 4%), or the discount factors for years 1, 2, ....
        year : int, optional
            The first year lived, past or future; by default the first forecast year.
        basis : {"cohort", "period"}
            Follow the life through the calendar years, or hold the rates of `year`.
        close : {"kannisto", None}
            Close each year's rates to age 120 as `mortstat.life_table` does, or stop at the end
            of the oldest fitted age.
        advance : bool
            Pay at the start of each year instead of at its end.
        deferral : int
            The years that pass before the first year of payment.
        term : int, optional
            The greatest number of payments.

        Returns
        -------
        Series
            One value for each path.
        """
        terms = {"interest": interest, "advance": advance, "deferral": deferral, "term": term}
        return self._values("annuity", age, year, basis, close, **terms)

    def life_expectancy(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: str = "cohort",
        close: str | None = "kannisto",
    ) -> pd.Series:
        """Return the remaining life expectancy on each path.

        Parameters
        ----------
        age, year, basis, close
            As in `annuity`.

        Returns
        -------
        Series
            One value for each path.
        """
        return self._values("life_expectancy", age, year, basis, close)

    def plot_distribution(
        self,
        quantity: str,
        age: int,
        *,
        year: int | None = None,
        basis: str = "cohort",
        close: str | None = "kannisto",
        ax: Any = None,
        **terms: Any,
    ) -> Figure:
        """Draw the distribution function of an annuity's value or a life expectancy.

        Parameters
        ----------
        quantity : {"annuity", "life_expectancy"}
            What to value.
        age, year, basis, close, **terms
            As in `annuity`.
        ax : Axes, optional
            Where to draw. Curves drawn on the same axes take different colours.

        Returns
        -------
        Figure
        """
        kind = VALUE_NAMES[checks.choice("quantity", quantity, VALUE_NAMES)]
        values = self._values(quantity, age, year, basis, close, **terms)
        source = self._source
        xlabel = f"{basis.capitalize()} {kind} at age {age} in {first_year(source.grid, year)}"
        return draw_distribution(values.to_numpy(), source.name, xlabel, source.data.label, ax)


class ForecastValuation:
    """Life tables and quantiles."""

    if TYPE_CHECKING:

        @property
        def simulate_paths(self) -> Callable[..., Any]: ...

        def _unsimulated(self, **options: Any) -> Source: ...

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        age: int | None = None,
        close: str | None = "kannisto",
        dynamics: Any = None,
        jump_off: str | None = None,
        exog: Any = None,
    ) -> pd.DataFrame:
        """Return a life table on the fitted past and the central projection.

        Parameters
        ----------
        year : int, optional
            The calendar year of a period table; by default the first forecast year.
        cohort : int, optional
            The year of birth of a cohort table, instead.
        age : int, optional
            The first age. By default the youngest fitted age, or the cohort's age in the first
            year of the data if that is older.
        close : {"kannisto", None}
            Close each year's rates to age 120, or stop at the oldest fitted age.
        dynamics, jump_off, exog
            As in `simulate_paths`.

        Returns
        -------
        DataFrame
            As from `mortstat.life_table`.
        """
        if year is not None and cohort is not None:
            raise ValueError("Give year (a period table) or cohort (a year of birth), not both.")
        source = self._unsimulated(dynamics=dynamics, jump_off=jump_off, exog=exog)
        grid, closing = source.grid, Closing(source.lived_grid, close)
        first = int(grid.ages[0]) if age is None else checks.integer("age", age)
        if cohort is None:
            return Life(closing, first, year, "period").table(source)
        cohort = checks.integer("cohort", cohort)
        at_start = int(grid.years[0]) - cohort
        if at_start > (grid.oldest if age is None else first):
            raise ValueError(
                f"The cohort born in {cohort} was already {at_start} in {grid.years[0]}, and any "
                "earlier year is before the data. Choose a later cohort or an older first age."
            )
        first = max(first, at_start)
        return Life(closing, first, cohort + first, "cohort").table(source)

    def annuity_quantiles(
        self,
        age: int,
        interest: Any = 0.04,
        *,
        year: int | None = None,
        basis: str = "cohort",
        probs: Sequence[float] = _PROBS,
        method: str = "simulation",
        close: str | None = "kannisto",
        advance: bool = False,
        deferral: int = 0,
        term: int | None = None,
        **keywords: Any,
    ) -> pd.Series:
        """Return quantiles of an annuity's expected present value.

        Parameters
        ----------
        age, interest, year, basis, close, advance, deferral, term
            As in `Paths.annuity`.
        probs : sequence of float
            The probabilities.
        method : {"simulation", "upper", "lower"}
            Simulate, or use the u-type or the l-type comonotonic approximation of Denuit,
            Haberman and Renshaw. Both formulas give wider intervals than true paths, the l-type
            only slightly; on the period basis with one index they are exact.
        **keywords
            Those of `simulate_paths`, such as `dynamics`, `repetitions` and `rng`. The formulas
            need no `repetitions` or `rng`, and refuse options that make the forecast other than
            Gaussian.

        Returns
        -------
        Series
            By probability.
        """
        terms = {"interest": interest, "advance": advance, "deferral": deferral, "term": term}
        return self._quantiles("annuity", age, year, basis, probs, method, close, terms, keywords)

    def life_expectancy_quantiles(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: str = "cohort",
        probs: Sequence[float] = _PROBS,
        method: str = "simulation",
        close: str | None = "kannisto",
        **keywords: Any,
    ) -> pd.Series:
        """Return quantiles of remaining life expectancy.

        Parameters
        ----------
        age, year, basis, probs, method, close, **keywords
            As in `annuity_quantiles`.

        Returns
        -------
        Series
            By probability.
        """
        quantity = "life_expectancy"
        return self._quantiles(quantity, age, year, basis, probs, method, close, {}, keywords)

    def _quantiles(
        self,
        quantity: str,
        age: int,
        year: int | None,
        basis: str,
        probs: Sequence[float],
        method: str,
        close: str | None,
        terms: dict[str, Any],
        keywords: dict[str, Any],
    ) -> pd.Series:
        checks.choice("method", method, ("simulation", "upper", "lower"))
        levels = np.array([checks.probability("each of probs", each) for each in np.ravel(probs)])
        if not len(levels):
            raise ValueError("probs is empty; give at least one probability, such as [0.5].")
        drawing = {name: keywords.pop(name) for name in ("repetitions", "rng") if name in keywords}
        steps = keywords.pop("steps", None)
        simulated = method == "simulation"
        # Future exposures would be checked against one step here; simulate_paths checks them.
        source = self._unsimulated(**(keywords | {"observed": None} if simulated else keywords))
        closing = Closing(source.lived_grid, close)
        valuation = Valuation(closing, quantity, age, year, basis, terms)
        if simulated:
            steps = valuation.life.steps if steps is None else steps
            paths = self.simulate_paths(steps, **drawing, **keywords)
            _require_paths(paths.repetitions, levels)
            values = np.quantile(valuation.on_paths(paths._source, {}), levels)
        else:
            values = valuation.by_formula(source, levels, method)
        index = pd.Index(levels, name="probability")
        return _labelled(pd.Series(values, index, name=quantity), closing)


def _require_paths(repetitions: int, levels: np.ndarray) -> None:
    needed = math.ceil(1 / np.minimum(levels, 1 - levels).min() - 1e-9)
    if repetitions < needed:
        raise ValueError(
            f"These probs need at least {needed} paths, and repetitions is {repetitions}."
        )


def _labelled(values: pd.Series, closing: Closing) -> pd.Series:
    values.attrs["closing"] = closing.note
    return values
