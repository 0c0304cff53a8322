"""What a population's own data and its reference group say of its future pace, age by age."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.data.grid import Grid, age_kernel, extent
from mortstat.data.sex import sex_of
from mortstat.data.shocks import counts, levels_by_group, shock_years
from mortstat.data.surface import MortalityData
from mortstat.forecast import constants

# Volatility is that of changes over this many years, and no ratio of two counts for more than this.
_SWING_YEARS, _MOST_RATIO = 3, 2.5
_LEAST_PERIODS = 3
# A reference that ends earlier than this many years before the data says nothing of today.
STALEST = 10


def smoothed(
    values: np.ndarray, ages: np.ndarray, width: float = 2 * constants.AGE_WIDTH
) -> np.ndarray:
    """A Gaussian mean over the ages at which `values` are known; NaN stays NaN."""
    known = np.isfinite(values)
    kernel = age_kernel(ages, width).compress(known, axis=1)
    return np.where(known, kernel @ values[known] / (kernel.sum(axis=1) + 1e-300), np.nan)


class Lines(NamedTuple):
    """By age: the log rate at the origin, the two paces, and how far the recent one is believed."""

    level: np.ndarray
    recent: np.ndarray
    long: np.ndarray
    belief: np.ndarray

    @classmethod
    def of(cls, data: MortalityData, outliers: Sequence[int], origin: float) -> Lines:
        grid, (deaths, exposures) = data.grid, counts(data)
        kept = np.flatnonzero(~np.isin(grid.years, outliers) & deaths.any(axis=0))
        if len(kept) < _LEAST_PERIODS:
            raise DataError(f"it has deaths in fewer than {_LEAST_PERIODS} ordinary periods")
        kernel = age_kernel(grid.mid_ages, constants.AGE_WIDTH)
        found = []
        for span in (constants.LOOKBACK, constants.RECENT):
            years = kept[-max(span // grid.step, _LEAST_PERIODS) :]
            time = middle_years(grid)[years] - origin
            found.append(_poisson_lines(deaths[:, years], exposures[:, years], time, kernel))
        (_, long, _), (level, recent, information) = found
        return cls(level, recent, long, 1 - 1 / (1 + information * constants.PACE_DOUBT**2))


def middle_years(grid: Grid) -> np.ndarray:
    return grid.years + (grid.step - 1) / 2


def _poisson_lines(
    deaths: np.ndarray, exposures: np.ndarray, time: np.ndarray, kernel: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each age's log rate at time 0, the slope that it shares with its neighbours, and its weight.

    The slope solves the kernel's mean of the ages' Poisson scores, so empty cells do no harm.
    """
    slope, total = np.zeros(len(deaths)), deaths.sum(axis=1)
    for _ in range(4):
        expected = exposures * np.exp(np.outer(slope, time)) + 1e-300
        shares = expected / expected.sum(axis=1, keepdims=True)
        mean = shares @ time
        weights = total * (shares @ time**2 - mean**2)
        information = kernel @ weights
        slope = kernel @ (weights * slope + deaths @ time - total * mean) / (information + 1)
    expected = (exposures * np.exp(np.outer(slope, time))).sum(axis=1)
    level = np.log(np.where(total > 0, total, np.nan) / np.where(total > 0, expected, 1))
    return level, slope, information


def at_ages(lines: Lines, theirs: Grid, ours: Grid) -> np.ndarray:
    """A reference's lines at our ages, 4 × ages, with NaN where it has nothing like them."""
    usable, wanted = np.isfinite(lines.level), ours.mid_ages
    usable[-1] &= not theirs.open_ended
    rows = theirs.age_positions(wanted.astype(int))
    covered = (rows >= 0) & usable[rows]
    if not covered.any():
        raise DataError(f"it has no deaths at ages {extent(ours)[0]}")
    known = theirs.mid_ages[usable]
    values = np.array([np.interp(wanted, known, each[usable]) for each in lines])
    # A level cannot be read off outside the groups' middles, for an open group, or for infants
    # who are grouped otherwise.
    comparable = (wanted >= known[0]) & (wanted <= known[-1])
    comparable &= (ours.ages >= 5) | (theirs.widths[rows] == ours.widths)
    comparable[-1] &= not ours.open_ended
    values[0, ~comparable] = np.nan
    return np.where(covered, values, np.nan)


@dataclass(frozen=True, eq=False)
class Borrowed:
    """The pulls on a forecast, by age, with every constant that they depend on.

    `shares` and `paces` have a row for the population's own trend and one for the group's, and
    `paces` holds the recent and then the long one of each. `gap` is down to the frontier.
    """

    names: list[str]
    shares: np.ndarray
    paces: np.ndarray
    memories: np.ndarray
    gap: np.ndarray
    closing: float
    spread: np.ndarray

    def changes(self, years: np.ndarray) -> np.ndarray:
        """What the own trend, the group's and the frontier add in time: 3 × ages × years."""
        lasting = self.memories[:, None] * -np.expm1(-years / self.memories[:, None])
        recent, long = self.paces.swapaxes(0, 1)[..., None]
        lines = self.shares[..., None] * (long * years + (recent - long) * lasting[:, None])
        return np.array([*lines, np.outer(self.gap, -np.expm1(-self.closing * years))])


def _volatility(data: MortalityData, outliers: Sequence[int]) -> float:
    """The standard deviation of the changes over a few years; NaN if there are too few."""
    years, logs, _ = levels_by_group(data, all_ages=False)[0]
    levels = (
        pd.Series(logs, years).drop(list(outliers), errors="ignore").reindex(data.grid.all_years)
    )
    changes = levels.diff(max(_SWING_YEARS // data.grid.step, 1)).dropna()
    return max(changes.std(), 1e-3) if len(changes) > _LEAST_PERIODS else np.nan


def latest_of(reference: MortalityData, data: MortalityData) -> MortalityData:
    """A reference's latest periods among those that had ended when the data did."""
    grid, end = reference.grid, data.years[-1] + data.grid.step
    years = grid.years[grid.years + grid.step <= end]
    if not len(years) or years[-1] + grid.step < end - STALEST:
        raise DataError(f"it has no data for the {STALEST} years up to {end - 1}")
    return reference.select(years=years[-max(constants.LOOKBACK // grid.step, 10) :].tolist())


def _is_the_same(reference: MortalityData, data: MortalityData) -> bool:
    ours, theirs = (frame.to_numpy() for frame in data.rates.align(reference.rates, "inner"))
    return bool(np.any(ours > 0)) and np.allclose(ours, theirs, equal_nan=True)


class Pooled(NamedTuple):
    """A reference group as one, and the median of its members' volatilities.

    The level of its `lines` is the frontier, and their belief counts the members that are believed.
    """

    names: list[str]
    lines: Lines
    volatility: float


def pool(
    data: MortalityData, group: Mapping[str, MortalityData]
) -> tuple[Pooled | None, list[str]]:
    """The group at the data's ages and last year, and notes on references that were not used."""
    grid, origin = data.grid, middle_years(data.grid)[-1]
    found, notes, volatilities = {}, [], []
    for name, whole in group.items():
        try:
            reference = _near(latest_of(whole, data), grid)
            if _is_the_same(reference, data):
                notes.append(f"The reference {name} is the population itself, and adds nothing.")
                continue
            if {sex_of(data), sex_of(whole)} == {"male", "female"}:
                notes.append(
                    f"The reference {name} is {sex_of(whole)}, and the population {sex_of(data)}, "
                    "which is drawn to the other sex's rates. Give references of its own sex."
                )
                warn(notes[-1], DataWarning)
            lines = Lines.of(reference, shocks := shock_years(reference), origin)
            found[name] = at_ages(lines, reference.grid, grid)
            if reference.grid.step == grid.step:
                volatilities.append(_volatility(reference, shocks))
        except DataError as error:
            notes.append(f"The reference {name} is left out: {error}.")
            warn(notes[-1], DataWarning)
    if not found:
        return None, notes
    levels, recent, long, beliefs = np.swapaxes(list(found.values()), 0, 1)
    size = np.nansum(beliefs, axis=0)
    recent, long = (np.nansum(beliefs * each, axis=0) / (size + 1e-300) for each in (recent, long))
    believed = pd.DataFrame(np.where(beliefs > 0.1, levels, np.nan))
    lines = Lines(believed.quantile(constants.FRONTIER).to_numpy(), recent, long, size)
    return Pooled(list(found), lines, pd.Series(volatilities, dtype=float).dropna().median()), notes


def borrow(data: MortalityData, outliers: Sequence[int], group: Pooled) -> Borrowed:
    own, ages = Lines.of(data, outliers, middle_years(data.grid)[-1]), data.grid.mid_ages
    frontier, recent, long, size = group.lines
    gap = pd.Series(smoothed(frontier - own.level, ages), ages).interpolate(limit_direction="both")
    # One reference counts for half of a large group, and the pull fades past its ages.
    weight = smoothed(size / (size + 1), ages, constants.AGE_WIDTH)
    paces = [
        pd.Series(np.where(size > 0, each, np.nan)).ffill().bfill().fillna(0)
        for each in (recent, long)
    ]
    ratio = np.nan_to_num(group.volatility / _volatility(data, outliers), nan=1)
    return Borrowed(
        names=group.names,
        shares=np.array([constants.OWN_SHARE * own.belief, constants.GROUP_SHARE * weight]),
        paces=np.array([[own.recent, own.long], paces]),
        memories=np.full(2, float(constants.REVERSION)),
        # A population that is already below the frontier is not pushed back up to it.
        gap=np.minimum(gap.fillna(0).to_numpy(), 0) * np.minimum(2 * weight, 1),
        closing=constants.CLOSING,
        # A calm or a rough past is partly luck.
        spread=np.clip(ratio, 1 / _MOST_RATIO, _MOST_RATIO) ** (constants.POOLING * weight),
    )


def _near(reference: MortalityData, ours: Grid) -> MortalityData:
    """The reference's age groups that overlap ours or adjoin them."""
    grid = reference.grid
    near = (grid.ages + 2 * grid.widths > ours.ages[0]) & (grid.ages - grid.widths <= ours.oldest)
    if not near.any():
        raise DataError(f"it has no deaths at ages {extent(ours)[0]}")
    return reference.select(ages=grid.ages[near].tolist())
