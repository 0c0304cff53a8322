"""Li and Lee's model: a trend that a group has in common, and deviations from it that fade."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, Self, TypeAlias, cast, get_args

import numpy as np
from scipy import sparse

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError, DataWarning, Unsupported, warn
from mortstat.base.saving import State
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread
from mortstat.data.surface import MortalityData, count_arrays
from mortstat.estimation.covariance import constrained_root
from mortstat.estimation.pooled import estimable
from mortstat.fitting.cells import select_cells
from mortstat.fitting.covariance import Scale
from mortstat.fitting.declaration import declare
from mortstat.fitting.estimators import run_estimator
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem
from mortstat.fitting.sample import Counting
from mortstat.forecast.group import Group
from mortstat.forecast.members import (
    about,
    read_group,
    require_deaths,
    require_same_groups,
    require_same_periods,
    shared_labels,
)
from mortstat.forecast.remaking import Changes, Populations, up_to
from mortstat.models.groups.model import (
    GROUP,
    GROUP_FITTING,
    MAXITER,
    Covariance,
    GroupModel,
    GroupOutcome,
    OtherDeaths,
)
from mortstat.models.groups.problem import GroupProblem, Part, Term
from mortstat.models.groups.results import GroupResults, reported

Method: TypeAlias = Literal["two-step", "svd"]

_COMMON = "The common data"
_TREND, _OWN = ("A", "B", "K"), ("alpha", "beta", "kappa")


def _total(members: dict[str, MortalityData]) -> MortalityData:
    """The sum over the cells that all have; a cell that one lacks is missing."""
    grids = {name: data.grid for name, data in members.items()}
    ages = shared_labels(grids, "ages", 2).tolist()
    years = shared_labels(grids, "years", 3).tolist()
    parts = [data.select(ages=ages, years=years) for data in members.values()]
    (deaths, exposures), grid = np.sum(list(map(count_arrays, parts)), axis=0), parts[0].grid
    return MortalityData(
        deaths,
        exposures,
        ages=ages,
        years=years,
        age_widths=grid.widths,
        open_ended=grid.open_ended,
        year_step=grid.step,
    )


def _commons(members: Group, common: MortalityData | Group) -> dict[str, MortalityData]:
    if not isinstance(common, Mapping):
        return dict.fromkeys(members, require_deaths("common", common))
    if absent := [name for name in members if name not in common]:
        raise ValueError(f"common has no data for {', '.join(absent)}; give some for each member.")
    return {name: require_deaths(f"common[{name!r}]", common[name]) for name in members}


def _covered(name: str, data: MortalityData, common: MortalityData, until: int) -> MortalityData:
    """A member at the ages of its common data, from their first year to their last or `until`."""
    grids = {"the common data": common.grid, name: data.grid}
    require_same_periods(grids)
    require_same_groups(grids)
    shared_labels(grids, "years", 3)
    ages, years = shared_labels(grids, "ages", 2), data.grid.years
    kept = (years >= common.grid.years[0]) & (years <= max(common.grid.years[-1], until))
    lost = {"ages": np.setdiff1d(data.grid.ages, ages), "years": years[~kept]}
    if listed := [f"{noun} {spans(each.tolist())}" for noun, each in lost.items() if len(each)]:
        warn(
            f"Left out of {name}, as the common data do not cover them: {'; '.join(listed)}. Give "
            "common= data that do, or select the rest to say so yourself.",
            DataWarning,
        )
    return data.select(ages=ages.tolist(), years=years[kept].tolist())


def _lee_carter_part(data: MortalityData, owner: str, symbols: tuple[str, str, str]) -> Part:
    cells, grid = select_cells(data, "poisson", None, 0), data.grid
    free = estimable(cells.deaths[None], True, True)
    level, loading, index = (
        Term(symbol, owner, axis, (grid.ages if axis == "age" else grid.years)[mask[0]])
        for symbol, axis, mask in zip(symbols, ("age", "age", "year"), free, strict=True)
    )
    if not len(loading.labels):
        raise DataError(
            f"{owner or _COMMON} has too few deaths for LiLee: no age has any in two years. Leave "
            "it out, or fit it with Relative."
        )
    return Part(data, cells, level, [(loading, index)])


def _lee_carter(part: Part, offset: np.ndarray | None, method: str, maxiter: int) -> Fit:
    declaration = declare("LiLee", part.data.grid.mid_ages, True, {0: None}, None)
    problem = Problem(part.data, declaration, Counting(offset=offset))
    how, options = ("svd", {"match_deaths": False}) if method == "svd" else ("newton", {})
    return Fit(problem, run_estimator(problem, None, how, maxiter, False, None, options))


def _normalised(part: Part, fit: Fit) -> dict[Term, np.ndarray]:
    """The last three terms, with a loading of unit length, since its sum can be near zero."""
    (loading,), (index,) = fit.terms.loadings, fit.terms.kappa
    size = np.copysign(np.linalg.norm(loading), loading.sum()) or 1.0
    values = fit.terms.static, loading / size, index * size
    pairs = zip((part.level, *part.factors[-1]), values, strict=True)
    return {term: each[np.isin(part.labels_of(term), term.labels)] for term, each in pairs}


def _step_covariance(
    problem: GroupProblem, part: Part, params: np.ndarray, observed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of a level and the last loading and index, and their two constraints."""
    level, loading, index = (problem.places[term] for term in (part.level, *part.factors[-1]))
    own, rows = np.concatenate([level, loading, index]), np.zeros((2, problem.size))
    rows[0, loading], rows[1, index] = params[loading], 1
    information = problem.information(part, params, observed)[own][:, own].toarray()
    try:
        root = constrained_root(information, rows[:, own])
    except np.linalg.LinAlgError:
        if not observed:
            raise
        return _step_covariance(problem, part, params, False)
    return root @ root.T, rows


@described(GROUP)
class LiLee(GroupModel):
    """Li and Lee's coherent model: ln m = α(x, i) + B(x) K(t) + β(x, i) κ(t, i).

    K is forecast as a random walk with drift and each κ as an AR(1), so that the members' rates
    keep in step in the long run.

    Here x is the age, t the year and i the member. The constraints are ΣB² = Σβ² = 1 with positive
    sums, and ΣK = Σκ = 0.

    Parameters
    ----------
    common : MortalityData or dict, optional
        The data that B and K are fitted to: by default the sum of the members, over the cells
        that all have. A dict gives each member its own, such as its sex in all of Europe. Where
        they end before all their members do, K is carried on at its drift; where they end later,
        forecasts take account of the later K. Other ages and years that they lack are left out,
        with a warning.

    References
    ----------
    Li, N. and Lee, R. (2005). Coherent mortality forecasts for a group of populations. Demography
    42, 575–594.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
    >>> list(ms.LiLee(both).fit().period_index)
    ['K', 'male:kappa', 'female:kappa']
    """

    equation = "alpha(x, i) + B(x)·K(t) + beta(x, i)·kappa(t, i)"

    def __init__(self, group: Group, common: MortalityData | Group | None = None) -> None:
        members = read_group(group)
        if common is None:
            require_same_groups({name: data.grid for name, data in members.items()})
        commons = _commons(members, _total(members) if common is None else common)
        self._common = dict(common) if isinstance(common, Mapping) else common
        # Members whose common data are the same share B and K, which go by the first one's name.
        first = {n: next(m for m in members if _equal(commons[m], commons[n])) for n in members}
        heads = list(dict.fromkeys(first.values()))
        trends = {
            n: _lee_carter_part(commons[n], n if len(heads) > 1 else "", _TREND) for n in heads
        }
        self._trends, parts = list(trends.values()), {}
        for name, data in members.items():
            # K is carried on only through years that all its members have seen: for a member that
            # has not, it would stand as known when it is not.
            until = min(members[m].grid.years[-1] for m in members if first[m] == first[name])
            trend = trends[first[name]]
            own = _lee_carter_part(_covered(name, data, trend.data, until), name, _OWN)
            parts[name] = Part(own.data, own.cells, own.level, trend.factors + own.factors)
        terms = [term for trend in self._trends for term in trend.factors[0]]
        terms += [term for part in parts.values() for term in (part.level, *part.factors[-1])]
        self._attach(GroupProblem(parts, terms))

    def _arguments(self) -> State:
        return {"group": self.mortality_data, "common": self._common}

    def _for_data(self, data: Populations, changes: Changes) -> Self:
        changes.refuse(self.name, "weights", "offset")
        if (common := self._common) is not None and changes.next_year:
            raise Unsupported(
                "The common data of this fit would get no new year, so its trend would never "
                "move. Fit Li-Lee without common=, or use ms.joint."
            )
        if isinstance(common, Mapping):
            common = {name: up_to(each, changes.until) for name, each in common.items()}
        elif common is not None:
            common = up_to(common, changes.until)
        model = type(self)(cast(Group, data), common)
        before, after = (max(m.problem.indexes.values()) for m in (self, model))
        if after > max(before, ends := min(index.labels[-1] for index in model.problem.common)):
            raise ValueError(
                f"The group now runs to {after}, and the common data that were given to {ends}, so "
                "the common trend would learn nothing from the new years. Build LiLee anew with "
                "later common data, or without common=."
            )
        return model

    def _estimate(self, method: str, maxiter: int = MAXITER) -> GroupOutcome:
        problem, params, outcomes = self.problem, np.zeros(self.nparams), {}
        steps = [(f"{_COMMON} {t.level.owner}".strip(), t, False) for t in self._trends]
        for name, part, second in steps + [(n, part, True) for n, part in problem.parts.items()]:
            with one_blas_thread(), about(name):
                # A member's own terms are still zero here, which leaves B·K.
                fit = _lee_carter(
                    part, problem.eta(part, params) if second else None, method, maxiter
                )
            outcomes[name] = fit.outcome
            for term, values in _normalised(part, fit).items():
                if term in problem.places:
                    params[problem.places[term]] = values
        failure = " ".join(
            f"{name}: {each.failure}" for name, each in outcomes.items() if each.failure
        )
        return GroupOutcome(params, method, max(o.iterations for o in outcomes.values()), failure)

    @described(GROUP_FITTING)
    def fit(
        self,
        method: Method = "two-step",
        maxiter: int = MAXITER,
        disp: bool = False,
        *,
        scale: Scale = None,
    ) -> GroupResults:
        """Fit Lee-Carter to the common data, and then to each member with B·K as an offset.

        Parameters
        ----------
        method : {"two-step", "svd"}
            Take both steps by Poisson maximum likelihood, as the Belgian and Dutch professions
            do, or by singular value decompositions of the log rates, as Li and Lee did.

        Returns
        -------
        GroupResults

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> ms.LiLee(both).fit().converged
        True
        """
        checks.choice("method", method, get_args(Method))
        return reported(self, self._estimate(method, checks.integer("maxiter", maxiter, 0)), scale)

    def _alone(self, trend: Part, params: np.ndarray) -> tuple[GroupProblem, np.ndarray]:
        """The first step on its own. Its level is no parameter here, and follows from B and K."""
        alone, skip = GroupProblem({}, trend.terms), len(trend.level.labels)
        own = [params[self.problem.places[term]] for term in trend.factors[0]]
        values, likelihood = np.concatenate([np.zeros(skip), *own]), trend.likelihood
        expected = likelihood.mean(np.exp(alone.eta(trend, values))).sum(axis=1)
        ages = trend.known.any(axis=1)
        values[:skip] = np.log(likelihood.deaths.sum(axis=1)[ages] / expected[ages])
        return alone, values

    def _redrawn(self, params: np.ndarray, redraw: OtherDeaths) -> State:
        given, commons = super()._redrawn(params, redraw), {}
        if self._common is None:
            return given
        for trend in self._trends:
            alone, values = self._alone(trend, params)
            commons[trend.factors[0]] = redraw(trend, alone.eta(trend, values))
        parts = self.problem.parts.items()
        return given | {"common": {name: commons[part.factors[0]] for name, part in parts}}

    def _covariance(self, params: np.ndarray, observed: bool) -> Covariance:
        problem, blocks, constraints = self.problem, [], []
        for trend in self._trends:
            (alone, values), skip = self._alone(trend, params), len(trend.level.labels)
            places = np.concatenate([problem.places[term] for term in trend.factors[0]])
            cov, rows = _step_covariance(alone, trend, values, observed)
            blocks.append(cov[skip:, skip:])
            constraints.append(np.zeros((2, problem.size)))
            constraints[-1][:, places] = rows[:, skip:]
        for part in problem.parts.values():
            cov, rows = _step_covariance(problem, part, params, observed)
            blocks.append(cov)
            constraints.append(rows)
        whole = sparse.csc_array(sparse.block_diag(blocks))
        return Covariance(lambda columns: whole[:, columns].toarray(), np.vstack(constraints))

    def _notes(self, method: str) -> list[str]:
        notes = [
            "Constraints: Σ B² = Σ beta² = 1 with positive sums, Σ K = Σ kappa = 0.",
            "The two steps are not a joint maximum, so likelihood-ratio tests do not apply. The "
            "standard errors of alpha, beta and kappa are conditional on B and K.",
        ]
        if method == "svd":
            notes.append("The SVD is no maximum: standard errors are those the likelihood implies.")
        for name, part in self.problem.parts.items():
            years = part.data.grid.years
            if len(late := years[years > part.factors[0][1].labels[-1]]):
                notes.append(f"For {name}, K is carried on at its drift to {spans(late.tolist())}.")
        return notes


def _equal(first: MortalityData, second: MortalityData) -> bool:
    return first is second or (
        first.deaths.equals(second.deaths) and first.exposures.equals(second.exposures)
    )
