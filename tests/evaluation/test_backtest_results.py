import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

import mortstat as ms

ODD = "_a$&<b>"


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.select(ages=(60, 74))


@pytest.fixture(scope="module")
def result(data):
    return ms.backtest(
        {ODD: ms.LeeCarter, "CBD": ms.CBD}, data, "rolling", 25, 3, repetitions=200, rng=0
    )


def test_tables_reduce_the_cells_of_each_band(result):
    cells = result.cells.query("model == 'CBD'")
    corner = cells.query("age >= 70 and 2004 <= year <= 2008")
    table = result.table("resid_std", "CBD")
    assert table.index.tolist() == ["60–69", "70–74", "Total"]
    assert table.columns.tolist() == ["1999–2003", "2004–2008", "2009–2012", "Total"]
    assert table.loc["70–74", "2004–2008"] == pytest.approx(corner["resid"].std())
    assert table.loc["70–74", "Total"] == pytest.approx(cells.query("age >= 70")["resid"].std())
    rmse = result.table("rmse", "CBD", horizon=2, age_width=1).loc["61", "Total"]
    errors = cells.query("horizon == 2 and age == 61")["log_error"]
    assert rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_scores_are_means_over_cells_and_paths(result):
    cells, scores = result.cells.query("model == 'CBD'"), result.scores.loc["CBD"]
    assert scores["crps"] == pytest.approx(cells["crps"].mean())
    assert scores["coverage"] == cells["outcome"].between(cells["lower"], cells["upper"]).mean()
    cohorts = result.paths.query("model == 'CBD' and along == 'cohort'")
    assert scores["cohort_coverage"] == cohorts["covered"].mean()
    assert result.scores["rank"].idxmin() == result.scores["crps"].idxmin()


def test_diebold_mariano_has_one_term_for_each_origin(result):
    losses = result.cells.pivot_table("crps", "origin", "model")
    expected = stats.ttest_rel(losses[ODD], losses["CBD"])
    test = result.diebold_mariano(lags=0).loc[ODD, "CBD"]
    assert_allclose(test[["statistic", "p_value"]], [expected.statistic, expected.pvalue])
    # Of twelve origins, each overlaps the next two at horizon 3 and none at horizon 1.
    with pytest.warns(EstimationWarning, match="df is only 2.* takes 15 .* has 12"):
        tests = [result.diebold_mariano(horizon=h).iloc[0] for h in (None, 3, 1)]
    assert [test["df"] for test in tests] == [2, 2, 4]
    assert [np.isnan(test["p_value"]) for test in tests] == [True, True, False]


def test_the_summary_gives_a_p_value_once_it_has_the_origins_that_it_asked_for(result, data):
    header, _, second = ([cell.data for cell in row] for row in result.summary().tables[1])
    assert ("DM p" in header, second[header.index("df")]) == (False, "2")
    assert "takes 15 consecutive origins, and the backtest has 12" in result.summary().extra_txt
    assert "far from the level by chance" in result.summary().extra_txt

    more = ms.backtest([ms.LeeCarter, ms.CBD], data, "rolling", 22, 3, repetitions=100, rng=0)
    header, _, second = ([cell.data for cell in row] for row in more.summary().tables[1])
    assert more.cells["origin"].nunique() == 15
    assert second[header.index("DM p")] == f"{more.diebold_mariano()['p_value'].item():.3f}"
    assert second[header.index("df")] == "3"
    assert "chance" not in more.summary().extra_txt


def test_one_degree_of_freedom_passes_for_no_evidence(hmd):
    men = hmd("GBR_NP", "male", (60, 89), (1950, 2021))
    result = ms.backtest([ms.LeeCarter, ms.CBD], men, steps=10, repetitions=0)
    with pytest.warns(EstimationWarning, match="57 consecutive origins, and the backtest has 33"):
        test = result.diebold_mariano("rmse", horizon=10).iloc[0]
    # The one term of the variance happens to be small, so the statistic looks decisive.
    assert abs(test["statistic"]) > 5
    assert test["df"] == 1
    assert np.isnan(test["p_value"])


@pytest.mark.parametrize("scheme", ["fixed", "contracting"])
def test_one_origin_or_one_target_allows_no_test(data, scheme):
    result = ms.backtest([ms.LeeCarter, ms.CBD], data, scheme, steps=4, repetitions=100, rng=0)
    with pytest.raises(ValueError, match=r"too few origins.* at horizon 4 takes 21 consecutive"):
        result.diebold_mariano()
    assert "Too few separate origins" in result.summary().as_text()
    assert result.plot_resid().axes[0].get_xlabel() == ("Year" if scheme == "fixed" else "Origin")


def test_summary_ranks_and_escapes(result):
    summary = result.summary()
    names = [row[0].data for row in summary.tables[1][1:]]
    assert names == result.scores.sort_values("rank").index.tolist()
    assert r"\_a\$\&" in summary.as_latex()
    assert "<b>" not in summary.as_html()
    assert "origins 1998–2009" in repr(result)


def test_plots_draw_the_cells(result):
    cells = result.cells.query("model == 'CBD' and horizon == 3")
    figure, ax = plt.subplots()
    assert result.plot_forecasts("CBD", ages=65, ax=ax) is figure
    assert_allclose(ax.lines[0].get_ydata(), cells.query("age == 65")["forecast"])
    assert_allclose(ax.lines[1].get_ydata(), cells.query("age == 65")["outcome"])

    mesh = result.plot_resid("CBD").axes[0].collections[0]
    assert_allclose(mesh.get_array().ravel(), cells.sort_values(["age", "year"])["resid"])
    points = [line.get_ydata() for line in result.plot_pvalues("CBD", year=2005).axes[0].lines[2:]]
    assert_allclose(
        np.sort(np.concatenate(points)), np.sort(cells.query("year == 2005")["p_value"])
    )
    bars = result.plot_pvalues(ODD).axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1)

    figure = result.plot()
    figure.canvas.draw()
    assert len(figure.axes[0].get_legend().get_texts()) == 2
    assert figure.axes[0].lines[1].get_ydata()[-1] == pytest.approx(cells["crps"].mean())


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("table", {"statistic": "r2"}, "statistic must be one of"),
        ("table", {"model": "M7"}, "model must be one of"),
        ("table", {"horizon": 9}, "choose from 1–3"),
        ("table", {"age_width": 0}, "at least 1"),
        ("diebold_mariano", {"score": "bias"}, "score must be one of"),
        ("plot", {"by": "cohort"}, "by must be one of"),
        ("plot_forecasts", {"ages": [20]}, "lack the ages 20"),
        ("plot_pvalues", {"year": 1990}, "choose from 1999–2012"),
    ],
)
def test_bad_arguments(result, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(result, method)(**options)


def test_a_model_with_too_few_deaths_overstates_life_expectancy(data):
    def hopeful(seen):
        return ms.CBD(ms.MortalityData(seen.deaths / 2, seen.exposures))

    result = ms.backtest({"hopeful": hopeful}, data, "fixed", 25, 2, repetitions=100, rng=0)
    scores = result.scores.loc["hopeful"]
    assert scores["life_expectancy_bias"] > 0.3
    assert scores["life_expectancy_bias"] == pytest.approx(scores["life_expectancy_mae"])
