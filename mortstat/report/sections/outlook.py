"""What the report says of life expectancy and death rates in the years to come."""

import numpy as np
import pandas as pd

from mortstat.actuarial.table import life_table
from mortstat.base.tables import Summary, frame_table
from mortstat.data.grid import extent
from mortstat.data.surface import MortalityData
from mortstat.forecast.paths import Paths
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section
from mortstat.report.forecasts import PROBS, QUANTILES, SEED, round_years, steps_in, valuation_ages
from mortstat.report.selection import SEXES

_YEARS = 50
_HEADLINE_YEARS = 30
_PATHS = 2000  # for the quantiles of every rate
_KINDS = ("rates", "quantiles", "improvements")


def _file(kind: str, sex: str) -> str:
    return f"projection/{kind}{sex and '_'}{sex}.csv"


FILES = [_file(kind, sex) for sex in ("", *SEXES) for kind in _KINDS]


def _observed(data: MortalityData, year: int, age: int) -> float | None:
    """The life expectancy that one year's crude rates give, if they give one."""
    try:
        value = life_table(data.rates[year]).loc[age, "ex"]
    except (ValueError, KeyError):
        return None
    return value if np.isfinite(value) else None


def _period(paths: Paths, age: int, year: int) -> np.ndarray:
    return np.quantile(paths.life_expectancy(age, year=year, basis="period"), PROBS)


def at_birth(analysis: Analysis, section: Section) -> None:
    grid = analysis.widest.data.grid
    if grid.ages[0] > 0:
        return
    valuation_ages(grid)
    last, year, told = int(grid.years[-1]), round_years(grid, _HEADLINE_YEARS)[-1], []
    for each in analysis.widest.populations():
        (low, life, high), now = _period(each.paths, 0, year), _observed(each.data, last, 0)
        if each.sex:
            was = "" if now is None else f"was {now:.1f}, and "
            told.append(
                f"For {each.people.lower()} it {was}is forecast at {life:.1f} ({low:.1f} to "
                f"{high:.1f})."
            )
        else:
            was = "" if now is None else f"was {now:.1f} years in {last}, and "
            told.append(
                f"Life expectancy at birth {was}is forecast at {life:.1f} in {year} (95% interval "
                f"{low:.1f} to {high:.1f})."
            )
    section.headline(" ".join(told))


def at_retirement(analysis: Analysis, section: Section) -> None:
    age, terms = valuation_ages(analysis.data.grid)[0], analysis.given.terms
    year = analysis.data.years.difference(analysis.outliers)[-1]
    for each in analysis.main.populations():
        low, life, high = np.quantile(each.paths.life_expectancy(age), PROBS)
        least, price, most = np.quantile(each.paths.annuity(age, **terms._asdict()), PROBS)
        if each.sex:
            section.headline(
                f"{each.people} aged {age} can expect {life:.1f} years ({low:.1f} to {high:.1f}), "
                f"and their pension is worth {price:.2f} ({least:.2f} to {most:.2f})."
            )
            continue
        told = (
            f"Those aged {age} at the start of {each.paths.years[0]} can expect to live "
            f"{life:.1f} more years (95% interval {low:.1f} to {high:.1f})."
        )
        if (now := _observed(each.data, year, age)) is not None:
            told += f" The death rates of {year}, if they never changed, would give {now:.1f}."
        section.headline(told)
        section.headline(
            f"A pension of 1 a year, paid to them {terms.timing}, is worth {price:.2f} at "
            f"{terms.percent} interest (95% interval {least:.2f} to {most:.2f})."
        )


def by_year(analysis: Analysis, section: Section) -> None:
    grid, tables = analysis.data.grid, []
    ages = {0: analysis.widest} if analysis.widest.data.ages[0] == 0 else {}
    ages[valuation_ages(grid)[0]] = analysis.main
    years = pd.Index(round_years(grid, _YEARS), name="Year")
    for age, forecasts in ages.items():
        for each in forecasts.populations():
            rows = pd.DataFrame(
                [_period(each.paths, age, year) for year in years], years, QUANTILES
            )
            title = ", ".join(filter(None, [f"At {age or 'birth'}", each.people.lower()]))
            tables.append(frame_table(rows, ".1f", title))
    section.say(
        "Period life expectancy takes one year's death rates as if they lasted a lifetime, as "
        "statistical offices do. The middle column is the ensemble's median, and the outer two "
        "enclose 95% of futures in that year."
    )
    if analysis.widest is not analysis.main:
        section.say(
            f"For the figures at birth and the files below, the ensemble is fitted again to ages "
            f"{extent(analysis.widest.data.grid)[0]}, which changes its older ages a little. To "
            f"have one fit for the whole report, give --ages 0-{grid.oldest}."
        )
    section.table("life_expectancy", Summary("Period life expectancy, in years", tables))


def files(analysis: Analysis, section: Section) -> None:
    steps, written = steps_in(analysis.data.grid, _YEARS), dict[str, pd.DataFrame]()
    for each in analysis.widest.populations():
        rates = each.forecaster.forecast(steps).rename_axis(index="age", columns="year")
        paths = each.forecaster.simulate_paths(steps, _PATHS, rng=SEED)
        limits = np.quantile(paths.rates(), PROBS, axis=0).reshape(len(PROBS), -1)
        cells = pd.MultiIndex.from_product(rates.axes)
        frames = (
            rates,
            pd.DataFrame(limits.T, cells, QUANTILES),
            each.forecaster.forecast(steps, "trend_improvement").rename_axis(index="age"),
        )
        written |= {_file(kind, each.sex): x for kind, x in zip(_KINDS, frames, strict=True)}
    section.say(
        f"The projection is saved for each age and each year to {rates.columns[-1]}: the central "
        f"death rates, their quantiles over {_PATHS:,} futures, and the trend's improvements. "
        "Those are the yearly falls in the probability of death, with no rebound from a shock, to "
        "apply to a table of your own."
    )
    section.frames(written)
