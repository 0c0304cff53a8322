"""Quadratic penalties, and the information factorised with one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg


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


@dataclass(frozen=True, eq=False)
class Penalty:
    """‖`root` · θ‖², added to the deviance.

    A penalty sees directions that the likelihood cannot, so the identifying constraints must hold
    at every step. The orthonormal columns of `axes` span the steps that keep them. On those the
    penalty is diagonal, with `eigenvalues`, so even a very stiff one costs the others no accuracy.
    """

    root: np.ndarray
    axes: np.ndarray
    eigenvalues: np.ndarray

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.root.T @ self.root

    def value(self, theta: np.ndarray) -> float:
        return float(np.sum((self.root @ theta) ** 2))

    def pull(self, theta: np.ndarray) -> np.ndarray:
        return theta @ self.root.T @ self.root


class AxesFactor:
    """An information matrix on a penalty's axes, factorised with that penalty."""

    def __init__(self, information: np.ndarray, penalty: Penalty, damping: float) -> None:
        self._basis, self.rank = penalty.axes, len(information)
        added = penalty.eigenvalues + damping * np.abs(information.diagonal())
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
