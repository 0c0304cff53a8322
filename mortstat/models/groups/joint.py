"""Separate fits, forecast together."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.base.saving import State
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.data.grid import Grid, extent
from mortstat.estimation.predictor import Terms
from mortstat.fitting.fit import Fit
from mortstat.forecast.by_member import listed
from mortstat.forecast.checks.check import Advice, ForecastCheck, joined, judge
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.group import Group, Member, options_for
from mortstat.forecast.members import about, named, require_same_periods, shared_labels
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.groups.base import FittedGroup
from mortstat.models.groups.dynamics import GroupDynamics, GroupOptions
from mortstat.models.groups.problem import all_periods
from mortstat.models.relative.book import (
    book_advice,
    book_source,
    faults_below,
    fit_behind,
    inherited,
    original,
    reference_grid,
    references_of,
    under_options,
)
from mortstat.models.relative.results import refitted_on
from mortstat.models.surface import CountedCells, counted_cells
from mortstat.projection.factors import Draw, SharedIndexes
from mortstat.resampling.bootstrap import Bootstrap, replicates_of

_MOST_CORRELATED = 6
_OF_INDEXES = ["fit_dynamics", "johansen", "period_index", "tiao_box"]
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


def _first_sets(forecaster: Forecaster, fit: Fit, sets: int) -> Terms:
    """The terms of so many replicates; those of a plain fit are all the same."""
    if isinstance(forecaster, Bootstrap):
        return Terms(*(term[:sets] for term in replicates_of(forecaster)))
    return Terms(*(np.repeat(term[None], sets, axis=0) for term in fit.terms))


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

    def __init__(self, fits: dict[str, Forecaster], usual: GroupOptions) -> None:
        self.fits, self._usual = fits, usual
        # Each distinct fit once, with any references that were not given; a book after its own.
        self._nodes: dict[str, Forecaster] = {}
        self._below: dict[str, str] = {}
        self._keys = {name: self._add(name, fit) for name, fit in fits.items()}
        self._roots = {key: fit for key, fit in self._nodes.items() if key not in self._below}
        self._grids = {key: source_of(fit).grid for key, fit in self._roots.items()}
        require_same_periods(self._grids)
        self._indexed = {
            key: fit
            for key, root in self._roots.items()
            if (fit := fit_behind(root)) is not None and fit.problem.predictor.period
        }
        wholes = {id(r.group if isinstance(r, Member) else r) for r in self._roots.values()}
        if not self._leaves_it_to_the_reference:
            shared_labels(self._grids, "years", 3)
        elif len(wholes) > 1:
            key = next(key for key in self._roots if key not in self._indexed)
            raise ValueError(
                f"{key} is a {type(self._roots[key]).__name__} with no period indexes of its own "
                "to join. Give fits of age-period-cohort models, or books on one reference or on "
                "the members of one group."
            )

    def _add(self, name: str, fit: Forecaster) -> str:
        references = references_of(fit)
        below = self._add(f"reference of {name}", references[0]) if references else None
        known = self._nodes | {
            key: each for key, each in self.fits.items() if key not in self._nodes
        }
        key = next((key for key, each in known.items() if _same(each, fit)), name)
        if not isinstance(self._nodes.get(key), Bootstrap):
            self._nodes[key] = fit
        if below is not None:
            self._below[key] = below
        return key

    @property
    def _leaves_it_to_the_reference(self) -> bool:
        """Whether all stand on one forecaster or group that makes its own draw."""
        return len(self._indexed) < len(self._roots)

    def _refused(self) -> list[str]:
        names = _OF_INDEXES if self._leaves_it_to_the_reference else super()._refused()
        return names + _OF_LIKELIHOODS * (len(self._results) < len(self.fits))

    def _refused_by(self, name: str) -> list[str]:
        is_drawn = any(isinstance(root, Bootstrap) for root in self._roots.values())
        refused = {
            "get_forecast": is_drawn or "get_forecast" not in dir(self.fits[name]),
            "fitted_rates": not hasattr(original(self.fits[name]), "fitted_rates"),
            "fit_dynamics": self._leaves_it_to_the_reference,
        }
        return [each for each, applies in refused.items() if applies]

    def _state(self) -> State:
        return {"fits": self.fits, "dynamics": self._usual.state()}

    @classmethod
    def _restore(cls, state: State) -> JointFits:
        return cls(state["fits"], GroupOptions.from_state(state["dynamics"]))

    def refit(self, group: Group, *, dynamics: GroupDynamics | None = None) -> JointFits:
        """Refit each member to its new data, and join them in the same way.

        Parameters
        ----------
        group : dict of MortalityData
            Data for every member. A book moves to the new fit of a reference that is a member.
        dynamics : GroupDynamics, optional
            From `fit_dynamics`; the same options are then the new fits' default.

        Returns
        -------
        JointFits

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.joint({sex: ms.LeeCarter(data).fit() for sex, data in both.items()})
        >>> recent = {sex: data.select(years=(1990, 2012)) for sex, data in both.items()}
        >>> res.refit(recent).fits["male"].nobs
        460
        """
        if set(named("group", group, "data")) != set(self.fits):
            raise ValueError(f"group must have the same members: {', '.join(self.fits)}.")
        fits: dict[str, Forecaster] = {}
        for name in sorted(self.fits, key=lambda name: len(references_of(self.fits[name]))):
            fit, below = self.fits[name], self._below.get(self._keys[name], "")
            with about(name):
                on_new = below in fits
                data = group[name]
                fits[name] = refitted_on(fit, data, fits[below]) if on_new else fit.refit(data)
        fits = {name: fits[name] for name in self.fits}
        if self._leaves_it_to_the_reference and dynamics is None:
            return JointFits(fits, self._usual)
        usual = self._usual_after(dynamics)
        return JointFits(fits, usual.within(JointFits(fits, usual)._indexes.grid))

    @cached_property
    def _indexes(self) -> SharedIndexes:
        if self._leaves_it_to_the_reference:
            raise ValueError(
                "The reference of these fits has its own process. Ask it for its indexes and "
                "dynamics, and pass those to forecasts as dynamics=."
            )
        fits, roots = self._indexed, self._roots
        columns = {key: [f"{key}:{each}" for each in fit.period_index] for key, fit in fits.items()}
        grids = list(self._grids.values())
        periods = all_periods((grid.years for grid in grids), grids[0].step)
        frame = pd.concat([fit.period_index.add_prefix(f"{k}:") for k, fit in fits.items()], axis=1)
        sets = [root.nrep - root.failed for root in roots.values() if isinstance(root, Bootstrap)]
        replicates = {key: _first_sets(roots[key], fits[key], min(sets)) for key in fits if sets}
        frames = np.full((min(sets, default=0), len(periods), frame.shape[1]), np.nan)
        for key, terms in replicates.items():
            rows = periods.get_indexer(self._grids[key].all_years)[:, None]
            kappa = fits[key].problem.regular(terms.kappa[:, : len(columns[key])])
            frames[:, rows, frame.columns.get_indexer(columns[key])] = kappa
        return SharedIndexes(
            name="the joint fits",
            fits=fits,
            columns=columns,
            frame=frame.reindex(periods),
            origin=min(int(grid.years[-1]) for grid in self._grids.values()),
            usual=self._usual,
            books={key: fit for key in self._below if (fit := fit_behind(self._nodes[key]))},
            replicates=replicates,
            replicate_frames=frames,
        )

    @property
    def last_year(self) -> int:
        """The last year of any data that the fits use, the references' included."""
        own = {key: grid.years[-1] for key, grid in self._grids.items()}
        return int(max(getattr(root, "last_year", own[key]) for key, root in self._roots.items()))

    def _draw(self, options: SimulationOptions) -> Draw | None:
        return None if self._leaves_it_to_the_reference else self._indexes.draw(options)

    def _node_source(self, key: str, options: SimulationOptions, draw: Draw | None) -> Source:
        node, given = self._nodes[key], options.dynamics
        if key not in self._below:
            return self._indexes.source(key, options, draw) if draw else source_of(node, options)
        under = self._node_source(self._below[key], under_options(options, given), draw)
        own = self._indexes.dynamics(given).members[key] if draw else None
        return book_source(
            node, replace(options, dynamics=own), under, list(self._below).index(key)
        )

    def _asked(self, name: str, options: SimulationOptions) -> SimulationOptions:
        """A book's offset is that of the reference beneath it."""
        own, key = options_for(options, name), self._keys.get(name, name)
        while own.offset is None and (key := self._below.get(key, "")):
            own = replace(own, offset=options_for(options, key).offset)
        return own

    def _sources(self, options: SimulationOptions) -> dict[str, Source]:
        draw, keys = self._draw(options), self._keys.items()
        return {
            name: self._node_source(key, self._asked(name, options), draw) for name, key in keys
        }

    def _member_source(self, name: str, options: SimulationOptions) -> Source:
        return self._node_source(self._keys[name], self._asked(name, options), self._draw(options))

    def _node_advice(self, key: str, options: SimulationOptions, told: Container[str]) -> Advice:
        """A book inherits its reference's findings, unless the user is `told` of that one too."""
        node, below = self._nodes[key], self._below.get(key)
        has_process, findings = not self._leaves_it_to_the_reference, tuple[str, ...]()
        if below is None and not has_process:
            return Advice()
        if below is None:
            advice = super()._member_advice(key, options)
            own = advice_on(original(node), SimulationOptions())
            return replace(advice, findings=own.findings, breaks=own.breaks)
        asked = under_options(self._asked(key, options), options.dynamics)
        if below not in told and below in self._roots and not has_process:
            findings = faults_below(self._roots[below], asked)
        elif below not in told:
            source = self._node_source(below, asked, self._draw(options))
            findings = inherited(judge(source, self._node_advice(below, options, told)))
        dynamics = self._indexes.dynamics(options.dynamics).members[key] if has_process else None
        return book_advice(
            node, SimulationOptions(dynamics, options.jump_off), findings, has_process
        )

    def _member_advice(self, name: str, options: SimulationOptions) -> Advice:
        return self._node_advice(self._keys[name], options, ())

    def _check(self, options: SimulationOptions) -> ForecastCheck:
        # A reference that makes its own draw has advice that only its own check can give.
        told = () if self._leaves_it_to_the_reference else self.fits
        return joined(
            {
                name: judge(source, self._node_advice(self._keys[name], options, told))
                for name, source in self._sources(options).items()
            }
        )

    def _reference_grid_of(self, name: str) -> Grid | None:
        return reference_grid(self.fits[name])

    def _rates(self, name: str) -> pd.DataFrame:
        fit = original(self.fits[name])
        if not hasattr(fit, "fitted_rates"):
            raise ValueError(f"{name} is a {type(fit).__name__}, which has no fitted rates.")
        return fit.fitted_rates()

    @cached_property
    def _results(self) -> dict[str, GAPCResults]:
        found = {name: original(fit) for name, fit in self.fits.items()}
        return {name: each for name, each in found.items() if isinstance(each, GAPCResults)}

    def _likelihoods(self) -> dict[str, GAPCResults]:
        if others := [name for name in self.fits if name not in self._results]:
            raise ValueError(f"There is no likelihood of its own for {', '.join(others)}.")
        return self._results

    def _counted(self) -> dict[str, CountedCells]:
        found = {name: counted_cells(each) for name, each in self._likelihoods().items()}
        return {name: cells for name, cells in found.items() if cells is not None}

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
        notes += ["Not every fit converged."] * (not self.converged)
        if not self._leaves_it_to_the_reference:
            notes += self._indexes.notes()
            if 1 < (changes := self._indexes.shared.diff()).shape[1] <= _MOST_CORRELATED:
                tables.append(frame_table(changes.corr(), ".2f", "Correlations of the changes"))
            if self._below or any(len(fit.problem.births) for fit in self._indexed.values()):
                notes.append("Cohort indexes, and books' own indexes, are independent of the rest.")
        return Summary(f"Joint forecast of separate fits: {listed(list(self.fits))}", tables, notes)

    def __repr__(self) -> str:
        return f"<Joint forecast of the fits of {listed(list(self.fits))}>"


def joint(fits: Mapping[str, Forecaster]) -> JointFits:
    """Forecast separate fits together, so that their paths can be compared.

    One process is fitted to the period indexes of all of them: by default correlated random walks
    with drift. A `Relative` fit keeps its own process, and shares the draw of its reference,
    whether or not that is among `fits`.

    Parameters
    ----------
    fits : dict
        Fits of age-period-cohort models, books, or their bootstraps, by name. Their ages and years
        may differ. Books may also all stand on one forecaster of another kind, or on the members
        of one group.

    Returns
    -------
    JointFits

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
    return JointFits(members, GroupOptions())
