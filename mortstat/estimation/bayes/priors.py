"""The priors: normal for the terms given a few variances, and normal for transforms of those.

Every scale is in units of η. The period indexes are those of orthonormal loadings, so the priors
do not depend on how the ages are scaled or centred.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mortstat.estimation.constraints import Convention
from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.support import Support

# The standard deviations of a term's level and of a drift. A drift's prior in units of σ would be
# conjugate, but pulls σ towards 0 where deaths are few.
_LEVEL, _DRIFT = 10.0, 1.0
# The means and standard deviations of ln σ, of a correlation's transform, and of artanh ρ.
_LOG_SIGMA, _CORRELATION, _PERSISTENCE = (np.log(0.01), 1.5), (0.0, 1.0), (1.0, 1.0)


class Variances(NamedTuple):
    """The processes' parameters and the overdispersion. Each may have draws in front."""

    steps: np.ndarray  # the covariance of the period indexes' steps
    rho: Any
    sigma: Any  # of the cohort index's innovations
    dispersion: np.ndarray


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _keeping(rows: np.ndarray) -> np.ndarray:
    """Sparse columns that span the steps which leave these rows' values as they are."""
    held = linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]
    steps = np.eye(rows.shape[1])
    steps[held] = -np.linalg.solve(rows[:, held], rows)
    return np.delete(steps, held, axis=1)


class Prior:
    """θ = `origin` + `axes`·u, where u is normal about 0 given the vector h of the variances.

    The axes keep only the constraints that no prior replaces: the level of each period index
    beside a static term, and the scale of each free loading. One such loading averages 1 over the
    ages' `shares` of the deaths, which thin ages cannot disturb. Beside other period loadings it
    has no natural centre, and takes that of `start`; the prior is then `from_data`.
    """

    def __init__(
        self,
        predictor: Predictor,
        support: Support,
        convention: Convention,
        start: Terms,
        shares: np.ndarray,
        periods: np.ndarray,
        overdispersed: bool,
    ) -> None:
        self.count, self.overdispersed = predictor.indexes, overdispersed
        self.from_data = bool(predictor.free_factors) and self.count > 1
        centre = predictor.split(np.zeros(predictor.size))
        places, ages = predictor.positions, support.ages
        self._size, self._columns = predictor.size, list[sparse.csc_array]()
        self._fixed: list[np.ndarray] = []
        shares = shares[ages]
        for i in predictor.free_factors:
            centre.loadings[i] = start.loadings[i] if self.from_data else ages
        loadings = centre.loadings[: self.count, ages]
        for i in predictor.free_factors:
            axes = _keeping(loadings * shares)
            self._add(places.loadings[i][ages], _rms(loadings[i]) * axes, axes)
        for row, known in enumerate(() if predictor.known is None else predictor.known, self.count):
            identity = np.eye(len(shares))
            self._add(places.loadings[row][ages], identity / _rms(known), identity)
        anchored = False
        if (static := predictor.static) is not None:
            centre.static[:] = static.known
            anchored = self._add_static(
                places.static, ages, static.basis, centre.loadings[: self.count]
            )
        self.origin, self._anchored = predictor.join(centre), anchored
        # From the indexes of orthonormal loadings to the model's own.
        self._mixing, self._cohort_unit = np.eye(0), 1.0
        if self.count:
            triangle = np.linalg.qr(loadings.T / np.sqrt(len(shares)))[1]
            self._mixing = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
            self._add_walk(places.kappa.T[support.years], periods[support.years], convention.anchor)
        self._births = np.flatnonzero(support.cohorts)
        if len(self._births):
            self._cohort_unit = 1 / _rms(centre.cohort_loading[ages])
            self._cohort_axes = np.eye(len(self._births))
            if predictor.restriction is not None:
                self._cohort_axes = _keeping(predictor.restriction[None, self._births])
            self._add(places.gamma[self._births], self._cohort_axes * self._cohort_unit)
        self.axes = sparse.csr_array(sparse.hstack(self._columns))
        self.transposed = sparse.csr_array(self.axes.T)
        self._pairs = np.tril_indices(self.count, -1)
        moments = [_LOG_SIGMA] * self.count + [_CORRELATION] * len(self._pairs[0])
        moments += [_PERSISTENCE, _LOG_SIGMA] * bool(len(self._births))
        moments += [_LOG_SIGMA] * overdispersed
        self.mean, self.spread = np.reshape(moments, (-1, 2)).T

    def _add(self, places: np.ndarray, axes: np.ndarray, root: np.ndarray | None = None) -> None:
        """Give θ[places] these axes; `root`·u is standard normal, unless variances scale it."""
        identity = sparse.csc_array(sparse.identity(self._size))
        self._columns.append(identity[:, places.ravel()] @ sparse.csc_array(axes))
        if root is not None:
            self._fixed.append(root.T @ root)

    def _add_static(
        self, places: np.ndarray, ages: np.ndarray, basis: np.ndarray | None, loadings: np.ndarray
    ) -> bool:
        """Return whether it can take over the levels of the period indexes."""
        if basis is None:
            identity = np.eye(ages.sum())
            level = identity.mean(axis=0) / _LEVEL
            self._add(places[ages], identity, np.vstack([level, np.diff(identity, axis=0)]))
            return True
        span = np.linalg.qr(basis)[0]
        self._add(places, span * np.sqrt(len(span)), np.eye(span.shape[1]) / _LEVEL)
        return np.allclose(loadings @ span @ span.T, loadings)

    def _add_walk(self, places: np.ndarray, periods: np.ndarray, anchor: str) -> None:
        """The drift is integrated out. A gap of several periods is one longer step."""
        axes, gaps = np.eye(len(periods)), np.diff(periods)
        level = axes[-1] if anchor == "last" else axes.mean(axis=0)
        if self._anchored:
            axes = _keeping(level[None])
        steps, whole, level = np.diff(axes, axis=0), axes[-1] - axes[0], level @ axes / _LEVEL
        self._span, trend = gaps.sum(), np.outer(whole, whole) / gaps.sum()
        # Quadratic forms over the years: the steps about the drift, the drift, and the level.
        self._forms = np.dstack([steps.T / gaps @ steps - trend, trend, np.outer(level, level)])
        self._add(places, np.kron(axes, self._mixing))

    def theta(self, u: np.ndarray) -> np.ndarray:
        return self.origin + (self.axes @ u.T).T

    def nearest(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.axes.toarray(), theta - self.origin, rcond=None)[0]

    def dispersion(self, h: np.ndarray) -> float:
        return float(np.exp(2 * h[-1])) if self.overdispersed else 0.0

    def _standard(self, h: np.ndarray) -> Variances:
        """The variances in units of η."""
        count, batch, (rows, columns) = self.count, h.shape[:-1], self._pairs
        root = np.eye(count) + np.zeros((*batch, 1, 1))
        root[..., rows, columns] = np.sinh(h[..., count : count + len(rows)])
        root *= (np.exp(h[..., :count]) / np.linalg.norm(root, axis=-1))[..., None]
        rho = sigma = dispersion = np.zeros(batch)
        if len(self._births):
            rho, sigma = np.tanh(h[..., count + len(rows)]), np.exp(h[..., count + len(rows) + 1])
        if self.overdispersed:
            dispersion = np.exp(2 * h[..., -1])
        return Variances(root @ root.swapaxes(-1, -2), rho, sigma, dispersion)

    def variances(self, h: np.ndarray) -> Variances:
        """Those of the indexes in θ."""
        steps, rho, sigma, dispersion = self._standard(h)
        steps = self._mixing @ steps @ self._mixing.T
        return Variances(steps, rho, sigma * self._cohort_unit, dispersion)

    def precision(self, h: np.ndarray) -> list[np.ndarray]:
        """The blocks on the diagonal of u's precision."""
        (steps, rho, sigma, _), blocks = self._standard(h), [*self._fixed]
        if self.count:
            identity, size = np.eye(self.count), len(self._forms) * self.count
            weights = np.linalg.inv([steps, steps + self._span * _DRIFT**2 * identity, identity])
            # Their Kronecker products, summed.
            blocks.append((self._forms[:, None] @ weights.swapaxes(0, 1)).reshape(size, size))
        if len(self._births):
            kept, axes = np.append(0, rho ** np.diff(self._births)), self._cohort_axes
            root = axes - kept[:, None] * np.roll(axes, 1, axis=0)
            root *= np.sqrt((1 - rho**2) / (1 - kept**2))[:, None] / sigma
            blocks.append(root.T @ root)
        return blocks

    def log_density(self, h: np.ndarray) -> float:
        z = (h - self.mean) / self.spread
        return float(-np.sum(z**2 / 2 + np.log(self.spread * np.sqrt(2 * np.pi))))
