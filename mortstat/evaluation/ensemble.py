"""The recommended forecaster."""

from __future__ import annotations

from typing import Any

import numpy as np

from mortstat.data.surface import MortalityData
from mortstat.evaluation.average import Average
from mortstat.forecast.source import Source
from mortstat.models.gapc import GAPC
from mortstat.models.named import APC, LeeCarter
from mortstat.models.statsmodels_face import require_data


class Ensemble(Average):
    """The average that `ensemble` returns."""

    _kind = "ensemble"
    name = "Ensemble"

    def _on(self, data: MortalityData) -> Average:
        return ensemble(data)

    def _source(self, steps: int, repetitions: int, seed: int, **options: Any) -> Source:
        drawn = options.get("dependence") != "comonotonic"
        return super()._source(
            steps, repetitions, seed, **{"parameter_uncertainty": drawn} | options
        )


def ensemble(data: MortalityData) -> Ensemble:
    """Fit the recommended forecaster: an equal mixture of models that suit the data.

    Parameters
    ----------
    data : MortalityData

    Returns
    -------
    Ensemble
        An average, with the forecasting methods of a fit.
    """
    members = {"LeeCarter": LeeCarter(data).fit()}
    members["Slope"] = GAPC(data, period="1 + center(age)").fit()
    if require_data(data).grid.has_cohorts:
        members["APC"] = APC(data).fit()
    return Ensemble(members, np.full(len(members), 1 / len(members)), "equal", [])
