"""The estimators behind ``fit(method=...)``, and what to say when one fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from statsmodels.base.model import LikelihoodModel

from mortstat.actuarial.closing import Closing, kannisto
from mortstat.actuarial.survival import life_expectancies
from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data.grid import Grid
from mortstat.data.surface import has_exposures
from mortstat.estimation import classical
from mortstat.estimation.constraints import identify
from mortstat.estimation.covariance import constrained_root
from mortstat.estimation.objective import TermsObjective
from mortstat.estimation.search import Search, estimate, with_best_dispersion
from mortstat.estimation.solver import Maximum, Point, maximise
from mortstat.fitting import derivatives
from mortstat.fitting.covariance import constraint_rows
from mortstat.fitting.problem import Problem
from mortstat.fitting.smoothness import Smoothness, smooth

Method: TypeAlias = Literal[
    "newton", "svd", "lee-miller", "bms", "ols", "bfgs", "lbfgs", "cg", "ncg", "powell", "nm"
]
Callback: TypeAlias = Callable[[np.ndarray], object]

_OPTIONS = {
    "newton": (),
    "svd": ("match_deaths",),
    "lee-miller": (),
    "bms": (),
    "ols": (),
    "bfgs": ("gtol", "norm"),
    "lbfgs": ("pgtol", "factr", "m", "maxfun"),
    "cg": ("gtol", "norm"),
    "ncg": ("avextol",),
    "powell": ("xtol", "ftol", "maxfun"),
    "nm": ("xtol", "ftol", "maxfun"),
}
# The variants of "svd" that are named methods of forecasting.
VARIANTS = {"lee-miller": "Lee and Miller's method", "bms": "Booth, Maindonald and Smith's method"}
CLASSICAL = {"svd": "singular value decomposition", "ols": "least squares", **VARIANTS}
BMS_YEARS = 20
# General optimisers are held to the same test of the score, at 0.001 of log-likelihood.
_OPTIMIZER_TOLERANCE = 2e-3
_VANISHING = 30  # −η of a rate that is zero in all but name


@dataclass(frozen=True)
class Outcome:
    """Estimates that meet the constraints. `failure` is empty if they converged."""

    params: np.ndarray
    k: float
    method: str
    iterations: int
    failure: str
    shortfall: float
    options: dict[str, float]
    smoothness: Smoothness | None = None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Outcome:
        if state.get("smoothness"):
            state = state | {"smoothness": Smoothness(**state["smoothness"])}
        return cls(**state)


def _packed(problem: Problem, theta: np.ndarray) -> np.ndarray:
    return problem.pack(theta, with_best_dispersion(problem.objective, theta).likelihood.dispersion)


def identified(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The parameters that stand for θ under the constraints."""
    return _packed(
        problem, identify(problem.predictor, problem.support, theta, problem.convention)[0]
    )


def _crude_eta(problem: Problem, method: str, needed: np.ndarray) -> np.ndarray:
    """The link of each rate, for an estimator that needs it in these cells."""
    data, rates, known = problem.data, problem.data.rates.to_numpy(), problem.cells.deaths > 0
    if problem.declaration.classical_method != ("svd" if method in VARIANTS else method):
        family = "CBD and models like it" if method == "ols" else "Lee-Carter models"
        raise ValueError(f"method={method!r} is for {family}, not {problem.name}.")
    if method in VARIANTS and has_exposures(data):  # no deaths count as half a death
        halves = problem.support.live & ~known & ~problem.support.flat_ages[:, None]
        rates = np.divide(0.5, data.central_exposures.to_numpy(), rates.copy(), where=halves)
        known = known | halves
    if len(holes := np.argwhere(~known & needed)):
        row, column = holes[0]
        other = "Use the default method, or select" if has_exposures(data) else "Select"
        fault = "have no deaths" if method == "ols" else "have no deaths or are left out"
        if method in VARIANTS and has_exposures(data):
            fault = "have no exposure, are left out or lie at an age with no deaths"
        raise DataError(
            f"method={method!r} takes the log of every rate, and {len(holes)} cells {fault}, the "
            f"first at age {data.ages[row]} in {data.years[column]}. {other} ages and years "
            "without them."
        )
    return problem.likelihood.link.eta(np.where(needed, rates, 1))


def _by_least_squares(problem: Problem) -> Maximum:
    crude = _crude_eta(problem, "ols", problem.cells.used)
    weights = problem.likelihood.weighted(problem.support.live.astype(float))
    return classical.fit_by_least_squares(problem.objective, crude, weights)


def _life_expectancy(grid: Grid, rates: np.ndarray) -> np.ndarray:
    """Each year's at the youngest age, as `mortstat.life_table` has it."""
    closing = Closing(grid, "kannisto")
    ages = closing.ages(int(grid.ages[0]))
    yearly, closed = rates[grid.age_positions(ages)], ages >= closing.first_closed
    if closed.any():
        yearly[closed] = kannisto(*closing.fit(rates[closing.window]), ages[closed, None])
    infant = closing.starts_in_infancy(ages[0])
    return life_expectancies(closing.floored(ages, yearly), infant, closing.open_ended)[0]


def _second_stage(problem: Problem, method: str) -> classical.Gap:
    if method != "lee-miller":
        problem.require_exposures("match_deaths=True" if method == "svd" else "method='bms'")
        gap = classical.deaths_gap if method == "svd" else classical.score_gap
        return partial(gap, problem.likelihood)
    grid = problem.data.grid
    observed = _life_expectancy(grid, problem.data.rates.fillna(1).to_numpy())
    return lambda rate, _: np.log(_life_expectancy(grid, rate) / observed)


def _to_decompose(problem: Problem, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The crude η, and the years that have it."""
    years = problem.cells.used.sum(axis=0) > 0
    crude = _crude_eta(problem, method, years)
    if problem.weights is not None and np.ptp(problem.weights[:, years]):
        raise ValueError(
            f"method={method!r} weights all cells equally. Use method='newton', or no weights."
        )
    return crude, years


def _by_svd(problem: Problem, method: str, match_deaths: bool = True) -> Maximum:
    crude, years = _to_decompose(problem, method)
    gap = _second_stage(problem, method) if checks.flag("match_deaths", match_deaths) else None
    return classical.fit_by_svd(problem.objective, crude, years, gap)


def most_linear_start(problem: Problem) -> int:
    """Booth, Maindonald and Smith's first year.

    Their mean deviances' degrees of freedom have the same ratio from any year, so they drop out.
    """
    crude, used = _to_decompose(problem, "bms")
    if problem.covariates:
        raise ValueError("method='bms' seeks a straight κ, and takes no exog. Use method='svd'.")
    grid, gap, ratios = problem.data.grid, _second_stage(problem, "bms"), {}
    least = max(-(-BMS_YEARS // grid.step), problem.predictor.indexes + 2)
    for first in grid.years[used][: 1 - least].tolist():
        years = used & (grid.years >= first)
        theta = classical.fit_by_svd(problem.objective, crude, years, gap).theta
        ratios[first] = classical.nonlinearity(problem.objective, theta, years, grid.years)
    return min(ratios, key=ratios.__getitem__, default=int(grid.years[0]))


class _InStandardErrors(LikelihoodModel):
    """The likelihood about θ, in units in which statsmodels' optimisers can converge."""

    def __init__(self, problem: Problem, theta: np.ndarray) -> None:
        super().__init__(np.zeros(1))  # `fit` divides by the length, which would move tolerances
        theta, constraints = identify(problem.predictor, problem.support, theta, problem.convention)
        start, size = _packed(problem, theta), problem.coordinates.size
        fisher = derivatives.information(problem, start, observed=False)[:size, :size]
        self._root = constrained_root(fisher, constraint_rows(problem, constraints)[:, :size])
        self._problem, self._start, self._size = problem, start[:size], size
        self._origin = derivatives.loglikeobs(problem, start)

    def params_at(self, units: np.ndarray) -> np.ndarray:
        theta = self._problem.coordinates.theta(self._start + self._root @ units)
        return _packed(self._problem, theta)

    def loglike(self, units: np.ndarray) -> float:
        return (derivatives.loglikeobs(self._problem, self.params_at(units)) - self._origin).sum()

    def score(self, units: np.ndarray) -> np.ndarray:
        return derivatives.score(self._problem, self.params_at(units))[: self._size] @ self._root

    def hessian(self, units: np.ndarray) -> np.ndarray:
        information = derivatives.information(self._problem, self.params_at(units), True)
        return -self._root.T @ information[: self._size, : self._size] @ self._root


def _by_optimizer(
    problem: Problem, theta: np.ndarray, callback: Callback | None, **settings: object
) -> tuple[Maximum, TermsObjective]:
    model = _InStandardErrors(problem, theta)
    fit = model.fit(
        np.zeros(model._root.shape[1]),
        callback=callback and (lambda units: callback(model.params_at(units))),
        skip_hessian=True,
        warn_convergence=False,
        **settings,
    )
    theta, likelihood = problem.unpack(model.params_at(fit.params))
    objective = replace(problem.objective, likelihood=likelihood)
    found = maximise(objective, theta, 0, _OPTIMIZER_TOLERANCE)
    iterations = int(fit.mle_retvals.get("iterations", fit.mle_retvals.get("gcalls", 0)))
    return replace(found, theta=theta, iterations=iterations), objective


def _off_the_saddle(problem: Problem, start: np.ndarray) -> np.ndarray:
    """Return θ. With a loading and its index both zero, the score is zero and nothing moves."""
    predictor = problem.predictor
    terms = predictor.split(problem.unpack(start)[0])
    loadings = [*terms.loadings, terms.cohort_loading]
    for power, (loading, function) in enumerate(
        zip(loadings, predictor.functions[1:], strict=True)
    ):
        if function.free is not None and not loading.any():
            loading[:] = function.free * np.linspace(1, 2, len(loading)) ** power
    return predictor.join(terms)


def _failure(problem: Problem, found: Maximum, method: str) -> str:
    predictor = problem.predictor
    if found.converged:
        return ""
    if method == "svd":
        return (
            "Some year's deaths could not be matched. Try match_deaths=False, or method='newton'."
        )
    if method in VARIANTS:
        return "Some year's κ could not be adjusted. Try method='newton'."
    stopped = f"The score is not zero after {found.iterations} iterations"
    if method != "newton":
        return f"{stopped} of {method}. Raise maxiter, or use the default method."
    if Point(problem.objective, found.theta).extreme > _VANISHING:
        return (
            "No finite maximum was found: there are so few deaths that the likelihood keeps "
            "rising as the rates of some cells with none fall to zero. Group the ages, leave out "
            "the thinnest, or use a model without free loadings, such as CBD or APC."
        )
    if found.runaway and predictor.static_can_cancel:
        return (
            "No finite maximum was found: the likelihood keeps rising as the static age term grows "
            "without bound and a period term cancels it. Use a free level for each age."
        )
    if problem.declaration.penalties:
        return f"{stopped}. Raise maxiter or the smoothing, or leave out ages with very few deaths."
    if not (predictor.bilinear and predictor.cohorts):
        return f"{stopped}. Raise maxiter, or leave out ages with very few deaths."
    cause = (
        "No finite maximum was found: the likelihood keeps rising as the cohort index grows "
        "without bound and the other terms cancel it"
        if found.runaway
        else f"{stopped}, most likely on a ridge with no finite maximum"
    )
    cohort, remedies = predictor.functions[-1], ["clip=3", "other ages or years"]
    if cohort.basis is not None:
        remedies = ["a fixed xc", "M6"]
    elif predictor.free_factors:
        if cohort.estimated:
            remedies.insert(0, "cohort_loading='constant'")
        if predictor.restriction is None:
            remedies.insert(0, "RenshawHaberman's cohort_trend=False")
    return f"{cause}. Try {', '.join(remedies[:-1])} or {remedies[-1]}."


def _by_penalty(
    problem: Problem,
    theta: np.ndarray | None,
    maxiter: int,
    watch: Callback | None,
    scale: str | float | None,
) -> Outcome:
    if theta is not None:
        theta = identify(problem.predictor, problem.support, theta, problem.convention)[0]
    model, cells = problem.smoothable.watched(watch), int(problem.counted.sum())
    asked = problem.declaration.smoothing
    fit, smoothness = smooth(model, problem.name, asked, cells, theta, maxiter, scale)
    params = problem.pack(fit.found.theta, fit.objective.likelihood.dispersion)
    k, failure = fit.dimension + problem.has_dispersion, _failure(problem, fit.found, "newton")
    return Outcome(params, k, "newton", fit.found.iterations, failure, 0.0, {}, smoothness)


def run_estimator(
    problem: Problem,
    start: np.ndarray | None,
    method: str,
    maxiter: int | None,
    disp: bool,
    callback: Callback | None,
    options: dict[str, Any],
    scale: str | float | None = None,
) -> Outcome:
    """Estimate by `method`, then impose the constraints."""
    checks.choice("method", method, _OPTIONS)
    unusable = options.keys() - set(_OPTIONS[method])
    if start is not None and method in CLASSICAL:
        unusable.add("start_params")
    if unusable:
        raise TypeError(f"fit(method={method!r}) takes no keyword {min(unusable)!r}.")
    if method not in CLASSICAL:
        problem.require_exposures(f"method={method!r}")
    elif method == "svd" and not has_exposures(problem.data):
        options = {"match_deaths": False, **options}
    if maxiter is None:
        maxiter = 200 if method == "newton" else 2000
    maxiter, predictor = checks.integer("maxiter", maxiter, 0), problem.predictor
    theta = None if start is None else _off_the_saddle(problem, start)
    watch = callback and (lambda theta: callback(identified(problem, theta)))
    if problem.declaration.penalties:
        if method != "newton":
            raise ValueError(f"method={method!r} knows no penalty. Use the default method.")
        return _by_penalty(problem, theta, maxiter, watch, scale)
    if method == "newton":
        objective = replace(problem.objective, watch=watch) if watch else problem.objective
        found, objective = estimate(objective, maxiter, theta)
    elif method in CLASSICAL:
        found = (
            _by_least_squares(problem) if method == "ols" else _by_svd(problem, method, **options)
        )
        objective = with_best_dispersion(problem.objective, found.theta)
    else:
        theta = Search(problem.objective, 0).start(predictor) if theta is None else theta
        settings = {"method": method, "maxiter": maxiter, "disp": disp, **options}
        found, objective = _by_optimizer(problem, theta, callback, **settings)
    theta, constraints = identify(
        predictor, problem.support, found.theta, problem.convention, found.factor
    )
    k = problem.coordinates.size - len(constraints.rows)
    if found.rank < k and method == "newton" and not predictor.bilinear:
        # The constraints of a linear model are exact, so the solver took a faint direction for
        # a redundant one.
        found, objective = estimate(objective, maxiter, theta, rank=k)
        found = replace(found, converged=found.converged and found.rank == k)
        theta, _ = identify(predictor, problem.support, found.theta, problem.convention)
    elif predictor.free_factors and not predictor.has_ridge:
        k = min(k, found.rank)  # sparse cells can leave a loading open
    return Outcome(
        problem.pack(theta, objective.likelihood.dispersion),
        int(k) + problem.has_dispersion,
        method,
        found.iterations,
        _failure(problem, found, method),
        found.shortfall,
        options,
    )
