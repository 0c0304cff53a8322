"""The smoothing that a model was asked for, and the record of what it got."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias, get_args

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from mortstat.base.errors import DataError, warn
from mortstat.estimation.penalised.smoothing import Criterion, Selection, Smoothable, Smoothed

# A value of λ, or the criterion that chooses it.
Amount: TypeAlias = float | Criterion

# What the results of a penalised fit inherit, and always refuse.
REFUSED = ("bsejac", "bsejhj", "compare_lr_test", "covjac", "covjhj")
NO_RATIO_TEST = (
    "{} is a penalised fit: it does not maximise the likelihood and its k is no count of "
    "parameters, so the χ² test does not apply. Rank the fits by BIC with compare."
)
NO_SCORE_COVARIANCE = (
    "A covariance from the scores alone ignores the penalty. Use cov_params, after fit(scale='X2') "
    "to allow for overdispersion."
)


def amounts(given: Mapping[str, object]) -> dict[str, Amount]:
    """Check the smoothing asked for each term."""
    checked: dict[str, Any] = {}
    for term, value in given.items():
        if isinstance(value, str) and value.lower() in get_args(Criterion):
            checked[term] = value.lower()
        elif isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0:
            checked[term] = float(value)
        else:
            raise ValueError(
                f"smoothing must be a number from 0 up, 'bic' or 'reml', and for {term} it is "
                f"{value!r}."
            )
    if len({each for each in checked.values() if isinstance(each, str)}) > 1:
        raise ValueError("smoothing names both 'bic' and 'reml'; one criterion must choose.")
    return checked


@dataclass(frozen=True)
class Smoothness:
    """Each term's λ, how it was chosen, and the measures of the fit there.

    `scale` is the overdispersion that the criterion allowed for, and `ends` says which choices
    are at the lower (−1) or upper (1) end of their range.
    """

    values: dict[str, float]
    chosen: list[str]
    criterion: str
    scale: float
    ends: dict[str, int]
    measures: dict[str, float]

    @property
    def array(self) -> np.ndarray:
        return np.array(list(self.values.values()))

    def _end_notes(self) -> list[str]:
        meanings = {
            1: "upper end of its range: the data show no more than the polynomial that the "
            "penalty leaves free",
            -1: "lower end of its range, where it has no effect",
        }
        return [
            f"The smoothing chosen for {term}, {self.values[term]:.3g}, is at the {meanings[end]}."
            for term, end in self.ends.items()
        ]

    def warn_of_ends(self) -> None:
        if notes := self._end_notes():
            warn(" ".join([*notes, "Give it as a number to say so yourself."]), EstimationWarning)

    def notes(self) -> list[str]:
        listed = ", ".join(f"{term} {value:.4g}" for term, value in self.values.items())
        how = ""
        if self.chosen:
            some = f"{', '.join(self.chosen)} " if len(self.chosen) < len(self.values) else ""
            how = f"; {some}chosen by {self.criterion.upper()}"
            if self.scale != 1:
                how += f", allowing for an overdispersion of {self.scale:.3g}"
        meaning = "k is the effective dimension, and standard errors take the smoothing as known."
        return [f"Smoothing: {listed}{how}. {meaning}", *self._end_notes()]


def smooth(
    model: Smoothable,
    name: str,
    asked: Mapping[str, Amount],
    cells: int,
    start: np.ndarray | None,
    maxiter: int,
    scale: str | float | None,
) -> tuple[Smoothed, Smoothness]:
    """Fit with the smoothing asked for, which has an entry for each of the model's penalties."""
    # A term too short to have differences has nothing to choose.
    asked = {
        term: 0.0 if isinstance(amount, str) and not felt.any() else amount
        for (term, amount), felt in zip(asked.items(), model.spectra, strict=True)
    }
    criteria = {term: each for term, each in asked.items() if isinstance(each, str)}
    values = np.array([np.nan if term in criteria else each for term, each in asked.items()])
    criterion = next(iter(criteria.values()), None)
    try:
        if criterion is None:
            fit, allowed, ends = model.fit(values, start, maxiter), 1.0, np.zeros(len(asked), int)
        else:
            selection = Selection(model, values, criterion, cells, maxiter)
            fit, allowed, ends = selection.run(start, scale)
    except np.linalg.LinAlgError:
        raise undetermined(name) from None
    measures = {each: fit.criterion(each, cells, allowed) for each in get_args(Criterion)}
    return fit, Smoothness(
        dict(zip(asked, fit.values.tolist(), strict=True)),
        list(criteria),
        criterion or "",
        allowed,
        {term: end for term, end in zip(asked, ends.tolist(), strict=True) if end},
        {"penalty": fit.penalty, **measures},
    )


def undetermined(name: str) -> DataError:
    return DataError(
        f"Too few cells have deaths to determine {name} with this smoothing. Make every smoothing "
        "value positive, or select ages and years with more deaths."
    )
