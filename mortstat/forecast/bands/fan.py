"""Fan charts: nested bands of a sample of paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.data.frames import Labelled
from mortstat.forecast.bands.band import METHOD_NAMES, read_sample
from mortstat.forecast.bands.limits import UNBOUNDED, BandMethod, band_limits, inside
from mortstat.forecast.options import TRAJECTORY
from mortstat.graphics.fans import Fan, draw_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAN_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclass(frozen=True, eq=False)
class FanStyle:
    """The keywords of ``fan_chart`` that shape the picture."""

    method: BandMethod
    levels: Sequence[float]
    weighted: bool
    compare: bool
    log: bool | None
    color: str | None
    ax: AxesLike

    def fans(
        self,
        sample: np.ndarray,
        steps: pd.Index,
        bounds: tuple[float, float] = UNBOUNDED,
        envelope: bool = True,
    ) -> list[Fan]:
        """The fan of a steps × repetitions sample, after the pointwise one if they are compared."""
        levels = sorted({checks.probability("each of levels", x) for x in np.ravel(self.levels)})
        if not levels:
            raise ValueError("levels is empty; give at least one, such as [0.9].")
        if self.compare and self.method == "pointwise":
            raise ValueError("compare=True sets the pointwise fan beside another method's.")

        def fan(method: str, weighted: bool) -> Fan:
            alphas = [1 - level for level in levels]
            lower, upper = band_limits(sample, method, alphas, weighted, bounds, envelope)
            pointwise = method == "pointwise"
            return Fan(
                name="Pointwise" if pointwise else f"Simultaneous ({METHOD_NAMES[method]})",
                lower=pd.DataFrame(lower.T, steps, levels),
                upper=pd.DataFrame(upper.T, steps, levels),
                coverage=float(inside(sample, lower[-1], upper[-1]).mean()),
            )

        chosen = fan(self.method, self.weighted)
        return [fan("pointwise", True), chosen] if self.compare else [chosen]


@described(TRAJECTORY)
def fan_chart(
    sample: Labelled,
    method: BandMethod = "chebyshev",
    *,
    levels: Sequence[float] = FAN_LEVELS,
    weighted: bool = True,
    compare: bool = False,
    log: bool = False,
    color: str | None = None,
    history: pd.Series | None = None,
    title: str = "",
    ax: AxesLike = None,
) -> Figure:
    """Draw nested bands around the median of any sample of paths.

    Parameters
    ----------
    sample : array_like or DataFrame
        Repetitions × steps. A frame's columns, which must be numbers, label the horizontal axis.
    log : bool
        Use a logarithmic vertical axis.
    history : Series, optional
        Past values to draw before the fan.
    title : str
        The chart's heading.

    Returns
    -------
    Figure

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
    >>> paths = ms.LeeCarter(data).fit().simulate_paths(20, 1000, rng=0)
    >>> ratio = paths.trajectories(age=85) / paths.trajectories(age=65)
    >>> figure = ms.fan_chart(ratio, title="Mortality at 85 over that at 65")
    """
    values, steps = read_sample(sample)
    if not pd.api.types.is_numeric_dtype(steps):
        raise ValueError(f"The sample's columns must be numbers such as years, not {steps[0]!r}.")
    if log and values.min() <= 0:
        raise ValueError("The sample has values that are not positive; leave out log.")
    style = FanStyle(method, levels, weighted, compare, log, color, ax)
    return draw_fans(
        style.fans(values, steps),
        central=pd.Series(np.median(values, axis=1), steps, name="Median"),
        history=pd.Series(history, dtype=float, name="History").dropna(),
        title=title,
        subtitle="",
        ylabel="",
        born=None,
        log=log,
        color=color,
        ax=ax,
    )
