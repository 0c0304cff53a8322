"""Cells that stand in for a number: formulas with no result, and suppressed counts."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest

import mortstat as ms

HEADER = ["age", "year", "deaths", "exposures"]
STALE, CALCULATED = b'<calcPr calcId="124519" fullCalcOnLoad="1"/>', b'<calcPr calcId="191029"/>'


def workbook(rows, settings):
    """A workbook in which the text "=7" is a formula that has stored 7, and "=" an empty string."""
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append([f"{cell}+0" if str(cell).startswith("=") else cell for cell in row])
    made.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = re.sub(rb"<calcPr[^>]*>", settings, old.read(name))
            content = re.sub(rb"<f>(\d+)\+0</f>.*?</c>", rb"<f>\1+0</f><v>\1</v></c>", content)
            content = re.sub(rb"><f>\+0</f>.*?</c>", rb' t="str"><f>""</f><v></v></c>', content)
            new.writestr(name, content)
    return io.BytesIO(out.getvalue())


def long(*deaths):
    return [HEADER, *([60 + i, 2000, each, 1000] for i, each in enumerate(deaths))]


@pytest.mark.parametrize(
    "rows",
    [
        long("=0", "=0"),
        long(5, "=0"),
        [*long(5), ["=0", 2000, 6, 1000]],
        [*long(5), ["=0"] * 4],
        [HEADER, ["=0"] * 4],
        [["mx", 2000, 2001], [60, "=0", "=0"], [61, "=0", "=0"]],
        [["mx", 2000, "=0", "=0"], [60, 0.1, 0.1, 0.1], [61, 0.2, 0.2, 0.2]],
        [["mx", 2000, 2001, 2002, "=0"], [60, 0.1, 0.1, 0.1, 0.1], [61, 0.2, 0.2, 0.2, 0.2]],
    ],
)
def test_the_zeros_of_formulas_that_were_never_calculated_are_refused(rows):
    with pytest.raises(ms.DataError, match=r"never calculated.*recalculate"):
        ms.read_table(workbook(rows, STALE))


def test_results_that_were_calculated_or_supplied_are_read():
    assert ms.read_table(workbook(long(5, "=0"), CALCULATED)).deaths[2000].tolist() == [5, 0]
    assert ms.read_table(workbook(long("=5", "=0"), STALE)).deaths[2000].tolist() == [5, 0]


def test_uncalculated_formulas_outside_the_counts_do_no_harm():
    rows = [[*HEADER, "check"], [60, 2000, 5, 1000, "=0"], ["Total", None, "=0", "=0"]]
    data = ms.read_table(workbook(rows, STALE))
    assert data.to_frame().to_numpy().tolist() == [[60, 2000, 5, 1000]]


@pytest.mark.parametrize("settings", [STALE, CALCULATED])
def test_a_formula_that_gives_an_empty_string_is_an_empty_cell(settings):
    data = ms.read_table(workbook([*long(5, "=", 7), ["="] * 4], settings))
    np.testing.assert_array_equal(data.deaths[2000], [5, np.nan, 7])


def test_a_portfolio_reads_formulas_alike():
    header = ["age", "pension", "start_age"]
    with pytest.raises(ms.DataError, match=r"row 3 .*uncalculated.*pension"):
        ms.Portfolio.read(workbook([header, [70, 100], [75, "=0"]], STALE))
    rows = [header, [70, "=100", "="], [60, 50, 65], ["="] * 3]
    typed = [header, [70, 100], [60, 50, 65]]
    found, expected = (ms.Portfolio.read(workbook(each, CALCULATED)) for each in (rows, typed))
    assert found.to_frame().equals(expected.to_frame())


def wonder(*deaths, footer="Show Suppressed: True"):
    cells = [(age, year) for age in (10, 11) for year in (2019, 2020)]
    rows = [
        f'\t"{age}"\t"{year}"\t{count}\t90000'
        for (age, year), count in zip(cells, deaths, strict=True)
        if count is not None
    ]
    header = '"Notes"\t"Single-Year Ages Code"\t"Year"\tDeaths\tPopulation'
    return io.StringIO("\n".join([header, *rows, '"---"', f'"{footer}"']))


@pytest.mark.parametrize("sign", ["Suppressed", "suppressed", "[c]", ": c"])
def test_suppressed_counts_are_said_to_bias_the_rates(sign):
    with pytest.warns(ms.DataWarning, match="suppressed.*: 2. .*small.*too high") as caught:
        data = ms.read_table(wonder(12, sign, sign, 10))
    np.testing.assert_array_equal(data.deaths, [[12, np.nan], [np.nan, 10]])
    assert data.notes == (str(caught[0].message),)


@pytest.mark.parametrize(("meant", "count"), [(5, 5), (None, np.nan)])
def test_labels_settle_what_a_suppressed_count_is(meant, count):
    data = ms.read_table(wonder(12, "Suppressed", 11, 10), labels={"Suppressed": meant})
    np.testing.assert_array_equal(data.deaths, [[12, count], [11, 10]])


@pytest.mark.parametrize("footer", ["Show Suppressed: False", "Show Zero Values: False"])
def test_rows_that_wonder_hides_are_said_to_bias_the_rates(footer):
    with pytest.warns(ms.DataWarning, match="too high.*Export"):
        data = ms.read_table(wonder(12, None, 11, 10, footer=footer))
    np.testing.assert_array_equal(data.deaths, [[12, np.nan], [11, 10]])
    assert ms.read_table(wonder(12, 13, 11, 10, footer=footer)).notes == ()
