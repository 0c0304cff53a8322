"""Forecasts that mix the paths of several fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.errors import Unsupported, warn
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.data.frames import Labelled
from mortstat.data.grid import extent
from mortstat.data.open_group import lacks_open_group, without_open_group
from mortstat.data.surface import MortalityData
from mortstat.forecast.checks.check import PASS_OVER_SHOCKS, Advice, faults_in
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.forecasting import Forecasting, central_check
from mortstat.forecast.members import about
from mortstat.forecast.options import DynamicsLike, Name, SimulationOptions, reseeded
from mortstat.forecast.remaking import Changes, Populations, Resampling
from mortstat.forecast.sources.mixture import MixtureSource, allocate
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.open_group import Lengthened, WithOpenGroup
from mortstat.models.combined.stacking import stack
from mortstat.models.comparability import (
    evidence_weights,
    is_bayesian,
    name_fits,
    on_the_same_ages,
    require_comparable,
)
from mortstat.projection.factors import Factors, factors_of

_METHODS = {
    "bic": "BIC",
    "evidence": "marginal likelihood",
    "equal": "equal",
    "stacking": "stacking",
}
_NEARLY_ALL = 0.99
# A component with this much weight can set the limit of a 95% band.
_NOTICEABLE = 0.025


def apt_for(factors: Factors | None, options: DynamicsOptions) -> DynamicsOptions:
    """A cohort process is for those of a mixture's models that have a cohort index."""
    if factors is None or any(len(fit.problem.births) for fit in factors.fits.values()):
        return options
    return replace(options, cohort=None)


def _has_covariates(forecaster: Forecaster) -> bool:
    factors = factors_of(forecaster)
    return factors is not None and bool(factors.covariates or factors.usual.exog is not None)


class Average(Saveable, Summarised, Forecaster):
    """A mixture of forecasters, as returned by `average`. It forecasts like any fit.

    Each path comes whole from one member, and the members share the paths by their weights.
    `forecast` and a fan's central line are the weighted geometric mean of the members' own.
    The keywords of `simulate_paths` go to every member, except that `dynamics` is a dict by
    member name, and `exog` goes to the members named in it or fitted with covariates, and
    `offset` to those that have one.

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
        self, components: dict[str, Forecaster], weights: np.ndarray, method: str, notes: list[str]
    ) -> None:
        self._components, self._weights, self._method, self._notes = (
            components,
            weights,
            method,
            [*notes],
        )
        self._used = {n: m for (n, m), w in zip(components.items(), weights, strict=True) if w > 0}
        self._data = _shared_data(components)
        sources = {name: source_of(each) for name, each in self._used.items()}
        self._crude = [name for name, each in sources.items() if each.crude]
        self._with_offset = [name for name, each in sources.items() if each.has_offset]

    def _state(self) -> State:
        return {
            "members": list(self._components.items()),
            "weights": self._weights,
            "method": self._method,
            "notes": self._notes,
        }

    @classmethod
    def _restore(cls, state: State) -> Average:
        return cls(dict(state["members"]), state["weights"], state["method"], state["notes"])

    def _built_on(self) -> Iterable[Forecasting]:
        return self._components.values()

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        for name, each in self._components.items():
            if len(each._populations(SimulationOptions())) > 1:
                raise Unsupported(
                    f"{name} rests on other populations too, and an average's paths say nothing "
                    f"of their next year. Give that fit alone, avg.members[{name!r}]."
                )
        return self._sources(options)

    def _refitted(self, data: Populations, changes: Changes) -> Average:
        """One that was fitted to a shorter history than the others keeps its first year."""
        firsts = {name: source_of(each).grid.years[0] for name, each in self._components.items()}
        dynamics, components = self._by_name(changes.dynamics), {}
        for name, each in self._components.items():
            own, first = data[None], firsts[name]
            if min(firsts.values()) < first and first in own.years:
                own = own.select(years=(first, None))
            offset = self._offset_of(name, changes.offset)
            components[name] = each._refitted(
                {None: own}, replace(changes, dynamics=dynamics.get(name), offset=offset)
            )
        rule: Any = self._method if self._method in _METHODS else self._weights
        return average(components, rule)

    def _bootstraps(self, plan: Resampling, rng: checks.RngLike) -> dict[str, Forecaster]:
        """One that refuses stays as it is, since its paths carry that uncertainty already."""
        seed, components = checks.seed_from(rng), dict(self._components)
        for place, (name, each) in enumerate(self._components.items()):
            with suppress(Unsupported), about(name):
                components[name] = each._bootstrapped(plan, checks.stream(seed, place))
        return components

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Average:
        return Average(self._bootstraps(plan, rng), self._weights, self._method, self._notes)

    def _fit_dynamics(self, options: DynamicsOptions) -> dict[str, Dynamics]:
        found = {}
        for name, each in self._components.items():
            try:
                with about(name):
                    found[name] = each._fit_dynamics(apt_for(factors_of(each), options))
            except Unsupported:
                if factors_of(each) or isinstance(each, Average):  # it has indexes
                    raise
        if not found:
            return super()._fit_dynamics(options)
        apt = (apt_for(factors_of(each), options) for each in self._components.values())
        if options.cohort is not None and all(each.cohort is None for each in apt):
            raise ValueError("None of these models has a cohort index; leave out cohort.")
        return found

    @property
    def members(self) -> dict[str, Forecaster]:
        return dict(self._components)

    @property
    def weights(self) -> pd.Series:
        names = pd.Index(list(self._components), name="model")
        return pd.Series(self._weights, names, name="weight", copy=True)

    @property
    def converged(self) -> bool:
        return not self._unconverged

    @property
    def _unconverged(self) -> list[str]:
        return [
            name
            for name, each in self._used.items()
            if not getattr(each._unresampled(), "converged", True)
        ]

    def _by_name(self, dynamics: DynamicsLike | None) -> dict[str, Dynamics]:
        if not isinstance(dynamics, Mapping | None):
            raise ValueError(
                "Each member has indexes of its own, so dynamics must be a dict by member name, "
                "as from this forecaster's own fit_dynamics."
            )
        named = {str(name): each for name, each in (dynamics or {}).items() if each is not None}
        _require_components("dynamics", named, self._components)
        return named

    def _offset_of(self, name: str, offset: Labelled | None) -> Labelled | None:
        """It goes to those that have one; if none has, they all refuse it."""
        return offset if name in self._with_offset or not self._with_offset else None

    def _shares(self, options: SimulationOptions) -> dict[str, SimulationOptions]:
        """Each used component's share of the options and of the paths."""
        dynamics, shares = self._by_name(options.dynamics), {}
        takers = {*dynamics, *(n for n, each in self._used.items() if _has_covariates(each))}
        counts = allocate(self._weights[self._weights > 0], options.repetitions).tolist()
        for place, (name, count) in enumerate(zip(self._used, counts, strict=True)):
            noisy = options.observed is not None and name in self._crude and self._partly_crude
            shares[name] = replace(
                reseeded(options, place),
                dynamics=dynamics.get(name),
                exog=options.exog if name in takers or not takers else None,
                offset=self._offset_of(name, options.offset),
                observed=True if noisy else options.observed,
                repetitions=max(count, 1),
            )
        return shares

    def _mixed(self, parts: list[Source], options: SimulationOptions) -> Source:
        data, weights = self._data, self._weights[self._weights > 0]
        parts = [WithOpenGroup(p, data) if lacks_open_group(p.data, data) else p for p in parts]
        if books := [part.table_grid for part in parts if part.under is not None]:
            grid = max(books, key=lambda each: len(each.ages))
            parts = [
                Lengthened(p, grid) if len(p.table_grid.ages) < len(grid.ages) else p for p in parts
            ]
        return MixtureSource(data, self.name, parts, weights, options.repetitions, options.seed)

    def _source(self, options: SimulationOptions) -> Source:
        shares = self._shares(options).items()
        return self._mixed(
            [source_of(self._components[name], own) for name, own in shares], options
        )

    def _advice(self, options: SimulationOptions) -> Advice:
        # A sound centre can hide components that err on either side of it, and fill the bands.
        shares, names = self._shares(options), []
        for name, component in self._used.items():
            check = central_check(component, shares[name])
            if self.weights[name] >= _NOTICEABLE and faults_in(check):
                names.append(name)
        remedy = "Mend or leave out the members whose own check_forecast() has findings."
        own = [each._advice(shares[name]) for name, each in self._used.items()]
        return Advice(
            # Shocks that every member's process takes for jumps are no fault of the mixture.
            estimated_on=np.empty(0)
            if all(e.estimated_on is not None and not len(e.estimated_on) for e in own)
            else None,
            passing=tuple(set.intersection(*(set(each.passing) for each in own))),
            trend=remedy if names else "",
            shocks=PASS_OVER_SHOCKS,
            breaks=(f"These members do not pass on their own: {', '.join(names)}.",)
            if names
            else (),
        )

    @property
    def _partly_crude(self) -> bool:
        return 0 < len(self._crude) < len(self._used)

    @property
    def _dominant(self) -> str | None:
        if len(self._components) > 1 and self._weights.max() >= _NEARLY_ALL:
            return list(self._components)[self._weights.argmax()]
        return None

    def _all_notes(self) -> list[str]:
        notes = list(self._notes)
        if self._dominant is not None:
            remedy = " BIC usually does this; weights='equal' keeps the risk of a wrong model."
            notes.append(
                f"{self._dominant} takes nearly all the weight, so the forecasts are in effect "
                f"its own.{remedy if self._method == 'bic' else ''}"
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
                "Years": [
                    extent(source_of(each).data.grid)[1] for each in self._components.values()
                ],
                "Weight": self._weights,
            },
            pd.Index(list(self._components), name="Model"),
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
            shares = f"{self._dominant} takes nearly all, of {len(self._components)} members"
        stuck = "" if self.converged else "; not converged"
        return f"<{self.name}, {_METHODS.get(self._method, self._method)} weights: {shares}{stuck}>"


def _shared_data(components: dict[str, Forecaster]) -> MortalityData:
    """Check that the components forecast the same thing, and return the history that all have."""
    for name, component in components.items():
        if not isinstance(component, Forecaster):
            hint = "Call .fit() first." if hasattr(component, "fit") else "Give fits."
            raise ValueError(
                f"{name} is a {type(component).__name__}, which cannot forecast. {hint}"
            )
    surfaces = {name: source_of(component).data for name, component in components.items()}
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


def _require_components(
    argument: str, names: Iterable[str], components: dict[str, Forecaster]
) -> None:
    if unknown := [name for name in names if name not in components]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, and the members are "
            f"{', '.join(map(repr, components))}."
        )


def _given_weights(weights: Any, components: dict[str, Forecaster]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        named = {str(name): weight for name, weight in weights.items()}
        if len(named) < len(weights):
            raise ValueError("weights names a member twice; give each one weight.")
        _require_components("weights", named, components)
        if absent := [name for name in components if name not in named]:
            raise ValueError(f"weights has none for {absent[0]!r}; give 0 to leave a member out.")
        weights = [named[name] for name in components]
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(components),):
        raise ValueError(
            f"weights must be 'bic', 'evidence', 'equal', 'stacking' or {len(components)} "
            f"numbers, one for each member, not {weights!r}."
        )
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError(
            f"weights must be finite, not negative and not all zero, and are {values.tolist()}."
        )
    return values / values.max()


def _likelihood_weights(components: dict[str, Forecaster], method: str) -> np.ndarray:
    fits, _ = on_the_same_ages({name: each._unresampled() for name, each in components.items()})
    try:
        if method == "evidence" and (plain := [n for n, f in fits.items() if not is_bayesian(f)]):
            raise ValueError(f"{plain[0]} has none. Fit all with fit_bayes().")
        require_comparable(fits)
        return evidence_weights(fits.values())
    except ValueError as error:
        rule = "BIC" if method == "bic" else "The marginal likelihood"
        raise ValueError(
            f"{rule} cannot weight these fits. {error} Or use weights='equal' or 'stacking'."
        ) from None


def average(
    fits: Mapping[str, Forecaster] | Iterable[Forecaster],
    weights: Literal["bic", "evidence", "equal", "stacking"]
    | Mapping[str, float]
    | Labelled = "bic",
) -> Average:
    """Mix the forecasts of several fits, so that bands carry the risk of a wrong model.

    Parameters
    ----------
    fits : dict or list
        Fits, bootstraps or averages of one population, with the same ages and last year. A
        dict's keys name them.
    weights : {"bic", "evidence", "equal", "stacking"}, list, dict or Series
        ``"bic"`` is in proportion to exp(−BIC / 2), and usually gives one model nearly all.
        ``"evidence"`` is in proportion to the marginal likelihoods of Bayesian fits, which get it
        in place of ``"bic"`` too.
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
    components = name_fits(fits)
    data = _shared_data(components)
    notes: list[str] = []
    method = checks.choice("weights", weights, _METHODS) if isinstance(weights, str) else "given"
    if method == "bic" and all(map(is_bayesian, components.values())):
        method = "evidence"
    if method == "given":
        values = _given_weights(weights, components)
    elif method in ("bic", "evidence"):
        values = _likelihood_weights(components, method)
    elif method == "stacking":
        values, notes = stack(components, data)
    else:
        values = np.ones(len(components))
    result = Average(components, values / values.sum(), method, notes)
    if stuck := result._unconverged:
        warn(
            f"The average uses fits that did not converge: {', '.join(stuck)}. Refit them, or "
            "leave them out.",
            ConvergenceWarning,
        )
    return result
