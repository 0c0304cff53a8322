"""Several bases whose improvements come from one draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self, cast

from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.forecast.checks.check import ForecastCheck, without_thin_ages
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.group import GroupForecaster, Member
from mortstat.forecast.members import about
from mortstat.forecast.on_top import OnTop
from mortstat.forecast.options import Name, SimulationOptions, options_for, reseeded
from mortstat.forecast.sources.source import Source
from mortstat.models.basis.basis import Basis, trend_of


class JointBases(OnTop, GroupForecaster):  # type: ignore[override]
    """Bases that are simulated together, as returned by `joint`.

    Attributes
    ----------
    bases : dict
        The bases, as given.

    Examples
    --------
    >>> table = pd.Series({99: 0.4, 100: 1})
    >>> ms.joint({"male": ms.Basis(table, 2020), "female": ms.Basis(table, 2020, scale=0.8)})
    <JointBases: male, female>
    """

    _kind = "joint_bases"

    def __init__(self, bases: dict[str, Basis]) -> None:
        self.bases = bases
        hosts = {n: b.base._host() for n, b in bases.items() if isinstance(b.base, Forecaster)}
        if len({id(host) for host, _ in hosts.values()}) > 1:
            raise ValueError(
                "These bases take their improvements from separate forecasters. Give them the "
                "members of one group, such as ms.ensemble(both) or ms.joint(fits)."
            )
        self._places = {name: place for name, (_, place) in hosts.items()}
        self.base = next(iter(hosts.values()))[0] if hosts else next(iter(bases.values())).base

    def _on(self, base: Any) -> Self:
        moved = {
            name: self.bases[name]._on(base if place is None else base[place])
            for name, place in self._places.items()
        }
        return type(self)(self.bases | moved)

    def _state(self) -> State:
        return {"bases": self.bases}

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(state["bases"])

    def _member_names(self) -> list[str]:
        return list(self.bases)

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        trends, found = self.base._sources(trend_of(options)), {}
        for name in names:
            trend = trends[self._places[name]] if name in self._places else None
            own = reseeded(options_for(options, name), self.keys().index(name))  # for its noise
            with about(name):
                found[name] = self.bases[name]._over(trend, own)
        return cast(dict[Name, Source], found)

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return without_thin_ages(self.base._judged(trend_of(options)))

    def _member(self, name: str) -> Member:
        return _JoinedBasis(self, name)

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


class _JoinedBasis(OnTop, Member):  # type: ignore[misc]
    """It is refitted and checked through the forecaster of its own improvements."""

    group: JointBases

    @property
    def base(self) -> Any:
        return self.group.bases[self.name].base

    def _on(self, base: Any) -> Any:
        return self.group._on(base._host()[0])[self.name]

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return self.group.bases[self.name]._judged(options)
