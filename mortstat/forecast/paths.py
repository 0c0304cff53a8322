"""Simulated paths of future mortality."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Interest
from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described, spelled_out
from mortstat.data.grid import extent
from mortstat.forecast.bands.band import Band, make_band
from mortstat.forecast.bands.fan import FAN_LEVELS, FanStyle
from mortstat.forecast.bands.limits import BandMethod
from mortstat.forecast.checks import thin_ages
from mortstat.forecast.options import RATES, TRAJECTORY, VALUATION
from mortstat.forecast.sources.source import Simulated, Source
from mortstat.forecast.values.keywords import ANNUITY, LineTerms, Payments, terms_from
from mortstat.forecast.values.trajectory import (
    RateName,
    Trajectory,
    from_central_rates,
    trajectories_of,
)
from mortstat.forecast.values.valuation import (
    VALUE_NAMES,
    Close,
    Curves,
    TableBasis,
    Valuation,
    ValueName,
    ValueTerms,
    first_year,
)
from mortstat.graphics.distributions import draw_distribution
from mortstat.graphics.fans import draw_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Paths(Simulated):
    """Simulated futures, as returned by ``simulate_paths``.

    The object holds what drives the paths, and computes death rates only for the cells that a
    method needs. A valuation that reaches past `steps` continues the same paths.

    Attributes
    ----------
    steps : int
        The periods simulated.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
    >>> paths
    <Paths: 1,000 from LeeCarter, ages 60–98, 2013–2032>
    """

    @property
    def repetitions(self) -> int:
        """The number of paths."""
        return self._source.repetitions

    @property
    def ages(self) -> pd.Index:
        """The ages of the fit."""
        return self._source.data.ages

    @property
    def years(self) -> pd.Index:
        """The forecast years."""
        return pd.Index(self._source.grid.future_years(self.steps), name="year")

    @described(RATES)
    def rates(self, quantity: RateName = "m") -> np.ndarray:
        """Return every simulated rate.

        Returns
        -------
        ndarray
            Repetitions × `ages` × `years`.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> paths.rates("q").shape
        (1000, 39, 20)
        """
        checks.memory(
            2 * self.repetitions * len(self.ages) * self.steps,
            "repetitions or steps, or ask for trajectories",
        )
        surface = self._source.surface(np.arange(1, self.steps + 1))
        thin_ages.warn_of_thin_table(self._source, self.steps)
        return np.moveaxis(from_central_rates(surface, quantity), -1, 0)

    @described(TRAJECTORY, VALUATION)
    @spelled_out(LineTerms, close="auto")
    def trajectories(
        self,
        quantity: str = "m",
        cohort: int | None = None,
        age: float | None = None,
        **keywords: Unpack[LineTerms],
    ) -> pd.DataFrame:
        """Return the paths of one quantity, along a cohort or at a fixed age.

        Returns
        -------
        DataFrame
            Repetitions × years.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> survival = paths.trajectories("survival", cohort=1948)
        >>> float(survival[2022].mean().round(2))
        0.81
        """
        terms = terms_from(keywords)
        line = Trajectory.of(self._source, quantity, cohort, age, self.steps, terms)
        thin_ages.warn_of_thin_line(self._source, line)
        return trajectories_of(self, quantity, cohort, age, terms)

    @described(TRAJECTORY, VALUATION)
    @spelled_out(LineTerms, close="auto")
    def simultaneous_band(
        self,
        method: BandMethod = "chebyshev",
        alpha: float = 0.05,
        quantity: str = "m",
        cohort: int | None = None,
        age: float | None = None,
        *,
        weighted: bool = True,
        **keywords: Unpack[LineTerms],
    ) -> Band:
        """Return a band that holds whole trajectories.

        Returns
        -------
        Band
            Its ``lower`` and ``upper`` are the limits by year.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> paths.simultaneous_band(alpha=0.1, cohort=1948)
        <Band: 90% Chebyshev band, 20 steps, holds 90.0% of 1,000 paths>
        """
        terms = terms_from(keywords)
        line = Trajectory.of(self._source, quantity, cohort, age, self.steps, terms)
        return band_along(self._source, line, method, alpha, weighted)

    @described(TRAJECTORY, VALUATION)
    @spelled_out(LineTerms, close="auto")
    def fan_chart(
        self,
        method: BandMethod = "chebyshev",
        quantity: str = "m",
        cohort: int | None = None,
        age: float | None = None,
        *,
        levels: Sequence[float] = FAN_LEVELS,
        weighted: bool = True,
        compare: bool = False,
        log: bool | None = None,
        color: str | None = None,
        ax: AxesLike = None,
        **keywords: Unpack[LineTerms],
    ) -> Figure:
        """Draw nested bands, the central projection and the history that leads into them.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> figure = paths.fan_chart(age=75, levels=[0.5, 0.9], compare=True)
        """
        style = FanStyle(method, levels, weighted, compare, log, color, ax)
        terms = terms_from(keywords)
        line = Trajectory.of(self._source, quantity, cohort, age, self.steps, terms)
        return fan_along(self._source, line, style)

    @cached_property
    def _curves(self) -> Curves:
        """Kannisto's curves by horizon, which cost most of a valuation and serve the next."""
        return {}

    def _values(self, quantity: str, age: float, year: int | None, terms: ValueTerms) -> pd.Series:
        value = Valuation.of(self._source, quantity, age, year, terms)
        thin_ages.warn_of_thin_value(self._source, value)
        return value.series(value.on_paths(self._source, self._curves))

    @described(VALUATION)
    @spelled_out(Payments, **ANNUITY)
    def annuity(
        self,
        age: float,
        interest: Interest = 0.04,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        close: Close = "kannisto",
        **keywords: Unpack[Payments],
    ) -> pd.Series:
        """Return the expected present value of 1 a year for life, on each path.

        Returns
        -------
        Series
            One value for each path.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> values = paths.annuity(65, 0.03, frequency=12)
        >>> len(values), float(values.mean().round(1))
        (1000, 13.5)
        """
        terms = terms_from(keywords, basis=basis, close=close, interest=interest)
        return self._values("annuity", age, year, terms)

    @described(VALUATION)
    def life_expectancy(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        close: Close = "kannisto",
    ) -> pd.Series:
        """Return the remaining life expectancy on each path.

        Returns
        -------
        Series
            One value for each path.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> float(paths.life_expectancy(65, year=2030, basis="period").median().round())
        19.0
        """
        return self._values("life_expectancy", age, year, ValueTerms(basis, close))

    @described(VALUATION)
    @spelled_out(Payments)
    def plot_distribution(
        self,
        quantity: ValueName,
        age: float,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        close: Close = "kannisto",
        ax: AxesLike = None,
        interest: Interest | None = None,
        **keywords: Unpack[Payments],
    ) -> Figure:
        """Draw the distribution function of an annuity's value or a life expectancy.

        Parameters
        ----------
        quantity : {"annuity", "life_expectancy"}
            What to value.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> figure = paths.plot_distribution("annuity", 65, interest=0.03)
        """
        terms = terms_from(keywords, basis=basis, close=close, interest=interest)
        values, source = self._values(quantity, age, year, terms), self._source
        when = f"at age {age} in {first_year(source.grid, year)}"
        xlabel = f"{basis.capitalize()} {VALUE_NAMES[quantity]} {when}"
        return draw_distribution(values.to_numpy(), source.name, xlabel, source.data.label, ax)

    def _forward(
        self, quantity: str, cohort: int | None, age: float | None, year: int
    ) -> pd.Series:
        source, year = self._source, checks.integer("year", year)
        grid, terms = source.grid, ValueTerms(close="kannisto")
        past = source.indexes.get(quantity)
        last = int(grid.years[-1] if past is None else past.index[-1])
        if (steps := (year - last) // grid.step) < 1:
            raise ValueError(
                f"A forward settles in the future: year must be {last + grid.step} or later, "
                f"not {year}."
            )
        first_year(grid, max(year, int(grid.years[-1])))  # refuses a year too far ahead
        line = Trajectory.of(source, quantity, cohort, age, steps, terms)
        if line.steps < steps:
            raise ValueError(
                f"The life table of those born in {cohort} ends in {line.years[-1]}. Choose an "
                "earlier year."
            )
        thin_ages.warn_of_thin_line(source, line)
        fixed = line.values(source.central())[-1, 0]
        label = ", ".join(str(each) for each in (cohort, age, year) if each is not None)
        payoff = pd.Series(line.values(source)[-1] - fixed, name=f"{quantity}({label})")
        payoff.attrs.update(fixed=float(fixed), population=source.data.label)
        return payoff

    def q_forward(self, age: int, year: int) -> pd.Series:
        """Return the payoff of a q-forward: a probability of death less its central projection.

        Parameters
        ----------
        age, year : int
            The cell whose probability of death settles it.

        Returns
        -------
        Series
            One payoff for each path, undiscounted. ``attrs["fixed"]`` is the central value.

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.simulate_paths(10, 1000, rng=0).q_forward(75, 2022).name
        'q(75, 2022)'
        """
        return self._forward("q", None, checks.integer("age", age), year)

    def s_forward(self, cohort: int, year: int) -> pd.Series:
        """Return the payoff of an S-forward: a cohort's survival less its central projection.

        Parameters
        ----------
        cohort : int
            A year of birth. Survival counts from the start of the first forecast year, or from
            when the cohort reaches the youngest fitted age.
        year : int
            Survival counts to the end of this year.

        Returns
        -------
        Series
            As from `q_forward`.

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.simulate_paths(20, 1000, rng=0).s_forward(1948, 2032).name
        'survival(1948, 2032)'
        """
        return self._forward("survival", checks.integer("cohort", cohort), None, year)

    def k_forward(self, index: str, year: int) -> pd.Series:
        """Return the payoff of a K-forward: an index less its central projection.

        Parameters
        ----------
        index : str
            Such as ``"kappa1"``. Only CBD's indexes keep their past values when new data arrive,
            as a real contract would need.
        year : int
            The year whose value settles it; for ``"gamma"``, a year of birth.

        Returns
        -------
        Series
            As from `q_forward`.

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.simulate_paths(10, 1000, rng=0).k_forward("kappa2", 2022).name
        'kappa2(2022)'
        """
        if not self._source.indexes:
            raise ValueError(
                f"These paths of {self._source.name} have no index of their own. Use q_forward or "
                "s_forward, or the paths of one model such as CBD."
            )
        return self._forward(checks.choice("index", index, self._source.indexes), None, None, year)

    def __repr__(self) -> str:
        return (
            f"<Paths: {self.repetitions:,} from {self._source.name}, "
            f"ages {extent(self._source.grid)[0]}, {self.years[0]}–{self.years[-1]}>"
        )


def band_along(source: Source, line: Trajectory, method: str, alpha: float, weighted: bool) -> Band:
    thin_ages.warn_of_thin_line(source, line)
    return make_band(line.values(source), line.years, method, alpha, weighted, line)


def fan_along(source: Source, line: Trajectory, style: FanStyle) -> Figure:
    line.require_axis(style.log)
    sample = line.values(source, np.float32)  # precise enough for a picture
    fans, log = style.fans(sample, line.years, line.bounds), style.log
    thin_ages.warn_of_thin_line(source, line)
    if log is None:
        log = line.quantity == "m" and fans[-1].upper.to_numpy().max() > 1
    return draw_fans(
        fans,
        central=pd.Series(
            line.values(source.central())[:, 0], line.years, name="Central projection"
        ),
        history=line.history(source),
        title=line.label,
        subtitle=", ".join(filter(None, [source.data.label, source.name])),
        ylabel=line.axis_label,
        born=line.cohort,
        log=log,
        color=style.color,
        ax=style.ax,
    )
