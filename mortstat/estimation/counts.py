"""Large counts of deaths from a table of normals, many times quicker than exact draws."""

from functools import cache

import numpy as np
from scipy.special import ndtri

# Single precision holds whole numbers up to here.
MOST_EXPANDED_DEATHS = 2**24
# From this mean, the Poisson distribution function is met within 0.0003, and its s.d. within 0.1%.
_LARGE = 100


@cache
def _normal_quantiles() -> np.ndarray:
    return ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


def tabled_normals(stream: np.random.PCG64, places: np.ndarray, count: int) -> np.ndarray:
    """A row of `count` normals for each place, from its own stretch of a stream that stays put.

    They are picked from a table by 16 random bits, which is quicker than drawing them.
    """
    words, position = -(-count // 4), 0
    bits = np.empty((len(places), words), "<u8")
    for row, start in zip(bits, (words * places).tolist(), strict=True):
        row[:] = stream.advance(start - position).random_raw(words)
        position = start + words
    stream.advance(-position)
    return _normal_quantiles().take(bits.view("<u2")[:, :count])


def expanded_deaths(expected: np.ndarray, misfit: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Gamma-Poisson counts from a normal each, by Cornish and Fisher's correction for skewness."""
    excess = misfit.astype(expected.dtype) * expected
    skew = (excess + 0.5) * (1 / 3)
    excess += 1
    excess *= expected
    # mean + sd z + skew (z² − 1), in place
    deaths = skew * normal
    deaths += np.sqrt(excess, out=excess)
    deaths *= normal
    deaths += expected
    deaths -= skew
    return np.rint(deaths, out=deaths)


def quick_poisson(means: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` draws of these cells, on a new first axis. Those with small means are exact."""
    exact = (means < _LARGE) | (means > MOST_EXPANDED_DEATHS / 2)
    if exact.all():
        return rng.poisson(means, (count, *means.shape)).astype(float)
    size = count * means.size
    words = rng.integers(2**64, size=-(-size // 4), dtype=np.uint64).astype("<u8", copy=False)
    normal = _normal_quantiles().take(words.view("<u2")[:size]).reshape(count, *means.shape)
    deaths = expanded_deaths(means.astype(np.float32), np.zeros(1), normal).astype(float)
    if exact.any():
        deaths[:, exact] = rng.poisson(means[exact], (count, np.count_nonzero(exact)))
    return deaths
