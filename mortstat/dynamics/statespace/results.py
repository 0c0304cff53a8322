"""A fitted process as statsmodels' own ARIMA or VARMAX results."""

from __future__ import annotations

from dataclasses import replace
from math import factorial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.errors import recorded_warnings
from mortstat.dynamics import varma
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.forecasting.engine import Engine
from mortstat.dynamics.sample import Sample

if TYPE_CHECKING:
    from statsmodels.tsa.statespace.mlemodel import MLEResultsWrapper

# Well above the error of statsmodels' approximate start, and well below what would matter.
_LLF_TOLERANCE, _FORECAST_TOLERANCE = 1e-2, 1e-3


def _arima(estimate: Estimate, sample: Sample, stationary: bool) -> MLEResultsWrapper:
    from mortstat.dynamics.statespace.models import ARIMA

    spec = estimate.spec
    beta, _, _, sigma = estimate.parameters
    rows = slice(sample.seen[0], None)
    exog = pd.DataFrame(sample.exog[rows], columns=[str(name) for name in sample.exog_names])
    lags = [(np.flatnonzero(free) + 1).tolist() or 0 for free in np.split(spec.free, [spec.p])]
    model = ARIMA(
        pd.Series(sample.values[rows, 0], name=str(sample.names[0])),
        exog=exog if sample.exog_names else None,
        order=(lags[0], spec.d, lags[1]),
        trend=[0] * spec.d + [1] if spec.constant else "n",
        enforce_stationarity=stationary,
        enforce_invertibility=False,
    )
    # The unknown first levels' variance, 1e6 by default, must be large in the series' own units.
    first = sample.seen[: max(spec.d, 1)]
    reach = np.abs(sample.values[first, 0] - sample.exog[first] @ beta[1:, 0]).max() ** 2
    model.start_from(1e7 * sigma[0, 0] + 1e4 * reach or 1e6)
    if spec.d:  # The likelihood is given the first d values, which may have gaps between them.
        model.loglikelihood_burn = int(first[-1] - first[0]) + 1
    params = estimate.params
    if spec.constant:
        params[0] /= factorial(spec.d)
    return model.smooth(params)


def _varmax(estimate: Estimate, sample: Sample, stationary: bool) -> MLEResultsWrapper:
    from mortstat.dynamics.statespace.models import VARMAX

    spec = estimate.spec
    beta, ar, ma, sigma = estimate.parameters
    k, free = spec.k, spec.free
    if not len(free):  # VARMAX needs a lag, so the random walk has one that is fixed at zero.
        ar, free = np.zeros((1, k, k)), np.zeros((1, k, k), dtype=bool)
    net = (sample.values - sample.exog @ beta[1:])[sample.seen[0] :]
    model = VARMAX(
        pd.DataFrame(np.diff(net, spec.d, axis=0), columns=[str(name) for name in sample.names]),
        order=(len(ar), len(ma)),
        trend="c" if spec.constant else "n",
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
    intercept = (np.eye(k) - ar.sum(axis=0)) @ beta[0] if spec.constant else np.empty(0)
    params = np.concatenate([intercept, by_equation, np.linalg.cholesky(sigma)[np.tril_indices(k)]])
    fixed = {model.param_names[len(intercept) + i]: 0.0 for i in np.flatnonzero(~estimated)}
    with model.fix_params(fixed):
        return model.smooth(params, includes_fixed=True)


def _smooth(estimate: Estimate, sample: Sample) -> MLEResultsWrapper:
    """Run statsmodels' smoother at the estimates; no optimiser is involved."""
    if np.isnan(varma.log_determinant(estimate.parameters.sigma)):
        raise ValueError(
            "The innovation covariance is singular, so statsmodels has no likelihood for this "
            "process. Drop the series that is constant or a combination of the others."
        )
    stationary = bool(varma.radius(estimate.parameters.ar) < 1)
    # VARMAX warns of every mixed process, whether or not it is asked to estimate it.
    with recorded_warnings():
        return (_arima if estimate.spec.k == 1 else _varmax)(estimate, sample, stationary)


def _forecasts_agree(results: MLEResultsWrapper, engine: Engine, position: int) -> bool:
    """Compare means and variances for as many steps as the start can show in."""
    estimate, sample = engine.estimates[position], engine.sample
    spec, effects = estimate.spec, estimate.parameters.beta[1:]
    steps, own = spec.p + spec.d + spec.q + 1, slice(position, position + spec.k)
    held = np.tile(sample.exog[-1, : len(sample.covariates)], (steps, 1))
    given = held if sample.covariates else None
    future = sample.future_exog(given, steps)
    exog = future if sample.exog_names else None
    mean, cov = engine.mean(steps, given)[:, own], engine.cov(steps)[:, own, :, own]
    d = 0
    if spec.k > 1:  # VARMAX forecasts the differences, net of the covariates.
        d, exog = spec.d, None
        net = np.vstack([engine.filled - sample.exog @ effects, mean - future @ effects])
        mean = np.diff(net, d, axis=0)[-steps:]
    variance = np.einsum("titi->ti", np.diff(np.diff(cov, d, axis=0), d, axis=2))
    theirs = results.get_forecast(steps, exog=exog)
    spread = np.reshape(np.asarray(theirs.se_mean), mean.shape)
    errors = (np.reshape(np.asarray(theirs.predicted_mean), mean.shape) - mean) / spread
    worst = max(np.abs(errors).max(), np.abs(np.sqrt(variance) / spread[d:] - 1).max())
    return bool(worst < _FORECAST_TOLERANCE)


def _causes(estimate: Estimate, sample: Sample) -> list[str]:
    """Say what can set statsmodels' results on `sample` apart from the estimate's."""
    spec, inside = estimate.spec, np.ptp(sample.seen) + 1
    causes = {
        "statsmodels has no weights, so it sees one process at the average estimates": (
            sample.weights is not None
        ),
        "it holds every year, to forecast from all of them, but the estimates use a window": (
            len(sample.seen) > len(estimate.sample.seen)
        ),
        "VARMAX sees only the differences, and so loses the change across a gap": (
            spec.k > 1 and spec.d > 0 and len(sample.seen) < inside
        ),
        "its likelihood is the exact one, which least squares does not maximise": (
            spec.method == "ols"
        ),
    }
    return [cause for cause, holds in causes.items() if holds]


def statsmodels_results(engine: Engine, position: int) -> tuple[MLEResultsWrapper, str]:
    """Return the results for one of the engine's estimates, and a warning if they differ."""
    if engine.sample.blocks:
        raise ValueError(
            "statsmodels has no model whose series are estimated on different years. Take tsa "
            "from each population's own dynamics, or fit the group to the same years."
        )
    estimate = engine.estimates[position]
    known = np.where(np.isnan(engine.sample.values), np.nan, engine.filled)
    whole = replace(engine.sample, values=known)
    whole = whole if estimate.spec.k > 1 else whole.columns([position])
    sample = whole.within(whole.labels[estimate.sample.seen])
    results = _smooth(estimate, sample)
    agree = _forecasts_agree(results, engine, position)
    if not agree and len(sample.seen) < len(whole.seen):
        # The window alone gives the right likelihood, but the right forecasts matter more.
        sample, results = whole, _smooth(estimate, whole)
        agree = _forecasts_agree(results, engine, position)

    faults, remedies = [], []
    if not agree:
        faults.append("its forecasts or their variances")
        remedies.append("pass dynamics= to the fit's forecast or simulate_paths")
    if not abs(results.llf - estimate.llf) < _LLF_TOLERANCE:
        faults.append(f"its log-likelihood ({results.llf:.2f} against {estimate.llf:.2f})")
        remedies.append("take llf, aic and bic from the process")
    if not faults:
        return results, ""
    causes = _causes(estimate, sample) or ["statsmodels' start is approximate"]
    return results, (
        f"tsa differs from the process of {sample.listed} in "
        f"{' and '.join(faults)}: {'; '.join(causes)}. Instead, {', and '.join(remedies)}."
    )
