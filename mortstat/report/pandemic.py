"""What the report says of shocks, and of the excess deaths since 2020."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortstat.base.text import spans
from mortstat.data.grid import extent
from mortstat.data.shocks import PANDEMIC
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section

_LATER = 10  # years, by when a fading excess has gone


def _against(ratio: float) -> str:
    size = f"{abs(ratio - 1):.1%}"
    return "level with" if size == "0.0%" else f"{size} {'above' if ratio > 1 else 'below'}"


def shocks(analysis: Analysis, section: Section) -> None:
    if analysis.outliers:
        section.headline(
            f"Mortality stood off its trend in {spans(analysis.outliers, analysis.data.grid.step)}"
            ", as it does in an epidemic or a war. The forecasts leave that time out of their "
            "trends, and no interval allows for another such shock."
        )


def _left(row: pd.Series) -> str:
    """What one year's excess shows, beside the doubt about what was to be expected."""
    interval = " to ".join(f"{row[end] / row['expected']:+.1%}" for end in ("lower", "upper"))
    verdict = (
        "so an excess is left"
        if row["lower"] > 0
        else "so no excess is left"
        if row["excess"] <= 0
        else "so an excess may be left, but that forecast allowed for as many"
    )
    return f"(95% interval {interval}), {verdict}".replace("-", "−")


def finding(analysis: Analysis, section: Section) -> None:
    if not analysis.reaches_pandemic:
        return
    data, now, before = analysis.data, analysis.main.ensemble, analysis.before_pandemic
    last, row = int(data.years[-1]), analysis.excess.by_year.iloc[-1]
    since = int(np.sum(data.grid.all_years > before.fitted_rates().columns[-1]))
    steps = max(_LATER // data.grid.step, 2)
    # Both forecasts are weighted by the latest exposures, as the excess is.
    lives = data.central_exposures[last].fillna(0)
    ours, theirs = (lives @ each for each in (now.forecast(steps), before.forecast(since + steps)))
    (first, soon), *_, (later, lasting) = (ours / theirs).dropna().items()
    if last in now.outliers:
        assumed = f"The forecast takes {last} for a shock that fades within a few years"
    else:
        assumed = f"The forecast takes {last} as an ordinary year, so it lets no excess fade"
    section.headline(
        f"In {row.name}, deaths at ages {extent(data.grid)[0]} were "
        f"{_against(row['actual'] / row['expected'])} a forecast from the years before "
        f"{PANDEMIC[0]} {_left(row)}. {assumed}: its death rates are {_against(soon)} that earlier "
        f"forecast's in {first}, and {_against(lasting)} them in {later}."
    )


def excess(analysis: Analysis, section: Section) -> None:
    if not analysis.reaches_pandemic:
        return
    summary = analysis.excess.summary()
    section.say(
        f"Expected deaths are those that the ensemble forecasts from the years before {PANDEMIC[0]}"
        ". The excess holds all that it did not foresee: the pandemic, and any change in the pace "
        "of improvement. Where Lower is negative and Upper positive, the forecast allowed for the "
        "deaths that came."
    )
    section.table("excess", summary)
