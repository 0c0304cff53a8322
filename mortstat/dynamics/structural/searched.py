"""Maximum likelihood for a process whose likelihood is quick to find at many points at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mortstat.base.workers import one_blas_thread
from mortstat.dynamics import varma
from mortstat.dynamics.estimators import quasi_newton
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.estimators.least_squares import Regression
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.varma import Structure

_STEP = 1e-4
_MOST_SERIES, _LEAST_YEARS = 10, 8
_POOL, _REJECTED = 2000, 1e-3


class Searched(Estimate):
    """A point holds the subclass's own coordinates, then a root of the shocks' covariance.

    Both are in units of `unit`, a root of the covariance of `walk`, the plain random walk. The
    search is skipped if its `point` is known, and otherwise runs from each of `_starts`.
    """

    def __init__(self, sample: Sample, spec: Structure, point: np.ndarray | None) -> None:
        super().__init__(sample, spec)
        k, self.nobs = spec.k, len(sample.seen) - spec.d
        if k > _MOST_SERIES or len(sample.seen) < _LEAST_YEARS + 2 * k:
            raise ValueError(
                f"{self.title} takes up to {_MOST_SERIES} series, and needs {_LEAST_YEARS} years "
                f"and 2 more for each; there are {k} series and {len(sample.seen)} years. Use "
                "more years or fewer series, or the random walk, (0, 1, 0)."
            )
        self.walk = Regression(sample, Structure.full((0, 1, 0), "mle", k))
        if np.isnan(self.walk.llf):
            raise ValueError(
                f"One of {sample.listed} is a straight line or a combination of the others, so "
                f"{self.title} has no likelihood. Drop it, or use the random walk, (0, 1, 0)."
            )
        self.unit = np.linalg.cholesky(self.walk.parameters.sigma)
        if point is None:
            diagonal = np.eye(k)[np.tril_indices(k)]
            points = (np.append(own, np.log(size) * diagonal) for own, size in self._starts())
            search = quasi_newton.best(map(quasi_newton.minimise, points))
            with one_blas_thread():
                (found,) = quasi_newton.together(lambda at, _: self._objective(at), [search])
            point, self.converged = found.point, found.converged
        self.point = self.settings["point"] = point
        self.parameters = self.unpack(self.params)

    def _starts(self) -> list[tuple[list[float], float]]:
        """Each is the own coordinates, and the size of the shocks against the walk's."""
        raise NotImplementedError

    def _deviance(self, own: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        """−2 log L of the series times `whiteners`, points × k × k, less its terms in 2π."""
        raise NotImplementedError

    def _listed(self, own: np.ndarray, spread: np.ndarray) -> list[np.ndarray]:
        """The columns of `params` before the correlations; `spread` are the shocks' s.d."""
        raise NotImplementedError

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The own coordinates, and lower triangular roots in the series' units."""
        k = self.spec.k
        own, entries = np.split(points, [-k * (k + 1) // 2], axis=1)
        roots = np.zeros((len(points), k, k))
        roots[:, *np.tril_indices(k)] = entries
        roots[:, range(k), range(k)] = np.exp(roots[:, range(k), range(k)].clip(-30, 30))
        return own, self.unit @ roots

    def deviance(self, points: np.ndarray) -> np.ndarray:
        own, roots = self.split(points)
        logs = np.log(2 * np.pi * roots.diagonal(0, 1, 2) ** 2).sum(axis=1)
        with np.errstate(all="ignore"):
            values = self._deviance(own, np.linalg.inv(roots)) + self.nobs * logs
        return np.where(np.isfinite(values), values, np.inf)

    def _objective(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = points.shape[1]
        moves = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        values = self.deviance((points[:, None] + moves).reshape(-1, size)).reshape(len(points), -1)
        exists = np.isfinite(values).all(axis=1)
        values[~exists] = 0
        slopes = (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _STEP)
        return np.where(exists, values[:, 0], np.inf), slopes

    def natural(self, points: np.ndarray) -> np.ndarray:
        """`params` at each point."""
        own, roots = self.split(points)
        spread = np.linalg.norm(roots, axis=2)
        directions = roots / spread[:, :, None]
        links = (directions @ directions.swapaxes(1, 2))[:, *np.tril_indices(self.spec.k, -1)]
        return np.column_stack([*self._listed(own, spread), links])

    def _covariance_at(self, params: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """That of shocks with this s.d., and with the correlations that end `params`."""
        links, (i, j) = np.eye(self.spec.k), np.tril_indices(self.spec.k, -1)
        links[i, j] = links[j, i] = params[len(params) - len(i) :]
        return links * spread * spread[:, None]

    def _each(self, *terms: str) -> list[str]:
        if self.spec.k == 1:
            return list(terms)
        return [f"{term}[{name}]" for term in terms for name in self.sample.names]

    @property
    def _link_names(self) -> list[str]:
        return [self._entry("corr", i, j) for i in range(self.spec.k) for j in range(i)]

    @cached_property
    def params(self) -> np.ndarray:
        return self.natural(self.point[None])[0]

    @cached_property
    def llf(self) -> float:
        return float(-self.deviance(self.point[None])[0] / 2)

    @cached_property
    def _errors(self) -> np.ndarray:
        """Rows whose cross-products are the point's covariance, from the observed information."""
        moves = _STEP * np.eye(len(self.point))
        above, below = (self._objective(self.point + side * moves)[1] for side in (1, -1))
        information = (above - below + above.T - below.T) / (8 * _STEP)
        return varma.square_root(quasi_newton.positive_inverse(information)).T

    @cached_property
    def cov(self) -> np.ndarray:
        """By the delta method. A parameter at a limit moves the same way on both sides: 0."""
        up, down = (
            self.natural(self.point + x * self._errors) - self.params for x in (0.01, -0.01)
        )
        inside = np.linalg.norm(up - down, axis=0) > np.linalg.norm(up + down, axis=0)
        slopes = np.where(inside, up - down, 0) / 0.02
        return slopes.T @ slopes

    def draw_points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return some points, and the position among them of each of `count` paths.

        They are normal around the estimate, less those that the likelihood ratio rejects: where
        the likelihood is flat at its top, the normal reaches far beyond what the data allow.
        """
        from scipy.special import chdtri

        size = len(self.point)
        points = self.point + rng.standard_normal((min(4 * count, _POOL), size)) @ self._errors
        allowed = self.deviance(points) + 2 * self.llf < chdtri(size, _REJECTED)
        points = np.vstack([self.point, points[allowed]])
        return points, rng.integers(len(points), size=count)

    def notes(self) -> list[str]:
        held = [name for name, v in zip(self.names, self.cov.diagonal(), strict=True) if not v]
        return [f"At a limit, so without a standard error: {', '.join(held)}."] if held else []
