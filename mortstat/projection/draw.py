"""The one joint draw: futures of every population of some `Factors`, on the same indexes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mortstat.data.frames import Labelled
from mortstat.dynamics.protocol import IndexProcess
from mortstat.fitting.misfit import misfit_variance
from mortstat.forecast.dynamics import half_life_of, trust_of
from mortstat.forecast.options import HELD, Name, SimulationOptions, options_for, reseeded
from mortstat.forecast.sources.fading import faded
from mortstat.forecast.sources.jump_off import jumped_off
from mortstat.forecast.sources.observed import as_observed
from mortstat.forecast.sources.source import Source
from mortstat.projection.covariates import given_covariates
from mortstat.projection.factors import Factors, Processes, own_dynamics
from mortstat.projection.index_paths import IndexColumns, IndexPaths
from mortstat.projection.residuals import WithResiduals
from mortstat.projection.source import IndexSource

_PERIOD, _COHORT, _NOISE, _RESIDUALS, _MEMBERS = 0, 1, 2, 3, 100


class Draw:
    """Period indexes that are drawn once, on first use, for all the populations.

    With no `random`, each set of estimates has its mean path. Those sets are the replicates of
    `factors`, and their processes are `given` or else estimated anew.
    """

    def __init__(
        self,
        factors: Factors,
        options: SimulationOptions,
        random: bool = True,
        given: Sequence[Processes] | None = None,
    ) -> None:
        self._factors, self._options, self._random, self._given = factors, options, random, given
        if options.exog is HELD:
            options = replace(options, exog=factors.held_exog(options.dynamics))
        if options.indexes is not None:
            factors.require_indexes(options.indexes.shape[1])
        self._period = self._paths(partial(self._period_processes, options.exog), options, _PERIOD)

    def _paths(
        self, find: Callable[[], Sequence[IndexProcess]], options: SimulationOptions, stream: int
    ) -> IndexPaths:
        sets, uncertain = max(self._factors.sets, 1), self._factors.uncertain
        return IndexPaths(find, options, stream if self._random else None, sets, uncertain)

    def _processes(self) -> Sequence[Processes]:
        return self._given or self._factors.processes(self._options.dynamics)

    def _period_processes(self, exog: Labelled | None) -> list[IndexProcess]:
        processes = [each.period for each in self._processes() if each.period is not None]
        return given_covariates(self._factors, processes, self._options.dynamics, exog)

    def _cohort_processes(self, name: Name) -> list[IndexProcess]:
        return [each.cohorts[name] for each in self._processes()]

    @cached_property
    def _centre(self) -> Draw:
        return Draw(self._factors.estimated, self._options.central(), random=False)

    def _trust(self, name: Name) -> np.ndarray:
        dynamics = self._factors.dynamics(self._options.dynamics)
        return trust_of(own_dynamics(dynamics, name)).to_numpy()

    def _indexed(self, name: Name, options: SimulationOptions, under: Source | None) -> IndexSource:
        factors, centre = self._factors, None
        if self._random:
            centre = self._centre._indexed(name, options.central(), under and under.central())
        period: IndexPaths | IndexColumns = self._period
        if name is not None:
            period = IndexColumns(self._period, factors.columns[name], factors.skip(name))
        find = partial(self._cohort_processes, name)
        cohort = self._paths(find, replace(options, exog=None, indexes=None), _COHORT)
        fit, terms, trust = (
            factors.fits[name],
            factors.replicates.get(name),
            partial(self._trust, name),
        )
        return IndexSource(fit, options, trust, period, cohort, under, centre, terms)

    def source(
        self, name: Name, under: Source | None = None, options: SimulationOptions | None = None
    ) -> Source:
        """One population's futures; a book's are on top of `under`, its reference's.

        Any `options` replace the draw's in what is the population's own, such as its noise.
        """
        options, fit = options or options_for(self._options, name), self._factors.fits[name]
        factors, own = self._factors, options
        if not factors.same_cohorts and (position := list(factors.fits).index(name)):
            own = reseeded(options, _MEMBERS, position)
        start = replace(own, jump_off=own.jump_off or fit.jump_off)
        source = jumped_off(self._indexed(name, own, under), start)
        root, misfit = fit.unexplained or (None, None)
        if root is not None and self._random:
            shared = options if factors.same_residuals else own
            source = WithResiduals(source, root, reseeded(shared, _RESIDUALS))
        if under is None:  # a book has its reference's shock
            usual = factors.usual.half_life if options.dynamics is None else None
            half_life = half_life_of(options.dynamics, usual)
            source = faded(source, options, half_life, partial(self._trend, name))
        return as_observed(
            source, own, lambda: misfit_variance(fit) if misfit is None else misfit, _NOISE
        )

    def _trend(self, name: Name, options: SimulationOptions) -> Source:
        return Draw(self._factors.estimated, options).source(name)
