"""A small population, such as a pension scheme, modelled on top of a large one."""

from __future__ import annotations

import copy
import re
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.base.saving import State
from mortstat.base.text import spans
from mortstat.data.frames import Labelled
from mortstat.data.grid import Grid
from mortstat.data.open_group import has_wide_open_group, without_open_group
from mortstat.data.shocks import PANDEMIC, counts
from mortstat.data.surface import MortalityData
from mortstat.estimation.links import LINKS
from mortstat.estimation.predictor import AgeFunction
from mortstat.fitting.declaration import Declaration, declare
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Counting, read_weights
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.members import require_deaths, require_same_groups, require_same_periods
from mortstat.forecast.sources.offsets import Beyond, Reference
from mortstat.models.gapc.model import GAPC, MODEL, Family, Link
from mortstat.models.relative.book import fit_behind
from mortstat.models.relative.results import RelativeResults

_SHARED = re.compile(r"\bshared\(\s*\)")
_ESTIMATED_OR_SHARED = re.compile(r"\b(free|shared)\(\s*\)")
# The error in a closed log rate, for each year of age. docs/populations.md gives the evidence.
_CLOSING_DOUBT = 0.01
# Of the force at which one in 10,000 survives the year.
_LOG_FATAL = np.log(-np.log(1e-4))


def _require_reference(reference: object) -> Forecaster:
    if not isinstance(reference, Forecaster):
        hint = "Give a fit, such as ms.LeeCarter(nation).fit()."
        if hasattr(reference, "keys"):
            hint = f"Give one member, such as reference[{reference.keys()[0]!r}]."
        raise ValueError(f"reference is a {type(reference).__name__}, not one fit. {hint}")
    if not getattr(reference, "converged", True):
        raise ValueError(
            "The reference did not converge, so the book would stand on rates that are not "
            "estimates. Its summary says what to try; fit it again first."
        )
    return reference


def _require_cover(book: Grid, reference: Grid) -> None:
    grids = {"The book": book, "the reference": reference}
    require_same_periods(grids)
    require_same_groups(grids)
    for noun, ours, theirs in (
        ("ages", book.ages, reference.ages),
        ("years", book.years[book.years < reference.years[0]], reference.all_years),
    ):
        if len(beyond := np.setdiff1d(ours, theirs)):
            raise DataError(
                f"The book has {noun} {spans(beyond.tolist())}, which the reference lacks. Select "
                f"the book's {noun} from {theirs[0]} on, or fit the reference to more."
            )


def _require_survivors(data: MortalityData, under: Beyond, weights: Labelled | None) -> None:
    """A table's closing q of 1 is a convention, whose force would swamp other expected deaths."""
    ended = np.logical_or.accumulate(Reference(under, data, "log").past()[0] > _LOG_FATAL)
    lived = counts(data)[1] * (True if weights is None else read_weights(data, weights)) > 0
    if len(ages := data.grid.ages[(ended & lived).any(axis=1)]):
        raise DataError(
            f"The book has lives at ages {spans(ages)}, and on the reference's table, with its q "
            f"of 1, nobody lives through them. Select the book's ages up to {ages[0] - 1}, or end "
            "the table before its q of 1, so that Kannisto's curve closes it."
        )


def _notes_beyond(data: MortalityData, under: Beyond, weights: Labelled | None) -> list[str]:
    """Say how many of the deaths that count lie past the reference's data."""
    grid, notes = data.grid, []
    deaths = counts(data)[0] * (True if weights is None else read_weights(data, weights) > 0)
    for cells, where in (
        (under.later, f"in {spans(grid.years[under.later[0]], grid.step)} rest on its projection"),
        (
            under.older,
            f"from age {spans(grid.ages[under.older[:, 0]][:1])} rest on its closed table",
        ),
        (
            under.later & np.isin(grid.years, PANDEMIC),
            "fell in the pandemic, which it has not seen in full. To keep their excess out of the "
            "book's terms, give those years a weight of 0",
        ),
    ):
        if count := (deaths * cells).sum():
            share = f"{count:,.0f} of {deaths.sum():,.0f} deaths ({count / deaths.sum():.1%})"
            notes.append(f"Beyond the reference's data: {share} {where}.")
    return notes


def _with_shared(
    x: np.ndarray, static: bool | str, period: str, loadings: np.ndarray
) -> Declaration:
    """Declare the reference's loadings as free ones, and then fill in their values."""
    given = [
        loading
        for kind in _ESTIMATED_OR_SHARED.findall(period)
        for loading in (loadings if kind == "shared" else [None])
    ]
    formula = _SHARED.sub(" + ".join(["free()"] * len(loadings)), period)
    terms, values = declare("Relative", x, static, formula, None), iter(given)
    period_terms, names = list(terms.period), []
    for i, each in enumerate(terms.period):
        if each.free is not None and (known := next(values)) is not None:
            period_terms[i] = AgeFunction(known)
            names.append(f"beta{i + 1}")
    fixed = [each.known / np.abs(each.known).max() for each in period_terms if each.free is None]
    if np.linalg.matrix_rank(np.array(fixed)) < len(fixed):
        raise ValueError(f"In period={period!r}, shared() repeats another term. Leave one out.")
    return replace(terms, period=period_terms, notes=[f"The reference's: {', '.join(names)}."])


@described(MODEL)
class Relative(GAPC):
    """A book on top of a fitted reference: η = η of the reference + α(x) + Σ β_i(x) κ_i(t).

    The book is fitted second, with the reference's predictor as an offset. Its own indexes are
    forecast as a stationary VAR(1), so that it follows the reference in the long run. Above its
    oldest age its life tables follow the reference too, up to age 100: the mean difference over its
    last five years of age falls in a straight line, to nothing at 110.

    Parameters
    ----------
    data : MortalityData
        The book. It may have cells with no deaths. Its years after the reference's last stand on
        the reference's projection, and its ages above the reference's last on the closed table.
        Standard errors and paths carry the uncertainty of both.
    reference : fit
        Any forecaster of one population, such as a Lee-Carter or M7 fit or a member of a group.
    static : bool or str
        True gives each age a level of its own. A thin book is better served by a formula, such
        as ``"1"`` or ``"1 + center(age)"``.
    period : str, optional
        A formula as in `GAPC`, in which ``shared()`` stands for the reference's loadings. By
        default the book has no index. M7-M5 is ``static=False, period="1 + center(age)"`` on M7.
    link : {"log", "logit"}, optional
        By default the reference's.

    References
    ----------
    Haberman, S. and others (2014). Longevity basis risk: a methodology for assessing basis risk.
    Institute and Faculty of Actuaries, and Life and Longevity Markets Association.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> men = ms.LeeCarter(load("male").select(ages=(60, 98))).fit()
    >>> women = load("female").select(ages=(65, 90), years=(1995, 2012))
    >>> ms.Relative(women, men, period="shared()").fit().df_model
    43
    """

    _results = RelativeResults
    _closing_doubt = _CLOSING_DOUBT

    def __init__(
        self,
        data: MortalityData,
        reference: Forecaster,
        static: bool | str = True,
        period: str | None = None,
        *,
        family: Family = "poisson",
        link: Link | None = None,
        weights: Labelled | None = None,
    ) -> None:
        self.reference = _require_reference(reference)
        self._settings = {"static": static, "period": period}
        theirs = getattr(reference._unresampled(), "model", None)
        link = checks.choice("link", link or getattr(theirs, "link", "log"), LINKS)
        self._place(data, family, link, weights)

    def _terms(self, data: MortalityData) -> Declaration:
        x, static, period = data.grid.mid_ages, self._given["static"], self._given["period"]
        if not (isinstance(period, str) and _SHARED.search(period)):
            return declare("Relative", x, static, period, None)
        if (fit := fit_behind(self.reference)) is None or not fit.problem.predictor.indexes:
            raise ValueError(
                "shared() needs a reference with loadings of its own, such as a LeeCarter fit. "
                'Use period="1" or "free()" on this one.'
            )
        # Above its ages the reference's last loadings hold.
        theirs = fit.problem.data.grid
        rows = theirs.age_positions(np.minimum(data.grid.ages, theirs.ages[-1]))
        return _with_shared(
            x, static, period, fit.terms.loadings[: fit.problem.predictor.indexes, rows]
        )

    def _drops_open_group(self, data: MortalityData, reference: MortalityData) -> bool:
        """Whether the book has an open group that its terms or its reference have no rate for."""
        if not data.grid.open_ended or len(data.ages) == 1:
            return False
        if not reference.grid.open_ended or reference.ages[-1] != data.ages[-1]:
            return True
        static, period = self._given["static"], self._given["period"]
        period = _SHARED.sub("free()", period) if isinstance(period, str) else period
        terms = declare("Relative", data.grid.mid_ages, static, period, None)
        return has_wide_open_group(data) and terms.places_ages

    def _place(self, data: MortalityData, family: str, link: str, weights: Labelled | None) -> None:
        source = source_of(self.reference).central()
        data = require_deaths("The book", data)
        notes = []
        if self._drops_open_group(data, source.data):
            notes.append(
                f"The book's open group {data.ages[-1]}+ has no one age, so it is left out. Life "
                "tables follow the reference above the other ages."
            )
            warn(
                f"{notes[-1]} Select ages up to {data.ages[-1] - 1} to say so yourself.",
                DataWarning,
            )
            if weights is not None and not isinstance(weights, pd.DataFrame):
                weights = read_weights(data, weights)[:-1]
            data = without_open_group(data)
        under = Beyond(source, data.grid)
        _require_cover(data.grid, under.grid)
        terms, later = self._terms(data), data.grid.years[under.later[0]]
        try:
            (offset,) = Reference(under, data, link).past()
        except ValueError as error:
            if not len(later):
                raise
            raise DataError(
                f"The book's years {spans(later, data.grid.step)} need the reference's forecast, "
                f"which it cannot make unaided. Select the book's years up to "
                f"{source.grid.years[-1]}, or take another reference. Its reason: {error}"
            ) from None
        if source.stated:
            _require_survivors(data, under, weights)
        beyond = _notes_beyond(data, under, weights)
        errors = "are conditional on it; the bootstrap is not"
        if beyond:
            errors = "take its fit as known, but not its projection or its closing"
        first = (
            f"The offset is the {source.name} fit of {source.data.label or 'the reference'}. "
            f"Standard errors {errors}."
        )
        terms = replace(terms, notes=[first, *beyond, *notes, *terms.notes])
        self._attach(Problem(data, terms, Counting(family, link, weights, 0, offset)))

    def _on(self, reference: Forecaster, data: MortalityData, weights: Labelled | None) -> Self:
        """The same terms for another book, or on another reference."""
        old, model = self._problem, copy.copy(self)
        if weights is None and old.weights is not None:
            known = old.frame(old.weights).reindex(index=data.ages, columns=data.years)
            weights = known.fillna(old.weights.max())
        model.reference = reference
        model._place(data, old.family, old.link, weights)
        return model

    def _state(self) -> State:
        own = {"reference": self.reference, "closing_doubt": self._closing_doubt}
        return super()._state() | own

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, Problem]:
        model, problem = super()._restore(state)
        model.reference = state["reference"]
        # Before format 4 no book went above its reference's ages.
        model._closing_doubt = state.get("closing_doubt", _CLOSING_DOUBT)
        return model, problem
