"""The vectors and lists in R's serialised form, which `save` and `saveRDS` write.

The form has no index, so every object must be walked to find the next. Functions, environments and
byte code, of which a fitted model is full, are walked and not kept. Nothing is evaluated.
"""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# R's numbers for its types, and for the markers that only a stream has.
_SYMBOL, _ENVIRONMENT, _STRING, _LOGICAL, _INTEGER, _REAL, _COMPLEX = 1, 4, 9, 10, 13, 14, 15
_STRINGS, _LIST, _EXPRESSIONS, _CODE, _POINTER, _WEAK, _RAW, _S4 = 16, 19, 20, 21, 22, 23, 24, 25
_COMPACT, _REPEAT, _REPEATED, _REFERENCE = 238, 243, 244, 255
_PAIRS, _CALLS, _CALLS_WITH_ATTRIBUTES, _BUILT_IN = (2, 3, 5, 6, 17), (2, 6), (239, 240), (7, 8)
_PACKAGES, _CONSTANTS = (247, 248, 249), (241, 242, 250, 251, 252, 253, 254)
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_NA = -(2**31)


class RObject(NamedTuple):
    """`values` are an array, a range, or a list of objects; a string or a symbol has its text."""

    values: Any = ()
    attributes: Mapping[str, "RObject"] = {}

    def attribute(self, name: str) -> list:
        return list(self.attributes.get(name, RObject()).values)

    def by_name(self) -> dict[str, "RObject"]:
        """The named elements of a list."""
        elements = self.values if isinstance(self.values, list) else []
        return dict(zip(self.attribute("names"), elements, strict=False))


class _Stream:
    def __init__(self, content: bytes) -> None:
        self.file = io.BytesIO(content)
        self.is_text = self.file.readline() == b"A\n"
        self.seen: list[RObject] = []  # what a reference can point to
        version = self.numbers(">i4", 3)[0]
        self.encoding = self.take(self.integer()).decode() if version == 3 else "utf-8"

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        if not self.is_text:
            return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype)
        missing = b"nan" if dtype == ">f8" else b"%d" % _NA
        lines = (self.file.readline().replace(b"NA", missing) for _ in range(count))
        return np.fromiter(map(float, lines), dtype)

    def integer(self) -> int:
        if self.is_text:
            return int(self.file.readline())
        return int.from_bytes(self.take(4), signed=True)

    def take(self, count: int) -> bytes:
        if self.is_text:
            escaped = self.file.readline()[:-1].replace(rb"\?", b"?")
            return escaped.decode("unicode_escape").encode("latin-1")
        if len(read := self.file.read(count)) != count:
            raise EOFError
        return read

    def text(self, flags: int) -> str | None:
        if (count := self.integer()) == -1:
            return None
        encodings = {_IS_LATIN1: "cp1252", _IS_UTF8: "utf-8"}
        encoding = encodings.get(flags & (_IS_LATIN1 | _IS_UTF8), self.encoding)
        return self.take(count).decode(encoding, "replace")

    def items(self, count: int) -> list[RObject]:
        return [self.item(self.integer()) for _ in range(count)]

    def item(self, flags: int) -> RObject:
        """Read the object that these flags open."""
        kind, found = flags & 255, RObject()
        if kind == _REFERENCE:
            found = self.seen[(flags >> 8 or self.integer()) - 1]
        elif kind == _SYMBOL:
            self.seen.append(found := self.item(self.integer()))
        elif kind == _ENVIRONMENT or kind in _PACKAGES:
            self.seen.append(found)
            self.integer()
            self.items(4 if kind == _ENVIRONMENT else self.integer())
        elif kind in _PAIRS:
            found = self.pairs(flags)
        elif kind == _COMPACT:
            about, state, attributes = self.items(3)
            found = RObject(_expanded(about.values[0].values, state.values), attributes.by_name())
        elif kind not in _CONSTANTS:
            found = RObject(self.values(flags))
            if flags & _HAS_ATTRIBUTES:
                found = RObject(found.values, self.item(self.integer()).by_name())
        return found

    def pairs(self, flags: int) -> RObject:
        """A linked list, as a list with names."""
        names, elements = [], []
        while flags & 255 in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.items(1)
            names.append(self.item(self.integer()).values if flags & _HAS_TAG else "")
            elements += self.items(1)
            flags = self.integer()
        self.item(flags)
        return RObject(elements, {"names": RObject(names)})

    def values(self, flags: int) -> np.ndarray | list[RObject] | str | None:
        kind = flags & 255
        if kind == _STRING or kind in _BUILT_IN:
            return self.text(flags)
        if kind in (_LOGICAL, _INTEGER):
            whole = self.numbers(">i4", self.integer()).astype(int)
            values = whole.astype(bool) if kind == _LOGICAL else whole
            return np.where(whole == _NA, np.array(None), values) if _NA in whole else values
        if kind == _REAL:
            return self.numbers(">f8", self.integer()).astype(float)
        if kind == _STRINGS:
            return np.array([self.text(self.integer()) for _ in range(self.integer())], object)
        if kind in (_LIST, _EXPRESSIONS):
            return self.items(self.integer())
        if kind == _COMPLEX:
            self.numbers(">f8", 2 * self.integer())
        elif kind == _RAW:  # as text, each byte takes two digits and a line end
            self.file.read(self.integer() * (3 if self.is_text else 1))
        elif kind in (_POINTER, _WEAK):
            self.seen.append(RObject())
            self.items(2 if kind == _POINTER else 0)
        elif kind == _CODE:
            self.integer()
            self.skip_code(_CODE)
        elif kind != _S4:
            raise ValueError(f"R has no type {kind}.")
        return []

    def skip_code(self, kind: int) -> None:
        """Walk byte code or one of its constants, whose calls are written in a way of their own."""
        if kind == _REPEATED:
            self.integer()
            kind = self.integer()
        if kind == _REPEAT:
            self.integer()
        elif kind == _CODE:
            self.items(1)
            for _ in range(self.integer()):
                self.skip_code(self.integer())
        elif kind in _CALLS + _CALLS_WITH_ATTRIBUTES:
            self.items(2 if kind in _CALLS_WITH_ATTRIBUTES else 1)
            self.skip_code(self.integer())
            self.skip_code(self.integer())
        else:
            self.items(1)


def _expanded(form: str, state: Any) -> Any:
    """The values of a vector that R keeps in a compact form, such as ``60:89``."""
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = map(int, state)
        return range(first, first + count * step, step)
    # Numbers that are yet to be made strings mean the same to a reader.
    return state[0].values if form.startswith(("wrap_", "deferred_string")) else []


def read(content: bytes) -> RObject:
    """The object in an ``.rds`` file, or a workspace's objects as a list with names."""
    stream = _Stream(content[5:] if content.startswith(b"RD") else content)
    return stream.item(stream.integer())
