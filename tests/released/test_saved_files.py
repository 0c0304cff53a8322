"""Files saved by released versions open, and give the numbers that they gave then."""

import functools
import json
import pickle
import re
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.actuarial import closing
from mortstat.base import saving

HERE = Path(__file__).parent
numbers = runpy.run_path(str(HERE / "freeze.py"))["numbers"]
FILES = sorted(HERE.glob("format*/*.pkl"))

# Some of these forecasts are implausible on purpose; the warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def keys(content):
    """Those of every dict in a saved file."""
    dicts = re.findall(rb'\["dict",\s*(.*?)\](?=,\s*\["|\]\n)', content)
    return {key for each in dicts for key in re.findall(rb'"(\w+)"', each)}


@functools.cache
def stored_in(folder):
    return json.loads((folder / "numbers.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_file_gives_its_numbers(path, monkeypatch):
    # Most of these fits stop at age 81, and their annuities were stored with the closing on its own
    # slope. That is corrected whatever the fit's origin, so hold it as it was to test the files.
    is_early = path.parent.name in ("format1", "format2")
    if is_early:
        monkeypatch.setattr(closing, "_OWN_FROM", 0)
    owner, _, part = path.stem.partition(".")
    fit = ms.load(path.with_stem(owner)) if part else None
    loaded = ms.load(path)
    again = pickle.dumps(loaded, protocol=4)
    assert pickle.dumps(pickle.loads(path.read_bytes()), protocol=4) == again
    if path.parent.name == f"format{saving.FORMAT}":  # so a record's new field needs a new format
        assert keys(again) == keys(path.read_bytes())
    stored = stored_in(path.parent)[path.stem]
    if is_early and owner.startswith("relative"):  # a book now follows its reference above its ages
        stored = {name: value for name, value in stored.items() if name != "quantiles"}
    assert stored
    # These are fitted now, by a search whose last digits differ between versions of scipy.
    rtol = 1e-4 if isinstance(loaded, ms.Jumps | ms.LocalTrend) else 1e-6
    # Saved again in today's format, it must still be the same thing.
    for each in [loaded] if path.read_bytes() == again else [loaded, pickle.loads(again)]:
        found = numbers(each, fit)
        for name, value in stored.items():
            assert_allclose(found[name], value, rtol=rtol, err_msg=name)


def test_every_stored_result_has_its_file():
    for folder in HERE.glob("format*"):
        assert sorted(stored_in(folder)) == sorted(path.stem for path in folder.glob("*.pkl"))


def test_every_kind_has_a_file():
    ours = {kind for kind, cls in saving._KINDS.items() if cls.__module__.startswith("mortstat.")}
    assert {ms.load(path)._kind for path in HERE.glob(f"format{saving.FORMAT}/*.pkl")} == ours
