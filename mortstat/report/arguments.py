"""The command line's arguments."""

import argparse
import ast
import datetime
import math
import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import mortstat
from mortstat.risk.ages import checked_date

# The readers' keywords, and the flags that set them.
READER_FLAGS = {
    "sex": "--sex",
    "country": "--country",
    "sheet": "--sheet",
    "age": "--age-column",
    "year": "--year-column",
    "deaths": "--deaths-column",
    "exposures_column": "--exposures-column",
    "sex_column": "--sex-column",
    "rates": "--rates-column",
    "quantity": "--quantity",
    "where": "--where",
    "labels": "--labels",
    "population": "--population",
    "decimal": "--decimal",
    "encoding": "--encoding",
    "exposure_type": "--exposure-type",
    "age_widths": "--age-widths",
    "open_ended": "--open-ended",
    "year_step": "--year-step",
}
# These take a second value, for women.
BY_SEX = ("basis", "improvements", "basis_scale")
# What is of no use without another flag.
_NEEDS = {
    "date": "portfolio",
    "dayfirst": "date",
    "basis": "portfolio",
    **dict.fromkeys(("basis_year", "basis_table", "basis_scale", "improvements"), "basis"),
}
_FLAGS = {**READER_FLAGS, "exposures": READER_FLAGS["exposures_column"]}
_TEXT = r"""'[^']*'|"[^"]*\""""
_KEYWORD = re.compile(
    rf"(?<![^\s])({'|'.join(_FLAGS)})="
    rf"({_TEXT}|\(deaths, exposures\)|\{{(?:{_TEXT}|[^'\"}}])*\}}|\d+|True)?"
)


class UsageError(ValueError):
    """The command line cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See 'mortstat report --help'.")


def _span(text: str) -> tuple[int | None, int | None]:
    match = re.fullmatch(r"\s*(\d{1,9})?\s*[-–:]\s*(\d{1,9})?\s*", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 60-89 or 1980-")
    low, high = (None if each is None else int(each) for each in match.groups())
    if low is not None and high is not None and low > high:
        raise argparse.ArgumentTypeError(f"{text!r} runs backwards; write {high}-{low}")
    return low, high


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the folder's name is empty; write . for this folder")
    return Path(os.path.expanduser(text))


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _share(text: str) -> float:
    """A number such as 0.03 or 3%; NaN if the text is none."""
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return math.nan


def _rate(text: str) -> float:
    if not -0.5 < (rate := _share(text)) < 0.5:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate of interest such as 0.03 or 3%")
    return rate


def _scale(text: str) -> float:
    if not 0 < (scale := _share(text)) <= 20:
        raise argparse.ArgumentTypeError(f"{text!r} is not a multiple such as 0.9 or 90%")
    return scale


def _number_or_file(text: str) -> float | str:
    return text if math.isnan(share := _share(text)) else share


def _frequency(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 365):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of payments a year, such as 12")
    return int(text)


def _date(text: str) -> datetime.date | None:
    try:
        return checked_date(text, None)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a day such as 2025-03-31") from None


def _assignment(text: str) -> tuple[str, str]:
    # A label may hold the sign itself, as >=90 does.
    name, sign, value = text.rpartition("=")
    if not (sign and name):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def _where(assignments: list[tuple[str, str]]) -> dict[str, object]:
    where: dict[str, object] = {}
    for name, _ in assignments:
        listed = [value for column, value in assignments if column == name]
        run = re.fullmatch(r"(\d{1,4})\.\.(\d{1,4})", listed[0])
        one = range(int(run[1]), int(run[2]) + 1) if run else listed[0]
        where[name] = one if len(listed) == 1 else listed
    return where


def reader_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The readers' keywords that the command line gives."""
    given = {name: getattr(arguments, name) for name in READER_FLAGS}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name == "where":
            given[name] = _where(value)
        elif name == "labels":
            given[name] = {label: meant or None for label, meant in value}
        elif isinstance(value, list):
            given[name] = value[0] if len(value) == 1 else tuple(value)
    return given


def _assignments(flag: str, written: str) -> str:
    """A dict that a message shows, as the flags that would give it."""
    listed = re.sub(r"range\((\d+), (\d+)\)", lambda m: f"'{m[1]}..{int(m[2]) - 1}'", written)
    try:
        items = ast.literal_eval(listed).items()
    except (ValueError, SyntaxError):
        return flag
    pairs = ((name, each) for name, to in items for each in (to if isinstance(to, list) else [to]))
    texts = (f"{name}={'' if each is None else each}" for name, each in pairs)
    # Joined to its flag, a label such as - is not taken for another flag.
    return " ".join(f"{flag}{'=' if t.startswith('-') else ' '}{shlex.quote(t)}" for t in texts)


def with_flags(message: str) -> str:
    """Reword a reader's advice, such as ``sex='total'``, for the command line."""

    def flag(match: re.Match[str]) -> str:
        if (match[2] or "").startswith("{"):
            return _assignments(_FLAGS[match[1]], match[2])
        value = {"(deaths, exposures)": "DEATHS EXPOSURES", "True": ""}.get(match[2], match[2])
        return " ".join(filter(None, [_FLAGS[match[1]], value]))

    message = message.replace("with None to leave", "with nothing after the = to leave")
    return _KEYWORD.sub(flag, message.replace("give a list to add", "repeat the flag to add"))


def _add_valuation(add: Callable[..., object]) -> None:
    add(
        "--interest",
        type=_rate,
        default=0.04,
        metavar="RATE",
        help="the yearly rate for annuities and the portfolio (default: %(default)s)",
    )
    add("--frequency", type=_frequency, default=1, metavar="N", help="payments a year: 12 monthly")
    add("--advance", action="store_true", help="pay at the start of each period, not at its end")
    add("--portfolio", metavar="FILE", help="a CSV or xlsx file of members, to be valued")
    add("--date", type=_date, metavar="DAY", help="value them on a day such as 2025-03-31")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether a birth on 01/02/1950 is in February, if no date shows it",
    )
    add(
        "--basis",
        nargs="+",
        metavar="FILE",
        help="a life table or an XTbML file to value them on too; with --sex both, the men's and "
        "then the women's, as for --improvements and --basis-scale",
    )
    add("--basis-year", type=int, metavar="YEAR", help="the calendar year of that table's rates")
    add("--basis-table", metavar="WORDS", help="one of several in an XTbML file, such as ultimate")
    add("--basis-scale", type=_scale, nargs="+", metavar="X", help="multiplies its q, such as 90%%")
    add(
        "--improvements",
        type=_number_or_file,
        nargs="+",
        metavar="RATE|FILE",
        help="its yearly improvements, such as 1.5%%, or an XTbML or CSV file (default: none)",
    )


def _add_readers(add: Callable[..., object]) -> None:
    add(
        "--sheet",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the workbook's sheet, or its sheets of deaths and of exposures",
    )
    for keyword, flag in READER_FLAGS.items():
        if flag.endswith("-column"):
            explained = "if its header is not recognised; give it twice to name it in each file"
            add(flag, dest=keyword, action="append", metavar="NAME", help=explained)
    add("--quantity", choices=["m", "q"], help="the first file holds death rates, or probabilities")
    add(
        "--where",
        type=_assignment,
        action="append",
        metavar="COLUMN=VALUE",
        help="the rows to keep; several values of one column, or a run such as 1..53, are added up",
    )
    add(
        "--labels",
        type=_assignment,
        action="append",
        metavar="LABEL=MEANING",
        help="such as Babies=0 or 1=male; with no meaning, the label's rows are left out",
    )
    add(
        "--population",
        choices=["mid-year", "start", "end"],
        help="when in the year the populations were counted; the last two are averaged",
    )
    add("--age-widths", type=int, metavar="N", help="the years in every age group")
    add(
        "--open-ended",
        action=argparse.BooleanOptionalAction,
        help="whether the last age takes in all older ages",
    )
    add("--year-step", type=int, metavar="N", help="the years in a period; 1 for census years")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , if the file is ambiguous")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add(
        "--exposure-type",
        choices=["central", "initial"],
        help="person-years lived (the default), or people alive at the start of the year",
    )


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Read the arguments; the readers' keywords keep their own names."""
    parser = _Parser(prog="mortstat", description=mortstat.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mortstat {mortstat.__version__}")
    purpose = "fit the standard models, forecast, and write an HTML page with tables and figures"
    commands = parser.add_subparsers(required=True, metavar="report")
    report = commands.add_parser(
        "report", help=purpose, description=f"F{purpose[1:]}.", allow_abbrev=False
    )
    add = report.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="an HMD folder or zip; a table or workbook; or the deaths and then the exposures "
        "(default: the bundled Danish data)",
    )
    add(
        "--sex",
        metavar="S",
        help="male, female or total (Denmark: male; HMD: total); both is the total, and each sex",
    )
    add("--country", metavar="CODE", help="such as AUS, for an HMD download of many countries")
    add(
        "--ages",
        type=_span,
        metavar="A-B",
        help="such as 60-98 (default: 60 to at most 99, and from 0 for life "
        "expectancy at birth and the projection's files)",
    )
    add("--years", type=_span, metavar="A-B", help="such as 1974-2012 (default: the last 50)")
    add(
        "--out",
        type=_folder,
        default="mortstat-report",
        metavar="DIR",
        help="the folder to write to (default: %(default)s)",
    )
    add("--label", metavar="TEXT", help="the population's name in titles")
    add("--pdf", action="store_true", help="save the figures as PDF as well as PNG")
    add(
        "--reference",
        nargs="+",
        action="extend",
        metavar="PATH",
        help="comparable populations for the ensemble to borrow from: a folder or file for each, "
        "or the word western for the bundled summary of eleven countries",
    )
    _add_valuation(report.add_argument_group("pensions").add_argument)
    _add_readers(report.add_argument_group("tables and workbooks").add_argument)
    arguments = parser.parse_args(argv)
    for name, needed in _NEEDS.items():
        if getattr(arguments, name) is not None and not getattr(arguments, needed):
            parser.error(f"{flag_of(name)} needs {flag_of(needed)}")
    arguments.both = (arguments.sex or "").lower() == "both"
    return arguments
