"""The limits of prediction bands, from a steps × repetitions sample.

Each method takes several levels at once, since a fan chart needs nine of them, and returns
lower and upper limits as levels × steps arrays. Steps are handled a few at a time, so that the
work stays in cache and the sample is never copied.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.base import checks
from mortstat.base.errors import warn
from mortstat.forecast.sources.source import pieces

BandMethod: TypeAlias = Literal["chebyshev", "adjusted", "conformal", "pointwise"]
METHODS = get_args(BandMethod)

Limits = tuple[np.ndarray, np.ndarray]
UNBOUNDED = (-np.inf, np.inf)

# Keeps 1000 × 0.95 from rounding to the wrong whole number.
_SLACK = 1e-9
# The conformal method takes centre and scale from every fourth path.
_SPLIT = 4


def inner_count(repetitions: int, alpha: float) -> int:
    """⌈(1 − α) N⌉."""
    return math.ceil(repetitions * (1 - alpha) - _SLACK)


def require_paths(repetitions: int, method: str, alpha: float) -> None:
    """Refuse a sample so small that no path could fall outside the band."""
    needed = math.ceil((2 if method in ("adjusted", "pointwise") else 1) / alpha - _SLACK)
    if method == "conformal":
        needed = max(math.ceil((needed - 1) * _SPLIT / (_SPLIT - 1) - _SLACK), _SPLIT + 1)
    if repetitions < needed:
        raise ValueError(
            f"At the {100 * (1 - alpha):g}% level, method={method!r} needs at least {needed} "
            f"paths, and there are {repetitions}. Raise repetitions or alpha."
        )


def tail_ranks(repetitions: int, alphas: Sequence[float]) -> np.ndarray:
    """How far from either end of a sorted sample each level's pointwise limits lie."""
    return np.array([math.floor(repetitions * alpha / 2 + _SLACK) for alpha in alphas])


def pointwise_of_sorted(steps: Iterable[np.ndarray], alphas: Sequence[float]) -> Limits:
    """The pointwise limits of steps whose values are already in order."""
    both = []
    for step in steps:
        ranks = tail_ranks(len(step), alphas)
        both.append((step[ranks - 1], step[-ranks]))
    lower, upper = np.transpose(both, (1, 2, 0))
    return lower, upper


def _warn_if_short(steps: int, depth: np.ndarray, alpha: float) -> None:
    """Warn of an adjusted band that ran out of points before it held its share of fresh paths."""
    # A path of depth 1 lies outside the envelope of the others, as a fresh one will as often.
    if (held := int((depth > 1).sum())) < inner_count(len(depth), alpha):
        # At most two paths a step set the limits, so with this many they cost α/5 at most.
        enough = math.ceil(10 * steps / alpha - _SLACK)
        warn(
            f"From {len(depth):,} paths of {steps} steps, the {100 * (1 - alpha):g}% adjusted band "
            f"is the envelope of the whole sample, and holds only about {held / len(depth):.1%} of "
            f"fresh paths. Raise repetitions to {enough:,}, or use method='conformal'.",
            ValueWarning,
        )


def _adjusted(sample: np.ndarray, alphas: Sequence[float]) -> Limits:
    # The band between the r-th lowest and r-th highest values holds a path exactly when its
    # depth, its most extreme rank at any step, is at least r. So no widening loop is needed.
    repetitions = sample.shape[1]
    ranks = tail_ranks(repetitions, alphas)
    deepest = max(ranks.max(), 2)
    depth = np.full(repetitions, deepest)
    lows, highs = np.empty((2, len(sample), deepest))
    for step, low, high in zip(sample, lows, highs, strict=True):
        ordered = np.sort(step)
        low[:], high[:] = ordered[:deepest], ordered[::-1][:deepest]
        below, above = np.flatnonzero(step < low[-1]), np.flatnonzero(step > high[-1])
        depth[below] = np.minimum(depth[below], np.searchsorted(low, step[below], "right"))
        depth[above] = np.minimum(depth[above], np.searchsorted(-high, -step[above], "right"))
    counts = np.array([inner_count(repetitions, alpha) for alpha in alphas])
    ranks = np.minimum(ranks, np.sort(depth)[-counts])
    _warn_if_short(len(sample), depth, min(alphas))
    return lows[:, ranks - 1].T, highs[:, ranks - 1].T


def _scales(sample: np.ndarray, center: np.ndarray, weighted: bool) -> np.ndarray:
    """Each step's standard deviation around its mean, or 1; a step that never varies gets 0."""
    scales = np.ones(len(sample))
    for steps in pieces(*sample.shape) if weighted else ():
        gaps = sample[steps] - center[steps, None]
        scales[steps] = np.sqrt(np.einsum("ij,ij->i", gaps, gaps) / sample.shape[1])
    for step in np.flatnonzero(sample[:, 0] == sample[:, -1]):
        if np.ptp(sample[step]) == 0:
            scales[step] = 0
    return scales


def _distances(sample: np.ndarray, center: np.ndarray, scales: np.ndarray) -> np.ndarray:
    distance, divisors = np.zeros(sample.shape[1]), np.where(scales > 0, scales, np.inf)
    for steps in pieces(*sample.shape):
        gaps = sample[steps] - center[steps, None]
        np.abs(gaps, out=gaps)
        gaps /= divisors[steps, None]
        np.maximum(distance, gaps.max(axis=0) if len(gaps) > 1 else gaps[0], out=distance)
    return distance


def _envelope(sample: np.ndarray, within: np.ndarray) -> Limits:
    """The least and greatest value at each step among the paths `within`."""
    lower, upper = np.empty((2, len(sample)))
    outside, stand_in = np.flatnonzero(~within), [within.argmax()]
    for steps in pieces(*sample.shape):
        # Overwriting the few paths outside is quicker than gathering the many inside.
        kept = sample[steps].copy()
        kept[:, outside] = kept[:, stand_in]
        lower[steps], upper[steps] = kept.min(axis=1), kept.max(axis=1)
    return lower, upper


def _around(center: np.ndarray, scales: np.ndarray, radii: np.ndarray) -> Limits:
    # Rounding must not push the paths that set the radius, or tie with it, outside.
    reach = radii[:, None] * scales * (1 + 1e-12)
    return center - reach, center + reach


def _chebyshev(
    sample: np.ndarray, alphas: Sequence[float], weighted: bool, envelope: bool
) -> Limits:
    center = sample.mean(axis=1)
    scales = _scales(sample, center, weighted)
    distance = _distances(sample, center, scales)
    places = [inner_count(len(distance), alpha) - 1 for alpha in alphas]
    radii = np.partition(distance, places)[places]
    if not envelope:
        return _around(np.where(scales > 0, center, sample[:, 0]), scales, radii)
    lower, upper = np.stack([_envelope(sample, distance <= radius) for radius in radii], axis=1)
    return lower, upper


def _conformal(sample: np.ndarray, alphas: Sequence[float], weighted: bool) -> Limits:
    # Interleaved parts are both fair samples even when the paths come sorted or in blocks.
    learning = sample[:, ::_SPLIT]
    varies = np.ptp(sample, axis=1) > 0
    center = np.where(varies, learning.mean(axis=1), sample[:, 0])
    scales = _scales(learning, center, weighted)
    scales[varies & (scales == 0)] = min(scales[scales > 0], default=1.0)
    ordered = np.sort(np.delete(_distances(sample, center, scales), np.s_[::_SPLIT]))
    radii = ordered[[inner_count(len(ordered) + 1, alpha) - 1 for alpha in alphas]]
    return _around(center, scales, radii)


def band_limits(
    sample: np.ndarray,
    method: str,
    alphas: Sequence[float],
    weighted: bool = True,
    bounds: tuple[float, float] = UNBOUNDED,
    envelope: bool = True,
) -> Limits:
    """Return the lower and upper limits at each level, within the `bounds` of the quantity.

    Without `envelope`, Chebyshev limits lie at the distance itself, not at the paths within it.
    An envelope misses a fresh path for each one that touches it, which adds up over many steps.
    """
    checks.choice("method", method, METHODS)
    for alpha in alphas:
        require_paths(sample.shape[1], method, checks.probability("alpha", alpha))
    if method == "conformal":
        lower, upper = _conformal(sample, alphas, checks.flag("weighted", weighted))
    elif method == "chebyshev":
        lower, upper = _chebyshev(sample, alphas, checks.flag("weighted", weighted), envelope)
        if not envelope and bounds[0] == 0:
            # Skewed rates would take a symmetric limit far below every path.
            lower = np.maximum(lower, 0.9 * sample.min(axis=1))
    elif not weighted:
        raise ValueError(f"weighted=False sets a distance, and method={method!r} uses none.")
    elif method == "adjusted":
        lower, upper = _adjusted(sample, alphas)
    else:
        lower, upper = pointwise_of_sorted(map(np.sort, sample), alphas)
    return lower.clip(*bounds), upper.clip(*bounds)


def inside(sample: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether each path stays within the limits at every step."""
    held = np.ones(sample.shape[1], dtype=bool)
    for step, low, high in zip(sample, lower, upper, strict=True):
        held &= (step >= low) & (step <= high)
    return held


def fresh_share(sample: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """Estimate the share of fresh paths inside limits that were set at the sample's own paths.

    A path that alone sets a limit would lie outside the band of the others.
    """
    held = inside(sample, lower, upper)
    setting = np.zeros_like(held)
    for step, *limits in zip(sample, lower, upper, strict=True):
        for limit in limits:
            if np.count_nonzero(touching := (step == limit) & held) == 1:
                setting |= touching
    return float((held & ~setting).mean())
