"""The CBD indexes of males aged 40 to 90, 1950-2009, as in Chan, Li and Li's analysis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.dynamics import fit_process

# From R: MTS's VARorder and ccm, least squares, and arima's (1,1,1) on the first index.
FROM_R = {
    "GBRCENW": {
        "m": [13.384, 4.114, 9.161, 4.432, 14.761],
        "sccm_lag1": [[-0.2757, -0.2768], [-0.3809, -0.4172]],
        "ar_lag5": [[0.25723, -7.91001], [0.01619, 0.00311]],
        "arima_llf": 130.868,
    },
    "CAN": {
        "m": [14.908, 12.187, 8.491, 2.215, 4.646],
        "sccm_lag1": [[0.1963, -0.131], [-0.3905, -0.0353]],
        "ar_lag5": [[0.1362, 0.25182], [-0.0195, -0.03766]],
        "arima_llf": 176.888,
    },
}

# Chan, Li and Li's full VARIMA(5,1,0) for England and Wales: A1 to A5, each by rows.
PUBLISHED = [
    [-0.282, -1.426, -0.017, -0.363],
    [-0.099, 1.457, -0.011, -0.054],
    [0.406, -2.188, 0, 0.101],
    [0.311, -3.333, 0.005, 0.238],
    [0.272, -7.827, 0.016, 0.009],
]


@pytest.mark.parametrize("population", FROM_R)
def test_agrees_with_r(cbd_indexes, population):
    indexes, expected = cbd_indexes(population), FROM_R[population]
    found = ms.tiao_box(indexes)
    assert_allclose(found.m_statistic, expected["m"], atol=0.01)
    assert_allclose(found.sccm[0], expected["sccm_lag1"], atol=0.001)
    assert_allclose(
        fit_process(indexes, (5, 1, 0), method="ols").ar[4], expected["ar_lag5"], atol=0.001
    )
    assert fit_process(indexes["kappa1"], (1, 1, 1)).llf > expected["arima_llf"] - 0.01


def test_england_and_wales_follows_the_published_model(cbd_indexes):
    indexes = cbd_indexes("GBRCENW")
    assert ms.tiao_box(indexes).order == 5
    process = fit_process(indexes, (5, 1, 0), method="ols")
    distances = (process.ar.ravel() - np.ravel(PUBLISHED)) / process.bse.filter(like="ar.")
    assert distances.abs().max() < 0.5
    final = fit_process(indexes, (5, 1, 0), method="ols", prune=True)
    assert np.flatnonzero(final.ar).tolist() == [0, 2, 3, 6, 8, 12, 16, 17, 18]


def test_mixed_process_climbs_past_where_raw_varmax_stops(cbd_indexes):
    process = fit_process(cbd_indexes("GBRCENW"), (1, 1, 1))
    assert process.converged
    assert process.llf > 477.70
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-4)
