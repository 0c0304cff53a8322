"""A penalised surface η = A·Θ·Y′, with a basis on each axis and no design matrix.

The arithmetic is that of Currie, Durbán and Eilers (2006). Only neighbouring columns of a basis
overlap, so it yields the information's bands directly.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigvals_banded

from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.penalised.banded import Cholesky, Diagonals
from mortstat.estimation.penalised.penalties import spectrum
from mortstat.estimation.penalised.smoothing import Smoothable
from mortstat.estimation.solver import Factorise, Objective, Point

# Past this multiple of the information, a penalty would drown it in rounding error.
_STIFFEST = 1e11
# Past this many rows and columns, a matrix with a few entries in each row is quicker as sparse.
_SPARSE_FROM = 110


class _Map:
    """A matrix with a few entries in each row, applied in time linear in its rows."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = sparse.csr_array(matrix) if min(matrix.shape) > _SPARSE_FROM else matrix
        self._transposed = self._matrix.T

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self._matrix @ table

    def back(self, table: np.ndarray) -> np.ndarray:
        """Apply the transpose."""
        return self._transposed @ table


@dataclass(frozen=True, eq=False)
class Margin:
    """One axis: a basis whose columns `reach` that many neighbours, and second differences."""

    basis: np.ndarray
    reach: int
    root: np.ndarray

    @cached_property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def span(self) -> int:
        """How many neighbours the basis or the penalty joins a coefficient to."""
        return max(self.reach, 2) if len(self.root) else self.reach

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return spectrum(self.root)

    @cached_property
    def gram_bands(self) -> list[np.ndarray]:
        """The diagonal of root′·root, and the two beside it."""
        root = self.root
        return [np.einsum("ij,ij->j", root[:, d:], root[:, : self.size - d]) for d in range(3)]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those of `spectrum`, without the cubic cost of its vectors."""
        if len(self.root) <= _SPARSE_FROM:
            return self.spectrum[0]
        bands = [np.pad(band, (0, d)) for d, band in enumerate(self.gram_bands)]
        values = eigvals_banded(bands, lower=True)[::-1]
        values[len(self.root) :] = 0
        return values

    @cached_property
    def spread(self) -> _Map:
        """From coefficients to cells."""
        return _Map(self.basis)

    @cached_property
    def bends(self) -> _Map:
        return _Map(self.root)

    def pairs(self, first: int) -> _Map:
        """Cells × (shifts from `first` to `reach` × columns): each column times its neighbour."""
        padded = np.pad(self.basis, ((0, 0), (self.reach, self.reach)))
        starts = range(first + self.reach, 2 * self.reach + 1)
        return _Map(np.hstack([self.basis * padded[:, i : i + self.size] for i in starts]))


class Tensor:
    """The layout of Θ in θ. By default the order is the one with the fewest bands."""

    def __init__(self, age: Margin, year: Margin, by_year: bool | None = None) -> None:
        self.age, self.year = age, year
        if by_year is None:
            by_year = year.span * age.size + age.span < age.span * year.size + year.span
        self._by_year = by_year
        self._outer, self._inner = outer, inner = (year, age) if by_year else (age, year)
        self.size = age.size * year.size
        across = inner.reach if outer.reach else 0
        self.width = 1 + max(outer.span * inner.size + across, inner.span)

    def _turned(self, table: np.ndarray) -> np.ndarray:
        return table.T if self._by_year else table

    def flat(self, coefficients: np.ndarray) -> np.ndarray:
        return self._turned(coefficients).ravel()

    def table(self, theta: np.ndarray) -> np.ndarray:
        return self._turned(theta.reshape(self._outer.size, self._inner.size))

    def surface(self, coefficients: np.ndarray) -> np.ndarray:
        return self.age.spread(self.year.spread(coefficients.T).T)

    @cached_property
    def _shifts(self) -> list[tuple[int, int, int]]:
        """Each pair of shifts on or below the diagonal, as places in `pairs`, and its band."""
        inner = self._inner
        return [
            (down, across + inner.reach, down * inner.size + across)
            for down in range(self._outer.reach + 1)
            for across in range(-inner.reach if down else 0, inner.reach + 1)
        ]

    @cached_property
    def _pairs(self) -> tuple[_Map, _Map]:
        return self._outer.pairs(0), self._inner.pairs(-self._inner.reach)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._outer.reach + 1, self._outer.size, 2 * self._inner.reach + 1, self._inner.size

    def information(self, weights: np.ndarray) -> Diagonals:
        outer, inner = self._pairs
        sums = outer.back(inner.back(self._turned(weights).T).T).reshape(self._shape)
        bands: Diagonals = defaultdict(lambda: np.zeros(self.size))
        for down, across, band in self._shifts:
            bands[band] += sums[down, :, across].ravel()
        return dict(bands)

    def variances(self, inverse_bands: np.ndarray) -> np.ndarray:
        """The variance of each cell's η, from the bands of θ's covariance."""
        (outer, inner), sums = self._pairs, np.zeros(self._shape)
        bands = inverse_bands.reshape(self._outer.size, self._inner.size, -1)
        for down, across, band in self._shifts:
            sums[down, :, across] = bands[:, :, band] * (2 if band else 1)
        by_outer = outer(sums.reshape(len(sums) * self._outer.size, -1))
        return self._turned(inner(by_outer.T).T).clip(0)

    def penalty(self, values: np.ndarray) -> Diagonals:
        """The penalty with these values for age and year."""
        outer, inner = self._outer, self._inner
        tables: Diagonals = defaultdict(lambda: np.zeros((outer.size, inner.size)))
        down, across = values[::-1] if self._by_year else values
        for shift in range(3):
            if len(outer.root):
                line = down * outer.gram_bands[shift][:, None]
                tables[shift * inner.size][: outer.size - shift] += line
            if len(inner.root):
                tables[shift][:, : inner.size - shift] += across * inner.gram_bands[shift]
        return {band: table.ravel() for band, table in tables.items()}


@dataclass(eq=False)
class TensorObjective(Objective):
    """The deviance of a surface, plus `values` times its roughness along age and along year."""

    likelihood: Likelihood
    tensor: Tensor
    values: np.ndarray
    offset: np.ndarray | float = 0.0

    def evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = self.tensor.table(theta)
        return coefficients, self.tensor.surface(coefficients) + self.offset

    def _bends(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Differencing first keeps a stiff penalty's rounding error out of what it leaves free.
        return self.tensor.age.bends(coefficients), self.tensor.year.bends(coefficients.T)

    def roughness(self, theta: np.ndarray) -> float:
        return float(self.values @ [np.vdot(b, b) for b in self._bends(self.tensor.table(theta))])

    def score(self, point: Point, cell_scores: np.ndarray) -> np.ndarray:
        age, year, (by_age, by_year) = self.tensor.age, self.tensor.year, self._bends(point.terms)
        pull = self.values[0] * age.bends.back(by_age) + self.values[1] * year.bends.back(by_year).T
        return self.tensor.flat(year.spread.back(age.spread.back(cell_scores).T).T - pull)

    def fisher(self, point: Point, weights: np.ndarray) -> Diagonals:
        return self.tensor.information(weights)

    def factorise(self, information: Diagonals, damping: float = 0.0) -> Cholesky:
        return Cholesky(information, self.tensor.penalty(self.values), damping=damping)

    def curvature(
        self, point: Point, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> Factorise:
        information = self.fisher(point, weights)
        return lambda damping, *_: self.factorise(information, damping)


class SmoothSurface(Smoothable):
    """A surface at any smoothing."""

    def __init__(self, likelihood: Likelihood, tensor: Tensor, offset: np.ndarray | None) -> None:
        self._likelihood, self._tensor = likelihood, tensor
        self._offset = 0.0 if offset is None else offset
        age, year = tensor.age, tensor.year
        deaths = likelihood.weighted(likelihood.deaths)
        self.typical = np.full(2, tensor.information(deaths)[0].mean())
        self.spectra = [age.eigenvalues, year.eigenvalues]
        self.stiffest = _STIFFEST * self.typical
        self.origin = np.zeros(tensor.size)

    def objective(self, values: np.ndarray) -> TensorObjective:
        values = np.minimum(values, self.stiffest)
        return TensorObjective(self._likelihood, self._tensor, values, self._offset)

    def eigenvalues(self, values: np.ndarray) -> np.ndarray:
        age, year = np.minimum(values, self.stiffest)
        return np.add.outer(age * self.spectra[0], year * self.spectra[1]).ravel()
