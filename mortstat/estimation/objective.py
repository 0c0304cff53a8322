"""The objective of an age-period-cohort model: its likelihood, its predictor and any penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mortstat.estimation.information import Information, System
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.penalised.penalties import AxesFactor, Penalty
from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.ridge import cohort_size, static_size
from mortstat.estimation.solver import Factorise, Objective, Point


def fit_linear_terms(
    predictor: Predictor, terms: Terms, eta: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Keep the loadings, and fit the rest to the likelihood's quadratic expansion about `eta`."""
    linear = predictor.linear_part
    system = System(Information(linear, terms, weights))
    pull = linear.score(terms, scores + weights * (eta - linear.eta(terms)))
    theta = predictor.join(terms)
    theta[predictor.linear_places] += system.solve(pull)
    return theta


@dataclass(eq=False)
class TermsObjective(Objective):
    """The one objective that the solver, the bootstrap and the covariance share."""

    likelihood: Likelihood
    predictor: Predictor
    penalty: Penalty | None = None
    watch: Callable[[np.ndarray], object] | None = None

    def __post_init__(self) -> None:
        self.can_vanish = any(each.free is not None for each in self.predictor.period)
        self.has_ridge = self.predictor.has_ridge or self.predictor.static_can_cancel

    def evaluate(self, theta: np.ndarray) -> tuple[Terms, np.ndarray]:
        terms = self.predictor.split(theta)
        return terms, self.predictor.eta(terms)

    def roughness(self, theta: np.ndarray) -> float:
        return 0.0 if self.penalty is None else self.penalty.value(theta)

    def gradient(self, theta: np.ndarray, terms: Terms, cell_scores: np.ndarray) -> np.ndarray:
        """`score` without a point, so that θ may have replicates in front."""
        score = self.predictor.score(terms, cell_scores)
        return score if self.penalty is None else score - self.penalty.pull(theta)

    def score(self, point: Point, cell_scores: np.ndarray) -> np.ndarray:
        return self.gradient(point.theta, point.terms, cell_scores)

    def information(
        self, terms: Terms, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> np.ndarray:
        """What `curvature` factorises, as a dense matrix."""
        matrix = Information(self.predictor, terms, weights, cell_scores).full()
        return matrix if self.penalty is None else matrix + self.penalty.matrix

    @property
    def _penalty(self) -> Penalty:
        if self.penalty is None:
            raise TypeError("This needs a penalty.")
        return self.penalty

    def fisher(
        self, point: Point, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> np.ndarray:
        """The information without the penalty, on the penalty's axes."""
        matrix = Information(self.predictor, point.terms, weights, cell_scores).full()
        return self._penalty.axes.T @ matrix @ self._penalty.axes

    def factorise(self, information: np.ndarray, damping: float = 0.0) -> AxesFactor:
        return AxesFactor(information, self._penalty, damping)

    def curvature(
        self, point: Point, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> Factorise:
        if self.penalty is None:
            return partial(System, Information(self.predictor, point.terms, weights, cell_scores))
        # A penalty joins neighbouring ages or years, so no side is block diagonal any more.
        information = self.fisher(point, weights, cell_scores)
        return lambda damping, *_: self.factorise(information, damping)

    def mended(self, trial: Point, here: Point) -> np.ndarray | None:
        # A straight step leaves a curved ridge. Refitting the indexes to the new loadings
        # (variable projection) comes back to it.
        if not self.predictor.bilinear or self.penalty is not None:
            return None
        return fit_linear_terms(self.predictor, trial.terms, here.eta, *here.derivatives)

    def ridge_size(self, point: Point) -> float:
        return cohort_size(point.terms) if self.predictor.has_ridge else static_size(point.terms)
