"""The estimators that need rates only: Lee and Carter's decomposition, and least squares."""

import numpy as np

from mortstat.estimation.objective import TermsObjective, fit_linear_terms
from mortstat.estimation.solver import Maximum, Point

_MAX_ROUNDS = 100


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
    objective: TermsObjective, crude_eta: np.ndarray, years: np.ndarray, match_deaths: bool
) -> Maximum:
    """Decompose the complete `years` of `crude_eta`, then match each year's total deaths."""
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

    deaths, rounds, matched = likelihood.deaths.sum(axis=0)[years], 0, not match_deaths
    while not matched and rounds < _MAX_ROUNDS:
        eta, nudge = predictor.eta(terms), 1e-6 * terms.loadings[0][:, None]
        here, near = (
            np.log(likelihood.mean(likelihood.link.rate(each)).sum(axis=0)[years] / deaths)
            for each in (eta, eta + nudge)
        )
        matched = bool(np.abs(here).max() < 1e-12)
        kappa[0, years] -= np.clip(1e-6 * here / np.where(near == here, np.inf, near - here), -5, 5)
        rounds += 1
    theta = predictor.join(terms)
    return Maximum(theta, Point(objective, theta).loss, matched, rounds, predictor.size)
