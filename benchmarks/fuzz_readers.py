"""Damage small files at random; each must give data or a DataError.

python benchmarks/fuzz_readers.py [RUNS [SEED]]
"""

import gzip
import io
import lzma
import random
import re
import sys
import time
import traceback
import warnings
import zipfile
from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd

import mortstat as ms

TOKENS = [
    *'",;\t\n\r |.-+=()[]<\0',
    *("", "0", "-1", "1e999", "9" * 400, "1,234", "1.234", "20190", "1949-", "2001+", "110+"),
    *("1-4", "2000-2004", "NaN", "Total", "age", "year", "sex", "male", "H", "deaths", "mx"),
    *("pop", "unknown", "Source: x", "²", "٣", "\ufeff", "2001-01-01", "Population", "rates"),
    *("Y_OPEN", "Females", "80-82", "81+", "31.12.2001", "12 p", ": c", "thousands", "qx", "ex"),
]


def zipped(entries):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return out.getvalue()


def samples():
    """Pairs of a reader and the contents of its files."""
    data = ms.datasets.load_denmark().select(ages=(80, 83), years=(2000, 2003))
    long = data.to_frame()
    sexes = pd.concat([long.assign(sex="male"), long.assign(sex="female")])

    def hmd(title, column):
        table = long[["year", "age"]].assign(**dict.fromkeys(("Female", "Male", "Total"), column))
        return f"Denmark, {title}\n\n{table.to_string(index=False)}\n".encode()

    deaths, exposures = hmd("Deaths", long.deaths), hmd("Exposures", long.exposures)
    workbook = io.BytesIO()
    with pd.ExcelWriter(workbook) as writer:
        data.deaths.to_excel(writer, sheet_name="Deaths")
        data.exposures.to_excel(writer, sheet_name="Population")
    wide = [
        each.rename("Y{}".format).rename({"Y83": "Y_OPEN"})
        for each in (data.deaths, data.exposures)
    ]
    bulk = [
        each.rename("M,{},DK".format).to_csv(sep="\t", index_label="sex,age,geo\\time")
        for each in wide
    ]
    stacked = [f"Males\n{each.to_csv()}Females\n{each.to_csv()}" for each in wide]
    banded = [pd.concat({"Male": each, "Female": each}, axis=1).to_csv() for each in wide]
    regions = pd.concat([long.assign(region="A"), long.assign(region="B")]).to_csv()
    stata = io.BytesIO()
    long.to_stata(stata)
    r_files = Path(__file__).parents[1] / "tests" / "data" / "r_files"
    r_objects = [
        lzma.decompress((r_files / "workspace.rda").read_bytes()),
        lzma.decompress((r_files / "text.rda").read_bytes()),
        gzip.decompress((r_files / "columns.rds").read_bytes()),
    ]
    return [
        *((ms.read_table, [each]) for each in r_objects),
        *(
            (partial(ms.read_table, sex="male"), list(map(str.encode, each)))
            for each in (bulk, stacked, banded)
        ),
        (
            partial(ms.read_table, where={"region": ["A", "B"]}, population="end"),
            [regions.encode()],
        ),
        (ms.read_table, [data.rates.to_csv(index_label="mx").replace("mx", "Rates\nage").encode()]),
        (ms.read_table, [gzip.compress(long.to_csv().encode())]),
        (ms.read_table, [stata.getvalue()]),
        (ms.read_table, [long.to_csv(index=False).encode()]),
        (ms.read_table, [long.to_csv(sep=" ", index_label=False).encode()]),
        (lambda f: ms.read_table(f, sex="total"), [sexes.to_csv(sep=";", decimal=",").encode()]),
        (ms.read_table, [data.deaths.to_csv().encode(), data.exposures.T.to_csv().encode()]),
        (ms.read_table, [workbook.getvalue()]),
        (ms.read_hmd, [deaths, exposures]),
        (ms.read_hmd, [deaths, hmd("Population size", long.exposures)]),
        (ms.read_hmd, [hmd("Death rates", long.deaths / long.exposures), exposures]),
        (ms.read_hmd, [zipped({"Deaths_1x1.txt": deaths, "Exposures_1x1.txt": exposures})]),
    ]


def damaged(content, rng):
    if content.startswith(b"PK") and rng.random() < 0.7:
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                entries = {name: archive.read(name) for name in archive.namelist()}
            name = rng.choice([name for name in entries if re.search("sheet|book|txt", name)])
        except Exception:  # an earlier round broke the archive itself
            return content
        return zipped({**entries, name: damaged(entries[name], rng)})
    start = rng.randrange(len(content) + 1)
    token, how = rng.choice(TOKENS).encode(), rng.randrange(7)
    if how == 0:
        return content[:start]
    if how == 1:
        return content[:start] + rng.randbytes(rng.randint(1, 4)) + content[start + 2 :]
    if how == 2:
        return content[:start] + token + content[start:]
    parts = content.splitlines(True) if how == 3 else re.split(rb"([\s,;<>\"]+)", content)
    if not parts:
        return token
    at = rng.randrange(len(parts))
    if how == 4 and parts[at]:
        return content.replace(parts[at], token)
    parts[at] = rng.choice([token, b"", rng.choice(parts)])
    return b"".join(parts)


def main(runs=5000, seed=0):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", ms.DataWarning)
    rng, cases, outcomes, slowest = random.Random(seed), samples(), Counter(), 0.0
    for reader, contents in cases:  # each must load before it is damaged
        reader(*map(io.BytesIO, contents))
    for _ in range(runs):
        reader, contents = rng.choice(cases)
        contents = list(contents)
        for _ in range(rng.choice([1, 1, 2, 4])):
            which = rng.randrange(len(contents))
            contents[which] = damaged(contents[which], rng)
        start = time.process_time()
        try:
            repr(reader(*map(io.BytesIO, contents)))
            outcome = "data"
        except ms.DataError:
            outcome = "DataError"
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "mortstat" in frame.filename][-1]
            outcome = f"{type(error).__name__} in {last.name}, line {last.lineno}"
            if outcome not in outcomes:
                print(outcome, error, [content[:300] for content in contents], sep="\n  ")
        outcomes[outcome] += 1
        slowest = max(slowest, time.process_time() - start)
    print(dict(outcomes), f"slowest: {slowest:.2f} s")
    return int(bool(set(outcomes) - {"data", "DataError"}))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
