"""Time and peak memory of the readers at the usual size and at ten times that.

python benchmarks/reader_scaling.py
"""

import tempfile
import time
import timeit
import tracemalloc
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
    seconds = min(timeit.repeat(call, timer=time.process_time, number=1, repeat=3))
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f} s, {peak / 1e6:.0f} MB"


if __name__ == "__main__":
    results = {}
    for years in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            calls = readers(Path(folder), years)
            results[f"111 x {years}"] = {name: measure(call) for name, call in calls.items()}
    print(pd.DataFrame(results))
