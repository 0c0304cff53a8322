"""Tables that stop young: how they are closed, and which numbers warn of it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from statsmodels.tools.sm_exceptions import ValueWarning

import mortstat as ms

FEW = {"repetitions": 200, "rng": 0}
YOUNG = "rates stop at age 80|all ages from 81"


def pension(**columns):
    return ms.Portfolio(pd.DataFrame([{"age": 65, "pension": 1} | columns]))


@pytest.fixture(scope="module", params=["closed", "open"])
def res(request, denmark):
    data = denmark.select(ages=(60, 80)) if request.param == "closed" else denmark.group(top=81)
    return ms.LeeCarter(data).fit()


@pytest.mark.filterwarnings("ignore:The rates stop")
@pytest.mark.parametrize(("top", "aimed"), [(70, 1), (84, 1), (86, 0.6), (88, 0.2), (89, 0)])
def test_the_slope_moves_from_aimed_to_own(top, aimed):
    ages = np.arange(60, top + 1)
    line = -10 + 0.09 * ages
    slope = aimed * (logit(0.7) - line[-1]) / (110 - top) + (1 - aimed) * 0.09
    found = ms.life_table(pd.Series(expit(line), ages))["mx"].loc[top + 1 :]
    assert_allclose(found, expit(line[-1] + slope * (found.index - top)))


def test_ages_to_80_come_near_ages_to_99(hmd):
    data = hmd("SWE", "female", (60, 99), (1985, 2019))
    with pytest.warns(ValueWarning, match=YOUNG):
        short = ms.LeeCarter(data.select(ages=(60, 80))).fit().life_expectancy(65)
    assert abs(short - ms.LeeCarter(data).fit().life_expectancy(65)) < 0.7


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.life_expectancy(65),
        lambda res: res.annuity(65.5, frequency=12),
        lambda res: res.life_table(cohort=1950),
        lambda res: res.annuity_quantiles(65, **FEW),
        lambda res: res.life_expectancy_quantiles(65, method="upper"),
        lambda res: res.simultaneous_band(quantity="annuity", age=65, steps=3, **FEW),
        lambda res: res.fan_chart("conformal", "life_expectancy", age=65, steps=3, **FEW),
        lambda res: res.simulate_paths(2, **FEW).annuity(65),
        lambda res: res.simulate_paths(2, **FEW).trajectories("life_expectancy"),
        lambda res: pension().value(res),
        lambda res: pension().cash_flows(res.simulate_paths(2, **FEW)),
        lambda res: pension().summary(res.simulate_paths(2, **FEW), rng=0),
        lambda res: pension(population="a").value({"a": res, "b": res}),
        lambda res: ms.one_year_var(res, pension(), alpha=0.1, repetitions=10, rng=0),
        lambda res: ms.life_table(res.fitted_rates()[2012]),
    ],
)
def test_what_leans_on_the_closing_warns_once_a_call(res, call):
    for _ in range(2):
        with pytest.warns(ValueWarning, match=YOUNG) as caught:
            call(res)
        assert [each.filename for each in caught] == [__file__]


def test_closed_rates_warn(denmark):
    res = ms.LeeCarter(denmark.select(ages=(60, 80))).fit()
    paths = res.simulate_paths(30, **FEW)
    for call in (
        lambda: res.forecast(5, "improvement", close="kannisto"),
        lambda: paths.q_forward(90, 2020),
        lambda: paths.s_forward(1948, 2040),
    ):
        with pytest.warns(ValueWarning, match=YOUNG) as caught:
            call()
        assert len(caught) == 1


def test_what_does_not_lean_on_it_is_silent(res, denmark):
    assert_allclose(res.annuity(65, term=10), res.annuity(65, term=10, close=None))
    assert_allclose(pension(term=10).value(res), res.annuity(65, term=10))
    assert res.life_expectancy(65, close=None) == pytest.approx(
        res.life_table(cohort=1948, age=65, close=None)["ex"][65]
    )
    assert res.forecast(5).shape[1] == 5
    assert res.simulate_paths(10, **FEW).s_forward(1948, 2020).std() > 0
    whole = ms.LeeCarter(denmark).fit()
    assert pension(population="a").value({"a": whole, "b": res}) == pytest.approx(whole.annuity(65))


def test_the_remedy_works(denmark):
    full, enough = (ms.LeeCarter(denmark.select(ages=(60, top))).fit() for top in (98, 84))
    assert abs(enough.life_expectancy(65) - full.life_expectancy(65)) < 0.2
