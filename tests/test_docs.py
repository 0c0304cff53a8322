"""Every example in the manual runs, and prints what its page shows."""

import re
import runpy
from pathlib import Path

import pytest

import mortstat as ms
from mortstat import extending

DOCS = Path(__file__).parents[1] / "docs"
examples = runpy.run_path(str(DOCS / "examples.py"))

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?")


def words(text):
    return re.sub(r"[=-]{4,}", "", NUMBER.sub(" ", text)).split()


def numbers(text):
    return [each.replace(",", "") for each in NUMBER.findall(text)]


def check(shown, printed):
    if shown is None:
        return
    assert words(printed) == words(shown)
    for ours, theirs in zip(numbers(printed), numbers(shown), strict=True):
        # Another BLAS may move the last digit, but not a whole number such as a year or a k.
        mantissa, _, exponent = theirs.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        tolerance = 1.5 * last_digit if "." in theirs else 0
        assert float(ours) == pytest.approx(float(theirs), rel=0, abs=tolerance), shown


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in examples["PAGES"] if "```python" in p.read_text("utf-8")],
    ids=lambda p: p.name,
)
def test_examples(page, tmp_path):
    results = examples["run_page"](page, tmp_path)
    assert results
    for example, printed in results:
        check(example[2], printed)


def test_the_reference_lists_the_public_names():
    text = (DOCS / "reference.md").read_text("utf-8")
    rows = re.findall(r"^\| \[`([\w.]+)`\]\(#mortstat\.([\w.]+)\)", text, re.M)
    names = {*ms.__all__, "datasets.load_denmark"} - {"datasets"}
    expected = [(name, name) for name in names]
    expected += [(name, f"extending.{name}") for name in extending.__all__]
    assert sorted(rows) == sorted(expected)


def test_the_index_lists_every_page():
    index = (DOCS / "index.md").read_text("utf-8")
    listed = set(re.findall(r"^(?:.+ <)?([a-z-]+)>?$", index, re.M))
    assert {page.stem for page in DOCS.glob("*.md")} - listed == {"index"}
