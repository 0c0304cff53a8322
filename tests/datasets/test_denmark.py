import pandas as pd
import pytest

import mortstat as ms


@pytest.mark.parametrize(
    ("sex", "infant_deaths", "person_years"), [("male", 459, 35_963), ("female", 303, 34_383)]
)
def test_matches_the_source(sex, infant_deaths, person_years):
    data = ms.datasets.load_denmark(sex)
    assert list(data.ages) == list(range(99))
    assert list(data.years) == list(range(1974, 2013))
    assert data.deaths.loc[0, 1974] == infant_deaths
    # Epi's own risk time comes from Lexis triangles, so it is close but not equal.
    assert data.exposures.loc[0, 1974] == pytest.approx(person_years, rel=0.01)
    assert data.rates.notna().all(axis=None)
    assert "Statistics Denmark" in data.notes[0]


def test_men_die_sooner_and_the_total_is_the_sum():
    male, female, total = map(ms.datasets.load_denmark, ("male", "female", "total"))
    assert (male.rates.loc[60:85] > female.rates.loc[60:85]).all(axis=None)
    pd.testing.assert_frame_equal(total.deaths, male.deaths + female.deaths)
    pd.testing.assert_frame_equal(total.exposures, male.exposures + female.exposures)


def test_unknown_sex():
    with pytest.raises(ValueError, match="'male', 'female', 'total'"):
        ms.datasets.load_denmark("mael")
