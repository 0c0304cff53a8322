"""Each year's log rates as a smooth curve in age, which rises through old age."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls

from mortstat.actuarial.closing import THIN_AGE
from mortstat.data.open_group import has_wide_open_group
from mortstat.data.shocks import counts
from mortstat.data.surface import MortalityData, has_exposures
from mortstat.estimation.likelihoods import Poisson
from mortstat.estimation.links import LINKS
from mortstat.fitting.cells import sets_infants_apart
from mortstat.models.smooth.axes import Axis

RISING_FROM = 65
# Knots are even in this power of age, so that they crowd where the curve bends.
_POWER, _AGES_IN_SEGMENT, _LEAST_SEGMENTS = 0.4, 4, 10
# From this age the scale closes up over so many years, and a straight line on it levels off much
# as Kannisto's curve does. That is what the ages with next to no deaths follow.
_LEVELLING_FROM, _LEVELLING = 90, 15
# As multiples of the mean deaths in a cell, the smoothest first.
_PENALTIES = 10 ** np.arange(3, -3.5, -0.5)
# A faint pull to the curve of all years, in deaths, keeps a rate with no deaths behind it finite.
_PULL = 0.05
_MAXITER, _TOLERANCE = 50, 1e-5


class Curves(NamedTuple):
    """Ages × years of ln m, NaN in a year that has no curve, and their effective dimension."""

    eta: np.ndarray
    dimension: float
    converged: bool


def sound_ages(data: MortalityData) -> np.ndarray:
    """The ages that have deaths, less any thin ones at the top of a wider range."""
    dying, young = counts(data)[0].any(axis=1), data.grid.ages <= THIN_AGE
    return dying & (young | (2 * np.sum(dying & young) <= dying.sum()))


def curve_years(data: MortalityData) -> np.ndarray:
    """The years with deaths, and with rates at half the ages or more."""
    deaths, exposures = (each[sound_ages(data)] for each in counts(data))
    return deaths.any(axis=0) & (2 * (exposures > 0).sum(axis=0) >= len(deaths))


def _counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Rates alone are given the exposures of a life table, and so weighted by its deaths."""
    deaths, exposures = counts(data)
    if has_exposures(data):
        return deaths, exposures
    hazards = data.grid.widths * deaths.sum(axis=1) / exposures.sum(axis=1).clip(1)
    alive = data.grid.widths * np.exp(hazards / 2 - hazards.cumsum())
    return deaths * alive[:, None], exposures * alive[:, None]


def _basis(data: MortalityData, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The basis and the penalty. Infants and a wide open group lie on no curve, and stand apart."""
    top = int(has_wide_open_group(data))
    ages = data.grid.mid_ages[: len(deaths) - top]
    segments = max(int(np.ptp(ages)) // _AGES_IN_SEGMENT, min(len(ages), _LEAST_SEGMENTS))
    old = np.maximum(ages - _LEVELLING_FROM, 0)
    places = (ages - old + _LEVELLING * np.tanh(old / _LEVELLING)) ** _POWER
    axis = Axis.of_splines(places, segments, int(sets_infants_apart(data.grid, deaths)))
    margin = axis.margin()
    return block_diag(margin.basis, np.eye(top)), np.pad(margin.root.T @ margin.root, (0, top))


def _climb(
    basis: np.ndarray, penalty: np.ndarray, cells: Poisson, start: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Newton's method in every year at once; the cells are years × ages.

    The penalty is on departures from `centre`. Return the coefficients, their information with
    and without the penalty, and whether the method converged.
    """
    theta, penalty = start, penalty + _PULL * np.eye(len(penalty))
    for _ in range(_MAXITER):
        scores, weights = cells.derivatives(np.exp(theta @ basis.T))
        information = (basis.T * weights[:, None]) @ basis
        score = scores @ basis - (theta - centre) @ penalty
        step = np.linalg.solve(whole := information + penalty, score[..., None])[..., 0]
        size = np.abs(step).max(axis=1, keepdims=True)
        theta = theta + step / np.maximum(size, 1)
        if size.max() < _TOLERANCE:
            break
    return theta, whole, information, bool(size.max() < _TOLERANCE)


def _rising(theta: np.ndarray, information: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The nearest coefficients, as `information` measures, at which no slope is negative."""
    if (slopes @ theta >= 0).all():
        return theta
    root = np.linalg.cholesky(information)
    normals = solve_triangular(root, slopes.T, lower=True)
    push = normals @ nnls(normals, -root.T @ theta, maxiter=50 * len(slopes))[0]
    return theta + solve_triangular(root.T, push)


def smooth_curves(data: MortalityData, years: np.ndarray) -> Curves:
    """Poisson P-splines in `years`, with one penalty, which generalised cross-validation picks.

    A year is drawn to the shape of all years together. Drawn to a straight line, a small
    population's would lose the dip of childhood and the hump of youth.
    """
    deaths, exposures = (each[:, years] for each in _counts(data))
    basis, gram = _basis(data, deaths)
    cells = Poisson(deaths.T, exposures.T, None, LINKS["log"])
    pooled = Poisson(deaths.sum(axis=1)[None], exposures.sum(axis=1)[None], None, LINKS["log"])
    level = np.full((1, len(gram)), np.log(deaths.sum() / exposures.sum()))
    centre = _climb(basis, deaths.mean() * gram, pooled, level, level)[0]
    theta, count, tried = centre.repeat(years.sum(), axis=0), cells.exposed.sum(), []
    for penalty in _PENALTIES * deaths.mean():
        theta, whole, information, converged = _climb(basis, penalty * gram, cells, theta, centre)
        dimension = np.einsum("tii->", np.linalg.solve(whole, information))
        score = cells.half_deviances(theta @ basis.T).sum() / max(count - dimension, 1e-6) ** 2
        tried.append((not converged, score, float(dimension), theta, whole))
    failed, _, dimension, theta, whole = min(tried, key=lambda each: each[:2])
    slopes = np.diff(basis[data.grid.ages >= RISING_FROM], axis=0)
    eta = np.full(data.grid.shape, np.nan)
    eta[:, years] = (
        basis @ np.array([_rising(*each, slopes) for each in zip(theta, whole, strict=True)]).T
    )
    return Curves(eta, dimension, not failed)
