"""Joint paths: of a group's model, and of separate fits."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

import mortstat as ms
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.group import GroupForecaster


@pytest.fixture(scope="module")
def separate(both):
    return {name: ms.LeeCarter(data).fit() for name, data in both.items()}


def reopened(thing):
    thing.save(file := io.BytesIO())
    return ms.load(io.BytesIO(file.getvalue()))


def test_the_sexes_paths_correlate_as_their_past_did(separate):
    paths = ms.joint(separate).simulate_paths(10, 20_000, rng=0)
    ends = [np.log(paths[sex].trajectories(age=75)[2022]) for sex in separate]
    past = [fit.period_index["kappa1"].diff() for fit in separate.values()]
    assert past[0].corr(past[1]) == pytest.approx(0.82, abs=0.005)
    assert ends[0].corr(ends[1]) == pytest.approx(past[0].corr(past[1]), abs=0.01)


def test_joining_leaves_each_fit_its_own_forecast(both):
    fits = {"male": ms.M6(both["male"], clip=3).fit(), "female": ms.LeeCarter(both["female"]).fit()}
    fits["smooth"] = ms.APCI(both["female"]).fit()
    res = ms.joint(fits)
    for name, fit in fits.items():
        ours, theirs = (each.get_forecast(15).conf_int() for each in (res[name], fit))
        assert np.asarray(ours) == pytest.approx(np.asarray(theirs))


def test_a_member_has_the_paths_that_it_has_in_the_group(li_lee):
    options = {"steps": 5, "repetitions": 50, "rng": 3, "observed": True}
    together = li_lee.simulate_paths(**options)
    for name in li_lee:
        assert np.array_equal(
            li_lee[name].simulate_paths(**options).rates(), together[name].rates()
        )


def test_noise_is_each_members_own(few):
    res = ms.CommonFactor({"a": few["male"], "b": few["male"]}).fit()
    plain, noisy = (res.simulate_paths(1, 4000, rng=0, observed=each) for each in (False, True))
    noise = [(noisy[n].trajectories(age=72) / plain[n].trajectories(age=72))[2013] for n in res]
    assert abs(noise[0].corr(noise[1])) < 0.05


def test_li_lee_paths_follow_its_equation(li_lee):
    paths, effects = li_lee.simulate_paths(8, 20, rng=0)["female"], li_lee.age_effects.loc[70]
    common, own = (paths.trajectories(index) for index in ("kappa1", "kappa2"))
    eta = effects["female:alpha"] + effects["B"] * common + effects["female:beta"] * own
    assert np.log(paths.trajectories(age=70)).to_numpy() == pytest.approx(eta.to_numpy())
    assert common.equals(li_lee.simulate_paths(8, 20, rng=0)["male"].trajectories("kappa1"))


@pytest.mark.parametrize("method", ["chebyshev", "adjusted", "conformal"])
def test_a_joint_band_holds_fresh_joint_paths(li_lee, method):
    bands = li_lee.simultaneous_band(method, cohort=1950, steps=15, rng=0)
    assert bands.contains(li_lee.simulate_paths(15, rng=1)).mean() == pytest.approx(0.95, abs=0.01)


def test_a_deviation_that_does_not_revert_is_named_and_can_be_made_to(both):
    # Men's rates leave the common trend ever faster.
    growth = np.exp(-0.01 * 1.1 ** np.arange(39))
    group = both | {"male": ms.MortalityData(both["male"].deaths * growth, both["male"].exposures)}
    res = ms.LiLee(group).fit()
    with pytest.warns(
        EstimationWarning, match=r"not coherent: the AR coefficient is 1\.\d+ for male:kappa"
    ):
        res.fit_dynamics()
    dynamics = res.fit_dynamics(coherent=0.9)
    assert dynamics.period.ar[0].diagonal()[1:].max() == pytest.approx(0.9)
    assert dynamics.period.drift.tolist()[1:] == [0, 0]
    assert not any("coherent:" in each for each in res.check_forecast(dynamics).findings)
    assert any("not coherent" in each for each in res.check_forecast().findings)
    assert any("not coherent" in each for each in res["male"].check_forecast().findings)


def test_common_data_that_end_later_are_known_in_the_forecast(both):
    common = ms.MortalityData(
        *(sum(getattr(d, x) for d in both.values()) for x in ("deaths", "exposures"))
    )
    res = ms.LiLee({n: d.select(years=(None, 2009)) for n, d in both.items()}, common).fit()
    dynamics = res.fit_dynamics(coherent=True)
    paths = res.simulate_paths(6, 4000, dynamics, rng=0)["male"].trajectories("kappa1")
    known = res.period_index["K"].loc[2010:]
    assert paths[known.index].to_numpy() == pytest.approx(np.tile(known, (4000, 1)))
    assert paths[2014].var() == pytest.approx(2 * dynamics.period.sigma.loc["K", "K"], rel=0.08)


def test_common_data_that_end_earlier_are_carried_on(both):
    common = both["male"].select(years=(None, 2010))
    res = ms.LiLee({"a": both["female"], "b": both["female"].select(ages=(70, 90))}, common).fit()
    index = res.period_index["K"]
    assert index[2012] - index[2010] == pytest.approx(2 * (index[2010] - index[1974]) / 36)
    process = res.fit_dynamics(coherent=True).period
    assert process.nobs == 36
    first = process.intercept["K"] + index[2012]
    assert res["a"].forecast(1, "kappa1", dynamics=res.fit_dynamics(coherent=True))[2013] == (
        pytest.approx(first)
    )


def test_a_member_that_ends_early_learns_from_the_others(both, separate):
    short = ms.LeeCarter(both["female"].select(years=(None, 2011))).fit()
    res = ms.joint({"male": separate["male"], "female": short})
    process, index = res.fit_dynamics().period, res.period_index
    (own, cross), drift = process.sigma.iloc[0], process.drift
    surprise = index["male:kappa1"].diff()[2012] - drift.iloc[0]
    expected = index["female:kappa1"][2011] + drift.iloc[1] + cross / own * surprise
    assert res["female"].forecast(1, "kappa1")[2012] == pytest.approx(expected)
    assert res["male"].forecast(1, "kappa1")[2013] == pytest.approx(
        index.iloc[-1, 0] + drift.iloc[0]
    )


def test_a_shock_in_one_member_is_passed_over_in_all(both):
    shock = np.where(both["male"].years == 2012, 1.4, 1)
    group = both | {"male": ms.MortalityData(both["male"].deaths * shock, both["male"].exposures)}
    res = ms.CommonAgeEffect(group).fit()
    dynamics, index = res.fit_dynamics(outliers="auto"), res.period_index["female:kappa"]
    assert dynamics.outliers == [2012]
    expected = index[2011] + 2 * (index[2011] - index[1974]) / 37
    assert res["female"].forecast(1, "kappa1", dynamics=dynamics)[2013] == pytest.approx(expected)
    assert res.refit(group, dynamics=dynamics)["female"].forecast(1, "kappa1")[2013] == (
        pytest.approx(expected)
    )


def test_joint_bootstraps_add_to_the_spread(few, thinned):
    fits = {name: ms.CBD(thinned(data, 0.2)).fit() for name, data in few.items()}
    boots = fits | {"male": fits["male"].bootstrap(50, rng=0)}
    alone = boots["male"].simulate_paths(3, 8000, rng=0).trajectories(age=72).std()
    joined = ms.joint(boots).simulate_paths(3, 8000, rng=0)["male"].trajectories(age=72).std()
    assert joined.to_numpy() == pytest.approx(alone.to_numpy(), rel=0.05)


def test_everything_is_saved(few, both, li_lee, separate):
    made = [
        li_lee,
        ms.JointKappa(few).fit(),
        ms.joint(separate),
        ms.CommonFactor(few).fit().bootstrap(3),
    ]
    for res in made:
        dynamics = res.fit_dynamics(
            weights={2005: 0.5}, outliers=[2003], **({"coherent": True} if res is li_lee else {})
        )
        options = {"steps": 4, "repetitions": 9, "rng": 0, "parameter_uncertainty": True}
        before = res["female"].simulate_paths(dynamics=dynamics, **options).rates()
        after = reopened(res["female"]).simulate_paths(dynamics=reopened(dynamics), **options)
        assert after.rates() == pytest.approx(before, rel=1e-12)


def test_a_member_refits_with_the_others_cut_to_its_years(few):
    cut = {name: data.select(years=(None, 2009)) for name, data in few.items()}
    member = ms.JointKappa(few).fit()["male"].refit(cut["male"])
    pd.testing.assert_frame_equal(
        member.fitted_rates(), ms.JointKappa(cut).fit()["male"].fitted_rates()
    )


def test_refusals(both, li_lee, separate):
    res = ms.joint(separate)
    early = {name: data.select(years=(None, 2011)) for name, data in both.items()}
    short = ms.CommonFactor(early).fit()
    with pytest.raises(KeyError, match="no member 'men'"):
        res.simulate_paths(observed={"men": True})
    for call, message in [
        (lambda: ms.joint({"male": separate["male"]}), "at least two members"),
        (lambda: ms.joint(separate | {"x": ms.CBD(both["male"])}), r"x is a CBD.*Call \.fit"),
        (lambda: ms.joint(separate | {"x": li_lee["male"]}), "x is a FittedMember with no period"),
        (lambda: res.fit_dynamics(coherent=True), "Li-Lee's own process"),
        (lambda: res.fit_dynamics(rank=1), 'belong to period="vecm"'),
        (lambda: res.fit_dynamics(cohort=(1, 0, 0)), "no cohort index"),
        (lambda: res.simulate_paths(dynamics=li_lee.fit_dynamics(coherent=True)), "another fit"),
        (lambda: res["male"].forecast(dynamics=separate["male"].fit_dynamics()), "another fit"),
        (lambda: li_lee.fit_dynamics(coherent=1.5), "strictly between"),
        (lambda: short["male"].refit(both["male"]), "A new year needs every member"),
        (lambda: ms.LiLee(early, early["male"]).fit().refit(both), "would learn nothing"),
        (lambda: li_lee.fit_dynamics(prune=True), "need an order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("method", ["simulate_paths", "simultaneous_band", "check_forecast"])
def test_a_group_takes_the_keywords_of_one_population(method):
    one, group = (
        inspect.signature(getattr(each, method)) for each in (Forecaster, GroupForecaster)
    )
    assert list(one.parameters) == list(group.parameters)


def test_a_member_refuses_a_misspelt_name(small):
    group = ms.joint({"a": ms.CBD(small).fit(), "b": ms.LeeCarter(small).fit()})
    with pytest.raises(KeyError, match="no member 'A'"):
        group["a"].simulate_paths(2, 5, observed={"A": True})


def test_a_refit_refuses_dynamics_that_it_would_drop(small):
    fit = ms.CBD(small).fit()
    nation = ms.average([fit, ms.LeeCarter(small).fit()], [1, 1])
    group = ms.joint({"book": ms.Relative(small, nation, static="1").fit(), "nation": nation})
    with pytest.raises(ValueError, match="must be a dict by member name"):
        group.refit({"book": small, "nation": small}, dynamics=fit.fit_dynamics())
