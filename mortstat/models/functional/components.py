"""Principal components of the curves, laid out as age-period-cohort fits for forecasting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orthogonal_procrustes

from mortstat.base.errors import DataError
from mortstat.data.surface import MortalityData, has_exposures
from mortstat.estimation.constraints import Convention
from mortstat.estimation.coordinates import Coordinates
from mortstat.estimation.likelihoods import Poisson
from mortstat.estimation.links import LINKS
from mortstat.estimation.objective import TermsObjective
from mortstat.estimation.predictor import Predictor, Terms
from mortstat.estimation.support import Support
from mortstat.fitting.cells import select_cells
from mortstat.fitting.declaration import declare
from mortstat.fitting.misfit import excess_variance
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Counting, Sample
from mortstat.forecast.options import Name
from mortstat.models.functional.curves import Curves, curve_years, smooth_curves, sound_ages

# As shares of the largest singular value: rounding error, and a residual too small to simulate.
_ROUNDING, _NEGLIGIBLE = 1e-10, 1e-3


class CurveProblem(Problem):
    """Lee-Carter's terms where curves are fitted, and so are known at ages with no deaths too."""

    def __init__(self, name: str, data: MortalityData, factors: int, years: np.ndarray) -> None:
        Sample.__init__(self, name, data, Counting())
        loadings, ages = dict.fromkeys(range(factors)), np.ones(len(data.ages), bool)
        terms = self.declaration = declare(name, data.grid.mid_ages, True, loadings, None)
        self.convention, self.births, self.centres = Convention(), data.years[:0], np.empty(0)
        cells = self.cells = select_cells(data, "poisson", None, 0, rates_do=True)
        live = self.counted = cells.used & years
        self.support = Support(live, live, ages, ~ages, years, ages[:0])
        self.predictor = Predictor(data.grid.shape, terms.static, terms.period)
        self.coordinates = Coordinates(self.predictor, self.support)
        self.likelihood = Poisson(cells.deaths * live, cells.exposures * live, None, LINKS["log"])
        self.objective = TermsObjective(self.likelihood, self.predictor)


class Estimates(NamedTuple):
    """Members come first in `params`, `curves`, `roots` and `misfits`, and blocks in `shares`."""

    params: np.ndarray
    curves: np.ndarray
    dimensions: np.ndarray
    roots: np.ndarray
    misfits: np.ndarray | None
    shares: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Populations on one grid. Block 0 is their mean log rate, and the rest are ratios to it.

    One population has no ratio, and the two ratios of a pair are one block with opposite signs.
    """

    name: str
    group: dict[Name, MortalityData]
    order: int
    weight: float | None

    @cached_property
    def years(self) -> np.ndarray:
        return np.all([curve_years(data) for data in self.group.values()], axis=0)

    @cached_property
    def blocks(self) -> list[list[int]]:
        """Those that each population loads on."""
        count = len(self.group)
        return [[0]] if count == 1 else [[0, 1 + (count > 2) * i] for i in range(count)]

    @cached_property
    def columns(self) -> dict[Name, list[int]]:
        """The positions of each population's scores among `names`."""
        places = np.arange(len(self.names)).reshape(-1, self.order)
        return {n: places[b].ravel().tolist() for n, b in zip(self.group, self.blocks, strict=True)}

    @cached_property
    def names(self) -> list[str]:
        ratios = [f"{name}:kappa" for name in self.group][: self.blocks[-1][-1]]
        stems = ["K", *ratios] if ratios else ["kappa"]
        return [f"{stem}{i + 1}" for stem in stems for i in range(self.order)]

    def scores(self, kappas: Mapping[Name, np.ndarray]) -> np.ndarray:
        """Lay each population's sets × κ × years out as sets × all periods × `names`."""
        first, *rest = (self.problems[name].regular(each) for name, each in kappas.items())
        stacked = np.dstack([first, *(each[..., self.order :] for each in rest)])
        return stacked[..., : len(self.names)]

    def smoothed(self) -> dict[Name, Curves]:
        return {name: smooth_curves(data, self.years) for name, data in self.group.items()}

    @cached_property
    def problems(self) -> dict[Name, Problem]:
        factors = self.order * len(self.blocks[0])
        return {n: CurveProblem(self.name, d, factors, self.years) for n, d in self.group.items()}

    @cached_property
    def sound(self) -> np.ndarray:
        return np.any([sound_ages(data) for data in self.group.values()], axis=0)

    @cached_property
    def _weights(self) -> np.ndarray:
        grid = next(iter(self.group.values())).grid
        weights = (1 - (self.weight or 0)) ** -grid.horizons(grid.years[self.years]).astype(float)
        return weights / weights.sum()

    def _components(
        self, what: str, centred: np.ndarray, like: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Loadings, scores and shares; the loadings are turned to lie nearest to any `like`.

        Thin ages would fill the components with noise, so they only follow the others' scores.
        """
        weighted = centred * self._weights
        _, sizes, right = np.linalg.svd(weighted[self.sound], full_matrices=False)
        rank = int(np.sum(sizes > _ROUNDING * max(sizes[0], self._weights.max())))
        if rank < self.order:
            remedy = f"order={rank}, or" if rank else "data in which they change, over"
            raise DataError(
                f"The {what} have {rank} components, fewer than order={self.order}. "
                f"Give {remedy} more ages and years."
            )
        loadings = weighted @ right[: self.order].T / sizes[: self.order]
        if like is None:
            loadings *= np.where(loadings[self.sound].sum(axis=0) < 0, -1, 1)
        else:
            loadings = loadings @ orthogonal_procrustes(loadings[self.sound], like.T[self.sound])[0]
        scores = loadings[self.sound].T @ centred[self.sound]
        return loadings.T, scores, sizes[: self.order] ** 2 / np.sum(sizes**2)

    def estimate(
        self, smoothed: Mapping[Name, Curves], like: list[Terms] | None = None
    ) -> Estimates:
        """A bootstrap's replicate is made `like` the original's terms."""
        curves = np.array([each.eta for each in smoothed.values()])
        known, order = curves[:, :, self.years], self.order
        means = known @ self._weights
        centred = known - means[:, :, None]
        product = centred.mean(axis=0)
        towards = like[0].loadings[:order] if like else None
        found = [self._components("smoothed rates", product, towards)]
        for i in range(self.blocks[-1][-1]):
            towards = like[i].loadings[order:] if like else None
            found.append(self._components("ratios", centred[i] - product, towards))
        params, residuals, misfits = [], [], []
        for i, (name, problem) in enumerate(self.problems.items()):
            loadings, scores = (np.vstack([found[b][k] for b in self.blocks[i]]) for k in (0, 1))
            loadings[order:] *= -1 if (i, len(curves)) == (1, 2) else 1
            kappa = np.zeros((len(scores), len(self.years)))
            kappa[:, self.years] = scores
            terms = Terms(means[i], loadings, 0 * means[i], kappa, np.empty(0))
            params.append(problem.pack(problem.predictor.join(terms), 0))
            residuals.append(centred[i] - loadings.T @ scores)
            if has_exposures(problem.data):
                rates, k = np.exp(np.nan_to_num(curves[i])), smoothed[name].dimension
                misfits.append(excess_variance(problem, problem.counted, rates, k))
        # One root for all members keeps their residuals' correlations.
        left, sizes, _ = np.linalg.svd(np.vstack(residuals), full_matrices=False)
        roots = (left * sizes / np.sqrt(self.years.sum()))[:, sizes >= _NEGLIGIBLE * sizes[0]]
        return Estimates(
            np.array(params),
            curves,
            np.array([each.dimension for each in smoothed.values()]),
            roots.reshape(*means.shape, -1),
            np.array(misfits) if len(misfits) == len(curves) else None,
            np.array([shares for _, _, shares in found]),
            all(each.converged for each in smoothed.values()),
        )
