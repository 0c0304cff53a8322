"""Portfolios against single annuities, sums over a life table, and the moments of finite lives."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.base.errors import ForecastWarning
from mortstat.risk import expected


def book_of(**columns):
    return ms.Portfolio(pd.DataFrame({name: np.atleast_1d(v) for name, v in columns.items()}))


@pytest.fixture(scope="module")
def res(denmark):
    return ms.CBD(denmark).fit()


@pytest.fixture(scope="module")
def paths(res):
    return res.simulate_paths(10, 200, rng=0)


@pytest.fixture(scope="module")
def fixed(res):
    """Many paths that are all the central projection, so that only luck varies."""

    class Still:
        def refit(self, values):
            return self

        def mean(self, steps, exog=None):
            return process.mean(steps)

        def cov(self, steps):
            return 0 * process.cov(steps)

        def simulate(self, steps, repetitions, seed, **_):
            return np.repeat(self.mean(steps)[:, :, None], repetitions, axis=2)

    process = res.fit_dynamics().period.engine
    return res.simulate_paths(1, 4000, res.fit_dynamics(Still()), rng=0)


@pytest.mark.parametrize("timing", [{}, {"frequency": 12}, {"frequency": 4, "advance": True}])
def test_a_book_is_the_sum_of_its_annuities(paths, timing):
    rows = pd.DataFrame(
        {
            "age": [60, 61.5, 65, 65, 65.3, 101, 120.5],
            "pension": [1, 2, 3, 4, 5, 6, 7.0],
            "count": [3, 1, 2.5, 1, 1, 1, 1],
            "start_age": [67, 64.5, None, 60, None, None, None],
            "term": [None, 10, None, None, 5, None, None],
            "escalation": [0.02, -0.01, 0, None, 0.03, 0, 0],
        }
    )
    curve, total = ms.Curve({1: 0.01, 20: 0.03}), 0
    for row in rows.fillna({"start_age": 0, "term": 100, "escalation": 0}).itertuples():
        terms = {"deferral": max(row.start_age - row.age, 0), "term": row.term}
        one = paths.annuity(row.age, curve, escalation=row.escalation, **terms, **timing)
        total += row.count * row.pension * one
    assert_allclose(ms.Portfolio(rows).value(paths, curve, **timing), total, rtol=1e-12)


def test_infants_age_groups_and_an_open_group():
    data = ms.datasets.load_denmark("female").select(ages=(0, 89), years=(1990, 2012))
    groups = pd.Series(data.ages // 5 * 5 + (data.ages.isin(range(1, 5))), data.ages)
    deaths, exposures = (each.groupby(groups).sum() for each in (data.deaths, data.exposures))
    res = ms.LeeCarter(ms.MortalityData(deaths, exposures, open_ended=True)).fit()
    for age in (0, 0.5, 62, 84.5, 85, 97.25):
        found = book_of(age=age, pension=1).value(res, frequency=2)
        assert_allclose(found, res.annuity(age, frequency=2), rtol=1e-12)


def test_part_of_a_period_is_paid_in_part(res):
    found = book_of(age=60, pension=1, start_age=64.75).value(res)
    assert_allclose(found, 0.25 * res.annuity(60, deferral=4) + 0.75 * res.annuity(60, deferral=5))


@pytest.mark.parametrize("timing", [{}, {"frequency": 12}, {"frequency": 4, "advance": True}])
def test_a_term_runs_from_the_start_age(res, paths, timing):
    terms = {"pension": 1, "start_age": 65, "term": 10, "escalation": 0.03}
    running = book_of(age=70, **terms)
    running.save(file := io.BytesIO())
    left = paths.annuity(70, term=5, escalation=0.03, **timing)
    for book in (running, ms.load(io.BytesIO(file.getvalue()))):
        assert_allclose(book.value(paths, **timing), left)
    for lives in ("expected", "simulated"):
        flows = running.cash_flows(paths, lives=lives, rng=0, **timing)
        assert list(flows.columns) == list(range(2013, 2018))
        for age in (75, 75.5, 90):
            ended = book_of(age=age, spouse_age=70, spouse_share=0.5, **terms)
            assert not ended.value(paths, lives=lives, rng=0, **timing).any()
    assert ended.value(res, **timing) == 0 == ended.cash_flows(res, **timing).sum()


def test_a_pension_in_payment_rises_and_ends_on_its_own_anniversaries(res):
    book = book_of(age=72.75, pension=4, start_age=65, term=10, escalation=0.1)
    amounts = [1, *[1.1] * 4, *[1.21] * 4]
    assert_allclose(book.value(res, frequency=4), quarterly(res, 72.75, amounts))


def quarterly(res, age, amounts):
    """The value of these amounts at the ends of successive quarters."""
    rates = [res.life_table(year=2013 + date // 4)["mx"][int(age + date / 4)] for date in range(9)]
    return np.exp(-np.cumsum(rates) / 4) * 1.04 ** -(np.arange(1, 10) / 4) @ amounts


def alive(res, age):
    """Survival to the end of years 1 to 62."""
    rates = res.life_table(cohort=2013 - age, age=age)["mx"].to_numpy()
    return np.pad(np.exp(-rates.cumsum()), (0, 62 - len(rates)))


def test_spouses_and_death_benefits(res):
    wives = ms.CBD(ms.datasets.load_denmark("female").select(ages=(55, 98))).fit()
    he, she, years = alive(res, 70), alive(wives, 66), np.arange(1, 63)
    book = book_of(
        age=70,
        population="M",
        pension=10,
        escalation=0.02,
        death_benefit=100,
        spouse_age=66,
        spouse_population="Female",
        spouse_share=0.6,
    )
    flows = 10 * 1.02 ** (years - 1) * (he + 0.6 * she * (1 - he)) - 100 * np.diff(he, prepend=1)
    both = {"female": wives, "male": res}
    assert_allclose(book.value(both), flows @ 1.04**-years)
    found = book.cash_flows(both)
    assert list(found.index) == list(range(2013, 2068))
    assert_allclose(found, flows[:55], atol=1e-12)


def test_a_spouse_shares_what_is_left_of_a_term_and_cover_runs_from_now(res):
    he, she, discounts = alive(res, 70), alive(res, 66), 1.04 ** -np.arange(1, 63)
    book = book_of(
        age=70, start_age=65, term=10, pension=1, death_benefit=9, spouse_age=66, spouse_share=0.5
    )
    pension = (he + 0.5 * she * (1 - he))[:5] @ discounts[:5]
    assert_allclose(book.value(res), pension - 9 * np.diff(he, prepend=1)[:10] @ discounts[:10])


def test_one_sex_on_the_other_s_fit_warns(res, paths):
    women = ms.CBD(ms.datasets.load_denmark("female").select(ages=(60, 98))).fit()
    one, spouse = {"age": 70, "pension": 1}, {"spouse_age": 68, "spouse_share": 0.5}
    couple = book_of(**one, **spouse, sex="M", spouse_sex="F")
    for book, futures, named in [
        (book_of(**one, sex="F"), res, "'F'"),
        (book_of(**one, population="Retired women"), paths, "'Retired women'"),
        (book_of(**one, **spouse, spouse_sex="F"), res, "'F'"),
        (book_of(**one), {"female": res}, "'female'"),
        (couple, {"male": res, "female": res}, "'female'"),
        (couple, ms.joint({"male": women, "female": res}), "'female'"),
    ]:
        for call in (book.value, book.cash_flows):
            with pytest.warns(ms.DataWarning, match=f"{named} is .* 'Denmark, male'") as heard:
                call(futures)
            assert len(heard) == 1
    assert couple.value({"male": res, "female": women}) > book_of(**one, sex="M").value(res)
    assert book_of(**one, population="staff").value(women) == pytest.approx(women.annuity(70))


def test_insurance_is_one_less_the_discount_on_an_annuity(paths):
    cover = book_of(age=70.25, death_benefit=1).value(paths, frequency=12)
    due = paths.annuity(70.25, frequency=12, advance=True)
    assert_allclose(cover, 1 - 12 * (1 - 1.04 ** (-1 / 12)) * due)
    rates = paths.rates()
    term = book_of(age=60, death_benefit=1, term=2).value(paths, [1.0, 1.0])
    assert_allclose(term, 1 - np.exp(-rates[:, 0, 0] - rates[:, 1, 1]))


@pytest.mark.parametrize("timing", [{}, {"frequency": 12, "advance": True}])
def test_many_ages_are_interpolated_closely(res, monkeypatch, timing):
    rng, paths = np.random.default_rng(0), res.simulate_paths(1, 20, rng=0)
    ages = rng.uniform(65, 85, 110)
    frame = pd.DataFrame({"age": ages, "spouse_age": ages - rng.uniform(0, 5, 110)}).assign(
        pension=rng.lognormal(size=110),
        spouse_share=0.5,
        start_age=70,
        guarantee=5,
        death_benefit=2,
    )
    book = ms.Portfolio(frame, date="2013-05-15")
    central, close = book.value(res, **timing), book.value(paths, **timing)
    monkeypatch.setattr(expected, "MOST_EXACT_AGES", 300)
    assert_allclose(central, book.value(res, **timing), rtol=1e-13)
    assert 0 < (close - book.value(paths, **timing)).abs().max() < close.std() / 500


@pytest.mark.parametrize("count", [10, 100_000])
def test_the_variance_of_finite_lives(res, fixed, count):
    dying = -np.diff(np.append(alive(res, 90), 0), prepend=1)
    paid = np.append(0, np.cumsum(1.04 ** -np.arange(1, 63)))
    mean, variance = dying @ paid, dying @ paid**2 - (dying @ paid) ** 2
    values = book_of(age=90, pension=1, count=count).value(fixed, lives="simulated", rng=1)
    assert abs(values.mean() - count * mean) < 4 * np.sqrt(count * variance / len(values))
    assert_allclose(values.var(), count * variance, rtol=0.08)


def test_a_sample_of_lives_keeps_the_variance_of_unequal_pensions(res, fixed):
    amounts = np.random.default_rng(0).lognormal(0, 1.2, 20_000)
    one = book_of(age=95, pension=1).value(fixed, lives="simulated", rng=2).var()
    values = book_of(age=np.full(20_000, 95), pension=amounts).value(
        fixed, lives="simulated", rng=3
    )
    assert_allclose(values.var(), one * amounts @ amounts, rtol=0.12)


@pytest.mark.parametrize("timing", [{}, {"frequency": 12}, {"frequency": 2, "advance": True}])
def test_simulated_lives_average_to_the_expected(res, fixed, timing):
    book = book_of(
        age=[93.4, 88, 95.9],
        count=[40, 30, 30],
        pension=[1, 2, 0],
        death_benefit=[0, 1, 3],
        start_age=[0, 90.5, 0],
        term=[np.nan, np.nan, 2.5],
        spouse_age=[90.7, np.nan, np.nan],
        spouse_share=[0.5, 0, 0],
    )
    flows = book.cash_flows(fixed, lives="simulated", rng=0, **timing)
    gap = (flows.mean() - book.cash_flows(res, **timing)) / flows.sem()
    assert gap[:15].abs().max() < 4
    assert_allclose(book.value(fixed, 0.0, lives="simulated", rng=0, **timing), flows.sum(axis=1))


def test_the_summary_says_when_few_paths_lie_in_the_tail(res):
    book = ms.Portfolio(pd.DataFrame({"age": [85], "pension": [1]}))
    paths = res.simulate_paths(5, 400, rng=0)
    assert "99.5% holds only 2 of the 400 paths" in book.summary(paths, rng=0).extra_txt
    assert "tail beyond" not in book.summary(paths, rng=0, alpha=0.025).extra_txt


def test_the_summary_names_the_years_that_any_population_passes_over(res):
    book = ms.Portfolio(pd.DataFrame({"age": 85, "pension": 1, "population": ["a", "b"]}))
    dynamics = {"a": None, "b": res.fit_dynamics(outliers=[2010])}
    paths = {name: res.simulate_paths(5, 200, each, rng=0) for name, each in dynamics.items()}
    assert "passes over 2010" in book.summary(paths, rng=0).extra_txt


def test_summary(res, paths):
    book = book_of(age=[65, 100], pension=[1000, 10], count=[50, 1], name=["a", "b"])
    text, values = str(book.summary(paths, 0.03, rng=0, alpha=0.05)), book.value(paths, 0.03)
    duration = -1.03 * (book.value(res, 0.030001) / book.value(res, 0.03) - 1) / 1e-6
    luck = ((book.value(paths, 0.03, lives="simulated", rng=0) - values) ** 2).mean()
    for figure in (
        f"{book.value(res, 0.03):,.0f}",
        f"{duration:.2f} years",
        f"{values.nlargest(10).mean():,.0f}",
        f"{luck / (luck + values.var()):.1%}",
        "Kannisto's curve: row 1",
        "not used: name",
    ):
        assert figure in text
    band = ms.simultaneous_band(book.cash_flows(paths, advance=True))
    assert band.coverage >= 0.95


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": [65, np.nan]}, "row 1: the age is missing"),
        ({"age": [1950, 65]}, r"row 0 \(1950\): age is not an age"),
        ({"age": [65, "old"]}, r"row 1 \('old'\): age is not a number"),
        ({"age": [59.5, 121]}, r"rows 0 \(59.5\), 1 \(121\): .* ages 60–120"),
        ({"pension": [-1, np.nan]}, r"row 0 \(-1\): pension is neg.*\nIn row 1: there is no pens"),
        ({"term": [0, 1]}, "row 0 .*term"),
        ({"escalation": [0, 2]}, "row 1 .*percentage"),
        ({"spouse_age": [60, 60]}, "no spouse_share"),
        ({"spouse_share": [0.5, 0]}, "row 0: .*no column spouse_age"),
        ({"spouse_age": [60, 40], "spouse_share": [1, 1]}, r"row 1 \(40\): the spouse_age is out"),
        ({"spouse_age": [60, 60], "spouse_share": [1, 50]}, "Write 0.5"),
        ({"population": ["male", "female"]}, "these futures are of one"),
        ({"Age": [1, 2]}, "two columns for age"),
    ],
)
def test_faulty_rows_are_named(paths, change, message):
    with pytest.raises(ValueError, match=message):
        book_of(**{"age": [65, 70], "pension": [1, 1]} | change).value(paths)


def test_doubtful_input_is_pointed_out():
    with pytest.warns(ms.DataWarning, match="'escalaton' .* not used"):
        book_of(age=65, pension=1, escalaton=0.02)
    with pytest.warns(ms.DataWarning, match="row 1: .*no spouse's pension"):
        book_of(age=[65, 65], pension=[1, 1], spouse_age=[60, np.nan], spouse_share=[1, 1])


def test_futures_that_do_not_fit(res, paths, denmark):
    book = book_of(age=[65, 70], pension=[1, 1], population=["a", "b"], count=[1, 0.5])
    earlier = res.refit(denmark.select(years=(None, 2010)))
    for futures, keywords, message in [
        ({"a": paths, "b": res.simulate_paths(1, 5)}, {}, "numbers of paths differ"),
        ({"a": res, "b": earlier}, {}, "first forecast years differ"),
        ({"a": paths, "c": paths}, {}, r"row 1 \('b'\): the population is none"),
        ({"a": paths, "b": res}, {}, "is valued on paths"),
        ({"a": res, "b": res}, {"lives": "simulated"}, "simulate_paths"),
        ({"a": paths, "b": paths}, {"lives": "simulated"}, "row 1 .*not whole"),
    ]:
        with pytest.raises(ValueError, match=message):
            book.value(futures, **keywords)
    with pytest.raises(TypeError, match="give them to simulate_paths"):
        book.value({"a": paths, "b": paths}, jump_off="actual")


def test_a_book_keeps_its_own_copy_and_is_saved(res):
    frame = pd.DataFrame({"age": [65.0, 70], "pension": 1, "population": ["a", None]}, ["x", "y"])
    book = ms.Portfolio(frame)
    frame.iloc[0, 0] = 90
    book.save(file := io.BytesIO())
    again = ms.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(again.to_frame(), book.to_frame())
    assert_allclose(again.value(res), res.annuity(65) + res.annuity(70))


def test_a_doubtful_forecast_warns_once(denmark, edited):
    shocked = edited(denmark, deaths=[(np.s_[:, 2012], 1.4 * denmark.deaths[2012])])
    res, book = ms.CBD(shocked).fit(), book_of(age=90, pension=1)
    with pytest.warns(ForecastWarning) as heard:
        book.value(res), book.cash_flows(res), res.annuity(65)
    assert len(heard) == 1
    res = res.refit(shocked)
    with pytest.warns(ForecastWarning) as heard:
        ms.one_year_var(res, book, alpha=0.1, repetitions=10, rng=0, jump_off="actual")
    assert len(heard) == 1


def test_a_missing_population_is_told_from_an_empty_or_unknown_one(denmark):
    fits = dict.fromkeys(["male", "female"], ms.LeeCarter(denmark).fit())
    frame = pd.DataFrame({"age": [70] * 3, "pension": 1, "spouse_age": 68, "spouse_share": 0.5})
    with pytest.raises(ms.DataError, match="no column population or sex") as caught:
        ms.Portfolio(frame).value(fits)
    assert "no column spouse_population or spouse_sex" in str(caught.value)
    assert "row" not in str(caught.value)
    with pytest.raises(ms.DataError, match=r"(?s)row 1: the spouse_population is empty.*2 \('X'\)"):
        ms.Portfolio(frame.assign(sex="M", spouse_sex=["F", None, "X"])).value(fits)
