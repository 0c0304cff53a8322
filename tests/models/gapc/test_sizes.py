"""The routes that large problems take give the numbers of the ordinary ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.base import checks
from mortstat.estimation import covariance, search
from mortstat.forecast.bands import intervals
from mortstat.models.gapc import counts


@pytest.mark.parametrize(
    "model", [ms.CBD, ms.M7, lambda data: ms.LeeCarter(data, normalization="last")]
)
def test_large_routes(model, small, monkeypatch):
    usual = model(small).fit()
    expected = usual.params, usual.bse, usual.get_forecast(9).conf_int()
    monkeypatch.setattr(covariance, "_LARGE", 0)
    monkeypatch.setattr(search, "_MANY_YEARS", 0)
    monkeypatch.setattr(intervals, "_MOST_LOADINGS", 500)
    monkeypatch.setattr(counts, "_QUICK_PARAMETERS", 10)
    res = model(small).fit()
    assert "std err" not in str(res.summary())
    for ours, theirs in zip(
        (res.params, res.bse, res.get_forecast(9).conf_int()), expected, strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    assert "std err" in str(res.summary())


def test_a_limit_on_the_process_is_respected(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**32, 2**32))
    with pytest.raises(ValueError, match=r"this process's memory leaves .* Lower steps"):
        checks.memory(np.prod([2**14, 2**15]), "steps")
