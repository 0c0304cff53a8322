"""A surface written in any of the forms that people save comes back the same."""

import csv
import io

import numpy as np
import openpyxl
import pytest

import mortstat as ms
from mortstat.data.readers.formats import sheets

HEADERS = [
    ["age", "year", "deaths", "exposures", "sex"],
    ["AGE", "YEAR", "Dx", "Ex", "Gender"],
    ["Age group", "Calendar year", "Number of deaths", "Mid-year population", "SEX"],
    ["x", "Period", "death_count", "pop", "Sexe"],
    ["Âge", "Année", "Décès", "Population (persons)", "sex"],
]
AGE_STYLES = [
    ("0", "{}", "{}-{}", "{}+"),
    ("< 1 year", "{} years", "{}-{} years", "{}+ years"),
    ("Under 1", "Age {}", "{} to {}", "{} and over"),
    ("0", "{}.0", "{}–{}", ">={}"),
]
SEXES = [("male", "female"), ("M", "F"), ("Men", "Women"), ("MALES", "FEMALES"), ("H", "M")]


@pytest.fixture(autouse=True)
def half_as_large_files(seed, monkeypatch):
    """A large file's numbers are read by pandas, where that is safe."""
    if seed % 2:
        monkeypatch.setattr(sheets, "LARGE_BYTES", 0)


def pick(rng, options):
    return options[rng.integers(len(options))]


def age_labels(grid, rng):
    infant, single, group, oldest = pick(rng, AGE_STYLES)
    written = [
        (group if width > 1 else single if age else infant).format(age, age + width - 1)
        for age, width in zip(grid.ages, grid.widths, strict=True)
    ]
    return [*written[:-1], oldest.format(grid.ages[-1])] if grid.open_ended else written


def long_rows(data, rng):
    ages, (male, female) = age_labels(data.grid, rng), pick(rng, SEXES)
    rows = [
        [age, int(year), scale * data.deaths.iloc[i, j], scale * data.exposures.iloc[i, j], sex]
        for i, age in enumerate(ages)
        for j, year in enumerate(data.years)
        for sex, scale in ((male, 1), (female, 2))
    ]
    rows = [pick(rng, HEADERS), *(rows[i] for i in rng.permutation(len(rows)))]
    if rng.integers(2):
        rows.append(["Total", "", 1234.5, 98765.5, ""])
    order = rng.permutation(5)
    return [[row[i] for i in order] for row in rows]


def wide_rows(frame, grid, rng):
    rows = [[pick(rng, ["", "Age", "age/year"]), *map(int, grid.years)]]
    for age, values in zip(age_labels(grid, rng), frame.to_numpy(), strict=True):
        rows.append([age, *values])
    if rng.integers(2):
        rows.append(["All ages", *frame.sum()])
    return [list(row) for row in zip(*rows, strict=True)] if rng.integers(2) else rows


def dressed(rows, rng):
    if rng.integers(2):
        rows = [["Table 3: Deaths by age and year, 1990 to 2020"], ["Updated", 2021], [], *rows]
    if rng.integers(2):
        rows = [*rows[:-2], [], *rows[-2:], [], ["Source: Büro für Statistik", 2021], ["* Revised"]]
    return rows


def as_text(rows, rng):
    mark, spacer = pick(rng, [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0")])
    missing = pick(rng, ["", "NA", "."])

    def spell(cell):
        if not isinstance(cell, float):
            return cell
        grouped = f"{cell:,.2f}".translate({ord(","): spacer, ord("."): mark})
        return missing if np.isnan(cell) else grouped

    out = io.StringIO()
    delimiter = pick(rng, ",;\t| ")
    quoting = csv.QUOTE_ALL if delimiter == " " or rng.integers(2) else csv.QUOTE_MINIMAL
    ending = pick(rng, ["\n", "\r\n", "\r"])
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([spell(cell) for cell in row] for row in rows)
    return out.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))


def as_workbook(contents):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    for title, rows in contents.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None, *(None if cell != cell else cell for cell in row)])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


@pytest.mark.parametrize("seed", range(80))
def test_long(seed, random_surface, write, assert_same):
    rng = np.random.default_rng(seed)
    data = random_surface(rng)
    rows = dressed(long_rows(data, rng), rng)
    content = as_text(rows, rng) if seed % 8 else as_workbook({"Table 3": rows})
    assert_same(ms.read_table(write("table", content), sex="male"), data)


@pytest.mark.parametrize("seed", range(80))
def test_wide(seed, random_surface, write, assert_same):
    rng = np.random.default_rng(seed)
    data = random_surface(rng)
    died, lived = (
        dressed(wide_rows(f, data.grid, rng), rng) for f in (data.deaths, data.exposures)
    )
    if seed % 8:
        found = ms.read_table(write("a", as_text(died, rng)), write("b", as_text(lived, rng)))
    else:
        found = ms.read_table(write("book", as_workbook({"Pop": lived, "Deaths": died})))
    assert_same(found, data)
