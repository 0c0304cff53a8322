"""Forecasts from today: the years after a shock, and the tails fifty years on.

    MORTSTAT_DATA=folder python benchmarks/today.py [table ...] [--jobs N]

The tables are pandemic, earlier, fifty, guard and western; docs/calibration.md explains them.
"""

import argparse
import os
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from wide import COUNTRIES, GROUP, SEXES, read

import mortstat as ms
from mortstat.data.shocks import shock_years
from mortstat.forecast.checks.check import unchecked

PATHS, TAILS = 2000, (0.025, 0.975)


def latest_countries():
    return sorted(each.name for each in Path(os.environ["MORTSTAT_DATA"], "hmd2025").iterdir())


def latest(country, sex):
    return ms.read_hmd(Path(os.environ["MORTSTAT_DATA"], "hmd2025", country), sex=sex)


def quietly(work, *arguments):
    with warnings.catch_warnings(action="ignore"), unchecked():
        return list(work(*arguments))


def gathered(jobs, work, cases):
    found = Parallel(jobs)(delayed(quietly)(work, *each) for each in cases)
    return pd.DataFrame([row for rows in found for row in rows])


def last_30(data, origin):
    return data.select(years=(max(origin - 29, data.years[0]), origin))


def next_year(data, origin):
    """The error of next year's total deaths and its interval, with and without the fading."""
    exposures, actual = data.exposures[[origin + 1]], data.deaths[origin + 1].sum()
    weights = exposures[origin + 1].fillna(0).to_numpy()
    for name, half_life in (("ends at once", 0), ("fades", None)):
        ens = ms.ensemble(last_30(data, origin), half_life=half_life)
        paths = ens.simulate_paths(1, PATHS, rng=origin, observed=exposures)
        rates = [paths.trajectories(age=age).to_numpy()[:, 0] for age in data.ages]
        low, high = np.quantile(weights @ rates, TAILS)
        error = np.log(actual / (weights @ ens.forecast(1)[origin + 1]))
        held, width = 100 * (low <= actual <= high), np.log(high / low)
        yield {"shock": name, "origin": origin, "error": error, "95%": held, "width": width}


def show_errors(rows, by):
    def line(part):
        errors = {"RMSE": np.sqrt((part["error"] ** 2).mean()), "mean": part["error"].mean()}
        return pd.Series({"forecasts": len(part)} | errors | dict(part[["95%", "width"]].mean()))

    for keys in ([by, "shock"], ["shock"]):
        print(rows.groupby(keys).apply(line, include_groups=False).round(3).to_string())


def _pandemic(country, sex):
    data = latest(country, sex).select(ages=(60, 89))
    for origin in range(2020, data.years[-1]):
        yield from next_year(data, origin)


def pandemic(jobs):
    show_errors(gathered(jobs, _pandemic, product(latest_countries(), SEXES)), "origin")


def _earlier(country, sex, ages):
    data = read(country, sex).select(ages=ages)
    for origin in range(data.years[0] + 19, min(2019, data.years[-1])):
        if origin + 1 in data.years and origin in shock_years(last_30(data, origin)):
            wars = 1914 <= origin <= 1917 or 1936 <= origin <= 1945
            kind = "1918–19" if origin in (1918, 1919) else "wars" if wars else "other"
            yield from (row | {"kind": kind} for row in next_year(data, origin))


def earlier(jobs):
    """Every origin before 2020 that was a shock year, as seen from then."""
    cases = product(COUNTRIES, SEXES, [(0, 89), (60, 89)])
    show_errors(gathered(jobs, _earlier, cases), "kind")


def limits(forecaster, age, year):
    return forecaster.life_expectancy_quantiles(
        age, year=year, basis="period", probs=TAILS, repetitions=PATHS, rng=0
    ).to_numpy()


def crude(data, age, year):
    return ms.life_table(data.rates[year]).loc[age, "ex"]


def _fifty(country, reference, converging):
    whole = {sex: latest(country, sex).select(ages=(0, 99)) for sex in SEXES}
    for name, origin in (("2019", 2019), ("latest", whole["male"].years[-1])):
        past = {sex: data.select(years=(1980, origin)) for sex, data in whole.items()}
        ens = ms.ensemble(past, reference=reference, sex_convergence=converging)
        for sex, data in past.items():
            (low, high), today = limits(ens[sex], 0, origin + 50), crude(data, 0, 2019)
            centre = ens[sex].life_expectancy(0, year=origin + 50, basis="period")
            row = {"origin": name, "country": country, "sex": sex, "today": today}
            yield row | {"centre": centre, "lower - today": low - today, "width": high - low}


def fifty(jobs):
    """Life expectancy at birth, fifty years on."""
    for reference, converging in product((None, "western"), (True, False)):
        rows = gathered(jobs, _fifty, product(latest_countries(), [reference], [converging]))
        rows["gain"] = rows["centre"] - rows["today"]
        table = rows.groupby("origin")[["gain", "lower - today", "width"]]
        print(f"\nReference: {reference}; sex_convergence={converging}")
        print(table.agg(["min", "median", "max"]).round(1))
        sexes = rows.pivot(index=["origin", "country"], columns="sex", values=["today", "centre"])
        gaps = sexes.xs("female", axis=1, level=1) - sexes.xs("male", axis=1, level=1)
        print(
            f"The gap between the sexes:\n{gaps.groupby('origin').agg(['mean', 'median']).round(1)}"
        )


def _guard(country):
    whole = {sex: read(country, sex).select(ages=(0, 99)) for sex in SEXES}
    end = min(whole["male"].years[-1], 2019)
    for origin in range(1970, 1991, 5):
        if origin - whole["male"].years[0] >= 19:
            ens = ms.ensemble({sex: last_30(data, origin) for sex, data in whole.items()})
            for sex, age in product(SEXES, (0, 65)):
                (low, high), real = limits(ens[sex], age, end), crude(whole[sex], age, end)
                sides = {"below": real < low, "within": low <= real <= high, "above": real > high}
                row = {"country": country, "sex": sex, "origin": origin, "age": age}
                yield row | {"width": high - low} | {k: 100 * v for k, v in sides.items()}


def guard(jobs):
    """Life expectancy in 2019, from origins 1970–90."""
    rows = gathered(jobs, _guard, product(COUNTRIES))
    print(f"\n{len(rows) // 2} forecasts")
    print(rows.groupby("age")[["below", "within", "above", "width"]].mean().round(1))


def _western(country, ages):
    for sex, origin in product(SEXES, (1980, 2000, 2019)):
        if (whole := read(country, sex)).years[0] + 19 <= origin <= whole.years[-1]:
            past = last_30(whole.select(ages=ages), origin)
            group = [read(each, sex) for each in GROUP]
            full, short = (ms.ensemble(past, reference=each) for each in (group, "western"))
            yield {
                name: abs(full.life_expectancy(65, **terms) - short.life_expectancy(65, **terms))
                for name, terms in (
                    ("cohort", {}),
                    ("period, 50 years on", {"year": origin + 50, "basis": "period"}),
                )
            }


def western(jobs):
    """How far the bundled reference moves life expectancy at 65 from the full group's."""
    rows = gathered(jobs, _western, product(COUNTRIES, [(60, 89), (0, 99)]))
    print(rows.agg(["count", "mean", "max"]).round(3))


if __name__ == "__main__":
    tables = {each.__name__: each for each in (pandemic, earlier, fifty, guard, western)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for each in arguments.tables:
        tables[each](arguments.jobs)
