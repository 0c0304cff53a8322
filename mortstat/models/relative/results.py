"""A book that has been fitted on top of its reference."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.dynamics.protocol import IndexProcess
from mortstat.fitting.covariance import CovarianceOptions
from mortstat.fitting.fit import Fit, fit_of
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import (
    DYNAMICS,
    Dynamics,
    DynamicsOptions,
    Order,
    Years,
    YearWeights,
    options_of,
)
from mortstat.forecast.forecaster import Forecaster, early_date_note, source_of
from mortstat.forecast.options import DynamicsLike, Labelled, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.relative.book import (
    STATIONARY,
    BookDynamics,
    book_dynamics,
    lone_advice,
    lone_source,
    original,
    reference_grid,
)
from mortstat.models.relative.bootstrap import bootstrap_book
from mortstat.models.surface import BOOTSTRAP, SurfaceModel
from mortstat.resampling.bootstrap import Bootstrap, Resampling


class RelativeResults(GAPCResults):
    """The results of fitting `Relative`. Its paths carry the reference's risk and its own.

    The likelihood, k and standard errors are the book's alone, given the reference.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
    >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
    >>> book = ms.Relative(women, men, period="1").fit()
    >>> round(men.life_expectancy(65), 1), round(book.life_expectancy(65), 1)
    (18.4, 21.3)
    """

    _kind = "relative"

    def __init__(
        self,
        model: SurfaceModel,
        fit: Fit,
        covariance: CovarianceOptions,
        reference_dynamics: DynamicsLike | None = None,
    ) -> None:
        super().__init__(model, fit, covariance)
        self._reference_dynamics = reference_dynamics

    def _state(self) -> State:
        return super()._state() | {"reference_dynamics": self._reference_dynamics}

    @classmethod
    def _restore(cls, state: State) -> GAPCResults:
        plain = GAPCResults._restore(state)
        covariance = CovarianceOptions(**state["covariance"])
        return cls(plain.model, fit_of(plain), covariance, state["reference_dynamics"])

    @property
    def reference(self) -> Forecaster:
        """The fit that the book stands on."""
        return self.model.reference

    @property
    def last_year(self) -> int:
        """The last year of any data that the fit uses, the reference's included."""
        return int(getattr(self.reference, "last_year", source_of(self.reference).grid.years[-1]))

    def refit(
        self,
        data: MortalityData,
        *,
        dynamics: Dynamics | None = None,
        weights: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> RelativeResults:
        """Fit the same terms to another book, on the same reference.

        Parameters
        ----------
        data : MortalityData
            Any ages and years that the reference covers.
        dynamics : Dynamics, optional
            From this fit's `fit_dynamics`. The new fit then forecasts by default with the same
            orders and options, estimated anew, and with the same dynamics of the reference.
        weights : DataFrame, optional
            By default this fit's, and 1 in the cells that it lacks.
        offset : None
            A book's offset is its reference.

        Returns
        -------
        RelativeResults

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> book.refit(women.select(ages=(70, 84))).nobs
        270
        """
        plain = super().refit(data, weights=weights, offset=offset)
        usual, theirs = self._fit.usual, self._reference_dynamics
        if dynamics is not None and isinstance(own := self._fit.dynamics(dynamics), BookDynamics):
            usual, theirs = options_of(own) if own.period else usual, own.reference
        fit = replace(fit_of(plain), usual=usual.within(data.grid))
        return RelativeResults(plain.model, fit, self._options, theirs)

    def _moved(self, model: SurfaceModel) -> RelativeResults:
        return RelativeResults(model, self._fit, self._options)

    def _source(self, options: SimulationOptions) -> Source:
        if options.dynamics is not None:
            self._fit.dynamics(options.dynamics)  # a book with no index would not look at them
        return lone_source(self, self.reference, self._reference_dynamics, options)

    def _advice(self, options: SimulationOptions) -> Advice:
        return lone_advice(self, self._reference_dynamics, options)

    def _reference_grid(self) -> Grid | None:
        return reference_grid(self)

    @described(BOOTSTRAP)
    def bootstrap(
        self,
        nrep: int = 1000,
        method: Resampling = "parametric",
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> Bootstrap:
        """Redraw the deaths of the reference and of the book, and refit one on the other.

        A reference that is not a maximum-likelihood fit of one population is not redrawn, and a
        loading that is ``shared()`` stays as it is.

        Parameters
        ----------
        method : {"parametric", "residual"}
            Draw from the fitted distribution, or resample the deviance residuals.

        Returns
        -------
        BookBootstrap
            It has the forecasting methods of a fit.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> book.bootstrap(nrep=5, rng=0)
        <Bootstrap of Relative: 5 parametric replicates, 0 failed>
        """
        return bootstrap_book(self, self._reference_dynamics, nrep, method, rng, n_jobs)

    @described(DYNAMICS)
    def fit_dynamics(
        self,
        period: Order | Sequence[Order] | IndexProcess = STATIONARY,
        cohort: Order | IndexProcess | None = None,
        *,
        method: Literal["mle", "ols"] = "mle",
        prune: bool | float | None = None,
        years: Years | None = None,
        outliers: Years | Literal["auto"] | None = None,
        exog: pd.DataFrame | pd.Series | None = None,
        weights: YearWeights | None = None,
        reference: DynamicsLike | None = None,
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
        22.1
        """
        if cohort is not None or exog is not None:
            raise ValueError(
                "cohort and exog belong to the reference: give "
                "reference=res.reference.fit_dynamics(...)."
            )
        if not self._problem.predictor.period and (period != STATIONARY or years is not None):
            raise ValueError("This book has no period index of its own to fit a process to.")
        trust = DynamicsOptions(outliers=outliers, weights=weights).trust(
            source_of(self.reference).data, {}
        )
        if reference is None:
            reference = self._reference_dynamics
            if (trust < 1).any() and hasattr(self.reference, "fit_dynamics"):
                reference = self.reference.fit_dynamics(outliers=outliers, weights=weights)
        source_of(self.reference, SimulationOptions(reference)).trust  # noqa: B018  (checks them)
        left_out = trust.index[trust == 0].tolist()
        options = DynamicsOptions(period, None, method, prune, years, left_out, None, weights)
        return book_dynamics(self._fit, options, reference)

    def _summary(self, *arguments: Any) -> Summary:
        summary = super()._summary(*arguments)
        summary.add_extra_txt(list(filter(None, [early_date_note(self)])))
        return summary

    def __dir__(self) -> list[str]:
        is_gaussian = "get_forecast" in dir(self.reference)
        return [name for name in super().__dir__() if is_gaussian or name != "get_forecast"]


def refitted_on(book: Forecaster, data: MortalityData, reference: Forecaster) -> Forecaster:
    """Refit a book, or bootstrap it again, on another reference with its default dynamics."""
    results = original(book)
    model = copy.copy(results.model)
    model.reference = original(reference)
    moved = results._moved(model).refit(data)
    return moved.bootstrap(book.nrep, book.method) if isinstance(book, Bootstrap) else moved
