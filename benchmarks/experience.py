"""`ms.experience` against actxps, the coverage of its intervals, and its speed.

    python benchmarks/experience.py [actxps] [coverage] [speed]

The first needs `pip install actxps==1.1.0 "polars<1"`, whose simulated census it reads.
docs/basis.md explains the tables.
"""

import sys
import time

import numpy as np
import pandas as pd

import mortstat as ms

# The surrender rates by policy year in actxps's article "Experience summaries", and the claims,
# exposure and ratio that it prints for them.
RATES = np.r_[np.linspace(0.005, 0.03, 10), 0.2, 0.15, [0.05] * 3]
DOCUMENTED = 2869, 132633.9, 0.892
START = np.datetime64("2021-01-01")


def their_exposure(records):
    """Add the time that actxps adds: an exit's own day, and the rest of a claim's policy year."""
    exits = records[records["end"].notna()]
    until = exits["end"] + pd.Timedelta(days=1)
    for row, issued, left in exits.loc[exits["died"], ["start", "end"]].itertuples():
        years = left.year - issued.year
        years += issued + pd.DateOffset(years=years) <= left
        until[row] = issued + pd.DateOffset(years=years)
    return pd.concat([records, exits.assign(start=exits["end"], end=until, died=False)])


def against_actxps():
    import actxps
    import polars as pl

    census = actxps.load_census_dat()
    exposed = actxps.ExposedDF(census, "2019-12-31", target_status="Surrender")
    exposed.data = exposed.data.with_columns(rate=pl.Series(RATES[exposed.data["pol_yr"] - 1]))
    frame = census.to_pandas()
    frame.loc[frame["term_date"] > "2019-12-31", ["term_date", "status"]] = pd.NaT, "Active"
    # Born on the day of issue, a policy's age is its policy year less one.
    records = frame.assign(birth=frame["issue_date"], start=frame["issue_date"])
    records = records.assign(end=frame["term_date"], died=frame["status"] == "Surrender")
    records = records.drop(columns="age")
    extended = their_exposure(records).fillna({"end": pd.Timestamp("2020-01-01")})
    rates = pd.Series(np.r_[RATES, [0.05] * 106])
    studies = {
        "exact exposure, forces": (records, ms.Basis(rates, 2019), "2020-01-01"),
        "their exposure, q as force": (extended, ms.Basis(rates, 2019, quantity="m"), None),
    }
    print("Documented claims, exposure and ratio:", *DOCUMENTED)
    columns = ["actual", "ratio", "lower", "upper", "credibility"]
    for amounts in (None, "premium"):
        for by in ([], ["inc_guar"], ["pol_yr"]):
            grouped = exposed.group_by(*by) if by else exposed.ungroup()
            found = grouped.exp_stats(expected="rate", wt=amounts, credibility=True, conf_int=True)
            theirs = found.data.sort(by or "claims").to_pandas()
            names = ["claims", "ae_rate", "ae_rate_lower", "ae_rate_upper", "credibility"]
            tables = {"actxps": theirs[names].set_axis(columns, axis=1)}
            for name, (rows, basis, until) in studies.items():
                ours = ["age"] if by == ["pol_yr"] else by
                options = {"amounts": amounts, "by": ours, "age_bands": 1, "until": until}
                table = ms.experience(rows, basis, **options).table
                tables[name] = table[columns].iloc[: len(theirs)].reset_index(drop=True)
                if not by and not amounts:
                    print(f"Years of exposure ({name}): {table['exposure'].sum():,.1f}")
            print(f"\nBy {amounts or 'lives'}, in groups of {by}")
            if by:
                gaps = {
                    name: (each / tables["actxps"] - 1).abs().max() for name, each in tables.items()
                }
                print("Largest relative differences\n", pd.DataFrame(gaps).T.iloc[1:].round(4))
            else:
                print(pd.concat(tables).droplevel(1).round(4))


def simulated(count, force, spread, rng):
    """Lives followed for a year under a level force, with lognormal amounts."""
    days = rng.exponential(365 / force, count)
    end = START + np.minimum(days, 365).astype(int)
    amounts = rng.lognormal(8, spread, count)
    frame = pd.DataFrame({"end": end, "died": days < 365, "pension": amounts})
    return frame.assign(birth=START - rng.integers(22000, 33000, count), start=START)


def coverage(schemes=4000):
    rng, basis = np.random.default_rng(0), ms.Basis(pd.Series(0.25, range(121)), 2021, quantity="m")
    print(f"% of {schemes:,} schemes whose 95% interval holds the true 0.8 (lies above it)")
    rows = {}
    for spread in (0, 0.5, 1, 1.5):
        for deaths in (1, 10, 100):
            size = round(deaths / -np.expm1(-0.2))
            frame = simulated(schemes * size, 0.2, spread, rng)
            frame["scheme"] = np.arange(len(frame)) // size
            table = ms.experience(frame, basis, amounts="pension", by="scheme").table
            above, below = (table["lower"] > 0.8).mean(), (table["upper"] < 0.8).mean()
            rows[spread, deaths] = f"{100 * (1 - above - below):.1f} ({100 * above:.1f})"
    print(pd.Series(rows).rename_axis(["s.d. of log amounts", "deaths"]).unstack())


def speed():
    rng, basis = np.random.default_rng(0), ms.Basis(pd.Series(0.05, range(121)), 2021)
    frame = simulated(10**6, 0.05, 1, rng).assign(site=rng.integers(0, 20, 10**6))
    frame["start"] = START - rng.integers(0, 7300, len(frame))
    began = time.process_time()
    ms.experience(frame, basis, amounts="pension", by=["site", "age", "year"])
    print(f"A million records over 21 years: {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    parts = {"actxps": against_actxps, "coverage": coverage, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
