"""What every group of forecasters shares, on random walks whose distribution is known."""

import numpy as np
import pytest

import mortstat as ms
from mortstat.forecast.bands.limits import band_limits, inside
from mortstat.forecast.group import GroupForecaster
from mortstat.forecast.sources.source import Source


class Walk(Source):
    def __init__(self, data, options, column, spread=0.02):
        super().__init__(data, options.repetitions, "Walks")
        self.given, self.spread = (options, column), spread

    def rates(self, rows, horizons):
        options, column = self.given
        shocks = np.random.default_rng(options.seed).normal(size=(80, 2, self.repetitions))
        walk = np.cumsum(shocks[:, column], axis=0)[np.maximum(horizons, 1) - 1]
        return self.data.rates.to_numpy()[rows, -1:] * np.exp(self.spread * walk)

    def central(self):
        options, column = self.given
        return Walk(self.data, options.central(), column, 0)


class Walks(GroupForecaster):
    def __init__(self, group):
        self.group = group

    def _member_names(self):
        return list(self.group)

    def _futures(self, options, names):
        return {n: Walk(self.group[n], options, self.keys().index(n)) for n in names}

    def _check(self, options):
        return ms.LeeCarter(self.group["female"]).fit().check_forecast()


@pytest.fixture(scope="module")
def walks():
    sexes = ("male", "female")
    return Walks({sex: ms.datasets.load_denmark(sex).select(ages=(60, 90)) for sex in sexes})


def test_joint_bands_hold_fresh_joint_paths(walks):
    bands = walks.simultaneous_band(age=70, steps=10, rng=0)
    fresh = walks.simulate_paths(10, rng=1)
    assert bands.coverage == 0.95
    assert bands.contains(fresh).mean() == pytest.approx(0.95, abs=0.008)
    # The two walks are independent, so each band alone holds the root of the level.
    assert bands["male"].contains(fresh["male"]).mean() == pytest.approx(0.95**0.5, abs=0.008)


def test_a_group_is_read_by_name(walks):
    assert list(walks) == walks.keys() == list(dict(walks)) == ["male", "female"]
    with pytest.raises(KeyError, match="no member 'men'; it has 'male', 'female'"):
        walks["men"]
    assert repr(walks.simulate_paths(2, 10)).startswith("<GroupPaths: 10 joint paths of male, f")


def test_fans_are_overlaid(walks):
    axes = walks.fan_chart(age=70, steps=5, repetitions=200, rng=0).axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        "male",
        "female",
        "Observed",
    ]
    assert len(axes.collections) == 4
    lives = walks.fan_chart(quantity="life_expectancy", age=70, steps=5, repetitions=200, rng=0)
    assert lives.axes[0].get_legend().get_texts()[-1].get_text() == "Fitted"


def test_limits_at_the_distance_hold_fresh_paths_where_an_envelope_does_not():
    sample, fresh = np.random.default_rng(0).normal(size=(2, 300, 5000))
    held = [
        inside(fresh, *np.array(band_limits(sample, "chebyshev", [0.05], envelope=each))[:, 0])
        for each in (False, True)
    ]
    assert held[0].mean() == pytest.approx(0.95, abs=0.012)
    assert held[1].mean() < 0.9


def test_the_fan_shows_the_bands_in_colours_that_go_by_name(walks):
    asked = {"age": 75, "steps": 5, "repetitions": 500, "rng": 0}
    ax = walks.fan_chart(levels=[0.9], **asked).axes[0]
    for shape, band in zip(
        ax.collections, walks.simultaneous_band(alpha=0.1, **asked).values(), strict=True
    ):
        heights = np.unique(shape.get_paths()[0].vertices[:, 1])
        assert heights == pytest.approx(np.unique([band.lower, band.upper]))
    assert ax.get_title() == "Central death rate at age 75\nDenmark, Walks"
    assert ax.get_ylabel() == "Central death rate (per person-year)"
    other = Walks(dict(reversed(walks.group.items()))).fan_chart(**asked).axes[0]
    first, second = ([x.get_color() for x in each.get_legend().get_lines()] for each in (ax, other))
    assert first[:2] == second[1::-1] != second[:2]
