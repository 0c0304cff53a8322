"""A model of several populations, as statsmodels sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.data.surface import MortalityData
from mortstat.estimation.coordinates import Coordinates
from mortstat.estimation.support import Support
from mortstat.forecast.members import listed
from mortstat.forecast.remaking import Changes, Populations
from mortstat.models.groups.problem import GroupProblem, Part
from mortstat.models.surface import LIKELIHOOD, SurfaceModel

# Takes a member and its fitted η, and gives its data with other deaths.
OtherDeaths: TypeAlias = Callable[[Part, np.ndarray], MortalityData]

MAXITER = 200

GROUP = """
group : dict of MortalityData
    At least two populations, by name. Their periods must be of one length, and where their ages
    overlap they must be grouped alike.
"""

GROUP_FITTING = """
maxiter : int
    The most iterations of the solver.
disp : bool
    Accepted as in statsmodels; nothing is printed.
scale : {"X2", "dev"} or float, optional
    Multiply the covariance by the overdispersion, as in statsmodels' GLM.
"""


@dataclass(frozen=True)
class GroupOutcome:
    """Estimates that meet the constraints. `failure` is empty if they converged."""

    params: np.ndarray
    method: str
    iterations: int
    failure: str


@dataclass(frozen=True)
class Covariance:
    """`columns` gives the covariance's columns at some positions; `constraints` are gradients."""

    columns: Callable[[np.ndarray], np.ndarray]
    constraints: np.ndarray


class GroupModel(SurfaceModel):
    """Poisson deaths, with ln m a level by age plus products of loadings and indexes.

    Attributes
    ----------
    mortality_data : dict of MortalityData
        The members, on the ages and years that are fitted.
    problem : GroupProblem
        Which terms there are, and who shares them.
    """

    mortality_data: Any
    equation: str

    def _attach(self, problem: GroupProblem) -> None:
        parts = problem.parts
        endog = np.concatenate([part.cells.deaths[part.cells.used] for part in parts.values()])
        group: Any = {name: part.data for name, part in parts.items()}
        super().__init__(group, type(self).__name__, endog, problem.parameter_names())
        self.problem = problem

    def _arguments(self) -> State:
        """Those of the constructor."""
        return {"group": self.mortality_data}

    def _state(self) -> State:
        return {"given": self._arguments()}

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, GroupProblem]:
        model = cls(**state["given"])
        return model, model.problem

    def _for_data(self, data: Populations, changes: Changes) -> Self:
        changes.refuse(self.name, "weights", "offset")
        return self._restore({"given": self._arguments() | {"group": data}})[0]

    @property
    def _years(self) -> np.ndarray:
        return self.problem.periods

    def _estimate(self, method: str, maxiter: int = MAXITER) -> GroupOutcome:
        raise NotImplementedError

    def _redrawn(self, params: np.ndarray, redraw: OtherDeaths) -> State:
        """The constructor's arguments, with other deaths."""
        parts = self.problem.parts.items()
        return {"group": {n: redraw(part, self.problem.eta(part, params)) for n, part in parts}}

    def _covariance(self, params: np.ndarray, observed: bool) -> Covariance:
        raise NotImplementedError

    def _notes(self, method: str) -> list[str]:
        """What a reader of this model's estimates must know."""
        raise NotImplementedError

    @described(LIKELIHOOD)
    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the log-likelihood of each cell in `endog`, member by member."""
        problem, values = self.problem, self._checked(params)
        return np.concatenate(
            [
                part.likelihood.loglikeobs(problem.eta(part, values))[part.cells.used]
                for part in problem.parts.values()
            ]
        )

    @described(LIKELIHOOD)
    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of the log-likelihood."""
        problem, score = self.problem, np.zeros(self.nparams)
        for part in problem.parts.values():
            terms, cell_scores, _ = problem.cell_scores(part, self._checked(params))
            score += problem.jacobian(part).T @ part.predictor.score(terms, cell_scores)
        return score

    @described(LIKELIHOOD)
    def score_obs(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of each cell's log-likelihood: cells × parameters."""
        checks.memory(2 * len(self.endog) * self.nparams, "the number of populations")
        problem, rows = self.problem, []
        for part in problem.parts.values():
            terms, cell_scores, _ = problem.cell_scores(part, self._checked(params))
            ages, years = (np.ones(size, dtype=bool) for size in part.known.shape)
            whole = Support(part.known, part.known, ages, ~ages, years, ages[:0])
            coordinates = Coordinates(part.predictor, whole)
            slopes = coordinates.jacobian(terms) @ coordinates.matrix.T @ problem.jacobian(part)
            rows.append((slopes.toarray() * cell_scores.reshape(-1, 1))[part.cells.used.ravel()])
        return np.vstack(rows)

    def _information(self, params: ArrayLike, observed: bool) -> np.ndarray:
        problem, values = self.problem, self._checked(params)
        first, *rest = (problem.information(p, values, observed) for p in problem.parts.values())
        return sum(rest, first).toarray()

    @described(LIKELIHOOD)
    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of the log-likelihood."""
        return -self._information(params, observed=True)

    @described(LIKELIHOOD)
    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the expected (Fisher) information."""
        return self._information(params, observed=False)

    @described(LIKELIHOOD)
    def predict(self, params: ArrayLike) -> dict[str, pd.DataFrame]:
        """Return each member's central death rates at `params`; NaN where not estimable."""
        problem, values = self.problem, self._checked(params)
        return {name: problem.rates(part, values) for name, part in problem.parts.items()}

    def __repr__(self) -> str:
        return f"<{self.name} model of {listed(list(self.mortality_data))}>"
