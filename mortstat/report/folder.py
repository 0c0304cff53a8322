"""The report's folder, in which only the report's own, unedited files are ever replaced."""

import hashlib
import json
import os
import secrets
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

MANIFEST = ".mortstat-report.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _in_the_way(path: Path, why: str) -> ValueError:
    return ValueError(f"{path} {why}. Move it, or choose another folder with --out.")


def _manifest(digests: Mapping[str, list[str]]) -> bytes:
    return json.dumps({"mortstat_report": digests}, indent=1, sort_keys=True).encode()


def _require_writable(folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise _in_the_way(nearest, "is not a folder")
    try:
        folder.exists()  # raises if the name is one that the file system cannot hold
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from None


def _recorded(folder: Path) -> dict[str, list[str]]:
    """The digests of what earlier runs wrote, by name."""
    path = folder / MANIFEST
    if not os.path.lexists(path):
        return {}
    try:
        listed = json.loads(path.read_bytes())["mortstat_report"]
        return {name: list(digests) for name, digests in listed.items()}
    except (ValueError, TypeError, KeyError, AttributeError):
        raise _in_the_way(path, "is not the list of a report's files") from None


def _ours(folder: Path, names: Collection[str]) -> dict[str, str]:
    """Those of `names` that are as an earlier run left them, with their digests."""
    recorded, found = _recorded(folder), {}
    for name in recorded.keys() & names:
        path = folder / name
        if path.is_file() and not path.is_symlink():
            found[name] = _digest(path.read_bytes())
    return {name: digest for name, digest in found.items() if digest in recorded[name]}


def check(folder: Path, names: Collection[str]) -> None:
    """Refuse a folder in which `names` cannot all be written safely. Nothing is created."""
    for each in sorted({(folder / name).parent for name in names}):
        _require_writable(each)
    ours = _ours(folder, names)
    for name in names:
        if os.path.lexists(folder / name) and name not in ours:
            raise _in_the_way(folder / name, "was edited or is not mortstat's, so it is left alone")


def write(folder: Path, files: Mapping[str, bytes], known: Collection[str]) -> None:
    """Write `files`, and remove those of the `known` names that are left from an earlier run."""
    check(folder, files)
    old, new = _ours(folder, known), {name: _digest(content) for name, content in files.items()}
    either = {name: [each[name] for each in (old, new) if name in each] for name in old | new}
    # Both versions are on record while files move, so that a run cut short can be repeated.
    steps = [
        (MANIFEST, _manifest(either)),
        *files.items(),
        (MANIFEST, _manifest({name: [digest] for name, digest in new.items()})),
    ]
    staged: list[tuple[Path, Path]] = []
    try:
        for name, content in steps:
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
            with draft.open("xb") as file:
                staged.append((draft, target))
                file.write(content)
        for name in old.keys() - new.keys():
            (folder / name).unlink()
        for draft, target in staged:
            draft.replace(target)
    finally:
        for draft, _ in staged:
            draft.unlink(missing_ok=True)
