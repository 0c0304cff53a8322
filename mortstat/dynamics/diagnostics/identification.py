"""Tiao and Box's tools for choosing the order of a vector autoregression."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mortstat.base import canvas, checks, text
from mortstat.base.tables import Summarised, Summary, Table, facts_table, frame_table
from mortstat.dynamics import varma
from mortstat.dynamics.diagnostics import unit_roots
from mortstat.dynamics.sample import Labels, Sample, TableLike, read_sample

SIGNS_NOTE = (
    "+ and − mark entries more than two standard errors from zero, and · the rest. "
    "Row i, column j relates series i to the lag of series j."
)


def cross_correlations(series: np.ndarray, max_lag: int) -> np.ndarray:
    """Correlate series i at t with series j at t − l, for l from 0; gaps add nothing."""
    standard = np.nan_to_num((series - np.nanmean(series, axis=0)) / np.nanstd(series, axis=0))
    n = len(series)
    products = [standard[lag:].T @ standard[: n - lag] for lag in range(max_lag + 1)]
    return np.array(products) / np.count_nonzero(~np.isnan(series[:, 0]))


def longest_lag(series: np.ndarray, limit: int) -> int:
    """The highest order, up to `limit`, at which an autoregression leaves a covariance to test."""
    k, lag = series.shape[1], 0
    while lag < limit and len(varma.lagged(series, lag + 1)[0]) >= k * (lag + 2) + 2:
        lag += 1
    return lag


def _signs(ratios: np.ndarray) -> np.ndarray:
    return np.where(ratios > 2, "+", np.where(ratios < -2, "−", "·"))


class TiaoBox(Summarised):
    """The cross-correlations and partial autoregressions of differenced series.

    Attributes
    ----------
    sccm : ndarray
        Sample cross-correlation matrices, lags × k × k. ``sccm[l - 1, i, j]`` correlates series i
        at t with series j at t − l.
    spam : ndarray
        Sample partial autoregression matrices: the last matrix of the autoregression of order l.
    sccm_signs, spam_signs : ndarray
        The same as "+", "−" and "·", at two standard errors.
    m_statistic, m_pvalue : Series
        By lag, the likelihood-ratio test that the partial autoregression matrix is zero.
    criteria : DataFrame
        AIC, BIC and HQ by order, from 0.
    order : int
        The last lag whose M(l) is significant at 5%, or 0.
    nobs : int
        The number of differences.

    Examples
    --------
    >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> found = ms.tiao_box(res.period_index, max_lag=3)
    >>> found.sccm.shape
    (3, 2, 2)
    """

    def __init__(self, sample: Sample, diff: int, max_lag: int) -> None:
        self._sample, self._diff = sample, diff
        series = np.diff(sample.values, diff, axis=0)
        k = len(sample.names)
        self.nobs = int(np.count_nonzero(~np.isnan(series[:, 0])))
        if (most := longest_lag(series, max_lag)) < max_lag:
            remedy = f"Lower max_lag to {most}" if most else "Use more years"
            raise ValueError(
                f"Too few years for max_lag={max_lag}: {k} series with {self.nobs} observations "
                f"after differencing. {remedy}."
            )
        spread = np.nanstd(series, axis=0)
        flat = spread <= 1e-11 * np.nanmax(np.abs(sample.values), axis=0)
        if flat.any() or np.isnan(varma.log_determinant(cross_correlations(series, 0)[0])):
            which = "A combination of the series"
            if flat.any():
                which = repr(sample.names[flat.argmax()])
            raise ValueError(f"{which} is constant after differencing; leave that series out.")
        # As in Tsay's MTS, the covariances divide by n and the variances by n − 1.
        self.sccm = cross_correlations(series, max_lag)[1:] * (1 - 1 / self.nobs)
        self.sccm_signs = _signs(self.sccm * np.sqrt(self.nobs))

        _, windows = varma.lagged(series / spread, max_lag)
        n = len(windows)
        windows = windows - windows.mean(axis=0)
        target = windows[:, 0]
        spreads, partials, ratios = [varma.log_determinant(target.T @ target / n)], [], []
        for lag in range(1, max_lag + 1):
            design = windows[:, 1 : lag + 1].reshape(n, -1)
            solver = np.linalg.pinv(design)
            solution = solver @ target
            errors = target - design @ solution
            spreads.append(varma.log_determinant(errors.T @ errors / n))
            variances = (errors**2).sum(axis=0) / (n - k * lag - 1)
            bse = np.sqrt(np.outer(variances, (solver[-k:] ** 2).sum(axis=1)))
            partials.append(solution[-k:].T * spread[:, None] / spread)
            ratios.append(solution[-k:].T / np.where(bse > 0, bse, np.nan))
        self.spam, self.spam_signs = np.array(partials), _signs(np.array(ratios))

        orders = np.arange(max_lag + 1)
        statistic = -(n - k * orders[1:] - 1.5) * np.diff(spreads)
        lags = pd.Index(orders[1:], name="lag")
        self.m_statistic = pd.Series(statistic, lags, name="M(l)")
        self.m_pvalue = pd.Series(chdtrc(k * k, np.maximum(statistic, 0)), lags, name="p-value")
        self.order = int(max(lags[self.m_pvalue < 0.05], default=0))
        fit, size = np.array(spreads) + 2 * np.log(spread).sum(), (orders * k * k + k) / n
        penalties = {"aic": 2, "bic": np.log(n), "hq": 2 * np.log(np.log(n))}
        self.criteria = pd.DataFrame(
            {name: fit + size * penalty for name, penalty in penalties.items()},
            pd.Index(orders, name="order"),
        )

    @property
    def unit_roots(self) -> pd.DataFrame:
        """ADF (null: a unit root) and KPSS (null: none) for each series and its differences."""
        return unit_roots.unit_root_tests(self._sample, max(self._diff, 1))

    def summary(self) -> Summary:
        """Return the matrices as signs and numbers, the criteria and the unit-root tests.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> print(ms.CBD(data).fit().tiao_box(max_lag=3).summary())
        Tiao–Box identification
        ...
        """
        sample = self._sample
        names = [str(name) for name in sample.names]
        facts = {
            "Series": ", ".join(names),
            "Differences": self._diff,
            "Observations": self.nobs,
            "Suggested order": self.order,
        }
        rows = pd.MultiIndex.from_product([self.m_pvalue.index, names], names=["lag", "series"])
        numbers = [
            frame_table(pd.DataFrame(np.concatenate(matrices), rows, names), ".3f", title)
            for title, matrices in (("SCCM", self.sccm), ("SPAM", self.spam))
        ]
        run = text.spans(sample.labels[unit_roots.longest_run(sample)], sample.step)
        tables = [
            facts_table(facts),
            *sign_tables(self),
            *numbers,
            frame_table(self.criteria.rename(columns=str.upper), ".3f", "Information criteria"),
            frame_table(self.unit_roots, ".3f", f"Unit-root tests, {run}"),
        ]
        best = ", ".join(f"{name.upper()} {c.argmin()}" for name, c in self.criteria.items())
        notes = [
            SIGNS_NOTE,
            f"The suggested order is the last lag with M(l) significant at 5%. Lowest at: {best}.",
            "ADF's null is a unit root, KPSS's is none; KPSS p-values stop at 0.01 and 0.1.",
        ]
        return Summary("Tiao–Box identification", tables, notes)

    def plot(self, *, ax: canvas.AxesLike = None) -> canvas.Figure:
        """Draw the cross-correlations by lag, with limits of two standard errors.

        Parameters
        ----------
        ax : array of Axes, optional
            k × k axes to draw on.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> found = ms.tiao_box(res.period_index, max_lag=3)
        >>> figure = found.plot()
        """
        names, lags = self._sample.names, self.m_pvalue.index
        k, limit = len(names), 2 / np.sqrt(self.nobs)
        figure, axes = canvas.panels(ax, k * k, columns=k, sharex=True, sharey=True)
        for (i, j), panel in zip(np.ndindex(k, k), axes, strict=True):
            colors = [canvas.COLORS[0 if sign == "·" else 1] for sign in self.sccm_signs[:, i, j]]
            panel.axhspan(-limit, limit, color="0.9", linewidth=0)
            panel.axhline(0, color="0.3", linewidth=0.8)
            panel.bar(lags, self.sccm[:, i, j], width=0.5, color=colors)
            panel.set_title(text.figure_text(f"{names[i]} with lagged {names[j]}"), size="medium")
            panel.set_xticks(lags[:: -(-len(lags) // 10)])
            panel.set(xlabel="Lag" if i == k - 1 else "", ylabel="Correlation" if j == 0 else "")
        return figure

    def __repr__(self) -> str:
        return (
            f"<TiaoBox of {self._sample.listed}, diff={self._diff}: suggested order {self.order}>"
        )


def _by_lag(found: TiaoBox, title: str, cells: np.ndarray) -> Table:
    """Lay matrices side by side, a column for each lag."""
    rows = [
        [str(name), *(f"({' '.join(matrix[i])})" for matrix in cells)]
        for i, name in enumerate(found._sample.names)
    ]
    return Table(rows, "l" + "r" * len(cells), ["lag", *map(str, found.m_pvalue.index)], title)


def sign_tables(found: TiaoBox, prefix: str = "") -> list[Table]:
    """Return the cross-correlations and the partial autoregressions as tables of signs."""
    partial = _by_lag(found, f"{prefix}Partial autoregression matrices (SPAM)", found.spam_signs)
    partial.rows.append(["M(l)", *(f"{value:.2f}" for value in found.m_statistic)])
    partial.rows.append(["p-value", *(f"{value:.3f}" for value in found.m_pvalue)])
    return [_by_lag(found, f"{prefix}Cross-correlation matrices (SCCM)", found.sccm_signs), partial]


def tiao_box(
    frame: TableLike, diff: int = 1, max_lag: int = 5, *, outliers: Labels | None = None
) -> TiaoBox:
    """Identify the order of an autoregression as Tiao and Box (1981) do.

    Parameters
    ----------
    frame : DataFrame, Series or array
        A column for each series, labelled by whole numbers such as years. NaN rows and absent
        labels are gaps: no difference or lag is taken across them.
    diff : int
        How many times the series are differenced first.
    max_lag : int
        The highest order tried. All orders are fitted to the rows that have this many lags.
    outliers : list of int, optional
        Labels whose values are treated as missing. A 2-tuple is an inclusive range.

    Returns
    -------
    TiaoBox
        Its ``order`` is the one suggested, and its ``summary()`` shows why.

    Examples
    --------
    >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> ms.tiao_box(res.period_index, max_lag=3).order
    2
    """
    if checks.integer("diff", diff, 0) > 2:
        raise ValueError(f"diff must be 0, 1 or 2, not {diff}.")
    return TiaoBox(read_sample(frame, outliers), int(diff), checks.integer("max_lag", max_lag, 1))
