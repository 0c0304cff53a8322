"""The effective dimension of a penalised fit, its criteria, and the search for its smoothing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np

from mortstat.estimation.likelihoods import NegativeBinomial
from mortstat.estimation.search import crude_expansion
from mortstat.estimation.solver import Factor, Maximum, Point, maximise

Criterion: TypeAlias = Literal["bic", "reml"]
Cost: TypeAlias = Callable[[np.ndarray], float]

# The range searched, as multiples of the information: at the low end no direction feels the
# penalty, and at the high end even the gentlest bend is flattened.
_LOOSEST, _FLATTEST = 1e-8, 1e4
# In ln λ: the stride of the first scan, the longest Newton step, and the narrowest difference.
_STRIDE, _LONGEST, _NARROWEST = np.log(30), 3.0, 0.03
# In units of deviance: the rise that ends a scan, and a difference that does not matter.
_RISE, _SAME = 10.0, 2e-3
_MAX_ROUNDS = 40
# Within this distance in ln λ, one fit's factor serves for another's steps.
_NEAR = 0.2


class Smoothable(ABC):
    """An objective with several penalties, each to be multiplied by a smoothing value.

    For each penalty, `spectra` has its eigenvalues, `typical` the information of one of its
    coefficients, and `stiffest` the value that stands for infinity. `origin` is a θ that meets
    the constraints.
    """

    spectra: Sequence[np.ndarray]
    typical: np.ndarray
    stiffest: np.ndarray
    origin: np.ndarray

    @abstractmethod
    def objective(self, values: np.ndarray) -> Any:
        """An `Objective` that also has `fisher(point, weights)` and `factorise(information)`."""

    @abstractmethod
    def eigenvalues(self, values: np.ndarray) -> np.ndarray:
        """Those of the whole penalty, on the directions that the constraints leave free."""

    def climb(
        self, objective: Any, theta: np.ndarray, maxiter: int, near: Factor | None
    ) -> tuple[Maximum, Any]:
        return maximise(objective, theta, maxiter, near=near), objective

    def first_guess(self, objective: Any) -> np.ndarray:
        """Penalised least squares on the crude rates."""
        point = Point(objective, self.origin)
        eta, scores, weights = crude_expansion(objective.likelihood)
        pull = objective.score(point, scores + weights * (eta - point.eta))
        return self.origin + objective.factorise(objective.fisher(point, weights)).solve(pull)

    def fit(
        self, values: np.ndarray, start: np.ndarray | None, maxiter: int, near: Factor | None = None
    ) -> Smoothed:
        """Raises LinAlgError where the deaths and the penalty leave something undetermined."""
        objective = self.objective(values)
        start = self.first_guess(objective) if start is None else start
        return Smoothed(
            values, *self.climb(objective, start, maxiter, near), self.eigenvalues(values)
        )


class Smoothed:
    """A penalised fit. With information H and penalty P, it minimises deviance + θ′Pθ."""

    def __init__(
        self, values: np.ndarray, found: Maximum, objective: Any, eigenvalues: np.ndarray
    ) -> None:
        self.values, self.found, self.objective = values, found, objective
        self._eigenvalues, self._likelihood = eigenvalues, objective.likelihood
        self._point = point = Point(objective, found.theta)
        self._information = objective.fisher(point, point.derivatives[1])
        self.factor = objective.factorise(self._information)
        self.penalty: float = objective.roughness(found.theta)
        self.deviance = 2 * point.loss - self.penalty

    @cached_property
    def dimension(self) -> float:
        """The effective dimension, trace((H + P)⁻¹H)."""
        return float(self.factor.trace(self._information))

    def criterion(self, name: Criterion, cells: int, scale: float = 1.0) -> float:
        """What a search minimises, when the deaths' variance is `scale` times the family's."""
        misfit = self.deviance
        if isinstance(self._likelihood, NegativeBinomial):  # its deviance moves with the dispersion
            misfit = -2 * self._likelihood.loglikeobs(self._point.eta).sum()
        if name == "bic":
            return float(misfit / scale + self.dimension * np.log(cells))
        felt = self._eigenvalues[self._eigenvalues > 0]
        volume = np.log(self.factor.pivots).sum() - np.log(felt).sum()
        volume -= (self.factor.rank - len(felt)) * np.log(2 * np.pi * scale)
        return float((misfit + self.penalty) / scale + volume) / 2

    def overdispersion(self, by: str, cells: int) -> float:
        """Pearson's χ², or the deviance if `by` is ``"dev"``, for each degree of freedom left."""
        likelihood, rate, total = self._likelihood, self._point.rate, self.deviance
        if by != "dev":
            variance, gap = likelihood.variance(rate), likelihood.deaths - likelihood.mean(rate)
            total = likelihood.weighted(gap**2 / np.where(variance > 0, variance, np.inf)).sum()
        return float(total / max(cells - self.dimension, 1))


def _scan(cost: Cost, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Stride both ways along each axis in turn, past any small rise, and keep the lowest point."""
    for axis in np.eye(len(x)):
        origin = x
        for stride in (-_STRIDE, _STRIDE):
            here = origin
            while cost(here) <= cost(x) + _RISE:
                here, last = np.clip(here + stride * axis, low, high), here
                if np.array_equal(here, last):
                    break
                x = min(x, here, key=cost)
    return x


def _slopes(cost: Cost, x: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, by differences."""
    moves, centre = np.diag(widths), cost(x)
    up, down = (np.array([cost(x + sign * move) for move in moves]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        bends = np.diag(up + down - 2 * centre)
        for i, j in combinations(range(len(x)), 2):
            bends[i, j] = bends[j, i] = cost(x + moves[i] + moves[j]) - up[i] - up[j] + centre
        return (up - down) / (2 * widths), bends / np.outer(widths, widths)


def _descend(cost: Cost, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Go to the nearest minimum of a smooth function of a few numbers, within their range."""
    widths = np.full(len(x), 0.5)
    for _ in range(_MAX_ROUNDS):
        gradient, hessian = _slopes(cost, x, widths)
        free = np.where(gradient > 0, x > low, x < high)
        if not free.any() or not np.isfinite(hessian).all():
            break
        bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        lengths = gradient[free] @ axes / np.maximum(np.abs(bends), 1e-9)
        step = np.zeros(len(x))
        step[free] = -axes @ lengths.clip(-_LONGEST, _LONGEST)
        before = x
        for share in (1, 0.3, 0.1):
            if cost(trial := np.clip(x + share * step, low, high)) < cost(x):
                x = trial
                break
        # Towards an end the cost levels off, and Newton's steps fall short.
        if np.abs(x - before).max() > 0.7:
            x = min(x, np.clip(2 * x - before, low, high), key=cost)
        if cost(before) - cost(x) < _SAME and (x is not before or widths.max() <= _NARROWEST):
            break
        widths = np.clip(np.abs(x - before) / 3, _NARROWEST, 0.5)
    return x


def _minimise(cost: Cost, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Descend, and then move to an end of the range wherever that is no worse."""
    for _ in range(_MAX_ROUNDS):
        x = inside = _descend(cost, x, low, high)
        for axis in np.eye(len(x), dtype=bool):
            end = np.where(axis, np.where(x - low < high - x, low, high), x)
            x = end if cost(end) < cost(x) + _SAME / 10 else x
        if not cost(x) < cost(inside) - _SAME:
            break
    return x


class Selection:
    """Chooses the smoothing values that are NaN in `given`, by a criterion."""

    def __init__(
        self, model: Smoothable, given: np.ndarray, criterion: Criterion, cells: int, maxiter: int
    ) -> None:
        self._model, self._given, self._open = model, given, np.isnan(given)
        self._criterion, self._cells, self._maxiter = criterion, cells, maxiter
        gentlest = np.array([each.min(where=each > 0, initial=np.inf) for each in model.spectra])
        highest = np.minimum(_FLATTEST * model.typical / gentlest, model.stiffest / 10)
        self._low = np.log(_LOOSEST * model.typical[self._open])
        self._high = np.log(highest[self._open])
        self._solutions: dict[tuple[float, ...], np.ndarray] = {}
        self._last: tuple[np.ndarray, Factor] | None = None

    def _fit(self, x: np.ndarray, start: np.ndarray | None) -> Smoothed:
        values = self._given.copy()
        values[self._open] = np.exp(x)
        if known := list(self._solutions):
            start = self._solutions[known[np.argmin(np.abs(np.array(known) - x).sum(axis=1))]]
        near = self._last[1] if self._last and np.abs(x - self._last[0]).max() < _NEAR else None
        fit = self._model.fit(values, start, self._maxiter, near)
        if fit.found.converged:
            self._solutions[tuple(x)], self._last = fit.found.theta, (x, fit.factor)
        return fit

    def _cost(self, start: np.ndarray | None, scale: float) -> Cost:
        known: dict[tuple[float, ...], float] = {}

        def cost(x: np.ndarray) -> float:
            if (key := tuple(x)) not in known:
                try:
                    fit = self._fit(x, start)
                    value = fit.criterion(self._criterion, self._cells, scale)
                    known[key] = value if fit.found.converged else np.inf
                except np.linalg.LinAlgError:
                    known[key] = np.inf
            return known[key]

        return cost

    def run(
        self, start: np.ndarray | None, scale: str | float | None
    ) -> tuple[Smoothed, float, np.ndarray]:
        """Return the fit, the overdispersion allowed for, and −1 or 1 for each value at an end.

        If `scale` names an estimate, that and the smoothing are found in turn until they agree.
        """
        low, high = self._low, self._high
        x = np.clip(np.log(self._model.typical[self._open]), low, high)
        allowed = 1.0 if scale is None or isinstance(scale, str) else float(scale)
        for _ in range(_MAX_ROUNDS):
            cost = self._cost(start, allowed)
            x = _minimise(cost, _scan(cost, x, low, high), low, high)
            fit = self._fit(x, start)
            if not isinstance(scale, str):
                break
            found = max(fit.overdispersion(scale.lower(), self._cells), 1.0)
            if abs(found / allowed - 1) < 2e-3:
                break
            allowed = found
        ends = np.zeros(len(self._given), dtype=int)
        ends[self._open] = (x >= high).astype(int) - (x <= low)
        return fit, allowed, ends
