import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortstat as ms
from mortstat.data.readers.any_file import read_any
from mortstat.data.readers.formats import sheets

LONG = "age,year,deaths,pop\n60,2000,5,1200\n61,2000,6,1100\n60,2001,7,1300\n61,2001,8,1400\n"
DIED = "age,2000,2001\n60,5,7\n61,6,8\n"
LIVED = "age,2000,2001\n60,1200,1300\n61,1100,1400\n"
SEXED = "age,year,sex,deaths,pop\n60,2000,m,5,100\n60,2000,f,3,200\n"


@pytest.fixture
def read(write):
    def read(*contents, **options):
        paths = [write(f"{name}.csv", text) for name, text in zip("ab", contents, strict=False)]
        return ms.read_table(*paths, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def save(contents):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, text in contents.items():
            sheet = book.create_sheet(title)
            for line in text.splitlines():
                sheet.append([int(cell) if cell.isdigit() else cell for cell in line.split(",")])
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def numbered(text):
    """As R's write.table writes a frame: row names, and a header one field short."""
    header, *rows = text.replace(",", " ").splitlines()
    return "\n".join([header, *(f'"{i}" {row}' for i, row in enumerate(rows, 1))])


@pytest.mark.parametrize(
    "contents",
    [
        [numbered(LONG)],
        [text.replace(",", " ").replace("age ", "") for text in (DIED, LIVED)],
        ['"60" "61"\n"2000" 5 6\n"2001" 7 8\n', LIVED.replace("2000,2001", "X2000,X2001")],
        [LONG.replace("\n", ",\n").replace("pop,", "pop")],
        [re.sub(r"(?m)^(6.),", r"\1 years,", LONG).replace(",", "   ")],
        ['"Stray quote\n' + LONG],
        [LONG.replace("deaths", '"Deaths\n(number)"')],
        [LONG.replace("60,2001", "age,year,deaths,pop\n60,2001")],
        [LONG.replace(",2000,", ",2000-07-01,").replace(",2001,", ",mid-2001,")],
        ["year,age,d,e\n2000,60,5,1200\n,61,6,1100\n2001,60,7,1300\n,61,8,1400\n"],
        [re.sub(r",1(\d00)", r",1.\1", LONG).replace(",", ";")],
        [DIED, re.sub(r"\t1(\d00)", r"\t1,\1", LIVED.replace(",", "\t"))],
        ["2001,2000,age\n7,5,60\n8,6,61\n", LIVED],
        ["age,2000,2001*,Total\n60,5,7,12\n61,6,8,14\n60,Revised in May\n", LIVED],
        ["age,year,value\n60,2000,5\n61,2000,6\n60,2001,7\n61,2001,8\n", LIVED],
        [LONG, LONG],
        [re.sub(r"\d+", lambda m: f"{int(m[0]):.3e}", LONG).replace(",", ";")],
    ],
    ids=range(17),
)
def test_forms(contents, read):
    data = read(*contents)
    assert data.deaths.to_dict() == {2000: {60: 5, 61: 6}, 2001: {60: 7, 61: 8}}
    np.testing.assert_array_equal(data.exposures, [[1200, 1300], [1100, 1400]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("61,2001", "61,2000", "row 5 is a duplicate of row 3"),
        (",6,", ",six,", "row 3, column 'deaths': 'six' is not a number"),
        (",6,", ",-,", "row 3.*Write 0 for none"),
        (",6,", ",-6,", "row 3.*negative"),
        (",6,", ",1e999,", "row 3.*infinite"),
        ("61,2001", "61,20190", "row 5: cannot read the year '20190'"),
        ("61,2001", "61,01", "row 5.*years in full"),
        ("61,2001", "6l,2001", "row 5: cannot read the age '6l'"),
        ("61,2000", "04-Jan,2000", "row 3.*made a date"),
        ("61,2000", ",2000", "row 3: the age is empty"),
        ("1100", "1,100", "row 3 has 5 fields"),
        (",6,", ",", "row 3 has 3 fields"),
        ("61,2000,6,1100", "61;2000;6;1100", "row 3"),
        ("1100\n60,2001,7,1300", '1100.5\n60,2001,7,"1300,5"', "row 3.*row 4.*decimal comma"),
        ("pop", "pop (thousands)", "scaled"),
        ("pop", "size", "no exposures column.*exposures="),
        ("deaths,pop", "pop,ex", "no deaths column"),
        ("deaths,pop", "deaths,pop,ex", "several columns.*'pop', 'ex'"),
        ("deaths,pop", "dx,ex,qx,lx", "life table"),
        ("deaths", "rate", "not per person"),
        ("year", "cohort", "year is missing"),
        ("age,year,deaths,pop\n", "", "no header"),
    ],
)
def test_faults_in_a_long_table(old, new, message, read):
    with pytest.raises(ms.DataError, match=message):
        read(LONG.replace(old, new))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([DIED], "wide table.*two files"),
        ([DIED, DIED], "same numbers"),
        ([DIED.replace("2001", "2000"), LIVED], "row 1 has the year 2000 twice"),
        (["age,1999,2000,2001,20020\n60,1,5,7,1\n61,1,6,8,1\n", LIVED], "year '20020'"),
        ([DIED + "\nFemales\n" + DIED, LIVED], "row 5 starts a block for 'Females'"),
        ([DIED + DIED, LIVED], "row 5 is a duplicate of row 2"),
        ([LONG + "60,2091,1,9\n"], "row 6 is the only one for 2091"),
        ([DIED, LIVED.replace("\n6", "\n7")], "same ages"),
        ([re.sub(r",(\d)\b", r",0.00\1", DIED), LIVED], "look like rates"),
        ([DIED.split("\n", 1)[1], LIVED], "no header"),
        ([b"\xd0\xcf\x11\xe0"], "Save it as xlsx"),
        ([""], "empty"),
    ],
)
def test_other_faults(contents, message, read):
    with pytest.raises(ms.DataError, match=message):
        read(*contents)


def test_ambiguous_mark_is_not_guessed(read):
    text = "age;year;deaths;pop\n60;2000;2;123.456\n"
    with pytest.raises(ms.DataError, match=r"'123\.456'.*row 2.*decimal="):
        read(text)
    assert read(text, decimal=".").exposures.iloc[0, 0] == 123.456
    assert read(text, decimal=",").exposures.iloc[0, 0] == 123_456


def test_named_columns(read, write):
    text = "возраст,год,умерло,pop,число\n60,2000,5,1,100\n"
    names = {"age": "Возраст", "year": "год", "deaths": "умерло", "exposures": "число"}
    data = ms.read_table(write("a.csv", text, "cp1251"), encoding="cp1251", **names)
    assert data.to_frame().iloc[0].tolist() == [60, 2000, 5, 100]
    with pytest.raises(ms.DataError, match="deaths='died' is not a column"):
        read(LONG, deaths="died")
    with pytest.raises(FileNotFoundError):
        read(DIED, exposures="nowhere.csv")


@pytest.mark.parametrize(
    "contents",
    [
        [SEXED],
        [SEXED.replace("sex", "group").replace(",m,", ",Males,").replace(",f,", ",Females,")],
        ["age,year,Male deaths,deaths_f,pop (male),FemalePop\n60,2000,5,3,100,200\n"],
        ["age,year,male,female\n60,2000,5,3\n", "sex,age,2000\nM,60,100\nF,60,200\n"],
    ],
)
def test_sexes_are_chosen_or_summed_on_request(contents, read):
    with pytest.raises(ms.DataError, match="several sexes"):
        read(*contents)
    for sex, expected in (("male", [5, 100]), ("F", [3, 200]), ("total", [8, 300])):
        assert read(*contents, sex=sex).to_frame().iloc[0].tolist()[2:] == expected


def test_sexes_are_never_mixed_by_accident(read):
    assert read(SEXED + "60,2000,Both sexes,9,301\n", sex="total").deaths.iloc[0, 0] == 9
    assert np.isnan(read(SEXED + "61,2000,m,1,50\n", sex="total").deaths.loc[61, 2000])
    coded = SEXED.replace(",m,", ",1,").replace(",f,", ",2.0,")
    assert read(coded, sex=2).deaths.iloc[0, 0] == 3
    with pytest.raises(ms.DataError, match="holds '1', '2'"):
        read(coded, sex="male")
    with pytest.raises(ms.DataError, match="no sex 'total'"):
        read(SEXED.replace(",f,", ",unknown,"), sex="total")
    with pytest.warns(ms.DataWarning, match="no sex column"):
        read(LONG, sex="male")
    rows = "".join(f"{age},{year},male,1,9\n" for age in (60, 61) for year in (2000, 2001))
    with pytest.raises(ms.DataError, match="row 2: cannot read the sex 'mael'"):
        read("age,year,sex,d,e\n" + rows.replace("male", "mael", 1), sex="male")
    with pytest.raises(ms.DataError, match="differ in 'land'"):
        read(SEXED.replace("sex", "land"))


def test_what_is_left_out_is_said(read):
    with pytest.warns(ms.DataWarning, match="unknown age: row 6 of a.csv"):
        data = read(LONG + "Not stated,2001,2,\n")
    assert data.deaths.sum().sum() == 26
    with pytest.warns(ms.DataWarning, match="no age or year: row 4"):
        read(DIED + "Centenarians,1,1\n", LIVED)
    with pytest.warns(ms.DataWarning, match="thousands"):
        read(DIED, "Population in thousands\n" + LIVED)
    data = read(LONG.replace("61,2000,6,1100", "Total,2000,5,1200"))
    assert data.notes == (
        "Left out as totals: row 3 of a.csv.",
        "Cells with no row in a.csv are missing: 1.",
    )


def test_rates_give_deaths(read):
    assert read("age,year,mx,pop\n60,2000,0.25,100\n").deaths.iloc[0, 0] == 25
    with pytest.raises(ms.DataError, match="cannot be summed"):
        read(SEXED.replace("deaths", "mx"), sex="total")


def test_sheets(workbook):
    path = workbook({"EW male deaths": DIED, "EW male pop": LIVED, "UK female pop": LIVED})
    assert ms.read_table(path, sex="male").label == "EW, male"
    assert ms.read_table(path, sheet=(0, "ew male POP")).exposures.iloc[0, 0] == 1200
    for options, message in (
        ({}, r"sheet=\(deaths, exposures\)"),
        ({"sheet": "Sheet9"}, "no sheet 'Sheet9'"),
        ({"sheet": (1, 0)}, "swapped"),
        ({"sheet": (0, 2)}, "are male.*are female"),
        ({"sheet": (0, 1), "sex": "female"}, "no sex 'female'"),
    ):
        with pytest.raises(ms.DataError, match=message):
            ms.read_table(path, **options)
    with pytest.warns(ms.DataWarning, match="different populations"):
        ms.read_table(workbook({"EW deaths": DIED, "UK pop": LIVED}))


def test_formula_without_a_result_is_not_a_missing_cell(workbook):
    with pytest.raises(ms.DataError, match=r"row 3.*stores results"):
        ms.read_table(workbook({"Data": LONG.replace(",6,", ",=2*3,")}))


def test_cell_limit(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_SHEET_CELLS", 20)
    with pytest.raises(ms.DataError, match="limit of 20 cells"):
        read(LONG)


def test_read_any_dispatches(write, tmp_path):
    assert read_any([write("a.csv", SEXED)], sex="female", age=None).deaths.iloc[0, 0] == 3
    assert read_any([write("a.csv", DIED), write("b.csv", LIVED)]).deaths.iloc[0, 0] == 5
    pair = [
        write(f"{name}_1x1.txt", f"Year Age Female Male Total\n2000 60 {values}\n")
        for name, values in (("Deaths", "1 2 3"), ("Exposures", "10 20 30"))
    ]
    assert read_any(pair).deaths.iloc[0, 0] == 3
    assert read_any([tmp_path], sex="male").deaths.iloc[0, 0] == 2
    with pytest.raises(ms.DataError, match="sheet does not apply"):
        read_any(pair, sheet="x")


@pytest.mark.filterwarnings("ignore:Unknown extension")  # from pandas.read_excel
@pytest.mark.parametrize(("part", "pop"), [("UK male", "pop"), ("EW female", "pops")])
def test_ons_workbook_matches_its_totals(part, pop, data_dir):
    path = data_dir / "layouts" / "ONS_ew_uk_deaths_pop_1961_2014.xlsx"
    titles = f"{part} deaths", f"{part} {pop}"
    data = read_any([path], sheet=titles)
    assert (data.grid.shape, data.grid.open_ended) == ((106, 54), True)
    for title, found in zip(titles, (data.deaths, data.exposures), strict=True):
        cells = pd.read_excel(path, title, header=None, engine="openpyxl").iloc[:, 1:55]
        np.testing.assert_array_equal(found, cells.iloc[2:108].astype(float))
        # In two years the workbook's own total of UK male deaths is up to 10 off its cells.
        np.testing.assert_allclose(found.sum(), cells.iloc[109].astype(float), atol=10)


@pytest.mark.parametrize(
    ("name", "delimiter", "columns"),
    [
        ("cdc_wonder_2001_2020.txt", "\t", ["Deaths", "Population"]),
        ("iceland_combined_data.csv", ",", ["deaths", "pop"]),
    ],
)
def test_real_tables_match_their_totals(name, delimiter, columns, data_dir):
    path = data_dir / "layouts" / name
    totals = pd.read_csv(path, sep=delimiter, na_values="Not Applicable")[columns].sum()
    data = read_any([path], sex="total")
    assert [data.deaths.sum().sum(), data.exposures.sum().sum()] == totals.tolist()
