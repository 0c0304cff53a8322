"""Scores of simulated forecasts against outcomes, on plain arrays.

A sample is cells × repetitions, and everything else has one value for each cell.
"""

import numpy as np
from scipy import special

from mortstat.forecast.bands.limits import tail_ranks
from mortstat.forecast.origins import log_rates

Columns = dict[str, np.ndarray]

_MOST_IN_SINGLE = 1e15  # so that sums of squares fit too
# Between equally good forecasters whose forecasts overlap, a test at 5% rejects up to 11% of the
# time on one degree of freedom, 8% on two, and under 7% from three on. The tests simulate it.
LEAST_DF = 3


def rounded(sample: np.ndarray) -> np.ndarray:
    """A copy in single precision, which halves the work and is far finer than simulation error.

    Outcomes must be rounded alike, so that ties stay. Rates that have exploded are not rounded.
    """
    return sample.astype(np.float32 if sample.max() < _MOST_IN_SINGLE else float)


def crps(ordered: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """E|X − y| − ½ E|X − X′|, estimated without bias from sorted rows."""
    count = ordered.shape[1]
    errors = ordered - outcomes[:, None].astype(ordered.dtype)
    weights = np.arange(1 - count, count, 2, dtype=ordered.dtype) / (count * (count - 1))
    spread = np.einsum("ij,j->i", errors, weights)
    return np.einsum("ij->i", np.abs(errors, out=errors)).astype(float) / count - spread


def interval_score(
    lower: np.ndarray, upper: np.ndarray, outcomes: np.ndarray, alpha: float
) -> np.ndarray:
    """The width, plus 2/α times the distance by which the outcome lies outside."""
    return upper - lower + 2 / alpha * np.abs(outcomes - np.clip(outcomes, lower, upper))


def p_values(ordered: np.ndarray, outcomes: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The outcome's rank in sorted rows, ties broken by `uniforms`: uniform even for counts."""
    below, up_to = (
        np.array([row.searchsorted(y, side) for row, y in zip(ordered, outcomes, strict=True)])
        for side in ("left", "right")
    )
    ties = up_to - below
    ranks = (below + uniforms * (ties + 1)) / (ordered.shape[1] + 1)
    return np.where(np.isnan(outcomes), np.nan, ranks)


def placement(
    ordered: np.ndarray, outcomes: np.ndarray, uniforms: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper pointwise limits and the outcome's p-value, from sorted rows."""
    (rank,) = tail_ranks(ordered.shape[1], [alpha])
    lower, upper = ordered[:, [rank - 1, -rank]].T
    return lower, upper, p_values(ordered, outcomes.astype(ordered.dtype), uniforms)


def covered(lower: np.ndarray, upper: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """1 where the limits hold the outcome, 0 where they do not, and NaN where one is missing."""
    return np.where(np.isnan(outcomes + lower), np.nan, (lower <= outcomes) & (outcomes <= upper))


def cell_scores(
    sample: np.ndarray,
    short: np.ndarray,
    rates: np.ndarray,
    exposures: np.ndarray,
    uniforms: np.ndarray,
    alpha: float,
) -> Columns:
    """The forecast, its limits and two scores, from the sample and its `rounded` copy `short`."""
    ordered, rows = np.sort(short), np.arange(len(sample))
    *limits, p_value = placement(ordered, rates, uniforms, alpha)
    lower, upper = (sample[rows, (short == each[:, None]).argmax(axis=1)] for each in limits)
    exposures = np.where(np.isnan(rates), np.nan, exposures)
    logs = log_rates(ordered, exposures[:, None].astype(ordered.dtype))
    return {
        "forecast": sample.mean(axis=1),
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "crps": crps(logs, log_rates(rates, exposures)),
    }


def cell_errors(cells: Columns, repetitions: int, alpha: float) -> Columns:
    """What follows from `cell_scores`. A missing ``outcome`` gives NaN, and nothing an infinity."""
    rates, forecast, lower, upper = (cells[n] for n in ("outcome", "forecast", "lower", "upper"))
    exposures = np.where(np.isnan(rates), np.nan, cells["exposures"])
    # Where no path has a death, the expected number is still not zero.
    expected = np.maximum(forecast * exposures, 0.5 / repetitions if repetitions else 1e-12)
    outcome = log_rates(rates, exposures)
    return {
        "interval_score": interval_score(
            log_rates(lower, exposures), log_rates(upper, exposures), outcome, alpha
        ),
        "covered": covered(lower, upper, rates),
        "resid": (rates * exposures - expected) / np.sqrt(expected),
        "percentage_error": 100 * (forecast / np.where(rates > 0, rates, np.nan) - 1),
        "overestimate": np.where(np.isnan(rates), np.nan, forecast > rates),
        "log_error": log_rates(forecast, exposures) - outcome,
    }


def diebold_mariano(differences: np.ndarray, lags: int) -> tuple[float, int, float]:
    """Test that a series has mean zero: the statistic, its degrees of freedom and the p-value.

    The long-run variance is the mean square of the series' slowest cosine components, as many as
    are nearly free of an autocorrelation that lasts `lags` terms. Unlike a sum of autocovariances
    it is never negative, and the statistic is Student's t in short series too. With no lags this
    is the ordinary t test. Below `LEAST_DF` degrees of freedom there is no p-value.
    """
    count = len(differences)
    df = min(count // (2 * lags + 1), count - 1)
    if df < 1:
        return np.nan, 0, np.nan
    angles = np.pi * np.outer(np.arange(1, df + 1), np.arange(count) + 0.5) / count
    mean = differences.mean()
    error = np.sqrt(2 * np.mean((np.cos(angles) @ (differences - mean)) ** 2)) / count
    # The same difference at every origin leaves no scale to judge it by.
    statistic = 0.0 if mean == 0 else mean / (error or np.nan)
    return statistic, df, 2 * special.stdtr(df, -abs(statistic)) if df >= LEAST_DF else np.nan


def harvey_leybourne_newbold(differences: np.ndarray, lags: int) -> tuple[float, int, float]:
    """As `diebold_mariano`, by the autocovariances up to `lags`; NaN unless they sum above zero."""
    count, horizon = len(differences), lags + 1
    if horizon >= count:
        return np.nan, 0, np.nan
    gaps = differences - differences.mean()
    products = np.correlate(gaps, gaps, "full")[count - horizon : count + lags]
    variance = products.sum() / count**2
    factor = (count + 1 - 2 * horizon + horizon * lags / count) / count
    statistic = differences.mean() * np.sqrt(factor / variance) if variance > 0 else np.nan
    return statistic, count - 1, 2 * special.stdtr(count - 1, -abs(statistic))


def stationary_draws(count: int, block: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws × positions in a series, in runs of mean length `block` that wrap round its end."""
    places = rng.integers(count, size=(draws, count))
    goes_on = rng.random((draws, count)) > 1 / block
    for i in range(1, count):
        places[:, i] = np.where(goes_on[:, i], (places[:, i - 1] + 1) % count, places[:, i])
    return places


def confidence_set(losses: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each model's p-value by Hansen, Lunde and Nason's range statistic.

    `losses` are origins × models, and each row of `places` is a resample of the origins.
    """
    means = losses.mean(axis=0)
    errors = np.array([each[places].mean(axis=1) for each in losses.T]) - means[:, None]
    gaps = errors[:, None] - errors
    spread = np.sqrt(np.mean(gaps**2, axis=2)).clip(1e-12 * np.abs(means).max() + 1e-300)
    ratios, drawn = (means[:, None] - means) / spread, gaps / spread[:, :, None]
    found, left, highest = np.ones(len(means)), list(range(len(means))), 0.0
    while len(left) > 1:
        pairs = np.ix_(left, left)
        worst = ratios[pairs].max(axis=1)
        highest = max(highest, np.mean(drawn[pairs].max(axis=(0, 1)) >= worst.max()))
        found[left.pop(worst.argmax())] = highest
    return found
