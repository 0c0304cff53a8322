"""Time mortstat beside its peers, on the same data and one BLAS thread.

    MORTSTAT_DATA=FOLDER python benchmarks/speed.py [SECTION ...]

The sections are fits, cohorts, bootstrap, paths, memory, start and growth; all run by default.
FOLDER holds hmd/GBRCENW and the other populations. Times are medians of wall-clock runs.
"""

import os
import sys

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads; R inherits it

import compileall
import statistics
import subprocess
import time
from functools import partial

import numpy as np
import peers
from peers import population, seconds

import mortstat as ms

COHORT_CASES = [
    (p, s) for p in ("GBRCENW", "USA", "CAN", "AUS", "SWE", "BEL") for s in ("male", "female")
]
PRELUDE = f"""
import sys, time
sys.path.insert(0, {os.path.dirname(os.path.abspath(__file__))!r})
import mortstat as ms
from peers import peak_gigabytes, population, synthetic
"""


def show(work, ours, against="", ratio=None, target="", note=""):
    times = "" if ratio is None else f"{ratio:8.2f} ×"
    print(f"{work:44}{ours * 1e3:10.1f} ms  {against:34}{times:11} {target:8} {note}".rstrip())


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
        ("M7, 35 × 51", ms.M7, old, [(peers.gnm("m7", old), "≥ 10"), (peers.glm_m7(old), "")]),
        ("APC, 35 × 51", ms.APC, old, [(peers.glm_apc(old), ""), (peers.pystmomo("apc", old), "")]),
    ):  # fmt: skip
        ours = seconds(lambda model=model, data=data: model(data).fit(), runs=31)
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
    ours = seconds(lambda: ms.LeeCarter(data).fit().bootstrap(500, rng=0))
    beside("500 Lee-Carter replicates, 35 × 51", ours, res.deviance, peer, "≥ 100")
    one, two = (seconds(partial(res.bootstrap, 30_000, rng=0, n_jobs=n), runs=3) for n in (1, 2))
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


def in_new_process(setup, work, one_thread=True):
    """Return the seconds that `work` takes and the process's peak memory in GB."""
    script = (
        f"{PRELUDE}{setup}\nstart = time.perf_counter()\n{work}\n"
        "print(time.perf_counter() - start, peak_gigabytes())"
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


def start():
    def importing(module):
        begun = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        return time.perf_counter() - begun

    compileall.compile_dir(ms.__path__[0], quiet=1)  # as pip does when it installs
    rounds = [(importing("mortstat"), importing("statsmodels.base.model")) for _ in range(9)]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    against = f"statsmodels.base.model {theirs * 1e3:.0f} ms"
    show("import mortstat", ours, against, ours / theirs, "≤ 1.2")

    setup = "data = population(); ms.M7(data).fit().bootstrap(2).simultaneous_band()"
    for work, code in (
        ("100 fits of M7", "[ms.M7(data).fit() for _ in range(100)]"),
        ("5 of Renshaw-Haberman", "[ms.RenshawHaberman(data).fit() for _ in range(5)]"),
        ("2,000 replicates", "ms.LeeCarter(data).fit().bootstrap(2000)"),
        ("band", "ms.M7(data).fit().simultaneous_band(repetitions=200_000)"),
    ):
        one, free = (
            min(in_new_process(setup, code, o)[0] for _ in range(3)) for o in (True, False)
        )
        show(
            f"default threads: {work}", free, f"one thread {one * 1e3:.0f} ms", free / one, "≤ 1.3"
        )


def growth():
    for model in ("LeeCarter", "M7"):
        for ages, years in ((20, 50), (200, 50), (20, 500), (200, 500)):
            setup = f"ms.{model}(synthetic(20, 20)).fit(); data = synthetic({ages}, {years})"
            taken, peak = in_new_process(setup, f"assert ms.{model}(data).fit().converged")
            show(f"{model}, {ages} ages × {years} years", taken, f"peak {peak:.2f} GB")


if __name__ == "__main__":
    sections = {
        each.__name__: each for each in (fits, cohorts, bootstrap, paths, memory, start, growth)
    }
    if "MORTSTAT_DATA" not in os.environ or not set(sys.argv[1:]) <= set(sections):
        sys.exit(__doc__)
    print(f"{'work':44}{'mortstat':>13}  {'against':34}{'ratio':>8}    target")
    for name in sys.argv[1:] or sections:
        sections[name]()
