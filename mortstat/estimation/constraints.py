"""Identifying constraints: found from the model's structure, and imposed without changing η."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mortstat.estimation.information import Information, System
from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.solver import Factor
from mortstat.estimation.support import Support

_NEGLIGIBLE = 1e-6
_ROUNDING = 1e-9


class Convention(NamedTuple):
    """The choices among equivalent constraints.

    A period index sums to zero (`anchor` ``"sum"``) or ends at it (``"last"``). The sums of γ run
    over ``"cells"``, as Li and Chan's do, or over ``"cohorts"``. The indexes are uncorrelated with
    the last known ones, which `known` names; with `trend`, the very last is the year.
    """

    anchor: str = "sum"
    cohort_sums: str = "cells"
    known: tuple[str, ...] = ()
    trend: bool = False


@dataclass
class Constraints:
    """Each constraint's gradient in θ and its wording; `linear` if all gradients are constant."""

    size: int
    rows: list[np.ndarray] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    linear: bool = True

    def add(self, name: str, *parts: tuple[np.ndarray, np.ndarray]) -> None:
        row = np.zeros(self.size)
        for positions, values in parts:
            row[positions] = values
        self.rows.append(row)
        self.names.append(name)

    @property
    def matrix(self) -> np.ndarray:
        return np.reshape(self.rows, (-1, self.size))


def cohort_moments(predictor: Predictor, support: Support, count: int, over: str) -> np.ndarray:
    """The rows for Σ (c − c̄)^power γ(c), from power 0, summed over cells or cohorts."""
    counts = predictor.by_cohort(support.live).sum(axis=0) if over == "cells" else 1.0
    cells = counts * support.cohorts
    births = np.arange(predictor.cohorts) * (2 / max(predictor.cohorts - 1, 1))
    births -= births @ cells / cells.sum()
    return np.array([cells * births**power for power in range(count)])


def _scale(
    name: str, loading: np.ndarray, index: np.ndarray, places: np.ndarray, found: Constraints
) -> None:
    """Rescale a loading and its index in place."""
    if abs(loading.sum()) > _NEGLIGIBLE * np.abs(loading).sum():
        size = loading.sum()
        found.add(f"Σ {name} = 1", (places, np.ones(len(places))))
    else:
        size = np.copysign(np.linalg.norm(loading), loading[np.argmax(np.abs(loading))]) or 1.0
        found.add(f"Σ {name}² = 1", (places, loading / size))
        found.linear = False
    loading /= size
    index *= size


def _centred(indexes: np.ndarray, support: Support) -> np.ndarray:
    return (indexes - indexes[:, support.years].mean(axis=1, keepdims=True)) * support.years


def _fix_loadings(predictor: Predictor, support: Support, terms: Terms, found: Constraints) -> None:
    """Settle, in place, what free loadings leave open: their mixing, rotation and scale."""
    free, places = predictor.free_factors, predictor.positions
    fixed = [i for i in range(predictor.indexes) if i not in free]
    beta, kappa = terms.loadings, terms.kappa
    if free and fixed:
        ages = support.ages
        shares = np.linalg.lstsq(beta[fixed][:, ages].T, beta[free][:, ages].T, rcond=None)[0]
        beta[free] -= shares.T @ beta[fixed] * ages
        kappa[fixed] += shares @ kappa[free]
        for i in free:
            for j in fixed:
                found.add(f"beta{i + 1} ⊥ beta{j + 1}", (places.loadings[i], beta[j]))

    def centred(rows: np.ndarray) -> np.ndarray:
        """What will be left of these indexes once all the constraints are met."""
        rows = _centred(rows, support)
        if predictor.known is None:
            return rows
        basis = np.linalg.qr(_centred(predictor.known, support).T)[0]
        return rows - rows @ basis @ basis.T

    if len(free) > 1:
        basis, triangle = np.linalg.qr(beta[free].T)
        indexes = triangle @ kappa[free]
        rotation = np.linalg.svd(centred(indexes), full_matrices=False)[0]
        beta[free] = (basis @ rotation).T * predictor.period[free[0]].free
        kappa[free] = rotation.T @ indexes
        found.linear = False
    for i in free:
        _scale(f"beta{i + 1}", beta[i], kappa[i], places.loadings[i], found)
    for i, j in combinations(free, 2):
        for name, where, rows in (
            ("beta", places.loadings, beta),
            ("kappa", places.kappa, centred(kappa)),
        ):
            parts = (where[i], rows[j]), (where[j], rows[i])
            found.add(f"{name}{i + 1} ⊥ {name}{j + 1}", *parts)
    if predictor.cohort is not None and predictor.cohort.free is not None:
        _scale("beta0", terms.cohort_loading, terms.gamma, places.cohort_loading, found)


def _candidates(
    predictor: Predictor, support: Support, convention: Convention, count: int
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield linear constraints, the customary ones first, as name, places and coefficients."""
    places = predictor.positions

    def levels() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        for i, row in enumerate(places.kappa, 1):
            if convention.anchor == "last":
                yield f"kappa{i} = 0 in the last year", row[support.years][-1:], np.ones(1)
            else:
                yield f"Σ kappa{i} = 0", row, support.years.astype(float)

    if predictor.static is not None:
        yield from levels()
    if predictor.known is not None:
        for name, known in zip(convention.known, _centred(predictor.known, support), strict=True):
            for i, row in enumerate(places.kappa, 1):
                yield f"kappa{i} ⊥ {name}", row, known
    if predictor.cohorts:
        moments = cohort_moments(predictor, support, count, convention.cohort_sums)
        for power, row in enumerate(moments):
            factor = {0: "", 1: "c·", 2: "c²·"}.get(power, f"c^{power}·")
            yield f"Σ {factor}gamma = 0", places.gamma, row
    yield from levels()
    for place in np.concatenate([places.gamma, places.kappa.ravel()]):
        yield "one more index value = 0", np.array([place]), np.ones(1)


def _null_space(
    linear: Predictor, terms: Terms, live: np.ndarray, factor: Factor | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions that leave η unchanged, of about unit length in the units returned.

    They are the same under any positive weights, so a fit's `factor` is tried first.
    """
    if (mixing := linear.conditioning) is not None:
        plain = linear.with_mixed_loadings(mixing)
        null, units = _null_space(plain, plain.split(np.zeros(plain.size)), live)
        units[linear.sides[1]] = 1 / np.tile(np.linalg.norm(mixing, axis=0), linear.shape[1])
        return linear.mix_indexes(null.T, mixing).T, units
    weights = live.astype(float)
    squared = Terms(*(term**2 for term in terms))
    units = np.sqrt(linear.score(squared, weights))  # the root of the information's diagonal
    units[units == 0] = 1
    borrowed = factor if isinstance(factor, System) and factor.clear_cut else None
    null = (borrowed or System(Information(linear, terms, weights))).null_space()
    if not null.size:
        return null, units
    # The information squares each effect, so a ridge can pass for null there. η itself tells.
    null = lapack.dorgqr(*lapack.dgeqrf(null * units[:, None])[:2])[0] / units[:, None]
    effects = linear.eta(linear.split(null.T)) * weights
    if np.vdot(effects, effects) <= _ROUNDING**2:
        return null, units
    if borrowed:
        return _null_space(linear, terms, live)
    _, sizes, mixes = np.linalg.svd(np.linalg.qr(effects[:, live].T, mode="r"))
    return null @ mixes[np.count_nonzero(sizes > _ROUNDING) :].T, units


def _fix_indexes(
    predictor: Predictor,
    support: Support,
    terms: Terms,
    convention: Convention,
    found: Constraints,
    factor: Factor | None,
) -> Terms:
    """Given the loadings the model is linear: move along its null space to meet the constraints."""
    linear = predictor.given_loadings(terms)
    if linear.offset is not None:
        linear = replace(linear, offset=None)
    null, units = _null_space(linear, terms, support.live, None if predictor.bilinear else factor)
    if not null.size:
        return terms
    theta, shift = linear.join(terms), predictor.size - linear.size
    count, taken = null.shape[1], 0
    effects, values = np.zeros((count, count)), np.zeros(count)
    # numpy's wrappers of LAPACK would take most of the time on matrices so small.
    for name, places, row in _candidates(linear, support, convention, count):
        scaled = row / units[places]
        row = row / (math.sqrt(scaled @ scaled) or 1)
        effects[taken], values[taken] = row @ null[places], row @ theta[places]
        if lapack.dgesvd(effects[: taken + 1], compute_uv=0)[1][-1] > _NEGLIGIBLE:
            found.add(name, (places + shift, row))
            if (taken := taken + 1) == count:
                break
    if taken:
        theta -= null @ lapack.dgels(effects[:taken], values)[1]
    return linear.split(theta)


def _fix_trends(
    predictor: Predictor, support: Support, terms: Terms, names: Sequence[str], found: Constraints
) -> None:
    """Move, in place, γ's quadratic and what the known indexes span of κ into the age terms."""
    places, kappa = predictor.positions, terms.kappa[0]
    line = np.column_stack([np.ones(len(kappa)), *terms.kappa[-len(names) :]])
    curve = np.vander(np.linspace(-1, 1, predictor.cohorts), 3, increasing=True)

    def taken(
        name: str, index: np.ndarray, where: np.ndarray, powers: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        factors = ["c·", "c²·"] if name == "gamma" else [f"{each}·" for each in names]
        for factor, column in zip(["", *factors], powers.T, strict=True):
            found.add(f"Σ {factor}{name} = 0", (where, column * known))
        part = powers @ np.linalg.lstsq(powers[known], index[known], rcond=None)[0]
        index -= part
        return part

    cells = taken("gamma", terms.gamma, places.gamma, curve, support.cohorts)[predictor.diagonals]
    kappa += cells[0]  # what is left is straight at each age
    cells = cells - cells[0] + taken("kappa1", kappa, places.kappa[0], line, support.years)
    moved = np.linalg.lstsq(line, cells.T, rcond=None)[0]
    terms.static[:] += moved[0]
    terms.loadings[-len(names) :] += moved[1:]


def identify(
    predictor: Predictor,
    support: Support,
    theta: np.ndarray,
    convention: Convention,
    factor: Factor | None = None,
) -> tuple[np.ndarray, Constraints]:
    """Return the equivalent θ that meets the constraints, and the constraints.

    `factor` is the solver's, if θ comes from a climb.
    """
    found = Constraints(predictor.size)
    terms = predictor.split(theta.copy())
    if convention.trend:
        _fix_trends(predictor, support, terms, convention.known, found)
        return predictor.join(terms), found
    _fix_loadings(predictor, support, terms, found)
    by_age = predictor.static is not None or predictor.known is not None
    if predictor.cohorts or (by_age and predictor.indexes):
        terms = _fix_indexes(predictor, support, terms, convention, found, factor)
    if predictor.restriction is not None:
        found.add("Σ c·gamma = 0", (predictor.positions.gamma, predictor.restriction))
    return predictor.join(terms), found
