"""One-year value at risk against a plain loop of refits."""

import io

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats.mstats import hdquantiles
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import mortstat as ms
from mortstat.base.errors import recorded_warnings
from mortstat.forecast.forecaster import Forecaster
from mortstat.models.gapc.results import GAPCResults
from mortstat.risk.capital import one_year
from mortstat.risk.capital.next_year import NextYear

BOOK = ms.Portfolio(pd.DataFrame({"age": [75], "pension": [1]}))


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.select(ages=(70, 89), years=(1988, 2012))


@pytest.fixture(scope="module")
def res(data):
    return ms.LeeCarter(data).fit()


@pytest.fixture(scope="module")
def var(res):
    return ms.one_year_var(res, BOOK, repetitions=400, rng=0)


@pytest.fixture
def drawn(monkeypatch):
    """The simulated years, as they are made."""
    years, simulated = [], NextYear.simulated
    monkeypatch.setattr(NextYear, "simulated", lambda *a: years.append(simulated(*a)) or years[-1])
    return years


def few(res, **keywords):
    return ms.one_year_var(res, BOOK, alpha=0.1, repetitions=10, rng=0, **keywords)


def looped(res, year, refit=None, **keywords):
    with recorded_warnings():
        refits = [res.refit(year.extended(each), **refit or {}) for each in year.deaths[:4]]
        return [each.annuity(75, year=2013, **keywords) for each in refits]


@pytest.mark.parametrize(
    ("model", "options", "dynamics"),
    [
        (ms.LeeCarter, {}, {}),
        (ms.LeeCarter, {"factors": 2}, {"outliers": [2011, 2012]}),
        (ms.LeeCarter, {"family": "negbin"}, {"period": (1, 1, 0)}),
        (ms.CBD, {"family": "binomial"}, {"weights": {2012: 0.5}}),
        (ms.APC, {"clip": 2}, {"outliers": "auto", "years": (1995, None)}),
        (ms.M7, {"weights": np.linspace(0.5, 1, 20)[:, None] * np.ones(25)}, {}),
    ],
)
def test_batches_agree_with_a_loop(data, drawn, monkeypatch, model, options, dynamics):
    res = model(data, **options).fit()
    dyn = res.fit_dynamics(**dynamics)
    monkeypatch.delattr(one_year._Work, "_projections")  # so that none can fall back on the loop
    with recorded_warnings():
        found = few(res, dynamics=dyn).values
    assert_allclose(found[:4], looped(res, drawn[0], {"dynamics": dyn}), rtol=1e-6)


def test_what_is_not_batched_agrees_too(data, res, drawn):
    actual = few(res, jump_off="actual").values
    assert_allclose(actual[:4], looped(res, drawn[0], jump_off="actual"))
    mixed = ms.ensemble(data)
    never_a_shock = ms.ensemble(data, outliers=mixed.outliers)
    assert_allclose(few(mixed).values[:4], looped(never_a_shock, drawn[1]))


def test_a_new_cohort_without_deaths(data, drawn):
    thin = ms.MortalityData(np.ceil(data.deaths / 600), data.exposures / 600)
    with recorded_warnings():
        res = ms.APC(thin).fit()
        found = few(res).values
    assert set(drawn[0].deaths[:4, 0] > 0) == {True, False}
    assert_allclose(found[:4], looped(res, drawn[0]), rtol=1e-5)


def test_an_offset_is_carried_into_the_new_year(data):
    plain = few(ms.APC(data).fit()).values
    shifted = few(ms.APC(data, offset=np.full((20, 25), 0.3)).fit(), offset=0.3).values
    assert_allclose(shifted, plain, rtol=1e-6)


def test_the_simulated_year(data, res, drawn):
    ms.one_year_var(res, BOOK, repetitions=400, rng=0)
    year, last = drawn[0], data.exposures[2012].to_numpy()
    before, after = res.fitted_rates()[2012].to_numpy(), res.forecast(1)[2013].to_numpy()
    assert_allclose(year.exposures[1:], last[:-1] * np.exp(-(before[:-1] + after[1:]) / 2))
    mean, shocks = year.exposures * after, res.period_index["kappa1"].diff().std(ddof=0)
    assert_allclose(year.deaths.mean(axis=0), mean, rtol=0.01)
    variance = mean + (mean * res.age_effects["beta1"] * shocks) ** 2
    assert_allclose((year.deaths.var(axis=0) / variance).mean(), 1, rtol=0.1)


def test_the_figures(res, var):
    def capital(values):
        return hdquantiles(values, [0.995])[0] / values.mean() - 1

    values, table = var.values.to_numpy(), var.to_frame()["capital"]
    assert_allclose(var.capital, capital(values))
    jackknife = [capital(np.delete(values, i)) for i in range(400)]
    assert_allclose(var.capital_se, np.sqrt(399 * np.var(jackknife)))
    q = -np.expm1(-res.life_table(cohort=1938, age=75)["mx"].to_numpy())
    shocked = np.cumprod(1 - 0.8 * q) @ 1.04 ** -np.arange(1, 47)
    assert_allclose(table["Solvency II: q 20% lower"], shocked / res.annuity(75) - 1)
    paths = res.simulate_paths(rng=1).annuity(75)
    assert_allclose(table["Run-off quantile"], paths.quantile(0.995) / paths.mean() - 1, rtol=0.1)
    assert f"{var.capital:.2%}" in str(var.summary())
    assert "99.5% holds only 2 of the 400 scenarios" in var.summary().extra_txt
    assert [line.get_xdata()[0] for line in var.plot().axes[0].lines] == list(
        var.to_frame()["value"]
    )
    var.save(file := io.BytesIO())
    assert str(ms.load(io.BytesIO(file.getvalue())).summary()) == str(var.summary())


def test_workers_give_the_same_result(res, var):
    with joblib.parallel_config("loky"):
        again = ms.one_year_var(res, BOOK, repetitions=400, rng=0, n_jobs=2)
    assert_array_equal(again.values, var.values)


def test_dask_gives_the_same_result(res, var):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.Client(
            processes=False,
            n_workers=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ),
        joblib.parallel_config("dask"),
    ):
        again = ms.one_year_var(res, BOOK, repetitions=400, rng=0, n_jobs=2)
    assert_array_equal(again.values, var.values)


def test_failed_refits_are_counted(res, monkeypatch):
    calls, refit = iter(range(100)), GAPCResults._refitted

    def unreliable(self, data, changes):
        if next(calls) in (3, 5):
            raise ValueError("No maximum.")
        return refit(self, data, changes)

    monkeypatch.setattr(GAPCResults, "_refitted", unreliable)
    with pytest.warns(ConvergenceWarning, match=r"2 of 12 refits failed.*No maximum"):
        found = ms.one_year_var(res, BOOK, alpha=0.1, repetitions=12, rng=0, jump_off="actual")
    assert found.failed == 2
    assert list(np.flatnonzero(found.values.isna())) == [2, 4]


def test_refusals(res):
    with pytest.warns(EstimationWarning, match="cannot reach a tail"):
        ms.one_year_var(res, BOOK, repetitions=20)
    with pytest.raises(ValueError, match=r"write 0\.005"):
        ms.one_year_var(res, BOOK, alpha=0.995)
    with pytest.raises(ValueError, match="must be a Portfolio"):
        ms.one_year_var(res, 65)


class Opaque(Forecaster):
    """A user's forecaster, whose refit cannot be told to keep the shocks that it found."""

    def __init__(self, res):
        self.res = res

    def _source(self, options):
        return self.res._source(options)

    def refit(self, data):
        return Opaque(self.res.refit(data))


def test_a_simulated_year_of_the_pandemic_is_an_ordinary_one(data, edited):
    shocked = edited(data, deaths=[(np.s_[:, 2012], 1.2 * data.deaths[2012])])
    tables = shocked.deaths.to_numpy(), shocked.exposures.to_numpy()
    late = ms.MortalityData(*tables, ages=data.ages, years=data.years + 8)
    then, now = ms.LeeCarter(shocked).fit(), ms.LeeCarter(late).fit()
    found = few(now, dynamics=now.fit_dynamics(outliers="auto"))
    assert_allclose(found.values, few(then, dynamics=then.fit_dynamics(outliers=[2012])).values)
    assert "passes over 2020," in str(found.summary())
    longer = few(now, dynamics=now.fit_dynamics(outliers=[2005, 2019, 2020]))
    assert "passes over 2019–2020," in str(longer.summary())
    with recorded_warnings():
        auto = now.refit(late, dynamics=now.fit_dynamics(outliers="auto"))
        listed = now.refit(late, outliers=[2020])
        assert_allclose(*(few(ms.average([each] * 2)).values for each in (auto, listed)))
        with pytest.raises(ValueError, match="take 2021, the simulated year, for part of the pand"):
            few(Opaque(auto))
        named = few(ms.ensemble(late)).values
        assert_allclose(named, few(ms.ensemble(shocked, outliers=[2012], half_life=1.5)).values)


def test_a_group_is_refitted_as_one(data, drawn):
    women = ms.datasets.load_denmark("female").select(ages=(70, 89), years=(1988, 2012))
    both = ms.LiLee({"male": data, "female": women}).fit()
    book = ms.Portfolio(pd.DataFrame({"age": 75, "pension": [1, 2], "population": both.keys()}))
    with recorded_warnings():
        dyn = both.fit_dynamics(outliers="auto", coherent=True)
        found = ms.one_year_var(both, book, 0.04, 0.1, 10, rng=0, dynamics=dyn).values[0]
        group = {name: y.extended(y.deaths[0]) for name, y in zip(both, drawn, strict=True)}
        his, hers = (both.refit(group, dynamics=dyn)[name].annuity(75, year=2013) for name in both)
    assert_allclose(found, his + 2 * hers)
    men = ms.Portfolio(pd.DataFrame({"age": [75], "pension": 1, "population": "male"}))
    with recorded_warnings():
        whole = ms.one_year_var(both, men, 0.04, 0.1, 10, rng=0)
        assert_allclose(few(both["male"]).values, whole.values)
    with pytest.raises(ValueError, match="would get no new year"):
        few(ms.LiLee({"male": data, "female": women}, common=data).fit()["male"])
