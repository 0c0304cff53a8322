"""How often the forecast check warns, and how far off the forecasts are that it lets pass.

    MORTSTAT_DATA=folder python benchmarks/checks.py

Every population in the folder's hmd/ is used, in both sexes; docs/checks.md explains the tables.
"""

import os
import warnings
from itertools import product
from operator import methodcaller
from pathlib import Path

import pandas as pd

import mortstat as ms

MODELS = (ms.LeeCarter, ms.CBD, ms.APC, ms.Plat, ms.M6, ms.M7, ms.M8, ms.RenshawHaberman)


def rows(data):
    """A row for each forecaster, with its cohort life expectancy at 65 beside two yardsticks."""
    fits = {model.__name__: model(data).fit() for model in (*MODELS, ms.DevelopmentFactors)}
    fits |= {f"{m.__name__}, static": m(data, static=True).fit() for m in (ms.M6, ms.M7, ms.M8)}
    fits["ensemble"] = ensemble = ms.ensemble(data)
    year = data.years.difference(ensemble.outliers)[-1]
    today = ms.life_table(data.rates[year]).loc[65, "ex"]
    for name, fit in fits.items():
        life = fit.life_expectancy(65)
        yield name, not fit.check_forecast().ok, life - today, life - ensemble.life_expectancy(65)


def thin_rows(data):
    """Whether each number warns of the ages past 100, before the remedy and after it."""
    calls = {
        "rates": methodcaller("forecast"),
        **{f"annuity at {age}": methodcaller("annuity", age) for age in (104, 100, 95, 65)},
        "life expectancy at 65": methodcaller("life_expectancy", 65),
    }
    for ages, part in (("60-110+", data), ("60-100", data.select(ages=(None, 100)))):
        fits = {model.__name__: model(part).fit() for model in (ms.LeeCarter, ms.CBD)}
        fits["ensemble"] = ms.ensemble(part)
        for name, call in product(fits, calls):
            with warnings.catch_warnings(record=True, action="always") as heard:
                calls[call](fits[name])
            yield ages, name, call, any("too few deaths," in str(each.message) for each in heard)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folders = sorted(p for p in Path(os.environ["MORTSTAT_DATA"], "hmd").iterdir() if p.is_dir())
    found, thin = [], []
    for folder, sex in product(folders, ("male", "female")):
        whole = ms.read_hmd(folder, sex=sex).select(ages=(60, None))
        thin += thin_rows(whole.select(years=(max(whole.years[-1] - 49, whole.years[0]), None)))
        data = whole.select(ages=(60, 100))
        for end in {min(data.years[-1], 2019), data.years[-1]}:
            part = data.select(years=(max(end - 49, data.years[0]), end))
            found += [("later" if end > 2019 else "to 2019", *row) for row in rows(part)]
    table = pd.DataFrame(found, columns=["data", "model", "warns", "over today", "over ensemble"])
    print(table.groupby(["data", "model"])["warns"].agg(["sum", "size"]).unstack(0).to_string())
    silent = table[~table["warns"]].set_index("model")[["over today", "over ensemble"]]
    print("\nForecasts that pass:", silent.agg(["min", "idxmin", "max", "idxmax"]), sep="\n")
    table = pd.DataFrame(thin, columns=["ages", "model", "asked for", "warns"])
    print(table.pivot_table("warns", "asked for", ["ages", "model"], "sum").to_string())
