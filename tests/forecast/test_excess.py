"""Excess deaths, and paths from the user's own indexes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import mortstat as ms

DATA = ms.datasets.load_denmark("male").select(ages=(65, 89))
EARLY = DATA.select(years=(1980, 2008))


@pytest.fixture(scope="module")
def res():
    return ms.LeeCarter(EARLY).fit()


def test_tables_add_up_the_cells_that_both_have(res):
    later = ms.datasets.load_denmark("male").select(ages=(68, 95), years=[2005, 2010, 2012])
    deaths = later.deaths
    deaths.loc[70, 2010] = np.nan
    found = res.excess_deaths(ms.MortalityData(deaths, later.exposures, year_step=1), rng=0)
    actual = deaths.loc[68:89, [2010, 2012]]
    expected = (res.forecast(4) * later.exposures).reindex_like(actual).where(actual.notna())
    assert_allclose(found.by_year["excess"], (actual - expected).sum())
    assert found.by_age.index.tolist() == ["68–69", "70–79", "80–89"]
    assert found.by_age.loc["70–79", "expected"] == pytest.approx(expected.loc[70:79].sum().sum())
    assert found.total["actual"] == actual.sum().sum()
    assert "left out: 1." in found.summary().notes[-1]
    heights = [bar.get_height() for bar in found.plot().axes[1].patches]
    assert_allclose(heights, found.by_age["excess"])


@pytest.mark.filterwarnings("ignore::mortstat.ForecastWarning")
def test_with_known_rates_the_limits_are_poisson_at_the_realised_exposures():
    lives = pd.DataFrame(1e4, range(60, 65), range(2000, 2012))
    lives[[2010, 2011]] = 4e4
    data = ms.MortalityData(0.01 * lives, lives)
    found = ms.GAPC(data.select(years=(2000, 2009))).fit().excess_deaths(data, 0.1, rng=0)
    limits = found.total[["upper", "lower"]].to_numpy()
    assert_allclose(4000 - limits, poisson.ppf([0.05, 0.95], 4000), atol=5)


def test_later_data_that_do_not_fit_are_refused(res):
    tops = [f.groupby(np.minimum(f.index, 85)).sum() for f in (DATA.deaths, DATA.exposures)]
    for later, said in (
        (EARLY, "Fit to the years before"),
        (ms.MortalityData(*tops, open_ended=True), r"ages 85\+ where the fit has 85\."),
        (ms.MortalityData.from_rates(DATA.rates), "rates alone"),
        (ms.datasets.load_denmark("male").select(ages=(0, 50)), "at the fit's ages"),
    ):
        with pytest.raises(ms.DataError, match=said):
            res.excess_deaths(later)


def test_paths_from_indexes_are_the_models_formula():
    fit = ms.CBD(EARLY).fit()
    noise = np.random.default_rng(0).normal(0, [0.05, 0.001], (50, 4, 2))
    indexes = fit.period_index.iloc[-1].to_numpy() + noise
    paths = fit.paths_from(indexes)
    logits = indexes[:, None, :, 0] + (np.arange(65, 90) - 77)[:, None] * indexes[:, None, :, 1]
    assert_allclose(paths.rates("q"), 1 / (1 + np.exp(-logits)))
    assert paths.k_forward("kappa1", 2012).attrs["fixed"] == pytest.approx(indexes[:, 3, 0].mean())
    assert len(paths.annuity(65, term=4)) == len(paths.life_expectancy(65, basis="period")) == 50
    for wrong, said in ((indexes[:, :, 0], "kappa1, kappa2"), (indexes * np.nan, "finite")):
        with pytest.raises(ValueError, match=said):
            fit.paths_from(wrong)
