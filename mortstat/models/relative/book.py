"""What a book's fit, its bootstrap and a joint forecast share: its dynamics, and its futures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mortstat.base import checks
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.data.grid import Grid
from mortstat.data.shocks import shock_years
from mortstat.fitting.fit import Fit, fit_of
from mortstat.forecast.checks.check import USE_THE_ENSEMBLE, Advice, ForecastCheck, general_findings
from mortstat.forecast.dynamics import Dynamics, DynamicsOptions
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.options import DynamicsLike, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.relative.shocks import own_shocks
from mortstat.projection.source import index_source
from mortstat.resampling.bootstrap import Bootstrap, replicate_source

STATIONARY = (1, 0, 0)
_CHECK_THE_REFERENCE = "Mend the reference first if it has findings, or give the book fewer terms."
_ANOTHER_REFERENCE = "Put the book on another reference, such as an ensemble of the same nation."
_BOOKS = 101  # The reference's own streams come first.


@dataclass(frozen=True, repr=False, eq=False)
class BookDynamics(Dynamics):
    """The dynamics of a book's own indexes, and of its reference.

    Attributes
    ----------
    period : Process or None
        The process of the book's indexes.
    reference : Dynamics or None
        None stands for the reference's default.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
    >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
    >>> book = ms.Relative(women, men, period="1").fit()
    >>> dynamics = book.fit_dynamics(outliers=[2003])
    >>> dynamics.period.order, dynamics.reference.outliers
    ((1, 0, 0), [2003])
    """

    _kind = "book_dynamics"

    reference: DynamicsLike | None

    def _state(self) -> State:
        return super()._state() | {"reference": self.reference}

    @classmethod
    def _restore(cls, state: State) -> BookDynamics:
        options = DynamicsOptions.from_state(state["options"])
        trust = pd.Series(state["trust"], state["years"])
        return cls(state["period"], None, state["params"], options, trust, state["reference"])

    def summary(self) -> Summary:
        """Return the summary of the book's process, and name the reference's.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> men = ms.LeeCarter(load("male").select(ages=(65, 84))).fit()
        >>> women = load("female").select(ages=(65, 84), years=(1995, 2012))
        >>> book = ms.Relative(women, men, period="1").fit()
        >>> print(book.fit_dynamics().summary())
        Index dynamics
        ...
        """
        summary = super().summary()
        summary.add_extra_txt([f"The reference follows {self.reference or 'its default'}."])
        return summary


def book_dynamics(
    fit: Fit, options: DynamicsOptions, reference: DynamicsLike | None
) -> BookDynamics:
    """Fit a book's own process. `options` list any outliers, perhaps beyond the book's years."""
    data = fit.problem.data
    options = options.within(data.grid)
    period = fit.fit_dynamics(options).period if fit.problem.predictor.period else None
    trust = options.trust(data, fit.problem.year_weights())
    return BookDynamics(period, None, fit.outcome.params, options, trust, reference)


def original(forecaster: Any) -> Any:
    """The fit that a bootstrap was drawn from; any other forecaster as it is."""
    return forecaster.results if isinstance(forecaster, Bootstrap) else forecaster


def fit_behind(forecaster: object) -> Fit | None:
    """That of an age-period-cohort model's results, or of their bootstrap."""
    return fit_of(results) if isinstance(results := original(forecaster), GAPCResults) else None


def references_of(forecaster: Forecaster) -> list[Forecaster]:
    """A book's reference, then that one's if it is a book too, and so on; none for other fits."""
    below = getattr(forecaster, "reference", None) if fit_behind(forecaster) else None
    return [] if below is None else [below, *references_of(below)]


def reference_grid(book: Forecaster) -> Grid | None:
    """That of the population beneath a book, or beneath its stack; None for other fits."""
    return source_of(below[-1]).grid if (below := references_of(book)) else None


def under_options(options: SimulationOptions, dynamics: DynamicsLike | None) -> SimulationOptions:
    """The options of a reference beneath a book, which makes its own jump-off and noise."""
    return replace(options, dynamics=dynamics, jump_off=None, observed=None)


def book_source(book: Forecaster, options: SimulationOptions, under: Source, number: int) -> Source:
    """A book's futures on top of `under`. Books on one draw must differ in `number`."""
    seed = checks.seed_from(checks.stream(options.seed, _BOOKS, number))
    options = replace(options, seed=seed, exog=None, offset=None)
    if isinstance(book, Bootstrap):
        return replicate_source(book, options, under)
    return index_source(fit_of(book), options, reference=under)


def inherited(check: ForecastCheck) -> tuple[str, ...]:
    """What the check of a reference found, which a thin book's own data could not show."""
    found = (each.replace(USE_THE_ENSEMBLE, _ANOTHER_REFERENCE) for each in general_findings(check))
    return tuple(f"Its reference: {each}" for each in found)


def faults_below(reference: Forecaster, options: SimulationOptions) -> tuple[str, ...]:
    return inherited(
        reference.check_forecast(options.dynamics, exog=options.exog, offset=options.offset)
    )


def _passed_down(options: SimulationOptions, usual: DynamicsLike | None) -> SimulationOptions:
    given = options.dynamics
    return under_options(options, given.reference if isinstance(given, BookDynamics) else usual)


def book_advice(
    book: Forecaster, options: SimulationOptions, below: tuple[str, ...], takes_dynamics: bool
) -> Advice:
    """`options` hold the book's own dynamics, and `below` are the findings that it inherits."""
    fit, reference = fit_of(original(book)), source_of(references_of(book)[0]).data
    if fit.outcome.failure:
        own = [f"The fit did not converge. {fit.outcome.failure}"]
    else:
        own = list(own_shocks(fit, options, reference, takes_dynamics))
    shocks = tuple(shock_years(source_of(references_of(book)[-1]).data))
    return Advice(
        _CHECK_THE_REFERENCE, findings=(*below, *own), follows_data=False, known_shocks=shocks
    )


def lone_advice(book: Forecaster, usual: DynamicsLike | None, options: SimulationOptions) -> Advice:
    below = faults_below(references_of(book)[0], _passed_down(options, usual))
    return book_advice(book, options, below, takes_dynamics=True)


def lone_source(
    book: Forecaster, reference: Forecaster, usual: DynamicsLike | None, options: SimulationOptions
) -> Source:
    """A book's futures, on a draw of its reference that is its alone."""
    under = source_of(reference, _passed_down(options, usual))
    return book_source(book, options, under, len(references_of(reference)))
