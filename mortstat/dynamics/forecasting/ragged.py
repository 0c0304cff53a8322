"""Forecasts of random walks whose blocks of series have different years."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mortstat.base import checks
from mortstat.dynamics import varma
from mortstat.dynamics.estimators.ragged import RaggedWalks
from mortstat.dynamics.forecasting.engine import PARAMETERS, SHOCKS, Engine


class RaggedEngine(Engine):
    """Forecasts from the sample's `origin`. Each block starts from its last value up to then."""

    estimates: tuple[RaggedWalks]

    @cached_property
    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' last value, and the steps from there to the origin."""
        past = self.sample.values[self.labels <= self.sample.origin][::-1]
        lead = (~np.isnan(past)).argmax(axis=0)
        return past[lead, range(self.k)], lead

    @cached_property
    def filled(self) -> np.ndarray:
        values = np.empty(self.sample.values.shape)
        for block, part in zip(self.sample.blocks, self.estimates[0].parts, strict=True):
            values[:, block] = Engine(self.sample.columns(block), [part]).filled
        values.flags.writeable = False
        return values

    def _horizons(self, steps: int) -> np.ndarray:
        return self._start[1] + np.arange(1, steps + 1)[:, None]

    def _mean(self, future: np.ndarray) -> np.ndarray:
        return self._start[0] + self._horizons(len(future)) * self.estimates[0].parameters.beta

    def _cov(self, steps: int) -> np.ndarray:
        ahead, lead = np.arange(1, steps + 1), self._start[1]
        common = np.minimum.outer(ahead, ahead)[:, None, :, None]
        common = common + np.minimum.outer(lead, lead)[:, None]
        return common * self.estimates[0].parameters.sigma[:, None]

    def _simulate(self, future: np.ndarray, count: int, seed: int, drawn: bool) -> np.ndarray:
        (fit,), steps, lead = self.estimates, len(future), self._start[1]
        normals = checks.stream(seed, SHOCKS).standard_normal((lead.max() + steps, self.k, count))
        normals = varma.square_root(fit.links) @ normals
        normals[np.arange(len(normals))[:, None] < lead.max() - lead] = 0
        paths = np.cumsum(normals, axis=0, out=normals)[lead.max() :]
        if not drawn:
            return self._mean(future)[:, :, None] + fit.root @ paths
        rng = checks.stream(seed, PARAMETERS)
        if fit.spec.constant:
            spread = varma.square_root(fit.links * fit.drift_weights)
            errors = spread @ rng.standard_normal((self.k, count))
            paths += self._horizons(steps)[:, :, None] * errors
        for block, part in zip(self.sample.blocks, fit.parts, strict=True):
            roots, _ = part.draw_roots(count, rng)
            paths[:, block] = np.einsum("cij,tjc->tic", roots, paths[:, block])
        return self._mean(future)[:, :, None] + paths
