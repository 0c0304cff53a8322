"""What the report says of shocks, and of the excess deaths since 2020."""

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
        years = " and ".join(spans(analysis.outliers, analysis.data.grid.step).rsplit(", ", 1))
        section.headline(
            f"Mortality stood off its trend in {years}, as it does in an epidemic or a war. The "
            "forecasts leave that time out of their trends, and no interval allows for another "
            "such shock."
        )


def _left(year: pd.Series) -> str:
    if year["lower"] > 0:
        return "So an excess is left"
    if year["excess"] > 0:
        return "So an excess may be left, or it may be chance"
    return "So no excess is left"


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
        assumed = f"takes {last} for a shock, which fades within a few years"
    else:
        assumed = f"takes {last} as an ordinary year, and assumes no rebound from it"
    low, high = (
        f"{row[end] / row['expected']:+.1%}".replace("-", "−") for end in ("lower", "upper")
    )
    section.headline(
        f"In {row.name}, deaths at ages {extent(data.grid)[0]} were "
        f"{_against(row['actual'] / row['expected'])} the path expected before {PANDEMIC[0]} (95% "
        f"interval {low} to {high}). {_left(row)}. The forecast {assumed}: its death rates are "
        f"{_against(soon)} that path in {first}, and {_against(lasting)} it in {later}."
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
