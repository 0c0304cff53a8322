"""OpenDocument workbooks, written as LibreOffice writes them."""

import io
import zipfile

import numpy as np
import pytest

import mortstat as ms

SPACES = " ".join(
    f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"'
    for each in ("office", "table", "text")
)
HEADER = ["age", "year", "deaths", "exposures"]


def raw(attributes, shown=None, tag="table-cell"):
    text = "" if shown is None else f"<text:p>{shown}</text:p>"
    return f"<table:{tag} {attributes}>{text}</table:{tag}>"


def number(value, shown="rounded", more=""):
    return raw(f'office:value-type="float" office:value="{value}" {more}', shown)


def cell(value):
    if not isinstance(value, str):
        return number(value)
    return value if value.startswith("<") else raw('office:value-type="string"', value)


def row(cells, times=1):
    held = "".join(map(cell, cells)) + raw('table:number-columns-repeated="16000"')
    return f'<table:table-row table:number-rows-repeated="{times}">{held}</table:table-row>'


def ods(sheets):
    tables = ""
    for title, rows in sheets.items():
        held = "".join(each if isinstance(each, str) else row(each) for each in rows)
        tables += f'<table:table table:name="{title}">{held}{row([], 10**6)}</table:table>'
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("META-INF/manifest.xml", "")
        archive.writestr("content.xml", f"<office:document {SPACES}>{tables}</office:document>")
    return io.BytesIO(out.getvalue())


def test_sheets_by_year_with_merged_headings():
    covered = raw("", "hidden", "covered-table-cell")
    head = [["Alter", "Männer", covered, "Frauen", covered], ["x", "qx", "lx", "qx", "lx"]]
    sheets = {
        year: [*head, [0, 0.004, 1e5, q, 1e5], [1, 0.001, 99600, 5e-4, 1e5 * (1 - q)]]
        for year, q in ((2017, 0.002), (2016, 0.003))
    }
    data = ms.read_life_table(ods(sheets), sex="female")
    np.testing.assert_allclose(-np.expm1(-data.rates), [[0.003, 0.002], [5e-4, 5e-4]])


def test_repeats_spaces_dates_comments_and_empty_results():
    twice = number(7, more='table:number-columns-repeated="2"')
    date = raw('office:value-type="date" office:date-value="2000-07-01"', "1/7/00")
    comment = "<office:annotation><text:p>ask</text:p></office:annotation><text:p>"
    age = cell("61<text:s/>and<text:s/>over").replace("<text:p>", comment)
    rows = [HEADER, [60, date, twice], [age, 2000, raw('table:formula="of:=A9"', ""), 9.5]]
    data = ms.read_table(ods({"a": rows}))
    np.testing.assert_array_equal(data.deaths[2000], [7, np.nan])
    assert data.exposures[2000].tolist() == [7, 9.5]
    assert data.grid.open_ended


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ([61, 2000, number(0, "#REF!"), 100], "row 6.*'#REF!' is not a number"),
        ([61, 2000, raw('table:formula="of:=A1"'), 100], "row 6.*never calculated"),
        (row([61, 2000, 5, 100], 2), "row 7 is a duplicate of row 6"),
        (row([1], 10**9), "above the limit"),
        ([number(1, more='table:number-columns-repeated="9999999999"')], "above the limit"),
        ("<unclosed>", "damaged"),
    ],
)
def test_faults_are_refused(last, message):
    with pytest.raises(ms.DataError, match=message):
        ms.read_table(ods({"a": [row([], 3), HEADER, [60, 2000, 5, 100], last]}))
