import base64
import contextlib
import csv
import io
import os
import re
import subprocess
import sys
from html import unescape

import numpy as np
import pytest

import mortstat as ms
from mortstat.report import cli, story
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section
from mortstat.report.inputs import Inputs, Surfaces

LABEL = r"=1+1 <script>x</script> & 5% a_b $\bad$"


def contents(out):
    files = (each for each in out.rglob("*") if each.is_file())
    return {each.relative_to(out).as_posix(): each.read_bytes() for each in files}


def run(out, *arguments):
    """Run on a console that has only ASCII, and return what was printed."""
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    with contextlib.redirect_stdout(console):
        assert cli.main(["report", *map(str, arguments), "--out", str(out)]) == 0
    return console.buffer.getvalue().decode()


def rows(content):
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"))))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    printed = run(out, "--label", LABEL)
    return out, printed, contents(out)


def test_it_prints_the_range_the_ranking_and_the_page(report, denmark):
    out, printed, _ = report
    assert "Using ages 60-98 and years 1974-2012" in printed
    ranking = dict(re.findall(r"(?m)^(\S+) +(\d+\.\d\d) ", printed))
    assert len(ranking) == 9
    assert list(ranking.values()) == sorted(ranking.values())
    assert ranking["M7"] == f"{ms.M7(denmark).fit().bic:.2f}"
    assert ranking["M7(static)"] == f"{ms.M7(denmark, static=True).fit().bic:.2f}"
    assert "Life expectancy at birth was 78.1 years in 2012" in printed
    assert printed.rstrip().endswith(str(out / "report.html"))


def test_the_page_is_whole_and_self_contained(report):
    files = report[2]
    page = files["report.html"].decode()
    possible = story.possible_files(["png"], story.parts())
    usual = (name for name in possible if not re.search("excess|male", name))
    assert files.keys() == {".mortstat-report.json", *usual}
    assert "Excess deaths" not in page
    assert 'class="notice"' not in page
    assert all(link.startswith(("#", "data:")) for link in re.findall('(?:src|href)="(.*?)"', page))
    embedded = {base64.b64decode(each) for each in re.findall('base64,(.*?)"', page)}
    assert embedded == {content for name, content in files.items() if name.endswith(".png")}


def test_the_valuation_agrees_with_the_formula(report, denmark):
    table = rows(report[2]["tables/valuation.csv"])
    (found,) = (row[3:] for row in table if row[:3] == ["4% annuity", "65", "CBD"])
    expected = ms.CBD(denmark).fit().annuity_quantiles(65, 0.04, method="lower")
    np.testing.assert_allclose(np.array(found, dtype=float), expected, atol=0.08)


def test_three_origins_give_no_p_value(report):
    table = rows(report[2]["tables/backtest.csv"])
    header = next(row for row in table if "CRPS" in row)
    assert header[:5] == ["Model", "Rank", "CRPS", "df", "Interval"]
    assert any("the backtest has 3. In Python, use" in cell for row in table for cell in row)


def test_the_tests_of_the_indexes_are_put_into_words(report, denmark):
    files, fit = report[2], ms.CBD(denmark).fit()
    page, p = files["report.html"].decode(), fit.unit_roots()["p_value"]
    table = rows(files["tables/unit_roots.csv"])
    assert [row[3] for row in table[1:7]] == [f"{each:.3f}" for each in p]
    for test in ("ADF", "KPSS"):
        rejected = [index for index in ("kappa1", "kappa2") if p[index, test] < 0.05]
        assert f"{test} rejects for {', '.join(rejected) or 'no index'};" in page
    found = fit.test_breaks()
    assert ("the BIC prefers no break" in page) == (not found.breaks)
    assert ("sup-F test rejects" in page) == (found.p_value < 0.05)


def test_a_horizon_has_a_confidence_set_only_with_enough_origins(report):
    table = rows(report[2]["tables/horizons.csv"])
    assert table[0] == ["Horizon", "LeeCarter", "CBD", "M7(static)", "Ensemble"]
    assert ["*" in "".join(row) for row in table[1:6]] == [True, True, False, False, False]
    assert ["Too few origins for a confidence set at horizons 3–5."] in table


def test_a_label_stays_text(report):
    files = report[2]
    page = files["report.html"].decode()
    assert "<script" not in page
    assert f"<h1>Mortality report: {LABEL}</h1>" in unescape(page)
    assert r"\& 5\% a\_b \$\textbackslash{}bad\$" in files["tables/data.tex"].decode()
    tables = [rows(content) for name, content in files.items() if name.endswith(".csv")]
    assert not any(cell.startswith("=") for table in tables for row in table for cell in row)


def test_a_rerun_gives_the_same_bytes(report):
    out, printed, files = report
    assert run(out, "--label", LABEL) == printed
    assert contents(out) == files


def test_what_the_data_cannot_support_says_why(tmp_path, denmark, capsys):
    denmark.select(ages=(60, 69), years=[2012]).to_frame().to_csv(tmp_path / "one.csv", index=False)
    printed = run(tmp_path / "out", tmp_path / "one.csv", "--sex", "male", "--pdf")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Backtest (not shown): A backtest needs at least 10 periods" in printed
    assert "<b>Not shown:</b> A backtest needs" in page
    assert re.search("Not fitted: LeeCarter.* needs at least 2 years", page)
    assert re.search("<b>Warning:</b>.* has no sex column, so --sex", page)
    assert "has no sex column" in capsys.readouterr().err
    assert (tmp_path / "out" / "figures" / "residuals.pdf").read_bytes().startswith(b"%PDF")


def test_a_year_too_thin_for_one_model_is_left_out_of_all(denmark):
    part = denmark.select(ages=(85, 98), years=(2000, 2012))
    deaths, log = part.deaths, Section("")
    deaths.loc[87:, 2005] = 0
    analysis = Analysis(Inputs(Surfaces(ms.MortalityData(deaths, part.exposures))), log)
    assert {fit.nobs for fit in analysis.fits.values()} == {deaths.size - 14}
    assert analysis.dropped == 14
    assert any(warning.startswith("M7: ") and "2005" in warning for warning in log.warnings)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("", 2, "required"),
        ("report --age 60", 2, "unrecognized"),
        ("report --ages sixty", 2, "not a range"),
        ("report --ages 90-60", 2, "write 60-90"),
        ("report --sheet a book.xlsx", 2, "Give the file before it"),
        ("report --ages 60-120", 1, "whose ages are 0–98"),
        ("report --years 2020-", 1, "whose years are 1974–2012"),
        ("report --ages 70-70", 1, "No model can be fitted"),
        ("report --date 2020-01-01", 2, "--date needs --portfolio"),
        ("report --portfolio a --date 1/2/20", 2, "such as 2025-03-31"),
        ("report --portfolio a --improvements 0", 2, "--improvements needs --basis"),
        ("report --frequency monthly", 2, "such as 12"),
        ("report --basis-scale 90", 2, "such as 0.9 or 90%"),
        ("report --sex cat", 1, "'cat'"),
        ("report absent.csv", 1, "absent.csv"),
        ("report both.csv both.csv both.csv", 1, "not 3 files"),
        ("report both.csv", 1, "Pass one of them as --sex, or --sex 'total'"),
        ("report absent.csv --out both.csv/report", 1, "both.csv is not a folder"),
    ],
)
def test_a_mistake_gives_one_line(arguments, status, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "both.csv").write_text(
        "age,year,sex,deaths,exposures\n60,2000,male,1,9\n60,2000,female,1,9\n"
    )
    assert cli.main(arguments.split()) == status
    printed, error = capsys.readouterr()
    assert (printed, error.count("\n")) == ("", 1)
    assert message in error
    assert os.listdir(tmp_path) == ["both.csv"]


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"mortstat {ms.__version__}\n"


@pytest.mark.slow
def test_python_m_on_a_console_that_is_not_utf8(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "mortstat", "report", "--ages", "60-120"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert done.returncode == 1
    assert done.stderr.decode("ascii").splitlines() == [
        "mortstat: error: --ages 60-120 does not fit the data, whose ages are 0-98."
    ]
