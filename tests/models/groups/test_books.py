"""A book on top of its reference."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms

M5 = {"static": False, "period": "1 + center(age)"}


@pytest.fixture(scope="module")
def nation(both):
    return ms.LeeCarter(both["male"]).fit()


@pytest.fixture(scope="module")
def scheme(both, thinned):
    return thinned(both["male"].select(ages=(65, 90), years=(1998, 2012)), 0.05)


def test_a_level_is_the_ratio_of_actual_to_expected_deaths(both, nation, thinned):
    tiny = thinned(both["male"].select(ages=(65, 90), years=(2005, 2010)), 0.001)
    assert (tiny.deaths == 0).mean(axis=None) > 0.3
    res = ms.Relative(tiny, nation, static="1").fit()
    ratio = tiny.deaths.sum().sum() / (tiny.exposures * nation.fitted_rates()).sum().sum()
    assert np.exp(res.params.item()) == pytest.approx(ratio)
    # The book ends in 2010, so the reference's next two years are known.
    book = res.simulate_paths(6, 30, rng=0).trajectories(age=70)
    above = nation.simulate_paths(4, 30, rng=0).trajectories(age=70)
    assert book.loc[:, 2013:].to_numpy() == pytest.approx(ratio * above.to_numpy())
    assert book[2012].to_numpy() == pytest.approx(ratio * nation.fitted_rates().loc[70, 2012])


def test_simulated_data_give_back_the_parameters(both, nation):
    rng, data = np.random.default_rng(0), both["male"]
    kappa, alpha = rng.normal(0, 2, 39), np.linspace(-0.3, 0, 39)
    kappa -= kappa.mean()
    gap = alpha[:, None] + np.outer(nation.age_effects["beta1"], kappa)
    deaths = rng.poisson(data.exposures * nation.fitted_rates() * np.exp(gap))
    book = ms.MortalityData(data.deaths * 0 + deaths, data.exposures)
    res = ms.Relative(book, nation, period="shared()").fit()
    assert ((res.params - np.append(alpha, kappa)) / res.bse).std() == pytest.approx(1, abs=0.2)


def test_a_books_risk_is_its_references_and_its_own(nation, scheme):
    res = ms.Relative(scheme, nation, static="1", period="shared()").fit()
    paths = ms.joint({"book": res, "nation": nation}).simulate_paths(10, 20_000, rng=0)
    book, above = (np.log(paths[name].trajectories(age=70)[2022]) for name in paths)
    process, loading = res.fit_dynamics().period, nation.age_effects["beta1"][70]
    own = loading**2 * process.sigma.iloc[0, 0] * (process.ar.item() ** (2 * np.arange(10))).sum()
    assert (book - above).var() == pytest.approx(own, rel=0.03)
    assert abs((book - above).corr(above)) < 0.03
    alone = res.simulate_paths(10, 20_000, rng=0).trajectories(age=70)[2022]
    assert np.log(alone).to_numpy() == pytest.approx(book.to_numpy())
    exact = res.annuity_quantiles(70, basis="period", year=2022, method="lower")
    simulated = res.annuity_quantiles(70, basis="period", year=2022, repetitions=20_000, rng=0)
    assert exact.to_numpy() == pytest.approx(simulated.to_numpy(), abs=0.02)


def test_two_books_share_their_references_joint_draw(both, li_lee):
    nations = {sex: ms.LeeCarter(data).fit() for sex, data in both.items()}
    for references, group in ((nations, ms.joint(nations)), (li_lee, li_lee)):
        books = {s: ms.Relative(both[s].select(ages=(70, 80)), references[s]).fit() for s in both}
        ours, theirs = (each.simulate_paths(5, 20, rng=0) for each in (ms.joint(books), group))
        for sex in both:
            ratios = ours[sex].trajectories(age=75) / theirs[sex].trajectories(age=75)
            assert np.ptp(ratios.to_numpy()) < 1e-12


def test_the_bootstrap_carries_both_stages(few):
    # Book and reference are of one size, so the reference's noise is half of that in their ratio.
    reference = ms.CBD(few["male"], link="log").fit()
    res = ms.Relative(few["female"], reference, static="1").fit()
    boot = res.bootstrap(300, rng=0)
    men, women = (data.deaths.sum().sum() for data in few.values())
    assert res.bse.item() == pytest.approx(women**-0.5)
    assert boot.bse.item() == pytest.approx(np.sqrt(1 / men + 1 / women), rel=0.12)
    # Each replicate is paired with its own reference, so that noise cancels in the book's rates.
    paths = ms.joint({"book": boot, "reference": reference}).simulate_paths(1, 300, rng=0)
    ratios = paths["book"].trajectories(age=72) / paths["reference"].trajectories(age=72)
    assert np.log(ratios[2013]).to_numpy() == pytest.approx(boot.params.iloc[:, 0].to_numpy())
    assert (
        boot.params.iloc[:, 0].corr(boot.reference.params.filter(like="kappa1").mean(axis=1)) < -0.5
    )


def test_outliers_reach_the_reference(both, scheme):
    shock = np.where(both["male"].years == 2012, 1.4, 1)
    reference = ms.LeeCarter(
        ms.MortalityData(both["male"].deaths * shock, both["male"].exposures)
    ).fit()
    res = ms.Relative(scheme, reference, static="1", period="1").fit()
    dynamics = res.fit_dynamics(outliers="auto")
    assert dynamics.outliers == dynamics.reference.outliers == [2012]
    expected = res.forecast(3, dynamics=dynamics)
    assert res.refit(scheme, dynamics=dynamics).forecast(3).equals(expected)
    joined = ms.joint({"book": res, "reference": reference})
    again = joined["book"].forecast(3, dynamics=joined.fit_dynamics(outliers="auto"))
    assert again.to_numpy() == pytest.approx(expected.to_numpy())


def test_books_are_saved_and_refitted(both, scheme):
    reference = ms.M7(both["male"], clip=3).fit()
    res = ms.Relative(scheme, reference, **M5).fit()
    assert res.model.link == "logit"
    for thing in (res, res.bootstrap(3, rng=0)):
        thing.save(file := io.BytesIO())
        before, after = (
            each.simulate_paths(20, 6, rng=0).rates()
            for each in (thing, ms.load(io.BytesIO(file.getvalue())))
        )
        assert after == pytest.approx(before)
    part = scheme.select(ages=(70, 85), years=(2000, 2012))
    assert res.refit(part).llf == ms.Relative(part, reference, **M5).fit().llf
    short = {
        "book": scheme.select(years=(None, 2010)),
        "all": both["male"].select(years=(None, 2010)),
    }
    moved = ms.joint({"book": res, "all": reference}).refit(short)
    assert moved.fits["book"].reference is moved.fits["all"]


def test_an_open_group_is_left_out_of_terms_that_are_functions_of_age(both, nation):
    book, whole = (
        ms.MortalityData(data.deaths, data.exposures, open_ended=True)
        for data in (both["female"], both["male"])
    )
    reference = ms.LeeCarter(whole).fit()
    assert ms.Relative(book, reference, period="shared()").mortality_data.grid.open_ended
    for under, terms in ((reference, M5), (nation, {})):
        with pytest.warns(ms.DataWarning, match=r"open group 98\+"):
            assert ms.Relative(book, under, **terms).mortality_data.ages[-1] == 97


def test_refusals(both, nation, scheme, li_lee):
    with pytest.warns(ConvergenceWarning):
        stopped = ms.LeeCarter(both["male"]).fit(maxiter=0)
    short = ms.CBD(both["male"].select(ages=(70, 98), years=(None, 2010))).fit()
    recent = ms.CBD(both["male"].select(years=(2000, None))).fit()
    empty = ms.MortalityData(scheme.deaths * 0, scheme.exposures)
    for call, message in [
        (lambda: ms.Relative(scheme, stopped), "reference did not converge"),
        (lambda: ms.Relative(scheme, both["male"]), "Give a fit"),
        (lambda: ms.Relative(scheme, li_lee), r"reference\['male'\]"),
        (lambda: ms.Relative(scheme, short), "ages 65–69, which the reference lacks"),
        (lambda: ms.Relative(scheme, recent), "years 1998–1999, which the reference lacks"),
        (lambda: ms.Relative(empty, nation), "The book has no deaths"),
        (lambda: ms.Relative(scheme, li_lee["male"], period="shared()"), "loadings of its own"),
        (lambda: ms.Relative(scheme, nation).fit().fit_dynamics((0, 1, 0)), "no period index"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_shock_that_only_the_reference_can_see_is_found(both, scheme):
    shock = np.where(both["male"].years == 2012, 1.2, 1)
    nation = ms.MortalityData(both["male"].deaths * shock, both["male"].exposures)
    res = ms.Relative(scheme, ms.LeeCarter(nation).fit(), static="1").fit()
    for each in (res, ms.joint({"a": res, "b": ms.LeeCarter(both["female"]).fit()})["a"]):
        assert each.check_forecast().findings[0].startswith("Its reference: It starts from 2012")
        assert each.check_forecast(each.fit_dynamics(outliers="auto")).ok


@pytest.mark.parametrize("make", [ms.ensemble, lambda data: ms.APCI(data).fit()])
def test_any_forecaster_can_be_the_reference(both, scheme, make):
    reference = make(both["male"])
    res = ms.Relative(scheme, reference, static="1", link="log").fit()
    paths = ms.joint({"book": res, "all": reference}).simulate_paths(5, 30, rng=0)
    ratios = paths["book"].trajectories(age=70) / paths["all"].trajectories(age=70)
    assert ratios.to_numpy() == pytest.approx(np.exp(res.params.item()))


def to_2021(data, shocks):
    """The same counts, relabelled to end in 2021, with the deaths of some years multiplied."""
    deaths, exposures = (x.rename(columns=lambda y: y + 9) for x in (data.deaths, data.exposures))
    return ms.MortalityData(deaths * [shocks.get(year, 1) for year in deaths], exposures)


@pytest.fixture(scope="module")
def pandemic(both):
    return to_2021(both["male"], {2020: 1.15, 2021: 1.12})


@pytest.fixture(scope="module")
def calm_reference(pandemic):
    return ms.ensemble(pandemic)


@pytest.mark.parametrize("period", [None, "1"])
def test_a_shock_that_the_reference_passes_over_is_no_alarm(
    pandemic, calm_reference, thinned, period
):
    recent = pandemic.select(ages=(60, 95), years=(2012, 2021))
    books = {
        str(seed): ms.Relative(thinned(recent, 0.005, seed), calm_reference, "1", period).fit()
        for seed in range(8)
    }
    assert [book.check_forecast().findings for book in books.values()] == [[]] * 8
    assert ms.joint(books).check_forecast().ok


def test_a_book_hears_of_its_references_shock_once(pandemic, thinned):
    nation = ms.LeeCarter(pandemic).fit()
    book = ms.Relative(thinned(pandemic.select(years=(2012, 2021)), 0.05), nation, "1").fit()
    group = ms.joint({"book": book, "nation": nation})
    for each in (book, book.bootstrap(3, rng=0), group["book"]):
        (finding,) = each.check_forecast().findings
        assert finding.startswith("Its reference: It starts from 2021")
        assert each.check_forecast(each.fit_dynamics(outliers="auto")).ok
    assert [each[:22] for each in group.check_forecast().findings] == ["nation: It starts from"]


def test_a_books_own_shock_is_found_and_each_remedy_works(both, calm_reference, thinned):
    harder = to_2021(both["male"].select(years=(1998, 2012)), {2020: 1.6, 2021: 1.6})
    data = thinned(harder, 0.2)
    book = ms.Relative(data, calm_reference, "1", "1").fit()
    (finding,) = book.check_forecast().findings
    assert re.search(r"in 2020–2021, .* raises its later rates .*outliers='auto'", finding)
    dynamics = book.fit_dynamics(outliers="auto")
    assert book.check_forecast(dynamics).ok
    # The book is a sample of the nation in every other year.
    assert book.annuity(65, dynamics=dynamics) == pytest.approx(calm_reference.annuity(65), 0.005)

    weights = data.deaths * 0 + (data.years < 2020)
    level = ms.Relative(data, calm_reference, "1", weights=weights).fit()
    assert "a weight of 0" in ms.joint({"a": book, "b": level}).check_forecast().findings[0]
    mended = ms.Relative(data, calm_reference, "1", "1", weights=weights).fit()
    assert ms.joint({"a": mended, "b": level}).check_forecast().ok


def test_a_shock_in_a_books_level_is_found_whatever_the_dynamics(pandemic, calm_reference, thinned):
    recent = pandemic.select(years=(2012, 2021))
    harder = recent.deaths * np.where(recent.years < 2020, 1, 1.3)
    data = thinned(ms.MortalityData(harder, recent.exposures), 0.2)
    book = ms.Relative(data, calm_reference, "1").fit()
    mended = ms.Relative(data, calm_reference, "1", weights=harder * 0 + (data.years < 2020)).fit()
    rise = np.expm1(book.params.item() - mended.params.item())
    for dynamics in (None, book.fit_dynamics(outliers="auto")):
        (finding,) = book.check_forecast(dynamics).findings
        assert f"raises its later rates by {rise:.1%}. Give those years a weight of 0" in finding
    assert "a weight of 0" in book.check_forecast(jump_off="actual").findings[0]
    assert mended.check_forecast().ok
    assert mended.check_forecast(jump_off="actual").ok


def test_a_shock_in_the_jump_off_alone_is_mended_by_leaving_it_out(both, nation):
    data = both["male"]
    shocked = ms.MortalityData(data.deaths * (1 + 0.3 * (data.years == 2012)), data.exposures)
    book = ms.Relative(shocked, nation, "1").fit()
    assert "Leave out jump_off" in book.check_forecast(jump_off="actual").findings[0]
    assert book.check_forecast().ok


@pytest.mark.parametrize(("first", "remedy"), [(2018, "a weight of 0"), (2020, "Put the book on")])
def test_a_thin_book_hears_of_a_shock_that_its_reference_was_not_fitted_to(
    pandemic, thinned, first, remedy
):
    nation = ms.LeeCarter(pandemic, weights=pandemic.deaths * 0 + (pandemic.years < 2020)).fit()
    assert nation.check_forecast().ok
    book = ms.Relative(thinned(pandemic.select(years=(first, 2021)), 0.002), nation, "1").fit()
    (finding,) = book.check_forecast().findings
    assert re.search(f"in 2020–2021, .* raises its later rates .*{remedy}", finding)


@pytest.mark.parametrize("first", [2018, 2020])
def test_a_short_experience_is_not_measured_against_its_references_shock(both, thinned, first):
    nation = to_2021(both["male"], {2020: 1.3, 2021: 1.5})
    book = ms.Relative(thinned(nation.select(years=(first, 2021)), 0.2), ms.ensemble(nation), "1")
    assert book.fit().check_forecast().findings == []


def test_a_shock_of_the_book_alone_is_named_in_the_remedy(nation, scheme):
    shocked = ms.MortalityData(scheme.deaths * (1 + (scheme.years == 2012)), scheme.exposures)
    book = ms.Relative(shocked, nation, "1", "1").fit()
    for each in (book, ms.joint({"book": book, "nation": nation})):
        assert "fit_dynamics(outliers=[2012])" in each.check_forecast().findings[0]
        assert each.check_forecast(each.fit_dynamics(outliers=[2012])).ok


def test_a_book_is_never_told_to_use_the_ensemble(both, thinned, calm_reference, pandemic):
    wild = ms.Relative(thinned(both["female"], 0.05), ms.M6(both["female"]).fit(), "1").fit()
    recent = pandemic.select(years=(2005, 2021))
    tripled = ms.MortalityData(recent.deaths * (1 + 2 * (recent.years > 2014)), recent.exposures)
    stepped = ms.Relative(tripled, calm_reference, "1").fit()
    for book in (wild, stepped):
        for each in (book, ms.joint({"a": book, "b": book.reference})["a"]):
            findings = each.check_forecast().findings
            assert findings
            assert "mortstat.ensemble" not in " ".join(findings)


@pytest.mark.parametrize(
    "value",
    [
        lambda res, **year: res.annuity(70, **year),
        lambda res, **year: res.life_table(**year),
        lambda res, **year: res.life_expectancy_quantiles(70, repetitions=50, rng=0, **year),
        lambda res, **year: ms.Portfolio(pd.DataFrame({"age": [70], "pension": 1})).value(
            res, **year
        ),
    ],
)
def test_a_book_that_ends_early_says_its_date_once(nation, scheme, value):
    early = ms.Relative(scheme.select(years=(None, 2010)), nation, "1").fit()
    assert "year=2013" in early.summary().notes[-1]
    for res in (early, early.bootstrap(3, rng=0), ms.joint({"a": early, "b": nation})["a"]):
        dated = value(res, year=2011)
        with pytest.warns(ms.DataWarning, match="start of 2011, and its reference's as at 2013"):
            value(res)
        assert np.array_equal(value(res), dated)


@pytest.mark.parametrize("static", [True, "1"])
def test_the_remedy_for_lives_younger_than_the_experience_works(nation, scheme, static):
    members = ms.Portfolio(pd.DataFrame({"age": [61.5, 70], "pension": 1}))
    book = ms.Relative(scheme, nation, static).fit()
    with pytest.raises(ms.DataError, match=r"reindex\(range\(61, 91\), fill_value=0\)"):
        members.value(book)
    frames = (x.reindex(range(61, 91), fill_value=0) for x in (scheme.deaths, scheme.exposures))
    padded = ms.Relative(ms.MortalityData(*frames), nation, static).fit()
    assert padded.annuity(70) == pytest.approx(book.annuity(70))
    ratios = (padded.forecast(1) / nation.forecast(1))[2013]
    assert ratios[61] == pytest.approx(ratios[65])
    assert members.value(padded) > 2 * book.annuity(70)


def test_a_short_experience_does_not_cap_the_references_pace(hmd, thinned):
    nation = hmd("GBR_NP", "male", (60, 100), (1990, 2021))
    reference, recent = ms.ensemble(nation), nation.select(ages=(60, 95), years=(2012, 2021))
    books = (ms.Relative(thinned(recent, 0.008, seed), reference, "1").fit() for seed in range(40))
    assert [each for book in books for each in book.check_forecast().findings] == []
