"""What a forecaster is asked for when it is made again: refitted, or bootstrapped."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import Unsupported
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData
from mortstat.forecast.dynamics import Dynamics, options_of
from mortstat.forecast.dynamics_options import DynamicsOptions, Years
from mortstat.forecast.options import DynamicsLike, Name

# Data by name. Beside a forecaster's own there may be those of the populations that it rests on.
Populations: TypeAlias = Mapping[Name, MortalityData]
ResamplingMethod: TypeAlias = Literal["parametric", "residual"]

REMAKING = """
nrep : int
    The number of replicates.
method : {"parametric", "residual"}
    Draw deaths from the fitted distribution, with the variance that the fit's `scale` or sandwich
    covariance allows for; or resample the deviance residuals, which keeps the data's own
    overdispersion.
dynamics : Dynamics, optional
    From this forecaster's ``fit_dynamics``. The new one then forecasts by default with the same
    orders and options, estimated anew, and so do its own refits.
weights, offset : DataFrame, optional
    By default the fit's. Cells that it lacks get a weight of 1, if that is its greatest.
outliers : list of int, optional
    The years for the dynamics to pass over, in place of those given or found before.
rng : int or Generator, optional
    For a bootstrap. The same value gives the same replicates on any number of workers.
n_jobs : int
    For a bootstrap: joblib's workers; −1 uses all cores.
"""


@dataclass(frozen=True, eq=False)
class Changes:
    """How a refit differs from the original, its data aside. Every other option is carried.

    Whatever it rests on and gets no data for is cut at the year `until`. With `next_year`, the
    data are the old ones and one more year: `offset` is then the future one, as is `exog`, the year
    has the greatest weight, and the shocks that were found stay as they are.
    """

    dynamics: DynamicsLike | None = None
    weights: Labelled | None = None
    offset: Labelled | None = None
    outliers: Years | None = None
    rng: checks.RngLike = None
    n_jobs: int = 1
    until: int | None = None
    next_year: bool = False
    exog: Labelled | None = None

    def refuse(self, name: str, *unusable: str) -> None:
        for each in unusable:
            if getattr(self, each) is not None:
                raise Unsupported(f"A refit of {name} takes no {each}. Leave that out.")

    def resampled(self, refit: Any, plan: Resampling | None) -> Any:
        """A refit, bootstrapped as the original was. The next year needs only its centre."""
        if plan is None or self.next_year:
            return refit
        return refit._bootstrapped(replace(plan, n_jobs=self.n_jobs), self.rng)

    def beneath(self, dynamics: DynamicsLike | None, offset: Labelled | None = None) -> Changes:
        """Those of a forecaster that this one rests on."""
        return replace(self, dynamics=dynamics, weights=None, offset=offset)


@dataclass(frozen=True)
class Resampling:
    """The arguments of ``bootstrap`` that all its parts share."""

    nrep: int
    method: ResamplingMethod
    n_jobs: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "nrep", checks.integer("nrep", self.nrep, 2))
        checks.choice("method", self.method, get_args(ResamplingMethod))


def up_to(data: MortalityData, year: int | None) -> MortalityData:
    """The periods that begin by `year`."""
    years = data.grid.years
    if year is None or years[-1] <= year:
        return data
    return data.select(years=years[years <= year].tolist())


def carried(
    usual: DynamicsOptions, dynamics: Callable[[object], Dynamics], changes: Changes
) -> DynamicsOptions:
    """The options that a refit forecasts with; `dynamics` checks those given, or fits `usual`."""
    if changes.dynamics is not None or changes.next_year:
        usual = options_of(dynamics(changes.dynamics), keep_shocks=changes.next_year)
    if usual.exog is not None and changes.exog is not None:
        past, future = pd.DataFrame(usual.exog), pd.DataFrame(changes.exog)
        future = (
            future.set_axis(past.columns, axis=1)
            if future.shape[1] == past.shape[1] == 1
            else future
        )
        usual = replace(usual, exog=future.reindex(columns=past.columns).combine_first(past))
    return usual if changes.outliers is None else replace(usual, outliers=changes.outliers)
