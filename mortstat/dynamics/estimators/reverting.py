"""Random walks with drift beside first-order autoregressions, with correlated innovations."""

from __future__ import annotations

import numpy as np

from mortstat.dynamics.estimators.levels import InLevels, require_years
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.varma import Structure

_LEAST_YEARS = 4


class Reverting(InLevels):
    """The series that `walks` marks are random walks; the rest are AR(1), within ±`limit`."""

    title = "Random walk with AR(1) deviations"
    explosive = False  # `straying` names the series instead

    def __init__(self, sample: Sample, walks: np.ndarray, limit: float | None = None) -> None:
        k, self.walks = len(walks), walks
        require_years(sample, 1, _LEAST_YEARS, "a random walk with AR(1) deviations")
        known = np.column_stack([np.zeros(k), np.diag(walks)])
        mask = np.column_stack([np.ones(k, dtype=bool), np.diag(~walks)])
        spec = Structure(1, 0, 0, "mle", mask[None, :, 1:])
        super().__init__(sample, spec, known, np.eye(1 + k), mask, np.nonzero(mask)[1] > 0, limit)
        self.settings = {"walks": walks, "limit": limit}
        self.coefficient_names = [
            f"{term}[{name}]"
            for name, walk in zip(sample.names, walks, strict=True)
            for term in (["drift"] if walk else ["const", "ar.L1"])
        ]

    def _where(self, marked: np.ndarray) -> list[str]:
        return [str(self.sample.names[i]) for i in np.flatnonzero(marked & ~self.walks)]

    @property
    def straying(self) -> dict[str, float]:
        slopes = self.parameters.ar[0].diagonal()
        marked = (np.abs(slopes) >= 1) & ~self.walks
        return dict(zip(self._where(marked), slopes[marked].tolist(), strict=True))

    def notes(self) -> list[str]:
        notes = [
            "Estimated jointly, by iterated seemingly unrelated regressions given the first year."
            if self.jointly
            else "The years are too few, or the series too alike, for a joint estimate, so each "
            "equation was fitted by least squares."
        ]
        if self.straying:
            notes.append(f"Not reverting, so not coherent: {', '.join(self.straying)}.")
        slopes = np.abs(self.parameters.ar[0].diagonal())
        if self.limit is not None and (held := self._where(slopes > self.limit - 1e-9)):
            notes.append(
                f"Held at the limit of {self.limit:.4g}, where standard errors are only a guide: "
                f"{', '.join(held)}."
            )
        return notes

    def tamed(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Drawing again would seldom succeed for many series at once.
        most = self.limit or np.maximum(np.abs(self.coefficients), 1)
        kept = np.where(self.bounded, np.clip(drawn, -most, most), drawn)
        return kept, np.zeros(len(drawn), dtype=bool)
