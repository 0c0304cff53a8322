"""Tests of equal accuracy, the model confidence set, and backtests of central forecasts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import mortstat as ms
from mortstat.evaluation.backtest import scores

DATA = ms.datasets.load_denmark("male").select(ages=(60, 89))


@pytest.fixture(scope="module")
def central():
    models = [ms.LeeCarter, ms.CBD, ms.APC, ms.M6]
    return ms.backtest(models, DATA, lookback=12, steps=3, repetitions=0)


@pytest.mark.parametrize(
    ("horizon", "in_r"), [(1, [1.8860834501, 0.0714426696]), (3, [1.8812058129, 0.0721299270])]
)
def test_hln_equals_dm_test(central, horizon, in_r):
    """From forecast 8.20, with h the horizon, on each origin's root mean squared error."""
    found = central.diebold_mariano("rmse", horizon=horizon, method="hln").loc["LeeCarter", "CBD"]
    assert_allclose(found[["statistic", "p_value", "df"]], [*in_r, 24], rtol=1e-6)


def test_hln_says_when_it_has_no_variance(central):
    assert np.isnan(scores.harvey_leybourne_newbold(np.tile([1.0, 2.0], 5), 1)[0])
    with pytest.warns(EstimationWarning, match="not positive"):
        assert central.diebold_mariano("rmse", lags=22, method="hln")["p_value"].isna().any()
    with pytest.raises(ValueError, match="too few origins"):
        central.diebold_mariano("rmse", lags=24, method="hln")


@pytest.mark.parametrize(
    ("horizon", "in_arch"), [(1, [0.0003, 0.4048, 0.0569, 1]), (3, [0.0167, 0.5525, 1, 0.4590])]
)
def test_mcs_equals_arch(central, horizon, in_arch):
    """From arch 9.0's MCS on each origin's mean squared error, with 50,000 resamples."""
    found = central.mcs("rmse", horizon=horizon, rng=0, block_size=5)
    assert_allclose(found["p_value"], in_arch, atol=0.015)
    assert found["included"].tolist() == [each > 0.1 for each in in_arch]


def test_mcs_keeps_identical_models_and_warns_of_few_origins():
    twins = ms.backtest({"a": ms.CBD, "b": ms.CBD}, DATA, lookback=34, repetitions=0)
    with pytest.warns(EstimationWarning, match="With 5 origins"):
        assert twins.mcs("mae", rng=0)["p_value"].tolist() == [1, 1]
    assert "Too few origins" in twins.summary("rmse").notes[-1]
    with pytest.raises(ValueError, match="cannot be resampled from 5"):
        twins.mcs("mae", block_size=5)


def test_central_scores_are_those_of_forecast(central):
    errors = [
        np.log(ms.CBD(DATA.select(years=(end - 11, end))).fit().forecast(2) / DATA.rates)[end + 2]
        for end in range(1985, 2010)
    ]
    table = central.by_horizon()
    assert table.loc[2, "CBD"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert (table.index.tolist(), list(table)) == ([1, 2, 3], central.scores.index.tolist())
    assert central.scores["rank"].tolist() == central.scores["rmse"].rank().tolist()
    assert central.scores[["crps", "coverage", "age_coverage"]].isna().all(axis=None)
    for call in (central.mcs, central.diebold_mariano, central.plot, central.plot_pvalues):
        with pytest.raises(ValueError, match="repetitions=0 there are no paths"):
            call()


def test_the_horizon_table_stars_the_set_and_escapes_names():
    group = {"men": DATA, "women": ms.datasets.load_denmark("female").select(ages=(60, 89))}
    models = {"L&C": ms.LeeCarter, "static_only": ms.GAPC}
    found = ms.backtest(models, group, lookback=28, repetitions=0)
    pooled = np.sqrt(sum(found[name].by_horizon() ** 2 for name in group) / 2)
    assert_allclose(found.by_horizon(), pooled)
    assert found.mcs("rmse", rng=0)["included"].tolist() == [True, False]
    latex, (good, bad) = found.summary(by_horizon="rmse").as_latex(), pooled.loc[1]
    assert r"L\&C & static\_only" in latex
    assert found.summary("rmse").tables[0].data[-1] == ["1", f"*{good:.4f}", f"{bad:.4f}"]
    assert "RMSE by member" in str(found.summary())
