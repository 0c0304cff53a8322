"""JSON-stat as Eurostat and PxWeb serve it, with made-up numbers."""

import json

import numpy as np
import pytest

import mortstat as ms

DEATHS = 10 + np.arange(24).reshape(2, 3, 2, 2)  # sex, age, place, year
EUROSTAT = {
    "sex": ("Sex", {"M": "Males", "F": "Females"}),
    "age": ("Age class", {"TOTAL": "Total", "Y98": "98 years", "Y_OPEN": "Open-ended age class"}),
    "geo": ("Geopolitical entity (reporting)", {"AA": "Aland", "BB": "Borduria"}),
    "time": ("Time", {"2019": "2019", "2020": "2020"}),
}
PXWEB = {
    "C01": ("kön", {"1": "män", "2": "kvinnor"}),
    "C02": ("ålder", {"0": "totalt ålder", "1": "98 år", "2": "99+ år"}),
    "Region": ("region", {"01": "Aland", "02": "Borduria"}),
    "Tid": ("år", {"0": "2019", "1": "2020"}),
}


def dataset(values, dimensions=EUROSTAT, version=2, **more):
    described = {
        # The positions give the order, and the order of the keys does not.
        key: {
            "label": title,
            "category": {
                "index": dict(reversed([(c, i) for i, c in enumerate(held)])),
                "label": held,
            },
        }
        for key, (title, held) in dimensions.items()
    }
    shape = {"id": list(dimensions), "size": [len(held) for _, held in dimensions.values()]}
    found = {"dimension": described | shape} if version == 1 else {"dimension": described} | shape
    return found | {"value": np.ravel(values).tolist()} | more


@pytest.fixture
def read(write):
    def read(died, lived=None, sex="female", **options):
        paths = [write(f"{i}.json", json.dumps(e)) for i, e in enumerate([died, lived]) if e]
        return ms.read_table(*paths, sex=sex, **options)

    return read


@pytest.mark.parametrize(
    ("dimensions", "where"),
    [
        (EUROSTAT, {"geo": "BB"}),
        (EUROSTAT, {"geo": "Borduria", "sex": "F"}),
        (EUROSTAT, {"Geopolitical entity (reporting)": "BB"}),
        (PXWEB, {"region": "02"}),
        (PXWEB, {"Region": "borduria"}),
    ],
)
def test_a_code_or_a_label_chooses(read, dimensions, where):
    data = read(dataset(DEATHS, dimensions), dataset(DEATHS + 70, dimensions), where=where)
    assert (list(data.ages), list(data.years), data.grid.open_ended) == (
        [98, 99],
        [2019, 2020],
        True,
    )
    np.testing.assert_array_equal(data.deaths, DEATHS[1, 1:, 1])
    np.testing.assert_array_equal(data.exposures, DEATHS[1, 1:, 1] + 70)


def test_a_bundle_of_version_1(read):
    bundle = {"deaths": dataset(DEATHS, version=1), "exposures": dataset(DEATHS + 70, version=1)}
    np.testing.assert_array_equal(read(bundle, where={"geo": "AA"}).deaths, DEATHS[1, 1:, 0])


def test_both_measures_in_one_dataset(read):
    measure = {"ContentsCode": ("contents", {"BE01": "Deaths", "BE02": "Mean population"})}
    data = read(dataset([DEATHS, DEATHS + 70], measure | PXWEB), where={"region": "01"})
    np.testing.assert_array_equal(data.exposures - data.deaths, 70)


def test_sparse_values_are_missing_and_a_dash_may_be_zero(read):
    died, lived = dataset(DEATHS, PXWEB, status={"23": "-", "18": "p"}), dataset(DEATHS + 70, PXWEB)
    died["value"] = {str(at): v for at, v in enumerate(died["value"]) if at not in (19, 23)}
    data = read(died, lived, where={"region": "02"}, labels={"-": 0})
    np.testing.assert_array_equal(data.deaths, [[28, np.nan], [32, 0]])


def test_the_title_dates_a_population(read):
    lived = dataset(DEATHS + 70, label="Population on 1 January by age and sex")
    with pytest.warns(ms.DataWarning, match="populations on 1 January"):
        read(dataset(DEATHS), lived, where={"geo": "AA"})


def test_an_odd_code_does_not_hide_a_total(read):
    odd = EUROSTAT | {"sex": ("Sex", {"-": "Both sexes", "2": "Female"})}
    odd["age"] = ("Age Group", {"-": "All ages", "200": "98 years", "205": "99 years and over"})
    odd = {f"C0{i}" if i < 2 else key: each for i, (key, each) in enumerate(odd.items())}
    data = read(dataset(DEATHS, odd), dataset(DEATHS + 70, odd), "total", where={"geo": "AA"})
    np.testing.assert_array_equal(data.deaths, DEATHS[0, 1:, 0])


@pytest.mark.parametrize(
    ("died", "cause"),
    [
        (dataset(DEATHS[0]), "do not fit its sizes"),
        (dataset(DEATHS, value={"24": 1}), "damaged"),
        ({"error": "Too many cells"}, "not JSON-stat"),
        (dataset(DEATHS), "Choose one, as in where="),
    ],
)
def test_faults_are_named(read, died, cause):
    with pytest.raises(ms.DataError, match=cause):
        read(died, dataset(DEATHS + 70))
