"""A group's paths and bands, as mappings by member."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.data.frames import Labelled
from mortstat.forecast.bands.band import Band, band_between
from mortstat.forecast.bands.fan import FanStyle
from mortstat.forecast.bands.limits import band_limits, inside
from mortstat.forecast.checks.thin_ages import warn_of_thin_line
from mortstat.forecast.members import about, listed, no_such_member
from mortstat.forecast.options import Name
from mortstat.forecast.paths import Paths
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import Trajectory
from mortstat.graphics.fans import Layer, draw_overlaid_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Value = TypeVar("_Value")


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


JOINT_LEVELS = (0.5, 0.9)

_UNITS = {"m": " (per person-year)", "life_expectancy": " (years)", "annuity": " (of 1 a year)"}


def _rows(lines: Mapping[Name, Trajectory]) -> dict[Name, slice]:
    """Where each member lies in a joint sample."""
    ends = np.cumsum([0, *(len(line.years) for line in lines.values())])
    return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(lines)}


def joint_sample(sources: Mapping[Name, Source], lines: Mapping[Name, Trajectory]) -> np.ndarray:
    """The members' trajectories end to end, steps × repetitions."""
    rows, steps = _rows(lines), sum(len(line.years) for line in lines.values())
    repetitions = next(iter(sources.values())).repetitions
    checks.memory(steps * repetitions, "repetitions or steps")
    sample = np.empty((steps, repetitions))
    for name, source in sources.items():
        sample[rows[name]] = lines[name].values(source)
        with about(name):
            warn_of_thin_line(source, lines[name])
    return sample


def joint_fan(
    sources: Mapping[Name, Source],
    lines: Mapping[Name, Trajectory],
    sample: np.ndarray,
    style: FanStyle,
) -> Figure:
    """Draw a `joint_sample`, with each member's central projection and past."""
    first, rows, layers = next(iter(lines.values())), _rows(lines), {}
    first.require_axis(style.log)
    years = pd.Index(np.concatenate([line.years for line in lines.values()]))
    (fan,) = style.fans(sample, years, first.bounds, envelope=False)
    for name, line in lines.items():
        central = pd.Series(line.values(sources[name].central())[:, 0], line.years)
        layers[str(name)] = Layer(rows[name], central, line.history(sources[name]))
    return draw_overlaid_fans(
        fan,
        layers,
        title=f"{first.label}\n{_subtitle(list(sources.values()))}",
        ylabel=first.axis_label + _UNITS.get(first.quantity, ""),
        born=first.cohort,
        log=(first.quantity == "m" and sample.min() > 0) if style.log is None else style.log,
        ax=style.ax,
    )


def _subtitle(sources: Sequence[Source]) -> str:
    """What the members' labels share, such as their country, and the models' names."""
    first, *others = (source.data.label.split(", ") for source in sources)
    shared = [part for part in first if part and all(part in other for other in others)]
    return ", ".join([*shared, listed(list(dict.fromkeys(source.name for source in sources)))])


def joint_bands(
    sources: Mapping[Name, Source],
    lines: Mapping[Name, Trajectory],
    method: str,
    alpha: float,
    weighted: bool,
) -> GroupBands:
    sample, rows = joint_sample(sources, lines), _rows(lines)
    bounds = next(iter(lines.values())).bounds
    (lower,), (upper,) = band_limits(sample, method, [alpha], weighted, bounds, envelope=False)
    bands = {}
    for name, line in lines.items():
        own, low, high = (each[rows[name]] for each in (sample, lower, upper))
        bands[str(name)] = band_between(own, line.years, low, high, method, alpha, line)
    return GroupBands(bands, float(inside(sample, lower, upper).mean()))
