"""The indexes of any number of populations side by side, and the one fitter of their dynamics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.errors import DataWarning, warn
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread
from mortstat.data.axes import positions
from mortstat.data.grid import Grid
from mortstat.data.notes import warn_of_overlap
from mortstat.dynamics.diagnostics.breaks import LEAST_REGIME, Breaks, find_breaks, usable_breaks
from mortstat.dynamics.diagnostics.unit_roots import unit_root_table
from mortstat.dynamics.process import Process
from mortstat.dynamics.protocol import IndexProcess, filled
from mortstat.dynamics.sample import Sample, read_sample
from mortstat.dynamics.specification import RANDOM_WALK, ProcessSpec, engine_of
from mortstat.dynamics.structural.processes import Jumps
from mortstat.dynamics.views import Conditioned, Delayed, Marginal
from mortstat.estimation.predictor import Terms
from mortstat.fitting.covariates import by_year
from mortstat.fitting.fit import Fit
from mortstat.forecast.dynamics import (
    Dynamics,
    GroupDynamics,
    options_of,
    require_dynamics,
    trust_of,
)
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.members import about
from mortstat.forecast.options import Name
from mortstat.forecast.remaking import Changes, carried

# Losing a member's years beyond this share of them is worth a warning.
_FEW_YEARS = 0.1
_LONGEST_FORECAST = 1000


class Processes(NamedTuple):
    """What simulates under one set of estimates; `cohorts` are by population."""

    period: IndexProcess | None
    cohorts: dict[Name, IndexProcess]


def own_dynamics(dynamics: Dynamics, name: Name) -> Dynamics:
    """What is one population's own: its cohort process and its trust, or a book's process."""
    return dynamics if name is None else cast(GroupDynamics, dynamics).members[str(name)]


@dataclass(frozen=True, eq=False)
class Factors:
    """Fits whose period indexes follow one process. One population is a group of one.

    Attributes
    ----------
    values, years, names
        Every index in every period, with NaN where it is not known.
    columns : dict
        The positions of each fit's indexes, and then of its covariates.
    covariates : list of str
        The last of `names`. Fits share a covariate that has the same name.
    origin : int
        The year from which the process runs. Any later values are taken as known.
    usual, own
        The default options, and the process that the model has of its own.
    cohort_options : dict
        Those that separate fits came with, which their cohort indexes keep.
    books : dict
        Books on these fits, which keep processes of their own.
    replicates, replicate_values
        A bootstrap's terms by population, and its `values`; the replicates come first in both.
    uncertain, same_cohorts : bool
        Whether paths draw parameters by default, and whether all cohort indexes share shocks.
    same_residuals : bool
        Whether the roots of the fits' residuals are parts of one, and so take the same normals.
    """

    name: str
    fits: dict[Name, Fit]
    columns: dict[Name, list[int]]
    values: np.ndarray
    years: np.ndarray
    names: list[str]
    origin: int
    usual: DynamicsOptions
    own: ProcessSpec = field(default_factory=ProcessSpec)
    cohort_options: dict[Name, DynamicsOptions] = field(default_factory=dict)
    books: dict[str, Factors] = field(default_factory=dict)
    replicates: dict[Name, Terms] = field(default_factory=dict)
    replicate_values: np.ndarray = field(default_factory=lambda: np.empty(0))
    uncertain: bool = False
    same_cohorts: bool = False
    same_residuals: bool = False
    covariates: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, fits: dict[Name, Fit], usual: DynamicsOptions, **more: Any) -> Factors:
        """Separate fits, each with indexes of its own."""
        grids = [fit.problem.data.grid for fit in fits.values()]
        years, origin = all_periods(grids), min(int(grid.years[-1]) for grid in grids)
        names: list[str] = []
        columns = {}
        for key, fit in fits.items():
            count, prefix = fit.problem.predictor.indexes, "" if key is None else f"{key}:"
            columns[key] = list(range(len(names), len(names) + count))
            names += [f"{prefix}kappa{i + 1}" for i in range(count)]
        more["covariates"] = list(_covariates(fits, years))
        names += more["covariates"]
        for key, fit in fits.items():
            columns[key] += [names.index(each) for each in fit.problem.covariates]
        kappas = {key: fit.terms.kappa[None] for key, fit in fits.items()}
        (values,) = _side_by_side(fits, kappas, years)
        return cls(name, fits, columns, values, years, names, origin, usual, **more)

    @classmethod
    def joined(
        cls, name: str, parts: Mapping[Name, Factors], usual: DynamicsOptions, **more: Any
    ) -> Factors:
        """The factors of lone fits or of their bootstraps, as one."""
        more.setdefault("uncertain", any(part.uncertain for part in parts.values()))
        whole = cls.of(name, {key: part.fits[None] for key, part in parts.items()}, usual, **more)
        if not (sets := min((part.sets for part in parts.values() if part.sets), default=0)):
            return whole
        terms = {}
        for key, part in parts.items():
            same = Terms(*(np.repeat(term[None], sets, axis=0) for term in part.fits[None].terms))
            terms[key] = Terms(*(term[:sets] for term in part.replicates.get(None, same)))
        return whole.replicated(terms)

    def alike(self, fit: Fit, usual: DynamicsOptions) -> Factors:
        """Those of one other fit, forecast as these are."""
        return Factors.of(fit.name, {None: fit}, usual, own=self.own)

    def replicated(self, terms: dict[Name, Terms], values: np.ndarray | None = None) -> Factors:
        """These factors with a bootstrap's terms, from which separate fits' `values` follow."""
        if values is None:
            values = _side_by_side(self.fits, {n: t.kappa for n, t in terms.items()}, self.years)
        replicated = replace(self, replicates=terms, replicate_values=values)
        vars(replicated)["estimated"] = self
        return replicated

    @cached_property
    def estimated(self) -> Factors:
        """The original estimates, without any replicates."""
        return self

    @property
    def sets(self) -> int:
        return len(self.replicate_values)

    @property
    def step(self) -> int:
        return next(iter(self.fits.values())).problem.data.grid.step

    def skip(self, name: Name) -> int:
        """The steps of the process that lie within this population's data."""
        return int(self.fits[name].problem.data.grid.years[-1] - self.origin) // self.step

    def require_indexes(self, count: int) -> None:
        """Check paths that the user has made of so many indexes."""
        if count != len(self.names):
            raise ValueError(
                f"indexes has {count} on its last axis. It must be repetitions × steps × "
                f"{len(self.names)}, for {', '.join(self.names)}."
            )
        if any(map(self.skip, self.fits)):
            raise ValueError(
                "These fits end in different years, so their indexes have no one first step. Call "
                "paths_from on one fit, or fit all to the same last year."
            )

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self.years, name="year"), self.names)

    @cached_property
    def _shared(self) -> slice:
        """The rows from the first in which all indexes are known to the last, or to the origin."""
        complete = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        end = np.count_nonzero(self.years <= self.origin)
        if self.own.kind != "reverting":  # whose common index may only have been carried on
            end = max(end, complete[-1] + 1)
        return slice(0 if None in self.fits else complete[0], end)

    def trust(self, options: DynamicsOptions) -> pd.Series:
        """The weight of each period. By default a year has the least that any fit gave it."""
        usual: dict[int, float] = {}
        for fit in self.fits.values():
            usual |= {y: min(w, usual.get(y, 1)) for y, w in fit.problem.year_weights().items()}
        return options.trust(self.years, (fit.problem.data for fit in self.fits.values()), usual)

    def _years_asked(self, options: DynamicsOptions) -> np.ndarray:
        if options.years is None:
            return self.years
        return self.years[positions("years", options.years, self.years, self.step)]

    def _breaks(self, options: DynamicsOptions) -> list[int]:
        """Those given, or else those in each population's first index."""
        if options.breaks is None or not self.names:
            return []
        sample = read_sample(self.ordinary(options)).within(self._years_asked(options))
        if not isinstance(breaks := options.breaks, list):
            firsts = {each[0] for each in self.columns.values()}
            return sorted({year for i in firsts for year in usable_breaks(sample.columns([i]))})
        left = np.sum(sample.labels[sample.seen] >= breaks[-1])
        if left < LEAST_REGIME or not np.isin(breaks, self.years[1:]).all():
            raise ValueError(
                f"breaks={breaks} must be among {spans(self.years[1:], self.step)}, and leave the "
                f"last regime at least {LEAST_REGIME} of the years to estimate on. Give other "
                "breaks; a shock at the end of the data belongs in outliers."
            )
        return breaks

    def window(self, options: DynamicsOptions) -> np.ndarray | None:
        """The years to estimate on, unless those are all. A regime starts from the year before."""
        years = self._years_asked(options)
        if breaks := self._breaks(options):
            return years[years >= breaks[-1] - self.step]
        return None if options.years is None else years

    def taken_as_ordinary(self, options: DynamicsOptions) -> np.ndarray | None:
        """The years whose shocks would swell the process's spread; jumps are there to take them."""
        return np.empty(0) if isinstance(options.period, Jumps) else self.window(options)

    def unsmoothed(self, trust: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The indexes as a process must see them, with what smoothing took put back."""
        values = np.array(self.values if values is None else values)
        for name, fit in self.fits.items():
            if fit.outcome.smoothness is not None:
                rows = self.years.searchsorted(fit.problem.data.grid.all_years)
                values[rows, self.columns[name][0]] += fit.removed(trust[rows])[:, 0]
        return values

    def _trusted(self, trust: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.where(trust[:, None] > 0, self.unsmoothed(trust, values), np.nan)

    def shared(self, values: np.ndarray) -> np.ndarray:
        """The rows that all indexes have, in which a gap in one is a gap in all."""
        return np.where(np.isnan(values).any(axis=1, keepdims=True), np.nan, values)[self._shared]

    def ordinary(self, options: DynamicsOptions) -> pd.DataFrame:
        """The shared rows to identify a process on, with NaN in the years of no weight."""
        values = self._trusted(self.trust(options).to_numpy())
        return pd.DataFrame(
            self.shared(values), pd.Index(self.years[self._shared], name="year"), self.names
        )

    def _alone(self, options: DynamicsOptions) -> dict[str, Sample]:
        """Each index in all its own years, or in the shared ones if some were only carried on."""
        if not self.names:
            raise ValueError(f"{self.name} has no period index to test. Fit a model that has one.")
        own = self.frame(self._trusted(self.trust(options).to_numpy()))
        frame = self.ordinary(options) if self.own.kind == "reverting" else own
        return {name: read_sample(series).trimmed() for name, series in frame.items()}

    def unit_roots(
        self, options: DynamicsOptions, trend: str, lags: int | None, diff: int
    ) -> pd.DataFrame:
        return unit_root_table(self._alone(options), trend, lags, diff)

    def test_breaks(
        self, options: DynamicsOptions, index: str | None, max_breaks: int, trim: float
    ) -> Breaks:
        samples = self._alone(options)
        name = self.names[0] if index is None else checks.choice("index", index, self.names)
        return find_breaks(samples[name], max_breaks, trim)

    def _blocks(self, options: DynamicsOptions) -> list[list[int]] | None:
        """Each population's columns, if their years differ and the process can keep them all."""
        blocks, unknown = list(self.columns.values()), np.isnan(self.values)
        plain = options.exog is None and options.trend != "ct"
        is_walk = plain and options.period_spec(self.own, self.step).kind == RANDOM_WALK
        apart = sum(map(len, blocks)) == len(self.names)
        return blocks if is_walk and apart and (unknown != unknown[:, :1]).any() else None

    def _years_cut(self) -> dict[Name, np.ndarray]:
        """Each population's years that the others lack."""
        kept = self.years[self._shared]
        own = {name: fit.problem.data.grid.years for name, fit in self.fits.items()}
        cut = {name: years[(years < kept[0]) | (years > kept[-1])] for name, years in own.items()}
        return {name: years for name, years in cut.items() if len(years)}

    def notes(self, options: DynamicsOptions | None = None) -> list[str]:
        """Say which years the process, by default the usual one, is not estimated on."""
        if not (cut := self._years_cut()):
            return []
        shared = spans(self.years[self._shared], self.step)
        if self._blocks(options or self.usual):
            return ["Each index has the drift and variance of all its own years."]
        listed = "; ".join(
            f"{name} {spans(each.tolist(), self.step)}" for name, each in cut.items()
        )
        return [
            f"The joint process is estimated on {shared}, the years that all its indexes have. "
            f"That leaves out: {listed}. Forecasts take account of any later values."
        ]

    def _fit_period(self, options: DynamicsOptions, trust: pd.Series) -> Process | IndexProcess:
        spec, window = options.period_spec(self.own, self.step), self.window(options)
        spec = replace(spec, breaks=self._breaks(options))
        values = self.unsmoothed(trust.to_numpy())
        if blocks := self._blocks(options):
            return spec.fit(self.frame(values), trust[trust < 1], window, blocks=blocks)
        lost = (len(y) / len(self.fits[n].problem.data.years) for n, y in self._years_cut().items())
        if window is None and max(lost, default=0) > _FEW_YEARS:
            warn(f"{self.notes(options)[0]} Give years= to say so yourself.", DataWarning)
        trust = trust.iloc[self._shared]
        series = pd.DataFrame(self.shared(values), trust.index, self.names)
        return spec.fit(series, trust[trust < 1], window, options.exog)

    def _fit_cohort(self, name: Name, options: DynamicsOptions) -> Process | IndexProcess | None:
        fit = self.fits[name]
        if (gamma := fit.known_cohorts) is None:
            return None
        if options.cohort is None and name in self.cohort_options:
            options = self.cohort_options[name]
        with about(name):
            return options.cohort_spec(fit.problem.declaration.cohort_order).fit(gamma)

    @cached_property
    def _fingerprint(self) -> np.ndarray:
        own = [fit.outcome.params for fit in self.fits.values()]
        return np.concatenate(own + [book._fingerprint for book in self.books.values()])

    def fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        clashing = self.covariates and options.exog is not None
        if clashing and (both := {*by_year(options.exog)} & {*self.covariates}):
            raise ValueError(
                f"{min(both)!r} is a covariate of {self.name} already, and the process forecasts "
                "it. Leave it out of fit_dynamics' exog."
            )
        for fit in self.fits.values():
            warn_of_overlap(fit.problem.data.notes, fit.problem.data.grid.years)
        trust = self.trust(options)
        period = self._fit_period(options, trust) if self.names else None
        cohorts = {name: self._fit_cohort(name, options) for name in self.fits}
        if options.cohort is not None and all(each is None for each in cohorts.values()):
            raise ValueError(f"There is no cohort index in {self.name}; leave out cohort.")
        if None in cohorts:
            return Dynamics(period, cohorts[None], self._fingerprint, options, trust)
        members = {}
        for name, fit in self.fits.items():
            own = trust.loc[fit.problem.data.grid.all_years]
            members[str(name)] = Dynamics(
                None, cohorts[name], fit.outcome.params, DynamicsOptions(), own
            )
        for key, book in self.books.items():
            weights = {**book.fits[None].problem.year_weights(), **trust[trust < 1].to_dict()}
            with about(key):
                members[key] = book.fit_dynamics(
                    replace(book.usual, weights=weights).within(book.years)
                )
        return GroupDynamics(period, None, self._fingerprint, options, trust, members)

    @cached_property
    def _usual_dynamics(self) -> Dynamics:
        return self.fit_dynamics(self.usual)

    def dynamics(self, given: object) -> Dynamics:
        """The default dynamics, or those given once they are known to be these fits'."""
        if given is None:
            return self.estimated._usual_dynamics
        return require_dynamics(given, self._fingerprint, self.name)

    def carried(self, changes: Changes) -> DynamicsOptions:
        """The options that a refit forecasts with by default."""
        return carried(self.usual, self.dynamics, changes)

    def held_exog(self, given: object) -> pd.DataFrame | None:
        """The covariates of some dynamics, at their last values for ever."""
        if (exog := options_of(self.dynamics(given)).exog) is None:
            return None
        years = self.origin + self.step * np.arange(_LONGEST_FORECAST)
        return pd.DataFrame(exog).sort_index().loc[: self.years[-1]].reindex(years, method="ffill")

    def estimate(self, dynamics: Dynamics, replicate: int | None = None) -> Processes:
        """The processes of the original estimates, or the same fitted again to a replicate's."""
        trust, cohorts = trust_of(dynamics).to_numpy(), {}
        for name, fit in self.fits.items():
            if (cohort := own_dynamics(dynamics, name).cohort) is not None:
                cohorts[name] = engine_of(cohort)
                if replicate is not None:
                    gamma = fit.problem.known_cohorts(self.replicates[name].gamma[[replicate]])
                    cohorts[name] = cohorts[name].refit(gamma[0])
        if dynamics.period is None:
            return Processes(None, cohorts)
        values = self.values if replicate is None else self.replicate_values[replicate]
        values = self._trusted(trust, values)
        period, blocks = engine_of(dynamics.period), self._blocks(options_of(dynamics))
        if replicate is not None:
            period = period.refit(values if blocks else self.shared(values))
        # Random walks of different lengths run on from the end of the one that ends first.
        ends = [np.flatnonzero(~np.isnan(self.values[:, each[0]]))[-1] + 1 for each in blocks or ()]
        return Processes(
            self._from_origin(period, values, trust, min(ends, default=self._shared.stop)), cohorts
        )

    def _from_origin(
        self, process: IndexProcess, values: np.ndarray, trust: np.ndarray, end: int
    ) -> IndexProcess:
        """A process that runs on from the row before `end`, as one that runs from the origin."""
        first = int(np.count_nonzero(self.years <= self.origin))
        known = filled(process, self.shared(values))[first - end :] if end > first else None
        if not np.isnan(values[end:]).all():
            process = Conditioned(process, values[end:], trust[end:])
        if end < first:
            return Marginal(process, range(len(self.names)), first - end)
        return process if known is None else Delayed(process, known)

    @cached_property
    def _latest(self) -> dict[Dynamics, list[Processes]]:
        """The processes under the dynamics last used, as a bootstrap's take long to estimate."""
        return {}

    def processes(self, given: object) -> list[Processes]:
        """Those of each set of estimates."""
        dynamics = self.dynamics(given)
        if (found := self._latest.get(dynamics)) is None:
            with one_blas_thread():
                found = [self.estimate(dynamics, each) for each in range(self.sets) or [None]]
            if self.sets and (stuck := sum(not converged(each) for each in found)):
                warn(
                    f"The dynamics did not converge in {stuck} of the {self.sets} replicates; "
                    "their last estimates are used. Try a smaller order.",
                    ConvergenceWarning,
                )
            self._latest.clear()
            self._latest[dynamics] = found
        return found


def converged(processes: Processes) -> bool:
    return all(
        getattr(x, "converged", True) for x in (processes.period, *processes.cohorts.values())
    )


def all_periods(grids: Sequence[Grid]) -> np.ndarray:
    """Every period from the earliest of these to the latest."""
    first, last = min(grid.years[0] for grid in grids), max(grid.years[-1] for grid in grids)
    return np.arange(first, last + 1, grids[0].step)


def _covariates(fits: Mapping[Name, Fit], years: np.ndarray) -> dict[str, np.ndarray]:
    """Each covariate in `years`, with NaN where no fit has seen it."""
    found: dict[str, np.ndarray] = {}
    for fit in fits.values():
        for name, series in fit.covariates.items():
            own = series.reindex(years).to_numpy()
            others = found.get(name, own)
            if (np.abs(own - others) > 1e-9 * np.abs(own)).any():
                raise ValueError(
                    f"The fits have different covariates that are both called {name!r}. Give "
                    "each its own name."
                )
            found[name] = np.fmax(own, others)
    return found


def _side_by_side(
    fits: Mapping[Name, Fit], kappas: Mapping[Name, np.ndarray], years: np.ndarray
) -> np.ndarray:
    """Lay each fit's sets × κ × years out as sets × `years` × all the indexes and covariates."""
    parts = []
    for name, fit in fits.items():
        own = fit.problem.regular(kappas[name][:, : fit.problem.predictor.indexes])
        parts.append(np.full((len(own), len(years), own.shape[2]), np.nan))
        parts[-1][:, years.searchsorted(fit.problem.data.grid.all_years)] = own
    parts += [np.tile(g[:, None], (len(own), 1, 1)) for g in _covariates(fits, years).values()]
    return np.concatenate(parts, axis=2)


def factors_of(forecaster: object) -> Factors | None:
    """The indexes that a forecaster's paths follow, if it has one set of its own."""
    return getattr(forecaster, "_factors", None)
