"""A process's structure and parameters, and the algebra of lag polynomials.

The model is y(t) = B'x(t) + u(t). The d-th difference of u, less its mean, is w, and
w(t) = A1 w(t−1) + … + Ap w(t−p) + e(t) + M1 e(t−1) + … + Mq e(t−q), with Cov e = Σ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

Order: TypeAlias = tuple[int, int, int]
_Chosen: TypeAlias = Literal["auto", "stationary"]
Orders: TypeAlias = Order | _Chosen | Sequence[Order | _Chosen]
Method: TypeAlias = Literal["mle", "ols"]
Trend: TypeAlias = Literal["n", "c", "ct"]


class Parameters(NamedTuple):
    """`beta` (1 + r, k) holds the mean of the differences, then a row for each covariate."""

    beta: np.ndarray
    ar: np.ndarray
    ma: np.ndarray
    sigma: np.ndarray

    def rescaled(self, scale: np.ndarray) -> Parameters:
        """The parameters of the same process with each series multiplied by `scale`."""
        ratio = scale[:, None] / scale
        return Parameters(
            self.beta * scale, self.ar * ratio, self.ma * ratio, self.sigma * scale * scale[:, None]
        )


@cache
def _lower_triangle(k: int) -> np.ndarray:
    return np.tri(k, dtype=bool)


@dataclass(frozen=True, eq=False)
class Structure:
    """`free` (p + q, k, k) marks the AR and then the MA coefficients that are estimated.

    Without a `constant`, the first row of beta is zero and is no parameter.
    """

    p: int
    d: int
    q: int
    method: Method
    free: np.ndarray
    constant: bool = True

    @classmethod
    def full(cls, order: Order, method: Method, k: int, constant: bool = True) -> Structure:
        return cls(*order, method, np.ones((order[0] + order[2], k, k), dtype=bool), constant)

    @property
    def order(self) -> Order:
        return self.p, self.d, self.q

    @property
    def k(self) -> int:
        return self.free.shape[1]

    @property
    def effects(self) -> slice:
        """The rows of beta that are estimated."""
        return slice(0 if self.constant else 1, None)

    def pack(self, parameters: Parameters) -> np.ndarray:
        """List beta, the free coefficients and the lower triangle of sigma, on the last axis."""
        beta, ar, ma, sigma = parameters
        beta = beta[..., self.effects, :]
        lags, lower = np.concatenate([ar, ma], axis=-3), sigma[..., _lower_triangle(self.k)]
        return np.concatenate([beta.reshape(*beta.shape[:-2], -1), lags[..., self.free], lower], -1)

    def unpack(self, vector: np.ndarray) -> Parameters:
        """Undo `pack`; leading axes of `vector` carry over to every matrix."""
        k, batch = self.k, vector.shape[:-1]
        end = vector.shape[-1] - k * (k + 1) // 2
        start = end - np.count_nonzero(self.free)
        lags, sigma = np.zeros(batch + self.free.shape), np.zeros((*batch, k, k))
        lags[..., self.free] = vector[..., start:end]
        lower = _lower_triangle(k)
        sigma[..., lower] = sigma.swapaxes(-1, -2)[..., lower] = vector[..., end:]
        beta = vector[..., :start].reshape(*batch, -1, k)
        if not self.constant:
            beta = np.concatenate([np.zeros((*batch, 1, k)), beta], axis=-2)
        return Parameters(beta, lags[..., : self.p, :, :], lags[..., self.p :, :, :], sigma)

    def units(self, rows: int, scale: np.ndarray) -> np.ndarray:
        """What scaling the series does to each packed parameter, if beta has that many rows."""
        lags = np.ones(self.free.shape)
        ones = Parameters(np.ones((rows, self.k)), lags, lags[:0], np.ones((self.k, self.k)))
        return self.pack(ones.rescaled(scale))


def label(order: Order, k: int) -> str:
    """Name a process: ``VARIMA(1,1,0)``."""
    return "{}({},{},{})".format("VARIMA" if k > 1 else "ARIMA", *order)


def companion(lags: np.ndarray) -> np.ndarray:
    """Stack (..., p, k, k) down the first block column of a shift matrix."""
    *batch, p, k, _ = lags.shape
    if p == 1:
        return lags[..., 0, :, :].astype(float)
    matrix = np.zeros((*batch, p * k, p * k)) + np.eye(p * k, k=k)
    if p:
        matrix[..., :k] = lags.reshape(*batch, p * k, k)
    return matrix


def radius(lags: np.ndarray) -> np.ndarray:
    """The largest modulus among the inverse roots of I − A1 z − … − Ap z^p."""
    if not lags.shape[-3]:
        return np.zeros(lags.shape[:-3])
    if lags.shape[-3:] == (1, 1, 1):
        return np.abs(lags[..., 0, 0, 0])
    if lags.shape[-3:] == (2, 1, 1):  # searches ask at every step, and this is far quicker
        half, second = lags[..., 0, 0, 0] / 2, lags[..., 1, 0, 0]
        return np.abs(np.abs(half) + np.sqrt(half * half + second + 0j))
    return np.abs(np.linalg.eigvals(companion(lags))).max(axis=-1)


def is_stationary(ar: np.ndarray) -> np.ndarray:
    """Square each companion matrix until it shrinks or blows up: quicker than eigenvalues."""
    power = companion(ar)
    stationary, undecided = np.zeros(len(ar), dtype=bool), np.arange(len(ar))
    for _ in range(24):
        size = np.einsum("cij,cij->c", power, power)
        stationary[undecided[size < 1]] = True
        still = (size >= 1) & (size < 1e40)
        if not still.any():
            break
        undecided, power = undecided[still], power[still]
        power = power @ power
    return stationary


def radii(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The `radius` of the AR polynomial and of the MA one."""
    _, ar, ma, _ = parameters
    if ar.shape == ma.shape:  # one call costs little more than half of two
        return tuple(radius(np.array([ar, -ma])))
    return radius(ar), radius(-ma)


def damped(lags: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Multiply every inverse root by `factor`; zeros stay zeros."""
    powers = np.asarray(factor)[..., None] ** np.arange(1, lags.shape[-3] + 1)
    return lags * powers[..., None, None]


def _correlation(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    divisor = np.where(spread > 0, spread, 1.0)
    return covariance / divisor / divisor[:, None], spread


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with R R' = `covariance`, which may be singular or badly scaled."""
    correlation, spread = _correlation(covariance)
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root is unique, so a seed gives the same paths under any LAPACK.
    return spread[:, None] * (vectors * np.sqrt(np.where(values > 1e-13, values, 0))) @ vectors.T


def log_determinant(covariance: np.ndarray) -> float:
    """NaN where `covariance` is singular, as there is then no density."""
    correlation, spread = _correlation(covariance)
    values = np.linalg.eigvalsh(correlation)
    if not values[0] > 1e-11:
        return np.nan
    return float(np.log(values).sum() + 2 * np.log(spread).sum())


def wishart_cov(sigma: np.ndarray) -> np.ndarray:
    """The covariance of the lower triangle of e e′, where e is normal with covariance `sigma`."""
    i, j = np.tril_indices(len(sigma))
    return sigma[i][:, i] * sigma[j][:, j] + sigma[i][:, j] * sigma[j][:, i]


def lagged(series: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that are complete with all their lags, and (rows, 1 + lags, k) values."""
    rows = np.arange(lags, len(series))
    windows = series[rows[:, None] - np.arange(lags + 1)]
    complete = ~np.isnan(windows).any(axis=(1, 2))
    return rows[complete], windows[complete]
