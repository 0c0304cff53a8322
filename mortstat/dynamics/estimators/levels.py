"""Autoregressions in levels with restricted coefficients, so that some series may have unit roots.

The model is y(t) = c + A1 y(t−1) + … + Ap y(t−p) + e(t). Here `Parameters.beta` holds the
intercept c, since there need not be a mean.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from mortstat.dynamics.estimators.estimate import REDRAWS, Estimate
from mortstat.dynamics.sample import Sample, interpolate
from mortstat.dynamics.varma import (
    Parameters,
    Structure,
    lagged,
    log_determinant,
    square_root,
    wishart_cov,
)

_MAX_ROUNDS, _TOLERANCE = 5000, 1e-10


def _whitener(sigma: np.ndarray) -> np.ndarray:
    """W with W Σ W′ = I; the ridge lets a singular Σ through."""
    ridge = 1e-12 * sigma.diagonal() + 1e-20 * (sigma.trace() or 1)
    return np.linalg.inv(np.linalg.cholesky(sigma + np.diag(ridge)))


def _rows(levels: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Split (n, k, columns) into y(t) and (1, y(t−1), …); only column 0 has the constant."""
    constant = np.zeros((len(levels) - p, 1, levels.shape[2]))
    constant[:, :, 0] = 1
    lags = [levels[p - lag : len(levels) - lag] for lag in range(1, p + 1)]
    return levels[p:], np.concatenate([constant, *lags], axis=1)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.swapaxes(1, 2).reshape(-1, values.shape[1])


def _smoothed(
    values: np.ndarray, matrix: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, float]:
    """The levels' conditional means and a root of their covariance, and its log-determinant.

    All is conditional on the first p rows in a row that hold values; earlier gaps are bridged.
    """
    k, p = len(sigma), matrix.shape[1] // len(sigma)
    first = lagged(values, p - 1)[0][0] - p + 1
    gaps = first + np.flatnonzero(np.isnan(values[first:, 0]))
    levels = np.zeros((*values.shape, 1 + len(gaps) * k))
    levels[:, :, 0] = interpolate(values)
    if not len(gaps):
        return levels, 0.0
    levels[gaps, :, 1:] = np.eye(len(gaps) * k).reshape(len(gaps), k, -1)
    now, before = _rows(levels[first:], p)
    errors = (_whitener(sigma) @ (now - matrix @ before)).reshape(-1, levels.shape[2])
    basis, triangle = np.linalg.qr(errors[:, 1:])
    root = np.linalg.inv(triangle)
    levels[:, :, 0] -= levels[:, :, 1:] @ (root @ (basis.T @ errors[:, 0]))
    levels[:, :, 1:] = levels[:, :, 1:] @ root
    return levels, -2 * float(np.log(np.abs(triangle.diagonal())).sum())


class InLevels(Estimate):
    """Maximum likelihood given the first lags, by iterated seemingly unrelated regressions.

    [c, A1, …, Ap] is `known` + G·`basis`, and `mask` marks the entries of G that are estimated.
    Those that `bounded` marks among them stay within ±`limit`. Gaps are integrated out by EM.

    With few years for so many series the likelihood has no maximum, as some combination of the
    residuals can be made zero. Each equation is then fitted on its own, and `jointly` is False.
    """

    coefficient_names: list[str]

    def __init__(
        self,
        sample: Sample,
        spec: Structure,
        known: np.ndarray,
        basis: np.ndarray,
        mask: np.ndarray,
        bounded: np.ndarray | None = None,
        limit: float | None = None,
    ) -> None:
        super().__init__(sample, spec)
        self.known, self.basis, self.mask = known, basis, mask
        self.limit = limit
        self.bounded = np.ones(mask.sum(), bool) if bounded is None else bounded
        k, p = spec.k, spec.p
        self.rows, windows = lagged(sample.values, p)
        self._values = sample.values[self.rows[0] - p : sample.span.stop]
        self.nobs = int(np.count_nonzero(~np.isnan(self._values[p:, 0])))
        now, before = (_flat(each) for each in _rows(sample.values[:, :, None], p))
        self._complete = now[self.rows - p], before[self.rows - p]
        matrix, sigma = self._step(*self._complete, len(windows), np.eye(k))
        regular = not np.isnan(log_determinant(sigma))
        # Equations with the same regressors are their own joint estimate, however short the data.
        self.jointly = bool(regular and (mask.all() or len(windows) > k + mask.shape[1]))
        self.converged = not self.jointly
        for _ in range(_MAX_ROUNDS if self.jointly else 0):
            now, before = map(_flat, _rows(_smoothed(self._values, matrix, sigma)[0], p))
            previous, count = self.coefficients, len(self._values) - p
            matrix, sigma = self._step(now, before, count, sigma)
            change = (self.coefficients - previous) ** 2 * self._normal.diagonal()
            if change.max() < _TOLERANCE**1.5 * count:
                self.converged = True
                break
        self.parameters = self.parameters_at(self.coefficients)._replace(sigma=sigma)

    def refit(self, sample: Sample, spec: Structure) -> Estimate:
        return type(self)(sample, **self.settings)

    @property
    def names(self) -> list[str]:
        return self.coefficient_names + self._sigma_names()

    @property
    def params(self) -> np.ndarray:
        return np.append(self.coefficients, self.parameters.sigma[np.tril_indices(self.spec.k)])

    def unpack(self, params: np.ndarray) -> Parameters:
        size, sigma = len(self.coefficients), np.zeros((self.spec.k, self.spec.k))
        i, j = np.tril_indices(self.spec.k)
        sigma[i, j] = sigma[j, i] = params[size:]
        return self.parameters_at(params[:size])._replace(sigma=sigma)

    def transition(self, parameters: Parameters, root: np.ndarray) -> np.ndarray:
        matrix = super().transition(parameters, root)
        matrix[..., -1] = parameters.beta[..., 0, :]
        return matrix

    def _matrix(self, coefficients: np.ndarray) -> np.ndarray:
        weights = np.zeros((*coefficients.shape[:-1], *self.mask.shape))
        weights[..., self.mask] = coefficients
        return self.known + weights @ self.basis

    def parameters_at(self, coefficients: np.ndarray) -> Parameters:
        """The intercept and lags; `coefficients` may have draws in front."""
        matrix, k = self._matrix(coefficients), self.spec.k
        ar = matrix[..., 1:].reshape(*matrix.shape[:-1], self.spec.p, k).swapaxes(-2, -3)
        return Parameters(matrix[..., None, :, 0], ar, ar[..., :0, :, :], np.zeros((k, k)))

    def _step(
        self, now: np.ndarray, before: np.ndarray, count: int, sigma: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Generalised least squares given `sigma`, and then sigma given that."""
        from scipy.optimize import lsq_linear

        (i, j), whitener = np.nonzero(self.mask), _whitener(sigma)
        design, precision = before @ self.basis.T, whitener.T @ whitener
        self._gram = (design.T @ design)[np.ix_(j, j)]
        self._normal = precision[np.ix_(i, i)] * self._gram
        pull = (precision @ (now - before @ self.known.T).T @ design)[i, j]
        units = np.sqrt(np.maximum(self._normal.diagonal(), 1e-300))
        root = np.linalg.cholesky(self._normal / units / units[:, None] + 1e-13 * np.eye(len(i)))
        target = np.linalg.solve(root, pull / units)
        found = np.linalg.solve(root.T, target) / units
        if self.limit is not None and np.abs(found[self.bounded]).max() > self.limit:
            reach = np.where(self.bounded, self.limit, np.inf) * units
            found = lsq_linear(root.T, target, (-reach, reach), "bvls", 1e-14).x / units
        self.coefficients: np.ndarray = found
        matrix = self._matrix(found)
        errors = now - before @ matrix.T
        return matrix, errors.T @ errors / count

    @property
    def _fitted_matrix(self) -> np.ndarray:
        return np.hstack([self.parameters.beta.T, *self.parameters.ar])

    def smooth(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        levels, _ = _smoothed(sample.values, self._fitted_matrix, self.parameters.sigma)
        return levels, levels[:0]

    @property
    def llf(self) -> float:
        matrix, sigma = self._fitted_matrix, self.parameters.sigma
        if np.isnan(spread := log_determinant(sigma)):
            return np.nan
        levels, unseen = _smoothed(self._values, matrix, sigma)
        now, before = _rows(levels[:, :, :1], self.spec.p)
        squares = ((_whitener(sigma) @ (now - matrix @ before)) ** 2).sum()
        constant = self.nobs * self.spec.k * np.log(2 * np.pi)
        return float(-(len(now) * spread + squares - unseen + constant) / 2)

    @property
    def resid(self) -> np.ndarray:
        resid, (now, before) = np.full(self.sample.values.shape, np.nan), self._complete
        resid[self.rows] = now - before @ self._fitted_matrix.T
        return resid

    @cached_property
    def _coefficient_cov(self) -> np.ndarray:
        """As if there were no limit."""
        units = np.sqrt(np.maximum(self._normal.diagonal(), 1e-300))
        scale = units * units[:, None]
        inverse = np.linalg.pinv(self._normal / scale, hermitian=True) / scale
        if not self.jointly:
            equations = np.nonzero(self.mask)[0]
            middle = self.parameters.sigma[np.ix_(equations, equations)] * self._gram
            inverse = inverse @ middle @ inverse
        return inverse

    @cached_property
    def cov(self) -> np.ndarray:
        return block_diag(self._coefficient_cov, wishart_cov(self.parameters.sigma) / self.nobs)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Parameters, np.ndarray]:
        """A draw that stays explosive after many tries keeps the estimate."""
        roots, inflation = self.draw_roots(count, rng)
        centre, size = self.coefficients, len(self.coefficients)
        spread = square_root(self._coefficient_cov)
        vectors, pending = np.tile(centre, (count, 1)), np.arange(count)
        for _ in range(REDRAWS):
            errors = rng.standard_normal((len(pending), size)) @ spread.T
            drawn, again = self.tamed(centre + inflation[pending] * errors)
            vectors[pending[~again]] = drawn[~again]
            if not len(pending := pending[again]):
                break
        return self.parameters_at(vectors), roots

    def tamed(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of `coefficients` as they may be used, and mark those to draw again."""
        raise NotImplementedError


def require_years(sample: Sample, p: int, needed: int, title: str) -> None:
    """Refuse covariates, and a sample with fewer than `needed` years that have p years before."""
    if sample.exog_names:
        raise ValueError(f"There is no exog in {title}. Give an order, such as period=(0, 1, 0).")
    if (usable := len(lagged(sample.values, p)[0])) < needed:
        raise ValueError(
            f"Too few years for {title} on {len(sample.names)} series: it needs {needed} "
            f"observations after lags, and there are {usable}. Use more years or fewer series."
        )
