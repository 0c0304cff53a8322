"""Years that are trusted in part: an average of the fits with them and without them.

There is a fit for each distinct weight, to the years that have at least that weight. Its share is
the step down to the next weight, so the fits that hold a year have shares that sum to its weight.
Likelihoods are not averaged, because a large shock would then sway the lags at a small weight.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.base import checks
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.forecasting.engine import Engine
from mortstat.dynamics.forecasting.ragged import RaggedEngine
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.structural.jumps import JumpEngine, JumpEstimate
from mortstat.dynamics.structural.local_trend import TrendEngine, TrendEstimate
from mortstat.dynamics.varma import Parameters

_OTHER_FITS = 3  # The engine's own streams come first.
_ENGINES: dict[type, type[Engine]] = {JumpEstimate: JumpEngine, TrendEstimate: TrendEngine}


def _average(shares: np.ndarray, values: Iterable[ArrayLike]) -> np.ndarray:
    return np.asarray(sum(s * np.asarray(v) for s, v in zip(shares, values, strict=True)))


def _padded(lags: np.ndarray, count: int) -> np.ndarray:
    return np.pad(lags, ((0, count - len(lags)), (0, 0), (0, 0)))


class AverageEstimate(Estimate):
    """What is reported of several fits. A lag that one of them lacks counts as zero there."""

    def __init__(self, fits: Sequence[Estimate], shares: np.ndarray) -> None:
        self.fits, self.shares = fits, shares
        specs = [fit.spec for fit in fits]
        p, q = max(spec.p for spec in specs), max(spec.q for spec in specs)
        free = [
            np.concatenate([_padded(spec.free[: spec.p], p), _padded(spec.free[spec.p :], q)])
            for spec in specs
        ]
        spec = replace(specs[0], p=p, q=q, free=np.logical_or.reduce(free))
        super().__init__(fits[0].sample, spec)
        beta, ar, ma, sigma = zip(*(fit.parameters for fit in fits), strict=True)
        lags = [_padded(each, p) for each in ar], [_padded(each, q) for each in ma]
        self.parameters = Parameters(*(_average(shares, each) for each in (beta, *lags, sigma)))
        self.nobs = round(float(_average(shares, (fit.nobs for fit in fits))), 10)
        self.converged, self.unlisted = all(fit.converged for fit in fits), fits[0].unlisted
        self._as_first = specs[0].p == p and np.array_equal(specs[0].free, spec.free)

    @property
    def title(self) -> str:
        return self.fits[0].title if self._as_first else super().title

    @property
    def names(self) -> list[str]:
        return self.fits[0].names if self._as_first else super().names

    @property
    def lag_count(self) -> int:
        return self.fits[0].lag_count if self._as_first else super().lag_count

    @property
    def params(self) -> np.ndarray:
        each = (pd.Series(fit.params, fit.names) for fit in self.fits)
        return _average(self.shares, (one.reindex(self.names, fill_value=0) for one in each))

    def unpack(self, params: np.ndarray) -> Parameters:
        return self.fits[0].unpack(params) if self._as_first else super().unpack(params)

    @property
    def llf(self) -> float:
        return float(_average(self.shares, (fit.llf for fit in self.fits)))

    @property
    def resid(self) -> np.ndarray:
        each = np.array([fit.resid for fit in self.fits])
        average = _average(self.shares, np.nan_to_num(each))
        return np.where(np.isnan(each).all(axis=0), np.nan, average)

    @cached_property
    def cov(self) -> np.ndarray:
        names = self.names
        each = (pd.DataFrame(fit.cov, fit.names, fit.names) for fit in self.fits)
        padded = (one.reindex(index=names, columns=names, fill_value=0) for one in each)
        return _average(self.shares, padded)


class WeightedEngine(Engine):
    """Averages the means and covariances of `engines`, one for each of the sample's tiers."""

    def __init__(self, sample: Sample, engines: Sequence[Engine]) -> None:
        self.engines, self.shares = tuple(engines), sample.shares
        self.gaussian = engines[0].gaussian
        by_series = zip(*(engine.estimates for engine in engines), strict=True)
        super().__init__(sample, [AverageEstimate(fits, self.shares) for fits in by_series])

    @property
    def tiers(self) -> Sequence[Engine]:
        return self.engines

    @cached_property
    def filled(self) -> np.ndarray:
        values = _average(self.shares, (engine.filled for engine in self.engines))
        trusted = ~np.isnan(self.engines[-1].sample.values)
        values[trusted] = self.sample.values[trusted]
        values.flags.writeable = False
        return values

    def _mean(self, future: np.ndarray) -> np.ndarray:
        return _average(self.shares, (engine._mean(future) for engine in self.engines))

    def _cov(self, steps: int) -> np.ndarray:
        return _average(self.shares, (engine._cov(steps) for engine in self.engines))

    def _simulate(self, future: np.ndarray, count: int, seed: int, drawn: bool) -> np.ndarray:
        # The largest share takes the seed itself, so weights near 0 or 1 give paths near theirs.
        total = self._mean(future)[:, :, None]
        for rank, tier in enumerate(np.argsort(-self.shares, kind="stable")):
            engine = self.engines[tier]
            own = int(checks.stream(seed, _OTHER_FITS, rank).integers(2**63)) if rank else seed
            paths = engine._simulate(future, count, own, drawn)
            # Independent departures, scaled by the roots of the shares, average the covariances.
            paths -= engine._mean(future)[:, :, None]
            paths *= np.sqrt(self.shares[tier])
            total = np.add(paths, total, out=paths)
        return total

    def refit(self, values: ArrayLike) -> Engine:
        sample = self.sample.with_values(values)
        return WeightedEngine(sample, [engine.refit(sample.values) for engine in self.engines])


def combine(sample: Sample, estimates: Sequence[Sequence[Estimate]]) -> Engine:
    """Return the engine of a sample, given the estimates on each of its tiers."""
    kind = RaggedEngine if sample.blocks else _ENGINES.get(type(estimates[0][0]), Engine)
    engines = [kind(tier, each) for tier, each in zip(sample.tiers(), estimates, strict=True)]
    return engines[0] if sample.weights is None else WeightedEngine(sample, engines)
