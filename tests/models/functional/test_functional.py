"""The functional model and product-ratio. Choosing orders is slow, so most tests give them."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import mortstat as ms
from mortstat.dynamics import fit_process
from mortstat.models.functional.curves import _rising

pytestmark = pytest.mark.filterwarnings("ignore::mortstat.ForecastWarning")
WALK = (0, 1, 0)


@functools.cache
def danes(sex="male"):
    return ms.datasets.load_denmark(sex).select(ages=(40, 94))


def walking(res):
    return {"dynamics": res.fit_dynamics(WALK)}


def simulated(lives):
    """Ages 0–110+ whose exposures die out, and their true rates."""
    ages, years = np.arange(111), np.arange(1990, 2020)
    odds = 3e-5 * np.exp(0.1 * ages)
    curve = (
        0.004 * (ages == 0) + 2e-4 + 6e-4 * np.exp(-(((ages - 22) / 6) ** 2)) + odds / (1 + odds)
    )
    true = curve[:, None] * np.exp(-0.02 * np.outer(1 - ages / 120, years - 1990))
    exposures = np.floor(lives * np.exp(-true.cumsum(axis=0)))
    deaths = np.random.default_rng(0).poisson(exposures * true)
    labels = [*map(str, ages[:-1]), "110+"]
    return ms.MortalityData(*(pd.DataFrame(x, labels, years) for x in (deaths, exposures))), true


def test_smoothing_recovers_the_true_rates_through_zeros_and_empty_cells():
    data, true = simulated(20_000)
    assert (data.exposures.loc[110] == 0).any()
    assert (data.deaths.loc[1:14] == 0).any(axis=None)
    res = ms.Functional(data, 2).fit()
    errors = np.log(res.smoothed_rates / true)
    assert np.sqrt((errors.loc[60:95] ** 2).mean(axis=None)) < 0.025
    assert errors.loc[100:].abs().max(axis=None) < 0.4
    # Where deaths are few, the last years keep their own level.
    both = res.smoothed_rates * data.exposures, data.deaths
    fitted, actual = (each.loc[1:30, 2010:].sum().sum() for each in both)
    assert fitted == pytest.approx(actual, rel=0.05)
    assert res.forecast(50, **walking(res)).max(axis=None) < 1


def test_a_dip_in_old_age_is_levelled_and_an_earlier_one_is_kept():
    data = danes()
    dips = 1 - 0.8 * sum(np.exp(-(((data.ages.to_numpy() - x) / 4) ** 2)) for x in (52, 80))
    dipped = ms.MortalityData(data.deaths.mul(dips, axis=0), data.exposures)
    slopes = np.log(ms.Functional(dipped, 1).fit().smoothed_rates).diff()
    assert (slopes.loc[66:] > -1e-9).all(axis=None)
    assert (slopes.loc[50] < 0).all()


def test_the_rising_curve_is_the_nearest_one():
    rng = np.random.default_rng(0)
    theta, root, slopes = rng.normal(size=6), rng.normal(size=(9, 6)), np.diff(np.eye(6), axis=0)
    wanted = minimize(
        lambda x: np.sum((root @ (x - theta)) ** 2),
        np.zeros(6),
        constraints={"type": "ineq", "fun": lambda x: slopes @ x},
        tol=1e-12,
    ).x
    assert_allclose(_rising(theta, root.T @ root, slopes), wanted, atol=1e-5)


@pytest.mark.parametrize("weight", [None, 0.1])
def test_the_components_are_those_of_the_weighted_curves(weight):
    res = ms.Functional(danes(), 3, weight).fit()
    curves, weights = np.log(res.smoothed_rates.to_numpy()), (1 - (weight or 0)) ** np.arange(39)
    mean = np.average(curves, axis=1, weights=weights[::-1])
    centred = curves - mean[:, None]
    values, vectors = np.linalg.eigh((centred * weights[::-1] ** 2) @ centred.T)
    first = vectors[:, :-4:-1]
    assert_allclose(res.age_effects["alpha"], mean)
    assert_allclose(np.abs(res.age_effects.iloc[:, 1:]), np.abs(first), atol=1e-8)
    assert_allclose(np.log(res.fitted_rates()), mean[:, None] + first @ first.T @ centred)
    assert_allclose(res.explained, values[:-4:-1] / values.sum())
    assert weight is None or len(res.plot_params(1).axes) == 3


def test_paths_carry_the_scores_the_residual_and_then_the_noise():
    res = ms.Functional(danes(), 1).fit()
    dynamics = res.fit_dynamics()
    process = fit_process(res.period_index, "auto")
    assert dynamics.period.order == [process.order]
    residuals = np.log(res.smoothed_rates / res.fitted_rates()).to_numpy()
    beta = res.age_effects["beta1"].to_numpy()
    cov = np.outer(beta, beta) * process.engine.cov(1).item() + residuals @ residuals.T / 39
    limits = np.log(res.get_forecast(1, dynamics=dynamics).conf_int(0.3173105))
    assert_allclose((limits["upper"] - limits["lower"])[2013] / 2, cov.diagonal() ** 0.5, 1e-4)
    paths = res.simulate_paths(2, 4000, dynamics, rng=0)
    logs, scale = np.log(paths.rates()), np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    assert_allclose(np.cov(logs[:, :, 0].T) / scale, cov / scale, atol=0.08)
    assert_allclose(paths.trajectories(age=50), np.exp(logs[:, 10]))
    # Over the past, the crude rates strayed from the fit as far as observed paths do.
    crude = res.simulate_paths(1, 2000, dynamics, rng=0, observed=True).rates()[:, :, 0]
    noise = np.log(crude).var(axis=0) - beta**2 * process.engine.cov(1).item()
    past = (np.log(danes().rates / res.fitted_rates()) ** 2).mean(axis=1)
    assert noise[25:].mean() == pytest.approx(past.iloc[25:].mean(), rel=0.3)


def test_rates_alone_groups_and_gaps():
    data = ms.datasets.load_denmark("male").group(ages=5, top=85)
    res = ms.Functional(data, 2).fit()
    assert_allclose(res.smoothed_rates.loc[85], data.rates.loc[85], rtol=0.002)
    alone = ms.Functional(ms.MortalityData.from_rates(data.rates), 2).fit()
    assert_allclose(alone.fitted_rates().loc[50:], res.fitted_rates().loc[50:], rtol=0.05)
    with pytest.raises(ms.DataError, match="bootstrap needs exposures"):
        alone.bootstrap(2)
    deaths = data.deaths
    deaths.loc[20:, 1990] = np.nan
    with pytest.warns(ms.DataWarning, match="most ages missing: 1990"):
        holed = ms.Functional(ms.MortalityData(deaths, data.exposures), 2).fit()
    assert holed.period_index.index[holed.period_index["kappa1"].isna()].tolist() == [1990]
    forecasts = (each.forecast(5, **walking(each)).loc[50:] for each in (holed, res))
    assert_allclose(*forecasts, rtol=0.01)


def test_bad_input():
    with pytest.raises(ms.DataError, match=r"fewer than order=6\. Give order=4"):
        ms.Functional(danes().select(years=(2008, 2012))).fit()
    with pytest.raises(ms.DataError, match="at least 4 ages"):
        ms.Functional(danes().select(ages=(60, 62)))
    with pytest.raises(ValueError, match="weight must lie strictly between 0 and 1"):
        ms.Functional(danes(), weight=1)
    with pytest.raises(ms.DataError, match="The ratios have 0 components"):
        ms.ProductRatio({"a": danes(), "b": danes()}).fit()


def test_a_bootstrap_keeps_the_components_signs_and_order():
    res = ms.Functional(danes(), 3).fit()
    drawn = res.bootstrap(4, rng=0).params.filter(like="beta").to_numpy().reshape(4, 3, -1)
    overlaps = drawn @ res.age_effects.to_numpy()[:, 1:]
    # No rotation brings them nearer than one whose overlaps are symmetric and positive.
    assert_allclose(overlaps, overlaps.swapaxes(1, 2), atol=1e-9)
    assert (np.linalg.eigvalsh(overlaps) > 0).all()
    assert ((overlaps[:, 0, 0] > 0.99) & (overlaps[:, 0, 0] < 1)).all()


def test_a_pair_has_one_ratio_which_stays_bounded():
    both = {sex: danes(sex) for sex in ("male", "female")}
    res = pickle.loads(pickle.dumps(ms.ProductRatio(both, 1).fit()))
    men, women = (np.log(ms.Functional(d, 1).fit().smoothed_rates) for d in both.values())
    for sign in (1, -1):  # the product, then the ratio
        curves = (men + sign * women).to_numpy()
        mean = curves.mean(axis=1, keepdims=True)
        first = np.linalg.svd(curves - mean)[0][:, :1]
        fitted = np.log(res["male"].fitted_rates()) + sign * np.log(res["female"].fitted_rates())
        assert_allclose(fitted, mean + first @ first.T @ (curves - mean), atol=1e-9)
    far = np.log(res["male"].forecast(400) / res["female"].forecast(400)).iloc[:, -1]
    assert far.between((men - women).min(axis=1), (men - women).max(axis=1)).all()
    paths = res.simulate_paths(200, 500, rng=0)
    logs = [np.log(paths[sex].trajectories(age=45)) for sex in both]
    spread = (logs[0] - logs[1]).std()
    assert spread.iloc[-1] == pytest.approx((men - women).loc[45].std(), rel=0.25)
    assert logs[0].iloc[:, -1].std() > 3 * spread.iloc[-1]
    assert_array_equal(
        res["male"].simulate_paths(200, 500, rng=0).annuity(65), paths["male"].annuity(65)
    )


def test_a_larger_group_has_a_model_for_each_ratio_on_the_shared_cells():
    group = {sex: danes(sex) for sex in ("male", "female")}
    group["all"] = ms.datasets.load_denmark("total").select(ages=(40, 98))
    with pytest.warns(ms.DataWarning, match="all is cut to ages 40–94 in 1974–2012"):
        res = ms.ProductRatio(group, 1).fit()
    assert list(res.period_index) == ["K1", "male:kappa1", "female:kappa1", "all:kappa1"]
    effects, scores = res.age_effects, res.period_index.loc[2000]
    eta = effects["all:alpha"] + effects["B1"] * scores["K1"]
    eta += effects["all:beta1"] * scores["all:kappa1"]
    assert_allclose(np.log(res["all"].fitted_rates()[2000]), eta)


def test_a_stationary_process_may_be_nearly_a_random_walk():
    trending = pd.Series(np.arange(60) + np.random.default_rng(0).normal(0, 0.3, 60))
    process = fit_process(trending, "stationary")
    assert process.order[1] == 0
    assert process.engine.mean(1).item() == pytest.approx(trending.iloc[-1], abs=2)
