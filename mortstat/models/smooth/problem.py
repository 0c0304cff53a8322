"""A smooth surface applied to data: its axes, its likelihood and its penalties."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.data.surface import MortalityData
from mortstat.estimation.likelihoods import FAMILIES
from mortstat.estimation.links import LINKS
from mortstat.estimation.penalised.banded import Cholesky
from mortstat.estimation.penalised.tensor import SmoothSurface, Tensor
from mortstat.fitting.cells import select_cells, sets_infants_apart
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.sample import Counting, Sample
from mortstat.fitting.smoothness import Amount, smooth, undetermined
from mortstat.models.smooth.axes import Axis

# The numbers in one banded matrix, of which a fit holds about six; and the places on one axis.
MAX_BAND_NUMBERS = 25_000_000
MAX_AXIS = 1_000


@dataclass(frozen=True)
class Settings:
    """A constructor's own arguments. `segments` is None where every cell has a coefficient."""

    name: str
    smoothing: dict[str, Amount]
    segments: tuple[int | None, int | None] | None
    horizon: int
    notes: list[str] = field(default_factory=list)


def _require_size(name: str, age: Axis, year: Axis) -> None:
    remedy = "Select fewer ages or years, or use PSpline with fewer segments."
    if (longest := max(age.size, year.size, len(age.places), len(year.places))) > MAX_AXIS:
        raise ValueError(
            f"{name} would have {longest:,} ages, years or coefficients on one axis, and the limit "
            f"is {MAX_AXIS:,}. {remedy}"
        )
    reach = 2 if age.segments is year.segments is None else 3
    if (numbers := age.size * year.size * reach * min(age.size, year.size)) > MAX_BAND_NUMBERS:
        raise ValueError(
            f"{name} would have {age.size:,} × {year.size:,} coefficients, whose information holds "
            f"{numbers:,} numbers, and the limit is {MAX_BAND_NUMBERS:,}. {remedy}"
        )
    checks.memory(8 * numbers, "the number of ages or years")


class SmoothProblem(Sample):
    """Years that the data lack have coefficients like the rest, so the penalty bridges them."""

    def __init__(self, data: MortalityData, settings: Settings, counting: Counting) -> None:
        family = checks.choice("family", counting.family, ("poisson", "binomial"))
        super().__init__(settings.name, data, counting)
        self.require_exposures(self.name)
        self.settings, grid = settings, data.grid
        self.cells = cells = select_cells(data, family, self.weights, self.clip)
        self.counted = cells.used
        apart = int(sets_infants_apart(grid, cells.deaths))
        if settings.segments is None:
            self.age, self.year = Axis(grid.mid_ages, None, apart), Axis(grid.all_years, None)
        else:
            self.age = Axis.of_splines(grid.mid_ages, settings.segments[0], apart)
            self.year = Axis.of_splines(grid.all_years, settings.segments[1])
        _require_size(self.name, self.age, self.year)
        self.columns = (grid.years - grid.years[0]) // grid.step
        self._margins = self.age.margin(), self.year.margin()
        year = replace(self._margins[1], basis=self._margins[1].basis[self.columns])
        self.tensor = Tensor(self._margins[0], year)
        self.likelihood = FAMILIES[family](
            cells.deaths, cells.exposures, self.weights, LINKS[self.link]
        )

    def state(self) -> dict[str, Any]:
        return {
            "data": self.data,
            "settings": asdict(self.settings),
            "options": self.counting._asdict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> SmoothProblem:
        return cls(state["data"], Settings(**state["settings"]), Counting(**state["options"]))

    def parameter_names(self) -> list[str]:
        ages, years = (
            labels.tolist() if axis.segments is None else range(axis.size)
            for axis, labels in ((self.age, self.data.grid.ages), (self.year, self.year.places))
        )
        letter = "eta" if self.settings.segments is None else "theta"
        return [f"{letter}[{age},{year}]" for age in ages for year in years]

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        return params.reshape(self.age.size, self.year.size)

    def eta(self, params: np.ndarray) -> np.ndarray:
        surface = self.tensor.surface(self.coefficients(params))
        return surface if self.offset is None else surface + self.offset

    def whole_surface(self, params: np.ndarray) -> np.ndarray:
        """η without the offset, in every year from the first to the last."""
        return self._margins[0].basis @ self.coefficients(params) @ self._margins[1].basis.T

    def smoothable(self) -> SmoothSurface:
        return SmoothSurface(self.likelihood, self.tensor, self.offset)

    def factor(self, outcome: Outcome, tensor: Tensor) -> Cholesky:
        """The penalised information at the estimates, in the order of `tensor`."""
        checks.memory(6 * tensor.size * tensor.width, "the number of ages")
        rate = self.likelihood.link.rate(self.eta(outcome.params))
        information = tensor.information(self.likelihood.derivatives(rate)[1])
        with one_blas_thread():
            return Cholesky(information, tensor.penalty(self.values(outcome)))

    def values(self, outcome: Outcome) -> np.ndarray:
        """The λ for age and year that a fit's objective has."""
        assert outcome.smoothness is not None
        return self.smoothable().objective(outcome.smoothness.array).values

    def _require_determined(self, asked: dict[str, Amount]) -> None:
        """What no penalty restrains needs deaths, or its rates would fall to zero."""
        dying = self.cells.deaths > 0
        if self.family == "binomial":
            dying &= self.cells.deaths < self.cells.exposures
        penalty = self.tensor.penalty(np.array([bool(each) for each in asked.values()], float))
        with suppress(np.linalg.LinAlgError):
            factor = Cholesky(self.tensor.information(dying.astype(float)), penalty)
            if (factor.pivots > 1e-9 * factor.diagonal).all():
                return
        raise undetermined(self.name)

    def estimate(
        self,
        asked: dict[str, Amount],
        start: np.ndarray | None,
        maxiter: int,
        scale: str | float | None,
    ) -> Outcome:
        theta = None if start is None else self.tensor.flat(self.coefficients(start))
        with one_blas_thread():
            self._require_determined(asked)
            cells = int(self.counted.sum())
            fit, smoothness = smooth(
                self.smoothable(), self.name, asked, cells, theta, maxiter, scale
            )
        found, failure = fit.found, ""
        if not found.converged:
            failure = (
                f"The score is not zero after {found.iterations} iterations. Raise maxiter or the "
                "smoothing, or leave out ages with very few deaths."
            )
        params = self.tensor.table(found.theta).flatten()
        return Outcome(
            params, fit.dimension, "newton", found.iterations, failure, 0.0, {}, smoothness
        )
