"""Keywords and their descriptions that are written once, and inserted wherever they apply."""

import inspect
import re
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

_Described = TypeVar("_Described", bound=Callable[..., Any])

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"\n\n(?=[A-Z][\w ]*\n-{3,}\n)|\Z")


@cache
def _entries(text: str) -> dict[str, str]:
    """A numpydoc list of parameters, by each name that an entry describes."""
    found = re.split(r"\n(?=\S)", text.strip())
    names = (re.findall(r"\w+", re.split(r" :|\n", entry)[0]) for entry in found)
    return {name: entry for entry, listed in zip(found, names, strict=True) for name in listed}


def described(*shared: str) -> Callable[[_Described], _Described]:
    """Complete the Parameters section of a function or class from numpydoc lists.

    Entries follow the signature. The docstring's own prevail, then the earliest of `shared`.
    """
    known = {name: entry for text in shared[::-1] for name, entry in _entries(text).items()}

    def complete(target: _Described) -> _Described:
        text = inspect.cleandoc(target.__doc__ or "")
        before, found, after = text.partition(f"\n\n{_HEADING}")
        parts = _NEXT_SECTION.split(after if found else before, maxsplit=1)
        before, own = (before, parts[0]) if found else (parts[0], "")
        entries = known | _entries(own)
        listed = [entries[name] for name in inspect.signature(target).parameters if name in entries]
        target.__doc__ = "\n\n".join(
            [before, _HEADING + "\n".join(dict.fromkeys(listed)), parts[1]]
        ).strip()
        return target

    return complete


def spelled_out(keywords: type, **defaults: object) -> Callable[[_Described], _Described]:
    """Let a method's ``**keywords`` be those of a TypedDict, as if its signature listed them.

    `help` then shows each, with None or its entry in `defaults`, and any other is a TypeError.
    """
    known = keywords.__annotations__

    def spell(method: _Described) -> _Described:
        signature = inspect.signature(method)
        *own, _ = signature.parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name))
            for name in known
        ]
        allowed = {each.name for each in own + shared}

        @wraps(method)
        def checked(*arguments: object, **given: object) -> object:
            if unknown := given.keys() - allowed:
                raise TypeError(
                    f"{method.__qualname__}() got an unexpected keyword argument {min(unknown)!r}"
                )
            return method(*arguments, **given)

        vars(checked)["__signature__"] = signature.replace(parameters=own + shared)
        return cast(_Described, checked)

    return spell
