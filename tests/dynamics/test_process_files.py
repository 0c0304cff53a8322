import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.dynamics import fit_process
from mortstat.dynamics.estimators import quasi_newton


def reopened(process):
    file = io.BytesIO()
    process.save(file)
    return ms.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("options", "with_covariate"),
    [
        ({}, False),
        ({"order": (1, 1, 1), "outliers": [1990]}, False),
        ({"order": (2, 1, 0), "prune": True, "window": range(1960, 2001)}, True),
        ({"order": (2, 1, 0), "method": "ols"}, True),
        ({"order": "auto", "method": "ols"}, False),
        ({"order": ["auto", (0, 2, 0)], "method": "ols"}, False),
        ({"order": [(1, 1, 0), (0, 1, 1)], "weights": {2005: 0, 2006: 0.2, 2008: 0.7}}, True),
    ],
)
def test_a_saved_process_is_the_same_with_no_search(
    gappy, covariate, options, with_covariate, monkeypatch
):
    exog = covariate if with_covariate else None
    process = fit_process(gappy.rename_axis("year"), exog=exog, **options)
    with monkeypatch.context() as patch:
        patch.delattr(quasi_newton, "minimise")
        copy = reopened(process)
    assert str(copy.summary()) == str(process.summary())
    assert (copy.order, repr(copy)) == (process.order, repr(process))
    pd.testing.assert_frame_equal(copy.resid, process.resid)
    if process.candidates is not None:
        pd.testing.assert_frame_equal(copy.candidates, process.candidates, check_exact=True)
    for numbers in (
        lambda engine: engine.filled,
        lambda engine: engine.mean(3, exog),
        lambda engine: engine.cov(3),
        lambda engine: engine.simulate(3, 5, 0, exog=exog),
        lambda engine: engine.simulate(3, 5, 0, exog=exog, parameter_uncertainty=True),
        lambda engine: engine.refit(1.1 * engine.filled).mean(3, exog),
    ):
        assert_array_equal(numbers(copy.engine), numbers(process.engine))


def test_a_saved_process_remembers_that_it_did_not_converge(pair, monkeypatch):
    monkeypatch.setattr(quasi_newton, "_ITERATIONS", 0)
    with pytest.warns(ConvergenceWarning):
        assert not reopened(fit_process(pair, (0, 1, 1))).converged


def test_series_of_any_name_can_be_pickled(pair):
    frame = pair.set_axis([pd.Timestamp("2000-01-01"), ("a", np.int64(1))], axis=1)
    copy = pickle.loads(pickle.dumps(fit_process(frame)))
    assert copy.drift.index.tolist() == ["2000-01-01 00:00:00", ("a", 1)]
