"""The deaths-and-exposures surface."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.base import checks
from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.base.saving import Saveable
from mortstat.data import axes, counts, frames, grouping, plausibility, plot, records
from mortstat.data.axes import Selection
from mortstat.data.grid import Grid, extent
from mortstat.data.labels import ExposureType, Population
from mortstat.data.readers.keywords import CENTRAL, READING, Labels, Quantity, Where

if TYPE_CHECKING:
    from matplotlib.figure import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mortstat.data.readers.joining.pairing import Pair

_COUNTS, _RATES = ("deaths", "exposures"), ("rates",)
_NEED_EXPOSURES = (*_COUNTS, "central_exposures", "group")


def _joined(notes: Iterable[str], found: list[str]) -> tuple[str, ...]:
    given = [notes] if isinstance(notes, str) else list(map(str, notes))
    return (*given, *(note for note in found if note not in given))


def _require_frame(frame: object) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"frame must be a DataFrame, not a {type(frame).__name__}.")


_LABELLING = """
exposure_type : {"central", "initial"}
    Whether exposures are person-years lived, or people alive at the start of the year.
ages, years : sequence, optional
    The labels, when the tables are arrays.
age_widths : int or sequence of int, optional
    The years in each age group. By default they follow from the labels.
open_ended : bool, optional
    Whether the last group takes in all older ages. By default, whether its label says so.
year_step : int, optional
    The years in a period. By default the greatest common divisor of the years' differences.
label : str
    The population's name, for titles.
notes : tuple of str
    Sentences on how the figures were obtained.
"""


@described(_LABELLING)
class MortalityData(Saveable):
    """Deaths and exposures by age and calendar year.

    The object is immutable: it copies what it is given, and each frame it returns is a copy.

    Parameters
    ----------
    deaths, exposures : DataFrame or array_like
        Ages down, years across, NaN where missing. Frames are matched by label and sorted.
        Ages may be written ``65``, ``"1-4"`` or ``"110+"``, and years ``1990`` or
        ``"1990-1994"``. The frames of another MortalityData remember its groups and periods.

    Attributes
    ----------
    exposure_type, label, notes
        As given. Readers say in `notes` what they converted or left out. Age groups and
        periods whose length was only guessed from the labels get a note too.
    grid : Grid
        The read-only ``ages``, ``widths``, ``open_ended``, ``years`` and ``step``.

    Raises
    ------
    DataError
        If a count is negative or not a number, or the labels repeat, overlap or do not match.

    Warns
    -----
    DataWarning
        If the deaths look like rates, or the exposures like life expectancies or thousands.

    Examples
    --------
    >>> deaths = pd.DataFrame({2020: [12, 15], 2021: [11, 16]}, index=[65, 66])
    >>> exposures = pd.DataFrame({2020: [1000, 1000], 2021: [1100, 1000]}, index=[65, 66])
    >>> ms.MortalityData(deaths, exposures).rates[2021].to_dict()
    {65: 0.01, 66: 0.016}
    """

    _kind = "data"

    grid: Grid
    exposure_type: ExposureType
    label: str
    notes: tuple[str, ...]
    _tables: dict[str, np.ndarray]  # deaths and exposures, or else rates

    def __init__(
        self,
        deaths: pd.DataFrame | ArrayLike,
        exposures: pd.DataFrame | ArrayLike,
        exposure_type: ExposureType = "central",
        *,
        ages: Iterable[Hashable] | None = None,
        years: Iterable[Hashable] | None = None,
        age_widths: int | Sequence[int] | np.ndarray | None = None,
        open_ended: bool | None = None,
        year_step: int | None = None,
        label: str = "",
        notes: tuple[str, ...] = (),
    ) -> None:
        checks.choice("exposure_type", exposure_type, ("central", "initial"))
        died, lived = counts.aligned(deaths, exposures, ages, years)
        grid, found = axes.build_grid(
            died.ages, died.age_order, died.years, age_widths, open_ended, year_step
        )
        doubts = plausibility.doubts(died.values, lived, grid.ages)
        notes = _joined(notes, found)
        for doubt in set(doubts).difference(notes):
            warn(doubt, DataWarning)
        notes = _joined(notes, doubts)
        self.__setstate__((died.values, lived, grid, exposure_type, str(label), notes))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Fill a new object. Under this name it also opens the first release's pickles."""
        *tables, grid, exposure_type, label, notes = state
        for array in (*tables, grid.ages, grid.widths, grid.years):
            array.flags.writeable = False
        vars(self).update(
            _tables=dict(zip(_COUNTS if len(tables) == 2 else _RATES, tables, strict=True)),
            grid=grid,
            exposure_type=exposure_type,
            label=label,
            notes=notes,
        )

    @classmethod
    def _assembled(cls, *state: Any) -> MortalityData:
        """Build from checked parts: the tables, the grid, the exposure type, label and notes."""
        data = object.__new__(cls)
        data.__setstate__(state)
        return data

    def _state(self) -> dict[str, Any]:
        grid = self.grid
        return {
            **self._tables,
            "exposure_type": self.exposure_type,
            "ages": grid.ages,
            "years": grid.years,
            "age_widths": grid.widths,
            "open_ended": grid.open_ended,
            "year_step": grid.step,
            "label": self.label,
            "notes": self.notes,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> MortalityData:
        # The labels are not read again: that is slow, and data go to workers often.
        keys = "ages", "age_widths", "years"
        ages, widths, years = (np.array(state[key], int) for key in keys)
        grid = Grid(ages, widths, bool(state["open_ended"]), years, int(state["year_step"]))
        held = _RATES if "rates" in state else _COUNTS
        tables = [np.array(state[key], float, order="C") for key in held]
        if widths.shape != ages.shape or any(table.shape != grid.shape for table in tables):
            raise DataError("The saved counts do not fit their ages and years. Save them again.")
        notes = tuple(state["notes"])
        return cls._assembled(*tables, grid, state["exposure_type"], state["label"], notes)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"MortalityData is immutable: build a new one to change {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"MortalityData is immutable: {name} cannot be deleted.")

    def __dir__(self) -> list[str]:
        return offered(self, () if has_exposures(self) else _NEED_EXPOSURES)

    def __repr__(self) -> str:
        grid = self.grid
        ages, years = extent(grid)
        if (grid.widths > 1).any():
            ages += f" in {len(grid.ages)} groups"
        if grid.step > 1:
            years += f" in steps of {grid.step}"
        held = (
            f"{np.nansum(self._counts()[0]):,.0f} deaths" if has_exposures(self) else "rates alone"
        )
        parts = [self.label, f"ages {ages}", f"years {years}", held]
        if self.exposure_type == "initial":
            parts.append("initial exposures")
        missing = np.isnan(sum(self._tables.values())).sum()
        if missing := missing + len(grid.ages) * (len(grid.all_years) - len(grid.years)):
            parts.append(f"missing cells: {missing:,}")
        return f"<MortalityData: {'; '.join(filter(None, parts))}>"

    @property
    def ages(self) -> pd.Index:
        """The first age of each group."""
        return pd.Index(self.grid.ages.copy(), name="age", copy=False)

    @property
    def years(self) -> pd.Index:
        """The first year of each period that the data hold."""
        return pd.Index(self.grid.years.copy(), name="year", copy=False)

    @property
    def deaths(self) -> pd.DataFrame:
        """Deaths, ages by years."""
        return self._frame(self._counts()[0].copy())

    @property
    def exposures(self) -> pd.DataFrame:
        """Exposures as given, ages by years."""
        return self._frame(self._counts()[1].copy())

    @property
    def central_exposures(self) -> pd.DataFrame:
        """Person-years lived: initial exposures less half the deaths, but at least half."""
        return self._frame(self._central())

    @property
    def rates(self) -> pd.DataFrame:
        """Central death rates; NaN where a cell is missing or has no exposure."""
        if not has_exposures(self):
            return self._frame(self._tables["rates"].copy())
        deaths, central = count_arrays(self)
        central[central == 0] = np.nan
        return self._frame(deaths / central)

    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        if not has_exposures(self):
            raise DataError(
                "The data hold rates alone, and this needs exposures. Read the rates with their "
                "exposures, or build MortalityData(data.rates * exposures, exposures)."
            )
        return self._tables["deaths"], self._tables["exposures"]

    def _central(self) -> np.ndarray:
        deaths, exposures = self._counts()
        if self.exposure_type == "central":
            return exposures.copy()
        return exposures - np.minimum(deaths, exposures) / 2

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        frame = frames.age_frame(values, self.grid, self.years)
        frames.remember(frame, "year", frames.year_labels(self.grid))
        return frame

    def select(
        self, ages: Selection | None = None, years: Selection | None = None
    ) -> MortalityData:
        """Return part of the surface.

        Parameters
        ----------
        ages, years : tuple, list or range, optional
            A 2-tuple is an inclusive range, in which None leaves an end open; it takes the
            groups that start within it. A list or range is the labels themselves.

        Returns
        -------
        MortalityData

        Examples
        --------
        >>> ms.datasets.load_denmark().select(ages=(60, 89), years=(1990, None))
        <MortalityData: Denmark, male; ages 60–89; years 1990–2012; 490,189 deaths>
        """
        old = self.grid
        rows = axes.positions("ages", ages, old.ages, old.widths)
        columns = axes.positions("years", years, old.years, old.step)
        is_open = old.open_ended and bool(rows[-1] == len(old.ages) - 1)
        grid = Grid(old.ages[rows], old.widths[rows], is_open, old.years[columns], old.step)
        tables = (each.take(rows, 0).take(columns, 1) for each in self._tables.values())
        return self._assembled(*tables, grid, self.exposure_type, self.label, self.notes)

    def group(
        self,
        ages: int | Sequence[int] | None = None,
        years: int | None = None,
        top: int | None = None,
    ) -> MortalityData:
        """Add up the counts into wider age groups and longer periods.

        Parameters
        ----------
        ages : int or list of int, optional
            The years in each age group, which start at multiples of it; or each group's first age.
        years : int, optional
            The years in each period, which start at multiples of it. The first and the last may
            lack some years, and ``notes`` then says so.
        top : int, optional
            The age from which all go into one open group.

        Returns
        -------
        MortalityData
            A group that takes in a missing cell is missing.

        Examples
        --------
        >>> data = ms.datasets.load_denmark().select(ages=(60, 98), years=(1975, 2009))
        >>> data.group(ages=5, years=5, top=90).grid
        <Grid: 7 ages from 60, the last open; 7 years from 1975, step 5>
        """
        tables, grid, found = grouping.grouped(self._counts(), self.grid, ages, years, top)
        notes = _joined(self.notes, found)
        return self._assembled(*tables, grid, self.exposure_type, self.label, notes)

    def to_frame(self) -> pd.DataFrame:
        """Return one row per cell, with the columns ``age, year, deaths, exposures``.

        Where those do not say it all, text columns follow, which `from_frame` and `read_table`
        understand: ``age_span`` ("80-84", "85+"), ``year_span`` and ``exposure_type``.
        Data with rates alone have a column ``rates`` in place of the counts.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> frame = ms.datasets.load_denmark().to_frame()
        >>> frame.columns.tolist(), len(frame)
        (['age', 'year', 'deaths', 'exposures'], 3861)
        """
        return frames.long_frame(self._tables, self.grid, self.exposure_type)

    @classmethod
    @described(_LABELLING)
    def from_rates(
        cls,
        rates: pd.DataFrame | ArrayLike,
        quantity: Quantity = "m",
        *,
        ages: Iterable[Hashable] | None = None,
        years: Iterable[Hashable] | None = None,
        age_widths: int | Sequence[int] | np.ndarray | None = None,
        open_ended: bool | None = None,
        year_step: int | None = None,
        label: str = "",
        notes: tuple[str, ...] = (),
    ) -> MortalityData:
        """Build a surface of rates alone, for the estimators that need no exposures.

        Parameters
        ----------
        rates : DataFrame or array_like
            Ages down, years across, NaN where missing.
        quantity : {"m", "q"}
            Whether they are deaths per person and year, or probabilities of dying within the age
            group. A q becomes m = −log(1 − q) / width. A q of 1 gives no rate, and is missing.

        Returns
        -------
        MortalityData
            Its ``deaths`` and ``exposures`` raise a DataError.

        Examples
        --------
        >>> ms.MortalityData.from_rates(ms.datasets.load_denmark().rates)
        <MortalityData: ages 0–98; years 1974–2012; rates alone>
        """
        checks.choice("quantity", quantity, ("m", "q"))
        table = counts.labelled("rates", rates, None, ages, years)
        grid, found = axes.build_grid(
            table.ages, table.age_order, table.years, age_widths, open_ended, year_step
        )
        central, converted = counts.central_rates(table.values, grid, quantity)
        notes = _joined(notes, found + converted)
        return cls._assembled(central, grid, "central", str(label), notes)

    @classmethod
    @described(READING, _LABELLING)
    def from_frame(
        cls,
        frame: pd.DataFrame,
        age: Hashable | None = None,
        year: Hashable | None = None,
        deaths: Hashable | None = None,
        exposures: Hashable | None = None,
        *,
        sex: str | int | None = None,
        sex_column: Hashable | None = None,
        rates: Hashable | None = None,
        quantity: Quantity | None = None,
        where: Where | None = None,
        labels: Labels | None = None,
        population: Population | None = None,
        exposure_type: ExposureType = CENTRAL,
        label: str = "",
        age_widths: int | None = None,
        open_ended: bool | None = None,
        year_step: int | None = None,
    ) -> MortalityData:
        """Build the surface from a frame with one row per age and year.

        Parameters
        ----------
        frame : DataFrame
            The rows, in any order. Named index levels count as columns.
        age, year, deaths, exposures, sex_column : str, optional
            The columns' names. By default they are guessed from the usual synonyms.

        Returns
        -------
        MortalityData

        Examples
        --------
        >>> frame = ms.datasets.load_denmark().to_frame().rename(columns={"exposures": "lived"})
        >>> ms.MortalityData.from_frame(frame, exposures="lived", label="Danish men")
        <MortalityData: Danish men; ages 0–98; years 1974–2012; 1,127,383 deaths>
        """
        from mortstat.data.readers import pipeline
        from mortstat.data.readers.formats import sheets  # slow to import
        from mortstat.data.readers.parsing import layout
        from mortstat.data.readers.parsing.request import Request

        _require_frame(frame)
        names = {"age": age, "year": year, "deaths": deaths, "exposures": exposures}
        names |= {"sex": sex_column, "rates": rates}
        request = Request(
            {role: name for role, name in names.items() if name is not None},
            sex,
            {} if where is None else where,
            {} if labels is None else labels,
            quantity=quantity,
            population=population,
            exposure_type=None if exposure_type is CENTRAL else exposure_type,
            first_year=0,
        )
        pair = pipeline.read([layout.find([sheets.from_frame(frame)], request)])
        return from_pair(cls, pair, label, age_widths, open_ended, year_step)

    @classmethod
    def from_records(
        cls,
        frame: pd.DataFrame,
        birth: Hashable = "birth",
        start: Hashable = "start",
        end: Hashable = "end",
        died: Hashable = "died",
        *,
        until: str | datetime.date | None = None,
        dayfirst: bool | None = None,
        label: str = "",
        period: records.Period | None = None,
    ) -> MortalityData:
        """Build deaths and exact exposures from the dates of lives, by age last birthday and year.

        A life is exposed from the day of entry up to, but not on, the day of exit or death. Each
        day is 1/365 of a year, or 1/366 in a leap year. A death counts at the age on its date.

        Parameters
        ----------
        frame : DataFrame
            One row for each life, or for each spell in which it was observed.
        birth, start, end : str
            The columns with the dates of birth, entry and exit, as dates or as text. The exit may
            be empty for those who have a date of death, or if `until` is given.
        died : str
            The column that says whether the exit was a death (true or false, 1 or 0, yes or no),
            or that gives the date of death, empty for the living.
        until : str or date, optional
            The first day that is not observed: "2025-01-01" takes in all of 2024. It is needed
            if any exit is empty or in the future, as 9999-12-31 is.
        dayfirst : bool, optional
            Whether 03/04/1950 is 3 April. Needed only if no date in the columns shows it.
        label : str
            The population's name, for titles.
        period : pair of int, str or date, optional
            The study's first and last year, or its first day and the first day after it. Either
            may be None. Deaths outside it are counted in the notes.

        Returns
        -------
        MortalityData
            Cells in which nobody was observed have no deaths and no exposure.

        Raises
        ------
        DataError
            If a date is impossible or ambiguous. The message gives the row.

        Warns
        -----
        DataWarning
            If dates look like placeholders: births on 1900-01-01, or exits long after the last
            death.

        Examples
        --------
        >>> life = {"birth": "1950-07-02", "start": "2021-01-01", "end": "2022-01-01", "died": 0}
        >>> ms.MortalityData.from_records(pd.DataFrame([life])).exposures[2021].round(3).to_dict()
        {70: 0.499, 71: 0.501}
        """
        _require_frame(frame)
        columns = {"birth": birth, "start": start, "end": end, "died": died}
        deaths, exposures, grid, notes = records.read(frame, columns, until, dayfirst, period)
        return cls._assembled(deaths, exposures, grid, "central", str(label), notes)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot death rates against age on a log scale, with a line for each year.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = ms.datasets.load_denmark().plot()
        """
        return plot.rates_by_age(self.rates.to_numpy(), self.grid, self.label, ax)


def from_pair(
    cls: type[MortalityData],
    pair: Pair,
    label: str,
    age_widths: int | None = None,
    open_ended: bool | None = None,
    year_step: int | None = None,
) -> MortalityData:
    """Build a surface from what a reader found, and warn of a doubtful reading of its labels."""
    if age_widths is not None:  # a list would depend on the order of the table's rows
        age_widths = checks.integer("age_widths", age_widths, 1)
    options: dict[str, Any] = {"label": label, "notes": pair.notes}
    options |= {"age_widths": age_widths, "open_ended": open_ended, "year_step": year_step}
    if pair.exposures is None:
        data = cls.from_rates(pair.deaths, pair.quantity, **options)
    else:
        data = cls(pair.deaths, pair.exposures, pair.exposure_type, **options)
    for note in axes.doubts(data.grid, data.notes):
        warn(note, DataWarning)
    return data


def require_data(data: object) -> MortalityData:
    if not isinstance(data, MortalityData):
        raise TypeError(
            f"data must be a MortalityData, not a {type(data).__name__}. Make one with "
            "MortalityData(deaths, exposures), MortalityData.from_frame, read_hmd or read_table."
        )
    return data


def has_exposures(data: MortalityData) -> bool:
    """Whether the data hold deaths and exposures, and not rates alone."""
    return "exposures" in data._tables


def relabelled(data: MortalityData, label: str) -> MortalityData:
    return MortalityData._restore(data._state() | {"label": label})


def count_arrays(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and central exposures, for inner loops, where making two frames would show."""
    return data._counts()[0].copy(), data._central()
