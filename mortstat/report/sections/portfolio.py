"""What the report says of a portfolio: its value, another basis, and its capital."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortstat.base.tables import Summary, frame_table
from mortstat.forecast.bands.fan import fan_chart
from mortstat.graphics.distributions import label_money
from mortstat.models.basis.basis import Basis
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section
from mortstat.report.forecasts import PROBS, SEED, valuation_ages
from mortstat.report.inputs import Scheme
from mortstat.risk.capital.one_year import one_year_var
from mortstat.risk.portfolio import LivesOption, roll_of
from mortstat.risk.statement import money_format

_SCENARIOS = 1000
# The fan ends when the payments have fallen for good below this share of their peak.
_VISIBLE = 0.002


def _parts(analysis: Analysis) -> tuple[Scheme, Any, Any]:
    """The scheme, the ensemble that values it, and that ensemble's paths."""
    scheme, main = analysis.given.scheme, analysis.main
    assert scheme is not None
    if scheme.by_sex:
        return scheme, main.sexes, main.sexes_paths
    return scheme, main.ensemble, main.paths


def _lives(scheme: Scheme) -> LivesOption:
    return "expected" if (roll_of(scheme.book).lives.number % 1).any() else "simulated"


def _best_estimate(analysis: Analysis, forecaster: Any) -> float:
    scheme = _parts(analysis)[0]
    return cast(float, scheme.book.value(forecaster, *analysis.given.terms, year=scheme.year))


def finding(analysis: Analysis, section: Section) -> None:
    if analysis.given.scheme is None:
        return
    (scheme, forecaster, paths), terms = _parts(analysis), analysis.given.terms
    best, lives = _best_estimate(analysis, forecaster), _lives(scheme)
    low, _, high = np.quantile(scheme.book.value(paths, *terms, lives, SEED), PROBS)
    money, date = money_format(best), roll_of(scheme.book).date
    when = f"on {date}" if date else f"at the start of {scheme.year}"
    luck = " and the luck of these lives" if lives == "simulated" else ""
    section.headline(
        f"The portfolio's best estimate is {best:{money}} {when}, at {terms.percent} interest with "
        f"pensions paid {terms.timing}. Allowing for the trend{luck}, the 95% interval is "
        f"{low:{money}} to {high:{money}}."
    )
    if scheme.basis is not None:
        theirs = _best_estimate(analysis, scheme.basis)
        level = "" if scheme.improves else ", with no improvements,"
        section.headline(
            f"On your basis{level} it is worth {theirs:{money}} at the same date, "
            f"{abs(theirs / best - 1):.1%} {'more' if theirs > best else 'less'}."
        )


def value(analysis: Analysis, section: Section) -> None:
    (scheme, _, paths), terms = _parts(analysis), analysis.given.terms
    summary = scheme.book.summary(paths, *terms, _lives(scheme), SEED)
    section.say(
        "The best estimate is the present value of the portfolio's payments on the ensemble's "
        "central projection. Trend risk is the spread of that value over simulated futures, and no "
        "size of portfolio pools it away. Luck is the chance of when these particular members die, "
        "which matters most in a small portfolio or one with a few large pensions."
    )
    if _lives(scheme) == "expected":
        section.say("Luck is left out here, because some counts are not whole numbers.")
    if analysis.given.surfaces.sexes and not scheme.by_sex:
        section.say("The portfolio has no column of sexes, so it is valued on the total.")
    section.table("portfolio", summary)

    flows = scheme.book.cash_flows(paths, frequency=terms.frequency, advance=terms.advance)
    highest = flows.max()
    shown = flows.loc[:, : highest.index[highest >= _VISIBLE * highest.max()][-1]]
    figure = fan_chart(shown, "adjusted", title="The portfolio's expected payments")
    label_money(figure.axes[0].yaxis, "Payments in the year", highest.max())
    date = roll_of(scheme.book).date
    section.say(
        "Each band holds the stated share of whole paths of payments, from trend risk alone."
        + (f" The first year has only the payments from {date}." if date else "")
    )
    section.figure("cash_flows", figure, "A simultaneous fan chart of the yearly payments")


def basis(analysis: Analysis, section: Section) -> None:
    (scheme, forecaster, _), terms = _parts(analysis), analysis.given.terms
    if scheme.basis is None:
        return
    bases = {"": scheme.basis} if isinstance(scheme.basis, Basis) else scheme.basis
    values = [_best_estimate(analysis, each) for each in (forecaster, scheme.basis)]
    rows, notes = {"The portfolio": [format(x, money_format(values[0])) for x in values]}, []
    age = valuation_ages(analysis.data.grid)[0]
    for sex, theirs in bases.items():
        pair, whose = (forecaster[sex] if sex else forecaster, theirs), sex and f", {sex}"
        # A table of pensioners may start above the usual age.
        at = max(age, theirs.fitted_rates().index[0])
        lives = (each.life_expectancy(at, year=scheme.year) for each in pair)
        rows[f"Life expectancy at {at}{whose}"] = [f"{each:.2f}" for each in lives]
        prices = (each.annuity(at, year=scheme.year, **terms._asdict()) for each in pair)
        rows[f"Annuity at {at}{whose}"] = [f"{each:.2f}" for each in prices]
        facts = repr(theirs).removeprefix("<Basis: ").partition("; default date")[0]
        notes.append(f"Your basis{whose}: {facts}.")
    table = frame_table(pd.DataFrame(rows, ["Ensemble", "Your basis"]).T)
    section.say(
        "Your basis values the same payments at the same date. The ensemble has the mortality of "
        "the whole population, and pensioners often live longer, so a gap need not be a fault of "
        f"the basis. The rows for one life follow a cohort from the start of {scheme.year}."
    )
    section.table("basis", Summary("Best estimates", [replace(table, align="lrr")], notes))


def capital(analysis: Analysis, section: Section) -> None:
    (scheme, forecaster, _), terms = _parts(analysis), analysis.given.terms
    if not scheme.by_sex:
        # As for both sexes, the shocks are named, so that no refit passes over its new year.
        forecaster = forecaster.refit(analysis.data, outliers=forecaster.outliers)
    found = one_year_var(
        forecaster, scheme.book, repetitions=_SCENARIOS, rng=SEED, **terms._asdict()
    )
    section.say(
        "One-year value at risk asks how far the best estimate could move when one more year of "
        "data arrives and the ensemble is refitted. The capital is that move as a share."
    )
    section.table("capital", found.summary())
