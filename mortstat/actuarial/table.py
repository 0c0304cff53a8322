"""Life tables."""

from dataclasses import replace
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from mortstat.actuarial.closing import THIN_AGE, Closing, kannisto
from mortstat.actuarial.survival import life_expectancies, yearly_survival
from mortstat.base import checks
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.base.text import spans
from mortstat.data import axes, frames
from mortstat.data.grid import Grid
from mortstat.data.labels import Span
from mortstat.data.readers.parsing.headers import life_table_symbols
from mortstat.data.surface import MortalityData

RADIX = 100_000

# The rate of a last age whose members all die in it, on average half way through.
_FINAL_RATE = 2.0
# The infant year's q is 1 from a rate below this one.
_CERTAIN_INFANT_RATE = 4.0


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
    widths = np.diff(starts, append=len(ages))
    table = pd.DataFrame(
        {
            "mx": np.add.reduceat(rates, starts) / widths,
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
    # With these the columns mx and qx each give the table again; the last q is 1 whatever the rate.
    rows = replace(closing.grid, ages=ages[starts], widths=widths, open_ended=closing.open_ended)
    frames.remember(table, "age", frames.age_labels(rows))
    table.attrs["last_rate"] = int(rows.ages[-1]), float(table["mx"].iloc[-1])
    inner = zip(rows.ages[1:-1].tolist(), dying[1:-1].tolist(), strict=True)
    table.attrs["qx"] = " ".join(f"{age} {q:.10g}" for age, q in inner)
    return table


def _shown_by_values(rates: pd.Series, ages: np.ndarray, numbers: np.ndarray) -> set[str]:
    """Of q and −log(1 − q) in the table that the Series came from, those that it is a multiple of.

    pandas keeps a column's name through the arithmetic that turns one into the other.
    """
    own, dying = np.array(str(rates.attrs.get("qx", "")).split(), float).reshape(-1, 2).T
    _, ours, theirs = np.intersect1d(ages, own, return_indices=True)
    usable = (numbers[ours] > 0) & (dying[theirs] > 0) & (dying[theirs] < 0.99)
    values, dying = numbers[ours[usable]], dying[theirs[usable]]
    ratios = {"q": values / dying, "m": values / -np.log1p(-dying)}
    return {name for name, each in ratios.items() if np.allclose(each, each[:1], 1e-7, 0)}


def _quantity(rates: pd.Series, quantity: str | None, shown: set[str]) -> str:
    """What the Series holds: as given, or else as its name says."""
    if checks.choice("quantity", quantity, ("m", "q", None)):
        return str(quantity)
    symbols = life_table_symbols(rates.name) or {"m"}
    if symbols not in ({"m"}, {"q"}):
        raise DataError(
            f"A Series named {rates.name!r} does not seem to hold central death rates (mx) or "
            "probabilities of death (qx). Give one of those, or say which this is with "
            "quantity='m' or quantity='q'."
        )
    if shown and not symbols <= shown:
        (meant,) = shown
        held = "death rates" if meant == "m" else "probabilities of death"
        raise DataError(
            f"This Series is named {rates.name!r}, but its values are its life table's {held}; "
            f"pandas keeps a name through arithmetic. Pass quantity={meant!r}"
            + (", with rates per year of age." if meant == "m" else ".")
        )
    return symbols.pop()


def _infant_rate(dying: float) -> float:
    def excess(rate: float) -> float:
        return 1 - yearly_survival(np.array([rate]), True)[0] - dying

    return brentq(excess, 0, _CERTAIN_INFANT_RATE, xtol=1e-16)


def _from_probabilities(
    grid: Grid, dying: np.ndarray, close: str | None, last_rate: tuple[int, float] | None
) -> tuple[Grid, np.ndarray]:
    """The rates from which `tabulate` would give these probabilities."""
    if (outside := (dying < 0) | (dying > 1)).any():
        raise DataError(
            f"The probabilities of death at ages {spans(grid.ages[outside])} are not between 0 and "
            "1. Divide them by their base, or pass quantity='m' if they are central death rates."
        )
    with np.errstate(divide="ignore"):
        rates = -np.log1p(-dying) / grid.widths
    if Closing(grid, close).starts_in_infancy(grid.ages[0]) and dying[0] < 1:
        rates[0] = _infant_rate(dying[0])

    top, rate = last_rate or (None, np.nan)
    is_altered = top == grid.ages[-1] and dying[-1] < 1 and not np.isclose(rates[-1], rate)
    if is_altered and Closing(grid, close).open_ended and grid.ages[-1] < THIN_AGE:
        warn(
            f"The q of the open group {top}+ was changed to {dying[-1]:g}, and is taken as that of "
            f"age {Span(grid.ages[-1], grid.widths[-1])} alone. To scale a table, scale its mx.",
            DataWarning,
        )
    end = int(np.argmax(dying == 1))
    if not end or (dying[end:] < 1).any():
        return grid, rates
    # A q of 1 ends the table, and does not say how long those who reach it live.
    age = int(grid.ages[end])
    if age == top:
        return grid.youngest(end + 1), np.append(rates[:end], rate)
    if age < THIN_AGE:
        taken = "Kannisto's curve supplies it" if close else "they are taken to die within a year"
        warn(
            f"The probability of death at age {age} is 1, which does not give the death rate of "
            f"those who reach it, so {taken}. If that is an open group, give the rates mx instead.",
            DataWarning,
        )
    if close:
        return grid.youngest(end), rates[:end]
    final = replace(grid.youngest(end + 1), open_ended=grid.open_ended)
    return final, np.append(rates[:end], _FINAL_RATE)


def _read(
    rates: pd.Series, quantity: str | None, close: str | None, open_ended: bool | None
) -> tuple[Grid, np.ndarray]:
    if not isinstance(rates, pd.Series):
        raise ValueError(
            f"rates must be a Series of death rates indexed by age, not {type(rates).__name__}. "
            "From a frame of ages by years, take one year: rates[2000]."
        )
    # Published tables of early years end in the nineties, beside later ones that go on.
    is_closed = close and not open_ended and rates.index.is_monotonic_increasing
    if is_closed and (last := rates.last_valid_index()) in range(89, 99):
        rates = rates.loc[:last]
    labels, order = axes.sorted_spans("age", rates.index)
    labels = frames.recalled(rates, "age", labels)
    if open_ended is None and close is None:
        open_ended = True
    grid, _ = axes.build_grid(labels, order, [Span(0)], None, open_ended, None)
    numbers = pd.to_numeric(rates, errors="coerce").to_numpy(float, na_value=np.nan)[order]
    if _quantity(rates, quantity, _shown_by_values(rates, grid.ages, numbers)) == "q":
        grid, numbers = _from_probabilities(grid, numbers, close, rates.attrs.get("last_rate"))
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
    is_empty = (rates.isna().to_numpy()[order[: len(bad)]] | np.isposinf(numbers))[bad].all()
    if not (close and is_empty and kept and grid.ages[kept] >= THIN_AGE):
        raise DataError(
            f"The rates at ages {spans(grid.ages[bad])} are missing, negative or not finite "
            "numbers. Correct them, or end the rates at a younger age."
        )
    # Crude rates run out where nobody is left, and Kannisto's curve takes over from there.
    return grid.youngest(kept), numbers[:kept]


def life_table(
    rates: pd.Series | MortalityData,
    *,
    quantity: Literal["m", "q"] | None = None,
    close: Literal["kannisto"] | None = "kannisto",
    open_ended: bool | None = None,
    radix: float = RADIX,
) -> pd.DataFrame:
    """Build a life table from central death rates or probabilities of death.

    Parameters
    ----------
    rates : Series or MortalityData of one year
        Death rates for single ages or age groups, indexed by first ages or by labels such as
        ``"1-4"`` and ``"110+"``. A column of ``data.rates`` knows its groups' widths, and whether
        the last is open.
    quantity : {"m", "q"}, optional
        Whether `rates` holds central death rates, or the probabilities of dying within each age
        or group. By default "q" if the Series has a name such as ``qx``, and otherwise "m". The
        name of another column of a life table, such as ``lx``, is an error. So is a column of this
        function's tables that was turned from q into m, or back, and kept its name.
    close : {"kannisto", None}
        Continue the table to age 120 on Kannisto's logistic curve, fitted to the oldest ten ages
        below 100, or stop at the last age given. The curve replaces an open group that starts at
        100 or over, and the rates from the first missing one at 100 or over, or at 90 or over if
        all later ones are missing too. An open group below 100 closes the table itself. Rates that
        stop before age 84, or an open group that starts before 85, give a warning unless `close`
        is None.
    open_ended : bool, optional
        Whether the last rate stands for all older ages, so that L = l/m. By default it does if
        its label or its data say so, or if `close` is None.
    radix : float
        The number alive at the first age.

    Returns
    -------
    DataFrame
        ``mx, qx, lx, dx, Lx, Tx, ex`` by age. How the table ends is printed in its corner, and
        kept in ``attrs["closing"]``.

    Examples
    --------
    >>> table = ms.life_table(ms.datasets.load_denmark().rates[2012])
    >>> print(round(table.loc[65, "ex"], 2))
    17.42
    >>> print(round(ms.life_table(table["qx"], quantity="q").loc[65, "ex"], 2))
    17.42
    """
    if not isinstance(radix, Real) or not 0 < float(radix) < np.inf:
        raise ValueError(f"radix must be a positive number, not {radix!r}.")
    if isinstance(rates, MortalityData):
        if len(years := rates.years) > 1:
            raise ValueError(f"The data hold several years. Take one: data.rates[{years[-1]}].")
        rates = rates.rates[years[0]]
    grid, numbers = _read(rates, quantity, close, open_ended)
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
    closing.warn_if_unsupported()
    return tabulate(closing, ages, yearly, radix)
