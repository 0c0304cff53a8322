"""The report gives no advice that only Python could follow, unless it says so."""

import pytest

import mortstat as ms
from mortstat.base.errors import ForecastWarning, warn
from mortstat.forecast.checks.thin_ages import REMEDY
from mortstat.report.document import Section
from mortstat.report.wording import for_readers


def test_the_usual_notes_lose_their_keywords(denmark):
    section = Section("Notes")
    section.table("fit", ms.LeeCarter(denmark).fit().summary())
    section.table("ensemble", ms.ensemble(denmark, outliers=[2003]).summary())
    with section.listening():
        warn(f"They are unsound. {REMEDY}", ForecastWarning)
    text = " ".join([*section.html, *section.warnings, *map(bytes.decode, section.files.values())])
    for kept in ("parameters shown.", "Not used: 1974–1982.", "passes over 2003", "--ages at 100"):
        assert kept in text
    for gone in ("full=", "lookback", "outliers", "data.select"):
        assert gone not in text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("It failed. Try clip=3 or other ages.", "It failed. In Python, try clip=3 or other ages."),
        ("Raise repetitions to 2,000.", "In Python, raise repetitions to 2,000."),
        ("Use other ages. BIC = k × ln(cells).", "Use other ages. BIC = k × ln(cells)."),
    ],
)
def test_other_advice_is_marked(text, said):
    assert for_readers(text) == said
