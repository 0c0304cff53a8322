"""The posterior: a Laplace approximation in the terms, summed over nodes in the variances.

The solver finds the terms' mode at the variances' mode. The likelihood is expanded about that point
once, so any other variances cost one factorisation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import beta, logsumexp, stdtrit

from mortstat.estimation.bayes.priors import Prior
from mortstat.estimation.information import Information
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.solver import Factorise, Objective, Point, maximise

_ROUNDS, _STEPS = 20, 300
_SETTLED = 0.1  # the variances' last move, in their standard deviations
_FARTHEST = 6  # prior standard deviations, beyond which no variance is tried
_NODES_A_VARIANCE, _MOST_NODES = 32, 256
_EVEN, _MOST_SPREADS = 0.8, 6  # each spread lowers what the nodes must be worth by that factor
_SMALL, _CELLS_IN_CACHE = 0.1, 40_000  # second differences are taken over so many deviations
_TAILS = 6  # the degrees of freedom of the nodes' t distribution


class _Cholesky:
    """It overwrites the matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.rank = len(matrix)
        self._lower, failed = linalg.lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The precision is not positive definite.")
        self.log_root = float(np.log(self._lower.diagonal()).sum())

    def solve(self, score: np.ndarray) -> np.ndarray:
        return linalg.lapack.dpotrs(self._lower, score, lower=1)[0]

    def spread(self, normals: np.ndarray) -> np.ndarray:
        """Give rows of standard normals the inverse for their covariance."""
        return linalg.lapack.dtrtrs(self._lower, normals.T, lower=1, trans=1)[0].T


class _Conditional(Objective):
    """Minus the log posterior of the prior's coordinates u, at given variances."""

    def __init__(self, joint: Joint, h: np.ndarray) -> None:
        self._predictor, self._prior = joint.predictor, joint.prior
        self.likelihood = joint.likelihood.with_dispersion(joint.prior.dispersion(h))
        self.blocks = joint.prior.precision(h)
        self._parts = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, self.blocks))])]

    def pull(self, u: np.ndarray) -> np.ndarray:
        """The prior's precision times u."""
        return np.concatenate([b @ u[p] for b, p in zip(self.blocks, self._parts, strict=True)])

    def precision(self, information: np.ndarray) -> np.ndarray:
        """The posterior's, as a new matrix."""
        matrix = information.copy()
        for block, part in zip(self.blocks, self._parts, strict=True):
            matrix[part, part] += block
        return matrix

    def evaluate(self, theta: np.ndarray) -> tuple[Terms, np.ndarray]:
        terms = self._predictor.split(self._prior.theta(theta))
        return terms, self._predictor.eta(terms)

    def roughness(self, theta: np.ndarray) -> float:
        return float(theta @ self.pull(theta))

    def carried(self, terms: Terms, cell_scores: np.ndarray) -> np.ndarray:
        return (self._prior.transposed @ self._predictor.score(terms, cell_scores).T).T

    def score(self, point: Point, cell_scores: np.ndarray) -> np.ndarray:
        return self.carried(point.terms, cell_scores) - self.pull(point.theta)

    def information(
        self, terms: Terms, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> np.ndarray:
        axes = self._prior.transposed
        return axes @ (axes @ Information(self._predictor, terms, weights, cell_scores).full()).T

    def curvature(
        self, point: Point, weights: np.ndarray, cell_scores: np.ndarray | None = None
    ) -> Factorise:
        matrix = self.precision(self.information(point.terms, weights, cell_scores))
        return lambda damping, *_: _Cholesky(matrix + np.diag(damping * np.abs(matrix.diagonal())))


@dataclass(frozen=True, eq=False)
class Joint:
    """The deaths' likelihood and the priors."""

    likelihood: Likelihood
    predictor: Predictor
    prior: Prior


class Expansion:
    """The likelihood about `mode`, which is the mode at the variances `centre`.

    `skew` is how far the third derivatives move the expected score. It is also the gradient of
    −½ ln|information|, so it corrects both the means and the marginal likelihood.
    """

    def __init__(self, joint: Joint, centre: np.ndarray, mode: np.ndarray) -> None:
        self._joint, self.centre, self.mode = joint, centre, mode
        objective = _Conditional(joint, centre)
        self._point, self._dispersion = Point(objective, mode), np.nan
        self._expand(objective)
        factor = _Cholesky(objective.precision(self._information))
        self.dimension = float(np.trace(factor.solve(self._information)))
        steps = _SMALL * factor.spread(np.eye(len(mode)))
        self.skew, size = np.zeros(len(mode)), max(_CELLS_IN_CACHE // self._point.eta.size, 1)
        for batch in np.split(np.vstack([steps, -steps]), range(size, 2 * len(steps), size)):
            terms, eta = objective.evaluate(mode + batch)
            scores = objective.likelihood.derivatives(joint.likelihood.link.rate(eta))[0]
            self.skew += (objective.carried(terms, scores) - self._score).sum(axis=0)
        self.skew /= 2 * _SMALL**2

    def _expand(self, objective: _Conditional) -> None:
        likelihood, point = objective.likelihood, self._point
        if likelihood.dispersion != self._dispersion:
            self._dispersion = likelihood.dispersion
            scores, weights = likelihood.derivatives(point.rate)
            self._llf = float(likelihood.loglikeobs(point.eta).sum())
            self._score = objective.carried(point.terms, scores)
            self._information = objective.information(point.terms, weights)

    def at(self, h: np.ndarray) -> tuple[float, np.ndarray, _Cholesky]:
        """ln p(deaths, h), and the mean and the factorised precision of u given both."""
        objective = _Conditional(self._joint, h)
        self._expand(objective)
        factor, pull = _Cholesky(objective.precision(self._information)), objective.pull(self.mode)
        step = factor.solve(score := self._score - pull)
        value = self._llf - self.mode @ pull / 2 + (score / 2 + self.skew) @ step - factor.log_root
        value += sum(_Cholesky(block.copy()).log_root for block in objective.blocks)
        mean = self.mode + step + factor.solve(self.skew)
        return value + self._joint.prior.log_density(h), mean, factor

    def tried(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """The first two of those, with next to no density at variances beyond all reason."""
        prior = self._joint.prior
        if (far := np.abs((h - prior.mean) / prior.spread).max(initial=0)) < _FARTHEST:
            try:
                return self.at(h)[:2]
            except np.linalg.LinAlgError:
                pass
        return -1e12 * (1 + far), self.mode


def _inverse_root(loss: Callable[[np.ndarray], float], size: int, step: float = 0.3) -> np.ndarray:
    """A root of the inverse Hessian at 0, by differences; no axis grows more than tenfold."""
    steps, middle = step * np.eye(size), loss(np.zeros(size))

    def bend(along: np.ndarray) -> float:
        return (loss(along) + loss(-along) - 2 * middle) / step**2

    hessian = np.diag([bend(each) for each in steps])
    for i, j in combinations(range(size), 2):
        both = bend(steps[i] + steps[j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(values.clip(0.01))


def find_mode(joint: Joint, theta: np.ndarray) -> tuple[Expansion, np.ndarray, bool]:
    """Return the expansion at the mode, a root of h's covariance, and whether it converged."""
    from scipy.optimize import minimize

    prior = joint.prior
    h, root, u = prior.mean + prior.spread / 2, 0.2 * np.eye(len(prior.mean)), prior.nearest(theta)
    for turn in range(_ROUNDS):
        found = maximise(_Conditional(joint, h), u, _STEPS)
        expansion, u = Expansion(joint, h, found.theta), found.theta
        if not len(h):
            return expansion, root, found.converged

        def loss(z: np.ndarray) -> float:
            return -expansion.tried(h + root @ z)[0]  # noqa: B023

        options = {"gtol": 0.02 if turn else 0.1, "eps": 1e-3}
        move = minimize(loss, np.zeros(len(h)), method="BFGS", options=options).x
        h, settled = h + root @ move, turn > 0 and np.abs(move).max() < _SETTLED
        if settled or not turn:
            root = root @ _inverse_root(loss, len(h))
        if settled:
            break
    return expansion, root, found.converged and settled


class _Spread(NamedTuple):
    """t distributions along the columns of `root`, stretched unequally on their two sides."""

    centre: np.ndarray
    root: np.ndarray
    below: Any = 1.0
    above: Any = 1.0

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        left = self.below / (self.below + self.above)
        halves = np.where(shares < left, shares / left, 1 + (shares - left) / (1 - left))
        z = stdtrit(_TAILS, halves / 2)
        return self.centre + (z * np.where(z < 0, self.below, self.above)) @ self.root.T

    def log_density(self, nodes: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(self.root, (nodes - self.centre).T).T
        z /= np.where(z < 0, self.below, self.above)
        area = beta(0.5, _TAILS / 2) * np.sqrt(_TAILS) * (self.below + self.above) / 2
        each = (_TAILS + 1) / 2 * np.log1p(z**2 / _TAILS) + np.log(area)
        return -each.sum(axis=1) - np.linalg.slogdet(self.root)[1]


def integrate(
    expansion: Expansion, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return nodes in h, their weights, the posterior mean of u, and the log marginal likelihood.

    The nodes are a Sobol sequence through a spread about the mode. While their weights are uneven,
    more follow the moments found so far, and all count as draws from the mixture of the spreads.
    """
    from scipy.stats import qmc

    centre, size = expansion.centre, len(root)
    top, mean = expansion.tried(centre)
    if not size:
        return centre[None], np.ones(1), mean, top
    # Far out, since the density levels off where a variance is too small for the data to see.
    root = np.linalg.cholesky(root @ root.T)
    falls = [[top - expansion.tried(centre + z * axis)[0] for axis in root.T] for z in (-3, 3)]
    spreads = [_Spread(centre, root, *np.sqrt(4.5 / np.clip(falls, 0.5, 18)))]
    count = 2 ** int(np.ceil(np.log2(min(_NODES_A_VARIANCE * size, _MOST_NODES))))
    sequence, shift = qmc.Sobol(size, scramble=False), np.random.default_rng(0).random(size)
    nodes, found = np.empty((0, size)), list[tuple[float, np.ndarray]]()
    while True:
        nodes = np.vstack([nodes, spreads[-1].quantiles((sequence.random(count) + shift) % 1)])
        found += map(expansion.tried, nodes[-count:])
        values, means = map(np.array, zip(*found, strict=True))
        values -= logsumexp([each.log_density(nodes) for each in spreads], axis=0, b=count)
        weights = np.exp(values - logsumexp(values))
        worth = 1 / np.sum(weights**2)
        if worth > count * _EVEN ** len(spreads) or len(spreads) == _MOST_SPREADS:
            return nodes, weights, weights @ means, float(logsumexp(values))
        gaps = nodes - weights @ nodes
        cov = (worth * (gaps.T * weights) @ gaps + size * root @ root.T) / (worth + size)
        spreads.append(_Spread(weights @ nodes, np.linalg.cholesky(cov)))


def draw(
    expansion: Expansion,
    nodes: np.ndarray,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each draw's h, the mean of u there, and a deviation from it, in a random order."""
    chosen = weights.cumsum()[:-1].searchsorted((rng.permutation(count) + rng.random()) / count)
    deviations = rng.standard_normal((count, len(expansion.mode)))
    means = np.empty_like(deviations)
    for node in np.unique(chosen):
        own = chosen == node
        _, means[own], factor = expansion.at(nodes[node])
        deviations[own] = factor.spread(deviations[own])
    return nodes[chosen], means, deviations
