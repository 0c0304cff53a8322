"""What forecasters share that are another forecaster's futures, changed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

from mortstat.base import checks
from mortstat.forecast.checks.check import ForecastCheck
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.options import Name, SimulationOptions
from mortstat.forecast.remaking import Changes, Populations, Resampling
from mortstat.forecast.sources.source import Source


class OnTop(Forecasting):
    """It estimates nothing itself, so it is refitted, bootstrapped and checked as its `base` is."""

    base: Any

    def _on(self, base: Any) -> Self:
        """The same change, to another base."""
        raise NotImplementedError

    @property
    def converged(self) -> bool:
        """Whether the fit that it stands on did."""
        return getattr(self.base._unresampled(), "converged", True)

    def _built_on(self) -> Iterable[Forecasting]:
        return [self.base]

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        return self.base._populations(options)

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        return self._on(self.base._refitted(data, changes))

    def _as_of(self, changes: Changes) -> Self:
        earlier = self.base._as_of(changes)
        return self if earlier is self.base else self._on(earlier)

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Self:
        return self._on(self.base._bootstrapped(plan, rng))

    def _unresampled(self) -> Self:
        base = self.base._unresampled()
        return self if base is self.base else self._on(base)

    def _fit_dynamics(self, options: DynamicsOptions) -> Any:
        return self.base._fit_dynamics(options)

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        """What the user states is no fault, however far from the past; the base may have one."""
        return self.base._judged(options)
