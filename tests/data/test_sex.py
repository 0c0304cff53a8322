"""The sex that a population's label tells."""

import pytest

import mortstat as ms
from mortstat.data.sex import sex_of


@pytest.mark.parametrize(
    ("label", "sex"),
    [
        ("Denmark, female", "female"),
        ("Danish men", "male"),
        ("Scheme, males", "male"),
        ("Women, 2019 study", "female"),
        ("Isle of Man, female", "female"),
        ("Isle of Man", None),
        ("Male, total", None),
        ("Men and women", None),
        ("Plan F", None),
        ("", None),
    ],
)
def test_the_label_tells_the_sex(label, sex):
    assert sex_of(ms.MortalityData([[1]], [[100]], ages=[65], years=[2000], label=label)) == sex


def test_the_sex_outlasts_selection_and_grouping(denmark):
    assert sex_of(denmark.select(years=(2000, None)).group(top=90)) == "male"
