"""Shocks that a book carries on by itself, through its level, its indexes or its jump-off.

A thin book's crude rates jump about, and share any shock that its reference accounts for. So a
shock counts only if it shows in the ratio of actual to expected deaths, and moves the forecast.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mortstat.base.text import spans
from mortstat.data.shocks import PANDEMIC, counts, shock_years
from mortstat.data.surface import MortalityData
from mortstat.fitting.fit import Fit
from mortstat.forecast.checks.check import PASS_OVER_SHOCKS
from mortstat.forecast.checks.faults import SHOCK_AT_START, SHOCKED_SPREAD, percent
from mortstat.forecast.dynamics import options_of, trust_of
from mortstat.forecast.options import HELD, SimulationOptions
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors

_STANDARD_ERRORS = 3
# Far enough for a stationary index to have settled.
_YEARS = 10
_PATHS = 500
_WEIGH_OUT = "Give those years a weight of 0 in the book's weights."
_NOTHING_ELSE = "Put the book on a reference that is fitted to those years, such as an ensemble."


def _ratios(deaths: np.ndarray, expected: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Each year's actual over expected deaths, beside the other years'; 1 unless it stands out."""
    if usual := deaths[~suspect].sum():
        expected = expected * usual / expected[~suspect].sum()
    errors = np.sqrt(expected + expected**2 / (usual or np.inf))
    stands_out = suspect & (np.abs(deaths - expected) > _STANDARD_ERRORS * errors)
    return np.divide(deaths, expected, out=np.ones(len(deaths)), where=stands_out)


def _excess(fit: Fit, reference: MortalityData, suspects: list[int]) -> tuple[list[int], float]:
    """The suspect years that stand off the reference's rates, and the log of their pull on a level.

    A reference that was not fitted to a shock misses its own deaths, however thin the book is.
    """
    problem, grid = fit.problem, fit.problem.data.grid
    weights = np.ones(grid.shape) if problem.weights is None else problem.weights
    rates = problem.likelihood.link.rate(np.array(problem.offset)) * (weights > 0)

    def ratios(deaths: np.ndarray, exposures: np.ndarray) -> np.ndarray:
        totals = (deaths * (weights > 0)).sum(axis=0), (exposures * rates).sum(axis=0)
        return _ratios(*totals, np.isin(grid.years, suspects))

    deaths, exposures = counts(problem.data)
    known = np.isin(grid.years, reference.grid.years)
    rows = reference.grid.age_positions(grid.ages)
    cells = np.ix_(rows, np.searchsorted(reference.grid.years, grid.years) * known)
    # An open group, or no group at all, has no counts for the book's single ages.
    open_group = reference.grid.open_ended and not grid.open_ended
    known = known & ((rows >= 0) & (rows < len(reference.ages) - open_group))[:, None]
    theirs = ratios(*(each[cells] * known for each in counts(reference)))
    found = np.where(np.abs(theirs - 1) > SHOCK_AT_START, theirs, 1)
    # With no ordinary year, the book's own shock cannot be told from its level.
    if (deaths * weights)[:, ~np.isin(grid.years, suspects)].any():
        found = np.where((own := ratios(deaths, exposures)) != 1, own, found)
    # A year that was given a weight has been judged already.
    found[np.isin(grid.years, list(problem.year_weights()))] = 1
    pull = np.average(found, weights=(weights * exposures * rates).sum(axis=0))
    return grid.years[found != 1].tolist(), np.log(max(pull, 1e-100))


def _moves(gap: float) -> str:
    return f"{'raises' if gap > 0 else 'lowers'} its later rates by {percent(gap)}"


def _finding(years: list[int], step: int, effect: str, remedy: str) -> str:
    return (
        f"Its deaths stood off its reference's rates in {spans(years, step)}, and it takes that "
        f"for ordinary, which {effect}. {remedy}"
    )


def _outlook(factors: Factors, options: SimulationOptions) -> tuple[float, float]:
    """The mean and the spread of the book's log deaths in time, if its reference stood still."""
    still = SimulationOptions(options.dynamics, options.jump_off, offset=HELD, repetitions=_PATHS)
    source = Draw(factors, still).source(None)
    horizon, shares = (
        np.array([max(_YEARS // source.grid.step, 1)]),
        counts(source.data)[0].sum(axis=1),
    )
    mean, paths = (
        shares @ np.log(each.surface(horizon)[:, 0]) / shares.sum()
        for each in (source.central(), source)
    )
    return mean[0], paths.std()


def own_shocks(
    factors: Factors, options: SimulationOptions, reference: MortalityData, takes_dynamics: bool
) -> Iterator[str]:
    """Yield the finding, if any, with its remedy. `options` hold the book's own dynamics."""
    fit = factors.fits[None]
    data, has_index = fit.problem.data, bool(factors.names)
    dynamics, theirs = factors.dynamics(options.dynamics), shock_years(reference)
    suspects = sorted({*PANDEMIC, *theirs, *shock_years(data), *dynamics.outliers})
    years, pull = _excess(fit, reference, suspects)
    in_level = abs(pull) > SHOCK_AT_START
    weigh_out = _WEIGH_OUT if len(years) < len(data.years) else _NOTHING_ELSE
    if not has_index and options.jump_off != "actual":
        # The level was fitted to these years, whatever the dynamics pass over.
        if in_level:
            yield _finding(years, data.grid.step, _moves(pull), weigh_out)
        return
    asked, trusted = options_of(dynamics), factors.years[trust_of(dynamics) == 1]
    if not (taken := [year for year in years if year in trusted]):
        return
    passed = sorted({*taken, *dynamics.outliers})
    try:
        calm = factors.fit_dynamics(replace(asked, outliers=passed)) if has_index else None
    except ValueError:  # too few years are left to tell
        return
    level, spread = _outlook(factors, options)
    jump_off = options.jump_off if has_index else None
    calm_level, calm_spread = _outlook(factors, SimulationOptions(calm, jump_off))
    if abs(gap := level - calm_level) > SHOCK_AT_START:
        effect = _moves(gap)
    elif spread > SHOCKED_SPREAD * calm_spread:
        effect = "widens its bands"
    else:
        return
    if not has_index:
        remedy = weigh_out if in_level else "Leave out jump_off."
    elif not takes_dynamics:
        remedy = weigh_out
    elif set(passed) <= set(theirs):
        remedy = PASS_OVER_SHOCKS
    else:
        remedy = f"Forecast with dynamics=res.fit_dynamics(outliers={sorted({*passed, *theirs})})."
    yield _finding(taken, data.grid.step, effect, remedy)
