"""Checks of a fitted process: what is left in its residuals, and its roots."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mortstat.base import checks
from mortstat.base.tables import Summarised, Summary, frame_table
from mortstat.dynamics import varma
from mortstat.dynamics.diagnostics.identification import (
    SIGNS_NOTE,
    TiaoBox,
    cross_correlations,
    longest_lag,
    sign_tables,
)
from mortstat.dynamics.sample import Sample

_DEFAULT_LAG = 5


def _whiten(series: np.ndarray) -> np.ndarray:
    centred = series - np.nanmean(series, axis=0)
    centred /= np.nanstd(series, axis=0)
    return centred @ np.linalg.inv(np.linalg.cholesky(cross_correlations(series, 0)[0])).T


def _portmanteau(series: np.ndarray, lags: int, fitted: int) -> tuple[float, int]:
    """Hosking's statistic; each lag is weighted by the pairs that it has, so gaps are allowed."""
    seen = ~np.isnan(series[:, 0])
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in range(1, lags + 1)])
    squares = (cross_correlations(_whiten(series), lags)[1:] ** 2).sum(axis=(1, 2))
    statistic = seen.sum() ** 2 * (squares / np.maximum(pairs, 1)).sum()
    return statistic, series.shape[1] ** 2 * np.count_nonzero(pairs) - fitted


def _normality(series: np.ndarray) -> tuple[float, int]:
    """Jarque and Bera's statistic, summed over the orthogonalised residuals."""
    white = _whiten(series[~np.isnan(series[:, 0])])
    skewness, excess = (white**3).mean(axis=0), (white**4).mean(axis=0) - 3
    return len(white) * (skewness @ skewness / 6 + excess @ excess / 24), 2 * white.shape[1]


def _roots(ar: np.ndarray, ma: np.ndarray) -> pd.DataFrame:
    parts, values = [], []
    for part, lags in (("AR", ar), ("MA", -ma)):
        found = [root for root in np.linalg.eigvals(varma.companion(lags)) if abs(root) > 1e-8]
        values += sorted(found, key=lambda root: (-round(abs(root), 10), -root.imag))
        parts += [part] * len(found)
    roots = np.array(values, dtype=complex)
    columns = {"real": roots.real, "imaginary": roots.imag, "modulus": np.abs(roots)}
    return pd.DataFrame(columns, pd.Index(parts, name="part"))


class Diagnostics(Summarised):
    """Residual checks of a fitted process.

    Attributes
    ----------
    resid, squared_resid : TiaoBox
        The matrices and M(l) of the residuals, and of their squares.
    tests : DataFrame
        The statistic, degrees of freedom and p-value of the portmanteau test on the residuals
        and on their squares, and of the normality test.
    roots : DataFrame
        The inverse AR and MA roots; moduli below 1 mean stationary and invertible.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> checks = res.fit_dynamics(period=(1, 1, 0)).period.diagnose()
    >>> checks.tests.index.tolist()
    ['portmanteau', 'portmanteau_squared', 'normality']
    """

    def __init__(
        self,
        label: str,
        resid: Sample,
        ar: np.ndarray,
        ma: np.ndarray,
        fitted: int,
        max_lag: int | None,
    ) -> None:
        self._label = label
        values = resid.values
        if max_lag is None:
            max_lag = max(longest_lag(values, _DEFAULT_LAG), 1)
        max_lag = checks.integer("max_lag", max_lag, 1)
        self.resid = TiaoBox(resid, 0, max_lag)
        self.squared_resid = TiaoBox(resid.with_values(values**2), 0, max_lag)
        usual = max(min(10, len(resid.seen) // 4), max_lag, len(ar) + len(ma) + 3)
        self._lags = min(usual, len(values) - 1)
        tests = pd.DataFrame(
            [
                _portmanteau(values, self._lags, fitted),
                _portmanteau(values**2, self._lags, 0),
                _normality(values),
            ],
            ["portmanteau", "portmanteau_squared", "normality"],
            ["statistic", "df"],
        )
        self.tests = tests.assign(
            pvalue=chdtrc(tests["df"].where(tests["df"] > 0), tests["statistic"])
        )
        self.roots = _roots(ar, ma)

    def summary(self) -> Summary:
        """Return the tests, the matrices as signs, and the roots.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> process = ms.CBD(data).fit().fit_dynamics().period
        >>> "portmanteau" in process.diagnose(max_lag=3).summary().as_text()
        True
        """
        tables = [
            frame_table(self.tests, {"statistic": ".2f", "pvalue": ".3f"}),
            *sign_tables(self.resid, "Residuals: "),
            *sign_tables(self.squared_resid, "Squared residuals: "),
        ]
        notes = [SIGNS_NOTE, f"The portmanteau tests cover {self._lags} lags."]
        if len(self.roots):
            tables.append(frame_table(self.roots, ".3f", "Inverse roots"))
            notes.append("A stationary, invertible process has every modulus below 1.")
        return Summary(f"Diagnostics of {self._label}", tables, notes)

    def __repr__(self) -> str:
        pvalues = ", ".join(f"{name} {value:.3f}" for name, value in self.tests["pvalue"].items())
        return f"<Diagnostics of {self._label}, p-values: {pvalues}>"
