"""Draws of a process's parameters, one set for each path."""

import numpy as np

from mortstat.dynamics import varma
from mortstat.dynamics.estimators.least_squares import Estimate, Regression
from mortstat.dynamics.estimators.levels import InLevels
from mortstat.dynamics.varma import Parameters

_REDRAWS = 50


def _is_stationary(ar: np.ndarray) -> np.ndarray:
    """Square each companion matrix until it shrinks or blows up: quicker than eigenvalues."""
    power = varma.companion(ar)
    stationary, undecided = np.zeros(len(ar), dtype=bool), np.arange(len(ar))
    for _ in range(24):
        size = np.einsum("cij,cij->c", power, power)
        stationary[undecided[size < 1]] = True
        still = (size >= 1) & (size < 1e40)
        if not still.any():
            break
        undecided, power = undecided[still], power[still]
        power = power @ power
    return stationary


def _wishart_factors(df: float, k: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return F with F F' inverse Wishart of identity scale, by Bartlett's decomposition."""
    lower = np.tril(rng.standard_normal((count, k, k)), -1)
    lower[:, range(k), range(k)] = np.sqrt(rng.chisquare(df - np.arange(k), (count, k)))
    return np.linalg.inv(lower).transpose(0, 2, 1)


def _in_levels(estimate: InLevels, inflation: np.ndarray, rng: np.random.Generator) -> Parameters:
    """A draw that stays explosive after many tries keeps the estimate."""
    spread, centre = varma.square_root(estimate.coefficient_cov), estimate.coefficients
    vectors, pending = np.tile(centre, (len(inflation), 1)), np.arange(len(inflation))
    for _ in range(_REDRAWS):
        errors = rng.standard_normal((len(pending), len(centre))) @ spread.T
        drawn, again = estimate.tamed(centre + inflation[pending] * errors)
        vectors[pending[~again]] = drawn[~again]
        if not len(pending := pending[again]):
            break
    return estimate.parameters_at(vectors)


def draw_roots(
    estimate: Estimate, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return roots of `count` inverse Wishart covariances, and each one's size against Σ's.

    With about as many series as years, or more, that distribution has no mean or does not exist.
    Only the size is then drawn, so that each series is as uncertain as it would be alone.
    """
    k, df = estimate.spec.k, estimate.df_resid.mean()
    if df <= 0:
        raise ValueError(
            f"{estimate.nobs:g} observations are too few to draw the covariance of {k} series. "
            "Use more years, or leave parameter_uncertainty off."
        )
    if df > k + 1:
        factors = _wishart_factors(df, k, count, rng)
    else:
        factors = _wishart_factors(df, 1, count, rng) * np.eye(k)
    factors = np.sqrt(estimate.divisor.mean()) * factors
    inflation = np.sqrt((factors**2).sum(axis=(1, 2)) / k)[:, None]
    return varma.square_root(estimate.parameters.sigma) @ factors, inflation


def draw(estimate: Estimate, count: int, rng: np.random.Generator) -> tuple[Parameters, np.ndarray]:
    """Return `count` sets of coefficients, and a root of each one's innovation covariance.

    For the random walk this is the posterior under Jeffreys' prior. Otherwise the covariance is
    inverse Wishart all the same, and the coefficients are normal, in proportion to its size.
    """
    spec, fitted = estimate.spec, estimate.parameters
    roots, inflation = draw_roots(estimate, count, rng)
    if isinstance(estimate, InLevels):
        return _in_levels(estimate, inflation, rng), roots
    centre = spec.pack(fitted)
    vectors = np.tile(centre, (count, 1))
    if isinstance(estimate, Regression):
        normals = rng.standard_normal((count, *fitted.beta.shape))
        spread = varma.square_root(estimate.solver @ estimate.solver.T)
        errors = spread @ normals @ roots.transpose(0, 2, 1)
        vectors[:, : estimate.lag_places.start] += errors[:, spec.effects].reshape(count, -1)
        return spec.unpack(vectors), roots

    size = estimate.lag_places.stop
    if np.isnan(estimate.cov).any():
        raise ValueError(
            "This process has no standard errors, so its parameters cannot be drawn. "
            "Choose a smaller order, or leave parameter_uncertainty off."
        )
    spread = varma.square_root(estimate.cov[:size, :size])
    scale = estimate.sample.scale(spec.d)
    pending = np.arange(count)
    for _ in range(_REDRAWS):
        errors = rng.standard_normal((len(pending), size)) @ spread.T
        vectors[pending, :size] = centre[:size] + inflation[pending] * errors
        pending = pending[
            ~_is_stationary(spec.unpack(vectors[pending]).ar * scale / scale[:, None])
        ]
        if not len(pending):
            return spec.unpack(vectors), roots
    # An explosive estimate may have no stationary neighbour: pull its roots inside instead.
    drawn = spec.unpack(vectors)
    drawn.ar[pending] = varma.damped(drawn.ar[pending], 0.999 / varma.radius(drawn.ar[pending]))
    return drawn, roots
