import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import mortstat as ms
from mortstat.data.readers.formats import files

AGES = ("0", "1", "2+")


def hmd_text(what, by_year, country="Ruritania", ages=AGES):
    """A database file: females have the values given, and males twice as much."""
    lines = [f"{country}, {what}, \tLast modified: 01 Jan 2020", ""] if what else []
    lines.append("  Year    Age    Female    Male    Total")
    for year, values in by_year.items():
        for age, value in zip(ages, values, strict=True):
            cells = ("." if value is None else f"{value * k:.2f}" for k in (1, 2, 3))
            lines.append(f"  {year}    {age}    " + "    ".join(cells))
    return "\n".join(lines) + "\n"


DIED = {2000: [5, 0, 7.5], 2001: [4, None, 8]}
LIVED = {2000: [100, 90, 0], 2001: [110, 95, 2]}
DEATHS = hmd_text("Deaths (period 1x1)", DIED)
EXPOSURES = hmd_text("Exposure to risk (period 1x1)", LIVED)


@pytest.fixture
def read(write):
    def read(first=DEATHS, second=EXPOSURES, names=("a.txt", "b.txt"), sex="female"):
        return ms.read_hmd(write(names[0], first), write(names[1], second), sex)

    return read


def padded(text):
    """The same file with lines of one length, as the database writes them."""
    head, _, body = text.partition("Total\n")
    lines = ("".join(f"{cell:>12}" for cell in line.split()) for line in body.splitlines())
    return head + "Total\n" + "".join(f"{line}\n" for line in lines)


def test_lines_of_one_length(read, assert_same):
    assert_same(read(padded(DEATHS), padded(EXPOSURES)), read())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({" 5.00": "     "}, "row 4 has 4 fields"),
        ({" 5.00": "5. 00"}, "row 4 has 6 fields"),
        ({" 5.00": "     ", " 7.50": "7. 50"}, "row 4 has 4 fields"),
        ({" 5.00": "-5.00"}, "row 4, column 'Female': the count -5.00 is negative"),
        ({" 5.00": "5_000"}, "'5_000' is not a number"),
        ({" 5.00": " 5,00"}, "needs a decimal point"),
    ],
)
def test_faults_that_keep_the_length_of_their_lines(read, changes, message):
    text = padded(DEATHS)
    for old, new in changes.items():
        text = text.replace(old, new, 1)
    with pytest.raises(ms.DataError, match=message):
        read(text)


def test_pair(read):
    data = read(sex="male")
    np.testing.assert_array_equal(data.deaths, [[10, 8], [0, np.nan], [15, 16]])
    np.testing.assert_array_equal(data.exposures, [[200, 220], [180, 190], [0, 4]])
    assert (data.label, data.notes, data.grid.open_ended) == ("Ruritania, male", (), True)


@pytest.mark.parametrize("name", ["{}_1x1.txt", "RUR.{}_1x1.txt", "RUR/STATS/GBR_NP_{}_1x1.TXT"])
def test_folder_and_zip(name, read, write, tmp_path, assert_same):
    held = {
        name.format("Deaths"): DEATHS,
        name.format("Exposures"): EXPOSURES,
        name.format("cExposures"): "cohorts",
        name.format("Deaths").replace("1x1", "5x1"): "coarser",
        name.format("Exposures").replace("1x1", "5x1"): "coarser",
        "__MACOSX/._Deaths_1x1.txt": "",
        "__MACOSX/._Exposures_1x1.txt": "",
    }
    with zipfile.ZipFile(tmp_path / "country.zip", "w") as archive:
        for member, content in held.items():
            archive.writestr(member, content)
            write(f"country/{member}", content)
    for source in ("country", "country.zip"):
        assert_same(ms.read_hmd(tmp_path / source, sex="female"), read())


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.split("\n", 2)[2],
        lambda text: "Figures by year and age\n" + text.split("\n", 1)[1],
        lambda text: text.replace("    ", "\t"),
        lambda text: text.replace("    ", ","),
        lambda text: text.encode("utf-16"),
    ],
)
def test_resaved_files(change, read, assert_same):
    assert_same(read(change(DEATHS), change(EXPOSURES)), read())


def test_open_files(read, assert_same):
    data = ms.read_hmd(io.StringIO(DEATHS), io.BytesIO(EXPOSURES.encode()), "Females")
    assert_same(data, read())


def test_short_periods_join_the_grid(read):
    periods, ages = ("1921-1924", "1925-1929", "1930-1932"), ("0", "1-4", "5+")
    data = read(
        hmd_text("Deaths (period 5x5)", dict.fromkeys(periods, (1, 2, 3)), ages=ages),
        hmd_text("Exposures (period 5x5)", dict.fromkeys(periods, (9, 9, 9)), ages=ages),
    )
    assert (list(data.years), data.grid.step) == ([1920, 1925, 1930], 5)
    assert data.grid.widths.tolist() == [1, 4, 4]
    assert "1921-1924" in data.notes[0]
    assert "1930-1932" in data.notes[1]


@pytest.mark.parametrize("title", ["Population size (abridged)", ""])
def test_population_across_a_change_of_territory(title, read):
    sizes = {2000: [100] * 3, "2001-": [110] * 3, "2001+": [200] * 3, 2002: [220] * 3}
    with pytest.warns(ms.DataWarning, match="mid-year"):
        data = read(second=hmd_text(title, sizes))
    assert data.exposures.loc[0].tolist() == [105, 210]
    assert "mid-year" in data.notes[0]
    with pytest.warns(ms.DataWarning, match="mid-year"):
        data = read(hmd_text("Deaths", {"2000-2001": [1, 2, 3]}), hmd_text(title, sizes))
    assert data.exposures.loc[0].tolist() == [315]


def test_population_at_risk_is_not_averaged(read, assert_same):
    assert_same(read(second=hmd_text("Population at risk", LIVED)), read())


def test_rates_give_deaths(read):
    rates = {2000: [0.05, 0.1, None], 2001: [0.1, 0.2, 0.5]}
    data = read(hmd_text("Death rates (period 1x1)", rates))
    np.testing.assert_allclose(data.deaths, [[5, 11], [9, 19], [0, 1]])
    with pytest.warns(ms.DataWarning, match="taken as rates"):
        np.testing.assert_array_equal(read(hmd_text("", rates)).deaths, data.deaths)


def test_common_years(read):
    with pytest.warns(ms.DataWarning, match="2001–2002.*common years 2001 "):
        data = read(second=hmd_text("Exposures", {2001: LIVED[2001], 2002: LIVED[2000]}))
    assert data.exposures.to_dict("list") == {2001: LIVED[2001]}


def test_download_cut_short(read):
    with pytest.warns(ms.DataWarning, match="cut short"):
        read(DEATHS[: DEATHS.rindex("  2001")])
    with pytest.raises(ms.DataError, match="row 9 has 3 fields"):
        read(DEATHS[: DEATHS.rindex("16.00")])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (EXPOSURES, DEATHS, "swapped"),
        (DEATHS, DEATHS, r"b\.txt holds deaths"),
        (hmd_text("", DIED), hmd_text("", DIED), "same numbers"),
        (DEATHS, hmd_text("Exposures", LIVED, "Elbonia"), "Ruritania.*Elbonia"),
        (DEATHS, hmd_text("Exposure to risk (cohort 1x1)", LIVED), "cohort file"),
        (DEATHS, hmd_text("", {2000: [None, 9, 9], 2001: [9, 9, None]}), "cohort file"),
        ("Year Age mx qx ax lx dx\n2000 0 .1 .1 .3 1000 100\n", EXPOSURES, "life table"),
        ("Year Age Cohort Female Male Total\n2000 0 2000 1 1 2\n", EXPOSURES, "Lexis"),
        (DEATHS, hmd_text("", {**LIVED, 2002: [9, 9, 9]}), "populations or exposures"),
        (DEATHS, hmd_text("Exposures", {1990: [9, 9, 9]}), "no year or period in common"),
        ("<!DOCTYPE html><title>Log in</title>", EXPOSURES, "login page"),
    ],
    ids=lambda value: value[:18],
)
def test_wrong_files(first, second, message, read):
    with pytest.raises(ms.DataError, match=message):
        read(first, second)


def test_names_speak_for_missing_titles(read):
    bare = hmd_text("", DIED), hmd_text("", LIVED)
    with pytest.raises(ms.DataError, match=r"CAN.*USA"):
        read(*bare, names=("CAN.Deaths_1x1.txt", "USA.Exposures_1x1.txt"))
    with pytest.raises(ms.DataError, match="cohort"):
        read(*bare, names=("Deaths_1x1.txt", "cExposures_1x1.txt"))


def test_wrong_paths(write, tmp_path):
    with pytest.raises(FileNotFoundError, match="no file or folder"):
        ms.read_hmd(tmp_path / "nowhere")
    with pytest.raises(ms.DataError, match="holds deaths only"):
        ms.read_hmd(write("A.Deaths_1x1.txt", DEATHS))
    with pytest.raises(ms.DataError, match="lacks a pair"):
        ms.read_hmd(tmp_path)
    for name in ("A.Exposures", "B.Deaths", "B.Exposures"):
        write(f"{name}_1x1.txt", "")
    with pytest.raises(ms.DataError, match="2 populations"):
        ms.read_hmd(tmp_path)
    with pytest.raises(ms.DataError, match="damaged"):
        ms.read_hmd(write("a.zip", b"PK\x03\x04 and no more"))


def test_size_limit_applies_unpacked(write, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 5000)
    long = DEATHS + "\n" * 5000
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Deaths_1x1.txt", long)
        archive.writestr("Exposures_1x1.txt", EXPOSURES)
    with pytest.raises(ms.DataError, match="unpacked, is above the limit"):
        ms.read_hmd(tmp_path / "a.zip")
    with pytest.raises(ms.DataError, match="above the limit"):
        ms.read_hmd(write("long.txt", long))


@pytest.mark.parametrize("country", ["BEL", "EST"])
def test_real_files_match_pandas(country, data_dir, hmd):
    data = hmd(country, "male")
    for name, found in (("Deaths", data.deaths), ("Exposures", data.exposures)):
        path = data_dir / "hmd" / country / f"{name}_1x1.txt"
        column = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")["Male"]
        np.testing.assert_array_equal(found.T.to_numpy().ravel(), column)


def test_real_layouts_agree(data_dir, hmd):
    canada, layouts, single = hmd("CAN", "total"), data_dir / "layouts", data_dir / "hmd" / "CAN"
    grouped = ms.read_hmd(layouts / "CAN.Deaths_5x1.txt", layouts / "CAN.Exposures_5x1.txt")
    np.testing.assert_allclose(grouped.deaths.loc[60], canada.deaths.loc[60:64].sum(), atol=0.05)
    rated = ms.read_hmd(layouts / "CAN.Mx_1x1.txt", single / "Exposures_1x1.txt")
    np.testing.assert_allclose(rated.deaths.loc[:100], canada.deaths.loc[:100], atol=0.5)
    with pytest.warns(ms.DataWarning, match="mid-year"):
        counted = ms.read_hmd(single / "Deaths_1x1.txt", layouts / "CAN.Population.txt")
    assert counted.exposures.loc[0, 1949] > (165_123.39 + 174_966.01)
    np.testing.assert_allclose(counted.exposures.sum(), canada.exposures.sum(), rtol=0.002)
    for name, message in (("CAN.mltper", "life table"), ("GBRTENW.cExposures", "cohort")):
        with pytest.raises(ms.DataError, match=message):
            ms.read_hmd(single / "Deaths_1x1.txt", layouts / f"{name}_1x1.txt")


def of_country(code, scale):
    counts = (
        {year: [scale * (n or 0) for n in row] for year, row in each.items()}
        for each in (DIED, LIVED)
    )
    return dict(
        zip(
            ("Deaths", "Exposures"),
            (
                hmd_text(what, each, code)
                for what, each in zip(("Deaths", "Exposures"), counts, strict=True)
            ),
            strict=True,
        )
    )


COUNTRIES = {"AUS": of_country("Australia", 1), "GBR_NP": of_country("United Kingdom", 2)}


@pytest.mark.parametrize(
    "form",
    [
        "{code}/STATS/{kind}_1x1.txt",
        "{lower}/{kind}_1x1/{code}.{kind}_1x1.txt",
        "all/{code}.{kind}_1x1.txt",
    ],
)
def test_one_country_of_many(form, write, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as whole:
        for kind in ("Deaths", "Exposures"):
            with zipfile.ZipFile(tmp_path / f"{kind}.zip", "w") as part:
                for code, texts in COUNTRIES.items():
                    name = form.format(code=code, kind=kind, lower=kind.lower())
                    write(f"all/{name}", texts[kind])
                    for archive in (whole, part):
                        archive.writestr(name, texts[kind])
    for names in (["all"], ["all.zip"], ["Deaths.zip", "Exposures.zip"]):
        paths = [tmp_path / name for name in names]
        data = ms.read_hmd(*paths, sex="female", country="gbr_np")
        assert (data.label, data.deaths[2000].tolist()) == ("United Kingdom, female", [10, 0, 15])
        for country in (None, "FRA"):
            with pytest.raises(ms.DataError, match=r"AUS, GBR_NP.*country='AUS'"):
                ms.read_hmd(*paths, country=country)


def test_pooled_files(write, tmp_path):
    for kind in ("Deaths", "Exposures"):
        rows = [
            f"{code} {row}"
            for code, texts in COUNTRIES.items()
            for row in texts[kind].splitlines()[3:]
        ]
        write(
            f"{kind}_1x1.txt",
            "\n".join([f"{kind} (period 1x1)", "", "PopName Year Age Female Male Total", *rows]),
        )
    data = ms.read_hmd(tmp_path, sex="female", country="GBR_NP")
    assert (data.label, data.exposures[2000].tolist()) == ("GBR_NP, female", [200, 180, 0])
    with pytest.raises(ms.DataError, match=r"AUS, GBR_NP.*country='AUS'"):
        ms.read_hmd(tmp_path)


def test_a_folder_of_one_country(read, write, tmp_path, assert_same):
    write("Deaths_1x1.txt", DEATHS)
    write("RUR.Exposures_1x1.txt", EXPOSURES)
    assert_same(ms.read_hmd(tmp_path, sex="female"), read())
    assert_same(ms.read_hmd(tmp_path, sex="female", country="RUR"), read())
    with pytest.raises(ms.DataError, match="Nothing says"):
        ms.read_hmd(tmp_path, country="AUS")
