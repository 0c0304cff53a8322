"""Save one file of every kind, in today's format, beside the numbers that it gives.

Run it on the code that is to be released with a new format, and never again after:

    python tests/released/freeze.py

It rewrites the folder of that format. A file named `fit.part.pkl` is used with `fit.pkl`.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortstat as ms
from mortstat.base.saving import FORMAT

# Whichever of these an object has are stored.
ATTRIBUTES = (
    *("params", "bse", "llf", "bic", "weights", "outliers", "smoothing", "improvements"),
    *("drift", "sigma", "spot", "rates", "ages", "age_widths", "open_ended", "years", "year_step"),
    *("quantile", "capital", "capital_se", "best_estimate", "values", "notionals", "hedged"),
)


def forecasts(fit, **options):
    if hasattr(fit, "keys"):
        paths = fit.simulate_paths(2, 3, rng=2, **options)
        together = {f"{name} together": each.rates()[:, 0, :] for name, each in paths.items()}
        return together | {name: fit[name].forecast(20, **options).iloc[:, -1] for name in paths}
    lives = pd.Series(1000, range(121)) if isinstance(fit, ms.Basis) else True
    return {
        "forecast": fit.forecast(20, **options).iloc[:, [0, -1]],
        "quantiles": fit.annuity_quantiles(75, repetitions=400, rng=1, **options),
        "crude": fit.simulate_paths(2, 3, rng=2, observed=lives, **options).rates()[:, 0, :],
    }


def numbers(saved, fit=None):
    """What a saved object must go on giving: by itself, or with the fit that it is used with."""
    found = {name: getattr(saved, name, None) for name in ATTRIBUTES}
    if isinstance(saved, ms.MortalityData):
        found["cells"] = saved.to_frame().select_dtypes("number")
    elif isinstance(saved, ms.Portfolio):
        found |= {"value": saved.value(fit, 0.03), "cash_flows": saved.cash_flows(fit)}
    elif isinstance(saved, ms.Curve):
        found["annuity"] = fit.annuity(75, saved)
    elif isinstance(saved, ms.Jumps | ms.LocalTrend):
        found |= forecasts(fit, dynamics=fit.fit_dynamics(saved))
    elif fit is not None:
        found |= forecasts(fit, dynamics=saved)
    elif hasattr(saved, "simulate_paths"):
        found |= forecasts(saved)
    return {
        name: np.asarray(pd.Series(value) if isinstance(value, dict) else value, float).tolist()
        for name, value in found.items()
        if value is not None
    }


def danes(sex, ages=(70, 81), years=(1995, 2012)):
    return ms.datasets.load_denmark(sex).select(ages=ages, years=years)


def one_population():
    whole = ms.datasets.load_denmark("male")
    data = whole.select(ages=(70, 81), years=(1995, 2012))
    deaths = data.deaths
    deaths[[2011, 2012]] *= 1.3
    shocked = ms.MortalityData(deaths, data.exposures, label="Shocked")
    old = whole.select(ages=(70, None), years=(1995, 2012))
    tops = [f.groupby(np.minimum(f.index, 85)).sum() for f in (old.deaths, old.exposures)]
    open_ended = ms.MortalityData(*tops, open_ended=True)
    fives = whole.select(ages=(60, 94), years=(1978, 2012))
    grouped = ms.MortalityData(
        *(
            f.groupby(f.index // 5 * 5).sum().T.groupby(1978 + np.arange(35) // 5 * 5).sum().T
            for f in (fives.deaths, fives.exposures)
        ),
        year_step=5,
    )
    formula = ms.GAPC(data, "bs(age, df=4)", "1 + age", family="negbin", weights=data.rates * 20)
    fits = {
        "lee_carter": ms.LeeCarter(data, normalization="last").fit(scale="X2"),
        "lee_carter_2": ms.LeeCarter(data, 2).fit(),
        "lee_carter_svd": ms.LeeCarter(data).fit(method="svd", match_deaths=False),
        "lee_miller": ms.LeeCarter(data).fit(method="lee-miller"),
        "bms": ms.LeeCarter(whole.select(ages=(60, 94))).fit(method="bms"),
        "functional": ms.Functional(data, 2, 0.1).fit(),
        "lee_carter_grouped": ms.LeeCarter(grouped).fit(),
        "lee_carter_open": ms.LeeCarter(open_ended).fit(),
        "renshaw_haberman": ms.RenshawHaberman(data, cohort_trend=False).fit(),
        "apc": ms.APC(data, clip=2).fit(),
        "plat": ms.Plat(data).fit(),
        "cbd": ms.CBD(data, family="binomial").fit(),
        "cbd_open": ms.CBD(open_ended).fit(),
        "m6": ms.M6(data).fit(),
        "m7": ms.M7(data, clip=1).fit(),
        "m8": ms.M8(data, clip=1).fit(),
        "formula": formula.fit(cov_type="HC1", use_t=True),
        "development_factors": ms.DevelopmentFactors(data).fit(),
        "development_factors_shocked": ms.DevelopmentFactors(shocked).fit(),
        "ensemble": ms.ensemble(data),
        "ensemble_shocked": ms.ensemble(shocked),
        "ensemble_open": ms.ensemble(open_ended),
        "ensemble_grouped": ms.ensemble(grouped),
    }
    fits["bootstrap"] = fits["m7"].bootstrap(4, "residual", rng=0)
    fits["bayes"] = ms.APC(data).fit_bayes()
    fits["bayes.dynamics"] = fits["bayes"].fit_dynamics()
    fits["posterior_process"] = fits["bayes.dynamics"].period
    members = {name: fits[name] for name in ("bootstrap", "development_factors", "ensemble")}
    fits["average"] = ms.average(members, [1, 1, 2])
    drivers = pd.Series(np.sin(np.arange(60.0)), np.arange(1995, 2055), name="cycle")
    jumpy = ms.LeeCarter(shocked).fit()
    fits["jumpy"] = jumpy.refit(shocked, dynamics=jumpy.fit_dynamics(ms.Jumps()))
    table = pd.Series(np.append(0.02 * 1.1 ** np.arange(35), 1), np.arange(70, 106))
    fits["m7_static"] = ms.M7(data, static=True).fit()
    fits["basis"] = ms.Basis(table, 2008, data.rates / 3, scale=0.9, age_shift=-1)
    fits["basis_on_ensemble"] = ms.Basis(table, 2008, fits["ensemble_shocked"])
    fits["joint_bases"] = ms.joint(
        {"a": ms.Basis(table, 2008, fits["cbd"]), "b": ms.Basis(data, 2012, 0.01, quantity="m")}
    )
    return fits | {
        "jumpy.jumps": ms.Jumps("permanent"),
        "cbd.local_trend": ms.LocalTrend(),
        "jump_process": ms.Jumps("permanent").fit(jumpy.period_index),
        "trend_process": ms.LocalTrend().fit(fits["cbd"].period_index),
        "jumpy.dynamics": fits["jumpy"].fit_dynamics(ms.Jumps(), outliers=[2003]),
        "plat.dynamics": fits["plat"].fit_dynamics(ms.LocalTrend()),
        "m6.dynamics": fits["m6"].fit_dynamics(trend="ct", breaks=[2000]),
        "ensemble_western": ms.ensemble(data, reference="western"),
        "scenario": ms.scenario(fits["ensemble_shocked"], 0.01, data.rates[2012] * 0 + 10, 0.1),
        "fading": jumpy.refit(shocked, dynamics=jumpy.fit_dynamics(half_life=2)),
        "data": shocked,
        "data_open": open_ended,
        "data_grouped": grouped,
        "data_rates": ms.MortalityData.from_rates(data.rates),
        "lee_carter_covariate": ms.LeeCarter(data, exog=drivers).fit(
            cov_type="cluster", cov_kwds={"groups": "year"}
        ),
        "lee_carter_smooth": ms.LeeCarter(data, smoothing=100.0).fit(),
        "apci": ms.APCI(data, "bic").fit(),
        "p_spline": ms.PSpline(data).fit(scale="X2"),
        "whittaker_henderson": ms.WhittakerHenderson(data, (100.0, 300.0)).fit(),
        "m7.dynamics": fits["m7"].fit_dynamics((1, 1, 0), (1, 0, 0), method="ols"),
        "cbd.dynamics": fits["cbd"].fit_dynamics(years=(1998, 2012), outliers=[2003]),
        "lee_carter.dynamics": fits["lee_carter"].fit_dynamics("auto"),
        "lee_carter_2.dynamics": fits["lee_carter_2"].fit_dynamics(weights={2010: 0.5}),
        "development_factors.dynamics": fits["development_factors"].fit_dynamics(outliers=[2003]),
        "process": fits["lee_carter"].fit_dynamics((0, 1, 1), exog=drivers).period,
        "ensemble_reference": ms.ensemble(data, reference=[danes("female")]),
    }


def several_populations():
    both = {sex: danes(sex) for sex in ("male", "female")}
    men = both["male"].select(ages=(72, 79), years=(2000, 2012))
    deaths = np.random.default_rng(0).poisson(0.8 * men.deaths / 5)
    scheme = ms.MortalityData(deaths, men.exposures.to_numpy() / 5, ages=men.ages, years=men.years)
    apart = {sex: ms.LeeCarter(data).fit() for sex, data in both.items()}
    short = ms.LeeCarter(danes("male", (70, 77), (1995, 2008))).fit()
    references = {"male": [both["female"]], "female": [both["male"]]}
    fits = {
        "li_lee": ms.LiLee(both).fit(),
        "li_lee_common": ms.LiLee(both, common=danes("total")).fit(),
        "product_ratio": ms.ProductRatio(both, 1).fit(),
        "product_ratio_bootstrap": ms.ProductRatio(both, 1).fit().bootstrap(3, rng=0),
        "common_factor": ms.CommonFactor(both).fit(),
        "common_age_effect": ms.CommonAgeEffect(both).fit(),
        "joint_kappa": ms.JointKappa(both).fit(),
        "joint": ms.joint(apart),
        "relative": ms.Relative(scheme, apart["male"], period="1").fit(),
        "relative_static": ms.Relative(scheme, apart["male"], static="1 + center(age)").fit(),
        "ensemble_sexes": ms.ensemble(both),
        "ensemble_sexes_reference": ms.ensemble(both, reference=references),
    }
    coherent = fits["li_lee"].fit_dynamics(coherent=True)
    return fits | {
        "joint_with_book": ms.joint({"book": fits["relative"], "nation": apart["male"]}),
        "group_bootstrap": fits["common_factor"].bootstrap(3, rng=0),
        "relative_beyond": ms.Relative(scheme, short, period="1").fit().bootstrap(3, rng=0),
        "relative_bootstrap": fits["relative"].bootstrap(3, rng=0),
        "group_scenario": ms.scenario(ms.ensemble(both, sex_convergence=False), 0.02),
        "member": fits["li_lee"]["female"],
        "ensemble_member": fits["ensemble_sexes"]["male"],
        "li_lee.dynamics": coherent,
        "joint.dynamics": fits["joint"].fit_dynamics("vecm", rank=1),
        "relative.dynamics": fits["relative"].fit_dynamics(outliers=[2003]),
        "level_process": coherent.period,
    }


def risk(fit):
    pensioners = pd.DataFrame({"age": [70, 78.5], "pension": [12.0, 9.0], "escalation": 0.02})
    couples = pensioners.assign(
        population="male",
        count=[3, 1],
        start_age=[72, None],
        term=[None, 10],
        death_benefit=[None, 50.0],
        spouse_population="female",
        spouse_age=[71, 75],
        spouse_share=0.5,
    )
    dated = pensioners.drop(columns="age").assign(
        id=["007", 12],
        birth=["1943-02-17", "1934-10-01"],
        start_age=72,
        revaluation=0.025,
        guarantee=5,
    )
    book, paths = ms.Portfolio(pensioners), fit.simulate_paths(repetitions=50, rng=0)
    return {
        "cbd.curve": ms.Curve({1: 0.01, 10: 0.025, 30: 0.03}),
        "cbd.portfolio": book,
        "joint.portfolio": ms.Portfolio(couples),
        "cbd.dated_portfolio": ms.Portfolio(dated, date="2013-04-06"),
        "one_year_var": ms.one_year_var(fit, book, alpha=0.1, repetitions=100, rng=0),
        "hedge": ms.hedge(book.value(paths), [paths.q_forward(age, 2020) for age in (75, 80)]),
    }


def examples():
    found = one_population() | several_populations()
    return found | risk(found["cbd"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    made = examples()
    stored = {
        name: numbers(each, made[name.partition(".")[0]] if "." in name else None)
        for name, each in made.items()
    }
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    for path in folder.glob("*.pkl"):
        path.unlink()
    for name, each in made.items():
        each.save(folder / f"{name}.pkl")
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in stored.items())
    (folder / "numbers.json").write_text(f"{{\n{lines}\n}}\n")
