"""Where the solver starts, and restarts for the models that have several maxima."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from mortstat.estimation.likelihoods import Likelihood, NegativeBinomial
from mortstat.estimation.predictor import AgeFunction, Predictor, Terms
from mortstat.estimation.ridge import mirrored, tilted
from mortstat.estimation.solver import Maximum, Point, fit_linear_terms, maximise

_ANGLES = 24
_LINEAR_STEPS = 30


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
        terms = self._first_terms(predictor)
        if predictor.functions[-1].basis is not None:
            return self._best_shift(predictor, terms)
        return self._given(predictor, terms)

    def _best_shift(self, predictor: Predictor, terms: Terms) -> np.ndarray:
        """Profile the likelihood over a constant added to the cohort loading, such as M8's xc.

        The profile has several peaks and joins up through infinity, where Newton steps stall. So
        it is searched as a function of an angle whose tangent gives the constant.
        """
        from scipy.optimize import minimize_scalar

        known = predictor.functions[-1].known

        def at(angle: float, maxiter: int) -> tuple[float, np.ndarray]:
            loading = known - known.mean() + (np.ptp(known) + 1) / 2 * np.tan(angle)
            start = predictor.split(self._given(predictor, terms._replace(cohort_loading=loading)))
            linear = predictor.given_loadings(start)
            found = maximise(self.likelihood, linear, linear.join(start), maxiter)
            return found.loss, predictor.join(linear.split(found.theta))

        gap = np.pi / _ANGLES
        angles = gap * (np.arange(_ANGLES) + 0.5)
        rough = min(angles, key=lambda angle: at(angle, 1)[0])
        bounds = rough - 1.01 * gap, rough + gap  # uneven, so that no trial is at infinity
        fine = minimize_scalar(lambda angle: at(angle, _LINEAR_STEPS)[0], bounds=bounds)
        return min((at(each, _LINEAR_STEPS) for each in (rough, fine.x)), key=lambda x: x[0])[1]

    def _climb(self, predictor: Predictor, theta: np.ndarray) -> Maximum:
        return maximise(self.likelihood, predictor, theta, self.maxiter)

    def _from(self, predictor: Predictor, terms: Terms) -> Maximum:
        return self._climb(predictor, self._given(predictor, terms))

    def _around_ridge(self, predictor: Predictor, terms: Terms) -> list[Maximum]:
        """Climb from both sides of the ridge that period loadings and a cohort index make."""
        starts = [tilted(predictor, terms, tilt) for tilt in (1, -1)]
        free = predictor.functions[-1].free
        if free is not None:
            constant = replace(predictor, cohort=AgeFunction(free.astype(float)))
            starts += [tilted(predictor, terms, 4), constant.split(self.best(constant).theta)]
        found = [self._from(predictor, start) for start in starts]
        if free is not None or not min(found, key=lambda each: each.loss).converged:
            ends = {round(each.loss, 3): predictor.split(each.theta) for each in found}
            found += [self._from(predictor, mirrored(predictor, end)) for end in ends.values()]
        return found

    def candidates(self, predictor: Predictor) -> list[Maximum]:
        """Return where each climb ended."""
        if predictor.has_ridge:
            return self._around_ridge(predictor, self._first_terms(predictor))
        return [self._climb(predictor, self.start(predictor))]

    def best(self, predictor: Predictor) -> Maximum:
        """Return the highest finite maximum found or, failing that, the highest point."""
        found = self.candidates(predictor)
        best = min(found, key=lambda each: (not each.converged, each.loss))
        return replace(best, shortfall=best.loss - min(each.loss for each in found))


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
