"""SDMX-CSV in its several forms, and the early refusal of a large file that repeats itself."""

import io
import itertools

import numpy as np
import pytest

import mortstat as ms
from mortstat.data.readers.formats import sheets

DIMENSIONS = {
    ("MEASURE", "Measure"): [
        ("4", "Deaths"),
        ("12", "Age-specific death rate"),
        ("13", "Population"),
    ],
    ("SEX", "Sex"): [("3", "Persons"), ("1", "Males"), ("2", "Females")],
    ("AGE", "Age"): [
        ("TOT", "All ages"),
        ("6064", "60-64"),
        ("7", "65-69"),
        ("70OV", "70 and over"),
    ],
    ("REGION", "Region"): [("1", "North"), ("2", "South")],
}
YEARS = range(2005, 2019)


def sdmx(version, thousands=False):
    def cells(pairs):
        return [": ".join(p) for p in pairs] if version == 1 else [c for p in pairs for c in p]

    lead = (
        ["DATAFLOW"] if version == 1 else ["STRUCTURE", "STRUCTURE_ID", "STRUCTURE_NAME", "ACTION"]
    )
    rest = (
        ["OBS_VALUE", "UNIT_MULT"]
        if version == 1
        else ["OBS_VALUE", "Observation value", "UNIT_MULT", ""]
    )
    lines = [[*lead, *cells([*DIMENSIONS, ("TIME_PERIOD", "Time period")]), *rest]]
    for *keys, year in itertools.product(*DIMENSIONS.values(), YEARS):
        measure, sex, age, region = (
            list(d).index(k) for d, k in zip(DIMENSIONS.values(), keys, strict=True)
        )
        value = [1000 + 100 * sex + 10 * age + region, 7.5, 80_500 + 1000 * region][measure]
        power = 3 if thousands and measure == 2 else 0
        own = [year, value / 10**power if power else value, power]
        own = own if version == 1 else [cell for each in own for cell in (each, "")]
        lines.append(["XX:DEATHS(1.0)"] * len(lead) + cells(keys) + own)
    return "\n".join(",".join(map(str, line)) for line in lines)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("where", "case", "thousands"),
    [
        ({"REGION": "South"}, str, False),
        ({"Region": 2}, str.upper, True),
        ({"REGION: Region": "2: South"}, str.lower, False),
    ],
)
def test_codes_and_labels(version, where, case, thousands):
    data = ms.read_table(io.StringIO(case(sdmx(version, thousands))), sex="male", where=where)
    assert (data.ages.tolist(), data.years.tolist()) == ([60, 65, 70], list(YEARS))
    assert data.grid.open_ended
    np.testing.assert_array_equal(data.deaths[2018], [1111, 1121, 1131])
    np.testing.assert_array_equal(data.exposures, 81_500)


@pytest.mark.parametrize(
    ("heading", "joint"),
    [
        (
            "DATAFLOW,sex:Sex,age:Age class,geo:Place,TIME_PERIOD:Time,OBS_VALUE:Observation value",
            ":",
        ),
        ("FLOW,SEX,Sex,AGE,Age,GEO,Place,TIME,Time,Value", ","),
    ],
)
def test_two_files_with_leading_totals(heading, joint):
    ages = ["TOTAL|Total", "1|Less than 1 year", "Y1|1 year", "Y_OPEN|Open-ended age class"]
    if joint == ":":
        ages[1] = "Y_LT1|Less than 1 year"

    def file(base):
        rows = [
            f"X,M|Males,{a},DK|Denmark,{y}|{y},{base + i}"
            for i, a in enumerate(ages)
            for y in YEARS
        ]
        return io.StringIO("\n".join([heading, *rows]).replace("|", joint))

    data = ms.read_table(file(1000), file(900_000), where={"geo": "DK"})
    assert data.deaths[2018].to_dict() == {0: 1001, 1: 1002, 2: 1003}
    assert data.grid.open_ended


def test_the_advice_names_only_what_is_to_be_chosen():
    with pytest.raises(ms.DataError, match=r"where=\{'REGION: Region': '1: North'\}"):
        ms.read_table(io.StringIO(sdmx(1)), sex="male")


def test_a_large_file_is_refused_at_its_first_repeated_row(monkeypatch):
    monkeypatch.setattr(sheets, "LARGE_BYTES", 1000)
    sizes, split = [], sheets._parsed
    monkeypatch.setattr(sheets, "_parsed", lambda *a: sizes.append(len(a[0])) or split(*a))
    text = "year,age,deaths,pop\n" + "2000,60,5,100\n2000,61,6,100\n" * 500
    with pytest.raises(ms.DataError, match="row 4 is a duplicate of row 2"):
        ms.read_table(io.StringIO(text))
    assert max(sizes) < len(text) / 10
    text = "year,age,deaths,qx,pop,region\n" + "2000,60,5,.1,100,A\n2000,60,5,.1,100,B\n" * 500
    for read in (ms.read_table, ms.read_life_table):
        with pytest.raises(ms.DataError, match="'A', 'B' in the first rows"):
            read(io.StringIO(text))
    assert max(sizes) < len(text) / 10


def test_a_large_file_may_name_its_measures_late(monkeypatch):
    monkeypatch.setattr(sheets, "LARGE_BYTES", 1000)
    cells = [(year, age) for year in range(1980, 2000) for age in range(60, 70)]
    counts = {"Marriages": 1, "Divorces": 1, "Deaths": 20}
    lines = [f"{y},{a},{name},{n}" for y, a in cells for name, n in counts.items()]
    lines += [f"{y},{a},Population,1000" for y, a in cells]
    data = ms.read_table(io.StringIO("\n".join(["year,age,measure,value", *lines])))
    assert (data.rates == 0.02).all().all()
