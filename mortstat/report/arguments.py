"""The command line's arguments."""

import argparse
import os
import re
from pathlib import Path
from typing import NoReturn

import mortstat

# The readers' keywords, and the flags that set them.
READER_FLAGS = {
    "sex": "--sex",
    "sheet": "--sheet",
    "age": "--age-column",
    "year": "--year-column",
    "deaths": "--deaths-column",
    "exposures": "--exposures-column",
    "sex_column": "--sex-column",
    "decimal": "--decimal",
    "encoding": "--encoding",
    "exposure_type": "--exposure-type",
}
_KEYWORD = re.compile(rf"(?<=\s)({'|'.join(READER_FLAGS)})=('[^']*'|\(deaths, exposures\))?")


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


def with_flags(message: str) -> str:
    """Reword a reader's advice, such as ``sex='total'``, for the command line."""

    def flag(match: re.Match[str]) -> str:
        value = "DEATHS EXPOSURES" if match[2] == "(deaths, exposures)" else match[2]
        return " ".join(filter(None, [READER_FLAGS[match[1]], value]))

    return _KEYWORD.sub(flag, message)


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
    add("--sex", metavar="S", help="male, female or total (Denmark: male; HMD: total)")
    add("--ages", type=_span, metavar="A-B", help="such as 60-98 (default: 60 to at most 99)")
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

    add = report.add_argument_group("tables and workbooks").add_argument
    add(
        "--sheet",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the workbook's sheet, or its sheets of deaths and of exposures",
    )
    for keyword, flag in READER_FLAGS.items():
        if flag.endswith("-column"):
            add(flag, dest=keyword, metavar="NAME", help="if its header is not recognised")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , if the file is ambiguous")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add(
        "--exposure-type",
        choices=["central", "initial"],
        help="person-years lived (the default), or people alive at the start of the year",
    )
    return parser.parse_args(argv)
