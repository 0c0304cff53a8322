"""Smooth surfaces whose extension runs wild, and the smoothing that tames it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from mortstat.base.text import spans
from mortstat.data.shocks import shock_years
from mortstat.fitting.smoothness import Amount
from mortstat.forecast.checks.check import Advice, Alternative
from mortstat.forecast.checks.tails import enough_paths
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.smooth.extension import Extension, SmoothSource, smooth_source
from mortstat.models.smooth.problem import SmoothProblem

_YEARS = 20
# At `_YEARS`, in ln m. Real rates have nearly always fallen by 0 to 4% a year, so these are a rise
# of 2% a year, a fall of 7%, and a 95% interval that runs from a third of a rate to three times it.
_RISE, _FALL, _SPREAD = 0.4, 1.4, 0.56
# A nation's yearly changes of about 2% add up to more than twice this standard deviation.
_NARROW = 0.04
# The share of the deaths at ages that may pass those bounds: thin ages are always uncertain.
_SHARE = 0.1
# Powers of ten by which the year penalty is raised and the age penalty lowered.
_LADDER = ((1, 1), (2, 2), (3, 2), (0, 2), (4, 3), (5, 3), (-1, 2), (-2, 2))
_ELSEWHERE = "Keep this fit as a graduation, and forecast with mortstat.ensemble(data)."


def _faults(source: SmoothSource, deaths: np.ndarray) -> list[str]:
    """What is wrong with the forecast, at ages that matter by their `deaths`."""
    grid, rows = source.grid, np.arange(len(source.grid.ages))
    steps = max(_YEARS // grid.step, 1)
    now, then = (source.surface_eta(rows, np.full(len(rows), each))[:, 0] for each in (0, steps))
    change = then - now
    spread = np.sqrt(source.covariance(rows, np.full(len(rows), steps)).diagonal())
    year, found = grid.future_years(steps)[-1], []

    def worst(excess: np.ndarray, allowed: float = _SHARE) -> int | None:
        """The middle age, by deaths, of those that are out of bounds."""
        shares = np.cumsum(deaths * (excess > 0)) / deaths.sum()
        return int(np.searchsorted(shares, shares[-1] / 2)) if shares[-1] > allowed else None

    if (row := worst(np.maximum(change - _RISE, -change - _FALL))) is not None:
        found.append(
            f"The penalty carries the surface off: by {year} the rate at age {grid.ages[row]} is "
            f"{np.exp(min(change[row], 100)):.2g} times the last fitted one."
        )
    if (row := worst(spread - _SPREAD)) is not None:
        found.append(
            f"The paths spread absurdly: in {year} the 95% interval at age {grid.ages[row]} "
            f"reaches {np.exp(min(1.96 * spread[row], 100)):.2g} times the central rate."
        )
    elif (row := worst(_NARROW - spread, 0.5)) is not None:
        found.append(
            f"The paths hardly spread: in {year} the 95% interval at age {grid.ages[row]} is only "
            f"±{1.96 * spread[row]:.1%}, as if the trend could not change."
        )
    return found


def _alternatives(
    extension: Extension, options: SimulationOptions, deaths: np.ndarray, shocked: bool
) -> Iterator[Alternative]:
    """A stiffer year penalty holds the trend, and a looser age penalty keeps the shape by age."""
    old = problem = extension.problem
    age, year = problem.values(extension.outcome)
    weighting = ""
    if shocked:
        shocks = shock_years(old.data)
        weights = np.ones(old.data.grid.shape) if old.weights is None else old.weights
        weights = weights * ~np.isin(old.data.years, shocks)
        problem = SmoothProblem(old.data, old.settings, old.counting._replace(weights=weights))
        weighting = f" and weights of 0 in {spans(shocks, old.data.grid.step)}"

    def source(asked: dict[str, Amount]) -> Source:
        outcome = problem.estimate(asked, extension.outcome.params, 50, None)
        other = Extension(problem, outcome, extension.scale)
        if outcome.failure or _faults(SmoothSource(other, options, random=False), deaths):
            raise ValueError("This is no remedy.")
        return smooth_source(other, enough_paths(options))

    # The penalty must outweigh the data before it steadies their last years.
    least = max(year, problem.smoothable().typical[1] / 100)
    for stiffer, looser in _LADDER:
        by_age, by_year = (float(f"{e:.0e}") for e in (age / 10**looser, least * 10**stiffer))
        words = f"Fit with smoothing=({by_age:g}, {by_year:g}){weighting}"
        yield words, partial(source, {"age": by_age, "year": by_year})


def advice_on(extension: Extension, options: SimulationOptions) -> Advice:
    deaths, central = extension.problem.cells.deaths.sum(axis=1), options.central()
    failure = extension.outcome.failure
    return Advice(
        trend=_ELSEWHERE,
        shocks="Give those years a weight of 0 in the model's weights.",
        findings=(f"The fit did not converge. {failure}",) if failure else (),
        breaks=tuple(_faults(SmoothSource(extension, central, random=False), deaths)),
        alternatives=partial(_alternatives, extension, central, deaths),
        estimated_on=np.empty(0),
    )
