"""The estimators that need rates only: Lee and Carter's decomposition, and least squares."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.objective import TermsObjective, fit_linear_terms
from mortstat.estimation.solver import Maximum, Point

_MAX_ROUNDS = 100

# From the fitted rates and the first loading, what a second stage brings to zero in each year.
Gap: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def fit_by_least_squares(
    objective: TermsObjective, crude_eta: np.ndarray, weights: np.ndarray
) -> Maximum:
    """Regress each year's `crude_eta` on the fixed loadings."""
    predictor = objective.predictor
    mixing = predictor.conditioning
    plain = predictor if mixing is None else predictor.with_mixed_loadings(mixing)
    theta = fit_linear_terms(
        plain, plain.split(np.zeros(plain.size)), crude_eta, 0 * weights, weights
    )
    theta = theta if mixing is None else predictor.mix_indexes(theta, mixing)
    return Maximum(theta, Point(objective, theta).loss, True, 0, predictor.size)


def fit_by_svd(
    objective: TermsObjective, crude_eta: np.ndarray, years: np.ndarray, gap: Gap | None
) -> Maximum:
    """Decompose the complete `years` of `crude_eta`, then move the first index to close `gap`."""
    likelihood, predictor = objective.likelihood, objective.predictor
    factors = predictor.indexes
    if predictor.offset is not None:
        crude_eta = crude_eta - predictor.offset
    static = crude_eta[:, years].mean(axis=1)
    rest, terms = crude_eta[:, years] - static[:, None], predictor.split(np.zeros(predictor.size))
    kappa = terms.kappa
    if predictor.known is not None:  # centred, so they leave the level alone
        terms.loadings[factors:] = np.linalg.lstsq(kappa[factors:, years].T, rest.T, rcond=None)[0]
        rest -= terms.loadings[factors:].T @ kappa[factors:, years]
    left, sizes, right = np.linalg.svd(rest, full_matrices=False)
    terms.static[:], terms.loadings[:factors] = static, left[:, :factors].T
    kappa[:factors, years] = sizes[:factors, None] * right[:factors]

    rounds, matched = 0, gap is None
    while gap is not None and not matched and rounds < _MAX_ROUNDS:
        eta, loading = predictor.eta(terms), terms.loadings[0][:, None]
        here, near = (
            gap(likelihood.link.rate(each), loading)[years] for each in (eta, eta + 1e-6 * loading)
        )
        matched = bool(np.abs(here).max() < 1e-12)
        kappa[0, years] -= np.clip(1e-6 * here / np.where(near == here, np.inf, near - here), -5, 5)
        rounds += 1
    theta = predictor.join(terms)
    return Maximum(theta, Point(objective, theta).loss, matched, rounds, predictor.size)


def deaths_gap(likelihood: Likelihood, rate: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Lee and Carter's: the log of fitted over actual deaths."""
    with np.errstate(invalid="ignore"):  # in the years with no cells
        return np.log(likelihood.mean(rate).sum(axis=0) / likelihood.deaths.sum(axis=0))


def score_gap(likelihood: Likelihood, rate: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Booth, Maindonald and Smith's: the score of κ, as a share of the year's deaths."""
    size = likelihood.weighted(likelihood.deaths * np.abs(loading)).sum(axis=0)
    return (likelihood.derivatives(rate)[0] * loading).sum(axis=0) / np.where(size > 0, size, 1)


def nonlinearity(
    objective: TermsObjective, theta: np.ndarray, years: np.ndarray, times: np.ndarray
) -> float:
    """The deviance in `years` if the first index ran straight at its drift, over its own."""
    predictor, terms = objective.predictor, objective.predictor.split(theta.copy())
    free, kappa, t = predictor.eta(terms), terms.kappa[0, years], times[years]
    terms.kappa[0, years] = kappa.mean() + (kappa[-1] - kappa[0]) / np.ptp(t) * (t - t.mean())
    straight, own = (
        objective.likelihood.half_deviances(eta)[:, years].sum()
        for eta in (predictor.eta(terms), free)
    )
    return float(straight / max(own, 1e-9))
