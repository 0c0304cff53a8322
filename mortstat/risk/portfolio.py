"""A portfolio of pensions and death benefits."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Literal, TypeAlias, Unpack, get_args

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Discounting, Interest
from mortstat.base import checks
from mortstat.base.docstrings import described, spelled_out
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summary
from mortstat.data.readers.formats.files import PathOrFile, short
from mortstat.forecast.options import (
    SIMULATION,
    VALUATION,
    Projection,
    SimulationOptions,
    options_from,
)
from mortstat.risk.liability import (
    ForecasterLike,
    Liability,
    PathsLike,
    Roll,
    are_paths,
    sources_behind,
    warn_of_forecasts,
)
from mortstat.risk.lives import NAMES, lives_of
from mortstat.risk.reading import checked_renaming, read_file, tidy
from mortstat.risk.schedules import Timing
from mortstat.risk.statement import statement

LivesOption: TypeAlias = Literal["expected", "simulated"]

PORTFOLIO = """
paths : Paths, forecaster or mapping
    Simulated paths, or a fit, average or ensemble for its central projection. For several
    populations, a group's joint paths or the group itself.
frequency : int
    The payment dates in a year, counted from the valuation date: 12 for monthly.
advance : bool
    Pay pensions at the start of each period instead of at its end. A death benefit is always paid
    at the end of the period of death.
lives : {"expected", "simulated"}
    Pay each path's expected survivors, as in a very large book, or draw the members' deaths too.
rng : int or Generator, optional
    For the simulated lives. The same value gives the same deaths.
year : int, optional
    The ages and the value are those at the start of this year; by default the first forecast year.
columns : dict, optional
    Your own headings, by the names above: ``{"pension": "Amount", "population": "Sex"}``.
"""


@described(PORTFOLIO)
class Portfolio(Saveable):
    """Pensions in payment and deferred, spouses' pensions and death benefits.

    Parameters
    ----------
    frame : DataFrame
        A row for each member or model point. It needs ``age``, and ``pension`` or
        ``death_benefit``. Any other cell may be empty, and other columns are not used.

        - ``age``: at the valuation date; it may be fractional.
        - ``pension``: the amount a year: as it now stands, or in the first year of a deferred one.
        - ``death_benefit``: a level sum, paid on death.
        - ``count``: the number of such lives, each with these amounts; by default 1.
        - ``start_age``: when the pension starts, or started; by default now.
        - ``term``: the years of pension from `start_age`, and of death cover from now.
        - ``escalation``: the pension's rise on each anniversary of its start, 0.02 for 2%.
        - ``population``: whose mortality applies, when there are several. Failing that, a column
          ``sex`` or ``gender`` says so.
        - ``spouse_age``, ``spouse_population``, ``spouse_share``: a spouse who outlives the member
          gets that share of each payment that the member would have had.

    Raises
    ------
    DataError
        Naming the rows that are faulty.

    Examples
    --------
    >>> book = ms.Portfolio(pd.DataFrame({"age": [65, 80.5], "pension": [12_000, 9_000]}))
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> round(book.value(res, interest=0.03, frequency=12), -3)
    220000.0
    """

    _kind = "portfolio"

    def __init__(
        self, frame: pd.DataFrame, *, columns: Mapping[str, Hashable] | None = None
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(
                f"frame must be a DataFrame, not a {type(frame).__name__}. For a file, use "
                "Portfolio.read."
            )
        self._fill(*tidy(frame, "the portfolio", checked_renaming(columns)), "the portfolio")

    def _fill(self, frame: pd.DataFrame, unused: list[str], origin: str) -> None:
        self._frame, self._unused = frame, unused
        self._roll = Roll(*lives_of(frame, origin), frame.index, frame.columns, short(origin))

    @classmethod
    @described(PORTFOLIO)
    def read(
        cls,
        path: PathOrFile,
        *,
        columns: Mapping[str, Hashable] | None = None,
        sheet: str | int | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
    ) -> Portfolio:
        """Read a CSV or xlsx file with the columns that `Portfolio` describes.

        The encoding, delimiter, header row and number format are detected. Headings may be in any
        case, and cells may be written as ``£12,000`` or ``2.5%``.

        Parameters
        ----------
        path : str, path or file
            A table with a row for each member or model point.
        columns : dict, optional
            The file's headings, where they differ: ``{"pension": "Amount", "population": "Sex"}``.
        sheet : str or int, optional
            A sheet's name or position from 0, if several hold members.
        decimal : {".", ","}, optional
            The decimal mark, for a file in which ``1.234`` could be read either way.
        encoding : str, optional
            For a file whose encoding is not detected.

        Returns
        -------
        Portfolio
            Its rows are labelled by their numbers in the file.

        Examples
        --------
        >>> import io
        >>> ms.Portfolio.read(io.StringIO("Age;Pension\\n65,5;12 000\\n80;9 000"))
        <Portfolio: 2 lives aged 65.5–80; pensions of 21,000 a year>
        """
        checks.choice("decimal", decimal, (None, ".", ","))
        renaming, portfolio = checked_renaming(columns), cls.__new__(cls)
        cells, origin, delimiter = read_file(path, renaming, sheet, encoding)
        portfolio._fill(*tidy(cells, origin, renaming, delimiter, decimal), origin)
        return portfolio

    def _state(self) -> State:
        rows = self._frame.index
        return {
            "columns": {
                name: [each if isinstance(each, str) else None for each in column]
                if name in NAMES
                else column.to_numpy()
                for name, column in self._frame.items()
            },
            "rows": rows.to_numpy(np.int64) if rows.dtype.kind == "i" else list(map(str, rows)),
            "unused": self._unused,
            "origin": self._roll.origin,
        }

    @classmethod
    def _restore(cls, state: State) -> Portfolio:
        portfolio = cls.__new__(cls)
        portfolio._fill(
            pd.DataFrame(state["columns"], state["rows"]), state["unused"], state["origin"]
        )
        return portfolio

    def to_frame(self) -> pd.DataFrame:
        """Return the columns that are used, as they were read.

        Returns
        -------
        DataFrame
            A row for each member or model point.

        Examples
        --------
        >>> ms.Portfolio(pd.DataFrame({"age": [65, 80], "pension": [12, 9]})).to_frame().shape
        (2, 2)
        """
        return self._frame.copy()

    def _liability(
        self,
        paths: PathsLike | ForecasterLike,
        timing: Timing,
        lives: LivesOption,
        year: int | None,
        options: SimulationOptions,
    ) -> Liability:
        if checks.choice("lives", lives, get_args(LivesOption)) == "simulated" and not are_paths(
            paths
        ):
            raise ValueError("Lives are simulated on paths. Give res.simulate_paths(), not res.")
        return Liability(self._roll, sources_behind(paths, options), timing, year)

    @described(PORTFOLIO, VALUATION, SIMULATION)
    @spelled_out(Projection)
    def value(
        self,
        paths: PathsLike | ForecasterLike,
        interest: Interest = 0.04,
        frequency: int = 1,
        advance: bool = False,
        lives: LivesOption = "expected",
        rng: checks.RngLike = None,
        *,
        year: int | None = None,
        **keywords: Unpack[Projection],
    ) -> pd.Series | float:
        """Return the present value of all the payments.

        Returns
        -------
        Series or float
            One value for each path; for a forecaster, the best estimate.

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [65], "pension": [1], "count": [100]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(rng=0)
        >>> [round(book.value(paths, lives=x, rng=0).std() / 10) for x in ("expected", "simulated")]
        [2, 5]
        """
        discounting = Discounting(interest)
        options = options_from(keywords)
        liability = self._liability(paths, Timing(frequency, advance), lives, year, options)
        if lives == "simulated":
            values = liability.lucky_values(discounting, checks.seed_from(rng))
        else:
            values = liability.values(discounting)
        liability.warn_of_thin_ages(discounting)
        warn_of_forecasts(paths, options, year)
        return pd.Series(values, name="value") if are_paths(paths) else float(values[0])

    @described(PORTFOLIO, SIMULATION)
    @spelled_out(Projection)
    def cash_flows(
        self,
        paths: PathsLike | ForecasterLike,
        *,
        frequency: int = 1,
        advance: bool = False,
        lives: LivesOption = "expected",
        rng: checks.RngLike = None,
        year: int | None = None,
        **keywords: Unpack[Projection],
    ) -> pd.DataFrame | pd.Series:
        """Return each calendar year's payments, undiscounted.

        Returns
        -------
        DataFrame or Series
            Repetitions × years, ready for `mortstat.fan_chart` and `mortstat.simultaneous_band`;
            for a forecaster, a Series by year.

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [65, 80], "pension": [12_000, 9_000]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> figure = ms.fan_chart(book.cash_flows(res.simulate_paths(30, 1000, rng=0)))
        """
        options = options_from(keywords)
        liability = self._liability(paths, Timing(frequency, advance), lives, year, options)
        if lives == "simulated":
            flows = liability.frame(liability.lucky_cash_flows(checks.seed_from(rng)))
        else:
            flows = liability.frame(liability.expected.cash_flows(liability.futures))
        liability.warn_of_thin_ages()
        warn_of_forecasts(paths, options, year)
        return flows if are_paths(paths) else flows.iloc[0].rename("cash flow")

    @described(PORTFOLIO, VALUATION)
    def summary(
        self,
        paths: PathsLike,
        interest: Interest = 0.04,
        frequency: int = 1,
        advance: bool = False,
        lives: LivesOption = "simulated",
        rng: checks.RngLike = None,
        *,
        alpha: float = 0.005,
        year: int | None = None,
    ) -> Summary:
        """Return the best estimate, its duration, and the spread of the value and its causes.

        Parameters
        ----------
        paths : Paths or mapping
            Simulated paths, or a group's joint paths.
        lives : {"simulated", "expected"}
            Whether to add the luck of finite lives, and split the variance between that and trend.
        alpha : float
            The upper tail, for the highest quantile and the expected shortfall.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [65, 80], "pension": [12_000, 9_000]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> book.summary(res.simulate_paths(30, 1000, rng=0), 0.03, rng=0).title
        'Portfolio valuation'
        """
        if not are_paths(paths):
            raise ValueError("The summary needs paths. Give res.simulate_paths(), not res.")
        discounting, timing = Discounting(interest), Timing(frequency, advance)
        liability = self._liability(paths, timing, lives, year, SimulationOptions())
        values, lucky = liability.values(discounting), None
        if lives == "simulated":
            lucky = liability.lucky_values(discounting, checks.seed_from(rng))
        notes = [f"Columns not used: {', '.join(self._unused)}."] if self._unused else []
        liability.warn_of_thin_ages(discounting)
        return statement(liability, discounting, alpha, values, lucky, notes)

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        lives = self._roll.lives
        ages = "–".join(dict.fromkeys(f"{end(lives.age):.4g}" for end in (np.min, np.max)))
        count = lives.number.sum()
        parts = [f"{count:,.10g} {'life' if count == 1 else 'lives'} aged {ages}"]
        if pension := lives.number @ lives.pension:
            parts.append(f"pensions of {_rounded(pension)} a year")
        if benefit := lives.number @ lives.death_benefit:
            parts.append(f"death benefits of {_rounded(benefit)}")
        if self._unused:
            parts.append(f"not used: {', '.join(self._unused)}")
        return f"<Portfolio: {'; '.join(parts)}>"


def _rounded(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"


def roll_of(book: Portfolio) -> Roll:
    if not isinstance(book, Portfolio):
        raise ValueError(
            f"book must be a Portfolio, not a {type(book).__name__}. For one life, give "
            "ms.Portfolio(pd.DataFrame({'age': [65], 'pension': [1]}))."
        )
    return book._roll
