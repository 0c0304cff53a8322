"""Combined forecasts take the right years and cohorts."""

import numpy as np
from numpy.testing import assert_allclose

import mortstat as ms


def test_stacking_scores_each_forecast_against_its_own_year(small):
    # Forecasts that were scored a year late, or early, would lose to one of the misplaced members.
    rates = np.exp(0.1 * small.ages.to_numpy()[:, None] - 10 - 0.05 * np.arange(18))
    exposures = 1e7 + 0 * small.exposures
    deaths = 0 * exposures + np.random.default_rng(0).poisson(1e7 * rates)
    fits = {
        name: ms.CBD(ms.MortalityData(deaths, exposures * np.exp(shift)), link="log").fit()
        for name, shift in {"right": 0, "ahead": 0.05, "behind": -0.05}.items()
    }
    assert ms.average(fits, "stacking").weights["right"] > 0.8


def test_the_ensemble_leaves_out_the_thin_cohorts_at_each_end(small):
    exposures = 1e4 + 0 * small.exposures
    # 400 deaths a cell at the oldest ages and 1,200 at the others.
    deaths = 0 * exposures + np.where(small.ages.to_numpy()[:, None] > 75, 400, 1200)
    deaths += np.random.default_rng(0).integers(-30, 30, deaths.shape)
    gamma = ms.ensemble(ms.MortalityData(deaths, exposures)).members["APC"].cohort_index
    assert gamma.index[gamma.isna()].tolist() == [1914, 1915]


def test_the_ensemble_does_not_jump_off_from_an_outlier(small, edited):
    shocked = edited(small, deaths=[(np.s_[:, 2012], small.deaths[2012] * np.linspace(1, 2, 12))])
    calm, passed = (
        ms.ensemble(data, outliers=[2012], half_life=0).forecast(2, jump_off="actual")
        for data in (small, shocked)
    )
    assert_allclose(passed, calm, rtol=0.01)
