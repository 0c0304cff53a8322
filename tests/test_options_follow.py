"""Whatever a fit was given reaches every test, bootstrap, refit and scenario."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2
from statsmodels.tools.sm_exceptions import EstimationWarning, InvalidTestWarning

import mortstat as ms
from mortstat.base.errors import recorded_warnings
from mortstat.dynamics.protocol import is_gaussian
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.risk.capital.next_year import NextYear

LIFE = ms.Portfolio(pd.DataFrame({"age": [80], "pension": 1, "population": "male"}))


def danes(sex="male", years=(1990, 2012)):
    return ms.datasets.load_denmark(sex).select(ages=(75, 92), years=years)


def overdispersed(data, variance=0.004, seed=0):
    frailty = np.random.default_rng(seed).gamma(1 / variance, variance, data.grid.shape)
    return ms.MortalityData((data.deaths * frailty).round(), data.exposures, label=data.label)


@pytest.fixture
def scenarios(monkeypatch):
    """scenarios(res, count) gives each population's simulated next year, and makes no refit."""
    years, simulated = [], NextYear.simulated
    monkeypatch.setattr(NextYear, "simulated", lambda *a: years.append(simulated(*a)) or years[-1])
    monkeypatch.setattr(
        "mortstat.risk.capital.one_year.run_tasks", lambda *a: [(np.ones(sum(a[-1])), [], 0)]
    )

    def draw(res, count=4000):
        years.clear()
        with recorded_warnings():
            ms.one_year_var(res, LIFE, repetitions=count, rng=0)
        return list(years)

    return draw


def test_the_likelihood_ratio_is_that_of_a_quasi_poisson_glm():
    data = overdispersed(danes())
    cells = data.to_frame()
    glms = [
        sm.GLM.from_formula(
            f"deaths ~ C(year) + C(year):{terms}",
            cells.assign(x=cells["age"] - 83.5),
            family=sm.families.Poisson(),
            exposure=cells["exposures"],
        ).fit(scale="X2")
        for terms in ("(x + I(x**2))", "x")
    ]
    big, small = (
        ms.GAPC(data, False, period).fit(scale="X2")
        for period in ("1 + age + I(age**2)", "1 + age")
    )
    statistic, pvalue, df = big.compare_lr_test(small)
    assert statistic == pytest.approx((glms[1].deviance - glms[0].deviance) / glms[0].scale)
    assert pvalue == pytest.approx(chi2.sf(statistic, df))
    with pytest.raises(ValueError, match="give both the same scale"):
        big.model.fit().compare_lr_test(small)
    with pytest.warns(InvalidTestWarning, match="sandwich"):
        big.model.fit(cov_type="HC0").compare_lr_test(small.model.fit())


def test_irish_curvature_is_no_more_than_overdispersion(hmd):
    data = hmd("IRL", ages=(60, 89), years=(1961, 2019))
    big, small = (model(data, clip=3).fit(scale="X2") for model in (ms.M7, ms.M6))
    assert big.compare_lr_test(small)[1] == pytest.approx(0.62, abs=0.01)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"scale": "X2"}),
        ("poisson", {"scale": 0.25}),
        ("binomial", {"scale": "dev"}),
        ("poisson", {"cov_type": "HC1"}),
    ],
)
def test_a_bootstrap_has_the_standard_errors_of_its_fit(family, options):
    res = ms.CBD(overdispersed(danes()), family=family).fit(**options)
    assert np.abs(np.log(res.bse / res.model.fit().bse)).mean() > 0.4
    assert_allclose(res.bootstrap(600, rng=0).bse, res.bse, rtol=0.12)


def test_so_has_a_groups_and_a_books():
    both = {sex: overdispersed(danes(sex, (2003, 2012))) for sex in ("male", "female")}
    group = ms.CommonFactor(both).fit(scale="X2")
    book = ms.Relative(both["male"], ms.ensemble(danes("total")), static="1").fit(scale="X2")
    for res in (group, book):
        assert res.scale > 2
        assert (res.bootstrap(200, rng=0).bse / res.bse).median() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("options", [{"family": "negbin"}, {"scale": "X2"}])
def test_next_years_deaths_vary_alike_inside_groups_and_averages(scenarios, options):
    model = ms.GAPC(overdispersed(danes()), period="1", family=options.get("family", "poisson"))
    res, women = model.fit(scale=options.get("scale")), ms.LeeCarter(danes("female")).fit()
    wholes = res, ms.joint({"male": res, "female": women}), ms.average([res, res], "equal")
    for whole in (*wholes, res.bootstrap(50, rng=0)):
        year = scenarios(whole)[0]
        mean, dispersion = year.deaths.mean(axis=0), res.params.get("dispersion", 0)
        # Neighbouring ages share the index's shock, which their difference leaves out.
        shares = year.deaths / mean
        wanted = res.scale * (1 / mean + dispersion)
        assert np.diff(shares).var(axis=0).sum() / (wanted[1:] + wanted[:-1]).sum() == (
            pytest.approx(1, abs=0.15)
        )
        assert wanted.sum() > 2 * (1 / mean).sum()


@pytest.mark.filterwarnings("ignore::mortstat.ForecastWarning")
def test_weights_and_offsets_reach_the_refits_of_a_joint_forecast():
    data, women = danes(), ms.LeeCarter(danes("female")).fit()
    res = ms.LeeCarter(data, weights=data.rates * 0 + 3, offset=data.rates * 0 + 0.2).fit()
    plain, values = ms.LeeCarter(data).fit(), []
    for men, offset in ((res, {"male": 0.2}), (plain, None)):
        both = ms.joint({"male": men, "female": women})
        values.append(ms.one_year_var(both, LIFE, 0.04, 0.1, 10, rng=0, offset=offset).values)
    assert_allclose(*values, rtol=1e-6)


def test_default_dynamics_reach_a_joint_forecast():
    fits = {}
    for sex in ("male", "female"):
        res = ms.LeeCarter(data := danes(sex)).fit()
        fits[sex] = res.refit(data, dynamics=res.fit_dynamics(years=(2002, 2012), outliers=[2012]))
    assert_allclose(ms.joint(fits)["male"].forecast(5), fits["male"].forecast(5))
    passing = {**fits, "female": res.refit(data, outliers=[2005])}
    with pytest.warns(EstimationWarning, match="default dynamics of male, female are not"):
        both = ms.joint(passing)
    same = both.fit_dynamics(outliers=[2005, 2012])
    assert_allclose(both["male"].forecast(5), both["male"].forecast(5, dynamics=same))


def test_weights_by_year():
    data = danes()
    cells = np.where(data.years == 2003, 0, np.ones(data.grid.shape))
    wanted = ms.M7(data, weights=cells, clip=2).fit().params
    for weights in ({2003: 0}, pd.Series({2003: 0.0})):
        assert_array_equal(ms.M7(data, weights=weights, clip=2).fit().params, wanted)
    with pytest.raises(ValueError, match="names 2020, which is no year of the data"):
        ms.M7(data, weights={2020: 0})


class Walk:
    """A user's process, whose shocks come from a method of numpy's generator."""

    def __init__(self, shocks):
        self.shocks = shocks

    def refit(self, values):
        fitted = type(self)(self.shocks)
        fitted.last = values[~np.isnan(values[:, 0])][-1]
        return fitted

    def mean(self, steps, exog=None):
        return self.last - 0.02 * np.arange(1, steps + 1)[:, None]

    def cov(self, steps):
        shared = np.minimum.outer(np.arange(1, steps + 1), np.arange(1, steps + 1))
        return np.einsum("st,ij->sitj", shared, 1e-4 * np.eye(len(self.last)))

    def simulate(self, steps, repetitions, seed, *, parameter_uncertainty=False, exog=None):
        if parameter_uncertainty:
            raise ValueError("Its drift is known.")
        draws = self.shocks(np.random.default_rng(seed), (steps, len(self.last), repetitions))
        return self.mean(steps)[:, :, None] + 0.01 * draws.cumsum(axis=0)


def normal(rng, shape):
    return rng.standard_normal(shape)


def rare_jumps(rng, shape):
    return (rng.binomial(1, 0.04, shape) - 0.04) / np.sqrt(0.04 * 0.96)


def test_formulas_serve_a_gaussian_process_alone():
    res = ms.GAPC(danes(), period="1").fit()
    calm, jumpy = (res.fit_dynamics(period=Walk(each)) for each in (normal, rare_jumps))
    assert is_gaussian(calm.period)
    centre = res.forecast(1, dynamics=calm).loc[80, 2013]
    limits = [res.get_forecast(1, dynamics=d, rng=0).conf_int().loc[80] for d in (calm, jumpy)]
    assert_allclose(np.log(limits[0] / centre), [-0.0196, 0.0196], atol=1e-6)
    assert_allclose(np.log(limits[1] / centre), np.array([-0.04, 0.96]) / 19.596, atol=1e-6)
    for keywords in ({"method": "lower"}, {"dependence": "comonotonic"}):
        with pytest.raises(ValueError, match="not Gaussian"):
            res.annuity_quantiles(80, dynamics=jumpy, **keywords)
    calm.period.gaussian = False
    assert not is_gaussian(calm.period)


def test_a_users_process_passes_over_an_ensembles_shocks(edited):
    data = danes()
    ens = ms.ensemble(edited(data, deaths=[(np.s_[:, 2012], 1.3 * data.deaths[2012])]))
    assert ens.outliers == [2012]
    own = {name: each.fit_dynamics(period=Walk(normal)) for name, each in ens.members.items()}
    for dynamics in (own, ens.fit_dynamics(period=Walk(normal))):
        assert_allclose(dynamics["APC"].period.last, ens.members["APC"].period_index.loc[2011])
        # Parameters are drawn only where the process can.
        assert ens.simulate_paths(1, 50, dynamics, rng=0).rates().std(axis=0).min() > 0


def test_twice_differenced_indexes_have_no_constant_unless_saved_with_one():
    res = ms.LeeCarter(danes()).fit()

    def bend(**options):
        dynamics = res.fit_dynamics((0, 2, 0), **options)
        with recorded_warnings():
            return np.diff(res.forecast(3, "kappa1", dynamics=dynamics), 2)[0]

    assert bend() == pytest.approx(0, abs=1e-9)
    assert bend(trend="c") == pytest.approx(np.diff(res.period_index["kappa1"], 2).mean())
    old = {"period": (0, 2, 1), "cohort": (1, 1, 0), "exog": None}
    restored = DynamicsOptions.from_state(old)
    assert (restored.trend, restored.cohort_trend) == ("c", None)


def test_an_ensembles_default_dynamics_are_saved():
    ens = ms.ensemble(data := danes())
    again, file = ens.refit(data, dynamics=ens.fit_dynamics((1, 1, 0))), io.BytesIO()
    again.save(file)
    loaded = ms.load(io.BytesIO(file.getvalue()))
    assert_array_equal(loaded.forecast(5), again.forecast(5))
    assert not np.allclose(again.forecast(5), ens.forecast(5), rtol=1e-3)


def test_a_stress_is_not_implausible():
    data = danes()
    res = ms.LeeCarter(data, offset=0 * data.rates).fit()
    ratio = res.forecast(5, offset=np.log(1.5)) / res.forecast(5, offset=0)
    assert_allclose(ratio, 1.5)
    cycle = pd.Series(np.resize([0.0, 1, 0], 23), data.years, name="cold")
    res = ms.LeeCarter(data).fit()
    dynamics = res.fit_dynamics(exog=cycle)
    size = 5 / dynamics.period.params["beta.cold[kappa1]"]
    future = pd.Series(size, range(2013, 2080), name="cold")
    assert res.check_forecast(dynamics, exog=future).ok
    assert res.annuity(80, dynamics=dynamics, exog=future) < 0.9 * res.annuity(80)


def test_a_remedy_names_only_what_was_given(edited):
    data = danes()
    shocked = edited(data, deaths=[(np.s_[:, 2011:], 1.4 * data.deaths.loc[:, 2011:])])
    findings = " ".join(ms.ensemble(shocked, outliers=[]).check_forecast().findings)
    assert "Leave out outliers," in findings
    assert "dynamics" not in findings
