"""Reading one label as people write it: an age, a year or a sex."""

import re
import unicodedata
from collections.abc import Hashable
from functools import lru_cache
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from mortstat.base import checks
from mortstat.data import words

Sex: TypeAlias = Literal["male", "female", "total"]
ExposureType: TypeAlias = Literal["central", "initial"]
Population: TypeAlias = Literal["mid-year", "start", "end"]

MAX_AGE = 200
MAX_YEAR = 9999

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
_FOOTNOTE = re.compile(
    r"(?<=\w|\+)\s*(\*+|†|‡|[⁰¹²³⁴-⁹]+[)⁾]?|\[[\w ]{1,10}\]|\([a-z]\)|\(\d\)|(?<= )\d\))$"
)
_NOTE_NUMBERS = re.compile(r"(\d.* (?:years?|over|older|ans?|plus))(?: \d\d?)+$")
_FILLERS = re.compile(rf"(?<![a-z]){words.AGE_FILLERS}(?![a-z])")
_ONE = re.compile(rf"\b{words.ONE}\b")
_WHOLE = r"(\d{1,9})(?:[.,]0+)?"
_SINGLE = re.compile(_WHOLE)
_EXPONENT = re.compile(r"\d\.\d+[eE]\+0\d")  # as numpy.savetxt writes
_RANGE = re.compile(rf"(\d{{1,9}}) ?(?:{words.UP_TO}| ) ?(\d{{1,9}})")
_HALF_OPEN = re.compile(rf"\[{_WHOLE}, ?{_WHOLE}\)|(\d{{1,3}}) ?{words.UP_TO_BELOW} ?(\d{{1,3}})")
_UNDER = re.compile(rf"{words.UNDER} ?(\d{{1,3}})")
_OVER = re.compile(
    rf"(\d{{1,3}}) ?(?:(?:{words.AND}\.? ?)?{words.OVER}|-)|(?:>=|≥|ge) ?(\d{{1,3}})"
)
_MONTHS = {1: words.JANUARY, 7: words.JULY, 12: words.DECEMBER}
_DATE = re.compile(
    r"(?P<year>\d{4})-(?P<month>\d\d)-\d\d(?:[ t][\d:]+)?"
    r"|(?P<one>\d\d?)[./](?P<two>\d\d?)[./](?P<last>\d{4})"
    rf"|(?:\d\d?\S{{0,2}} (?:de )?)?(?:{'|'.join(_MONTHS.values())}),? (?:de |\d\d?,? )?"
    r"(?P<worded>\d{4})"
)
# A provisional year, or the code that Statistics Netherlands gives a whole year.
_MARKED_YEAR = re.compile(r"(\d{4}) ?(?:[pr]|\([a-z .]+\)|jj00)")
_CODED = re.compile(r"([\w .@$-]+): ?(.+)")
# A code is in capitals, or short, or has digits; the word in "Note: 5" is none.
_CODE = re.compile(r"(?:[A-Z_][A-Z\d_-]*: ?|(?:[a-zA-Z]*[\d_][\w.-]*|[a-z]|[tT]ot): )(.+)")
_PERIOD = re.compile(r"(?<![\d.,])([12]\d{3})(?: ?(?:[-/_]|to|bis|a) ?(\d{4}|\d\d))?(?!\d|[.,]\d)")

_SEX_OF = {word: sex for sex, listed in words.SEXES.items() for word in listed.split()}


class Span(NamedTuple):
    """A run of ages or years; `width` is None where the label does not state it."""

    first: int
    width: int | None = None
    open_ended: bool = False

    def __str__(self) -> str:
        if self.open_ended:
            return f"{self.first}+"
        last = self.first + (self.width or 1) - 1
        return f"{self.first}-{last}" if last > self.first else str(self.first)


def plain(label: object) -> str:
    """Lower-case a label and strip its accents, footnote mark and spare spaces."""
    return unaccented(_FOOTNOTE.sub("", " ".join(str(label)[:200].split()).lower()))


def unaccented(written: str) -> str:
    if written.isascii():
        return written
    letters = unicodedata.normalize("NFKD", written.replace("æ", "ae").translate(_DASHES))
    return "".join(char for char in letters if not unicodedata.combining(char))


def _bare(label: object) -> str:
    """What is left of a label without its units: ``From 5 to 9 years`` gives ``5 to 9``."""
    written = _NOTE_NUMBERS.sub(r"\1", plain(label).replace("_", " "))
    written = re.sub(r"(?<=\d)-(?=[a-z]{4})|\bd['’]|(?<=[a-z]),", " ", written)
    written = re.sub(
        r"\b(und|oder|u\.) ?(alter\b|m\.$)", "+", written
    )  # älter, not the filler Alter
    return " ".join(_ONE.sub("1", _FILLERS.sub(" ", written)).split())


def _run(label: object) -> Span | None:
    if isinstance(label, str) and label.isdecimal() and len(label) < 10:  # the usual case
        return Span(int(label))
    if isinstance(label, Real) and not isinstance(label, bool):
        whole = not label < 0 and label < 1e9 and float(label).is_integer()
        return Span(int(float(label))) if whole else None
    if _EXPONENT.fullmatch(str(label)):
        return _run(float(str(label)))
    written = _bare(label)
    if match := _SINGLE.fullmatch(written):
        return Span(int(match[1]))
    for pattern, inclusive in ((_RANGE, 1), (_HALF_OPEN, 0)):
        if match := pattern.fullmatch(written):
            first, last = map(int, filter(None, match.groups()))
            return Span(first, last - first + inclusive) if last + inclusive > first else None
    return None


def code_and_label(label: object) -> tuple[str, ...]:
    """The two halves of ``REGION: Region`` or ``1: North``; none if it is not written so."""
    found = _CODED.fullmatch(str(label))
    return found.groups() if found else ()


def after_code(label: object) -> object:
    """SDMX files may write a code and its label as ``Y_LT1:Less than 1 year``."""
    coded = ":" in str(label) and _CODE.fullmatch(str(label))
    return coded[1] if coded else label


def age(label: object) -> Span | None:
    """Read ``65``, ``1-4``, ``< 1 year``, ``105+`` and the like; None if it is no age."""
    return _age(label if isinstance(label, Hashable) else str(label))


@lru_cache(maxsize=4096, typed=True)  # a reader asks about each label many times
def _age(label: object) -> Span | None:
    if (own := after_code(label)) is not label:
        code = str(label).partition(":")[0]  # Y65 says the age, and a bare 65 may be any code
        return _age(own) or (_age(code) if code.startswith("Y") else None)
    span = _run(label)
    if span is None:
        written = _bare(label)
        if match := _OVER.fullmatch(written):
            span = Span(int(match[1] or match[2]), open_ended=True)
        elif (match := _UNDER.fullmatch(written)) and int(match[1]) > 0:
            span = Span(0, int(match[1]))
        elif re.fullmatch(words.INFANTS, plain(label)):
            span = Span(0)
    return _within(span, MAX_AGE)


def _within(span: Span | None, limit: int) -> Span | None:
    if span is None or span.first + (span.width or 1) - 1 > limit:
        return None
    # "< 1" and "0" must be the same age.
    return span._replace(width=None) if span.width == 1 else span


def is_open_class(label: object) -> bool:
    """Whether a label stands for all ages above the others, without saying where they start."""
    return re.fullmatch(words.OPEN, plain(after_code(label))) is not None


def is_total(label: object) -> bool:
    """Whether a label marks a sum over ages or years, or another summary of them."""
    written = re.sub(r"^(total|_t): ?|( \d\d?)+$|:$", "", plain(after_code(label)))
    return bool(re.fullmatch(f"{words.TOTAL}|{words.SUMMARY}", written) if written else label)


def is_unknown(label: object) -> bool:
    written = plain(after_code(label)).removeprefix("unk:")
    return re.fullmatch(words.UNKNOWN, written) is not None


def periods(text: object, whole: bool = False) -> list[Span]:
    """The years and periods in a text, or that is the `whole` of it: ``1980/1982``, ``2018-20``."""
    written, found = plain(text), []
    for match in filter(None, [_PERIOD.fullmatch(written)] if whole else _PERIOD.finditer(written)):
        first, last = int(match[1]), match[2] or match[1]
        width = (int(last) - first) % 10 ** len(last) + 1
        found.append(Span(first, width if 1 < width <= 20 else None))
    return found


def year(label: object) -> Span | None:
    """Read ``1990``, ``1990-1994``, ``X1990``, ``mid-1990`` or a date; None if it is no year."""
    if label is pd.NaT:
        return None
    if hasattr(label, "year"):
        return Span(int(label.year))
    if isinstance(label, str) and not label.isdigit():
        label = re.sub(r"^mid[- ]*|^(\d{4}): ?(?=\1$)", "", plain(label))
        if date := _DATE.fullmatch(label):
            return Span(int(date["year"] or date["last"] or date["worded"]))
        if marked := _MARKED_YEAR.fullmatch(label):
            return Span(int(marked[1]))
    return _within(_run(label), MAX_YEAR)


def time_of_year(label: object) -> Population | None:
    """Where in its year a date falls, if it is at the start, the middle or the end."""
    date = len(str(label)) > 7 and _DATE.fullmatch(plain(label))
    if not date:
        return None
    if date["worded"]:
        month = next(key for key, name in _MONTHS.items() if re.search(name, date[0]))
    else:  # the day is the first of a month or the last, in either place
        parts = [int(date["month"])] if date["month"] else [int(date["one"]), int(date["two"])]
        month = max((part for part in parts if part <= 12), default=0)
    times: dict[int, Population] = {1: "start", 6: "mid-year", 7: "mid-year", 12: "end"}
    return times.get(month)


def sex(label: object) -> str | None:
    """Return "male", "female" or "total", or None if the label names none of them."""
    return _SEX_OF.get(re.sub(r"[\s._,+-]|(?<=[a-z])( \d\d?)+$", "", plain(after_code(label))))


def sex_argument(value: object) -> str:
    """Check the `sex` argument of a reader that knows only the three usual values."""
    return checks.choice("sex", sex(value) or value, words.SEXES)
