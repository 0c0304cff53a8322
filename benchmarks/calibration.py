"""How often bands hold the cohort paths that really happened.

    MORTSTAT_DATA=folder python benchmarks/calibration.py [table ...] [--repetitions N]

The folder holds hmd/<population>/. The tables are papers, models, elsewhere and values;
docs/calibration.md explains them.
"""

import argparse
import os
import warnings
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortstat as ms
from mortstat.evaluation.backtest.scores import crps, interval_score
from mortstat.forecast.forecaster import source_of
from mortstat.forecast.origins import log_rates

POPULATIONS = ("GBRCENW", "USA", "CAN", "AUS", "NZL_NP", "BEL", "SWE")
LAST_YEAR = 2019  # before the pandemic
LEVELS = (50, 80, 95)


@dataclass(frozen=True)
class Design:
    """`followed` are the cohorts' ages at the origin, and `deaths` thins to so many a year."""

    ages: tuple = (60, 89)
    origins: tuple = (1980, 1985, 1990, 1995)
    followed: tuple = (60, 65)
    populations: tuple = POPULATIONS
    years: int = 30
    steps: int = 20
    deaths: int | None = None


PROTOCOL = Design()
TWICE = Design(origins=(1980, 1995))
TUNING = {
    "protocol": PROTOCOL,
    "origins 1965, 1975": Design(origins=(1965, 1975)),
    "ages 20–60": replace(TWICE, ages=(20, 60), followed=(20, 35)),
    "ages 0–100": replace(TWICE, ages=(0, 100), followed=(10, 40, 65)),
    "ages 60–104": replace(TWICE, ages=(60, 104), followed=(65, 80)),
    "1,500 deaths a year": replace(TWICE, deaths=1500),
    "10 years of data": replace(TWICE, years=10),
}
OTHERS = {
    "origin 2000": Design(origins=(2000,)),
    "origins 1900–1950": Design(origins=tuple(range(1900, 1951, 10))),
    "Estonia": Design(origins=(1990, 1995, 1999), populations=("EST",)),
    "Denmark, 15 years": Design(origins=(1988, 1990, 1992), populations=("DNK",), years=15),
}


@cache
def read(population, sex):
    if population == "DNK":
        return ms.datasets.load_denmark(sex)
    return ms.read_hmd(Path(os.environ["MORTSTAT_DATA"], "hmd", population), sex=sex)


def thinned(data, deaths):
    share = deaths / data.deaths[1980].sum()
    kept = np.random.default_rng(0).binomial(data.deaths.fillna(0).round().astype(int), share)
    return ms.MortalityData(pd.DataFrame(kept, data.ages, data.years), share * data.exposures)


def cases(design):
    """Yield each population with the data up to an origin, and the data after it."""
    for population in design.populations:
        for sex in ("male", "female"):
            data = read(population, sex).select(ages=design.ages)
            data = data if design.deaths is None else thinned(data, design.deaths)
            for origin in design.origins:
                first, last = origin - design.years + 1, min(origin + design.steps, LAST_YEAR)
                if first >= data.years[0]:
                    future = data.select(years=(origin + 1, min(last, data.years[-1])))
                    yield population, data.select(years=(first, origin)), future


def along(frame, cohort):
    return np.array([frame.at[year - cohort, year] for year in frame.columns])


def score(paths, future, cohort):
    """Score one realised path; logs count less than half a death as half a death."""
    sample, rates = paths.trajectories(cohort=cohort), along(future.rates, cohort)
    exposures = along(future.exposures, cohort)
    bands = {level: ms.simultaneous_band(sample, alpha=1 - level / 100) for level in LEVELS}
    lower, upper, outcome = log_rates(
        np.array([bands[95].lower, bands[95].upper, rates]), exposures
    )
    logs = np.sort(log_rates(sample.to_numpy(), exposures).T)
    return {
        **{f"{level}%": 100 * bands[level].contains(rates[None])[0] for level in LEVELS},
        "width": np.mean(upper - lower),
        "band": np.mean(upper - lower) + 40 * np.abs(outcome - outcome.clip(lower, upper)).max(),
        "CRPS": crps(logs, outcome).mean(),
        "interval": interval_score(*np.quantile(logs, [0.025, 0.975], 1), outcome, 0.05).mean(),
    }


def run(make, design, repetitions, noise=True, **options):
    """A row for each realised path that has no missing rate. Unconverged fits are skipped."""
    rows = []
    for seed, (population, past, future) in enumerate(cases(design)):
        made = make(past)
        fit = made.fit() if hasattr(made, "fit") else made
        if not fit.converged:
            continue
        observed = (source_of(fit).crude or future.exposures) if noise else None
        paths = fit.simulate_paths(
            len(future.years), repetitions, rng=seed, observed=observed, **options
        )
        for cohort in past.years[-1] - np.array(design.followed):
            if np.isfinite(along(future.rates, cohort)).all():
                rows.append({"population": population} | score(paths, future, cohort))
    return pd.DataFrame(rows).set_index("population")


def show(title, runs):
    table = pd.DataFrame({name: {"paths": len(rows), **rows.mean()} for name, rows in runs.items()})
    digits = {"width": 3, "CRPS": 4, "interval": 3, "band": 3}
    formats = {name: f"{{:.{digits.get(name, 0)}f}}".format for name in table.index}
    print(f"\n{title}\n{table.T.to_string(formatters=formats)}", flush=True)


def papers(repetitions):
    runs = {}
    for model in (ms.CBD, ms.LeeCarter):
        measure, name = partial(run, model, PROTOCOL, repetitions), model.__name__
        runs[f"{name}, as in the papers"] = measure(noise=False)
        runs[f"{name}, observed="] = measure()
        runs[f"{name}, and uncertain drift"] = measure(parameter_uncertainty=True)
    show("What the papers' band leaves out", runs)


def averaged(weights, data):
    return ms.average([each(data).fit() for each in (ms.LeeCarter, ms.APC, ms.CBD, ms.M7)], weights)


def models(repetitions):
    named = (ms.LeeCarter, ms.RenshawHaberman, ms.APC, ms.Plat, ms.CBD, ms.M6, ms.M7, ms.M8)
    makers = {model.__name__: model for model in named}
    makers["LeeCarter(2)"] = partial(ms.LeeCarter, factors=2)
    makers["RenshawHaberman(free)"] = partial(ms.RenshawHaberman, cohort_loading="free")
    makers |= {f"average, {each}": partial(averaged, each) for each in ("bic", "equal", "stacking")}
    runs = {n: run(m, PROTOCOL, repetitions, parameter_uncertainty=True) for n, m in makers.items()}
    runs["DevelopmentFactors"] = run(ms.DevelopmentFactors, PROTOCOL, repetitions)
    runs["ensemble"] = run(ms.ensemble, PROTOCOL, repetitions)
    show("The protocol", runs)
    show("The ensemble by population", dict(list(runs["ensemble"].groupby("population"))))


def elsewhere(repetitions):
    designs = {name: each for name, each in (TUNING | OTHERS).items() if each is not PROTOCOL}
    for name, make in {"ensemble": ms.ensemble, "APC": ms.APC}.items():
        measure = partial(run, make, repetitions=repetitions, parameter_uncertainty=True)
        show(f"Other designs: {name}", {label: measure(each) for label, each in designs.items()})


def annuities(make, design, repetitions):
    """Where the realised value of a pension from 65 to 100 falls among the simulated ones."""
    rows = []
    for seed, (_, past, future) in enumerate(cases(design)):
        rates, start = future.rates.iloc[:, -35:], future.years[-35]
        realised = np.sum(np.exp(-np.cumsum(along(rates, start - 65))) / 1.04 ** np.arange(1, 36))
        paths = make(past).simulate_paths(1, repetitions, rng=seed, parameter_uncertainty=True)
        values = paths.annuity(65, 0.04, year=start, close=None)
        rank, (low, high) = np.mean(values < realised), values.quantile([0.025, 0.975])
        rows.append(
            {f"{level}%": 100 * (abs(rank - 0.5) < level / 200) for level in LEVELS}
            | {"% above median": 100 * (rank > 0.5), "width": np.log(high / low)}
        )
    return pd.DataFrame(rows)


def values(repetitions):
    designs = (
        Design(ages=(60, 99), origins=(1965, 1970, 1975, 1980), steps=35),
        Design(ages=(60, 99), origins=(1950, 1956, 1962), steps=55),
    )
    makers = {
        "ensemble": ms.ensemble,
        "APC": lambda data: ms.APC(data).fit(),
        "LeeCarter": lambda data: ms.LeeCarter(data).fit(),
    }
    runs = {
        f"{name}, {design.steps} steps": annuities(make, design, repetitions)
        for design in designs
        for name, make in makers.items()
    }
    show("Annuity values", runs)


if __name__ == "__main__":
    tables = {each.__name__: each for each in (papers, models, elsewhere, values)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["models"], help=", ".join(tables))
    parser.add_argument("--repetitions", type=int, default=10_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the column "paths" shows what failed fits cost
    for table in arguments.tables:
        tables[table](arguments.repetitions)
