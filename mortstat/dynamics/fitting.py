"""Fitting a process to a frame: the arguments, the order, pruning and the warnings."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from mortstat.base import checks, errors, text
from mortstat.dynamics import varma
from mortstat.dynamics.diagnostics import unit_roots
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.estimators.least_squares import LeastSquares
from mortstat.dynamics.estimators.maximum_likelihood import (
    NEAR_UNIT_ROOT,
    MaximumLikelihood,
    estimate,
    is_degenerate,
    maximise,
)
from mortstat.dynamics.estimators.ragged import RaggedWalks
from mortstat.dynamics.forecasting.weighting import combine
from mortstat.dynamics.process import Process
from mortstat.dynamics.sample import Labels, Sample, TableLike, Weights, read_sample
from mortstat.dynamics.varma import Method, Order, Orders, Structure, Trend

_MAX_AUTO_LAG = 5
# The orders that are chosen by the BIC, each with its d when there is a trend.
_CHOSEN = {"auto": 1, "stationary": 0}
_RAGGED = (
    "Blocks with different years can only follow the random walk, (0, 1, 0), without exog "
    "or a trend. For any other process, cut the series to the years that they share."
)


def _read_order(order: object) -> Order:
    if not isinstance(order, tuple | list | np.ndarray) or len(order) != 3:
        raise ValueError(
            f'An order must be (p, d, q), "auto", or a list with one of these for each series, '
            f"not {order!r}."
        )
    p, d, q = (checks.integer(f"The order's {n}", v, 0) for n, v in zip("pdq", order, strict=True))
    if d > 2:
        raise ValueError(f"The order's d must be 0, 1 or 2, not {d}.")
    return p, d, q


def _trend_order(orders: Sequence[object]) -> int:
    """The d of the differences that have the trend."""
    found = {_CHOSEN[str(e)] if str(e) in _CHOSEN else _read_order(e)[1] for e in orders}
    if len(found) > 1:
        raise ValueError('trend="ct" needs the same d in every order; change them, or the trend.')
    return found.pop()


def _threshold(prune: object) -> float | None:
    """Return the t-ratio that a coefficient must reach to be kept."""
    if prune is None or isinstance(prune, bool | np.bool_):
        if not prune:
            return None
        prune = 0.05
    if not isinstance(prune, Real) or not 0 < float(prune) < np.inf:
        raise ValueError(
            "prune must be True, a significance level below 1 or a t-ratio of 1 or more, "
            f"not {prune!r}."
        )
    return float(prune) if float(prune) >= 1 else float(-ndtri(float(prune) / 2))


def _usable(sample: Sample, p: int, d: int, by_rows: bool) -> int:
    """Count the observations left once differences and lags are taken."""
    if by_rows:
        return len(varma.lagged(sample.values, p + d)[0]) if p + d < len(sample.labels) else 0
    return len(sample.seen) - d - p


def _regressors(sample: Sample, spec: Structure) -> int:
    return int(spec.constant) + len(sample.exog_names) + len(sample.names) * (spec.p + spec.q)


def _check_sample(sample: Sample, spec: Structure) -> None:
    (p, d, q), k = spec.order, len(sample.names)
    # A random walk needs no inverse of its covariance, so it may have more series than years.
    walk = p == q == 0 and d < 2
    needed = _regressors(sample, spec) + (1 if walk else k)
    usable = _usable(sample, p, d, by_rows=False)
    if usable >= needed:
        _check_exog(sample, spec)
        if (p or d == 2) and not q and (spec.method == "ols" or is_degenerate(sample, d)):
            usable = _usable(sample, p, d, by_rows=True)
    if usable < needed:
        remedy = "Use more years" if walk else "Use more years or a smaller order"
        if k > 1 and not walk:
            remedy += ": the random walk, (0, 1, 0), takes any number of series"
        raise ValueError(
            f"Too few years for {varma.label(spec.order, k)} on {sample.listed}: "
            f"it needs {needed} observations after differences and lags, and the "
            f"{len(sample.seen)} years with values leave {max(usable, 0)}. {remedy}."
        )


def _check_exog(sample: Sample, spec: Structure) -> None:
    if not sample.exog_names:
        return
    powers = spec.d + int(spec.constant)
    time = np.vander(sample.seen - sample.seen.mean(), powers)
    design = np.hstack([time, sample.exog[sample.seen]])
    norms = np.linalg.norm(design, axis=0)
    if np.linalg.matrix_rank(design / np.where(norms > 0, norms, 1), 1e-9) < design.shape[1]:
        built_in = ("zero", "a constant", "a constant and a linear trend", "a quadratic trend")
        raise ValueError(
            f"The covariates {list(sample.exog_names)} are collinear, among themselves or with "
            f"{built_in[powers]}, which a process with d={spec.d} already has. Drop the "
            "redundant one."
        )


def _candidates(sample: Sample, simplest: Structure, stationary: bool) -> list[Estimate]:
    """The orders that the sample can carry; those by maximum likelihood await their search."""
    k, d, method = simplest.k, simplest.d, simplest.method
    pairs = [(p, 0) for p in range(1, _MAX_AUTO_LAG + 1)]
    if method == "mle":
        pairs += [(0, 1), (1, 1)]
        if k == 1 and not stationary:
            pairs += [(2, 1), (0, 2), (1, 2), (2, 2)]
    if is_degenerate(sample, d):
        pairs = []
    larger = [
        spec
        for spec in (Structure.full((p, d, q), method, k, simplest.constant) for p, q in pairs)
        if 3 * _regressors(sample, spec) <= _usable(sample, spec.p, d, method == "ols")
    ]
    if method == "ols" and larger:
        # Least squares loses a row to each lag, so every candidate gives up as many as the longest.
        return [LeastSquares(sample, spec, larger[-1].p) for spec in (simplest, *larger)]
    return [estimate(sample, simplest), *(MaximumLikelihood(sample, spec) for spec in larger)]


def _select(fits: list[Estimate], stationary: bool) -> tuple[Estimate, pd.DataFrame]:
    """Choose among the candidates by the BIC. A `stationary` process may be barely so."""
    rows, scores = [], []
    for fit in fits:
        size = len(fit.params)
        aic, bic = (size * penalty - 2 * fit.llf for penalty in (2, np.log(fit.nobs)))
        note = "" if fit.converged else "not converged"
        ar, ma = varma.radii(fit.parameters)
        if ma > NEAR_UNIT_ROOT or ar > (1 if stationary else NEAR_UNIT_ROOT):
            note = "root near 1"
        rows.append([fit.nobs, size, fit.llf, aic, bic, note])
        scores.append(np.inf if note or np.isnan(bic) else bic)
    best = int(np.argmin(scores))
    rows[best][-1] = "chosen"
    index = pd.MultiIndex.from_tuples([fit.spec.order for fit in fits], names=["p", "d", "q"])
    chosen = fits[best]
    if isinstance(chosen, LeastSquares):  # take back the rows that it gave up
        chosen = estimate(chosen.sample, chosen.spec)
    return chosen, pd.DataFrame(rows, index, ["nobs", "k", "llf", "aic", "bic", "note"])


def _structure(
    tiers: list[Sample], main: int, wanted: object, method: Method, trend: Trend | None
) -> Structure:
    """Check that each tier can carry the order. Under "auto", give the simplest at `main`'s d."""
    auto = str(wanted) in _CHOSEN
    order = (0, 1, 0) if auto else _read_order(wanted)
    if order[2] and method == "ols":
        raise ValueError(f'Order {order} has moving-average terms; use method="mle".')
    constant = order[1] < 2 if trend is None else trend != "n"
    spec, blocks = Structure.full(order, method, len(tiers[0].names), constant), tiers[0].blocks
    if blocks and (auto or order != (0, 1, 0) or tiers[0].exog_names):
        raise ValueError(_RAGGED)
    for number, tier in enumerate(tiers):
        try:
            for part in map(tier.columns, blocks) if blocks else [tier]:
                _check_sample(part, spec)
        except ValueError as error:
            if not number:
                raise
            raise ValueError(
                "The years of weight 1 must carry the process on their own, so give more years "
                f"that weight. Without the others: {error}"
            ) from None
    if str(wanted) == "stationary" or (
        auto and trend != "ct" and unit_roots.all_stationary(tiers[main])
    ):
        return replace(spec, d=0)
    return spec


def _fit_parts(
    parts: list[list[Sample]],
    main: int,
    orders: Sequence[object],
    method: Method,
    trend: Trend | None,
) -> tuple[list[list[Estimate]], dict[Hashable, pd.DataFrame]]:
    """Fit each tier of each independent part. Tier `main` supplies the tables of candidates."""
    problems = [
        (tiers, _structure(tiers, main, wanted, method, trend), str(wanted))
        for tiers, wanted in zip(parts, orders, strict=True)
    ]
    tried = {
        tier: _candidates(tier, spec, wanted == "stationary")
        for tiers, spec, wanted in problems
        if wanted in _CHOSEN
        for tier in tiers
    }
    waiting = (fit for fit in chain(*tried.values()) if isinstance(fit, MaximumLikelihood))
    maximise(waiting, screening=True)
    fits, tables = [], {}
    for tiers, spec, wanted in problems:
        if wanted in _CHOSEN:
            chosen = [_select(tried[tier], wanted == "stationary") for tier in tiers]
            fits.append([fit for fit, _ in chosen])
            tables[tiers[main].names[0]] = chosen[main][1]
        else:
            fits.append([(RaggedWalks if tier.blocks else estimate)(tier, spec) for tier in tiers])
    return fits, tables


def _prune(fit: Estimate, threshold: float) -> Estimate:
    """Fix the least significant coefficient at zero and re-estimate, until all are significant."""
    while fit.spec.free.any():
        spec, lags = fit.spec, fit.lag_places
        bse = np.sqrt(np.maximum(fit.cov.diagonal()[lags], 0))
        ratios = np.abs(fit.params[lags]) / np.where(bse > 0, bse, np.inf)
        if ratios.min() >= threshold:
            break
        free = spec.free.copy()
        free.flat[np.flatnonzero(free)[ratios.argmin()]] = False
        fit = fit.refit(fit.sample, replace(spec, free=free))
    return fit


def _warn_of_faults(fit: Estimate) -> None:
    name = f"{fit.title} on {fit.sample.listed}"
    if fit.sample.outliers:
        name += f" without {text.spans(fit.sample.outliers, fit.sample.step)}"
    if not fit.converged:
        errors.warn(
            f"{name} did not converge, so its estimates and forecasts are unreliable. "
            "Try a smaller order.",
            ConvergenceWarning,
        )
    if fit.explosive:
        size = varma.radius(fit.parameters.ar)
        errors.warn(
            f"{name} is explosive: an inverse AR root has modulus {size:.3f}. "
            'Difference once more, lower p or use method="mle".',
            EstimationWarning,
        )


def fit_process(
    frame: TableLike,
    order: Orders = (0, 1, 0),
    *,
    trend: Trend | None = None,
    method: Method = "mle",
    prune: bool | float | None = None,
    outliers: Labels | None = None,
    exog: TableLike | None = None,
    window: Labels | None = None,
    weights: Weights | None = None,
    blocks: Sequence[Sequence[int]] | None = None,
) -> Process:
    """Fit an ARIMA process to one series, or a VARIMA process to several.

    Parameters
    ----------
    frame : DataFrame or Series
        A column for each series, labelled by whole numbers on a regular step. NaN rows and absent
        labels are gaps. Forecasts start one step after the last label.
    order : tuple, "auto", "stationary" or list
        (p, d, q), with d at most 2. "auto" takes d = 0 if a unit root is rejected in every series
        and d = 1 otherwise, then p and q by the BIC. "stationary" does so with d = 0. A list of
        orders gives each series its own, independent process.
    trend : {"n", "c", "ct"}, optional
        Whether the d-th differences have no constant, a constant, or a linear trend as well. By
        default they have a constant unless d is 2, where it would make the forecast a quadratic.
    method : {"mle", "ols"}
        Exact maximum likelihood, or least squares with the degrees-of-freedom correction (q = 0).
    prune : bool or float, optional
        Fix AR and MA coefficients at zero, the least significant first, re-estimating each time,
        until the rest are significant. True is the 5% level, a number below 1 another level, and
        a number from 1 up the absolute t-ratio to reach.
    outliers : list of int, optional
        Labels whose values are treated as missing. A 2-tuple is an inclusive range.
    exog : DataFrame or Series, optional
        Covariates, labelled like `frame`. They shift the levels: the process is that of the errors.
    window : list of int, optional
        The labels to estimate on. Forecasts still start from the end of `frame`, given all of it.
        `exog` need not cover the years before the window.
    weights : dict or Series, optional
        How far each label is trusted, from 0 (an outlier) to 1 (the default). A weight w gives
        w times the estimates, forecast mean and forecast covariance with that label, plus 1 − w
        times those without it.
    blocks : list of list of int, optional
        The column positions of each population. If the blocks have values in different years, the
        order must be (0, 1, 0): each keeps the drift and covariance of its own history, and the
        correlations between two come from the years they share. Forecasts then start one step
        after the earliest of the blocks' last years, and take no account of later values.

    Returns
    -------
    Process

    Examples
    --------
    >>> from mortstat.dynamics import fit_process
    >>> series = pd.Series([0.0, 1.5, 2.0, 3.5, 4.0], range(2000, 2005), name="level")
    >>> fit_process(series).drift.round(2).to_dict()
    {'level': 1.0}
    """
    checks.choice("method", method, ("mle", "ols"))
    if trend is not None:
        checks.choice("trend", trend, ("n", "c", "ct"))
    threshold = _threshold(prune)
    whole = read_sample(frame, outliers, exog, weights, window, blocks)
    separate = isinstance(order, list | tuple) and not any(isinstance(x, Real) for x in order)
    orders = list(order) if separate else [order]
    if separate and len(orders) != len(whole.names):
        raise ValueError(
            f"{len(orders)} orders were given for the {len(whole.names)} series "
            f"{list(whole.names)}; give one for each, or a single (p, d, q) for all."
        )
    if separate and whole.blocks:
        raise ValueError(_RAGGED)
    if trend == "ct":
        whole = whole.with_trend(_trend_order(orders))
    tiers = whole.tiers_within(window)
    parts = [
        [tier.columns([i]) if separate else tier for tier in tiers] for i in range(len(orders))
    ]
    fits, tables = _fit_parts(parts, int(whole.shares.argmax()), orders, method, trend)
    if threshold is not None:
        fits = [[_prune(fit, threshold) for fit in each] for each in fits]
    for fit in chain(*fits):
        _warn_of_faults(fit)
    candidates = None
    if tables:
        candidates = pd.concat(tables, names=["series"]) if separate else tables[whole.names[0]]
    engine = combine(whole, list(zip(*fits, strict=True)))
    return Process(engine, separate=separate, candidates=candidates)
