"""The response surface against exact refits, and the tables that speed a central value."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.actuarial.annuity import Discounting
from mortstat.forecast.options import SimulationOptions
from mortstat.models.combined.ensemble import ensembles_in
from mortstat.models.gapc.results import GAPCResults
from mortstat.risk import rows, schedules
from mortstat.risk.capital import one_year
from mortstat.risk.capital.next_year import NextYear
from mortstat.risk.capital.response import interpolate
from mortstat.risk.capital.results import capital_of

BOOK = ms.Portfolio(pd.DataFrame({"age": [75], "pension": [1]}))
OPTIONS = SimulationOptions()


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.select(ages=(70, 89), years=(1998, 2012))


@pytest.fixture(scope="module")
def ens(data):
    return ms.ensemble(data)


def test_the_capital_is_that_of_exact_refits(ens):
    asked = {"alpha": 0.025, "repetitions": 50, "rng": 0}
    found, exact = (ms.one_year_var(ens, BOOK, **asked, exact=each) for each in (False, True))
    same = np.isclose(found.values, exact.values, rtol=1e-12)
    assert same.sum() < 30
    assert same[exact.values.nlargest(2).index].all()
    assert abs(found.capital - exact.capital) < exact.capital_se / 10
    assert f"{same.sum()} scenarios were refitted" in " ".join(found.summary().notes)
    assert "surface" not in str(exact.summary())
    with joblib.parallel_config("threading"):
        assert_array_equal(ms.one_year_var(ens, BOOK, **asked, n_jobs=2).values, found.values)
    with pytest.raises(ValueError, match="exact"):
        ms.one_year_var(ens, BOOK, exact="no")


def test_only_what_rests_on_an_ensemble_has_a_surface(data, ens):
    table, fit = pd.Series(0.05, range(70, 90)), ms.CBD(data).fit()
    assert ensembles_in(ms.Basis(table, 2012, ms.scenario(ens, 0.01))) == [ens]
    assert not ensembles_in(ms.Basis(table, 2012, fit))


def test_a_rougher_value_takes_more_refits(data):
    rng, expected = np.random.default_rng(0), data.deaths[2012].to_numpy()
    deaths = rng.poisson(expected * rng.lognormal(0, 0.03, (600, 1)))
    year = NextYear(data, expected, deaths, expected).with_mean()
    fall, counts = -np.log(year.deaths / expected).mean(axis=1), []
    for roughness in (0, 0.005):
        values = 1 + fall + 2 * fall**2 + roughness * rng.normal(size=len(fall))
        found = interpolate([year], [np.ones((1, len(expected)))], 0.005, values.take)
        _, capital, error = capital_of(np.sort(values[:-1]), 0.005)
        assert abs(capital_of(np.sort(found.values), 0.005)[1] - capital) < found.error < error / 9
        counts.append(found.exact)
    assert 2 * counts[0] < counts[1]


def test_a_failed_refit_has_them_all_refitted(data, monkeypatch):
    res, refit, seen = ms.CBD(data).fit(), GAPCResults._refitted, []

    def unreliable(self, data, changes):
        seen.append(data[None].deaths[2013].sum())
        if len(seen) > 1 and seen[-1] == seen[1]:
            raise ValueError("No maximum.")
        return refit(self, data, changes)

    monkeypatch.setattr(one_year, "ensembles_in", lambda each: [each])
    monkeypatch.setattr(GAPCResults, "_refitted", unreliable)
    with pytest.warns(ConvergenceWarning, match="1 of 32 refits failed"):
        found = ms.one_year_var(res, BOOK, alpha=0.1, repetitions=32, rng=0, jump_off="actual")
    assert "surface" not in str(found.summary())


@pytest.mark.parametrize(("date", "advance"), [(None, False), ("2013-05-15", True)])
def test_shared_tables_change_no_value(data, monkeypatch, date, advance):
    rng, res = np.random.default_rng(0), ms.CBD(data).fit()
    # Some birthdays fall on a payment date.
    ages = np.append(rng.uniform(80, 84, 250), 80 + np.arange(50) / 12)
    frame = pd.DataFrame({"age": ages, "spouse_age": ages[::-1], "pension": 1, "spouse_share": 0.5})
    frame = frame.assign(start_age=82, escalation=0.03, guarantee=2, death_benefit=1)
    book, timing = ms.Portfolio(frame, date=date), (0.03, 12, advance)
    shared, whole = book.by_member(res, *timing), book.value(res, *timing)
    liability = book._liability(
        res.simulate_paths(1, 2, rng=0), schedules.Timing(12, advance), "expected", None, OPTIONS
    )
    assert_allclose(liability.best_estimate(Discounting(0.03))[0], whole, rtol=1e-12)
    for module in (rows, schedules):
        monkeypatch.setattr(module, "CELLS_IN_TABLES", 0)
    assert_allclose(shared, book.by_member(res, *timing), rtol=1e-11)
    assert_allclose(shared.sum(), whole, rtol=1e-12)


def test_a_single_path_is_not_the_central_projection(data):
    paths = ms.CBD(data).fit().simulate_paths(1, 1, rng=0)
    assert_allclose(BOOK.value(paths), paths.annuity(75))
