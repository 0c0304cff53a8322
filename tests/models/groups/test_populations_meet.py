"""A population's forecast is not spoilt by the ages, years or sex of those beside it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms
from mortstat.base.errors import recorded_warnings
from mortstat.risk.capital.next_year import NextYear

LIVES = ms.Portfolio(
    pd.DataFrame({"age": [70, 75], "pension": 1, "population": ["male", "female"]})
)


def danes(sex="male", ages=(65, 95), years=(1985, 2012)):
    return ms.datasets.load_denmark(sex).select(ages=ages, years=years)


def scaled(reference, share, ages, years=(2005, 2012)):
    """A book whose rates are exactly that share of its reference's fitted ones."""
    lives = reference.model.mortality_data.select(ages=ages, years=years).exposures
    return ms.MortalityData(share * lives * reference.fitted_rates().reindex_like(lives), lives)


def test_above_its_ages_a_books_difference_fades_in_a_straight_line():
    nation = ms.LeeCarter(danes()).fit()
    book = ms.Relative(scaled(nation, 0.8, (65, 75)), nation, static="1").fit()
    ratio = (book.forecast(3, close="kannisto") / nation.forecast(3)).loc[:95]
    wanted = 0.8 ** np.interp(ratio.index, [75, 110], [1, 0])
    assert_allclose(ratio, np.tile(wanted[:, None], 3), rtol=1e-6)
    assert book.life_table(close=None).index[-1] == 75


@pytest.mark.parametrize("model", [ms.LeeCarter, ms.CBD])
def test_a_book_like_its_reference_has_its_values_by_every_route(model):
    nation, life = model(danes()).fit(), ms.Portfolio(pd.DataFrame({"age": [70], "pension": 1}))
    book = ms.Relative(scaled(nation, 1, (65, 75)), nation, static="1").fit()

    def values(res):
        paths = res.simulate_paths(5, 50, rng=0)
        return [
            res.life_expectancy(65),
            *res.annuity_quantiles(70, method="lower"),
            *paths.annuity(70.5),
            *life.value(paths),
            *paths.trajectories(age=85).iloc[0],
            ms.average([res, res], "equal").annuity(70),
            ms.joint({"it": res, "nation": nation})["it"].annuity(70),
        ]

    assert_allclose(values(book), values(nation), rtol=1e-6)


def test_a_book_is_averaged_with_a_fit_of_its_own_short_table():
    nation = ms.LeeCarter(danes()).fit()
    data = danes(ages=(65, 85))
    parts = [ms.Relative(data, nation, static="1").fit(), ms.CBD(data).fit()]
    tables = [each.forecast(2, close="kannisto").loc[:95] for each in parts]
    mixed = ms.average(parts, "equal").forecast(2, close="kannisto").loc[:95]
    assert_allclose(mixed, np.sqrt(tables[0] * tables[1]))


def test_swedish_women_as_their_own_book(hmd):
    nation = ms.LeeCarter(hmd("SWE", "female", (60, 99), (1985, 2019))).fit()
    book = ms.Relative(hmd("SWE", "female", (60, 75), (2012, 2019)), nation, static="1").fit()
    assert book.life_expectancy(65) == pytest.approx(nation.life_expectancy(65), abs=0.05)


@pytest.mark.parametrize("years", [(2007, 2012), (1985, 1992)])
def test_a_short_member_leaves_the_others_their_history(years):
    men, women = ms.LeeCarter(danes()).fit(), ms.CBD(danes("female", years=years)).fit()
    both = ms.joint({"male": men, "female": women})
    limits = [res.get_forecast(20).conf_int() for res in (both["male"], men)]
    assert_allclose(*limits, rtol=1e-9)
    boot = ms.joint({"male": men.bootstrap(5, rng=0), "female": women})
    assert boot["male"].annuity_quantiles(70, repetitions=500, rng=0)[0.5] == (
        pytest.approx(men.annuity(70), rel=0.005)
    )
    with pytest.warns(ms.DataWarning, match=r"estimated on \d+–\d+.*leaves out: male"):
        both.fit_dynamics([(0, 1, 0)] * 3)


@pytest.mark.filterwarnings("ignore::mortstat.ForecastWarning")
def test_a_common_index_has_the_drift_of_all_its_years():
    res = ms.CommonFactor({"male": danes(), "female": danes("female", years=(1985, 1992))}).fit()
    index = res.period_index["K"]
    drift = index.diff().mean()
    assert_allclose(res["male"].forecast(2, "kappa1"), index[2012] + drift * np.array([1, 2]))
    # The women's future starts with what is known of the index.
    wanted = [*index.loc[1993:], index[2012] + drift]
    assert_allclose(res["female"].forecast(21, "kappa1"), wanted)
    assert not res["female"].get_forecast(20).se_mean.to_numpy().any()


def test_a_total_follows_the_sexes_and_leaves_them_as_they_were():
    three = {sex: danes(sex) for sex in ("total", "male", "female")}
    pair = {sex: three[sex] for sex in ("male", "female")}
    paths = [ms.ensemble(g).simulate_paths(5, 20, rng=0, observed=True) for g in (three, pair)]
    for sex in pair:
        assert_array_equal(paths[0][sex].rates(), paths[1][sex].rates())
    ens, lives = ms.ensemble(three), {sex: data.exposures[2012] for sex, data in three.items()}
    deaths = {sex: ens[sex].forecast(10)[2022] * lives[sex] for sex in three}
    assert_allclose(deaths["total"], deaths["male"] + deaths["female"], rtol=1e-4)
    other = ms.ensemble({**pair, "elsewhere": danes(ages=(70, 90))})
    assert "draw nearer to women's" in str(other.summary())


def test_borrowing_from_the_other_sex_is_said():
    with pytest.warns(ms.DataWarning, match="is female, and the population male"):
        ms.ensemble(danes(), reference=[danes("female")])


def test_stacking_sees_no_reference_after_its_origins():
    data, total = danes(), ms.CBD(danes("total")).fit()
    fits = [ms.Relative(data, total).fit(), ms.LeeCarter(data).fit()]

    def honest(seen):
        return ms.Relative(seen, ms.CBD(danes("total", years=(1985, seen.years[-1]))).fit()).fit()

    class Honest(type(fits[0])):
        def _as_of(self, changes):
            return honest(danes(years=(1985, changes.until)))

    by_hand = Honest(fits[0].model, fits[0]._fit, fits[0]._options)
    weights = [ms.average([each, fits[1]], "stacking").weights for each in (fits[0], by_hand)]
    assert_allclose(*weights, atol=1e-6)


def test_capital_reads_no_references_real_next_year(edited):
    data, total = danes(years=(1985, 2008)), danes("total")
    poisoned = edited(total, deaths=[(np.s_[:, 2009:], 0.7 * total.deaths.loc[:, 2009:])])
    life = ms.Portfolio(pd.DataFrame({"age": [70], "pension": 1}))
    found = [
        ms.one_year_var(ms.ensemble(data, reference=[each]), life, 0.04, 0.1, 10, rng=0).values
        for each in (total, poisoned)
    ]
    assert_array_equal(*found)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda book, seen: ms.average([book, ms.CBD(seen).fit()], "equal"),
        lambda book, seen: ms.joint({"book": book, "other": ms.CBD(seen).fit()})["book"],
        lambda book, seen: book.bootstrap(2, rng=0),
        lambda book, seen: ms.CommonFactor({"it": seen, "later": danes("female")}).fit()["it"],
    ],
)
def test_hindsight_is_found_however_deep(wrap):
    nation = ms.LeeCarter(danes("total")).fit()

    def model(seen):
        return wrap(ms.Relative(seen, nation, static="1").fit(), seen)

    with pytest.warns(ms.DataWarning, match="run to 2012, so it sees the years"):
        ms.backtest({"it": model}, danes(), lookback=20, origins=[2008], steps=1, repetitions=50)


def test_capital_of_books_on_the_two_sex_ensemble_follows_a_refit_by_hand(monkeypatch):
    years, simulated = [], NextYear.simulated
    monkeypatch.setattr(NextYear, "simulated", lambda *a: years.append(simulated(*a)) or years[-1])

    def scheme(nations, books):
        ens = ms.ensemble(nations, outliers=[])
        return ms.joint({s: ms.Relative(d, ens[s], static="1").fit() for s, d in books.items()})

    sexes = ("male", "female")
    nations = {sex: danes(sex) for sex in sexes}
    books = {sex: danes(sex, (65, 80), (2005, 2012)) for sex in sexes}
    found = ms.one_year_var(scheme(nations, books), LIVES, 0.04, 0.1, 10, rng=0)
    later = [year.extended(year.deaths[0]) for year in years]
    with recorded_warnings():
        again = scheme(*(dict(zip(sexes, each, strict=True)) for each in (later[2:], later[:2])))
        assert found.values[0] == pytest.approx(LIVES.value(again, year=2013))
    stale = {sex: danes(sex, (65, 80), (2005, 2010)) for sex in sexes}
    with pytest.raises(ValueError, match="Fit all to the same last year"):
        ms.one_year_var(scheme(nations, stale), LIVES)


def test_the_ensemble_takes_a_file_as_read(hmd):
    with recorded_warnings() as heard:
        ens = ms.ensemble(hmd("EST"))
    assert all("Not estimable" in message for _, message in heard)
    short = ms.ensemble(hmd("EST", ages=(0, 99)))
    assert ens.life_expectancy(65) == pytest.approx(short.life_expectancy(65), abs=0.15)


def test_a_death_in_a_few_days_of_exposure_does_not_derail_a_fit(edited):
    data = edited(
        danes(),
        deaths=[(np.s_[95, :], 0), ((95, 2010), 0.3)],
        exposures=[(np.s_[95, :], 0), ((95, 2010), 0.05)],
    )
    res = ms.GAPC(data, period="1").fit()
    assert res.fitted_rates().loc[95, 2010] == pytest.approx(6, rel=1e-4)


def danish(sex, last=2012):
    return ms.datasets.load_denmark(sex).select(ages=(65, 89), years=(1985, last))


def test_a_longer_members_last_years_may_be_trusted_in_part():
    alone = ms.LeeCarter(danish("male"), weights={2010: 0, 2011: 0, 2012: 0.3}).fit()
    both = ms.joint({"men": alone, "women": ms.LeeCarter(danish("female", 2009)).fit()})
    assert both["men"].life_expectancy(65) == pytest.approx(alone.life_expectancy(65), abs=0.02)


def test_one_fit_under_two_dynamics_is_not_merged_in_silence():
    res = ms.LeeCarter(danish("male")).fit()
    other = res.refit(danish("male"), dynamics=res.fit_dynamics(outliers=[2012]))
    with pytest.warns(UserWarning, match="a and b are one fit with different default dynamics"):
        ms.joint({"a": res, "b": other})


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_a_books_outliers_are_added_to_its_references_own_dynamics():
    nation = ms.LeeCarter(danish("total")).fit()
    options = {"years": (2000, 2012), "outliers": [2012]}
    nation = nation.refit(danish("total"), dynamics=nation.fit_dynamics(**options))
    for reference in (nation, ms.ensemble(danish("total"), outliers=[2012])):
        book = ms.Relative(danish("male"), reference, period="1").fit()
        asked = (options if reference is nation else {}) | {"outliers": [2003, 2012]}
        explicit = book.fit_dynamics(outliers=[2003], reference=reference.fit_dynamics(**asked))
        assert_allclose(
            book.forecast(9, dynamics=book.fit_dynamics(outliers=[2003])),
            book.forecast(9, dynamics=explicit),
        )


def test_capital_takes_the_next_years_covariate_from_exog():
    res, lives = ms.LeeCarter(danish("male")).fit(), pd.DataFrame({"age": [70], "pension": [1]})
    cycle = pd.Series(np.sin(np.arange(100.0)), np.arange(1985, 2085), name="cycle")
    past, whole = (
        ms.one_year_var(
            res,
            ms.Portfolio(lives),
            0.04,
            0.1,
            100,
            0,
            dynamics=res.fit_dynamics(exog=x),
            exog=cycle,
        )
        for x in (cycle.loc[:2012], cycle)
    )
    assert_allclose(past.values, whole.values)


def test_a_process_that_forecasts_nan_is_refused():
    class FromTheLast:
        def refit(self, values):
            self.last = values[-1]
            return self

        def mean(self, steps, exog=None):
            return np.tile(self.last, (steps, 1))

        cov = simulate = mean

    with pytest.raises(ValueError, match="FromTheLast forecasts NaN"):
        ms.LeeCarter(danish("male")).fit().fit_dynamics(FromTheLast(), outliers=[2012])
