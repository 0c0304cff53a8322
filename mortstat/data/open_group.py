"""Data whose last age group is open, and the same data without it."""

import numpy as np

from mortstat.data.surface import MortalityData

# From this age on the rates are nearly level, and an open group's first age is its place.
_LEVEL_AGE = 105


def has_wide_open_group(data: MortalityData) -> bool:
    """Whether the last rate is that of people who are, on average, years above its label."""
    return data.grid.open_ended and data.grid.ages[-1] < _LEVEL_AGE and len(data.grid.ages) > 1


def without_open_group(data: MortalityData) -> MortalityData:
    return data.select(ages=data.grid.ages[:-1].tolist())


def lacks_open_group(part: MortalityData, whole: MortalityData) -> bool:
    """Whether `part` has the ages of `whole` but for its open group."""
    return whole.grid.open_ended and np.array_equal(part.grid.ages, whole.grid.ages[:-1])
