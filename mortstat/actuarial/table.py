"""Life tables."""

from numbers import Real

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import THIN_AGE, Closing, kannisto
from mortstat.actuarial.survival import life_expectancies, yearly_survival
from mortstat.base.errors import DataError
from mortstat.base.text import spans
from mortstat.data import axes
from mortstat.data.grid import Grid
from mortstat.data.labels import Span

RADIX = 100_000


def tabulate(
    closing: Closing, ages: np.ndarray, rates: np.ndarray, radix: float = RADIX
) -> pd.DataFrame:
    """Build the table from rates at whole `ages`, with a row for each of the grid's groups."""
    infant = closing.starts_in_infancy(ages[0])
    survival = yearly_survival(rates, infant)
    is_start = np.isin(ages, closing.grid.ages) | (ages >= closing.first_closed) | (ages == ages[0])
    starts = np.flatnonzero(is_start)
    alive = radix * np.cumprod(np.append(1, survival[:-1]))[starts]
    dying = np.append(1 - np.multiply.reduceat(survival, starts)[:-1], 1)
    expectancy = life_expectancies(rates, infant, closing.open_ended)[starts]
    remaining = alive * expectancy
    table = pd.DataFrame(
        {
            "mx": np.add.reduceat(rates, starts) / np.diff(starts, append=len(ages)),
            "qx": dying,
            "lx": alive,
            "dx": alive * dying,
            "Lx": remaining - np.append(remaining[1:], 0),
            "Tx": remaining,
            "ex": expectancy,
        },
        pd.Index(ages[starts], name="age"),
    )
    table.columns.name = table.attrs["closing"] = closing.note
    return table


def _read(rates: pd.Series, close: str | None, open_ended: bool | None) -> tuple[Grid, np.ndarray]:
    if not isinstance(rates, pd.Series):
        raise ValueError(
            f"rates must be a Series of death rates indexed by age, not {type(rates).__name__}. "
            "From a frame of ages by years, take one year: rates[2000]."
        )
    labels, order = axes.sorted_spans("age", rates.index)
    if open_ended is None and close is None:
        open_ended = True
    grid, _ = axes.build_grid(labels, order, [Span(0)], None, open_ended, None)
    numbers = pd.to_numeric(rates, errors="coerce").to_numpy(float, na_value=np.nan)[order]
    bad = ~(np.isfinite(numbers) & (numbers >= 0))
    pensioners = numbers[~bad & (grid.ages >= 60) & (grid.ages < 90)]
    if len(pensioners) > 2 and pensioners.min() > 1:
        raise DataError(
            "Every rate at ages 60–89 is above 1, so they look like rates per 1,000 or more. Give "
            "deaths per person and year."
        )
    if not bad.any():
        return grid, numbers

    kept = int(bad.argmax())
    is_empty = (rates.isna().to_numpy()[order] | np.isposinf(numbers))[bad].all()
    if not (close and is_empty and kept and grid.ages[kept] >= THIN_AGE):
        raise DataError(
            f"The rates at ages {spans(grid.ages[bad])} are missing, negative or not finite "
            "numbers. Correct them, or end the rates at a younger age."
        )
    # Crude rates run out where nobody is left, and Kannisto's curve takes over from there.
    return grid.youngest(kept), numbers[:kept]


def life_table(
    rates: pd.Series,
    *,
    close: str | None = "kannisto",
    open_ended: bool | None = None,
    radix: float = RADIX,
) -> pd.DataFrame:
    """Build a life table from central death rates.

    Parameters
    ----------
    rates : Series
        Death rates for single ages or age groups, indexed by first ages or by labels such as
        ``"1-4"`` and ``"110+"``.
    close : {"kannisto", None}
        Continue the table to age 120 on Kannisto's logistic curve, fitted to the oldest ten ages
        below 100, or stop at the last age given. The curve replaces an open group that starts at
        100 or over, and the rates from the first missing one at 100 or over. An open group below
        100 closes the table itself.
    open_ended : bool, optional
        Whether the last rate stands for all older ages, so that L = l/m. By default it does if
        its label says so or if `close` is None.
    radix : float
        The number alive at the first age.

    Returns
    -------
    DataFrame
        ``mx, qx, lx, dx, Lx, Tx, ex`` by age. How the table ends is printed in its corner, and
        kept in ``attrs["closing"]``.
    """
    if not isinstance(radix, Real) or not 0 < float(radix) < np.inf:
        raise ValueError(f"radix must be a positive number, not {radix!r}.")
    grid, numbers = _read(rates, close, open_ended)
    closing = Closing(grid, close)
    if closing.open_ended and numbers[-1] == 0:
        raise DataError(
            f"The rate of the open age group {closing.last}+ is zero, so its members would never "
            "die. Start the open group at a younger age, or pass open_ended=False."
        )
    ages = closing.ages(int(grid.ages[0]))
    closed = ages >= closing.first_closed
    yearly = numbers[grid.age_positions(ages)]
    if closed.any():
        yearly[closed] = kannisto(*closing.fit(numbers[closing.window]), ages[closed])
    return tabulate(closing, ages, yearly, radix)
