"""Separate fits, forecast together."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from mortstat.base import checks
from mortstat.base.errors import Unsupported, warn
from mortstat.base.saving import State
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.data.grid import extent
from mortstat.data.surface import MortalityData
from mortstat.dynamics.specification import RANDOM_WALK, ProcessSpec
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.checks.check import Advice, ForecastCheck, joined, judge
from mortstat.forecast.dynamics import Dynamics, half_life_of, options_of, trust_of
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.members import about, listed, named, require_same_periods, shared_labels
from mortstat.forecast.options import DynamicsLike, Name, SimulationOptions, of_member, options_for
from mortstat.forecast.remaking import Changes, Populations, Resampling, up_to
from mortstat.forecast.sources.source import Source
from mortstat.models.basis.group import JointBases, are_bases
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.groups.base import FittedGroup
from mortstat.models.relative.book import (
    book_advice,
    book_source,
    faults_below,
    fit_behind,
    inherited,
    references_of,
    under_options,
)
from mortstat.models.relative.bootstrap import bootstrap_book
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors, all_periods, factors_of, own_dynamics

_MOST_CORRELATED = 6
_OF_INDEXES = ["johansen", "period_index", "test_breaks", "tiao_box", "unit_roots"]
_OF_LIKELIHOODS = ["aic", "bic", "deviance", "df_model", "llf", "nobs", "params"]


def _same(first: Forecaster, second: Forecaster) -> bool:
    """Whether these are one fit, though either may be its bootstrap or a copy from a file."""
    ours, theirs = fit_behind(first), fit_behind(second)
    if ours is None or theirs is None:
        return first is second
    return ours is theirs or (
        np.array_equal(ours.outcome.params, theirs.outcome.params)
        and np.array_equal(ours.problem.data.years, theirs.problem.data.years)
    )


def _has_indexes(forecaster: Forecaster) -> bool:
    return (fit := fit_behind(forecaster)) is not None and bool(fit.problem.predictor.period)


def _stationary(factors: Factors) -> list[int]:
    """The scores of a functional model that its own processes do not difference."""
    if not isinstance(factors.own.kind, list) or factors.usual.period is not None:
        return []
    process: Any = factors.dynamics(None).period
    return [i for i, (_, d, _) in enumerate(process.order) if not d]


def _alike(options: Sequence[DynamicsOptions]) -> bool:
    return all(each.state() == options[0].state() for each in options)


class JointFits(FittedGroup):
    """Separate fits with one process for their period indexes, as returned by `joint`.

    Attributes
    ----------
    fits : dict
        The fits, as given.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> res = ms.joint({sex: ms.LeeCarter(data).fit() for sex, data in both.items()})
    >>> res["female"].forecast(10).shape
    (20, 10)
    """

    _kind = "joint"
    name = "Separate fits"

    def __init__(self, fits: dict[str, Forecaster], usual: DynamicsOptions) -> None:
        self.fits, self._usual = fits, usual
        # Each distinct fit once, with any references that were not given; a book after its own.
        self._nodes: dict[str, Any] = {}
        self._below: dict[str, str] = {}
        self._keys = {name: self._add(name, fit) for name, fit in fits.items()}
        self._roots = {key: fit for key, fit in self._nodes.items() if key not in self._below}
        grids = {key: source_of(fit).grid for key, fit in self._roots.items()}
        require_same_periods(grids)
        plain = [key for key, root in self._roots.items() if not _has_indexes(root)]
        # Whether all stand on one forecaster or group that makes its own draw.
        self._is_hosted = bool(plain)
        if not plain:
            shared_labels(grids, "years", 3)
        elif len({id(root._host()[0]) for root in self._roots.values()}) > 1:
            raise ValueError(
                f"{plain[0]} is a {type(self._roots[plain[0]]).__name__} with no period indexes of "
                "its own to join. Give fits of age-period-cohort models; books on one reference or "
                "on the members of one group; or bases and the forecaster of their improvements."
            )

    def _add(self, name: str, fit: Forecaster) -> str:
        references = references_of(fit)
        below = self._add(f"reference of {name}", references[0]) if references else None
        known = self._nodes | {
            key: each for key, each in self.fits.items() if key not in self._nodes
        }
        key = next((key for key, each in known.items() if _same(each, fit)), name)
        usual = [factors_of(each) for each in (self._nodes.get(key), fit)]
        if not _alike([each.usual for each in usual if each]):
            warn(
                f"{key} and {name} are one fit with different default dynamics, and have the same "
                f"paths here, under those of {name}. Forecast them apart to compare the dynamics.",
                EstimationWarning,
            )
        if key not in self._nodes or not self._nodes[key]._resampling:
            self._nodes[key] = fit
        if below is not None:
            self._below[key] = below
        return key

    def _refused(self) -> list[str]:
        names = _OF_INDEXES if self._is_hosted else super()._refused()
        return names if len(self._results) == len(self.fits) else names + _OF_LIKELIHOODS

    def _state(self) -> State:
        return {"fits": self.fits, "dynamics": self._usual.state()}

    @classmethod
    def _restore(cls, state: State) -> JointFits:
        return cls(state["fits"], DynamicsOptions.from_state(state["dynamics"]))

    def _member_names(self) -> list[str]:
        return list(self.fits)

    def _built_on(self) -> Iterable[Forecasting]:
        return self._nodes.values()

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        """A reference that was not given goes by ``(key,)``, and the rest of a host's group by
        ``("host", name)``."""
        hidden = [key for key in self._nodes if key not in self._keys.values()]
        found = self._sources(options) | {
            (k,): s for k, s in self._futures(options, hidden).items()
        }
        if self._is_hosted:
            hosts, places = zip(*(root._host() for root in self._roots.values()), strict=True)
            rest = hosts[0]._populations(
                under_options(options, self._host_dynamics(options.dynamics))
            )
            found |= {("host", name): each for name, each in rest.items() if name not in places}
        return found

    def _refitted_roots(
        self, data: Mapping[str, MortalityData], others: Populations, changes: Changes
    ) -> dict[str, Forecaster]:
        def again(key: str, more: Populations, changes: Changes) -> Forecaster:
            root = self._roots[key]
            with about(key):
                if key in data:
                    return root._refitted({None: data[key], **more}, changes)
                return root._as_of(changes)

        if not self._is_hosted:
            own = replace(changes, dynamics=None, outliers=None)
            offsets = {key: of_member(changes.offset, key) for key in self._roots}
            return {key: again(key, {}, replace(own, offset=offsets[key])) for key in self._roots}
        # The host is refitted once, through one of its members.
        places = {key: root._host()[1] for key, root in self._roots.items()}
        first, *rest = sorted(places, key=lambda key: key not in data)
        more = {**others, **{places[key]: data[key] for key in rest if key in data}}
        changes = replace(changes, dynamics=self._host_dynamics(changes.dynamics))
        host: Any = again(first, more, changes)._host()[0]
        return {key: host if place is None else host[place] for key, place in places.items()}

    def _refitted(self, data: Populations, changes: Changes) -> JointFits:
        changes.refuse("separate fits", "weights")
        if {name for name in data if isinstance(name, str)} != set(self.fits):
            raise ValueError(f"group must have the same members: {', '.join(self.fits)}.")
        own = {key: data[key,] for key in self._nodes if (key,) in data}
        own |= {key: data[name] for name, key in self._keys.items()}
        others = {name[1]: data[name] for name in data if isinstance(name, tuple) and name[1:]}
        done = self._refitted_roots(own, others, changes)
        for key, below in self._below.items():
            book, plan = self._nodes[key]._unresampled(), self._nodes[key]._resampling
            moved = done[below] is not self._nodes[below]
            reference = done[below]._unresampled() if moved else book.reference
            past = own.get(key) or up_to(book.model.mortality_data, changes.until)
            with about(key):
                book = book._refitted_on(reference, past, Changes(next_year=changes.next_year))
                if self._is_hosted and below in self._roots and not moved:
                    changes.refuse("books whose reference gets no data", "outliers")
                    book._reference_dynamics = self._host_dynamics(changes.dynamics)
                done[key] = changes.resampled(book, plan)
        joined = JointFits({name: done[key] for name, key in self._keys.items()}, self._usual)
        if not self._is_hosted:
            years = all_periods([source_of(root).grid for root in joined._roots.values()])
            joined._usual = self._factors.carried(changes).within(years)
        return joined

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> JointFits:
        """A host is held, as it is under a lone book, and so is a reference with no likelihood."""
        if self._is_hosted and not self._below:
            raise Unsupported("These fits are members of one group. Bootstrap that group instead.")
        seed, done = checks.seed_from(rng), dict(self._nodes)
        held = [
            key
            for key, root in self._roots.items()
            if self._is_hosted or (key in self._below.values() and not root._fit.at_maximum)
        ]
        for number, (key, node) in enumerate(self._nodes.items()):
            own = checks.stream(seed, number)
            with about(key):
                if below := self._below.get(key):
                    above = done[below] if below in self._roots and below not in held else None
                    done[key] = bootstrap_book(node._unresampled(), above, plan, own)
                elif key not in held:
                    done[key] = node._bootstrapped(plan, own)
        return JointFits({name: done[key] for name, key in self._keys.items()}, self._usual)

    def _host_dynamics(self, given: DynamicsLike | None) -> DynamicsLike | None:
        """Those given, or else any that a book came with."""
        usual = (
            self._nodes[k]._reference_dynamics for k, b in self._below.items() if b in self._roots
        )
        return given or next(filter(None, usual), None)

    def _fit_dynamics(self, options: DynamicsOptions) -> Any:
        if self._is_hosted:
            return next(iter(self._roots.values()))._fit_dynamics(options)
        return super()._fit_dynamics(options)

    def _inherited(self) -> DynamicsOptions:
        """The default dynamics that the fits came with, as far as one process can have them."""
        dynamics: dict[str, Dynamics] = {}
        for key, root in self._roots.items():
            theirs = [
                self._nodes[k]._reference_dynamics for k, b in self._below.items() if b == key
            ]
            if any(theirs) or root._factors.usual.state() != DynamicsOptions().state():
                dynamics[key] = root._factors.dynamics(next(filter(None, theirs), None))
        asked = [
            options_of(dynamics[key]) if key in dynamics else self._usual for key in self._roots
        ]
        walk = None if self._factors.own.kind == "reverting" else RANDOM_WALK
        asked = [replace(each, period=each.period or walk, cohort=None) for each in asked]
        if not dynamics or (
            _alike(asked) and (len(asked) == 1 or not isinstance(asked[0].period, list))
        ):
            return asked[0] if dynamics else self._usual
        trusts = [self._factors.trust(self._usual), *map(trust_of, dynamics.values())]
        trust = pd.concat(trusts, axis=1).min(axis=1)
        asked = [replace(each, outliers=None, weights=trust[trust < 1].to_dict()) for each in asked]
        if _alike(asked) and not isinstance(asked[0].period, list):
            return asked[0]
        warn(
            f"The default dynamics of {', '.join(dynamics)} are not those of the other fits, and "
            "there is one process for all. It is a random walk that passes over the same years. "
            "Choose another with fit_dynamics.",
            EstimationWarning,
        )
        return DynamicsOptions(weights=asked[0].weights, half_life=half_life_of(dynamics, None))

    @cached_property
    def _factors(self) -> Factors:
        if self._is_hosted:
            raise Unsupported(
                "The reference of these fits has its own process. Ask it for its indexes."
            )
        parts: dict[Name, Factors] = {key: root._factors for key, root in self._roots.items()}
        books = {key: self._nodes[key]._factors.estimated for key in self._below}
        cohorts = {key: part.usual for key, part in parts.items()}
        whole = Factors.joined(
            "the joint fits", parts, self._usual, books=books, cohort_options=cohorts
        )
        if not (still := [whole.columns[k][i] for k, p in parts.items() for i in _stationary(p)]):
            return whole
        own = ProcessSpec("reverting", walks=~np.isin(np.arange(len(whole.names)), still))
        return Factors.joined(
            whole.name, parts, self._usual, own=own, books=books, cohort_options=cohorts
        )

    def _draw(self, options: SimulationOptions) -> Draw | None:
        return None if self._is_hosted else Draw(self._factors, options)

    def _node_source(self, key: str, options: SimulationOptions, draw: Draw | None) -> Source:
        node, given = self._nodes[key], options.dynamics
        if key in self._below:

            def under(shocks: bool) -> Source:
                asked = replace(under_options(options, given), shocks=shocks)
                return self._node_source(self._below[key], asked, draw)

            own = replace(options, dynamics=self._book_dynamics(key, given))
            return book_source(node, own, under, list(self._below).index(key))
        if draw is None:
            return source_of(node, replace(options, dynamics=self._host_dynamics(given)))
        return draw.source(key, options=options)

    def _book_dynamics(self, key: str, given: DynamicsLike | None) -> Dynamics | None:
        return None if self._is_hosted else own_dynamics(self._factors.dynamics(given), key)

    def _asked(self, name: str, options: SimulationOptions) -> SimulationOptions:
        """A book's offset is that of the reference beneath it."""
        own, key = options_for(options, name), self._keys.get(name, name)
        while own.offset is None and (key := self._below.get(key, "")):
            own = replace(own, offset=options_for(options, key).offset)
        return own

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        draw = self._draw(options)
        return {
            name: self._node_source(self._keys.get(name, name), self._asked(name, options), draw)
            for name in names
        }

    def _node_advice(self, key: str, options: SimulationOptions, told: Container[str]) -> Advice:
        """A book inherits its reference's findings, unless the user is `told` of that one too."""
        node, below = self._nodes[key], self._below.get(key)
        has_process, findings = not self._is_hosted, tuple[str, ...]()
        if below is None and not has_process:
            return Advice()
        if below is None:
            advice = super()._advice_for(key, options)
            own = advice_on(node._unresampled(), SimulationOptions())
            return replace(advice, findings=own.findings, breaks=own.breaks)
        asked = under_options(self._asked(key, options), options.dynamics)
        if below not in told and below in self._roots and not has_process:
            findings = faults_below(
                self._roots[below], replace(asked, dynamics=self._host_dynamics(asked.dynamics))
            )
        elif below not in told:
            source = self._node_source(below, asked, self._draw(options))
            findings = inherited(judge(source, self._node_advice(below, options, told)))
        dynamics = self._book_dynamics(key, options.dynamics)
        return book_advice(
            node, SimulationOptions(dynamics, options.jump_off), findings, has_process
        )

    def _advice_for(self, name: Name, options: SimulationOptions) -> Advice:
        return self._node_advice(self._keys[str(name)], options, ())

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        # A reference that makes its own draw has advice that only its own check can give.
        told = () if self._is_hosted else self.fits
        return joined(
            {
                name: judge(source, self._node_advice(self._keys[str(name)], options, told))
                for name, source in self._sources(options).items()
            }
        )

    def _rates(self, name: str) -> pd.DataFrame:
        return self.fits[name]._fitted_rates()

    def _summary_of(self, name: str) -> Summary:
        return getattr(self.fits[name], "summary", self.summary)()

    @cached_property
    def _results(self) -> dict[str, GAPCResults]:
        found = {name: fit._unresampled() for name, fit in self.fits.items()}
        return {name: each for name, each in found.items() if isinstance(each, GAPCResults)}

    def _likelihoods(self) -> dict[str, GAPCResults]:
        if others := [name for name in self.fits if name not in self._results]:
            raise ValueError(f"There is no likelihood of its own for {', '.join(others)}.")
        return self._results

    def _counted(self) -> dict[Name, CountedCells]:
        return {name: each._counted()[None] for name, each in self._likelihoods().items()}

    @property
    def converged(self) -> bool:  # type: ignore[override]
        """Whether every fit did."""
        return all(getattr(each, "converged", True) for each in self.fits.values())

    @property
    def nobs(self) -> int:  # type: ignore[override]
        """The cells in all the likelihoods."""
        return sum(each.nobs for each in self._likelihoods().values())

    @property
    def df_model(self) -> float:  # type: ignore[override]
        """The free parameters of all the fits."""
        return sum(each.df_model for each in self._likelihoods().values())

    @property
    def llf(self) -> float:
        """The sum of the fits' log-likelihoods."""
        return sum(each.llf for each in self._likelihoods().values())

    @property
    def deviance(self) -> float:
        """The sum of the fits' deviances."""
        return sum(each.deviance for each in self._likelihoods().values())

    @property
    def params(self) -> pd.Series:
        """Every fit's estimates, named as in ``male:kappa1[2000]``."""
        fits = self._likelihoods().items()
        return pd.concat([each.params.add_prefix(f"{name}:") for name, each in fits])

    def summary(self) -> Summary:
        """Return a row for each fit, and the correlations of their indexes' innovations.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.joint({sex: ms.LeeCarter(data).fit() for sex, data in both.items()})
        >>> print(res.summary())
        Joint forecast of separate fits: male, female
        ...
        """
        rows, notes = {}, [f"{key} is a book on {below}." for key, below in self._below.items()]
        for name, fit in self.fits.items():
            source, own = source_of(fit), self._results.get(name)
            scores = (own.nobs, own.df_model, own.llf) if own else (None,) * 3
            rows[name] = (source.name, *extent(source.grid), *scores)
        columns = ["Model", "Ages", "Years", "Cells", "k", "Log-lik."]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="Member"), columns)
        tables = [frame_table(table, {"Cells": ".0f", "k": ".5g", "Log-lik.": ".2f"})]
        if len(self._results) == len(self.fits):
            facts = {"Cells used": self.nobs, "Free parameters (k)": f"{self.df_model:.6g}"}
            facts |= {"Log-likelihood": f"{self.llf:.2f}", "BIC": f"{self.bic:.2f}"}
            tables.insert(0, facts_table(facts))
        if not self.converged:
            notes.append("Not every fit converged.")
        if not self._is_hosted:
            factors = self._factors
            notes += factors.notes()
            changes = factors.frame(factors.values).diff()
            if 1 < changes.shape[1] <= _MOST_CORRELATED:
                tables.append(frame_table(changes.corr(), ".2f", "Correlations of the changes"))
            if self._below or any(len(fit.problem.births) for fit in factors.fits.values()):
                notes.append("Cohort indexes, and books' own indexes, are independent of the rest.")
        return Summary(f"Joint forecast of separate fits: {listed(list(self.fits))}", tables, notes)

    def __repr__(self) -> str:
        return f"<Joint forecast of the fits of {listed(list(self.fits))}>"


def joint(fits: Mapping[str, Forecaster]) -> JointFits | JointBases:
    """Forecast separate fits together, so that their paths can be compared.

    One process is fitted to the period indexes of all of them: by default correlated random walks
    with drift, in which each fit keeps the drift and variance of its own whole history. Default
    dynamics that all the fits came with, from ``refit``, are used instead. A `Relative` fit keeps
    its own process, and shares the draw of its reference, whether or not that is among `fits`.
    The scores of a `Functional` fit are random walks too, or AR(1) if it found them stationary.

    Parameters
    ----------
    fits : dict
        Fits of age-period-cohort models, books, or their bootstraps, by name. Their ages and years
        may differ. Books may also all stand on one forecaster of another kind, or on the members
        of one group. Or `Basis` objects, whose improvements are stated or from one group, and
        beside them the forecaster of those improvements.

    Returns
    -------
    JointFits or JointBases

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
    >>> res = ms.joint({sex: ms.LeeCarter(data).fit() for sex, data in both.items()})
    >>> res.simulate_paths(20, 1000, rng=0)
    <GroupPaths: 1,000 joint paths of male, female, 2013–2032>
    """
    members = named("fits", fits, "ms.LeeCarter(data).fit()")
    for name, fit in members.items():
        if not isinstance(fit, Forecaster):
            hint = " Call .fit() first." if hasattr(fit, "fit") else ""
            raise ValueError(
                f"{name} is a {type(fit).__name__}, not the fit of one population.{hint}"
            )
    if are_bases(members):
        return JointBases(members)
    found = JointFits(members, DynamicsOptions())
    return found if found._is_hosted else JointFits(members, found._inherited())
