"""Checks on the arguments that many calls share."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

RngLike: TypeAlias = int | np.random.Generator | None

MAX_SIMULATION_BYTES = 8 * 2**30
# Work on an array needs some room beside it; below this size it is not worth a look.
_HEADROOM, _FEW_FLOATS = 1.2, 2**22


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    """Return `value` as an int; whole floats such as 1e5 pass."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if minimum is not None and value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def probability(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"{name} must lie strictly between 0 and 1 (write 0.05 for 5%), not {value}."
        )
    return float(value)


def choice(name: str, value: object, options: Collection[object]) -> Any:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str | None) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, so that a string such as "no" does not count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _room() -> float:
    """The bytes that the process may still take, if it was given a limit such as ``ulimit -v``."""
    try:
        import resource
    except ImportError:  # Windows
        return np.inf
    limit, pages = resource.getrlimit(resource.RLIMIT_AS)[0], Path("/proc/self/statm")
    if limit == resource.RLIM_INFINITY:
        return np.inf
    used = int(pages.read_text().split()[0]) * resource.getpagesize() if pages.exists() else 0
    return limit - used


def memory(floats: float, arguments: str) -> None:
    """Refuse an array of that many floats before it is allocated."""
    if 8 * floats > MAX_SIMULATION_BYTES:
        raise ValueError(
            f"This would need {math.ceil(8 * floats / 2**30):,} GiB, and the limit is "
            f"{MAX_SIMULATION_BYTES // 2**30} GiB. Lower {arguments}."
        )
    if floats > _FEW_FLOATS and (need := 8 * floats * _HEADROOM) > (room := _room()):
        raise ValueError(
            f"This would need about {need / 2**30:.1f} GiB, and the limit on this process's memory "
            f"leaves {room / 2**30:.1f} GiB. Lower {arguments}."
        )


def seed_from(rng: RngLike) -> int:
    """Draw one seed from the user's `rng`; `stream` derives all randomness from it."""
    if not isinstance(rng, np.random.Generator | np.random.SeedSequence | None):
        try:
            rng = integer("rng", rng, 0)
        except ValueError:
            raise ValueError(
                f"rng must be a non-negative integer or a numpy Generator, not {rng!r}."
            ) from None
    return int(np.random.default_rng(rng).integers(2**63))


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the generator that `key` names under `seed`.

    Separate streams let each part of a simulation be drawn late, again or on another worker,
    and still come out the same.
    """
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def years(name: str, value: Any) -> float:
    """A length of time, which may be zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a number of years, 0 or more, not {value!r}.")
    return float(value)
