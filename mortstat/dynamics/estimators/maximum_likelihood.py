"""Exact maximum likelihood, and the choice of estimator for a specification."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from mortstat.base.workers import one_blas_thread
from mortstat.dynamics import varma
from mortstat.dynamics.estimators import quasi_newton
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.estimators.gaussian import STATIONARY, GaussianDensity
from mortstat.dynamics.estimators.least_squares import LeastSquares, Regression
from mortstat.dynamics.estimators.quasi_newton import Minimum, Search, together
from mortstat.dynamics.sample import Sample, interpolate
from mortstat.dynamics.varma import Order, Parameters, Structure

_Result = TypeVar("_Result")
_Maxima: TypeAlias = dict[tuple[Sample, Order], Parameters]

# Mixed processes have local maxima where an AR root nearly cancels an MA root.
_FIRST_LAG_STARTS = ((0.9, -0.7), (0.4, -0.8), (-0.7, 0.5))
NEAR_UNIT_ROOT = 0.99
_GRID = np.linspace(-1, 1, 66)


def _first_order(series: np.ndarray, constant: bool) -> Parameters:
    """Maximise an unbroken AR(1)'s exact likelihood, with its mean and variance profiled out."""
    n, centre = len(series), series.mean() if constant else 0.0
    w = series - centre
    total, cross = w @ w, w[1:] @ w[:-1]
    ends = w[0] + w[-1] if constant else 0.0
    inner = total - w[0] ** 2 - w[-1] ** 2
    low, high = -1.0, 1.0
    for _ in range(5):
        grid = (high + low) / 2 + (high - low) / 2 * _GRID
        phi = grid[1:-1]
        mean = phi * ends / (n - (n - 2) * phi)
        squares = total + phi * (phi * inner - 2 * cross - (1 - phi) * ends * mean)
        best = np.argmin(n * np.log(np.maximum(squares, 1e-300)) - np.log1p(-phi * phi))
        low, high = grid[best], grid[best + 2]
    ar = np.full((1, 1, 1), phi[best])
    sigma = np.full((1, 1), max(squares[best], 0) / n)
    return Parameters(np.full((1, 1), centre + mean[best]), ar, ar[:0], sigma)


class MaximumLikelihood(Estimate):
    """The exact likelihood's maximum over stationary processes, found in standardised units.

    It has no `parameters` until `maximise` has found them, or a file has given them.
    """

    def __init__(self, sample: Sample, spec: Structure) -> None:
        super().__init__(sample, spec)
        self.nobs = len(sample.seen) - spec.d

    def refit(self, sample: Sample, spec: Structure) -> Estimate:
        fit = MaximumLikelihood(sample, spec)
        if fit._solve_first_order() or fit._follow(self):
            return fit
        with one_blas_thread():
            inverse = self._inverse_hessian if spec.free is self.spec.free else None
            (found,) = _run([fit], [fit._search(self.parameters, inverse)])
            if not found.converged:
                starts = fit._starts(_nested([fit], {})[0])
                (afresh,) = _run([fit], [quasi_newton.best(map(fit._search, starts))])
                found = min(found, afresh, key=quasi_newton.preference)
        fit._settle(found)
        return fit

    def _solve_first_order(self) -> bool:
        """Set the parameters of an unbroken AR(1), which needs no search, if this is one."""
        sample, spec = self.sample, self.spec
        levels = sample.values[sample.span]
        single = spec.q == 0 and spec.free.shape == (1, 1, 1) and spec.free.all()
        if not single or len(levels) > len(sample.seen) or sample.exog_names:
            return False
        self.parameters = _first_order(np.diff(levels[:, 0], spec.d), spec.constant)
        return True

    @cached_property
    def likelihood(self) -> GaussianDensity:
        return GaussianDensity(self.sample.trimmed(), self.spec.d)

    @cached_property
    def _exog_units(self) -> np.ndarray:
        return np.sqrt((self.likelihood.design**2).mean(axis=0))[:, None]

    def _to_point(self, parameters: Parameters) -> np.ndarray:
        scaled = parameters.rescaled(1 / self.likelihood.scale)
        return self.spec.pack(scaled._replace(beta=scaled.beta * self._exog_units))

    def _objective(
        self, points: np.ndarray, data: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The deviance and its gradient; `data` is as in `GaussianDensity.deviance`."""
        spec, density = self.spec, self.likelihood
        scaled = spec.unpack(points)
        # Maxima often lie on the edge of invertibility, so the search may cross it, but only
        # as far as inverting the MA filter stays accurate.
        ar_size, ma_size = varma.radii(scaled)
        allowed = (ar_size < STATIONARY) & (ma_size <= 300 ** (1 / len(density.design)))
        values, gradients = np.full(len(points), np.inf), np.zeros(points.shape)
        if not allowed.any():
            return values, gradients
        beta, *rest = scaled if allowed.all() else (each[allowed] for each in scaled)
        kept = None if data is None else data[allowed]
        if found := density.deviance(Parameters(beta / self._exog_units, *rest), kept):
            values[allowed], (by_beta, *by_rest) = found
            gradients[allowed] = spec.pack(Parameters(by_beta / self._exog_units, *by_rest))
        elif half := len(points) // 2:  # one of them has no covariance
            for part in (slice(half), slice(half, None)):
                kept = None if data is None else data[part]
                values[part], gradients[part] = self._objective(points[part], kept)
        return values, gradients

    @cached_property
    def _least_squares(self) -> Parameters:
        """The autoregression on the bridged series, around the mean of the changes."""
        spec, sample = self.spec, self.sample.trimmed()
        bridged = replace(sample, values=interpolate(sample.values))
        pure = replace(spec, q=0, free=spec.free[: spec.p])
        changes = np.diff(bridged.values, spec.d, axis=0)
        beta = np.zeros((1 + len(sample.exog_names), spec.k))
        if sample.exog_names:
            units = self._exog_units[spec.effects]
            design = sample.design(spec.d)[:, spec.effects] / units.T
            beta[spec.effects] = np.linalg.lstsq(design, changes, None)[0] / units
        elif spec.constant:
            beta[0] = changes.mean(axis=0)
        fitted = LeastSquares(bridged, pure).parameters
        return fitted._replace(beta=beta, ma=np.zeros((spec.q, spec.k, spec.k)))

    def _follow(self, near: MaximumLikelihood) -> bool:
        """Move an autoregression's maximum by as much as least squares moves, if that is valid."""
        spec = self.spec
        # One series is quick to search, and near a unit root the shortcut is poor.
        if spec.k == 1 or spec.q or self.sample.exog_names or spec.free is not near.spec.free:
            return False
        old, new, top = near._least_squares, self._least_squares, near.parameters
        ar = top.ar + new.ar - old.ar
        sigma = near._sigma_map @ new.sigma @ near._sigma_map.T
        self.parameters = Parameters(top.beta + new.beta - old.beta, ar, top.ma, sigma)
        self.converged = near.converged
        return bool(varma.radius(ar) < 1)

    @cached_property
    def _sigma_map(self) -> np.ndarray:
        exact, rough = (varma.square_root(p.sigma) for p in (self.parameters, self._least_squares))
        return exact @ np.linalg.pinv(rough)

    def _starts(self, nested: Parameters | None) -> Iterator[Parameters]:
        start, spec = self._least_squares, self.spec
        yield start._replace(
            ar=varma.damped(start.ar, 0.98 / max(float(varma.radius(start.ar)), 0.98))
        )
        for phi, theta in _FIRST_LAG_STARTS if spec.q else ():
            ar, ma = np.zeros_like(start.ar), np.zeros_like(start.ma)
            ar[:1], ma[0] = phi * np.eye(spec.k), theta * np.eye(spec.k)
            yield start._replace(ar=ar, ma=ma)
        if nested is not None:
            ar, ma = np.zeros_like(start.ar), np.zeros_like(start.ma)
            ar[: len(nested.ar)], ma[: len(nested.ma)] = nested.ar, nested.ma
            yield nested._replace(ar=ar, ma=ma)

    def _search(self, start: Parameters, inverse: np.ndarray | None = None) -> Search[Minimum]:
        found = yield from quasi_newton.minimise(self._to_point(start), inverse)
        for _ in range(3 if self.spec.q else 0):
            scaled = self.spec.unpack(found.point)
            if (size := varma.radius(-scaled.ma)) < 1.001:
                return found
            # The same likelihood is reached on the invertible side.
            mirrored = scaled._replace(ma=varma.damped(scaled.ma, 0.98 / size**2))
            again = yield from quasi_newton.minimise(self.spec.pack(mirrored))
            if again.value > found.value + 1e-3 and found.converged:
                return found
            found = again
        return found

    def _on_the_edge(self, point: np.ndarray) -> bool:
        return bool(abs(varma.radius(-self.spec.unpack(point).ma) - 1) < 1 - NEAR_UNIT_ROOT)

    def _settle(self, best: Minimum) -> None:
        scaled = self.spec.unpack(best.point)
        scaled = scaled._replace(beta=scaled.beta / self._exog_units)
        self.parameters, self.converged = scaled.rescaled(self.likelihood.scale), best.converged

    @cached_property
    def llf(self) -> float:
        (value,), _ = self._objective(self._to_point(self.parameters)[None])
        units = self.nobs * np.log(self.likelihood.scale).sum()
        return float(-value / 2 - units) if value < np.inf else np.nan

    @cached_property
    def resid(self) -> np.ndarray:
        resid = np.full(self.sample.values.shape, np.nan)
        resid[self.sample.span] = self.likelihood.prediction_errors(self.parameters)
        return resid

    @cached_property
    def _inverse_hessian(self) -> np.ndarray:
        point = self._to_point(self.parameters)
        (value,), (gradient,) = self._objective(point[None])
        if value == np.inf:
            return np.full((len(point), len(point)), np.nan)
        with one_blas_thread():
            (hessian,) = _run([self], [quasi_newton.hessian(point, gradient)])
            return quasi_newton.positive_inverse(hessian)

    @cached_property
    def cov(self) -> np.ndarray:
        units = self.spec.units(len(self.parameters.beta), self.likelihood.scale)
        units[: self.lag_places.start] /= self._exog_units[self.spec.effects].repeat(self.spec.k)
        return 2 * self._inverse_hessian * units * units[:, None]


def _run(fits: list[MaximumLikelihood], searches: list[Search[_Result]]) -> list[_Result]:
    """Run a search for each fit, in step. The fits differ only in the values of their series."""
    if len(fits) == 1:
        return together(lambda points, _: fits[0]._objective(points), searches)
    data = np.array([fit.likelihood.changes for fit in fits])
    return together(lambda points, owners: fits[0]._objective(points, data[owners]), searches)


def _nested(fits: list[MaximumLikelihood], maxima: _Maxima) -> list[Parameters | None]:
    """A large mixed process also starts from the maximum with one lag fewer."""
    spec = fits[0].spec
    if not spec.q or spec.p + spec.q <= 2:
        return [None] * len(fits)
    order = (spec.p - 1, spec.d, spec.q) if spec.p >= spec.q else (spec.p, spec.d, spec.q - 1)
    smaller = Structure.full(order, spec.method, spec.k, spec.constant)
    lacking = [
        MaximumLikelihood(f.sample, smaller) for f in fits if (f.sample, order) not in maxima
    ]
    if lacking:
        _search_in_step(lacking, maxima, screening=False)
    return [maxima[fit.sample, order] for fit in fits]


def _search_in_step(fits: list[MaximumLikelihood], maxima: _Maxima, screening: bool) -> None:
    """Search from every start of every fit, and add to `maxima` those that were not cut short."""
    searches = [
        quasi_newton.best(
            map(fit._search, fit._starts(nested)), fit._on_the_edge if screening else None
        )
        for fit, nested in zip(fits, _nested(fits, maxima), strict=True)
    ]
    for fit, found in zip(fits, _run(fits, searches), strict=True):
        fit._settle(found)
        if found.converged or not screening:
            maxima[fit.sample, fit.spec.order] = fit.parameters


def maximise(fits: Iterable[MaximumLikelihood], screening: bool = False) -> None:
    """Find the parameters of unpruned fits to the series or tiers of one sample.

    When `screening` orders, a search stops short of a maximum that has an MA root near 1: such a
    process is never chosen, and its maximum is slow to reach.
    """
    alike = defaultdict(list)
    for fit in fits:
        if not fit._solve_first_order():
            alike[fit.spec.order, fit.spec.constant, fit.sample.seen.tobytes()].append(fit)
    maxima: _Maxima = {}
    for key in sorted(alike):  # a smaller order gives a larger one a start
        with one_blas_thread():
            _search_in_step(alike[key], maxima, screening)


def is_degenerate(sample: Sample, d: int) -> bool:
    """Whether some combination of the series has d-th differences that never vary."""
    if d == 2:
        sample = replace(
            sample, values=np.diff(sample.values, axis=0), exog=sample.design(1)[:, 1:]
        )
        if len(sample.seen) < sample.values.shape[1] + sample.exog.shape[1] + 2:
            return False
    noise = Structure.full((0, min(d, 1), 0), "mle", sample.values.shape[1])
    return bool(np.isnan(varma.log_determinant(Regression(sample, noise).parameters.sigma)))


def estimate(sample: Sample, spec: Structure) -> Estimate:
    """Fit by the quickest estimator that is exact for the specification."""
    if spec.p == spec.q == 0 and spec.d < 2:
        return Regression(sample, spec)
    if spec.method == "ols":
        return LeastSquares(sample, spec)
    if not is_degenerate(sample, spec.d):
        fit = MaximumLikelihood(sample, spec)
        maximise([fit])
        return fit
    if spec.q:
        raise ValueError(
            "A series is constant after differencing, or is a combination of the others, so "
            "moving-average terms cannot be estimated. Drop that series, or set q to 0."
        )
    # The likelihood has no maximum, but least squares still gives the right forecasts.
    return LeastSquares(sample, spec)
