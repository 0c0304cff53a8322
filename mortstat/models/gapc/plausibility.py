"""What only an age-period-cohort model can say of its own forecast, and the remedies to try.

Near a ridge, the period and cohort indexes carry large curved trends that cancel within the data.
Their processes continue each trend in a straight line, and the cancellation breaks.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from mortstat.data.open_group import has_wide_open_group
from mortstat.dynamics.specification import RANDOM_WALK
from mortstat.dynamics.structural.processes import Structural, passing_years
from mortstat.estimation.predictor import AgeFunction
from mortstat.fitting.estimators import run_estimator
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem
from mortstat.forecast.checks.check import PASS_OVER_SHOCKS, Advice, Alternative
from mortstat.forecast.checks.tails import enough_paths
from mortstat.forecast.dynamics import options_of
from mortstat.forecast.dynamics_options import DynamicsOptions, years_within
from mortstat.forecast.options import JumpOff, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.results import SurfaceResults
from mortstat.projection.draw import Draw

# Below this age, death rates do not lie on a straight line or a parabola.
_YOUNGEST_ON_A_LINE = 40
# In units of η. No real cohort dies at 4.5 times the rate of another, other things equal.
_CANCELLING = 1.5
# Cohort terms soak up the bend of the oldest ages and of a long past, and then carry it forward.
_OLDEST_SAFE, _YEARS_SAFE = 89, 30


def cancellation_note(fit: Fit) -> str:
    """Say that the cohort term is too large to be real; empty if it is not."""
    predictor = fit.problem.predictor
    if not (predictor.cohorts and predictor.period):
        return ""
    # The middle of the cells, since a thin cohort in a corner can be large by chance.
    terms, live = fit.terms, fit.problem.support.live
    spread = np.ptp(np.quantile(terms.gamma[predictor.diagonals][live], [0.02, 0.98]))
    if (size := spread * np.median(np.abs(terms.cohort_loading))) <= _CANCELLING:
        return ""
    return (
        f"The cohort term spans {size:.1f} in the predictor, and the other terms mostly cancel it. "
        "That is no fault in the fit, but forecasts from it are unreliable."
    )


def _own_findings(fit: Fit) -> Iterator[str]:
    declaration, data = fit.problem.declaration, fit.problem.data
    if fit.outcome.failure:
        yield f"The fit did not converge. {fit.outcome.failure}"
    on_a_line = declaration.static is None and not fit.problem.predictor.free_factors
    if (
        on_a_line
        and len(declaration.period) <= 3
        and data.ages[0] < _YOUNGEST_ON_A_LINE < data.ages[-1]
    ):
        yield (
            f"{fit.name} describes the rise of mortality in later life, and was fitted from age "
            f"{data.ages[0]}. Select ages from about 55, or use LeeCarter for all ages."
        )
    if declaration.static is None and declaration.places_ages and has_wide_open_group(data):
        age = data.ages[-1]
        yield f"It takes the open group {age}+ for the single age {age}. Refit it without that."


def _declared(fit: Fit, **changes: Any) -> Fit:
    old = fit.problem
    problem = Problem(old.data, replace(old.declaration, **changes), old.counting)
    return Fit(problem, run_estimator(problem, None, "newton", None, False, None, {}))


def _changes(results: SurfaceResults) -> Iterator[tuple[str, np.ndarray, Callable[[], Fit]]]:
    """Other ways to fit a model with a cohort index, the least change first."""
    fit = results._fit
    predictor, data = fit.problem.predictor, fit.problem.data
    if predictor.has_ridge and predictor.restriction is None:
        yield (
            "Fit with cohort_trend=False",
            data.grid.years,
            partial(_declared, fit, trendless=True),
        )
    takes_static = "static" in inspect.signature(type(results.model)).parameters
    if predictor.cohorts and predictor.static is None and takes_static:
        level = AgeFunction.unrestricted(len(data.ages))
        yield "Fit with static=True", data.grid.years, partial(_declared, fit, static=level)
    selections: list[dict[str, Any]] = []
    if data.ages[0] + 20 <= _OLDEST_SAFE < data.ages[-1]:
        selections.append({"ages": (None, _OLDEST_SAFE)})
    if (first := int(data.years[-1]) + 1 - _YEARS_SAFE) > data.years[0] and data.grid.step == 1:
        selections += [each | {"years": (first, None)} for each in ({}, *selections)]
    # A free cohort loading takes too long to fit for a trial.
    for part in selections if predictor.cohorts and predictor.functions[-1].free is None else ():
        listed = ", ".join(f"{axis}={span}" for axis, span in part.items())
        less = data.select(**part)
        refit = partial(lambda less: results.refit(less)._fit, less)
        yield f"Fit to data.select({listed})", less.grid.years, refit


def _written(value: object) -> str:
    """An argument of ``fit_dynamics`` as the user would type it; dots for one of their objects."""
    if isinstance(value, Mapping):
        return repr({int(year): float(weight) for year, weight in value.items()})
    if isinstance(value, Structural):
        return f"mortstat.{value}"
    return repr(value) if isinstance(value, str | tuple | list | Real) else "..."


def _keywords(asked: DynamicsOptions, jump_off: JumpOff | None) -> list[str]:
    """All that a remedy was tried with. Orders that "auto" chose could differ on other data."""
    given, defaults = dict(vars(asked)), vars(DynamicsOptions(RANDOM_WALK))
    if isinstance(years := asked.years, list) and len(years) == years[-1] - years[0] + 1:
        given["years"] = years[0], years[-1]
    written = {name: _written(value) for name, value in given.items() if value is not None}
    listed = ", ".join(f"{n}={text}" for n, text in written.items() if text != repr(defaults[n]))
    keywords = [f"dynamics=res.fit_dynamics({listed})"] if listed else []
    return [*keywords, "jump_off='actual'"] if jump_off == "actual" else keywords


def _alternatives(
    results: SurfaceResults, options: SimulationOptions, shocked: bool
) -> Iterator[Alternative]:
    fit = results._fit
    asked, years = (
        options_of(results._factors.dynamics(options.dynamics)),
        fit.problem.data.grid.years,
    )
    asked = replace(asked, outliers="auto") if shocked else asked

    def source(refit: Callable[[], Fit], tried: DynamicsOptions, start: JumpOff | None) -> Source:
        other = refit()
        if other.outcome.failure or cancellation_note(other):
            raise ValueError("This is no remedy.")
        factors = results._factors.alike(other, tried)
        return Draw(factors, replace(enough_paths(options), dynamics=None, jump_off=start)).source(
            None
        )

    starts: list[JumpOff | None] = [options.jump_off, "actual"] if shocked else ["actual"]
    for start in starts:
        keywords = " and ".join(_keywords(asked.within(years), start))
        yield f"Forecast with {keywords}", partial(source, lambda: fit, asked.within(years), start)
    for words, new, refit in _changes(results):
        if asked.years is None or years_within(asked.years, new):
            keywords = " and ".join(_keywords(asked.within(new), options.jump_off))
            words = " and forecast with ".join(filter(None, [words, keywords]))
            yield words, partial(source, refit, asked.within(new), options.jump_off)


def advice_on(results: Any, options: SimulationOptions) -> Advice:
    fit = results._fit
    asked, own = options_of(results._factors.dynamics(options.dynamics)), tuple(_own_findings(fit))
    ordinary = results._factors.taken_as_ordinary(asked)
    return Advice(
        shocks=PASS_OVER_SHOCKS,
        findings=own,
        breaks=tuple(filter(None, [cancellation_note(fit)])),
        alternatives=None if own else partial(_alternatives, results, options),
        # Covariates are there to take up shocks, and only the start shows whether they did.
        estimated_on=ordinary if asked.exog is None else np.empty(0),
        passing=passing_years(results._factors.dynamics(options.dynamics).period),
    )
