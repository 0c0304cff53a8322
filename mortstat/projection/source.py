"""Futures of an age-period-cohort model: its indexes are simulated, and its rates follow."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mortstat.actuarial.closing import THIN_AGE
from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import Grid
from mortstat.dynamics.protocol import filled, is_gaussian
from mortstat.estimation.links import Log
from mortstat.estimation.predictor import Terms
from mortstat.fitting.fit import Fit
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.jump_off import Predicted
from mortstat.forecast.sources.offsets import Beyond, Offset, Reference
from mortstat.forecast.sources.source import GaussianCells, Source, pieces
from mortstat.projection.index_paths import IndexColumns, IndexPaths
from mortstat.projection.response import Response

# Above a book's ages, its mean difference from its reference over its last years of age falls in a
# straight line, to nothing at an age by which mortality differs little between social groups.
_LAST_YEARS_OF_AGE, _SAME_FROM = 5, 110


def _interpolated(
    values: np.ndarray, ages: np.ndarray, known: np.ndarray, rising: bool
) -> np.ndarray:
    """Fill sets × ages linearly between the known ages, and flat beyond them.

    If `rising`, the values go on up past the oldest known age, at the slope of the last ten.
    """
    if known.all():
        return values
    weights = np.array([np.interp(ages, ages[known], row) for row in np.eye(known.sum())])
    filled, last = values[:, known] @ weights, np.flatnonzero(known)[-10:]
    if rising and len(last) > 1:
        slopes = np.polyfit(ages[last], values[:, last].T, 1)[0].clip(0)
        filled += np.outer(slopes, (ages - ages[last[-1]]).clip(0))
    return filled


def _taken(paths: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """``paths[steps]``, as a view if the steps are in a row; one row if they are all the same."""
    gaps, first = set((steps[1:] - steps[:-1]).tolist()), steps[0]
    if gaps <= {0}:
        return paths[first, None]
    if gaps == {-1}:
        return paths[steps[-1] : first + 1][::-1]
    return paths[first : first + len(steps)] if gaps == {1} else paths[steps]


class IndexSource(Predicted):
    """Turns paths of the indexes into rates, computing only the cells asked for.

    The terms have a set in front for each replicate, or the fit's one. With no `centre`, this is
    the central projection.
    """

    def __init__(
        self,
        fit: Fit,
        options: SimulationOptions,
        trust: Callable[[], np.ndarray],
        period: IndexPaths | IndexColumns,
        cohort: IndexPaths,
        under: Source | None,
        centre: IndexSource | None,
        replicates: Terms | None,
    ) -> None:
        problem = fit.problem
        super().__init__(problem.data, options.repetitions, fit.name)
        self._fit, self._problem, self._trust = fit, problem, trust
        self._period, self._cohort, self._centre = period, cohort, centre
        self._terms = replicates or Terms(*(term[None] for term in fit.terms))
        self._options, self._counts, self._reach = options, period.counts, 0
        self.link = problem.likelihood.link
        self._indexes = problem.predictor.indexes + len(problem.covariates)  # all that is forecast
        self._covariates = slice(problem.predictor.indexes, self._indexes)
        self.under, self.from_actual = under, under is not None and under.from_actual
        self._reference = None if under is None else Reference(under, self.data, problem.link)
        self._response = Response(fit, under, self._laid_out) if isinstance(under, Beyond) else None
        self.has_offset = problem.offset is not None if under is None else under.has_offset
        self._offset = Offset(self.data, self.name, problem.offset, options.offset)

    @cached_property
    def table_grid(self) -> Grid:
        if self._reference is None:
            return self.lived_grid
        grid, last = self._reference.grid, min(self._reference.source.table_grid.ages[-1], THIN_AGE)
        return grid.youngest(max(int(np.sum(grid.ages <= last)), len(self.lived_grid.ages)))

    @property
    def scatter(self) -> np.ndarray:
        return self._fit.scatter

    def _faded(self, rows: np.ndarray, reference: Reference) -> np.ndarray:
        """A book's terms at its reference's older ages."""
        ages = self.lived_grid.mid_ages
        last = rows[..., np.flatnonzero(ages > ages[-1] - _LAST_YEARS_OF_AGE)].mean(axis=-1)
        above = reference.grid.mid_ages[len(self.grid.ages) :]
        return last[..., None] * np.interp(above, [self.grid.mid_ages[-1], _SAME_FROM], [1, 0])

    @cached_property
    def _by_age(self) -> np.ndarray:
        return self._laid_out(self._terms)

    def _laid_out(self, terms: Terms) -> np.ndarray:
        """Sets × (α, the loadings, β_0) × ages; an age with no estimate is interpolated."""
        problem = self._problem
        parts = terms.static[:, None], terms.loadings, terms.cohort_loading[:, None]
        rows, ages, known = np.concatenate(parts, axis=1), self.grid.ages, problem.support.ages
        for row, function in enumerate(problem.predictor.functions):
            if function.free is not None:
                rising = row == 0 and self._reference is None
                rows[:, row] = _interpolated(rows[:, row], ages, known, rising)
        if problem.covariates:  # they are forecast in their own units
            rows[:, 0] -= problem.centres @ rows[:, 1:][:, self._covariates]
        if self._reference is None:
            return rows
        return np.concatenate([rows, self._faded(rows, self._reference)], axis=-1)

    @cached_property
    def _past_kappa(self) -> np.ndarray:
        """Sets × factors × all years, with the gaps filled."""
        kappa = self._problem.regular(self._terms.kappa[:, : self._indexes])
        kappa[:, :, self._covariates] += self._problem.centres
        if np.isnan(kappa).any():
            kappa = np.array(list(map(filled, self._period.processes, kappa)))
        return kappa.swapaxes(1, 2)

    @cached_property
    def _known_gamma(self) -> np.ndarray:
        """Sets × cohorts up to the last estimable one, with the gaps filled."""
        gamma = self._problem.known_cohorts(self._terms.gamma)
        if np.isnan(gamma).any():
            gamma = np.array(list(map(filled, self._cohort.processes, gamma)))
        return gamma[:, :, 0]

    @property
    def usable(self) -> np.ndarray:
        problem = self._problem
        usable = (self.data.rates.to_numpy() > 0) & problem.support.ages[:, None]
        usable &= problem.support.live.any(axis=0)
        return usable if problem.weights is None else usable & (problem.weights > 0)

    @cached_property
    def _fitted(self) -> np.ndarray:
        """Sets × ages × years; a cohort that was clipped has its expected index."""
        terms = self._terms
        if self._problem.predictor.cohorts:
            gamma = self._known_gamma
            if clipped := terms.gamma.shape[1] - gamma.shape[1]:
                gamma = np.hstack([gamma, [e.mean(clipped)[:, 0] for e in self._cohort.processes]])
            terms = terms._replace(gamma=gamma)
        return self._problem.predictor.eta(terms)

    def fitted(self, year: int) -> np.ndarray:
        fitted = self._per_path(self._fitted[:, :, year])
        if self._reference is None or (len(self._counts) == 1 and not self._response):
            return fitted
        # Each replicate stands on its own replicate of the reference.
        rows, horizon = np.arange(len(fitted)), self.grid.horizons(self.grid.years[[year]])
        if self._response:
            return self._etas(rows, horizon.repeat(len(rows)), None)
        offset = self._reference.at(rows, horizon.repeat(len(rows)))
        return fitted + offset - np.asarray(self._problem.offset)[:, [year]]

    def extend(self, steps: int) -> None:
        if self._reference is not None:
            self._reference.extend(steps)
        if self._problem.predictor.period:
            self._period.future(steps)
        elif self._options.exog is not None:
            raise ValueError(f"{self.name} has no period index for exog to act on.")
        self._reach = max(steps, self._reach)

    def _births(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Each cell's cohort, as a position."""
        grid, oldest = self.grid, self._problem.births[0]
        return (grid.years[-1] - grid.ages[rows] - oldest) // grid.step + horizons

    def _per_path(self, values: np.ndarray) -> np.ndarray:
        """Move the sets from the front to the back, and give each path its owner's."""
        values = values.transpose(*range(1, values.ndim), 0)
        return values if len(self._counts) == 1 else np.repeat(values, self._counts, axis=-1)

    def _gamma(self, births: np.ndarray) -> np.ndarray:
        known = self._known_gamma.shape[1]
        if births.max() < known:
            return self._per_path(self._known_gamma[:, births])
        youngest = self._births(np.array(0), np.array(self._reach))
        simulated = self._cohort.future(int(youngest) + 1 - known)[:, 0]
        if births.min() >= known:
            return _taken(simulated, births - known)
        drawn, old = simulated[np.maximum(births - known, 0)], births < known
        drawn[old] = self._per_path(self._known_gamma[:, births[old]])
        return drawn

    def _kappa(self, horizons: np.ndarray, future: bool) -> np.ndarray:
        if not future:
            return self._per_path(self._past_kappa[:, :, horizons - 1].swapaxes(1, 2))
        return _taken(self._period.future(self._reach), horizons - 1)

    def _eta(self, rows: np.ndarray, horizons: np.ndarray, future: bool, eta: np.ndarray) -> None:
        """Fill `eta`, cells × paths, with the predictor of past or of future cells."""
        by_age = self._per_path(self._by_age[:, :, rows])
        level, loadings = by_age[0], by_age[1 : 1 + self._indexes]
        if self._response:
            level = level + self._response.level[rows]
        if self._problem.declaration.trend:  # its last index is the centred year, which is known
            years = self.grid.years[-1] + self.grid.step * horizons - self.grid.years.mean()
            level = level + by_age[-2] * years[:, None]
        if self._reference is not None:
            level = level + self._reference.at(rows, horizons)
        elif self._problem.offset is not None:
            level = level + self._offset.at(rows, horizons)[:, None]
        kappa = self._kappa(horizons, future) if self._problem.predictor.period else None
        if kappa is not None and self._response:
            process = self.central()._period.processes[0]
            kappa = kappa + self._response.kappa(horizons, process, self.trust)
        if kappa is None:
            eta[:] = 0
        elif kappa.shape[1] == 1:  # matmul is slow on a single factor
            np.multiply(loadings[0], kappa[:, 0], out=eta)
        elif len(self._counts) > 1 or not future:
            eta[:] = np.einsum("icn,cin->cn", loadings, kappa)
        elif len(kappa) == 1:
            np.matmul(loadings[:, :, 0].T, kappa[0], out=eta)
        else:
            np.matmul(loadings.transpose(1, 2, 0), kappa, out=eta[:, None])
        eta += level
        if self._problem.predictor.cohorts:
            gamma = self._gamma(self._births(rows, horizons))
            eta += gamma if (by_age[-1] == 1).all() else by_age[-1] * gamma

    def _etas(
        self,
        rows: np.ndarray,
        horizons: np.ndarray,
        link: Log | None,
        shift: np.ndarray | None = None,
    ) -> np.ndarray:
        """The predictors of any cells or, with `link`, their rates."""
        values, future = np.empty((len(rows), self.repetitions)), horizons > 0
        if future.any() and not future.all():
            for side in (future, ~future):
                values[side] = self._etas(rows[side], horizons[side], link, shift)
            return values
        for cells in pieces(*values.shape):
            self._eta(rows[cells], horizons[cells], future[0], values[cells])
            if shift is not None and future[0]:
                values[cells] += shift[rows[cells]]
            if link:
                link.rate(values[cells], out=values[cells])
        return values

    def rates(
        self, rows: np.ndarray, horizons: np.ndarray, shift: np.ndarray | None = None
    ) -> np.ndarray:
        with one_blas_thread():
            return self._etas(rows, horizons, self.link, shift)

    def central(self) -> IndexSource:
        return self._centre or self

    @property
    def trust(self) -> np.ndarray:
        return self._trust()

    @cached_property
    def indexes(self) -> dict[str, pd.Series]:
        gamma = self._fit.known_cohorts
        period = dict(self._fit.period_index.items()) | self._fit.covariates
        return period | ({} if gamma is None else {"gamma": gamma})

    def index(self, name: str, steps: int) -> np.ndarray:
        if name == "gamma":
            return self._cohort.future(steps)[:steps, 0].copy()
        return self._period.future(steps)[:steps, list(self.indexes).index(name)].copy()

    def index_spread(self, name: str, steps: int) -> np.ndarray | None:
        process = (self._cohort if name == "gamma" else self._period).processes[0]
        if len(self._counts) > 1 or self._options.parameter_uncertainty or not is_gaussian(process):
            return None
        variances = np.einsum("titi->it", process.cov(steps))
        return np.sqrt(variances[0 if name == "gamma" else list(self.indexes).index(name)].clip(0))

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        if len(self._counts) > 1 or self._options.parameter_uncertainty:
            return super().gaussian(rows, horizons)
        centre, predictor, by_age = self.central(), self._problem.predictor, self._by_age[0]
        centre.extend(max(int(horizons.max()), 1))
        mean = centre._etas(rows, horizons, None)[:, 0]
        moving = []  # each process, with the cells' steps in it and their loadings
        if predictor.period:
            moving.append(
                (self._period.processes[0], horizons, by_age[1 : 1 + self._indexes, rows].T)
            )
        if predictor.cohorts:
            steps = self._births(rows, horizons) + 1 - self._known_gamma.shape[1]
            moving.append((self._cohort.processes[0], steps, by_age[-1:, rows].T))
        if not all(is_gaussian(process) for process, _, _ in moving):
            return super().gaussian(rows, horizons)
        loadings, covs = [np.empty((len(rows), 0))], [np.empty((0, 0))]
        if self._reference is not None:
            under = self._reference.source.gaussian(*self._reference.cells(rows, horizons))
            if under.link != self._problem.link:
                return super().gaussian(rows, horizons)
            loadings, covs = [under.loadings], [under.cov]
        for process, steps, weights in moving:
            if (last := int(steps.max())) > 0:
                block, future = (
                    np.zeros((len(rows), last, weights.shape[1])),
                    np.flatnonzero(steps > 0),
                )
                block[future, steps[future] - 1] = weights[future]
                loadings.append(block.reshape(len(rows), -1))
                covs.append(process.cov(last).reshape(last * weights.shape[1], -1))
        return GaussianCells(mean, np.hstack(loadings), block_diag(*covs), self._problem.link)
