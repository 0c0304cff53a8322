"""Several bases whose improvements come from one draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.forecast.checks.check import ForecastCheck, without_thin_ages
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.group import GroupForecaster, Member
from mortstat.forecast.members import about
from mortstat.forecast.on_top import OnTop
from mortstat.forecast.options import Name, SimulationOptions, options_for, reseeded
from mortstat.forecast.remaking import Changes, Populations
from mortstat.forecast.sources.source import Source
from mortstat.models.basis.basis import Basis, options_before, trend_of


def _improvements(member: Forecaster) -> Any:
    return member.base if isinstance(member, Basis) else member


def are_bases(members: Mapping[str, Forecaster]) -> bool:
    """Whether each is a basis, or of the draw from which a basis takes its improvements."""
    trends = [each.base for each in members.values() if isinstance(each, Basis)]
    hosts = {id(each._host()[0]) for each in trends if isinstance(each, Forecaster)}
    return all(isinstance(each, Basis) or id(each._host()[0]) in hosts for each in members.values())


class JointBases(OnTop, GroupForecaster):  # type: ignore[override]
    """Bases that are simulated together, as returned by `joint`.

    Attributes
    ----------
    bases : dict
        The bases as given, and any forecaster of their improvements that was joined to them.

    Examples
    --------
    >>> table = pd.Series({99: 0.4, 100: 1})
    >>> ms.joint({"male": ms.Basis(table, 2020), "female": ms.Basis(table, 2020, scale=0.8)})
    <JointBases: male, female>
    """

    _kind = "joint_bases"

    def __init__(self, bases: dict[str, Any]) -> None:
        self.bases, trends = bases, {name: _improvements(each) for name, each in bases.items()}
        hosts = {n: each._host() for n, each in trends.items() if isinstance(each, Forecaster)}
        if len({id(host) for host, _ in hosts.values()}) > 1:
            raise ValueError(
                "These bases take their improvements from separate forecasters. Give them the "
                "members of one group, such as ms.ensemble(both) or ms.joint(fits)."
            )
        self._places = {name: place for name, (_, place) in hosts.items()}
        self.base = next(iter(hosts.values()))[0] if hosts else next(iter(trends.values()))

    def _on(self, base: Any) -> Self:
        moved = dict(self.bases)
        for name, place in self._places.items():
            trend = base if place is None else base[place]
            moved[name] = moved[name]._on(trend) if isinstance(moved[name], Basis) else trend
        return type(self)(moved)

    def _trends(self, options: SimulationOptions) -> dict[str, Source]:
        sources = self.base._sources(trend_of(options))
        return {name: sources[place] for name, place in self._places.items()}

    def _open_to_news(self, changes: Changes) -> Self:
        trends = self._trends(options_before(changes)) if changes.next_year else {}
        bases = {n: each for n, each in self.bases.items() if isinstance(each, Basis)}
        return type(self)(
            self.bases | {n: b._open_to_news(trends.get(n)) for n, b in bases.items()}
        )

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        if None in self._places.values() and None not in data:
            raise ValueError(
                "These bases have one forecaster, and not a group. Refit it through a member, as "
                f"in res[{next(iter(self._places))!r}].refit(data).group."
            )
        return self._open_to_news(changes)._on(self.base._refitted(data, changes))

    def _state(self) -> State:
        return {"bases": self.bases}

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(state["bases"])

    def _member_names(self) -> list[str]:
        return list(self.bases)

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        trends, found = self._trends(options), dict[Name, Source]()
        for name in names:
            member, own = self.bases[name], options_for(options, name)
            with about(name):
                if isinstance(member, Basis):  # its seed is for its noise alone
                    own = reseeded(own, self.keys().index(name))
                    found[name] = member._over(trends.get(name), own)
                else:
                    found[name] = source_of(member, own)
        return found

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return without_thin_ages(self.base._judged(trend_of(options)))

    def _member(self, name: str) -> Member:
        return (_JoinedBasis if isinstance(self.bases[name], Basis) else _Joined)(self, name)

    def _summary_of(self, name: str) -> Summary:
        return self.bases[name].summary()

    def summary(self) -> Summary:
        """Return the summary of each basis.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return Summary.joined("Bases", {name: each.summary() for name, each in self.bases.items()})

    def __repr__(self) -> str:
        return f"<JointBases: {', '.join(self.bases)}>"


class _Joined(OnTop, Member):  # type: ignore[misc]
    """It is refitted and checked through the forecaster of its own improvements."""

    group: JointBases

    @property
    def base(self) -> Any:
        return _improvements(self.group.bases[self.name])

    def _on(self, base: Any) -> Any:
        return self.group._on(base._host()[0])[self.name]

    def _refitted(self, data: Populations, changes: Changes) -> Any:
        host = self.base._refitted(data, changes)._host()[0]
        return self.group._open_to_news(changes)._on(host)[self.name]

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return self.group.bases[self.name]._judged(options)


class _JoinedBasis(_Joined):
    @property
    def scale(self) -> float:
        """That of its basis."""
        return self.group.bases[self.name].scale

    def scaled(self, factor: float) -> Basis:
        """Return its basis alone, with the `scale` multiplied; see `Basis.scaled`."""
        return self.group.bases[self.name].scaled(factor)
