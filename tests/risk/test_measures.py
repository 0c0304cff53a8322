"""Solvency II's shocks apply policy by policy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.actuarial.annuity import Discounting
from mortstat.forecast.options import SimulationOptions
from mortstat.risk import rows as by_row
from mortstat.risk.liability import Liability, sources_behind
from mortstat.risk.portfolio import roll_of
from mortstat.risk.schedules import Timing

LONGEVITY, MORTALITY = "Solvency II: q 20% lower", "Solvency II: q 15% higher"


@pytest.fixture(scope="module")
def res():
    return ms.CBD(ms.datasets.load_denmark("male").select(ages=(55, 98))).fit()


def charges(res, rows, interest=0.04, **timing):
    book = ms.Portfolio(pd.DataFrame(rows))
    table = ms.one_year_var(res, book, interest, 0.1, 10, rng=0, **timing).to_frame()
    return (table["value"] - table["base"]).reindex([LONGEVITY, MORTALITY], fill_value=0)


def test_death_cover_does_not_offset_pensions(res):
    def alive(age, shock):
        q = -np.expm1(-res.life_table(cohort=2013 - age, age=age)["mx"].to_numpy())
        return np.cumprod(1 - shock * q)

    def pension(shock):
        return 1000 * alive(70, shock) @ 1.04 ** -np.arange(1, 52)

    def cover(shock):
        return -100_000 * np.diff(alive(60, shock), prepend=1)[:10] @ 1.04 ** -np.arange(1, 11)

    rows = [{"age": 70, "pension": 1000}, {"age": 60, "death_benefit": 100_000, "term": 10}]
    found = charges(res, rows)
    assert_allclose(found, [pension(0.8) - pension(1), cover(1.15) - cover(1)])
    assert round(found[LONGEVITY]) == 879


@pytest.mark.parametrize("timing", [{}, {"frequency": 4, "advance": True}])
def test_a_policy_with_both_counts_where_its_net_value_rises(res, timing, monkeypatch):
    monkeypatch.setattr(by_row, "_CELLS_AT_ONCE", 500)
    couple = {"spouse_age": 66.2, "spouse_share": 0.5, "escalation": 0.02, "count": 3}
    rows = [
        {"age": 70.5, "pension": 10, "death_benefit": 20, **couple},
        {"age": 70.5, "pension": 1, "death_benefit": 400, **couple},
        {"age": 60, "pension": 5, "death_benefit": 300, "start_age": 65, "term": 10},
    ]

    def changes(row):
        """What each shock does to this row alone, valued as a whole portfolio is."""
        roll = roll_of(ms.Portfolio(pd.DataFrame([row])))
        dates = Timing(timing.get("frequency", 1), timing.get("advance", False))
        owed = Liability(roll, sources_behind(res, SimulationOptions()), dates, None)
        base, *shocked = (
            owed.values(Discounting(0.04), owed.futures.central(x))[0] for x in (1, 0.8, 1.15)
        )
        return np.subtract(shocked, base)

    each = np.array([changes(row) for row in rows])
    assert (each > 0).any(axis=0).all() and (each < 0).any(axis=0).all()
    assert_allclose(charges(res, rows, **timing), each.clip(0).sum(axis=0))


def test_at_negative_interest_longer_lives_make_cover_dearer(res):
    found = charges(res, [{"age": 70, "death_benefit": 100}], -0.01)
    assert found[LONGEVITY] > 0 and found[MORTALITY] == 0
