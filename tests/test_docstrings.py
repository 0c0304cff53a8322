"""Every example in a docstring prints what it shows, and every public parameter is described."""

import doctest
import functools
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
import pytest

import mortstat as ms

DOCS = Path(__file__).parents[1] / "docs"


def defined():
    """Each module, and the functions, classes and members that it defines, with their names."""
    for found in pkgutil.walk_packages(ms.__path__, "mortstat."):
        if found.name.endswith("__main__"):
            continue
        module = importlib.import_module(found.name)
        yield found.name, module
        for name, value in vars(module).items():
            if getattr(value, "__module__", None) == found.name:
                yield f"{found.name}.{name}", value
                for member in vars(value) if inspect.isclass(value) else ():
                    yield f"{found.name}.{name}.{member}", inspect.getattr_static(value, member)


load_once = functools.cache(ms.datasets.load_denmark)  # the data are immutable


def examples():
    texts = {inspect.cleandoc(str(value.__doc__)): name for name, value in defined()}
    return [pytest.param(text, id=name) for text, name in texts.items() if ">>> " in text]


@pytest.mark.slow
@pytest.mark.parametrize("text", examples())
def test_example(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ms.datasets, "load_denmark", load_once)
    names = {"ms": ms, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, "the docstring", None, None)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    failed, attempted = runner.run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)


def public_calls():
    """What the reference lists, with its methods. Nobody calls a result's constructor."""
    for page in ("reference", "results"):
        text = (DOCS / f"{page}.md").read_text("utf-8")
        for value in map(pkgutil.resolve_name, re.findall(r"\]\(#(mortstat[\w.]+)\)", text)):
            is_class = inspect.isclass(value)
            is_built = (
                is_class and not issubclass(value, Exception) and Protocol not in value.__mro__
            )
            if not is_class or (is_built and page == "reference"):
                yield value
            for name, member in inspect.getmembers(value, inspect.isroutine) if is_class else ():
                ours = str(getattr(member, "__module__", "")).startswith("mortstat")
                if ours and not name.startswith("_") and callable(member):
                    yield member


def undescribed(call):
    text = inspect.getdoc(call) or ""
    if text.startswith("Not available"):
        return set()
    section = re.split(r"\n\n[\w ]+\n---", text.partition("Parameters\n----------\n")[2])[0]
    headings = re.findall(r"^([\w*, ]+?)(?: :.*)?\n    \S", section, re.M)
    described = {"self", *re.findall(r"\w+", " ".join(headings))}
    return set(inspect.signature(call).parameters) - described


def test_every_public_parameter_is_described():
    missing = {call.__qualname__: undescribed(call) for call in public_calls()}
    assert "Forecaster.fan_chart" in missing
    assert {name: each for name, each in missing.items() if each} == {}
