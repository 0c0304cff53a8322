import numpy as np
import pytest

import mortstat as ms


def places(data, **keywords):
    effects = ms.DevelopmentFactors(data, **keywords).fit().effects
    return [tuple(row) for row in effects.iloc[:, :5].itertuples(index=False)]


def test_effects_without_noise_are_recovered_exactly(sim):
    period = (sim.year == 1985) & (sim.age >= 60)
    cohort = (sim.born >= 1925) & (sim.born <= 1930) & (sim.year >= 1970)
    age = (sim.age >= 32) & (sim.age <= 38) & (sim.year >= 1980) & (sim.year <= 2000)
    effect = period * (0.1 + 0.004 * (sim.age - 74.5)) - 0.04 * cohort + 0.05 * age
    res = ms.DevelopmentFactors(sim.data(effect, seed=None)).fit()
    assert res.effects.iloc[:, :5].to_numpy().tolist() == [
        ["age", 32, 38, 1980, 2000],
        ["period", 1985, 1985, 60, 89],
        ["cohort", 1925, 1930, 1970, 2009],
    ]
    np.testing.assert_allclose(res.effects["size"], [0.05, 0.1, -0.04])
    np.testing.assert_allclose(res.effects["slope"], [0, 0.004, 0])
    assert res.params["baseline"] == pytest.approx(-0.015)


def test_planted_effects_are_found_in_noise(sim):
    period = (sim.year == 1985) & (sim.age >= 50) & (sim.age < 80)
    cohort = (sim.born >= 1925) & (sim.born <= 1930)
    hits = np.zeros(2)
    for seed in range(20):
        found = places(sim.data(0.08 * period - 0.04 * cohort, seed=seed))
        hits[0] += any(
            each[:2] == ("period", 1985) and abs(each[3] - 50) <= 3 and abs(each[4] - 79) <= 3
            for each in found
        )
        hits[1] += any(each[:3] == ("cohort", 1925, 1930) for each in found)
    assert hits.min() >= 18


def test_one_cohort_and_its_rebound_stay_apart(sim):
    found = places(sim.data(0.08 * (sim.born == 1920) - 0.08 * (sim.born == 1921)))
    assert [each[:3] for each in found] == [("cohort", 1920, 1920), ("cohort", 1921, 1921)]


@pytest.mark.parametrize("deaths", [1, 20, 2000])
def test_noise_rarely_gives_an_effect(sim, deaths):
    assert np.mean([len(places(sim.data(deaths=deaths, seed=seed))) for seed in range(20)]) < 0.5


def test_a_lower_threshold_finds_more(sim):
    assert len(places(sim.data(), threshold=3)) > len(places(sim.data())) + 3


def test_england_and_wales(hmd):
    res = ms.DevelopmentFactors(hmd("GBRCENW", ages=(0, 99), years=(1959, 2008))).fit()
    effects = res.effects
    cohorts, periods = (effects[effects["kind"] == kind] for kind in ("cohort", "period"))
    assert len(effects) <= 60
    assert len(cohorts.query("first == 1920 and last == 1920 and size > 0")) == 1
    assert len(cohorts.query("1925 <= first <= 1929 and 1934 <= last <= 1938 and size < 0")) == 1
    assert len(periods.query("span_first >= 45")) >= 10
    # The paper's table 1, from an earlier vintage of the data.
    np.testing.assert_allclose(res.moments["factors"], [-0.643, 2.653, 0.339, 3.861], atol=0.25)
    assert abs(res.moments.loc["mean", "residuals"]) < 0.1
    assert res.moments.loc["std", "residuals"] < 1.8
