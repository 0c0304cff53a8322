"""A book whose deaths fall after its reference's last year, or above its last age."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mortstat as ms
from mortstat.extending import SimulationOptions

YEARS = np.arange(2002, 2013)


@pytest.fixture(scope="module")
def nation(both):
    return ms.LeeCarter(both["male"].select(ages=(65, 89), years=(None, 2005))).fit()


@pytest.fixture(scope="module")
def held(nation):
    """A reference that no bootstrap can redraw."""
    return ms.LeeCarter(ms.MortalityData.from_rates(nation.model.mortality_data.rates)).fit()


@pytest.fixture(scope="module")
def scheme(both, thinned):
    return thinned(both["male"].select(ages=(65, 97), years=(2002, 2012)), 0.1)


@pytest.fixture(scope="module")
def later(scheme):
    return scheme.select(ages=(65, 89), years=(2006, 2012))


@pytest.fixture(scope="module")
def book(scheme, nation):
    return ms.Relative(scheme, nation, static="1").fit()


def closed(nation, ages):
    return pd.DataFrame({year: nation.life_table(int(year))["mx"] for year in YEARS}).loc[ages]


def test_the_fit_is_a_glm_on_the_projected_and_closed_table(nation, scheme):
    res = ms.Relative(scheme, nation, static="1 + center(age)").fit()
    x = sm.add_constant(np.repeat(scheme.ages - np.mean(scheme.ages), len(YEARS)))
    offset = np.log(scheme.exposures * closed(nation, scheme.ages)).to_numpy().ravel()
    glm = sm.GLM(scheme.deaths.to_numpy().ravel(), x, sm.families.Poisson(), offset).fit()
    assert res.params.to_numpy() == pytest.approx(glm.params, abs=1e-6)
    assert res.llf == pytest.approx(glm.llf)
    assert (res.bse > 1.05 * glm.bse).all()
    assert res.forecast(1).columns[0] == 2013
    said, total = " ".join(str(res.summary()).split()), scheme.deaths.sum().sum()
    for cells, where in [
        (scheme.deaths.loc[:, 2006:], "in 2006–2012 rest on its projection"),
        (scheme.deaths.loc[90:], "from age 90 rest on its closed table"),
    ]:
        count = cells.sum().sum()
        assert f"{count:,.0f} of {total:,.0f} deaths ({count / total:.1%}) {where}" in said


def test_each_path_has_the_ratio_of_actual_to_its_own_expected_deaths(nation, later):
    res = ms.Relative(later, nation, static="1").fit()
    paths = ms.joint({"book": res, "nation": nation}).simulate_paths(8, 4000, rng=0)
    theirs = paths["nation"].rates("m")
    expected = (theirs[:, :, :7] * later.exposures.to_numpy()).sum(axis=(1, 2))
    ratios = later.deaths.sum().sum() / expected
    assert paths["book"].rates("m")[:, 5, 0] == pytest.approx(ratios * theirs[:, 5, 7], rel=0.005)
    error = np.sqrt(np.log(ratios).var() + 1 / later.deaths.sum().sum())
    assert res.bse.item() == pytest.approx(error, rel=0.05)
    assert res.t_test([1]).sd.item() == pytest.approx(res.bse.item())


def test_an_index_takes_up_the_references_errors_as_a_refit_does(nation, scheme):
    scheme = scheme.select(ages=(65, 89))
    res = ms.Relative(scheme, nation, period="1").fit()
    steep = nation.fit_dynamics(years=(1995, 2005))
    moved = res.forecast(5, dynamics=res.fit_dynamics((0, 1, 0), trend="n", reference=steep))
    other = nation.refit(nation.model.mortality_data, dynamics=steep)
    again = ms.Relative(scheme, other, period="1").fit()
    exact = again.forecast(5, dynamics=again.fit_dynamics((0, 1, 0), trend="n"))
    assert abs(res.params - again.params).max() > 0.03
    assert moved.to_numpy() == pytest.approx(exact.to_numpy(), rel=0.002)


@pytest.mark.parametrize("period", [None, "shared()", "free()"])
def test_every_path_explains_the_same_deaths(nation, scheme, period):
    res = ms.Relative(scheme, nation, period=period).fit()
    rates = res._source(SimulationOptions(repetitions=200)).surface(YEARS - 2012)
    deaths = (rates * scheme.exposures.to_numpy()[:, :, None]).sum(axis=(0, 1))
    assert deaths == pytest.approx(scheme.deaths.sum().sum(), rel=0.01)


def test_the_closing_is_in_doubt_by_one_per_cent_a_year_of_age(nation, both, thinned):
    oldest = thinned(both["male"].select(ages=(95, 95), years=(1995, 2005)), 1)
    res = ms.Relative(oldest, nation, static="1").fit()
    assert res.bse.item() == pytest.approx(np.hypot(0.06, oldest.deaths.sum().sum() ** -0.5), 0.05)


def test_an_open_group_of_the_reference_gives_way_to_the_closed_table(both, scheme):
    data = both["male"].select(ages=(65, 98), years=(None, 2005))
    nation = ms.LeeCarter(data.group(top=90)).fit()
    res = ms.Relative(scheme, nation, static="1").fit()
    table = ms.life_table(nation.forecast(7)[2012].loc[:89].rename_axis("age"))
    ratios = res.fitted_rates()[2012] / table["mx"].loc[:97]
    assert ratios.to_numpy() == pytest.approx(np.exp(res.params.item()))


def test_the_bootstrap_counts_the_projection_once_and_is_saved(scheme, held):
    book = ms.Relative(scheme, held, static="1").fit()
    boot = book.bootstrap(1000, rng=0)
    assert boot.bse.item() == pytest.approx(book.bse.item(), rel=0.07)
    plain, wider = (
        each.simulate_paths(1, 3000, rng=0).trajectories(age=80)[2013] for each in (book, boot)
    )
    sampling = 1 / book.model.mortality_data.deaths.sum().sum()
    assert np.log(wider).var() == pytest.approx(np.log(plain).var() + sampling, rel=0.05)
    boot.save(file := io.BytesIO())
    file.seek(0)
    opened = ms.load(file).simulate_paths(1, 3000, rng=0).trajectories(age=80)[2013]
    assert opened.equals(wider)


def test_the_trend_alone_keeps_the_ratio_that_was_fitted_on_a_fading_shock(nation, later):
    shock = nation.fit_dynamics(outliers=[2005], half_life=3)
    res = ms.Relative(later, nation.refit(nation.model.mortality_data, dynamics=shock), "1").fit()
    for each in (res, ms.joint({"book": res, "nation": res.reference})["book"]):
        trend = each._source(SimulationOptions(shocks=False)).central()
        far = trend.surface(np.array([60]))[:, 0, 0]
        assert far == pytest.approx(each.forecast(60).iloc[:, -1].to_numpy(), rel=1e-5)


def test_values_start_after_the_books_own_data(book, nation):
    members = ms.Portfolio(pd.DataFrame({"age": [70, 95], "pension": [1.0, 1.0]}))
    best = book.annuity(70, year=2013) + book.annuity(95, year=2013)
    assert members.value(book) == pytest.approx(best)
    with pytest.warns(match="cannot reach"):
        capital = ms.one_year_var(book, members, repetitions=10, rng=0)
    assert capital.best_estimate == pytest.approx(best)
    assert capital.values.mean() == pytest.approx(best, rel=0.005)
    given = book.paths_from(nation.forecast(20, "kappa1").to_numpy()[None]).rates("m")
    assert given[0, :25] == pytest.approx(book.forecast(13).to_numpy()[:25], rel=0.02)


def test_a_stated_basis_gives_the_plain_actual_to_expected_ratio(nation, later):
    rates = nation.fitted_rates()[2005]
    res = ms.Relative(later, ms.Basis(rates, 2005, 0.02, quantity="m"), static="1").fit()
    expected = (np.outer(rates, 0.98 ** np.arange(1, 8)) * later.exposures).sum().sum()
    actual = later.deaths.sum().sum()
    assert np.exp(res.params.item()) == pytest.approx(actual / expected)
    assert res.bse.item() == pytest.approx(actual**-0.5)


def test_outliers_reach_the_book_and_its_reference(nation, scheme):
    res, years = ms.Relative(scheme, nation, period="1").fit(), [2005, 2012]
    calm = nation.refit(nation.model.mortality_data, outliers=[2005])
    by_hand = ms.Relative(scheme, calm, period="1").fit()
    passed = by_hand.annuity(70, dynamics=by_hand.fit_dynamics(outliers=years))
    assert abs(passed - res.annuity(70)) > 0.01
    assert res.refit(scheme, outliers=years).annuity(70) == pytest.approx(passed)


def test_joint_books_on_rates_alone_are_bootstrapped(held, scheme, later):
    books = {n: ms.Relative(d, held, "1").fit() for n, d in {"a": scheme, "b": later}.items()}
    boot = ms.joint(books).bootstrap(4, rng=0)
    assert boot.fits["a"].reference is held
    assert boot.fits["a"].params.std().item() > 0


def test_refusals(book, nation, later):
    data = nation.model.mortality_data
    needy = ms.LeeCarter(data, offset=np.zeros(data.deaths.shape)).fit()
    with pytest.raises(ms.DataError, match="Select the book's years up to 2005"):
        ms.Relative(later, needy)
    with pytest.raises(ValueError, match="go beyond its reference's"):
        book.annuity_quantiles(70, method="lower")
