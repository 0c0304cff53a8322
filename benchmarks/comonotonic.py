"""Error of the comonotonic formulas against simulation, for every model.

Run as ``MORTSTAT_DATA=folder python benchmarks/comonotonic.py [population]``, where the folder
holds ``hmd/<population>``. The fits are to males aged 60-89 over the last 50 years of data, and
the value is a 4% annuity on the closed table.
"""

import os
import sys
from functools import partial
from pathlib import Path

import pandas as pd

import mortstat as ms

REPETITIONS = 400_000
MODELS = {
    "Lee-Carter": ms.LeeCarter,
    "Lee-Carter, 2 factors": partial(ms.LeeCarter, factors=2),
    "Renshaw-Haberman": partial(ms.RenshawHaberman, clip=3),
    "APC": partial(ms.APC, clip=3),
    "CBD": ms.CBD,
    "M6": partial(ms.M6, clip=3),
    "M7": partial(ms.M7, clip=3),
    "M8": partial(ms.M8, clip=3),
    "Plat": partial(ms.Plat, clip=3),
}
CASES = {
    "cohort basis, age 65": {"age": 65},
    "cohort basis, age 85": {"age": 85},
    "period basis, age 65": {"age": 65, "basis": "period"},
}


def errors(fit, case):
    """Each formula's excess width and worst quantile error, in per cent of the simulated ones."""
    truth = fit.annuity_quantiles(**case, repetitions=REPETITIONS, rng=0).to_numpy()
    row = {}
    for method in ("upper", "lower"):
        formula = fit.annuity_quantiles(**case, method=method).to_numpy()
        row[f"{method}: width"] = 100 * ((formula[-1] - formula[0]) / (truth[-1] - truth[0]) - 1)
        row[f"{method}: quantile"] = 100 * abs(formula / truth - 1).max()
    return row


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).T.round(2).to_string()}", flush=True)


def main(population="GBRCENW"):
    data = ms.read_hmd(Path(os.environ["MORTSTAT_DATA"]) / "hmd" / population, sex="male")
    data = data.select(ages=(60, 89), years=list(data.years[-50:]))
    print(data)
    fits = {name: model(data).fit() for name, model in MODELS.items()}
    for title, case in CASES.items():
        rows = {name: errors(fit, case) for name, fit in fits.items()}
        show(f"Error in per cent against {REPETITIONS:,} paths, {title}", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
