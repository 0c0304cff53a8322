"""Jumps against enumeration and R, and the local trend against statsmodels."""

import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.statespace.structural import UnobservedComponents

import mortstat as ms
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.structural.jumps import JumpEngine, JumpEstimate

KINDS = ["transitory", "permanent"]


def planted(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    jumps = (rng.random(n) < 0.1) * rng.normal(8, 3, n)
    walk = rng.normal(-1, 1, n).cumsum()
    return pd.Series(walk + (jumps.cumsum() if kind == "permanent" else jumps)), jumps


def enumerated(fit, kind, values):
    """Over every pattern of jumps: the likelihood, each year's chance, and the next year's mean."""
    (n, k), rows = values.shape, np.flatnonzero(~np.isnan(values[:, 0]))
    drift, _, (p,), mean, sd, _ = np.split(fit.params, np.cumsum([k, k, 1, k, k]))
    summing = np.tri(n + 1)
    lasting = summing if kind == "permanent" else np.eye(n + 1)
    contrast = np.eye(n + 1)[[*rows[1:], n]] - np.eye(n + 1)[rows[0]]
    seen = (values[rows[1:]] - values[rows[0]]).ravel()
    patterns = np.array(list(itertools.product([0, 1], repeat=n)))
    walk = contrast @ summing
    jumps = contrast @ lasting * np.insert(1.0 * patterns, n, p, axis=1)[:, None]
    centres = np.kron(walk.sum(axis=1), drift) + np.kron(jumps.sum(axis=2), mean)
    covs = np.kron(walk @ walk.T, fit.parameters.sigma)
    covs = covs + np.kron(jumps @ jumps.swapaxes(1, 2), np.outer(sd, sd))
    errors, known = seen - centres[:, :-k], covs[:, :-k, :-k]
    surprises = np.linalg.solve(known, errors[:, :, None])
    densities = np.exp(-(errors * surprises[:, :, 0]).sum(axis=1) / 2)
    weights = densities / np.sqrt(np.linalg.det(2 * np.pi * known))
    weights *= np.where(patterns, p, 1 - p).prod(axis=1)
    means = values[rows[0]] + centres[:, -k:] + (covs[:, -k:, :-k] @ surprises)[:, :, 0]
    shares = weights / weights.sum()
    return np.log(weights.sum()), shares @ patterns, shares @ means


@pytest.fixture(scope="module", params=itertools.product(KINDS, [1, 2]), ids=str)
def small(request):
    """Given parameters on ten years with gaps, which start and end in doubtful jumps."""
    kind, k = request.param
    rng = np.random.default_rng(4)
    values = rng.standard_normal((20, k)).cumsum(axis=0)
    own = [0.8, *rng.normal(0, 0.3, k), *rng.normal(1, 0.5, 2 * k)]
    fit = JumpEstimate(read_sample(values), kind, np.append(own, [-0.5, 0.3, -0.2][: 2 * k - 1]))
    values = values[:10] + np.array([2, 0, 0, 3, 4, 0, 0, 2, 3, 0])[:, None]
    values[[5, 9]] = np.nan
    fit.sample, fit.nobs = read_sample(values), 7
    return fit, JumpEngine(fit.sample, [fit])


def test_the_filter_is_the_sum_over_all_patterns(small):
    fit, engine = small
    llf, chances, mean = enumerated(fit, fit.kind, fit.sample.values)
    known = ~np.isnan(engine.posterior[0])
    assert fit.llf == pytest.approx(llf)
    assert known.sum() == (8 if fit.kind == "transitory" else 7)
    assert_allclose(engine.posterior[0][known], chances[known])
    assert_allclose(engine.mean(1)[0], mean)


def assert_moments(paths, mean, cov, tolerance):
    flat, cov = paths.reshape(mean.size, -1), cov.reshape(mean.size, -1)
    spread = np.sqrt(cov.diagonal())
    assert_allclose((flat.mean(axis=1) - mean.ravel()) / spread, 0, atol=tolerance)
    assert_allclose((np.cov(flat) - cov) / spread / spread[:, None], 0, atol=tolerance)


def test_paths_have_the_stated_moments(small):
    _, engine = small
    assert_moments(engine.simulate(3, 100_000, 0), engine.mean(3), engine.cov(3), 0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_planted_jumps_are_recovered(kind):
    series, jumps = planted(kind, 200)
    process = ms.Jumps(kind).fit(series)
    assert list(process.params.index) == ["drift", "sigma", "probability", "jump_mean", "jump_sd"]
    assert (np.abs(process.params - [-1, 1, 0.1, 8, 3]) < 3 * process.bse).all()
    assert process.bse["drift"] == pytest.approx(1 / np.sqrt(200), rel=0.15)
    assert set(np.flatnonzero(jumps > 5)) <= set(process.jump_years)
    assert process.probabilities[jumps == 0].mean() < 0.02
    assert process.resid.std().iloc[0] == pytest.approx(1, abs=0.1)
    known, drawn = (
        process.engine.simulate(200, 1000, 0, parameter_uncertainty=x)[-1, 0] for x in (False, True)
    )
    # As many years ahead as behind: the drift's error doubles the variance.
    assert drawn.var() / known.var() == pytest.approx(2, rel=0.2)


def test_standard_errors_are_those_of_the_mixture():
    series, _ = planted("permanent", 150)
    process, changes = ms.Jumps("permanent").fit(series), np.diff(series)

    def llf(params):
        drift, sigma, p, mean, sd = params
        calm = (1 - p) * multivariate_normal.pdf(changes, drift, sigma**2)
        return np.log(
            calm + p * multivariate_normal.pdf(changes, drift + mean, sigma**2 + sd**2)
        ).sum()

    cov = np.linalg.inv(-approx_hess(process.params.to_numpy(), llf))
    assert_allclose(process.cov_params(), cov, rtol=1e-2, atol=1e-6)


def test_england_and_wales_from_1900(hmd):
    index = ms.LeeCarter(hmd("GBRCENW", "male", (20, 89), (1900, 2016))).fit().period_index
    permanent, transitory = ms.Jumps("permanent").fit(index), ms.Jumps().fit(index)
    # R's optim, from 40 starts.
    assert permanent.llf == pytest.approx(-317.3611, abs=1e-3)
    assert_allclose(permanent.params, [-1.2579, 2.5877, 0.1368, -0.048, 10.492], atol=1e-3)
    assert {1918, 1940} <= set(transitory.jump_years)
    assert max(transitory.jump_years) < 1960


def test_a_calm_series_says_so():
    with pytest.warns(EstimationWarning, match="do not identify the jumps"):
        process = ms.Jumps("permanent").fit(np.random.default_rng(0).normal(size=40).cumsum())
    assert "do not identify" in str(process.summary())


def test_a_run_of_jumps_at_the_end_warns():
    walk = pd.Series(np.random.default_rng(0).normal(-1, 1, 34).cumsum(), range(1990, 2024))
    walk.loc[2020:2022] += [15, 17, 13]
    with pytest.warns(EstimationWarning, match="ends in a run of jumps, 2020–2022"):
        ms.Jumps().fit(walk.loc[:2022])
    with pytest.warns(EstimationWarning, match="ends in a run of jumps, 2020–2022"):
        ms.Jumps().fit(walk, outliers=[2023])
    assert ms.Jumps().fit(walk).jump_years == [2020, 2021, 2022]
    assert ms.Jumps().fit(walk.loc[:2020]).jump_years == [2020]


@pytest.fixture(scope="module")
def shocked():
    both = {}
    for sex in ("male", "female"):
        data = ms.datasets.load_denmark(sex).select(ages=(70, 85))
        deaths = data.deaths
        deaths[[1990, 2012]] *= [1.3, 1.4]
        both[sex] = ms.MortalityData(deaths, data.exposures)
    return both


def test_a_forecast_starts_from_the_walk(shocked):
    res = ms.LeeCarter(shocked["male"]).fit()
    dynamics = res.fit_dynamics(ms.Jumps())
    assert dynamics.period.jump_years == [1990, 2012]
    assert not dynamics.period.gaussian
    assert res.check_forecast(dynamics=dynamics).ok
    assert not res.check_forecast().ok
    calm = res.life_expectancy(70, dynamics=res.fit_dynamics(outliers=[1990, 2012]))
    assert res.life_expectancy(70, dynamics=dynamics) == pytest.approx(calm, abs=0.25)
    paths = res.simulate_paths(5, 50, dynamics, rng=0, parameter_uncertainty=True)
    again = pickle.loads(pickle.dumps(dynamics))
    longer = res.simulate_paths(8, 50, again, rng=0, parameter_uncertainty=True)
    assert_array_equal(longer.rates()[:, :, :5], paths.rates())
    bars = [bar.get_height() for bar in dynamics.period.plot().axes[1].patches]
    assert_allclose(bars, dynamics.period.probabilities)


def test_a_group_jumps_together(shocked):
    group = ms.CommonAgeEffect(shocked).fit()
    paths = group.simulate_paths(1, 2000, group.fit_dynamics(ms.Jumps()), rng=0)
    men, women = (paths[sex].rates()[:, 0, 0] for sex in shocked)
    jumped = men > 1.2 * np.median(men)
    assert jumped.mean() == pytest.approx(2 / 39, abs=0.015)
    assert (women[jumped] > 1.15 * np.median(women)).all()


@pytest.fixture(scope="module")
def wandering():
    rng = np.random.default_rng(1)
    noise, walk, turn = rng.standard_normal((3, 120)) * [[1], [0.8], [0.2]]
    series = pd.Series(noise + (walk + turn.cumsum()).cumsum())
    series[[1, 40, 41, 42, 119]] = np.nan
    return series


def test_the_local_trend_is_that_of_statsmodels(wandering):
    process = ms.LocalTrend().fit(wandering)
    model = UnobservedComponents(wandering, "local linear trend", loglikelihood_burn=3)
    theirs = model.fit(disp=False, cov_type="approx")
    assert process.params.index.equals(theirs.params.index)
    assert_allclose(process.params, theirs.params, rtol=2e-3)
    assert_allclose(process.bse, theirs.bse, rtol=1e-2)
    assert_allclose([process.llf, process.tsa.llf], theirs.llf, atol=1e-3)
    assert_allclose(process.drifts.iloc[:, 0], theirs.smoothed_state[1], atol=2e-3)
    assert process.drift.iloc[0] == pytest.approx(process.drifts.iloc[-1, 0])
    forecast = process.tsa.get_forecast(30)
    assert_allclose(process.engine.mean(30)[:, 0], forecast.predicted_mean, rtol=1e-6)
    assert_allclose(np.einsum("titi->t", process.engine.cov(30)), forecast.var_pred_mean, rtol=1e-6)
    errors = process.tsa.standardized_forecasts_error[0, 50:119] * process.sigma.iloc[0, 0] ** 0.5
    assert_allclose(process.resid.loc[50:].iloc[:, 0], errors, atol=1e-5)


def test_a_local_trend_in_several_series(gappy, brute_force, monkeypatch):
    process = ms.LocalTrend().fit(gappy)
    same = {name: getattr(process, name) for name in ("order", "ar", "ma", "sigma")}
    llf, _, mean, cov = brute_force(SimpleNamespace(drift=[0, 0], **same), gappy, 4)
    assert process.llf == pytest.approx(llf)
    assert process.aic == pytest.approx(2 * 5 - 2 * llf)
    # Ten lags of 2 × 2 correlations, less the two MA coefficients that the series share.
    assert process.diagnose().tests.loc["portmanteau", "df"] == 38
    assert_allclose(process.engine.mean(4), mean)
    # With no doubt of the variances, the paths that draw them are the ordinary ones.
    (fit,) = process.engine.estimates
    monkeypatch.setattr(fit, "draw_points", lambda n, rng: (fit.point[None], np.zeros(n, int)))
    assert_moments(
        process.engine.simulate(4, 50_000, 0, parameter_uncertainty=True), mean, cov, 0.02
    )


def test_a_variance_of_zero_has_no_standard_error():
    process = ms.LocalTrend().fit(np.random.default_rng(0).normal(1, 1, 50).cumsum())
    at_limit = process.params < 1e-6
    assert at_limit.any()
    assert process.bse.isna().equals(at_limit)


def test_weights_average_the_fits(wandering):
    kind, recent = ms.LocalTrend(), wandering.loc[80:]
    means = [kind.fit(recent, weights={118: w}).engine.mean(5) for w in (0, 0.3, 1)]
    assert_allclose(means[1], 0.7 * means[0] + 0.3 * means[2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ms.Jumps("lasting"), "kind must be one of"),
        (lambda x: ms.Jumps().fit(x.iloc[:9]), "Use more years"),
        (lambda x: ms.LocalTrend().fit(x.assign(c=x["a"])), "combination of the others"),
    ],
)
def test_bad_input(pair, call, message):
    with pytest.raises(ValueError, match=message):
        call(pair)


@pytest.mark.parametrize(
    "options", [{"trend": "ct"}, {"method": "ols"}, {"exog": pd.Series(1.0, range(1974, 2013))}]
)
def test_options_that_need_an_order_are_refused(shocked, options):
    with pytest.raises(ValueError, match="an order, such as"):
        ms.CBD(shocked["male"]).fit().fit_dynamics(ms.LocalTrend(), **options)
