"""A random walk with jumps: its likelihood, the years that were jumps, and its forecasts.

A year has a jump with some probability, in all series at once. Its size is mean + sd·Z for one
standard normal Z, so after whitening it varies along one line only, and all the sums are scalar.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import comb, logsumexp, xlogy

from mortstat.base import checks, text
from mortstat.dynamics.forecasting.engine import PARAMETERS, SHOCKS, START, Engine
from mortstat.dynamics.sample import Sample, interpolate
from mortstat.dynamics.structural.searched import Searched
from mortstat.dynamics.varma import Parameters, Structure

JumpKind: TypeAlias = Literal["transitory", "permanent"]

# Beyond a half, the jumps and the ordinary years would change places.
_MOST_PROBABLE = 0.5
_NEGLIGIBLE = 1e-20
# The probability, the shocks' size, and the jumps' mean and s.d., against the plain walk's s.d.
_STARTS = (
    (0.03, 0.7, 3.0, 1.0),
    (0.03, 0.7, -3.0, 1.0),
    (0.1, 0.5, 0.5, 2.0),
    (0.35, 0.5, 0.5, 1.0),
)
_TIMES, _SIZES = 4, 5  # streams, after the engine's and the weighted engine's


class _Changes(NamedTuple):
    """Whitened changes net of the drift, changes × points, along the jumps' line and across it."""

    lengths: np.ndarray
    along: np.ndarray
    across: np.ndarray  # 3 × …: the squared length is a quadratic in the number of jumps
    probability: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def deviance_across(self, jumps: np.ndarray) -> np.ndarray:
        """For each of these net numbers of jumps in a change."""
        return np.tensordot(jumps[:, None] ** np.arange(3), self.across, 1)


class _Runs(NamedTuple):
    """By the length of the current run of jumps, from 0: its chance, and Z's mean and variance."""

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def _mixture(changes: _Changes) -> np.ndarray:
    """Permanent jumps: the log density of each change together with 0, 1, … jumps in it."""
    lengths, p = changes.lengths[:, None], changes.probability
    jumps = np.arange(lengths.max() + 1)[:, None, None]
    prior = np.log(comb(lengths, jumps)) + xlogy(jumps, p) + (lengths - jumps) * np.log1p(-p)
    variance = lengths + jumps * changes.sd**2
    along = (changes.along - jumps * changes.mean) ** 2 / variance + np.log(variance)
    return prior - (along + changes.deviance_across(jumps.ravel())) / 2


def _filter(changes: _Changes) -> Iterator[tuple[np.ndarray, np.ndarray, _Runs]]:
    """Transitory jumps: each change's log density, the chances of runs ending there, and the runs.

    A year without a jump shows the walk, so nothing before the current run matters.
    """
    p, sd, zero = changes.probability, changes.sd, np.zeros((1, len(changes.sd)))
    runs = _Runs(np.array([1 - p, p]), np.vstack([zero, zero]), np.vstack([zero, zero + 1]))
    prior, now = np.log(runs.chance)[:, None], np.arange(2)[:, None]
    across = changes.deviance_across(np.arange(-1, 2))
    for t, length in enumerate(changes.lengths):
        net = now - (np.arange(len(runs.chance)) > 0)
        surprise = changes.along[t] + sd * runs.mean - net[:, :, None] * changes.mean
        variance = length + sd**2 * (runs.variance + now[:, :, None])
        logs = np.log(runs.chance) + prior - (surprise**2 / variance + across[net + 1, t]) / 2
        top = logs.max(axis=(0, 1))
        joint = np.exp(logs - top) / np.sqrt(variance)
        total, gain = joint.sum(axis=(0, 1)), sd / variance[1]
        ending, going_on = joint / total
        kept = len(going_on) - int(np.fmax.reduce(going_on[-1]) < _NEGLIGIBLE)
        runs = _Runs(
            np.concatenate([ending.sum(axis=0, keepdims=True), going_on[:kept]]),
            np.concatenate([zero, (gain * surprise[1])[:kept]]),
            np.concatenate([zero, (1 - gain * sd)[:kept]]),
        )
        yield top + np.log(total), ending, runs


class JumpEstimate(Searched):
    """Its own coordinates: an angle for the probability, the drift, the jumps' mean and s.d."""

    def __init__(self, sample: Sample, kind: JumpKind, point: np.ndarray | None = None) -> None:
        self.kind = kind
        super().__init__(sample, Structure.full((0, 1, 0), "mle", len(sample.names)), point)
        self.settings["kind"] = kind

    def _starts(self) -> list[tuple[list[float], float]]:
        """Jumps along the first series and, if there are more, along the most outlying change."""
        errors = np.linalg.solve(self.unit, self.walk.errors.T).T
        largest = max(errors, key=np.linalg.norm)
        lines = [np.eye(self.spec.k)[0], largest / np.linalg.norm(largest)][: self.spec.k]
        return [
            ([np.arcsin(np.sqrt(p / _MOST_PROBABLE)), *np.outer([0, mean, sd], line).flat], size)
            for p, size, mean, sd in _STARTS
            for line in lines
        ]

    def refit(self, sample: Sample, spec: Structure) -> JumpEstimate:
        return JumpEstimate(sample, self.kind)

    @property
    def title(self) -> str:
        return f"Random walk with {self.kind} jumps"

    @property
    def names(self) -> list[str]:
        jumps = ["probability", *self._each("jump_mean", "jump_sd")]
        return self._each("drift", "sigma") + jumps + self._link_names

    def terms(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The probability, and then the drift and the jumps' mean and s.d. as points × k."""
        drift, mean, sd = own[:, 1:].reshape(len(own), 3, -1).swapaxes(0, 1) @ self.unit.T
        probability = _MOST_PROBABLE * np.sin(own[:, 0]) ** 2
        if self.kind == "permanent":  # the data pin down the mean change, jumps included
            drift = drift - probability[:, None] * mean
        sd = np.where(sd[:, :1] < 0, -sd, sd)
        return probability, drift + self.walk.parameters.beta, mean, sd

    def _listed(self, own: np.ndarray, spread: np.ndarray) -> list[np.ndarray]:
        probability, drift, mean, sd = self.terms(own)
        return [drift, spread, probability, mean, sd]

    def unpack(self, params: np.ndarray) -> Parameters:
        k = self.spec.k
        sigma, no_lags = self._covariance_at(params, params[k : 2 * k]), np.empty((0, k, k))
        return Parameters(params[None, :k], no_lags, no_lags, sigma)

    def _changes(self, sample: Sample, own: np.ndarray, whiteners: np.ndarray) -> _Changes:
        probability, *vectors = self.terms(own)
        drift, mean, sd = np.einsum("pij,vpj->vpi", whiteners, vectors)
        lengths, size = np.diff(sample.seen)[:, None], np.linalg.norm(sd, axis=1)
        line = np.where(size[:, None] > 0, sd / size[:, None], np.eye(self.spec.k)[0])
        white = np.tensordot(np.diff(sample.values[sample.seen], axis=0), whiteners, (1, 2))
        white -= lengths[:, :, None] * drift
        along, ahead = np.einsum("tpi,pi->tp", white, line), (mean * line).sum(axis=1)
        aside = mean - ahead[:, None] * line
        squares = np.einsum("tpi,tpi->tp", white, white) - along**2
        across = [
            squares / lengths + (self.spec.k - 1) * np.log(lengths),
            -2 * np.einsum("tpi,pi->tp", white, aside) / lengths,
            (aside**2).sum(axis=1) / lengths,
        ]
        return _Changes(lengths[:, 0], along, np.array(across), probability, ahead, size)

    def _deviance(self, own: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        changes = self._changes(self.sample, own, whiteners)
        if self.kind == "permanent":
            return -2 * logsumexp(_mixture(changes), axis=0).sum(axis=0)
        return -2 * np.sum([density for density, _, _ in _filter(changes)], axis=0)

    @np.errstate(all="ignore")
    def posterior(self, sample: Sample) -> tuple[np.ndarray, _Runs]:
        """Each row's chance of a jump given all of `sample`, and the runs at its last value."""
        own, roots = self.split(self.point[None])
        changes = self._changes(sample, own, np.linalg.inv(roots))
        chances = np.full(len(sample.labels), np.nan)
        if self.kind == "permanent":
            logs = _mixture(changes)[:, :, 0]
            expected = np.arange(len(logs)) @ np.exp(logs - logsumexp(logs, axis=0))
            chances[sample.seen[1:]] = expected / changes.lengths
            return chances, _Runs(np.ones(1), np.zeros(1), np.zeros(1))
        _, endings, runs = zip(*_filter(changes), strict=True)
        last = _Runs(*(each[:, 0] for each in runs[-1]))
        later = last.chance
        for row, ending in zip(sample.seen[:0:-1], endings[::-1], strict=True):
            chances[row] = later[1:].sum()
            earlier = later[0] * ending[:, 0] / (ending.sum() or 1)
            earlier[: len(later) - 1] += later[1:]
            later = earlier
        chances[sample.seen[0]] = later[1:].sum()
        return chances.clip(0, 1), last

    @property
    def resid(self) -> np.ndarray:
        """The changes net of the drift, but for those that a likely jump is part of."""
        seen, jumped = self.sample.seen, self.posterior(self.sample)[0] > 0.5
        if self.kind == "transitory":
            jumped[seen[1:]] |= jumped[seen[:-1]]
        resid, bias = self.walk.resid, self.walk.parameters.beta - self.parameters.beta
        resid[seen[1:]] += np.sqrt(self.walk.lengths)[:, None] * bias
        return np.where(jumped[:, None], np.nan, resid)

    @property
    def doubts(self) -> list[str]:
        """Why the jumps should not be believed."""
        k, years = self.spec.k, text.spans(self.sample.labels[self.sample.seen], self.sample.step)
        if 2 * (self.llf - self.walk.llf) < (2 * k + 1) * np.log(self.nobs):
            return [
                f"The years {years} do not identify the jumps: a plain random walk has a lower "
                "BIC. Use years that include wars or pandemics, or leave the jumps out."
            ]
        if self.params[2 * k] > 0.999 * _MOST_PROBABLE:
            return [
                f"The years {years} do not identify rare jumps: the probability is at its limit, "
                f"{_MOST_PROBABLE}, where they stand in for yearly noise or a change in "
                "volatility. Use other years, or LocalTrend, which has yearly noise."
            ]
        return []

    def notes(self) -> list[str]:
        return ["Here sigma is a standard deviation.", *super().notes(), *self.doubts]


class JumpEngine(Engine):
    """Forecasts from the walk beneath the last value."""

    gaussian = False
    estimates: tuple[JumpEstimate]

    @cached_property
    def posterior(self) -> tuple[np.ndarray, _Runs]:
        return self.estimates[0].posterior(self.sample)

    @cached_property
    def _terms(self) -> list[np.ndarray]:
        (fit,) = self.estimates
        return [each[0] for each in fit.terms(fit.split(fit.point[None])[0])]

    @cached_property
    def _walks(self) -> np.ndarray:
        """The walk's mean at the last value, for each length of run."""
        (_, runs), (_, _, mean, sd) = self.posterior, self._terms
        jumps = np.outer(np.arange(len(runs.mean)) > 0, mean) + np.outer(runs.mean, sd)
        return self.sample.values[self.sample.seen[-1]] - jumps

    def _expected(self, horizons: np.ndarray) -> np.ndarray:
        probability, drift, mean, _ = self._terms
        lasting = horizons[:, None] if self.estimates[0].kind == "permanent" else 1
        start = self.posterior[1].chance @ self._walks
        return start + horizons[:, None] * drift + lasting * probability * mean

    @cached_property
    def filled(self) -> np.ndarray:
        values, span = interpolate(self.sample.values).copy(), self.sample.span
        values[: span.start] -= np.arange(span.start, 0, -1)[:, None] * self._terms[1]
        values[span.stop :] = self._expected(np.arange(1, self.sample.lead + 1))
        return values

    def _mean(self, future: np.ndarray) -> np.ndarray:
        return self._expected(self.sample.lead + np.arange(1, len(future) + 1))

    def _cov(self, steps: int) -> np.ndarray:
        (fit,), (_, runs), (p, _, mean, sd) = self.estimates, self.posterior, self._terms
        apart = self._walks - runs.chance @ self._walks
        start = apart.T * runs.chance @ apart + runs.chance @ runs.variance * np.outer(sd, sd)
        jump = p * np.outer(sd, sd) + p * (1 - p) * np.outer(mean, mean)
        shared = self.sample.lead + 1 + np.minimum.outer(np.arange(steps), np.arange(steps))
        lasting = shared if fit.kind == "permanent" else np.eye(steps)
        cov = np.kron(shared, fit.parameters.sigma) + np.kron(lasting, jump)
        return cov.reshape(steps, self.k, steps, self.k) + start[:, None]

    def _simulate(self, future: np.ndarray, count: int, seed: int, drawn: bool) -> np.ndarray:
        (fit,), (_, runs) = self.estimates, self.posterior
        points, chosen = fit.point[None], np.zeros(count, int)
        if drawn:
            points, chosen = fit.draw_points(count, checks.stream(seed, PARAMETERS))
        own, roots = fit.split(points[chosen])
        probability, drift, mean, sd = (each.T for each in fit.terms(own))
        start, shocks, times, sizes = (
            checks.stream(seed, each) for each in (START, SHOCKS, _TIMES, _SIZES)
        )
        run = start.choice(len(runs.chance), count, p=runs.chance)
        unknown = np.sqrt(runs.variance[run].clip(0)) * start.standard_normal(count)
        walk = self._walks[run].T + np.outer(self._terms[3], unknown)
        paths = np.empty((self.sample.lead + len(future), self.k, count))
        for path in paths:
            walk = walk + drift + np.einsum("cij,jc->ic", roots, shocks.standard_normal(walk.shape))
            size = mean + sd * sizes.standard_normal(count)
            path[:] = walk + np.where(times.random(count) < probability, size, 0)
            if fit.kind == "permanent":
                walk = path
        return paths[self.sample.lead :]
