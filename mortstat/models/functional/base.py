"""What the functional model of one population and that of a group have in common."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import extent
from mortstat.dynamics.process import Process
from mortstat.dynamics.specification import ProcessSpec
from mortstat.estimation.predictor import Terms
from mortstat.estimation.replicates import Redraw
from mortstat.fitting.estimators import Outcome
from mortstat.fitting.fit import Fit, Unexplained
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.members import about, listed
from mortstat.forecast.options import Name
from mortstat.forecast.remaking import Changes, Populations, Resampling
from mortstat.graphics.estimates import draw_components
from mortstat.models.functional.components import Decomposition, Estimates
from mortstat.models.functional.curves import RISING_FROM, smooth_curves
from mortstat.models.results import redrawn_data
from mortstat.projection.factors import Factors, all_periods
from mortstat.projection.index_tests import IndexTests
from mortstat.resampling.replicates import draw_replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SETTINGS = """
order : int
    The number of principal components.
weight : float, optional
    Between 0 and 1. The mean and the components then give period t of T the weight
    w(1 − w)^(T − t), as in Hyndman and Shang. The scores' processes use all years alike.
"""

_LEAST_AGES, _LEAST_YEARS = 4, 4
_FAILURE = "The smoothing did not converge. Group the ages, or leave out those with few deaths."


class CurveModel:
    """The populations, on one grid, and the settings."""

    name: ClassVar[str]

    def __init__(self, group: Populations, order: int, weight: float | None) -> None:
        self.order = checks.integer("order", order, 1)
        self.weight = None if weight is None else checks.probability("weight", weight)
        self._parts = Decomposition(self.name, dict(group), self.order, self.weight)
        self._grid = next(iter(group.values())).grid
        for noun, count, least in (
            ("ages", self._parts.sound.sum(), _LEAST_AGES),
            ("years", self._parts.years.sum(), _LEAST_YEARS),
        ):
            if count < least:
                raise DataError(
                    f"{self.name} needs at least {least} {noun} with deaths, and there are "
                    f"{count}. Select more {noun}, or use LeeCarter."
                )

    @classmethod
    def _of(cls, group: Populations, order: int, weight: float | None) -> Self:
        return cls(group.get(None, group), order, weight)  # type: ignore[arg-type]

    def _gaps(self) -> list[str]:
        """A note on the years that have rates, and yet no curve."""
        seen = np.any([d.rates.notna().any() for d in self._parts.group.values()], axis=0)
        years = spans(self._grid.years[seen & ~self._parts.years].tolist(), self._grid.step)
        return [f"Left out, with no deaths or most ages missing: {years}."] if years else []

    def _estimate(self) -> Estimates:
        with one_blas_thread():
            found = self._parts.estimate(self._parts.smoothed())
        for note in self._gaps():
            warn(f"{self.name}: {note} Forecasts take that as a gap.", DataWarning)
        if not found.converged:
            warn(f"{self.name}: {_FAILURE}", ConvergenceWarning)
        return found

    def __repr__(self) -> str:
        weighted = f" and weight {self.weight:g}" if self.weight else ""
        return f"<{self.name} model of order {self.order}{weighted}>"


class CurveResults(Forecasting[Any], Saveable, Summarised, IndexTests):
    """The estimates as `Factors`, from which all the forecasts follow."""

    _model: ClassVar[type[CurveModel]]
    _usual = DynamicsOptions()

    def __init__(self, model: CurveModel, estimates: Estimates) -> None:
        self.model, self._estimates, self._parts = model, estimates, model._parts
        self.converged = estimates.converged
        self.nobs = sum(int(each.counted.sum()) for each in self._parts.problems.values())

    def _state(self) -> State:
        return {
            "names": list(self._parts.group),
            "data": list(self._parts.group.values()),
            "order": self.model.order,
            "weight": self.model.weight,
            "estimates": self._estimates._asdict(),
            "dynamics": self._usual.state(),
        }

    @classmethod
    def _restore(cls, state: State) -> Self:
        group = dict(zip(state["names"], state["data"], strict=True))
        model = cls._model._of(group, state["order"], state["weight"])
        results = cls(model, Estimates(**state["estimates"]))
        results._usual = DynamicsOptions.from_state(state["dynamics"])
        return results

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        changes.refuse(self.model.name, "weights", "offset")
        model = self.model._of(data, self.model.order, self.model.weight)
        results = type(self)(model, model._estimate())
        usual = self._factors.carried(changes)
        if changes.next_year and usual.period is None:  # as for any orders that "auto" chose
            process: Any = self._factors.dynamics(changes.dynamics).period
            usual = replace(usual, period=process.order)
        results._usual = usual.within(model._grid.years)
        return results

    @cached_property
    def _fits(self) -> dict[Name, Fit]:
        found, fits = self._estimates, {}
        for i, (name, problem) in enumerate(self._parts.problems.items()):
            failure = "" if found.converged else _FAILURE
            outcome = Outcome(found.params[i], found.params.shape[1], "svd", 0, failure, 0.0, {})
            misfit = None if found.misfits is None else found.misfits[i]
            fits[name] = Fit(problem, outcome, unexplained=Unexplained(found.roots[i], misfit))
        return fits

    @cached_property
    def _factors(self) -> Factors:
        parts, years = self._parts, all_periods([self.model._grid])
        values = parts.scores({name: fit.terms.kappa[None] for name, fit in self._fits.items()})[0]
        orders: Any = ["auto"] * parts.order + ["stationary"] * (len(parts.names) - parts.order)
        what = parts.name, self._fits, parts.columns, values, years, parts.names, int(years[-1])
        return Factors(*what, self._usual, ProcessSpec(orders), same_residuals=True)

    def _replicates(self, plan: Resampling, rng: checks.RngLike) -> np.ndarray:
        for name, problem in self._parts.problems.items():
            with about(name):
                problem.require_exposures("The bootstrap")
        like = [fit.terms for fit in self._fits.values()]
        batch = partial(_replicate, self._parts, self._estimates, like, plan.method == "residual")
        return draw_replicates(batch, 1, plan, rng, self._estimates.params.size)[0]

    @property
    def params(self) -> pd.Series:
        """The mean, the loadings and the scores; a member's are named as in ``male:alpha[65]``."""
        problems = self._parts.problems.items()
        names = [_named(n, each) for n, p in problems for each in p.parameter_names()]
        return pd.Series(self._estimates.params.ravel(), names, copy=True)

    @property
    def period_index(self) -> pd.DataFrame:
        """Years × the scores."""
        return self._factors.frame(self._factors.values).loc[self.model._grid.years].copy()

    @property
    def age_effects(self) -> pd.DataFrame:
        """Ages × the mean ``alpha``, and the component that goes with each score."""
        levels, loadings = {}, dict[str, np.ndarray]()
        for name, fit in self._fits.items():
            levels[_named(name, "alpha")] = fit.terms.static
            for column, row in zip(self._parts.columns[name], fit.terms.loadings, strict=True):
                owner, _, score = self._parts.names[column].rpartition(":")
                loading = score.replace("kappa", "beta").replace("K", "B")
                loadings.setdefault(_named(owner or None, loading), row)
        return pd.DataFrame(levels | loadings, fit.problem.data.ages, copy=True)

    @property
    def explained(self) -> pd.Series:
        """The share of the curves' variation that each component takes, in the product or ratio."""
        return pd.Series(
            self._estimates.shares.ravel(), self._parts.names, name="explained", copy=True
        )

    def _title(self) -> str:
        whose = listed([str(name or data.label or "") for name, data in self._parts.group.items()])
        return ": ".join(filter(None, [f"{self.model.name} results", whose]))

    def plot_params(self, components: int = 3, *, ax: AxesLike = None) -> Figure:
        """Draw the mean curve, and the first components with their scores beneath them.

        Parameters
        ----------
        components : int
            The most to draw, of the product and of each ratio alike.
        ax : sequence of Axes, optional
            One for the mean, one for each component, then one for each score.

        Returns
        -------
        Figure

        Examples
        --------
        >>> fig = ms.Functional(ms.datasets.load_denmark("male"), order=3).fit().plot_params()
        """
        effects, count = self.age_effects, len(self._fits)
        most = checks.integer("components", components, 1)
        shown = np.arange(len(self._parts.names)) % self.model.order < most
        loadings, scores = effects.iloc[:, count:], self._factors.frame(self._factors.values)
        frames = effects.iloc[:, :count], loadings.loc[:, shown], scores.loc[:, shown]
        return draw_components(*frames, self.explained[shown], self._title(), ax)

    def summary(self) -> Summary:
        """Return the settings, and each component's share and default process.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> print(ms.Functional(ms.datasets.load_denmark("male"), order=2).fit().summary())
        Functional results: Denmark, male
        ...
        """
        (ages, years), found, parts = extent(self.model._grid), self._estimates, self._parts
        facts = {
            "Ages": ages,
            "Years": years,
            "Order": self.model.order,
            "Weight": f"{self.model.weight:g}" if self.model.weight else "none",
            "Dimension of a curve": f"{found.dimensions.mean() / parts.years.sum():.1f}",
            "RMS residual": f"{np.sqrt((found.roots**2).sum(axis=2)[:, parts.sound].mean()):.4f}",
        }
        table, process = self.explained.to_frame("Explained"), self._factors.dynamics(None).period
        if isinstance(process, Process) and isinstance(process.order, list):
            table["ARIMA"] = list(map(str, process.order))
        notes = [] if self.converged else [f"Not converged. {_FAILURE}"]
        notes += [f"Each year's log rates are smoothed, and rise from age {RISING_FROM}."]
        notes += ["Paths carry the residual: the smoothed log rates less the fitted ones."]
        notes += self.model._gaps()
        for name, problem in parts.problems.items():
            own = [*problem.left_out(), *problem.cells.notes, *problem.data.notes]
            notes += [each if name is None else f"{name}: {each}" for each in own]
        tables = [facts_table(facts), frame_table(table.rename_axis("Score"), {"Explained": ".4f"})]
        return Summary(self._title(), tables, notes)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<{self.model.name} fit: {self.nobs:,} cells, order {self.model.order}{state}>"


def _named(member: Name, term: str) -> str:
    return term if member is None else f"{member}:{term}"


def _replicate(
    parts: Decomposition,
    found: Estimates,
    like: list[Terms],
    residual: bool,
    count: int,
    first: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int]:
    """A `Batch` of one. Deaths are drawn about the smoothed curves, which keeps the residuals."""
    smoothed = {}
    with suppress(DataError):  # too few deaths make a failed replicate
        for (name, problem), eta, k in zip(
            parts.problems.items(), found.curves, found.dimensions, strict=True
        ):
            redraw = Redraw(problem.likelihood, np.nan_to_num(eta), k, residual, np.array(1.0))
            smoothed[name] = smooth_curves(redrawn_data(problem.data, redraw, rng), parts.years)
        if (other := parts.estimate(smoothed, like)).converged:
            return other.params.reshape(1, -1), 0
    return np.full((1, found.params.size), np.nan), 0
