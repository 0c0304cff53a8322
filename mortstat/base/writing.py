"""Writing a file, or a workbook, so that a failure leaves the earlier one."""

import datetime
import errno
import io
import math
import os
import re
import secrets
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

# A spreadsheet's limits: rows, characters in a cell, whole numbers kept exactly, and dates.
_MOST_ROWS, _MOST_CHARACTERS, _EXACT, _FIRST_DAY = 2**20, 2**15 - 1, 10**15, (1900, 3)
# What XML cannot hold is written as _x0007_, so text that looks like that is escaped too.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def _write_and_rename(target: Path, content: bytes, earlier: os.stat_result | None) -> None:
    draft = target.with_name(f".mortstat-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if earlier else 0o666  # a private file's content is never open to others
    file = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if earlier:
            for owner in (-1, earlier.st_gid), (earlier.st_uid, -1):
                with suppress(OSError, AttributeError):  # not ours to give, or Windows
                    os.chown(draft, *owner)
            with suppress(OSError):  # a file system with no modes
                draft.chmod(stat.S_IMODE(earlier.st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, keeping its permissions and any symbolic link to it.

    What cannot be replaced is written in place: a pipe, a device, a file that is mounted by itself
    or one in a folder that takes no new files.
    """
    earlier = path.stat() if path.exists() else None
    if earlier and not stat.S_ISREG(earlier.st_mode):
        path.write_bytes(content)
        return
    if earlier:
        os.close(os.open(path, os.O_WRONLY))  # renaming would get round a read-only file
    target = Path(os.path.realpath(path))
    try:
        _write_and_rename(target, content, earlier)
    except OSError as error:
        effective = os.access in os.supports_effective_ids
        is_closed = not os.access(target.parent, os.W_OK, effective_ids=effective)
        if earlier and (error.errno == errno.EBUSY or is_closed):
            path.write_bytes(content)
        elif error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None  # not the draft's name
        else:
            raise


def _plain(value: Any) -> float | datetime.date | str | None:
    """A number or a day, if a spreadsheet can hold it as it is; otherwise text."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, float) and math.isfinite(value):
        return value
    if pd.api.types.is_integer(value) and abs(value) < _EXACT:
        return value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if type(value) is datetime.date and (value.year, value.month) >= _FIRST_DAY:
        return value
    written = _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    if len(written) > _MOST_CHARACTERS:
        raise ValueError(f"The text {written[:30]!r}... is too long for a cell. Shorten it.")
    return written


def write_workbook(
    path: str | os.PathLike[str] | IO[bytes], sheets: Mapping[str, pd.DataFrame]
) -> None:
    """Write each frame's headings and cells on a sheet. No text becomes a formula or a number."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if not hasattr(path, "write") and Path(path).suffix.lower() not in ("", ".xlsx"):
        raise ValueError(f"The workbook is an xlsx file, so end its name in .xlsx, not {path}.")
    if long := [title for title, frame in sheets.items() if len(frame) >= _MOST_ROWS]:
        raise ValueError(f"{long[0]} has more than a sheet's {_MOST_ROWS - 1:,} rows. Split them.")
    tables = {
        title: [list(map(_plain, [name, *column])) for name, column in frame.items()]
        for title, frame in sheets.items()
    }

    def cell(value: object, heading: bool) -> object:
        if not (heading or isinstance(value, str)):
            return value
        made = WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            made.data_type = "s"
            if not value[:1].isalpha():  # so that it stays text when it is edited
                made.quotePrefix = True
        if heading:
            made.font = Font(name="Calibri", size=11, bold=True)
        return made

    book = Workbook(write_only=True)
    for title, columns in tables.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, column in enumerate(columns, 1):
            longest = max(len(each) if isinstance(each, str) else 12 for each in column[:200])
            sheet.column_dimensions[get_column_letter(number)].width = min(longest, 100) + 2
        for number, row in enumerate(zip(*columns, strict=True)):
            sheet.append([cell(value, not number) for value in row])
    book.save(content := io.BytesIO())
    if hasattr(path, "write"):
        path.write(content.getvalue())
    else:
        write_whole(Path(os.path.expanduser(path)), content.getvalue())
