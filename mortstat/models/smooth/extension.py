"""Futures of a smooth surface: its penalty carries it on, and paths come from the posterior.

The fitted coefficients keep their posterior, and new ones follow from the penalty given those.
The age penalty of distant years would pull on the near ones, so the surface grows by a fixed
stretch at a time, and a cell does not depend on how far the forecast goes. Along each eigenvector
of the age penalty, that is a small problem in time alone.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.estimation.penalised.penalties import differences
from mortstat.estimation.penalised.tensor import Tensor
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.misfit import excess_variance
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.jump_off import Predicted, jumped_off
from mortstat.forecast.sources.observed import as_observed
from mortstat.forecast.sources.offsets import Offset
from mortstat.forecast.sources.source import GaussianCells, Source
from mortstat.models.smooth.problem import SmoothProblem

_TAIL, _NEW, _NOISE = range(3)


class Extension:
    """A fit's future as a linear map, mode by mode; a mode is an eigenvector of the age penalty."""

    def __init__(self, problem: SmoothProblem, outcome: Outcome, scale: float) -> None:
        self.problem, self.outcome, self.scale = problem, outcome, scale
        self.tail = problem.year.tail
        self._stiffness, self._modes = problem.tensor.age.spectrum
        self.shapes = problem.tensor.age.basis @ self._modes

    @cached_property
    def past(self) -> np.ndarray:
        return self.problem.whole_surface(self.outcome.params)

    @cached_property
    def tail_mean(self) -> np.ndarray:
        """Modes × the last coefficients in time."""
        return self._modes.T @ self.problem.coefficients(self.outcome.params)[:, -self.tail :]

    @cached_property
    def tail_root(self) -> np.ndarray:
        """Modes × the last coefficients × standard normals: their posterior about the mean."""
        tensor, modes = self.problem.tensor, len(self._modes)
        factor = self.problem.factor(self.outcome, Tensor(tensor.age, tensor.year, by_year=True))
        root = factor.last_root(self.tail * modes).reshape(self.tail, modes, -1)
        return np.sqrt(self.scale) * (self._modes.T @ root).swapaxes(0, 1)

    @cached_property
    def has_future(self) -> bool:
        return bool(self.problem.values(self.outcome)[1] and len(self.problem.tensor.year.root))

    def misfit(self) -> np.ndarray:
        problem = self.problem
        rate = problem.likelihood.link.rate(problem.eta(self.outcome.params))
        return excess_variance(problem, problem.counted, rate, self.outcome.k)

    def responses(self, steps: int) -> np.ndarray:
        """Modes × steps × inputs, which are the last coefficients and then standard normals."""
        problem, tail = self.problem, self.tail
        by_age, by_year = problem.values(self.outcome)
        if not self.has_future:
            raise ValueError(
                f"This {problem.name} fit has no penalty along the years, so nothing carries it "
                "into the future. Fit three years or more with positive smoothing, or value on a "
                f"fitted year, with year={problem.data.years[-1]} and basis='period'."
            )
        checks.memory(3 * len(self._modes) * (steps + problem.settings.horizon) ** 2, "steps")
        basis = problem.year.beyond(steps)
        size = int(np.ceil(problem.settings.horizon / problem.year.spacing))
        count = tail + size * -(-(basis.shape[1] - tail) // size)
        root = differences(np.arange(size + 2), 2)
        old, new = root[:, :2], root[:, 2:]
        precision = by_year * new.T @ new + np.multiply.outer(
            by_age * self._stiffness, np.eye(size)
        )
        carried = np.linalg.solve(precision, (-by_year * new.T @ old)[None])
        noise = np.linalg.cholesky(self.scale * np.linalg.inv(precision))
        columns = np.zeros((len(self._modes), count, count))
        columns[:, :tail, :tail] = np.eye(tail)
        for first in range(tail, count, size):
            columns[:, first : first + size] = carried @ columns[:, first - 2 : first]
            columns[:, first : first + size, first : first + size] = noise
        return basis @ columns[:, : basis.shape[1], : basis.shape[1]]


class SmoothSource(Predicted):
    """Paths of a smooth surface, or if not `random` their centre. The past is the fitted one."""

    def __init__(self, extension: Extension, options: SimulationOptions, random: bool) -> None:
        problem = extension.problem
        super().__init__(problem.data, options.repetitions, problem.name)
        self._extension, self._problem = extension, problem
        self._options, self._random = options, random
        self.link, self.has_offset = problem.likelihood.link, problem.offset is not None
        self._offset = Offset(self.data, self.name, problem.offset, options.offset)
        self._steps: list[np.ndarray] = []  # modes × paths for each

    @property
    def trust(self) -> np.ndarray:
        problem, trust = self._problem, np.zeros(len(self.grid.all_years))
        trust[problem.columns] = problem.counted.any(axis=0)
        for year, weight in problem.year_weights().items():
            trust[self.grid.horizons(np.array(year)) - 1] = weight
        return trust

    @property
    def scatter(self) -> np.ndarray:
        return np.array([[0], [self._extension.scale]])

    @property
    def usable(self) -> np.ndarray:
        return self._problem.cells.deaths > 0

    def fitted(self, year: int) -> np.ndarray:
        return self._problem.eta(self._extension.outcome.params)[:, [year]]

    @property
    def _tail_root(self) -> np.ndarray:
        if self._options.parameter_uncertainty is False:
            return np.zeros((*self._extension.tail_mean.shape, 0))
        return self._extension.tail_root

    def extend(self, steps: int) -> None:
        # A valuation on past years asks for a step too, so only a use of the future is refused.
        if self._extension.has_future:
            self._simulate(steps)

    def _simulate(self, steps: int) -> None:
        if steps <= (done := len(self._steps)):
            return
        extension, paths, seed = self._extension, self.repetitions, self._options.seed
        tail, modes = extension.tail, extension.shapes.shape[1]
        checks.memory((steps - done + 3 * tail) * modes * paths, "repetitions or steps")
        with one_blas_thread():
            responses, last = extension.responses(steps)[:, done:], extension.tail_mean[:, :, None]
            if self._random:
                root = self._tail_root
                normals = checks.stream(seed, _TAIL).standard_normal((root.shape[2], paths))
                last = last + np.tensordot(root, normals, 1)
            states = responses[:, :, :tail] @ last
            for mode in range(modes if self._random else 0):
                shape = responses.shape[2] - tail, paths
                normals = checks.stream(seed, _NEW, mode).standard_normal(shape)
                states[mode] += responses[mode, :, tail:] @ normals
        self._steps += list(states.swapaxes(0, 1))

    def surface_eta(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """The predictor without its offset: cells × paths."""
        self._simulate(int(horizons.max(initial=0)))
        extension, eta = self._extension, np.empty((len(rows), self.repetitions))
        with one_blas_thread():
            for horizon in np.unique(horizons).tolist():
                cells = np.flatnonzero(horizons == horizon)
                ages = rows[cells]
                if horizon < 1:
                    eta[cells] = extension.past[ages, horizon - 1, None]
                else:
                    eta[cells] = extension.shapes[ages] @ self._steps[horizon - 1]
        return eta

    def _eta(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        eta = self.surface_eta(rows, horizons)
        for side in (horizons < 1, horizons > 0):
            if self.has_offset and side.any():
                eta[side] += self._offset.at(rows[side], horizons[side])[:, None]
        return eta

    def rates(
        self, rows: np.ndarray, horizons: np.ndarray, shift: np.ndarray | None = None
    ) -> np.ndarray:
        eta = self._eta(rows, horizons)
        if shift is not None:
            eta[horizons > 0] += shift[rows[horizons > 0]]
        return self.link.rate(eta)

    def central(self) -> SmoothSource:
        return SmoothSource(self._extension, self._options.central(), random=False)

    def covariance(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """That of the cells' predictors."""
        if (steps := int(horizons.max())) < 1:
            return np.zeros((len(rows), len(rows)))
        extension = self._extension
        checks.memory(4 * len(rows) * (len(rows) + 4 * extension.shapes.shape[1]), "steps")
        tail, at = extension.tail, horizons.clip(1) - 1
        with one_blas_thread():
            responses = extension.responses(steps)
            shapes = extension.shapes[rows] * (horizons > 0)[:, None]
            on_tail = shapes[:, :, None] * responses[:, at, :tail].swapaxes(0, 1)
            loadings = np.tensordot(on_tail, self._tail_root, 2)
            cov = loadings @ loadings.T
            # The modes' new coefficients are independent of each other and of the fitted ones.
            in_time = responses[:, :, tail:] @ responses[:, :, tail:].swapaxes(1, 2)
            for step in np.unique(at).tolist():
                cov[at == step] += shapes[at == step] @ (in_time[:, step, at] * shapes.T)
        return cov

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        cov, centre = self.covariance(rows, horizons), self.central()
        mean = centre._eta(rows, horizons)[:, 0]
        return GaussianCells(mean, np.eye(len(rows)), cov, self._problem.link)


def smooth_source(extension: Extension, options: SimulationOptions) -> Source:
    problem = extension.problem
    unusable = {
        "dynamics": options.dynamics is not None,
        "exog": options.exog is not None,
        "dependence": options.dependence == "comonotonic",
    }
    for name in filter(unusable.get, unusable):
        raise ValueError(
            f"{problem.name} has no index to drive: its penalty carries it on. Leave out {name}."
        )
    source = jumped_off(SmoothSource(extension, options, random=True), options)
    return as_observed(source, options, extension.misfit, _NOISE)
