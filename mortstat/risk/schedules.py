"""What lives are owed for each payment period, added up by owner."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mortstat.actuarial.annuity import checked_frequency, instalments
from mortstat.base import checks
from mortstat.risk.lives import Lives, distinct

_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Timing:
    """When payments fall. Date k is k / `frequency` years on, and period k starts then."""

    frequency: int
    advance: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequency", checked_frequency(self.frequency))
        checks.flag("advance", self.advance)

    @property
    def lag(self) -> int:
        """The dates from the start of a period to the payment of its pension."""
        return 0 if self.advance else 1


def _on_dates(years: np.ndarray, frequency: int, periods: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Share a time between the dates on either side, so that part of a period is paid in part."""
    exact = np.minimum(np.round(years * frequency, 9), periods)
    yield np.floor(exact), 1 - exact % 1
    if (exact % 1).any():
        yield np.ceil(exact), exact % 1


def pensions(
    owners: sparse.csr_array, lives: Lives, amounts: np.ndarray, frequency: int, periods: int
) -> np.ndarray:
    """Owners × periods, of yearly `amounts` on the lives' terms; `owners` is owners × lives."""
    total = np.zeros((owners.shape[0], periods))
    if not amounts.any():
        return total
    # Each life's amount is shared among up to four schedules, which many lives have in common.
    options = [
        # The term counts from now, and not from the last rise.
        (first, count - np.minimum(first, 0), lives.escalation, amounts * early * short)
        for first, early in _on_dates(lives.start, frequency, periods)
        for count, short in _on_dates(lives.term, frequency, periods)
    ]
    first, count, escalation, owed = map(np.concatenate, zip(*options, strict=True))
    codes, examples = distinct(first, count, escalation)
    rows = np.tile(np.arange(len(amounts)), len(options))
    shares = (owners @ sparse.csr_array((owed, (rows, codes)))).tocsc()
    size = max(_CELLS_AT_ONCE // periods, 1)
    for part in (slice(each, each + size) for each in range(0, len(examples), size)):
        some = examples[part, None]
        paid = instalments(first[some], count[some], escalation[some], frequency, periods)
        total += shares[:, part].tocsr() @ paid
    return total


def cover(owners: sparse.csr_array, lives: Lives, frequency: int, periods: int) -> np.ndarray:
    """Owners × periods: what a death in each period is paid."""
    none = np.zeros(len(lives.age))
    level = lives._replace(start=none, term=lives.cover_term, escalation=none)
    return pensions(owners, level, lives.death_benefit * frequency, frequency, periods)
