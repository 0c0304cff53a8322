"""Which ages, years and cohorts the deaths can estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mortstat.estimation.predictor import AgeFunction, Predictor


@dataclass(frozen=True)
class Support:
    """What has a finite estimate.

    The likelihood of a line with no deaths rises to 1 as its rate falls to 0. Its cells are
    `counted`, with fitted deaths of 0, so that all models stay on the same cells; but only
    `live` cells reach the solver. The same goes for a binomial line with no survivors.
    At `flat_ages` the deaths can place a level but no loadings. Where a penalty fills in some
    terms, `unsmoothed` has the others, which still need deaths.
    """

    counted: np.ndarray
    live: np.ndarray
    ages: np.ndarray
    flat_ages: np.ndarray
    years: np.ndarray
    cohorts: np.ndarray
    unsmoothed: Predictor | None = None


def _estimable_years(predictor: Predictor, deaths: np.ndarray) -> np.ndarray:
    years = deaths.sum(axis=0) >= predictor.indexes
    fixed = np.array([loading.known for loading in predictor.period if loading.free is None])
    sparse = np.flatnonzero(years & ~deaths.all(axis=0))
    if len(fixed) and len(sparse):
        basis = np.linalg.qr(fixed.T)[0]
        grams = np.einsum("xt,xi,xj->tij", deaths[:, sparse], basis, basis)
        years[sparse] = np.linalg.eigvalsh(grams)[:, 0] > 1e-12
    return years


def lines_without(predictor: Predictor, events: np.ndarray) -> np.ndarray:
    """Mark the cells of each age, year and cohort that has parameters but none of `events`."""
    empty = np.zeros(events.shape, dtype=bool)
    if any(function.free is not None for function in predictor.functions):
        empty |= ~events.any(axis=-1, keepdims=True)
    if predictor.indexes:
        empty |= ~events.any(axis=-2, keepdims=True)
    if predictor.cohort is not None:
        acts = predictor.cohort.acts[:, None]
        bare = predictor.by_cohort(events & acts).sum(axis=-2) == 0
        empty |= bare[..., predictor.diagonals] & acts
    return empty


def find_support(
    predictor: Predictor,
    used: np.ndarray,
    deaths: np.ndarray,
    lives: np.ndarray | None = None,
    slopes: int = 0,
) -> Support:
    """Find what the `used` cells can estimate; leaving out one line can empty another.

    `lives` are the trials of a binomial likelihood, which needs survivors as much as deaths.
    `slopes` counts any further parameters that each age has.
    """
    free = [function.free is not None for function in predictor.functions]
    # Loadings held at 0 stay there under every constraint, unless they mix with fixed ones.
    can_flatten = free[0] and all(free[1:-1]) and not slopes
    counted, live = used.copy(), used.copy()
    while True:
        if lives is not None:
            live = live & ~lines_without(predictor, live & (deaths < lives))
        dying = live & (deaths > 0)
        by_age = dying.sum(axis=1)
        # Only a cell whose own best rate is finite can hold a loading in place.
        anchors = by_age if lives is None else (dying & (deaths < lives)).sum(axis=1)
        sloped = anchors >= sum(free) + slopes
        ages = by_age > 0 if can_flatten else sloped
        years = _estimable_years(predictor, dying)
        kept = live & ages[:, None] & years
        counted &= ~((~ages & (by_age > 0))[:, None] | (~years & dying.any(axis=0)))
        cohorts = np.empty(0, dtype=bool)
        if (cohort := predictor.cohort) is not None:
            loaded = cohort.acts
            if cohort.free is not None:
                loaded &= sloped
            cohorts = predictor.by_cohort(dying & loaded[:, None]).sum(axis=0) > 0
            kept &= cohorts[predictor.diagonals] | ~loaded[:, None]
        if np.array_equal(kept, live):
            return Support(counted, live, ages, ages & ~sloped, years, cohorts)
        live = kept


def full_support(predictor: Predictor, used: np.ndarray) -> Support:
    """Every line that has a cell: under proper priors, no deaths are evidence like any other."""
    ages, cohorts = used.sum(axis=1) > 0, np.empty(0, dtype=bool)
    if predictor.cohort is not None:
        cohorts = predictor.by_cohort(used & predictor.cohort.acts[:, None]).sum(axis=0) > 0
    return Support(used, used, ages, np.zeros_like(ages), used.sum(axis=0) > 0, cohorts)


def restrict(predictor: Predictor, support: Support) -> Predictor:
    """Return the predictor with its free functions estimated only where they can be."""

    def limited(function: AgeFunction, ages: np.ndarray) -> AgeFunction:
        return function if function.free is None else replace(function, free=ages)

    sloped = support.ages & ~support.flat_ages
    return replace(
        predictor,
        static=limited(predictor.static, support.ages) if predictor.static else None,
        period=[limited(loading, sloped) for loading in predictor.period],
        cohort=limited(predictor.cohort, sloped) if predictor.cohort else None,
    )
