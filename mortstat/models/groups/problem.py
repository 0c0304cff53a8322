"""The parameters of a group's model, and the likelihood of each member in them.

Every model here has ln m = a(x) + Σ loading(x)·index(t) for each member. They differ only in which
of those terms the members share.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mortstat.base.text import spans
from mortstat.data.frames import age_frame
from mortstat.data.surface import MortalityData
from mortstat.estimation.information import Information
from mortstat.estimation.likelihoods import Poisson
from mortstat.estimation.links import LINKS
from mortstat.estimation.predictor import AgeFunction, Predictor, Terms
from mortstat.fitting.cells import Cells
from mortstat.fitting.declaration import Declaration
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import CountedCells, Counting
from mortstat.projection.factors import all_periods

_MEMBERS_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Term:
    """A function of age or an index, at the `labels` where it is estimable; no owner if shared."""

    symbol: str
    owner: str
    axis: str  # "age" or "year"
    labels: np.ndarray

    @property
    def name(self) -> str:
        return f"{self.owner}:{self.symbol}" if self.owner else self.symbol

    def weights(self, at: np.ndarray) -> np.ndarray:
        """The matrix that gives its values `at` some labels.

        An age with no estimate gets 0. An index is bridged over gaps, and goes on at its drift.
        """
        labels = self.labels
        weights = (at[:, None] == labels).astype(float)
        for row in np.flatnonzero(~weights.any(axis=1)) if self.axis == "year" else ():
            after = max(int(np.searchsorted(labels, at[row])), 1)
            ends = [0, -1] if after == len(labels) else [after - 1, after]
            share = (at[row] - labels[ends[0]]) / np.ptp(labels[ends])
            weights[row, ends] = 1 - share, share
        return weights


@dataclass(frozen=True, eq=False)
class Part:
    """One member: its data, its level, and each loading with its index, its own last."""

    data: MortalityData
    cells: Cells
    level: Term
    factors: list[tuple[Term, Term]]

    @property
    def terms(self) -> list[Term]:
        """In the order of `Terms`: the level, the loadings, the indexes."""
        return [self.level, *(each[side] for side in (0, 1) for each in self.factors)]

    @property
    def own_size(self) -> int:
        """The number of parameters that it shares with no other member."""
        return sum(len(term.labels) for term in self.terms if term.owner)

    @cached_property
    def known(self) -> np.ndarray:
        """The cells whose rate is estimable."""
        grid, index = self.data.grid, self.factors[-1][1]
        return np.isin(grid.ages, self.level.labels)[:, None] & np.isin(grid.years, index.labels)

    @cached_property
    def likelihood(self) -> Poisson:
        deaths, exposures = self.cells.deaths * self.known, self.cells.exposures * self.known
        return Poisson(deaths, exposures, None, LINKS["log"])

    @cached_property
    def predictor(self) -> Predictor:
        free = AgeFunction.unrestricted(len(self.data.grid.ages))
        return Predictor(self.data.grid.shape, free, [free] * len(self.factors))

    def labels_of(self, term: Term) -> np.ndarray:
        return self.data.grid.ages if term.axis == "age" else self.data.grid.years

    def not_estimable(self) -> list[str]:
        """Name the ages and years that have cells but too few deaths."""
        used, lost = self.cells.used, []
        for noun, term, seen in (
            ("ages", self.level, used.any(axis=1)),
            ("the loading at ages", self.factors[-1][0], self.known.any(axis=1)),
            ("years", self.factors[-1][1], used.any(axis=0)),
        ):
            if len(labels := np.setdiff1d(self.labels_of(term)[seen], term.labels)):
                lost.append(f"{noun} {spans(labels.tolist())}")
        return lost

    def counted(self) -> CountedCells:
        grid, cells = self.data.grid, self.cells
        columns = np.broadcast_arrays(
            grid.ages[:, None], grid.years, cells.deaths, cells.exposures, 1.0
        )
        return CountedCells(self.data, "poisson", 0, np.array(columns)[:, cells.used])


class GroupProblem:
    """The parameters go term by term."""

    def __init__(self, parts: dict[str, Part], terms: Iterable[Term]) -> None:
        self.parts, self.size = parts, 0
        self.places: dict[Term, np.ndarray] = {}
        for term in dict.fromkeys(terms):
            self.places[term] = self.size + np.arange(len(term.labels))
            self.size += len(term.labels)

    def parameter_names(self) -> list[str]:
        return [f"{term.name}[{label}]" for term in self.places for label in term.labels.tolist()]

    def ends(self) -> list[int]:
        """The positions of the first and last parameter of the shared terms and the first few."""
        owners = ["", *list(self.parts)[:_MEMBERS_SHOWN]]
        shown = [places for term, places in self.places.items() if term.owner in owners]
        return sorted({int(place) for places in shown for place in places[[0, -1]]})

    @cached_property
    def indexes(self) -> dict[Term, int]:
        """Each index, with the last year of the members that have it."""
        ends: dict[Term, int] = {}
        for part in self.parts.values():
            for _, index in part.factors:
                ends[index] = max(ends.get(index, 0), int(part.data.grid.years[-1]))
        return ends

    @cached_property
    def common(self) -> list[Term]:
        """The indexes that were estimated in a first step."""
        return [index for part in self.parts.values() for _, index in part.factors[:-1]]

    @cached_property
    def periods(self) -> np.ndarray:
        grids = [part.data.grid for part in self.parts.values()]
        return all_periods([*grids, *(replace(grids[0], years=t.labels) for t in self.indexes)])

    def index_values(self, params: np.ndarray) -> np.ndarray:
        """`periods` × `indexes`, with any replicates in front, and NaN where there is no value.

        A common index that ends early goes on at its drift, as the deviations were fitted to that.
        """
        years, columns = self.periods, []
        for index, last in self.indexes.items():
            known = np.isin(years, index.labels)
            known |= (years > index.labels[-1]) & (years <= last) & (index in self.common)
            values = params[..., self.places[index]] @ index.weights(years).T
            columns.append(np.where(known, values, np.nan))
        return np.stack(columns, axis=-1)

    def series(self, term: Term, values: np.ndarray) -> pd.Series:
        return pd.Series(values[self.places[term]], pd.Index(term.labels, name=term.axis))

    def terms(self, part: Part, params: np.ndarray) -> Terms:
        level, *rows = (t.weights(part.labels_of(t)) @ params[self.places[t]] for t in part.terms)
        loadings, indexes = (np.array(rows[i : i + len(rows) // 2]) for i in (0, len(rows) // 2))
        return Terms(level, loadings, 0 * level, indexes, np.empty(0))

    def eta(self, part: Part, params: np.ndarray) -> np.ndarray:
        return part.predictor.eta(self.terms(part, params))

    def rates(self, part: Part, params: np.ndarray) -> pd.DataFrame:
        rates = np.where(part.known, LINKS["log"].rate(self.eta(part, params)), np.nan)
        return age_frame(rates, part.data.grid, part.data.years)

    def jacobian(self, part: Part) -> sparse.csr_array:
        """∂θ/∂params, where θ is that of the member's predictor."""
        at, entries = part.predictor.positions, []
        for term, places in zip(part.terms, [at.static, *at.loadings, *at.kappa], strict=True):
            weights = term.weights(part.labels_of(term))
            rows, columns = np.nonzero(weights)
            entries.append((weights[rows, columns], places[rows], self.places[term][columns]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (part.predictor.size, self.size))

    def cell_scores(self, part: Part, params: np.ndarray) -> tuple[Terms, np.ndarray, np.ndarray]:
        """The member's terms, and each cell's score and information for η."""
        terms = self.terms(part, params)
        return terms, *part.likelihood.derivatives(LINKS["log"].rate(part.predictor.eta(terms)))

    def information(self, part: Part, params: np.ndarray, observed: bool) -> sparse.csr_array:
        """One member's share of the information."""
        (terms, scores, weights), jacobian = self.cell_scores(part, params), self.jacobian(part)
        own = Information(part.predictor, terms, weights, scores if observed else None).full()
        return jacobian.T @ sparse.csr_array(own) @ jacobian

    def complete_terms(self, part: Part, params: np.ndarray) -> Terms:
        """`terms`, with the loadings bridged over the ages that have no deaths."""
        terms, ages = self.terms(part, params), part.data.grid.ages
        for row, (loading, _) in zip(terms.loadings, part.factors, strict=True):
            known = np.isin(ages, np.union1d(part.level.labels, loading.labels))
            row[:] = np.interp(ages, ages[known], row[known])
        return terms

    def projected(self, part: Part, params: np.ndarray, name: str, scale: float) -> Fit:
        """The member as an age-period-cohort fit whose loadings are given, for forecasting."""
        terms, ages = self.complete_terms(part, params), part.data.grid.ages
        loadings = [AgeFunction(row) for row in terms.loadings]
        declaration = Declaration(name, AgeFunction.unrestricted(len(ages)), loadings, None, "")
        problem = Problem(part.data, declaration, Counting())
        packed = problem.pack(problem.predictor.join(terms), 0.0)
        return Fit(problem, Outcome(packed, part.own_size, "newton", 0, "", 0.0, {}), scale)
