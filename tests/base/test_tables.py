import csv
import io
import shutil
import subprocess

import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary as StatsmodelsSummary

import mortstat as ms
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.base.text import spans

NAMES = [
    "<script>alert(1)</script>",
    "R&D_50% #1 {$x$}",
    "=1+2",
    "[a] \\input ~^",
    "-cmd",
    "κ Δ Ísland",
]


@pytest.fixture
def summary():
    frame = pd.DataFrame({"=value": -1.5, "n": 3}, pd.Index(NAMES, name="@name"))
    return Summary(
        NAMES[0], [frame_table(frame, {"=value": ".1f"}, NAMES[1]), facts_table({"a": 1})], NAMES
    )


def test_is_a_statsmodels_summary(summary):
    assert isinstance(summary, StatsmodelsSummary)
    assert all(name in str(summary) for name in NAMES)


def test_html_holds_no_markup_from_the_text(summary):
    assert "<script>" not in summary.as_html()
    assert "R&amp;D" in summary.as_html()


def test_csv_holds_no_formula_and_keeps_numbers(summary):
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert ["'=1+2", "-1.5", "3"] in rows
    starts = {cell for row in rows for cell in row if cell.startswith(("=", "@", "+", "-"))}
    assert starts == {"-1.5"}


def test_latex_is_escaped(summary):
    assert r"R\&D\_50\% \#1 \{\$x\$\} & $-$1.5 & 3 \\" in summary.as_latex()
    assert r"{}[a] \textbackslash{}input" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(summary, small, tmp_path):
    res = ms.LeeCarter(small, factors=2).fit()
    body = "".join(
        each.as_latex() for each in (summary, res.summary(), ms.compare([res]).summary())
    )
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\\end{{document}}", "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout
    assert b"Overfull" not in done.stdout


def test_spans():
    assert spans([1914, 1915, 1916, 1940]) == "1914–1916, 1940"
    assert spans([60, 65, 75], 5) == "60–65, 75"
