"""The one solver: damped Newton steps on the structured information matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mortstat.estimation.information import Information, System
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.links import ETA_LIMIT
from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.ridge import FAR, cohort_size

# Converged means score′ · information⁻¹ · score is below this: every parameter is then within
# 1e-4 standard errors of the maximum. A small gain per step would prove nothing on a ridge.
TOLERANCE = 1e-8

# While the score shrinks this fast, the last factorisation is as good as a new one.
_FAST = 0.03
_MIN_DAMPING, _FIRST_DAMPING, _MAX_DAMPING = 1e-13, 1e-7, 1e9


@dataclass(frozen=True)
class Maximum:
    """Where a climb ended.

    `loss` is half the deviance, and `runaway` means that the estimates were heading for infinity.
    `shortfall` is how much higher the log-likelihood rose in another climb that found no maximum.
    """

    theta: np.ndarray
    loss: float
    converged: bool
    iterations: int
    rank: int
    runaway: bool = False
    shortfall: float = 0.0


class Point:
    """A value of θ, with the likelihood there."""

    def __init__(self, likelihood: Likelihood, predictor: Predictor, theta: np.ndarray) -> None:
        self.theta = theta
        self.terms = predictor.split(theta)
        self.eta = predictor.eta(self.terms)
        self.rate = likelihood.link.rate(self.eta)
        self.extreme = float(np.max(np.abs(self.eta), where=likelihood.exposures > 0, initial=0))
        self.loss = float(likelihood.half_deviances(self.eta, self.rate).sum())


def fit_linear_terms(
    predictor: Predictor, terms: Terms, eta: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Keep the loadings, and fit the rest to the likelihood's quadratic expansion about `eta`."""
    linear = predictor.given_loadings(terms)
    pull = linear.score(terms, scores + weights * (eta - linear.eta(terms)))
    step = System(Information(linear, terms, weights)).solve(pull)
    return predictor.join(linear.split(linear.join(terms) + step))


class _Climb:
    def __init__(self, likelihood: Likelihood, predictor: Predictor, theta: np.ndarray) -> None:
        self.likelihood, self.predictor = likelihood, predictor
        self.damping = 0.0
        self.rounding = 1e-13 * likelihood.weighted(likelihood.deaths).sum()
        self.move_to(Point(likelihood, predictor, theta))

    def point_at(self, theta: np.ndarray) -> Point:
        point = Point(self.likelihood, self.predictor, theta)
        if point.extreme > max(ETA_LIMIT, self.point.extreme):
            point.loss = np.inf  # the link is flat out there, which would pass for convergence
        return point

    def move_to(self, point: Point) -> None:
        self.point = point
        self.cell_scores, self.weights = self.likelihood.derivatives(point.rate)
        self.score = self.predictor.score(point.terms, self.cell_scores)

    def attempt(self, step: np.ndarray, mend: bool = True) -> float:
        """Take the step if it helps, and return its gain as a share of the gain expected."""
        here, expected = self.point, self.score @ step / 2
        trial = self.point_at(here.theta + step)
        if (
            mend
            and self.predictor.bilinear
            and here.loss - trial.loss < expected / 2 - self.rounding
        ):
            # A straight step leaves a curved ridge. Refitting the indexes to the new loadings
            # (variable projection) comes back to it.
            expansion = here.eta, self.cell_scores, self.weights
            mended = self.point_at(fit_linear_terms(self.predictor, trial.terms, *expansion))
            trial = mended if mended.loss < trial.loss else trial
        ratio = (here.loss - trial.loss + self.rounding) / expected
        if ratio > 0:
            self.move_to(trial)
        return ratio

    def damped_step(self, fisher: Information, undamped: System, slow: bool) -> System | None:
        """Raise the damping until a step helps, and return the system that gave it."""
        observed = None
        if slow:  # scoring converges only linearly where the residuals are large
            weights = self.likelihood.observed_information(self.point.rate)
            observed = Information(self.predictor, self.point.terms, weights, self.cell_scores)
        while self.damping < _MAX_DAMPING:
            system = None
            if observed is not None:
                try:
                    system = System(observed, self.damping, like=undamped)
                except np.linalg.LinAlgError:
                    observed = None
            if system is None:
                system = (
                    System(fisher, self.damping, None, undamped.rank) if self.damping else undamped
                )
            ratio = self.attempt(system.solve(self.score))
            if ratio > 0.5:
                self.damping = self.damping / 10 if self.damping > _MIN_DAMPING else 0.0
            if ratio > 0:
                return system
            self.damping = 10 * self.damping or _FIRST_DAMPING
        return None


def maximise(
    likelihood: Likelihood,
    predictor: Predictor,
    theta: np.ndarray,
    maxiter: int,
    tolerance: float = TOLERANCE,
    reach: float = FAR,
    rank: int = 0,
) -> Maximum:
    """Climb from `theta` to the nearest maximum; give up if the cohort term outgrows `reach`.

    `rank` is that of the information, if an earlier climb has found it.
    """
    climb, tolerance = _Climb(likelihood, predictor, theta), tolerance * likelihood.unit
    system: System | None = None
    decrement, size, runaway = np.inf, np.inf, False
    for iteration in range(maxiter + 1):
        previous = decrement
        if system is not None and not climb.damping:
            step = system.solve(climb.score)
            decrement = climb.score @ step
            if decrement < _FAST * previous:
                if decrement < tolerance and system.rank == rank:
                    break
                if iteration < maxiter and decrement > 0 and climb.attempt(step, mend=False) > 0:
                    continue
        fisher = Information(predictor, climb.point.terms, climb.weights)
        undamped = System(fisher, known_rank=rank)
        step = undamped.solve(climb.score)
        decrement = climb.score @ step
        if predictor.has_ridge:
            before, size = size, cohort_size(climb.point.terms)
            # Far along a ridge its direction is lost in rounding, which hides its score.
            runaway = size > max(reach, before) or (decrement < tolerance and undamped.rank < rank)
        # With few deaths, free loadings can drive the rates of some empty cells to zero for ever.
        runaway |= bool(predictor.free_factors) and climb.point.extreme > 0.9 * ETA_LIMIT
        rank = max(rank, undamped.rank)
        if runaway or decrement < tolerance or iteration == maxiter:
            break
        system = climb.damped_step(fisher, undamped, slow=decrement > _FAST * previous)
        if system is None:
            break
    converged = bool(decrement < tolerance and not runaway)
    if converged and decrement > 0:
        climb.attempt(step, mend=False)
    return Maximum(climb.point.theta, climb.point.loss, converged, iteration, rank, runaway)
