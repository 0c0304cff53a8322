from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import mortstat as ms
from mortstat.estimation.penalised.banded import BandedObjective
from mortstat.estimation.penalised.penalties import Penalty, spectrum
from mortstat.estimation.search import estimate
from mortstat.estimation.solver import maximise


def half_deviance(data, log_rates):
    deaths, mean = data.deaths.to_numpy(), data.exposures.to_numpy() * np.exp(log_rates)
    return np.sum(deaths * np.log(deaths / mean) - deaths + mean)


def test_a_penalised_lee_carter_matches_a_general_optimiser(small):
    fit = ms.LeeCarter(small).fit()._fit
    predictor, held = fit.problem.predictor, fit.constraints.matrix
    root = 100 * np.diff(np.eye(predictor.size)[predictor.positions.loadings[0]], 2, axis=0)
    free = linalg.null_space(held)
    values, vectors = spectrum(root @ free)
    penalty = Penalty(root, free @ vectors, values)
    found, _ = estimate(replace(fit.problem.objective, penalty=penalty), 50, fit.theta)

    def loss(move):
        theta = fit.theta + free @ move / 100
        static, (beta,), _, (kappa,), _ = predictor.split(theta)
        rough = 1e4 * np.sum(np.diff(beta, 2) ** 2)
        return half_deviance(small, static[:, None] + np.outer(beta, kappa)) + rough / 2

    best = optimize.minimize(loss, np.zeros(free.shape[1]))
    assert found.converged
    assert loss(np.zeros(free.shape[1])) > found.loss + 2
    assert found.loss == pytest.approx(best.fun, abs=1e-5)
    assert_allclose(found.theta, fit.theta + free @ best.x / 100, atol=1e-3)


def test_a_stiff_banded_penalty_leaves_each_ages_pooled_rate(small):
    ages, years = small.grid.shape
    changes = sparse.kron(sparse.identity(ages), np.diff(np.eye(years), axis=0))
    likelihood = ms.CBD(small, link="log").fit()._fit.likelihood
    for stiffness, expected in (
        (1e10, (small.deaths.sum(axis=1) / small.exposures.sum(axis=1)).repeat(years)),
        (0, small.rates.to_numpy().ravel()),
    ):
        design, penalty = sparse.identity(ages * years), stiffness * changes.T @ changes
        found = maximise(
            BandedObjective(likelihood, design, penalty), np.full(ages * years, -3.0), 50, 1e-6
        )
        assert_allclose(np.exp(found.theta), expected, rtol=1e-4)


def test_a_banded_fit_reports_its_penalised_loss_at_a_stationary_point(small):
    ages, years = small.grid.shape
    changes = sparse.kron(sparse.identity(ages), np.diff(np.eye(years), axis=0))
    likelihood = ms.CBD(small, link="log").fit()._fit.likelihood
    objective = BandedObjective(
        likelihood, sparse.identity(ages * years), 500 * changes.T @ changes
    )
    found = maximise(objective, np.full(ages * years, -3.0), 50)

    def loss(theta):
        logs = theta.reshape(ages, years)
        return half_deviance(small, logs) + 500 * np.sum(np.diff(logs) ** 2) / 2

    assert found.loss == pytest.approx(loss(found.theta))
    assert_allclose(optimize.approx_fprime(found.theta, loss), 0, atol=0.01)
