"""Symmetric matrices whose entries lie near the diagonal, held as `bands[j, d]` = A[j + d, j]."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.solver import Factorise, Objective, Point

# The bands that are not all zero, by their d.
Diagonals = dict[int, np.ndarray]

_LEAST_BLOCK = 32


def diagonals_of(matrix: sparse.spmatrix) -> Diagonals:
    lower = sparse.tril(matrix, format="coo")
    return {
        d: np.pad(matrix.diagonal(-d), (0, d)) for d in np.unique(lower.row - lower.col).tolist()
    }


def _panels(padded: np.ndarray, size: int) -> np.ndarray:
    """View rows of 2·size + 1 bands as blocks of the upper triangle, each size × 2·size."""
    return padded.reshape(-1, size * (2 * size + 1))[:, : 2 * size**2].reshape(-1, size, 2 * size)


class Cholesky:
    """The factor of a sum of matrices; `damping` raises the first one's diagonal by that share."""

    def __init__(self, *terms: Diagonals, damping: float = 0.0) -> None:
        self.rank = len(terms[0][0])
        bands = np.zeros((self.rank, 1 + max(d for term in terms for d in term)))
        for term in terms:
            for d, values in term.items():
                bands[:, d] += values
        bands[:, 0] += damping * terms[0][0]
        self.diagonal = bands[:, 0].copy()
        self._bands = linalg.cholesky_banded(bands.T, True, lower=True, check_finite=False).T
        self.pivots = self._bands[:, 0] ** 2

    def solve(self, score: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self._bands.T, score, lower=1)[0]

    @cached_property
    def inverse_bands(self) -> np.ndarray:
        """The inverse's entries within the bands, by Takahashi's recursion on blocks."""
        count, width = self._bands.shape
        size = max(width - 1, _LEAST_BLOCK)
        padded = np.zeros((-(-count // size) * size, 2 * size + 1))
        padded[:count, :width], padded[count:, 0] = self._bands, 1
        below = np.zeros((size, size))
        for panel in _panels(padded, size)[::-1]:
            inverse = lapack.dtrtri(panel[:, :size])[0]
            reach = inverse @ panel[:, size:]
            panel[:, size:] = beside = -reach @ below
            panel[:, :size] = below = inverse @ inverse.T - beside @ reach.T
        return padded[:count, :width].copy()

    def trace(self, other: Diagonals) -> float:
        """The trace of the inverse times a matrix that has no more bands."""
        inverse = self.inverse_bands
        return float(sum((2 if d else 1) * (inverse[:, d] @ each) for d, each in other.items()))

    def last_root(self, count: int) -> np.ndarray:
        """R such that R·R′ is the last `count` rows and columns of the inverse."""
        padded, width = np.zeros((count, 2 * count + 1)), min(self._bands.shape[1], count)
        padded[:, :width] = self._bands[-count:, :width]
        return lapack.dtrtri(_panels(padded, count)[0, :, :count])[0]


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
