"""Futures of an age-period-cohort model: its indexes are simulated, and its rates follow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import interpolate
from mortstat.estimation.links import Log
from mortstat.estimation.predictor import Terms
from mortstat.fitting.fit import Fit
from mortstat.fitting.misfit import misfit_variance
from mortstat.forecast.dynamics import Drivers
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.observed import ObservedSource, future_exposures
from mortstat.forecast.sources.offsets import Offset, Reference
from mortstat.forecast.sources.source import GaussianCells, Source
from mortstat.projection.index_paths import IndexColumns, IndexPaths

_PERIOD, _COHORT, _NOISE = range(3)
_VALUES_IN_CACHE = 50_000


def _processes(drivers: Callable[[], Drivers], stream: int) -> Sequence[IndexProcess]:
    return drivers().cohort if stream == _COHORT else drivers().period


def index_source(
    fit: Fit,
    options: SimulationOptions,
    drivers: Callable[[], Drivers] | None = None,
    replicates: Terms | None = None,
    *,
    central: Callable[[], Drivers] | None = None,
    shared: tuple[IndexColumns, IndexColumns] | None = None,
    reference: Source | None = None,
) -> Source:
    """Set up a fit's futures, by default under the dynamics in `options`.

    `drivers` is called on first use. With `replicates` it gives a process for each of them, and
    the central projection is still the fit's own, or that of `central`. `shared` are the mean and
    the paths of period indexes that a group has drawn. The rates of `reference` are the future of
    the fit's offset.
    """
    own = central or partial(fit.drivers, options.dynamics)
    drivers = drivers or own
    central, sets = (drivers, 1) if replicates is None else (own, len(replicates.static))
    means, draws = [], []
    for stream in (_PERIOD, _COHORT):
        drawn = options if stream == _PERIOD else replace(options, exog=None)
        means.append(IndexPaths(partial(_processes, central, stream), drawn.central(), None))
        draws.append(IndexPaths(partial(_processes, drivers, stream), drawn, stream, sets))
    mean, paths = shared or (means[0], draws[0])
    under = None if reference is None else Reference(reference, fit.problem.data, fit.problem.link)
    centre = IndexSource(fit, options.central(), central, mean, means[1], under and under.central())
    source = IndexSource(fit, options, drivers, paths, draws[1], under, centre, replicates)
    if options.observed is None:
        return source
    exposures = future_exposures(source.data, options.observed, options.steps)
    noise = checks.seed_from(checks.stream(options.seed, _NOISE))
    return ObservedSource(source, exposures, misfit_variance(fit), noise)


def _filled(process: IndexProcess, values: np.ndarray) -> np.ndarray:
    """Periods × indexes with their gaps at the process's conditional means, if it has those."""
    filled = getattr(process, "filled", None)
    return np.where(np.isnan(values), interpolate(values) if filled is None else filled, values)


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


class IndexSource(Source):
    """Turns paths of the indexes into rates, computing only the cells asked for.

    The terms have a set in front for each replicate, or the fit's one. With no `centre`, this is
    the central projection.
    """

    def __init__(
        self,
        fit: Fit,
        options: SimulationOptions,
        drivers: Callable[[], Drivers],
        period: IndexPaths | IndexColumns,
        cohort: IndexPaths,
        reference: Reference | None = None,
        centre: IndexSource | None = None,
        replicates: Terms | None = None,
    ) -> None:
        super().__init__(fit.problem.data, options.repetitions, fit.name)
        self._fit, self._problem, self._drivers = fit, fit.problem, drivers
        self._period, self._cohort, self._centre = period, cohort, centre
        self._terms = replicates or Terms(*(term[None] for term in fit.terms))
        self._options, self._counts, self._reach = options, period.counts, 0
        self._reference, self.has_offset = reference, fit.problem.offset is not None
        if reference is not None:
            self.has_offset = reference.source.has_offset
        self._offset = Offset(self.data, self.name, fit.problem.offset, self._options.offset)

    @cached_property
    def _by_age(self) -> np.ndarray:
        """Sets × (α, the loadings, β_0) × ages; an age with no estimate is interpolated."""
        terms, problem = self._terms, self._problem
        parts = terms.static[:, None], terms.loadings, terms.cohort_loading[:, None]
        rows, ages, known = np.concatenate(parts, axis=1), self.grid.ages, problem.support.ages
        for row, function in enumerate(problem.predictor.functions):
            if function.free is not None:
                rising = row == 0 and self._reference is None
                rows[:, row] = _interpolated(rows[:, row], ages, known, rising)
        return rows

    @cached_property
    def _past_kappa(self) -> np.ndarray:
        """Sets × factors × all years, with the gaps filled."""
        kappa = self._problem.regular(self._terms.kappa)
        if np.isnan(kappa).any():
            kappa = np.array(list(map(_filled, self._period.processes, kappa)))
        return kappa.swapaxes(1, 2)

    @cached_property
    def _known_gamma(self) -> np.ndarray:
        """Sets × cohorts up to the last estimable one, with the gaps filled."""
        gamma = self._problem.known_cohorts(self._terms.gamma)
        if np.isnan(gamma).any():
            gamma = np.array(list(map(_filled, self._cohort.processes, gamma)))
        return gamma[:, :, 0]

    @cached_property
    def _shift(self) -> np.ndarray:
        """Sets × ages: what `jump_off` adds to η. An age with no deaths keeps its fitted rate."""
        shift = np.zeros(self._by_age[:, 0].shape)
        if self._options.jump_off != "actual":
            return shift
        problem, terms = self._problem, self._terms
        if problem.predictor.cohorts:
            gamma = self._known_gamma
            if clipped := terms.gamma.shape[1] - gamma.shape[1]:
                gamma = np.hstack([gamma, [e.mean(clipped)[:, 0] for e in self._cohort.processes]])
            terms = terms._replace(gamma=gamma)
        fitted, rates = problem.predictor.eta(terms), self.data.rates.to_numpy()
        trust = self.trust[self.grid.horizons(self.grid.years) - 1]
        left = 1.0  # a year trusted in part leaves the rest of the jump to the years before it
        for year in np.flatnonzero(problem.support.live.any(axis=0) & (trust > 0))[::-1]:
            ages = (rates[:, year] > 0) & problem.support.ages
            if problem.weights is not None:
                ages &= problem.weights[:, year] > 0
            gap = problem.likelihood.link.eta(rates[ages, year]) - fitted[:, ages, year]
            shift[:, ages] += left * trust[year] * gap
            if not (left := left * (1 - trust[year])):
                break
        return shift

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
        level = by_age[0] + self._per_path(self._shift[:, rows]) if future else by_age[0]
        if future and self._reference is not None:
            level = level + self._reference.at(rows, horizons)
        elif self._problem.offset is not None:
            level = level + self._offset.at(rows, horizons)[:, None]
        kappa = self._kappa(horizons, future) if self._problem.predictor.period else None
        if kappa is None:
            eta[:] = 0
        elif kappa.shape[1] == 1:  # matmul is slow on a single factor
            np.multiply(by_age[1], kappa[:, 0], out=eta)
        elif len(self._counts) > 1 or not future:
            eta[:] = np.einsum("icn,cin->cn", by_age[1:-1], kappa)
        elif len(kappa) == 1:
            np.matmul(by_age[1:-1, :, 0].T, kappa[0], out=eta)
        else:
            np.matmul(by_age[1:-1].transpose(1, 2, 0), kappa, out=eta[:, None])
        eta += level
        if self._problem.predictor.cohorts:
            gamma = self._gamma(self._births(rows, horizons))
            eta += gamma if (by_age[-1] == 1).all() else by_age[-1] * gamma

    def _etas(self, rows: np.ndarray, horizons: np.ndarray, link: Log | None) -> np.ndarray:
        """The predictors of any cells or, with `link`, their rates."""
        values, future = np.empty((len(rows), self.repetitions)), horizons > 0
        if future.any() and not future.all():
            for side in (future, ~future):
                values[side] = self._etas(rows[side], horizons[side], link)
            return values
        size = max(_VALUES_IN_CACHE // self.repetitions, 1)
        for cells in (slice(first, first + size) for first in range(0, len(rows), size)):
            self._eta(rows[cells], horizons[cells], future[0], values[cells])
            if link:
                link.rate(values[cells], out=values[cells])
        return values

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        with one_blas_thread():
            return self._etas(rows, horizons, self._problem.likelihood.link)

    def central(self) -> IndexSource:
        return self._centre or self

    @property
    def trust(self) -> np.ndarray:
        return self._drivers().trust

    @cached_property
    def indexes(self) -> dict[str, pd.Series]:
        gamma = self._fit.known_cohorts
        return dict(self._fit.period_index.items()) | ({} if gamma is None else {"gamma": gamma})

    def index(self, name: str, steps: int) -> np.ndarray:
        if name == "gamma":
            return self._cohort.future(steps)[:steps, 0].copy()
        return self._period.future(steps)[:steps, list(self.indexes).index(name)].copy()

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        if len(self._counts) > 1 or self._options.parameter_uncertainty:
            return super().gaussian(rows, horizons)
        centre, predictor, by_age = self.central(), self._problem.predictor, self._by_age[0]
        centre.extend(max(int(horizons.max()), 1))
        mean = centre._etas(rows, horizons, None)[:, 0]
        moving = []  # each process, with the cells' steps in it and their loadings
        if predictor.period:
            moving.append((self._period.processes[0], horizons, by_age[1:-1, rows].T))
        if predictor.cohorts:
            steps = self._births(rows, horizons) + 1 - self._known_gamma.shape[1]
            moving.append((self._cohort.processes[0], steps, by_age[-1:, rows].T))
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
