"""Death rates from a life table's m, q or l, checked against each other."""

import re
from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from mortstat.base import text
from mortstat.base.errors import DataError
from mortstat.data import axes, counts, labels, plausibility
from mortstat.data.labels import Span
from mortstat.data.notes import Alert, some
from mortstat.data.readers.joining import age_groups, quantities
from mortstat.data.readers.parsing.life_columns import SOURCES
from mortstat.data.readers.parsing.measures import Measure, age_spans

# How far two columns may differ beyond rounding. Offices often take the infants' q from births.
_SLACK, _INFANT_SLACK = 0.02, 0.15
_MEANINGS = {
    "m": "Rates are the table's central death rates",
    "q": "Rates are -log(1 - q) per year of age, from the probabilities of death",
    "l": "Rates are -log(l(x + n) / l(x)) / n, from the survivors",
}


def _name(measure: Measure) -> str:
    """What the table calls the quantity."""
    return " ".join(measure.name.split()) or str(measure.kind)


def _base_shown(rates: pd.DataFrame, alive: pd.DataFrame) -> int | None:
    """The power of ten by which rates exceed the survivors' yearly loss; Spain's do not say."""
    lost = (1 - alive.shift(-1) / alive).reindex_like(rates)
    ratios = (rates / lost.where(lost > 0)).to_numpy()
    ratio = np.median(ratios[ratios > 0]) if (ratios > 0).any() else 1
    # Over five years the loss is five times m.
    return 10 ** round(np.log10(ratio) + 0.25) if ratio > 20 else None


def _per_person(measure: Measure, survivors: Measure | None) -> pd.DataFrame:
    """The rates over their base: the heading's, or one shown elsewhere that the values need."""
    frame, own = measure.frame, re.sub(r"^(10{3,}) ?[*x×·]? ?(?=[qm])", r"per \1 ", _name(measure))
    base = 100 if re.search("%|per ?cent", own) else quantities.base_in(own.lower())
    if not base and (frame > (1 if measure.kind == "q" else 2)).to_numpy().mean() > 0.1:
        shown = _base_shown(frame, survivors.frame) if survivors else None
        base = shown or quantities.base_in(measure.text)
    if base:
        frame = frame / base
        measure.notes.append(f"'{_name(measure)}' is per {base:,}, and is divided by that.")
    return frame


def _unit(values: np.ndarray) -> np.ndarray:
    """The last decimal place to which each year's values are given."""
    unit = np.full(values.shape[1], 1e-12)
    for places in range(11, -1, -1):
        is_rounded = np.isclose(values, values.round(places), 1e-12, 0) | np.isnan(values)
        unit[is_rounded.all(axis=0)] = 10.0**-places
    return unit


def _dying(alive: np.ndarray, spans: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    """The q that survivors give, and how far their rounding could move it."""
    ends = [span.first + (span.width or 1) for span in spans[:-1]]
    is_next = np.equal(ends, [span.first for span in spans[1:]])[:, None]
    later = np.vstack([np.where(is_next, alive[1:], np.nan), np.full(alive.shape[1], np.nan)])
    start = np.where(alive > 0, alive, np.nan)
    return (start - later) / start, _unit(alive) / start


def _limits(letter: str, values: np.ndarray, spans: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest q that a column allows."""
    if letter == "l":
        dying, error = _dying(values, spans)
        return dying - error - 1e-5, dying + error + 1e-5  # l may have only six figures
    low, high = np.maximum(values - _unit(values) / 2, 0), values + _unit(values) / 2
    if letter == "q":
        return low, high
    widths = np.array([[span.width or 1] for span in spans])
    low, high = low * widths, high * widths
    # Those who die live between these shares of the interval: infants may live almost none.
    least, most = np.array([[0 if span.first < 5 else 0.35] for span in spans]), 0.65
    return np.fmin(low / (1 + (1 - least) * low), -np.expm1(-low)), high / (1 + (1 - most) * high)


def _check_agreement(
    read: Mapping[str, Measure], tables: Mapping[str, pd.DataFrame], spans: list[Span]
) -> list[str]:
    limits = {k: _limits(k, tables[k].to_numpy(), spans) for k in SOURCES if k in tables}
    slack = 1 + np.array([[_SLACK if span.first else _INFANT_SLACK] for span in spans])
    notes: list[str] = []
    for one, other in combinations(limits, 2):
        low, high = (
            np.maximum(limits[one][0], limits[other][0]),
            np.minimum(limits[one][1], limits[other][1]),
        )
        is_known = ~np.isnan(low + high) & np.array([[not span.open_ended] for span in spans])
        if not (apart := is_known & (low > slack * high) & (low < 1 - 1e-3)).any():
            continue
        row, column = np.argwhere(apart)[0]
        message = (
            f"'{_name(read[one])}' and '{_name(read[other])}' of {read[one].table.sheet.short} "
            f"disagree in {apart.sum():,} of {is_known.sum():,} cells, first at age {spans[row]} "
            f"in {tables[one].columns[column]}. Check the table, or read one of them alone with "
            f"quantity={one!r} or quantity={other!r}."
        )
        if 2 * apart.sum() > is_known.sum():
            raise DataError(message)
        notes.append(Alert(message))
    return notes


def _groups(frame: pd.DataFrame, is_closing: bool) -> list[Span]:
    """The rows' ages, each with its width. The last is open if all who reach it die in it."""
    spans = age_spans(frame)
    spans[-1] = spans[-1]._replace(open_ended=spans[-1].open_ended or is_closing)
    widths = axes.widths_of(spans).tolist()
    return [span._replace(width=width) for span, width in zip(spans, widths, strict=True)]


def _from_survivors(measure: Measure, alive: pd.DataFrame, spans: list[Span]) -> np.ndarray:
    dying, error = _dying(alive.to_numpy(), spans)
    if (dying < 0).any():
        row, column = np.argwhere(dying < 0)[0]
        raise DataError(
            f"The survivors in {measure.source} rise after age {spans[row]} in "
            f"{alive.columns[column]}. Correct them, or choose the rows of survivors with where=."
        )
    if coarse := [s.first for s, row in zip(spans, error > 0.1 * dying, strict=True) if row.any()]:
        message = (
            f"The survivors' rounding may move rates by over 10% at ages {text.spans(coarse)}."
        )
        measure.notes.append(message)
    return dying


def without_lower_open_groups(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop any open group that starts at or below other rows, as where the tables grew longer."""
    spans = age_spans(frame)
    top = max(spans, key=lambda span: (span.first, not span.open_ended))
    is_lower = np.array([span.open_ended and span != top for span in spans])
    if is_lower.any():
        groups = some(frame.index[is_lower].tolist())
        notes.append(f"Left out the open groups {groups}, as other years go to higher ages.")
    return frame[~is_lower]


def middle(period: Span) -> int:
    """A period's middle year, or the earlier of two."""
    return period.first + ((period.width or 1) - 1) // 2


def _of_year(frame: pd.DataFrame, year: int | None) -> pd.DataFrame:
    """The column for `year` with its own ages, or the whole frame if it has none such."""
    own = [label for label in frame if year == middle(labels.year(label) or Span(0))]
    return frame[own].dropna(how="all") if own and frame.shape[1] > 1 else frame


def rates(read: Mapping[str, Measure], year: int | None, notes: list[str]) -> pd.DataFrame:
    """Central rates by age and period from one table's quantities, NaN where it gives none."""
    for measure in read.values():
        if measure.summed:
            over = ", ".join(measure.summed)
            raise DataError(f"Life tables cannot be summed. Choose one {over} of {measure.source}.")
        measure.frame = _of_year(age_groups.in_order(measure), year)
    tables = {
        letter: _per_person(each, read.get("l")) if letter in ("m", "q") else each.frame
        for letter, each in read.items()
        if each.frame.notna().to_numpy().any()
    }
    if (best := next((letter for letter in SOURCES if letter in tables), None)) is None:
        raise DataError(f"Every value read from {measure.source} is missing. Check the table.")
    first, measure = without_lower_open_groups(tables[best], notes), read[best]
    quantities.doubt_row_numbers(measure)
    tables = {letter: each.reindex_like(first) for letter, each in tables.items()}
    spans = _groups(first, "q" in tables and bool((tables["q"].iloc[-1] == 1).all()))
    ages, widths = np.array([(span.first, span.width) for span in spans]).T
    for letter in {"m", "q"} & tables.keys():
        plausibility.check_rates(f" in {measure.source}", tables[letter].to_numpy(), ages, letter)
    notes += _check_agreement(read, tables, spans)
    central = first.to_numpy(copy=True)
    if best != "m":
        dying = central if best == "q" else _from_survivors(measure, first, spans)
        central = counts.from_probabilities(dying, widths)
    notes.append(f"{_MEANINGS[best]}.")
    has_e = "e" in tables and plausibility.look_like_life_expectancy(tables["e"].to_numpy(), ages)
    if spans[-1].open_ended and has_e and np.isnan(central[-1]).all():
        central[-1] = 1 / tables["e"].iloc[-1].where(lambda years: years > 0)
        notes.append("The open group's rate is one over its life expectancy.")
    notes += [note for each in read.values() for note in each.notes]
    return pd.DataFrame(central, list(map(str, spans)), first.columns)
