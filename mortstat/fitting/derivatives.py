"""The likelihood and its derivatives in the parameters that users see."""

from typing import cast

import numpy as np
from scipy import sparse

from mortstat.estimation.likelihoods import Likelihood, NegativeBinomial
from mortstat.estimation.predictor import Terms
from mortstat.fitting.problem import Problem


def evaluate(problem: Problem, params: np.ndarray) -> tuple[Likelihood, Terms, np.ndarray]:
    """Return the likelihood, the terms and η at `params`."""
    problem.require_exposures("A likelihood")
    theta, likelihood = problem.unpack(params)
    return likelihood, *problem.objective.evaluate(theta)


def rates(problem: Problem, params: np.ndarray) -> np.ndarray:
    """Central rates wherever the parameters that a cell needs were estimated."""
    terms, eta = problem.objective.evaluate(problem.unpack(params)[0])
    support, diagonals = problem.support, problem.predictor.diagonals
    known = support.ages[:, None] & support.years
    if diagonals is not None:
        known &= support.cohorts[diagonals] | (terms.cohort_loading == 0)[:, None]
    return np.where(known, problem.likelihood.link.rate(eta), np.nan)


def loglikeobs(problem: Problem, params: np.ndarray) -> np.ndarray:
    likelihood, _, eta = evaluate(problem, params)
    return likelihood.loglikeobs(eta)[problem.support.counted]


def _by_dispersion(likelihood: Likelihood, rate: np.ndarray) -> tuple[np.ndarray, ...]:
    return cast(NegativeBinomial, likelihood).dispersion_derivatives(rate)


def score(problem: Problem, params: np.ndarray) -> np.ndarray:
    likelihood, terms, eta = evaluate(problem, params)
    rate = likelihood.link.rate(eta)
    by_theta = problem.predictor.score(terms, likelihood.derivatives(rate)[0])
    gradient = problem.coordinates.matrix.T @ by_theta
    if problem.has_dispersion:
        return np.append(gradient, _by_dispersion(likelihood, rate)[0].sum())
    return gradient


def score_obs(problem: Problem, params: np.ndarray) -> sparse.csr_array:
    likelihood, terms, eta = evaluate(problem, params)
    rate = likelihood.link.rate(eta)
    cell_scores = likelihood.derivatives(rate)[0].reshape(-1, 1)
    scores = problem.coordinates.jacobian(terms).multiply(cell_scores)
    if problem.has_dispersion:
        last = sparse.csr_array(_by_dispersion(likelihood, rate)[0].reshape(-1, 1))
        scores = sparse.hstack([scores, last])
    return sparse.csr_array(scores)[np.flatnonzero(problem.support.counted)]


def information(problem: Problem, params: np.ndarray, observed: bool) -> np.ndarray:
    """Minus the Hessian, or its expectation, plus any penalty.

    The dispersion's own entry is always observed.
    """
    likelihood, terms, eta = evaluate(problem, params)
    rate, predictor = likelihood.link.rate(eta), problem.predictor
    cell_scores, weights = likelihood.derivatives(rate)
    given = (likelihood.observed_information(rate), cell_scores) if observed else (weights, None)
    transpose = problem.coordinates.matrix.T
    matrix = transpose @ (transpose @ problem.objective.information(terms, *given)).T
    if not problem.has_dispersion:
        return matrix
    _, second, mixed = _by_dispersion(likelihood, rate)
    edge = -(transpose @ predictor.score(terms, mixed))[:, None] * observed
    return np.block([[matrix, edge], [edge.T, -second.sum()]])
