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
from mortstat.data.open_group import has_wide_open_group, without_open_group
from mortstat.data.surface import MortalityData
from mortstat.estimation.links import LINKS
from mortstat.estimation.predictor import AgeFunction
from mortstat.fitting.declaration import Declaration, declare
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Counting, read_weights
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.members import require_deaths, require_same_groups, require_same_periods
from mortstat.forecast.sources.offsets import Reference
from mortstat.models.gapc.model import GAPC, MODEL, Family, Link
from mortstat.models.relative.book import fit_behind
from mortstat.models.relative.results import RelativeResults

_SHARED = re.compile(r"\bshared\(\s*\)")
_ESTIMATED_OR_SHARED = re.compile(r"\b(free|shared)\(\s*\)")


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


def _require_cover(book: MortalityData, reference: MortalityData) -> None:
    grids = {"The book": book.grid, "the reference": reference.grid}
    require_same_periods(grids)
    require_same_groups(grids)
    for noun, ours, theirs in (
        ("ages", book.grid.ages, reference.grid.ages),
        ("years", book.grid.years, reference.grid.all_years),
    ):
        if len(beyond := np.setdiff1d(ours, theirs)):
            raise DataError(
                f"The book has {noun} {spans(beyond.tolist())}, which the reference lacks. Select "
                f"the book's {noun} within {theirs[0]}–{theirs[-1]}, or fit the reference to more."
            )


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
        The book. It may have fewer ages and years than the reference, and cells with no deaths.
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
        rows = fit.problem.data.grid.age_positions(data.grid.ages)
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
        notes = [
            f"The offset is the {source.name} fit of {source.data.label or 'the reference'}. "
            "Standard errors are conditional on it; the bootstrap is not."
        ]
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
        _require_cover(data, source.data)
        terms, (offset,) = self._terms(data), Reference(source, data, link).past()
        terms = replace(terms, notes=[*notes, *terms.notes])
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
        return super()._state() | {"reference": self.reference}

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, Problem]:
        model, problem = super()._restore(state)
        model.reference = state["reference"]
        return model, problem
