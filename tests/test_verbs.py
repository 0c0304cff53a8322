"""Every forecaster takes every verb, and gives what its own paths give, or says why it cannot.

A new forecaster joins by a line in FORECASTERS.
"""

import functools
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms
from mortstat.base.errors import recorded_warnings
from mortstat.extending import Forecaster, SimulationOptions, Source
from mortstat.forecast.forecaster import source_of
from mortstat.forecast.paths import Paths
from mortstat.forecast.remaking import Changes

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
AGE, STEPS, PATHS, ORIGIN = 80, 6, 1000, 2008
LIFE = ms.Portfolio(pd.DataFrame({"age": [AGE], "pension": 1}))


class Jumpy:
    """A user's process: a random walk whose steps are skewed."""

    def refit(self, values):
        fitted, changes = Jumpy(), np.diff(values, axis=0)
        last = np.flatnonzero(~np.isnan(values[:, 0]))[-1]
        fitted.drift, fitted.spread = np.nanmean(changes, axis=0), np.nanstd(changes, axis=0)
        fitted.last = values[last] + (len(values) - 1 - last) * fitted.drift
        return fitted

    def mean(self, steps, exog=None):
        return self.last + np.outer(np.arange(1, steps + 1), self.drift)

    def cov(self, steps):
        shared = np.minimum.outer(np.arange(1, steps + 1), np.arange(1, steps + 1))
        return np.einsum("st,ij->sitj", shared, np.diag(self.spread**2))

    def simulate(self, steps, repetitions, seed, *, parameter_uncertainty=False, exog=None):
        shocks = np.random.default_rng(seed).exponential(size=(steps, len(self.last), repetitions))
        return self.mean(steps)[:, :, None] + self.spread[:, None] * (shocks - 1).cumsum(axis=0)


class SteadyPaths(Source):
    def __init__(self, data, paces):
        super().__init__(data, len(paces), "Steady")
        self.paces = paces

    def rates(self, rows, horizons):
        past = self.data.rates.to_numpy()[rows, np.minimum(horizons, 0) - 1]
        return past[:, None] * np.exp(-np.outer(np.maximum(horizons, 0), self.paces))

    def central(self):
        return SteadyPaths(self.data, np.array([0.015]))


class Steady(Forecaster):
    """A user's forecaster."""

    def __init__(self, data):
        self.data = data

    def _source(self, options):
        if options.observed is not None:
            raise ValueError("Steady has no noise. Leave out observed.")
        paces = np.random.default_rng(options.seed).normal(0.015, 0.005, options.repetitions)
        return SteadyPaths(self.data, paces)

    def refit(self, data):
        return Steady(data)


def lc(data):
    return ms.LeeCarter(data).fit()


def under_dynamics(data, **options):
    res = lc(data)
    return res.refit(data, dynamics=res.fit_dynamics(**options))


def income(d):
    """A covariate that is poisoned along with the data."""
    return np.log(d["total"].deaths.sum().cumsum()).rename("income")


def book(d, reference, **terms):
    return ms.Relative(d["male"].select(ages=(None, 89)), reference, static="1", **terms).fit()


def sexes(d):
    return {sex: d[sex] for sex in ("male", "female")}


def apart(d):
    return ms.joint({"male": lc(d["male"]), "female": ms.CBD(d["female"]).fit()})


def basis(d, res):
    return ms.Basis(d, 2006, res, scale=0.9)


def bases(d):
    nation = ms.ensemble(sexes(d))
    return ms.joint({sex: basis(d[sex], nation[sex]) for sex in nation})


def scheme(d):
    nation = ms.ensemble(sexes(d))
    women = ms.Relative(d["female"], nation["female"], static="1").fit()
    return ms.joint({"male": book(d, nation["male"]), "female": women})


# Each takes the men, women and total of one country, and forecasts the men.
FORECASTERS = {
    "LeeCarter": lambda d: lc(d["male"]),
    "negative binomial APC": lambda d: ms.APC(d["male"], family="negbin", clip=2).fit(),
    "scaled CBD": lambda d: ms.CBD(d["male"], weights={2003: 0}).fit(scale="X2"),
    "own process": lambda d: under_dynamics(d["male"], period=Jumpy()),
    "trend in the drift": lambda d: under_dynamics(d["male"], trend="ct"),
    "breaks": lambda d: under_dynamics(d["male"], breaks=[1999]),
    "Jumps": lambda d: under_dynamics(d["male"], period=ms.Jumps()),
    "LocalTrend": lambda d: under_dynamics(d["male"], period=ms.LocalTrend()),
    "covariate": lambda d: ms.LeeCarter(d["male"], exog=income(d)).fit(),
    "Lee-Miller": lambda d: ms.LeeCarter(d["male"]).fit(method="lee-miller"),
    "BMS": lambda d: ms.LeeCarter(d["male"]).fit(method="bms"),
    "Functional": lambda d: ms.Functional(d["male"], order=1).fit(),
    "ProductRatio": lambda d: ms.ProductRatio(sexes(d), order=1).fit()["male"],
    "APCI": lambda d: ms.APCI(d["male"]).fit(),
    "PSpline": lambda d: ms.PSpline(d["male"], (100, 1e4)).fit(),
    "WhittakerHenderson": lambda d: ms.WhittakerHenderson(d["male"], (100, 1e6)).fit(),
    "DevelopmentFactors": lambda d: ms.DevelopmentFactors(d["male"]).fit(),
    "own forecaster": lambda d: Steady(d["male"]),
    "bootstrap": lambda d: ms.CBD(d["male"]).fit().bootstrap(10, rng=0),
    "Bayesian": lambda d: ms.LeeCarter(d["male"]).fit_bayes(overdispersion=False),
    "average": lambda d: ms.average([lc(d["male"]), ms.CBD(d["male"]).fit()], "equal"),
    "ensemble": lambda d: ms.ensemble(d["male"]),
    "ensemble with a reference": lambda d: ms.ensemble(d["male"], reference=[d["total"]]),
    "book": lambda d: book(d, lc(d["total"]), period="1"),
    "book on an ensemble": lambda d: book(d, ms.ensemble(d["total"])),
    "book's bootstrap": lambda d: book(d, lc(d["total"]), period="1").bootstrap(10, rng=0),
    "LiLee": lambda d: ms.LiLee(sexes(d)).fit()["male"],
    "LiLee with common data": lambda d: ms.LiLee(sexes(d), d["total"]).fit()["male"],
    "CommonFactor": lambda d: ms.CommonFactor(sexes(d)).fit()["male"],
    "JointKappa": lambda d: ms.JointKappa(sexes(d)).fit()["male"],
    "CommonAgeEffect": lambda d: ms.CommonAgeEffect(sexes(d)).fit(scale="X2")["male"],
    "group's bootstrap": lambda d: ms.CommonFactor(sexes(d)).fit().bootstrap(10, rng=0)["male"],
    "joint": lambda d: apart(d)["male"],
    "joint books": lambda d: scheme(d)["male"],
    "joint ensemble": lambda d: ms.ensemble(d)["male"],
    "western ensemble": lambda d: ms.ensemble(d["male"], reference="western"),
    "fading": lambda d: under_dynamics(d["male"], weights={2012: 0.8}, half_life=1),
    "scenario": lambda d: ms.scenario(lc(d["male"]), 0.01, 5),
    "APCI scenario": lambda d: ms.scenario(ms.APCI(d["male"]).fit(), 0.01),
    "basis": lambda d: basis(d["male"], lc(d["male"])),
    "joint bases on an ensemble": lambda d: bases(d)["male"],
    "book's scenario": lambda d: ms.scenario(book(d, lc(d["total"]), period="1"), 0.01),
    "joint ensemble scenario": lambda d: ms.scenario(ms.ensemble(d), 0.01, 5, 0.02)["male"],
}
# The reasons that are true of the mathematics, and those whom they may excuse.
SMOOTH = {"PSpline", "WhittakerHenderson"}
NO_INDEX = SMOOTH | {"DevelopmentFactors", "own forecaster"}
MIXED = {name for name in FORECASTERS if re.search("average|ensemble|joint books", name)}
BOOTSTRAPS = {name for name in FORECASTERS if "bootstrap" in name}
BAYESIAN = {"Bayesian"}
IN_A_GROUP = {
    name for name in FORECASTERS if re.search("LiLee|Common|Product|Joint|group|joint", name)
}
SKEWED = {"own process", "Jumps", "fading"}
VIEWS = {"scenario", "APCI scenario", "basis"}
REFUSALS = {
    "formula": (
        "not Gaussian.*Simulate",
        MIXED | BOOTSTRAPS | BAYESIAN | NO_INDEX - SMOOTH | SKEWED | {"basis"},
    ),
    "bootstrap": ("no bootstrap.*[Uu]se|no likelihood.*Let", BAYESIAN | NO_INDEX),
    "outliers": ("no index.*Forecast without", NO_INDEX - {"DevelopmentFactors"}),
    "own_process": ("no index.*Forecast without", NO_INDEX - {"DevelopmentFactors"}),
    "joint": (
        "no period indexes of its own.*Give",
        NO_INDEX | MIXED | IN_A_GROUP | VIEWS | {"book's scenario"},
    ),
    "fitted_rates": ("no fitted rates.*Use", {"DevelopmentFactors"}),
    "parameter_uncertainty": ("no time-series parameters.*Leave", {"DevelopmentFactors"}),
    "observed": ("no noise.*Leave", {"own forecaster"}),
    "excess_deaths": ("no noise.*Leave", {"own forecaster"}),
    "one_year_var": (
        "would get no new year.*Fit|needs that year's covariates.*Pass",
        {"LiLee with common data", "covariate"},
    ),
    "paths_from": ("no period indexes of its own.*Use", NO_INDEX | MIXED | VIEWS),
    "average": ("is a basis.*Average", {"basis", "joint bases on an ensemble"}),
    "save": ("cannot be saved.*Use pickle", {"own process"}),
}
VERBS = {}


def verb(check):
    VERBS[check.__name__] = check
    return check


@functools.cache
def danes(poisoned=False):
    found = {}
    for sex in ("male", "female", "total"):
        data = ms.datasets.load_denmark(sex).select(ages=(78, 93), years=(1993, 2012))
        deaths = data.deaths
        if poisoned:
            deaths.loc[:, ORIGIN + 1 :] *= np.linspace(0.8, 0.9, len(deaths))[:, None]
        found[sex] = ms.MortalityData(deaths, data.exposures, label=data.label)
    return found


@functools.cache
def made(name):
    res = FORECASTERS[name](danes())
    return res, res.simulate_paths(STEPS, PATHS, rng=0)


def data_of(res):
    """A basis has no deaths of its own, so it is tried on those behind its improvements."""
    source = source_of(res)
    return danes()["male"] if source.stated else source.data


def at_age(paths):
    return paths.trajectories(age=AGE)


def assert_central(central, sample):
    """A central projection lies in the middle of its paths."""
    low, high = np.quantile(sample, [0.25, 0.75], axis=0)
    assert np.all((low <= central) & (central <= high))


@verb
def forecast(res, paths):
    assert_central(res.forecast(STEPS).loc[AGE], at_age(paths))


@verb
def get_forecast(res, paths):
    limits = res.get_forecast(STEPS, repetitions=PATHS, rng=0).conf_int(0.2)
    for side, level in (("lower", 0.1), ("upper", 0.9)):
        gaps = limits[side].loc[AGE] - at_age(paths).quantile(level)
        assert_allclose(gaps / at_age(paths).std(), 0, atol=0.2)


@verb
def simulate_paths(res, paths):
    longer = res.simulate_paths(STEPS + 3, PATHS, rng=0)
    assert_allclose(at_age(longer).iloc[:, :STEPS], at_age(paths))


@verb
def simultaneous_band(res, paths):
    band = res.simultaneous_band(age=AGE, steps=STEPS, repetitions=PATHS, rng=0)
    inside = ((at_age(paths) >= band.lower) & (at_age(paths) <= band.upper)).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=0.002)


@verb
def fan_chart(res, paths):
    figure = res.fan_chart(
        "pointwise", age=AGE, levels=[0.8], steps=STEPS, repetitions=PATHS, rng=0
    )
    heights = np.vstack([each.get_paths()[0].vertices for each in figure.axes[0].collections])
    last = heights[heights[:, 0] == paths.years[-1], 1]
    assert_allclose([last.min(), last.max()], at_age(paths).iloc[:, -1].quantile([0.1, 0.9]), 0.01)


@verb
def life_table(res, paths):
    assert_central(res.life_table(2013).loc[AGE, "ex"], paths.life_expectancy(AGE, basis="period"))


@verb
def annuity(res, paths):
    assert_central(res.annuity(AGE), paths.annuity(AGE))


@verb
def life_expectancy(res, paths):
    assert_central(res.life_expectancy(AGE), paths.life_expectancy(AGE))


@verb
def annuity_quantiles(res, paths):
    found = res.annuity_quantiles(AGE, repetitions=PATHS, rng=0)
    assert_allclose(found, paths.annuity(AGE).quantile(found.index))


@verb
def life_expectancy_quantiles(res, paths):
    found = res.life_expectancy_quantiles(AGE, repetitions=PATHS, rng=0)
    assert_allclose(found, paths.life_expectancy(AGE).quantile(found.index))


@verb
def formula(res, paths):
    terms = {"term": 5, "close": None}
    found = res.annuity_quantiles(AGE, probs=[0.1, 0.9], method="lower", **terms)
    assert_allclose(
        [(paths.annuity(AGE, **terms) < x).mean() for x in found], [0.1, 0.9], atol=0.04
    )


@verb
def check_forecast(res, paths):
    fresh = pickle.loads(pickle.dumps(res))
    vars(fresh).pop("_heard", None)
    with recorded_warnings() as heard:
        fresh.simulate_paths(1, 1)
    assert res.check_forecast().ok is not any(kind is ms.ForecastWarning for kind, _ in heard)


@verb
def jump_off(res, paths):
    moved = res.simulate_paths(STEPS, PATHS, rng=0, jump_off="actual")
    ratio = res.forecast(STEPS, jump_off="actual").loc[AGE] / res.forecast(STEPS).loc[AGE]
    assert_allclose((at_age(moved) / at_age(paths)).median(), ratio, rtol=0.01)
    crude = source_of(res).data.rates.loc[AGE, 2012]
    assert res.forecast(1, jump_off="actual").loc[AGE, 2013] == pytest.approx(crude, rel=0.05)


@verb
def observed(res, paths):
    lives = data_of(res).exposures[2012] if source_of(res).stated else True
    crude = at_age(res.simulate_paths(STEPS, PATHS, rng=0, observed=lives))
    assert_allclose(crude.mean(), at_age(paths).mean(), rtol=0.01)
    poisson = at_age(paths).mean() / danes()["male"].exposures.loc[AGE, 2012]
    assert (crude.var() > 0.8 * poisson).all()


@verb
def parameter_uncertainty(res, paths):
    known, drawn = (
        at_age(res.simulate_paths(STEPS, PATHS, rng=0, parameter_uncertainty=each))
        for each in (False, True)
    )
    assert drawn.iloc[:, -1].std() >= 0.98 * known.iloc[:, -1].std()
    assert_allclose(drawn.median(), known.median(), rtol=0.02)


@verb
def fitted_rates(res, paths):
    survival = np.exp(-res.fitted_rates().loc[AGE, 2005])
    assert_central(np.round(survival / 1.04, 10), paths.annuity(AGE, year=2005, term=1).round(10))


@verb
def refit(res, paths):
    again = type(res).refit(res, data_of(res))
    assert type(again) is type(res)
    assert_allclose(again.forecast(STEPS), res.forecast(STEPS), rtol=1e-6)
    assert_allclose(at_age(again.simulate_paths(STEPS, PATHS)).std(), at_age(paths).std(), rtol=0.3)


@verb
def bootstrap(res, paths):
    boot = res.bootstrap(10, rng=0)
    assert_allclose(boot.forecast(STEPS), res.forecast(STEPS))
    drawn = at_age(boot.simulate_paths(STEPS, PATHS, rng=0))
    assert not drawn.equals(at_age(paths)) or "Bootstrap" in repr(res)
    assert (drawn < at_age(paths).median()).mean().between(0.1, 0.9).all()


def under(res, dynamics):
    sample = at_age(res.simulate_paths(STEPS, PATHS, dynamics, rng=0))
    assert_central(central := res.forecast(STEPS, dynamics=dynamics).loc[AGE], sample)
    again = res.refit(data_of(res), dynamics=dynamics)
    assert_allclose(again.forecast(STEPS).loc[AGE], central, rtol=1e-6)
    return sample


@verb
def outliers(res, paths):
    assert not np.allclose(under(res, res.fit_dynamics(outliers=[2012])), at_age(paths))


@verb
def own_process(res, paths):
    if "Development" in repr(res):  # its dynamics only choose years
        return assert_array_equal(under(res, res.fit_dynamics()), at_age(paths))
    own = getattr(res, "results", res)
    if hasattr(own, "reference") and own.period_index.empty:
        dynamics = res.fit_dynamics(reference=own.reference.fit_dynamics(period=Jumpy()))
    else:
        dynamics = res.fit_dynamics(period=Jumpy())
    sample = under(res, dynamics)
    limits = res.get_forecast(1, dynamics=dynamics, repetitions=PATHS, rng=0).conf_int(0.02)
    assert_allclose(limits.loc[AGE], sample.iloc[:, 0].quantile([0.01, 0.99]), rtol=1e-3)


@verb
def paths_from(res, paths):
    """Its own indexes give its own paths back."""
    drawn = paths._source
    while (below := drawn.under or getattr(drawn, "inner", None)) is not None:
        drawn = below
    indexes = np.zeros((STEPS, 1, PATHS))
    if drawn.indexes:
        indexes = getattr(drawn._period, "_whole", drawn._period).future(STEPS)[:STEPS]
    trend = Paths(source_of(res, SimulationOptions(half_life=0).drawing(STEPS, PATHS, 0)), STEPS)
    again = res.paths_from(indexes.transpose(2, 0, 1), rng=0)
    assert_array_equal(again.rates(), trend.rates())
    assert not np.allclose(at_age(res.paths_from(indexes.transpose(2, 0, 1)[::-1])), at_age(paths))
    with pytest.raises(ValueError, match=f"paths_from was given {STEPS}"):
        again.annuity(AGE)


@verb
def excess_deaths(res, paths):
    exposures = data_of(res).exposures[[2012, 2012]].set_axis([2013, 2014], axis=1)
    expected = res.forecast(2) * exposures
    found = res.excess_deaths(ms.MortalityData(1.1 * expected, exposures), 0.2, rng=0).by_year
    assert_allclose(found["excess"], 0.1 * expected.sum())
    lives = True if source_of(res).crude else exposures
    crude = res.simulate_paths(2, PATHS, rng=1, observed=lives).rates() * exposures.to_numpy()
    below = crude.sum(axis=1) < (found["actual"] - found["upper"]).to_numpy()
    assert_allclose(below.mean(axis=0), 0.1, atol=0.04)


@verb
def portfolio(res, paths):
    assert_allclose(LIFE.value(paths), paths.annuity(AGE))
    assert LIFE.value(res) == pytest.approx(res.annuity(AGE))


@verb
def hedge(res, paths):
    forward, value = paths.q_forward(AGE, 2018), LIFE.value(paths)
    assert_allclose(forward + forward.attrs["fixed"], paths.trajectories("q", age=AGE)[2018])
    slope = np.polyfit(forward, value, 1)[0]
    assert abs(ms.hedge(value, [forward]).notionals.iloc[0]) == pytest.approx(abs(slope), rel=0.2)


@verb
def one_year_var(res, paths):
    found = ms.one_year_var(res, LIFE, alpha=0.1, repetitions=10, rng=0)
    assert (found.failed, found.best_estimate) == (0, pytest.approx(res.annuity(AGE)))
    assert found.values.std() > 0
    assert found.values.mean() == pytest.approx(paths.annuity(AGE).mean(), rel=0.03)


@verb
def backtest(res, paths):
    data = data_of(res)
    early = res._as_of(Changes(rng=0, until=ORIGIN))
    found = ms.backtest(
        {"it": lambda _: early}, data, lookback=16, origins=[ORIGIN], steps=1, observed=False
    )
    mean = np.log(early.simulate_paths(1, PATHS, rng=0).rates()[:, :, 0]).mean(axis=0)
    rmse = np.sqrt(np.mean((np.log(data.rates[ORIGIN + 1]) - mean) ** 2))
    assert found.scores["rmse"].iloc[0] == pytest.approx(rmse, rel=0.15)


@verb
def average(res, paths):
    other = ms.CBD(data_of(res)).fit()
    mixed = ms.average({"it": res, "other": other}, [3, 1])
    means = [each.simulate_paths(1, PATHS, rng=1).annuity(AGE).mean() for each in (mixed, other)]
    assert means[0] == pytest.approx(0.75 * paths.annuity(AGE).mean() + 0.25 * means[1], rel=0.005)


@verb
def reference(res, paths):
    # Half its own rates, at its younger ages alone.
    data = data_of(res).select(ages=(None, 85))
    rates = res.life_table(2012, close=None).loc[:85, "mx"]
    lives = data.exposures[[2012]]
    own = ms.MortalityData(lives.mul(rates, axis=0), lives)
    twin = ms.Relative(own, res, static="1", link="log").fit()
    assert_allclose(twin.simulate_paths(STEPS, PATHS, rng=0).annuity(AGE), paths.annuity(AGE), 1e-5)


@verb
def joint(res, paths):
    women = lc(danes()["female"])
    if type(res) is type(women) and res.model.name == "LeeCarter":  # with the same dynamics
        women = res.refit(danes()["female"])
    both = ms.joint({"it": res, "women": women})
    assert_allclose(both["it"].forecast(STEPS), res.forecast(STEPS), rtol=0.02)
    assert_central(res.annuity(AGE), both.simulate_paths(STEPS, PATHS, rng=0)["it"].annuity(AGE))


@verb
def save(res, paths):
    file = io.BytesIO()
    if isinstance(res, Steady):
        again = pickle.loads(pickle.dumps(res))
    else:
        res.save(file)
        again = ms.load(io.BytesIO(file.getvalue()))
    assert_allclose(again.simulate_paths(STEPS, PATHS, rng=0).rates(), paths.rates())


@verb
def summary(res, paths):
    text = repr(paths) if isinstance(res, Steady) else str(res.summary())
    assert f"{paths.ages[0]}–{paths.ages[-1]}" in text or "Replicates" in text


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("name", FORECASTERS)
def test_it_gives_what_its_paths_give(name, verb):
    reason, excused = REFUSALS.get(verb, ("", ()))
    if name in excused:
        with pytest.raises((ValueError, TypeError), match=reason):
            VERBS[verb](*made(name))
    else:
        VERBS[verb](*made(name))


def test_few_pairs_refuse():
    refusing = sum(len(excused) for _, excused in REFUSALS.values())
    assert refusing <= len(FORECASTERS) * len(VERBS) / 14


@pytest.mark.parametrize("name", FORECASTERS)
def test_nothing_after_an_origin_reaches_a_refit_there(name):
    """This is the refit behind stacking. Every population is poisoned, references included."""
    fits = made(name)[0], FORECASTERS[name](danes(poisoned=True))
    assert not np.allclose(*(each.forecast(1) for each in fits), rtol=0.01)
    early = [each._as_of(Changes(rng=0, until=ORIGIN)) for each in fits]
    assert early[0].last_year == ORIGIN
    assert_array_equal(*(each.simulate_paths(3, 20, rng=0).rates() for each in early))
