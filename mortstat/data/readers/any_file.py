"""One way in for a caller that does not know what kind of files it has."""

from collections.abc import Sequence
from typing import Any

from mortstat.base.errors import DataError
from mortstat.data.readers import database, hmd_folder
from mortstat.data.readers.formats import containers, files
from mortstat.data.readers.formats.files import File, Folder
from mortstat.data.readers.hmd import read_hmd
from mortstat.data.readers.parsing import layout
from mortstat.data.readers.parsing.request import Request
from mortstat.data.readers.table import read_table
from mortstat.data.surface import MortalityData


def _is_hmd(source: File | Folder, encoding: str | None) -> bool:
    if isinstance(source, Folder) and files.is_collection(source):
        return not source.is_zip or hmd_folder.is_database(source)
    parts = containers.opened(source, encoding).parts
    try:
        table = layout.search(parts[""](), Request()) if "" in parts else None
    except DataError:  # read_table may manage with the user's column names, or will say why not
        return False
    return table is not None and database.recognises(table) and table.sheet.delimiter == " "


def read_any(paths: Sequence[files.Source], sex: Any = None, **options: Any) -> MortalityData:
    """Read one or two paths with `read_hmd` or `read_table`, whichever suits them.

    `options` are their keywords; None stands for not given. Database files default to both sexes
    together, and a table with several sexes needs `sex`. What `files.load` gave may stand for a
    path, and is parsed once however often it is read.
    """
    if not 1 <= len(paths) <= 2:
        raise DataError(f"Give one file, or the deaths and the exposures, not {len(paths)} files.")
    given = {name: value for name, value in options.items() if value is not None}
    loaded: list[Any] = list(map(files.load, paths))
    first, second = loaded[0], loaded[1] if len(loaded) == 2 else None
    if all(_is_hmd(each, given.get("encoding")) for each in loaded):
        if idle := [name for name in given if name not in ("country", "population")]:
            raise DataError(f"{', '.join(idle)} does not apply to HMD files. Leave it out.")
        return read_hmd(first, second, "total" if sex is None else sex, **given)
    if "country" in given:
        raise DataError("The option country= is for HMD files. Choose a table's rows with where=.")
    return read_table(first, second, sex, **given)
