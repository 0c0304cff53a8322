"""What the user asks of one table, and the meaning of its labels under that request."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.labels import ExposureType, Population
from mortstat.data.readers.formats.sheets import Cell
from mortstat.data.readers.keywords import Labels, Quantity, Where
from mortstat.data.readers.parsing import numerals
from mortstat.data.readers.parsing.headers import Names

# The age above all the others, where a table does not say at which age it starts.
OPEN = "open"

_TERRITORIAL = re.compile(r"\d{4}[+-]")
_GENESIS_AGE = re.compile(r"ALT(\d{3})(UM|B\d+)?")


@lru_cache(maxsize=4096, typed=True)
def comparable(value: object) -> str:
    """A cell or a user's value in a form in which 7, 7.0 and "07" agree, whatever the case."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        value = math.floor(value)
    written = " ".join(str(value).lower().split())
    return re.sub(r"^0*(\d+?)(?:\.0+)?$", r"\1", labels.unaccented(written))


def comparable_name(name: object) -> str:
    """A column's name in a form in which geo_name and "Geo Name" agree, as do geo and geo\\time."""
    return re.sub(r"[\s_]", "", comparable(name).partition("\\")[0])


@lru_cache(maxsize=8192, typed=True)  # the search for a header asks about each cell many times
def _standard(kind: str, cell: Cell, first_year: int) -> str:
    if kind == "sex":
        return labels.plain(comparable(labels.after_code(cell)))
    if kind == "year":
        span = labels.year(cell)
        return str(span) if span and span.first >= first_year else ""
    if code := _GENESIS_AGE.fullmatch(str(cell)):
        cell = code[1] + (code[2] or "").replace("UM", "+").replace("B", " to under ")
    return str(labels.age(cell) or (OPEN if labels.is_open_class(cell) else ""))


@dataclass(frozen=True)
class Request:
    """The readers' keywords, as they apply to one table.

    In a file, 74 could be an age or either of two years, so years start at `first_year`.
    `is_database` says that the table is laid out as the Human Mortality Database's are, and
    `is_second` that it is the table of exposures in a pair. A life table's years may be periods
    such as 2018/20, and `year` dates one that has none.
    """

    names: Names = field(default_factory=dict)
    sex: str | int | None = None
    where: Where = field(default_factory=dict)
    labels: Labels = field(default_factory=dict)
    decimal: str | None = None
    quantity: Quantity | None = None
    population: Population | None = None
    exposure_type: ExposureType | None = None
    open_ended: bool | None = None
    first_year: int = 1000
    is_database: bool = False
    is_second: bool = False
    is_life_table: bool = False
    year: str = ""

    def __post_init__(self) -> None:
        checks.choice("decimal", self.decimal, (None, ".", ","))
        checks.choice("quantity", self.quantity, (None, "m", "q"))
        checks.choice("population", self.population, (None, "mid-year", "start", "end"))
        checks.choice("exposure_type", self.exposure_type, (None, "central", "initial"))
        if {"deaths", "rates"} <= self.names.keys():
            raise DataError(
                "Name the column of deaths with deaths= or of rates with rates=, not both."
            )
        for name, example in (("where", {"region": "North"}), ("labels", {"Infants": 0})):
            if not isinstance(given := getattr(self, name), Mapping):
                raise DataError(f"{name} must be a dict such as {example}, not {given!r}.")
        for label, meant in self.labels.items():
            understood = labels.age(meant) or labels.year(meant) or labels.sex(meant)
            if not (meant is None or understood or isinstance(meant, Real)):
                raise DataError(
                    f"labels= maps {label!r} to {meant!r}. Map it to an age such as 0, '1-4' or "
                    "'85+', a year, a sex or a count, or to None to leave it out."
                )
        if self.population in ("start", "end") and self.exposure_type == "initial":
            raise DataError(
                "Averaged populations are central exposures. Leave out population= or "
                "exposure_type=."
            )

    @property
    def first_role(self) -> str:
        """What the table is asked for besides the exposures."""
        asks_rates = "rates" in self.names or (self.quantity and "deaths" not in self.names)
        return "rates" if asks_rates else "deaths"

    def keyword(self, role: str) -> str:
        """The keyword that names a column of counts; a second file has taken ``exposures``."""
        return "exposures_column" if self.is_second else role

    def _meant(self, cell: Cell) -> str | float | None:
        """What `labels` maps the cell to; "" if it does not."""
        mapped = (to for label, to in self.labels.items() if comparable(label) == comparable(cell))
        return next(mapped, "")

    def omits(self, cell: Cell) -> bool:
        return self._meant(cell) is None

    def read(self, kind: str, cell: Cell) -> str:
        """An age, a year or a sex in standard form; "" if the cell is none.

        A mapping applies to the kind that it maps to: ``{1: "male"}`` leaves the age 1 alone.
        """
        meant = self._meant(cell) if self.labels else ""
        if meant is None:
            return ""
        if meant != "" and kind == "sex":
            cell = meant if labels.sex(meant) else cell
        elif meant != "" and not (kind == "age" and str(cell) in numerals.DASHES):
            cell = meant if _standard(kind, meant, 1000) else cell
        # 1949- and 1949+ are 1 January before and after a change of territory.
        if kind == "year" and self.is_database and _TERRITORIAL.fullmatch(str(cell)):
            return str(cell)
        if kind == "year" and self.is_life_table and (found := labels.periods(cell, whole=True)):
            return str(found[0])
        return _standard(kind, cell, self.first_year)

    def count(self, cell: str) -> float | None:
        """The count that `labels` gives to a text such as "-", if any."""
        meant = self._meant(cell)
        if isinstance(meant, str) and not meant.isdigit():
            return None
        return math.nan if meant is None else float(meant)

    def choose_sex(self, source: str, codes: Sequence[str]) -> tuple[str, list[list[str]]]:
        """Return the name of the sex to read, and the codes of each part to be summed for it."""
        meanings = {code: labels.sex(code) or code for code in codes}
        if "h" in meanings:  # homme and femme, or hombre and mujer
            meanings |= {"h": "male"} | ({"m": "female"} if "m" in meanings else {})
        meanings |= dict.fromkeys({"k", "v"} & set(meanings), "female")  # kvinner, vrouwen
        groups: dict[str, list[str]] = {}
        for code, meaning in meanings.items():
            groups.setdefault(meaning, []).append(code)
        held = ", ".join(repr(name) for name in sorted(groups)[:10])
        # Beside "male", a word that we do not know may be "unknown" or a total; a letter is not.
        unnamed = [name for name in groups if not labels.sex(name)]
        paired = len(unnamed) != 1 or len(unnamed[0]) == 1
        summable = len(groups) == 2 and "total" not in groups and paired and not self.is_life_table
        remedy = "Pass one of them as sex="
        if unnamed and labels.sex(self.sex) in ("male", "female"):
            meaning = f"labels={{{unnamed[0]!r}: {self.sex!r}}}"
            remedy = f"Say what a code means, as in {meaning}, or pass one of them as sex="
        elif summable:
            remedy += ", or sex='total' for their sum"
        if self.sex is None and len(groups) > 1:
            raise DataError(f"{source} holds several sexes: {held}. {remedy}.")
        wanted = codes[0] if self.sex is None else self.sex
        name = meanings.get(labels.plain(wanted)) or labels.sex(wanted) or labels.plain(wanted)
        if name in groups:
            return name, [groups[name]]
        if name == "total" and summable:
            return name, list(groups.values())
        raise DataError(f"{source} has no sex {wanted!r}; it holds {held}. {remedy}.")
