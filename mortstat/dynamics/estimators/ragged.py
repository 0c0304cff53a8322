"""Correlated random walks whose blocks of series have different years.

A block's drift and covariance are those of its own history, so that joining it to others does not
change its forecast. Only the correlations between two blocks come from the years that both have.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from mortstat.base import text
from mortstat.dynamics import varma
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.estimators.least_squares import Regression
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.varma import Parameters, Structure

_LEAST_SHARED = 4  # three years give two changes, whose correlation is always ±1


def _whitened(errors: np.ndarray) -> np.ndarray:
    """Orthonormal columns, which `varma.square_root` of their cross-products turns back."""
    norms = np.linalg.norm(errors, axis=0)
    left, sizes, right = np.linalg.svd(errors / np.where(norms > 0, norms, 1), full_matrices=False)
    return (left * (sizes > 1e-6)) @ right


def _semidefinite(links: np.ndarray, blocks: list[list[int]]) -> np.ndarray:
    """Drop the negative eigenvalues, and bring the diagonal blocks back to the identity."""
    values, vectors = np.linalg.eigh(links)
    root = vectors * np.sqrt(np.maximum(values, 0))
    for block in blocks:
        left, _, right = np.linalg.svd(root[block], full_matrices=False)
        root[block] = left @ right
    return root @ root.T


class RaggedWalks(Estimate):
    """`parts` are the blocks' own estimates.

    Σ is `root` · `links` · `root`′, where `root` holds a root of each block's own covariance, and
    `links` is the correlation of the standard normals that those roots act on.
    """

    llf = np.nan

    def __init__(self, sample: Sample, spec: Structure) -> None:
        super().__init__(sample, spec)
        k, blocks = spec.k, sample.blocks
        self.parts = [self._walk(sample.columns(block)) for block in blocks]
        self.nobs = min(part.nobs for part in self.parts)
        beta, self.root, self.links = np.zeros((1, k)), np.zeros((k, k)), np.eye(k)
        self._divisor = np.zeros((k, k))
        for a, b in combinations(blocks, 2):
            shared = self._shared(a, b)
            link = _whitened(shared.errors[:, : len(a)]).T @ _whitened(shared.errors[:, len(a) :])
            self.links[np.ix_(a, b)], self.links[np.ix_(b, a)] = link, link.T
            self._divisor[np.ix_(a + b, a + b)] = shared.divisor
        # Pairs that were measured on different years can contradict each other.
        self.links = _semidefinite(self.links, blocks)
        for block, part in zip(blocks, self.parts, strict=True):
            beta[:, block] = part.parameters.beta
            self.root[np.ix_(block, block)] = varma.square_root(part.parameters.sigma)
            self._divisor[np.ix_(block, block)] = part.divisor
        sigma = self.root @ self.links @ self.root.T
        sigma = (sigma + sigma.T) / 2
        for block, part in zip(blocks, self.parts, strict=True):
            sigma[np.ix_(block, block)] = part.parameters.sigma  # free of rounding
        self.parameters = Parameters(beta, np.empty((0, k, k)), np.empty((0, k, k)), sigma)

    def _walk(self, sample: Sample) -> Regression:
        k = len(sample.names)
        return Regression(sample, replace(self.spec, free=self.spec.free[:, :k, :k]))

    def _shared(self, a: list[int], b: list[int]) -> Regression:
        both = self.sample.columns(a + b)
        if len(both.seen) < _LEAST_SHARED:
            raise ValueError(
                f"Too few years for the correlations of {both.listed}: they share "
                f"{len(both.seen)}, and need {_LEAST_SHARED}. Use more years, or fit them apart."
            )
        return self._walk(both)

    @property
    def resid(self) -> np.ndarray:
        resid = np.empty(self.sample.values.shape)
        for block, part in zip(self.sample.blocks, self.parts, strict=True):
            resid[:, block] = part.resid
        return resid

    @cached_property
    def drift_weights(self) -> np.ndarray:
        """The covariance of the drifts, over Σ: each is the mean change over its own span."""
        known = ~np.isnan(self.sample.values)
        first, last = known.argmax(axis=0), len(known) - 1 - known[::-1].argmax(axis=0)
        overlap = np.minimum.outer(last, last) - np.maximum.outer(first, first)
        return overlap / np.outer(last - first, last - first)

    @cached_property
    def cov(self) -> np.ndarray:
        sigma, (i, j) = self.parameters.sigma, np.tril_indices(self.spec.k)
        # Two entries of Σ vary together in so far as they rest on the same years.
        known = ~np.isnan(self.resid)
        years = known[:, i] & known[:, j]
        years = years / np.sqrt(years.sum(axis=0) * self._divisor[i, j])
        of_sigma = varma.wishart_cov(sigma) * (years.T @ years)
        return block_diag(self.drift_weights * sigma, of_sigma) if self.spec.constant else of_sigma


def ragged_notes(sample: Sample) -> list[str]:
    """Say which years each part of the estimate on `sample` rests on."""
    parts = [sample.columns(block) for block in sample.blocks]
    shared = sample.labels[~np.isnan(sample.values).any(axis=1)]
    years = text.spans(shared, sample.step) or "none"
    return [
        *(
            f"Drift and covariance of {part.listed}: "
            f"{text.spans(part.labels[part.seen], sample.step)}."
            for part in parts
        ),
        f"Correlations between these: the years that each pair shares (common to all: {years}).",
        f"There is thus no one likelihood. The process runs on from {sample.origin}.",
    ]
