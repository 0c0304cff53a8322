"""Chan, Li and Ng, "Time-simultaneous fan charts: applications to stochastic life table
forecasting": Figures 1 and 2, and the share of whole paths that each band of the fans holds.
"""

import pandas as pd
from common import Run

import mortstat as ms

POPULATIONS = {"AUS": ("Australia", (1921, 2007)), "NZL_NP": ("New Zealand", (1948, 2008))}
STEPS = 39  # from age 61 to age 99

run = Run(__doc__, list(POPULATIONS), paths=20_000)
rows = {}
for number, (code, (country, years)) in enumerate(POPULATIONS.items(), start=1):
    res = ms.M7(run.data(code, "male", ages=(60, 99), years=years)).fit()
    paths, cohort = res.simulate_paths(STEPS, run.paths, rng=0), years[1] - 60
    run.figure(f"figure{number}_{code}", paths.fan_chart("chebyshev", "q", cohort, compare=True))

    sample = paths.trajectories("q", cohort)
    for level in (60, 90):
        methods = ("pointwise", "adjusted", "chebyshev")
        bands = {each: ms.simultaneous_band(sample, each, 1 - level / 100) for each in methods}
        rows[country, level] = {
            **{f"{each} holds": band.coverage for each, band in bands.items()},
            **{f"{each} width": (band.upper - band.lower).mean() for each, band in bands.items()},
        }

run.table("bands", pd.DataFrame(rows).T.rename_axis(["population", "level (%)"]))
