"""Where the solver starts, and restarts for the models that have several maxima."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from mortstat.estimation.likelihoods import Likelihood, NegativeBinomial
from mortstat.estimation.predictor import AgeFunction, Predictor, Terms
from mortstat.estimation.solver import Maximum, Point, fit_linear_terms, maximise

_CLIMBS_FROM_TRIALS = 3


class Search:
    """Looks for the highest maximum of one likelihood."""

    def __init__(self, likelihood: Likelihood, maxiter: int) -> None:
        self.likelihood = likelihood
        self.maxiter = maxiter
        # Half a death at the age's mean rate keeps empty and thin cells finite.
        deaths, exposures = likelihood.deaths, likelihood.exposures
        typical = (deaths.sum(axis=1) + 0.5) / (exposures.sum(axis=1) + 1)
        rate = (deaths + 0.5) / (exposures + 0.5 / typical[:, None])
        self._crude = (likelihood.link.eta(rate), *likelihood.derivatives(rate))

    def _given(self, predictor: Predictor, terms: Terms) -> np.ndarray:
        """Start from these loadings, with the rest fitted to the crude rates."""
        blank = predictor.split(np.zeros(predictor.size))
        static = (
            np.zeros(predictor.shape[0]) if predictor.static is None else predictor.static.known
        )
        terms = terms._replace(static=static, kappa=blank.kappa, gamma=blank.gamma)
        return fit_linear_terms(predictor, terms, *self._crude)

    def _first_terms(self, predictor: Predictor) -> Terms:
        """Take free loadings from the leading singular vectors of what the other terms leave."""
        terms = predictor.split(np.zeros(predictor.size))
        if (cohort := predictor.cohort) is not None:
            terms.cohort_loading[:] = cohort.known if cohort.free is None else cohort.free
        if free := predictor.free_factors:
            fixed = [loading for loading in predictor.period if loading.free is None]
            simpler = Predictor(predictor.shape, predictor.static, fixed)
            eta, scores, weights = self._crude
            theta = self._given(simpler, simpler.split(np.zeros(simpler.size)))
            size = np.sqrt(weights.mean(axis=1))
            rest = (eta - simpler.eta(simpler.split(theta))) * (weights > 0) * size[:, None]
            years = predictor.shape[1]
            _, indexes = eigh(rest.T @ rest, subset_by_index=[years - len(free), years - 1])
            loadings = (rest @ indexes[:, ::-1]).T / np.where(size > 0, size, np.inf)
            # Rates that never change leave nothing, and a zero loading could never move.
            loadings[np.abs(loadings).max(axis=1) < 1e-12] = 1
            terms.loadings[free] = loadings * predictor.period[free[0]].free
        return terms

    def start(self, predictor: Predictor) -> np.ndarray:
        """Return one plain starting point."""
        return self._trials(predictor, self._first_terms(predictor))[0]

    def _trials(self, predictor: Predictor, terms: Terms) -> list[np.ndarray]:
        cohort = predictor.cohort
        if cohort is None or cohort.basis is None or cohort.trials is None:
            return [self._given(predictor, terms)]
        loadings = cohort.known + cohort.trials @ cohort.basis.T
        starts = [self._given(predictor, terms._replace(cohort_loading=row)) for row in loadings]
        starts.sort(key=lambda theta: Point(self.likelihood, predictor, theta).loss)
        return starts[:_CLIMBS_FROM_TRIALS]

    def _climb(self, predictor: Predictor, theta: np.ndarray) -> Maximum:
        return maximise(self.likelihood, predictor, theta, self.maxiter)

    def _both_sides(self, predictor: Predictor, terms: Terms) -> list[Maximum]:
        """Climb from these loadings, then from the mirror image of where that ended.

        With flat period loadings, a linear trend passes freely between κ and γ. Near there the
        likelihood has a ridge on each side: the loadings tilt one way or the other, and γ's
        trend takes the matching sign. A climb rarely crosses, so it is tried on both.
        """
        first = self._climb(predictor, self._given(predictor, terms))
        ended = predictor.split(first.theta)
        for factor in predictor.free_factors:
            free = predictor.period[factor].free
            loading = ended.loadings[factor]
            loading[free] = 2 * loading[free].mean() - loading[free]
        return [first, self._climb(predictor, self._given(predictor, ended))]

    def candidates(self, predictor: Predictor) -> list[Maximum]:
        terms, cohort = self._first_terms(predictor), predictor.cohort
        if cohort is None or not predictor.free_factors:
            return [self._climb(predictor, theta) for theta in self._trials(predictor, terms)]
        if cohort.free is None:
            return self._both_sides(predictor, terms)
        constant = replace(predictor, cohort=AgeFunction(cohort.free.astype(float)))
        sides = [constant.split(side.theta) for side in self._both_sides(constant, terms)]
        return [self._climb(predictor, predictor.join(side)) for side in sides]

    def best(self, predictor: Predictor) -> Maximum:
        """Return the highest finite maximum found or, failing that, the highest point."""
        return _best(self.candidates(predictor))


def _best(candidates: Iterable[Maximum]) -> Maximum:
    return min(candidates, key=lambda found: (not found.converged, found.loss))


def estimate(
    likelihood: Likelihood, predictor: Predictor, maxiter: int, start: np.ndarray | None = None
) -> tuple[Maximum, Likelihood]:
    """Maximise from `start`, or search; the likelihood comes back with its dispersion fitted."""
    if start is None:
        found = Search(likelihood, maxiter).best(predictor)
    else:
        found = maximise(likelihood, predictor, start, maxiter)
    if not isinstance(likelihood, NegativeBinomial):
        return found, likelihood
    # The dispersion is orthogonal to θ, so fitting them in turn converges in a few rounds.
    for turn in range(maxiter):
        previous = likelihood.dispersion
        rate = Point(likelihood, predictor, found.theta).rate
        likelihood = likelihood.with_dispersion(likelihood.best_dispersion(rate))
        if abs(np.log(likelihood.dispersion / previous)) < 1e-7:
            return found, likelihood
        if turn == 0 and start is None and predictor.bilinear and predictor.cohorts:
            found = Search(likelihood, maxiter).best(predictor)  # the best side may have changed
        else:
            found = maximise(likelihood, predictor, found.theta, maxiter)
        if turn and not found.converged:
            break
    return replace(found, converged=False), likelihood
