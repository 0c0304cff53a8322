"""The information matrix of θ, built from its blocks and solved by eliminating the largest."""

from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag, lapack

from mortstat.estimation.predictor import Predictor, Terms

_SIDES = _AGE, _PERIOD, _COHORT = [0, 1, 2]

# A pivot this small, on a unit diagonal, is rounding error: its direction is redundant.
_REDUNDANT = 1e-10
_LOST = 1e-14


class Information:
    """Σ weights · (∂η/∂θ)(∂η/∂θ)′ over the cells.

    With `cell_scores`, and the observed information as weights, it is minus the Hessian.
    `blocks[side]` is that side's block diagonal, and `cross[i, j]` joins sides i < j.
    """

    def __init__(
        self,
        predictor: Predictor,
        terms: Terms,
        weights: np.ndarray,
        cell_scores: np.ndarray | None = None,
    ) -> None:
        self.predictor = predictor
        ages, years = predictor.shape
        self.sizes = [side.stop - side.start for side in predictor.sides]
        factors = predictor.indexes
        loadings = terms.loadings[:factors].T

        slopes = predictor.age_slopes(terms)
        weighted = slopes * weights[:, None, :]
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(ages, -1)
        age_period = np.empty((*slopes.shape, factors))
        age_cohort = np.empty((*slopes.shape[:2], predictor.cohorts))
        period_cohort = np.empty((years, factors, predictor.cohorts))
        cohort = np.empty(0)
        for factor, loading in enumerate(loadings.T if slopes.size else ()):
            np.multiply(weighted, loading[:, None, None], out=age_period[..., factor])
        if predictor.cohorts:
            loaded = weights * terms.cohort_loading[:, None]
            cohort = terms.cohort_loading @ predictor.by_cohort(loaded)
            for column in range(slopes.shape[1]):
                age_cohort[:, column] = predictor.by_cohort(slopes[:, column] * loaded)
            for factor, loading in enumerate(loadings.T):
                period_cohort[:, factor] = predictor.by_year_and_cohort(loaded * loading[:, None])
        if cell_scores is not None:
            # η is bilinear: its only second derivatives join a loading to its own index.
            for column, row in enumerate(predictor.estimated):
                scores = cell_scores * predictor.movable[:, column, None]
                if row > len(predictor.period):
                    age_cohort[:, column] -= predictor.by_cohort(scores)
                elif 0 < row <= factors:
                    age_period[:, column, :, row - 1] -= scores

        self.blocks = [
            weighted @ slopes.swapaxes(1, 2),
            (weights.T @ pairs).reshape(years, factors, factors),
            cohort[:, None, None],
        ]
        age, period, cohorts = self.sizes
        self.cross = {
            (_AGE, _PERIOD): age_period.reshape(age, period),
            (_AGE, _COHORT): age_cohort.reshape(age, cohorts),
            (_PERIOD, _COHORT): period_cohort.reshape(period, cohorts),
        }

    def dense(self, rows: list[int], columns: list[int]) -> np.ndarray:
        """A new matrix that joins these sides to those."""
        tops, lefts = ([0, *accumulate(self.sizes[i] for i in sides)] for sides in (rows, columns))
        matrix = np.zeros((tops[-1], lefts[-1]))
        for i, (top, bottom) in zip(rows, pairwise(tops), strict=True):
            for j, (left, right) in zip(columns, pairwise(lefts), strict=True):
                if top == bottom or left == right:
                    continue
                part = matrix[top:bottom, left:right]
                if i == j:
                    count, width, _ = self.blocks[i].shape
                    by_block = part.reshape(count, width, count, width)
                    np.einsum("ninj->nij", by_block)[...] = self.blocks[i]
                else:
                    part[...] = self.cross[i, j] if i < j else self.cross[j, i].T
        return matrix

    def full(self) -> np.ndarray:
        return self.dense(_SIDES, _SIDES)


def _whiten(blocks: np.ndarray) -> np.ndarray:
    """Return W with W·B·W′ = I for each block B; a redundant direction gets a zero row."""
    count, width, _ = blocks.shape
    # Gaussian elimination on [B | I], with the blocks last so that each operation is one sweep.
    rows = np.zeros((width, 2 * width, count))
    rows[:, :width] = blocks.transpose(1, 2, 0)
    floors = _REDUNDANT * np.abs(rows.diagonal().T)
    for j, row in enumerate(rows):
        row[width + j] = 1
        row /= np.sqrt(np.where(row[j] > floors[j], row[j], np.inf))
        if j + 1 < width:
            rows[j + 1 :] -= row[j + 1 : width, None] * row
    return np.ascontiguousarray(rows[:, width:].transpose(2, 0, 1))


class System:
    """A factorised information matrix.

    Each side is block diagonal, and the largest is eliminated. What remains is
    scaled to a unit diagonal and factorised with pivoting, which finds the redundant directions
    and holds one coordinate for each, so the solver needs no constraints.

    `damping` adds that share of the diagonal. The observed information cannot reveal what is
    redundant, so it takes that from `like`, and raises LinAlgError unless it is positive
    definite on the rest. Up to `known_rank`, even very small pivots are trusted.
    """

    def __init__(
        self,
        information: Information,
        damping: float = 0.0,
        like: "System | None" = None,
        known_rank: int = 0,
    ) -> None:
        predictor, sizes = information.predictor, information.sizes
        first = max(_SIDES, key=lambda side: (predictor.directions[side] is None, sizes[side]))
        others = [side for side in _SIDES if side != first]
        self._first = predictor.sides[first]

        blocks = information.blocks[first]
        if damping:
            blocks = blocks * (1 + damping * np.eye(blocks.shape[1]))
        self._whitener = _whiten(blocks)
        cross = information.dense([first], others)
        rest = information.dense(others, others)
        self._basis = self._rest_basis(information, others)
        if self._basis is not None:
            cross, rest = cross @ self._basis, self._basis.T @ rest @ self._basis
        self._cross = self._whitened(cross)

        diagonal = rest.diagonal().copy()
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        rest -= self._cross.T @ self._cross
        rest *= self._scale
        rest *= self._scale[:, None]
        if damping:
            rest.flat[:: len(rest) + 1] += damping * (diagonal > 0)
        eliminated = int(np.count_nonzero(self._whitener.diagonal(0, 1, 2)))
        self._factorise(rest, like, known_rank - eliminated)
        self.rank: int = len(self._kept) + eliminated
        if like is not None and self.rank < like.rank:
            raise np.linalg.LinAlgError("The information is not positive definite.")

    @staticmethod
    def _rest_basis(information: Information, sides: list[int]) -> np.ndarray | None:
        directions = information.predictor.directions
        if all(directions[side] is None for side in sides):
            return None
        return block_diag(
            *(
                np.eye(information.sizes[side]) if directions[side] is None else directions[side]
                for side in sides
            )
        )

    def _factorise(self, schur: np.ndarray, like: "System | None", known_rank: int) -> None:
        self._schur = schur
        if like is not None:
            self._kept: np.ndarray = like._kept
            block = schur.take(self._kept, axis=0).take(self._kept, axis=1)
            self._factor, failed = block, 0
            if block.size:
                self._factor, failed = lapack.dpotrf(block.T, lower=1, clean=0, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("The information is not positive definite.")
        elif schur.size and schur.diagonal().max() > _REDUNDANT:
            factor, order, usable, _ = lapack.dpstrf(schur.T, tol=_LOST, lower=True)
            clear = np.count_nonzero(factor.diagonal()[:usable] ** 2 > _REDUNDANT)
            rank = min(max(clear, known_rank), usable)
            self._kept, self._factor = order[:rank] - 1, np.asfortranarray(factor[:rank, :rank])
        else:
            self._kept, self._factor = np.empty(0, dtype=int), np.empty((0, 0))

    def _whitened(self, matrix: np.ndarray) -> np.ndarray:
        whitener = self._whitener
        if whitener.shape[1] == 1:  # matmul is slow on so many tiny blocks
            return whitener[:, 0] * matrix
        by_block = matrix.reshape(*whitener.shape[:2], matrix.shape[1])
        return (whitener @ by_block).reshape(matrix.shape)

    def _assemble(self, first: np.ndarray | float, scaled_rest: np.ndarray) -> np.ndarray:
        """Substitute back; `scaled_rest` may have several solutions as rows."""
        rest, batch = scaled_rest * self._scale, scaled_rest.shape[:-1]
        white = (first - rest.dot(self._cross.T)).reshape(*batch, *self._whitener.shape[:2], 1)
        steps = (self._whitener.swapaxes(1, 2) @ white).reshape(*batch, len(self._cross))
        rest, start = rest if self._basis is None else rest @ self._basis.T, self._first.start
        return np.concatenate([rest[..., :start], steps, rest[..., start:]], axis=-1)

    def solve(self, score: np.ndarray) -> np.ndarray:
        """Return the Newton step for this score."""
        first = (self._whitener @ score[self._first].reshape(*self._whitener.shape[:2], 1)).ravel()
        rest = np.concatenate([score[: self._first.start], score[self._first.stop :]])
        rest = rest if self._basis is None else rest @ self._basis
        rest = (rest - first.dot(self._cross)) * self._scale
        solution = np.zeros(len(rest))
        if len(self._kept):
            solution[self._kept] = lapack.dpotrs(self._factor, rest[self._kept], lower=1)[0]
        return self._assemble(first, solution)

    @property
    def clear_cut(self) -> bool:
        """Whether every pivot kept is far above rounding, so that none hides a redundancy."""
        return bool(self._factor.diagonal().min(initial=1) ** 2 > 1e3 * _REDUNDANT)

    def null_space(self) -> np.ndarray:
        """Return the directions of θ, as columns, that leave the predictor unchanged."""
        redundant = self._scale != 0
        redundant[self._kept] = False
        held = np.flatnonzero(redundant)
        directions = np.zeros((len(held), len(self._scale)))
        directions[np.arange(len(held)), held] = 1
        if len(self._kept) and len(held):
            links = self._schur[held].take(self._kept, axis=1).T
            directions[:, self._kept] = -lapack.dpotrs(self._factor, links, lower=1)[0].T
        return self._assemble(0.0, directions).T
