import json
from pathlib import Path

import pytest

from mortstat.report import folder

FIRST = {"tables/a.csv": b"a1", "tables/b.csv": b"b1", "report.html": b"page1"}
SECOND = {"tables/a.csv": b"a2", "report.html": b"page2"}


def held(path):
    files = (each for each in path.rglob("*") if each.is_file() and each.name != folder.MANIFEST)
    return {each.relative_to(path).as_posix(): each.read_bytes() for each in files}


@pytest.fixture
def out(tmp_path):
    folder.write(tmp_path / "new" / "out", FIRST, FIRST)
    return tmp_path / "new" / "out"


def test_a_rerun_replaces_its_own_files_and_keeps_the_users(out):
    (out / "tables" / "mine.csv").write_bytes(b"mine")
    folder.write(out, SECOND, FIRST)
    assert held(out) == SECOND | {"tables/mine.csv": b"mine"}


def test_an_edited_file_stops_the_run_before_anything_changes(out):
    (out / "report.html").write_bytes(b"edited")
    with pytest.raises(ValueError, match=r"report\.html was edited"):
        folder.write(out, SECOND, FIRST)
    assert held(out) == FIRST | {"report.html": b"edited"}


def test_an_edited_file_that_is_no_longer_written_stays(out):
    (out / "tables" / "b.csv").write_bytes(b"edited")
    folder.write(out, SECOND, FIRST)
    assert held(out) == SECOND | {"tables/b.csv": b"edited"}


def test_a_link_is_not_replaced(out, tmp_path):
    (out / "report.html").rename(tmp_path / "moved.html")
    (out / "report.html").symlink_to(tmp_path / "moved.html")
    with pytest.raises(ValueError, match="left alone"):
        folder.check(out, FIRST)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("report.html", "left alone"),
        ("tables", "is not a folder"),
        (folder.MANIFEST, "is not the list"),
    ],
)
def test_a_users_file_in_the_way(tmp_path, name, message):
    (tmp_path / name).write_bytes(b"mine")
    with pytest.raises(ValueError, match=message):
        folder.write(tmp_path, FIRST, FIRST)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"mine"]


def test_checking_creates_nothing(tmp_path):
    folder.check(tmp_path / "a" / "b", FIRST)
    assert not list(tmp_path.iterdir())


def test_only_a_reports_own_names_are_ever_removed(out):
    (out / "notes.txt").write_bytes(FIRST["report.html"])
    listed = json.loads((out / folder.MANIFEST).read_bytes())
    listed["mortstat_report"]["notes.txt"] = listed["mortstat_report"]["report.html"]
    (out / folder.MANIFEST).write_text(json.dumps(listed))
    folder.write(out, SECOND, FIRST)
    assert "notes.txt" in held(out)


@pytest.mark.parametrize("method", ["mkdir", "replace"])
@pytest.mark.parametrize("successes", range(4))
def test_a_run_cut_short_leaves_whole_files_and_can_be_repeated(
    out, monkeypatch, method, successes
):
    real, allowed = getattr(Path, method), [True] * successes

    def failing(*args, **keywords):
        if not allowed:
            raise OSError("disk full")
        allowed.pop()
        return real(*args, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Path, method, failing)
        with pytest.raises(OSError, match="disk full"):
            folder.write(out, SECOND, FIRST)
    assert held(out).items() <= FIRST.items() | SECOND.items()
    folder.write(out, SECOND, FIRST)
    assert held(out) == SECOND
