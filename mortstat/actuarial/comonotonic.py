"""Quantiles without simulation, after Denuit, Haberman and Renshaw.

The paper's death rates are lognormal. Here each year's rate may be any smooth function of
Gaussian predictors, which takes in the logit link and the ages that Kannisto's curve closes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import factorial, ndtri

# Maps points of one standard normal to death rates, years × points.
_Scenarios = Callable[[np.ndarray], np.ndarray]

_NODES = 24
_STEP = 1e-5
_MAX_HAZARD = 100
_COARSE = np.linspace(-4.5, 4.5, 19)
_FINE = np.linspace(-6, 6, 4001)


@dataclass(frozen=True)
class GaussianRates:
    """The death rates that one life meets year by year, as functions of Gaussian predictors.

    The predictors are ``mean + loadings @ z``, where z is N(0, `cov`). Each year's rate rests on
    its own run of them, `sizes` long, and `rates` maps predictors × points to years × points.
    """

    mean: np.ndarray
    loadings: np.ndarray
    cov: np.ndarray
    sizes: np.ndarray
    rates: Callable[[np.ndarray], np.ndarray]

    def along(self, direction: np.ndarray) -> _Scenarios:
        """Move all the predictors together, by `direction` for each unit of one normal."""
        return lambda points: self.rates(self.mean[:, None] + np.outer(direction, points))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, giving zero for the years whose rate is known."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def _first_order(life: GaussianRates) -> np.ndarray:
    """Return each year's rate to first order, as loadings on z."""
    starts = np.cumsum(life.sizes) - life.sizes
    years = np.repeat(np.arange(len(starts)), life.sizes)
    places = np.arange(len(years)) - starts[years]
    # Years do not share predictors, so one nudge serves the same place in every year's run.
    nudges = _STEP * (places[:, None] == np.arange(life.sizes.max()))
    up, down = np.hsplit(life.rates(life.mean[:, None] + np.hstack([nudges, -nudges])), 2)
    slopes = (up - down)[years, places] / (2 * _STEP)
    return np.add.reduceat(slopes[:, None] * life.loadings, starts)


@cache
def _hermite_projection() -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, and the matrix from a function's values there to its Hermite coefficients."""
    nodes, weights = hermegauss(_NODES)
    weighted = hermevander(nodes, _NODES - 1) * (weights / weights.sum())[:, None]
    return nodes, weighted / factorial(np.arange(_NODES))


def _conditioned(marginals: _Scenarios, cov: np.ndarray) -> _Scenarios:
    """Replace each cumulative hazard by its mean given its own first-order part: the l-type.

    If U and Z are standard normals with correlation r, the k-th Hermite polynomial of U has the
    mean r^k He_k(Z) given Z. So one quadrature for each year serves every horizon.
    """
    with_sums = np.cumsum(cov, axis=1)
    sum_variances = np.maximum(np.cumsum(with_sums, axis=0).diagonal(), 0)
    scales = np.sqrt(np.outer(np.maximum(cov.diagonal(), 0), sum_variances))
    correlations = np.clip(_ratio(with_sums, scales), -1, 1)
    nodes, projection = _hermite_projection()
    powers = np.triu(np.ones_like(cov))
    hazards = []
    for coefficients in (marginals(nodes) @ projection).T:
        hazards.append(coefficients @ powers)
        powers *= correlations

    def rates(points: np.ndarray) -> np.ndarray:
        cumulative = np.transpose(hazards) @ hermevander(points, _NODES - 1).T
        return np.diff(np.clip(cumulative, 0, _MAX_HAZARD), axis=0, prepend=0)

    return rates


def _scenarios(life: GaussianRates, method: str) -> _Scenarios:
    with_z = life.loadings @ life.cov
    variances = np.maximum(np.einsum("ij,ij->i", with_z, life.loadings), 0)
    widest = variances.argmax()
    common = _ratio(with_z @ life.loadings[widest], np.sqrt(variances[widest]))
    if np.allclose(common**2, variances, rtol=0, atol=1e-10 * variances[widest]):
        # One normal drives every rate, so nothing needs approximating: the paper's (2.1).
        return life.along(common)

    linear = _first_order(life)
    cov = linear @ life.cov @ linear.T
    unit = _ratio(linear, np.sqrt(np.maximum(cov.diagonal(), 0))[:, None])
    marginals = life.along(np.einsum("ij,ij->i", with_z, np.repeat(unit, life.sizes, axis=0)))
    return marginals if method == "upper" else _conditioned(marginals, cov)


def quantiles(
    life: GaussianRates,
    value: Callable[[np.ndarray], np.ndarray],
    probs: np.ndarray,
    method: str,
) -> np.ndarray:
    """Return the u-type (``"upper"``) or l-type (``"lower"``) quantiles of `value`.

    `value` maps years × points of death rates to one number for each point.
    """
    scenarios = _scenarios(life, method)
    normal = ndtri(probs)
    coarse, rising, falling = np.split(
        value(scenarios(np.concatenate([_COARSE, normal, -normal]))),
        [len(_COARSE), len(_COARSE) + len(probs)],
    )
    changes = np.diff(coarse)
    if (changes <= 0).all():
        return falling
    if (changes >= 0).all():
        return rising
    # Loadings or correlations of both signs have made the value turn, and quantiles no longer
    # add. It is still a function of one normal, so its distribution follows by sorting.
    values = value(scenarios(_FINE))
    order = np.argsort(values)
    weights = np.exp(-(_FINE[order] ** 2) / 2)
    return np.interp(probs, (np.cumsum(weights) - weights / 2) / weights.sum(), values[order])
