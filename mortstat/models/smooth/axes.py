"""The basis and the penalty on one axis of a smooth surface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mortstat.estimation.penalised.penalties import differences
from mortstat.estimation.penalised.tensor import Margin

_WIDENING = 0.01
_CELLS_IN_SEGMENT = 5


@dataclass(frozen=True, eq=False)
class Axis:
    """Cubic B-splines on equal `segments` of the `places`, or with none, a coefficient for each.

    The first `apart` places have coefficients of their own, outside the penalty.
    """

    places: np.ndarray
    segments: int | None
    apart: int = 0

    @classmethod
    def of_splines(cls, places: np.ndarray, segments: int | None, apart: int = 0) -> Axis:
        if (count := len(places) - apart) < 4:  # too few to place a cubic
            return cls(places, None, apart)
        return cls(places, segments or max(count // _CELLS_IN_SEGMENT, 1), apart)

    @property
    def size(self) -> int:
        return len(self.places) if self.segments is None else self.apart + self.segments + 3

    @property
    def spacing(self) -> float:
        """The distance between coefficients; without splines, between the first two."""
        if self.segments is None:
            return float(self.places[1] - self.places[0])
        return float(np.ptp(self.places[self.apart :])) * (1 + 2 * _WIDENING) / self.segments

    def _splines(self, places: np.ndarray) -> np.ndarray:
        own = self.places[self.apart :]
        positions = (places - own[0] + _WIDENING * np.ptp(own)) / self.spacing
        count = max(int(positions.max()) + 4, self.size - self.apart)
        away = np.abs(positions[:, None] + 1 - np.arange(count))
        return ((2 - away).clip(0) ** 3 - 4 * (1 - away).clip(0) ** 3) / 6

    def margin(self) -> Margin:
        if self.segments is None:
            return Margin(np.eye(self.size), 0, differences(self.places, 2, self.apart))
        basis = block_diag(np.eye(self.apart), self._splines(self.places[self.apart :]))
        return Margin(basis, 3, differences(np.arange(self.size), 2, self.apart))

    @property
    def tail(self) -> int:
        """How many of the last coefficients bear on what lies beyond the places."""
        return 2 if self.segments is None else 4

    def beyond(self, steps: int) -> np.ndarray:
        """The basis at the next evenly spaced places: steps × the `tail` and new coefficients."""
        if self.segments is None:
            return np.eye(steps, steps + self.tail, self.tail)
        step = self.places[1] - self.places[0]
        basis = self._splines(self.places[-1] + step * np.arange(1, steps + 1))
        return basis[:, self.size - self.tail :]
