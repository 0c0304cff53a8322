"""A portfolio of pensions and death benefits."""

from __future__ import annotations

import datetime
import os
from collections.abc import Hashable, Mapping
from typing import IO, Literal, TypeAlias, Unpack, get_args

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
from mortstat.risk.ages import DateLike, checked_date
from mortstat.risk.liability import (
    ForecasterLike,
    Liability,
    PathsLike,
    Roll,
    are_paths,
    by_name,
    sources_behind,
    warn_of_forecasts,
)
from mortstat.risk.lives import BIRTHS, NAMES, Labels, lives_of
from mortstat.risk.reading import Layout, checked_renaming, read_file, tidy
from mortstat.risk.schedules import Timing
from mortstat.risk.statement import statement
from mortstat.risk.workbook import write_valuation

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
    A portfolio with a date is valued at that date.
basis : forecaster or mapping
    A `Basis`, fit, average or ensemble, for its central projection. For several populations, a
    group or a mapping of their names to those.
columns : dict, optional
    Your own headings, by the names above: ``{"pension": "Amount", "population": "Sex"}``.
date : str or date, optional
    The day at whose start the members are valued. Dates of birth are read only if it is given.
dayfirst : bool, optional
    Whether ``01/02/1950`` is in February, if no date in the table shows it.
"""


@described(PORTFOLIO)
class Portfolio(Saveable):
    """Pensions in payment and deferred, spouses' pensions and death benefits.

    Parameters
    ----------
    frame : DataFrame
        A row for each member or model point. It needs ``age`` or ``birth``, and ``pension`` or
        ``death_benefit``. Any other cell may be empty, and other columns are not used.

        - ``age``: at the valuation date; it may be fractional.
        - ``birth``, ``spouse_birth``: dates of birth, which with `date` give the exact ages.
        - ``id``: your own label for the row, in results and messages.
        - ``pension``: the amount a year, as it now stands.
        - ``revaluation``: a deferred pension's yearly growth until it starts; by default none.
        - ``guarantee``: the years from `start_age` for which a pension that has started is paid
          even if the member dies.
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
        self,
        frame: pd.DataFrame,
        *,
        columns: Mapping[str, Hashable] | None = None,
        date: DateLike | None = None,
        dayfirst: bool | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(
                f"frame must be a DataFrame, not a {type(frame).__name__}. For a file, use "
                "Portfolio.read."
            )
        layout = Layout(checked_renaming(columns), checked_date(date, dayfirst), dayfirst)
        self._fill(*tidy(frame, "the portfolio", layout), "the portfolio", layout.date)

    def _fill(
        self, frame: pd.DataFrame, unused: list[str], origin: str, date: datetime.date | None
    ) -> None:
        self._frame, self._unused, rows = frame, unused, Labels.of(frame)
        self._roll = Roll(*lives_of(frame, origin), rows, frame.columns, short(origin), date)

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
        date: DateLike | None = None,
        dayfirst: bool | None = None,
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
        layout = Layout(checked_renaming(columns), checked_date(date, dayfirst), dayfirst)
        cells, origin, delimiter = read_file(path, layout, sheet, encoding)
        portfolio = cls.__new__(cls)
        portfolio._fill(*tidy(cells, origin, layout, delimiter, decimal), origin, layout.date)
        return portfolio

    def _state(self) -> State:
        rows, date = self._frame.index, self._roll.date
        return {
            "columns": {name: _stored(column) for name, column in self._frame.items()},
            "date": date and date.isoformat(),
            "rows": rows.to_numpy(np.int64) if rows.dtype.kind == "i" else list(map(str, rows)),
            "unused": self._unused,
            "origin": self._roll.origin,
        }

    @classmethod
    def _restore(cls, state: State) -> Portfolio:
        portfolio = cls.__new__(cls)
        columns = {
            name: np.array(each, "M8[D]").astype("M8[s]") if name in BIRTHS else each
            for name, each in state["columns"].items()
        }
        frame, date = pd.DataFrame(columns, state["rows"]), checked_date(state.get("date"), None)
        portfolio._fill(frame, state["unused"], state["origin"], date)
        return portfolio

    def to_frame(self) -> pd.DataFrame:
        """Return the columns that are used, as they were read, and any ages from dates of birth.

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
            _, values = liability.with_luck(discounting, checks.seed_from(rng))
        else:
            values = liability.values(discounting)
        liability.warn_of_thin_ages(discounting)
        warn_of_forecasts(paths, options, self._roll.year(year))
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
            flows = liability.frame(liability.with_luck(None, checks.seed_from(rng))[1])
        else:
            flows = liability.frame(liability.flows(None))
        liability.warn_of_thin_ages()
        warn_of_forecasts(paths, options, self._roll.year(year))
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
        if lives == "simulated":
            values, lucky = liability.with_luck(discounting, checks.seed_from(rng))
        else:
            values, lucky = liability.values(discounting), None
        notes = [f"Columns not used: {', '.join(self._unused)}."] if self._unused else []
        liability.warn_of_thin_ages(discounting)
        return statement(liability, discounting, alpha, values, lucky, notes)

    def _central(
        self,
        basis: ForecasterLike,
        discounting: Discounting,
        timing: Timing,
        year: int | None,
        options: SimulationOptions,
    ) -> Liability:
        if are_paths(basis):
            raise ValueError(
                "Members are valued one by one on a central projection. Give the basis or the "
                "fit, not its paths."
            )
        liability = self._liability(basis, timing, "expected", year, options)
        liability.warn_of_thin_ages(discounting)
        warn_of_forecasts(basis, options, self._roll.year(year))
        return liability

    @described(PORTFOLIO, VALUATION, SIMULATION)
    @spelled_out(Projection)
    def by_member(
        self,
        basis: ForecasterLike,
        interest: Interest = 0.04,
        frequency: int = 1,
        advance: bool = False,
        *,
        year: int | None = None,
        **keywords: Unpack[Projection],
    ) -> pd.Series:
        """Return each row's best estimate. They add up to `value`.

        Returns
        -------
        Series
            In the frame's order, labelled by ``id``, or else as the rows are.

        Examples
        --------
        >>> members = {"id": ["007", "012"], "birth": ["1948-03-09", "1935-11-30"], "pension": 100}
        >>> book = ms.Portfolio(pd.DataFrame(members), date="2013-04-01")
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> book.by_member(res, 0.03, frequency=12).round(-2).to_dict()
        {'007': 1300.0, '012': 800.0}
        """
        discounting, timing = Discounting(interest), Timing(frequency, advance)
        liability = self._central(basis, discounting, timing, year, options_from(keywords))
        labels = (
            pd.Index(self._frame["id"], copy=True) if "id" in self._frame else self._frame.index
        )
        return pd.Series(liability.row_values(discounting), labels, name="value")

    @described(PORTFOLIO, VALUATION, SIMULATION)
    @spelled_out(Projection)
    def to_excel(
        self,
        path: str | os.PathLike[str] | IO[bytes],
        basis: ForecasterLike,
        interest: Interest = 0.04,
        frequency: int = 1,
        advance: bool = False,
        *,
        year: int | None = None,
        **keywords: Unpack[Projection],
    ) -> None:
        """Write the best estimate to a workbook.

        Its sheets are Summary, Members, Cash flows, Rates and Assumptions. Text stays text,
        whatever it starts with.

        Parameters
        ----------
        path : str, path or binary file
            An xlsx file. If writing fails, an earlier file at that path is kept.

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [65, 80], "pension": [12_000, 9_000]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> book.to_excel("valuation.xlsx", res, 0.03, frequency=12)
        >>> list(pd.read_excel("valuation.xlsx", sheet_name=None))
        ['Summary', 'Members', 'Cash flows', 'Rates', 'Assumptions']
        """
        discounting, timing = Discounting(interest), Timing(frequency, advance)
        liability = self._central(basis, discounting, timing, year, options_from(keywords))
        given = {"Columns not used": ", ".join(self._unused) or None, **keywords}
        write_valuation(path, liability, self._frame, by_name(basis), discounting, given)

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        lives = self._roll.lives
        ages = "–".join(dict.fromkeys(f"{end(lives.age):.4g}" for end in (np.min, np.max)))
        count = lives.number.sum()
        parts = [f"{count:,.10g} {'life' if count == 1 else 'lives'} aged {ages}"]
        if self._roll.date:
            parts[0] += f" on {self._roll.date}"
        if pension := (lives.number * self._frame.get("pension", np.zeros(1))).sum():
            parts.append(f"pensions of {_rounded(pension)} a year")
        if benefit := lives.number @ lives.death_benefit:
            parts.append(f"death benefits of {_rounded(benefit)}")
        if self._unused:
            parts.append(f"not used: {', '.join(self._unused)}")
        return f"<Portfolio: {'; '.join(parts)}>"


def _stored(column: pd.Series) -> np.ndarray | list[object]:
    if column.name in BIRTHS:
        return column.to_numpy("M8[D]").astype(str).tolist()
    if column.name in NAMES or (column.name == "id" and column.dtype not in (np.int64, np.float64)):
        return [
            None if gap else each if type(each) in (int, float) else str(each)
            for each, gap in zip(column.tolist(), column.isna(), strict=True)
        ]
    return column.to_numpy()


def _rounded(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"


def roll_of(book: Portfolio) -> Roll:
    if not isinstance(book, Portfolio):
        raise ValueError(
            f"book must be a Portfolio, not a {type(book).__name__}. For one life, give "
            "ms.Portfolio(pd.DataFrame({'age': [65], 'pension': [1]}))."
        )
    return book._roll
