"""Getting at a file's bytes and text: the size limit, compression, folders and encodings."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple, TypeAlias

from mortstat.base.errors import DataError

PathOrFile: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]

MAX_FILE_BYTES = 100_000_000

_NAMELESS = "the file"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    r"%PDF": "a PDF. Save its table as CSV or xlsx",
    r"<!doctype|<html": "a web page, perhaps a login page. Download the data file itself",
    r"(<\?xml.*\s*)?<xtbml": "XTbML, a table of rates. Read it with read_xtbml",
    r"<\?xml|\[\s*\{": "XML or JSON. Download the table as CSV, xlsx or JSON-stat",
    r"(charset|axis-version)=": "a PC-Axis file. Download the table as CSV, xlsx or JSON-stat",
}
# HMD's zips keep the files in COUNTRY/STATS, or in deaths/Deaths_1x1.
_LEVELS = ("*", "*/*", "*/*/*", "*/*/*/*")


class MissingFileError(DataError, FileNotFoundError):
    """A path names no file; callers may expect either parent class."""


@dataclass(frozen=True)
class File:
    """A file's content, under the name that messages give it.

    `opened` keeps what was made of it under each encoding, for whoever reads it again.
    """

    name: str
    content: bytes
    opened: dict[str | None, dict] = field(default_factory=dict)

    @property
    def stem(self) -> str:
        return stem(self.name)


class Folder(NamedTuple):
    """A folder or a zip: the files in it, by their paths, each read once, on request."""

    name: str
    entries: Mapping[str, Callable[[], File]]
    is_zip: bool = False


# What a caller gave, or what `load` has made of it.
Source: TypeAlias = PathOrFile | File | Folder


def is_collection(source: File | Folder) -> bool:
    """Whether there are files to choose among: a zip of one file stands for that file."""
    return isinstance(source, Folder) and not (source.is_zip and len(source.entries) == 1)


def short(name: str) -> str:
    """A name without its folders, for notes, which travel with the data into reports."""
    return name.replace("\\", "/").rpartition("/")[2]


def stem(name: str) -> str:
    """A file's name without its folders and its extensions."""
    bare = re.sub(r"(?i)\.(gz|bz2|xz)$", "", short(name))
    return "" if name == _NAMELESS else os.path.splitext(bare)[0]


def _check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"{name} is above the limit of {MAX_FILE_BYTES / 1e6:g} MB. Give a smaller file, of "
            "one population or fewer years, or read it with pandas and give the rows that you "
            "need to MortalityData.from_frame or read_life_table."
        )


@contextmanager
def damage_reported(name: str) -> Iterator[None]:
    """Report whatever a library makes of a damaged file."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{name} is damaged or encrypted ({type(error).__name__}). Save or download it again."
        ) from error


def library(file: File, *choices: str) -> ModuleType:
    """The first of the optional packages that is installed."""
    for name in choices:
        with suppress(ImportError):
            return importlib.import_module(name)
    raise DataError(
        f"Reading {file.name} needs the package {choices[-1]}. Install it with "
        "pip install 'mortstat[formats]', or save the table as CSV."
    )


def _drained(name: str, stream: IO[str] | IO[bytes] | io.BufferedIOBase) -> bytes:
    """Read in pieces: a pipe or a compressed file has no size to check beforehand."""
    pieces, size = [], 0
    while piece := stream.read(2**22):
        pieces.append(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        _check_size(name, size := size + len(pieces[-1]))
    return b"".join(pieces)


def _decompressed(name: str, content: bytes) -> File:
    for start, opener in _COMPRESSED.items():
        if re.match(start, content):
            with damage_reported(name), opener(io.BytesIO(content)) as stream:
                return File(name, _drained(f"{name}, unpacked,", stream))
    return File(name, content)


def _load(name: str, path: Path) -> File:
    try:
        _check_size(name, path.stat().st_size)
        with path.open("rb") as stream:
            content = _drained(name, stream)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file or folder {name}. Check the path.") from None
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    return _decompressed(name, content)


def _unpack(name: str, archive: Path | io.BytesIO, entry: str) -> File:
    with damage_reported(name), zipfile.ZipFile(archive) as opened:
        _check_size(f"{name}, unpacked,", opened.getinfo(entry).file_size)
        with opened.open(entry) as stream:
            return _decompressed(name, _drained(name, stream))


def _is_data(path: str) -> bool:
    """Leave out folders, and the hidden files that macOS and Office add."""
    return not re.search(r"/$|(^|/)(__MACOSX/|\.[^/]|~\$|Thumbs\.db$)", path)


def _zipped(name: str, archive: Path | io.BytesIO) -> Folder | None:
    """The files in a zip, unless it is a workbook."""
    with damage_reported(name), zipfile.ZipFile(archive) as opened:
        held = {entry.filename: entry.file_size for entry in opened.infolist()}
    if "xl/workbook.bin" in held:
        raise DataError(f"{name} is a binary workbook (xlsb). Save it as xlsx or CSV.")
    if held.keys() & {"[Content_Types].xml", "META-INF/manifest.xml"}:
        _check_size(f"{name}, unpacked,", sum(held.values()))
        return None
    paths = filter(_is_data, sorted(held))
    entries = {path: cache(partial(_unpack, f"{name}/{path}", archive, path)) for path in paths}
    return Folder(name, entries, is_zip=True)


def unzipped(file: File) -> File | Folder:
    if file.content.startswith(_ZIP):
        return _zipped(file.name, io.BytesIO(file.content)) or file
    return file


def _on_disk(name: str, path: Path) -> File | Folder:
    if os.path.isdir(path) and name:
        found = [each for level in _LEVELS for each in sorted(path.glob(level)) if each.is_file()]
        inside = {each.relative_to(path).as_posix(): each for each in found}
        entries = {at: cache(partial(_load, str(p), p)) for at, p in inside.items() if _is_data(at)}
        return Folder(name, entries)
    if os.path.isfile(path) and os.access(path, os.R_OK):
        # A zip of all countries may be above the limit, though its entries are not.
        with path.open("rb") as stream:
            if stream.read(4) in _ZIP and (folder := _zipped(name, path)):
                return folder
    return unzipped(_load(name, path))


def load(source: Source) -> File | Folder:
    """Read a path or an open file. Of a folder or a zip, only the names are read."""
    if isinstance(source, File | Folder):
        return source
    if isinstance(source, str | os.PathLike):
        return _on_disk(str(source), Path(os.path.expanduser(source)))
    if hasattr(source, "read"):
        name = str(getattr(source, "name", _NAMELESS))
        return unzipped(_decompressed(name, _drained(name, source)))
    raise DataError(
        f"Expected a path or an open file, not a {type(source).__name__}. "
        "For a frame, use MortalityData or MortalityData.from_frame."
    )


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:1000]
    if 3 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if content.isascii():
        return "ascii"
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            content.decode(encoding)
            return encoding
    # Digits and separators are the same in every code page, so only names can come out wrong.
    return "latin-1"


def opening(file: File) -> str:
    """The first characters, which tell one kind of text from another."""
    head = file.content[:400]
    return (
        head.decode(_encoding(head), "ignore").removeprefix("\xef\xbb\xbf").lstrip("\ufeff \t\r\n")
    )


def decode(file: File, encoding: str | None = None) -> str:
    """Return the text of a file that may hold a table."""
    for start, what in _FOREIGN.items():
        if re.match(start, opening(file), re.I):
            raise DataError(f"{file.name} is {what}.")
    return text(file, encoding)


def text(file: File, encoding: str | None = None) -> str:
    """Return a file's text, with plain line ends."""
    encoding = encoding or _encoding(file.content)
    try:
        written = file.content.decode(encoding).replace("\ufeff", "").rstrip("\x1a")
    except (UnicodeError, LookupError):
        raise DataError(
            f"Cannot read {file.name} as {encoding}. Save it as UTF-8, or correct encoding=."
        ) from None
    if "\0" in written:
        raise DataError(f"{file.name} is not a text file. Save its table as CSV or xlsx.")
    if not written or written.isspace():
        raise DataError(f"{file.name} is empty.")
    return written.replace("\r\n", "\n").replace("\r", "\n") if "\r" in written else written
