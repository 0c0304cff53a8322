"""Bayesian fits, against integrals that are written here from the manual's priors."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.base.errors import Unsupported
from mortstat.estimation.bayes import laplace
from mortstat.projection.posterior import PosteriorProcess

LOG_SIGMA = stats.norm(np.log(0.01), 1.5)


@pytest.fixture(scope="module")
def data():
    return ms.datasets.load_denmark("male").select(ages=(75, 84), years=(1997, 2012))


@pytest.fixture(scope="module")
def post(data):
    return ms.LeeCarter(data).fit_bayes()


def counts(eta, exposure, years, rng):
    exposures = np.full(eta.shape, exposure)
    deaths = rng.poisson(exposures * np.exp(eta))
    return ms.MortalityData(deaths, exposures, ages=range(70, 70 + len(eta)), years=years)


def test_lee_carter_agrees_with_importance_sampling_of_the_exact_posterior():
    rng = np.random.default_rng(0)
    eta = np.array([[-3.2], [-3.1], [-2.9]]) + np.outer([1.2, 1, 0.7], [0.3, 0.1, 0.2, -0.2, -0.4])
    data = counts(eta, 20_000.0, range(2000, 2005), rng)
    post, deaths = ms.LeeCarter(data).fit_bayes(), data.deaths.to_numpy()
    shares = (deaths.sum(axis=1) + 1) / (deaths.sum() + 3)

    rows = post.draws(2000, rng=0).to_numpy()
    scale = rows[:, 3:6] @ shares[:, None]
    free = [rows[:, :3], rows[:, 4:6] / scale, np.diff(rows[:, 6:11]) * scale]
    free = np.hstack([*free, np.log(rows[:, [12]] * scale), np.log(rows[:, [13]]) / 2])
    proposal = stats.multivariate_t(free.mean(axis=0), np.cov(free.T), df=6, seed=0)
    x = proposal.rvs(30_000)
    alpha, steps, sigma, size = x[:, :3], x[:, 5:9], np.exp(x[:, 9]), np.exp(-2 * x[:, 10].clip(-9))
    beta = np.column_stack([(1 - x[:, 3:5] @ shares[1:]) / shares[0], x[:, 3:5]])
    kappa = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    kappa -= kappa.mean(axis=1, keepdims=True)
    mean = 20_000 * np.exp(alpha[:, :, None] + beta[:, :, None] * kappa[:, None])
    size = size[:, None, None]
    logs = stats.nbinom.logpmf(deaths, size, size / (size + mean)).sum(axis=(1, 2))
    logs += stats.norm.logpdf(alpha.mean(axis=1), 0, 10) + stats.norm.logpdf(np.diff(alpha)).sum(1)
    given = np.eye(3) - np.outer(shares, shares) / (shares @ shares)
    logs += stats.multivariate_normal([1, 1], given[1:, 1:]).logpdf(beta[:, 1:])
    logs += stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(
        (steps[:, 1:] - steps[:, :1]) / sigma[:, None]
    )
    logs += stats.norm.logpdf(steps.mean(axis=1), 0, np.sqrt(1 + sigma**2 / 4))
    logs += LOG_SIGMA.logpdf(x[:, 9:]).sum(axis=1) - 3 * np.log(sigma) - proposal.logpdf(x)

    assert post.log_evidence == pytest.approx(logsumexp(logs) - np.log(len(x)), abs=0.1)
    total, weights = beta.sum(axis=1, keepdims=True), np.exp(logs - logsumexp(logs))
    exact = np.hstack([alpha, beta / total, kappa * total])
    spread = np.sqrt(weights @ (exact - weights @ exact) ** 2)
    assert_allclose((post.params[:11] - weights @ exact) / spread, 0, atol=0.1)
    assert_allclose(post.bse[:11], spread, rtol=0.1)
    assert post.params["sigma[kappa1]"] == pytest.approx(weights @ (sigma * total[:, 0]), rel=0.05)


def test_two_indexes_and_a_cohort_agree_with_the_normal_model_of_many_deaths():
    """The log rates are then normal given the variances, which are drawn from their priors."""
    rng, x, t, n = np.random.default_rng(1), np.arange(3) - 1, np.array([0, 1, 2, 4, 5]), 20_000
    births = (t - x[:, None] + 1).ravel()
    eta = -3 + 0.1 * x[:, None] + rng.normal(0, 0.01, 8)[births].reshape(3, 5)
    eta += rng.normal(-0.02, 0.02, 5).cumsum() + np.outer(x, rng.normal(0, 0.01, 5).cumsum())
    data = counts(eta, 1e6, 2000 + t, rng)
    post = ms.M6(data, static=True, link="log").fit_bayes(overdispersion=False)

    sigmas, rho = np.exp(LOG_SIGMA.rvs((3, n), rng)), np.tanh(rng.normal(1, 1, (n, 1, 1)))
    link = sigmas[0] * sigmas[1] * np.tanh(rng.standard_normal(n))
    loadings = np.array([np.ones(3), x / np.sqrt(np.mean(x**2))])
    by_age = (
        loadings.T @ np.moveaxis([[sigmas[0] ** 2, link], [link, sigmas[1] ** 2]], 2, 0) @ loadings
    )
    walk = (np.eye(5) - 1 / 5) @ (np.minimum.outer(t, t)) @ (np.eye(5) - 1 / 5)
    levels = 100 + (np.eye(3) - 1 / 3) @ np.minimum.outer(x, x) @ (np.eye(3) - 1 / 3)
    deaths = data.deaths.to_numpy().ravel()
    cov = np.einsum("nxy,st->nxsyt", by_age, walk).reshape(n, 15, 15) + np.diag(1 / deaths)
    cov += np.kron(levels, np.ones((5, 5)))
    cov += np.kron(loadings.T @ loadings, np.outer(t - t.mean(), t - t.mean()))
    cov += sigmas[2, :, None, None] ** 2 / (1 - rho**2) * rho ** abs(births - births[:, None])
    y = np.log(deaths / 1e6)
    squares = np.linalg.solve(cov, np.tile(y[:, None], (n, 1, 1)))[:, :, 0] @ y
    logs = (
        -(squares + np.linalg.slogdet(cov)[1] + 15 * np.log(2 * np.pi)) / 2 - np.log(deaths).sum()
    )

    assert post.log_evidence == pytest.approx(logsumexp(logs) - np.log(n), abs=0.15)
    weights = np.exp(logs - logsumexp(logs))
    exact = weights @ np.column_stack([sigmas[0], sigmas[2], rho[:, 0, 0]])
    assert_allclose(post.params[["sigma[kappa1]", "sigma[gamma]", "rho[gamma]"]], exact, rtol=0.1)


def test_the_units_and_the_origin_of_age_change_nothing(data):
    fits = ms.CBD(data), ms.GAPC(data, False, "1 + I(age / 7)", link="logit")
    first, second = (each.fit_bayes(overdispersion=False) for each in fits)
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-3)
    assert_allclose(first.forecast(10), second.forecast(10), rtol=1e-4)


def test_poisson_noise_is_not_taken_for_volatility():
    rng = np.random.default_rng(0)
    kappa = rng.normal(-0.02, 0.015, 40).cumsum()
    model = ms.GAPC(counts(np.tile(kappa - 3, (5, 1)), 1500.0, range(1970, 2010), rng), period="1")
    lower, upper = model.fit_bayes().conf_int().loc["sigma[kappa1]"]
    assert lower < 0.015 < upper < np.sqrt(model.fit().fit_dynamics().period.sigma.iloc[0, 0]) / 2


def test_paths_carry_the_index_the_drift_and_the_variance(post):
    rows = post.draws(4000, rng=0)
    assert rows.equals(post.draws(4000, rng=0))
    assert_allclose(rows.filter(like="beta1").sum(axis=1), 1)
    assert_allclose((rows.mean() - post.params) / post.bse, 0, atol=0.08)
    ends, steps = rows["kappa1[2012]"] + 30 * rows["drift[kappa1]"], 30 * rows["sigma[kappa1]"] ** 2
    drawn = post.simulate_paths(30, 10_000, rng=0).trajectories("kappa1")[2042]
    assert drawn.mean() == pytest.approx(ends.mean(), abs=0.05 * drawn.std())
    assert drawn.var() == pytest.approx(ends.var() + steps.mean(), rel=0.07)


@pytest.mark.parametrize("rho", [1, 0.7])
def test_a_process_runs_on_through_its_last_gaps(rho):
    process = PosteriorProcess(np.array([[1], [0], [3], [np.nan]]), 4 * np.eye(1), rho)
    assert process.mean(1)[0, 0] == pytest.approx(5 if rho == 1 else 3 * rho**2)
    assert process.cov(1).item() == pytest.approx(4 * (1 + rho**2))
    paths = process.simulate(3, 20_000, 0)[:, 0]
    assert_allclose(np.cov(paths), process.cov(3)[:, 0, :, 0], rtol=0.06)


def test_the_check_speaks_of_a_last_shock_and_both_remedies_work(data, post):
    deaths = data.deaths
    deaths[2012] *= 1.4
    shocked = ms.MortalityData(deaths, data.exposures)
    found = ms.LeeCarter(shocked).fit_bayes()
    assert "fit_dynamics(outliers='auto')" in found.check_forecast().findings[0]
    passed = found.fit_dynamics(outliers="auto")
    without = ms.LeeCarter(shocked, weights={2012: 0}).fit_bayes()
    assert found.check_forecast(passed).ok
    assert without.check_forecast().ok
    for rates in (found.forecast(1, dynamics=passed), without.forecast(1)):
        assert rates.mean().item() == pytest.approx(post.forecast(1).mean().item(), rel=0.04)


def test_offsets_covariates_and_the_binomial_family_are_honoured(data):
    covariate = pd.Series(np.random.default_rng(0).normal(size=16), data.years, name="heat")
    offset = np.outer(np.ones(10), np.arange(16) % 2 / 4)
    heated = ms.MortalityData(
        data.deaths * np.exp(0.1 * covariate.to_numpy() + offset), data.exposures
    )
    model = ms.GAPC(heated, period="1", exog=covariate, offset=offset, family="binomial")
    post = model.fit_bayes()
    assert "dispersion" not in post.params
    assert post.params.filter(like="theta_heat").mean() == pytest.approx(0.1, abs=0.02)
    assert post.params["sigma[kappa1]"] < 0.04
    cool, hot = (
        post.forecast(1, exog=pd.Series({2013: each}, name="heat"), offset=0) for each in (0, 1)
    )
    assert np.log(hot / cool).mean().item() == pytest.approx(0.1, abs=0.02)


def test_a_year_with_no_deaths_is_estimated(data):
    deaths = np.random.default_rng(0).binomial(data.deaths.astype(int), 0.002)
    deaths[:, 5] = 0
    thin = ms.MortalityData(deaths + 0 * data.deaths, data.exposures * 0.002)
    post = ms.GAPC(thin, static="1", period="1").fit_bayes(overdispersion=False)
    assert post.nobs == 160
    assert post.period_index.notna().all(axis=None)


def test_evidence_ranks_and_weights_bayesian_fits_alone(data, post):
    fits = {"LC": post, "AP": ms.GAPC(data, period="1").fit_bayes()}
    odds = fits["LC"].log_evidence - fits["AP"].log_evidence
    table = ms.compare(fits)
    assert table.frame["rank"].to_dict() == {"LC": 2, "AP": 1}
    assert "Log evidence" in str(table.summary())
    for weights in (table.frame["weight"], ms.average(fits).weights):
        assert np.log(weights["LC"] / weights["AP"]) == pytest.approx(odds)
    plain = ms.CBD(data).fit()
    for refused in (ms.compare, ms.average, lambda each: ms.average(each, "evidence")):
        with pytest.raises(ValueError, match=r"Fit all with fit_bayes\(\)"):
            refused([post, plain])


def test_a_prior_that_is_centred_on_the_data_gives_no_evidence(data):
    post = ms.GAPC(data, period="1 + free()").fit_bayes(overdispersion=False)
    with pytest.raises(Unsupported, match="no marginal likelihood"):
        ms.compare([post])


def test_a_joint_forecast_keeps_the_uncertainty_of_the_drift(data, post):
    both = ms.joint({"it": post, "other": ms.CBD(data).fit()})
    assert "BIC" not in str(both.summary())
    alone, joined = post.simulate_paths(30, 2000, rng=0), both.simulate_paths(30, 2000, rng=0)["it"]
    assert (
        joined.trajectories("kappa1")[2042].std() > 0.85 * alone.trajectories("kappa1")[2042].std()
    )


def test_a_saved_fit_gives_the_same_draws(post):
    post.save(file := io.BytesIO())
    again = ms.load(io.BytesIO(file.getvalue()))
    assert_array_equal(again.draws(5, rng=0), post.draws(5, rng=0))
    assert again.log_evidence == post.log_evidence


def test_a_posterior_that_is_far_from_normal_says_so(data):
    """A covariate that is the year itself leaves the drift, which β multiplies, to its prior."""
    with pytest.warns(ConvergenceWarning, match="draws do not fit"):
        ms.LeeCarter(data, exog=pd.Series(data.years, data.years, name="time")).fit_bayes()


def test_a_fit_that_finds_no_mode_says_so(data, monkeypatch):
    monkeypatch.setattr(laplace, "_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="No mode"):
        assert not ms.GAPC(data, period="1").fit_bayes(overdispersion=False).converged


@pytest.mark.parametrize(
    ("model", "keywords", "reason"),
    [
        (ms.M8, {}, "Give xc"),
        (lambda d: ms.RenshawHaberman(d, cohort_loading="free"), {}, "constant cohort loading"),
        (ms.APCI, {}, "prior of its own"),
        (lambda d: ms.Relative(d, ms.CBD(d).fit()), {}, "revert to its reference"),
        (lambda d: ms.CBD(d, family="binomial"), {"overdispersion": True}, "no binomial form"),
        (lambda d: ms.CBD(d, family="negbin"), {"overdispersion": False}, "is overdispersed"),
        (lambda d: ms.CBD(d.select(years=(2011, 2012))), {}, "at least 3 years"),
        (lambda d: ms.CBD(ms.MortalityData.from_rates(d.rates)), {}, "exposures"),
    ],
)
def test_refusals(data, model, keywords, reason):
    with pytest.raises(ValueError, match=reason):
        model(data).fit_bayes(**keywords)
