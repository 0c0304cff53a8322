"""What a column holds, going by its name."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data import words as known
from mortstat.data.readers.formats.sheets import Cell

# The columns that the user names outright, by role.
Names: TypeAlias = Mapping[str, Hashable]


class Shared(str):
    """A column's name that was given once for two files, so that one of them may lack it."""


class Implied(str):
    """A key of `where` that a reader has added, and that advice to the user leaves out."""


# Patterns for a name's letters and digits. Where several columns fit, the earlier pattern wins.
_AGE = r"(singleyear(of)?|fiveyear|tenyear)?age(s|group|groups|band|class|grp)?"
_NUMBER_OF = r"(numberof|noof|num|n|observed|registered|anzahl(der)?|nombrede|numerode|anta[l]+)?"
_SYNONYMS = {
    "age": (
        rf"age(x|inyears|years|atdeath|lastbirthday)|{known.AGE}",
        _AGE,
        rf"{_AGE}code|agestart|x|a",
    ),
    "year": (
        rf"(calendar|registration)years?|yearof(death|registration)|(?!period){known.YEAR}",
        rf"period|{known.YEAR}|{known.TIME}",
        r"yearcode|t",
    ),
    "sex": (known.SEX, rf"{known.SEX}(code|atbirth|of.*)"),
    "deaths": (rf"{_NUMBER_OF}{known.DEATHS}(counts?|registrations)?|dxt?|dths?", r"d"),
    "exposures": (
        r"(central)?(exposures?|exposed)(torisk)?|etr|personyears|pyrs?|exposition",
        # "ex" may be a life expectancy, so beside a population it is a tie and not a win.
        rf"(estimated)?(midyear|mean|average|resident)?{known.POPULATION}(size|counts?|estimates?)?"
        r"|expo?s?|ext?c?|[np]xt?",
        r"e|n|py",
    ),
    "rates": (r"n?mxt?|(central)?(death|mortality)?rates?", r"n?qxt?"),
    "value": (known.VALUE,),
}
_KEYWORDS = {"sex": "sex_column"}
_LIFE_TABLE_SYMBOL = re.compile(r"\bn?([mqpldeta]) ?x\b|\b([mq])xt\b|\b(q)\b(?! \d\b)")
_PROBABILITY = re.compile(r"\bprob(s?\b|abilit|death)|wahrscheinlichkeit|\bquotient")
_SCALED = re.compile(r"thousand|million|(?<!\d)(1[ ,.]?)?000(?!\d)")
_HINTS = {
    "rates": r"rates?|mx|taux|tasas?|sterbeziffern?|sterberaten?",
    "deaths": rf"{known.DEATHS}|dxt?",
    "exposures": r"exposures?|expos?|ext?",
    "population": known.POPULATION,
}


class Heading(NamedTuple):
    """A column's name in comparable form, and the sex that it names, if any."""

    key: str
    sex: str | None


def words(name: object) -> list[str]:
    """The words and numbers of a name, with camelCase taken apart."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)[:2000])
    written = labels.plain(spaced) if len(spaced) < 200 else labels.unaccented(spaced.lower())
    return re.findall(r"[^\W\d_]+|\d+", written)


def mentions(name: object, pattern: str) -> bool:
    """Whether one of a name's words fits the pattern."""
    return any(re.fullmatch(pattern, word) for word in words(name))


@lru_cache(maxsize=4096, typed=True)  # the search for a header asks about each cell many times
def heading(cell: Cell) -> Heading:
    """Take ``Male deaths (number)`` apart into ``deaths`` and ``male``."""
    name = re.sub(r"[(\[][^()\[\]]*[)\]]", lambda m: m[0] if sex_in(m[0]) else "", str(cell)[:200])
    if sex := labels.sex(name):
        return Heading("t" if name.lower() == "t" else "", sex)
    name = re.sub(r"(?i)both sexes", "both", name)
    parts = words(re.sub(r"(?i)(?<=\w)['’]s\b", "", name))
    sexes = {labels.sex(part): part for part in reversed(parts) if part != "t"}
    both = "male" in sexes and "female" in sexes
    sex = "total" if both else next((s for s in ("male", "female", "total") if s in sexes), None)
    return Heading("".join(part for part in parts if not sex or part != sexes.get(sex)), sex)


def _halves(cell: Cell, role: str) -> list[str]:
    """The keys of SDMX's ``code: label``. In "Deaths: per 1,000" the first half is no code."""
    two = labels.code_and_label(cell)
    if role in ("deaths", "exposures", "rates"):
        two = two[1:] if labels.after_code(cell) != cell else ()
    return [heading(each).key for each in two]


def matches(header: Sequence[Cell], role: str, names: Names) -> list[int]:
    """The columns that best fit a role."""
    if role in names:
        exact = [i for i, cell in enumerate(header) if str(cell) == str(names[role])]
        wanted = labels.plain(names[role])
        found = exact or [i for i, cell in enumerate(header) if labels.plain(cell) == wanted]
        coded = (labels.code_and_label(labels.plain(cell)) for cell in header)
        found = found or [i for i, two in enumerate(coded) if wanted in two]
        if found or not isinstance(names[role], Shared):
            return found
    taken = {labels.plain(name) for name in names.values()}
    keys = {
        i: heading(c).key for i, c in enumerate(header) if not (taken and labels.plain(c) in taken)
    }
    for pattern in _SYNONYMS[role]:
        if found := [i for i, key in keys.items() if re.fullmatch(pattern, key)]:
            return found
    halves = {i: _halves(header[i], role) for i in keys if ":" in str(header[i])}
    for pattern in _SYNONYMS[role] if halves else ():
        if found := [i for i in halves if any(re.fullmatch(pattern, key) for key in halves[i])]:
            return found
    return []


def listed(header: Sequence[Cell]) -> str:
    """The first columns of a header, for a message."""
    names = [f"'{str(cell)[:30]}'" for cell in header if cell != ""]
    return ", ".join([*names[:12], "…"] if len(names) > 12 else names)


def absent(
    source: str, header: Sequence[Cell], role: str, names: Names, keyword: str = ""
) -> DataError:
    """The error for a column that is needed and was not found."""
    keyword = keyword or _KEYWORDS.get(role, role)
    if role in names:
        return DataError(
            f"{keyword}='{names[role]}' is not a column of {source}. Choose among {listed(header)}."
        )
    other = {
        "exposures": ", or give the exposures as a second table",
        "deaths": ", or a column of rates with rates=",
    }.get(keyword, "")
    return DataError(
        f"{source} has no {role} column among {listed(header)}. Name it with {keyword}={other}."
    )


def only(
    source: str, header: Sequence[Cell], role: str, columns: Sequence[int], keyword: str = ""
) -> int:
    """The one column in `columns`."""
    if len(columns) > 1:
        raise DataError(
            f"{source} has several columns that could hold the {role}: "
            f"{listed([header[i] for i in columns])}. Name one with "
            f"{keyword or _KEYWORDS.get(role, role)}=, or remove the others."
        )
    return columns[0]


def is_life_table(header: Sequence[Cell]) -> bool:
    """Whether the columns are a life table's, whose dx and ex look like deaths and exposures."""
    return {"qx", "lx"} <= {heading(name).key for name in header}


def life_table_symbols(name: object) -> set[str]:
    """The life table's columns that a name speaks of: "q" for ``nqx`` or ``death probability``."""
    written = " ".join(words(name))
    symbols = {"".join(groups) for groups in _LIFE_TABLE_SYMBOL.findall(written)}
    if _PROBABILITY.search(written):
        symbols.add("p" if "surviv" in written else "q")
    return symbols


def is_place(name: Cell) -> bool:
    """Whether a column's name is one of those for countries and regions."""
    return any(re.fullmatch(known.PLACE, k) for k in (heading(name).key, *_halves(name, "place")))


def is_rate(name: Cell) -> bool:
    """Whether a column's name is one of those for death rates."""
    return "rates" in kinds_in(str(name)) or bool(matches([name], "rates", {}))


def is_scaled(name: Cell) -> bool:
    """Whether a column's name says that it counts thousands or millions."""
    return _SCALED.search(str(name).lower()) is not None and not is_rate(name)


def sex_in(caption: str) -> str | None:
    """The one sex that a file's or sheet's name spells out."""
    sexes = {
        labels.sex(word) for word in words(re.sub(r"(?i)isle.of.man", "", caption)) if len(word) > 2
    } & {"male", "female"}
    return sexes.pop() if len(sexes) == 1 else None


def population_in(caption: str) -> str:
    """What is left of ``EW male deaths`` without the sex and the measure."""
    parts = re.split(r"[\s_]+", caption)
    return " ".join(p for p in parts if p and not sex_in(p) and len(kinds_in(p)) < len(words(p)))


def kind_of(caption: str) -> str | None:
    """The one of deaths, rates and exposures that a name speaks of; a population is exposure."""
    kinds = {"exposures" if kind == "population" else kind for kind in kinds_in(caption)}
    return kinds.pop() if len(kinds) == 1 else None


def kinds_in(caption: str) -> set[str]:
    """Which of rates, deaths, exposures and population a name or title speaks of."""
    kinds = {kind for kind, hint in _HINTS.items() if mentions(caption, hint)}
    return kinds - {"deaths"} if "rates" in kinds else kinds
