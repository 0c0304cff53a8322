"""The summary table of a portfolio's value."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Discounting
from mortstat.base import checks
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.base.text import spans
from mortstat.risk.liability import Liability
from mortstat.risk.lives import rows_named
from mortstat.risk.tails import reaching, thin_tail


def money_format(size: float) -> str:
    """A format with about five significant figures, and no decimals in large sums."""
    return f",.{max(4 - math.floor(math.log10(abs(size))), 0) if size else 0}f"


def timing_text(liability: Liability) -> str:
    timing = liability.timing
    return f"{timing.frequency} a year, in {'advance' if timing.advance else 'arrears'}"


def _statistics(values: np.ndarray, alpha: float) -> dict[str, float]:
    tail = np.sort(values)[-math.ceil(alpha * len(values) - 1e-9) :]
    probs = sorted({0.025, 0.5, 0.975, 1 - alpha})
    return {
        "Mean": values.mean(),
        "Standard deviation": values.std(ddof=1),
        **{f"{100 * p:g}% quantile": np.quantile(values, p) for p in probs},
        f"Expected shortfall, {100 * (1 - alpha):g}%": tail.mean(),
    }


def statement(
    liability: Liability,
    discounting: Discounting,
    alpha: float,
    values: np.ndarray,
    lucky: np.ndarray | None,
    notes: list[str],
) -> Summary:
    """Sum up each path's expected value and, if they were simulated, its value with luck."""
    futures, lives = liability.futures, liability.lives
    if futures.repetitions < (needed := reaching(checks.probability("alpha", alpha))):
        raise ValueError(
            f"alpha={alpha:g} needs at least {needed} paths, and there are {futures.repetitions}. "
            "Simulate more, or raise alpha."
        )
    best, duration = liability.best_estimate(discounting)
    money = money_format(best)
    facts = {
        "Lives": f"{lives.number.sum():,.10g}",
        "Valued at the start of": liability.start,
        "Interest": discounting,
        "Payments": timing_text(liability),
        "Best estimate": format(best, money),
        "Duration": f"{duration:.2f} years",
        "Forecast": liability.name,
        "Paths": f"{futures.repetitions:,}",
    }
    columns = {"Trend risk alone": values} | ({} if lucky is None else {"With luck": lucky})
    spread = pd.DataFrame({name: _statistics(each, alpha) for name, each in columns.items()})
    tables = [facts_table(facts), frame_table(spread, money)]
    explained = [
        "The best estimate and its duration (Macaulay's) are on the central projection. The "
        f"expected shortfall is the mean of the highest {100 * alpha:g}% of values.",
        *thin_tail(futures.repetitions, min(alpha, 0.025), "paths"),
    ]
    if lucky is not None:
        variances = pd.Series(
            {
                "Trend risk": values.var(ddof=1),
                "Luck of finite lives": np.mean((lucky - values) ** 2),
            }
        )
        split = {"Standard deviation": variances**0.5, "Share": variances / variances.sum()}
        formats = {"Standard deviation": money, "Share": ".1%"}
        tables.append(frame_table(pd.DataFrame(split).rename_axis("Variance from"), formats))
    passed = {year for each in futures.sources for year in each.grid.all_years[each.trust == 0]}
    if passed:
        years = spans(sorted(passed), futures.sources[0].grid.step)
        explained.append(f"The forecast's trend passes over {years}, as a shock.")
    if len(old := liability.beyond_the_fit):
        explained.append(f"Older than the fitted ages, so on Kannisto's curve: {rows_named(old)}.")
    return Summary("Portfolio valuation", tables, explained + notes)
