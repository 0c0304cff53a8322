"""The models of a group: their estimates, derivatives, standard errors and refusals."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from scipy.stats import poisson
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms

POOLED = [ms.CommonFactor, ms.JointKappa, ms.CommonAgeEffect]
MODELS = [*POOLED, ms.LiLee]


def ragged(few):
    return {
        "male": few["male"].select(ages=(71, 75), years=(2000, 2012)),
        "female": few["female"].select(years=(1998, 2010)),
    }


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_and_likelihood(few, model):
    # Li-Lee's common data end early, so that K is carried on.
    common = few["female"].select(years=(None, 2010))
    res = (model(few, common) if model is ms.LiLee else model(ragged(few))).fit()
    assert isinstance(res.model, GenericLikelihoodModel)
    means = [res[n].fitted_rates() * data.exposures for n, data in res.model.mortality_data.items()]
    direct = poisson.logpmf(res.model.endog, np.concatenate([np.ravel(m) for m in means])).sum()
    assert res.llf == pytest.approx(direct) == res.model.loglike(res.params)
    at, m = res.params.to_numpy() * 1.01, res.model
    assert m.score(at) == pytest.approx(approx_fprime(at, m.loglike, 1e-6, centered=True), abs=1e-3)
    assert m.score_obs(at).sum(axis=0) == pytest.approx(m.score(at), abs=1e-6)
    assert m.hessian(at) == pytest.approx(approx_fprime(at, m.score, centered=True), 1e-5, 1e-2)


@pytest.mark.parametrize("model", POOLED)
def test_the_maximum_its_rank_and_its_covariance_by_dense_algebra(few, model):
    res = model(ragged(few)).fit()
    assert np.abs(res.model.score(res.params)).max() < 1e-3
    information, names = -res.model.hessian(res.params), res.params.index
    assert np.linalg.matrix_rank(res.model.information(res.params), 1e-6) == res.df_model
    sums = [names.str.contains(r"B\[|beta")]
    sums += [names.str.startswith(f"{index}[") for index in res.period_index]
    free = null_space(np.array(sums, dtype=float))
    cov = free @ np.linalg.inv(free.T @ information @ free) @ free.T
    assert res.cov_params().to_numpy() == pytest.approx(cov, abs=1e-7)
    assert res.bse.to_numpy() == pytest.approx(np.sqrt(cov.diagonal()), rel=1e-5)
    assert np.median(res.bsejhj / res.bse) == pytest.approx(1, abs=0.3)
    assert model(ragged(few)).fit(res.params * 1.02).llf == pytest.approx(res.llf)


def simulated(model, seed):
    """A group of three from the model, with its true age effects and indexes."""
    rng, x, t = np.random.default_rng(seed), np.linspace(0, 1, 8), np.arange(20)

    def index():
        walk = rng.normal(-0.15, 0.1, 20).cumsum()
        return walk - walk.mean()

    truth = {"B": (1.5 - x) / 8, "K": index()}
    group = {}
    for name, tilt in zip("abc", (-0.04, 0.01, 0.03), strict=True):
        own = {"alpha": -5 + 2 * x + tilt, "beta": truth["B"] * (1 + 5 * tilt), "kappa": index()}
        truth |= {f"{name}:{term}": values for term, values in own.items()}
        loading = own["beta"] if model is ms.JointKappa else truth["B"]
        path = own["kappa"] if model is ms.CommonAgeEffect else truth["K"]
        deaths = rng.poisson(1e6 * np.exp(own["alpha"][:, None] + np.outer(loading, path)))
        group[name] = ms.MortalityData(deaths, np.full((8, 20), 1e6), ages=range(8), years=t + 1990)
    return group, truth


def errors(res, truth):
    terms = res.params.index.str.replace(r"\[.*", "", regex=True).unique()
    return (res.params - np.concatenate([truth[term] for term in terms])) / res.bse


@pytest.mark.parametrize("model", POOLED)
def test_simulated_data_give_back_the_parameters(model):
    z = pd.concat(
        errors(model(g).fit(), truth) for g, truth in (simulated(model, s) for s in range(6))
    )
    assert z.std() == pytest.approx(1, abs=0.15)
    assert z.abs().max() < 4.5


def test_li_lee_gives_back_its_parameters():
    rng, x, years = np.random.default_rng(0), np.linspace(0, 1, 10), range(1980, 2010)

    def data(eta, size):
        exposures = np.full(eta.shape, size)
        deaths = rng.poisson(exposures * np.exp(eta))
        return ms.MortalityData(deaths, exposures, ages=range(10), years=years)

    def pair(loading, index):
        return loading / np.linalg.norm(loading), index - index.mean()

    truth, group = (
        dict(zip("BK", pair(2 - x, rng.normal(-0.1, 0.05, 30).cumsum()), strict=True)),
        {},
    )
    trend = -5 + 2 * x[:, None] + np.outer(truth["B"], truth["K"])
    for name in "abcd":
        beta, kappa = pair(rng.uniform(0, 1, 10), rng.normal(0, 0.2, 30))
        truth |= {f"{name}:alpha": -5 + 2 * x, f"{name}:beta": beta, f"{name}:kappa": kappa}
        group[name] = data(trend + np.outer(beta, kappa), 1e6)
    z = errors(ms.LiLee(group, data(trend, 1e9)).fit(), truth)
    assert z.std() == pytest.approx(1, abs=0.15)
    assert z.abs().max() < 4.5


def test_li_lee_is_lee_carter_on_an_offset(few):
    total = ms.MortalityData(
        *(sum(getattr(d, x) for d in few.values()) for x in ("deaths", "exposures"))
    )
    first = ms.LeeCarter(total).fit()
    second = ms.LeeCarter(few["male"], offset=np.log(first.fitted_rates())).fit()
    res = ms.LiLee(few).fit()
    assert res["male"].fitted_rates().to_numpy() == pytest.approx(second.fitted_rates().to_numpy())
    assert res.bse["male:alpha[72]"] == pytest.approx(second.bse["alpha[72]"], rel=1e-4)
    assert ms.LiLee(few, dict.fromkeys(few, total)).fit().params.equals(res.params)
    assert "conditional on B and K" in " ".join(res.summary().notes)


def test_explanation_ratios_are_those_of_the_singular_values(few):
    res = ms.LiLee(few).fit("svd")
    logs = np.log(few["male"].rates.to_numpy())
    logs = logs - logs.mean(axis=1, keepdims=True)
    rest = logs - np.outer(res.age_effects["B"], res.period_index["K"])
    squares = np.linalg.svd(rest, compute_uv=False) ** 2
    expected = 1 - np.array([squares.sum(), squares[1:].sum()]) / (logs**2).sum()
    assert res.explanation_ratios.loc["male"].to_numpy() == pytest.approx(expected)


def test_one_table_holds_groups_and_separate_fits(few):
    separate = {name: ms.LeeCarter(data).fit() for name, data in few.items()}
    frame = ms.compare({"CF": ms.CommonFactor(few).fit(), "LC": separate}).frame
    llf, k = sum(fit.llf for fit in separate.values()), 2 * separate["male"].df_model
    assert frame.loc["LC", "bic"] == pytest.approx(-2 * llf + k * np.log(2 * 6 * 15))
    with pytest.raises(ValueError, match="male: CF and LC were fitted to different cells"):
        ms.compare({"CF": ms.CommonFactor(ragged(few)).fit(), "LC": separate})
    with pytest.raises(ValueError, match="one is a GAPCResults, and others are fits of a group"):
        ms.compare({"one": separate["male"], "LC": separate})


@pytest.mark.parametrize("model", MODELS)
def test_bad_groups_are_refused_by_name(few, model):
    male, female = few.values()
    empty = ms.MortalityData(female.deaths * 0, female.exposures)
    open_ended = ms.MortalityData(female.deaths, female.exposures, open_ended=True)
    arrays = female.deaths.to_numpy(), female.exposures.to_numpy()
    slow = ms.MortalityData(*arrays, ages=female.ages, years=range(1940, 2015, 5))
    early = ms.MortalityData(*arrays, ages=female.ages, years=range(1940, 1955))
    for group, message in [
        ({"male": male}, "at least two members"),
        ([male, female], "must be a dict by name"),
        ({"male": male, 2: female}, "must be text"),
        ({"male": male, "x": empty}, "x has no deaths"),
        ({"male": male, "x": open_ended}, r"male has the age group 75 where x has 75\+"),
        ({"male": male, "x": slow}, "and x of length 5"),
        ({"male": male, "x": early}, "x has 0 years in common with male"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(group)
    with pytest.raises(TypeError, match=r"^x: data must be a MortalityData"):
        model({"male": male, "x": female.deaths})


def test_li_lee_says_what_it_leaves_out(few):
    with pytest.warns(ms.DataWarning) as caught:
        model = ms.LiLee(ragged(few))
    assert "male, as the common data do not cover them: years 2011–2012" in str(caught[0].message)
    assert "ages 70; years 1998–1999" in str(caught[1].message)
    cut = {name: data.select(ages=(71, 75), years=(2000, 2010)) for name, data in few.items()}
    assert model.fit().llf == ms.LiLee(cut).fit().llf


@pytest.mark.parametrize("model", MODELS)
def test_lines_with_no_deaths_and_fits_that_stop_early(few, edited, model):
    group = few | {"male": edited(few["male"], deaths=[(np.s_[72, :], 0)])}
    with pytest.warns(ms.DataWarning, match="Not estimable for male, with too few deaths: ages 72"):
        res = model(group).fit()
    assert res["male"].fitted_rates().isna().any(axis=1).tolist() == list(np.arange(70, 76) == 72)
    assert res.bse.notna().all()
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert "NOT converged" in repr(model(few).fit(maxiter=0))


@pytest.mark.parametrize("model", [ms.CommonAgeEffect, ms.LiLee])
def test_the_bootstrap_agrees_with_the_information(few, model):
    res = model(few).fit()
    boot = res.bootstrap(60, rng=0)
    shared = res.params.index.str.contains(r"^B\[")
    assert np.median((boot.bse / res.bse)[shared]) == pytest.approx(1, abs=0.25)
    spreads = [
        each.simulate_paths(1, 3000, rng=0)["male"].trajectories(age=72).std()
        for each in (boot, res)
    ]
    assert 1 < (spreads[0] / spreads[1]).item() < 1.8
    assert "bootstrap s.e." in boot.summary().as_text()


def test_summaries_tests_and_plots(li_lee):
    assert "female:kappa[2012]" in li_lee.summary().as_text()
    test = li_lee.t_test("male:alpha[65] = female:alpha[65]")
    assert test.effect.item() == li_lee.params["male:alpha[65]"] - li_lee.params["female:alpha[65]"]
    assert [len(each.lines) for each in li_lee.plot_params().axes] == [2, 1, 1, 2, 2]
