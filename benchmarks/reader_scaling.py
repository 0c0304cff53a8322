"""Time and peak memory of the readers at the usual size and at ten times that, and the
time to refuse a large file and to count the records of lives.

python benchmarks/reader_scaling.py
"""

import contextlib
import tempfile
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortstat as ms


def readers(folder, years):
    """Write a surface of 111 ages in each form, and return the calls that read it."""
    rng = np.random.default_rng(0)
    lived = np.round(rng.uniform(1e3, 1e5, (111, years)), 2)
    data = ms.MortalityData(
        rng.poisson(lived / 50), lived, ages=range(111), years=range(1900, 1900 + years)
    )
    long = data.to_frame()
    long.to_csv(folder / "long.csv", index=False)
    with pd.ExcelWriter(folder / "wide.xlsx") as writer:
        for name in ("deaths", "exposures"):
            getattr(data, name).to_excel(writer, sheet_name=name)
            sexes = long[["year", "age"]].assign(Female=long[name], Male=0.0, Total=long[name])
            sexes.to_csv(folder / f"{name}_1x1.txt", sep=" ", index=False, float_format="%.2f")
    return {
        "HMD folder": lambda: ms.read_hmd(folder),
        "long CSV": lambda: ms.read_table(folder / "long.csv"),
        "wide xlsx": lambda: ms.read_table(folder / "wide.xlsx"),
        "from_frame": lambda: ms.MortalityData.from_frame(long),
    }


def measure(call):
    taken = seconds(call)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{taken:.2f} s, {peak / 1e6:.0f} MB"


def seconds(call):
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=2))


def large_duplicate(path):
    """A table of two million rows, with one of them twice."""
    rng = np.random.default_rng(0)
    labels = {"sex": ["male", "female"], "year": range(1000, 10_000), "age": range(111)}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    rows["deaths"] = rng.integers(0, 3000, len(rows))
    rows["exposures"] = rng.uniform(1e4, 1e6, len(rows)).round(8)
    rows.iloc[7000] = rows.iloc[10]
    rows.to_csv(path, index=False)

    def refuse():
        with contextlib.suppress(ms.DataError):
            raise AssertionError(ms.read_table(path, sex="male"))

    ours, theirs = seconds(refuse), seconds(lambda: pd.read_csv(path))
    size = path.stat().st_size / 1e6
    return f"A duplicate in {size:.0f} MB: refused in {ours:.2f} s; pandas.read_csv {theirs:.2f} s"


def records(count=1_000_000):
    rng = np.random.default_rng(0)
    birth = np.datetime64("1920-01-01") + rng.integers(0, 15_000, count)
    start = np.datetime64("1985-01-01") + rng.integers(0, 7000, count)
    dates = {"birth": birth, "start": start, "end": start + rng.integers(0, 7000, count)}
    died = rng.random(count) < 0.3
    as_dates, as_text = (
        seconds(partial(ms.MortalityData.from_records, pd.DataFrame({**each, "died": died})))
        for each in (dates, {name: days.astype(str) for name, days in dates.items()})
    )
    return f"{count:,} records: {as_dates:.2f} s from dates, {as_text:.2f} s from text"


if __name__ == "__main__":
    results = {}
    for years in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            calls = readers(Path(folder), years)
            results[f"111 x {years}"] = {name: measure(call) for name, call in calls.items()}
    print(pd.DataFrame(results))
    with tempfile.TemporaryDirectory() as folder:
        print(large_duplicate(Path(folder) / "large.csv"))
    print(records())
