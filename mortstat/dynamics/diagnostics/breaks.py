"""Changes in a random walk's drift, found as Bai and Perron do."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from mortstat.base import canvas, checks, text
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.dynamics.sample import Sample

MOST_BREAKS, TRIM = 3, 0.15
# A forecast's regime needs this many changes to give a drift and a variance.
LEAST_REGIME = 5
_SIMULATIONS = 19_999


def _sup_f(errors: np.ndarray, lengths: np.ndarray, least: int) -> np.ndarray:
    """The largest F for one break, of each row of changes that have a variance of `lengths`."""
    errors = errors - errors.sum(axis=-1, keepdims=True) * lengths / lengths.sum()
    cuts = slice(least - 1, len(lengths) - least)
    before = lengths.cumsum()[cuts]
    gains = errors.cumsum(axis=-1)[..., cuts] ** 2 * (1 / before + 1 / (lengths.sum() - before))
    gain, total = gains.max(axis=-1), (errors**2 / lengths).sum(axis=-1)
    return (len(lengths) - 2) * gain / np.maximum(total - gain, 1e-14 * total)


def _partitions(
    levels: np.ndarray, times: np.ndarray, most: int, least: int
) -> list[tuple[float, list[int]]]:
    """For 0, 1, … breaks, the least sum of squares and the values between which regimes run."""
    n, total = len(levels) - 1, np.sum(np.diff(levels) ** 2 / np.diff(times))
    gains = (levels - levels[:, None]) ** 2 / np.maximum(times - times[:, None], 1)
    gains[np.tril_indices(n + 1, least - 1)] = -np.inf
    best, edges, found = gains[0], [[0, end] for end in range(n + 1)], []
    for _ in range(min(most + 1, n // least)):
        found.append((max(total - best[n], 1e-14 * total), edges[n]))
        longer = best[:, None] + gains
        best = longer.max(axis=0)
        edges = [[*edges[start], end] for end, start in enumerate(longer.argmax(axis=0))]
    return found


class Breaks(Summarised):
    """The changes of drift in one index, from ``test_breaks``.

    Attributes
    ----------
    breaks : list of int
        The first year whose change belongs to each new regime. Their number has the lowest BIC.
    drifts : Series
        The mean change in each regime, by its first year.
    sup_f : float
        The largest F statistic for one break against none.
    candidates : DataFrame
        The best dates for each number of breaks, with their sum of squares and BIC.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> found = res.test_breaks()
    >>> found.breaks, found.drifts.round(2).tolist()
    ([1996], [-0.1, -0.87])
    """

    def __init__(self, sample: Sample, max_breaks: int, least: int) -> None:
        """`least` is the fewest changes in a regime. One over g steps has g times the variance."""
        self._sample, self._least = sample, least
        levels, self._lengths = sample.values[sample.seen, 0], np.diff(sample.seen)
        straight = np.interp(sample.seen, sample.seen[[0, -1]], levels[[0, -1]])
        if np.abs(levels - straight).max() <= 1e-11 * np.abs(levels).max():
            raise ValueError(f"{sample.listed} is a straight line, so it has no breaks to test.")
        n, firsts = len(self._lengths), sample.labels[sample.seen] + sample.step
        most = checks.integer("max_breaks", max_breaks, 1)
        squares, edges = zip(*_partitions(levels - straight, sample.seen, most, least), strict=True)
        counts = pd.RangeIndex(len(edges), name="number")
        bic = n * np.log(np.divide(squares, n)) + (2 * np.array(counts) + 2) * np.log(n)
        dates = [firsts[each[1:-1]].tolist() for each in edges]
        self.candidates = pd.DataFrame({"breaks": dates, "rss": squares, "bic": bic}, counts)
        chosen = int(bic.argmin())
        self.breaks, self._rows = dates[chosen], sample.seen[edges[chosen]]
        drifts = np.diff(sample.values[self._rows, 0]) / np.diff(self._rows)
        years = pd.Index(firsts[edges[chosen][:-1]], name=sample.label_name)
        self.drifts = pd.Series(drifts, years, name="drift")
        self._variance = squares[chosen] / (n - len(drifts))
        self.sup_f = float(_sup_f(np.diff(levels), self._lengths, least))

    @cached_property
    def p_value(self) -> float:
        """That of `sup_f`, from 19,999 Gaussian random walks with the same years and gaps."""
        normals = checks.stream(0).standard_normal((_SIMULATIONS, len(self._lengths)))
        null = _sup_f(normals * np.sqrt(self._lengths), self._lengths, self._least)
        return float((1 + np.sum(null >= self.sup_f)) / (1 + _SIMULATIONS))

    def summary(self) -> Summary:
        """Return the test, the regimes, and the best dates for each number of breaks.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> print(res.test_breaks().summary())
        Breaks in the drift of kappa1
        ...
        """
        facts = {
            "Changes": len(self._lengths),
            "Shortest regime": self._least,
            "sup-F": f"{self.sup_f:.2f}",
            "p-value": f"{self.p_value:.4f}",
        }
        regimes = self.drifts.to_frame()
        regimes["std err"] = np.sqrt(self._variance / np.diff(self._rows))
        ends = zip(self.drifts.index, self._sample.labels[self._rows[1:]], strict=True)
        regimes.index = pd.Index([f"{first}–{last}" for first, last in ends], name="regime")
        dates = [", ".join(map(str, each)) for each in self.candidates["breaks"]]
        tables = [
            facts_table(facts),
            frame_table(regimes, "#.4g"),
            frame_table(self.candidates.assign(breaks=dates), {"rss": "#.4g", "bic": ".2f"}),
        ]
        notes = [
            "The standard errors take the dates as known, and all regimes as equally volatile."
        ]
        return Summary(f"Breaks in the drift of {self._sample.listed}", tables, notes)

    def plot(self, *, ax: canvas.AxesLike = None) -> canvas.Figure:
        """Draw the index with its regimes, and its changes with each regime's drift.

        Parameters
        ----------
        ax : pair of Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> figure = res.test_breaks().plot()
        """
        figure, (above, below) = canvas.panels(ax, 2, columns=1, size=(6.4, 2.4), sharex=True)
        sample, (own, fitted, *_) = self._sample, canvas.COLORS
        years, values = sample.labels, sample.values[:, 0]
        above.plot(years, values, color=own)
        above.plot(years[self._rows], values[self._rows], "o--", color=fitted, markersize=4)
        above.set_ylabel(text.figure_text(sample.listed))
        above.set_title(f"Breaks in the drift: {self._listed}", fontsize="medium")
        changes = np.diff(values[sample.seen]) / self._lengths
        below.plot(years[sample.seen[1:]], changes, ".", color=own)
        for drift, ends in zip(self.drifts, pairwise(years[self._rows]), strict=True):
            below.plot(np.add(ends, sample.step / 2), [drift, drift], color=fitted)
        below.set(xlabel="Year", ylabel="Change, and drift")
        return figure

    @property
    def _listed(self) -> str:
        return ", ".join(map(str, self.breaks)) or "none"

    def __repr__(self) -> str:
        test = f"sup-F {self.sup_f:.2f}, p-value {self.p_value:.4f}"
        return f"<Breaks in {self._sample.listed}: {self._listed}; {test}>"


def find_breaks(sample: Sample, max_breaks: int, trim: float) -> Breaks:
    n = len(sample.seen) - 1
    if checks.probability("trim", trim) > 0.5:
        raise ValueError(f"trim={trim} leaves no room for two regimes. Give at most 0.5.")
    if (least := int(trim * n + 1e-9)) < 2:
        raise ValueError(
            f"Too few years: a regime needs 2 changes, and trim={trim} of {n} is less. Raise trim, "
            "or use more years."
        )
    return Breaks(sample, max_breaks, least)


def usable_breaks(sample: Sample) -> list[int]:
    """Those of the default test, among regimes that are long enough to forecast from."""
    n = len(sample.seen) - 1
    least = max(int(TRIM * n + 1e-9), LEAST_REGIME)
    return Breaks(sample, MOST_BREAKS, least).breaks if n >= 2 * least else []
