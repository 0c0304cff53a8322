"""Quadratic penalties, and the factors that penalised objectives need."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.penalised.banded import Cholesky, diagonals_of
from mortstat.estimation.solver import Factorise, Objective, Point


def differences(places: np.ndarray, order: int, apart: int = 0) -> np.ndarray:
    """The rows that take differences of that order, leaving out the first `apart` values.

    Where the places are uneven they are divided differences, so polynomials stay unpenalised.
    """
    rows, x = np.eye(len(places))[apart:], places[apart:]
    if len(x) <= order:
        return rows[:0]
    x = x / np.median(np.diff(x))
    for k in range(1, order + 1):
        rows = k * np.diff(rows, axis=0) / (x[k:] - x[:-k])[:, None]
    return rows * np.sqrt((x[order:] - x[:-order]) / order)[:, None]


def spectrum(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of root′·root, with exact zeros where it has no effect."""
    values = np.zeros(root.shape[1])
    if not root.size:
        return values, np.eye(len(values))
    _, sizes, vectors = np.linalg.svd(root)
    values[: len(sizes)] = np.where(sizes > 1e-12 * sizes[0], sizes**2, 0)
    return values, vectors.T


class Axes(NamedTuple):
    """Orthonormal columns that span the steps allowed, and on which a penalty is diagonal."""

    basis: np.ndarray
    eigenvalues: np.ndarray


@dataclass(frozen=True, eq=False)
class Penalty:
    """‖`root` · θ‖², added to the deviance.

    A penalty sees directions that the likelihood cannot, so the identifying constraints must hold
    at every step: a climb keeps `held` · θ as it was at the start. On `axes`, even a very stiff
    penalty costs the other directions no accuracy.
    """

    root: np.ndarray
    held: np.ndarray
    axes: Axes | None = None

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.root.T @ self.root

    def value(self, theta: np.ndarray) -> float:
        return float(np.sum((self.root @ theta) ** 2))

    def pull(self, theta: np.ndarray) -> np.ndarray:
        return theta @ self.root.T @ self.root


class DenseFactor:
    """A matrix factorised on the directions that the rows `held` leave free."""

    def __init__(self, matrix: np.ndarray, held: np.ndarray, damping: float) -> None:
        informed = np.flatnonzero(matrix.diagonal())
        scale = np.abs(matrix.diagonal()[informed]) ** -0.5
        free = linalg.qr((held[:, informed] * scale).T)[0][:, len(held) :]
        self.rank = free.shape[1]
        self._basis = np.zeros((len(matrix), self.rank))
        self._basis[informed] = free * scale[:, None]
        reduced = self._basis.T @ matrix @ self._basis
        self._factor = linalg.cho_factor(reduced + damping * np.eye(self.rank))

    def solve(self, score: np.ndarray) -> np.ndarray:
        return self._basis @ linalg.cho_solve(self._factor, score @ self._basis)


class AxesFactor:
    """An information matrix on a penalty's axes, factorised with that penalty."""

    def __init__(self, information: np.ndarray, axes: Axes, damping: float) -> None:
        self._basis, self.rank = axes.basis, len(information)
        added = axes.eigenvalues + damping * np.abs(information.diagonal())
        self._factor = linalg.cholesky(information + np.diag(added), check_finite=False)
        self.pivots = self._factor.diagonal() ** 2

    def solve(self, score: np.ndarray) -> np.ndarray:
        return self._basis @ linalg.lapack.dpotrs(self._factor, score @ self._basis)[0]

    def trace(self, information: np.ndarray) -> float:
        """The trace of the inverse times another matrix on the axes."""
        upper = linalg.lapack.dpotri(self._factor)[0]
        return float(2 * np.sum(upper * information) - upper.diagonal() @ information.diagonal())

    def root(self) -> np.ndarray:
        """R such that R·R′ is the inverse, in θ."""
        return self._basis @ linalg.lapack.dtrtri(self._factor)[0]


@dataclass(eq=False)
class BandedObjective(Objective):
    """η = `design` · θ over the cells, ages outermost, with a banded information and penalty."""

    likelihood: Likelihood
    design: sparse.spmatrix
    penalty: sparse.spmatrix

    def evaluate(self, theta: np.ndarray) -> tuple[None, np.ndarray]:
        return None, (self.design @ theta).reshape(self.likelihood.deaths.shape)

    def roughness(self, theta: np.ndarray) -> float:
        return float(theta @ (self.penalty @ theta))

    def score(self, point: Point, cell_scores: np.ndarray) -> np.ndarray:
        return cell_scores.ravel() @ self.design - self.penalty @ point.theta

    def curvature(
        self, point: Point, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> Factorise:
        matrix = self.design.T @ sparse.diags(weights.ravel()) @ self.design + self.penalty
        return lambda damping, *_: Cholesky(diagonals_of(matrix), damping=damping)
