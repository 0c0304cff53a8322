"""Forecasts that mix the paths of several fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.completion import offered
from mortstat.base.errors import warn
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.data.grid import extent
from mortstat.data.surface import MortalityData, require_data
from mortstat.forecast.checks.check import Advice, faults_in
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.options import Labelled, SimulationOptions
from mortstat.forecast.sources.mixture import MixtureSource, allocate
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.open_group import WithOpenGroup, lacks_open_group, without_open_group
from mortstat.models.combined.stacking import stack, underlying_fit
from mortstat.models.comparability import (
    bic_weights,
    name_fits,
    on_the_same_ages,
    require_comparable,
)

_METHODS = {"bic": "BIC", "equal": "equal", "stacking": "stacking"}
_NEARLY_ALL = 0.99
# A member with this much weight can set the limit of a 95% band.
_NOTICEABLE = 0.025


class Average(Saveable, Summarised, Forecaster):
    """A mixture of forecasters, as returned by `average`. It forecasts like any fit.

    Each path comes whole from one member, and the members share the paths by their weights.
    `forecast` and a fan's central line are the weighted geometric mean of the members' own.
    The keywords of `simulate_paths` go to every member, except that `dynamics` is a dict by
    member name, and `exog` goes to the members named in it, and `offset` to those that have one.

    Attributes
    ----------
    members : dict
        The forecasters, by name.
    weights : Series
        By name; they sum to 1.
    converged : bool
        Whether every member with any weight has converged.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> mix = ms.average([ms.LeeCarter(data).fit(), ms.CBD(data).fit()], weights="equal")
    >>> round(mix.members["CBD"].life_expectancy(65), 1), round(mix.life_expectancy(65), 1)
    (18.6, 18.5)
    """

    _kind = "average"
    name = "Average"

    def __init__(
        self, members: dict[str, Any], weights: np.ndarray, method: str, notes: list[str]
    ) -> None:
        self._members, self._weights, self._method, self._notes = members, weights, method, [*notes]
        self._used = {n: m for (n, m), w in zip(members.items(), weights, strict=True) if w > 0}
        self._data = _shared_data(members)
        self._crude = [name for name, member in self._used.items() if source_of(member).crude]

    def _state(self) -> State:
        return {
            "members": list(self._members.items()),
            "weights": self._weights,
            "method": self._method,
            "notes": self._notes,
        }

    @classmethod
    def _restore(cls, state: State) -> Average:
        return cls(dict(state["members"]), state["weights"], state["method"], state["notes"])

    def refit(self, data: MortalityData) -> Average:
        """Refit each member to other data, and weight them by the same rule.

        Parameters
        ----------
        data : MortalityData
            A member that was fitted to a shorter history than the others keeps its first year.

        Returns
        -------
        Average

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> mix = ms.average([ms.LeeCarter(data).fit(), ms.CBD(data).fit()], weights="equal")
        >>> int(mix.refit(data.select(years=(None, 2000))).forecast(1).columns[0])
        2001
        """
        firsts = {name: _data_of(member).years[0] for name, member in self._members.items()}
        members = {}
        for name, member in self._members.items():
            later = min(firsts.values()) < firsts[name] and firsts[name] in require_data(data).years
            members[name] = member.refit(data.select(years=(firsts[name], None)) if later else data)
        rule: Any = self._method if self._method in _METHODS else self._weights
        return average(members, rule)

    @property
    def members(self) -> dict[str, Any]:
        return dict(self._members)

    @property
    def weights(self) -> pd.Series:
        names = pd.Index(list(self._members), name="model")
        return pd.Series(self._weights, names, name="weight", copy=True)

    @property
    def converged(self) -> bool:
        return not self._unconverged

    @property
    def _unconverged(self) -> list[str]:
        return [
            name
            for name, each in self._used.items()
            if not getattr(underlying_fit(each), "converged", True)
        ]

    def _shares(self, options: SimulationOptions) -> dict[str, SimulationOptions]:
        """Each used member's share of the options and of the paths."""
        dynamics = {} if options.dynamics is None else options.dynamics
        if not isinstance(dynamics, Mapping):
            first = next(iter(self._members))
            raise ValueError(
                "Each member has indexes of its own, so dynamics must be a dict by member name, "
                f"such as {{{first!r}: avg.members[{first!r}].fit_dynamics(period=(1, 1, 0))}}."
            )
        dynamics = {str(name): each for name, each in dynamics.items() if each is not None}
        _require_members("dynamics", dynamics, self._members)
        counts, shares = (
            allocate(self._weights[self._weights > 0], options.repetitions).tolist(),
            {},
        )
        offsets = [name for name, member in self._used.items() if source_of(member).has_offset]
        for place, (name, count) in enumerate(zip(self._used, counts, strict=True)):
            noisy = options.observed is not None and name in self._crude and self._partly_crude
            shares[name] = replace(
                options,
                dynamics=dynamics.get(name),
                exog=options.exog if name in dynamics or not dynamics else None,
                offset=options.offset if name in offsets or not offsets else None,
                observed=True if noisy else options.observed,
                repetitions=max(count, 1),
                seed=checks.seed_from(checks.stream(options.seed, place)),
            )
        return shares

    def _source(self, options: SimulationOptions) -> Source:
        weights, parts = self._weights[self._weights > 0], []
        for name, share in self._shares(options).items():
            part = source_of(self._members[name], share)
            parts.append(
                WithOpenGroup(part, self._data) if lacks_open_group(part.data, self._data) else part
            )
        return MixtureSource(
            self._data, self.name, parts, weights, options.repetitions, options.seed
        )

    def _advice(self, options: SimulationOptions) -> Advice:
        # A sound centre can hide members that err on either side of it, and fill the bands.
        shares, names = self._shares(options), []
        for name, member in self._used.items():
            share = shares[name]
            check = member.check_forecast(
                share.dynamics, jump_off=share.jump_off, exog=share.exog, offset=share.offset
            )
            if self.weights[name] >= _NOTICEABLE and faults_in(check):
                names.append(name)
        remedy = "Mend or leave out the members whose own check_forecast() has findings."
        return Advice(
            trend=remedy if names else "",
            shocks="Give each member dynamics={name: member.fit_dynamics(outliers='auto')}.",
            breaks=(f"These members do not pass on their own: {', '.join(names)}.",) * bool(names),
        )

    @property
    def _partly_crude(self) -> bool:
        return 0 < len(self._crude) < len(self._used)

    @property
    def _dominant(self) -> str | None:
        if len(self._members) > 1 and self._weights.max() >= _NEARLY_ALL:
            return list(self._members)[self._weights.argmax()]
        return None

    def _all_notes(self) -> list[str]:
        notes = list(self._notes)
        if self._dominant is not None:
            remedy = " BIC usually does this; weights='equal' keeps the risk of a wrong model."
            notes.append(
                f"{self._dominant} takes nearly all the weight, so the forecasts are in effect "
                f"its own.{remedy * (self._method == 'bic')}"
            )
        if stuck := self._unconverged:
            notes.append(f"Did not converge: {', '.join(stuck)}.")
        if self._partly_crude:
            notes.append(
                f"The paths of {', '.join(self._crude)} always carry sampling noise, at past "
                "exposures. The others do so only with observed=."
            )
        return notes

    def summary(self) -> Summary:
        """Return the members, their weights and how those were found.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> mix = ms.average([ms.LeeCarter(data).fit(), ms.CBD(data).fit()], weights="equal")
        >>> print(mix.summary())
        Average: Denmark, male
        ...
        """
        table = pd.DataFrame(
            {
                "Years": [extent(_data_of(each).grid)[1] for each in self._members.values()],
                "Weight": self._weights,
            },
            pd.Index(list(self._members), name="Model"),
        )
        facts = {
            "Ages": extent(self._data.grid)[0],
            "Weights": _METHODS.get(self._method, self._method),
        }
        title = ": ".join(filter(None, [self.name, self._data.label]))
        return Summary(title, [facts_table(facts), frame_table(table, ".3f")], self._all_notes())

    def __repr__(self) -> str:
        if self._dominant is None:
            shares = ", ".join(f"{name} {weight:.2f}" for name, weight in self.weights.items())
        else:
            shares = f"{self._dominant} takes nearly all, of {len(self._members)} members"
        stuck = "" if self.converged else "; not converged"
        return f"<{self.name}, {_METHODS.get(self._method, self._method)} weights: {shares}{stuck}>"

    def __dir__(self) -> list[str]:
        return offered(self, ["get_forecast"])


def _data_of(member: Forecaster) -> MortalityData:
    return source_of(member).data


def _shared_data(members: dict[str, Any]) -> MortalityData:
    """Check that the members forecast the same thing, and return the history that all have."""
    for name, member in members.items():
        if not isinstance(member, Forecaster):
            hint = "Call .fit() first." if hasattr(member, "fit") else "Give fits."
            raise ValueError(f"{name} is a {type(member).__name__}, which cannot forecast. {hint}")
    surfaces = {name: _data_of(member) for name, member in members.items()}
    start = max(each.years[0] for each in surfaces.values())
    first, whole = max(surfaces.items(), key=lambda pair: (len(pair[1].ages), pair[1].years[0]))
    for name, theirs in surfaces.items():
        ours = without_open_group(whole) if lacks_open_group(theirs, whole) else whole
        a, b = ours.grid, theirs.grid
        ages = np.array_equal([a.ages, a.widths], [b.ages, b.widths])
        if not ages or (a.open_ended, a.years[-1], a.step) != (b.open_ended, b.years[-1], b.step):
            spans = (", ".join(extent(grid)) for grid in (a, b))
            raise ValueError(
                f"{first} and {name} must have the same ages, periods and last year, and cover "
                f"ages {'; against ages '.join(spans)}. Select the data before fitting."
            )
        years = ours.years.intersection(theirs.years)
        if not np.allclose(ours.deaths[years], theirs.deaths[years], equal_nan=True):
            raise ValueError(
                f"{first} and {name} were fitted to different deaths. Fit all to one population."
            )
    return whole.select(years=(start, None))


def _require_members(argument: str, names: Iterable[str], members: dict[str, Any]) -> None:
    if unknown := [name for name in names if name not in members]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, and the members are {', '.join(map(repr, members))}."
        )


def _given_weights(weights: Any, members: dict[str, Any]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        named = {str(name): weight for name, weight in weights.items()}
        if len(named) < len(weights):
            raise ValueError("weights names a member twice; give each one weight.")
        _require_members("weights", named, members)
        if absent := [name for name in members if name not in named]:
            raise ValueError(f"weights has none for {absent[0]!r}; give 0 to leave a member out.")
        weights = [named[name] for name in members]
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(members),):
        raise ValueError(
            f"weights must be 'bic', 'equal', 'stacking' or {len(members)} numbers, one for each "
            f"member, not {weights!r}."
        )
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError(
            f"weights must be finite, not negative and not all zero, and are {values.tolist()}."
        )
    return values / values.max()


def _bic_weights(members: dict[str, Any]) -> np.ndarray:
    fits, _ = on_the_same_ages({name: underlying_fit(each) for name, each in members.items()})
    try:
        require_comparable(fits)
    except ValueError as error:
        raise ValueError(
            f"BIC cannot weight these fits. {error} Or use weights='equal' or 'stacking'."
        ) from None
    return bic_weights(np.array([fit.bic for fit in fits.values()]))


def average(
    fits: Mapping[str, Forecaster] | Iterable[Forecaster],
    weights: Literal["bic", "equal", "stacking"] | Mapping[str, float] | Labelled = "bic",
) -> Average:
    """Mix the forecasts of several fits, so that bands carry the risk of a wrong model.

    Parameters
    ----------
    fits : dict or list
        Fits, bootstraps or averages of one population, with the same ages and last year. A
        dict's keys name them.
    weights : {"bic", "equal", "stacking"}, list, dict or Series
        ``"bic"`` is in proportion to exp(−BIC / 2), and usually gives one model nearly all.
        ``"stacking"`` refits the members on the earlier years of their data, and takes the
        mixture whose forecasts of the later years have the best CRPS. Given weights are scaled
        to sum to 1.

    Returns
    -------
    Average
        It has the forecasting methods of a fit.

    Raises
    ------
    ValueError
        If the fits forecast different things, or the weights cannot be found for them.

    Warns
    -----
    ConvergenceWarning
        If a member with any weight has not converged.

    See Also
    --------
    ensemble : The recommended average, in one call.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> mix = ms.average([ms.LeeCarter(data).fit(), ms.CBD(data).fit()], weights="equal")
    >>> mix.weights.to_dict()
    {'LeeCarter': 0.5, 'CBD': 0.5}
    """
    members = name_fits(fits)
    data = _shared_data(members)
    notes: list[str] = []
    method = checks.choice("weights", weights, _METHODS) if isinstance(weights, str) else "given"
    if method == "given":
        values = _given_weights(weights, members)
    elif method == "bic":
        values = _bic_weights(members)
    elif method == "stacking":
        values, notes = stack(members, data)
    else:
        values = np.ones(len(members))
    result = Average(members, values / values.sum(), method, notes)
    if stuck := result._unconverged:
        warn(
            f"The average uses fits that did not converge: {', '.join(stuck)}. Refit them, or "
            "leave them out.",
            ConvergenceWarning,
        )
    return result
