"""The bootstrap of a book, which redraws its reference too."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.fitting.fit import fit_of
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.options import DynamicsLike, SimulationOptions
from mortstat.forecast.sources.offsets import Reference
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.relative.book import lone_advice, lone_source, reference_grid, references_of
from mortstat.models.surface import BOOTSTRAP, SUMMARY
from mortstat.resampling.bootstrap import Bootstrap, Resampling, redraw, require_replicates


class BookBootstrap(Bootstrap):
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

    results: GAPCResults

    def __init__(
        self,
        results: GAPCResults,
        params: np.ndarray,
        method: Resampling,
        redrawn: int,
        reference: Forecaster,
        reference_dynamics: DynamicsLike | None,
    ) -> None:
        super().__init__(results, params, method, redrawn)
        self.reference, self._reference_dynamics = reference, reference_dynamics

    def _state(self) -> State:
        own = {"reference": self.reference, "reference_dynamics": self._reference_dynamics}
        return super()._state() | own

    @classmethod
    def _restore(cls, state: State) -> BookBootstrap:
        return cls(**state)

    @described(BOOTSTRAP)
    def refit(
        self, data: MortalityData, *, rng: checks.RngLike = None, n_jobs: int = 1
    ) -> Bootstrap:
        """Refit the book to other data, and bootstrap it in the same way.

        Parameters
        ----------
        data : MortalityData
            Any ages and years that the reference covers.

        Returns
        -------
        BookBootstrap

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> book.bootstrap(nrep=5, rng=0).refit(women.select(ages=(70, 84)), rng=0).nrep
        5
        """
        return self.results.refit(data).bootstrap(self.nrep, self.method, rng, n_jobs)

    @property
    def fit_dynamics(self) -> Callable[..., Dynamics]:  # type: ignore[override]
        """The original fit's ``fit_dynamics``; each replicate re-estimates what it gives."""
        return self.results.fit_dynamics

    def _source(self, options: SimulationOptions) -> Source:
        return lone_source(self, self.reference, self._reference_dynamics, options)

    def _advice(self, options: SimulationOptions) -> Advice:
        return lone_advice(self.results, self._reference_dynamics, options)

    def _reference_grid(self) -> Grid | None:
        return reference_grid(self)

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
        both = self.reference is not references_of(self.results)[0]
        note = "Each replicate redraws the reference too." if both else "The reference is held."
        summary.add_extra_txt([note])
        return summary


def bootstrap_book(
    results: GAPCResults,
    reference_dynamics: DynamicsLike | None,
    nrep: int,
    method: Resampling,
    rng: checks.RngLike,
    n_jobs: int,
) -> Bootstrap:
    (reference, *lower), problem = references_of(results), fit_of(results).problem
    seed = checks.seed_from(rng)
    first, second = checks.stream(seed, 0), checks.stream(seed, 1)
    if lower or not isinstance(reference, GAPCResults) or not fit_of(reference).at_maximum:
        params, redrawn = redraw(results, nrep, method, second, n_jobs)
    else:
        above = reference.bootstrap(nrep, method, first, n_jobs)
        drawn = above.params.to_numpy(copy=True)
        good = ~np.isnan(drawn).any(axis=1)
        # With as many paths as replicates, each path has the past rates of one replicate.
        source = source_of(above, SimulationOptions(repetitions=int(good.sum())))
        offsets = Reference(source, problem.data, problem.link).past()
        params = np.full((len(drawn), len(results.params)), np.nan)
        params[good], redrawn = redraw(results, len(offsets), method, second, n_jobs, offsets)
        drawn[np.isnan(params).any(axis=1)] = np.nan  # so that the two stay paired
        reference = Bootstrap(reference, drawn, method, 0)
    both = BookBootstrap(results, params, method, redrawn, reference, reference_dynamics)
    require_replicates(both.nrep, both.failed)
    return both
