"""The summary of a fit."""

from __future__ import annotations

import numpy as np

from mortstat.data.surface import has_exposures
from mortstat.fitting.estimators import CLASSICAL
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


def notes_on(fit: Fit) -> list[str]:
    """What a reader of the estimates must know."""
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
    if not has_exposures(problem.data):
        notes.append(
            f"The data hold rates alone, so this was fitted by {CLASSICAL[outcome.method]}. A "
            "likelihood and standard errors need exposures."
        )
    elif outcome.method in CLASSICAL:
        notes.append("Not a maximum of the likelihood: standard errors are those that it implies.")
    return [*notes, *problem.declaration.notes, *_cell_notes(problem), *problem.data.notes]
