"""Hedges against statsmodels' regression and brute force, and basis risk."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mortstat as ms


@pytest.fixture(scope="module")
def case(denmark):
    paths = ms.CBD(denmark).fit().simulate_paths(20, 40, rng=0)
    forwards = [paths.k_forward("kappa1", 2022), paths.q_forward(85, 2032)]
    return paths.annuity(65), pd.concat(forwards, axis=1)


def test_against_regressions(case):
    liability, forwards = case
    found, design = ms.hedge(liability, forwards), sm.add_constant(forwards)
    whole = sm.OLS(liability, design).fit()
    assert_allclose(found.notionals, whole.params.iloc[1:])
    centred = forwards - forwards.mean()
    cost = forwards.mean() @ found.notionals
    left = [
        liability[i]
        - cost
        - centred.loc[i] @ sm.OLS(liability.drop(i), design.drop(i)).fit().params[1:]
        for i in liability.index
    ]
    assert_allclose(found.hedged, left)
    assert_allclose(found.effectiveness, 1 - np.var(left) / np.var(liability))
    assert found.effectiveness < whole.rsquared


def test_noise_hedges_nothing(case):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 6)))
    assert ms.hedge(case[0], noise).effectiveness < 0


def test_summary_plot_and_saving(case):
    found = ms.hedge(*case)
    assert f"{found.effectiveness:.1%}" in str(found.summary())
    widths = [np.ptp(each.get_data().edges) for each in found.plot().axes[0].patches]
    assert_allclose(widths, [np.ptp(found.liability), np.ptp(found.hedged)], rtol=0.01)
    found.save(file := io.BytesIO())
    assert str(ms.load(io.BytesIO(file.getvalue())).summary()) == str(found.summary())


def test_refusals(case):
    liability, forwards = case
    for arguments, message in [
        ((12.0, forwards), "one value for each path"),
        ((liability, forwards[:30]), "same paths"),
        ((liability, []), "is empty"),
        ((liability.mask(liability.index == 3), forwards), "on path 3"),
        ((liability, forwards.assign(twice=2 * forwards.iloc[:, 0])), "'twice'"),
        ((liability, forwards.assign(still=0.1)), "'still'"),
        ((liability[:10], forwards[:10]), "at least 15 paths"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.hedge(*arguments)


def test_basis_risk(denmark):
    reference = ms.CBD(denmark).fit()
    women = ms.datasets.load_denmark("female").select(ages=(60, 98))
    both = ms.joint({"men": reference, "book": ms.Relative(women, reference, period="1").fit()})
    paths = both.simulate_paths(20, 1000, rng=0)
    forwards = [paths["men"].s_forward(1948, year) for year in (2027, 2037)]
    frame = pd.DataFrame({"age": [65], "pension": [1]})
    men, book = (ms.Portfolio(frame.assign(population=name)) for name in ("men", "book"))
    assert_allclose(book.value(paths), paths["book"].annuity(65))
    own, basis = (ms.hedge(each.value(paths), forwards).effectiveness for each in (men, book))
    assert 0.1 < basis < own - 0.01


@pytest.mark.parametrize(("count", "beyond"), [(100, "none"), (1000, "only 5"), (2000, None)])
def test_the_summary_says_when_few_paths_lie_in_the_tail(count, beyond):
    payoff, noise = map(pd.Series, np.random.default_rng(0).normal(size=(2, count)))
    notes = ms.hedge(payoff + noise, payoff).summary().notes[1:]
    expected = [f"The tail beyond 99.5% holds {beyond} of the {count:,} paths"] * bool(beyond)
    assert [note.partition(", so")[0] for note in notes] == expected


def test_the_same_forward_on_each_sex_has_its_own_label():
    data = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 98)) for sex in ("male", "female")}
    paths = ms.joint({sex: ms.CBD(each).fit() for sex, each in data.items()}).simulate_paths(
        10, 50, rng=0
    )
    forwards = [paths[sex].q_forward(75, 2022) for sex in data]
    forwards.append(paths["male"].q_forward(85, 2022))
    liability = 2 * forwards[0] + 3 * forwards[1] + 4 * forwards[2]
    named = {"q(75, 2022) [Denmark, male]": 2, "q(75, 2022) [Denmark, female]": 3, "q(85, 2022)": 4}
    assert ms.hedge(liability, forwards).notionals.to_dict() == pytest.approx(named)
    found = ms.hedge(liability, pd.concat(forwards, axis=1)).notionals
    assert list(found.index) == ["q(75, 2022) [1]", "q(75, 2022) [2]", "q(85, 2022)"]
