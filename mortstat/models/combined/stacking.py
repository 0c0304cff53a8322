"""Weights that would have given the best forecasts of the data's own later years."""

from __future__ import annotations

from functools import partial

import numpy as np

from mortstat.base.text import spans
from mortstat.data.surface import MortalityData
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.origins import Draw, Study, Window, log_rates, run_trials
from mortstat.forecast.remaking import Changes

_MOST_ORIGINS = 5
_LEAST_PERIODS = 8
_MOST_HELD_OUT = 20
_REPETITIONS = 500


def _refitted(component: Forecaster, seen: MortalityData) -> Forecaster:
    """Make it again from what was known in the last year seen. A bootstrap becomes its fit."""
    return component._unresampled()._as_of(Changes(rng=0, until=int(seen.years[-1])))


def _spread(ordered: np.ndarray) -> float:
    """The sum of |x − x′| over the unordered pairs in each sorted row."""
    count = ordered.shape[1]
    return float((ordered * (2 * np.arange(count) + 1 - count)).sum())


def distances(samples: list[np.ndarray], outcomes: np.ndarray) -> np.ndarray:
    """Return G such that w′Gw is the mixture's CRPS, summed over the cells.

    G[i, j] is the integral of (F_i − H)(F_j − H), where F are the samples' distribution functions
    and H steps up at the outcome. Each sample is cells × repetitions.
    """
    count = samples[0].shape[1]
    errors = np.array([np.abs(each - outcomes[:, None]).sum() / count for each in samples])
    within = [_spread(np.sort(each)) for each in samples]
    between = np.diag(2 * np.array(within))
    for i, j in zip(*np.triu_indices(len(samples), 1), strict=True):
        pooled = _spread(np.sort(np.hstack([samples[i], samples[j]])))
        between[i, j] = between[j, i] = pooled - within[i] - within[j]
    return (errors[:, None] + errors - between / count**2) / 2


def best_mixture(gram: np.ndarray) -> np.ndarray:
    """Minimise w′Gw over weights that are not negative and sum to 1."""
    from scipy.optimize import nnls

    # The ridge makes identical components share their weight equally.
    root = np.linalg.cholesky(gram / gram.diagonal().min() + 1e-8 * np.eye(len(gram))).T
    # Adding (Σw − 1)² to a quadratic form changes only the scale of its minimiser.
    weights = nnls(np.vstack([root, np.ones(len(gram))]), np.append(np.zeros(len(gram)), 1))[0]
    return weights / weights.sum()


def _origins(data: MortalityData) -> list[int]:
    """Evenly spaced years in the later half of the data, each with a year after it."""
    years = data.grid.years
    first = max(len(years) // 2, len(years) - _MOST_HELD_OUT, _LEAST_PERIODS)
    if first >= len(years):
        raise ValueError(
            f"Stacking refits on at least {_LEAST_PERIODS} periods and scores those after them, "
            f"and there are {len(years)}. Use weights='equal'."
        )
    places = np.linspace(first - 1, len(years) - 1, _MOST_ORIGINS, endpoint=False)
    return years[np.unique(places.astype(int))].tolist()


def _log_rates(data: MortalityData, window: Window, draw: Draw) -> np.ndarray:
    """The cells that have an outcome × (the outcome, then the paths)."""
    years = window.origin + data.grid.step * np.array(window.horizons)
    outcomes, exposures = (
        f.reindex(columns=years).to_numpy() for f in (data.rates, data.central_exposures)
    )
    rows, columns = np.nonzero(np.isfinite(outcomes))
    rates = np.column_stack([outcomes[rows, columns], draw(rows, columns + 1)])
    return log_rates(rates, exposures[rows, columns, None])


def stack(components: dict[str, Forecaster], data: MortalityData) -> tuple[np.ndarray, list[str]]:
    """Return the stacking weights, and notes on how they were found."""
    # One seed for all, so that chance does not separate components that agree.
    keywords = {"repetitions": _REPETITIONS, "rng": 0}
    study = Study(data, "realised", lambda _: keywords, partial(_log_rates, data))
    models = {name: partial(_refitted, each) for name, each in components.items()}
    grams, failures = {}, []
    for origin in _origins(data):
        window = Window(data.years[0], origin, range(1, 1 - data.grid.horizons(np.array(origin))))
        trials = run_trials(study, models, [window], 1, "Stacking")
        if failed := next((trial for trial in trials if trial.failure), None):
            reason = f"{failed.model} could not forecast from {origin}: {failed.failure}"
            failures.append(f"Origin {origin} was left out. {reason}")
        else:
            grams[origin] = distances([t.kept[:, 1:] for t in trials], trials[0].kept[:, 0])
    if not grams:
        raise ValueError(
            f"Stacking failed at every origin. {failures[-1]} Leave that member out, or use "
            "weights='equal'."
        )
    note = (
        f"The weights minimise the CRPS of log crude rates, forecast from {spans(grams)} up to "
        f"{data.years[-1]} under each member's default options."
    )
    return best_mixture(sum(grams.values(), np.zeros(1))), [note, *failures]
