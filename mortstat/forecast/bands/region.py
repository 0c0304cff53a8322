"""Joint prediction regions for a pair of indexes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.data.frames import Labelled
from mortstat.forecast.bands.limits import inner_count, require_paths
from mortstat.graphics.distributions import draw_regions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ELLIPSE_VERTICES = 360
# Whether a positive correlation makes each more likely, or less.
_QUADRANTS = {"lower left": 1, "lower right": -1, "upper left": -1, "upper right": 1}
_WHO_IS_HURT = {"lower left": "annuity providers", "lower right": "life insurers"}


@dataclass(frozen=True, repr=False, eq=False)
class JointRegion:
    """A region that holds two indexes together in one future year.

    Attributes
    ----------
    vertices : DataFrame
        The boundary, anticlockwise; a column for each index.
    center : Series
        The best estimate.
    area : float
        In the indexes' units.
    quadrants : Series
        The probability of each quadrant around the best estimate. For CBD's level and slope the
        labels say who is hurt: annuity providers lower left, life insurers lower right.
    year : int
    alpha : float
    method : str
    label : str
        The population.

    Examples
    --------
    >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> region = res.joint_region(2022, alpha=0.01, method="ellipse")
    >>> region.quadrants.round(2).tolist()
    [0.33, 0.17, 0.17, 0.33]
    """

    vertices: pd.DataFrame
    center: pd.Series
    area: float
    quadrants: pd.Series
    year: int
    alpha: float
    method: str
    label: str
    _cov: np.ndarray

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    def contains(self, points: Labelled) -> np.ndarray | bool:
        """Say whether points lie in the region, boundary included.

        Parameters
        ----------
        points : array_like or DataFrame
            Points × 2, or one pair.

        Returns
        -------
        ndarray of bool
            One value for each point; a plain bool for a single pair.

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> region = res.joint_region(2022, alpha=0.01, method="ellipse")
        >>> region.contains([region.center, region.center + 1]).tolist()
        [True, False]
        """
        names = self.center.index
        if isinstance(points, pd.Series | pd.DataFrame) and names.isin(points.axes[-1]).all():
            points = points[names]
        values = np.asarray(points, dtype=float)
        if values.ndim not in (1, 2) or values.shape[-1] != 2 or np.isnan(values).any():
            raise ValueError(f"points must be pairs of {' and '.join(names)}, with none missing.")
        whiten = np.linalg.inv(np.linalg.cholesky(self._cov)).T
        centre = self.center.to_numpy()
        white = (np.atleast_2d(values) - centre) @ whiten
        if self.method == "ellipse":
            held = (white**2).sum(axis=1) <= -2 * np.log(self.alpha) + 1e-9
        else:
            corners = (self.vertices.to_numpy() - centre) @ whiten
            held = np.ones(len(white), dtype=bool)
            sides = np.roll(corners, -1, axis=0) - corners
            for start, (dx, dy) in zip(corners, sides, strict=True):
                held &= (white - start) @ [-dy, dx] >= -1e-9
        return held if values.ndim == 2 else bool(held[0])

    def plot(self, *, ax: AxesLike = None, others: Sequence[JointRegion] = ()) -> Figure:
        """Draw the region, with dotted lines through the best estimate.

        Parameters
        ----------
        ax : Axes, optional
            Regions already on it stay, so that years and populations can be overlaid.
        others : sequence of JointRegion
            More regions to draw in the same call.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> region = res.joint_region(2022, alpha=0.01, method="ellipse")
        >>> figure = region.plot(others=[res.joint_region(2042, 0.01, "ellipse")])
        """
        regions, shapes = (self, *others), []
        is_mixed = len({each.alpha for each in regions}) > 1
        for each in regions:
            parts = [each.label, str(each.year), each._level if is_mixed else ""]
            shapes.append((", ".join(filter(None, parts)), each.vertices, each.center))
        hurt = any("(" in name for name in self.quadrants.index)
        title = "Joint" if is_mixed else f"{self._level} joint"
        return draw_regions(shapes, f"{title} prediction regions", _WHO_IS_HURT if hurt else {}, ax)

    def __repr__(self) -> str:
        return (
            f"<JointRegion: {self._level} {self.method} of "
            f"{' and '.join(self.center.index)} in {self.year}, area {self.area:.3g}>"
        )


def _hull(sample: np.ndarray, mean: np.ndarray, cov: np.ndarray, alpha: float) -> np.ndarray:
    from scipy.spatial import ConvexHull

    require_paths(len(sample), "hull", alpha)
    # Chan, Li and Li's distance scales each index but ignores their correlation.
    scaled = (sample - mean) / np.sqrt(cov.diagonal())
    nearest = np.argsort((scaled**2).sum(axis=1))[: inner_count(len(sample), alpha)]
    if len(nearest) < 3:
        raise ValueError(f"A hull needs 3 points, and {len(nearest)} are left. Raise repetitions.")
    return sample[nearest[ConvexHull(scaled[nearest]).vertices]]


def covering(sample: np.ndarray, mean: np.ndarray, alpha: float) -> np.ndarray:
    """The sample's covariance, scaled so that a Gaussian's ellipse holds 1 − α of the sample."""
    require_paths(len(sample), "ellipse", checks.probability("alpha", alpha))
    cov, gaps = np.cov(sample.T), sample - mean
    distances = np.sort(np.einsum("ni,ni->n", gaps @ np.linalg.pinv(cov), gaps))
    return cov * distances[inner_count(len(sample), alpha) - 1] / (-2 * np.log(alpha))


def make_region(
    center: pd.Series,
    cov: np.ndarray,
    sample: np.ndarray | None,
    alpha: float,
    year: int,
    label: str,
    as_in_cbd: bool,
) -> JointRegion:
    """Build the hull of `sample` or, without one, the ellipse of a Gaussian pair."""
    alpha, mean = checks.probability("alpha", alpha), center.to_numpy()
    spread = np.sqrt(cov[0, 0] * cov[1, 1])
    if not abs(cov[0, 1]) < (1 - 1e-10) * spread:
        raise ValueError("The two indexes move as one or not at all, so their region has no area.")
    if sample is None:
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES, endpoint=False)
        root = np.sqrt(-2 * np.log(alpha)) * np.linalg.cholesky(cov)
        vertices = mean + np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T
        area = np.pi * np.linalg.det(root)
    else:
        vertices = _hull(sample, mean, cov, alpha)
        x, y = (vertices - mean).T
        area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    # Sheppard's formula holds for any elliptical distribution, and so for either method.
    tilt = np.arcsin(cov[0, 1] / spread) / (2 * np.pi)
    quadrants = {}
    for name, sign in _QUADRANTS.items():
        who = f" ({_WHO_IS_HURT[name]})" if as_in_cbd and name in _WHO_IS_HURT else ""
        quadrants[name + who] = 0.25 + sign * tilt
    return JointRegion(
        vertices=pd.DataFrame(vertices, columns=center.index),
        center=center,
        area=float(area),
        quadrants=pd.Series(quadrants, name="probability"),
        year=int(year),
        alpha=alpha,
        method="ellipse" if sample is None else "hull",
        label=label,
        _cov=cov,
    )
