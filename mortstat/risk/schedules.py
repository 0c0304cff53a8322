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


def _schedules(
    amounts: sparse.csr_array,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    frequency: int,
    periods: int,
) -> np.ndarray:
    """From owners × lives of yearly amounts to owners × periods, by distinct terms."""
    deferral, term, escalation = terms
    total, rows = np.zeros((amounts.shape[0], periods)), np.arange(len(term))
    if not amounts.count_nonzero():
        return total
    size = max(_CELLS_AT_ONCE // periods, 1)
    for first, early in _on_dates(deferral, frequency, periods):
        for count, short in _on_dates(term, frequency, periods):
            codes, examples = distinct(first, count, escalation)
            shares = (amounts @ sparse.csr_array((early * short, (rows, codes)))).tocsc()
            for start in range(0, len(examples), size):
                some = examples[start : start + size, None]
                paid = instalments(first[some], count[some], escalation[some], frequency, periods)
                total += shares[:, start : start + size] @ paid
    return total


def _scaled(owners: sparse.csr_array, amounts: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(owners.multiply(amounts[None, :]))


def pensions(
    owners: sparse.csr_array, lives: Lives, amounts: np.ndarray, frequency: int, periods: int
) -> np.ndarray:
    """Owners × periods, on the terms of the lives' pensions; `owners` is owners × lives."""
    terms = lives.deferral, lives.term, lives.escalation
    return _schedules(_scaled(owners, amounts), terms, frequency, periods)


def cover(owners: sparse.csr_array, lives: Lives, frequency: int, periods: int) -> np.ndarray:
    """Owners × periods: what a death in each period is paid."""
    none = np.zeros(len(lives.term))
    amounts = _scaled(owners, lives.death_benefit * frequency)
    return _schedules(amounts, (none, lives.term, none), frequency, periods)
