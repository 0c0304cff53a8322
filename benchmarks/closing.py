"""How far the values from a table that stops young lie from those of the same model on 60–99.

    MORTSTAT_DATA=folder python benchmarks/closing.py

Every population in the folder's hmd/ and hmd2025/ is used, in both sexes, on its last 35 years: to
2019 for the first. docs/valuation.md explains the table.
"""

import os
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import mortstat as ms

TOPS = (70, 75, 80, 85, 89)


def values(model, data):
    res = model(data).fit()
    period = res.life_expectancy(65, basis="period")
    return np.array([res.life_expectancy(65), period, res.annuity(65, 0.04)])


def errors(data):
    for model in (ms.LeeCarter, ms.CBD):
        whole = values(model, data.select(ages=(60, 99)))
        for top in TOPS:
            yield model.__name__, top, *(values(model, data.select(ages=(60, top))) - whole)
        if model is ms.LeeCarter:
            for top in (70, 75, 80, 85, 90):
                yield "LeeCarter, open", top, *(values(model, data.group(top=top)) - whole)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    root, rows = Path(os.environ["MORTSTAT_DATA"]), []
    folders = sorted(each for each in root.glob("hmd/*") if each.is_dir())
    # The closing's constants were chosen on every other one of these.
    sets = {"chosen on": folders[::2], "others": folders[1::2]}
    sets["latest years"] = sorted(each for each in root.glob("hmd2025/*") if each.is_dir())
    for name, group in sets.items():
        for folder, sex in product(group, ("male", "female")):
            data = ms.read_hmd(folder, sex=sex)
            end = data.years[-1] if name == "latest years" else min(data.years[-1], 2019)
            data = data.select(ages=(60, None), years=(end - 34, end))
            rows += [(name, *row) for row in errors(data)]
    measures = ["cohort e65", "period e65", "annuity"]
    table = pd.DataFrame(rows, columns=["set", "model", "top", *measures])
    rmse = table.pivot_table(measures, ["model", "top"], "set", lambda x: np.sqrt(np.mean(x**2)))
    print(rmse.round(2).to_string())
    print(table.groupby(["model", "top"])["cohort e65"].agg(["min", "mean", "max"]).round(2))
