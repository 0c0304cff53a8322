"""Picking the files to read from the database's folders and zips, of one country or of many."""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

from mortstat.base.errors import DataError
from mortstat.data.notes import some
from mortstat.data.readers.formats.files import File, Folder

_KINDS = "deaths|exposures|mx|population"
_NAME = re.compile(
    rf"(?P<before>(.*/)?([^/]*[._ -])?)(?P<kind>{_KINDS})"
    r"(?P<abridged>5)?([_ -]?(?P<ages>\d{1,2})x(?P<years>\d{1,2}))?"
    r"(?P<after>[._ -](?!lexis)[^/]*)?\.(txt|csv)(\.gz)?",
    re.IGNORECASE,
)
# Folders that sort the files by what they hold, and not by country.
_SORTING = re.compile(rf"(?i)stats|(death_rates|{_KINDS})5?(_\d+x\d+)?")

# A population's files, by what they hold and the widths of their ages and years.
_Held: TypeAlias = dict[tuple[str, int, int], Callable[[], File]]


def _best(held: _Held) -> list[Callable[[], File]]:
    """The finest grid that the files can give, by the most direct route."""
    for ages, years in sorted({key[1:] for key in held}):
        for route in (
            (("deaths", ages, years), ("exposures", ages, years)),
            (("mx", ages, years), ("exposures", ages, years)),
            (("deaths", ages, years), ("population", ages, 1)),
        ):
            if all(key in held for key in route):
                return [held[key] for key in route]
    return []


def _populations(folders: Sequence[Folder], depth: int) -> dict[tuple[str, ...], _Held]:
    """The files down to a depth, by the parts of their paths that can name a country."""
    found: dict[tuple[str, ...], _Held] = {}
    for folder in folders:
        for path, load in folder.entries.items():
            if path.count("/") <= depth and (match := _NAME.fullmatch(path)):
                parts = [*match["before"].split("/"), match["after"] or ""]
                key = tuple(p.strip("._ -") for p in parts if p and not _SORTING.fullmatch(p))
                ages, years = int(match["ages"] or match["abridged"] or 1), int(match["years"] or 1)
                found.setdefault(key, {})[match["kind"].lower(), ages, years] = load
    return found


def _name(key: tuple[str, ...]) -> str:
    return next((part for part in reversed(key) if part.isupper()), "/".join(key))


def choose(folders: Sequence[Folder], country: str | None) -> tuple[list[File], bool]:
    """The files nearest the top that give data, and whether their paths name the country."""
    source = " and ".join(folder.name for folder in folders)
    everything = _populations(folders, 99)
    named = {key for key in everything if country and country.upper() in map(str.upper, key)}
    for depth in (0, 1, 2, 99):
        groups = _populations(folders, depth)
        pairs = {key: pair for key in named or groups if (pair := _best(groups.get(key, {})))}
        if len(pairs) > 1:
            codes = sorted(set(map(_name, pairs)))
            lacks = f", but not {country!r}" if country and not named else ""
            raise DataError(
                f"{source} holds {len(pairs)} populations{lacks}: {some(codes, 60)}. Choose one, "
                f"as in country={codes[0]!r}, or name its deaths file and its exposures file."
            )
        if pairs:
            return [load() for load in pairs.popitem()[1]], bool(named)
    # One file may have a prefix that the other lacks. Their titles show if the country is one.
    groups = {key: held for key, held in everything.items() if not named or key in named or not key}
    merged = {key: each for held in groups.values() for key, each in held.items()}
    if len(merged) == sum(map(len, groups.values())):
        rates = [merged[key] for key in sorted(merged) if key[0] == "mx"]
        if found := _best(merged) or rates[:1]:
            return [load() for load in found], bool(named)
    elif len(groups) > 1 and all(key[0] == "mx" for key in merged):
        codes = sorted(set(map(_name, groups)))
        remedy = f"Choose one, as in country={codes[0]!r}."
        raise DataError(f"{source} holds {some(codes, 60)}. {remedy}")
    texts = [path for folder in folders for path in folder.entries if path.lower().endswith(".txt")]
    raise DataError(
        f"{source} lacks a pair such as Deaths_1x1.txt and Exposures_1x1.txt; its text files are "
        f"{some(texts, 8) or 'none'}. Add what is missing, or name the deaths file and the "
        "exposures file."
    )


def is_database(folder: Folder) -> bool:
    """Whether a folder or zip has files that are named as the database names them."""
    matches = filter(None, map(_NAME.fullmatch, folder.entries))
    return any(match["ages"] or match[0].lower().endswith(".txt") for match in matches)
