"""The bootstrap of a book, which redraws its reference too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.options import DynamicsLike, SimulationOptions
from mortstat.forecast.remaking import Resampling, ResamplingMethod
from mortstat.forecast.sources.offsets import Reference
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.gapc.bootstrap import Bootstrap
from mortstat.models.relative.book import Book, beyond
from mortstat.models.results import SUMMARY
from mortstat.projection.factors import Factors
from mortstat.projection.response import moved_params
from mortstat.resampling.batches import redraw_fit


class BookBootstrap(Book, Bootstrap):
    """Bootstrap replicates of a `Relative` fit, each on its own replicate of the reference.

    Attributes
    ----------
    reference : Bootstrap
        The reference's replicates; or the reference itself, if it has no bootstrap of this kind.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
    >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
    >>> book = ms.Relative(women, men, period="1").fit()
    >>> book.bootstrap(nrep=5, rng=0).reference
    <Bootstrap of LeeCarter: 5 parametric replicates, 0 failed>
    """

    _kind = "book_bootstrap"

    def __init__(
        self,
        results: Book,
        params: np.ndarray,
        method: ResamplingMethod,
        redrawn: int,
        reference: Forecaster,
        reference_dynamics: DynamicsLike | None,
        moved: np.ndarray | None = None,
    ) -> None:
        super().__init__(results, params, method, redrawn)
        self.reference, self._reference_dynamics = reference, reference_dynamics
        # The part of `params` that came from a path of the reference beyond its data. Each path of
        # a forecast has its own instead, so forecasts start from the rest.
        self._moved = moved
        self._held = Bootstrap(results, params if moved is None else params - moved, method)

    @cached_property
    def _factors(self) -> Factors:  # type: ignore[override]
        return self._held._factors

    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        return self._held.get_prediction(quantity)

    def _state(self) -> State:
        own = {"reference": self.reference, "reference_dynamics": self._reference_dynamics}
        return super()._state() | own | {"moved": self._moved}

    @property
    def fit_dynamics(self) -> Callable[..., Dynamics]:  # type: ignore[override]
        """The original fit's ``fit_dynamics``; each replicate re-estimates what it gives."""
        return self.results.fit_dynamics

    @described(SUMMARY)
    def summary(self, *, full: bool = False, alpha: float = 0.05) -> Summary:
        """Return the bootstrap's standard errors and intervals beside the analytic ones.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> print(book.bootstrap(nrep=5, rng=0).summary())
        Bootstrap of Relative
        ...
        """
        summary = super().summary(full=full, alpha=alpha)
        both = self.reference is not self.results.reference
        note = "Each replicate redraws the reference too." if both else "The reference is held."
        summary.add_extra_txt([note])
        return summary


def bootstrap_book(
    results: Any, above: Bootstrap | None, plan: Resampling, rng: checks.RngLike
) -> BookBootstrap:
    """Refit each replicate on one of `above`, the reference's bootstrap, if there is one."""
    fit, reference, ratios = results._fit, results.reference, results._variance_ratios
    if above is None:
        params, redrawn = redraw_fit(fit, ratios, plan, rng)
    else:
        drawn = above.params.to_numpy(copy=True)
        good = ~np.isnan(drawn).any(axis=1)
        # With as many paths as replicates, each path has the past rates of one replicate.
        source = source_of(above, SimulationOptions(repetitions=int(good.sum())))
        under = beyond(results, source, 0)
        offsets = Reference(under or source, fit.problem.data, fit.problem.link).past()
        if under:
            offsets = np.where(under.later | under.older, np.asarray(fit.problem.offset), offsets)
        params = np.full((len(drawn), len(results.params)), np.nan)
        params[good], redrawn = redraw_fit(
            fit, ratios, replace(plan, nrep=len(offsets)), rng, offsets
        )
        drawn[np.isnan(params).any(axis=1)] = np.nan  # so that the two stay paired
        reference = Bootstrap(reference, drawn, plan.method)
    good, moved, dynamics = ~np.isnan(params).any(axis=1), None, results._reference_dynamics
    options = SimulationOptions(dynamics).drawing(1, int(good.sum()), rng)
    if under := beyond(results, source_of(reference, options), options.seed):
        moved = np.zeros_like(params)
        moved[good] = moved_params(fit, under)
        params = params + moved
    return BookBootstrap(results, params, plan.method, redrawn, reference, dynamics, moved)
