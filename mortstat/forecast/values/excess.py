"""The deaths of later years, set against a forecast of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.canvas import AxesLike
from mortstat.base.errors import DataError
from mortstat.base.tables import Summarised, Summary, frame_table
from mortstat.base.text import spans
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData, has_exposures, require_data
from mortstat.forecast.members import age_span, last_ages
from mortstat.forecast.sources.source import Source
from mortstat.graphics.backtests import draw_excess

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _last_ages(grid: Grid) -> pd.Series:
    return pd.Series(last_ages(grid), grid.ages)


def later_counts(grid: Grid, later: MortalityData) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Deaths and central exposures at the ages of `grid` in each later period; NaN if unknown."""
    if not has_exposures(require_data(later)):
        raise DataError("later holds rates alone. Excess deaths need its deaths and exposures.")
    years = later.grid.years[later.grid.years > grid.years[-1]]
    if not len(years):
        raise DataError(
            f"later ends in {later.years[-1]}, and the fit has seen the years to {grid.years[-1]}. "
            "Fit to the years before those in question, with data.select(years=...)."
        )
    if later.grid.step != grid.step or ((years - grid.years[-1]) % grid.step).any():
        raise DataError("The periods of later do not continue the fit's. Group both alike.")
    ours, theirs = _last_ages(grid).align(_last_ages(later.grid), join="inner")
    if len(unlike := ours.index[ours != theirs]):
        age = unlike[0]
        raise DataError(
            f"later has the ages {age_span(age, theirs[age])} where the fit has "
            f"{age_span(age, ours[age])}. Group both alike, or select the ages on which they agree."
        )
    columns = grid.future_years(int(grid.horizons(years[-1])))
    deaths, exposures = (
        each.reindex(index=grid.ages, columns=columns)
        for each in (later.deaths, later.central_exposures)
    )
    known = deaths.notna() & (exposures > 0)
    if not known.any(axis=None):
        raise DataError(f"later has no deaths and exposures at the fit's ages, {spans(grid.ages)}.")
    return deaths.where(known), exposures.where(known)


class ExcessDeaths(Summarised):
    """Actual less expected deaths, as returned by ``excess_deaths``.

    Attributes
    ----------
    by_year, by_age : DataFrame
        The ``actual`` and ``expected`` deaths, the ``excess``, and its ``lower`` and ``upper``
        limits. An interval that holds 0 means that the forecast allowed for that many deaths.
    total : Series
        The same over all years and ages. Its limits are not the sums of theirs.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.LeeCarter(data.select(years=(1974, 2009))).fit()
    >>> res.excess_deaths(data, rng=0).by_age.index.tolist()
    ['60–69', '70–79', '80–89']
    """

    def __init__(
        self,
        source: Source,
        deaths: pd.DataFrame,
        exposures: pd.DataFrame,
        alpha: float,
        width: int,
    ) -> None:
        grid, known, centre = source.grid, deaths.notna().to_numpy(), source.central()
        rows, columns = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0))
        bands = np.unique(grid.ages[rows] // width, return_inverse=True)[1]
        members = bands == np.arange(bands.max() + 1)[:, None]
        centre.extend(known.shape[1])
        # Each band's deaths, and their sum over the bands: actual, expected, then on each path.
        by_age, by_year = np.zeros((len(members), 2 + source.repetitions)), []
        for column in columns:
            horizons = np.full(len(rows), column + 1)
            rates = np.hstack([each.rates(rows, horizons) for each in (centre, source)])
            lives, actual = (each.to_numpy()[rows, column, None] for each in (exposures, deaths))
            counts = members @ np.where(np.isnan(actual), 0, np.hstack([actual, lives * rates]))
            by_age += counts
            by_year.append(counts.sum(axis=0))
        self._alpha, lasts = alpha, _last_ages(grid).iloc[rows]
        labels = [age_span(lasts[each].index[0], lasts[each].max()) for each in members]
        self.by_age = self._frame(by_age, pd.Index(labels, name="age"))
        self.by_year = self._frame(
            np.array(by_year), pd.Index(deaths.columns[columns], name="year")
        )
        self.total = self._frame(by_age.sum(axis=0)[None], pd.Index(["Total"])).iloc[0]
        ages = f"ages {age_span(lasts.index[0], lasts.max())}"
        self._about = ", ".join(filter(None, [source.data.label, ages]))
        self._basis = f"{source.name} to {grid.years[-1]}"
        self._missing = int(np.sum(~known[np.ix_(rows, columns)]))

    def _frame(self, counts: np.ndarray, index: pd.Index) -> pd.DataFrame:
        actual, expected = counts[:, :2].T
        fewest, most = np.quantile(counts[:, 2:], [self._alpha / 2, 1 - self._alpha / 2], axis=1)
        limits = {"excess": actual - expected, "lower": actual - most, "upper": actual - fewest}
        return pd.DataFrame({"actual": actual, "expected": expected, **limits}, index)

    def summary(self) -> Summary:
        """Return the tables by year and by age, with the excess as a share of the expected deaths.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data.select(years=(1974, 2009))).fit()
        >>> print(res.excess_deaths(data, rng=0).summary())
        Excess deaths: Denmark, male, ages 60–89
        ...
        """
        tables, years = [], pd.concat([self.by_year, self.total.to_frame().T])
        for name, frame in (("Year", years), ("Age", self.by_age)):
            shown = frame.assign(share=frame["excess"] / frame["expected"]).rename_axis(name)
            shown = shown.rename(columns=str.capitalize)
            tables.append(frame_table(shown, dict.fromkeys(shown, "z,.0f") | {"Share": "z.1%"}))
        notes = [
            f"Expected: the forecast of {self._basis}, at the exposures that came about. Lower, "
            f"Upper: a {100 * (1 - self._alpha):g}% interval for the excess."
        ]
        if self._missing:
            notes.append(f"Cells with no exposure or count, which are left out: {self._missing:,}.")
        return Summary(f"Excess deaths: {self._about}", tables, notes)

    def plot(self, *, ax: AxesLike = None) -> Figure:
        """Draw the excess and its intervals, by year and by age.

        Parameters
        ----------
        ax : sequence of Axes, optional
            Two.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data.select(years=(1974, 2009))).fit()
        >>> figure = res.excess_deaths(data, rng=0).plot()
        """
        title = f"{self._about}: deaths against {self._basis}"
        return draw_excess([self.by_year, self.by_age], 1 - self._alpha, title, ax)

    def __repr__(self) -> str:
        excess, lower, upper = self.total[["excess", "lower", "upper"]]
        years = spans(self.by_year.index)
        return f"<ExcessDeaths in {years}: {excess:z,.0f} ({lower:z,.0f} to {upper:z,.0f})>"
