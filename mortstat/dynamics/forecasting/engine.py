"""Forecasts of a fitted process, on plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.dynamics import recursion, varma
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.sample import Sample, TableLike

_CHUNK = 4096
SHOCKS, START, PARAMETERS = range(3)


class _Part:
    """The forecasts of series that were estimated together.

    They start from the last row that holds values and pass through the trailing gaps, so that
    drawn parameters act there too.
    """

    def __init__(self, estimate: Estimate, whole: Sample, columns: slice) -> None:
        self.estimate, self.columns = estimate, columns
        self.spec, self.parameters = estimate.spec, estimate.parameters
        # The estimate may have seen only a window; forecasts are given all that is known.
        self.sample = whole if self.spec.k == len(whole.names) else whole.columns([columns.start])
        self.lead = self.sample.lead

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.estimate.transition(self.parameters, varma.square_root(self.parameters.sigma))

    @cached_property
    def start(self) -> np.ndarray:
        """The state's mean, then the columns of a root of its covariance."""
        spec, sample = self.spec, self.sample.trimmed()
        lags = spec.p + spec.d
        levels = sample.values[:, :, None]
        innovations = levels[:0]
        if spec.q or np.isnan(levels[::-1][:lags]).any():
            levels, innovations = self.estimate.smooth(sample)
        past = np.concatenate([levels[::-1][:lags], innovations[::-1][: spec.q]])
        past[:lags, :, 0] -= sample.exog[::-1][:lags] @ self.parameters.beta[1:]
        past[:, self.parameters.sigma.diagonal() == 0, 1:] = 0
        past = past.reshape(-1, past.shape[2])
        if past.shape[1] > 1:
            past = np.column_stack([past[:, 0], varma.square_root(past[:, 1:] @ past[:, 1:].T)])
        state = np.concatenate([past, np.zeros((spec.k + 1, past.shape[1]))])
        state[-1, 0] = 1
        return state

    def mean(self, exog: np.ndarray) -> np.ndarray:
        path = np.zeros((self.lead + len(exog), self.spec.k, 1))
        recursion.advance(self.matrix, self.start[:, :1].copy(), self.spec.q, path)
        return path[self.lead :, :, 0] + exog @ self.parameters.beta[1:]

    def cov(self, steps: int) -> np.ndarray:
        k, known = self.spec.k, self.start.shape[1] - 1
        shocks = (self.lead + steps) * k
        responses = np.eye(shocks, known + shocks, known)
        state = np.hstack([self.start[:, 1:], np.zeros((len(self.start), shocks))])
        recursion.advance(self.matrix, state, self.spec.q, responses.reshape(-1, k, known + shocks))
        responses = responses[self.lead * k :]
        return (responses @ responses.T).reshape(steps, k, steps, k)

    def simulate(
        self,
        paths: np.ndarray,
        exog: np.ndarray,
        start_rng: np.random.Generator,
        parameter_rng: np.random.Generator | None,
    ) -> None:
        """Turn normals into levels in place."""
        for first in range(0, paths.shape[2], _CHUNK):
            chunk = paths[:, :, first : first + _CHUNK]
            count = chunk.shape[2]
            matrix, effects = self.matrix, self.parameters.beta[1:, :, None]
            if parameter_rng is not None:
                drawn, roots = self.estimate.draw(count, parameter_rng)
                matrix = self.estimate.transition(drawn, roots).transpose(1, 2, 0).copy()
                effects = drawn.beta[:, 1:].transpose(1, 2, 0)
            state = self.start[:, 1:] @ start_rng.standard_normal((self.start.shape[1] - 1, count))
            state += self.start[:, :1]
            if len(effects):
                # The known levels are net of the covariates, so they move with drawn effects.
                past = self.sample.exog[self.sample.span][::-1][: self.spec.p + self.spec.d]
                shift = np.tensordot(past, effects - self.parameters.beta[1:, :, None], 1)
                state[: len(past) * self.spec.k] -= shift.reshape(-1, shift.shape[2])
            unseen = start_rng.standard_normal((self.lead, self.spec.k, count))
            recursion.advance(matrix, state, self.spec.q, unseen)
            recursion.advance(matrix, state, self.spec.q, chunk)
            if len(effects):
                chunk += np.tensordot(exog, effects, 1)

    def filled(self) -> np.ndarray:
        values, gaps = self.sample.values.copy(), self.sample.gaps
        if len(gaps):
            values[gaps] = self.estimate.smooth(self.sample)[0][gaps, :, 0]
        return values


class Engine:
    """Moments, paths and refits of one joint process, or of one process for each series."""

    gaussian = True

    def __init__(self, sample: Sample, estimates: Sequence[Estimate]) -> None:
        self.sample, self.estimates = sample, tuple(estimates)
        self.labels, self.step, self.k = sample.labels, sample.step, len(sample.names)
        self.converged = all(each.converged for each in estimates)
        width = self.k // len(estimates)
        self._parts = [
            _Part(each, sample, slice(i * width, (i + 1) * width))
            for i, each in enumerate(estimates)
        ]

    @property
    def tiers(self) -> Sequence[Engine]:
        """The plain engines that this one averages, one for each of the sample's tiers."""
        return [self]

    @cached_property
    def filled(self) -> np.ndarray:
        """The series, (n, k), with gaps and outliers replaced by their conditional means."""
        values = np.hstack([part.filled() for part in self._parts])
        values.flags.writeable = False
        return values

    def mean(self, steps: int, exog: TableLike | None = None) -> np.ndarray:
        """Return the conditional mean, (steps, k), from one step after the last label."""
        return self._mean(self.sample.future_exog(exog, checks.integer("steps", steps, 1)))

    def _mean(self, future: np.ndarray) -> np.ndarray:
        return np.hstack([part.mean(future) for part in self._parts])

    def cov(self, steps: int) -> np.ndarray:
        """Return the covariance, (steps, k, steps, k), given the past and the parameters."""
        steps = checks.integer("steps", steps, 1)
        checks.memory(3 * (steps * self.k) ** 2, "steps")
        with one_blas_thread():
            return self._cov(steps)

    def _cov(self, steps: int) -> np.ndarray:
        cov = np.zeros((steps, self.k, steps, self.k))
        for part in self._parts:
            cov[:, part.columns, :, part.columns] = part.cov(steps)
        return cov

    def simulate(
        self,
        steps: int,
        repetitions: int,
        seed: int,
        *,
        parameter_uncertainty: bool = False,
        exog: TableLike | None = None,
    ) -> np.ndarray:
        """Return levels, (steps, k, repetitions); more steps extend the same paths."""
        steps = checks.integer("steps", steps, 1)
        repetitions = checks.integer("repetitions", repetitions, 1)
        drawn = checks.flag("parameter_uncertainty", parameter_uncertainty)
        checks.memory(steps * self.k * repetitions, "steps or repetitions")
        with one_blas_thread():
            return self._simulate(self.sample.future_exog(exog, steps), repetitions, seed, drawn)

    def _simulate(self, future: np.ndarray, count: int, seed: int, drawn: bool) -> np.ndarray:
        paths = checks.stream(seed, SHOCKS).standard_normal((len(future), self.k, count))
        start_rng = checks.stream(seed, START)
        parameter_rng = checks.stream(seed, PARAMETERS) if drawn else None
        for part in self._parts:
            part.simulate(paths[:, part.columns], future, start_rng, parameter_rng)
        return paths

    def refit(self, values: ArrayLike) -> Engine:
        """Estimate the same structure on other values, (n, k), with the same gaps."""
        sample = self.sample.with_values(values)
        estimates = [
            old.refit(old.sample.with_values(sample.values[:, part.columns]), old.spec)
            for old, part in zip(self.estimates, self._parts, strict=True)
        ]
        return type(self)(sample, estimates)
