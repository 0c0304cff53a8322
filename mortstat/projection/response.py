"""How a book's terms differ from path to path, where its deaths lie beyond its reference's data.

The fit took the reference's central rates there. Had it taken those of some path, which lie δ above
them, the estimates would differ by −I⁻¹J′Wδ, to first order. So each path explains the same deaths.
Free loadings are held: a thin book leaves them too vague for a first order to serve.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mortstat.base.workers import one_blas_thread
from mortstat.dynamics.protocol import IndexProcess
from mortstat.estimation.predictor import Terms
from mortstat.fitting.fit import Fit
from mortstat.forecast.sources.offsets import Beyond, Reference


def moved_params(fit: Fit, under: Beyond) -> np.ndarray:
    """Paths × parameters: the estimates on each path of the reference, less the fit's own."""
    problem, grid, size = fit.problem, fit.problem.data.grid, fit.problem.coordinates.size
    reference, offset = Reference(under, problem.data, problem.link), np.asarray(problem.offset)
    weights = fit.likelihood.derivatives(fit.rate)[1] * (under.later | under.older)
    jacobian, scores = problem.coordinates.jacobian(fit.terms), np.zeros((size, under.repetitions))
    for year in np.flatnonzero(weights.any(axis=0)):
        rows = np.flatnonzero(weights[:, year])
        gaps = reference.at(rows, grid.horizons(grid.years[year]).repeat(len(rows)))
        gaps -= offset[rows, year, None]
        scores -= jacobian[rows * len(grid.years) + year].T @ (weights[rows, year, None] * gaps)
    blocks, inverse = problem.coordinates.blocks, fit.inverse_information[:size, :size]
    held = np.repeat([b.side == "age" and b.row > 0 for b in blocks], [b.width for b in blocks])
    with one_blas_thread():
        if held.any():
            within = np.linalg.pinv(inverse[np.ix_(held, held)], 1e-12, hermitian=True)
            inverse = inverse - inverse[:, held] @ within @ inverse[held]
        moved = scores.T @ inverse
    return np.pad(moved, ((0, 0), (0, problem.has_dispersion)))


class Response:
    """What each path adds to a book's terms. `by_age` lays terms out at the ages of its table."""

    def __init__(self, fit: Fit, under: Beyond, by_age: Callable[[Terms], np.ndarray]) -> None:
        self._fit, self._under, self._lay_out = fit, under, by_age
        self._kappa = np.empty(0)

    @cached_property
    def _terms(self) -> Terms:
        problem, moved = self._fit.problem, moved_params(self._fit, self._under.with_shocks)
        matrix = problem.coordinates.matrix
        return problem.predictor.split((matrix @ moved[:, : matrix.shape[1]].T).T)

    @cached_property
    def level(self) -> np.ndarray:
        """Ages × paths."""
        return self._lay_out(self._terms)[:, 0].T.copy()

    def kappa(self, horizons: np.ndarray, process: IndexProcess, trust: np.ndarray) -> np.ndarray:
        """Cells × indexes × paths. The future is the process's regression on the trusted past."""
        count, steps = len(trust), max(int(horizons.max()), 1)
        if len(self._kappa) < count + steps:
            past = np.moveaxis(self._fit.problem.regular(self._terms.kappa), 0, -1)
            seen = np.flatnonzero(~np.isnan(past[:, 0, 0]) & (trust > 0))
            mean, width = past[seen].mean(axis=0), len(seen) * past.shape[1]
            cov = process.cov(count + 2 * steps)[:, :, seen]
            inverse = np.linalg.pinv(cov[seen].reshape(width, width), hermitian=True)
            weights = cov.reshape(*cov.shape[:2], width) @ inverse
            self._kappa = mean + weights @ (past[seen] - mean).reshape(width, -1)
            np.copyto(self._kappa[:count], past, where=~np.isnan(past))
        return self._kappa[count - 1 + horizons]
