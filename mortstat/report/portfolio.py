"""The report's section on a portfolio."""

from collections.abc import Mapping

import numpy as np

from mortstat.actuarial.annuity import Interest
from mortstat.forecast.bands.fan import fan_chart
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.paths import Paths
from mortstat.forecast.sources.source import Source, Wrapper, source_behind
from mortstat.graphics.distributions import label_money
from mortstat.models.gapc.results import GAPCResults
from mortstat.report.analysis import SEED
from mortstat.report.document import Section
from mortstat.risk.capital.one_year import one_year_var
from mortstat.risk.liability import PathsLike
from mortstat.risk.portfolio import Portfolio, roll_of

TITLE = "The portfolio"
TABLES = ("portfolio", "capital")
FIGURES = ("cash_flows",)

# Spouses and fractional ages cost several times as much, so they get half of each.
_PATHS, _SCENARIOS = 2000, 400
# The fan ends when the payments have fallen for good below this share of their peak.
_VISIBLE = 0.002


class _FirstPaths(Wrapper):
    """The first paths of a source. Its cells are kept, as the section passes over them often."""

    def __init__(self, whole: Source, count: int) -> None:
        super().__init__(whole)
        self.repetitions = min(whole.repetitions, count)
        self._cells: dict[tuple[int, int], np.ndarray] = {}

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        cells = list(zip(rows.tolist(), horizons.tolist(), strict=True))
        if new := [cell for cell in cells if cell not in self._cells]:
            rates = self.inner.rates(*np.transpose(new))[:, : self.repetitions].copy()
            self._cells.update(zip(new, rates, strict=True))
        return np.array([self._cells[cell] for cell in cells])


def _cost(portfolio: Portfolio) -> int:
    lives = roll_of(portfolio).lives
    return 2 if (lives.age % 1).any() or lives.spouse_pension.any() else 1


def write(paths: PathsLike, portfolio: Portfolio, interest: Interest, section: Section) -> None:
    """Value `portfolio` on the ensemble's `paths`."""
    whole = not (roll_of(portfolio).lives.number % 1).any()

    def fewer(each: Paths) -> Paths:
        return Paths(_FirstPaths(source_behind(each), _PATHS // _cost(portfolio)), each.steps)

    few = {n: fewer(p) for n, p in paths.items()} if isinstance(paths, Mapping) else fewer(paths)
    summary = portfolio.summary(few, interest, lives="simulated" if whole else "expected", rng=SEED)
    section.say(
        "The best estimate is the present value of the portfolio's payments on the ensemble's "
        "central projection. Trend risk is the spread of that value over simulated futures, and no "
        "size of portfolio pools it away. Luck is the chance of when these particular members die, "
        "which matters most in a small portfolio or one with a few large pensions."
    )
    if not whole:
        section.say("Luck is left out here, because some counts are not whole numbers.")
    section.table("portfolio", summary)

    flows = portfolio.cash_flows(few)
    highest = flows.max()
    shown = flows.loc[:, : highest.index[highest >= _VISIBLE * highest.max()][-1]]
    figure = fan_chart(shown, "adjusted", title="The portfolio's expected payments")
    label_money(figure.axes[0].yaxis, "Payments in the year", highest.max())
    section.say(
        "Each band holds the stated share of whole paths of payments, from trend risk alone."
    )
    section.figure("cash_flows", figure, "A simultaneous fan chart of the yearly payments")


def capital(
    fit: GAPCResults, dynamics: Dynamics, portfolio: Portfolio, interest: Interest, section: Section
) -> None:
    scenarios = _SCENARIOS // _cost(portfolio)
    found = one_year_var(
        fit, portfolio, interest, repetitions=scenarios, dynamics=dynamics, rng=SEED
    )
    section.say(
        "One-year value at risk asks how far the best estimate could move when one more year of "
        "data arrives and the model is refitted. Refitting the ensemble takes too long for a "
        "report, so this table is of the single model shown above, with its own best estimate."
    )
    section.table("capital", found.summary())
