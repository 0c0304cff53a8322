import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms
from mortstat.estimation import replicates


@pytest.fixture(scope="module")
def lee_carter(denmark):
    return ms.LeeCarter(denmark).fit()


@pytest.mark.parametrize(
    ("name", "family"), [("LC", "poisson"), ("CBD", "binomial"), ("M7", "poisson")]
)
def test_spread_agrees_with_the_standard_errors(models, denmark, name, family):
    res = models[name](denmark, family=family, clip=3).fit()
    boot = res.bootstrap(400, rng=0)
    assert boot.failed == 0
    assert_allclose(boot.bse / res.bse, 1, atol=0.15)
    assert (boot.bse / res.bse).mean() == pytest.approx(1, abs=0.03)
    assert ((boot.conf_int() - res.conf_int()).abs().max(axis=1) < 0.7 * res.bse).all()


def test_intervals_leave_half_of_alpha_in_each_tail(small):
    boot = ms.CBD(small).fit().bootstrap(100, rng=0)
    limits = boot.conf_int(0.1)
    assert set((boot.params < limits[0]).sum()) == set((boot.params > limits[1]).sum()) == {5}


def test_the_replicates_dynamics_pass_over_outliers_too(small, edited):
    data = edited(small, deaths=[(np.s_[:, 2003], 2 * small.deaths[2003])])
    res = ms.CBD(data).fit()
    dynamics = res.fit_dynamics(outliers=[2003])
    own, resampled = (
        each.simulate_paths(5, 1000, dynamics, rng=0).trajectories("kappa1").std()
        for each in (res, res.bootstrap(10, rng=0))
    )
    assert (resampled / own).between(0.9, 2).all()


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_a_process_of_ones_own_never_sees_an_outlier_in_a_replicate(small):
    gaps = []

    class Still:
        def refit(self, indexes):
            gaps.append(small.years[np.isnan(indexes).any(axis=1)].tolist())
            return self

        def mean(self, steps, exog=None):
            return np.tile([-3, 0.1], (steps, 1))

        def cov(self, steps):
            return np.zeros((steps, 2, steps, 2))

        def simulate(self, steps, repetitions, rng, **options):
            return np.repeat(self.mean(steps)[:, :, None], repetitions, axis=2)

    boot = ms.CBD(small).fit().bootstrap(3, rng=0)
    boot.simulate_paths(2, 6, boot.fit_dynamics(Still(), outliers=[2003]), rng=0).rates()
    assert len(gaps) >= 4
    assert gaps == [[2003]] * len(gaps)


def test_residual_resampling_keeps_the_overdispersion(lee_carter):
    ratio = (lee_carter.bootstrap(200, "residual", rng=0).bse / lee_carter.bse).mean()
    assert ratio == pytest.approx(np.sqrt(lee_carter.deviance / lee_carter.df_resid), abs=0.03)


@pytest.mark.parametrize("method", ["parametric", "residual"])
@pytest.mark.parametrize(
    ("name", "family"),
    [("LC", "poisson"), ("LC2", "binomial"), ("M7", "poisson"), ("CBD", "negbin")],
)
def test_replicates_are_fits_to_the_redrawn_deaths(
    models, denmark, edited, monkeypatch, name, family, method
):
    data = edited(denmark, deaths=[((70, 1990), np.nan)])
    drawn, draw = [], replicates.Redraw.deaths
    monkeypatch.setattr(
        replicates.Redraw, "deaths", lambda *args: drawn.append(draw(*args)) or drawn[-1]
    )
    res = models[name](data, family=family, clip=3).fit()
    boot = res.bootstrap(2, method, rng=0)
    assert drawn[0][1, 10, 16] == 0
    deaths = 0 * data.deaths + drawn[0][1]
    binomial = family == "binomial"
    exposures = data.exposures + binomial * data.deaths / 2
    redrawn = ms.MortalityData(deaths, exposures, "initial" if binomial else "central")
    direct = models[name](redrawn, family=family, clip=3).fit()
    assert ((boot.params.loc[1] - direct.params) / direct.bse).abs().max() < 1e-3


def test_a_down_weighted_year_gets_no_extra_noise(denmark):
    weights = 1 + 0 * denmark.deaths
    weights[1990] = 1e-4
    plain, weighted = (
        ms.LeeCarter(denmark, weights=each).fit().bootstrap(60, "residual", rng=0).bse
        for each in (None, weights)
    )
    assert weighted["kappa1[1990]"] == pytest.approx(plain["kappa1[1990]"], rel=0.1)


def test_any_number_of_workers_gives_the_same_numbers(lee_carter):
    alone = lee_carter.bootstrap(250, rng=5).params
    assert_array_equal(lee_carter.bootstrap(250, rng=5, n_jobs=2).params, alone)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_runs_on_a_dask_cluster(lee_carter):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        remote = lee_carter.bootstrap(250, rng=5, n_jobs=-1)
    assert stream.data
    assert_array_equal(remote.params, lee_carter.bootstrap(250, rng=5).params)


def test_forecasts_are_a_little_wider_and_centred_on_the_fit(denmark):
    res = ms.M6(denmark, clip=3).fit()
    boot, dynamics = res.bootstrap(50, rng=0), res.fit_dynamics((1, 1, 0), method="ols")
    own, wider = (
        np.log(each.simulate_paths(10, 5000, dynamics, rng=0).rates()) for each in (res, boot)
    )
    assert_allclose(wider.mean(axis=0)[15:], own.mean(axis=0)[15:], atol=0.03)
    assert 1 < (wider.std(axis=0) / own.std(axis=0)).mean() < 1.3
    assert_array_equal(boot.forecast(5), res.forecast(5))
    assert boot.simulate_paths(2, 7, rng=0).rates().shape == (7, 39, 2)
    with pytest.raises(ValueError, match="simulation"):
        boot.annuity_quantiles(65, method="lower")


def test_failures_are_counted_and_reported(small, monkeypatch):
    run = replicates.Resampler.run

    def first_fails(*args):
        refits = run(*args)
        refits.converged[0] = False
        return refits

    monkeypatch.setattr(replicates.Resampler, "run", first_fails)
    with pytest.warns(ConvergenceWarning, match="1 of 10"):
        boot = ms.CBD(small).fit().bootstrap(10, rng=0)
    assert boot.params.isna().any(axis=1).tolist() == [True] + [False] * 9
    assert "1 failed" in repr(boot)
    assert np.isfinite(boot.simulate_paths(2, 30, rng=0).rates()).all()


def test_a_thin_cohort_is_drawn_again(small, edited):
    data = edited(small, deaths=[((70, 2012), 1)], exposures=[((70, 2012), 40)])
    boot = ms.APC(data).fit().bootstrap(40, rng=0)
    assert boot.failed == 0
    assert boot.params["gamma[1942]"].min() > -1
    assert "drawn again" in boot.summary().notes[0]
