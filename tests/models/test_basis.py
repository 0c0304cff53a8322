"""A basis against plain loops over its table and its scale."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms

AGES = np.arange(50, 111)
TABLE = pd.Series(np.append(2e-5 * 1.098 ** AGES[:-1], 1), AGES)
SCALE = pd.DataFrame(
    np.random.default_rng(0).uniform(-0.005, 0.03, (46, 21)), np.arange(60, 106), range(2005, 2026)
)


def q_by_loop(age, year, scale=1, shift=0):
    if (q := TABLE[age + shift]) == 1:
        return 1
    row = SCALE.loc[min(max(age, 60), 105)]
    for t in range(2013, year + 1):
        q *= 1 - row[min(t, 2025)]
    for t in range(2012, year, -1):
        q /= 1 - row[max(t, 2005)]
    return min(scale * q, 1)


def danes(sex="male", shock=1):
    data = ms.datasets.load_denmark(sex).select(ages=(60, 95), years=(1990, 2012))
    deaths = data.deaths
    deaths[[2011, 2012]] *= shock
    return ms.MortalityData(deaths, data.exposures)


@pytest.mark.parametrize(
    ("age", "year", "scale", "shift"),
    [(65, 2021, 1, 0), (55, 1998, 0.9, 2), (52, 2012, 1.1, -2), (90, 2040, 3, 0)],
)
def test_values_are_those_of_a_loop(age, year, scale, shift):
    basis = ms.Basis(TABLE, 2012, SCALE, scale=scale, age_shift=shift)
    q = [q_by_loop(x, year + x - age, scale, shift) for x in range(age, 111 - shift)]
    alive = np.cumprod(1 - np.array(q))
    assert_allclose(basis.life_table(cohort=year - age, age=age)["qx"], q)
    assert basis.life_expectancy(age, year=year) == pytest.approx(0.5 + alive.sum())
    value = alive @ 1.03 ** -np.arange(1.0, len(q) + 1)
    assert basis.annuity(age, 0.03, year=year) == pytest.approx(value)
    book = ms.Portfolio(pd.DataFrame({"age": [age], "pension": 1}))
    assert book.value(basis, 0.03, year=year) == pytest.approx(value)


def test_a_number_and_a_series_are_scales_too():
    by_age = ms.Basis(TABLE, 2012, SCALE[2010]).forecast(3, "q")[2015]
    assert_allclose(by_age[[50, 70]], TABLE[[50, 70]] * (1 - SCALE[2010][[60, 70]].values) ** 3)
    assert_allclose(ms.Basis(TABLE, 2012, 0.01).forecast(3, "improvement").loc[:109], 0.01)
    rates = ms.Basis(TABLE[:40], 2012, 0.01, quantity="m", scale=2).forecast(1)[2013]
    assert_allclose(rates, 1.98 * TABLE[:40])


def test_a_stated_basis_has_bands_of_no_width():
    basis = ms.Basis(TABLE, 2012, 0.01)
    band = basis.simultaneous_band(age=70, steps=5, repetitions=100, rng=0)
    assert_allclose([band.lower, band.upper], [basis.forecast(5).loc[70]] * 2)
    assert basis.check_forecast().ok
    with pytest.raises(ValueError, match="nothing to estimate"):
        basis.bootstrap()
    with pytest.raises(ValueError, match="nothing to estimate"):
        ms.one_year_var(basis, ms.Portfolio(pd.DataFrame({"age": [70], "pension": 1})))


@pytest.mark.parametrize("year", [2005, 2012, 2016])
def test_a_forecaster_lends_its_trend_and_not_its_shock(year):
    res = ms.ensemble(danes(shock=1.3))
    basis = ms.Basis(TABLE, year, res)
    assert_allclose(basis.life_table(year)["qx"], TABLE)
    found = basis.forecast(10, "improvement")
    theirs = res.forecast(20, "trend_improvement", close="kannisto")[found.columns]
    assert_allclose(found.loc[60:109], theirs.loc[60:109], atol=1e-10)
    assert_allclose(found.loc[50], theirs.loc[60], atol=1e-10)
    assert basis.fitted_rates().loc[75, 2009:2012].diff().max() < 0


def test_its_paths_are_the_forecasters_in_proportion():
    res = ms.LeeCarter(danes()).fit()
    basis = ms.Basis(res.fitted_rates()[2008], 2008, res, scale=0.8, quantity="m")
    ours, theirs = (each.simulate_paths(5, 20, rng=1).rates() for each in (basis, res))
    assert_allclose(ours, 0.8 * theirs)


def test_joint_bases_share_one_draw_and_give_capital():
    both = ms.joint({sex: ms.LeeCarter(danes(sex)).fit() for sex in ("male", "female")})
    bases = {"M": ms.Basis(TABLE, 2010, both["male"])}
    bases["F"] = ms.Basis(TABLE, 2010, both["female"], age_shift=-3)
    group = ms.joint(bases)
    book = ms.Portfolio(pd.DataFrame({"age": [65, 70], "pension": 1, "population": ["M", "F"]}))
    apart = {name: each.simulate_paths(5, 50, rng=0) for name, each in bases.items()}
    assert_array_equal(book.value(group.simulate_paths(5, 50, rng=0)), book.value(apart))
    found = ms.one_year_var(group, book, alpha=0.1, repetitions=10, rng=0)
    assert found.best_estimate == pytest.approx(book.value(bases))
    assert 0 < found.capital < 0.05
    group.save(file := io.BytesIO())
    assert book.value(ms.load(io.BytesIO(file.getvalue()))) == pytest.approx(book.value(bases))
    with pytest.raises(ValueError, match="separate forecasters"):
        ms.joint({"M": bases["M"], "F": ms.Basis(TABLE, 2010, ms.CBD(danes()).fit())})


@pytest.mark.parametrize("joined", [False, True])
def test_a_table_later_than_the_data_hides_no_capital(joined):
    res = ms.LeeCarter(danes()).fit()
    book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": 1}), date="2016-01-01")
    last = ms.Basis(TABLE, 2012, res)
    later = ms.Basis(last.life_table(2015), 2015, res)  # the same projection
    later = ms.joint({"later": later, "nation": res})["later"] if joined else ms.scenario(later)
    ours, theirs = (ms.one_year_var(each, book, 0.04, 0.1, 10, 0) for each in (later, last))
    assert_allclose(ours.values, theirs.values)


def test_a_basis_is_joined_to_the_nation_that_hedges_it():
    nation = ms.LeeCarter(danes()).fit()
    basis = ms.Basis(nation.fitted_rates()[2008], 2008, nation, scale=0.8, quantity="m")
    group = ms.joint({"scheme": basis, "nation": nation})
    paths = group.simulate_paths(5, 20, rng=1)
    assert_array_equal(paths["nation"].rates(), nation.simulate_paths(5, 20, rng=1).rates())
    assert_allclose(paths["scheme"].rates(), 0.8 * paths["nation"].rates())
    assert (group["scheme"].scale, group["scheme"].scaled(0.5).scale) == (0.8, 0.4)
    earlier = danes().select(years=(1990, 2010))
    with pytest.raises(ValueError, match=r"res\['scheme'\].refit\(data\).group"):
        group.refit(dict.fromkeys(group, earlier))
    assert group["scheme"].refit(earlier).group["nation"].last_year == 2010


def test_a_book_may_not_live_through_a_q_of_one():
    table = TABLE.loc[:93].mask(lambda q: q.index == 93, 1)
    data = danes()
    with pytest.raises(ms.DataError, match=r"ages 93–95.*up to 92"):
        ms.Relative(data, ms.Basis(table, 2012))
    young = data.select(ages=(None, 92))
    expected = -np.log1p(-table.loc[60:92]) @ young.exposures.sum(axis=1)
    level = ms.Relative(young, ms.Basis(table, 2012), static="1").fit().params.iloc[0]
    assert np.exp(level) == pytest.approx(young.deaths.sum().sum() / expected)
    ms.Relative(data, ms.Basis(table.loc[:92], 2012))


@pytest.mark.parametrize("age", [49, 111])
def test_an_age_outside_the_table_is_named(age):
    with pytest.raises(ValueError, match="table has ages 50–110"):
        ms.Basis(TABLE, 2012).annuity(age)


def test_tables_as_people_hold_them():
    expected = ms.Basis(TABLE, 2012).annuity(65)
    padded = pd.concat([pd.Series({49: np.nan}), TABLE, pd.Series({111: 0, 112: np.nan})])
    for table in (padded, TABLE[::-1], TABLE.to_frame("qx"), TABLE.to_frame(2012), dict(TABLE)):
        assert ms.Basis(table, 2012).annuity(65) == pytest.approx(expected)
    data = danes()
    assert_allclose(ms.Basis(data, 2000).forecast(1)[2001], data.rates[2000])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"table": 1000 * TABLE}, "Divide them"),
        ({"table": TABLE.drop(70)}, "single age|ages 70"),
        ({"table": TABLE[::5]}, "single age"),
        ({"table": TABLE.mask(TABLE.index == 70)}, "no rates at ages 70"),
        ({"table": TABLE.to_frame(1).rename_axis(columns="duration")}, "select table"),
        ({"improvements": 1.5}, "0.015"),
        ({"improvements": 100 * SCALE}, "0.015"),
        ({"improvements": SCALE.T}, "ages down"),
        ({"improvements": SCALE.drop(columns=2010)}, "one at a time"),
        ({"improvements": SCALE.mask(SCALE > 0.0299)}, "lacks numbers"),
        ({"scale": 90}, "0.9 for 90%"),
        ({"age_shift": 0.5}, "age_shift"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ms.Basis(**{"table": TABLE, "year": 2012} | changes)


@pytest.mark.filterwarnings("ignore:The rates of LeeCarter")
def test_thin_ages_of_the_improvements_stay_out(hmd):
    as_read = ms.LeeCarter(hmd("EST", ages=(60, 104), years=(1990, 2019))).fit()
    assert not as_read.check_forecast().ok
    basis = ms.Basis(TABLE, 2012, as_read)
    assert basis.check_forecast().ok
    first, later = (ms.life_table(each.loc[:100])["qx"] for _, each in as_read.forecast(2).items())
    assert_allclose(
        basis.forecast(2, "improvement").loc[101:109, 2021], (1 - later / first).loc[101:109]
    )
