"""An age-period-cohort predictor with a penalty on some of its terms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from mortstat.estimation.objective import TermsObjective
from mortstat.estimation.penalised.penalties import Penalty, spectrum
from mortstat.estimation.penalised.smoothing import Smoothable
from mortstat.estimation.search import crude_expansion, estimate
from mortstat.estimation.solver import Factor, Maximum

# A penalty this many times the information leaves a millionth of even the gentlest bend.
_STIFFEST = 1e6


class Differences(NamedTuple):
    """The places in θ of one term, and the differences of it that are penalised."""

    places: np.ndarray
    root: np.ndarray


class SmoothTerms(Smoothable):
    """`penalised` terms get a smoothing value each, and `plain` lists the places of the others.

    Each row of `held`, the constraints, must touch one term only. θ stays at `origin` elsewhere.
    """

    def __init__(
        self,
        objective: TermsObjective,
        penalised: Sequence[Differences],
        plain: Sequence[np.ndarray],
        held: np.ndarray,
        origin: np.ndarray,
    ) -> None:
        self._objective, self.origin = objective, origin
        identity, columns, spectra = np.eye(len(origin)), [], []
        for places, root in [*penalised, *((each, np.empty((0, len(each)))) for each in plain)]:
            rows = held[held[:, places].any(axis=1)][:, places]
            free = null_space(rows) if len(rows) else np.eye(len(places))
            values, vectors = spectrum(root @ free)
            columns.append(identity[:, places] @ (free @ vectors))
            spectra.append(values)
        self._basis, self.spectra = np.hstack(columns), spectra[: len(penalised)]
        self._roots = [root @ identity[places] for places, root in penalised]
        weights = crude_expansion(objective.likelihood)[2]
        diagonal = objective.information(objective.predictor.split(origin), weights).diagonal()
        self.typical = np.array([diagonal[places].mean() for places, _ in penalised])
        gentlest = [each.min(where=each > 0, initial=64) for each in self.spectra]
        self.stiffest = _STIFFEST * self.typical / gentlest

    def watched(self, watch: Callable[[np.ndarray], object] | None) -> SmoothTerms:
        other = copy.copy(self)
        other._objective = replace(self._objective, watch=watch)
        return other

    def eigenvalues(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(np.minimum(values, self.stiffest), self.spectra, strict=True)
        felt = np.concatenate([value * each for value, each in pairs])
        return np.pad(felt, (0, self._basis.shape[1] - len(felt)))

    def objective(self, values: np.ndarray) -> TermsObjective:
        pairs = zip(np.minimum(values, self.stiffest), self._roots, strict=True)
        root = np.vstack([np.sqrt(value) * each for value, each in pairs])
        return replace(
            self._objective, penalty=Penalty(root, self._basis, self.eigenvalues(values))
        )

    def climb(
        self, objective: TermsObjective, theta: np.ndarray, maxiter: int, near: Factor | None
    ) -> tuple[Maximum, TermsObjective]:
        return estimate(objective, maxiter, theta, near=near)
