"""Time mortstat beside its peers, on the same data and one BLAS thread.

    MORTSTAT_DATA=FOLDER python benchmarks/speed.py [--released FOLDER] [SECTION ...]

MORTSTAT_DATA holds hmd/GBRCENW and the other populations. All sections run by default. The released
version comes from git, unless its folder is given. Times are CPU times, the least of several runs,
except where workers or threads are compared.
"""

import os
import sys

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads; R inherits it

import argparse
import compileall
import subprocess
import tempfile
import time
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import peers
import released
from peers import population, seconds, synthetic

import mortstat as ms

COHORT_CASES = [
    (p, s) for p in ("GBRCENW", "USA", "CAN", "AUS", "SWE", "BEL") for s in ("male", "female")
]
PRELUDE = f"""
import sys, time, warnings
sys.path.insert(0, {os.path.dirname(os.path.abspath(__file__))!r})
import mortstat as ms
from peers import peak_gigabytes, population, synthetic
warnings.filterwarnings("ignore", "The smoothing chosen")  # the synthetic ages are a straight line
"""
SETUP = (
    "import os, numpy as np, matplotlib.pyplot as plt, mortstat as ms",
    "from peers import population",
    "data, full, old = population(), population(ages=(0, 100)), population(ages=(60, 99))",
    "m7, cbd = ms.M7(data).fit(), ms.CBD(data).fit()",
)
BACKTEST = "ms.backtest([ms.LeeCarter, ms.M7, ms.ensemble], data, steps=10, rng=0)"
BACKTEST_CELLS = (3 * 12, 35 * 10 * 5000)  # models × origins, and ages × steps × paths
LIFE = "quantity='life_expectancy', age=65, basis='cohort', rng=0"
BAND = "ms.M7(old).fit().simultaneous_band('{}', cohort=1951, repetitions=100_000, rng=0)"
# The work, its code, and how many times faster than the release it should be.
WORKFLOWS = [
    ('period="auto" for M7', "m7.fit_dynamics(period='auto')", 3),
    ("VARIMA(1,1,1) for CBD", "cbd.fit_dynamics(period=(1, 1, 1))", 3),
    ("read_hmd, Sweden", "ms.read_hmd(os.environ['MORTSTAT_DATA'] + '/hmd/SWE', sex='male')", 4),
    ("M8 with xc estimated", "ms.M8(data).fit()", 2),
    ("Renshaw-Haberman, free loading", "ms.RenshawHaberman(data, 'free', clip=3).fit()", 2),
    ("development factors", "ms.DevelopmentFactors(data).fit()", 2),
    ("fan of cohort life expectancy", f"plt.close(ms.ensemble(data).fan_chart({LIFE}))", 4),
]
NO_SLOWER = {
    "Lee-Carter, 101 × 51": "ms.LeeCarter(full).fit()",
    "M7": "ms.M7(data).fit()",
    "APC": "ms.APC(data).fit()",
    "Renshaw-Haberman": "ms.RenshawHaberman(data, clip=3).fit()",
    "500 Lee-Carter replicates": "ms.LeeCarter(data).fit().bootstrap(500, rng=0)",
    "chebyshev band": BAND.format("chebyshev"),
    "adjusted band": BAND.format("adjusted"),
    "VARIMA(5,1,0) paths": "cbd.simulate_paths(39, 100_000, cbd.fit_dynamics((5, 1, 0)), rng=0)",
    "annuity quantiles": "ms.LeeCarter(old).fit().annuity_quantiles(65, repetitions=10**5, rng=0)",
    "Lee-Carter and its first forecast": "ms.LeeCarter(data).fit().forecast(10)",
}


def show(work, ours, against="", ratio=None, target="", note=""):
    times = "" if ratio is None else f"{ratio:8.2f} ×"
    print(f"{work:44}{ours * 1e3:10.1f} ms  {against:34}{times:11} {target:8} {note}".rstrip())
    sys.stdout.flush()


def beside(work, ours, deviance, peer, target=""):
    """Show how many times faster we are, if the peer reached the same maximum."""
    if peer.skipped:
        show(work, ours, f"{peer.name} skipped: {peer.skipped}")
        return
    gap = (peer.deviance - deviance) / 2
    against = f"{peer.name} {peer.seconds * 1e3:.0f} ms"
    if abs(gap) < 0.01:
        show(work, ours, against, peer.seconds / ours, target, "same maximum")
    else:
        show(work, ours, against, note=f"no ratio: its log-likelihood is {-gap:+.2f} from ours")


def fits():
    full, old = population(ages=(0, 100)), population()
    for work, model, data, rivals in (
        ("Lee-Carter, 101 × 51", ms.LeeCarter, full, [
            (peers.gnm("lee_carter", full), "≥ 100"), (peers.pystmomo("lc", full), ""),
        ]),
        ("M7, 35 × 51", ms.M7, old, [(peers.gnm("m7", old), "≥ 40"), (peers.glm_m7(old), "")]),
        ("APC, 35 × 51", ms.APC, old, [(peers.glm_apc(old), ""), (peers.pystmomo("apc", old), "")]),
    ):  # fmt: skip
        ours = seconds(lambda model=model, data=data: model(data).fit(), runs=301)
        for peer, target in rivals:
            beside(work, ours, model(data).fit().deviance, peer, target)


def cohorts():
    ours = theirs = same = lower = 0
    for case in COHORT_CASES:
        data = population(*case)
        peer = peers.gnm("renshaw_haberman", data, clip=3, runs=1)
        ours += seconds(lambda data=data: ms.RenshawHaberman(data, clip=3).fit(), runs=3)
        if not peer.skipped:
            gap = (peer.deviance - ms.RenshawHaberman(data, clip=3).fit().deviance) / 2
            theirs, same, lower = (
                theirs + peer.seconds,
                same + (abs(gap) < 0.01),
                lower + (gap > 0.01),
            )
    work = f"Renshaw-Haberman, {len(COHORT_CASES)} populations"
    if peer.skipped:
        show(work, ours, f"gnm skipped: {peer.skipped}")
        return
    note = f"gnm: same maximum on {same}, lower on {lower}"
    show(work, ours, f"gnm {theirs * 1e3:.0f} ms", theirs / ours, "≥ 30", note)


def bootstrap():
    data = population()
    res, peer = ms.LeeCarter(data).fit(), peers.gnm("lee_carter", data, runs=11)
    peer.name, peer.seconds = "500 gnm fits", 500 * peer.seconds
    ours = seconds(lambda: ms.LeeCarter(data).fit().bootstrap(500, rng=0), runs=31)
    beside("500 Lee-Carter replicates, 35 × 51", ours, res.deviance, peer, "≥ 1,500")
    one, two = (
        seconds(partial(res.bootstrap, 30_000, rng=0, n_jobs=n), 3, time.perf_counter)
        for n in (1, 2)
    )
    show(
        "30,000 replicates, two warm workers",
        two,
        f"one worker {one * 1e3:.0f} ms",
        one / two,
        "≥ 1.6",
    )


def paths():
    data = population(ages=(60, 99))
    normals = seconds(lambda: np.random.default_rng(0).standard_normal((100_000, 39, 3)))
    m7, against = ms.M7(data).fit(), f"numpy's normals {normals * 1e3:.0f} ms"
    for method, target in (("chebyshev", "≤ 2.5"), ("adjusted", "≤ 5")):
        band = partial(m7.simultaneous_band, method, cohort=1951, repetitions=100_000, rng=0)
        ours = seconds(band)
        show(f"{method} band, 100,000 M7 paths of 39", ours, against, ours / normals, target)
    cbd = ms.CBD(data).fit()
    walk, varima = (
        seconds(partial(cbd.simulate_paths, 39, 100_000, cbd.fit_dynamics(order), rng=0))
        for order in ((0, 1, 0), (5, 1, 0))
    )
    show("VARIMA(5,1,0) paths", varima, f"random walk {walk * 1e3:.0f} ms", varima / walk, "≤ 2")
    quantiles = partial(ms.LeeCarter(data).fit().annuity_quantiles, 65)
    simulated = seconds(partial(quantiles, repetitions=100_000, rng=0))
    formula = seconds(partial(quantiles, method="lower"), runs=31)
    against = f"100,000 paths {simulated * 1e3:.0f} ms"
    show("l-type annuity quantiles, closed", formula, against, simulated / formula, "≥ 100")


def beside_release(work, times, target):
    if len(times) == 1:
        show(work, times[0], f"{released.COMMIT} skipped: not in git")
    else:
        against = f"{released.COMMIT} {times[1] * 1e3:.1f} ms"
        show(work, times[0], against, times[1] / times[0], f"≥ {target}")


def backtest(release):
    with released.versions(release, *SETUP) as both:
        times = released.least_seconds(both, BACKTEST, runs=4)
    trials, cells = BACKTEST_CELLS
    normals = trials * seconds(lambda: np.random.default_rng(0).standard_normal(cells))
    work = "backtest of Lee-Carter, M7, the ensemble"
    beside_release(work, times, 3)
    show(work, times[0], f"numpy's normals {normals * 1e3:.0f} ms", times[0] / normals, "≤ 5")


def workflows(release):
    with released.versions(release, *SETUP) as both:
        for work, code, target in WORKFLOWS:
            beside_release(work, released.least_seconds(both, code), target)
    cbd = ms.CBD(population()).fit()
    fit = partial(cbd.fit_dynamics, period=(1, 1, 1))
    ours, (theirs, llf) = seconds(fit), peers.varmax(cbd.period_index.to_numpy())
    note = f"our log-likelihood is {fit().period.llf - llf:+.2f} from its"
    show(
        "VARIMA(1,1,1) for CBD", ours, f"VARMAX {theirs * 1e3:.0f} ms", theirs / ours, "≥ 10", note
    )


def no_slower(release):
    with released.versions(release, *SETUP) as both:
        for work, code in NO_SLOWER.items():
            beside_release(work, released.least_seconds(both, code), 1)


def imports(release):
    for folder in filter(None, (released.HERE.parent, release)):
        compileall.compile_dir(folder / "mortstat", quiet=1)  # as pip does when it installs
    bases, rounds = [], []
    for _ in range(4):
        with released.versions(release) as both:
            bases += [each.seconds("import statsmodels.base.model") for each in both]
            rounds.append([each.seconds("import mortstat") for each in both])
    base = min(bases)
    times = base + np.min(rounds, axis=0)
    beside_release("import mortstat", times, 1)
    against = f"statsmodels.base.model {base * 1e3:.0f} ms"
    show("import mortstat", times[0], against, times[0] / base, "≤ 1.2")


def report():
    with tempfile.TemporaryDirectory() as folder:
        before = os.times().children_user + os.times().children_system
        env = os.environ | {"PYTHONPATH": str(released.HERE.parent)}
        command = [sys.executable, "-m", "mortstat", "report"]
        subprocess.run(command, cwd=folder, env=env, capture_output=True, check=True)
        taken = os.times().children_user + os.times().children_system - before
    show("the default report, start-up included", taken, target="< 10 s")


def in_new_process(setup, work, one_thread=True, clock="process_time"):
    """Return the seconds that `work` takes and the process's peak memory in GB."""
    script = (
        f"{PRELUDE}{setup}\nstart = time.{clock}()\n{work}\n"
        f"print(time.{clock}() - start, peak_gigabytes())"
    )
    env = {k: v for k, v in os.environ.items() if one_thread or not k.endswith("_NUM_THREADS")}
    output = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    return tuple(map(float, output.split()))


def memory():
    setup = "res = ms.{}(population(ages=(60, 99))).fit()"
    for count in (10_000, 100_000, 1_000_000):
        band = f"res.simultaneous_band(cohort=1951, repetitions={count})"
        taken, peak = in_new_process(setup.format("M7"), band)
        show(f"band from {count:,} M7 paths", taken, f"peak {peak:.2f} GB (< 2.5)")
    for model in ("LeeCarter", "M7"):
        taken, peak = in_new_process(
            setup.format(model), "res.annuity_quantiles(65, repetitions=10**5)"
        )
        show(f"annuity from 100,000 {model} paths", taken, f"peak {peak:.2f} GB (< 1)")


def threads():
    setup = "data = population(); ms.M7(data).fit().bootstrap(2).simultaneous_band()"
    for work, code in (
        ("100 fits of M7", "[ms.M7(data).fit() for _ in range(100)]"),
        ("5 of Renshaw-Haberman", "[ms.RenshawHaberman(data).fit() for _ in range(5)]"),
        ("2,000 replicates", "ms.LeeCarter(data).fit().bootstrap(2000)"),
        ("band", "ms.M7(data).fit().simultaneous_band(repetitions=200_000)"),
    ):
        one, free = (
            min(in_new_process(setup, code, o, "perf_counter")[0] for _ in range(3))
            for o in (True, False)
        )
        show(
            f"default threads: {work}", free, f"one thread {one * 1e3:.0f} ms", free / one, "≤ 1.3"
        )


def _fit_of_size(model, ages, years):
    setup = f"ms.{model}(synthetic(20, 20)).fit(); data = synthetic({ages}, {years})"
    taken, peak = in_new_process(setup, f"assert ms.{model}(data).fit().converged")
    show(f"{model}, {ages} ages × {years} years", taken, f"peak {peak:.2f} GB")


def growth():
    for model in ("LeeCarter", "M7"):
        for ages, years in ((20, 50), (200, 50), (20, 500), (200, 500)):
            _fit_of_size(model, ages, years)


def new_models():
    for ages, years in ((35, 51), (100, 180)):
        for model in ("APCI", "PSpline", "WhittakerHenderson"):
            _fit_of_size(model, ages, years)


def long_series():
    """Whittaker-Henderson's search takes its own number of fits on each surface, so several."""
    for ages, years in ((20, 50), (35, 50), (35, 100), (50, 50)):
        short, long = (partial(_smooth, synthetic(ages, n)) for n in (years, 10 * years))
        few, many = np.min([(seconds(short, 2), seconds(long, 1)) for _ in range(2)], axis=0)
        work = f"WhittakerHenderson, {ages} ages × {10 * years} years"
        show(work, many, f"{years} years {few * 1e3:.0f} ms", many / few, "≤ 10")


def _smooth(data):
    with warnings.catch_warnings(action="ignore"):  # the synthetic ages are a straight line
        assert ms.WhittakerHenderson(data).fit().converged


def script(name, *arguments):
    print(flush=True)
    subprocess.run([sys.executable, released.HERE / name, *arguments], check=True)


def study():
    for arguments in (["one", "5000", "1"], ["one"], ["two"], ["dask"]):
        if arguments[0] == "dask" and not find_spec("distributed"):
            print("Dask skipped: not installed")
        else:
            script("study.py", *arguments)


if __name__ == "__main__":
    with_release = (backtest, workflows, no_slower, imports)
    alone = (fits, cohorts, bootstrap, paths, memory, threads, report, study)
    sizes = (growth, new_models, long_series)
    sections = {each.__name__: each for each in (*with_release, *alone, *sizes)} | {
        "populations": partial(script, "populations.py"),
        "smoothing": partial(script, "smoothing.py", "speed"),
        "risk": partial(script, "longevity_risk.py"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", metavar="FOLDER", help="holds the release's mortstat/")
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    given = parser.parse_args()
    if "MORTSTAT_DATA" not in os.environ or not set(given.sections) <= set(sections):
        parser.error(f"set MORTSTAT_DATA, and choose among {', '.join(sections)}")
    if given.released and not os.path.isdir(os.path.join(given.released, "mortstat")):
        parser.error(f"{given.released} has no folder mortstat")
    print(f"{'work':44}{'mortstat':>13}  {'against':34}{'ratio':>8}    target")
    with released.folder_of_release(given.released) as release:
        for section in map(sections.get, given.sections or sections):
            section(release) if section in with_release else section()
