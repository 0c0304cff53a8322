"""Actual against expected deaths: ratios, their intervals and credibility, and the scaled basis."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.base.text import spans
from mortstat.data.surface import MortalityData
from mortstat.forecast.checks.thin_ages import warn_of_thin_table
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.group import Member
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.values.valuation import central_table
from mortstat.graphics.ratios import draw_ratios
from mortstat.models.basis.basis import Basis, trend_of
from mortstat.models.basis.group import JointBases

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUMS = ["actual", "expected", "variance", "deaths", "expected_deaths", "exposure"]


def ratios(sums: pd.DataFrame, alpha: float, full_credibility: float) -> pd.DataFrame:
    """Each row's ratio, with its interval and credibility.

    The amount that dies is taken as a Poisson count of units of variance / expected, which has
    the right mean and variance under any ratio. By lives the unit is 1, and the limits are exact.
    """
    expected = sums["expected"].where(sums["expected"] > 0)
    unit = sums["variance"] / expected
    count = sums["actual"] / unit
    # Deaths / (1 + CV²) of the amounts at risk, so that it does not depend on who happened to die.
    effective = sums["deaths"] * (expected / sums["expected_deaths"]) / unit
    found = sums[["actual", "expected"]].assign(
        ratio=sums["actual"] / expected,
        lower=gammaincinv(count, alpha / 2).mask(count == 0, 0) * unit / expected,
        upper=gammaincinv(count + 1, 1 - alpha / 2) * unit / expected,
        credibility=np.sqrt(effective / full_credibility).clip(upper=1).fillna(0),
    )
    return found.join(sums[["deaths", "exposure"]])


def _as_basis(forecaster: Forecaster) -> Basis:
    if isinstance(forecaster, Member) and isinstance(forecaster.group, JointBases):
        forecaster = forecaster.group.bases[forecaster.name]
    if isinstance(forecaster, Basis):
        return forecaster
    warn_of_thin_table(source_of(forecaster), 1)  # a basis takes its table on trust
    # The last year's rates may hold a shock. So the table is the trend's in the next year, taken
    # back a year so that the default date of a value stays the forecaster's.
    basis = forecaster
    for horizon in (1, -1):
        source = source_of(basis, trend_of(SimulationOptions())).central()
        table = central_table(source, np.array([horizon]), "kannisto")
        basis = Basis(MortalityData.from_rates(table), table.columns[0], forecaster, quantity="m")
    return cast(Basis, basis)


class Experience(Summarised):
    """What `mortstat.experience` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each group: ``actual`` and ``expected`` deaths or amounts, their ``ratio``, its
        ``lower`` and ``upper`` limits and its ``credibility``; then the ``deaths`` and the years
        of ``exposure``, by lives. Where nothing is expected there is no ratio.
    ratio : float
        Actual over expected, for all groups together.
    notes : tuple of str
        What lay outside the period or the basis, and any doubts about the records.
    """

    def __init__(
        self,
        cells: pd.DataFrame,
        grouping: list[pd.Series],
        bases: dict[Any, Forecaster],
        is_group: bool,
        amounts: Hashable,
        alpha: float,
        full_credibility: float,
        notes: tuple[str, ...],
    ) -> None:
        self._bases, self._terms, self.notes = bases, (alpha, full_credibility), notes
        self._is_group = is_group
        self._weighing = "lives" if amounts is None else f"amounts ({amounts})"
        self._spans = {
            name: spans(np.unique(cells[name.lower()[:-1]])) for name in ("Ages", "Years")
        }
        self._sums = cells[_SUMS].groupby(np.full(len(cells), "all")).sum()
        self._total = ratios(self._sums, *self._terms)
        self.ratio = float(self._total["ratio"].iloc[0])
        sums = cells[_SUMS].groupby(grouping, observed=True).sum() if grouping else self._sums
        self.table = ratios(sums, *self._terms)
        sums = cells.groupby("population")[_SUMS].sum()
        names = ["all" if key is None else key for key in bases]
        own = ratios(sums.reindex(range(len(names)), fill_value=0), *self._terms).set_axis(names)
        self._populations = own.assign(scale=1 + own["credibility"] * (own["ratio"].fillna(1) - 1))

    def basis(self) -> Basis | dict[str, Basis] | JointBases:
        """Return the basis, scaled by the credible ratio: credibility × ratio + 1 − credibility.

        The ratio is of forces of mortality, and a basis's `scale` multiplies q. So the new force
        is off by about (scale − 1) × q / 2 of itself: 0.5% for a scale of 0.8 where q is 0.05.

        Returns
        -------
        Basis, or a dict or a group of them
            For a mapping or a group, each population has its own ratio, whatever `by` was. Any
            other forecaster becomes a `Basis` of its own rates m and its own improvements, which
            leave out shocks.
        """
        scales = zip(self._bases.items(), self._populations["scale"].tolist(), strict=True)
        scaled = {key: _as_basis(each).scaled(scale) for (key, each), scale in scales}
        return JointBases(scaled) if self._is_group else scaled.get(None, scaled)

    def summary(self) -> Summary:
        """Return the overall result, each population's credible ratio, and the groups.

        Returns
        -------
        Summary
        """
        (alpha, full), sums = self._terms, self._sums.iloc[0]
        total, sources = self._total.iloc[0], map(source_of, self._bases.values())
        names = ((each.stated and each.data.label) or each.name for each in sources)
        facts = {
            "Basis": ", ".join(dict.fromkeys(names)),
            **self._spans,
            "Years lived": f"{sums['exposure']:,.0f}",
            "Deaths": f"{sums['deaths']:,.0f}",
            "Expected deaths": f"{sums['expected_deaths']:,.1f}",
            "Ratio": f"{self.ratio:.3f}",
            f"{100 * (1 - alpha):g}% interval": f"{total['lower']:.3f} to {total['upper']:.3f}",
        }
        money = ",.0f" if self._weighing != "lives" else None
        formats = dict.fromkeys(self._populations, ".3f")
        formats |= {"actual": ",.0f", "expected": money or ",.1f", "deaths": ",d"}
        shown = {"By population": self._populations.drop(columns=["deaths", "exposure"])}
        if self.table.index.names != [None]:
            shown["By group"] = self.table.drop(columns="exposure")
        tables = [frame_table(frame, formats, title) for title, frame in shown.items()]
        note = f"Full credibility takes {full:,.0f} deaths of equal amount."
        title = f"Actual against expected, by {self._weighing}"
        return Summary(title, [facts_table(facts), *tables], [note, *self.notes])

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot each group's ratio with its interval, against 1 and the overall ratio.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        title = f"By {self._weighing}, with {100 * (1 - self._terms[0]):g}% intervals"
        return draw_ratios(self.table, self.ratio, title, ax)

    def __repr__(self) -> str:
        return f"<Experience: ratio {self.ratio:.3f} by {self._weighing}; see .summary()>"
