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
from mortstat.evaluation.backtest.summary import summarise, summarise_horizons
from mortstat.forecast.dynamics_options import Years
from mortstat.graphics import backtests as graphics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLES = 10_000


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
        A row for each model, over the cells that all the models forecast. ``rank`` is by CRPS,
        or by RMSE if there are no paths.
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
            model = self.scores[self._settings.ranking][scored].sort_values(kind="stable").index[0]
        elif model in self.scores.index and model not in scored:
            raise ValueError(f"{model} failed at every origin; see failures.")
        return self._record.of_model(checks.choice("model", model, scored)).cells()

    def _shared(self, statistic: str, horizon: int | None = None) -> pd.DataFrame:
        """The cells that all the models forecast, once they are known to have this statistic."""
        self._settings.require_scored(statistic)
        if (cells := self._record.shared().cells()).empty:
            raise ValueError("There is no origin from which every model forecast; see failures.")
        return _where(cells, "horizon", horizon)

    def _ranking(self) -> Summary:
        return summarise(self._record, self.scores, self.failures)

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

    def summary(
        self,
        by_horizon: tables.Statistic | None = None,
        *,
        alpha: float = 0.1,
        rng: checks.RngLike = 0,
    ) -> Summary:
        """Return the ranking of the models, with their scores; a group's has its members' too.

        Parameters
        ----------
        by_horizon : str, optional
            A score such as ``"rmse"``: give its table by horizon instead, with a star on the
            models in each horizon's `mcs`.
        alpha : float
            One minus the level of those sets.
        rng : int or Generator
            For their bootstrap. It is fixed by default, so that a table can be printed again.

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
        if by_horizon is None:
            return self._ranking()
        alpha, seed = checks.probability("alpha", alpha), checks.seed_from(rng)
        cells = self._shared(by_horizon)
        return summarise_horizons(self._record, cells, by_horizon, alpha, seed, _RESAMPLES)

    def by_horizon(self, score: tables.Statistic = "rmse") -> pd.DataFrame:
        """Return a score for each horizon and model, on the cells that all of them forecast.

        Parameters
        ----------
        score : str
            Any statistic of `table`. ``summary(by_horizon=score)`` writes the same as LaTeX.

        Returns
        -------
        DataFrame
            Horizons × models.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=30, steps=3, repetitions=0)
        >>> test.by_horizon("rmse").shape
        (3, 2)
        """
        return tables.by_model(self._shared(score), score, "horizon")

    def mcs(
        self,
        score: tables.Loss = "crps",
        alpha: float = 0.1,
        horizon: int | None = None,
        rng: checks.RngLike = None,
        *,
        repetitions: int = _RESAMPLES,
        block_size: int | None = None,
    ) -> pd.DataFrame:
        """Find the model confidence set: those models that cannot be told from the best.

        The worst model is dropped in turn, by the range statistic of each origin's mean loss.

        Parameters
        ----------
        score : {"crps", "interval_score", "mae", "rmse"}
            The loss, as in `diebold_mariano`.
        alpha : float
            One minus the chance that the set holds the best models.
        horizon : int, optional
            Take this horizon only.
        rng : int or Generator, optional
            The same value gives the same p-values.
        repetitions : int
            The resamples of the origins, by the stationary bootstrap.
        block_size : int, optional
            The mean length of its blocks. By default the cube root of the number of origins,
            or as many of them as one forecast spans if that is more.

        Returns
        -------
        DataFrame
            By model: the ``p_value``, and whether it is ``included``, which is above `alpha`.

        Warns
        -----
        EstimationWarning
            If the origins are too few for the default `diebold_mariano`. Even with 30, the set
            leaves out good models more often than `alpha` says.

        References
        ----------
        Hansen, P. R., Lunde, A. and Nason, J. M. (2011). The model confidence set. Econometrica
        79, 453–497.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=15, repetitions=0)
        >>> test.mcs("rmse", rng=0)["included"].to_dict()
        {'LeeCarter': False, 'CBD': True}
        """
        cells, alpha = self._shared(score, horizon), checks.probability("alpha", alpha)
        draws, seed = checks.integer("repetitions", repetitions, 1), checks.seed_from(rng)
        found = tables.set_p_values(cells, score, seed, draws, block_size)
        found = found.reindex(self.scores.index)
        if tables.has_few_origins(cells):
            warn(
                f"With {cells['origin'].nunique()} origins at these horizons the p-values are too "
                "small, and the set leaves out good models. Use more origins or a shorter horizon.",
                EstimationWarning,
            )
        return pd.DataFrame({"p_value": found, "included": found > alpha})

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
        self._settings.require_scored(statistic)
        cells = _where(self._cells_of(model), "horizon", horizon)
        return tables.banded(cells, statistic, self._record.grid, age_width, year_width)

    def diebold_mariano(
        self,
        score: tables.Loss = "crps",
        *,
        horizon: int | None = None,
        lags: int | None = None,
        method: Literal["cosine", "hln"] = "cosine",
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
            How many origins apart losses may be correlated. By default as many as overlap.
        method : {"cosine", "hln"}
            By default the variance is from the series' slowest cosine components; `lags` is then
            at least 1, and each degree of freedom takes 2 × `lags` + 1 origins. ``"hln"`` is
            Harvey, Leybourne and Newbold's test, as in R's ``dm.test`` with h = `lags` + 1.

        Returns
        -------
        DataFrame
            For each ``model`` and ``other``: the mean ``difference`` (negative if `model` is
            better), the t ``statistic``, its ``df`` and the two-sided ``p_value``, which by
            default is NaN on fewer than 3 degrees of freedom.

        Warns
        -----
        EstimationWarning
            If the origins are too few for a p-value, or ``"hln"`` finds no positive variance.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=30, repetitions=200, rng=0)
        >>> test.diebold_mariano("crps")["df"].tolist()
        [3]
        """
        self._settings.require_scored(score)
        cells = _where(self._record.shared().cells(), "horizon", horizon)
        hln = checks.choice("method", method, ("cosine", "hln")) == "hln"
        tests = tables.pairwise_tests(cells, score, lags, hln)
        if tests.empty:
            raise ValueError("The test needs two models with forecasts from the same origins.")
        remedy = tables.too_few_origins(cells, lags)
        if hln:
            remedy = "It needs more of them than the horizon, or than lags + 1. Use more origins."
        if (df := tests["df"].min()) == 0:
            raise ValueError(f"There are too few origins for a test. {remedy}")
        if hln and len(lost := tests.index[tests["statistic"].isna()]):
            warn(
                f"The estimated variance is not positive for {' against '.join(lost[0])}, and "
                f"{len(lost)} of {len(tests)} tests are NaN. Use the default method or fewer lags.",
                EstimationWarning,
            )
        elif not hln and df < LEAST_DF:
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
        return graphics.draw_residual_map(surface, self._title(cells), ax)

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
        self._settings.require_scored("p_value")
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
        cells = self._shared(statistic)
        if by is None:
            by = "horizon" if cells["horizon"].nunique() > 1 else "year"
        checks.choice("by", by, ("horizon", "age", "year", "origin"))
        lines = tables.by_model(cells, statistic, by)
        level, title = 1 - self._settings.alpha, self._record.label
        return graphics.draw_scores(lines, statistic, level, title, ax)

    def __repr__(self) -> str:
        settings, ranked = self._settings, self.scores[self._settings.ranking].dropna()
        origins = spans([each.origin for each in settings.windows], self._record.grid.step)
        parts = [settings.scheme, f"origins {origins}", ", ".join(self.scores.index)]
        if len(ranked) > 1:
            parts.append(f"lowest {settings.ranking.upper()}: {ranked.idxmin()}")
        if len(self.failures):
            parts.append(f"failures: {len(self.failures)}")
        return f"<Backtest: {'; '.join(filter(None, parts))}>"
