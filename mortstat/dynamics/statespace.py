"""A fitted process as statsmodels' own ARIMA or VARMAX results."""

import warnings
from math import factorial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from mortstat.dynamics import varma
from mortstat.dynamics.least_squares import Estimate


def _arima(estimate: Estimate, stationary: bool) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    sample, spec = estimate.sample, estimate.spec
    beta, _, _, sigma = estimate.parameters
    rows = slice(sample.seen[0], None)
    exog = pd.DataFrame(sample.exog[rows], columns=[str(name) for name in sample.exog_names])
    lags = [(np.flatnonzero(free) + 1).tolist() or 0 for free in np.split(spec.free, [spec.p])]
    model = ARIMA(
        pd.Series(sample.values[rows, 0], name=str(sample.names[0])),
        exog=exog if sample.exog_names else None,
        order=(lags[0], spec.d, lags[1]),
        trend=[0] * spec.d + [1],
        enforce_stationarity=stationary,
        enforce_invertibility=False,
    )
    # The unknown first level's variance, 1e6 by default, must be large in the series' own units.
    reach = np.abs(sample.values[rows][0, 0] - sample.exog[rows][0] @ beta[1:, 0]) ** 2
    model.initialize_default(approximate_diffuse_variance=1e7 * sigma[0, 0] + 1e4 * reach or 1e6)
    params = spec.pack(estimate.parameters)
    params[0] /= factorial(spec.d)
    model.ssm.tolerance = 0
    return model.smooth(params)


def _varmax(estimate: Estimate, stationary: bool) -> Any:
    from statsmodels.tsa.statespace.varmax import VARMAX

    sample, spec = estimate.sample, estimate.spec
    beta, ar, ma, sigma = estimate.parameters
    k, free = spec.k, spec.free
    if not len(free):  # VARMAX needs a lag, so the random walk has one that is fixed at zero.
        ar, free = np.zeros((1, k, k)), np.zeros((1, k, k), dtype=bool)
    net = (sample.values - sample.exog @ beta[1:])[sample.seen[0] :]
    model = VARMAX(
        pd.DataFrame(np.diff(net, spec.d, axis=0), columns=[str(name) for name in sample.names]),
        order=(len(ar), len(ma)),
        enforce_stationarity=False,
        enforce_invertibility=False,
        initialization="stationary" if stationary else "approximate_diffuse",
        tolerance=0,
    )
    # VARMAX lists coefficients equation by equation, and Σ as its Cholesky factor.
    by_equation, estimated = (
        np.concatenate([each.transpose(1, 0, 2).ravel() for each in pair])
        for pair in ((ar, ma), np.split(free, [len(ar)]))
    )
    intercept = (np.eye(k) - ar.sum(axis=0)) @ beta[0]
    params = np.concatenate([intercept, by_equation, np.linalg.cholesky(sigma)[np.tril_indices(k)]])
    fixed = {model.param_names[k + i]: 0.0 for i in np.flatnonzero(~estimated)}
    with model.fix_params(fixed):
        return model.smooth(params, includes_fixed=True)


def statsmodels_results(estimate: Estimate) -> Any:
    """Run statsmodels' smoother at the estimates; no optimiser is involved."""
    if np.isnan(varma.log_determinant(estimate.parameters.sigma)):
        raise ValueError(
            "The innovation covariance is singular, so statsmodels has no likelihood for this "
            "process. Drop the series that is constant or a combination of the others."
        )
    stationary = bool(varma.radius(estimate.parameters.ar) < 1)
    with warnings.catch_warnings():
        # VARMAX warns of every mixed process, whether or not it is asked to estimate it.
        warnings.simplefilter("ignore", EstimationWarning)
        return (_arima if estimate.spec.k == 1 else _varmax)(estimate, stationary)
