import functools
import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.forecast import origins as loop

FORECAST = ["forecast", "lower", "upper"]
COVERAGES = ["coverage", "age_coverage", "cohort_coverage"]
run = functools.partial(ms.backtest, lookback=20, repetitions=200, rng=0)


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.select(ages=(60, 69), years=(1987, 2012))


class Level:
    """A user's forecaster: the last rates, with lognormal noise."""

    def __init__(self, seen):
        self.last = seen.rates.iloc[:, -1:].to_numpy()

    def simulate_paths(self, steps, repetitions, rng):
        shape = repetitions, len(self.last), steps
        return self.last * np.random.default_rng(rng).lognormal(0, 0.1, shape)


def failing(*origins):
    def model(seen):
        if seen.years[-1] in origins:
            raise RuntimeError("no luck")
        return Level(seen)

    return model


def pairs(result):
    return sorted(set(zip(result.cells["origin"], result.cells["horizon"], strict=True)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(year, 1) for year in range(2006, 2012)]),
        ({"steps": 5}, [(year, h) for year in (2006, 2007) for h in range(1, 6)]),
        ({"origins": (2009, 2010)}, [(2009, 1), (2010, 1)]),
        ({"scheme": "fixed", "steps": 2}, [(2010, 1), (2010, 2)]),
        ({"scheme": "fixed"}, [(2006, h) for h in range(1, 7)]),
        ({"scheme": "expanding", "steps": 2}, [(2006, 1), (2006, 2)]),
        ({"scheme": "expanding", "origins": [2011, 2010]}, [(2010, 1), (2010, 2), (2011, 1)]),
        ({"scheme": "contracting"}, [(2012 - h, h) for h in range(6, 0, -1)]),
        ({"scheme": "contracting", "steps": 2}, [(2010, 2), (2011, 1)]),
    ],
)
def test_schemes_score_the_documented_pairs(data, options, expected):
    assert pairs(run(Level, data, **options)) == expected


@pytest.mark.parametrize(("lookback", "firsts"), [(20, [1989, 1991]), (None, [1987, 1987])])
def test_a_model_sees_only_its_window(data, lookback, firsts):
    shown = []
    run(lambda d: shown.append(d) or Level(d), data, lookback=lookback, origins=[2008, 2010])
    for seen, first, origin in zip(shown, firsts, (2008, 2010), strict=True):
        assert_frame_equal(seen.deaths, data.deaths.loc[:, first:origin])


MODELS = {
    "LC": ms.LeeCarter,
    "M7": lambda d: ms.M7(d).fit(),
    "factors": ms.DevelopmentFactors,
    "average": lambda d: ms.average([ms.CBD(d).fit(), ms.DevelopmentFactors(d).fit()], "equal"),
}


def after(frame, origin, factor):
    return frame * np.where(frame.columns > origin, factor, 1)


@pytest.mark.parametrize("kind", ["central", "initial"])
def test_future_deaths_do_not_reach_the_forecasts(data, kind):
    true, false = (
        run(MODELS, ms.MortalityData(deaths, data.exposures, kind), "fixed", steps=3)
        for deaths in (data.deaths, after(data.deaths, 2009, 3))
    )
    assert_frame_equal(true.cells[FORECAST], false.cells[FORECAST], check_exact=True)
    assert_frame_equal(true.life_expectancy[FORECAST], false.life_expectancy[FORECAST])
    assert (false.scores["crps"] > 5 * true.scores["crps"]).all()


@pytest.mark.parametrize("observed", ["last", False])
def test_nothing_after_the_origin_reaches_the_forecasts(data, observed):
    corrupt = ms.MortalityData(after(data.deaths, 2009, 3), after(data.exposures, 2009, 0.1))
    true, false = (
        run(MODELS, each, "fixed", steps=3, observed=observed) for each in (data, corrupt)
    )
    assert_frame_equal(true.cells[FORECAST], false.cells[FORECAST], check_exact=True)


def test_realised_exposures_only_size_the_noise(data):
    thin = ms.MortalityData(after(data.deaths, 2009, 0.05), after(data.exposures, 2009, 0.05))
    usual, noisy = (run(ms.CBD, d, "fixed", steps=3, repetitions=4000).cells for d in (data, thin))
    assert_allclose(noisy["forecast"], usual["forecast"], rtol=0.02)
    assert ((noisy["upper"] - noisy["lower"]) > 2 * (usual["upper"] - usual["lower"])).all()


def test_numbers_depend_on_neither_workers_nor_company(data):
    alone = run({"x": lambda d: ms.CBD(d)}, data, steps=2)
    both = run({"LC": ms.LeeCarter, "x": lambda d: ms.CBD(d)}, data, steps=2, n_jobs=2)
    for name in ("cells", "paths", "life_expectancy"):
        rows = getattr(both, name).query("model == 'x'").reset_index(drop=True)
        assert_frame_equal(rows, getattr(alone, name), check_exact=True)
    assert_frame_equal(pickle.loads(pickle.dumps(both)).scores, both.scores)
    assert not run(ms.CBD, data, steps=2, rng=1).cells[FORECAST].equals(alone.cells[FORECAST])


def test_simulating_piece_by_piece_changes_nothing(data, monkeypatch):
    whole = run(MODELS, data, "fixed", steps=3)
    monkeypatch.setattr(loop, "_MOST_KEPT", 0)
    pieces = run(MODELS, data, "fixed", steps=3)
    assert_frame_equal(whole.cells, pieces.cells)
    assert_frame_equal(whole.paths, pieces.paths)


def test_results_agree_with_the_paths_own_methods(data):
    kept = []

    class Spy:
        def __init__(self, seen):
            self.fit = ms.CBD(seen).fit()

        def simulate_paths(self, **options):
            kept.append(self.fit.simulate_paths(**options))
            return kept[0]

    result = run(Spy, data, "fixed", alpha=0.5)
    (paths,), cells, rates = kept, result.cells, data.rates.loc[:, 2007:]
    mean = pd.DataFrame(paths.rates().mean(axis=0), paths.ages, paths.years)
    expected = mean * data.exposures[paths.years]
    for column, values in {
        "forecast": mean,
        "resid": (data.deaths[paths.years] - expected) / np.sqrt(expected),
        "percentage_error": 100 * (mean / rates - 1),
        "log_error": np.log(mean / rates),
        "overestimate": 1.0 * (mean > rates),
    }.items():
        assert_allclose(cells.pivot(index="age", columns="year", values=column), values)

    assert set(result.paths["covered"]) == {True, False}
    assert result.paths.groupby("along").size().to_dict() == {"age": 10, "cohort": 9}
    for row in result.paths.itertuples():
        band = paths.simultaneous_band(alpha=0.5, **{row.along: row.label})
        path = [
            rates.loc[row.label if row.along == "age" else t - row.label, t]
            for t in band.lower.index
        ]
        assert row.covered == band.contains(np.array([path]))[0]
        assert row.width == pytest.approx(np.log(band.upper / band.lower).mean())

    life = result.life_expectancy.iloc[-1]
    simulated = paths.life_expectancy(60, year=2012, basis="period", close=None)
    assert life["forecast"] == pytest.approx(simulated.mean())
    assert life["outcome"] == pytest.approx(0.5 + np.exp(-rates[2012].cumsum()).sum())


def test_keywords_reach_simulate_paths(data):
    def own(seen):
        fit = ms.CBD(seen).fit()
        return fit, {"dynamics": fit.fit_dynamics(years=(2000, 2006)), "jump_off": "fitted"}

    options = {"observed": False, "repetitions": 4000, "jump_off": "actual"}
    cells = run({"all": ms.CBD, "own": own}, data, "fixed", **options).cells.query("year == 2012")
    seen = data.select(years=(1987, 2006))
    fit, keywords = own(seen)
    expected = [fit.forecast(6, jump_off="actual")[2012], fit.forecast(6, **keywords)[2012]]
    middle = np.sqrt(cells["lower"] * cells["upper"])
    assert_allclose(middle, np.concatenate(expected), rtol=0.015)
    plain, wide = (
        run(ms.CBD, data, "fixed", parameter_uncertainty=p, **options) for p in (False, True)
    )
    assert wide.scores["age_width"].iloc[0] > 1.05 * plain.scores["age_width"].iloc[0]


def test_failures_are_recorded_and_models_ranked_on_shared_cells(data):
    models = {"sound": Level, "patchy": failing(2007), "hopeless": failing(*range(2006, 2012))}
    with pytest.warns(ConvergenceWarning, match="7 of 18 fits failed.*patchy at origin 2007"):
        result = run(models, data)
    assert result.failures.iloc[0].tolist() == ["patchy", 2007, "RuntimeError: no luck"]
    assert result.scores["cells"].tolist() == [50, 50, 0]
    assert result.scores["failures"].tolist() == [0, 1, 6]
    assert result.scores.loc["sound", "crps"] == result.scores.loc["patchy", "crps"]
    assert result.scores["rank"].isna().tolist() == [False, False, True]
    assert len(result.cells) == 110
    assert "patchy failed at origins 2007" in result.summary().as_text()
    with pytest.raises(ValueError, match="failed at every origin"):
        result.table(model="hopeless")


def test_models_with_no_origin_in_common_are_not_ranked(data):
    with pytest.warns(ConvergenceWarning):
        result = run({"a": failing(2010), "b": failing(2011)}, data, origins=[2010, 2011])
    assert result.scores["crps"].isna().all()
    assert "b failed at origins 2011" in result.summary().as_text()
    assert result.table(model="a").notna().all().all()


def test_a_fit_that_does_not_converge_is_a_failure(data):
    with pytest.warns(ConvergenceWarning) as caught:
        result = run({"a": Level, "b": lambda d: ms.LeeCarter(d).fit(maxiter=1)}, data, "fixed")
    assert len(caught) == 1
    assert "did not converge" in result.failures["reason"].item()


def test_a_models_warnings_are_given_once(data):
    def noisy(seen):
        warnings.warn("take care", UserWarning, stacklevel=1)
        return Level(seen)

    with pytest.warns(UserWarning, match="noisy at origin 2006 and 5 more: take care") as caught:
        assert run(noisy, data).failures.empty
    assert len(caught) == 1


def test_empty_and_missing_cells_are_kept_and_counted(data):
    deaths, exposures = data.deaths.drop(columns=2010), data.exposures.drop(columns=2010)
    deaths.loc[61, 2008], deaths.loc[65, 2009] = 0, np.nan
    deaths.loc[60, 2011] = exposures.loc[60, 2011] = 0
    result = run([ms.CBD, ms.DevelopmentFactors], ms.MortalityData(deaths, exposures), "fixed")
    cells = result.cells.query("model == 'CBD'")
    assert len(cells) == 60
    assert cells[FORECAST].notna().all().all()
    assert cells[["crps", "p_value", "covered", "resid"]].isna().sum().tolist() == [12] * 4
    assert np.isfinite(result.scores.to_numpy(float)).all()
    lives = result.life_expectancy.query("model == 'CBD'").set_index("year")
    assert lives["last_age"][2009] == 64
    assert lives.index[lives["error"].isna()].tolist() == [2010, 2011]
    notes = " ".join(result.summary().notes)
    assert "not scored: 12" in notes
    assert "no deaths: 1." in notes


def test_age_groups_and_five_year_periods(denmark):
    def grouped(frame):
        frame = frame.loc[:94, 1978:]
        by_age = frame.groupby(frame.index // 5 * 5).sum().T
        return by_age.groupby((by_age.index - 3) // 5 * 5 + 3).sum().T

    data = ms.MortalityData(grouped(denmark.deaths), grouped(denmark.exposures))
    result = run(ms.LeeCarter, data, "fixed", lookback=5)
    assert result.cells["year"].unique().tolist() == [2003, 2008]
    assert result.table().columns.tolist() == ["2003–2007", "2008–2012", "Total"]
    assert result.table().index[-2] == "90–94"
    assert result.paths.query("along == 'cohort'")["steps"].tolist() == [2] * 6


def test_a_true_model_has_uniform_p_values_and_nominal_coverage():
    ages, years = np.arange(70, 76), np.arange(1900, 1944)
    exposures, group = np.full((6, 44), 2e4), {}
    for seed in range(120):
        rng = np.random.default_rng(seed)
        level, slope = np.cumsum(rng.normal([[-0.01], [0]], [[0.04], [0.006]], (2, 44)), axis=1)
        logit = -3 + level + (0.1 + slope) * (ages[:, None] - 72.5)
        deaths = rng.poisson(exposures * np.log1p(np.exp(logit)))
        group[str(seed)] = ms.MortalityData(deaths, exposures, ages=ages, years=years)
    result = ms.backtest(ms.CBD, group, "fixed", 40, repetitions=500, alpha=0.2, rng=0)
    # One cell from each surface, since a surface's cells are not independent.
    p_values = result.cells["p_value"].to_numpy().reshape(120, 24)[range(120), np.arange(120) % 24]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert_allclose(result.scores.iloc[0][COVERAGES].astype(float), 0.8, atol=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "sliding"}, "scheme must be one of"),
        ({"lookback": 30}, "leave no origin"),
        ({"lookback": None}, "give origins"),
        ({"steps": 7}, "leave no origin"),
        ({"steps": 0}, "at least 1"),
        ({"origins": [2000]}, "choose from 2006–2011"),
        ({"origins": 2012}, "choose from 2006–2011"),
        ({"origins": [2010], "steps": 3}, "passes the data's last year"),
        ({"origins": [2006], "steps": 3, "scheme": "contracting"}, "target year"),
        ({"repetitions": 20}, "at least 40 paths"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"observed": "future"}, "observed must be"),
        ({"jump_off": "last"}, "jump_off must be"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(ValueError, match=message):
        run(Level, data, **options)


def test_bad_models(data):
    fit = ms.CBD(data).fit()
    for models, message in [
        ({}, "empty"),
        ({"CBD": fit}, "give a callable"),
        ([ms.CBD, ms.CBD], "same name"),
        (lambda d: fit, "paths start in 2013, not in 2007"),
        (lambda d: ms.CBD(d.select(ages=(60, 65))), "Select the ages before"),
        (lambda d: Level(d.select(ages=(60, 65))), "repetitions × ages × steps"),
        (lambda d: Level(ms.MortalityData(d.deaths[d.deaths < 400], d.exposures)), "missing"),
        (lambda d: None, "gave a NoneType"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(models, data, "fixed")


KNOT = 75


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_formula_sees_the_callers_variables_on_any_worker(small, n_jobs):
    bend = KNOT
    models = {
        "global": lambda data: ms.GAPC(data, period="1 + I(age > KNOT)"),
        "local": functools.partial(ms.GAPC, period="1 + I(age > bend)"),
        "plain": functools.partial(ms.GAPC, period=f"1 + I(age > {bend})"),
    }
    result = ms.backtest(models, small, lookback=16, repetitions=100, rng=0, n_jobs=n_jobs)
    assert result.failures.empty
    assert result.scores["crps"].nunique() == 1


def test_threads_blame_a_warning_on_the_model_that_gave_it(small):
    both = threading.Barrier(2, timeout=20)

    def model(data, noisy):
        both.wait()
        if noisy:
            warnings.warn("Mine.", UserWarning, stacklevel=1)
        both.wait()
        return ms.CBD(data)

    models = {name: functools.partial(model, noisy=name == "loud") for name in ("loud", "quiet")}
    for ordered in (models, dict(reversed(models.items()))):
        with joblib.parallel_config(backend="threading"), pytest.warns(UserWarning) as caught:
            ms.backtest(ordered, small, lookback=17, repetitions=100, rng=0, n_jobs=2)
        assert [str(each.message) for each in caught] == ["loud at origin 2011: Mine."]
