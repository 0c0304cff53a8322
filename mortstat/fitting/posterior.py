"""A model's posterior, as rows of the parameters that users see.

A row holds a fit's terms, the drifts, the steps' standard deviations and correlations, the cohort
index's ρ and σ, and the dispersion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from mortstat.base.errors import DataError, Unsupported
from mortstat.estimation.bayes import laplace
from mortstat.estimation.bayes.priors import Prior, Variances
from mortstat.estimation.constraints import identify
from mortstat.estimation.search import Search
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem

_MOST_INDEXES, _MOST_PARAMETERS, _LEAST_YEARS = 5, 2000, 3
_PAIRS = 100  # of draws that paths carry
_LEAST_NODES = 20  # what their weights must be worth
_MOST_MISFIT = 1.5


def with_priors(problem: Problem, overdispersed: bool) -> Problem:
    """The problem that `fit_posterior` takes, or the reason that there is none."""
    name, predictor = problem.name, problem.predictor
    problem.require_exposures("fit_bayes")
    if problem.declaration.penalties:
        raise Unsupported(
            f"The smoothing of {name} is a prior of its own, and fit_bayes puts a random walk in "
            "its place. Use fit(), or a model without smoothing."
        )
    if (cohort := predictor.functions[-1]).estimated:
        remedy = "Give xc" if cohort.free is None else "Use a constant cohort loading"
        raise Unsupported(
            f"{name} estimates its cohort loading, which bends the posterior too far from normal "
            f"for a Laplace approximation. {remedy}, or use fit() and its bootstrap."
        )
    if overdispersed and problem.family == "binomial":
        raise Unsupported(
            "Overdispersion makes Poisson deaths negative binomial, and has no binomial form here. "
            "Leave it out, or use family='poisson'."
        )
    if predictor.indexes > _MOST_INDEXES or predictor.size > _MOST_PARAMETERS:
        raise ValueError(
            f"fit_bayes takes at most {_MOST_INDEXES} period indexes and {_MOST_PARAMETERS:,} "
            f"parameters, and {name} has {predictor.indexes} and {predictor.size:,}. Select fewer "
            "ages or years, or lower the number of terms."
        )
    if not overdispersed and problem.family == "negbin":
        raise ValueError("family='negbin' is overdispersed. Leave out one of the two.")
    family = "negbin" if overdispersed else problem.family
    found = Problem(
        problem.data, problem.declaration, problem.counting._replace(family=family), True
    )
    if (years := found.support.years.sum()) < _LEAST_YEARS:
        raise DataError(
            f"fit_bayes needs at least {_LEAST_YEARS} years, and there are {years}. Select more."
        )
    return found


class _Model:
    """The likelihood with its priors, and the way from their coordinates to rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        predictor, support, grid = problem.predictor, problem.support, problem.data.grid
        theta = Search(problem.objective, 0).start(predictor)
        start = predictor.split(identify(predictor, support, theta, problem.convention)[0])
        shares = problem.likelihood.weighted(problem.likelihood.deaths).sum(axis=1) + 1
        shares /= shares[support.ages].sum()
        self.periods = grid.horizons(grid.years)
        self.prior = Prior(
            predictor,
            support,
            problem.convention,
            start,
            shares,
            self.periods,
            problem.has_dispersion,
        )
        self.joint = laplace.Joint(problem.likelihood, predictor, self.prior)
        self.start = self._scaled(predictor.join(start)[None], shares)[0][0]

    def _scaled(self, theta: np.ndarray, over: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make a lone free loading sum to 1 `over` some weights, and say how κ has grown."""
        predictor = self.problem.predictor
        if not predictor.free_factors or self.prior.from_data:
            return theta, np.ones(len(theta))
        loading, index = predictor.positions.loadings[0], predictor.positions.kappa[0]
        growth = theta[:, loading] @ over
        theta[:, loading] /= growth[:, None]
        theta[:, index] *= growth[:, None]
        return theta, growth

    def rows(self, u: np.ndarray, h: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """`normals` place each drift given the rest, beside which its prior is as good as flat."""
        problem, count = self.problem, self.prior.count
        theta, growth = self._scaled(self.prior.theta(u), problem.support.ages * 1.0)
        steps, rho, sigma, dispersion = self.prior.variances(h)
        steps = steps * growth[:, None, None] ** 2
        ends = np.flatnonzero(problem.support.years)[[0, -1]]
        span = np.ptp(self.periods[ends])
        drift = np.diff(problem.predictor.split(theta).kappa[:, :count, ends])[..., 0] / span
        drift += np.einsum("nij,nj->ni", np.linalg.cholesky(steps / span), normals)
        spread, (i, j) = np.sqrt(np.einsum("nii->ni", steps)), np.triu_indices(count, 1)
        correlations = steps[:, i, j] / (spread[:, i] * spread[:, j])
        parts = [problem.coordinates.params(theta), drift, spread, correlations]
        parts += [rho, sigma] * bool(len(problem.births)) + [dispersion] * problem.has_dispersion
        return np.column_stack(parts)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of a problem `with_priors`.

    `mean` is a row, and `carried` are the rows that paths carry. `centre`, `mode`, `nodes` and
    `weights` give any more draws. `log_evidence` is NaN where the priors rest on the data.
    """

    problem: Problem
    mean: np.ndarray
    carried: np.ndarray
    centre: np.ndarray
    mode: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    log_evidence: float
    dimension: float
    failure: str = ""

    @cached_property
    def _model(self) -> _Model:
        return _Model(self.problem)

    @cached_property
    def _expansion(self) -> laplace.Expansion:
        return laplace.Expansion(self._model.joint, self.centre, self.mode)

    def draws(self, count: int, rng: np.random.Generator, mirrored: bool = False) -> np.ndarray:
        return _draws(self._model, self._expansion, self.nodes, self.weights, count, rng, mirrored)

    @cached_property
    def fit(self) -> Fit:
        """The posterior means."""
        size = self.problem.coordinates.size
        params = np.append(self.mean[:size], self.mean[-1:] if self.problem.has_dispersion else [])
        return Fit(self.problem, Outcome(params, self.dimension, "bayes", 0, self.failure, 0.0, {}))

    @property
    def names(self) -> list[str]:
        problem = self.problem
        indexes = [f"kappa{i + 1}" for i in range(problem.predictor.indexes)]
        names = problem.parameter_names()[: problem.coordinates.size]
        names += [f"{kind}[{index}]" for kind in ("drift", "sigma") for index in indexes]
        names += [f"corr[{i},{j}]" for i, j in combinations(indexes, 2)]
        names += ["rho[gamma]", "sigma[gamma]"] * bool(len(problem.births))
        return names + ["dispersion"] * problem.has_dispersion

    def theta(self, rows: np.ndarray) -> np.ndarray:
        return self.problem.coordinates.theta(rows[:, : self.problem.coordinates.size])

    def variances(self, row: np.ndarray) -> Variances:
        count = self.problem.predictor.indexes
        pairs, rest = np.triu_indices(count, 1), row[self.problem.coordinates.size + count :]
        spread, correlations, rest = np.split(rest, [count, count + len(pairs[0])])
        steps = np.eye(count)
        steps[pairs] = steps[pairs[::-1]] = correlations
        rho, sigma = rest[:2] if len(self.problem.births) else np.zeros(2)
        return Variances(
            steps * np.outer(spread, spread), rho, sigma, row[-1] * self.problem.has_dispersion
        )


def _draws(
    model: _Model,
    expansion: laplace.Expansion,
    nodes: np.ndarray,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    mirrored: bool,
) -> np.ndarray:
    """If `mirrored`, each is followed by its opposite, so that their mean is the posterior's."""
    h, means, deviations = laplace.draw(expansion, nodes, weights, count, rng)
    normals = rng.standard_normal((count, model.prior.count))
    rows = [model.rows(means + s * deviations, h, s * normals) for s in (1, -1)[: 1 + mirrored]]
    return np.stack(rows, axis=1).reshape(-1, rows[0].shape[1])


def _failure(found: Posterior, converged: bool) -> str:
    fit, predictor, k = found.fit, found.problem.predictor, found.dimension
    etas = (predictor.eta(predictor.split(theta)) for theta in found.theta(found.carried))
    # Draws from a normal posterior fit worse than their mean by k in deviance. Off a curved ridge
    # they fit far worse.
    losses = [fit.likelihood.half_deviances(eta).sum() for eta in (fit.eta, *etas)]
    if not converged:
        cause = "No mode of the posterior was found."
    elif found.nodes.size and 1 / np.sum(found.weights**2) < _LEAST_NODES:
        cause = "The variances' posterior is too far from normal to integrate over."
    elif 2 * (np.mean(losses[1:]) - losses[0]) > _MOST_MISFIT * (k + 2):
        cause = "The posterior is too far from normal: its draws do not fit the deaths."
    else:
        return ""
    if predictor.bilinear:
        return f"{cause} Use a model without free loadings, such as APC or Plat."
    return f"{cause} Use a smaller model, or leave out ages with very few deaths."


def fit_posterior(problem: Problem) -> Posterior:
    model = _Model(problem)
    expansion, root, converged = laplace.find_mode(model.joint, model.start)
    nodes, weights, u, evidence = laplace.integrate(expansion, root)
    still = np.zeros((len(nodes), model.prior.count))
    mean = weights @ model.rows(np.tile(u, (len(nodes), 1)), nodes, still)
    carried = _draws(model, expansion, nodes, weights, _PAIRS, np.random.default_rng(0), True)
    evidence = np.nan if model.prior.from_data else evidence
    point, k = (expansion.centre, expansion.mode), expansion.dimension
    found = Posterior(problem, mean, carried, *point, nodes, weights, evidence, k)
    return replace(found, failure=_failure(found, converged))
