"""The report's backtests: bands from a few origins, and central forecasts from many."""

from functools import partial
from typing import Any

import numpy as np

from mortstat.data.shocks import PANDEMIC
from mortstat.data.surface import MortalityData
from mortstat.evaluation.backtest.results import Backtest
from mortstat.evaluation.backtest.run import backtest
from mortstat.models.combined.joint import ensemble
from mortstat.report.analysis import MODELS, STATIC_M7, Analysis
from mortstat.report.document import Section
from mortstat.report.forecasts import SEED

_LEAST_PERIODS = 10
# So many origins allow a confidence set five years ahead.
_ORIGINS = 27


def _passing_over_shocks(name: str, data: MortalityData) -> tuple[object, dict[str, object]]:
    fit = MODELS[name](data).fit()
    return fit, {"dynamics": fit.fit_dynamics(outliers="auto")} if fit.converged else {}


def _tested(analysis: Analysis) -> MortalityData:
    """The data of the fits, up to any pandemic."""
    data = analysis.fit.model.mortality_data
    if pandemic := [year for year in analysis.outliers if year + data.grid.step > PANDEMIC[0]]:
        data = data.select(years=(None, pandemic[0] - 1))
    if (count := len(data.grid.all_years)) < _LEAST_PERIODS:
        raise ValueError(
            f"A backtest needs at least {_LEAST_PERIODS} periods, and the data have {count}."
        )
    return data


def _plan(data: MortalityData, lookback: int, ahead: int) -> tuple[int, int, np.ndarray]:
    """The lookback and the steps, cut to what the data allow, and every possible origin."""
    grid, years = data.grid, data.grid.all_years
    steps = max(min(ahead // grid.step, len(years) // 4), 1)
    lookback = min(lookback, 3 * len(years) // 5)
    if not len(origins := np.intersect1d(years[lookback - 1 : -steps], grid.years)):
        raise ValueError(
            "The years from which a backtest would forecast are missing from the data."
        )
    return lookback, steps, origins


def _run(analysis: Analysis, data: MortalityData, **plan: Any) -> Backtest:
    names = [
        name for name in ("LeeCarter", "CBD", STATIC_M7, analysis.best) if name in analysis.fits
    ]
    models: dict[str, Any] = {name: partial(_passing_over_shocks, name) for name in names}
    models["Ensemble"] = partial(ensemble, reference=analysis.given.surfaces.reference or None)
    return backtest(models, data, rng=SEED, **plan)


def bands(analysis: Analysis, section: Section) -> None:
    data = _tested(analysis)
    lookback, steps, possible = _plan(data, 30, 10)
    origins = np.unique(np.quantile(possible, [0, 0.5, 1], method="nearest")).tolist()
    result = _run(analysis, data, lookback=lookback, steps=steps, origins=origins, repetitions=1000)
    section.say(
        "Each forecaster is refitted on the data up to an origin, and its forecasts are set "
        "against what happened next. A lower CRPS is better. The shares under Cells, Ages and "
        "Cohorts should be near 95%; far less means that the bands are too narrow. These few "
        f"origins overlap, and {analysis.best} was picked on all the years, so take the ranking "
        "as a hint."
    )
    if data.years[-1] < analysis.data.years[-1]:
        section.say(
            f"The tests end in {data.years[-1]}, since no forecaster here claims to foresee a "
            "pandemic."
        )
    section.table("backtest", result.summary())
    section.figure("backtest", result.plot(), "Each forecaster's CRPS")


def horizons(analysis: Analysis, section: Section) -> None:
    data = _tested(analysis)
    lookback, steps, possible = _plan(data, 20, 5)
    origins = possible[-_ORIGINS:].tolist()
    result = _run(analysis, data, lookback=lookback, steps=steps, origins=origins, repetitions=0)
    section.say(
        "To tell forecasters apart takes many origins, so this second test has shorter fits and "
        f"horizons: {len(origins)} origins, each with {lookback * data.grid.step} years of data. "
        "It scores the central forecasts alone, and lower is better. A star marks each "
        "forecaster that cannot be told from the best; a row with none has too few origins to say."
    )
    section.table("horizons", result.summary(by_horizon="rmse"))
