"""Growing a rectangle in one direction of the Lexis plane until it fits the residuals best."""

from dataclasses import dataclass

import numpy as np

from mortstat.models.development.lexis import Direction

# Whether an effect is still running matters to the forecast, so the data must show its end: by
# about two standard errors, and for a few years.
_COST_OF_ENDING, _YEARS_TO_SHOW_END = 4.0, 3


@dataclass(frozen=True)
class Shape:
    """What an effect of one kind may look like, in cells."""

    widest: int
    shortest: int
    edge_widths: tuple[int, ...]
    # A band of cohorts that is wider than it is long could as well be a few unusual years.
    longer_than_wide: bool = False


class Boxes:
    """The fall in the weighted sum of squares that an effect on any box would bring.

    Arrays are lines × positions, and `score` is the residual times its `precision`. No box may
    hold a cell that is `taken` by another effect of the same kind.
    """

    def __init__(
        self,
        direction: Direction,
        shape: Shape,
        score: np.ndarray,
        precision: np.ndarray,
        taken: np.ndarray,
        trend_cost: float,
    ) -> None:
        self._direction = direction
        self._shape = shape
        self._shortest = min(shape.shortest, len(direction.positions))
        self._trend_cost = trend_cost
        along = direction.positions - direction.positions.mean()
        moments = [score, score * along, precision, precision * along, precision * along**2]
        moments.append(taken)
        self._limits = np.repeat(score.shape, 2)
        self._totals = np.zeros((len(moments), score.shape[0] + 1, score.shape[1] + 1))
        self._totals[:, 1:, 1:] = np.cumsum(moments, axis=1).cumsum(axis=2)

    def _least_length(self, width: np.ndarray) -> np.ndarray:
        return np.maximum(self._shortest, width * self._shape.longer_than_wide)

    def gains(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each box's gain, net of the cost of a trend, and whether a trend pays that cost."""
        low, high, start, stop = np.moveaxis(boxes, -1, 0)
        totals, row = self._totals.reshape(len(self._totals), -1), self._totals.shape[2]
        sums = totals.take(high * row + stop, axis=1) - totals.take(high * row + start, axis=1)
        sums -= totals.take(low * row + stop, axis=1) - totals.take(low * row + start, axis=1)
        score, moment, weight, first, second, taken = sums
        allowed = (low < high) & (high - low <= self._shape.widest) & (taken == 0)
        allowed &= stop - start >= self._least_length(high - low)
        # Differences of running totals are not exactly zero on an empty box.
        allowed &= weight > 1e-12 * totals[2, -1]
        weight = np.where(allowed, weight, 1)
        spread = second - first**2 / weight
        spread = np.where(spread > 1e-12 * totals[4, -1], spread, np.inf)
        trend = (moment - score * first / weight) ** 2 / spread - self._trend_cost
        return np.where(allowed, score**2 / weight + np.maximum(trend, 0), -np.inf), trend > 0

    def lengthen(self, boxes: np.ndarray) -> np.ndarray:
        """Stretch the boxes that are shorter than an effect may be."""
        low, high, start, stop = boxes.T
        length = np.clip(stop - start, self._least_length(high - low), self._limits[-1])
        start = np.clip((start + stop - length) // 2, 0, self._limits[-1] - length)
        return np.column_stack([low, high, start, start + length])

    def climb(self, boxes: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Move one border at a time, by one of `distances`, for as long as the gain rises."""
        axes = np.eye(4, dtype=int)[2 if self._shape.widest == 1 else 0 :]
        moves = np.multiply.outer(np.concatenate([distances, -distances]), axes).reshape(-1, 4)
        moves = np.insert(moves, 0, 0, axis=0)  # staying put comes first, so it wins ties
        settled = [boxes[:0]]
        while len(boxes):
            options = np.clip(boxes[:, None] + moves, 0, self._limits)
            merit = self.gains(options)[0]
            if self._direction.kind != "period":
                since = self._limits[-1] - options[..., 3]
                merit -= np.select(
                    [since >= _YEARS_TO_SHOW_END, since > 0], [_COST_OF_ENDING, np.inf]
                )
            best = merit.argmax(axis=1)
            settled.append(boxes[best == 0])
            boxes = _distinct(options[np.arange(len(boxes)), best][best > 0])
        return _distinct(np.concatenate(settled))


def _distinct(boxes: np.ndarray) -> np.ndarray:
    return np.unique(boxes, axis=0) if len(boxes) > 1 else boxes
