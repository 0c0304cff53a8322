"""The ensemble with a reference group, on rates whose right forecast can be worked out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms
from mortstat.forecast import constants
from mortstat.models.combined import borrowing

SEXES = ("male", "female")


# The long-run pace, so that nothing reverts.
def made_up(level=0.0, pace=-0.015, ages=(60, 89), years=(1980, 2009), lives=1e7, rng=None):
    """Gompertz rates that pass through `level` in 2009, and change at a steady pace."""
    x, t = np.arange(ages[0], ages[1] + 1), np.arange(years[0], years[1] + 1)
    deaths = lives * np.exp(level - 10.5 + 0.1 * x[:, None] + pace * (t - 2009))
    deaths = deaths if rng is None else rng.poisson(deaths)
    return ms.MortalityData(deaths, np.full(deaths.shape, lives), ages=x, years=t)


def change(forecaster, steps=21):
    return np.log(forecaster.forecast(steps)).diff(steps - 1, axis=1).iloc[:, -1]


@pytest.fixture(scope="module")
def both():
    return {sex: ms.datasets.load_denmark(sex).select(ages=(60, 98)) for sex in SEXES}


@pytest.fixture(scope="module")
def joint(both):
    return ms.ensemble(both)


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_the_pace_is_the_documented_mean_and_the_gap_closes():
    data, group = made_up(), [made_up(-0.3, -0.03), made_up(-0.3 + 1e-3, -0.03)]
    ens = ms.ensemble(data, reference=group)
    share = 0.28 * 2 / 3
    pace, closed = (1 - share) * -0.015 + share * -0.03, -0.3 * (1 - np.exp(-0.02 * 20))
    assert_allclose(change(ens), 20 * pace + closed, atol=0.002)
    row = ens.summary().tables[-1].data[1]
    expected = [
        100 * (1 - share) * -0.015,
        100 * share * -0.03,
        5 * closed,
        100 * pace + 5 * closed,
    ]
    assert [float(cell) for cell in row[1:]] == pytest.approx(expected, abs=0.02)


def test_a_population_below_the_frontier_is_not_pushed_up():
    assert_allclose(change(ms.ensemble(made_up(), reference=[made_up(0.5)])), -0.3, atol=0.001)


def test_nothing_after_the_origin_is_used(denmark):
    total = ms.datasets.load_denmark("total")
    deaths = total.deaths
    deaths.loc[:, 2001:] *= 3
    data = denmark.select(years=(None, 2000))
    fits = [
        ms.ensemble(data, reference=[x]) for x in (total, ms.MortalityData(deaths, total.exposures))
    ]
    assert_array_equal(*(each.simulate_paths(3, 9, rng=0).rates() for each in fits))


def grouped(data):
    return ms.MortalityData(
        *(f.groupby(f.index // 5 * 5).sum() for f in (data.deaths, data.exposures)), age_widths=5
    )


@pytest.mark.parametrize(
    ("reference", "within"),
    [
        (made_up(-0.2, -0.02, ages=(30, 100), years=(1950, 2030)), 0.001),
        (made_up(-0.2, -0.02, years=(1970, 2003)), 0.001),
        (grouped(made_up(-0.2, -0.02)), 0.005),
        (ms.MortalityData.from_rates(made_up(-0.2, -0.02).rates), 0.005),
    ],
)
def test_an_odd_reference_says_the_same(reference, within):
    plain = ms.ensemble(made_up(), reference=made_up(-0.2, -0.02))
    assert_allclose(
        change(ms.ensemble(made_up(), reference=[reference])), change(plain), atol=within
    )


def test_the_pull_fades_past_the_references_ages():
    moved = change(ms.ensemble(made_up(), reference=[made_up(-0.2, -0.02, ages=(60, 70))])) + 0.3
    assert moved[60] < -0.07
    assert abs(moved[89]) < 0.001
    assert moved.diff().abs().max() < 0.02


def test_a_useless_reference_is_named(small):
    alone = ms.ensemble(small).forecast(5)
    itself = ms.ensemble(small, reference=[ms.datasets.load_denmark("male")])
    assert "is the population itself" in " ".join(itself.summary().notes)
    assert_array_equal(itself.forecast(5), alone)
    for other, reason in (
        (made_up(years=(1950, 1990)), "no data for the 10"),
        (made_up(ages=(20, 40)), "no deaths at ages"),
    ):
        with pytest.warns(ms.DataWarning, match=f"Mine is left out: it has {reason}"):
            assert_array_equal(ms.ensemble(small, reference={"Mine": other}).forecast(5), alone)
    for wrong in ("DNK", [small.rates], 3):
        with pytest.raises(ValueError, match="reference must be"):
            ms.ensemble(small, reference=wrong)


@pytest.mark.filterwarnings("ignore:Not estimable")
def test_a_thin_populations_own_trend_is_hardly_believed():
    thin = made_up(lives=100, rng=np.random.default_rng(0))
    shares = borrowing.borrow(thin, [], borrowing.pool(thin, {"all": made_up(-0.1)})[0]).shares
    assert shares[0].max() < constants.OWN_SHARE / 2
    assert shares[1] == pytest.approx(0.14, abs=0.001)


@pytest.mark.parametrize("sex", SEXES)
def test_pension_ages_do_not_depend_on_the_ages_loaded(sex):
    old, every = (ms.ensemble(ms.datasets.load_denmark(sex).select(ages=(x, 98))) for x in (60, 0))
    values = [each.life_expectancy(65, year=2069, basis="period") for each in (old, every)]
    assert values[0] == pytest.approx(values[1], abs=0.5)
    assert change(every, 50).loc[55:64].diff().abs().max() < 0.05


def test_the_oldest_ages_stay_believable(denmark):
    band = ms.ensemble(denmark).simultaneous_band("adjusted", 0.1, repetitions=2000, rng=0)
    today = denmark.rates.loc[98, 2003:].mean()
    assert 0.4 * today < band.lower.iloc[-1] < today < band.upper.iloc[-1] < 1.9 * today


def test_the_sexes_do_not_cross(both, joint):
    apart = [ms.ensemble(data).simulate_paths(60, 200, rng=0).rates() for data in both.values()]
    assert (apart[0] < apart[1]).any()
    assert (joint["male"].forecast(150) > joint["female"].forecast(150)).all(axis=None)
    paths = joint.simulate_paths(60, 200, rng=0)
    assert (paths["male"].rates() > paths["female"].rates()).all()


def test_the_sexes_share_their_years_but_not_their_noise(joint):
    paths = joint.simulate_paths(2, 3000, rng=0)
    moves = [paths[s].trajectories("life_expectancy", age=65).diff(axis=1)[2014] for s in SEXES]
    assert 0.6 < np.corrcoef(moves)[0, 1] < 0.95  # their past changes correlate at 0.82
    assert_array_equal(joint["male"].simulate_paths(2, 3000, rng=0).rates(), paths["male"].rates())
    crude = joint.simulate_paths(2, 3000, rng=0, observed=True)
    noise = [(crude[s].trajectories(age=80) / paths[s].trajectories(age=80))[2013] for s in SEXES]
    assert abs(np.corrcoef(noise)[0, 1]) < 0.06
    assert np.mean(noise) == pytest.approx(1, abs=0.003)


def test_shocks_are_decided_together(both):
    men = both["male"]
    shocked = ms.MortalityData(men.deaths * (1 + 0.3 * (men.years == 2012)), men.exposures)
    ens = ms.ensemble(both | {"male": shocked})
    assert ens.outliers == ens["female"].outliers == [2012]


def test_it_is_saved_refitted_and_backtested(both, monkeypatch):
    reference = {sex: [made_up(ages=(60, 98), years=(1970, 2012))] for sex in SEXES}
    ens = ms.ensemble(both, reference=reference)
    saved, expected = pickle.dumps(ens["male"]), ens["male"].simulate_paths(20, 6, rng=0).rates()
    early = {sex: data.select(years=(None, 2005)) for sex, data in both.items()}
    assert_array_equal(
        *(
            x["male"].forecast(3)
            for x in (ens.refit(early), ms.ensemble(early, reference=reference))
        )
    )
    assert len(ens.plot_reference().axes[0].lines) == 3
    result = ms.backtest(ms.ensemble, both, origins=2010, repetitions=100, rng=0)
    assert result.failures.empty
    for name in filter(str.isupper, dir(constants)):
        monkeypatch.setattr(constants, name, 0.5)
    assert_array_equal(pickle.loads(saved).simulate_paths(20, 6, rng=0).rates(), expected)


def test_bad_groups(both):
    men, women = both.values()
    for group, options, message in (
        ({"male": men}, {}, "two or more"),
        ({"male": men, "female": women.select(years=(None, 2010))}, {}, "same last year"),
        ({"male": men, "female": women.select(ages=(60, 90))}, {}, "same ages"),
        (both, {"reference": [men]}, "a list for each of male, female"),
    ):
        with pytest.raises(ValueError, match=message):
            ms.ensemble(group, **options)
    uneven = {"north": men, "south": women.select(ages=(70, 90), years=(1990, None))}
    with pytest.warns(ms.DataWarning, match="leaves out: north 1983–1989.*lookback=23"):
        other = ms.ensemble(uneven)
    assert other["north"].annuity(65) == ms.ensemble(uneven, lookback=23)["north"].annuity(65)
    assert isinstance(other["south"].fitted_rates(), pd.DataFrame)
    assert other.simulate_paths(2, 3)["south"].rates().shape == (3, 21, 2)


def test_the_summary_names_ages_that_are_mostly_noise(hmd):
    data = hmd("CZE", ages=(60, None), years=(1990, 2019))
    assert "from age 101 rest on too few deaths" in " ".join(ms.ensemble(data).summary().notes)
