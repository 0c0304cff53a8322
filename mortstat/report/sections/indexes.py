"""The report's tests of whether the best model's period indexes follow a random walk."""

import numpy as np

from mortstat.base.errors import recorded_warnings
from mortstat.base.tables import Summary, frame_table
from mortstat.dynamics.diagnostics.identification import SIGNS_NOTE, sign_tables
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section

_LEVEL = 0.05


def tiao_box(analysis: Analysis, section: Section) -> None:
    periods, indexes = analysis.fit.period_index.drop(analysis.outliers).dropna().shape
    # Two observations for each coefficient, or the tests mean little.
    max_lag = int(np.clip((periods - 1) // (2 * indexes + 1), 1, 5))
    found = analysis.fit.tiao_box(max_lag, outliers=analysis.outliers)
    verdict = (
        f"Here the tests point to an autoregression of order {found.order} in the changes."
        if found.order
        else "Here no lag's test M(l) is significant."
    )
    section.say(
        f"The forecasts of {analysis.best} below take its period indexes to be a random walk with "
        "drift. If they are, their changes are uncorrelated over time, and the Tiao–Box matrices "
        f"hold mostly dots; a + or a − marks a correlation that the walk ignores. {verdict}"
    )
    title = f"Tiao–Box identification: changes in the indexes of {analysis.best}"
    section.table("tiao_box", Summary(title, sign_tables(found), [SIGNS_NOTE]))


def unit_roots(analysis: Analysis, section: Section) -> None:
    # Its one warning, that it keeps to a run of years, is a note of the table here.
    with recorded_warnings():
        tests = analysis.fit.unit_roots(outliers=analysis.outliers)
    verdicts = [
        f"{test} rejects for {', '.join(rejected.index[rejected]) or 'no index'}"
        for test, rejected in (tests["p_value"].unstack() < _LEVEL).items()
    ]
    section.say(
        "A random walk has a unit root. That is the null of ADF, and of Zivot-Andrews, whose "
        "alternative allows one break; the null of KPSS is stationarity around a line. So under a "
        f"random walk only KPSS should reject. At 5%, {'; '.join(verdicts)}. On so few years these "
        "tests cannot tell a unit root from a slow return to a trend."
    )
    years = ", ".join(dict.fromkeys(tests.attrs["years"].values()))
    notes = [
        f"On {years}, the longest run of years with no shock or gap. All the tests have a linear "
        "trend. The p-values of KPSS stop at 0.01 and 0.1."
    ]
    tests = tests.set_axis(["Statistic", "p-value", "Lags"], axis=1).rename_axis(["Index", "Test"])
    table = frame_table(tests, {"Statistic": ".3f", "p-value": ".3f"})
    section.table(
        "unit_roots", Summary(f"Unit roots in the indexes of {analysis.best}", [table], notes)
    )


def breaks(analysis: Analysis, section: Section) -> None:
    found = analysis.fit.test_breaks(outliers=analysis.outliers)
    rejects = "rejects" if found.p_value < _LEVEL else "does not reject"
    dates = " and another from ".join(map(str, found.breaks))
    section.say(
        "A random walk also keeps one drift, its mean yearly change. For the first index, the "
        f"sup-F test {rejects} that at 5%, and the BIC prefers "
        f"{f'a new drift from {dates}' if dates else 'no break'}. The forecasts of {analysis.best} "
        "keep one drift whatever the test says; the ensemble lets its pace wander."
    )
    section.table("breaks", found.summary())
