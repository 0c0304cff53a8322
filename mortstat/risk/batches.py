"""Refits of an age-period-cohort model to many scenarios at once, as the bootstrap makes them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mortstat.base.errors import recorded_warnings
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.replicates import Resampler
from mortstat.fitting.cells import select_cells
from mortstat.fitting.fit import Fit, fit_of
from mortstat.forecast.dynamics import Drivers
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.results import GAPCResults
from mortstat.projection.index_paths import IndexPaths
from mortstat.projection.source import IndexSource
from mortstat.resampling.bootstrap import batch_size, resampler_of
from mortstat.risk.next_year import NextYear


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
        same, theta, converged = batch._together()
        self._finish(theta, converged, same, lambda i: self._likelihood(deaths[i], exposures[i]))
        return theta, converged & same


def can_batch(refitted: object, options: SimulationOptions) -> bool:
    """Whether a refit is the maximum of one likelihood, with no choices made from the data."""
    if type(refitted) is not GAPCResults or options.jump_off == "actual":
        return False
    fit = fit_of(refitted)
    plain = fit.outcome.method == "newton" and fit.outcome.smoothness is None
    return plain and fit.at_maximum and not fit.problem.declaration.trend


def _drivers(fit: Fit, theta: np.ndarray) -> Drivers | None:
    """The fit's dynamics, estimated anew at θ; None if that fails."""
    problem, usual = fit.problem, fit.drivers(None)
    try:
        if fit.usual.prune:  # which coefficients stay is decided anew
            outcome = replace(fit.outcome, params=problem.pack(theta, fit.likelihood.dispersion))
            with recorded_warnings():
                found = replace(fit, outcome=outcome).drivers(None)
        else:
            terms = problem.predictor.split(theta[None])
            kappa, gamma = problem.regular(terms.kappa)[0], problem.known_cohorts(terms.gamma)[0]
            kappa[usual.trust == 0] = np.nan
            period = [each.refit(kappa) for each in usual.period]
            found = replace(
                usual, period=period, cohort=[each.refit(gamma) for each in usual.cohort]
            )
    except (ValueError, np.linalg.LinAlgError):
        return None
    processes = (*found.period, *found.cohort)
    return found if all(getattr(each, "converged", True) for each in processes) else None


def refit_together(
    central: GAPCResults, year: NextYear, options: SimulationOptions
) -> tuple[np.ndarray, Source | None]:
    """Start from the refit to the expected deaths; return the scenarios done, and a path for each.

    A path is that scenario's central projection.
    """
    fit = fit_of(central)
    problem, solver = fit.problem, _LastYear(**vars(resampler_of(fit)))
    cells = select_cells(year.side_by_side(), problem.family, None, 0)
    size = batch_size(fit)
    batches = (slice(first, first + size) for first in range(0, len(year.deaths), size))
    parts = [solver.refit(cells.deaths.T[each], cells.exposures.T[each]) for each in batches]
    theta, solved = (np.concatenate(each) for each in zip(*parts, strict=True))
    usual = fit.drivers(None)
    found = {i: each for i in np.flatnonzero(solved) if (each := _drivers(fit, theta[i]))}
    done = np.array(list(found), int)
    if not found:
        return done, None
    period = [process for each in found.values() for process in each.period]
    cohort = [process for each in found.values() for process in each.cohort]
    drivers, options = Drivers(period, cohort, usual.trust), replace(options, repetitions=len(done))
    means = (
        IndexPaths(lambda: period, options, None, len(done)),
        IndexPaths(lambda: cohort, replace(options, exog=None), None, len(done)),
    )
    terms = problem.predictor.split(theta[done])
    return done, IndexSource(fit, options, lambda: drivers, *means, replicates=terms)
