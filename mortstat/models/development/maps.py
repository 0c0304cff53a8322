"""Ortmann's plausibility check: a map of past development factors and of forecast ones."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.options import DEFAULT_STEPS, SIMULATION, DynamicsLike, JumpOff
from mortstat.graphics.surfaces import draw_factors
from mortstat.models.development.factors import Increments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEIGHTED_LABEL = "Weighted development factor"

_DEFAULT_BANDWIDTH = 1.5


def smoothed(values: np.ndarray, weights: np.ndarray, bandwidth: float) -> np.ndarray:
    """Take weighted means under a Gaussian kernel; undefined cells stay undefined."""
    known = np.isfinite(values * weights)
    down, across = (
        np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / bandwidth) ** 2)
        for n in values.shape
    )
    total, weight = down @ np.where(known, [values * weights, weights], 0) @ across
    return total / np.where(known, weight, np.nan)


def _bandwidth(smooth: object) -> float:
    if isinstance(smooth, bool | np.bool_):
        return _DEFAULT_BANDWIDTH if smooth else 0.0
    if not isinstance(smooth, Real) or not 0 <= float(smooth) < np.inf:
        raise ValueError(f"smooth must be True, False or a bandwidth in cells, not {smooth!r}.")
    return float(smooth)


@described(SIMULATION)
def plot_development_factors(
    data_or_fit: MortalityData | Forecaster,
    *,
    steps: int | None = None,
    smooth: bool | float = True,
    weighted: bool = True,
    ax: AxesLike = None,
    dynamics: DynamicsLike | None = None,
    jump_off: JumpOff | None = None,
    exog: Labelled | None = None,
    offset: Labelled | None = None,
) -> Figure:
    """Map the year-on-year changes in mortality, and a model's forecast of them.

    A plausible forecast carries on the patterns of the past: it shows no step where it begins,
    and cohort effects keep to their diagonals.

    Parameters
    ----------
    data_or_fit : MortalityData, or any fit, bootstrap or average
        A fit's central projection is joined to its data.
    steps : int, optional
        The periods to project; 30 by default.
    smooth : bool or float
        False for the raw factors, or the standard deviation of a Gaussian kernel, in cells. True
        means 1.5. Past and future are smoothed apart, so that a step between them stays sharp.
    weighted : bool
        Show the weighted factors, with the future at the latest exposures, or else the changes
        in percent.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> fig = ms.plot_development_factors(ms.LeeCarter(data).fit(), steps=20)
    """
    options: dict[str, Any] = {
        "dynamics": dynamics,
        "jump_off": jump_off,
        "exog": exog,
        "offset": offset,
    }
    bandwidth, weighted = _bandwidth(smooth), checks.flag("weighted", weighted)
    if isinstance(data_or_fit, MortalityData):
        for keyword, value in {"steps": steps, **options}.items():
            if value is not None:
                raise ValueError(f"{keyword} needs a fit; data have no forecast.")
        data, name, forecast = data_or_fit, "", None
    elif isinstance(data_or_fit, Forecaster):
        source = source_of(data_or_fit)
        data, name = source.data, source.name
        steps = DEFAULT_STEPS if steps is None else steps
        forecast = data_or_fit.forecast(steps, **options).to_numpy()
    else:
        raise ValueError(
            "data_or_fit must be MortalityData or the result of a model's fit(), "
            f"not {type(data_or_fit).__name__}."
        )

    if len(data.years) < 2:
        raise ValueError("Development factors need at least two periods of data.")
    factors = Increments.of(data, forecast)
    values = factors.weighted if weighted else 100 * factors.incremental
    past = factors.years <= data.years[-1]
    if bandwidth:
        weights = np.ones_like(values) if weighted else (factors.rates * factors.exposures)[:, :-1]
        for part in (past, ~past):
            values[:, part] = smoothed(values[:, part], weights[:, part], bandwidth)
    label = WEIGHTED_LABEL if weighted else "Change in the death rate (%)"
    return draw_factors(
        factors.frame(values),
        f"{label}, smoothed" if bandwidth else label,
        "\n".join(filter(None, [data.label, name])),
        next(iter(factors.years[~past]), None),
        ax,
    )
