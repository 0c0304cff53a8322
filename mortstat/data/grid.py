"""The ages and years of a surface, and where a given age or year falls on them."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Age groups by periods, each labelled by its first age or year.

    Attributes
    ----------
    ages, widths : ndarray of int
        Each group's first age and its width. An open last group has its neighbour's width.
    open_ended : bool
        Whether the last group takes in all older ages.
    years : ndarray of int
        Each period's first year. Periods may be missing, but all lie on multiples of `step`.
    step : int
        The years in a period.
    """

    ages: np.ndarray
    widths: np.ndarray
    open_ended: bool
    years: np.ndarray
    step: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ages), len(self.years)

    @property
    def mid_ages(self) -> np.ndarray:
        """The mean whole age of each group; for single ages, the ages themselves."""
        return self.ages + (self.widths - 1) / 2

    @property
    def oldest(self) -> int:
        """The last whole age of the last group, taking an open group at its nominal width."""
        return int(self.ages[-1] + self.widths[-1] - 1)

    @property
    def has_cohorts(self) -> bool:
        """Whether the grid's diagonals follow people born together."""
        aligned = (self.ages - self.ages[0]) % self.step == 0
        return bool(np.all(self.widths == self.step) and aligned.all())

    @property
    def all_years(self) -> np.ndarray:
        """The years from first to last, missing periods included."""
        return np.arange(self.years[0], self.years[-1] + 1, self.step)

    def youngest(self, count: int) -> "Grid":
        """The grid of the first `count` age groups."""
        if count == len(self.ages):
            return self
        return replace(self, ages=self.ages[:count], widths=self.widths[:count], open_ended=False)

    def future_years(self, steps: int) -> np.ndarray:
        """The labels of the next `steps` periods."""
        return self.years[-1] + self.step * np.arange(1, steps + 1)

    def age_positions(self, ages: np.ndarray) -> np.ndarray:
        """The row that holds each whole age, or −1 where none does."""
        rows = np.searchsorted(self.ages, ages, side="right") - 1
        inside = ages < self.ages[rows] + self.widths[rows]
        if self.open_ended:
            inside |= rows == len(self.ages) - 1
        return np.where(inside, rows, -1)

    def horizons(self, years: np.ndarray) -> np.ndarray:
        """Periods after the last one observed: 1 is the first forecast, 0 and below the past."""
        return (years - self.years[-1]) // self.step

    def __repr__(self) -> str:
        last = ", the last open" if self.open_ended else ""
        ages = f"{len(self.ages)} ages from {self.ages[0]}{last}"
        return f"<Grid: {ages}; {len(self.years)} years from {self.years[0]}, step {self.step}>"


def age_gaps(grid: Grid) -> np.ndarray:
    """Whether ages are absent between each group and the one before it."""
    return np.append(False, np.diff(grid.ages) != grid.widths[:-1])


def age_kernel(ages: np.ndarray, width: float) -> np.ndarray:
    """Ages × ages: Gaussian weights, with a standard deviation of `width` years."""
    return np.exp(-0.5 * ((ages[:, None] - ages) / width) ** 2)


def extent(grid: Grid) -> tuple[str, str]:
    """The ages and the years covered, as text."""
    oldest = f"{grid.ages[-1]}+" if grid.open_ended else grid.oldest
    ages = f"{grid.ages[0]}–{oldest}"
    # Absent years count as missing cells; absent ages would otherwise go unmentioned.
    if age_gaps(grid).any():
        ages += " with gaps"
    return ages, f"{grid.years[0]}–{grid.years[-1] + grid.step - 1}"
