"""The table that ranks a backtest's models."""

import numpy as np
import pandas as pd

from mortstat.base.tables import Summary, Table, facts_table, frame_table
from mortstat.base.text import spans
from mortstat.data.grid import extent
from mortstat.evaluation.backtest.record import Record
from mortstat.evaluation.backtest.scores import LEAST_DF
from mortstat.evaluation.backtest.tables import (
    LOSSES,
    by_model,
    has_few_origins,
    pairwise_tests,
    set_p_values,
    too_few_origins,
)
from mortstat.forecast.members import listed
from mortstat.graphics.backtests import LABELS

_DISTRIBUTION = {
    "rank": ("Rank", "d"),
    "crps": ("CRPS", ".4f"),
    "p_value": ("DM p", ".3f"),
    "df": ("df", ".0f"),
    "interval_score": ("Interval", ".3f"),
    "coverage": ("Cells", ".1%"),
    "age_coverage": ("Ages", ".1%"),
    "cohort_coverage": ("Cohorts", ".1%"),
    "cohort_width": ("Width", ".3f"),
}
_POINT = {
    "bias": ("Bias", ".4f"),
    "rmse": ("RMSE", ".4f"),
    "resid_std": ("Resid. s.d.", ".2f"),
    "percentage_error": ("Error (%)", ".1f"),
    "overestimates": ("Too high", ".1%"),
    "life_expectancy_mae": ("e MAE", ".3f"),
}
_ERRORS = (
    " are of log death rates. Errors are forecast less outcome; e is the life expectancy over "
    "ages {}."
)
_NOISE = {"realised": "realised exposures", "last": "last exposures", False: "none added"}


def _table(scores: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> Table:
    shown = scores.reindex(columns=list(columns)).dropna(axis=1, how="all")
    shown = shown.rename(columns={name: label for name, (label, _) in columns.items()})
    return frame_table(shown.rename_axis("Model"), dict(columns.values()))


def _against_best(cells: pd.DataFrame, best: str, score: str) -> tuple[pd.DataFrame, list[str]]:
    """Each other model's test against the best, and notes on how much the origins can show."""
    pairs, label = pairwise_tests(cells, score), score.upper()
    own = {a if b == best else b: test for (a, b), test in pairs.iterrows() if best in (a, b)}
    tests = pd.DataFrame(own.values(), list(own), ["p_value", "df"], float)
    notes = []
    if tests["p_value"].notna().any():
        notes.append(
            f"DM p: Diebold–Mariano test of equal {label} with the first model, on df degrees of "
            "freedom."
        )
    elif (tests["df"] < LEAST_DF).any():
        notes.append(
            "Too few separate origins to test whether the ranking is more than chance: df is the "
            f"Diebold–Mariano test's degrees of freedom. {too_few_origins(cells)}"
        )
    elif len(tests):
        notes.append(
            f"No Diebold–Mariano p-value: the {label} differs by the same at every origin."
        )
    if score == "crps" and len(cells) and has_few_origins(cells):
        notes.append(
            "The cells of one origin share their shocks, so with this few origins the shares "
            "inside the intervals can be far from the level by chance."
        )
    return tests, notes


def _omissions(cells: pd.DataFrame, failures: pd.DataFrame, step: int) -> list[str]:
    """Say what the scores leave out."""
    notes = []
    for name, rows in failures.groupby("model", sort=False):
        whose = f" for {listed(rows['member'].unique().tolist())}" if "member" in rows else ""
        origins = spans(sorted(set(rows["origin"])), step)
        notes.append(f"{name} failed{whose} at origins {origins}; see failures.")
    if notes:
        notes.append(
            "Models are ranked on the cells that all of them forecast; one that always failed "
            "is not ranked."
        )
    first = cells["model"].isin(cells["model"].iloc[:1])  # every model has the same cells
    outcomes = cells["outcome"][first]
    if missing := outcomes.isna().sum():
        notes.append(f"Cells with no outcome, which are not scored: {missing:,}.")
    if empty := (outcomes == 0).sum():
        notes.append(
            f"Cells with no deaths: {empty:,}. They count as half a death in log rates, and have "
            "no percentage error."
        )
    return notes


def summarise(record: Record, scores: pd.DataFrame, failures: pd.DataFrame) -> Summary:
    """Lay out the scores, best model first."""
    settings, grid, cells = record.settings, record.grid, record.shared().cells()
    plan, ages = settings.windows, extent(grid)[0]
    scores = scores.sort_values(settings.ranking, kind="stable")
    tests, on_evidence = _against_best(cells, scores.index[0], settings.ranking)
    facts = {
        "Scheme": settings.scheme,
        "Origins": spans([each.origin for each in plan], grid.step),
        "Horizons": spans(sorted({horizon for each in plan for horizon in each.horizons})),
        "Lookback": settings.lookback or "all years",
        "Cells scored": f"{scores['cells'].max():,}",
        "Paths": f"{settings.repetitions:,}",
        "Level": f"{100 * (1 - settings.alpha):g}%",
        "Noise": _NOISE[settings.observed],
        **settings.options,
    }
    notes = [
        f"CRPS, the interval score, bias and RMSE{_ERRORS.format(ages)}",
        "Cells: the outcomes inside the pointwise interval.",
    ]
    if not settings.repetitions:
        facts = {name: fact for name, fact in facts.items() if name not in ("Level", "Noise")}
        notes = [f"Central forecasts alone, ranked by RMSE. Bias and RMSE{_ERRORS.format(ages)}"]
    if scores["age_coverage"].notna().any():
        notes[-1] += (
            " Ages, Cohorts: the whole paths inside the Chebyshev band; a cohort's ends at the "
            "oldest age. Width: the mean ln(upper / lower) of the cohorts' bands."
        )
    notes += on_evidence + _omissions(cells, failures, grid.step)
    tables = [facts_table(facts), _table(scores.join(tests), _DISTRIBUTION), _table(scores, _POINT)]
    return Summary(_title(record), tables, notes)


def _title(record: Record) -> str:
    return "Backtest: " + ", ".join(filter(None, [record.label, f"ages {extent(record.grid)[0]}"]))


def summarise_horizons(
    record: Record, cells: pd.DataFrame, score: str, alpha: float, seed: int, repetitions: int
) -> Summary:
    """Lay out a score by horizon, with a star on the models in each horizon's confidence set."""
    scores = by_model(cells, score, "horizon")
    rows, unjudged = [], []
    for horizon, own in cells.groupby("horizon"):
        kept = pd.Series(False, scores.columns)
        if has_few_origins(own):
            unjudged.append(horizon)
        elif score in LOSSES:
            kept = set_p_values(own, score, seed, repetitions) > alpha
        row = scores.loc[horizon].items()
        rows.append([f"{horizon}", *(f"{'*' if kept[n] else ''}{value:.4f}" for n, value in row)])
    notes = [
        f"{LABELS[score]}, from origins {spans(np.unique(cells['origin']), record.grid.step)}."
    ]
    if score in LOSSES and len(unjudged) < len(rows):
        notes.append(
            f"* In the {100 * (1 - alpha):g}% model confidence set of that horizon. On a few dozen "
            "origins it leaves out good models more often than that."
        )
    if score in LOSSES and unjudged:
        notes.append(f"Too few origins for a confidence set at horizons {spans(unjudged)}.")
    table = Table(rows, "l" + "r" * scores.shape[1], ["Horizon", *scores.columns])
    notes += _omissions(cells, record.failures(), record.grid.step)
    return Summary(_title(record), [table], notes)
