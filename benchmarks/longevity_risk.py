"""Time portfolios and one-year value at risk in seconds of CPU, and measure their shortcuts.

    python benchmarks/longevity_risk.py [loops] [scheme] [against] [surface]

`against` takes commit a459aea from git and runs it side by side. `surface` sets the response
surface against exact refits, on each population in $MORTSTAT_DATA/hmd2025.
"""

import os
import sys
import time
import tracemalloc
import warnings
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import released

import mortstat as ms
from mortstat.extending import Source

DATA = ms.datasets.load_denmark("male").select(ages=(50, 98))
AGES, PATHS, SCENARIOS, LOOPED = range(55, 101), 10_000, 1000, 100
SEXES, BEFORE = np.array(["male", "female"]), "a459aea"


def seconds(call, runs=3):
    times = []
    for _ in range(runs):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def members(count, full=False):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.choice(AGES, count), "pension": rng.lognormal(9, 0.8, count)})
    if full:
        frame["age"] += rng.random(count)
        frame["spouse_age"] = (frame["age"] - rng.normal(2, 3, count)).clip(50)
        frame = frame.assign(spouse_share=0.5, start_age=65, escalation=0.02)
    return frame


def portfolios(res):
    paths = res.simulate_paths(70, PATHS, rng=0)
    loop = seconds(lambda: [paths.annuity(age) for age in AGES])
    print(f"A loop of paths.annuity over {len(AGES)} ages: {loop:.2f}")
    for label, frame, keywords in [
        ("100,000 members", members(100_000), {}),
        ("1,000,000 members", members(1_000_000), {}),
        ("100,000, monthly", members(100_000), {"frequency": 12}),
        ("100,000, simulated lives", members(100_000), {"lives": "simulated"}),
        ("100,000, exact ages and spouses", members(100_000, True), {}),
        ("The same, monthly", members(100_000, True), {"frequency": 12}),
    ]:

        def value(frame=frame, keywords=keywords):
            return ms.Portfolio(frame).value(paths, **keywords)

        runs = 1 if keywords else 3
        print(f"{label}: {seconds(value, runs):.2f}, {megabytes(value):.0f} MB")


def refit_loop(res):
    rng, year = np.random.default_rng(0), DATA.years[-1] + 1
    for rates in res.simulate_paths(1, LOOPED, rng=0).rates()[:, :, 0]:
        deaths, exposures = DATA.deaths, DATA.exposures
        exposures[year] = exposures[year - 1]
        deaths[year] = rng.poisson(exposures[year] * rates)
        ms.LeeCarter(ms.MortalityData(deaths, exposures)).fit().life_table(cohort=year - 70)


def capital(res):
    book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
    loop = seconds(lambda: refit_loop(res)) * SCENARIOS / LOOPED
    print(f"A loop of {SCENARIOS} Lee-Carter fits and life tables: {loop:.2f}")
    print(f"one_year_var: {seconds(lambda: ms.one_year_var(res, book, rng=0)):.2f}")


class OnePath(Source):
    """One path as a central projection, on which every life is valued exactly."""

    def __init__(self, whole, path):
        super().__init__(whole.data, 1, whole.name)
        self.whole, self.path = whole, path

    def rates(self, rows, horizons):
        return self.whole.rates(rows, horizons)[:, [self.path]]

    def extend(self, steps):
        self.whole.extend(steps)

    def central(self):
        return self


def danes():
    load = ms.datasets.load_denmark
    return ms.ensemble({sex: load(sex).select(ages=(50, 98)) for sex in SEXES.tolist()})


def two_lives():
    return ms.Portfolio(pd.DataFrame({"age": [65, 70], "pension": 1, "population": SEXES}))


def couples(count=20_000):
    frame = members(count, True)
    sexes = {"population": SEXES[frame.index % 2], "spouse_population": SEXES[1 - frame.index % 2]}
    return ms.Portfolio(frame.assign(**sexes))


def scheme():
    """20,000 members of both sexes, paid monthly, on the two-sex ensemble."""
    from mortstat.forecast.paths import Paths
    from mortstat.forecast.sources.source import source_behind

    both, book = danes(), couples()

    def summary():
        return book.summary(both.simulate_paths(repetitions=PATHS, rng=0), 0.03, 12, rng=0)

    print(f"The scheme's summary: {seconds(summary, 1):.2f}, {megabytes(summary):.0f} MB")
    paths = both.simulate_paths(repetitions=401, rng=0)
    values = book.value(paths, 0.03, 12).sort_values()
    for level in (0.005, 0.16, 0.5, 0.84, 0.995):
        path = values.index[round(400 * level)]
        one = {sex: Paths(OnePath(source_behind(paths[sex]), path), 1) for sex in paths}
        error = (values[path] - book.value(one, 0.03, 12)[0]) / values.std()
        print(f"Interpolation's error at the {level:.1%} quantile: {error:.4f} standard deviations")


def loops():
    fit = ms.LeeCarter(DATA).fit()
    capital(fit)
    portfolios(fit)


def against():
    setup = (
        "from longevity_risk import *",
        "both, two, book, fit = danes(), two_lives(), couples(), ms.LeeCarter(DATA).fit()",
        "exact, whole = ms.Portfolio(members(100_000, True)), ms.Portfolio(members(100_000))",
        "paths = fit.simulate_paths(70, PATHS, rng=0)",
    )
    summary = "book.summary(both.simulate_paths(repetitions={}, rng=0), 0.03, 12, rng=0)".format
    var = "ms.one_year_var(both, {}, repetitions={}, rng=0)".format

    def show(label, now, then):
        print(f"{label}: {now:.2f} against {then:.2f}, {then / now:.1f} ×", flush=True)

    released.COMMIT = BEFORE
    with released.folder_of_release(None) as folder, released.versions(folder, *setup) as both:
        if folder is None:
            sys.exit(f"This needs a git checkout with commit {BEFORE}.")
        for label, code, runs in [
            ("100,000 couples, central, monthly", "exact.value(fit, frequency=12)", 5),
            ("100,000 simulated lives", "whole.value(paths, lives='simulated', rng=0)", 5),
            ("The scheme's summary, 1,000 paths", summary(1000), 3),
            ("The scheme's summary, 10,000 paths", summary(PATHS), 1),
        ]:
            show(label, *released.least_seconds(both, code, runs))
        for label, book in [("Two lives", "two"), ("The scheme", "book, frequency=12")]:
            for count in (100, 200, SCENARIOS):
                times = released.least_seconds(both, var(book, count), 1)
                show(f"{label}, {count} scenarios", *times)


def _recent(folder, ages=(50, 100)):
    return {sex: ms.read_hmd(folder, sex=sex).select(ages=ages) for sex in SEXES.tolist()}


def _bases(folder):
    both = ms.ensemble(_recent(folder))
    tables = {sex: both[sex].forecast(1, "q").iloc[:, 0] for sex in both}
    return ms.joint({sex: ms.Basis(0.9 * q, q.name, both[sex]) for sex, q in tables.items()})


def _books(folder):
    """Each book is a twentieth of its nation's lives since 2005, with lighter mortality."""
    nation, rng, books = _recent(folder), np.random.default_rng(0), {}
    both = ms.ensemble(nation)
    for sex, data in nation.items():
        data = data.select(ages=(50, 95), years=(2005, None))
        deaths = 0 * data.deaths + rng.poisson(data.deaths / 24)
        own = ms.MortalityData(deaths, data.exposures / 20)
        books[sex] = ms.Relative(own, both[sex], static="1", period="1").fit()
    return ms.joint(books)


def surface(count=200):
    man = ms.Portfolio(pd.DataFrame({"age": [65], "pension": 1}))
    kinds = {
        "both sexes": lambda f: (ms.ensemble(_recent(f)), couples(500)),
        "men": lambda f: (ms.ensemble(_recent(f)["male"]), man),
        "bases": lambda f: (_bases(f), couples(500)),
        "western": lambda f: (ms.ensemble(_recent(f), reference="western"), two_lives()),
        "all ages": lambda f: (ms.ensemble(_recent(f, None)), two_lives()),
        "books": lambda f: (_books(f), two_lives()),
    }

    def compare(label, res, book, count):
        start, found = time.process_time(), ms.one_year_var(res, book, repetitions=count, rng=0)
        middle = time.process_time()
        exact = ms.one_year_var(res, book, repetitions=count, rng=0, exact=True)
        gain, gaps = (time.process_time() - middle) / (middle - start), found.values - exact.values
        print(
            f"{label}: {np.sum(gaps.abs() < 1e-10 * exact.best_estimate)} of {count} refitted, "
            f"{gain:.1f} × faster. Capital {exact.capital:.3%}, off by "
            f"{(found.capital - exact.capital) / exact.capital_se:+.3f} standard errors; values by "
            f"{gaps.std() / exact.values.std():.3f} standard deviations",
            flush=True,
        )

    warnings.simplefilter("ignore")
    folders = sorted(each for each in Path(os.environ["MORTSTAT_DATA"], "hmd2025").iterdir())
    for folder, kind in zip(filter(Path.is_dir, folders), cycle(kinds)):
        compare(f"{folder.name}, {kind}", *kinds[kind](folder), count)
    compare("Denmark, both sexes", danes(), two_lives(), SCENARIOS)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (loops, scheme, against, surface)}
    for part in sys.argv[1:] or ("loops", "scheme"):
        parts[part]()
