"""Each replication script runs, on fewer paths, and finds what its paper found."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

# The papers' own M7 forecasts do not pass the check, and say so.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The forecast of M7")]

FOLDER = Path(__file__).parents[1] / "replications"


@pytest.fixture
def run(data_dir, tmp_path, monkeypatch):
    """run(script, paths, figures) runs it, and gives a reader of its tables."""
    saved = []
    # Rendering would take most of the time.
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: saved.append(path.name))
    monkeypatch.syspath_prepend(FOLDER)

    def start(script, paths, figures, folder="hmd"):
        arguments = [data_dir / folder, "--out", tmp_path, "--paths", paths]
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(FOLDER / f"{script}.py"), run_name="__main__")
        assert len(set(saved)) == figures
        return lambda name, levels: pd.read_csv(
            tmp_path / f"{name}.csv", index_col=list(range(levels))
        )

    return start


def test_li_and_chan(run):
    bands = run("li_chan", 5_000, figures=8)("bands", 2)
    assert bands["pointwise holds"].xs("CBD", level="model").between(0.66, 0.71).all()
    assert bands[["adjusted holds", "chebyshev holds"]].stack().between(0.95, 0.955).all()
    assert (bands["width difference"] < 0.05).all()


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_chan_li_and_ng(run):
    bands = run("chan_li_ng", 5_000, figures=2)("bands", 2).xs(90, level=1)
    assert bands["pointwise holds"].between(0.4, 0.5).all()
    assert (bands["chebyshev holds"] >= 0.9).all()


def test_chan_li_and_li(run):
    table = run("chan_li_li", 3_000, figures=5)
    assert table("coefficients_full", 1)["gap"].abs().max() < 0.5
    final = table("coefficients_final", 1)
    assert (final[["slides", "ours"]] != 0).all(axis=None)
    revisions = table("revisions", 2)["largest revision"]
    assert revisions["CBD"].max() < 1e-6 < revisions[["LC", "M7"]].min()
    regions = table("regions", 2)
    england, canada = (regions.loc[name] for name in regions.index.unique(0))
    assert (canada["width"] < england["width"]).all()
    assert (canada["height"] > england["height"]).all()
    risks = table("natural_hedge", 2)
    alone, young = (risks.xs(book, level=1) for book in ("annuities", "with young lives insured"))
    assert (alone[["K1", "K2"]] < 0).all(axis=None)
    assert (young["K2"] < 1.3 * alone["K2"]).all()
    assert (risks.xs("with old lives insured", level=1)["K2"].abs() < -alone["K2"] / 2).all()


def test_denuit_haberman_and_renshaw(run):
    table = run("denuit_haberman_renshaw", 5_625, figures=7)
    widths = table("widths", 5)
    assert (widths["A1"] / widths["u-type"]).between(0.95, 1.05).all()
    cohort = widths.xs("cohort", level="basis")
    assert (cohort["true paths"] < cohort["u-type"]).all()
    assert (cohort["l-type"] < cohort["u-type"]).all()
    assert (widths["A2a"] / widths["u-type"]).between(0.95, 1.15).all()
    assert (widths.loc["ARIMA(1,1,0)"] < widths.loc["ARIMA(0,1,0)"]).all(axis=None)
    # The script values the mean forecasts itself, so their medians are checked against mortstat's.
    older = table("mean_forecasts", 5)
    medians = table("quantiles", 6).xs(("ARIMA(0,1,0)", "u-type"), level=(0, 5))["0.5"]
    assert older["0.5"].sub(medians).abs().max(skipna=False) < 0.02
    assert older["share of A1's"].between(0.03, 0.6).all()
    totals = table("total_deaths", 1)
    assert (totals["difference"] / totals["actual"]).abs().max() < 0.01
    assert abs(totals["difference"].sum()) < 0.1  # the likelihood equations of the age effects


def test_ortmann(run):
    table = run("ortmann", 100, figures=13)
    spread = table("table3_resid_std_margins", 1).loc["Total"]
    assert spread["as run"] == pytest.approx(spread["paper"], abs=0.2)
    assert spread["effects known"] < spread["no look-ahead"]
    assert table("table5_overestimates_margins", 1).loc["Total"].between(0.45, 0.56).all()
    left = table("moments_by_kind", 1)
    assert left["mean"].tolist() == pytest.approx(left["mean, paper"].tolist(), abs=0.1)
    assert left["std"].idxmin() == left["excess kurtosis"].idxmin() == "all"
    gains = table("life_expectancy_gain", 1)
    # A mean of only 100 paths is itself out by a tenth or two.
    assert gains["its recipe"].tolist() == pytest.approx(gains["paper"].tolist(), abs=0.5)


def test_the_belgian_projection(run, data_dir):
    if not (data_dir / "iabe2020").is_dir():
        pytest.skip("MORTSTAT_DATA has no iabe2020")
    table = run("iabe2020", 100, figures=2, folder="iabe2020")
    # Those of the R package MultiMoMo's example, with the sign of κ reversed.
    coefficients = table("dynamics", 1)["coef"].to_numpy()
    published = [-0.002662477, 0.8698994, 0.02090481, 0.94579768]
    assert coefficients[[1, 2, 4, 5]] == pytest.approx(published, abs=1e-5)
    sigma = [30047.5, -4677.7, 27954.2, 36215.5, -964.5, 46907.6, -6288.7, 1573.0, -7381.6, 32007.2]
    assert 1e6 * coefficients[6:] == pytest.approx(sigma, abs=1)
    # The rest come from R's gnm, with the table closed from ages 80–90.
    assert coefficients[[0, 3]] == pytest.approx([-0.2282770, -0.1887528], abs=1e-5)
    lives = [79.591, 89.707, 20.225, 93.571, 24.976, 83.741, 91.406, 23.111, 94.270, 26.632]
    assert table("life_expectancy", 4)["central"].tolist() == pytest.approx(lives, abs=0.05)
