"""Time portfolios and one-year value at risk against plain loops, in seconds of CPU."""

import time
import tracemalloc

import numpy as np
import pandas as pd

import mortstat as ms
from mortstat.extending import Source
from mortstat.forecast.paths import Paths
from mortstat.forecast.sources.source import source_behind

DATA = ms.datasets.load_denmark("male").select(ages=(50, 98))
AGES, PATHS, SCENARIOS, LOOPED = range(55, 101), 10_000, 1000, 100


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


def scheme():
    """20,000 members of both sexes, paid monthly, on the two-sex ensemble."""
    sexes = np.array(["male", "female"])
    both = ms.ensemble(
        {sex: ms.datasets.load_denmark(sex).select(ages=(50, 98)) for sex in sexes.tolist()}
    )
    frame = members(20_000, True)
    book = ms.Portfolio(
        frame.assign(sex=sexes[frame.index % 2], spouse_sex=sexes[1 - frame.index % 2])
    )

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


if __name__ == "__main__":
    fit = ms.LeeCarter(DATA).fit()
    capital(fit)
    portfolios(fit)
    scheme()
