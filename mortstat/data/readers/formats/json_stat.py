"""JSON-stat, versions 1 and 2, as long tables: a column for each dimension, and one of values."""

import json
import math
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import labels, words
from mortstat.data.readers.formats import files, sheets


def _by_position(held: Any) -> dict[int, Any]:
    """Values or statuses, which are listed in full or only where there is one."""
    return dict(enumerate(held)) if isinstance(held, list) else {int(k): held[k] for k in held}


def _coded(code: str, label: str) -> str:
    """Both, unless an odd code, such as "-" for all, would hide an age or a sex from the reader."""
    both = f"{code}: {label}"
    is_read = labels.age(label) or labels.sex(label) or labels.is_total(label)
    return label if code == label or (is_read and labels.after_code(both) != label) else both


def _dimension(key: str, about: dict) -> tuple[str, list[str]]:
    """A heading and the categories in order, as ``code: label`` so that either can be asked for."""
    category, title = about["category"], about.get("label") or key
    named = category.get("label", {})
    index = category.get("index") or list(named)
    codes = index
    if isinstance(index, dict):  # a position that is absent or repeated is a fault
        by_position = {int(at): code for code, at in index.items()}
        codes = [by_position[at] for at in range(len(index))]
    pairs = [(str(code), str(named.get(code, code))) for code in codes]
    for name in (key, title):
        # The codes of ages and years may be serial numbers, which must not pass for them.
        if re.fullmatch(f"{words.AGE}|{words.YEAR}|{words.TIME}", labels.plain(name)):
            return name, [label for _, label in pairs]
    heading = key if labels.plain(key) == labels.plain(title) else f"{key}: {title}"
    return heading, [_coded(code, label) for code, label in pairs]


def _long(file: files.File, dataset: dict) -> list[sheets.Sheet]:
    with files.damage_reported(file.name):
        described = dataset["dimension"]
        shape = dataset if "id" in dataset else described  # version 1 keeps them among the rest
        dimensions = [_dimension(key, described[key]) for key in shape["id"]]
        sizes = [len(held) for _, held in dimensions]
        values, status = _by_position(dataset["value"]), dataset.get("status") or {}
        is_short = isinstance(dataset["value"], list) and len(values) != math.prod(sizes)
        if is_short or sizes != list(map(int, shape["size"])):
            raise DataError(f"The values in {file.name} do not fit its sizes. Download it again.")
        # One status for all cells tells none apart.
        flags = {} if isinstance(status, str) else _by_position(status)
        cells = sorted({*values, *flags})
        sheets.check_cells(file.name, len(cells) * (len(sizes) + 3))
        places = np.unravel_index(np.array(cells, int), sizes)
        columns = {
            n: np.array(held, object)[at] for (n, held), at in zip(dimensions, places, strict=True)
        }
        # PxWeb leaves a null where its tables show a dash, which may mean zero.
        values |= {at: "-" for at in flags if flags[at] == "-" and values.get(at) is None}
        frame = pd.DataFrame(columns | {"value": [values.get(at) for at in cells]})
        frame = frame.assign(status=[flags.get(at) for at in cells], dataset=dataset.get("label"))
    return sheets.from_saved_frame(frame, file.name, file.stem)


def parts(file: files.File, written: str) -> sheets.Parts:
    """The one dataset that a file holds, or those of a bundle or a collection, by name."""
    with files.damage_reported(file.name):
        whole = json.loads(written)
        items = whole["link"]["item"] if whole.get("class") == "collection" else []
        held = {"": whole, **whole} | {f"{i} {e.get('label', '')}": e for i, e in enumerate(items)}
    found = {
        n: e for n, e in held.items() if isinstance(e, dict) and {"dimension", "value"} <= {*e}
    }
    if not found:
        raise DataError(f"{file.name} is JSON, but not JSON-stat. Download JSON-stat, CSV or xlsx.")
    return {n if len(found) > 1 else "": partial(_long, file, e) for n, e in found.items()}
