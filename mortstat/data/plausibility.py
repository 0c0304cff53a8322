"""Whether tables of ages by years look like what they are said to be.

The tests are loose on purpose: they tell one kind of quantity from another, and pass any
population from a pension scheme to eighteenth-century Sweden.
"""

import numpy as np

from mortstat.base.errors import DataError


def _typical(ages: np.ndarray) -> np.ndarray:
    """A death rate of the right order of magnitude, as a column."""
    return np.where(ages == 0, 0.02, np.minimum(5e-4 + 5e-5 * np.exp(0.09 * ages), 1))[:, None]


def relative_level(deaths: np.ndarray, exposures: np.ndarray, ages: np.ndarray) -> float:
    """The deaths as a multiple of those typical of the exposures: between 0.1 and 30 in life."""
    known = ~np.isnan(deaths + exposures)
    expected = (exposures * _typical(ages))[known].sum()
    return float(deaths[known].sum() / expected) if expected else 1.0


def are_fractional(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(2 * np.count_nonzero(positive % 1) > len(positive))


def look_like_rates(values: np.ndarray) -> bool:
    """Whether the values are nearly all fractions below one, as counts of deaths are not."""
    positive = values[values > 0]
    return len(positive) > 0 and bool(np.mean(positive < 1) > 0.8)


def are_rates_not_deaths(values: np.ndarray, exposures: np.ndarray, ages: np.ndarray) -> bool:
    """Whether the values are fractions, and also far too few to be these exposures' deaths."""
    return look_like_rates(values) and relative_level(values, exposures, ages) < 0.03


def are_per_person(rates: np.ndarray, ages: np.ndarray) -> bool:
    known = rates[~np.isnan(rates)]
    return not ((rates[ages < 80] > 2).any() or 2 * (known > 2).sum() > len(known))


def check_rates(subject: str, rates: np.ndarray, ages: np.ndarray, quantity: str) -> None:
    """Refuse rates that cannot be per person and year, and probabilities above 1."""
    if quantity == "q" and (rates > 1).any():
        raise DataError(
            f"The probabilities of death{subject} reach {np.nanmax(rates):g}. Divide them by "
            "their base, or pass quantity='m' if they are central death rates."
        )
    if not are_per_person(rates, ages):
        raise DataError(
            f"The rates{subject} reach {np.nanmax(rates):g}, so they are not per person and "
            "year. Divide them by their base, or give the deaths."
        )


def look_like_life_expectancy(values: np.ndarray, ages: np.ndarray) -> bool:
    """Whether the values are near the years left to live, and fall with age as those do."""
    values, ages = values[ages >= 5], ages[ages >= 5][:, None]
    falls = -np.diff(values, axis=0) / np.diff(ages, axis=0)
    falls = falls[~np.isnan(falls)]
    if len(falls) < 2 or np.mean((falls > 0) & (falls <= 1.05)) < 0.9:
        return False
    ratios = values / (0.42 * (88 - ages) + np.hypot(0.42 * (88 - ages), 5))  # 24 years at 60
    return are_fractional(values) and not ((ratios < 0.3) | (ratios > 2.5)).any()


def _base_of_rates(
    deaths: np.ndarray, exposures: np.ndarray, ages: np.ndarray, among: np.ndarray
) -> int | None:
    """The power of ten per which the deaths seem to be rates, if they do.

    Deaths dwindle with the exposure at high ages, and rates do not.
    """
    among = among & (deaths > 0)
    if not are_fractional(deaths):  # a handful follows chance more than it follows the exposure
        among &= (2 * (deaths >= 10).sum(axis=1) > (exposures > 0).sum(axis=1))[:, None]
    if among.any(axis=1).sum() < 8:
        return None
    as_rates, years = np.log((deaths / _typical(ages))[among]), among.nonzero()[1]

    def spread(logs: np.ndarray) -> float:
        """Within years, as over centuries a growing population offsets falling rates."""
        return float(np.std(logs - np.bincount(years, logs)[years] / np.bincount(years)[years]))

    if spread(as_rates - np.log(exposures[among])) <= max(2 * spread(as_rates), 0.6):
        return None
    return 10 ** max(round(np.median(as_rates) / np.log(10)), 2)


def doubts(deaths: np.ndarray, exposures: np.ndarray, ages: np.ndarray) -> list[str]:
    """Sentences on why these may not be deaths and exposures; `ages` are in rising order."""
    if are_rates_not_deaths(deaths, exposures, ages):
        return [
            "The deaths are fractions, and far too few for the exposures, so they look like "
            "rates. Multiply rates by the exposures, or use MortalityData.from_rates."
        ]
    # A small scheme's exposures may run down as life expectancy does, but its deaths fit them.
    is_scheme = not are_fractional(deaths) and np.nansum(deaths) < np.nansum(exposures) / 3
    if not is_scheme and look_like_life_expectancy(exposures, ages):
        return ["The exposures look like life expectancies. Give person-years lived."]
    adult = (ages >= 40)[:, None] & (exposures > 0) & (deaths >= 0)
    if base := _base_of_rates(deaths, exposures, ages, adult):
        return [
            f"The deaths do not vary with the exposures, so they look like rates per {base:,} or "
            "so. Give numbers of deaths. To read rates, pass quantity='m', and divide them by "
            "their base unless the table states it."
        ]
    old = ((ages >= 50) & (ages < 90))[:, None] & (exposures > 0) & (deaths >= 10)
    if old.sum() >= 6 and np.mean(deaths[old] > exposures[old]) > 0.5:
        return [
            "Deaths exceed exposures in most cells at ages 50–89. If the exposures are in "
            "thousands, multiply them out."
        ]
    adult &= (ages < 90)[:, None]
    # The margins of 100 deaths are far beyond chance, so a small scheme is never in doubt.
    died, expected = deaths[adult].sum(), (exposures * _typical(ages))[adult].sum()
    if died > 100 * expected + 100:
        return [
            "The adults' deaths are over 100 times the usual for their exposures. Check whether "
            "the exposures are in thousands, or the deaths are rates per 100,000 or more."
        ]
    if 0 < died < 0.02 * expected - 100:
        return [
            "The adults' deaths are under a fiftieth of the usual for their exposures. Unless they "
            "are of one cause, check whether they are rates per 1,000 or more, or in thousands."
        ]
    if (beyond := (exposures > 0) & (deaths > 3 * exposures + 100)).any():
        return [
            f"Deaths are over three times the exposure at age {ages[beyond.any(axis=1)][0]}. Check "
            "for a mistyped count, for rates given as deaths, or for an open group in one table."
        ]
    return []
