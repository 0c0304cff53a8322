"""The results of a backtest."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.errors import warn
from mortstat.base.tables import Summarised, Summary
from mortstat.base.text import spans
from mortstat.data import axes
from mortstat.evaluation.backtest import tables
from mortstat.evaluation.backtest.record import Record
from mortstat.evaluation.backtest.scores import LEAST_DF
from mortstat.evaluation.backtest.summary import summarise
from mortstat.forecast.dynamics_options import Years
from mortstat.graphics import backtests as graphics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _where(cells: pd.DataFrame, column: str, value: int | None) -> pd.DataFrame:
    if value is None:
        return cells
    chosen = cells[cells[column] == checks.integer(column, value)]
    if chosen.empty:
        listed = spans(np.unique(cells[column]))
        raise ValueError(f"Nothing was scored at {column} {value}; choose from {listed}.")
    return chosen


class Backtest(Summarised):
    """Forecasts set against outcomes, as returned by `backtest`.

    Attributes
    ----------
    cells : DataFrame
        A row for each ``model``, ``origin``, ``horizon`` (and so ``year``) and ``age``: the
        ``deaths``, ``exposures`` and crude rate (``outcome``); the paths' mean (``forecast``) and
        pointwise limits (``lower``, ``upper``); and ``covered``, ``p_value``, ``resid``,
        ``percentage_error``, ``overestimate``, ``log_error``, ``crps`` and ``interval_score``,
        which are NaN where there is no outcome.
    life_expectancy : DataFrame
        Likewise for each forecast year's period life expectancy from ``age`` to ``last_age``.
    paths : DataFrame
        A row for each model, origin and path ``along`` an age or a cohort (its ``label``): its
        ``steps``, whether the Chebyshev band ``covered`` it whole, and the band's ``width``.
    scores : DataFrame
        A row for each model, over the cells that all the models forecast. ``rank`` is by CRPS.
    failures : DataFrame
        The ``model``, ``origin`` and ``reason`` of each fit that raised or did not converge.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
    >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
    >>> sorted(set(test.cells["origin"].tolist())), len(test.failures)
    ([2008, 2009, 2010, 2011], 0)
    """

    def __init__(self, record: Record) -> None:
        self._record, self._settings, self.failures = record, record.settings, record.failures()
        self.scores = tables.scores(record)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A row for each model, origin, horizon and age."""
        return self._record.cells()

    @cached_property
    def life_expectancy(self) -> pd.DataFrame:
        """A row for each model, origin and horizon."""
        return self._record.lives()

    @cached_property
    def paths(self) -> pd.DataFrame:
        """A row for each model, origin, and age or cohort."""
        return self._record.paths()

    def _cells_of(self, model: str | None) -> pd.DataFrame:
        """One model's cells; by default the best model's."""
        scored = self._record.models
        if not scored:
            raise ValueError("Every model failed at every origin; see failures.")
        if model is None:
            model = self.scores["crps"][scored].sort_values(kind="stable").index[0]
        elif model in self.scores.index and model not in scored:
            raise ValueError(f"{model} failed at every origin; see failures.")
        return self._record.of_model(checks.choice("model", model, scored)).cells()

    def _in_time(self, model: str | None, horizon: int | None) -> tuple[pd.DataFrame, str]:
        """One model's cells, and the column that has one of them for each age."""
        cells = self._cells_of(model)
        time = "origin" if self._settings.scheme == "contracting" else "year"
        if horizon is None and cells.duplicated(["age", time]).any():
            horizon = int(cells["horizon"].max())
        return _where(cells, "horizon", horizon), time

    def _title(self, cells: pd.DataFrame) -> str:
        origins, years, horizons = (np.unique(cells[by]) for by in ("origin", "year", "horizon"))
        fixed = [f"of {years[0]}"] if len(years) == 1 else []
        fixed += [f"from {origins[0]}"] if len(origins) == 1 else []
        reach = " ".join(fixed) or f"at horizon {spans(horizons)}"
        who = ", ".join(filter(None, [self._record.label, cells["model"].iloc[0]]))
        return f"{who}: forecasts {reach}"

    def summary(self) -> Summary:
        """Return the ranking of the models, with their scores.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> print(ms.backtest(ms.CBD, data, lookback=35, repetitions=200, rng=0).summary())
        Backtest: Denmark, male, ages 60–98
        ...
        """
        return summarise(self._record, self.scores, self.failures)

    def table(
        self,
        statistic: tables.Statistic = "resid_mean",
        model: str | None = None,
        *,
        age_width: int = 10,
        year_width: int = 5,
        horizon: int | None = None,
    ) -> pd.DataFrame:
        """Return one model's statistic by age group and year band, with totals.

        Parameters
        ----------
        statistic : str
            ``"resid_mean"``, ``"resid_std"``, ``"percentage_error"`` or ``"overestimates"``
            (Ortmann's tables 2 to 5); or ``"crps"``, ``"interval_score"``, ``"coverage"``,
            ``"bias"``, ``"mae"`` or ``"rmse"``.
        model : str, optional
            By default the best. All its cells count, even where another model failed.
        age_width, year_width : int
            The years in a group and in a band, counted from the first age and forecast year.
        horizon : int, optional
            Take this horizon only.

        Returns
        -------
        DataFrame
            Age groups × year bands.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
        >>> test.table("coverage", "CBD", age_width=20).index.tolist()
        ['60–79', '80–98', 'Total']
        """
        cells = _where(self._cells_of(model), "horizon", horizon)
        return tables.banded(cells, statistic, self._record.grid, age_width, year_width)

    def diebold_mariano(
        self, score: tables.Loss = "crps", *, horizon: int | None = None, lags: int | None = None
    ) -> pd.DataFrame:
        """Test each pair of models for equal accuracy.

        Losses are averaged over the ages and horizons of each origin, so any dependence among
        those is allowed for. The variance of that series allows for overlapping forecasts.

        Parameters
        ----------
        score : {"crps", "interval_score", "mae", "rmse"}
            The loss; the last two are the absolute and the squared error in log rates.
        horizon : int, optional
            Take this horizon only.
        lags : int, optional
            How many origins apart losses may be correlated. By default as many as overlap, and
            at least 1. Each degree of freedom takes 2 × `lags` + 1 origins.

        Returns
        -------
        DataFrame
            For each ``model`` and ``other``: the mean ``difference`` (negative if `model` is
            better), the t ``statistic``, its ``df`` and the two-sided ``p_value``, which is
            NaN on fewer than 3 degrees of freedom.

        Warns
        -----
        EstimationWarning
            If the origins are too few for a p-value. It says how many would do.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=30, repetitions=200, rng=0)
        >>> test.diebold_mariano("crps")["df"].tolist()
        [3]
        """
        cells = _where(self._record.shared().cells(), "horizon", horizon)
        tests = tables.pairwise_tests(cells, score, lags)
        if tests.empty:
            raise ValueError("The test needs two models with forecasts from the same origins.")
        remedy = tables.too_few_origins(cells, lags)
        if (df := tests["df"].min()) == 0:
            raise ValueError(f"There are too few origins for a test. {remedy}")
        if df < LEAST_DF:
            warn(f"p_value is NaN, since df is only {df}. {remedy}", EstimationWarning)
        return tests

    def plot_resid(
        self, model: str | None = None, *, horizon: int | None = None, ax: AxesLike = None
    ) -> Figure:
        """Map the standardised mortality residuals, in which no pattern should appear.

        A contracting backtest is drawn against the origin, and the others against the year.

        Parameters
        ----------
        model : str, optional
            By default the best.
        horizon : int, optional
            Where a year was forecast at several horizons, by default the longest.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
        >>> figure = test.plot_resid("CBD")
        """
        cells, time = self._in_time(model, horizon)
        surface = cells.pivot(index="age", columns=time, values="resid")
        return graphics.draw_residuals(surface, self._title(cells), ax)

    def plot_forecasts(
        self,
        model: str | None = None,
        *,
        ages: Years | None = None,
        horizon: int | None = None,
        ax: AxesLike = None,
    ) -> Figure:
        """Draw forecasts, their pointwise intervals and the outcomes, a panel for each age.

        Parameters
        ----------
        model : str, optional
            By default the best.
        ages : int or list of int, optional
            By default three, spread over the data's.
        horizon : int, optional
            Where a year was forecast at several horizons, by default the longest.
        ax : Axes or sequence of Axes, optional
            One for each age.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
        >>> figure = test.plot_forecasts("CBD", ages=[65])
        """
        grid, (cells, time) = self._record.grid, self._in_time(model, horizon)
        if ages is None:
            rows = np.unique(len(grid.ages) * np.array([1, 3, 5]) // 6)
        else:
            rows = axes.positions("ages", ages, grid.ages, grid.widths)
        lines = {age: cells[cells["age"] == age].set_index(time) for age in grid.ages[rows]}
        return graphics.draw_forecasts(lines, 1 - self._settings.alpha, self._title(cells), ax)

    def plot_pvalues(
        self, model: str | None = None, *, year: int | None = None, ax: AxesLike = None
    ) -> Figure:
        """Draw the outcomes' p-values: a histogram, which should be flat, or one year's by age.

        Parameters
        ----------
        model : str, optional
            By default the best.
        year : int, optional
            Draw this year's p-values against age, from the earliest origin that forecast it.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
        >>> figure = test.plot_pvalues("CBD")
        """
        cells = _where(self._cells_of(model), "year", year)
        if year is None:
            return graphics.draw_histogram(cells["p_value"].dropna(), self._title(cells), ax)
        cells = _where(cells, "origin", cells["origin"].min())
        values, title = cells.set_index("age")["p_value"], self._title(cells)
        return graphics.draw_pvalues(values, self._settings.alpha, title, ax)

    def plot(
        self,
        statistic: tables.Statistic = "crps",
        by: Literal["horizon", "age", "year", "origin"] | None = None,
        *,
        ax: AxesLike = None,
    ) -> Figure:
        """Draw a statistic with a line for each model, on the cells that all of them forecast.

        Parameters
        ----------
        statistic : str
            A score such as ``"crps"``, ``"coverage"`` or ``"mae"``; `table` lists them all.
        by : {"horizon", "age", "year", "origin"}, optional
            The horizontal axis: by default the horizon, or the year if there is only one horizon.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
        >>> figure = test.plot("mae", by="age")
        """
        cells = self._record.shared().cells()
        if cells.empty:
            raise ValueError("There is no origin from which every model forecast; see failures.")
        if by is None:
            by = "horizon" if cells["horizon"].nunique() > 1 else "year"
        checks.choice("by", by, ("horizon", "age", "year", "origin"))
        lines = tables.reduced(cells, statistic, [by, "model"]).unstack()[cells["model"].unique()]
        level, title = 1 - self._settings.alpha, self._record.label
        return graphics.draw_scores(lines, statistic, level, title, ax)

    def __repr__(self) -> str:
        settings, ranked = self._settings, self.scores["crps"].dropna()
        origins = spans([each.origin for each in settings.windows], self._record.grid.step)
        parts = [settings.scheme, f"origins {origins}", ", ".join(self.scores.index)]
        if len(ranked) > 1:
            parts.append(f"lowest CRPS: {ranked.idxmin()}")
        if len(self.failures):
            parts.append(f"failures: {len(self.failures)}")
        return f"<Backtest: {'; '.join(filter(None, parts))}>"
