"""Covariances of a fit's parameters."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias, get_args

import numpy as np

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.estimation.constraints import Constraints
from mortstat.estimation.covariance import constrained_root
from mortstat.estimation.likelihoods import MIN_DISPERSION, NegativeBinomial
from mortstat.estimation.solver import Point
from mortstat.fitting import derivatives
from mortstat.fitting.problem import Problem

CovType: TypeAlias = Literal["nonrobust", "HC0", "HC1"]
Scale: TypeAlias = Literal["X2", "dev"] | float | None


@dataclass(frozen=True)
class CovarianceOptions:
    """The keywords of ``fit`` that shape inference."""

    cov_type: CovType
    scale: Scale
    use_t: bool

    def __post_init__(self) -> None:
        checks.choice("cov_type", self.cov_type, get_args(CovType))
        checks.flag("use_t", self.use_t)
        if self.scale is None:
            return
        named = isinstance(self.scale, str) and self.scale.lower() in ("x2", "dev")
        if not named and not (isinstance(self.scale, Real) and 0 < float(self.scale) < np.inf):
            raise ValueError(f"scale must be 'X2', 'dev' or a positive number, not {self.scale!r}.")
        if self.cov_type != "nonrobust":
            raise ValueError("The sandwich already allows for overdispersion; leave out scale.")


def constraint_rows(problem: Problem, constraints: Constraints) -> np.ndarray:
    """The constraints' gradients in the parameters."""
    rows = (problem.coordinates.matrix.T @ constraints.matrix.T).T
    return np.pad(rows, ((0, 0), (0, problem.has_dispersion)))


def _penalised_inverse(problem: Problem, params: np.ndarray) -> np.ndarray:
    """Invert the expected information plus the penalty; the dispersion is orthogonal to θ."""
    (theta, likelihood), objective = problem.unpack(params), problem.objective
    point = Point(objective, theta)
    factor = objective.factorise(objective.fisher(point, likelihood.derivatives(point.rate)[1]))
    root = problem.coordinates.matrix.T @ factor.root()
    root[np.abs(root).max(axis=1) < 1e-13 * np.abs(root).max()] = 0  # fixed by a constraint
    inverse = np.pad(root @ root.T, (0, problem.has_dispersion))
    if isinstance(likelihood, NegativeBinomial) and params[-1] > MIN_DISPERSION:
        inverse[-1, -1] = max(-1 / likelihood.dispersion_derivatives(point.rate)[1].sum(), 0)
    return inverse


def inverse_information(
    problem: Problem, params: np.ndarray, constraints: Constraints, observed: bool
) -> np.ndarray:
    """Invert the information under the constraints.

    Away from a maximum the observed information may be indefinite; the expected one is used then.
    """
    problem.require_exposures("A standard error")
    checks.memory(4 * len(params) ** 2, "the number of ages, years or terms")
    rows = constraint_rows(problem, constraints)
    with one_blas_thread():
        if problem.declaration.penalties:
            return _penalised_inverse(problem, params)
        information = derivatives.information(problem, params, observed)
        if problem.has_dispersion and (params[-1] <= MIN_DISPERSION or information[-1, -1] <= 0):
            # On its boundary the dispersion has no standard error.
            rows = np.vstack([rows, np.eye(1, len(params), len(params) - 1)])
        try:
            root = constrained_root(information, rows)
        except np.linalg.LinAlgError:
            root = constrained_root(derivatives.information(problem, params, False), rows)
        return root @ root.T


def sandwich(problem: Problem, params: np.ndarray, bread: np.ndarray) -> np.ndarray:
    scores = derivatives.score_obs(problem, params)
    with one_blas_thread():
        return bread @ (scores.T @ scores).toarray() @ bread


def inverse_outer_product(
    problem: Problem, params: np.ndarray, constraints: Constraints
) -> np.ndarray:
    checks.memory(4 * len(params) ** 2, "the number of ages, years or terms")
    scores = derivatives.score_obs(problem, params)
    root = constrained_root((scores.T @ scores).toarray(), constraint_rows(problem, constraints))
    return root @ root.T
