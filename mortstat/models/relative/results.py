"""A book that has been fitted on top of its reference."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described, spelled_out
from mortstat.base.errors import Unsupported
from mortstat.base.saving import State
from mortstat.data.surface import MortalityData
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.specification import ProcessSpec
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.dynamics import BookDynamics, options_of
from mortstat.forecast.dynamics_options import (
    DYNAMICS,
    DynamicsKeywords,
    DynamicsOptions,
    Order,
    Period,
    years_within,
)
from mortstat.forecast.forecaster import Forecaster, early_date_note, source_of
from mortstat.forecast.options import DynamicsLike, SimulationOptions
from mortstat.forecast.remaking import Changes, Populations, Resampling, up_to
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.gapc.bootstrap import Bootstrap
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.relative.book import Book, beyond, fit_behind
from mortstat.models.relative.bootstrap import bootstrap_book
from mortstat.projection.factors import Factors, factors_of
from mortstat.projection.response import moved_params

_STATIONARY = (1, 0, 0)
_PATHS = 2000  # for standard errors, whose part from the reference they give to within 2%


class RelativeResults(Book, GAPCResults):
    """The results of fitting `Relative`. Its paths carry the reference's risk and its own.

    The likelihood, k and standard errors are the book's alone, given the reference. Where the
    book's data go beyond the reference's, standard errors add the uncertainty of its rates there.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
    >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
    >>> book = ms.Relative(women, men, period="1").fit()
    >>> round(men.life_expectancy(65), 1), round(book.life_expectancy(65), 1)
    (18.5, 21.3)
    """

    _kind = "relative"

    def _state(self) -> State:
        return super()._state() | {"reference_dynamics": self._reference_dynamics}

    @classmethod
    def _restore(cls, state: State) -> Self:
        results = super()._restore(state)
        results._reference_dynamics = state["reference_dynamics"]
        return results

    @property
    def reference(self) -> Forecaster:  # type: ignore[override]
        """The fit that the book stands on."""
        return self.model.reference

    @cached_property
    def _factors(self) -> Factors:  # type: ignore[override]
        own = ProcessSpec(_STATIONARY)
        return Factors.of(self.model.name, {None: self._fit}, self._usual, own=own)

    @cached_property
    def _doubt(self) -> np.ndarray | float:
        """The covariance that the estimates owe to the reference's rates beyond its data."""
        options = self._passed_down(SimulationOptions(repetitions=_PATHS))
        under = beyond(self, source_of(self.reference, options), options.seed)
        return np.cov(moved_params(self._fit, under).T) if under else 0.0

    def _covariance(self) -> np.ndarray:
        return super()._covariance() + self._doubt

    def _contrasts(self, fixed_is_error: bool = False) -> Any:
        found = super()._contrasts(fixed_is_error)
        found.partial = found.partial and (found.partial[0] + self._doubt, found.partial[1])
        return found

    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        # The terms move against the reference's errors, so the rates do not share their doubt.
        return GAPCResults(self.model, self._fit, self._options).get_prediction(quantity)

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        if changes.offset is not None and not changes.next_year:
            raise ValueError("A book's offset is its reference; leave out offset.")
        beneath = changes.beneath(self._theirs(changes.dynamics), changes.offset)
        below = {name[1]: each for name, each in data.items() if isinstance(name, tuple)}
        if not below and changes.outliers is not None:  # the reference passes over them too
            below = {None: up_to(source_of(self.reference).data, changes.until)}
            theirs = years_within(changes.outliers, below[None].grid.all_years)
            beneath = replace(beneath, outliers=theirs or [])
        if below:
            return self._refitted_on(self.reference._refitted(below, beneath), data[None], changes)
        return self._refitted_on(self.reference._as_of(beneath), data[None], changes)

    def _refitted_on(self, reference: Forecaster, data: MortalityData, changes: Changes) -> Self:
        results = self._fitted_to(self.model._on(reference, data, changes.weights), changes)
        if reference is self.reference:  # else they have become its own
            results._reference_dynamics = self._theirs(changes.dynamics)
        return results

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Bootstrap:
        seed, reference, above = checks.seed_from(rng), self.reference, None
        fit = fit_behind(reference)
        if fit and fit.at_maximum and not (reference._resampling or reference._beneath()):
            above = reference._bootstrapped(plan, checks.stream(seed, 0))
        return bootstrap_book(self, above, plan, checks.stream(seed, 1))

    def _fit_dynamics(
        self, options: DynamicsOptions, reference: DynamicsLike | None = None
    ) -> BookDynamics:
        if options.cohort is not None or options.exog is not None:
            raise ValueError(
                "cohort and exog belong to the reference: give "
                "reference=res.reference.fit_dynamics(...)."
            )
        given = options.years, options.breaks
        asked = options.period not in (None, _STATIONARY) or any(x is not None for x in given)
        if asked and not self._problem.predictor.period:
            raise ValueError("This book has no period index of its own to fit a process to.")
        nation = source_of(self.reference).data
        years, own_years = nation.grid.all_years, self._problem.data.grid.all_years
        later = np.arange(years[-1], own_years[-1] + 1, nation.grid.step)[1:]
        trust = options.trust(np.append(years, later), [nation])
        if reference is None:
            reference = self._reference_dynamics
            with suppress(Unsupported):  # a reference with no dynamics passes over nothing
                shocks = options.of_shocks().within(years) if len(later) else options.of_shocks()
                reference = self._passing_over(shocks, trust.loc[years])
        source_of(self.reference, SimulationOptions(reference)).trust  # noqa: B018  (checks them)
        options = replace(options, outliers=trust.index[trust == 0].tolist())
        options = replace(options.within(self.model._years), breaks=options.breaks)
        own = self._factors.fit_dynamics(options)
        return BookDynamics(**vars(own), reference=reference)

    def _passing_over(self, shocks: DynamicsOptions, trust: pd.Series) -> DynamicsLike | None:
        """The reference's usual dynamics, which pass over these shocks as well as their own."""
        usual = self._reference_dynamics
        own = pd.Series(source_of(self.reference, SimulationOptions(usual)).trust, trust.index)
        if (own <= trust).all() and shocks.half_life is None:
            return usual
        if (also := own[own < trust]).size:
            shocks = replace(shocks, weights={**trust[trust < 1].to_dict(), **also.to_dict()})
        if (factors := factors_of(self.reference._host()[0])) is not None:
            asked = factors.usual if usual is None else options_of(factors.dynamics(usual))
            half_life = asked.half_life if shocks.half_life is None else shocks.half_life
            shocks = replace(
                asked, outliers=shocks.outliers, weights=shocks.weights, half_life=half_life
            )
        return self.reference._fit_dynamics(shocks)

    @described(DYNAMICS)
    @spelled_out(DynamicsKeywords, method="mle")
    def fit_dynamics(  # type: ignore[override]
        self,
        period: Period = _STATIONARY,
        cohort: Order | IndexProcess | None = None,
        *,
        reference: DynamicsLike | None = None,
        **keywords: Unpack[DynamicsKeywords],
    ) -> BookDynamics:
        """Fit a process to the book's own indexes, independent of the reference's.

        Parameters
        ----------
        period : tuple, "auto", list or IndexProcess
            By default a VAR(1). Exact maximum likelihood keeps it stationary; least squares on a
            short history may not.
        cohort, exog : None
            These belong to the reference's dynamics.
        outliers : list of int or "auto", optional
            Years that are treated as missing. ``"auto"`` finds them in the reference's data.
        reference : Dynamics, optional
            From the reference's ``fit_dynamics``. By default its usual ones, with these `outliers`
            and `weights`.

        Returns
        -------
        BookDynamics
            Pass it as `dynamics` to any forecasting method.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> dynamics = book.fit_dynamics(reference=men.fit_dynamics(years=(1995, 2012)))
        >>> round(book.life_expectancy(65, dynamics=dynamics), 1)
        22.4
        """
        return self._fit_dynamics(DynamicsOptions(period, cohort, **keywords), reference)

    def _notes(self) -> list[str]:
        return [*super()._notes(), *filter(None, [early_date_note(self)])]
