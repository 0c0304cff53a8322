"""Reducing a backtest's rows to scores, tables and tests."""

from collections.abc import Callable
from itertools import combinations
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.data.grid import Grid
from mortstat.evaluation.backtest.record import Record
from mortstat.evaluation.backtest.scores import (
    LEAST_DF,
    confidence_set,
    diebold_mariano,
    harvey_leybourne_newbold,
    stationary_draws,
)

Loss: TypeAlias = Literal["crps", "interval_score", "mae", "rmse"]
Statistic: TypeAlias = (
    Loss
    | Literal["coverage", "bias", "resid_mean", "resid_std", "percentage_error", "overestimates"]
)

# Each statistic's column of the cells, and how that is reduced.
STATISTICS: dict[str, tuple[str, Callable[[pd.Series], float]]] = {
    "crps": ("crps", pd.Series.mean),
    "interval_score": ("interval_score", pd.Series.mean),
    "coverage": ("covered", pd.Series.mean),
    "bias": ("log_error", pd.Series.mean),
    "mae": ("log_error", lambda errors: errors.abs().mean()),
    "rmse": ("log_error", lambda errors: (errors**2).mean() ** 0.5),
    "resid_mean": ("resid", pd.Series.mean),
    "resid_std": ("resid", pd.Series.std),
    "percentage_error": ("percentage_error", pd.Series.mean),
    "overestimates": ("overestimate", pd.Series.mean),
}
LOSSES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "crps": lambda cells: cells["crps"],
    "interval_score": lambda cells: cells["interval_score"],
    "mae": lambda cells: cells["log_error"].abs(),
    "rmse": lambda cells: cells["log_error"] ** 2,
}


def _reduced(cells: pd.DataFrame, statistic: str, by: list[str]) -> pd.Series:
    """One of `STATISTICS` in each group of cells."""
    column, how = STATISTICS[checks.choice("statistic", statistic, STATISTICS)]
    return cells.groupby(by)[column].agg(how).astype(float)


def _scores(record: Record) -> dict[str, float]:
    cells, errors, paths = record.cells(), record.lives()["error"], record.paths()
    row = {name: how(cells[column]) for name, (column, how) in STATISTICS.items()}
    for along in ("cohort", "age"):
        lines = paths[paths["along"] == along]
        row[f"{along}_coverage"] = lines["covered"].mean()
        row[f"{along}_width"] = lines["width"].mean()
    row["life_expectancy_bias"], row["life_expectancy_mae"] = errors.mean(), errors.abs().mean()
    return row | {"cells": cells["outcome"].count()}


def scores(record: Record) -> pd.DataFrame:
    """A row for each model, over the cells that all of them forecast."""
    names, shared = list(dict.fromkeys(each.model for each in record.trials)), record.shared()
    # A model at a time, so that the cells of all are never laid out together.
    rows = [_scores(shared.of_model(name)) for name in names]
    frame = pd.DataFrame(rows, pd.Index(names, name="model"))
    frame.insert(0, "rank", frame[record.settings.ranking].rank(method="min").astype("Int64"))
    failed = [each.model for each in record.trials if each.failure]
    return frame.assign(failures=[failed.count(name) for name in names])


def _bands(firsts: pd.Series, lasts: pd.Series, width: int) -> tuple[pd.Series, list[str]]:
    """Number the bands of `width` from the lowest value, and label each by what it holds."""
    band = (firsts - firsts.min()) // width
    limits = zip(firsts.groupby(band).min(), lasts.groupby(band).max(), strict=True)
    return band, [f"{low}" if low == high else f"{low}–{high}" for low, high in limits]


def banded(
    cells: pd.DataFrame, statistic: str, grid: Grid, age_width: int, year_width: int
) -> pd.DataFrame:
    """Age groups × year bands, with totals taken over the cells themselves."""
    ages, years = cells["age"], cells["year"]
    last_ages = ages + grid.widths[grid.age_positions(ages.to_numpy())] - 1
    down, rows = _bands(ages, last_ages, checks.integer("age_width", age_width, 1))
    across, columns = _bands(
        years, years + grid.step - 1, checks.integer("year_width", year_width, 1)
    )
    # Every cell counts again in a last row, a last column and their corner.
    copies = [
        cells.assign(down=row, across=column)
        for row in (down, down.max() + 1)
        for column in (across, across.max() + 1)
    ]
    table = _reduced(pd.concat(copies), statistic, ["down", "across"]).unstack()
    table.index = pd.Index([*rows, "Total"], name="age")
    table.columns = pd.Index([*columns, "Total"], name="year")
    return table


def overlap(cells: pd.DataFrame, least: int = 1) -> int:
    """The most later origins that fall within one origin's forecast, and at least `least`."""
    ends = cells.groupby("origin")["year"].max()
    return int(np.max(ends.index.searchsorted(ends) - np.arange(1, len(ends) + 1), initial=least))


def too_few_origins(cells: pd.DataFrame, lags: int | None = None) -> str:
    """Say why a test has no p-value, and what would give it one."""
    if lags is None:  # not `overlap`, which would grow as origins were added
        horizon = cells["horizon"].max()
        lags, case = max(horizon - 1, 1), f"at horizon {horizon}"
    else:
        case = f"with lags={lags}"
    needed = max(LEAST_DF * (2 * lags + 1), LEAST_DF + 1)
    return (
        f"A p-value needs {LEAST_DF} degrees of freedom, which {case} takes {needed} consecutive "
        f"origins, and the backtest has {cells['origin'].nunique()}. Use scheme='rolling' with "
        "more origins (more years, or a shorter lookback), or a shorter horizon."
    )


def has_few_origins(cells: pd.DataFrame) -> bool:
    return cells["origin"].nunique() < LEAST_DF * (2 * overlap(cells) + 1)


def by_model(cells: pd.DataFrame, statistic: str, down: str) -> pd.DataFrame:
    """A statistic with a column for each model, and a row for each value of the column `down`."""
    return _reduced(cells, statistic, [down, "model"]).unstack()[cells["model"].unique()]


def _losses(cells: pd.DataFrame, score: str) -> pd.DataFrame:
    """Each origin's mean loss: origins × models."""
    loss = LOSSES[checks.choice("score", score, LOSSES)](cells)
    return loss.groupby([cells["origin"], cells["model"]]).mean().unstack()


def set_p_values(
    cells: pd.DataFrame, score: str, seed: int, repetitions: int, block: int | None = None
) -> pd.Series:
    """Each model's p-value for belonging to the confidence set."""
    losses = _losses(cells, score).dropna()
    if block is None:
        block = max(round(len(losses) ** (1 / 3)), overlap(cells, 0) + 1)
    if checks.integer("block_size", block, 1) >= len(losses):
        raise ValueError(
            f"Blocks of {block} origins cannot be resampled from {len(losses)}. Use "
            "scheme='rolling' with more origins, or a shorter horizon or block_size."
        )
    checks.memory(repetitions * 3 * (len(losses) + losses.shape[1] ** 2), "repetitions")
    places = stationary_draws(len(losses), block, repetitions, checks.stream(seed))
    return pd.Series(confidence_set(losses.to_numpy(), places), losses.columns)


def pairwise_tests(
    cells: pd.DataFrame, score: str, lags: int | None = None, hln: bool = False
) -> pd.DataFrame:
    """Diebold–Mariano tests on each origin's mean loss, for every pair of models."""
    lags = overlap(cells, 0 if hln else 1) if lags is None else checks.integer("lags", lags, 0)
    by_origin, rows = _losses(cells, score), []
    for model, other in combinations(cells["model"].unique(), 2):
        differences = (by_origin[model] - by_origin[other]).dropna()
        test = (harvey_leybourne_newbold if hln else diebold_mariano)(differences.to_numpy(), lags)
        rows.append((model, other, differences.mean(), *test))
    columns = ["model", "other", "difference", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, columns=columns).set_index(["model", "other"])
