"""Choosing among the sexes that a table holds."""

from collections.abc import Sequence
from typing import Any

from mortstat.base.errors import DataError
from mortstat.data import labels


def _meanings(codes: Sequence[str]) -> dict[str, str]:
    meanings = {code: labels.sex(code) or code for code in codes}
    if "h" in meanings:  # homme and femme, or hombre and mujer
        meanings |= {"h": "male"} | ({"m": "female"} if "m" in meanings else {})
    return meanings | dict.fromkeys({"k", "v"} & set(meanings), "female")  # kvinner, vrouwen


def choose(source: str, codes: Sequence[str], wanted: Any) -> tuple[str, list[list[str]]]:
    """Return the name of the sex to read, and the codes of each part to be summed for it."""
    groups: dict[str, list[str]] = {}
    meanings = _meanings(codes)
    for code, meaning in meanings.items():
        groups.setdefault(meaning, []).append(code)
    held = ", ".join(repr(name) for name in sorted(groups)[:10])
    # Beside "male", a word that we do not know may be "unknown" or a total; a letter is not.
    unnamed = [name for name in groups if not labels.sex(name)]
    paired = len(unnamed) != 1 or len(unnamed[0]) == 1
    summable = len(groups) == 2 and "total" not in groups and paired
    remedy = "Pass one of them as sex=" + ", or sex='total' for their sum" * summable
    if unnamed and labels.sex(wanted) in ("male", "female"):
        meaning = f"labels={{{unnamed[0]!r}: {wanted!r}}}"
        remedy = f"Say what a code means, as in {meaning}, or pass one of them as sex="
    if wanted is None:
        if len(groups) > 1:
            raise DataError(f"{source} holds several sexes: {held}. {remedy}.")
        wanted = codes[0]
    name = meanings.get(labels.plain(wanted)) or labels.sex(wanted) or labels.plain(wanted)
    if name in groups:
        return name, [groups[name]]
    if name == "total" and summable:
        return name, list(groups.values())
    raise DataError(f"{source} has no sex {wanted!r}; it holds {held}. {remedy}.")
