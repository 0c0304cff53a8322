"""Reading counts as people write them: with either decimal mark, grouped digits and flags."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data.readers.formats.sheets import CALCULATE, UNCALCULATED, Cell, tidy

DASHES = "-–—"

# Names a cell, from its column and its position there.
_Place = Callable[[int, int], str]

# Offices mark a figure as provisional, estimated or revised with letters or stars after it.
_FLAG = r"(?: [bcdefinprsuz]{1,3}| ?\([a-z]{1,2}\)| ?[EPRpr]| ?\*{1,3})?"
_MISSING = re.compile(
    r"|\.{1,6}|…|:( ?@?[a-z]{1,3})?|#?n[/.]?a\.?|<na>|nan|null|none|missing|suppressed|\[[cxz]\]"
    r"|not (applicable|available)|[x/·]|n\.?d\.?",
    re.IGNORECASE,
)
# A count withheld for confidentiality, as CDC WONDER, the ONS and Eurostat write it.
SUPPRESSED = re.compile(r"suppressed|\[c\]|: ?@?c", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u2009\u202f"


class AmbiguousMarkError(DataError):
    """The numbers alone do not show which mark is the decimal one."""


def _pattern(mark: str) -> str:
    spacer = f"[{_OTHER[mark]}{_SPACERS}]"
    # Groups of two before the last are the Indian lakh and crore.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{spacer}\d{{2,3}})*{spacer}\d{{3}}(?![eE][+-]?\d)"
    return rf"([+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?){_FLAG}"


def _line(*conditions: str) -> re.Pattern[str]:
    return re.compile(rf"^ *{''.join(conditions)}(?P<cell>.*[.,].*)", re.ASCII | re.MULTILINE)


_NUMBER = {mark: re.compile(_pattern(mark), re.ASCII) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", _OTHER[mark] + _SPACERS) for mark in _OTHER}
# Lines of text that are numbers under one mark only, and under both.
_PROOF = {m: _line(f"(?={_pattern(m)} *$)", f"(?!{_pattern(_OTHER[m])} *$)") for m in _OTHER}
_DOUBT = {m: _line(*(f"(?={_pattern(k)} *$)" for k in _OTHER), f"(?=.*[{m}])") for m in _OTHER}


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either convention, or a formula that may give one."""
    if not isinstance(cell, str) or cell == UNCALCULATED:
        return True
    return any(each.fullmatch(cell) for each in _NUMBER.values())


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or holds a usual sign for a missing value."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_figure(cell: Cell) -> bool:
    """Whether a cell holds a number, or a sign that stands in for one."""
    return cell != "" and (is_number(cell) or is_missing(cell) or str(cell) in DASHES)


def _as_lines(cells: np.ndarray) -> str:
    """The text cells, one to a line, so that one search covers them all."""
    if cells.dtype != object:
        return ""
    with suppress(TypeError):
        return "\n".join(cells.tolist())
    return "\n".join(cell if isinstance(cell, str) else "" for cell in cells)


def _groups_digits(lines: str, mark: str) -> bool:
    """Beside a bare 987, 1.230 is no decimal: a format that pads one would pad the other."""
    bare = [len(cell) for cell in re.findall(r"(?m)^ *(\d+) *$", lines) if cell != "0"]
    return 0 < max(bare, default=0) < 4 and bool(re.search(rf"(?m)[{mark}].*0 *$", lines))


def _decimal_mark(
    columns: Sequence[np.ndarray], delimiter: str | None, place: _Place, guess: str | None
) -> str:
    """Work out the decimal mark that the columns share; `guess` serves if they do not show it."""
    texts = [_as_lines(column) for column in columns]

    def examples(patterns: Mapping[str, re.Pattern[str]]) -> dict[str, str]:
        found = {}
        for mark, pattern in patterns.items():
            for which, lines in enumerate(texts):
                # 1.234.567 shows a decimal comma without holding one.
                twice = rf"[{_OTHER[mark]}]\d\d\d?[{_OTHER[mark]}]"
                if (mark in lines or re.search(twice, lines)) and (match := pattern.search(lines)):
                    at = min(lines.count("\n", 0, match.start()), len(columns[which]) - 1)
                    found[mark] = f"'{match['cell'].strip()}' ({place(which, at)})"
                    break
        return found

    proofs = examples(_PROOF)
    if len(proofs) == 2:
        raise DataError(
            f"{proofs['.']} needs a decimal point, but {proofs[',']} a decimal comma. "
            "Write all numbers alike."
        )
    if proofs or not (doubts := examples(_DOUBT)):
        return next(iter(proofs), ".")
    has_points = delimiter and any(column.dtype.kind == "f" for column in columns)
    if has_points or delimiter == "," or (delimiter in (" ", "  ") and "," not in doubts):
        return "."
    mark, example = next(iter(doubts.items()))
    if len(doubts) == 1 and any(_groups_digits(lines, mark) for lines in texts):
        return _OTHER[mark]
    if guess:
        return guess
    raise AmbiguousMarkError(
        f"In {example} the '{mark}' may mark decimals or thousands. Pass decimal='{mark}' for "
        f"decimals or decimal='{_OTHER[mark]}' for thousands, or save the numbers ungrouped."
    )


def _plain(cells: np.ndarray) -> np.ndarray | None:
    """The usual case, which needs no look at each cell: bare figures, with a point if any mark."""
    if cells.dtype == object and _as_lines(cells).encode().translate(None, b"0123456789. \n"):
        return None
    with suppress(ValueError):
        return cells.astype(float)
    with suppress(ValueError):
        return np.where((cells == ".") | (cells == ""), "nan", cells).astype(float)
    return None


def _values(
    cells: np.ndarray, mark: str, sign: Callable[[str], float | None], place: Callable[[int], str]
) -> tuple[np.ndarray, int]:
    codes, distinct = pd.factorize(cells)
    values, flagged = np.empty(len(distinct)), np.zeros(len(distinct), bool)
    for code, cell in enumerate(map(tidy, distinct)):
        if not isinstance(cell, str):
            values[code] = cell
        elif match := _NUMBER[mark].fullmatch(cell):
            values[code] = float(match[1].translate(_TO_PYTHON[mark]))
            flagged[code] = match[1] != cell
        elif (value := sign(cell)) is not None or is_missing(cell):
            values[code] = math.nan if value is None else value
        else:
            shown, where = cell[:40], place(int(np.argmax(codes == code)))
            remedy = (
                "Write 0 for none, or leave the cell empty if the count is unknown; or pass "
                f"labels={{{shown!r}: 0}} or labels={{{shown!r}: None}} to the same effect."
            )
            remedy = CALCULATE if cell.startswith("=") else remedy
            raise DataError(f"{where}: '{shown}' is not a number. {remedy}")
    return values[codes], int(flagged[codes].sum())


def counts(
    columns: Sequence[np.ndarray],
    delimiter: str | None,
    place: _Place,
    mark: str | None = None,
    guess: str | None = None,
    sign: Callable[[str], float | None] = lambda _: None,
) -> tuple[list[np.ndarray], int]:
    """Read columns as counts, NaN where missing; also count the cells that carry a flag.

    `mark` is the decimal mark if it is known, and `guess` one to take if the numbers could have
    either. `sign` gives the value of a text that is no number.
    """
    plain = [_plain(cells) for cells in columns]
    if not mark and delimiter in (",", " ", "  ") and all(each is not None for each in plain):
        mark = "."
    mark = mark or _decimal_mark(columns, delimiter, place, guess)
    read, flagged = [], 0
    for which, (cells, values) in enumerate(zip(columns, plain, strict=True)):
        if values is None or (mark == "," and cells.dtype == object):
            values, flags = _values(cells, mark, sign, partial(place, which))
            flagged += flags
        if (impossible := (values < 0) | np.isinf(values)).any():
            position = int(impossible.argmax())
            fault = "negative" if values[position] < 0 else "infinite"
            raise DataError(
                f"{place(which, position)}: the count {cells[position]} is {fault}. Correct it, "
                "or leave the cell empty if it is unknown."
            )
        read.append(values)
    return read, flagged
