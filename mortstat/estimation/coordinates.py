"""The parameters that users see, and their map to θ."""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.support import Support


class Block(NamedTuple):
    """One term's parameters: θ[places] itself, or coefficients of `basis` added to `known`."""

    side: str  # "age", "period" or "cohort"
    row: int  # among the predictor's functions, or among the period indexes
    estimable: np.ndarray
    places: np.ndarray
    basis: np.ndarray | None = None
    known: np.ndarray | None = None

    @property
    def width(self) -> int:
        return len(self.places) if self.basis is None else self.basis.shape[1]


class Coordinates:
    """Parameters go term by term, and leave out what is not estimable."""

    def __init__(self, predictor: Predictor, support: Support) -> None:
        self._predictor = predictor
        places = predictor.positions
        by_age = [places.static, *places.loadings, places.cohort_loading]
        self.blocks: list[Block] = []
        for row in predictor.estimated:
            function = predictor.functions[row]
            ages = np.ones(predictor.shape[0], bool) if function.free is None else function.free
            self.blocks.append(
                Block("age", row, ages, by_age[row][ages], function.basis, function.known)
            )
        for row, index in enumerate(places.kappa):
            self.blocks.append(Block("period", row, support.years, index[support.years]))
        if predictor.cohorts:
            self.blocks.append(Block("cohort", 0, support.cohorts, places.gamma[support.cohorts]))
        self._ends = list(accumulate(block.width for block in self.blocks))
        self.size = self._ends[-1]

    def params(self, theta: np.ndarray) -> np.ndarray:
        parts = [
            theta[..., block.places]
            if block.basis is None
            else (theta[..., block.places] - block.known) @ np.linalg.pinv(block.basis).T
            for block in self.blocks
        ]
        return np.concatenate(parts, axis=-1)

    def theta(self, params: np.ndarray) -> np.ndarray:
        theta = np.zeros((*params.shape[:-1], self._predictor.size))
        for block, part in zip(self.blocks, np.split(params, self._ends[:-1], -1), strict=True):
            values = part if block.basis is None else block.known + part @ block.basis.T
            theta[..., block.places] = values
        return theta

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """∂θ/∂params."""
        entries = []
        for block, end in zip(self.blocks, self._ends, strict=True):
            if block.basis is None:
                rows = columns = np.arange(block.width)
                values = np.ones(block.width)
            else:
                rows, columns = block.basis.nonzero()
                values = block.basis[rows, columns]
            entries.append((values, block.places[rows], columns + end - block.width))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self._predictor.size, self.size))

    def jacobian(self, terms: Terms) -> sparse.csr_array:
        """∂η/∂params, a row for each cell of the grid, ages outermost."""
        predictor = self._predictor
        (ages, years), places = predictor.shape, predictor.positions
        by_age = np.arange(predictor.sides[0].stop).reshape(ages, len(predictor.estimated))
        slopes = predictor.age_slopes(terms)
        entries = [(by_age[:, [j]], slopes[:, j]) for j in range(by_age.shape[1])]
        entries += list(
            zip(places.kappa, terms.loadings[: predictor.indexes, :, None], strict=True)
        )
        if predictor.diagonals is not None:
            entries.append((places.gamma[predictor.diagonals], terms.cohort_loading[:, None]))
        columns, values = (
            np.stack([np.broadcast_to(entry[i], predictor.shape) for entry in entries], -1).ravel()
            for i in range(2)
        )
        starts = np.arange(ages * years + 1) * len(entries)
        shape = (ages * years, predictor.size)
        return sparse.csr_array((values, columns, starts), shape=shape) @ self.matrix
