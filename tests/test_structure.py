"""No files import each other in a circle, and no subpackage uses another's private names."""

import ast
import graphlib
from pathlib import Path

import pytest

import mortstat as ms
from mortstat.extending import Forecaster

ROOT = Path(ms.__file__).parent
TREES = {
    ".".join(("mortstat", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}
# NamedTuple's public methods.
NOT_OURS = {"_replace", "_asdict", "_fields"}


def imported(tree, modules):
    """The modules imported anywhere in a file: for typing and inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in modules else node.module for name in names)


def check_circles(trees):
    graph = {name: set(imported(tree, trees)) & trees.keys() for name, tree in trees.items()}
    graphlib.TopologicalSorter(graph).prepare()


def private_names(trees):
    """The private names that these files use, and that none of them defines."""

    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name not in NOT_OURS

    nodes = [node for tree in trees for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    inside = {"self", "cls", "super()", "type(self)"}
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    own |= {
        n.attr
        for n in attributes
        if isinstance(n.ctx, ast.Store) and ast.unparse(n.value) in inside
    }
    used = [
        ast.unparse(n)
        for n in attributes
        if is_private(n.attr) and n.attr not in own and ast.unparse(n.value) not in inside
    ]
    names = [n.name for n in nodes if isinstance(n, ast.alias) and is_private(n.name)]
    return sorted({*used, *names} - own)


def test_no_circles():
    check_circles(TREES)


def test_no_private_names_of_other_subpackages():
    packages = {}
    for name, tree in TREES.items():
        packages.setdefault(".".join(name.split(".")[:2]), []).append(tree)
    # Forecasters' hooks are a protocol, which the kinds of forecaster call on each other.
    hooks = " = ".join(each for each in dir(Forecaster) if each.startswith("_"))
    for name in ("mortstat.models", "mortstat.resampling"):
        packages[name].append(ast.parse(f"{hooks} = None"))
    found = {name: private_names(trees) for name, trees in packages.items()}
    assert {name: uses for name, uses in found.items() if uses} == {}


def test_these_checks_find_what_they_look_for():
    files = {"p.a": "def f():\n    from p import b", "p.b": "if TYPING:\n    from p.a import f"}
    with pytest.raises(graphlib.CycleError):
        check_circles({name: ast.parse(text) for name, text in files.items()})
    text = "from a import _x\ndef _own(res):\n    return res._problem, res._own"
    assert private_names([ast.parse(text)]) == ["_x", "res._problem"]


def test_no_folder_is_crowded():
    folders = {path.parent for path in ROOT.rglob("*.py")}
    counts = {each.name: len(list(each.glob("[!_]*.py"))) for each in folders}
    assert {name: count for name, count in counts.items() if count > 16} == {}
