"""The two models that the ensemble mixes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from mortstat.base.errors import DataError, warn
from mortstat.data.grid import Grid, age_gaps
from mortstat.data.surface import MortalityData
from mortstat.dynamics.fitting import fit_process
from mortstat.fitting.cells import cohorts_of
from mortstat.fitting.declaration import declare
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Counting
from mortstat.forecast import constants
from mortstat.models.gapc.model import GAPC, model_of
from mortstat.models.gapc.named import APC
from mortstat.models.gapc.results import GAPCResults

# Data that reach past both of these are modelled from the pension age as if they began there.
_WELL_BELOW, _WELL_ABOVE = 50, 75
# Enough to give a shock year its own period indexes, too little to bend the other terms.
_OUTLIER_WEIGHT = 1e-3
_LEAST_FOR_COHORTS = 5
_CHANGES_FOR_A_KNOT = 3


def first_old_row(grid: Grid) -> int:
    """The row of the pension age, if the data have many younger ages too; else 0."""
    wide = grid.ages[0] < _WELL_BELOW and grid.ages[-1] >= _WELL_ABOVE
    return int(grid.ages.searchsorted(constants.PENSION_AGE)) if wide else 0


def _model(
    data: MortalityData, weights: np.ndarray, name: str, period: dict[str, Any], cohort: Any = None
) -> GAPC:
    declaration = declare(name, data.grid.mid_ages, True, period, cohort)
    declaration = replace(declaration, cohort_order=(1, 1, 0))
    return model_of(Problem(data, declaration, Counting(weights=weights)), GAPC)


def _knots(ages: np.ndarray, most: int) -> np.ndarray:
    count = min(max(round(np.ptp(ages) / constants.KNOT_SPACING), 1) + 1, len(ages), most)
    return np.linspace(ages[0], ages[-1], count)


def _spline(data: MortalityData, weights: np.ndarray) -> GAPC:
    """A period index at each knot, straight lines between them, and level beyond the last."""
    ages, deaths = data.grid.mid_ages, data.deaths.mean(axis=1).fillna(0).to_numpy()
    most, old = max((usable_periods(data) - 1) // _CHANGES_FOR_A_KNOT, 1), first_old_row(data.grid)
    knots = _knots(ages, most)
    if old and most > (count := len(_knots(ages[old:], most))):
        knots = np.union1d(_knots(ages[: old + 1], most - count + 1), _knots(ages[old:], most))
    while True:
        hats = np.array([np.interp(ages, knots, row) for row in np.eye(len(knots))])
        information = hats**2 @ deaths
        if len(knots) == 1 or information.min() >= constants.KNOT_DEATHS:
            names = (f"hat(x, {knot:.4g})" for knot in knots)
            return _model(data, weights, "Spline", dict(zip(names, hats, strict=True)))
        knots = np.delete(knots, information.argmin())


def _one_pace(grid: Grid) -> dict[str, Any]:
    """One index for all ages, and a second by which those below the pension age may differ."""
    ages, old = grid.mid_ages, first_old_row(grid)
    young = np.clip((ages[old] - ages) / (constants.KNOT_SPACING / 2), 0, 1)
    return {"1": 1} | ({f"below(x, {ages[old]:g})": young} if old else {})


def _age_period(data: MortalityData, weights: np.ndarray) -> GAPC:
    return _model(data, weights, "AP", _one_pace(data.grid))


def _age_period_cohort(data: MortalityData, weights: np.ndarray) -> GAPC:
    """APC without the thin cohorts at either end, whose effects would be mostly noise.

    Among the young, what looks like a cohort effect is mostly the pace of those ages, and would be
    carried into old age. So in data of all ages it acts only from the pension age.
    """
    old, weights = first_old_row(data.grid), weights.copy()
    diagonals = cohorts_of(data, "APC")[0][old:]
    deaths = np.bincount(
        diagonals.ravel(), (weights * np.nan_to_num(data.deaths.to_numpy()))[old:].ravel()
    )
    most = min(diagonals.shape) // 2
    oldest, youngest = (
        np.cumprod(side[:most] < constants.COHORT_DEATHS).sum() for side in (deaths, deaths[::-1])
    )
    weights[old:] *= (diagonals >= oldest) & (diagonals < len(deaths) - youngest)
    if not old:
        return APC(data, weights=weights)
    acts = {f"(x ≥ {data.ages[old]})": np.arange(len(data.ages)) >= old}
    return _model(data, weights, "APC", _one_pace(data.grid), acts)


def usable_periods(data: MortalityData, outliers: Sequence[int] = ()) -> int:
    dying = (data.rates.to_numpy() > 0).any(axis=0)
    return int(np.sum(dying & ~np.isin(data.grid.years, outliers)))


def _why_no_cohorts(data: MortalityData) -> str:
    grid = data.grid
    if not grid.has_cohorts or age_gaps(grid).any():
        return "these ages and periods do not follow cohorts"
    if min(len(grid.ages), usable_periods(data)) < _LEAST_FOR_COHORTS:
        return f"cohort effects need at least {_LEAST_FOR_COHORTS} ages and periods"
    return ""


def _fitted(model: GAPC) -> GAPCResults:
    """Fit a model, and make sure now that it can forecast."""
    fit = model.fit()
    if not fit.converged:
        raise ValueError("It did not converge.")
    if (gamma := fit._fit.known_cohorts) is not None:
        engine = fit_process(gamma, fit._problem.declaration.cohort_order).engine
        if not engine.converged:
            raise ValueError("Its cohort process did not converge.")
        engine.simulate(1, 1, 0, parameter_uncertainty=True)
    return fit


def fit_components(
    data: MortalityData, outliers: list[int]
) -> tuple[dict[str, GAPCResults], list[str]]:
    """Two fits, with the age-period model standing in for one that cannot be had."""
    builders = {"Spline": _spline, "APC": _age_period_cohort, "AP": _age_period}
    components: dict[str, GAPCResults] = {}
    notes, failures = [], []
    weights = np.where(data.years.isin(outliers), _OUTLIER_WEIGHT, np.ones(data.grid.shape))
    if reason := _why_no_cohorts(data):
        del builders["APC"]
        notes.append(f"AP, a model without cohorts, stands in for APC: {reason}.")
    for name, build in builders.items():
        if len(components) < 2:
            try:
                components[name] = _fitted(build(data, weights))
            except ValueError as error:
                failures.append(f"{name} is left out of the ensemble. {error}")
    if not components:
        raise DataError(f"No model could be fitted. {' '.join(failures)}")
    for failure in failures:
        warn(failure, EstimationWarning)
    return components, notes + failures
