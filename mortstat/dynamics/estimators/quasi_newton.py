"""A quasi-Newton search that steps back from points where the objective does not exist.

An objective costs little more at many points than at one. So a search is a generator, which yields
the points that it wants and is sent what was found there, and `together` runs several in step.
"""

from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

_Result = TypeVar("_Result")

# The values and gradients at rows of points, given also the position of the search that wants each.
# The value is infinite where it does not exist.
Objective = Callable[[np.ndarray, list[int]], tuple[np.ndarray, np.ndarray]]
Found: TypeAlias = tuple[float, np.ndarray]
Search: TypeAlias = Generator[list[np.ndarray], list[Found], _Result]

_MOST_POINTS = 64
_ITERATIONS = 720
# A fresh Hessian costs a point for each parameter, and pays about every two steps for each.
_SHORTEST_ROUND, _LONGEST_ROUND = 30, 120
_TOLERANCE = 1e-9
_PATIENCE = 60
# The shares of a step that are tried at once; the next group is for when all of these fail.
_LENGTHS = np.split(0.4 ** np.arange(25)[:, None], [1, 3, 7, 15])


class Minimum(NamedTuple):
    point: np.ndarray
    value: float
    converged: bool


def _in_step(
    searches: Iterable[Search[_Result]],
) -> Generator[tuple[list[np.ndarray], list[int]], list[Found], list[_Result]]:
    """Ask at once for the next points of all the searches, saying whose each is."""
    running = list(searches)
    asked, results = dict(enumerate(map(next, running))), {}
    while asked:
        points = [point for each in asked.values() for point in each]
        owners = [place for place, each in asked.items() for _ in each]
        found: list[Found] = []
        for start in range(0, len(points), _MOST_POINTS):
            part = slice(start, start + _MOST_POINTS)
            found += yield points[part], owners[part]
        answers = iter(found)
        for place, wanted in list(asked.items()):
            try:
                asked[place] = running[place].send(list(islice(answers, len(wanted))))
            except StopIteration as end:
                results[place] = end.value
                del asked[place]
    return [results[place] for place in range(len(running))]


def together(objective: Objective, searches: Iterable[Search[_Result]]) -> list[_Result]:
    """Run the searches, with one call of the objective for a step of them all."""
    steps = _in_step(searches)
    points, owners = next(steps)
    while True:
        values, gradients = objective(np.array(points), owners)
        try:
            points, owners = steps.send(list(zip(values.tolist(), gradients, strict=True)))
        except StopIteration as end:
            return end.value


def preference(found: Minimum) -> tuple[bool, float]:
    """A ridge that never levels off is no estimate, however low it falls."""
    return not found.converged, found.value


def best(
    searches: Iterable[Search[Minimum]], useless: Callable[[np.ndarray], bool] | None = None
) -> Search[Minimum]:
    """Find the lowest minimum of one objective or, if no search converges, the lowest point.

    The searches are dropped if the lowest point so far is `useless` at two checks in a row.
    """
    steps, lowest = _in_step(searches), Minimum(np.empty(0), np.inf, False)
    (points, _), calls, warned = next(steps), 0, False
    while True:
        found = yield points
        for point, (value, _) in zip(points, found, strict=True):
            if value < lowest.value:
                lowest = Minimum(point, value, False)
        calls += 1
        if useless and calls % _PATIENCE == 0 and lowest.value < np.inf:
            again, warned = warned, useless(lowest.point)
            if again and warned:
                return lowest
        try:
            points, _ = steps.send(found)
        except StopIteration as end:
            return min(end.value, key=preference)


def hessian(point: np.ndarray, gradient: np.ndarray) -> Search[np.ndarray]:
    """Difference the gradient, on whichever side of `point` the objective exists."""
    rows, units = np.zeros((len(point), len(point))), np.eye(len(point))
    left = list(range(len(point)))
    for step in (1e-7, -1e-7):
        found = dict(zip(left, (yield list(point + step * units[left])), strict=True))
        for row, (value, there) in found.items():
            rows[row] = (there - gradient) / step if value < np.inf else 0
        if not (left := [row for row, (value, _) in found.items() if value == np.inf]):
            break
    return (rows + rows.T) / 2


def positive_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert with the eigenvalues made positive, so that a Newton step leads downhill."""
    size = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-8))
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    return (vectors / np.maximum(np.abs(values), 1e-7)) @ vectors.T / size / size[:, None]


def _line_search(
    point: np.ndarray, at: Found, step: np.ndarray
) -> Search[tuple[np.ndarray, Found] | None]:
    """Return the longest share of `step` that gains enough, and what is found there."""
    for lengths in _LENGTHS:
        steps = lengths * step
        for shorter, found in zip(steps, (yield list(point + steps)), strict=True):
            if found[0] <= at[0] + 1e-4 * (at[1] @ shorter):
                return shorter, found
    return None


def _descend(
    point: np.ndarray, at: Found, inverse: np.ndarray, iterations: int
) -> Search[tuple[np.ndarray, Found, bool]]:
    """Run BFGS; the flag says whether the gain that it still expects is negligible."""
    for _ in range(iterations):
        gradient = at[1]
        step = -(inverse @ gradient)
        if -(gradient @ step) < _TOLERANCE:
            return point, at, True
        taken = yield from _line_search(point, at, step / max(1.0, 2 * np.abs(step).max()))
        if taken is None:
            break
        step, at = taken
        point, change = point + step, at[1] - gradient
        if (curvature := step @ change) > 0:
            image = inverse @ change / curvature
            half = step[:, None] * ((1 + change @ image) / (2 * curvature) * step - image)
            inverse = inverse + half + half.T
    return point, at, False


def minimise(point: np.ndarray, inverse: np.ndarray | None = None) -> Search[Minimum]:
    """Search from `point`, which has converged once a fresh Hessian promises no more gain.

    `inverse`, the inverse Hessian of a nearby problem, is trusted in place of a fresh one.
    """
    (at,) = yield [point]
    if at[0] == np.inf:
        return Minimum(point, np.inf, False)
    if inverse is not None:
        point, at, settled = yield from _descend(
            point, at, inverse, min(_LONGEST_ROUND, _ITERATIONS)
        )
        if settled:
            return Minimum(point, at[0], True)
    before, length = np.inf, min(max(2 * len(point), _SHORTEST_ROUND), _LONGEST_ROUND)
    for _ in range(_ITERATIONS // length):
        value, gradient = at
        inverse = positive_inverse((yield from hessian(point, gradient)))
        if gradient @ inverse @ gradient < 1e3 * _TOLERANCE:
            return Minimum(point, value, True)
        if before - value < 1e-6:
            break
        before = value
        point, at, _ = yield from _descend(point, at, inverse, length)
    return Minimum(point, at[0], False)
