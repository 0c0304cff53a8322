"""The summary of a fit."""

from __future__ import annotations

import numpy as np

from mortstat.data.grid import Grid, extent
from mortstat.data.surface import has_exposures
from mortstat.fitting.estimators import BMS_YEARS, CLASSICAL, VARIANTS
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem
from mortstat.models.gapc.plausibility import cancellation_note


def end_positions(problem: Problem) -> list[int]:
    """The positions of each term's first and last parameter, and of the dispersion."""
    counts = [block.width for block in problem.coordinates.blocks]
    if problem.has_dispersion:
        counts.append(1)
    stops = np.cumsum(counts)
    return sorted({*(stops - counts), *(stops - 1)})


def _cell_notes(problem: Problem) -> list[str]:
    notes = problem.left_out()
    for with_cells, cause in ((False, "no cells"), (True, problem.scarcity)):
        if lines := problem.not_estimable(with_cells):
            notes.append(f"Not estimable ({cause}): {'; '.join(lines)}.")
    return notes + problem.cells.notes


def _variant_notes(fit: Fit, offered: Grid | None) -> list[str]:
    problem, method = fit.problem, fit.outcome.method
    aim = "maximises each year's likelihood"
    if method == "lee-miller":
        aim = f"matches each year's life expectancy at age {problem.data.ages[0]}"
    notes = [f"{VARIANTS[method]}: kappa1 {aim}. Forecasts start from the {fit.jump_off} rates."]
    if offered is not None:
        notes.append(
            f"Years used: {extent(problem.data.grid)[1]}, of {extent(offered)[1]}. No other run of "
            f"the last {BMS_YEARS} years or more has a kappa1 so nearly linear."
        )
    if zeros := np.count_nonzero(problem.cells.used & (problem.cells.deaths == 0)):
        notes.append(f"In the decomposition, {zeros} cells with no deaths count half a death.")
    return notes


def notes_on(fit: Fit, offered: Grid | None = None) -> list[str]:
    """What a reader of the estimates must know; `offered` has the years that it chose among."""
    problem, outcome = fit.problem, fit.outcome
    notes = [f"Not converged. {outcome.failure}"] if outcome.failure else []
    notes += filter(None, [cancellation_note(fit)])
    if outcome.shortfall > 0.01:
        notes.append(
            "This is the highest finite maximum found. Elsewhere the log-likelihood rises "
            f"{outcome.shortfall:.2f} higher, along a ridge on which the estimates diverge."
        )
    added = [f"theta_{name}(x)·{name}(t)" for name in problem.covariates]
    notes.append(problem.equation(" + ".join([problem.declaration.equation, *added])))
    for name, centre in zip(problem.covariates, problem.centres, strict=True):
        notes.append(f"{name} is centred at {centre:.6g}.")
    notes += outcome.smoothness.notes() if outcome.smoothness else []
    if constraints := fit.constraints.names:
        over = f" (gamma sums over {problem.convention.cohort_sums})" if len(problem.births) else ""
        notes.append(f"Constraints: {', '.join(constraints)}{over}.")
    notes += _variant_notes(fit, offered) if outcome.method in VARIANTS else []
    if not has_exposures(problem.data):
        notes.append(
            f"The data hold rates alone, so this was fitted by {CLASSICAL[outcome.method]}. A "
            "likelihood and standard errors need exposures."
        )
    elif outcome.method in CLASSICAL:
        notes.append("Not a maximum of the likelihood: standard errors are those that it implies.")
    return [*notes, *problem.declaration.notes, *_cell_notes(problem), *problem.data.notes]
