"""Canny's edge detector along one direction of the Lexis plane.

Arrays are lines × positions. `score` is a residual times its `precision`.
"""

import numpy as np

# Hysteresis, in standard errors. Both are lenient, because an edge only proposes an effect.
_STRONG, _WEAK = 2.5, 1.25
# Half-lengths of the smoothing windows along a line.
_REACHES = (2, 7, 22)


def window_sums(values: np.ndarray, before: int, after: int, axis: int) -> np.ndarray:
    """Sum over a window that runs from `before` cells back to `after` cells on."""
    count = values.shape[axis]
    totals = np.insert(values.cumsum(axis=axis), 0, 0, axis=axis)
    here = np.arange(count)
    upper, lower = np.clip([here + after + 1, here - before], 0, count)
    return totals.take(upper, axis=axis) - totals.take(lower, axis=axis)


def gradient(score: np.ndarray, precision: np.ndarray, width: int, reach: int) -> np.ndarray:
    """The step across each line's lower border, in standard errors.

    It compares the means of `width` lines on either side. With a width of 1 all the smoothing
    is along the lines, so an effect one cell wide survives it.
    """
    smooth = window_sums(np.stack([score, precision]), reach, reach, axis=2)
    above, weight_above = window_sums(smooth, 0, width - 1, axis=1)
    below, weight_below = window_sums(smooth, width, -1, axis=1)
    variance = weight_above * weight_below * (weight_above + weight_below)
    known = np.minimum(weight_above, weight_below) > 1e-12 * precision.sum()
    step = above * weight_below - below * weight_above
    return np.where(known, step, 0) / np.sqrt(np.where(known, variance, 1))


def suppress(steps: np.ndarray) -> np.ndarray:
    """Keep the size of each step that no neighbouring step of the same sign exceeds."""
    padded = np.pad(steps, ((1, 1), (0, 0)))
    sign, size = np.sign(steps), np.abs(steps)
    return np.where((size >= sign * padded[:-2]) & (size >= sign * padded[2:]), size, 0)


def hysteresis(size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The runs of weak steps along a line that hold a strong one: line, start and stop."""
    change = np.diff((size >= _WEAK).astype(np.int8), axis=1, prepend=0, append=0)
    line, start = np.nonzero(change == 1)
    stop = np.nonzero(change == -1)[1]
    strong = np.insert((size >= _STRONG).cumsum(axis=1), 0, 0, axis=1)
    kept = strong[line, stop] > strong[line, start]
    return line[kept], start[kept], stop[kept]


def seeds(score: np.ndarray, precision: np.ndarray, widths: tuple[int, ...]) -> np.ndarray:
    """The boxes on both sides of every edge, at every scale: a row for each, as `Direction.box`."""
    boxes = []
    for width in widths:
        for reach in _REACHES:
            line, start, stop = hysteresis(suppress(gradient(score, precision, width, reach)))
            boxes.append([np.maximum(line - width, 0), line, start, stop])
            boxes.append([line, np.minimum(line + width, len(score)), start, stop])
    return np.concatenate(boxes, axis=1).T
