"""The flags that add both sexes, a reference group, a portfolio and a basis."""

import pandas as pd
import pytest

import mortstat as ms
from mortstat.data.readers.formats import sheets
from mortstat.report import inputs
from mortstat.report.arguments import UsageError, parse
from mortstat.report.forecasts import Forecasts

SEXES = ("male", "female", "total")


def gather(*arguments):
    return inputs.gather(parse(["report", *map(str, arguments)]))[0]


@pytest.fixture
def neighbour(tmp_path):
    """A table of both sexes, with a fifth fewer deaths than Denmark."""
    frames = [
        ms.datasets.load_denmark(sex).select(ages=(60, 98), years=(1993, 2012)).to_frame()
        for sex in SEXES
    ]
    table = pd.concat(frames, keys=SEXES, names=["sex"]).reset_index("sex")
    table["deaths"] = (0.8 * table["deaths"]).round(1)
    table.to_csv(path := tmp_path / "neighbour.csv", index=False)
    return path


def test_references_are_read_for_the_sex_of_the_data(neighbour):
    given = gather("--sex", "both", "--reference", neighbour).surfaces
    for sex, data in given.sexes.items():
        (reference,) = given.sex_references[sex].values()
        assert reference.deaths.at[70, 2000] == pytest.approx(0.8 * data.deaths.at[70, 2000])
    (men,) = gather("--reference", neighbour).surfaces.reference.values()
    assert men.deaths.equals(*(each.deaths for each in given.sex_references["male"].values()))
    with pytest.raises(ms.DataError, match="--reference nowhere cannot be read"):
        gather("--reference", "nowhere")


def test_the_bundled_reference_is_that_of_each_sex(neighbour):
    given = gather("--sex", "both", "--ages", "80-98", "--reference", "western")
    main = Forecasts(given.surfaces, 1)
    for sex, each in {"total": main.ensemble, **main.sexes}.items():
        assert f"Western frontier, {sex}" in " ".join(each.summary().notes)
    with pytest.raises(UsageError, match="western goes alone"):
        gather("--reference", "western", neighbour)


def test_both_sexes_come_from_one_parsing_of_each_file(neighbour, tmp_path, monkeypatch):
    (other := tmp_path / "other.csv").write_bytes(neighbour.read_bytes())
    parsed, from_text = [], sheets.from_text
    monkeypatch.setattr(sheets, "from_text", lambda *a: parsed.append(a[0]) or from_text(*a))
    given = gather(neighbour, "--sex", "both", "--reference", other).surfaces
    assert parsed == [str(neighbour), str(other)]
    for sex, data in {"total": given.data, **given.sexes}.items():
        assert data.deaths.equals(ms.read_table(neighbour, sex=sex).deaths)


def test_the_default_ages_reach_the_youngest_member(tmp_path):
    (book := tmp_path / "book.csv").write_text("age,pension,start_age\n52.5,100,65\n70,100,")
    assert gather("--portfolio", book).surfaces.data.ages[0] == 52
    book.write_text("Age,Pension,Sex\n65,100,M\n70,100,F")
    with pytest.raises(UsageError, match="add --sex both"):
        gather("--portfolio", book)
    book.write_text("Age,Pension,Gender\n70,100,F")
    with pytest.raises(UsageError, match="Use --sex female"):
        gather("--portfolio", book)
    assert gather("--portfolio", book, "--sex", "female").scheme is not None


def test_both_sexes_cannot_come_from_a_table_of_one(tmp_path, denmark):
    denmark.to_frame().to_csv(table := tmp_path / "counts.csv", index=False)
    with pytest.raises(ms.DataError, match="column of sexes"):
        gather(table, "--sex", "both")


def test_a_rate_in_percent_needs_its_sign():
    assert (
        gather("--interest", "2.5%").terms.interest
        == gather("--interest", 0.025).terms.interest
        == 0.025
    )
    with pytest.raises(UsageError, match=r"such as 0\.03 or 3%"):
        gather("--interest", 3)


def test_only_the_default_ages_get_a_second_fit_from_birth(neighbour):
    assert gather().from_birth.data.ages.tolist() == list(range(99))
    for given in (["--ages", "60-98"], ["--ages", "0-"], [neighbour, "--sex", "male"]):
        assert gather(*given).from_birth is None


def xtbml(name, content, value):
    cells = "".join(f'<Y t="{age}">{value * 1.1 ** (age - 60):.6f}</Y>' for age in range(60, 101))
    return (
        f"<XTbML><ContentClassification><TableName>{name}</TableName><ContentType>{content}"
        "</ContentType></ContentClassification><Table><MetaData><AxisDef><AxisName>Age</AxisName>"
        f"</AxisDef></MetaData><Values><Axis>{cells}</Axis></Values></Table></XTbML>"
    )


@pytest.fixture
def scheme(tmp_path, monkeypatch):
    files = {
        "book.csv": "age,pension\n65,100",
        "young.csv": "age,pension\n55,100",
        "born.csv": "birth,pension\n01/02/1940,100",
        "men.xml": xtbml("Made-up Male", "Annuitant Mortality", 0.01),
        "women.xml": xtbml("Made-up Female", "Annuitant Mortality", 0.005),
        "scale.xml": xtbml("Made-up Scale", "Projection Scale", 0.001),
        "q.csv": "age,qx\n" + "".join(f"{x},{0.01 * 1.1 ** (x - 60)}\n" for x in range(60, 101)),
        "by_age.csv": "age,rate\n60,0.01\n61,0.03",
        "by_year.csv": "age,2011,2012\n60,0.01,0.04\n61,0.01,0.02",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return lambda flags: gather("--portfolio", *flags.split()).scheme


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("q.csv", 0.011),
        ("men.xml --improvements scale.xml", 0.011 * (1 - 0.0011) ** 2),
        ("men.xml --improvements by_age.csv --basis-scale 50%", 0.0055 * 0.97**2),
        ("q.csv --improvements by_year.csv", 0.011 * 0.99 * 0.98),
    ],
)
def test_each_kind_of_basis(scheme, flags, expected):
    basis = scheme(f"book.csv --basis-year 2010 --basis {flags}").basis
    assert basis.forecast(2, "q").at[61, 2012] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("born.csv", "valuation's --date"),
        ("born.csv --date 2013-01-01", "--dayfirst or --no-dayfirst"),
        ("book.csv --basis men.xml", "with --basis-year"),
        ("book.csv --basis q.csv", "as in --basis-year 2020"),
        ("book.csv --basis men.xml women.xml", "--basis takes one value"),
        ("book.csv --basis women.xml --basis-year 2010", "would value male lives"),
        ("book.csv --basis scale.xml --basis-year 2010", "not death rates"),
        ("book.csv --basis men.xml --basis-year 2010 --basis-table x", "Give --basis-table"),
        ("book.csv --basis q.csv --basis-year 2010 --improvements men.xml", "not improvements"),
        ("book.csv --basis q.csv --basis-year 2010 --improvements q.csv", "too high"),
        ("young.csv --basis q.csv --basis-year 2010", "outside the life table"),
    ],
)
def test_a_faulty_scheme_is_refused_before_any_fit(scheme, flags, message):
    with pytest.raises(ValueError, match=message):
        scheme(flags)
