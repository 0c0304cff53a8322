"""A group's paths and bands, as mappings by member."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from mortstat.forecast.bands.band import Band
from mortstat.forecast.options import Labelled
from mortstat.forecast.paths import Paths

_Value = TypeVar("_Value")

_MOST_LISTED = 6


def listed(names: Sequence[str]) -> str:
    """The names of a group, cut short if they are many."""
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{', '.join(names[: _MOST_LISTED - 1])} and {len(names) - _MOST_LISTED + 1} more"


def no_such_member(name: object, names: Sequence[str]) -> KeyError:
    return KeyError(f"The group has no member {name!r}; it has {', '.join(map(repr, names))}.")


class _ByMember(Mapping[str, _Value]):
    def __init__(self, members: dict[str, _Value]) -> None:
        self._members = members

    def __getitem__(self, name: str) -> _Value:
        if name not in self._members:
            raise no_such_member(name, list(self))
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


class GroupPaths(_ByMember[Paths]):
    """Each member's `Paths`, by name. Path i of every member belongs to the same future.

    Examples
    --------
    >>> sexes = ("female", "male")
    >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
    >>> res = ms.CommonFactor(group).fit()
    >>> paths = res.simulate_paths(20, 1000, rng=0)
    >>> gap = paths["female"].life_expectancy(65) - paths["male"].life_expectancy(65)
    >>> float(gap.median().round())
    3.0
    """

    def __repr__(self) -> str:
        first = next(iter(self.values()))
        return (
            f"<GroupPaths: {first.repetitions:,} joint paths of {listed(list(self))}, "
            f"{first.years[0]}–{first.years[-1]}>"
        )


class GroupBands(_ByMember[Band]):
    """Each member's `Band`, by name; together they hold whole joint paths.

    Attributes
    ----------
    coverage : float
        The share of the sample's joint paths that stay inside every band. A single band's own
        ``coverage`` is higher.

    Examples
    --------
    >>> sexes = ("female", "male")
    >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
    >>> res = ms.CommonFactor(group).fit()
    >>> bands = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
    >>> bands["male"].coverage >= bands.coverage >= 0.95
    True
    """

    def __init__(self, members: dict[str, Band], coverage: float) -> None:
        super().__init__(members)
        self.coverage = coverage

    def contains(self, paths: Mapping[str, Paths | Labelled]) -> np.ndarray:
        """Say whether joint paths lie wholly inside all the bands.

        Parameters
        ----------
        paths : GroupPaths or dict
            By name, each member's paths in a form that `Band.contains` takes.

        Returns
        -------
        ndarray of bool
            One value for each joint path.

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> bands = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
        >>> bands.contains(res.simulate_paths(10, 500, rng=1)).shape
        (500,)
        """
        held = np.array([band.contains(paths[name]) for name, band in self.items()])
        return np.asarray(held.all(axis=0))

    def to_frame(self) -> pd.DataFrame:
        """Return all the bands as one table.

        Returns
        -------
        DataFrame
            ``lower``, ``center`` and ``upper`` under each name, with a row for each step.

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> bands = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
        >>> bands.to_frame()["male"].columns.tolist()
        ['lower', 'center', 'upper']
        """
        return pd.concat({name: band.to_frame() for name, band in self.items()}, axis=1)

    def __repr__(self) -> str:
        return f"<GroupBands of {listed(list(self))}: together they hold {self.coverage:.1%}>"
