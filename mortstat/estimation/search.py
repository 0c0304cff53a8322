"""Where the solver starts, and restarts for the models that have several maxima."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from mortstat.estimation.information import Information, System
from mortstat.estimation.likelihoods import Likelihood, NegativeBinomial
from mortstat.estimation.objective import TermsObjective, fit_linear_terms
from mortstat.estimation.predictor import AgeFunction, Predictor, Terms
from mortstat.estimation.ridge import NEAR, mirrored, tilted
from mortstat.estimation.solver import Factor, Maximum, Point, maximise

_ANGLES, _PROMISING = 24, 3
_LINEAR_STEPS = 30
_MANY_YEARS = 500
# Of a free cohort loading's four first starts.
_AGREEING = 3
_FARTHEST = 1.5  # in η


def crude_expansion(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """η at the crude rates, with each cell's score and information there."""
    # Half a death at the age's mean rate keeps empty and thin cells finite.
    deaths, exposures = likelihood.deaths, likelihood.exposures
    typical = (deaths.sum(axis=1) + 0.5) / (exposures.sum(axis=1) + 1)
    rate = (deaths + 0.5) / (exposures + 0.5 / typical[:, None])
    scores, weights = likelihood.derivatives(rate)
    # The expansion holds only nearby, and a death in a few days' exposure would lead far beyond.
    return likelihood.link.eta(rate), np.minimum(scores, _FARTHEST * weights), weights


def _leading_indexes(cells: np.ndarray, count: int) -> np.ndarray:
    """The first right singular vectors, as columns."""
    ages, years = cells.shape
    if years > max(ages, _MANY_YEARS):
        return np.linalg.svd(cells, full_matrices=False)[2][:count].T
    return eigh(cells.T @ cells, subset_by_index=[years - count, years - 1])[1][:, ::-1]


def _merit(end: Maximum) -> tuple[bool, float]:
    return not end.converged, end.loss


def _shaped(predictor: Predictor, terms: Terms, free: np.ndarray) -> list[Terms]:
    """Starts for a free cohort loading, whose maxima differ most in that loading's shape."""
    x, factor = np.linspace(-1, 1, len(free)), predictor.free_factors[0]
    flat = terms.loadings.copy()
    flat[factor] = predictor.period[factor].free
    exchanged = terms._replace(loadings=flat, cohort_loading=terms.loadings[factor] * free)
    return [exchanged, *(terms._replace(cohort_loading=free * each) for each in (x, x**2 - 1 / 3))]


class Search:
    """Looks for the highest maximum of one objective, by way of simpler predictors."""

    def __init__(self, objective: TermsObjective, maxiter: int) -> None:
        self.objective = objective
        self.likelihood = objective.likelihood
        self.maxiter = maxiter
        self._crude = crude_expansion(objective.likelihood)

    def _objective(self, predictor: Predictor) -> TermsObjective:
        own = predictor is self.objective.predictor
        return self.objective if own else TermsObjective(self.likelihood, predictor)

    def _climb_linear(self, predictor: Predictor) -> Maximum:
        """Fit the crude rates, and climb on with the same factorisation while it serves."""
        terms = predictor.split(np.zeros(predictor.size))
        eta, scores, weights = self._crude
        system = System(Information(predictor, terms, weights))
        pull = predictor.score(terms, scores + weights * (eta - predictor.eta(terms)))
        found = maximise(self._objective(predictor), system.solve(pull), self.maxiter, near=system)
        return replace(found, factor=system)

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
            others = [loading for i, loading in enumerate(predictor.period) if i not in free]
            simpler = replace(
                predictor, period=others, cohort=None, diagonals=None, restriction=None
            )
            eta, _, weights = self._crude
            theta = self._given(simpler, simpler.split(np.zeros(simpler.size)))
            size = np.sqrt(weights.mean(axis=1))
            rest = (eta - simpler.eta(simpler.split(theta))) * (weights > 0) * size[:, None]
            indexes = _leading_indexes(rest, len(free))
            loadings = (rest @ indexes).T / np.where(size > 0, size, np.inf)
            # Rates that never change leave nothing, and a zero loading could never move.
            loadings[np.abs(loadings).max(axis=1) < 1e-12] = 1
            terms.loadings[free] = loadings * predictor.period[free[0]].free
        return terms

    def start(self, predictor: Predictor) -> np.ndarray:
        """Return one plain starting point."""
        terms = self._first_terms(predictor)
        if predictor.functions[-1].basis is not None:
            return self._best_shift(predictor, terms).theta
        return self._given(predictor, terms)

    def _best_shift(self, predictor: Predictor, terms: Terms) -> Maximum:
        """Profile the likelihood over a constant added to the cohort loading, such as M8's xc.

        The profile has several peaks and joins up through infinity, where Newton steps stall. So
        it is searched as a function of an angle whose tangent gives the constant.
        """
        from scipy.optimize import minimize_scalar

        known = predictor.functions[-1].known
        tried: list[Maximum] = []

        def start_at(angle: float) -> np.ndarray:
            loading = known - known.mean() + (np.ptp(known) + 1) / 2 * np.tan(angle)
            return self._given(predictor, terms._replace(cohort_loading=loading))

        def loss(angle: float) -> float:
            start = predictor.split(start_at(angle))
            linear = predictor.given_loadings(start)
            rank = max((each.rank for each in tried[:_PROMISING]), default=0)
            found = maximise(self._objective(linear), linear.join(start), _LINEAR_STEPS, rank=rank)
            tried.append(replace(found, theta=predictor.join(linear.split(found.theta))))
            return found.loss

        gap, infinity = np.pi / _ANGLES, np.pi / 2
        plain = TermsObjective(self.likelihood, predictor)
        angles = np.pi / 3 + gap * (np.arange(_ANGLES) + 0.5)
        # The fits to the crude rates are near enough to leave only a few angles worth a climb.
        promising = sorted(angles, key=lambda angle: Point(plain, start_at(angle)).loss)
        rough = min(promising[:_PROMISING], key=loss)
        bounds = [rough - gap, rough + gap]
        if abs(rough - infinity) < gap:  # keep to the side towards which the loss falls there
            below = loss(infinity - gap / 20) < loss(infinity + gap / 20)
            bounds[1 if below else 0] = infinity
        minimize_scalar(loss, bounds=bounds)
        return min(tried, key=lambda each: each.loss)

    def _from(self, predictor: Predictor, terms: Terms, known: list[Maximum]) -> Maximum:
        objective, start = self._objective(predictor), self._given(predictor, terms)
        return maximise(objective, start, self.maxiter, reach=NEAR, known=known)

    def _with_mirrors(
        self,
        predictor: Predictor,
        starts: list[Terms],
        found: list[Maximum],
        mirrors: dict[float, Maximum],
    ) -> list[Maximum]:
        """Climb from each start and from its end's mirror image, and return each start's best.

        Each climb joins `found`. `mirrors` keeps, by an end's level, where its image led.
        """
        best = []
        for start in starts:
            found.append(end := self._from(predictor, start, found))
            if (key := self._level(end)) not in mirrors:
                mirrors[key] = self._mirror(predictor, end, found)
                found.append(mirrors[key])
            best.append(min(end, mirrors[key], key=_merit))
        return best

    def _level(self, end: Maximum) -> float:
        return round(end.loss / self.likelihood.unit, 3)

    def _mirror(self, predictor: Predictor, end: Maximum, known: list[Maximum]) -> Maximum:
        return self._from(predictor, mirrored(predictor, predictor.split(end.theta)), known)

    def _free_loading(self, predictor: Predictor, terms: Terms, free: np.ndarray) -> list[Maximum]:
        """Start from unlike shapes of the cohort loading, and from more if too few agree."""
        found: list[Maximum] = []
        mirrors: dict[float, Maximum] = {}
        starts = [tilted(predictor, terms, -1), *_shaped(predictor, terms, free)]
        ends = self._with_mirrors(predictor, starts, found, mirrors)
        top = min(ends, key=_merit)
        if not top.converged or sum(self._level(e) == self._level(top) for e in ends) < _AGREEING:
            constant = replace(predictor, cohort=AgeFunction(free.astype(float)))
            starts = [terms, tilted(predictor, terms, 4), constant.split(self.best(constant).theta)]
            self._with_mirrors(predictor, starts, found, mirrors)
        return found

    def _fixed_loading(self, predictor: Predictor, terms: Terms) -> list[Maximum]:
        found: list[Maximum] = []
        for tilt in (1, -1):
            found.append(self._from(predictor, tilted(predictor, terms, tilt), found))
        if not min(found, key=lambda each: each.loss).converged:
            for end in {self._level(each): each for each in found}.values():
                found.append(self._mirror(predictor, end, found))
        return found

    def candidates(self, predictor: Predictor) -> list[Maximum]:
        """Return where each climb ended."""
        if not predictor.bilinear:
            return [self._climb_linear(predictor)]
        terms, cohort = self._first_terms(predictor), predictor.functions[-1]
        climb = partial(maximise, self._objective(predictor), maxiter=self.maxiter)
        if predictor.has_ridge:  # climb from both of its sides
            if cohort.free is None:
                found = self._fixed_loading(predictor, terms)
            else:
                found = self._free_loading(predictor, terms, cohort.free)
            if (highest := min(found, key=lambda each: each.loss)).runaway:
                found.append(climb(highest.theta, rank=max(each.rank for each in found)))
            return found
        if cohort.basis is not None:
            best = self._best_shift(predictor, terms)
            return [climb(best.theta, rank=best.rank)]
        return [climb(self._given(predictor, terms))]

    def best(self, predictor: Predictor) -> Maximum:
        """Return the highest finite maximum found or, failing that, the highest point."""
        found = self.candidates(predictor)
        best, lowest = min(found, key=_merit), min(each.loss for each in found)
        return replace(best, shortfall=best.loss - lowest) if lowest < best.loss else best


def _conditioned(objective: TermsObjective, mixing: np.ndarray) -> TermsObjective:
    predictor, watch = objective.predictor, objective.watch
    return TermsObjective(
        objective.likelihood,
        predictor.with_mixed_loadings(mixing),
        watch=(lambda theta: watch(predictor.mix_indexes(theta, mixing))) if watch else None,
    )


def estimate(
    objective: TermsObjective,
    maxiter: int,
    start: np.ndarray | None = None,
    rank: int = 0,
    near: Factor | None = None,
) -> tuple[Maximum, TermsObjective]:
    """Maximise from `start`, or search; the objective comes back with its dispersion fitted.

    A penalised objective needs a start that meets its constraints.
    """
    predictor = objective.predictor
    if objective.penalty is None and (mixing := predictor.conditioning) is not None:
        start = None if start is None else predictor.mix_indexes(start, np.linalg.inv(mixing))
        found, plain = estimate(_conditioned(objective, mixing), maxiter, start, rank)
        found = replace(found, theta=predictor.mix_indexes(found.theta, mixing), factor=None)
        return found, replace(objective, likelihood=plain.likelihood)
    if start is None:
        found = Search(objective, maxiter).best(predictor)
    else:
        found = maximise(objective, start, maxiter, rank=rank, near=near)
    if not isinstance(objective.likelihood, NegativeBinomial):
        return found, objective
    # The dispersion is orthogonal to θ, so fitting them in turn converges in a few rounds.
    for turn in range(maxiter):
        previous = objective.likelihood.dispersion
        objective = with_best_dispersion(objective, found.theta)
        if abs(np.log(objective.likelihood.dispersion / previous)) < 1e-7:
            return found, objective
        if turn == 0 and start is None and predictor.bilinear and predictor.cohorts:
            found = Search(objective, maxiter).best(predictor)  # the best side may have changed
        else:
            found = maximise(objective, found.theta, maxiter, rank=found.rank)
        if turn and not found.converged:
            break
    return replace(found, converged=False), objective


def with_best_dispersion(objective: TermsObjective, theta: np.ndarray) -> TermsObjective:
    likelihood = objective.likelihood
    if not isinstance(likelihood, NegativeBinomial):
        return objective
    best = likelihood.best_dispersion(Point(objective, theta).rate)
    return replace(objective, likelihood=likelihood.with_dispersion(best))
