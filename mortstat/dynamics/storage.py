"""What is saved of a process. The keys are part of the file format: add to them, never rename."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from mortstat.base.saving import State
from mortstat.dynamics.estimators.cointegration import ErrorCorrection
from mortstat.dynamics.estimators.estimate import Estimate
from mortstat.dynamics.estimators.least_squares import LeastSquares, Regression
from mortstat.dynamics.estimators.maximum_likelihood import MaximumLikelihood
from mortstat.dynamics.estimators.ragged import RaggedWalks
from mortstat.dynamics.estimators.reverting import Reverting
from mortstat.dynamics.forecasting.engine import Engine
from mortstat.dynamics.forecasting.weighting import combine
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.structural.jumps import JumpEstimate
from mortstat.dynamics.structural.local_trend import TrendEstimate
from mortstat.dynamics.varma import Parameters, Structure

_ESTIMATORS: dict[str, Callable[..., Estimate]] = {
    "regression": Regression,
    "ols": LeastSquares,
    "mle": MaximumLikelihood,
    "ragged": RaggedWalks,
    "reverting": Reverting,
    "vecm": ErrorCorrection,
    "jumps": JumpEstimate,
    "local_trend": TrendEstimate,
}
_KINDS = {estimator: kind for kind, estimator in _ESTIMATORS.items()}


def _name(name: Hashable) -> Hashable:
    """A file holds built-in values only, so a name of any other type is kept as its text."""
    if isinstance(name, tuple):
        return tuple(map(_name, name))
    plain = name.item() if isinstance(name, np.generic) else name
    return plain if plain is None or type(plain) in (bool, int, float, str) else str(name)


def _estimate_state(fit: Estimate) -> State:
    return {
        "estimator": _KINDS[type(fit)],
        "order": fit.spec.order,
        "method": fit.spec.method,
        "free": fit.spec.free,
        "constant": fit.spec.constant,
        "rows": fit.sample.seen,
        "beta": fit.parameters.beta,
        "ar": fit.parameters.ar,
        "ma": fit.parameters.ma,
        "sigma": fit.parameters.sigma,
        "converged": fit.converged,
        "settings": fit.settings,
    }


def _restore_estimate(state: State, sample: Sample) -> Estimate:
    sample = sample.within(sample.labels[state["rows"]])
    p, d, q = state["order"]
    spec = Structure(p, d, q, state["method"], state["free"], state.get("constant", True))
    parameters = Parameters(state["beta"], state["ar"], state["ma"], state["sigma"])
    estimator = _ESTIMATORS[state["estimator"]]
    # Nothing is searched. Least squares is solved for its residuals, but the saved numbers stand.
    settings = state.get("settings")
    fit = estimator(sample, **settings) if settings else estimator(sample, spec)
    fit.parameters, fit.converged = parameters, state["converged"]
    return fit


def engine_state(engine: Engine) -> State:
    sample = engine.sample
    return {
        "labels": sample.labels,
        "step": sample.step,
        "label_name": _name(sample.label_name),
        "values": sample.values,
        "names": _name(sample.names),
        "exog": sample.exog,
        "exog_names": _name(sample.exog_names),
        "outliers": sample.outliers,
        "weights": sample.weights,
        "uncovered": sample.uncovered,
        "blocks": sample.blocks,
        "origin": sample.origin,
        "trend": sample.trend,
        "estimates": [list(map(_estimate_state, each.estimates)) for each in engine.tiers],
    }


def restore_engine(state: State) -> Engine:
    sample = Sample(
        labels=state["labels"],
        step=state["step"],
        label_name=state["label_name"],
        values=state["values"],
        names=tuple(state["names"]),
        exog=state["exog"],
        exog_names=tuple(state["exog_names"]),
        outliers=tuple(state["outliers"]),
        weights=state["weights"],
        uncovered=tuple(state.get("uncovered", ())),
        blocks=state.get("blocks", []),
        origin=state.get("origin"),
        trend=state.get("trend"),
    )
    estimates = [
        [
            _restore_estimate(each, tier if len(saved) == 1 else tier.columns([position]))
            for position, each in enumerate(saved)
        ]
        for tier, saved in zip(sample.tiers(), state["estimates"], strict=True)
    ]
    return combine(sample, estimates)


def candidates_state(table: pd.DataFrame) -> State:
    return {
        "index_names": list(table.index.names),
        "index": [_name(row) for row in table.index],
        "columns": [(name, column.tolist()) for name, column in table.items()],
    }


def restore_candidates(state: State) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(state["index"], names=state["index_names"])
    return pd.DataFrame(dict(state["columns"]), index)
