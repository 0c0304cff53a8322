"""The wide protocol: errors and bands of forecasts for 16 countries from nine origins.

    MORTSTAT_DATA=folder python benchmarks/wide.py [table ...] [--jobs N]

The tables are pensioners, all_ages, oldest, few, held_out and loaded; docs/calibration.md explains
them. The first takes about half an hour on one core, and `--only NAME ...` picks its rows.
"""

import argparse
import os
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mortstat as ms
from mortstat.forecast import constants
from mortstat.forecast.checks.check import unchecked
from mortstat.forecast.origins import log_rates

GROUP = ("GBRCENW", "USA", "CAN", "AUS", "NZL_NP", "BEL", "SWE", "AUT", "ESP", "NOR", "IRL")
COUNTRIES = (*GROUP, "BGR", "CZE", "EST", "HUN", "LTU")
SEXES = ("male", "female")
LAST_YEAR, PATHS = 2019, 4000


READ = {}  # functools.cache in a script cannot be sent to workers


def read(country, sex):
    if (country, sex) not in READ:
        READ[country, sex] = ms.read_hmd(Path(os.environ["MORTSTAT_DATA"], "hmd", country), sex=sex)
    return READ[country, sex]


def cases(country, ages):
    """Yield both sexes' past and future, and their references, up to each origin only."""
    whole = {sex: read(country, sex).select(ages=ages) for sex in SEXES}
    first, last = whole["male"].years[[0, -1]]
    for origin in range(1970, 2011, 5):
        end = min(origin + 20, LAST_YEAR, last)
        if origin - first >= 19 and end - origin >= 8:
            past, future = (
                {sex: data.select(years=span) for sex, data in whole.items()}
                for span in ((max(origin - 29, first), origin), (origin + 1, end))
            )
            others = [each for each in GROUP if each != country]
            group = {s: [read(c, s).select(ages, (None, origin)) for c in others] for s in SEXES}
            yield origin, past, future, group


def li_lee(past, group):
    """Each sex beside the sum of itself and its references, over the years that all have."""
    fits = {}
    for sex, data in past.items():
        parts = [data, *group[sex]]
        years = sorted(set.intersection(*(set(each.years) for each in parts)))
        totals = (
            sum(getattr(e, n)[years].fillna(0) for e in parts) for n in ("deaths", "exposures")
        )
        fits[sex] = ms.MortalityData(*totals)
    return ms.LiLee(
        {s: d.select(years=fits[s].years.tolist()) for s, d in past.items()}, fits
    ).fit()


def each_sex(fit):
    return lambda past, group: {sex: fit(data) for sex, data in past.items()}


def fitted(model, **options):
    return each_sex(lambda data: model(data, **options).fit())


FORECASTERS = {
    "Lee-Carter": fitted(ms.LeeCarter),
    "Li-Lee": li_lee,
    "ensemble": each_sex(ms.ensemble),
    "both sexes": lambda past, group: ms.ensemble(past),
    "reference": lambda past, group: {
        s: ms.ensemble(d, reference=group[s]) for s, d in past.items()
    },
    "both, reference": lambda past, group: ms.ensemble(past, reference=group),
}
OTHERS = {
    "Lee-Miller": each_sex(lambda data: ms.LeeCarter(data).fit(method="lee-miller")),
    "BMS": each_sex(lambda data: ms.LeeCarter(data).fit(method="bms")),
    "Functional": fitted(ms.Functional),
    "Functional, weighted": fitted(ms.Functional, weight=0.1),
    **{m.__name__: fitted(m) for m in (ms.RenshawHaberman, ms.APC, ms.Plat, ms.CBD)},
    **{m.__name__: fitted(m) for m in (ms.M6, ms.M7, ms.M8)},
    **{f"{m.__name__}, static": fitted(m, static=True) for m in (ms.M6, ms.M7, ms.M8)},
    "Lee-Carter, Bayes": each_sex(lambda data: ms.LeeCarter(data).fit_bayes()),
    "M7, static, Bayes": each_sex(lambda data: ms.M7(data, static=True).fit_bayes()),
    **{m.__name__: fitted(m) for m in (ms.DevelopmentFactors, ms.APCI, ms.PSpline)},
    "WhittakerHenderson": fitted(ms.WhittakerHenderson),
    **{
        m.__name__: lambda past, group, m=m: m(past).fit()
        for m in (ms.ProductRatio, ms.CommonFactor, ms.JointKappa, ms.CommonAgeEffect)
    },
}


def errors(forecaster, future):
    central = forecaster.forecast(len(future.years))
    exposures = future.exposures.where(future.exposures > 0)
    return log_rates(future.rates, exposures) - np.log(central)


def bands(forecaster, future, followed, seed):
    """For each cohort: whether the 50% and the 95% band hold its path, and the latter's width."""
    steps = len(future.years)
    options = {"observed": future.exposures, "parameter_uncertainty": True}
    if isinstance(getattr(forecaster, "model", None), ms.DevelopmentFactors):
        options = {}  # its paths are crude rates already, and it has no process
    paths = forecaster.simulate_paths(steps, PATHS, rng=seed, **options)
    for born in future.years[0] - 1 - np.array(followed):
        sample = paths.trajectories(cohort=born)
        rates, exposures = (
            np.array([frame.at[year - born, year] for year in sample.columns])
            for frame in (future.rates, future.exposures)
        )
        if np.isfinite(rates).all():
            half, most = (ms.simultaneous_band(sample, alpha=alpha) for alpha in (0.5, 0.05))
            lower, upper = log_rates(np.array([most.lower, most.upper]), exposures)
            yield 100 * half.contains(rates), 100 * most.contains(rates), np.mean(upper - lower)


def rmse(wrong):
    return np.sqrt(np.nanmean(wrong**2))


def scored(make, country, ages, counted, followed):
    """`seconds` are each sex's half of the fit and the central forecasts."""
    rows = []
    with warnings.catch_warnings(action="ignore"), unchecked():
        for origin, past, future, group in cases(country, ages):
            start = time.process_time()
            made = make(past, group)
            found = {sex: errors(made[sex], future[sex]) for sex in SEXES}
            seconds = (time.process_time() - start) / 2
            for sex in SEXES:
                wrong = found[sex].loc[counted[0] : counted[1]].to_numpy()
                held = np.mean(list(bands(made[sex], future[sex], followed, origin)), axis=0)
                scores = rmse(wrong), np.nanmean(wrong), *held, seconds
                rows.append((country, sex, (origin - 1970) // 15, wrong, *scores))
    columns = "country sex era errors RMSE mean 50% 95% width seconds"
    return pd.DataFrame(rows, columns=columns.split())


def line(rows):
    eras = rows.groupby("era")["RMSE"].mean().set_axis(["1970–80", "1985–95", "2000–10"])
    sexes = rows.groupby("sex")["mean"].mean()[list(SEXES)]
    means = rows.drop(columns=["country", "sex", "era", "errors"]).mean()
    return pd.concat([means[:1], eras, means[1:2], sexes, means[2:]])


def table(jobs, ages, counted, followed, forecasters=FORECASTERS):
    found = {
        name: pd.concat(
            Parallel(jobs)(delayed(scored)(make, c, ages, counted, followed) for c in COUNTRIES)
        )
        for name, make in forecasters.items()
    }
    print(f"\nAges {ages}, scored on {counted}: {len(next(iter(found.values())))} forecasts")
    print(pd.DataFrame({name: line(rows) for name, rows in found.items()}).T.round(3).to_string())
    return found


def pensioners(jobs, only=None):
    every = FORECASTERS | OTHERS
    hosts = ["ensemble", "both, reference"]
    names = [name for name in every if not only or name in [*only, *hosts]]
    found = table(jobs, (60, 89), (60, 89), (60, 65), {name: every[name] for name in names})
    rows = found["both, reference"]
    inside = rows["country"].isin(GROUP)
    parts = {"in the group": line(rows[inside]), "outside it": line(rows[~inside])}
    print(pd.DataFrame(parts).T.round(3).to_string())
    for host in hosts:
        ours, changes = found[host], {}
        for name in OTHERS.keys() & found:
            mixed = map(
                rmse, (2 * ours["errors"].to_numpy() + found[name]["errors"].to_numpy()) / 3
            )
            changes[name] = (list(mixed) - ours["RMSE"]).groupby(ours["era"].to_numpy()).mean()
        print(f"\nThe change in the RMSE of {host!r} by era, as a third model joins its two:")
        print(pd.DataFrame(changes).T.sort_index().round(4).to_string())


def all_ages(jobs):
    table(jobs, (0, 99), (0, 99), (10, 40, 65))


def oldest(jobs):
    table(jobs, (60, 99), (90, 99), (89,))
    table(
        jobs,
        (60, 99),
        (90, 99),
        (79,),
        {n: FORECASTERS[n] for n in ("ensemble", "both, reference")},
    )


def few(jobs):
    """The reference is only the first one or three of the group."""
    makers = {
        f"{n} of the group": lambda past, group, n=n: {
            s: ms.ensemble(d, reference=group[s][:n]) for s, d in past.items()
        }
        for n in (1, 3)
    }
    table(jobs, (60, 89), (60, 89), (60, 65), makers)


SHARES = ["OWN_SHARE", "GROUP_SHARE", "CLOSING"]
CONSTANTS = {"reference": SHARES, "both, reference": [*SHARES, "SEX_CLOSING"]}


def _sensitivities(name, country):
    """Each forecast's errors, and how they move as each constant is raised by half."""
    rows = []
    with warnings.catch_warnings(action="ignore"), unchecked():
        for origin, past, future, group in cases(country, (60, 89)):
            made = [FORECASTERS[name](past, group)]
            for constant in CONSTANTS[name]:
                with mock.patch.object(constants, constant, 1.5 * getattr(constants, constant)):
                    made.append(FORECASTERS[name](past, group))
            for sex in SEXES:
                wrong, *moved = (errors(each[sex], future[sex]).to_numpy().ravel() for each in made)
                columns = np.column_stack([*(2 * (each - wrong) for each in moved), wrong])
                columns = columns[np.isfinite(wrong)]
                rows.append((country, (origin - 1970) // 15, columns.T @ columns / len(columns)))
    return rows


def held_out(jobs):
    """Choose the constants without a country or an era, and score them on it.

    The errors are all but linear in the constants, so the choice is by reweighted least squares.
    """
    for name, names in CONSTANTS.items():
        found = Parallel(jobs)(delayed(_sensitivities)(name, each) for each in COUNTRIES)
        country, era, moments = map(
            np.array, zip(*(row for rows in found for row in rows), strict=True)
        )

        def sizes(move, rows, moments=moments):
            return np.sqrt(np.einsum("i,nij,j->n", [*move, 1], moments[rows], [*move, 1]))

        def chosen(rows, moments=moments):
            move = np.zeros(moments.shape[1] - 1)
            for _ in range(10):
                total = np.tensordot(1 / sizes(move, rows), moments[rows], 1)
                move = -np.linalg.solve(total[:-1, :-1], total[:-1, -1])
            return move

        used = np.array([getattr(constants, each) for each in names])
        values = np.array([used * (1 + chosen(country != each)) for each in COUNTRIES])
        print(f"\n{name}: {names} are {used}")
        print("  chosen without a country:", values.min(0).round(3), "to", values.max(0).round(3))
        for label, parts in (("country", country), ("era", era)):
            scores = np.empty(len(parts))
            for part in set(parts):
                scores[parts == part] = sizes(chosen(parts != part), parts == part)
            eras = [round(float(scores[era == each].mean()), 3) for each in range(3)]
            print(f"  RMSE leaving each {label} out: {scores.mean():.3f}, by era {eras}")


def loaded(jobs):
    """Period life expectancy at 65, 50 years on, from ages 60–99 and from ages 0–99."""
    gaps = {}
    with warnings.catch_warnings(action="ignore"):
        for country, sex in product(COUNTRIES, SEXES):
            data = read(country, sex)
            old, every = (
                ms.ensemble(data.select(ages=(first, 99))).life_expectancy(
                    65, year=data.years[-1] + 50, basis="period"
                )
                for first in (60, 0)
            )
            gaps[country, sex] = every - old
    print("\nThe effect of loading all ages:", pd.Series(gaps).abs().describe().round(2).to_dict())


if __name__ == "__main__":
    tables = {each.__name__: each for each in (pensioners, all_ages, oldest, few, held_out, loaded)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["pensioners"], help=", ".join(tables))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", nargs="*")
    arguments = parser.parse_args()
    tables["pensioners"] = partial(pensioners, only=arguments.only)
    for each in arguments.tables:
        tables[each](arguments.jobs)
