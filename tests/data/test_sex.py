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


@pytest.mark.parametrize(
    "names",
    [
        ("Sexe masculin", "Sexe féminin"),
        ("De sexe masculin", "De sexe féminin"),
        ("Sexo masculino", "Sexo femenino"),
        ("Sesso maschile", "Sesso femminile"),
        ("Männliches Geschlecht", "Weiblichen Geschlechts"),
        ("Płeć męska", "Płeć żeńska"),
        ("MALE SEX", "Gender - female"),
    ],
)
def test_a_sex_may_be_named_with_the_word_for_sex(write, names):
    rows = [f"2018;60;{name};{20 + i};5000" for i, name in enumerate(names)]
    path = write("a.csv", "\n".join(["annee;age;sexe;deces;population", *rows]))
    assert [ms.read_table(path, sex=s).deaths.iat[0, 0] for s in ("male", "female")] == [20, 21]
