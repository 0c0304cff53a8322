"""How a process is to be fitted: the one way from some series to their process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from mortstat.base.errors import Unsupported
from mortstat.dynamics.fitting import fit_process
from mortstat.dynamics.level_process import fit_error_correction, fit_reverting
from mortstat.dynamics.process import Process
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import Labels, TableLike, read_sample
from mortstat.dynamics.structural.processes import Structural
from mortstat.dynamics.varma import Method, Orders, Trend

RANDOM_WALK = (0, 1, 0)
# A process that knows no weights passes over the years that have less than this.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class ProcessSpec:
    """An order, "auto", a list of those, "vecm", "reverting", `Structural` or a user's process.

    `rank` and `lags` are for "vecm". Under "reverting", the series that `walks` marks are random
    walks, and the rest are AR(1) within ±`limit`. `breaks` are those that set the window.
    """

    kind: Orders | Literal["vecm", "reverting"] | Structural | IndexProcess = RANDOM_WALK
    method: Method = "mle"
    prune: bool | float | None = None
    trend: Trend | None = None
    rank: int | None = None
    lags: int = 1
    walks: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    limit: float | None = None
    breaks: Sequence[int] = ()

    def fit(
        self,
        series: pd.DataFrame | pd.Series,
        weights: pd.Series | None = None,
        window: Labels | None = None,
        exog: TableLike | None = None,
        blocks: Sequence[Sequence[int]] | None = None,
    ) -> Process | IndexProcess:
        """`weights` are those of the years that are not wholly trusted; see `fit_process`."""
        kind = self.kind
        if hasattr(kind, "refit"):
            unusable = [window, exog, self.prune, self.trend]
            return _fit_own(cast(IndexProcess, kind), pd.DataFrame(series), weights, unusable)
        if not (isinstance(kind, Structural) or str(kind) in ("vecm", "reverting")):
            how: dict[str, Any] = {"method": self.method, "prune": self.prune, "trend": self.trend}
            order = cast(Orders, kind)
            process = fit_process(
                series, order, exog=exog, window=window, weights=weights, blocks=blocks, **how
            )
        elif self.method != "mle" or self.prune is not None or self.trend is not None:
            raise ValueError("method, prune and trend need an order, such as period=(1, 1, 0).")
        elif isinstance(kind, Structural):
            if exog is not None:
                raise ValueError(f"{kind} takes no exog. Give an order, such as period=(0, 1, 0).")
            process = kind.fit(series, weights=weights, window=window)
        elif kind == "vecm":
            sample = read_sample(series, None, exog, weights)
            process = fit_error_correction(sample, window, self.rank, self.lags)
        else:
            sample = read_sample(series, None, exog, weights)
            process = fit_reverting(sample, window, self.walks, self.limit)
        process.breaks = list(self.breaks)
        return process


def _fit_own(
    process: IndexProcess, series: pd.DataFrame, weights: pd.Series | None, unusable: list[object]
) -> IndexProcess:
    name = getattr(process, "_label", type(process).__name__)
    weights = pd.Series(weights, dtype=float)
    if any(each is not None for each in unusable) or (weights > _NEGLIGIBLE).any():
        raise Unsupported(
            f"{name} is a process of its own, and takes no years, breaks, exog, prune, trend or "
            "weights between 0 and 1. Leave them out, or give an order such as period=(0, 1, 0)."
        )
    values = series.to_numpy(copy=True)
    values[series.index.isin(weights.index)] = np.nan
    fitted, wanted = process.refit(values), (2, series.shape[1])
    if not isinstance(fitted, IndexProcess) or np.shape(fitted.mean(2)) != wanted:
        raise ValueError(
            f"{name}.refit must return a process whose mean(steps) is steps × {wanted[1]}, a "
            "column for each index."
        )
    if not np.isfinite(fitted.mean(2)).all():
        raise ValueError(
            f"{name} forecasts NaN. The values that refit gets are NaN in the years that are "
            "passed over, which may be the last ones: start from the last that is known."
        )
    return fitted


def engine_of(process: Process | IndexProcess) -> IndexProcess:
    """What simulates: a process of the user's own does so itself."""
    return process.engine if isinstance(process, Process) else process
