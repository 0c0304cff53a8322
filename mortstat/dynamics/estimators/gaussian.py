"""The exact Gaussian likelihood of the levels, gaps included, and its gradient.

The innovations are linear in what is not seen: the state before the sample, which has the
stationary distribution, and the levels in the gaps. Integrating both out is one small
least-squares problem, and the gradient is the expected gradient of the complete-data likelihood.

The matrices are so small that calls cost more than arithmetic, so parameters may have a leading
axis, with a set for each of several points.
"""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mortstat.base import checks
from mortstat.dynamics.sample import Sample, interpolate
from mortstat.dynamics.varma import Parameters, companion, radius

_DIFFUSE = 1e7
_FEW_STATES = 4
STATIONARY = 1 - 1e-8  # the largest inverse AR root that has a stationary distribution


class _Posterior(NamedTuple):
    """Series are columns × n × k, the columns being (1, the gaps' levels, the presample state).

    `weights` turns the columns into (the conditional mean, a root of the conditional covariance).
    """

    deviance: np.ndarray
    changes: np.ndarray
    innovations: np.ndarray
    gram: np.ndarray
    weights: np.ndarray
    whitener: np.ndarray  # innovations @ whitener are standard normal
    band: np.ndarray | None


def _t(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """The upper triangular R for which R R' is the inverse."""
    if matrices.shape[-1] == 1 and (matrices > 0).all():
        return 1 / np.sqrt(matrices)
    return np.linalg.inv(_t(np.linalg.cholesky(matrices)))


def _log_determinant(triangles: np.ndarray) -> np.ndarray:
    return np.log(triangles.diagonal(0, -1, -2)).sum(axis=-1)


class _Lyapunov:
    """Solves X = T X T' + source for a stable T, or the same with T' for T.

    A few states make a small linear system, and more are summed by doubling.
    """

    def __init__(self, transition: np.ndarray) -> None:
        *batch, states, _ = transition.shape
        self.inverse: np.ndarray | None = None
        self.powers: list[np.ndarray] = []
        if states <= _FEW_STATES:
            both = transition[..., :, None, :, None] * transition[..., None, :, None, :]
            size = states * states
            self.inverse = np.linalg.inv(np.eye(size) - both.reshape(*batch, size, size))
            return
        while (largest := np.abs(transition).max()) > 1e-9:
            if not largest < 1e8 or len(self.powers) > 30:
                raise np.linalg.LinAlgError("The powers of the transition do not vanish.")
            self.powers += [transition, transition @ transition]
            transition = self.powers[-1] @ self.powers[-1]

    def solve(self, source: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.inverse is not None:
            inverse = _t(self.inverse) if transpose else self.inverse
            return (inverse @ source.reshape(*inverse.shape[:-1], 1)).reshape(source.shape)
        for power in map(_t, self.powers) if transpose else self.powers:
            source = source + power @ source @ _t(power)
        return source


def _state_form(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """T and K of s(t+1) = T s(t) + K e(t), where w(t) is e(t) plus the first block of s(t)."""
    _, ar, ma, _ = parameters
    (*batch, p, k, _), q = ar.shape, ma.shape[-3]
    lags = np.zeros((*batch, max(p, q), k, k))
    lags[..., :p, :, :] = ar
    transition = companion(lags)
    lags[..., :q, :, :] += ma
    return transition, lags.reshape(*batch, max(p, q) * k, k)


@lru_cache(16)
def _band_layout(n: int, k: int, q: int) -> np.ndarray:
    """Each entry of the band, as a place in the MA coefficients followed by a zero."""
    column, below = np.ogrid[: n * k, : (q + 1) * k]
    row = column % k + below - k
    inside = (row >= 0) & (row < q * k) & (column + below < n * k)
    return np.where(inside, row * k + column % k, -1)


def _ma_band(ma: np.ndarray, n: int) -> np.ndarray | None:
    """The MA filters of all points as one banded triangular matrix, less its unit diagonal."""
    q, k, _ = ma.shape[-3:]
    if not q:
        return None
    entries = np.zeros((ma.size // (q * k * k), q * k * k + 1))
    entries[:, :-1] = ma.reshape(len(entries), -1)
    return entries.take(_band_layout(n, k, q), axis=1).reshape(-1, (q + 1) * k).T


def _invert_ma(band: np.ndarray | None, series: np.ndarray, trans: str = "N") -> np.ndarray:
    """Solve with the MA filter, or with its transpose."""
    if band is None:
        return series
    by_column = series.swapaxes(0, -3)
    solved, _ = lapack.dtbtrs(band, by_column.reshape(len(by_column), -1).T, "L", trans, "U")
    return solved.T.reshape(by_column.shape).swapaxes(0, -3)


def _less_lag_products(totals: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Take from each lag's total, in place, left(t) right(t − lag)' over all t and columns."""
    for lag in range(1, totals.shape[-3] + 1):
        totals[..., lag - 1, :, :] -= (_t(left[..., lag:, :]) @ right[..., :-lag, :]).sum(axis=-3)
    return totals


class GaussianDensity:
    """The likelihood of a sample whose series are divided by `scale`."""

    def __init__(self, sample: Sample, d: int) -> None:
        self.sample, self.d = sample, d
        self.scale = sample.scale(d)
        self.design = sample.design(d)
        n, k = sample.values.shape
        gaps = sample.gaps
        checks.memory(8 * n * len(gaps) * k * k, "the number of gaps in the labels")
        self.levels = np.zeros((n, k, 1 + len(gaps) * k))
        self.levels[:, :, 0] = interpolate(sample.values) / self.scale
        self.levels[gaps, :, 1:] = np.eye(len(gaps) * k).reshape(len(gaps), k, len(gaps) * k)
        self.changes = np.diff(self.levels, d, axis=0).transpose(2, 0, 1).copy()
        self.nobs, self._times_in_sigma = len(sample.seen) - d, 2 - np.eye(k)
        self.constant = self.nobs * k * np.log(2 * np.pi)
        if d == 2:  # The likelihood is given the first two values, however far apart they are.
            self.constant -= 2 * k * np.log(sample.seen[1] - sample.seen[0])

    def _posterior(
        self, parameters: Parameters, presample: np.ndarray, data: np.ndarray | None = None
    ) -> _Posterior:
        beta, ar, ma, sigma = parameters
        (known, n, k), batch, states = self.changes.shape, sigma.shape[:-2], presample.shape[-1]
        width, identity = known + states, np.eye(states)
        changes = np.zeros((*batch, width, n, k))
        given = changes[..., :known, :, :]
        given[...] = self.changes if data is None else data
        given[..., 0, :, :] -= self.design @ beta
        filtered = changes.copy()
        for lag in range(1, ar.shape[-3] + 1):
            matrix = ar[..., lag - 1 : lag, :, :]
            filtered[..., :known, lag:, :] -= given[..., :-lag, :] @ _t(matrix)
        filtered.reshape(*batch, width, -1)[..., known:, :states] = -identity
        band = _ma_band(ma, n)
        innovations = _invert_ma(band, filtered)

        whitener = _inverse_root(sigma)
        white = (innovations @ whitener[..., None, :, :]).reshape(*batch, width, -1)
        gram = white @ _t(white)
        basis = np.zeros(gram.shape) + np.eye(width)
        weights = basis.copy()
        values, vectors = np.linalg.eigh(presample)
        basis[..., known:, known:] = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        moments = _t(basis) @ gram @ basis
        moments[..., known:, known:] += identity

        root = _inverse_root(moments[..., 1:, 1:])
        explained = moments[..., :1, 1:] @ root
        weights[..., 1:, 1:] = root
        weights[..., 1:, :1] = -root @ _t(explained)
        squares = moments[..., 0, 0] - (explained @ _t(explained))[..., 0, 0]
        logs = _log_determinant(root) + n * _log_determinant(whitener)
        deviance = squares - 2 * logs + self.constant
        return _Posterior(deviance, changes, innovations, gram, basis @ weights, whitener, band)

    def deviance(
        self, parameters: Parameters, data: np.ndarray | None = None
    ) -> tuple[np.ndarray, Parameters] | None:
        """Return −2 log L and its gradient for scaled, stationary parameters.

        `data` gives each point the `changes` of its own sample, which has these gaps and
        covariates. The result is None if any point has no density.
        """
        _, ar, ma, sigma = parameters
        transition, gain = _state_form(parameters)
        spread = gain @ sigma
        try:
            lyapunov = _Lyapunov(transition)
            presample = lyapunov.solve(spread @ _t(gain))
            post = self._posterior(parameters, presample, data)
        except np.linalg.LinAlgError:
            return None
        (known, n, k), (*batch, p, _, _), q = self.changes.shape, ar.shape, ma.shape[-3]
        precision = post.whitener @ _t(post.whitener)
        changes, innovations = (
            (_t(post.weights) @ each.reshape(*batch, -1, n * k)).reshape(each.shape)
            for each in (post.changes, post.innovations)
        )
        weighted = innovations.reshape(*batch, -1, k) @ precision
        adjoint = _invert_ma(post.band, weighted.reshape(innovations.shape), "T")
        back = adjoint[..., 0, :, :].copy()
        for lag in range(1, p + 1):
            back[..., :-lag, :] -= adjoint[..., 0, lag:, :] @ ar[..., lag - 1, :, :]

        # The parameters also act through the presample state's covariance.
        explained = post.gram[..., known:, :] @ post.weights
        by_presample = post.gram[..., known:, known:] - explained @ _t(explained)
        dual = lyapunov.solve(by_presample, transpose=True)
        by_gain = (dual @ spread).reshape(*batch, max(p, q), k, k)
        by_lags = by_gain + (dual @ transition @ presample[..., :k]).reshape(by_gain.shape)
        by_sigma = n * precision - _t(weighted) @ weighted + _t(gain) @ dual @ gain
        return post.deviance, Parameters(
            -2 * (self.design.T @ back),
            2 * _less_lag_products(by_lags[..., :p, :, :], adjoint, changes),
            2 * _less_lag_products(by_gain[..., :q, :, :], adjoint, innovations),
            by_sigma * self._times_in_sigma,
        )

    def _given(self, parameters: Parameters) -> tuple[_Posterior, np.ndarray]:
        """Condition on the sample under any parameters in own units, singular or explosive."""
        scaled = parameters.rescaled(1 / self.scale)
        scaled = scaled._replace(sigma=scaled.sigma + 1e-11 * np.eye(len(self.scale)))
        transition, gain = _state_form(scaled)
        presample = _DIFFUSE * np.kron(np.eye(len(gain) // len(self.scale)), scaled.sigma)
        if radius(scaled.ar) < STATIONARY:
            with suppress(np.linalg.LinAlgError):
                presample = _Lyapunov(transition).solve(gain @ scaled.sigma @ gain.T)
        return self._posterior(scaled, presample), presample

    def smooth(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels and the innovations given the sample, in own units.

        The last axis of each holds the mean, then a root of their joint covariance.
        """
        post, _ = self._given(parameters)
        levels = self.levels @ post.weights[: self.levels.shape[2]]
        innovations = post.innovations.transpose(1, 2, 0) @ post.weights
        return levels * self.scale[:, None], innovations * self.scale[:, None]

    def prediction_errors(self, parameters: Parameters) -> np.ndarray:
        """One-step errors, (n, k), each rescaled to the covariance Σ; NaN where there is none."""
        post, presample = self._given(parameters)
        n, k, known = self.levels.shape
        cov = _DIFFUSE * np.eye(len(post.gram) - 1)
        cov[known - 1 :, known - 1 :] = presample
        mean = np.zeros(len(cov))
        errors = np.full((n, k), np.nan)
        for row, white in enumerate((post.innovations @ post.whitener).transpose(1, 2, 0), self.d):
            loading = white[:, 1:]
            excess, axes = np.linalg.eigh(loading @ cov @ loading.T)
            shrink = axes / np.sqrt(1 + np.maximum(excess, 0)) @ axes.T
            errors[row] = shrink @ (white[:, 0] + loading @ mean)
            gain = shrink @ loading @ cov
            mean -= errors[row] @ gain
            cov -= gain.T @ gain
        errors = errors @ np.linalg.inv(post.whitener) * self.scale
        errors[self.sample.gaps] = errors[self.sample.seen[: self.d]] = np.nan
        return errors
