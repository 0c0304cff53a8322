"""The library's notes and warnings, reworded for a reader who has only the command line."""

import re

from mortstat.actuarial.closing import THIN_AGE
from mortstat.forecast.checks.check import USE_THE_ENSEMBLE
from mortstat.forecast.checks.thin_ages import REMEDY

_INSTEAD = {
    REMEDY: f"End --ages at {THIN_AGE}; the older ages then come from such a curve.",
    USE_THE_ENSEMBLE: "Rely on the ensemble.",
    "Raise maxiter, or leave out": "Leave out",
    "; full=True lists all": "",
    " Raise lookback to fit them too.": "",
    " Set outliers to choose other years.": "",
    " Set half_life to choose another.": "",
    "Rename the columns, or say which is which: columns={'age': ..., 'pension': ...}.": (
        "Rename the columns."
    ),
    "Choose one with sheet=, or put": "Put",
    " and are listed in failures": "",
    "; see failures": "",
    "ValueError: ": "",
    "The fit did not converge. ": "",
    "date='2025-03-31'": "--date 2025-03-31",
    " date=": " --date",
    "dayfirst=True or dayfirst=False": "--dayfirst or --no-dayfirst",
}
# Any other sentence of advice that holds a keyword or a call.
_ADVICE = re.compile(
    r"(?:^|(?<=\. ))(?:Fit|Forecast|Give|Pass|Raise|Try|Use)\b"
    r"(?=(?:(?!\. ).)*(?:\w[=(]|maxiter|repetitions))"
)


def for_readers(text: str) -> str:
    """Replace the usual advice on Python's keywords, and mark the rest as such."""
    for theirs, ours in _INSTEAD.items():
        text = text.replace(theirs, ours)
    text = re.sub(r"pass columns=\{'(\w+)': .*\};", r"name it \1;", text)
    return _ADVICE.sub(lambda verb: f"In Python, {verb[0].lower()}", text)
