"""Neither tab completion nor the reference offers what a kind of object always refuses."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import mortstat as ms

ROOT = Path(__file__).parents[1]
# The release saved one object of every kind.
SAVED = {path.stem: path for path in sorted((ROOT / "tests/released/format2").glob("*.pkl"))}
SMALL = {"repetitions": 200, "nrep": 2, "steps": 2, "max_lag": 1, "rng": 0}
# More years, or other arguments, would mend these.
AVOIDABLE = "Too few years|fixed by the model's identifying constraints"

pytestmark = pytest.mark.filterwarnings("ignore")


def failures(instance):
    """The offered properties, and methods that need no argument, that raise. Plots are slow."""
    for name in dir(instance):
        if name.startswith(("_", "plot", "fan_chart")):
            continue
        try:
            if inspect.ismethod(value := getattr(instance, name)):
                given = inspect.signature(value).parameters.values()
                if all(x.default is not x.empty or x.kind == x.VAR_KEYWORD for x in given):
                    value(**{x.name: SMALL[x.name] for x in given if x.name in SMALL})
        except (ValueError, NotImplementedError, AttributeError) as error:
            if not re.search(AVOIDABLE, str(error)):
                yield name


def with_its_parts(instance):
    parts = [instance[name] for name in instance] if hasattr(instance, "keys") else []
    return [instance, *parts, *([instance.model] if hasattr(instance, "model") else [])]


@pytest.mark.parametrize("kind", SAVED)
def test_all_that_is_offered_works(kind):
    found = [name for each in with_its_parts(ms.load(SAVED[kind])) for name in failures(each)]
    assert found == []


def test_a_fit_to_rates_alone_offers_what_needs_no_exposures(small):
    res = ms.LeeCarter(ms.MortalityData.from_rates(small.rates)).fit()
    assert list(failures(res)) == []
    assert {"params", "forecast", "summary"} <= set(dir(res))


@pytest.mark.parametrize("kind", ["ensemble", "bootstrap", "cbd"])
def test_what_is_built_on_another_forecaster(kind, small):
    reference = ms.load(SAVED[kind])
    book = ms.Relative(small, reference, period="1").fit()
    group = ms.joint({"book": book, "nation": reference})
    assert [name for each in (book, *with_its_parts(group)) for name in failures(each)] == []


def test_what_forecasts_return(small):
    res, group = ms.load(SAVED["cbd"]), ms.load(SAVED["li_lee"])
    made = [res.get_forecast(2), res.joint_region(2020, method="ellipse"), ms.compare([res])]
    made += [ms.backtest([ms.CBD, ms.LeeCarter], small, lookback=8, repetitions=200, rng=0)]
    for each in (res, group):
        made += [each.simulate_paths(2, 200), each.simultaneous_band(repetitions=200)]
        made += [each.check_forecast(), each.tiao_box(max_lag=1)]
    assert {type(each).__name__: names for each in made if (names := list(failures(each)))} == {}


@pytest.mark.parametrize(
    ("kind", "refused", "having"),
    [
        ("development_factors", "bootstrap", "cbd"),
        ("p_spline", "bootstrap", "cbd"),
        ("p_spline", "fit_dynamics", "ensemble"),
        ("li_lee", "covjac", "common_factor"),
        ("common_factor", "johansen", "common_age_effect"),
    ],
)
def test_only_what_raises_is_left_out(kind, refused, having):
    res = ms.load(SAVED[kind])
    with pytest.raises((NotImplementedError, ValueError)):
        getattr(res, refused)()
    assert refused not in dir(res)
    assert refused in dir(ms.load(SAVED[having]))


def test_the_reference_lists_a_bootstrap_only_where_there_is_one():
    pytest.importorskip("sphinx")
    pages = runpy.run_path(str(ROOT / "docs/_ext/reference.py"))
    listed = {
        cls.__name__: set(pages["members"](cls)) for cls in pages["listed"]("results").values()
    }
    forecasters = {name for name, members in listed.items() if "annuity_quantiles" in members}
    assert {name for name in forecasters if "bootstrap" not in listed[name]} == {
        "SmoothResults",
        "DevelopmentFactorsResults",
    }
