"""The penalties of an age-period-cohort model, and what they let the deaths estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mortstat.data.grid import Grid
from mortstat.estimation.constraints import Convention, identify
from mortstat.estimation.objective import TermsObjective, fit_linear_terms
from mortstat.estimation.penalised.penalties import differences
from mortstat.estimation.penalised.smooth_terms import Differences, SmoothTerms
from mortstat.estimation.predictor import AgeFunction, Predictor
from mortstat.estimation.search import crude_expansion
from mortstat.estimation.support import Support, find_support
from mortstat.fitting.cells import Cells, sets_infants_apart
from mortstat.fitting.smoothness import Amount

# Its matrices are dense, and a search factorises them hundreds of times.
MAX_SMOOTHED_PARAMETERS = 2_000


def smoothed_support(
    predictor: Predictor,
    asked: Mapping[str, Amount],
    cells: Cells,
    lives: np.ndarray | None,
    covariates: int,
) -> Support:
    """A line with no deaths has an estimate if each of its terms can borrow from its neighbours."""
    rough = {term for term in ("alpha", "beta", "kappa", "gamma") if not asked.get(term)}
    level = AgeFunction(np.ones(predictor.shape[0]))
    has_cohorts = "gamma" in rough and predictor.cohorts
    unsmoothed = Predictor(
        predictor.shape,
        predictor.static if rough & {"alpha", "beta"} or covariates else None,
        [level] if "kappa" in rough else [],
        *((predictor.cohort, predictor.diagonals) if has_cohorts else (None, None)),
    )
    slopes = int(rough >= {"alpha", "beta"}) + covariates
    support = find_support(unsmoothed, cells.used, cells.deaths, lives, slopes)
    cohorts = support.cohorts if has_cohorts else np.ones(predictor.cohorts, dtype=bool)
    return replace(support, cohorts=cohorts, unsmoothed=unsmoothed)


def _origin(objective: TermsObjective) -> np.ndarray:
    predictor = objective.predictor
    terms = predictor.split(np.zeros(predictor.size))
    if not predictor.bilinear:
        return predictor.join(terms)
    # A flat β is smooth and has a positive sum, however few the deaths.
    terms.loadings[0] = predictor.period[0].free
    return fit_linear_terms(predictor, terms, *crude_expansion(objective.likelihood))


def smooth_terms(
    objective: TermsObjective,
    support: Support,
    convention: Convention,
    grid: Grid,
    orders: Mapping[str, int],
) -> SmoothTerms:
    """Penalise differences of these orders in the terms of Lee-Carter or APCI."""
    predictor, places = objective.predictor, objective.predictor.positions
    origin, constraints = identify(predictor, support, _origin(objective), convention)
    infants = "alpha" in orders and sets_infants_apart(grid, objective.likelihood.deaths)
    beta = -1 if convention.trend else 0
    lines = {
        "alpha": (places.static, grid.mid_ages, support.ages, infants),
        "beta": (places.loadings[beta], grid.mid_ages, support.ages, infants),
        "kappa": (places.kappa[0], grid.years, support.years, False),
        "gamma": (places.gamma, np.arange(predictor.cohorts), support.cohorts, False),
    }
    penalised = []
    for term, order in orders.items():
        where, labels, known, apart = lines.pop(term)
        penalised.append(Differences(where[known], differences(labels[known], order, int(apart))))
    plain = [where[known] for where, _, known, _ in lines.values() if len(where)]
    plain += [where[support.ages] for where in places.loadings[1 : -1 if beta else None]]
    return SmoothTerms(objective, penalised, plain, constraints.matrix, origin)
