"""The age-period-cohort predictor, η = α(x) + Σ β_i(x) κ_i(t) + β_0(x) γ(t − x).

The unknowns lie in one vector θ: the estimated age functions age by age, the period indexes year
by year, then the cohort index. Each of them touches one row, column or diagonal of the grid, so
nothing here needs a design matrix. θ may have replicates in front.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

_COLLINEAR = 1e-4  # the determinant of the loadings' correlations


@dataclass(frozen=True, eq=False)
class AgeFunction:
    """A function of age: `known`, plus what is estimated.

    That is a value at each age that `free` marks, or a combination of the columns of `basis`,
    or nothing. The only basis that a cohort loading may have is a constant.
    """

    known: np.ndarray
    free: np.ndarray | None = None
    basis: np.ndarray | None = None

    @classmethod
    def unrestricted(cls, ages: int) -> AgeFunction:
        return cls(np.zeros(ages), free=np.ones(ages, dtype=bool))

    @property
    def estimated(self) -> bool:
        return self.free is not None or self.basis is not None

    @property
    def acts(self) -> np.ndarray:
        """The ages at which it need not be zero."""
        return (self.known != 0) | self.estimated


class Terms(NamedTuple):
    """θ taken apart. A term that the model lacks is zero or empty."""

    static: np.ndarray  # ages
    loadings: np.ndarray  # factors × ages
    cohort_loading: np.ndarray  # ages
    kappa: np.ndarray  # factors × years
    gamma: np.ndarray  # cohorts


@dataclass(frozen=True, eq=False)
class Predictor:
    """The structure of a model on a grid.

    `diagonals` gives each cell's cohort, counted from 0. `restriction` is a row r for which
    r·γ must stay 0; unlike an identifying constraint, it changes the fit. `offset` is a known
    part of η. The rows of `known` are the last period indexes, such as covariates or the year.
    They are in `Terms` but not in θ, and their loadings are free.
    """

    shape: tuple[int, int]
    static: AgeFunction | None
    period: Sequence[AgeFunction]
    cohort: AgeFunction | None = None
    diagonals: np.ndarray | None = None
    restriction: np.ndarray | None = None
    offset: np.ndarray | None = None
    known: np.ndarray | None = None

    @cached_property
    def functions(self) -> list[AgeFunction]:
        """The static term, the period loadings and the cohort loading; an absent one is 0."""
        zero = AgeFunction(np.zeros(self.shape[0]))
        return [self.static or zero, *self.period, self.cohort or zero]

    @cached_property
    def estimated(self) -> list[int]:
        """Which of `functions` are in θ."""
        return [row for row, function in enumerate(self.functions) if function.estimated]

    @cached_property
    def free_factors(self) -> list[int]:
        """The estimated indexes whose loadings are estimated too."""
        return [i for i in range(self.indexes) if self.period[i].free is not None]

    @property
    def bilinear(self) -> bool:
        return bool(self.free_factors) or self.functions[-1].estimated

    @property
    def has_ridge(self) -> bool:
        """Whether a trend can nearly pass between a period index and the cohort index."""
        return bool(self.free_factors and self.cohorts)

    @property
    def static_can_cancel(self) -> bool:
        """Whether a static curve and a period term can grow without bound and cancel each other."""
        return bool(self.free_factors) and self.functions[0].basis is not None and not self.cohorts

    @cached_property
    def indexes(self) -> int:
        """How many period indexes are estimated."""
        return len(self.period) - (0 if self.known is None else len(self.known))

    @cached_property
    def cohorts(self) -> int:
        return 0 if self.diagonals is None else int(self.diagonals.max()) + 1

    @cached_property
    def sides(self) -> tuple[slice, slice, slice]:
        """Where the age, period and cohort unknowns lie in θ."""
        age = self.shape[0] * len(self.estimated)
        period = age + self.shape[1] * self.indexes
        return slice(0, age), slice(age, period), slice(period, period + self.cohorts)

    @cached_property
    def size(self) -> int:
        return self.sides[2].stop

    @cached_property
    def positions(self) -> Terms:
        """Each term's places in θ; −1 for age functions that are not estimated."""
        known = np.full((len(self.functions), self.shape[0]), -1)
        return self._split(np.arange(self.size), known)

    @cached_property
    def _given(self) -> np.ndarray:
        return np.array([function.known for function in self.functions])

    def _split(self, theta: np.ndarray, known: np.ndarray) -> Terms:
        (ages, years), batch = self.shape, theta.shape[:-1]
        age, period, cohort = self.sides
        rows = np.empty(batch + known.shape, dtype=theta.dtype)
        rows[...] = known
        by_age = theta[..., age].reshape(*batch, ages, len(self.estimated))
        for column, row in enumerate(self.estimated):
            rows[..., row, :] = by_age[..., column]
        kappa = theta[..., period].reshape(*batch, years, self.indexes).swapaxes(-1, -2)
        return Terms(
            rows[..., 0, :], rows[..., 1:-1, :], rows[..., -1, :], kappa, theta[..., cohort]
        )

    def split(self, theta: np.ndarray) -> Terms:
        terms = self._split(theta, self._given)
        if self.known is None:
            return terms
        known = np.broadcast_to(self.known, theta.shape[:-1] + self.known.shape)
        return terms._replace(kappa=np.concatenate([terms.kappa, known], axis=-2))

    def join(self, terms: Terms) -> np.ndarray:
        theta, (age, period, cohort) = np.empty(self.size, terms.kappa.dtype), self.sides
        rows = terms.static, *terms.loadings, terms.cohort_loading
        for column, row in enumerate(self.estimated):
            theta[age][column :: len(self.estimated)] = rows[row]
        theta[period], theta[cohort] = terms.kappa[: self.indexes].T.ravel(), terms.gamma
        return theta

    def eta(self, terms: Terms) -> np.ndarray:
        loadings, kappa = terms.loadings, terms.kappa
        if self.static is not None:  # as one more factor: a product of single factors is slow
            loadings = np.concatenate([terms.static[..., None, :], loadings], axis=-2)
            kappa = np.concatenate([np.ones((*kappa.shape[:-2], 1, self.shape[1])), kappa], axis=-2)
        eta = loadings.swapaxes(-1, -2) @ kappa
        if self.diagonals is not None:
            eta += terms.cohort_loading[..., None] * terms.gamma.take(self.diagonals, axis=-1)
        return eta if self.offset is None else eta + self.offset

    @cached_property
    def _skewed_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's flat position in ages × cohorts, and in years × cohorts."""
        (ages, years), diagonals = self.shape, np.asarray(self.diagonals)
        return (
            diagonals + self.cohorts * np.arange(ages)[:, None],
            diagonals + self.cohorts * np.arange(years),
        )

    def by_cohort(self, cells: np.ndarray) -> np.ndarray:
        """Lay ages × years out as ages × cohorts."""
        skewed = np.zeros((*cells.shape[:-2], self.shape[0] * self.cohorts))
        if cells.ndim == 2:  # numpy's quickest indexing
            skewed[self._skewed_places[0]] = cells
        else:
            skewed[..., self._skewed_places[0]] = cells
        return skewed.reshape(*cells.shape[:-1], self.cohorts)

    def by_year_and_cohort(self, cells: np.ndarray) -> np.ndarray:
        """Lay ages × years out as years × cohorts."""
        skewed = np.zeros(self.shape[1] * self.cohorts)
        skewed[self._skewed_places[1]] = cells
        return skewed.reshape(-1, self.cohorts)

    @cached_property
    def movable(self) -> np.ndarray:
        """Ages × estimated functions: 0 where a free function has no value to estimate."""
        mask = np.ones((self.shape[0], len(self.estimated)))
        for column, row in enumerate(self.estimated):
            if (free := self.functions[row].free) is not None:
                mask[:, column] = free
        return mask

    def age_slopes(self, terms: Terms) -> np.ndarray:
        """∂η/∂(estimated age functions): ages × functions × years."""
        slopes = np.empty((self.shape[0], len(self.estimated), self.shape[1]))
        for column, row in enumerate(self.estimated):
            if row <= len(self.period):
                slopes[:, column] = terms.kappa[row - 1] if row else 1.0
            else:
                slopes[:, column] = terms.gamma[self.diagonals]
        slopes *= self.movable[:, :, None]
        return slopes

    def score(self, terms: Terms, cell_scores: np.ndarray) -> np.ndarray:
        """Carry derivatives in η to derivatives in θ."""
        (ages, years), batch = self.shape, cell_scores.shape[:-2]
        age, cohort = np.empty((*batch, ages, len(self.estimated))), np.empty((*batch, 0))
        if self.diagonals is not None:
            skewed = self.by_cohort(cell_scores)
            cohort = (terms.cohort_loading[..., None, :] @ skewed)[..., 0, :]
        for column, row in enumerate(self.estimated):
            if row > len(self.period):
                age[..., column] = (skewed @ terms.gamma[..., None])[..., 0]
            elif row:
                age[..., column] = (cell_scores @ terms.kappa[..., row - 1, :, None])[..., 0]
            else:
                age[..., column] = cell_scores @ np.ones(years)
        age *= self.movable
        period = (terms.loadings[..., : self.indexes, :] @ cell_scores).swapaxes(-1, -2)
        return np.concatenate([age.reshape(*batch, -1), period.reshape(*batch, -1), cohort], -1)

    @cached_property
    def directions(self) -> tuple[np.ndarray | None, None, np.ndarray | None]:
        """For each side, columns that span the steps allowed; None where any step is."""
        age = cohort = None
        bases = [self.functions[row].basis for row in self.estimated]
        if any(basis is not None for basis in bases):
            identity, unit = np.eye(self.shape[0]), np.eye(len(bases))
            spans = (identity if basis is None else np.linalg.qr(basis)[0] for basis in bases)
            age = np.hstack([np.kron(span, unit[:, [j]]) for j, span in enumerate(spans)])
        if self.restriction is not None:
            pivot = np.argmax(np.abs(self.restriction))
            cohort = np.eye(self.cohorts)
            cohort[pivot] = -self.restriction / self.restriction[pivot]
            cohort = np.delete(cohort, pivot, axis=1)
        return age, None, cohort

    @cached_property
    def conditioning(self) -> np.ndarray | None:
        """A mixing that makes the fixed period loadings orthonormal, if they are nearly collinear.

        Raw powers of age are, and the information would lose its small directions to rounding.
        """
        fixed = [i for i, loading in enumerate(self.period) if loading.free is None]
        if len(fixed) < 2:
            return None
        loadings = self._given[1:-1][fixed].T
        gram = loadings.T @ loadings
        factor, failed = lapack.dpotrf(gram)
        if not failed and (factor.diagonal() ** 2 / gram.diagonal()).prod() > _COLLINEAR:
            return None
        triangle = np.linalg.qr(loadings)[1]
        mixing = np.eye(self.indexes)
        mixing[np.ix_(fixed, fixed)] = np.linalg.inv(triangle).T
        return mixing

    def with_mixed_loadings(self, mixing: np.ndarray) -> Predictor:
        rows = mixing @ self._given[1 : 1 + self.indexes]
        mixed = [replace(self.period[i], known=row) for i, row in enumerate(rows)]
        return replace(self, period=[*mixed, *self.period[self.indexes :]])

    def mix_indexes(self, theta: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Carry θ from `with_mixed_loadings` back to this predictor."""
        mixed, period = theta.copy(), self.sides[1]
        by_year = theta[..., period].reshape(*theta.shape[:-1], self.shape[1], len(mixing))
        mixed[..., period] = (by_year @ mixing).reshape(mixed[..., period].shape)
        return mixed

    def given_loadings(self, terms: Terms) -> Predictor:
        """The linear model that is left when the estimated indexes' loadings are held at these."""
        if not self.bilinear:
            return self
        cohort = None if self.cohort is None else AgeFunction(terms.cohort_loading)
        held = [AgeFunction(row) for row in terms.loadings[: self.indexes]]
        return replace(self, period=[*held, *self.period[self.indexes :]], cohort=cohort)

    @cached_property
    def linear_part(self) -> Predictor:
        """`given_loadings` for the methods that are handed their terms, loadings included."""
        return self.given_loadings(self.split(np.zeros(self.size)))

    @cached_property
    def linear_places(self) -> np.ndarray:
        """Where the unknowns of `linear_part` lie in θ."""
        return self.linear_part.join(self.positions)
