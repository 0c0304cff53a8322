"""Refits of an age-period-cohort model to many scenarios at once, as the bootstrap makes them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.replicates import Resampler
from mortstat.fitting.cells import select_cells
from mortstat.forecast.forecasting import Forecasting, sources_of
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors, converged, factors_of
from mortstat.resampling.batches import batch_size, resampler_of
from mortstat.risk.capital.next_year import NextYear


@dataclass(frozen=True)
class _LastYear(Resampler):
    """Refits to data that differ from the fit's own in the last year alone."""

    def _likelihood(self, deaths: np.ndarray, exposures: np.ndarray) -> Likelihood:
        old, shape = self.objective.likelihood, (*deaths.shape[:-1], *self.support.live.shape)
        counts = [np.broadcast_to(each, shape).copy() for each in (old.deaths, old.exposures)]
        for whole, last in zip(counts, (deaths, exposures), strict=True):
            whole[..., -1] = last * self.support.live[:, -1]
        weights = None if old.weights is None else np.broadcast_to(old.weights, shape)
        return type(old)(counts[0], counts[1], weights, old.link).with_dispersion(old.dispersion)

    def _together(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        deaths = self.objective.likelihood.deaths
        return self._starved(deaths).sum(axis=(1, 2)) == 0, *self._shared_steps(deaths)

    def refit(self, deaths: np.ndarray, exposures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From scenarios × ages, return each θ and whether it was found.

        It is not where the solver fails, or where other parameters would be estimable.
        """
        likelihood = self._likelihood(deaths, exposures)
        batch = replace(self, objective=replace(self.objective, likelihood=likelihood))
        same, theta, solved = batch._together()
        self._finish(theta, solved, same, lambda i: self._likelihood(deaths[i], exposures[i]))
        return theta, solved & same


def batchable(refitted: Forecasting, options: SimulationOptions) -> Factors | None:
    """Its factors, if a refit is the maximum of one likelihood, with no choices on the way."""
    sources = sources_of(refitted, options)
    if options.jump_off == "actual":  # each scenario would start from its own deaths
        return None
    if None not in sources or sources[None].under or not (factors := factors_of(refitted)):
        return None
    fit = factors.fits[None]
    plain = fit.at_maximum and fit.outcome.method == "newton" and fit.outcome.smoothness is None
    return factors if plain and not factors.usual.prune else None


def refit_together(
    factors: Factors, year: NextYear, options: SimulationOptions
) -> tuple[np.ndarray, Source | None]:
    """Start from the refit to the expected deaths; return the scenarios done, and a path for each.

    A path is that scenario's central projection.
    """
    fit = factors.fits[None]
    problem, solver = fit.problem, _LastYear(**vars(resampler_of(fit)))
    cells = select_cells(year.side_by_side(), problem.family, None, 0)
    size = batch_size(fit)
    batches = (slice(first, first + size) for first in range(0, len(year.deaths), size))
    parts = [solver.refit(cells.deaths.T[each], cells.exposures.T[each]) for each in batches]
    theta, solved = (np.concatenate(each) for each in zip(*parts, strict=True))
    every, found = factors.replicated({None: problem.predictor.split(theta)}), {}
    for scenario in np.flatnonzero(solved).tolist():
        with suppress(ValueError, np.linalg.LinAlgError):
            if converged(processes := every.estimate(factors.dynamics(None), scenario)):
                found[scenario] = processes
    done = np.array(list(found), int)
    if not found:
        return done, None
    kept = factors.replicated({None: problem.predictor.split(theta[done])})
    options = replace(options, repetitions=len(done))
    return done, Draw(kept, options, random=False, given=list(found.values())).source(None)
