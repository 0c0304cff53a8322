"""Saving and loading, through a versioned state that names no module but ``mortstat``.

A file is a pickle of the call ``mortstat.load(envelope)``, and docs/saving.md describes the
envelope of each format. Both are turned into nodes, which are checked before anything is built.
"""

from __future__ import annotations

import copyreg
import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np

from mortstat.base import nodes, pickles
from mortstat.base.writing import write_whole

FORMAT = 4

State = dict[str, Any]
PathOrBinaryFile = str | os.PathLike[str] | IO[bytes]

_KINDS: dict[str, type[Saveable]] = {}


class Saveable:
    """Gives `save` and pickling to a class that names its `_kind` and supplies its state.

    A state may hold None, bools, numbers, strings, arrays, lists, tuples, dicts with strings or
    integers for keys, and other saveable objects. With no kind, or with anything else in its state,
    an object cannot be saved, and pickles in the ordinary way. `_state` may raise a TypeError to
    the same effect, with a clause such as "it holds ...". `_restore` raises any error to refuse a
    state.
    """

    _kind: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if vars(cls).get("_kind"):
            _KINDS[cls._kind] = cls

    def _state(self) -> State:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: State) -> Any:
        raise NotImplementedError

    @classmethod
    def _from_format_1(cls, state: State) -> State:
        """Bring a state of format 1 up to date; the objects inside it are already restored."""
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _Call(self).__reduce__()
        except TypeError:
            return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def save(self, fname: PathOrBinaryFile, remove_data: bool = False) -> None:
        """Write a file that `mortstat.load` opens in this and every later release.

        Parameters
        ----------
        fname : str, path or binary file
            A path may start with ``~``. If saving fails, an earlier file at that path is kept.
        remove_data : bool
            Accepted as in statsmodels. The data are kept either way, as forecasts need them.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.save("fit.pkl")
        >>> round(ms.load("fit.pkl").annuity(65), 1)
        11.9
        """
        try:
            content = pickle.dumps(_Call(self), protocol=4)
        except TypeError as error:
            raise TypeError(
                f"This {type(self).__name__} cannot be saved: {str(error).rstrip('.')}. "
                "Use pickle instead, though its file may not open in a later release."
            ) from error
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            write_whole(Path(os.path.expanduser(fname)), content)


class _Call:
    """Pickles as the call of `load` that gives an object back."""

    def __init__(self, value: Saveable) -> None:
        flat = nodes.flatten(value, _describe)
        nodes.check(flat)  # so that nothing is written that would be refused
        self._kind, self._content = flat[-1][1], nodes.pack(flat)

    def __reduce__(self) -> tuple[Any, ...]:
        envelope = {"format": FORMAT, "kind": self._kind, "content": self._content}
        return load, (envelope | {"sha256": _checksum(FORMAT, self._kind, self._content)},)


def _checksum(number: int, kind: str, content: bytes) -> str:
    heading = kind if number == 2 else f"{number} {kind}"
    return hashlib.sha256(heading.encode() + b"\n" + content).hexdigest()


def _describe(value: object) -> nodes.Node:
    if isinstance(value, Saveable):
        if not value._kind:
            raise TypeError(f"mortstat has no saved form for the class {type(value).__name__}")
        return ["object", value._kind, value._state()]
    if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        return ["array", value.dtype.str, value.tobytes(), *value.shape]
    return nodes.container(value)


def _describe_format_1(value: object) -> nodes.Node:
    match value:
        case {"__array__": (dtype, tuple(shape), content)} if len(shape) <= 32:
            return ["array", dtype, content, *shape]
        case {"__array__": _}:
            raise TypeError("an array does not match its shape")
        case {"__data__": state}:
            return ["object", "data", state]
        case {"format": 1, "kind": kind, "content": state}:
            return ["object", kind, state]
    return nodes.container(value)


class _NewerError(ValueError):
    def __init__(self, kind: str, number: int) -> None:
        super().__init__(
            f"This was saved by a newer mortstat ({kind[:50]!r} in format {number}; this version "
            f"reads up to format {FORMAT}). Upgrade mortstat; if it is the newest, the file is "
            "damaged."
        )


def _restore_format_1(cls: type[Saveable], state: State) -> object:
    return cls._restore(cls._from_format_1(state))


def _open(envelope: object) -> object:
    package = sys.modules["mortstat"]
    for name in package.__all__:  # a kind is known only once its module has been imported
        getattr(package, name)
    makers: dict[str, Callable[[State], object]]
    match envelope:
        case {"format": int(number), "kind": str(kind)} if number > FORMAT:
            raise _NewerError(kind, number)
        case {"format": 2 | 3 | 4 as number, "kind": str(kind), "content": bytes(content), **rest}:
            if rest.get("sha256") != _checksum(number, kind, content):
                raise ValueError("its checksum does not match")
            flat = nodes.unpack(content)  # later formats only add keys, which restoring may lack
            makers = {name: cls._restore for name, cls in _KINDS.items()}
        case {"format": 1, "kind": _, "content": _} | {"__data__": _}:
            number, flat = 1, nodes.flatten(envelope, _describe_format_1)
            makers = {name: partial(_restore_format_1, cls) for name, cls in _KINDS.items()}
        case _:
            raise ValueError("it holds something else")
    nodes.check(flat)
    for tag, *items in flat:
        if tag == "object" and nodes.key(items[0]) not in makers:
            raise _NewerError(items[0], number)
    found = nodes.build(flat, makers)
    if not isinstance(found, Saveable):
        raise ValueError("it holds something else")
    return found


@contextmanager
def _damage_reported(name: object) -> Iterator[None]:
    try:
        yield
    except _NewerError as error:
        raise ValueError(str(error)) from None
    except Warning:  # made an error by the caller's filters
        raise
    except Exception as error:  # a state of the wrong form can make a constructor raise anything
        is_worded = isinstance(error, ValueError | TypeError)
        cause = str(error)[:200].rstrip(".") if is_worded else "a part is missing or out of place"
        raise ValueError(
            f"{name} is damaged, or was not saved by mortstat: {cause}. "
            "Use another copy, or save it again."
        ) from error


def _read(file: IO[bytes], name: object) -> object:
    start = file.read(1)
    # Looking first spares reading the whole of a large file of some other sort.
    content = start + file.read() if start == pickle.PROTO else b""
    with _damage_reported(name):
        if not content:
            raise ValueError("it does not start as a saved file does")
        return _open(pickles.read(content))


def load(fname: PathOrBinaryFile | State) -> Any:
    """Open anything that was written by its ``save`` method, or the same thing written by pickle.

    Unlike `pickle.load`, this runs no code that the file names.

    Parameters
    ----------
    fname : str, path or binary file
        A path may start with ``~``. Unpickling passes the saved state itself, a dict.

    Returns
    -------
    object
        What was saved, with its data.

    Raises
    ------
    ValueError
        If the file is damaged, was not saved by mortstat or was saved by a newer release.

    Examples
    --------
    >>> ms.datasets.load_denmark("female").save("women.pkl")
    >>> ms.load("women.pkl").deaths.shape
    (99, 39)
    """
    if isinstance(fname, dict):
        with _damage_reported("This pickle"):
            return _open(fname)
    if isinstance(fname, str | os.PathLike):
        with open(os.path.expanduser(fname), "rb") as file:
            return _read(file, os.fspath(fname))
    if not hasattr(fname, "read") or isinstance(fname, io.TextIOBase):
        raise TypeError(f"Give a path or a file opened with 'rb', not a {type(fname).__name__}.")
    return _read(fname, getattr(fname, "name", "The file"))


# Pickles then name the public function, which stays put when this module moves.
load.__module__ = "mortstat"
