"""The result of one-year value at risk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betainc

from mortstat.base.canvas import AxesLike
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.graphics.distributions import draw_histograms
from mortstat.risk.statement import money_format
from mortstat.risk.tails import reaching, thin_tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ONE_YEAR = "One-year value at risk"


def _weights(count: int, level: float) -> np.ndarray:
    return np.diff(
        betainc(level * (count + 1), (1 - level) * (count + 1), np.linspace(0, 1, count + 1))
    )


def harrell_davis(values: np.ndarray, level: float) -> tuple[float, np.ndarray]:
    """Return Harrell and Davis's quantile of sorted values, and the same with each left out."""
    weights = _weights(len(values) - 1, level)
    below = np.append(0, np.cumsum(weights * values[:-1]))
    above = np.append(np.cumsum((weights * values[1:])[::-1])[::-1], 0)
    return float(_weights(len(values), level) @ values), below + above


def rank_weights(values: np.ndarray, level: float) -> np.ndarray:
    """Each value's weight in Harrell and Davis's quantile."""
    return _weights(len(values), level)[values.argsort().argsort()]


def capital_of(values: np.ndarray, alpha: float) -> tuple[float, float, float]:
    """From sorted values: the quantile, the capital, and the jackknife's standard error of that."""
    (quantile, without), others = harrell_davis(values, 1 - alpha), len(values) - 1
    ratios = without * others / (values.sum() - values)
    return quantile, float(quantile / values.mean() - 1), float(np.sqrt(others * ratios.var()))


class OneYearVaR(Saveable, Summarised):
    """What `mortstat.one_year_var` returns.

    Attributes
    ----------
    values : Series
        The book's value after each scenario's refit; NaN where that failed.
    quantile : float
        Their Harrell-Davis quantile at 1 − `alpha`.
    capital : float
        The quantile over their mean, less one.
    capital_se : float
        Its standard error from the finite number of scenarios, by the jackknife.
    best_estimate : float
        The value on today's central projection.
    failed : int
        The refits that did not converge, or raised an error. They take no part in the figures.
    alpha : float

    Examples
    --------
    >>> book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> var = ms.one_year_var(res, book, alpha=0.05, repetitions=100, rng=0)
    >>> round(var.capital, 2), var.failed
    (0.02, 0)
    """

    _kind = "one_year_var"

    def __init__(
        self,
        values: np.ndarray,
        alpha: float,
        best_estimate: float,
        others: Mapping[str, Sequence[float]],
        facts: dict[str, str],
        notes: list[str],
    ) -> None:
        self._values, self.alpha, self.best_estimate = values, alpha, best_estimate
        self._others = {name: [float(each) for each in pair] for name, pair in others.items()}
        self._facts, self._notes = facts, notes
        self._good = np.sort(values[~np.isnan(values)])
        self.failed = len(values) - len(self._good)
        self.quantile, self.capital, self.capital_se = capital_of(self._good, alpha)

    def _state(self) -> State:
        return {
            "values": self._values,
            "alpha": self.alpha,
            "best_estimate": self.best_estimate,
            "others": self._others,
            "facts": self._facts,
            "notes": self._notes,
        }

    @classmethod
    def _restore(cls, state: State) -> OneYearVaR:
        return cls(**state)

    @property
    def values(self) -> pd.Series:
        """The book's value after each scenario's refit; NaN where that failed."""
        scenarios = pd.RangeIndex(len(self._values), name="scenario")
        return pd.Series(self._values, scenarios, name="value", copy=True)

    def to_frame(self) -> pd.DataFrame:
        """Return this measure beside the run-off quantile and Solvency II's shock.

        Returns
        -------
        DataFrame
            A row for each, with the stressed ``value``, the ``base`` that it is set against, and
            ``capital``: their ratio less one.

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> var = ms.one_year_var(res, book, alpha=0.05, repetitions=100, rng=0)
        >>> var.to_frame()["capital"].round(2).tolist()
        [0.02, 0.03, 0.08]
        """
        rows = {_ONE_YEAR: [self.quantile, self._good.mean()]} | self._others
        frame = pd.DataFrame.from_dict(rows, "index", columns=["value", "base"])
        return frame.assign(capital=frame["value"] / frame["base"] - 1)

    def summary(self) -> Summary:
        """Return the capital with its standard error, beside the other measures.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> print(ms.one_year_var(res, book, alpha=0.05, repetitions=100, rng=0).summary().notes[1])
        The tail beyond 95% holds only 5 of the 100 scenarios, so its figures are rough. ...
        """
        money = money_format(self.best_estimate)
        facts = self._facts | {
            "Scenarios": f"{len(self._values):,}",
            "Failed refits": f"{self.failed:,}",
            "Best estimate": format(self.best_estimate, money),
            "Level": f"{100 * (1 - self.alpha):g}%",
        }
        table = self.to_frame()
        table["std err"] = pd.Series({_ONE_YEAR: self.capital_se})
        formats = {"value": money, "base": money, "capital": ".2%", "std err": ".2%"}
        note = (
            "Each quantile is set against its own mean, and Solvency II's standard formula against "
            "the best estimate. The run-off quantile is over whole futures. None includes the luck "
            "of the book's own lives."
        )
        tables = [facts_table(facts), frame_table(table, formats)]
        count = len(self._good)
        # Scenarios that do not reach the tail at all have a stronger note already.
        thin = thin_tail(count, self.alpha, "scenarios") if count >= reaching(self.alpha) else []
        return Summary(_ONE_YEAR, tables, [note, *thin, *self._notes])

    def plot(self, *, ax: AxesLike = None) -> Figure:
        """Draw the scenarios' values, with the quantile and the other measures marked.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> var = ms.one_year_var(res, book, alpha=0.05, repetitions=100, rng=0)
        >>> figure = var.plot()
        """
        rows = self.to_frame().iterrows()
        marks = {f"{name} ({row['capital']:+.1%})": row["value"] for name, row in rows}
        title = f"{_ONE_YEAR} at {100 * (1 - self.alpha):g}%: {self._facts['Forecast']}"
        samples = {f"{len(self._good):,} refits": self._good}
        return draw_histograms(samples, marks, "Value of the portfolio", title, ax)

    def __repr__(self) -> str:
        return (
            f"<OneYearVaR: capital {self.capital:.2%} ± {self.capital_se:.2%} at "
            f"{100 * (1 - self.alpha):g}%; {len(self._values):,} scenarios, {self.failed} failed>"
        )
