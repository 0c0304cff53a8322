"""Prediction bands for whole paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.canvas import AxesLike
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.data.frames import Labelled
from mortstat.forecast.bands.limits import UNBOUNDED, BandMethod, band_limits, fresh_share, inside
from mortstat.forecast.sources.source import Simulated
from mortstat.forecast.values.trajectory import Trajectory, trajectories_of
from mortstat.graphics.fans import draw_band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHOD_NAMES = {
    "chebyshev": "Chebyshev",
    "adjusted": "adjusted-interval",
    "conformal": "conformal",
    "pointwise": "pointwise",
}


@dataclass(frozen=True, repr=False, eq=False)
class Band(Summarised):
    """A prediction band.

    Attributes
    ----------
    lower, upper : Series
        The limits, by year.
    center : Series
        The sample's mean path.
    coverage : float
        The share of the sample's own paths that lie wholly inside.
    method : str
        How the band was made.
    alpha : float
        One minus the level asked for.
    repetitions : int
        The paths in the sample.
    label : str
        What the paths measure.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> band = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
    >>> band
    <Band: 95% Chebyshev band, 10 steps, holds 95.0% of 1,000 paths>
    """

    lower: pd.Series
    upper: pd.Series
    center: pd.Series
    coverage: float
    method: str
    alpha: float
    repetitions: int
    label: str
    _line: Trajectory | None
    # The share of fresh paths, where it is so low that the band misses twice what it should.
    _short: float | None = None

    @property
    def _title(self) -> str:
        return f"{100 * (1 - self.alpha):g}% {METHOD_NAMES[self.method]} band"

    def contains(self, paths: Labelled | Simulated) -> np.ndarray | bool:
        """Say whether paths lie wholly inside the band, limits included.

        Parameters
        ----------
        paths : array_like, Series, DataFrame or Paths
            Paths × steps, or one path. Labelled steps are matched to the band's by label. From
            what ``simulate_paths`` returns, the band takes the trajectories that it follows.

        Returns
        -------
        ndarray of bool
            One value for each path; a plain bool for a single path.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> band = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
        >>> band.contains(res.forecast(10).loc[75])
        True
        >>> band.contains(res.simulate_paths(10, 500, rng=1)).shape
        (500,)
        """
        steps = self.lower.index
        if isinstance(paths, Simulated):
            if (line := self._line) is None:
                raise ValueError("This band follows no cohort or age; pass paths.trajectories().")
            paths = trajectories_of(paths, line.quantity, line.cohort, line.age, line.terms)
        if isinstance(paths, pd.Series | pd.DataFrame):
            labels = paths.axes[-1]
            if steps.isin(labels).all():
                paths = paths if labels.equals(steps) else paths.reindex(steps, axis=paths.ndim - 1)
            elif not any(axis.equals(pd.RangeIndex(len(axis))) for axis in (labels, steps)):
                absent = ", ".join(map(str, steps.difference(labels)))
                raise ValueError(f"paths has no values for {absent}, which the band covers.")
        values = np.asarray(paths, dtype=float)
        if values.ndim not in (1, 2) or values.shape[-1] != len(steps):
            raise ValueError(
                f"paths must have the band's {len(steps)} steps along its last axis, and has "
                f"shape {values.shape}."
            )
        if np.isnan(values).any():
            raise ValueError("paths has missing values, which are neither inside nor outside.")
        held = inside(np.atleast_2d(values).T, self.lower.to_numpy(), self.upper.to_numpy())
        return held if values.ndim == 2 else bool(held[0])

    def to_frame(self) -> pd.DataFrame:
        """Return the limits and the centre as a table.

        Returns
        -------
        DataFrame
            The columns ``lower``, ``center`` and ``upper``, with a row for each step.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> band = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
        >>> band.to_frame().columns.tolist()
        ['lower', 'center', 'upper']
        """
        return pd.concat([self.lower, self.center, self.upper], axis=1)

    def summary(self) -> Summary:
        """Return the limits and the coverage.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``. It says if the
            paths were too few for the band to hold its share of fresh ones.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> print(res.simultaneous_band(age=75, steps=10, rng=0).summary())
        95% Chebyshev band: Central death rate at age 75
        ...
        """
        facts = {"Paths": self.repetitions, "Wholly inside": f"{self.coverage:.1%}"}
        title = f"{self._title}: {self.label}" if self.label else self._title
        notes = []
        if self._short is not None:
            notes.append(
                f"From so few paths it holds only about {self._short:.0%} of fresh ones. Raise "
                "repetitions, or use method='conformal'."
            )
        return Summary(title, [facts_table(facts), frame_table(self.to_frame(), "#.5g")], notes)

    def plot(self, *, ax: AxesLike = None) -> Figure:
        """Draw the band and its centre.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> band = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
        >>> figure = band.plot()
        """
        return draw_band(self.to_frame(), self._title, self.label, ax)

    def __repr__(self) -> str:
        short = "" if self._short is None else f", but only about {self._short:.0%} of fresh ones"
        return (
            f"<Band: {self._title}, {len(self.lower)} steps, "
            f"holds {self.coverage:.1%} of {self.repetitions:,} paths{short}>"
        )


def band_between(
    sample: np.ndarray,
    steps: pd.Index,
    lower: np.ndarray,
    upper: np.ndarray,
    method: str,
    alpha: float,
    line: Trajectory | None,
) -> Band:
    """Describe the limits of a steps × repetitions sample, which follows `line` if there is one."""
    # At most two paths a step set the limits, which is nothing among many paths.
    at_risk = method in ("chebyshev", "adjusted") and 2 * len(sample) > alpha * sample.shape[1]
    fresh = fresh_share(sample, lower, upper) if at_risk else 1
    return Band(
        lower=pd.Series(lower, steps, name="lower"),
        upper=pd.Series(upper, steps, name="upper"),
        center=pd.Series(sample.mean(axis=1), steps, name="center"),
        coverage=float(inside(sample, lower, upper).mean()),
        method=method,
        alpha=alpha,
        repetitions=sample.shape[1],
        label="" if line is None else line.label,
        _line=line,
        _short=fresh if fresh < 1 - 2 * alpha else None,
    )


def make_band(
    sample: np.ndarray,
    steps: pd.Index,
    method: str,
    alpha: float,
    weighted: bool,
    line: Trajectory | None = None,
) -> Band:
    bounds = UNBOUNDED if line is None else line.bounds
    (lower,), (upper,) = band_limits(sample, method, [alpha], weighted, bounds)
    return band_between(sample, steps, lower, upper, method, alpha, line)


def read_sample(sample: Labelled) -> tuple[np.ndarray, pd.Index]:
    """A user's repetitions × steps as steps × repetitions, and the steps' labels."""
    values = np.asarray(sample, dtype=float)
    if values.ndim != 2 or values.shape[1] == 0:
        raise ValueError(f"sample must be repetitions × steps, and has shape {values.shape}.")
    if not np.isfinite(values).all():
        path, step = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"sample has a missing or infinite value in row {path}, column {step}.")
    steps = (
        sample.columns
        if isinstance(sample, pd.DataFrame)
        else pd.RangeIndex(values.shape[1], name="step")
    )
    return np.ascontiguousarray(values.T), steps


def simultaneous_band(
    sample: Labelled,
    method: BandMethod = "chebyshev",
    alpha: float = 0.05,
    *,
    weighted: bool = True,
) -> Band:
    """Build a band that holds whole paths from any sample of paths.

    Parameters
    ----------
    sample : array_like or DataFrame
        Repetitions × steps. A frame's columns label the band.
    method : {"chebyshev", "adjusted", "conformal", "pointwise"}
        ``"chebyshev"`` is the envelope of the ⌈(1 − α)N⌉ paths nearest to the mean path.
        ``"adjusted"`` widens the pointwise intervals, one sample point a side at a time, until
        they hold that many, and warns if the paths are too few. Both hold fewer *fresh* paths
        when the sample is small; ``"conformal"`` holds 1 − α of those on average, however small
        it is. ``"pointwise"`` treats each step alone, and holds far fewer.
    alpha : float
        One minus the level.
    weighted : bool
        Whether distances are measured in each step's standard deviations.

    Returns
    -------
    Band
        Its ``lower`` and ``upper`` are the limits by step.

    References
    ----------
    Li, J. S.-H. and Chan, W.-S. Simultaneous prediction intervals: an application to
    forecasting US and Canadian mortality.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
    >>> ratio = paths.trajectories(age=85) / paths.trajectories(age=65)
    >>> ms.simultaneous_band(ratio, alpha=0.1)
    <Band: 90% Chebyshev band, 20 steps, holds 90.0% of 1,000 paths>
    """
    return make_band(*read_sample(sample), method, alpha, weighted)
