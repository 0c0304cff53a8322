"""Backtests of a group."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import mortstat as ms

PLAN = {"lookback": 20, "steps": 3, "origins": [2000, 2005], "repetitions": 200, "rng": 0}


@pytest.fixture(scope="module")
def group():
    return {sex: ms.datasets.load_denmark(sex).select(ages=(70, 79)) for sex in ("male", "female")}


def test_a_group_pools_its_members_own_backtests(group):
    result = ms.backtest([ms.LeeCarter, ms.CommonFactor], group, **PLAN)
    alone = ms.backtest(ms.LeeCarter, group["female"], **PLAN)
    pd.testing.assert_frame_equal(result["female"].cells.iloc[: len(alone.cells)], alone.cells)
    mean = sum(result[name].scores["crps"] for name in result) / 2
    assert result.scores["crps"].to_numpy() == pytest.approx(mean.to_numpy())
    assert "CRPS by member" in result.summary().as_text()
    with pytest.raises(ValueError, match=r"result\['male'\]"):
        result.plot_resid()


def test_more_members_add_no_degrees_of_freedom(group):
    plan = PLAN | {"steps": 1, "origins": (2000, 2005)}
    result = ms.backtest([ms.LeeCarter, ms.CBD], group, **plan)
    for each in (result, result["male"]):
        with pytest.warns(EstimationWarning, match="df is only 2"):
            assert each.diebold_mariano()["p_value"].isna().all()
        assert "takes 9 consecutive origins, and the backtest has 6" in each.summary().extra_txt


def test_a_members_forecast_is_that_of_the_group_at_the_origin(group):
    result = ms.backtest(ms.JointKappa, group, **PLAN | {"observed": False})
    fit = ms.JointKappa({n: data.select(years=(1986, 2005)) for n, data in group.items()}).fit()
    cells = result["male"].cells.query("origin == 2005 and horizon == 1")
    assert cells["forecast"].to_numpy() == pytest.approx(fit["male"].forecast(1)[2006], rel=0.01)


def test_a_reference_that_has_seen_the_future_is_warned_of(group):
    nation = ms.LeeCarter(group["male"]).fit()
    with pytest.warns(ms.DataWarning, match="run to 2012, so it sees the years"):
        ms.backtest(lambda data: ms.Relative(data, nation), group["female"], **PLAN)
    with pytest.raises(ValueError, match="for a group it must return"):
        ms.backtest(lambda seen: ms.CBD(seen["male"]), group, **PLAN)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_only_the_member_that_fails_loses_an_origin(group, n_jobs):
    deaths = group["female"].deaths
    deaths.loc[:, :2000] = np.nan  # nothing to fit at the first origin
    holed = group | {"female": ms.MortalityData(deaths, group["female"].exposures)}
    with pytest.warns(ConvergenceWarning, match="1 of 4 fits .* CBD at origin 2000 for female"):
        result = ms.backtest(ms.CBD, holed, **PLAN, n_jobs=n_jobs)
    assert result.failures.iloc[:, :3].to_numpy().tolist() == [["female", "CBD", 2000]]
    assert "CBD failed for female at origins 2000" in result.summary().as_text()
    alone = ms.backtest(ms.CBD, group["male"], **PLAN)
    for name in ("cells", "paths", "life_expectancy", "scores"):
        pd.testing.assert_frame_equal(getattr(result["male"], name), getattr(alone, name))
    assert result["male"].failures.empty
    assert result["female"].failures["origin"].tolist() == [2000]
    assert set(result["female"].cells["origin"]) == {2005}


def test_pooled_scores_are_of_the_members_and_origins_that_every_model_forecast(group):
    def men_only(seen):
        return {"male": ms.CBD(seen["male"]), "female": None}

    def late(seen):
        return ms.CommonFactor(seen) if seen["male"].years[-1] > 2000 else None

    with pytest.warns(ConvergenceWarning, match="4 of 12 fits"):
        result = ms.backtest([ms.CBD, men_only, late], group, **PLAN)
    assert result.failures.query("model == 'late'")["member"].tolist() == ["male", "female"]
    assert result.scores["cells"].tolist() == [30, 30, 30]
    shared = result.cells.query("member == 'male' and origin == 2005 and model == 'CBD'")
    assert result.scores["crps"].iloc[:2].tolist() == pytest.approx([shared["crps"].mean()] * 2)
    assert result["female"].scores["cells"].tolist() == [30, 0, 30]


def test_a_member_that_no_model_could_forecast_says_so(group):
    with pytest.warns(ConvergenceWarning):
        result = ms.backtest(lambda g: {"male": ms.CBD(g["male"]), "female": 0}, group, **PLAN)
    assert "for female" in result.summary().as_text()
    assert "failed at origins" in result["female"].summary().as_text()
    assert result["female"].cells.empty
    with pytest.raises(ValueError, match="Every model failed"):
        result["female"].table()


def test_plots_of_one_member_are_offered_only_on_a_member(group):
    result, plots = ms.backtest(ms.CBD, group, **PLAN), {"plot_resid", "plot_forecasts"}
    assert plots.isdisjoint(dir(result))
    assert plots <= set(dir(result["male"]))
