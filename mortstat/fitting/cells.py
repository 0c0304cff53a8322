"""Which cells of the data enter a likelihood, and why the others do not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data.frames import Labelled
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData, count_arrays, has_exposures


def read_cells(name: str, data: MortalityData, given: Labelled) -> np.ndarray:
    """Return an argument as an ages × years array; a frame is matched by label."""
    if isinstance(given, pd.DataFrame):
        for axis, wanted, held in zip(
            ("age", "year"), (data.ages, data.years), given.axes, strict=True
        ):
            if len(absent := wanted.difference(held)):
                raise ValueError(f"{name} has no {axis} {absent[0]}; it must be ages × years.")
        given = given.loc[data.ages, data.years]
    values = np.array(given, dtype=float)
    if values.shape != data.grid.shape:
        raise ValueError(f"{name} must be ages × years, {data.grid.shape}, not {values.shape}.")
    weights = name == "weights"
    if len(bad := np.argwhere(~np.isfinite(values) | (weights & (values < 0)))):
        row, column = bad[0]
        rule = "finite and not negative" if weights else "finite"
        raise ValueError(
            f"{name} must be {rule}, and is {values[row, column]} at age {data.ages[row]} in "
            f"{data.years[column]}. A weight of 0 leaves a cell out."
        )
    return values


def cohorts_of(data: MortalityData, needed_by: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's cohort as a position, and the years of birth."""
    grid = data.grid
    if not grid.has_cohorts:
        widths = ", ".join(map(str, np.unique(grid.widths)))
        raise DataError(
            f"{needed_by} needs cohorts, and they are undefined on age groups of width {widths} "
            f"with periods of length {grid.step}. Use data whose age groups are as wide as their "
            "periods, or a model without cohorts."
        )
    births = grid.years - grid.ages[:, None]
    first, last = births[-1, 0], births[0, -1]
    return (births - first) // grid.step, np.arange(first, last + 1, grid.step)


def sets_infants_apart(grid: Grid, deaths: np.ndarray) -> bool:
    """Whether age 0, which no smooth curve reaches, is there and has the deaths to stand alone."""
    enough = np.count_nonzero(deaths[0]) >= min(2, len(grid.years))
    return bool(grid.ages[0] == 0 and len(grid.ages) > 3 and enough)


@dataclass(frozen=True)
class Cells:
    """Deaths and exposures as a family needs them, 0 where not `used`, and counts by reason."""

    deaths: np.ndarray
    exposures: np.ndarray
    used: np.ndarray
    left_out: dict[str, int]
    notes: list[str]


def needs_exposures(what: str) -> DataError:
    return DataError(
        f"{what} needs exposures, and the data hold rates alone. Read the rates with their "
        "exposures, or build MortalityData(data.rates * exposures, exposures). Rates alone are "
        "enough to fit LeeCarter or CBD with a plain fit(), and to forecast from them."
    )


def select_cells(
    data: MortalityData, family: str, weights: np.ndarray | None, clip: int, rates_do: bool = False
) -> Cells:
    """Leave out the cells that are missing, unexposed, given no weight or clipped.

    If `rates_do`, rates alone stand in as the deaths of one person-year.
    """
    if rates_do and not has_exposures(data):
        deaths, exposures = data.rates.to_numpy(), np.ones(data.grid.shape)
    else:
        deaths, exposures = count_arrays(data)
    reasons = {"missing": np.isnan(deaths + exposures), "with no exposure": exposures == 0}
    if weights is not None:
        reasons["with zero weight"] = weights == 0
    if checks.integer("clip", clip, 0):
        diagonals, births = cohorts_of(data, "clip")
        reasons["clipped"] = (diagonals < clip) | (diagonals >= len(births) - clip)
    used, left_out = np.ones(deaths.shape, dtype=bool), {}
    for reason, cells in reasons.items():
        if count := np.count_nonzero(cells & used):
            left_out[reason] = int(count)
            used &= ~cells

    notes = []
    if "with no exposure" in left_out and (unexposed := np.nansum(deaths[exposures == 0])):
        notes.append(f"The cells with no exposure hold {unexposed:g} deaths.")
    if not (used & (deaths > 0)).any():
        why = "".join(f", {count} {reason}" for reason, count in left_out.items())
        raise DataError(f"No cell with deaths is left to fit: of {used.size} cells{why}.")
    if family == "binomial":
        initial = data.exposure_type == "initial"
        exposures = data.exposures.to_numpy() if initial else exposures + deaths / 2
        if not initial:
            notes.append("Initial exposures are the central ones plus half the deaths.")
        if short := np.count_nonzero(used & (deaths > exposures)):
            notes.append(f"In {short} cells the initial exposure was raised to the deaths.")
        exposures = np.maximum(exposures, deaths)
    elif data.exposure_type == "initial":
        notes.append("Central exposures are the initial ones less half the deaths.")
    return Cells(np.where(used, deaths, 0), np.where(used, exposures, 0), used, left_out, notes)
