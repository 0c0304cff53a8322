"""The futures of a table under its improvements."""

from __future__ import annotations

import numpy as np

from mortstat.actuarial.closing import Closing
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source
from mortstat.models.basis.improvements import Followed, Stated
from mortstat.models.basis.table import BaseTable

# Nobody survives a year of this force, which stands for a q of 1.
_FATAL = 50.0


def table_rates(
    table: BaseTable, scale: float, moves: Stated | Followed, rows: np.ndarray, years: np.ndarray
) -> np.ndarray:
    """The forces of mortality of some cells: cells × 1, or cells × paths."""
    values = moves.factors(table.ages[rows], years)
    values *= scale * table.values[rows, None]
    if table.quantity == "q":
        values[table.certain[rows]] = 1
        with np.errstate(divide="ignore"):
            np.log1p(np.maximum(-values, -1), out=values)
        np.negative(values, out=values)
    return np.minimum(values, _FATAL, out=values)


class _ByProbabilities(Closing):
    def __init__(self, grid: Grid, close: str | None, is_closed: bool) -> None:
        super().__init__(grid, None if is_closed else close)
        self._is_closed = is_closed

    @property
    def note(self) -> str:
        return f"ends in q = 1 at {self.last}" if self._is_closed else super().note

    def ages(self, first: int, count: int | None = None) -> np.ndarray:
        if not (youngest := self.grid.ages[0]) <= first < self.end:
            raise ValueError(
                f"Age {first} is outside the basis, whose table has ages {youngest}–{self.last}. "
                "Choose another age, or lengthen the table."
            )
        return super().ages(first, count)

    def starts_in_infancy(self, first: int) -> bool:
        """A stated q holds as it is, so no rule for infants turns its force into another."""
        return False


class TableSource(Source):
    """`data` only labels the cells, and shows the past in charts."""

    stated = True

    def __init__(
        self,
        data: MortalityData,
        repetitions: int,
        table: BaseTable,
        scale: float,
        moves: Stated | Followed,
    ) -> None:
        super().__init__(data, repetitions, "Basis")
        self._table, self._scale, self._moves = table, scale, moves

    def closing(self, close: str | None) -> Closing:
        plan = super().closing(close)
        if self._table.quantity == "m":
            return plan
        return _ByProbabilities(plan.grid, close, self._table.certain[-1])

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        years = self.grid.years[-1] + horizons
        rates = table_rates(self._table, self._scale, self._moves, rows, years)
        return rates if rates.shape[1] == self.repetitions else rates.repeat(self.repetitions, 1)

    def central(self) -> Source:
        return TableSource(self.data, 1, self._table, self._scale, self._moves.central())
