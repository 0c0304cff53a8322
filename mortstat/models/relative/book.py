"""What a book's fit, its bootstrap and a joint forecast share: its futures and their check."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from mortstat.data.shocks import shock_years
from mortstat.fitting.fit import Fit
from mortstat.forecast.checks.check import USE_THE_ENSEMBLE, Advice, ForecastCheck, general_findings
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.forecasting import Forecasting, central_check
from mortstat.forecast.options import DynamicsLike, Name, SimulationOptions, reseeded
from mortstat.forecast.sources.offsets import Beyond
from mortstat.forecast.sources.source import Source
from mortstat.models.relative.shocks import own_shocks
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors, factors_of

_CHECK_THE_REFERENCE = "Mend the reference first if it has findings, or give the book fewer terms."

_ANOTHER_REFERENCE = "Put the book on another reference, such as an ensemble of the same nation."

_BOOKS = 101  # The reference's own streams come first.


def fit_behind(forecaster: object) -> Fit | None:
    """That of an age-period-cohort model's results, or of their bootstrap."""
    factors = factors_of(forecaster)
    return None if factors is None else factors.fits.get(None)


def references_of(forecaster: Forecaster) -> list[Forecaster]:
    """A book's reference, then that one's if it is a book too, and so on; none for other fits."""
    below = forecaster._beneath()
    return [] if below is None else [below, *references_of(below)]


def under_options(options: SimulationOptions, dynamics: DynamicsLike | None) -> SimulationOptions:
    """The options of a reference beneath a book, which makes its own jump-off and noise."""
    return replace(options, dynamics=dynamics, jump_off=None, observed=None)


def beyond(book: Any, under: Source, seed: int) -> Beyond | None:
    """The reference's futures as the book needs them, if its data go past the reference's."""
    model = book._unresampled().model
    found = Beyond(under, model.mortality_data.grid, model._closing_doubt, seed)
    return found if found.later.any() or found.older.any() else None


def book_source(
    book: Any, options: SimulationOptions, below: Callable[[bool], Source], number: int
) -> Source:
    """A book's futures on top of ``below(shocks)``. Books on one draw must differ in `number`."""
    options = replace(reseeded(options, _BOOKS, number), exog=None, offset=None, indexes=None)
    under = below(options.shocks)
    if further := beyond(book, under, options.seed):
        under = further
        if not options.shocks:
            further.with_shocks = beyond(book, below(True), options.seed) or further
    return Draw(book._factors, options).source(None, under)


def inherited(check: ForecastCheck) -> tuple[str, ...]:
    """What the check of a reference found, which a thin book's own data could not show."""
    found = (each.replace(USE_THE_ENSEMBLE, _ANOTHER_REFERENCE) for each in general_findings(check))
    return tuple(f"Its reference: {each}" for each in found)


def faults_below(reference: Forecaster, options: SimulationOptions) -> tuple[str, ...]:
    return inherited(central_check(reference, replace(options, jump_off=None)))


def book_advice(
    book: Forecaster, options: SimulationOptions, below: tuple[str, ...], takes_dynamics: bool
) -> Advice:
    """`options` hold the book's own dynamics, and `below` are the findings that it inherits."""
    factors, references = book._unresampled()._factors, references_of(book)
    if failure := factors.fits[None].outcome.failure:
        own = [f"The fit did not converge. {failure}"]
    else:
        own = list(own_shocks(factors, options, source_of(references[0]).data, takes_dynamics))
    shocks = tuple(shock_years(source_of(references[-1]).data))
    return Advice(
        _CHECK_THE_REFERENCE, findings=(*below, *own), follows_data=False, known_shocks=shocks
    )


class Book(Forecaster):
    """A book's fit or its bootstrap, forecast on a draw of its reference that is its alone."""

    reference: Forecaster
    _factors: Factors
    # The reference's default dynamics here, if they are not its own.
    _reference_dynamics: DynamicsLike | None = None

    def _beneath(self) -> Forecaster:
        return self.reference

    def _built_on(self) -> Iterable[Forecasting]:
        return [self.reference]

    def _theirs(self, given: DynamicsLike | None) -> DynamicsLike | None:
        """The reference's dynamics, when the book is given these."""
        if given is None:
            return self._reference_dynamics
        return getattr(self._factors.dynamics(given), "reference", self._reference_dynamics)

    def _passed_down(self, options: SimulationOptions) -> SimulationOptions:
        return under_options(options, self._theirs(options.dynamics))

    def _source(self, options: SimulationOptions) -> Source:
        def below(shocks: bool) -> Source:
            return source_of(self.reference, replace(self._passed_down(options), shocks=shocks))

        return book_source(self, options, below, len(references_of(self.reference)))

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        below = self.reference._populations(self._passed_down(options))
        return self._sources(options) | {("reference", name): each for name, each in below.items()}

    def _advice(self, options: SimulationOptions) -> Advice:
        book = self._unresampled()
        below = faults_below(book.reference, self._passed_down(options))
        return book_advice(book, options, below, takes_dynamics=True)
