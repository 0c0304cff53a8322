"""What holds for every model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.estimation.constraints import Convention, identify

NAMES = ["LC", "LC2", "H1", "M2", "APC", "Plat", "CBD", "M6", "M7", "M8"]
every_model = pytest.mark.parametrize("name", NAMES)


@pytest.fixture(scope="module")
def fits(models):
    data = ms.datasets.load_denmark("female").select(ages=(65, 94), years=(1983, 2012))
    return {name: model(data, clip=2).fit() for name, model in models.items()}


@every_model
def test_is_a_statsmodels_model_at_its_maximum(fits, name):
    res = fits[name]
    assert isinstance(res.model, GenericLikelihoodModel)
    assert isinstance(res, GenericLikelihoodModelResults)
    assert res.converged
    score = res.model.score(res.params)
    assert score @ res.cov_params() @ score < 1e-7
    assert len(res.summary().as_text().splitlines()) < 40
    full = res.summary(full=True).as_text()
    assert all(label in full for label in res.params.index)


@every_model
def test_the_measures_of_fit_are_scipys_poisson_probabilities(fits, name):
    res = fits[name]
    data = res.model.mortality_data
    births = data.years.to_numpy() - data.ages.to_numpy()[:, None]
    kept = (births >= 1891) & (births <= 1945)
    deaths = data.deaths.to_numpy()[kept]
    means = (data.exposures * res.fitted_rates()).to_numpy()[kept]
    fitted, saturated = stats.poisson.logpmf(deaths, [means, deaths])
    assert_allclose([res.llf, res.model.loglikeobs(res.params).sum()], fitted.sum())
    assert res.deviance == pytest.approx(2 * (saturated - fitted).sum())
    residuals = np.sign(deaths - means) * np.sqrt(np.abs(2 * (saturated - fitted)))
    assert_allclose(res.resid_deviance.to_numpy()[kept], residuals, atol=1e-5)


@every_model
def test_k_is_the_rank_of_the_jacobian(fits, name):
    res = fits[name]
    jacobian = res.model.score_obs(res.params.to_numpy() * (1 + 1e-3))
    jacobian /= np.linalg.norm(jacobian, axis=0)
    assert res.df_model == np.linalg.matrix_rank(jacobian, tol=1e-9)


@every_model
def test_terms_rebuild_the_fitted_rates(fits, name):
    res = fits[name]
    ages, kappa = res.age_effects, res.period_index
    eta = sum(np.outer(ages[f"beta{column[5:]}"], kappa[column]) for column in kappa)
    if "alpha" in ages:
        eta += ages[["alpha"]].to_numpy()
    if res.cohort_index is not None:
        births = kappa.index.to_numpy() - ages.index.to_numpy()[:, None]
        gamma = res.cohort_index[births.ravel()].to_numpy().reshape(births.shape)
        eta += ages[["beta0"]].to_numpy() * gamma
    q = 1 / (1 + np.exp(-eta)) if res.model.link == "logit" else 1 - np.exp(-np.exp(eta))
    assert_allclose(res.fitted_rates("q"), q)


@every_model
@pytest.mark.parametrize("anchor", ["sum", "last"])
def test_constraints_never_change_the_predictor(fits, name, anchor):
    problem = fits[name]._problem
    predictor, coordinates = problem.predictor, problem.coordinates
    theta = coordinates.theta(np.random.default_rng(0).normal(size=coordinates.size))
    moved, _ = identify(predictor, problem.support, theta, Convention(anchor))
    before, after = (predictor.eta(predictor.split(each)) for each in (theta, moved))
    assert_allclose(after[problem.support.live], before[problem.support.live], atol=1e-7)
    assert_allclose(
        identify(predictor, problem.support, moved, Convention(anchor))[0], moved, atol=1e-7
    )


@every_model
def test_simulated_data_give_back_the_parameters(models, fits, name):
    truth = fits[name]
    exposures = 200 * truth.model.mortality_data.exposures
    deaths = np.random.default_rng(2).poisson(exposures * truth.fitted_rates().fillna(0.1))
    res = models[name](ms.MortalityData(0 * exposures + deaths, exposures), clip=2).fit()
    z = (res.params - truth.params) / res.bse
    assert z.abs().max() < 4.5
    ratio = 2 * (res.llf - res.model.loglike(truth.params))
    assert 0.001 < stats.chi2.cdf(ratio, res.df_model) < 0.999


@pytest.mark.parametrize("name", ["LC2", "M2", "Plat", "M8"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin"])
def test_score_and_hessian_are_the_numerical_ones(models, small, name, family):
    data = small.select(ages=(70, 76), years=(2004, 2012))
    rng = np.random.default_rng(3)
    model = models[name](data, family=family, link="logit", weights=rng.uniform(0.5, 2, (7, 9)))
    params = rng.normal(0, 0.2, model.nparams)
    params[-1] = 0.02
    score, hessian = model.score(params), model.hessian(params)
    assert_allclose(
        score, approx_fprime(params, model.loglike, centered=True), rtol=1e-5, atol=0.01
    )
    assert_allclose(
        hessian, approx_fprime(params, model.score, centered=True), rtol=1e-5, atol=0.05
    )
    assert_allclose(model.score_obs(params).sum(axis=0), score)


def test_the_customary_constraints_hold(fits):
    gamma = fits["M7"].cohort_index.dropna()
    cells = fits["M7"].resid_deviance.melt(ignore_index=False).dropna()
    births = (cells["year"] - cells.index).astype(int)
    for power in range(3):
        assert gamma[births].to_numpy() @ (births - 1920) ** power == pytest.approx(0, abs=1e-6)
    beta, kappa = fits["LC2"].age_effects[["beta1", "beta2"]], fits["LC2"].period_index
    assert_allclose([*beta.sum(), *kappa.sum()], [1, 1, 0, 0], atol=1e-9)
    assert_allclose([beta.prod(axis=1).sum(), kappa.prod(axis=1).sum()], 0, atol=1e-9)


def test_lee_carter_normalisations_differ_only_in_name(denmark):
    by_sum, by_last = (ms.LeeCarter(denmark, normalization=n).fit() for n in ("sum", "last"))
    assert by_last.params["kappa1[2012]"] == pytest.approx(0, abs=1e-10)
    assert np.isnan([by_last.bse["kappa1[2012]"], by_last.pvalues["kappa1[2012]"]]).all()
    assert_allclose(by_last.forecast(10), by_sum.forecast(10))


def test_svd_is_the_classical_estimator(denmark):
    logs = np.log(denmark.rates.to_numpy())
    left, sizes, right = np.linalg.svd(logs - logs.mean(axis=1, keepdims=True))
    first = ms.LeeCarter(denmark).fit(method="svd", match_deaths=False)
    assert_allclose(first.age_effects["beta1"], left[:, 0] / left[:, 0].sum())
    assert_allclose(first.period_index["kappa1"], sizes[0] * right[0] * left[:, 0].sum())
    second = ms.LeeCarter(denmark).fit(method="svd")
    assert_allclose(second.fittedvalues.sum(), denmark.deaths.sum())
    assert_allclose(second.age_effects["beta1"], first.age_effects["beta1"])
    assert second.llf < ms.LeeCarter(denmark).fit().llf
    with pytest.raises(ValueError, match="is for Lee-Carter"):
        ms.CBD(denmark).fit(method="svd")
    with pytest.raises(ms.DataError, match="age 60 in 2012"):
        ms.LeeCarter(denmark, clip=1).fit(method="svd")


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg"])
@pytest.mark.parametrize(("name", "family"), [("LC", "negbin"), ("M7", "poisson")])
def test_statsmodels_optimisers_reach_the_same_maximum(models, small, name, family, method):
    model = models[name](small, family=family)
    res, newton = model.fit(method=method, disp=0), model.fit()
    assert res.converged
    assert res.df_model == newton.df_model
    assert res.llf == pytest.approx(newton.llf, abs=1e-3)
    assert ((res.params - newton.params) / newton.bse).abs().max() < 0.05


@pytest.mark.parametrize(
    ("method", "loose"),
    [
        *((method, {"gtol": 1e3, "norm": 2}) for method in ("bfgs", "cg")),
        ("lbfgs", {"pgtol": 1e3, "m": 3}),
        ("lbfgs", {"factr": 1e16}),
        ("ncg", {"avextol": 1}),
        *((method, {"xtol": 1e3, "ftol": 1e3}) for method in ("powell", "nm")),
        *((method, {"maxfun": 1}) for method in ("lbfgs", "powell", "nm")),
    ],
)
def test_an_optimisers_keywords_reach_it(small, method, loose):
    model = ms.LeeCarter(small.select(ages=small.ages[:3].tolist(), years=small.years[:4].tolist()))
    start = model.fit().params + 0.05

    def steps(**options):
        seen = []
        model.fit(start, method, 8, callback=seen.append, warn_convergence=False, **options)
        return len(seen)

    assert steps(**loose) < steps() <= 8


def test_an_optimiser_prints_only_if_asked(small, capsys):
    ms.CBD(small).fit(method="bfgs")
    assert capsys.readouterr().out == ""
    ms.CBD(small).fit(method="bfgs", disp=True)
    assert "terminated successfully" in capsys.readouterr().out


def test_hunt_and_villegas_constraint_costs_one_parameter(denmark):
    full = ms.RenshawHaberman(denmark).fit()
    res = ms.RenshawHaberman(denmark, cohort_trend=False).fit()
    assert res.converged
    assert res.df_model == full.df_model - 1
    assert full.llf - 50 < res.llf <= full.llf
    cells = res.resid_deviance.melt(ignore_index=False).dropna()
    births = (cells["year"] - cells.index).astype(int)
    assert np.polyfit(births, res.cohort_index[births], 1)[0] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("factors", [1, 2])
def test_a_start_at_zero_reaches_the_maximum(small, factors):
    model = ms.LeeCarter(small, factors)
    res = model.fit(start_params=np.zeros(model.nparams))
    assert (res.llf, res.df_model) == (pytest.approx(model.fit().llf), model.fit().df_model)


@pytest.mark.parametrize("weight", [1e-12, 1e9])
def test_the_scale_of_the_weights_does_not_move_the_fit(fits, weight):
    data = fits["H1"].model.mortality_data
    res = ms.RenshawHaberman(data, clip=2, weights=weight + 0 * data.deaths).fit()
    assert res.deviance / weight == pytest.approx(fits["H1"].deviance)


def test_a_faint_direction_is_not_taken_for_a_redundant_one(denmark):
    near, far = (ms.M8(denmark, xc).fit() for xc in (3000, 12_000))
    assert far.df_model == near.df_model
    assert far.llf == pytest.approx(near.llf, abs=0.2)


def test_no_finite_maximum_gives_one_warning_with_a_remedy(small):
    # An age-specific linear trend on top of APC is the limit that the ridge runs to.
    x, t = np.arange(12)[:, None], np.arange(18)
    eta = -4 + 0.1 * x + 0.05 * np.sin(t) - 0.01 * np.cos(x) * t + 0.03 * np.sin(2.0 * (t - x))
    data = ms.MortalityData(1e6 * np.exp(eta), 1e6 + 0 * eta, ages=small.ages, years=small.years)
    with pytest.warns(ConvergenceWarning, match="no finite maximum|No finite maximum") as caught:
        res = ms.RenshawHaberman(data).fit()
    assert len(caught) == 1
    assert "cohort_trend=False" in str(caught[0].message)
    assert not res.converged
    assert "NOT converged" in repr(res)
    assert "RenshawHaberman *" in ms.compare([res]).summary().as_text()


@pytest.mark.parametrize("method", ["newton", "nm"])
def test_stopping_early_is_not_convergence(denmark, method):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not ms.LeeCarter(denmark).fit(method=method, maxiter=1).converged
