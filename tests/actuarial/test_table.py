import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from statsmodels.tools.sm_exceptions import ValueWarning

import mortstat as ms
from mortstat.actuarial.closing import Closing


def logistic(ages):
    ages = np.asarray(ages)
    return pd.Series(expit(-11 + 0.11 * ages), ages)


def assert_coherent(table, radix=100_000):
    assert list(table.columns) == ["mx", "qx", "lx", "dx", "Lx", "Tx", "ex"]
    assert np.isfinite(table.to_numpy()).all()
    assert (table.to_numpy() >= 0).all()
    assert table.qx.max() == table.qx.iloc[-1] == 1
    assert_allclose(table.dx.sum(), radix)
    assert_allclose(table.lx.iloc[1:], (table.lx - table.dx).iloc[:-1], atol=1e-8)
    assert_allclose(table.Tx, table.Lx[::-1].cumsum()[::-1], atol=1e-8)
    assert_allclose(table.ex * table.lx, table.Tx)


@pytest.fixture(scope="module")
def canada(data_dir):
    """Each year's published table, with the two ways of closing taken in turn."""
    path = data_dir / "layouts" / "CAN.mltper_1x1.txt"
    years = pd.read_csv(path, skiprows=2, sep=r"\s+", index_col="Age").groupby("Year")
    return [(table, "kannisto" if year % 2 else None) for year, table in years]


def test_matches_every_published_canadian_table(canada):
    for published, close in canada:
        ours = ms.life_table(published.mx, close=close).ex[[0, 65]]
        assert_allclose(ours, published.ex[["0", "65"]], atol=0.02, rtol=0)


def test_life_expectancy_is_a_half_plus_the_survival_probabilities():
    rates = logistic(range(60, 100))
    table = ms.life_table(rates, close=None, open_ended=False, radix=1)
    assert_coherent(table, radix=1)
    assert table.index[-1] == 99
    assert_allclose(table.ex[60], 0.5 + np.exp(-rates.cumsum()).sum())
    assert_allclose(table.qx.iloc[:-1], 1 - np.exp(-rates.iloc[:-1]))


def test_infants_die_early_in_their_year():
    rates = pd.Series([0.1, 0.01, 0.05])
    infant = ms.life_table(rates, close=None).loc[0]
    assert_allclose(infant.dx / infant.Lx, 0.1)
    assert_allclose(1 - (infant.lx - infant.Lx) / infant.dx, (0.29915 + 0.31411) / 2)


def test_closing_recovers_a_logistic_curve_and_says_so():
    table = ms.life_table(logistic(range(60, 90)))
    assert_coherent(table)
    assert_allclose(table.mx, logistic(range(60, 121)))
    assert table.attrs["closing"] == "closed by Kannisto, 90–120"
    assert table.attrs["closing"] in repr(table)


def test_closing_is_least_squares_on_the_ten_ages_below_100():
    rates = logistic(range(60, 106)) * np.random.default_rng(0).uniform(0.9, 1.1, 46)
    line = np.polyfit(range(90, 100), logit(rates.loc[90:99]), 1)
    table = ms.life_table(rates)
    assert_allclose(table.mx.loc[:105], rates)
    assert_allclose(table.mx.loc[106:], expit(np.polyval(line, range(106, 121))))


@pytest.mark.parametrize(
    ("label", "keywords"), [("85+", {}), (85, {"open_ended": True}), (85, {"close": None})]
)
def test_an_open_age_below_100_closes_the_table(label, keywords):
    rates = logistic(range(60, 86)).rename({85: label})
    table = ms.life_table(rates, **keywords)
    assert_coherent(table)
    assert table.columns.name == "open at 85+"
    assert_allclose(table.Lx[85], table.lx[85] / rates[label])


def test_thin_ages_give_way_to_the_curve():
    rates = logistic(range(60, 111))
    rates[110] = 0
    assert_allclose(ms.life_table(rates, open_ended=True).mx, logistic(range(60, 121)))
    rates[106] = np.nan
    table = ms.life_table(rates)
    assert table.attrs["closing"] == "closed by Kannisto, 106–120"
    assert_allclose(table.mx, logistic(range(60, 121)))


def test_groups_hold_their_rate_for_each_of_their_years():
    groups = pd.Series([0.02, 0.002, 0.001, 0.003, 0.1], ["0", "1-4", "5-9", "10-14", "15+"])
    with pytest.warns(ValueWarning, match="all ages from 15"):
        grouped = ms.life_table(groups.iloc[::-1])
    single = ms.life_table(pd.Series(np.repeat(groups.to_numpy(), [1, 4, 5, 5, 1])), close=None)
    assert_coherent(grouped)
    assert_allclose(grouped.mx, groups)
    assert_allclose(grouped[["lx", "ex"]], single.loc[[0, 1, 5, 10, 15], ["lx", "ex"]])
    assert_allclose(grouped.qx[5], 1 - np.exp(-0.005))


def test_groups_are_closed_from_their_middle_ages():
    rates = logistic(range(62, 90, 5)).set_axis(range(60, 90, 5))
    assert_allclose(ms.life_table(rates).mx.loc[90:], logistic(range(90, 121)))


@pytest.mark.parametrize("seed", range(20))
def test_wild_rates_give_a_coherent_table(seed):
    rng = np.random.default_rng(seed)
    rates = pd.Series(rng.lognormal(-2, 3, 100) * (rng.random(100) < seed / 19))
    table = ms.life_table(rates)
    assert_coherent(table)
    assert table.mx.loc[100:].is_monotonic_increasing
    assert (table.ex + table.index <= 121.5).all()


def test_one_age_without_deaths_does_not_flatten_the_closing():
    rates = logistic(range(60, 100))
    clean = ms.life_table(rates).ex[100]
    rates[99] = 0
    assert clean < ms.life_table(rates).ex[100] < 2 * clean


def test_rates_that_fall_with_age_are_closed_by_a_rising_curve():
    table = ms.life_table(pd.Series(np.linspace(0.3, 0.1, 10), range(80, 90)))
    assert_allclose(np.diff(logit(table.mx.loc[90:])), 0.05)


def test_closing_from_young_ages_warns():
    with pytest.warns(ValueWarning, match="stop at age 59"):
        ms.life_table(logistic(range(20, 60)))


@pytest.mark.parametrize(
    ("rates", "keywords", "message"),
    [
        (np.ones(5), {}, "must be a Series"),
        (logistic([60, 61, 63, 64]), {}, "no rates for ages 62"),
        (logistic([60, 60, 61]), {}, "appears twice"),
        (pd.Series([0.1, np.nan, 0.2], [80, 81, 82]), {}, "ages 81 are missing"),
        (pd.Series([0.1, 0.2, -0.2], [98, 99, 100]), {}, "ages 100 are missing, negative"),
        (pd.Series([0.1, 0.2, "x"], [98, 99, 100]), {}, "ages 100"),
        (pd.Series([0.1, 0.0], [80, 81]), {"close": None}, r"81\+ is zero"),
        (logistic([99, 100, 101]), {}, "two or more ages below 100"),
        (logistic([80, 81]), {"close": "gompertz"}, "close must be"),
        (logistic([80, 81]), {"radix": 0}, "radix"),
    ],
)
def test_bad_input(rates, keywords, message):
    with pytest.raises(ValueError, match=message):
        ms.life_table(rates, **keywords)


def grouped(data, starts, is_open=True):
    rows = np.searchsorted(data.ages, starts)
    tables = (np.add.reduceat(each.to_numpy(), rows) for each in (data.deaths, data.exposures))
    return ms.MortalityData(*tables, ages=starts, years=data.years, open_ended=is_open)


@pytest.fixture(scope="module")
def men():
    return ms.datasets.load_denmark().select(years=(1980, 1981))


@pytest.fixture(scope="module")
def women():
    return grouped(ms.datasets.load_denmark("female"), range(86))


def test_the_open_age_travels_with_the_rates(women):
    rates = women.rates[2012].to_numpy()
    alive = np.exp(-np.cumsum(np.append(0, rates[65:85])))
    by_hand = (alive[:-1] + alive[1:]).sum() / 2 + alive[-1] / rates[85]
    assert round(by_hand, 2) == 20.39
    for series in (
        women.rates[2012],
        women.rates.loc[60:, 2012],
        women.rates.T.loc[2012],
        women.deaths[2012] / women.exposures[2012],
        (women.deaths / women.exposures)[2012],
        women.rates[[2012]].mean(axis=1),
        women.rates[2012].iloc[::-1],
    ):
        assert_allclose(ms.life_table(series).ex[65], by_hand)
    assert round(ms.life_table(women.rates[2012], open_ended=False).ex[65], 2) == 19.57


def test_a_slice_below_the_open_age_is_closed(women):
    assert ms.life_table(women.rates[2012].loc[:84]).columns.name == "closed by Kannisto, 85–120"


def test_widths_travel_with_the_rates():
    rates = logistic([60, 70, 75, 77])
    labels = ["60-69", "70-74", "75-76", "77-89"]
    data = ms.MortalityData(rates.to_numpy()[:, None], np.ones((4, 1)), ages=labels, years=[2000])
    pd.testing.assert_frame_equal(
        ms.life_table(data.rates[2000]), ms.life_table(rates.set_axis(labels))
    )


@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize(
    "starts", [range(86), range(60, 99), [0, 1, *range(5, 90, 5)], range(0, 90, 5)]
)
@pytest.mark.parametrize("keywords", [{}, {"close": None}, {"close": None, "open_ended": False}])
def test_a_column_gives_its_table_again(men, starts, is_open, keywords):
    data = grouped(men, starts, is_open)
    table = ms.life_table(data.rates[1980], **keywords)
    for column in "qx", "mx":
        again = ms.life_table(table[column], **keywords)
        assert list(again.index) == list(table.index)
        assert_allclose(again, table, rtol=1e-9, atol=1e-9)


def test_published_probabilities_give_the_published_tables(canada):
    for published, close in canada:
        ours = ms.life_table(published.qx, close=close)
        assert_allclose(ours.qx.loc[:109], published.qx.iloc[:110], atol=1e-12)
        # Each published q is rounded to five decimals, which is worth half a life in 100,000.
        gaps = np.abs(ours.lx.loc[:109].to_numpy() - published.lx.iloc[:110].to_numpy())
        assert (gaps <= 0.5 * np.arange(1, 111)).all()
        assert_allclose(ours.ex[[0, 65]], published.ex[["0", "65"]], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("name", "quantity", "is_q"),
    [
        *[(name, None, True) for name in ("qx", "q", "nQx", "q_x", "5qx", "qx_male", ("qx", 2000))],
        ("Probability of death", None, True),
        *[(name, None, False) for name in (None, 2012, "mx", "Q1", "next", "Quebec", "male")],
        ("qx", "m", False),
        ("mx", "q", True),
        ("lx", "q", True),
    ],
)
def test_the_name_tells_the_quantity_unless_it_is_given(name, quantity, is_q):
    values = logistic(range(60, 90)).rename(name)
    table = ms.life_table(values, quantity=quantity)
    assert_allclose(table["qx" if is_q else "mx"].loc[:89], values)


@pytest.mark.parametrize("name", ["lx", "ex", "px", "dx", "Lx", "survival probability", "mx or qx"])
def test_other_columns_are_refused(name):
    with pytest.raises(ms.DataError, match="quantity='m' or quantity='q'"):
        ms.life_table(logistic(range(60, 90)).rename(name))


@pytest.mark.parametrize("scale", [1, 0.9])
@pytest.mark.parametrize("ages", [slice(None), slice(65, 95)])
def test_a_column_that_arithmetic_has_turned_is_not_read_by_its_name(ages, scale):
    rates = logistic(range(60, 121))
    table = ms.life_table(rates).loc[ages]
    with np.errstate(divide="ignore"):
        forces, dying = -scale * np.log(1 - table.qx), scale * (1 - np.exp(-table.mx))
    for turned, meant, column in (forces, "m", "mx"), (dying, "q", "qx"):
        with pytest.raises(ms.DataError, match=f"named '{turned.name}'.*Pass quantity='{meant}'"):
            ms.life_table(turned)
        assert_allclose(
            ms.life_table(turned, quantity=meant)[column][80], scale * table[column][80]
        )
        assert_allclose(ms.life_table(scale * table[column])[column][80], scale * table[column][80])


def test_bad_probabilities():
    with pytest.raises(ms.DataError, match="ages 81–82 are not between 0 and 1"):
        ms.life_table(pd.Series([0.1, -0.1, 1.2], [80, 81, 82], name="qx"))
    with pytest.raises(ms.DataError, match="ages 81 are missing"):
        ms.life_table(pd.Series([0.1, 1, 0.2], [80, 81, 82], name="qx"))
    with pytest.raises(ValueError, match="quantity must be"):
        ms.life_table(logistic([80, 81]), quantity="qx")


def test_a_last_probability_of_one_gives_no_rate():
    dying = 1 - np.exp(-logistic(range(60, 93))).rename("qx")
    dying.loc[90:] = 1
    with pytest.warns(ms.DataWarning, match="age 90 is 1.*Kannisto"):
        assert_allclose(ms.life_table(dying).mx, logistic(range(60, 121)))
    with pytest.warns(ms.DataWarning, match="die within a year"):
        table = ms.life_table(dying, close=None)
    assert (table.index[-1], table.ex[90]) == (90, 0.5)


def test_scaling_the_probability_of_an_open_group_warns(women):
    with pytest.warns(ms.DataWarning, match=r"85\+ was changed to 0.9"):
        ms.life_table(0.9 * ms.life_table(women.rates[2012]).qx)


def test_rates_per_thousand_are_refused():
    with pytest.raises(ms.DataError, match="per 1,000"):
        ms.life_table(1000 * logistic(range(60, 90)))


@pytest.mark.parametrize(
    ("rate", "male", "female"),
    [
        (0.01, 0.14929 - 1.99545 * 0.01, 0.14903 - 2.05527 * 0.01),
        (0.05, 0.02832 + 3.26021 * 0.05, 0.04667 + 3.88089 * 0.05),
    ],
)
def test_the_age_at_infant_death_follows_andreev_and_kingkade(rate, male, female):
    infant = ms.life_table(pd.Series([rate, 0.01, 0.05]), close=None).loc[0]
    # The published lines miss each other at their knots by up to 1e-4.
    assert_allclose(1 - (infant.lx - infant.Lx) / infant.dx, (male + female) / 2, atol=1e-4)


@pytest.mark.parametrize(
    ("top", "end"), [(99, "open at 99+"), (100, "closed by Kannisto, 100–120")]
)
def test_the_curve_replaces_an_open_group_from_100(top, end):
    assert ms.life_table(logistic(range(60, top + 1)), open_ended=True).columns.name == end


def test_a_rate_near_one_counts_as_095_in_the_closing():
    rates = logistic(range(90, 100))
    line = np.polyfit(rates.index, logit([*rates.iloc[:-1], 0.95]), 1)
    rates[99] = 0.998
    assert_allclose(ms.life_table(rates).mx[105], expit(np.polyval(line, 105)))


def test_a_modelled_open_group_dies_by_130_on_average(women):
    assert_allclose(
        85 + 1 / Closing(women.grid, "kannisto").floored(np.array([85]), np.zeros(1)), 130
    )


def test_a_table_that_ends_before_those_of_other_years_is_closed():
    whole = ms.datasets.load_denmark().rates[[2011, 2012]]
    rates = whole.copy()
    rates.loc[95:, 2011] = np.nan
    data = ms.MortalityData.from_rates(rates)
    expected = ms.life_table(pd.Series(whole[2011].to_numpy()[:95]))
    np.testing.assert_allclose(ms.life_table(data.rates[2011]), expected)
    np.testing.assert_allclose(ms.life_table(data.select(years=[2011])), expected)
    with pytest.raises(ValueError, match=r"data\.rates\[2012\]"):
        ms.life_table(data)
