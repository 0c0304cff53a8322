"""Tests, impulse responses and causality on a process, a trend in it, and an index's intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import VECM

import mortstat as ms
from mortstat.dynamics import fit_process
from mortstat.dynamics.specification import ProcessSpec


@pytest.fixture(scope="module")
def kinds(pair):
    ragged, jumpy = pair.copy(), pair.copy()
    ragged.loc[:1970, "b"] = np.nan
    jumpy.loc[[1960, 1975, 1990]] += np.outer([1, 1.5, 2], [0.3, 0.01])
    return {
        "VARMA": fit_process(pair, (1, 1, 1)),
        "separate": fit_process(pair, [(1, 1, 0), (0, 1, 1)]),
        "weighted": fit_process(pair, (1, 1, 0), weights={2000: 0.4}),
        "ragged": fit_process(ragged, blocks=[[0], [1]]),
        "vecm": ProcessSpec("vecm", rank=1).fit(pair),
        "reverting": ProcessSpec("reverting", walks=np.array([True, False])).fit(pair),
        "jumps": ms.Jumps("permanent").fit(jumpy),
        "local trend": ms.LocalTrend().fit(pair, weights={2000: 0.4}),
    }


def test_every_kind_has_the_tests(kinds):
    for process in kinds.values():
        name = process.bse.dropna().index[-2]
        z = process.params[name] / np.sqrt(process.cov_params().loc[name, name])
        assert process.tvalues[name] == pytest.approx(z)
        assert process.pvalues[name] == pytest.approx(2 * stats.norm.sf(abs(z)))
        assert process.conf_int(0.1).loc[name, 1] / process.bse[name] == pytest.approx(z + 1.644854)
        assert process.t_test(f"{name} = 0").tvalue.item() == pytest.approx(z)
        assert process.wald_test(f"{name} = 0").statistic == pytest.approx(z**2)


def test_every_kind_goes_into_one_table(kinds):
    table = summary_col(list(kinds.values()), model_names=list(kinds)).tables[0]
    for kind, process in kinds.items():
        assert table.loc[process.params.index[0], kind] == f"{process.params.iloc[0]:.4f}"


def test_responses_add_up_to_the_forecast_covariance(kinds):
    for kind in ("VARMA", "separate", "ragged", "vecm", "reverting"):
        process = kinds[kind]
        irf = process.irf(5)
        levels = irf.orth_irfs if kind in ("vecm", "reverting") else irf.orth_cum_effects
        implied = np.einsum("hij,hkj->ik", levels, levels)
        assert_allclose(implied, process.engine.cov(6)[5, :, 5], rtol=1e-6)
    assert_allclose(kinds["jumps"].irf(3).cum_effects, [np.eye(2)] * 4)
    assert_allclose(kinds["local trend"].irf(3).irfs[1:3], kinds["local trend"].ma, atol=0.02)


def test_responses_and_causality_are_those_of_statsmodels(pair):
    ours = fit_process(pair, (2, 1, 0), method="ols")
    theirs = VAR(pair.diff().dropna().reset_index(drop=True)).fit(2)
    irf, expected = ours.irf(6), theirs.irf(6)
    for name in ("irfs", "orth_irfs", "cum_effects", "orth_cum_effects"):
        assert_allclose(getattr(irf, name), getattr(expected, name), atol=1e-10)
    assert_allclose(irf.stderr(), expected.stderr(), rtol=1e-3)
    assert_allclose(irf.stderr(cumulative=True), expected.cum_effect_stderr(), rtol=1e-3)
    # statsmodels divides sigma's variance by all the rows, not by the degrees of freedom.
    assert_allclose(irf.stderr(True), expected.stderr(True), rtol=0.05)
    for kind in ("f", "wald"):
        found, wanted = (each.test_causality("b", "a", kind) for each in (ours, theirs))
        assert found.df == wanted.df
        for name in ("test_statistic", "pvalue", "crit_value"):
            assert getattr(found, name) == pytest.approx(getattr(wanted, name))
    assert ours.test_causality(0).pvalue == pytest.approx(theirs.test_causality("a", "b").pvalue)
    assert_allclose(irf.plot().axes[1].lines[1].get_ydata(), expected.cum_effects[:, 0, 1])


def test_an_error_correction_model_responds_in_levels(kinds, pair):
    theirs = VECM(pair.to_numpy(), k_ar_diff=1, coint_rank=1, deterministic="co").fit()
    assert_allclose(kinds["vecm"].irf(8).irfs, theirs.ma_rep(8), atol=1e-5)
    both = kinds["vecm"].wald_test("alpha.ec1[a] = 0, gamma.L1[a,b] = 0")
    assert kinds["vecm"].test_causality("a", kind="wald").pvalue == pytest.approx(both.pvalue)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("VARMA", (0,), "without MA terms"),
        ("separate", (0,), "one autoregression"),
        ("jumps", (0,), "one autoregression"),
        ("reverting", (0,), "none of those lags"),
        ("weighted", ("c",), r"among \['a', 'b'\]"),
        ("weighted", ("a", 0), "none in common"),
    ],
)
def test_causality_refuses(kinds, kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kinds[kind].test_causality(*arguments)


@pytest.mark.parametrize("d", [0, 1, 2])
def test_a_trend_is_a_line_through_the_differences(pair, d):
    process = fit_process(pair["a"], (0, d, 0), trend="ct", method="ols")
    changes = np.diff(pair["a"].to_numpy(), d)
    line = sm.OLS(changes, sm.add_constant(np.arange(1.0 - len(changes), 1))).fit()
    assert process.params.index[1] == "trend[a]"
    assert_allclose(process.params[:2], line.params, rtol=1e-6)
    assert_allclose(process.bse[:2], line.bse, rtol=1e-6)
    again = pickle.loads(pickle.dumps(process))
    future = np.diff(np.append(pair["a"], again.engine.mean(5)), d)[-5:]
    assert_allclose(future, line.params[0] + line.params[1] * np.arange(1, 6), rtol=1e-6)


def test_a_trend_beside_lags_and_covariates(pair, covariate):
    process = fit_process(pair["a"], (1, 1, 0), trend="ct", exog=covariate)
    changes = 100 * np.diff(pair["a"])
    x = np.diff(covariate.loc[:2010]) / 1000
    theirs = sm.tsa.ARIMA(changes, x, (1, 0, 0), trend="ct").fit()
    assert process.llf - len(changes) * np.log(100) == pytest.approx(theirs.llf, abs=1e-3)
    wanted = theirs.forecast(20, exog=np.diff(covariate.loc[2010:]) / 1000).cumsum() / 100
    assert_allclose(process.engine.mean(20, covariate)[:, 0] - pair["a"][2010], wanted, rtol=1e-2)
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-2)
    with pytest.raises(ValueError, match="same d"):
        fit_process(pair, [(0, 1, 0), (1, 0, 0)], trend="ct")


@pytest.fixture(scope="module")
def apc():
    return ms.APC(ms.datasets.load_denmark("female").select(ages=(70, 85))).fit()


def test_a_gaussian_index_has_exact_intervals(apc):
    dynamics = apc.fit_dynamics((1, 1, 0))
    for name, process in (("kappa1", dynamics.period), ("gamma", dynamics.cohort)):
        found = apc.get_forecast(8, name, dynamics=dynamics, repetitions=2).summary_frame(0.2)
        assert_allclose(found, process.tsa.get_forecast(8).summary_frame(alpha=0.2), atol=1e-6)
        assert found.index.equals(apc.forecast(8, name).index)
    with pytest.raises(ValueError, match="'kappa1', 'gamma', not 'kappa2'"):
        apc.get_forecast(8, "kappa2")


def test_any_other_index_has_those_of_its_paths(apc):
    boot = apc.bootstrap(5, rng=0)
    paths = boot.simulate_paths(4, 500, rng=1).trajectories("kappa1")
    limits = boot.get_forecast(4, "kappa1", repetitions=500, rng=1).conf_int(0.2)
    pd.testing.assert_series_equal(limits["upper"], paths.quantile(0.9), check_names=False)
