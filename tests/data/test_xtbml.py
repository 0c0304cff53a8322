"""The Society of Actuaries' tables, with made-up numbers in the layouts of real ones."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import mortstat as ms
from mortstat.data.readers.formats import files


def table(values, axes=("Age",), description="", power=0, least=(0, 1)):
    def cells(held):
        return "".join(f'<Y t="{t}">{value}</Y>' for t, value in held.items())

    body = f"<Axis>{cells(values)}</Axis>"
    if isinstance(next(iter(values.values())), dict):
        body = "".join(f'<Axis t="{t}"><Axis>{cells(v)}</Axis></Axis>' for t, v in values.items())
    defined = "".join(
        f"<AxisDef><AxisName>{name}</AxisName><MinScaleValue>{low}</MinScaleValue></AxisDef>"
        for name, low in zip(axes, least, strict=False)
    )
    return (
        f"<Table><MetaData><ScalingFactor>{power}</ScalingFactor><TableDescription>{description}"
        f"</TableDescription>{defined}</MetaData><Values>{body}</Values></Table>"
    )


def xml(*tables, content="Annuitant Mortality", prolog='<?xml version="1.0" encoding="utf-8"?>'):
    return (
        f"{prolog}\n<XTbML><ContentClassification><ContentType>{content}</ContentType><TableName>"
        f"Made up – Male</TableName></ContentClassification>{''.join(tables)}</XTbML>"
    )


def read(text, **options):
    return ms.read_xtbml(io.StringIO(text), **options)


Q = {60: 0.01, 61: 0.02, 62: 1.0}
SELECT = {58: {1: "", 2: 0.004}, 59: {1: 0.003, 2: 0.005}}
EXPORT = """Table Name:,"Made up – Male",
Content Type:,Annuitant Mortality,
Comments:,"Two
lines, of prose",

Table # ,1,
Scaling Factor:,3,
"Row, Column (if applicable)->AxisName:",Age,Duration
"Row, Column (if applicable)->MaxScaleValue:",59,2

Row\\Column,1,2
58,,4
59,3,5

Table # ,2,
Scaling Factor:,0,
"Row, Column (if applicable)->AxisName:",Age,
"Row, Column (if applicable)->MaxScaleValue:",62,

Row\\Column,1,
60,0.01,
61,0.02,
62,1,
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_an_aggregate_table_is_q_by_age(write, encoding):
    found = ms.read_xtbml(write("t.xml", xml(table(Q)), encoding))
    expected = pd.Series(Q, name="Made up – Male").rename_axis("age")
    pd.testing.assert_series_equal(found, expected)


def test_the_scaling_factor_is_a_power_of_ten():
    assert read(xml(table({60: 12.5}, power=3)))[60] == 0.0125


@pytest.mark.parametrize(
    "text",
    [
        xml(table(SELECT, ("Age", "Duration")), table(Q)),
        xml(table(SELECT, ("Age", "Duation")), table(Q, ("Age", "Duration"), least=(60, 3))),
        xml(*(table({a: SELECT[a]}, ("Age", "Duration")) for a in SELECT), table(Q)),
        EXPORT,
        EXPORT.replace(",", ";").replace(".", ",").upper(),
    ],
)
def test_a_select_table_comes_with_its_ultimate_table(text):
    found = read(text)
    assert (found.index.name, found.columns.name) == ("age", "duration")
    np.testing.assert_array_equal(found.loc[[58, 59], [1, 2]], [[np.nan, 0.004], [0.003, 0.005]])
    assert found.attrs["name"].lower() == "made up – male"
    assert found.attrs["ultimate"] == read(text, table="ultimate").to_dict() == Q


def test_a_scale_has_years_across_whichever_axis_is_first():
    by_age = {60: {2020: 0.01, 2021: -0.02}, 61: {2020: 0.03, 2021: 0.04}}
    by_year = pd.DataFrame(by_age).T.to_dict()
    for each in table(by_age, ("Age", "Year")), table(by_year, ("Year", "Age")):
        found = read(xml(each, content="Projection Scale"))
        assert found.columns.name == "year"
        assert found.to_dict("index") == by_age


def test_one_of_several_tables_must_be_chosen():
    text = xml(table(Q, description="Retiree, Male"), table({61: 0.5}, description="Female"))
    with pytest.raises(ms.DataError, match=r"several tables.*0: 'Retiree, Male', 1: 'Female'"):
        read(text)
    assert read(text, table="male").to_dict() == Q
    assert read(text, table=1).to_dict() == {61: 0.5}
    for wanted in 2, "ultimate", "widow":
        with pytest.raises(ms.DataError, match="no single table"):
            read(text, table=wanted)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (xml(table({0: 1000, 1: 900})), "survivors"),
        (xml(table({0: 0.1, 1: 0.04}), table({5: 0.01})), "whole age group"),
        (xml(table({0: -0.01}), content="Projection Scale"), "change its sign"),
        (xml(table({0: {1: 0.01}}, ("Age", "Year")), content="Projection Scale"), "base year"),
        (EXPORT.removesuffix("62,1,\n"), "cut short"),
    ],
)
def test_numbers_that_would_mislead_are_warned_of(text, doubt):
    with pytest.warns(ms.DataWarning, match=doubt):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (xml(table(Q, ("Duration",))), "is by duration"),
        (xml(table({60: "1%"})), "'1%' as the value in row 60"),
        (xml(table({60.5: 0.1})), "'60.5' as an age"),
        (xml(table(Q))[:-20], "cut short"),
        (EXPORT + "62,0.5,\n", "two values"),
        (EXPORT + "63,0.5,0.6\n", "more values than columns"),
        ("age,q\n60,0.1\n", "neither XTbML nor"),
    ],
)
def test_faults_are_named(text, cause):
    with pytest.raises(ms.DataError, match=cause):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32"])
def test_entities_are_refused(write, encoding):
    text = xml(table({60: "&q;"}), prolog='<!DOCTYPE XTbML [<!ENTITY q "0.1">]>')
    with pytest.raises(ms.DataError, match="declares XML entities"):
        ms.read_xtbml(write("t.xml", text, encoding))


def test_the_size_limit_holds_once_unpacked(write, monkeypatch):
    path = write("t.xml.gz", gzip.compress((xml(table(Q)) + " " * 5000).encode()))
    assert ms.read_xtbml(path).to_dict() == Q
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2000)
    with pytest.raises(ms.DataError, match="above the limit"):
        ms.read_xtbml(path)


def test_read_table_points_here(write):
    with pytest.raises(ms.DataError, match="read_xtbml"):
        ms.read_table(write("t.xml", xml(table(Q))))
