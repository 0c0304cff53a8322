"""Portfolio files as people save them."""

import io

import numpy as np
import pandas as pd
import pytest

import mortstat as ms

WANTED = pd.DataFrame(
    {
        "age": [65.5, 70],
        "pension": [12_000.5, 9000],
        "escalation": [0.025, np.nan],
        "population": ["Mænd", "Kvinder"],
    }
)
PLAIN = "age,pension,escalation,population\n65.5,12000.5,0.025,Mænd\n70,9000,,Kvinder\n"


def read(content, **keywords):
    content = content.encode() if isinstance(content, str) else content
    return ms.Portfolio.read(io.BytesIO(content), **keywords).to_frame().reset_index(drop=True)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("cp1252"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "Scheme A\n\nAge;Pension (£);Escalation;Population\n65,5;12.000,50;2,5 %;Mænd\n;;;\n"
        "70;9.000;n/a;Kvinder\nSource: the scheme's own records\n",
        'no,AGE,Pension,escalation,population\n1,65.5,"£12,000.50",2.5%, Mænd\n'
        '2,70,"£9,000",,Kvinder',
    ],
)
def test_text(content):
    pd.testing.assert_frame_equal(read(content), WANTED)


def test_workbooks():
    with pd.ExcelWriter(file := io.BytesIO()) as writer:
        pd.DataFrame({"Notes": ["Made up"]}).to_excel(writer, sheet_name="About")
        WANTED.to_excel(writer, sheet_name="A", startrow=2)
        WANTED[:1].to_excel(writer, sheet_name="B")
    pd.testing.assert_frame_equal(read(file.getvalue(), sheet="A"), WANTED)
    with pytest.raises(ms.DataError, match=r"\['A', 'B'\]. Choose one with sheet="):
        read(file.getvalue())


def test_other_headings():
    content = PLAIN.replace("pension", "Amount")
    with pytest.raises(ms.DataError, match="columns="):
        read(content)
    pd.testing.assert_frame_equal(read(content, columns={"pension": "Amount"}), WANTED)
    with pytest.raises(ms.DataError, match="no column 'Sum'"):
        read(content, columns={"pension": "Sum"})


def test_a_total_is_named_and_not_valued():
    with pytest.warns(ms.DataWarning, match="row 4: left out as totals"):
        pd.testing.assert_frame_equal(read(PLAIN + "Total,21000.5,,\n"), WANTED)
    with pytest.warns(ms.DataWarning, match="row 4: left out as totals"):
        assert len(read("id,age,pension\nA,60,1\nB,60,1\nTotal,120,2\n")) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age,pension\n65,1\n\n,2\n", "row 4: the age is missing"),
        ("name,age,pension\nA,65,1\nAnne de Vries,,\nB,70,1\n", "row 3: the age is missing"),
        ("age,pension\n65,12,000\n", "row 2: the header has 2 fields"),
        ("age,pension\n65,tbc\n", r"row 2 \('tbc'\): pension is not a number"),
        ("age,pension\n65,500 p\n", "not a number"),
        ("age,pension,term\n65,1,\n70,5\n", "row 3: the header has 3 fields"),
        ("age,pension\n65,-5\n", r"row 2 \(-5\): pension is negative"),
        ("age,pension\n65,£5\n70,€5\n", "more than one currency"),
        ("age;pension\n65;12.000\n", "decimals or thousands"),
        ("age,pension (monthly)\n65,1\n", "needs a column age, and pension"),
        ("age,pension\n", "no members"),
    ],
)
def test_faults(content, message):
    with pytest.raises(ms.DataError, match=message):
        read(content)


def test_the_decimal_mark_can_be_given():
    assert read("age;pension\n65;12.000\n", decimal=",")["pension"][0] == 12_000
