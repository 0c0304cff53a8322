import functools

import numpy as np
import patsy
import pytest
import scipy.linalg
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mortstat as ms


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("CBD", {"static": False, "period": "1 + center(age)", "link": "logit"}),
        ("M7", {"static": False, "period": "age + I(age**2)", "cohort": "1", "link": "logit"}),
        ("LC", {"period": "free()"}),
        ("LC", {"period": "0 + free()"}),
        ("LC2", {"period": "free() + free()"}),
        ("APC", {"period": "1", "cohort": True}),
        ("Plat", {"period": "age + np.maximum(75.5 - age, 0)", "cohort": "1"}),
    ],
)
def test_a_formula_gives_the_named_model(models, small, name, terms):
    named, custom = models[name](small).fit(), ms.GAPC(small, **terms).fit()
    assert custom.df_model == named.df_model
    assert_allclose(custom.fitted_rates(), named.fitted_rates(), rtol=1e-5)
    assert_allclose(custom.forecast(5).loc[75:], named.forecast(5).loc[75:], rtol=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"cohort": "1"},
        {"period": "0", "cohort": "free()"},
        {"static": False, "cohort": "1"},
        {"static": False, "period": "free()"},
        {"static": False, "period": "bs(age, df=4)", "cohort": "1"},
        {"static": "bs(age, df=4)", "period": "free()"},
        {"static": "1 + age", "period": "1", "cohort": "1"},
        {"period": "1 + free()"},
        {"period": "1 + age + I(2 * age - 3)"},
        {"period": "age + I(age**2) + I(age**3)", "cohort": "1"},
        {"period": "1", "cohort": "I(81 - age)"},
    ],
)
@pytest.mark.filterwarnings("ignore:The forecast of GAPC is implausible")
def test_custom_models_find_their_rank_and_forecast(denmark, terms):
    res = ms.GAPC(denmark.select(ages=(70, 81)), **terms).fit()
    assert res.converged
    jacobian = res.model.score_obs(res.params * 1.001)
    jacobian /= np.linalg.norm(jacobian, axis=0)
    assert res.df_model == np.linalg.matrix_rank(jacobian, tol=1e-11)
    assert np.linalg.matrix_rank(np.corrcoef(res.cov_params()), tol=1e-11) <= res.df_model
    band = res.simultaneous_band(age=70, steps=3, repetitions=200, rng=0)
    central = res.forecast(3).loc[70]
    assert ((band.lower <= central * (1 + 1e-12)) & (central <= band.upper * (1 + 1e-12))).all()


@pytest.mark.parametrize("cohort", [None, "1"])
def test_raw_powers_of_age_fit_as_well_as_centred_ones(denmark, cohort):
    raw, centred = (
        ms.GAPC(
            denmark, period=" + ".join(f"I({x}**{n})" for n in range(1, 6)), cohort=cohort
        ).fit()
        for x in ("age", "center(age)")
    )
    assert raw.converged
    assert raw.df_model == centred.df_model
    assert_allclose(raw.fitted_rates(), centred.fitted_rates(), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_no_period_term_gives_each_age_its_overall_rate(small):
    rates = ms.GAPC(small, period=None).fit().forecast(2)
    assert_allclose(rates[2014], small.deaths.sum(axis=1) / small.exposures.sum(axis=1))


def test_a_formula_sees_the_callers_names(small):
    knot = 76  # noqa: F841
    res = ms.GAPC(small, period="0 + np.maximum(age - knot, 0)").fit()
    assert res.age_effects.loc[81, "beta1"] == 5


def test_a_redundant_column_is_named(small):
    summary = ms.GAPC(small, period="age + I(2 * age)").fit().summary()
    assert "Redundant in the period term, and fixed at zero: I(2 * age)." in summary.notes


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"period": "year"}, "not a formula in age"),
        ({"period": "np.log(age - 70)"}, "finite value at every age"),
        ({"period": "free():age"}, "term of its own"),
        ({"cohort": "1 + age"}, "one loading"),
        ({"static": False}, "no terms"),
        ({"period": 3}, "must be a formula"),
    ],
)
def test_bad_formulas(small, terms, message):
    with pytest.raises(ValueError, match=message):
        ms.GAPC(small, **terms)


@pytest.mark.parametrize(
    ("model", "curve", "loading"),
    [(ms.M6, 0, 1), (ms.M7, 1, 1), (functools.partial(ms.M8, xc=110), 0, "110 - age")],
)
def test_a_static_term_gives_the_glm_with_a_level_for_each_age(model, curve, loading):
    data = ms.datasets.load_denmark("male").select(ages=(70, 79), years=(2000, 2009))
    res = model(data, static=True, link="log").fit()
    period = "C(year):age" + curve * " + C(year):I((age - 75) ** 2)"
    terms = f"C(age) + C(year) + {period} + C(year - age):I({loading} + 0 * age)"
    cells = data.to_frame()
    design = scipy.linalg.orth(patsy.dmatrix(terms, cells))
    glm = sm.GLM(cells["deaths"], design, sm.families.Poisson(), exposure=cells["exposures"]).fit()
    assert (res.deviance, res.df_model) == pytest.approx((glm.deviance, design.shape[1]))
    assert "alpha" in res.refit(data.select(ages=(71, 79))).age_effects
