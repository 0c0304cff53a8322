"""Figures and flags that users read, each against its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.dynamics import fit_process
from mortstat.dynamics.estimators import quasi_newton


def test_a_seed_gives_the_paths_that_it_gave_in_the_first_release():
    engine = fit_process([0.0, 1, 3, 2, 5, 9, 8, 10]).engine
    paths = engine.simulate(1, 3, 7, parameter_uncertainty=True)
    assert_allclose(paths.ravel(), [9.248435, 9.3179, 10.178586], atol=1e-6)


def test_drawn_least_squares_coefficients_are_student(pair):
    process = fit_process(pair["a"].iloc[:9], (1, 1, 0), method="ols")
    drawn, _ = process.engine.estimates[0].draw(20_000, np.random.default_rng(0))
    ratios = (drawn.beta.ravel() - process.drift.item()) / process.bse.iloc[0]
    # Redrawing the explosive coefficients thins the tails a little, but a normal's kurtosis is 0.
    assert stats.kurtosis(ratios) > 1


def test_a_last_outlier_is_filled_with_its_covariates_effect(pair, covariate):
    process = fit_process(pair["a"], outliers=[2010], exog=covariate)
    drift, effect = process.params.iloc[:2]
    expected = pair["a"][2009] + drift + effect * covariate.diff()[2010]
    assert process.engine.filled[-1, 0] == pytest.approx(expected, rel=1e-10)


def test_sigma_has_wisharts_standard_errors(pair):
    process = fit_process(pair)
    variances = stats.wishart(59, process.sigma / 59).var()
    assert_allclose(process.bse.iloc[2:], np.sqrt(variances[np.tril_indices(2)]))


def test_the_summary_has_two_sided_tests_and_95_percent_intervals(pair):
    process = fit_process(pair.assign(b=pair["b"].diff()).dropna())
    row = next(x for x in str(process.summary()).splitlines() if x.startswith("drift[b]"))
    *_, pvalue, low, high = row.split()
    coef, bse = process.params["drift[b]"], process.bse["drift[b]"]
    assert float(pvalue) == pytest.approx(stats.chi2(1).sf((coef / bse) ** 2), abs=5e-4)
    assert_allclose([float(low), float(high)], stats.norm(coef, bse).interval(0.95), rtol=1e-3)


def test_auto_passes_over_a_lower_bic_with_a_root_near_one():
    trend = np.arange(40) + np.random.default_rng(1).standard_normal(40)
    process = fit_process(trend, "auto")
    table = process.candidates
    assert table.loc[table["bic"].idxmin(), "note"] == "root near 1"
    assert process.order == table["bic"][table["note"].isin(["", "chosen"])].idxmin()
    assert_allclose(table.loc[process.order, ["aic", "bic"]].tolist(), [process.aic, process.bic])


def test_auto_stops_short_only_of_maxima_that_it_would_not_choose():
    steps = np.random.default_rng(0).standard_normal((25, 2))
    frame = pd.DataFrame((steps + 1).cumsum(axis=0))
    table = fit_process(frame, "auto").candidates
    whole = pd.Series({order: fit_process(frame, order).llf for order in table.index})
    short = whole - table["llf"] > 1e-6
    assert short.any()
    assert set(table["note"][short]) == {"root near 1"}
    assert_allclose(table["llf"][~short], whole[~short])


def test_auto_differences_all_if_one_series_has_a_unit_root():
    noise, steps = np.random.default_rng(2).standard_normal((2, 80))
    frame = pd.DataFrame({"noise": noise, "walk": (steps + 1).cumsum()})
    assert fit_process(frame, "auto", method="ols").order[1] == 1


def test_the_candidates_are_those_of_the_largest_share(pair):
    for weight, outliers in (0.4, [2010]), (0.6, None):
        part = fit_process(pair, "auto", method="ols", weights={2010: weight})
        end = fit_process(pair, "auto", method="ols", outliers=outliers)
        pd.testing.assert_frame_equal(part.candidates, end.candidates)


@pytest.mark.parametrize("options", [{"order": [(0, 1, 0), (2, 1, 0)]}, {"weights": {2010: 0.5}}])
def test_one_unfinished_search_marks_the_whole_process(pair, options, monkeypatch):
    minimise, searches = quasi_newton.minimise, []

    def fail_first(*arguments):
        searches.append((yield from minimise(*arguments)))
        return searches[-1]._replace(converged=len(searches) > 1)

    monkeypatch.setattr(quasi_newton, "minimise", fail_first)
    with pytest.warns(ConvergenceWarning):
        assert not fit_process(pair, **{"order": (2, 1, 0)} | options).converged


def test_the_squared_residuals_have_their_own_portmanteau_test(pair):
    process = fit_process(pair["a"])
    expected = acorr_ljungbox(process.resid["a"] ** 2, [10])["lb_stat"].item() * 59 / 61
    tests = process.diagnose().tests
    assert tests.loc["portmanteau_squared", "statistic"] == pytest.approx(expected)


def test_unit_roots_are_tested_on_the_longest_unbroken_run(pair):
    broken, run = ms.tiao_box(pair.drop([1965, 2000])), ms.tiao_box(pair.loc[1966:1999])
    pd.testing.assert_frame_equal(broken.unit_roots, run.unit_roots)
