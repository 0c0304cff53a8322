"""A stated view on top of other forecasters, against arithmetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
BOTH = {s: ms.datasets.load_denmark(s).select((70, 95), (1990, 2012)) for s in ("male", "female")}
MEN = BOTH["male"]
BASES = {
    "M7": lambda: ms.M7(MEN, family="binomial", clip=2).fit(),
    "ensemble": lambda: ms.ensemble(MEN),
    "member": lambda: ms.LiLee(BOTH).fit()["male"],
    "book": lambda: ms.Relative(MEN.select(ages=(70, 85)), ms.CBD(BOTH["female"]).fit()).fit(),
    "five years": lambda: ms.LeeCarter(
        ms.datasets.load_denmark().select((60, 94), (1978, 2012)).group(ages=5, years=5)
    ).fit(),
}


@pytest.fixture(scope="module")
def res():
    return ms.LeeCarter(MEN).fit()


@pytest.mark.parametrize("name", BASES)
def test_the_centre_reaches_the_rate_and_the_spread_stays(name):
    base = BASES[name]()
    view = ms.scenario(base, 0.02, convergence=10)
    rates = view.forecast(14)
    step, width = np.diff(rates.columns)[0], np.diff(rates.index)[0]
    taper = np.interp(rates.index + (width - 1) / 2, [85, 110], [1, 0])
    assert_allclose(np.log(rates.iloc[:, -2] / rates.iloc[:, -1]), 0.02 * step * taper, atol=5e-4)
    moved, still = (each.simulate_paths(14, 20, rng=0).rates() for each in (view, base))
    assert_allclose(moved, still * (rates / base.forecast(14)).to_numpy())
    assert_array_equal(view.fitted_rates(), base.fitted_rates())


def test_it_converges_along_the_cubic(res):
    own = np.log(res.forecast(2).loc[80]).diff().iloc[-1]
    changes = np.log(ms.scenario(res, 0.03, 10).forecast(10).loc[80]).diff()
    assert changes[2017] == pytest.approx((own - 0.03) / 2)
    by_age = pd.Series(np.linspace(0, 0.02, 26), MEN.ages)
    rates = ms.scenario(res, by_age, 0).forecast(1)[2013]
    assert_allclose(np.log(res.fitted_rates()[2012] / rates), by_age, atol=1e-12)


def test_apcis_projection_is_its_centre():
    apci = ms.APCI(MEN, weights={2012: 0}).fit()
    view, rates = ms.scenario(apci, 0.01, 15), apci.projection(0.01, 30, convergence=15)
    assert_allclose(view.forecast(30), rates)
    survival = np.exp(-np.cumsum(np.diag(rates.loc[80:])))
    assert view.annuity(80, 0, term=16) == pytest.approx(survival.sum())


@pytest.mark.parametrize("half_life", [0, 2])
def test_shocks_come_as_often_and_as_large_as_stated(res, half_life):
    view = ms.scenario(res, shock_probability=0.1, shock_size=0.3, half_life=half_life)
    moved, still = (
        each.simulate_paths(9, 4000, rng=0).trajectories(age=80) for each in (view, res)
    )
    excess = np.log(moved / still).to_numpy()
    starts = excess - (0.5**0.5 if half_life else 0) * np.pad(excess, ((0, 0), (1, 0)))[:, :-1]
    assert set(np.round(np.exp(starts), 9).ravel()) == {1, 1.3}
    assert (starts > 0.1).mean() == pytest.approx(0.1, abs=0.005)
    assert_allclose(np.log(view.forecast(9) / res.forecast(9)).loc[80], excess.mean(0), atol=0.006)


def test_a_group_meets_the_same_shocks_and_is_valued():
    base = ms.ensemble(BOTH)
    view = ms.scenario(base, shock_probability=0.3)
    moved, still = (each.simulate_paths(5, 50, rng=0) for each in (view, base))
    assert_allclose(*(moved[sex].rates() / still[sex].rates() for sex in BOTH))
    lives = ms.Portfolio(pd.DataFrame({"age": 75, "pension": 1, "population": list(BOTH)}))
    assert lives.value(view) == pytest.approx(sum(view[sex].annuity(75) for sex in BOTH))
    assert lives.value(pickle.loads(pickle.dumps(view))) == lives.value(view) < lives.value(base)
    assert "+10% in 30.0% of years" in str(view.summary())


def test_a_view_is_no_fault_but_its_base_may_have_one(res):
    assert ms.scenario(res, 0.06, 0).check_forecast().ok
    shocked = ms.MortalityData(MEN.deaths * (1 + 0.3 * (MEN.years == 2012)), MEN.exposures)
    assert "shock year" in ms.scenario(ms.CBD(shocked).fit(), 0.01).check_forecast().findings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long_term_rate": 1.5}, "write 0.015"),
        ({"long_term_rate": pd.Series({70: 0.01})}, "one for each fitted age"),
        ({"convergence": -1}, "cannot be negative"),
        ({"shock_probability": 2}, "shock_probability must be from 0 to 1"),
        ({"shock_size": 10}, "0.1 for 10%"),
        ({"half_life": -1}, "number of years"),
    ],
)
def test_bad_views(res, options, message):
    with pytest.raises(ValueError, match=message):
        ms.scenario(res, **options)
    with pytest.raises(ValueError, match=r"Call \.fit"):
        ms.scenario(res.model)


def test_capital_does_not_take_a_pandemic_for_a_lasting_change(res):
    lives = ms.Portfolio(pd.DataFrame({"age": [75], "pension": [1]}))
    calm, view = (
        ms.one_year_var(each, lives, alpha=0.1, repetitions=100, rng=0)
        for each in (res, ms.scenario(res, shock_probability=0.2, shock_size=0.3))
    )
    assert view.best_estimate < calm.best_estimate - 0.1
    assert_allclose(view.values - view.best_estimate, calm.values - calm.best_estimate, atol=1e-5)
