import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.graphics.backtests import draw_pvalues

LABEL = r"_a & <b> $\frac$ 5%"


@pytest.fixture(scope="module")
def res(small):
    return ms.M6(ms.MortalityData(small.deaths, small.exposures, label=LABEL), clip=1).fit()


def heights(polygon):
    return polygon.get_paths()[0].vertices[:, 1]


def test_fan_chart_draws_the_bands_darkest_in_the_middle(res):
    paths = res.simulate_paths(8, 500, rng=0)
    (ax,) = paths.fan_chart(age=75).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Year", "Central death rate")
    lightness = [each.get_facecolor()[0, :3].sum() for each in ax.collections]
    assert len(lightness) == 9
    assert (np.diff(lightness) < 0).all()
    band = paths.simultaneous_band(alpha=0.1, age=75)
    assert set(heights(ax.collections[0])) == {*band.lower, *band.upper}
    central, history = ax.lines
    assert_allclose(central.get_ydata(), res.forecast(8).loc[75])
    assert_allclose(history.get_ydata(), res.model.mortality_data.rates.loc[75])


def test_the_comparison_states_what_each_fan_holds(res):
    paths = res.simulate_paths(8, 500, rng=0)
    _, axes = plt.subplots(1, 2)
    assert paths.fan_chart(compare=True, ax=axes) is axes[0].figure
    for ax, method in zip(axes, ("pointwise", "chebyshev"), strict=True):
        held = paths.simultaneous_band(method, 0.1).coverage
        assert f"holds {held:.0%} of whole paths" in ax.get_legend().get_title().get_text()
    assert axes[0].get_ylim() == axes[1].get_ylim()


def test_parameter_bands_are_the_confidence_intervals(res):
    ax = res.plot_params(0.1).axes[0]
    limits = res.conf_int(0.1).filter(like="kappa1", axis=0).to_numpy()
    assert_allclose(np.unique(heights(ax.collections[0])), np.sort(limits.ravel()))


@pytest.mark.parametrize(
    "draw",
    [
        lambda res: res.fan_chart(quantity="survival", repetitions=100, color="black"),
        lambda res: res.fan_chart(quantity="kappa2", repetitions=100, levels=[0.5], steps=1),
        lambda res: res.fan_chart(repetitions=100, log=True),
        lambda res: res.plot_resid(),
        lambda res: res.plot_resid("cohort"),
        lambda res: res.plot_fit(),
        lambda res: res.plot_fit(years=[2000, 2010]),
        lambda res: res.bootstrap(20, rng=0).plot_params(),
        lambda res: res.joint_region(2020, rng=0).plot(others=[res.joint_region(2030, rng=0)]),
    ],
)
def test_a_label_stays_text_and_no_global_state_changes(res, draw):
    picture = io.StringIO()
    with plt.rc_context():
        plt.rcdefaults()  # an earlier drawing could have made the same change already
        plt.rcParams["svg.fonttype"] = "none"
        before = dict(plt.rcParams)
        figure = draw(res)
        figure.set_layout_engine("none")  # it would draw everything twice
        figure.savefig(picture, format="svg")
        assert dict(plt.rcParams) == before
    assert r"_a &amp; &lt;b&gt; $\frac$ 5%" in picture.getvalue()


def test_bands_and_vintages_draw_their_numbers(res):
    band = res.simultaneous_band(repetitions=100, rng=0)
    assert_allclose(band.plot().axes[0].lines[0].get_ydata(), band.center)
    revisions = res.index_revisions([2008, 2012])
    assert_allclose(revisions.plot().axes[1].lines[0].get_ydata(), res.period_index["kappa2"])


def test_a_cohorts_fan_shows_its_age_above_each_year(res):
    figure = res.fan_chart(cohort=1940, repetitions=100, rng=0)
    figure.canvas.draw()
    years = figure.axes[0]
    (ages,) = (each for each in years.child_axes if each.get_xlabel() == "Age")
    assert_allclose(ages.get_xlim(), np.subtract(years.get_xlim(), 1940))


def test_residuals_are_drawn_at_their_age_year_and_cohort(res):
    cells = res.resid_deviance.melt(ignore_index=False).reset_index().astype(float)
    cells["cohort"] = cells["year"] - cells["age"]
    for ax, name in zip(res.plot_resid("scatter").axes, ["age", "year", "cohort"], strict=True):
        _, points, means = ax.lines
        assert_allclose(points.get_xydata(), cells.sort_values(["age", "year"])[[name, "value"]])
        assert_allclose(means.get_xydata(), cells.groupby(name)["value"].mean().reset_index())


def test_the_fit_is_a_line_and_the_data_are_points(res, small):
    points, line = res.plot_fit(ages=[75]).axes[0].lines
    assert_allclose(points.get_xydata(), small.rates.loc[75].reset_index())
    assert_allclose(line.get_xydata(), res.fitted_rates().loc[75].reset_index())


def test_a_region_is_drawn_with_a_cross_through_its_centre(res):
    region = res.joint_region(2020, method="ellipse")
    (ax,) = region.plot().axes
    assert_allclose(ax.patches[0].get_xy()[:-1], region.vertices)
    for arm in ax.collections:
        assert_allclose(arm.get_segments()[0].mean(axis=0), region.center, rtol=1e-4)
    assert len(ax.collections) == 2


def test_p_values_are_marked_only_in_the_two_tails():
    values = pd.Series([0.04, 0.06, 0.5, 0.94, 0.96])
    *limits, usual, marked = draw_pvalues(values, 0.1, "", None).axes[0].lines
    assert_allclose([line.get_ydata()[0] for line in limits], [0.05, 0.95])
    assert_allclose(usual.get_ydata(), [0.06, 0.5, 0.94])
    assert_allclose(marked.get_ydata(), [0.04, 0.96])


def test_regions_of_different_levels_say_so(denmark):
    res = ms.CBD(denmark).fit()
    near, far = (res.joint_region(2022, alpha, "ellipse") for alpha in (0.5, 0.01))
    ax = near.plot(others=[far]).axes[0]
    assert [text.get_text()[-3:] for text in ax.get_legend().get_texts()] == ["50%", "99%"]
    assert ax.get_title() == "Joint prediction regions"
    assert far.plot().axes[0].get_title() == "99% joint prediction regions"


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("past", [np.linspace(9, 1, 40), 5 + 4 * np.cos(np.arange(40))])
def test_a_fans_legend_keeps_clear_of_the_history(past, log):
    history = pd.Series(past, np.arange(1980, 2020))
    noise = np.random.default_rng(0).normal(0, 0.1, (1000, 10))
    sample = pd.DataFrame(noise + np.linspace(2, 3, 10), columns=np.arange(2020, 2030))
    figure = ms.fan_chart(sample, history=history, compare=True, log=log)
    figure.get_layout_engine().execute(figure)
    for ax in figure.axes[:2]:
        points = ax.transData.transform(np.column_stack([history.index, history]))
        assert ax.get_legend().get_window_extent().count_contains(points) == 0


def test_room_for_a_legend_shows_no_negative_rates():
    res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    dynamics = res.fit_dynamics(period=ms.LocalTrend())
    figure, axes = plt.subplots(figsize=(4, 3.5))
    res.fan_chart(age=75, dynamics=dynamics, repetitions=1000, rng=0, ax=axes)
    figure.canvas.draw()
    assert min(axes.dataLim.intervaly) > 0
    box = axes.get_legend().get_window_extent().transformed(axes.transData.inverted())
    drawn = [line.get_xydata() for line in axes.lines]
    drawn += [band.get_paths()[0].vertices for band in axes.collections]
    assert not box.count_contains(np.vstack(drawn))
