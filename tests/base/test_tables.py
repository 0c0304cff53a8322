import csv
import io
import shutil
import subprocess

import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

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


def test_stacked_latex_tables_are_equally_wide(summary):
    assert summary.as_latex().count(r"\begin{tabular*}{\linewidth}") == 2
    summary.tables.pop()
    assert r"\begin{tabular}{lrr}" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(summary, small, tmp_path):
    res = ms.LeeCarter(small, factors=2).fit()
    body = "".join(
        each.as_latex() for each in (summary, res.summary(), ms.compare([res]).summary())
    )
    body += summary.tables[0].as_latex_tabular()
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\\end{{document}}", "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout
    assert b"Overfull" not in done.stdout


FORMATS = ["as_text", "as_html", "as_latex", "as_csv", "_repr_html_", "_repr_latex_", "__str__"]
EDITS = {
    "data": lambda s: setattr(s.tables[0][1][1], "data", "Edited"),
    "header": lambda s: setattr(s.tables[0][0][1], "data", "Edited"),
    "cell": lambda s: s.tables[0][1].__setitem__(1, "Edited"),
    "short row": lambda s: s.tables[0].append(["Edited"]),
    "long row": lambda s: s.tables[0].insert(1, [1, 2.5, None, "Edited"]),
    "column": lambda s: s.tables[1].extend_right(SimpleTable([["Edited"]])),
    "table title": lambda s: setattr(s.tables[1], "title", "Edited"),
    "replaced": lambda s: s.tables.__setitem__(0, SimpleTable([[1.5]], ["a"], ["Edited"])),
    "appended": lambda s: s.tables.append(SimpleTable([[1]], title="Edited")),
    "list": lambda s: setattr(s, "tables", [SimpleTable([[1]], ["two\nEdited"])]),
    "extra_txt": lambda s: setattr(s, "extra_txt", s.extra_txt + "\nEdited"),
    "add_extra_txt": lambda s: s.add_extra_txt(["Edited"]),
    "one note": lambda s: s.add_extra_txt("Edited"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_shows_in_every_format(summary, edit):
    str(summary), str(summary.tables[0])
    EDITS[edit](summary)
    for name in FORMATS:
        assert "Edited" in getattr(summary, name)(), name
    assert "Edited" in Summary.joined("All", {"part": summary}).as_text()
    if "extra" not in edit and "note" not in edit:
        for name in "as_text", "as_html", "as_latex_tabular", "as_csv":
            assert any("Edited" in getattr(table, name)() for table in summary.tables), name


def test_what_is_deleted_shows_in_no_format(summary):
    summary.title = "Title"
    del summary.tables[0]
    summary.extra_txt = None
    for name in FORMATS:
        assert (
            getattr(summary, name)() == getattr(Summary("Title", [facts_table({"a": 1})]), name)()
        )


def test_a_plain_table_keeps_its_number_formats_and_is_escaped(summary):
    summary.tables[:] = [SimpleTable([[1 / 3]], ["=a"], ["<b>"], data_fmts=["%.2f"])]
    summary.extra_txt = "<i>"
    assert summary.as_csv() == ",'=a\n<b>,0.33\n\n<i>\n"
    assert "<b>" not in summary.as_html()
    assert "<i>" not in summary.as_html()


def test_a_table_of_another_class_is_an_error(summary):
    summary.tables.append(pd.DataFrame({"a": [1]}))
    with pytest.raises(TypeError, match="SimpleTable objects, not DataFrame"):
        summary.as_text()


def test_each_table_escapes_its_text(summary):
    table = summary.tables[0]
    table.title = NAMES[0]
    for page in table.as_html(), table._repr_html_():
        assert page.count("&lt;script&gt;alert") == 2
    for page in table.as_latex_tabular(), table._repr_latex_():
        assert r"R\&D\_50\% \#1 \{\$x\$\}" in page
        assert r"\input" not in page
    assert "'=1+2" in table.as_csv()
    table[1][0].data = 'a,=1\r"b"'
    rows = list(csv.reader(io.StringIO(table.as_csv())))
    assert rows[1:3] == [["'@name", "'=value", "n"], ['a,=1\r"b"', "-1.5", "3"]]


def test_a_table_with_nothing_to_escape_prints_as_in_statsmodels():
    ours = Summary("", [frame_table(pd.DataFrame({"a": [-1.5, 20]}), ".1f", "Title")]).tables[0]
    stock = SimpleTable([["0", "-1.5"], ["1", "20.0"]], ["", "a"], title="Title")
    for name in "as_text", "as_html", "as_latex_tabular", "as_csv":
        assert getattr(ours, name)() == getattr(stock, name)()


def test_statsmodels_own_tables_can_be_added(small):
    res = ms.CBD(small).fit()
    summary, stock = res.summary(), StatsmodelsSummary()
    names = [f"<x{i}>" for i in range(len(res.params))]
    for each in summary, stock:
        each.add_table_2cols(res, "Facts", [("Left:", ["<x>"])], [("Right:", [2])])
        each.add_table_params(res, xname=names, alpha=0.1, use_t=False)
    assert list(map(str, summary.tables[-2:])) == list(map(str, stock.tables))
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert ["Left:", "<x>", "Right:", "2"] in rows
    (row,) = (row for row in rows if row[:1] == ["<x0>"])
    assert float(row[-1]) == pytest.approx(res.conf_int(0.1).iloc[0, 1], abs=1e-3)
    for each in summary, *summary.tables:
        assert "<x" not in each.as_html()


def test_the_table_of_facts_has_defaults(summary, small):
    summary.add_table_2cols(ms.CBD(small).fit(), yname="Dying")
    assert "Dep. Variable:,Dying" in summary.as_csv()
    assert f"No. Observations:,{small.deaths.size}" in summary.as_csv()


def test_spans():
    assert spans([1914, 1915, 1916, 1940]) == "1914–1916, 1940"
    assert spans([60, 65, 75], 5) == "60–65, 75"
