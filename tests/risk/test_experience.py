"""Actual against expected deaths, against a loop over days, exact limits and simulation."""

import datetime as dt
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import mortstat as ms

AGES = np.arange(50, 121)
LEVELS = {"male": 4e-5, "female": 2.5e-5}


def q(sex, age, year):
    return np.minimum(LEVELS[sex] * np.exp(0.09 * age), 0.6) * 0.98 ** (year - 2020)


@pytest.fixture(scope="module")
def bases():
    return {sex: ms.Basis(pd.Series(q(sex, AGES, 2020), AGES), 2020, 0.02) for sex in LEVELS}


@pytest.fixture(scope="module")
def flat():
    return ms.Basis(pd.Series(0.1, AGES), 2020, quantity="m")


@pytest.fixture(scope="module")
def fit(denmark):
    return ms.LeeCarter(denmark.select(ages=(60, 89), years=(1990, 2009))).fit()


def lives(count=80):
    rng = np.random.default_rng(0)
    birth = np.datetime64("1925-01-01") + rng.integers(0, 9000, count)
    birth[0] = np.datetime64("1940-02-29")
    start = np.datetime64("2017-06-01") + rng.integers(0, 1200, count)
    frame = pd.DataFrame(
        {"birth": birth, "start": start, "end": start + rng.integers(0, 1200, count)}
    )
    return frame.assign(
        died=rng.random(count) < 0.4,
        sex=rng.choice(["M", "F"], count),
        pension=rng.lognormal(8, 1, count),
    )


def alike(deaths, count=40, **columns):
    """Lives observed for all of 2021, but for its last day if they die."""
    died = np.arange(count) < deaths
    end = np.where(died, "2021-12-31", "2022-01-01")
    return pd.DataFrame(
        {"birth": "1950-01-01", "start": "2021-01-01", "end": end, "died": died, **columns}
    )


def loop(frame, first, last):
    """By sex, ten years of age and year: the deaths and the expected, under weights 1, a and a²."""
    sums = defaultdict(lambda: np.zeros((2, 3)))
    for birth, start, end, died, sex, amount in frame.itertuples(index=False):
        weights = amount ** np.arange(3)
        for day in map(dt.date.fromordinal, range(start.toordinal(), end.toordinal() + died)):
            if first <= day < last:
                age = day.year - birth.year - ((day.month, day.day) < (birth.month, birth.day))
                cell = sums[sex, f"{age // 10 * 10}–{age // 10 * 10 + 9}", day.year]
                if day == end.date():
                    cell[0] += weights
                else:
                    force = -np.log(1 - q("male" if sex == "M" else "female", age, day.year))
                    cell[1] += weights * force / (366 if day.year == 2020 else 365)
    return dict(sorted(sums.items()))


def test_against_a_loop_over_days(bases):
    frame, period = lives(), (dt.date(2018, 3, 5), dt.date(2021, 7, 1))
    sums = loop(frame, *period)
    (deaths, actual, _), (by_lives, expected, variance) = np.stack(list(sums.values()), axis=-1)
    options = {"by": ["sex", "age", "year"], "age_bands": 10, "period": period}
    plain = ms.experience(frame, bases, **options)
    weighted = ms.experience(frame, bases, amounts="pension", **options)
    assert list(weighted.table.index) == list(sums)
    np.testing.assert_allclose(plain.table[["actual", "expected"]].T, [deaths, by_lives])
    np.testing.assert_allclose(weighted.table[["actual", "expected"]].T, [actual, expected])
    assert weighted.ratio == pytest.approx(actual.sum() / expected.sum())
    effective = deaths * expected**2 / (variance * by_lives)
    np.testing.assert_allclose(weighted.table["credibility"], np.sqrt(effective) * 0.05 / 1.96)
    outside = [int(note.split()[-1].rstrip(".")) for note in plain.notes]
    assert min(outside) > 0
    assert deaths.sum() + sum(outside) == frame["died"].sum()


def test_a_period_of_years_takes_in_both(bases):
    frame = lives()
    whole = ms.MortalityData.from_records(frame)
    part = ms.MortalityData.from_records(frame, period=(2019, 2020))
    for name in ("deaths", "exposures"):
        pd.testing.assert_series_equal(getattr(part, name).sum(), getattr(whole, name).sum()[2:4])
    table = ms.experience(frame, bases, by="year", period=(2019, 2030), until="2021-01-01").table
    np.testing.assert_allclose(table["exposure"], part.exposures.sum())
    assert table.index.max() == 2020


def test_a_death_on_the_first_day_counts_and_one_on_the_day_after_does_not(flat):
    frame = alike(3).assign(end=["2021-02-28", "2021-03-01", "2021-09-01"] + ["2022-01-01"] * 37)
    assert (
        ms.experience(frame, flat, period=("2021-03-01", "2021-09-01")).table["deaths"].sum() == 1
    )


@pytest.mark.parametrize("deaths", [0, 1, 7])
def test_limits_by_lives_are_exact_and_equal_amounts_change_nothing(flat, deaths):
    frame = alike(deaths, pension=250.0)
    row = ms.experience(frame, flat, alpha=0.1).table.iloc[0]
    assert row["expected"] == pytest.approx(0.1 * (40 - deaths / 365))
    assert stats.poisson.cdf(deaths, row["upper"] * row["expected"]) == pytest.approx(0.05)
    above = stats.poisson.sf(deaths - 1, row["lower"] * row["expected"])
    assert above == pytest.approx(0.05) if deaths else row["lower"] == 0
    same = ms.experience(frame, flat, alpha=0.1, amounts="pension").table.iloc[0]
    np.testing.assert_allclose(same.iloc[2:], row.iloc[2:])


@pytest.mark.parametrize("size", [20, 200])
def test_intervals_by_amounts_cover(flat, size):
    rng, count = np.random.default_rng(1), 1000 * size
    days = rng.exponential(365 / 0.15, count).astype(int)
    end = np.datetime64("2021-01-01") + np.minimum(days, 365)
    frame = pd.DataFrame({"end": end, "died": days < 365, "pension": rng.lognormal(8, 1, count)})
    frame["birth"], frame["start"] = pd.Timestamp("1950-01-01"), pd.Timestamp("2021-01-01")
    frame["scheme"] = np.arange(count) // size
    table = ms.experience(frame, flat, amounts="pension", by="scheme").table
    assert 0.94 < ((table["lower"] < 1.5) & (table["upper"] > 1.5)).mean() < 0.985


def test_each_population_is_scaled_by_its_own_credible_ratio(bases):
    frame = alike(9, sex=["M"] * 20 + ["F"] * 20)
    scaled = ms.experience(frame, bases | {"other": bases["male"]}, full_credibility=36).basis()
    ratio = 9 / (-np.log(1 - q("male", 71, 2021)) * (20 - 9 / 365))
    factors = {"male": 0.5 * ratio + 0.5, "female": 1, "other": 1}
    for key, factor in factors.items():
        before, after = (
            each.life_table(year=2030) for each in (bases.get(key, bases["male"]), scaled[key])
        )
        assert after.loc[60, "qx"] == pytest.approx(factor * before.loc[60, "qx"])


def test_a_fit_gives_fitted_then_projected_rates_on_its_closed_table(fit):
    frame = alike(0, 1).assign(birth="1920-01-01", start="2008-01-01", end="2012-01-01")
    table = ms.experience(frame, fit, by=["age", "year"], age_bands=1).table
    assert list(table.index) == [(88, 2008), (89, 2009), (90, 2010), (91, 2011)]
    np.testing.assert_allclose(table["expected"], fit.life_table(cohort=1920).loc[88:91, "mx"])


def test_a_fit_becomes_a_basis_of_its_own_table_and_improvements(fit):
    study = ms.experience(alike(4), fit, full_credibility=4)
    ours, theirs = (each.life_table(year=2040)["mx"] for each in (study.basis(), fit))
    np.testing.assert_allclose(ours, study.ratio * theirs)
    assert study.basis().year == 2009
    assert ms.experience(alike(4), study.basis()).ratio == pytest.approx(1)


def test_a_group_stays_a_group(bases):
    frame = alike(9, sex=["M", "F"] * 20)
    apart, joined = (ms.experience(frame, each).basis() for each in (bases, ms.joint(bases)))
    assert [each.scale for each in joined.bases.values()] == [each.scale for each in apart.values()]


def test_what_the_basis_does_not_cover_is_counted(fit):
    frame = alike(2)
    frame.loc[[1, 7], "birth"] = "1962-07-02"
    frame.loc[9, ["birth", "start"]] = "1920-01-01", "1989-01-01"
    with pytest.warns(ms.DataWarning, match=r"1 deaths and 3.0 years.*58–59, 69.*rows 1, 7, 9\)"):
        assert ms.experience(frame, fit).table["deaths"].item() == 1
    with pytest.raises(ms.DataError, match="has no rate"):
        ms.experience(frame.loc[[1, 7]], fit)


def test_old_ages_that_a_short_fit_only_assumes_are_doubted(denmark):
    fit = ms.LeeCarter(denmark.select(ages=(60, 75), years=(1995, 2012))).fit()
    ms.experience(alike(1), fit)
    with pytest.warns(ValueWarning, match="stop at age 75"):
        ms.experience(alike(1).assign(birth="1930-01-01"), fit)


def test_a_closing_rate_of_one_expects_nothing():
    basis = ms.Basis(pd.Series([0.3] * 10 + [1.0], range(90, 101)), 2021)
    frame = alike(1, 3).assign(birth=["1925-01-01", "1921-01-01", "1920-01-01"])
    with pytest.warns(ms.DataWarning, match=r"ages 100–101 in 2021 \(rows 1, 2\)"):
        table = ms.experience(frame, basis).table
    assert table["expected"].item() == pytest.approx(-np.log(0.7) * 364 / 365)


def test_missing_labels_are_a_group_and_no_amount_has_no_ratio(flat):
    frame = alike(4, 4, site=["b", None, " ", "a"], pension=[0.0, 1.1, 2.3, 3.7])
    with pytest.warns(ms.DataWarning, match="'site' is empty in rows 1, 2"):
        table = ms.experience(frame, flat, by="site", amounts="pension").table
    assert list(table["deaths"].items()) == [("a", 1), ("b", 1), ("(missing)", 2)]
    assert table["ratio"].isna().tolist() == [False, True, False]
    with pytest.warns(ms.DataWarning, match="is empty"):
        assert ms.experience(alike(4, site=None), flat, by="site").table["deaths"].item() == 4


def test_age_bands_and_a_column_of_that_name(bases):
    with pytest.warns(ms.DataWarning, match="not the column 'age'"):
        study = ms.experience(lives().assign(age=1), bases, by="age", age_bands=[75, 90])
    assert list(study.table.index) == ["under 75", "75–89", "90+"]


def test_the_other_sex_is_doubted_unless_the_sexes_are_compared():
    men = ms.datasets.load_denmark("male").select(ages=(60, 89), years=(2000, 2012))
    fit, frame = ms.LeeCarter(men).fit(), alike(2, sex=["M", "F"] * 20)
    with pytest.warns(ms.DataWarning, match="'F' is compared with 'Denmark, male'"):
        ms.experience(frame, fit)
    assert "other sex" in ms.experience(frame, fit, by="sex").notes[0]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"pay": [1, -2, None]}, {"amounts": "pay"}, r"rows 1 \(-2\), 2 \(nan\): 'pay' is not"),
        ({"pay": [1, "1,200", 3]}, {"amounts": "pay"}, r"row 1 \('1,200'\)"),
        ({"pay": pd.Timestamp("2020-01-01")}, {"amounts": "pay"}, "not an amount"),
        ({"sex": ["M", "x", None]}, {}, r"rows 1 \('x'\), 2 .* none of \['male', 'female'\]"),
        ({}, {"population": "kind"}, "population='kind' must name one column"),
        ({}, {"by": ["site"]}, "by='site' must name one column"),
        ({}, {"amounts": np.ones(3)}, "must name one column"),
        ({}, {"period": 2021}, "period must be two years"),
        ({}, {"period": ("soon", None)}, "period must be a date"),
        ({}, {"period": (2022, 2020)}, "End it later"),
        ({}, {"period": (2000, 2001)}, "No life was observed"),
        ({}, {"by": "age", "age_bands": [80, 70]}, "rising first ages"),
        ({}, {"full_credibility": 0}, "above 0"),
        ({}, {"basis": pd.Series(0.1, AGES)}, r"ms.Basis\(table, year\)"),
    ],
)
def test_faults_are_named(bases, columns, options, message):
    with pytest.raises(ValueError, match=message):
        ms.experience(alike(1, 3, **{"sex": "F"} | columns), **{"basis": bases} | options)


def test_users_text_stays_text(flat):
    frame = alike(4, **{"<i>": ["=1+1", "<b>$a_&$"] * 20, "pay_%": 1.0})
    study = ms.experience(frame, flat, by="<i>", amounts="pay_%")
    summary = study.summary()
    assert "<b>" not in summary.as_html()
    assert "&lt;i&gt;" in summary.as_html()
    assert r"\$a\_\&\$" in summary.as_latex()
    assert r"pay\_\%" in summary.as_latex()
    assert "\n'=1+1," in summary.as_csv()
    figure = study.plot()
    figure.canvas.draw()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), study.table["ratio"])
