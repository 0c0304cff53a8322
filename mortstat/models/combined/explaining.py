"""Where an ensemble's pace comes from, as tables and as a figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base.canvas import AxesLike
from mortstat.base.tables import Table, frame_table
from mortstat.data.grid import extent
from mortstat.data.shocks import counts
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source
from mortstat.graphics.fans import draw_beside_group
from mortstat.models.combined.borrowing import latest_of
from mortstat.models.combined.steering import Steering, steered_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY_YEARS, _SUMMARY_AGES = 20, 4

# The years on each side of the origin whose paces are compared, and the gap worth a note.
_PACE_YEARS, _PACE_GAP = 10, 0.005


def change_of_pace(source: Source) -> list[str]:
    """A note, if the next years' pace is far from the latest years'."""
    grid, (deaths, _) = source.grid, counts(source.data)
    count, horizons = max(_PACE_YEARS // grid.step, 2), grid.horizons(grid.years)
    past = horizons[(source.trust[horizons - 1] > 0) & deaths.any(axis=0)][-count:]
    weights, paces, periods = deaths[:, -count:].sum(axis=1), [], []
    for span in (past, np.arange(1, count + 1)):
        years = grid.years[-1] + grid.step * span
        levels = np.average(np.log(source.central().surface(span)[:, :, 0]), 0, weights)
        paces.append(np.polyfit(years, levels, 1)[0])
        periods.append(f"{paces[-1]:+.1%} a year in {years[0]}–{years[-1] + grid.step - 1}")
    note = (
        "Death rates changed by {}, and are projected to change by {}. The ensemble does not "
        "expect a recent pace to last."
    ).format(*periods)
    return [note] if abs(paces[1] - paces[0]) > _PACE_GAP else []


def pace_table(mixture: Source, model: Source, steering: Steering, final: Source) -> Table:
    """`model` is the mixture's last, and `final` the futures after every pull on them."""
    grid = final.grid
    steps = max(_SUMMARY_YEARS // grid.step, 1) + 1
    parts = steered_parts(mixture, model, steering, steps)
    models, own, group, frontier = parts[:, :, -1] - parts[:, :, 0]
    total = np.diff(np.log(final.central().surface(np.array([1, steps]))[:, :, 0]))[:, 0]
    columns = {"Own": models + own, "Group's": group, "Frontier": frontier}
    if np.abs(rest := total - sum(columns.values())).max() > 1e-3:
        columns["Joint"] = rest
    table = pd.DataFrame(columns | {"Total": total}) * 100 / ((steps - 1) * grid.step)
    bands = np.array_split(np.arange(len(table)), min(_SUMMARY_AGES, len(table)))
    names = [extent(final.data.select(ages=grid.ages[rows].tolist()).grid)[0] for rows in bands]
    table = pd.DataFrame([table.iloc[rows].mean() for rows in bands], pd.Index(names, name="Ages"))
    title = "Yearly change in death rates (%), {}–{}".format(*grid.future_years(steps)[[0, -1]])
    return frame_table(table, ".2f", title)


def plot_beside(
    data: MortalityData, lenders: Mapping[str, MortalityData], forecast: pd.DataFrame, ax: AxesLike
) -> Figure:
    """Standardise all rates by the population's latest exposures, at the ages that all have."""
    if not lenders:
        raise ValueError(
            "This ensemble borrows from no other population. Fit it with reference=; if you did, "
            "summary() says why none was used."
        )
    grid = data.grid
    others = {name: latest_of(each, data) for name, each in lenders.items()}
    rows = {name: each.grid.age_positions(grid.ages) for name, each in others.items()}
    common = np.all([each >= 0 for each in rows.values()], axis=0)
    weights = counts(data)[1][:, -3:].sum(axis=1) * (common if common.any() else 1)

    def standardised(rates: pd.DataFrame) -> pd.Series:
        values = rates.to_numpy()
        known = weights @ np.isfinite(values)
        return pd.Series(
            weights @ np.nan_to_num(values) / np.where(known > 0, known, np.nan), rates.columns
        )

    lines = {
        name: standardised(
            each.rates.iloc[rows[name]].mul(np.where(rows[name] < 0, np.nan, 1), axis=0)
        )
        for name, each in others.items()
    }
    own = standardised(data.rates).rename(data.label or "The population")
    title = f"Ages {extent(data.select(ages=grid.ages[weights > 0].tolist()).grid)[0]}"
    return draw_beside_group(own, standardised(forecast), lines, title, ax)
