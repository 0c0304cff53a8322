"""The WHO Mortality Database's layout, with made-up numbers."""

import numpy as np
import pytest

import mortstat as ms
from mortstat.data.readers.formats import sheets

AGES = np.arange(100)
PEOPLE = 10_000 - 95 * AGES
DEATHS = np.ceil(PEOPLE * 1e-4 * np.exp(0.08 * AGES)).astype(int)
# For each format, the number of each column that is filled and its first age.
SINGLE, FIVES = {2: 0, 3: 1, 4: 2, 5: 3, 6: 4}, {n: 5 * (n - 6) for n in range(7, 26)}
COLUMNS = {
    code: {
        n: age
        for n, age in (young | FIVES).items()
        if n <= last and (n < 7 or n % step == step - 1)
    }
    for code, young, last, step in [
        (0, SINGLE, 25, 1),
        (1, SINGLE, 23, 1),
        (2, {2: 0, 3: 1}, 23, 1),
        (3, SINGLE, 21, 1),
        (4, {2: 0, 3: 1}, 21, 1),
        (5, {2: 0, 3: 1}, 20, 1),
        (6, {2: 0, 3: 1}, 19, 1),
        (7, {2: 0, 3: 1}, 21, 2),
        (8, {2: 0, 3: 1}, 19, 2),
        (9, {}, 0, 1),
    ]
}
WHERE = {"Country": 4210, "Cause": "AAA"}


def counts(values, code, unknown=0):
    grouped = np.add.reduceat(values, list(COLUMNS[code].values())) if code < 9 else []
    held = {1: values.sum() + unknown, 26: unknown} | dict(zip(COLUMNS[code], grouped, strict=True))
    return ",".join(str(held.get(n, "")) for n in range(1, 27))


def died(year=2000, code=0, sex=1, cause="AAA", place="4210,,", unknown=0):
    values = DEATHS // (1 if (sex, cause) == (1, "AAA") else 2)
    return f"{place},{year},104,{cause},{sex},0{code},08,{counts(values, code, unknown)},1,,,"


@pytest.fixture
def read(write):
    def read(rows, code=0, sex="male", where=WHERE):
        names = [",".join(f"{name}{n}" for n in range(1, 27)) for name in ("Deaths", "Pop")]
        infants = ",".join(f"IM_Deaths{n}" for n in range(1, 5))
        header = f"Country,Admin1,SubDiv,Year,List,Cause,Sex,Frmat,IM_Frmat,{names[0]},{infants}"
        others = [died(cause="C50"), died(place="4080,,"), died(sex=2)]
        people = [f"Country,Admin1,SubDiv,Year,Sex,Frmat,{names[1]},Lb"] + [
            f"{country},,,{year},{each},0{code},{counts(PEOPLE, code)},9"
            for country in (4080, 4210)
            for year in {row.split(",")[3] for row in rows}
            for each in (1, 2)
        ]
        deaths = write("Morticd10_part1", "\n".join([header, *others, *rows]))
        return ms.read_table(deaths, write("pop", "\n".join(people)), sex, where=where)

    return read


def assert_groups(data, ages):
    assert (list(data.ages), data.grid.open_ended) == (ages, True)
    for found, values in (data.deaths, DEATHS), (data.exposures, PEOPLE):
        assert (np.add.reduceat(values, ages) == found.to_numpy().T).all()


@pytest.mark.parametrize("code", range(9))
def test_each_age_format(read, code):
    assert_groups(read([died(code=code)], code), list(COLUMNS[code].values()))


def test_deaths_and_population_in_different_formats(read):
    assert_groups(read([died(code=0)], 7), [0, 1, 5, 15, 25, 35, 45, 55, 65, 75])


def test_years_in_different_formats_share_their_groups(read):
    rows = [died(2000, 5), died(2001, 7)]
    with pytest.warns(ms.DataWarning, match="05 in 2000; 07 in 2001"):
        assert_groups(read(rows), [0, 1, 5, 15, 25, 35, 45, 55, 65])
    assert_groups(read(rows, where=WHERE | {"year": 2000}), [0, 1, *range(5, 75, 5)])


def test_the_sexes_have_codes(read):
    assert read([died()], sex="female").deaths.sum().sum() == (DEATHS // 2).sum()
    assert read([died()], sex=None, where=WHERE | {"Sex": 1}).deaths.sum().sum() == DEATHS.sum()
    assert read([died()], sex="total").deaths.sum().sum() == (DEATHS + DEATHS // 2).sum()


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        ([died(), died(sex=9)], "unknown sex"),
        ([died(unknown=7)], "unknown age"),
        ([died().replace(f",{DEATHS.sum()},", ",99999,")], "do not add up.*row 5"),
    ],
)
def test_what_is_left_out_is_warned_of(read, rows, doubt):
    with pytest.warns(ms.DataWarning, match=doubt):
        assert_groups(read(rows), list(COLUMNS[0].values()))


def test_a_year_with_no_ages_is_left_out(read):
    with pytest.warns(ms.DataWarning) as caught:
        assert list(read([died(), died(2001, 9)]).years) == [2000]
    assert any("(Frmat 09) in Morticd10_part1, in 2001" in str(w.message) for w in caught)


def test_the_country_its_part_and_the_cause_must_be_chosen(read):
    rows = [died(), died(2001, place="4210,,A30")]
    for where, name in ({}, "Country"), ({"Country": 4210}, "SubDiv"), (WHERE, "SubDiv"):
        with pytest.raises(ms.DataError, match=f"where={{'{name}'"):
            read(rows, where=where)
    with pytest.raises(ms.DataError, match="All causes are 'AAA'"):
        read([died()], where={"Country": 4210})
    data = read(rows, where=WHERE | {"SubDiv": "", "Year": 2000})
    assert_groups(data, list(COLUMNS[0].values()))


def test_a_whole_file_may_be_above_the_limit_on_cells(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_SHEET_CELLS", 6000)
    rows = [died(), *(died(cause=f"X{n}") for n in range(200))]
    assert_groups(read(rows), list(COLUMNS[0].values()))
