"""Li and Chan, "Simultaneous prediction intervals: an application to forecasting US and
Canadian mortality": Figures 1 to 8, the coverage of pointwise intervals, and the bands' widths.
"""

import matplotlib.pyplot as plt
import pandas as pd
from common import Run

import mortstat as ms

POPULATIONS = {"CAN": "Canada", "USA": "USA"}
MODELS = {"CBD": ms.CBD, "M7": ms.M7}
METHODS = {"adjusted": "adjusted intervals", "chebyshev": "Chebyshev band"}
COHORT, STEPS = 1944, 39  # aged 60 in 2004, and followed to age 99


def draw(ax, band, pointwise, name, sample):
    """The paper's Figures 5 to 8; those of the Chebyshev band add the sample's envelope."""
    ax.fill_between(band.lower.index, band.lower, band.upper, color="#b5cde3", label=f"95% {name}")
    ax.plot(band.center, color="black", lw=1.2, label="Mean forecast")
    ax.plot(pointwise.lower, "--", color="#0b4a8b", lw=1, label="95% pointwise intervals")
    ax.plot(pointwise.upper, "--", color="#0b4a8b", lw=1)
    if band.method == "chebyshev":
        ax.plot(sample.min(), ":", color="0.3", lw=1, label="Envelope of the sample")
        ax.plot(sample.max(), ":", color="0.3", lw=1)
    ax.set(xlabel="Year", ylabel=f"Central death rate, born {COHORT}")
    ax.legend(frameon=False, loc="upper left")


run = Run(__doc__, list(POPULATIONS), paths=20_000)
rows = {}
for number, (code, country) in enumerate(POPULATIONS.items()):
    data = run.data(code, "total", ages=(60, 99), years=(1951, 2004))
    panels = {
        method: plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
        for method in METHODS
    }
    for column, (name, model) in enumerate(MODELS.items()):
        res = model(data).fit()
        run.figure(f"figure{1 + number + 2 * column}_{code}_{name}", res.plot_params())

        sample = res.simulate_paths(STEPS, run.paths, rng=0).trajectories("m", cohort=COHORT)
        bands = {each: ms.simultaneous_band(sample, each) for each in ("pointwise", *METHODS)}
        width = {each: band.upper - band.lower for each, band in bands.items()}
        rows[country, name] = {
            **{f"{each} holds": band.coverage for each, band in bands.items()},
            **{f"{each} width": width[each].mean() for each in bands},
            "width difference": (width["adjusted"] / width["chebyshev"] - 1).abs().mean(),
        }
        for method, (_, axes) in panels.items():
            draw(axes[column], bands[method], bands["pointwise"], METHODS[method], sample)
            axes[column].set_title(f"{country}, {name}")
            axes[column].label_outer()
    for position, (method, (figure, _)) in enumerate(panels.items()):
        run.figure(f"figure{5 + number + 2 * position}_{code}_{method}", figure)

run.table("bands", pd.DataFrame(rows).T.rename_axis(["population", "model"]))
