"""Covariances of a fit's parameters."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from scipy import sparse

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.estimation.constraints import Constraints
from mortstat.estimation.covariance import constrained_root
from mortstat.estimation.likelihoods import MIN_DISPERSION, NegativeBinomial
from mortstat.estimation.solver import Point
from mortstat.fitting import derivatives
from mortstat.fitting.cells import cohorts_of
from mortstat.fitting.problem import Problem

CovType: TypeAlias = Literal["nonrobust", "HC0", "HC1", "cluster"]
Scale: TypeAlias = Literal["X2", "dev"] | float | None


@dataclass(frozen=True)
class CovarianceOptions:
    """The keywords of ``fit`` that shape inference."""

    cov_type: CovType
    scale: Scale
    use_t: bool
    cov_kwds: dict[str, str] | None = None

    @property
    def groups(self) -> str | None:
        return self.cov_kwds["groups"] if self.cov_kwds else None

    def __post_init__(self) -> None:
        if checks.choice("cov_type", self.cov_type, get_args(CovType)) == "cluster":
            given = self.cov_kwds if isinstance(self.cov_kwds, dict) else {}
            if list(given) != ["groups"] or not isinstance(given["groups"], str):
                raise ValueError(
                    "cov_type='cluster' needs cov_kwds={'groups': 'year'}, 'cohort' or 'age', and "
                    "takes nothing else there."
                )
            checks.choice("groups", self.groups, ("year", "cohort", "age"))
            object.__setattr__(self, "cov_kwds", dict(given))
        elif self.cov_kwds:
            raise ValueError("cov_kwds belongs to cov_type='cluster'; give that too.")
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


def cluster_labels(problem: Problem, groups: str) -> np.ndarray:
    """The cluster of each cell in the likelihood, counted from 0."""
    if problem.declaration.penalties:
        raise ValueError(
            "A penalty ties the clusters' scores together, so a smoothed fit has no clustered "
            "covariance. Use scale='X2', or a model without smoothing."
        )
    if groups == "cohort":
        lines = cohorts_of(problem.data, "Clustering by cohort")[0]
    else:
        lines = np.indices(problem.counted.shape)[("age", "year").index(groups)]
    labels = np.unique(lines[problem.counted], return_inverse=True)[1]
    if not labels.any():
        raise ValueError(f"There is only one {groups} to cluster by. Use cov_type='HC1'.")
    return labels


class Clustered(NamedTuple):
    """A clustered covariance, and what it cannot estimate.

    A fit absorbs part of each cluster's errors: all that moves κ(t), if years are the clusters.
    Most of the variance of a combination r is lost in that way if r′·`blind`·r is positive.
    `masked` marks such parameters, and any that act in one cluster alone.
    """

    cov: np.ndarray
    blind: np.ndarray
    masked: np.ndarray
    clusters: int


def clustered(
    problem: Problem, params: np.ndarray, bread: np.ndarray, k: float, groups: str
) -> Clustered:
    """With the correction for few clusters that statsmodels and Stata make."""
    labels, scores = cluster_labels(problem, groups), derivatives.score_obs(problem, params)
    likelihood, terms, eta = derivatives.evaluate(problem, params)
    roots = np.sqrt(likelihood.derivatives(likelihood.link.rate(eta))[1]).reshape(-1, 1)
    design = sparse.csr_array(problem.coordinates.jacobian(terms).multiply(roots))
    design, size = design[np.flatnonzero(problem.counted)], problem.coordinates.size
    cells, count = len(labels), int(labels.max()) + 1
    members = sparse.csr_array((np.ones(cells), (labels, np.arange(cells))))
    alone = ((members @ abs(design)) > 0).sum(axis=0) < 2
    # Under the model, the sandwich falls short by Σ B·I·B·I·B over the clusters' informations I.
    lost = np.zeros_like(bread)
    with one_blas_thread():
        for cluster in range(count):
            rows = design[np.flatnonzero(labels == cluster)]
            own = np.unique(rows.indices)
            rows, block = rows[:, own].toarray(), np.ix_(own, own)
            lost[block] += rows.T @ (rows @ bread[block] @ rows.T) @ rows
        blind, sums = bread @ lost @ bread - bread / 2, (members @ scores) @ bread
    masked = blind.diagonal() > 0
    masked[:size] |= np.ravel(alone)
    correction = count / (count - 1) * (cells - 1) / (cells - k)
    return Clustered(correction * sums.T @ sums, blind, masked, count)


def inverse_outer_product(
    problem: Problem, params: np.ndarray, constraints: Constraints
) -> np.ndarray:
    checks.memory(4 * len(params) ** 2, "the number of ages, years or terms")
    scores = derivatives.score_obs(problem, params)
    root = constrained_root((scores.T @ scores).toarray(), constraint_rows(problem, constraints))
    return root @ root.T
