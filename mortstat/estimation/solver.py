"""The one solver: damped Newton steps on any objective that can factorise its information."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.links import ETA_LIMIT
from mortstat.estimation.ridge import FAR

# Converged means score′ · information⁻¹ · score is below this: every parameter is then within
# 1e-4 standard errors of the maximum. A small gain per step would prove nothing on a ridge.
TOLERANCE = 1e-8

# While the score shrinks this fast, the last factorisation is as good as a new one.
_FAST = 0.03
# So near the tolerance, in multiples of it, the expected information judges each step.
_ENDING = 1e3
# A point this close to a maximum, in loss and in squared standard errors, is on its way there.
_ARRIVING = 0.25
_MIN_DAMPING, _FIRST_DAMPING, _MAX_DAMPING = 1e-13, 1e-5, 1e9


class Factor(Protocol):
    """A factorised information matrix."""

    rank: int

    def solve(self, score: np.ndarray) -> np.ndarray: ...


# Takes the damping, the factor of the expected information (for an observed one), and a known rank.
Factorise = Callable[[float, Any, int], Factor]


class Objective(ABC):
    """What the solver minimises: half the deviance, plus half of any penalty θ′Pθ.

    A subclass knows the structure of one kind of predictor. `watch` is shown each step's θ.
    """

    likelihood: Likelihood
    watch: Callable[[np.ndarray], object] | None = None
    # Whether the estimates can run off along a ridge, or by driving empty cells' rates to zero.
    has_ridge = can_vanish = False

    @abstractmethod
    def evaluate(self, theta: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return θ in whatever form the other methods want as `Point.terms`, and η."""

    def roughness(self, theta: np.ndarray) -> float:
        """θ′Pθ."""
        return 0.0

    @abstractmethod
    def score(self, point: Point, cell_scores: np.ndarray) -> np.ndarray:
        """Carry derivatives in η to derivatives in θ, less Pθ."""

    @abstractmethod
    def curvature(
        self, point: Point, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> Factorise:
        """The information plus P: the expected one, or with `cell_scores` the observed one.

        Factorising raises LinAlgError where the observed one is not positive definite.
        """

    def mended(self, trial: Point, here: Point) -> np.ndarray | None:
        """A better θ near a trial that gained less than expected, if the structure offers one."""
        return None

    def ridge_size(self, point: Point) -> float:
        """How far along a ridge the point lies, in units of η."""
        return 0.0


@dataclass(frozen=True)
class Maximum:
    """Where a climb ended.

    `loss` is the objective, and `runaway` means that the estimates were heading for infinity.
    `shortfall` is how much higher the log-likelihood rose in another climb that found no maximum.
    `factor` is that of the information near the maximum, if the search has kept it.
    """

    theta: np.ndarray
    loss: float
    converged: bool
    iterations: int
    rank: int
    runaway: bool = False
    shortfall: float = 0.0
    factor: Factor | None = field(default=None, repr=False)


class Point:
    """A value of θ, with the objective there."""

    def __init__(self, objective: Objective, theta: np.ndarray) -> None:
        likelihood, self._objective, self.theta = objective.likelihood, objective, theta
        self.terms, self.eta = objective.evaluate(theta)
        self.rate = likelihood.link.rate(self.eta)
        self.extreme = float((np.abs(self.eta) * likelihood.exposed).max(initial=0))
        self.loss = float(likelihood.half_deviances(self.eta, self.rate).sum())
        self.loss += objective.roughness(theta) / 2

    @cached_property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's score and expected information for η."""
        return self._objective.likelihood.derivatives(self.rate)

    @cached_property
    def score(self) -> np.ndarray:
        return self._objective.score(self, self.derivatives[0])


class _Climb:
    def __init__(self, objective: Objective, theta: np.ndarray) -> None:
        self.objective, self.likelihood = objective, objective.likelihood
        self.damping, self.expected = 0.0, np.inf
        self.newton_like: Factor | None = None  # what the last Newton step took, if it worked
        self.rounding = 1e-13 * self.likelihood.weighted(self.likelihood.deaths).sum()
        self.point = Point(objective, theta)

    def point_at(self, theta: np.ndarray) -> Point:
        point = Point(self.objective, theta)
        if point.extreme > max(ETA_LIMIT, self.point.extreme):
            point.loss = np.inf  # the link is flat out there, which would pass for convergence
        return point

    def attempt(self, step: np.ndarray, mend: bool = True) -> float:
        """Take the step if it helps, and return its gain as a share of the gain expected."""
        objective, here = self.objective, self.point
        self.expected = here.score @ step / 2
        trial = self.point_at(here.theta + step)
        if mend and here.loss - trial.loss < self.expected / 2 - self.rounding:
            theta = objective.mended(trial, here)
            if theta is not None and (mended := self.point_at(theta)).loss < trial.loss:
                trial = mended
        ratio = (here.loss - trial.loss + self.rounding) / self.expected
        if ratio > 0:
            self.point = trial
            if objective.watch is not None:
                objective.watch(trial.theta)
        return ratio

    def arrives_at(self, top: Maximum) -> bool:
        here, limit = self.point, _ARRIVING * self.likelihood.unit
        if not (top.converged and 0 <= here.loss - top.loss < limit):
            return False
        gap = here.eta - self.objective.evaluate(top.theta)[1]
        return bool((here.derivatives[1] * gap**2).sum() < limit)

    def _damped_step(self, factorise: Callable[[float], Factor]) -> Factor | None:
        """Raise the damping until a step helps, and return the factor that gave it."""
        while self.damping < _MAX_DAMPING:
            system = factorise(self.damping)
            ratio = self.attempt(system.solve(self.point.score))
            if ratio > 0.5:
                lower = self.damping / (100 if ratio > 0.9 else 10)
                self.damping = lower if self.damping > _MIN_DAMPING else 0.0
            if ratio > 0:
                return system
            self.damping = 10 * self.damping or _FIRST_DAMPING
        return None

    def scoring_step(self, fisher: Factorise, undamped: Factor) -> Factor | None:
        return self._damped_step(lambda d: fisher(d, None, undamped.rank) if d else undamped)

    def newton_step(self, like: Factor) -> Factor | None:
        """Step by the observed information, if that is positive definite."""
        weights = self.likelihood.observed_information(self.point.rate)
        observed = self.objective.curvature(self.point, weights, self.point.derivatives[0])
        try:
            system = self._damped_step(lambda damping: observed(damping, like, 0))
        except np.linalg.LinAlgError:
            system = None
        self.newton_like = None if system is None else like
        return system


def maximise(
    objective: Objective,
    theta: np.ndarray,
    maxiter: int,
    tolerance: float = TOLERANCE,
    reach: float = FAR,
    rank: int = 0,
    near: Factor | None = None,
    known: Sequence[Maximum] = (),
) -> Maximum:
    """Climb from `theta` to the nearest maximum; give up on a ridge that outgrows `reach`.

    `rank` is that of the information, if an earlier climb has found it. `near` is the factor of
    an objective much like this one, which is used for as long as it converges quickly. A climb
    that is about to reach one of the `known` maxima returns that.
    """
    climb, tolerance = _Climb(objective, theta), tolerance * objective.likelihood.unit
    system, rank = near, rank if near is None else near.rank
    decrement, size, runaway = np.inf, np.inf, False
    for iteration in range(maxiter + 1):
        if top := next(filter(climb.arrives_at, known), None):
            return top
        previous = decrement
        if system is not None and not climb.damping:
            step = system.solve(climb.point.score)
            decrement = climb.point.score @ step
            if decrement < _FAST * previous:
                if decrement < tolerance and system.rank == rank:
                    break
                if iteration < maxiter and decrement > 0 and climb.attempt(step, mend=False) > 0:
                    continue
        if objective.has_ridge:
            before, size = size, objective.ridge_size(climb.point)
            runaway = size > max(reach, before)
        runaway |= objective.can_vanish and climb.point.extreme > 0.9 * ETA_LIMIT
        # While Newton's steps work, the expected information is needed only to judge the end.
        again = previous > _ENDING * tolerance and not runaway and iteration < maxiter
        like = climb.newton_like if again else None
        if like and (system := climb.newton_step(like)):
            decrement = 2 * climb.expected
            continue
        fisher = objective.curvature(climb.point, climb.point.derivatives[1])
        undamped = fisher(0.0, None, rank)
        step = undamped.solve(climb.point.score)
        decrement = climb.point.score @ step
        # Far along a ridge its direction is lost in rounding, which hides its score.
        runaway |= objective.has_ridge and decrement < tolerance and undamped.rank < rank
        rank = max(rank, undamped.rank)
        if runaway or decrement < tolerance or iteration == maxiter:
            break
        # Scoring converges only linearly where the residuals are large.
        slow = decrement > _FAST * previous and not like
        system = climb.newton_step(undamped) if slow else None
        system = system or climb.scoring_step(fisher, undamped)
        if system is None:
            break
    converged = bool(decrement < tolerance and not runaway)
    if converged and decrement > 0:
        climb.attempt(step, mend=False)
    return Maximum(climb.point.theta, climb.point.loss, converged, iteration, rank, runaway)
