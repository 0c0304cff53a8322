"""The models of a group that are fitted by joint maximum likelihood."""

from __future__ import annotations

from functools import reduce
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError
from mortstat.base.workers import one_blas_thread
from mortstat.estimation.likelihoods import Poisson
from mortstat.estimation.links import LINKS
from mortstat.estimation.pooled import PooledObjective, estimable
from mortstat.estimation.solver import Point, maximise
from mortstat.fitting.cells import select_cells
from mortstat.fitting.covariance import Scale
from mortstat.forecast.group import Group
from mortstat.forecast.members import read_group, require_same_groups, shared_labels
from mortstat.models.groups.model import (
    GROUP,
    GROUP_FITTING,
    MAXITER,
    Covariance,
    GroupModel,
    GroupOutcome,
)
from mortstat.models.groups.problem import GroupProblem, Part, Term
from mortstat.models.groups.results import GroupResults, reported

_VANISHING = 30  # −η of a rate that is zero in all but name


class PooledModel(GroupModel):
    """One loading and one index for each member, of which at least one is shared.

    Members may have different ages and years: each is fitted on its own cells.
    """

    _own_loadings = _own_indexes = False
    _outlook: str

    def __init__(self, group: Group) -> None:
        members = read_group(group)
        grids = {name: data.grid for name, data in members.items()}
        require_same_groups(grids)
        shared_labels(grids, "years", 3)
        if not self._own_loadings:
            shared_labels(grids, "ages", 2)
        ages = reduce(np.union1d, (grid.ages for grid in grids.values()))
        years = reduce(np.union1d, (grid.years for grid in grids.values()))
        cells = {name: select_cells(data, "poisson", None, 0) for name, data in members.items()}
        deaths, exposures = np.zeros((2, len(members), len(ages), len(years)))
        for i, (name, grid) in enumerate(grids.items()):
            at = i, ages.searchsorted(grid.ages)[:, None], years.searchsorted(grid.years)
            deaths[at], exposures[at] = cells[name].deaths, cells[name].exposures
        free = estimable(deaths, self._own_loadings, self._own_indexes)
        live = free.levels[:, :, None] & free.indexes[:, None, :]
        self._objective = PooledObjective(
            Poisson(deaths, exposures * live, None, LINKS["log"]), free
        )

        def terms(symbols: tuple[str, str], axis: str, masks: np.ndarray) -> list[Term]:
            labels, (shared, own) = ages if axis == "age" else years, symbols
            if len(masks) == 1:
                return [Term(shared, "", axis, labels[masks[0]])] * len(members)
            return [Term(own, n, axis, labels[m]) for n, m in zip(members, masks, strict=True)]

        levels = terms(("", "alpha"), "age", free.levels)
        loadings = terms(("B", "beta"), "age", free.loadings)
        indexes = terms(("K", "kappa"), "year", free.indexes)
        parts = {}
        for i, (name, data) in enumerate(members.items()):
            if not len(loadings[i].labels) or len(indexes[i].labels) < 2:
                raise DataError(
                    f"{name} has too few deaths for {type(self).__name__}: no age has any in two "
                    "years. Leave it out, or fit it with Relative."
                )
            parts[name] = Part(data, cells[name], levels[i], [(loadings[i], indexes[i])])
        self._attach(GroupProblem(parts, levels + loadings + indexes))

    def _theta(self, params: np.ndarray) -> np.ndarray:
        free = self._objective.free.joined()
        theta = np.zeros((len(free), *params.shape[1:]))
        theta[free] = params
        return theta

    def _estimate(
        self, method: str, maxiter: int = MAXITER, start: np.ndarray | None = None
    ) -> GroupOutcome:
        objective = self._objective
        with one_blas_thread():
            found = maximise(objective, objective.start() if start is None else start, maxiter)
        failure = ""
        if not found.converged:
            failure = f"The score is not zero after {found.iterations} iterations. Raise maxiter."
            if Point(objective, found.theta).extreme > _VANISHING:
                failure = (
                    "No finite maximum was found: the likelihood keeps rising as the rates of some "
                    "cells with no deaths fall to zero. Group the ages, or leave out the thinnest."
                )
        params = objective.identified(found.theta)[objective.free.joined()]
        return GroupOutcome(params, method, found.iterations, failure)

    @described(GROUP_FITTING)
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: Literal["newton"] = "newton",
        maxiter: int = MAXITER,
        disp: bool = False,
        *,
        scale: Scale = None,
    ) -> GroupResults:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start.
        method : {"newton"}
            mortstat's structured solver.

        Returns
        -------
        GroupResults

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit(scale="X2")
        >>> res.converged, round(res.scale, 1)
        (True, 2.6)
        """
        checks.choice("method", method, ["newton"])
        start = None if start_params is None else self._theta(self._checked(start_params))
        if start is not None:
            _, loadings, indexes = self._objective.free.like(start)
            if not (np.isfinite(start).all() and loadings.any() and np.ptp(indexes)):
                raise ValueError(
                    "start_params must be finite, with loadings and indexes not all 0."
                )
        return reported(
            self, self._estimate(method, checks.integer("maxiter", maxiter, 0), start), scale
        )

    def _covariance(self, params: np.ndarray, observed: bool) -> Covariance:
        objective, free = self._objective, self._objective.free.joined()
        point = Point(objective, self._theta(params))
        scores, weights = objective.likelihood.derivatives(point.rate)
        try:
            factor = objective.curvature(point, weights, scores if observed else None)(0.0, None, 0)
        except np.linalg.LinAlgError:
            factor = objective.curvature(point, weights)(0.0, None, 0)
        # The factor holds some coordinates still. Sliding along the redundant directions carries
        # its inverse to the model's own constraints.
        null, rows = objective.redundancy(point.theta)
        slide = np.linalg.solve(null @ rows.T, null)

        def columns(positions: np.ndarray) -> np.ndarray:
            places = np.flatnonzero(free)[positions]
            units = -rows.T @ slide[:, places]
            units[places, np.arange(len(places))] += 1
            solved = factor.solve(units)
            return (solved - slide.T @ (rows @ solved))[free]

        return Covariance(columns, rows[:, free])

    def _notes(self, method: str) -> list[str]:
        loading = "Σ beta = 1 on average over the members" if self._own_loadings else "Σ B = 1"
        index = "each Σ kappa = 0" if self._own_indexes else "Σ K = 0"
        return [f"Constraints: {loading}, {index}.", self._outlook]


@described(GROUP)
class CommonFactor(PooledModel):
    """ln m = α(x, i) + B(x) K(t): every member improves at the same pace at each age.

    Here x is the age, t the year and i the member. The constraints are ΣB = 1 and ΣK = 0.

    References
    ----------
    Li, N. and Lee, R. (2005). Coherent mortality forecasts for a group of populations. Demography
    42, 575–594.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
    >>> ms.CommonFactor(both).fit().df_model
    154
    """

    equation = "alpha(x, i) + B(x)·K(t)"
    _outlook = "The ratios between the members' rates never change, so their gaps have no risk."


@described(GROUP)
class JointKappa(PooledModel):
    """ln m = α(x, i) + β(x, i) K(t): one index drives all members.

    Here x is the age, t the year and i the member. The constraints are ΣK = 0, and Σβ = 1 on
    average over the members.

    References
    ----------
    Carter, L. R. and Lee, R. D. (1992). Modeling and forecasting US sex differentials in mortality.
    International Journal of Forecasting 8, 393–411.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
    >>> list(ms.JointKappa(both).fit().period_index)
    ['K']
    """

    equation = "alpha(x, i) + beta(x, i)·K(t)"
    _own_loadings = True
    _outlook = "The members' forecasts diverge wherever their loadings differ."


@described(GROUP)
class CommonAgeEffect(PooledModel):
    """ln m = α(x, i) + B(x) κ(t, i): one age pattern of improvement for all.

    Here x is the age, t the year and i the member. The constraints are ΣB = 1, and Σκ = 0 for each
    member.

    References
    ----------
    Kleinow, T. (2015). A common age effect model for the mortality of multiple populations.
    Insurance: Mathematics and Economics 63, 147–152.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
    >>> list(ms.CommonAgeEffect(both).fit().period_index)
    ['male:kappa', 'female:kappa']
    """

    equation = "alpha(x, i) + B(x)·kappa(t, i)"
    _own_indexes = True
    _outlook = (
        "Under the default random walks the members' forecasts diverge; "
        'fit_dynamics(period="vecm") can tie them together.'
    )
