"""Covariates in the predictor, and clustered covariances."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms

DATA = ms.datasets.load_denmark("male").select(ages=(70, 81), years=(1991, 2012))
WOMEN = ms.datasets.load_denmark("female").select(ages=(70, 81), years=(1991, 2012))
_walks = np.random.default_rng(0).normal([0.02, 0], [0.02, 0.5], (110, 2)).cumsum(axis=0)
EXOG = pd.DataFrame(_walks + np.array([10, 5]), range(1980, 2090), ["gdp", "jobless"])
GDP = EXOG["gdp"]
LIFE = ms.Portfolio(pd.DataFrame({"age": [75], "pension": 1}))


@pytest.fixture(scope="module")
def res():
    return ms.LeeCarter(DATA, exog=GDP).fit()


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def test_it_equals_gnm_on_american_men_and_gdp(hmd):
    macro = sm.datasets.macrodata.load_pandas().data
    gdp = np.log((macro["realgdp"] / macro["pop"]).groupby(macro["year"]).mean())
    fit = ms.LeeCarter(hmd("USA", "male", (60, 89), (1959, 2008)), exog=gdp).fit()
    assert (fit.deviance, fit.df_model) == (pytest.approx(17113.409, abs=0.01), 137)


def glm(period):
    """α, θ and, if wanted, a κ that is uncorrelated with the covariate, by a design matrix."""
    ages, years = np.eye(12), np.column_stack([np.ones(22), GDP[DATA.years]])
    years[:, 1] -= years[:, 1].mean()
    columns = [np.kron(ages, years[:, [j]]) for j in range(2)]
    if period:
        columns.append(np.kron(np.ones((12, 1)), np.linalg.qr(years, "complete")[0][:, 2:]))
    deaths, lives = (each.to_numpy().ravel() for each in (DATA.deaths, DATA.exposures))
    return sm.GLM(deaths, np.hstack(columns), sm.families.Poisson(), exposure=lives)


@pytest.mark.parametrize("period", [None, "1"])
@pytest.mark.parametrize("groups", [None, "year", "cohort"])
def test_estimates_and_clustered_tests_equal_statsmodels_glm(period, groups):
    age, year = np.indices((12, 22)).reshape(2, -1)
    labels = {"year": year, "cohort": year - age + 11}
    theirs = glm(period).fit(tol=1e-12, use_t=True, **(by(labels[groups]) if groups else {}))
    ours = ms.GAPC(DATA, period=period, exog=GDP).fit(use_t=True, **(by(groups) if groups else {}))
    assert (ours.deviance, ours.df_model) == (pytest.approx(theirs.deviance), len(theirs.params))
    assert_allclose(ours.params[:24], theirs.params[:24], rtol=1e-6)
    assert_allclose(ours.conf_int()[:24], theirs.conf_int()[:24], rtol=1e-5)
    contrast = np.eye(len(theirs.params))[12] - np.eye(len(theirs.params))[13]
    found = ours.t_test("theta_gdp[70] = theta_gdp[71]").pvalue
    assert found == pytest.approx(theirs.t_test(contrast).pvalue, rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        partial(ms.LeeCarter, factors=2),
        partial(ms.LeeCarter, normalization="last", weights={2003: 0}),
        ms.RenshawHaberman,
        partial(ms.GAPC, period="1 + age + I(age**2)"),
        partial(ms.M8, xc=110),
        ms.APC,
        ms.CBD,
        ms.M7,
        ms.Plat,
    ],
)
def test_a_fit_is_a_maximum_of_true_rank_whose_indexes_are_uncorrelated_with_them(model):
    fit = model(DATA, exog=EXOG).fit()
    information = fit.model.information(fit.params)
    units = np.sqrt(information.diagonal())
    assert np.abs(fit.model.score(fit.params) / units).max() < 1e-3
    rank = np.linalg.matrix_rank(information / units / units[:, None], 1e-13)
    assert fit.df_model == rank
    both = fit.period_index.join(EXOG).corr()
    assert_allclose(both.loc[list(EXOG), list(fit.period_index)], 0, atol=1e-8)
    assert fit.llf > model(DATA, exog=GDP).fit().llf > model(DATA).fit().llf


def test_smoothed_models_take_them(res):
    line = EXOG.assign(jobless=EXOG.index)
    rough = ms.APCI(DATA, dict.fromkeys(["alpha", "beta", "kappa", "gamma"], 0), exog=GDP).fit()
    assert rough.llf == pytest.approx(ms.APC(DATA, exog=line).fit().llf)
    assert ms.LeeCarter(DATA, smoothing=1e-6, exog=GDP).fit().llf == pytest.approx(res.llf)
    smooth = ms.APCI(DATA, exog=GDP).fit()
    assert smooth.llf > ms.APCI(DATA).fit().llf
    with pytest.raises(ValueError, match="trend lies in its covariates"):
        smooth.projection()


def test_svd_recovers_a_planted_surface_from_rates_alone(res):
    again = ms.LeeCarter(ms.MortalityData.from_rates(res.fitted_rates()), exog=GDP).fit()
    assert_allclose(again.params, res.params, atol=1e-8)


def test_forecasts_equal_the_closed_form_of_a_joint_random_walk(res):
    past = res.period_index.join(GDP)
    steps, changes = np.arange(1, 6), past.diff().dropna()
    drift, cov = changes.mean().to_numpy(), changes.cov(ddof=0).to_numpy()
    alpha, *loadings = res.age_effects.loc[75]
    mean = past.iloc[-1].to_numpy() + np.outer(steps, drift)
    given = mean + np.outer(GDP.loc[2013:2017] - mean[:, 1], cov[1] / cov[1, 1])
    left = cov - np.outer(cov[1], cov[1]) / cov[1, 1]
    for exog, centre, spread in ((None, mean, cov), (GDP, given, left)):
        eta = alpha + (centre - [0, past["gdp"].mean()]) @ loadings
        sd = np.sqrt(steps * (loadings @ spread @ loadings))
        assert_allclose(np.log(res.forecast(5, exog=exog).loc[75]), eta)
        upper = res.get_forecast(5, exog=exog).conf_int()["upper"].loc[75]
        assert_allclose(np.log(upper), eta + 1.959964 * sd, rtol=1e-6)
        paths = res.simulate_paths(5, 5000, rng=0, exog=exog)
        assert_allclose(np.log(paths.trajectories(age=75)).std(), sd, rtol=0.04)
    assert_allclose(paths.trajectories("gdp"), np.tile(GDP.loc[2013:2017], (5000, 1)))
    assert_allclose(res.forecast(5, exog=GDP.loc[2013:].to_numpy()), res.forecast(5, exog=GDP))


def test_a_dummy_for_the_last_year_is_as_good_as_leaving_it_out():
    dummy = pd.Series(GDP.index == 2012, GDP.index, name="shock")
    found = ms.LeeCarter(DATA, exog=dummy).fit().forecast(5, exog=dummy)
    assert_allclose(found, ms.LeeCarter(DATA, weights={2012: 0}).fit().forecast(5), rtol=1e-5)


def test_one_frame_serves_the_model_and_its_dynamics(res):
    dynamics = res.fit_dynamics(exog=EXOG["jobless"])
    assert_allclose(res.forecast(3, "gdp", dynamics=dynamics, exog=EXOG), GDP.loc[2013:2015])
    simulated = res.forecast(3, "gdp", dynamics=dynamics, exog=EXOG[["jobless"]])
    assert_allclose(simulated, dynamics.period.engine.mean(3, EXOG)[:, 1])
    with pytest.raises(ValueError, match="needs jobless"):
        res.forecast(3, dynamics=dynamics, exog=GDP)
    with pytest.raises(ValueError, match="covariate of LeeCarter already"):
        res.fit_dynamics(exog=GDP)


def test_they_follow_a_saved_fit_to_other_years_and_ages():
    early, file = ms.M6(DATA.select(years=(1991, 2005), ages=(70, 79)), exog=EXOG), io.BytesIO()
    early.fit(**by("year")).save(file)
    again = ms.load(io.BytesIO(file.getvalue())).refit(DATA)
    assert_allclose(again.bse, ms.M6(DATA, exog=EXOG).fit(**by("year")).bse)


def test_a_backtest_reads_later_covariates_only_if_it_is_passed_them():
    def run(gdp):
        models = {
            "unseen": partial(ms.LeeCarter, exog=gdp),
            "passed": lambda seen: (ms.LeeCarter(seen, exog=gdp), {"exog": gdp}),
        }
        return ms.backtest(models, DATA, "fixed", 15, 3, repetitions=0).scores["rmse"]

    assert (run(GDP) == run(GDP + (GDP.index > 2009))).tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:The rates stop at age 81")
def test_groups_books_averages_and_capital_take_their_future(res):
    women = ms.LeeCarter(WOMEN, exog=EXOG).fit()
    both = ms.joint({"men": res, "women": women})
    assert list(both.period_index) == ["men:kappa1", "women:kappa1", "gdp", "jobless"]
    told = res.forecast(5, exog=GDP)
    assert_allclose(both["men"].forecast(5, exog=GDP), told)
    with pytest.raises(ValueError, match="both called 'gdp'"):
        ms.joint({"men": res, "women": ms.LeeCarter(WOMEN, exog=2 * GDP).fit()}).fit_dynamics()
    book = ms.Relative(WOMEN, res).fit()
    assert_allclose(book.forecast(5, exog=GDP) / book.forecast(5), told / res.forecast(5))
    mixed = ms.average({"it": res, "plain": ms.LeeCarter(DATA).fit()}, "equal")
    moved = mixed.forecast(5, exog=GDP) / mixed.forecast(5)
    assert_allclose(moved, np.sqrt(told / res.forecast(5)))
    capital = ms.one_year_var(res, LIFE, alpha=0.1, repetitions=40, rng=0, exog=GDP)
    assert capital.values.mean() == pytest.approx(res.annuity(75, exog=GDP), rel=0.005)


def test_the_bootstrap_and_the_ratio_test_see_the_loadings(res):
    ratios = (res.bootstrap(200, rng=0).bse / res.bse).filter(like="theta")
    assert_allclose(ratios, 1, atol=0.2)
    plain = ms.LeeCarter(DATA).fit()
    statistic, _, df = res.compare_lr_test(plain)
    assert (statistic, df) == (pytest.approx(plain.deviance - res.deviance), 11)
    with pytest.raises(ValueError, match="not nested"):
        ms.LeeCarter(DATA, exog=EXOG.assign(gdp=np.sin(EXOG.index))).fit().compare_lr_test(res)


@pytest.mark.parametrize(
    ("exog", "said"),
    [
        (GDP.loc[1995:], "no finite value for 1991–1994"),
        (GDP.mask(GDP.index == 2000, np.inf), "no finite value for 2000"),
        (GDP.to_numpy(), "labelled by year"),
        (pd.concat([GDP, GDP]), "one row for each year"),
        (EXOG.assign(jobless="high"), "only numbers"),
        (EXOG.assign(jobless=2 * GDP + 1), "'jobless' in exog is constant, or a linear"),
        (0 * GDP, "'gdp' in exog is constant"),
        (GDP.rename("q"), "Rename it"),
    ],
)
def test_bad_covariates_are_refused(exog, said):
    with pytest.raises(ValueError, match=said):
        ms.LeeCarter(DATA, exog=exog)


def test_a_bad_future_is_refused(res):
    with pytest.raises(ValueError, match="no value of gdp for 2016"):
        res.forecast(5, exog=GDP.loc[:2015])
    with pytest.raises(ValueError, match="has 'jobless', and the covariates are gdp"):
        res.forecast(5, exog=EXOG["jobless"])


@pytest.mark.parametrize(
    ("groups", "term"), [("year", "kappa1"), ("age", "alpha"), ("cohort", "gamma")]
)
def test_what_lives_in_one_cluster_is_masked(groups, term):
    fit = ms.APC(DATA, clip=3).fit(**by(groups))
    own = fit.bse.index.str.startswith(term)
    assert_array_equal(fit.bse.isna(), own)
    hypothesis = "{} = {}".format(*fit.bse.index[own][5:7])
    assert np.isnan(fit.t_test(hypothesis).pvalue)
    with pytest.raises(ValueError, match="clusters cannot estimate"):
        fit.wald_test(hypothesis)
    with pytest.raises(ValueError, match="cannot estimate"):
        fit.get_prediction()
    assert all(np.isfinite(ax.lines[0].get_ydata()).any() for ax in fit.plot_params().axes)


def test_a_contrast_that_the_period_index_absorbs_is_masked_too():
    fit = ms.GAPC(DATA, period="1", exog=GDP).fit(**by("year"))
    assert np.isnan(fit.t_test(fit.params.index.str.startswith("theta") * 1.0).pvalue)
    variances = fit.cov_params(np.eye(len(fit.params))).diagonal()
    assert_allclose(variances, fit.bse**2)


def test_what_cannot_honour_clusters_refuses(res):
    fit = ms.LeeCarter(DATA, exog=GDP).fit(**by("year"))
    for call in (fit.bootstrap, partial(fit.compare_lr_test, ms.LeeCarter(DATA).fit())):
        with pytest.raises(ValueError, match="cells as independent"):
            call()
    with pytest.raises(ValueError, match="smoothed fit has no clustered"):
        ms.APCI(DATA).fit(**by("year"))
    with pytest.raises(ValueError, match="needs cov_kwds"):
        res.model.fit(cov_type="cluster")
    with pytest.raises(ValueError, match="belongs to cov_type='cluster'"):
        res.model.fit(cov_kwds={"groups": "year"})
