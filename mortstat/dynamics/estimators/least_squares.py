"""Estimators that need no search: the random walk, and autoregressions by least squares."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from mortstat.dynamics import varma
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.varma import Parameters, Structure

_RANK_TOLERANCE = 1e-10


class _Linear(Estimate):
    """An estimate whose residuals, `errors`, fall on `rows` of the sample."""

    rows: np.ndarray
    errors: np.ndarray

    def _finish(self, beta: np.ndarray, ar: np.ndarray) -> None:
        self.nobs = len(self.rows)
        # A series that is fitted exactly has no variance, whatever rounding leaves.
        size = np.abs(self.sample.values[self.rows]).max(axis=0)
        self.errors = self.errors * (np.abs(self.errors).max(axis=0) > 1e-12 * size)
        self.parameters = Parameters(beta, ar, ar[:0], self.errors.T @ self.errors / self.divisor)

    @property
    def llf(self) -> float:
        spread = varma.log_determinant(self.errors.T @ self.errors / self.nobs)
        return float(-self.nobs / 2 * (spread + self.spec.k * np.log(2 * np.pi * np.e)))

    @property
    def resid(self) -> np.ndarray:
        resid = np.full(self.sample.values.shape, np.nan)
        resid[self.rows] = self.errors
        return resid

    def _with_sigma(self, cov: np.ndarray) -> np.ndarray:
        """Append the Wishart covariance of sigma's lower triangle."""
        return block_diag(cov, varma.wishart_cov(self.parameters.sigma) / self.divisor.mean())


class Regression(_Linear):
    """White noise or the random walk. A change over g steps has g times the mean and variance."""

    def __init__(self, sample: Sample, spec: Structure) -> None:
        super().__init__(sample, spec)
        seen, d = sample.seen, spec.d
        self.rows = seen[d:]
        self.lengths = np.diff(seen) if d else np.ones(len(seen))
        root = np.sqrt(self.lengths)[:, None]
        target = np.diff(sample.values[seen], d, axis=0) / root
        design = np.hstack([root, np.diff(sample.exog[seen], d, axis=0) / root])
        used = design[:, spec.effects]
        norms = np.sqrt((used**2).sum(axis=0))[:, None]
        # Rows of the pseudo-inverse: the covariance of beta is its square times sigma.
        self.solver = np.zeros(design.T.shape)
        inverse = np.linalg.pinv(used / norms.T) if len(norms) > 1 else used.T / norms
        self.solver[spec.effects] = inverse / norms
        beta = self.solver @ target
        self.errors = target - design @ beta
        self._finish(beta, np.empty((0, spec.k, spec.k)))

    @property
    def llf(self) -> float:
        return super().llf - self.spec.k / 2 * float(np.log(self.lengths).sum())

    @cached_property
    def cov(self) -> np.ndarray:
        solver = self.solver[self.spec.effects]
        return self._with_sigma(np.kron(solver @ solver.T, self.parameters.sigma))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Parameters, np.ndarray]:
        """Draw from the exact posterior under Jeffreys' prior."""
        roots, _ = self.draw_roots(count, rng)
        beta, ar, _, sigma = self.parameters
        normals = rng.standard_normal((count, *beta.shape))
        errors = varma.square_root(self.solver @ self.solver.T) @ normals @ roots.transpose(0, 2, 1)
        no_lags = np.empty((count, *ar.shape))
        return Parameters(beta + errors, no_lags, no_lags, sigma), roots


def _autoregress(windows: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress each series on a constant and its free lags; return the intercepts and matrices."""
    n, _, k = windows.shape
    centre = windows.mean(axis=0)
    centred = windows - centre
    now = centred[:, 0]
    # The constant sets the size against which a lag that never varies counts as nothing.
    design = np.column_stack([np.ones(n), centred[:, 1:].reshape(n, -1)])
    if free.all():
        solution = np.linalg.lstsq(design, now, _RANK_TOLERANCE)[0]
    else:
        solution = np.zeros((design.shape[1], k))
        for i in range(k):
            used = np.append(True, free[:, i])
            solution[used, i], *_ = np.linalg.lstsq(design[:, used], now[:, i], _RANK_TOLERANCE)
    intercept = centre[0] - centre[1:].ravel() @ solution[1:]
    return intercept, solution[1:].reshape(-1, k, k).transpose(0, 2, 1)


class LeastSquares(_Linear):
    """A pure autoregression on the rows that have all of their lags, or of `hold_back` lags."""

    def __init__(self, sample: Sample, spec: Structure, hold_back: int = 0) -> None:
        super().__init__(sample, spec)
        self.scale = sample.scale(spec.d)
        changes = np.diff(sample.values, spec.d, axis=0) / self.scale
        rows, windows = varma.lagged(changes, max(spec.p, hold_back))
        self.rows, self.windows = rows + spec.d, windows[:, : spec.p + 1]
        self.design = sample.design(spec.d)[rows[:, None] - np.arange(spec.p + 1)]

        beta = np.zeros((self.design.shape[2], spec.k))
        ar, errors = self._given_covariates(beta)
        if len(beta) > 1:
            self.converged = False
            for _ in range(500):
                # Gauss-Newton for the covariates' effects; the rest then has a closed form.
                step = self._solver(beta, ar) @ errors.ravel()
                step = step[: beta[spec.effects].size].reshape(-1, spec.k)
                before = errors
                for length in 0.5 ** np.arange(20):
                    trial = beta.copy()
                    trial[spec.effects] += length * step
                    ar, errors = self._given_covariates(trial)
                    if (errors**2).sum() <= (before**2).sum():
                        break
                beta = trial
                if np.abs(errors - before).max() < 1e-8:
                    self.converged = True
                    break
        self.scaled = beta, ar
        self.errors = errors * self.scale
        self._finish(beta * self.scale, ar * self.scale[:, None] / self.scale)

    def _given_covariates(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the AR matrices and residuals, and write the mean into beta's first row."""
        net = self.windows - self.design[:, :, 1:] @ beta[1:] if len(beta) > 1 else self.windows
        if self.spec.constant:
            intercept, ar = _autoregress(net, self.spec.free)
            beta[0] = np.linalg.lstsq(np.eye(self.spec.k) - ar.sum(axis=0), intercept, None)[0]
        else:  # Points beside their mirror images have a regression through the origin.
            _, ar = _autoregress(np.concatenate([net, -net]), self.spec.free)
            intercept = np.zeros(self.spec.k)
        return ar, net[:, 0] - intercept - np.einsum("lij,tlj->ti", ar, net[:, 1:])

    def _solver(self, beta: np.ndarray, ar: np.ndarray) -> np.ndarray:
        """The pseudo-inverse of the fitted values' Jacobian in beta and the free coefficients."""
        n, _, k = self.windows.shape
        by_beta = np.einsum("tlr,lij->tirj", self.design, np.concatenate([np.eye(k)[None], -ar]))
        by_beta = by_beta[:, :, self.spec.effects]
        net = (self.windows - self.design @ beta)[:, 1:]
        by_ar = np.einsum("ia,tlj->tilaj", np.eye(k), net)[:, :, self.spec.free]
        jacobian = np.concatenate([by_beta.reshape(n, k, -1), by_ar], axis=2).reshape(n * k, -1)
        norms = np.linalg.norm(jacobian, axis=0)
        norms[norms < 1e-12] = np.inf
        return np.linalg.pinv(jacobian / norms, _RANK_TOLERANCE) / norms[:, None]

    @cached_property
    def cov(self) -> np.ndarray:
        solver = self._solver(*self.scaled)
        sigma = self.parameters.rescaled(1 / self.scale).sigma
        weighted = (solver.reshape(len(solver), *self.errors.shape) @ sigma).reshape(solver.shape)
        units = self.spec.units(len(self.parameters.beta), self.scale)[: len(solver)]
        return self._with_sigma(weighted @ solver.T * units * units[:, None])
