"""Whether Chebyshev bands hold the realised paths of ages and cohorts.

The bands are those of `limits.band_limits`. They are found together, a horizon at a time, because
an age and a cohort share each cell's distances.
"""

from collections.abc import Callable

import numpy as np

from mortstat.evaluation.backtest.scores import Columns, rounded
from mortstat.forecast.bands.limits import inner_count
from mortstat.forecast.origins import log_rates


def _standard_distances(sample: np.ndarray) -> np.ndarray:
    """How many standard deviations each value lies from its row's mean."""
    count = sample.shape[1]
    gaps = sample - sample[:, :1]  # so that a row that never varies is exactly 0
    gaps -= np.einsum("ij->i", gaps)[:, None] / count
    scales = np.sqrt(np.einsum("ij,ij->i", gaps, gaps) / count)
    gaps /= np.where(scales > 0, scales, np.inf)[:, None]
    return np.abs(gaps, out=gaps)


class Bands:
    """A band along each line. `lines` holds their rows at each horizon, and −1 for no row."""

    def __init__(self, lines: np.ndarray) -> None:
        self._lines, self._known = lines, lines >= 0
        self._distance = np.zeros((len(lines), 1), np.float32)  # each path's greatest so far

    def measure(self, column: int, sample: np.ndarray) -> None:
        """Take in one horizon's `rounded` sample, ages × repetitions."""
        if len(self._lines):
            own = _standard_distances(sample)[self._lines[:, column]]
            own[~self._known[:, column]] = 0
            self._distance = np.maximum(own, self._distance, out=own)

    def scores(
        self,
        sample_at: Callable[[int], np.ndarray],
        rates: np.ndarray,
        exposures: np.ndarray,
        alpha: float,
    ) -> Columns:
        """Whether each band holds all its rates, and its mean ln(upper / lower).

        `rates` and `exposures` are ages × horizons, and `sample_at` gives each sample again.
        """
        lines, known, distance = self._lines, self._known, self._distance
        place = inner_count(distance.shape[1], alpha) - 1
        radii = np.partition(distance, place)[:, [place]]
        # Adding NaN hides the paths outside from fmin and fmax.
        hiding = np.where(distance <= radii, np.float32(0), np.float32("nan"))
        lower, upper, outcomes = np.ones((3, *lines.shape))
        for column in np.flatnonzero(known.any(axis=0)).tolist():
            inside = rounded(sample_at(column))[lines[:, column]]
            inside += hiding
            lower[:, column] = np.fmin.reduce(inside, axis=1)
            upper[:, column] = np.fmax.reduce(inside, axis=1)
            outcomes[:, column] = rates[lines[:, column], column].astype(inside.dtype)
        exposures = np.where(known, np.take_along_axis(exposures, lines, axis=0), 1)
        widths = log_rates(upper, exposures) - log_rates(lower, exposures)
        return {
            "steps": known.sum(axis=1),
            "covered": np.all((lower <= outcomes) & (outcomes <= upper), axis=1, where=known),
            "width": np.mean(widths, axis=1, where=known),
        }
