"""A declaration applied to data: the arrays that estimation works on, and their labels."""

from __future__ import annotations

import copy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread
from mortstat.data.surface import MortalityData
from mortstat.estimation.constraints import Convention, cohort_moments
from mortstat.estimation.coordinates import Block, Coordinates
from mortstat.estimation.likelihoods import FAMILIES, Likelihood
from mortstat.estimation.links import LINKS
from mortstat.estimation.objective import TermsObjective
from mortstat.estimation.penalised.smooth_terms import SmoothTerms
from mortstat.estimation.predictor import AgeFunction, Predictor
from mortstat.estimation.support import find_support, full_support, restrict
from mortstat.fitting.cells import cohorts_of, select_cells
from mortstat.fitting.covariates import require_distinct
from mortstat.fitting.declaration import Declaration
from mortstat.fitting.penalised import MAX_SMOOTHED_PARAMETERS, smooth_terms, smoothed_support
from mortstat.fitting.sample import Counting, Sample

MAX_PARAMETERS = 12_000


def _require_size(
    declaration: Declaration, covariates: int, ages: int, years: int, where: str
) -> None:
    free = sum(loading.free is not None for loading in declaration.period)
    cohort, static = declaration.cohort is not None, declaration.static is not None
    least_ages = max(len(declaration.period) + cohort + (free > 0), 1)
    least_years = max(free + cohort + static * bool(declaration.period or cohort), 1 + cohort)
    least_years = max(least_years, 2) + covariates if covariates else least_years
    for noun, least, count in (("ages", least_ages, ages), ("years", least_years, years)):
        if count < least:
            raise DataError(
                f"{declaration.name} needs at least {least} {noun}, and there are {count}{where}. "
                f"Select more {noun}, or choose a smaller model."
            )


class Problem(Sample):
    """Everything about one model on one surface that does not depend on its parameters.

    With `priors`, whatever has a cell is estimable, however few its deaths.
    """

    def __init__(
        self,
        data: MortalityData,
        declaration: Declaration,
        counting: Counting,
        priors: bool = False,
    ) -> None:
        super().__init__(declaration.name, data, counting)
        family, link = self.family, self.link
        self.declaration = declaration
        names, count = list(self.covariates), len(self.covariates)
        if declaration.trend:  # a penalty on κ settles how much of a covariate it holds
            names = ["t"] if declaration.smoothing["kappa"] else [*names, "t"]
        self.convention = Convention(
            declaration.anchor, declaration.cohort_sums, tuple(names), declaration.trend
        )
        _require_size(declaration, count, *data.grid.shape, "")
        diagonals, self.births = None, np.empty(0, dtype=int)
        if declaration.cohort is not None:
            diagonals, self.births = cohorts_of(data, declaration.name)
        if declaration.classical_method is None or family != "poisson":
            self.require_exposures(self.name if family == "poisson" else f"family={family!r}")
        self.cells = select_cells(data, family, self.weights, self.clip, rates_do=True)

        period, first = list(declaration.period), len(declaration.period) - declaration.trend
        period[first:first] = [AgeFunction.unrestricted(len(data.ages)) for _ in range(count)]
        terms = declaration.static, period, declaration.cohort
        known, self.centres = self._known_indexes()
        predictor = Predictor(data.grid.shape, *terms, diagonals, offset=self.offset, known=known)
        size = predictor.size
        if size > (limit := MAX_SMOOTHED_PARAMETERS if declaration.penalties else MAX_PARAMETERS):
            raise ValueError(
                f"{declaration.name} would have {size:,} parameters, and the limit is "
                f"{limit:,}. Select fewer ages or years, or lower the number of terms."
            )
        lives = self.cells.exposures if family == "binomial" else None
        if declaration.penalties:
            support = smoothed_support(predictor, declaration.smoothing, self.cells, lives, count)
        elif priors:
            support = full_support(predictor, self.cells.used)
        else:
            support = find_support(predictor, self.cells.used, self.cells.deaths, lives)
        self.support, self.counted = support, support.counted
        if not support.live.all():
            ages, years = (int(support.live.any(axis=axis).sum()) for axis in (1, 0))
            _require_size(declaration, count, ages, years, " with enough deaths")
        self.predictor = restrict(predictor, support)
        if declaration.trendless:
            self.predictor = replace(
                self.predictor,
                restriction=cohort_moments(predictor, support, 2, declaration.cohort_sums)[1],
            )
        self.coordinates = Coordinates(self.predictor, support)
        self.likelihood = FAMILIES[family](
            self.cells.deaths * support.live,
            self.cells.exposures * support.live,
            self.weights,
            LINKS[link],
        )
        self.objective = TermsObjective(self.likelihood, self.predictor)

    def _known_indexes(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The covariates and then any trend, all centred; and the covariates' means."""
        years = self.data.grid.years
        trend = [years - years.mean()] if self.declaration.trend else []
        if self.exog is None:
            return np.array(trend) if trend else None, np.empty(0)
        values, used = self.exog.loc[years].to_numpy().T, self.cells.used.any(axis=0)
        names = ["t", *self.covariates] if trend else self.covariates
        require_distinct(np.array([*trend, *values])[:, used], names)
        centres = values[:, used].mean(axis=1)
        return np.array([*(values - centres[:, None]), *trend]), centres

    @cached_property
    def smoothable(self) -> SmoothTerms:
        """The objective at any smoothing, for a declaration with penalties."""
        bare, orders = replace(self.objective, penalty=None), self.declaration.penalties
        with one_blas_thread():
            return smooth_terms(bare, self.support, self.convention, self.data.grid, orders)

    def smoothed_by(self, values: np.ndarray) -> Problem:
        """This problem with those penalties in its objective."""
        objective, problem = self.smoothable.objective(values), copy.copy(self)
        problem.objective = objective
        return problem

    def state(self) -> dict[str, Any]:
        declaration = asdict(self.declaration)
        return {"data": self.data, "declaration": declaration, "options": self.counting._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Problem:
        return cls(
            state["data"],
            Declaration.from_state(state["declaration"]),
            Counting(**state["options"]),
        )

    def regular(self, kappa: np.ndarray) -> np.ndarray:
        """Lay sets × factors × years out as sets × all periods × factors, with NaN in gaps."""
        grid, known = self.data.grid, self.support.years
        values = np.full((len(kappa), len(grid.all_years), kappa.shape[1]), np.nan)
        values[:, grid.horizons(grid.years[known]) - 1] = kappa[..., known].swapaxes(1, 2)
        return values

    def known_cohorts(self, gamma: np.ndarray) -> np.ndarray:
        """Cut sets × cohorts after the last estimable one: sets × cohorts × 1, with NaN in gaps."""
        known = np.trim_zeros(self.support.cohorts, "b")
        return np.where(known, gamma[:, : len(known)], np.nan)[:, :, None]

    @property
    def _least_years(self) -> int:
        return self.predictor.indexes + len(self.covariates) + 3

    def year_weights(self) -> dict[int, float]:
        # Where only a penalty places a year's index, it tells nothing of the process.
        empty = self.data.years[self.support.years & ~self.cells.used.any(axis=0)]
        return super().year_weights() | dict.fromkeys(empty.tolist(), 0.0)

    @property
    def has_dispersion(self) -> bool:
        return self.family == "negbin"

    @property
    def scarcity(self) -> str:
        """Why a line that has cells may have no estimate."""
        return "too few deaths or survivors" if self.family == "binomial" else "too few deaths"

    def unpack(self, params: np.ndarray) -> tuple[np.ndarray, Likelihood]:
        """Return θ, and the likelihood at the dispersion in `params`."""
        theta = self.coordinates.theta(params[: self.coordinates.size])
        if self.has_dispersion:
            return theta, self.likelihood.with_dispersion(params[-1])
        return theta, self.likelihood

    def pack(self, theta: np.ndarray, dispersion: Any) -> np.ndarray:
        params = self.coordinates.params(theta)
        if self.has_dispersion:
            return np.concatenate([params, np.asarray(dispersion)[..., None]], axis=-1)
        return params

    def age_term_name(self, row: int) -> str:
        if self.declaration.trend and row == len(self.predictor.period):
            return "beta"
        if 0 < (place := row - self.predictor.indexes) <= len(self.covariates):
            return f"theta_{self.covariates[place - 1]}"
        return "alpha" if row == 0 else f"beta{row % (len(self.predictor.period) + 1)}"

    @property
    def cohort_labels(self) -> pd.Index:
        first, step = int(self.births[0]) if len(self.births) else 0, self.data.grid.step
        return pd.RangeIndex(first, first + step * len(self.births), step, name="cohort")

    def _term(self, block: Block) -> tuple[str, np.ndarray]:
        if block.side == "age":
            return self.age_term_name(block.row), self.data.grid.ages
        if block.side == "period":
            return f"kappa{block.row + 1}", self.data.grid.years
        return "gamma", self.births

    def describe(self, block: Block) -> tuple[str, pd.Index]:
        """Return a term's name and all its labels, estimable or not."""
        labels = {"age": self.data.ages, "period": self.data.years, "cohort": self.cohort_labels}
        return self._term(block)[0], labels[block.side]

    def parameter_names(self) -> list[str]:
        names = []
        for block in self.coordinates.blocks:
            if block.basis is not None:
                names += self.declaration.coefficients["cohort" if block.row else "static"]
            else:
                term, labels = self._term(block)
                names += [f"{term}[{i}]" for i in labels[block.estimable].tolist()]
        return [*names, "dispersion"] if self.has_dispersion else names

    def not_estimable(self, with_cells: bool) -> list[str]:
        """Name the lines that have no estimate: those with too few deaths, or with no cells."""
        support, used, grid = self.support, self.cells.used, self.data.grid
        if support.live.all() and not support.flat_ages.any() and support.cohorts.all():
            return []
        exposed, width = used.any(axis=1), int(grid.widths.min())
        lines = [
            ("age", grid.ages, support.ages, exposed, width),
            ("the loadings at age", grid.ages, ~support.flat_ages, exposed, width),
            ("year", grid.years, support.years, used.any(axis=0), grid.step),
        ]
        if len(self.births):
            loaded = self.predictor.functions[-1].acts[:, None]
            seen = self.predictor.by_cohort(used & loaded).any(axis=0)
            lines.append(("cohort", self.births, support.cohorts, seen, grid.step))
        named = []
        for noun, labels, estimable, seen, step in lines:
            if len(lost := labels[~estimable & (seen == with_cells)]):
                named.append(f"{noun}{'s' if len(lost) > 1 else ''} {spans(lost.tolist(), step)}")
        return named
