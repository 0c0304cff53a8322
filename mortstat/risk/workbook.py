"""The sheets of a portfolio's valuation."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import IO

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Discounting
from mortstat.actuarial.survival import yearly_survival
from mortstat.base.writing import write_workbook
from mortstat.forecast.values.valuation import rates_in_year
from mortstat.risk.liability import Liability
from mortstat.risk.statement import timing_text

_CONVENTIONS = {
    "Rates": "The chance q of dying within a year, by age last birthday and calendar year. The "
    "force of mortality, −ln(1 − q), is level within each cell.",
    "Payment dates": "Counted from the valuation date. Part of a period is paid in part.",
    "Revaluation": "Compounded from the valuation date to start_age.",
    "Escalation": "On each anniversary of start_age.",
    "Guarantee": "Runs from start_age, if the member lives to it. A spouse's pension is extra.",
    "Spouses": "A share of each payment that the member would have had. The lives are independent.",
}


def _items(facts: Mapping[str, object]) -> pd.DataFrame:
    stated = [(name, value) for name, value in facts.items() if value is not None]
    return pd.DataFrame(stated, columns=["item", "value"], dtype=object)


def _rates(liability: Liability, names: list[str | None]) -> Iterator[pd.DataFrame]:
    """The closed table of each population that has lives, from the youngest of them."""
    futures, (populations, ages) = liability.futures, liability.lives.everyone()
    years = futures.year + np.arange(liability.rows.years)
    for place in np.unique(populations).tolist():
        source, closing = futures.sources[place], futures.closings[place]
        table = closing.ages(min(int(ages[populations == place].min()), closing.last))
        # No rates are asked for after the last life's, as covariates may end there.
        horizons = closing.grid.horizons(years)[: len(table) + 1].tolist()
        source.extend(max(horizons[-1], 1))
        rates = np.hstack([rates_in_year(source, closing, table, each) for each in horizons])
        dying = 1 - yearly_survival(
            closing.floored(table, rates), closing.starts_in_infancy(table[0])
        )
        labels = pd.DataFrame({"population": names[place] or source.data.label, "age": table})
        yield labels.join(pd.DataFrame(dying, columns=years[: len(horizons)]))


def write_valuation(
    path: str | os.PathLike[str] | IO[bytes],
    liability: Liability,
    frame: pd.DataFrame,
    bases: Mapping[str | None, object],
    discounting: Discounting,
    given: Mapping[str, object],
) -> None:
    """Write a valuation on futures of one path; `given` holds any other assumptions."""
    futures, (best, duration) = liability.futures, liability.best_estimate(discounting)
    terms = {
        "Valued at the start of": liability.roll.date or futures.year,
        "Interest": str(discounting),
        "Payments": timing_text(liability),
    }
    summary = {
        "Best estimate": best,
        "Duration in years": duration,
        "Lives": liability.lives.number.sum(),
        "Forecast": liability.name,
    }
    members = frame.assign(value=liability.row_values(discounting))
    if "id" in members:
        members.insert(0, "id", members.pop("id"))
    else:
        members.insert(0, "row", frame.index.to_flat_index())
    flows = {
        "year": futures.year + np.arange(liability.rows.years),
        "payments": liability.flows(None)[:, 0],
        "present value": liability.flows(discounting)[:, 0],
    }
    assumptions = dict[str, object](terms)
    for (name, basis), closing in zip(bases.items(), futures.closings, strict=True):
        whose = "" if name is None else f", {name}"
        assumptions |= {f"Mortality{whose}": repr(basis), f"End of the table{whose}": closing.note}
    assumptions |= {**given, **_CONVENTIONS}
    discounts = liability.rows.discounts(discounting)[:: liability.timing.frequency]
    assumptions |= {
        f"Discount factor, year {n}": each for n, each in enumerate(discounts) if n and each
    }
    sheets = {
        "Summary": _items(summary | terms),
        "Members": members,
        "Cash flows": pd.DataFrame(flows),
        "Rates": pd.concat(_rates(liability, list(bases))),
        "Assumptions": _items(assumptions),
    }
    write_workbook(path, sheets)
