"""Finding a life table in a sheet, and its columns of m, q, l and e for each sex."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Literal, TypeAlias

from mortstat.base.errors import DataError
from mortstat.data import labels, words
from mortstat.data.readers.formats.containers import Container
from mortstat.data.readers.formats.sheets import Cell, Sheet, cell_at
from mortstat.data.readers.parsing import headers, layout
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.numerals import is_figure, is_number
from mortstat.data.readers.parsing.request import Request

Likeness: TypeAlias = Literal["sure", "perhaps"] | None

# The quantities that give rates, from the best to the worst.
SOURCES = ("m", "q", "l")

_HEADER_ROWS = 12
_SHEETS_GLIMPSED = 8
# As in qx, nqx, q(x), q_x, q(x,n) and 1000qx.
_SYMBOL = re.compile(
    r"(?i)(?<![^\W\d_])(?:n_?)?([mqledpntcsa])(?:_?xt?(?![^\W\d_])| ?\(x(?:[,;][^()]{1,6})?\))"
    r"|^n?([mql]) x$|^(q)$"
)
# Without case or accents. The first that fits decides. A "mortality rate" may be m or q.
_WORDS = {
    "": r"margin|marge\b|m\.e\.|error|\b(se|sd|ci|lower|upper|var)\b|varian|confiden|improvement",
    "L": r"years lived|person.years|pylived|annees (de vie )?vecues|stationa|durchleb",
    "e": r"expecta|life ?exp|lebenserwartung|esperan[cz]|speranza|levensverwachting",
    "p": r"prob.*(surviv|survie|soprav)|surviv.*(prob|ratio|rate)|u?e?berlebenswahr",
    "q": r"prob.*(death|dying|deces|mort|muerte)|death.?prob|sterbewahrsch|quotients?\b"
    r"|riesgo de muerte|sterftekans|d[oø]dsrisk|d[oø]dssanns",
    "l": r"survivors|surviving|survivants|left alive|number (of )?(lives|alive|living)"
    r"|u?e?berlebende|supervivientes|sobreviv|sopravviventi|kvarlevande",
    "m": r"(death|central|central mortality).?rate|(taux|tasa) de mortali|sterbe(rate|ziffer)",
}
_BOTH = r"both|persons|unisex|zusammen|insgesamt|gesamt|beide|total|ensemble"


def _unbroken(name: object) -> str:
    """A heading without the hyphens and breaks that fit it into a narrow column."""
    return " ".join(re.sub(r"(?<=\w)-\s+(?=[a-zäöü])", "", str(name)[:300]).split())


@lru_cache(maxsize=4096, typed=True)
def symbol(name: Cell) -> str:
    """The letter of the life table's column that a heading names; "" if it names none.

    Only "L" is a capital. It may yet be l, in a table whose headings are all capitals.
    """
    written = _unbroken(name)
    bare = labels.unaccented(written.lower()).replace("_", " ")
    worded = next((letter for letter, said in _WORDS.items() if re.search(said, bare)), None)
    letters = ["".join(each) for each in _SYMBOL.findall(re.sub(r"(?<=x)(?=[A-Z])", " ", written))]
    if worded in ("", "L", "l") or not letters:
        return worded or ""
    return letters[-1] if letters[-1] == "L" else letters[-1].lower()


def commutation(sheet: Sheet, at: int) -> set[int]:
    """The columns of discounted values under this header, whose Mx is no rate and Nx no people."""
    letters = [symbol(cell) for cell in sheet.rows[at]]
    first = next((row for row in sheet.rows[at + 1 :] if sum(map(is_number, row)) > 2), [])
    large = [i for i in range(len(letters)) if re.match(r"[1-9][^eE]{2,}$", str(cell_at(first, i)))]
    is_discounted = {"c", "s"} & {*letters} or "m" in (letters[i] for i in large)
    if not (is_discounted and {"d", "n"} <= {*letters} and {"q", "l", "L"} & {*letters}):
        return set()
    return {i for i in large if letters[i] in ("m", "n")}


def _is_data(row: list[Cell], request: Request) -> bool:
    """Whether a row has numbers, other than the columns' own or the years above them."""
    numbers = [cell for cell in row[1:] if is_number(cell)]
    written = [str(cell).removesuffix(".0") for cell in row if cell != ""]
    if len(written) > 3 and written == [str(i + 1) for i in range(len(written))]:
        return False
    are_years = all(request.read("year", cell) for cell in numbers)
    return bool(numbers) and (not are_years or any(request.read("age", cell) for cell in row))


def _with_women(header: list[Cell]) -> list[Cell]:
    """Actuaries write qx for men beside qy for women."""
    found = [re.fullmatch(r"(?i)([mqle])[_ (]*([xy])\)?", str(cell)) for cell in header]
    if {each[2].lower() for each in found if each} != {"x", "y"}:
        return header
    names = (each and f"{each[1]}x {'male' if each[2] in 'xX' else 'female'}" for each in found)
    return [name or cell for name, cell in zip(names, header, strict=True)]


def _by_symbols(sheet: Sheet, at: int, request: Request) -> Layout | None:
    """A long table in whose header this row names the quantities."""

    def named(row: list[Cell]) -> list[int]:
        return [i for i, cell in enumerate(row) if i and symbol(cell) in (*SOURCES, "L")]

    if not (columns := named(layout.header_at(sheet, at))):
        return None
    if any(map(is_number, sheet.rows[at])):  # a row of data, which says what it holds
        return None
    below = range(at + 1, min(at + 1 + _HEADER_ROWS, len(sheet.rows)))
    start = next((n for n in below if _is_data(sheet.rows[n], request)), None)
    if start is None:
        return None
    last = max(n for n in range(at, start) if n == at or any(sheet.rows[n][columns[0] :]))
    last = at if sheet.is_frame else last
    lines = [layout.header_at(sheet, at), *sheet.rows[at + 1 : last + 1]]
    years = {str(each) for row in lines for cell in row[1:] for each in labels.periods(cell)}
    is_wide = len(years - {"1000"}) > 1 or any(request.read("year", c) for c in lines[-1][1:])
    is_wide |= at > 0 and sum(bool(labels.periods(c, whole=True)) for c in sheet.rows[at - 1]) > 1
    # The letters decide over the words above them, and over formulas such as T(x)/l(x) below.
    lettered = [sum(bool(_SYMBOL.search(str(row[i]))) for i in named(row)) for row in lines]
    if is_wide or max(lettered[1:], default=0) >= max(lettered[0], 1):
        return None
    width = max(map(len, [*lines, sheet.rows[start]] if last > at else lines))
    upper = [row for row in sheet.rows[:at] if len(row) - row.count("") > 1]  # titles aside
    above = layout.joined_down(upper[-3:], width)
    own = layout.joined_down(lines, width)
    header = [cell_at(lines[0], i) or own[i] or above[i] for i in range(width)]
    down, probe = dict[str, int](), sheet.rows[start : start + 3]
    for kind in ("year", "age"):
        free = [i for i in range(width) if i not in down.values() and not symbol(own[i])]
        found = [i for i in free if any(request.read(kind, cell_at(row, i)) for row in probe)]
        hint = {"year": f"{words.YEAR}|{words.TIME}", "age": words.AGE}[kind]
        likely = (
            [i for i in headers.matches(header, kind, {}) if i in found],
            [i for i in found if headers.mentions(f"{above[i]} {own[i]}", hint)],
            found[:1] if kind == "age" and found[:1] < columns[-1:] else [],
        )
        if chosen := next(filter(None, likely), None):
            down[kind] = chosen[0]
    # Spaces split any text, and may by chance leave a number under a word such as "survivors".
    is_even = not (sheet.delimiter or "").startswith(" ") or len(probe[0]) == len(lines[0])
    has_figures = any(is_figure(cell_at(row, i)) for row in probe for i in columns)
    if "age" not in down or not (is_even and has_figures):
        return None
    return Layout(sheet, request, at, last, header, _with_women(header), down)


def search(trials: Sequence[Sheet], request: Request) -> Layout | None:
    """Find a table with a column for each quantity."""
    table = layout.search(trials, request, [[_by_symbols]])
    return layout.with_sex(table) if table else None


def _likeness(trials: Sequence[Sheet]) -> Likeness:
    cells = {cell for each in trials for row in each.rows for cell in row}
    if not any(symbol(c) in ("q", "l", "L") for c in cells if re.search("[^ -@]", str(c))):
        return None  # the search for a header is slow in a wide table
    request = Request(is_life_table=True)
    if table := layout.search(trials, request, [[_by_symbols]]):
        named = table.header
    elif table := layout.search(trials, request):
        named = [cell for row in table.sheet.rows for cell in dict.fromkeys(row)]
    else:
        return None
    has_people = headers.matches([cell for cell in named if not symbol(cell)], "exposures", {})
    if not has_people and any(symbol(c) == "l" and _SYMBOL.search(str(c)) for c in named):
        return "sure"
    return "perhaps" if {"q", "l"} & {*map(symbol, named)} else None


def likeness(source: Container) -> Likeness:
    """Whether a file's first rows are those of a life table."""
    found: Likeness = None
    for read in list(source.parts.values())[:_SHEETS_GLIMPSED]:
        with suppress(DataError):
            if (found := _likeness(read()) or found) == "sure":
                break
    return found


def sex_named(cell: Cell) -> str:
    """The sex that a heading names, beside its symbol or alone."""
    rest = _SYMBOL.sub(" ", re.sub(r"(?<=x)(?=[A-Z])", " ", _unbroken(cell))).strip(" _.-(),")
    rest = re.sub(r"(?i)(?<=lich)e[sr]?\b", "", rest)  # männliches Geschlecht
    spelled = {labels.sex(word) for word in headers.words(rest) if len(word) > 2}
    if {"male", "female"} <= spelled:
        return "total"
    own = labels.sex(rest) or headers.sex_in(rest)
    return own or ("total" if headers.mentions(rest, _BOTH) else "")


def _sexes(table: Layout, columns: list[int], is_split: bool) -> list[str]:
    """The sex of each of one quantity's columns: in its heading, or over its block."""
    if "sex" in table.down:
        return [""] * len(columns)
    own = [sex_named(table.names[i]) for i in columns]
    if {"male", "female"} & {*own} and len({*own}) == len(own):
        return [each or "total" for each in own]
    for row in reversed(table.sheet.rows[: table.last + 1]):
        named = [(i, sex) for i, cell in enumerate(row) if (sex := sex_named(cell))]
        if {"male", "female"} <= {sex for _, sex in named} and is_split:
            if len(named) == len(columns):  # a heading may stand anywhere above its block
                return [sex for _, sex in named]
            spread = layout.spread_out(row, 0, len(table.header))
            return [sex_named(spread[i]) or labels.plain(spread[i]) for i in columns]
    return [each if each != "total" else "" for each in own]


def _are_survivors(table: Layout, column: int) -> bool:
    """Whether a column headed Lx starts at a radix, as years lived do not."""
    first = next(filter(is_number, table.body.columns[column][:20].tolist()), "")
    return re.fullmatch(r"10*", re.sub(r"\W", "", str(first).strip())) is not None


def by_symbol(table: Layout) -> dict[str, dict[str, list[int]]]:
    """The columns of each quantity that the header names, by sex ("" for none)."""
    skipped = {*table.down.values(), *commutation(table.sheet, table.top)}
    letters = {i: symbol(name) for i, name in enumerate(table.names) if i not in skipped}
    if not table.across and table.last > table.top:  # a quantity may span the sexes below it
        for i in letters:
            is_spanned = cell_at(table.sheet.rows[table.top], i) == "" and sex_named(table.names[i])
            letters[i] = letters[i] or (letters.get(i - 1, "") if is_spanned else "")
    lives = [i for i, letter in letters.items() if letter in ("l", "L")]
    is_cased = {"l", "L"} <= {*letters.values()}
    if (
        not is_cased
        and not table.across
        and (full := [i for i in lives if _are_survivors(table, i)])
    ):
        letters |= {i: "l" if i in full else "L" for i in lives}
    is_split = any([*letters.values()].count(letter) > 1 for letter in SOURCES)
    found: dict[str, dict[str, list[int]]] = {}
    for letter in (*SOURCES, "e"):
        columns = [i for i in letters if letters[i] == letter]
        sexes = (
            [sex_named(table.names[i]) for i in columns]
            if table.across
            else _sexes(table, columns, is_split)
        )
        for column, sex in zip(columns, sexes, strict=True):
            found.setdefault(letter, {}).setdefault(sex, []).append(column)
    return found


def with_own_ages(table: Layout, column: int) -> Layout:
    """The table with the ages that stand nearest before a column: each sex may have its own."""
    if table.across:
        return table
    name = table.header[table.down["age"]]
    same = [i for i in range(column) if table.header[i] == name != ""]
    return replace(table, down={**table.down, "age": same[-1]}) if same else table
