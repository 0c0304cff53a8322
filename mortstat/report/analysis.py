"""The fits and the simulations that the report's sections share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from mortstat.base.tables import Summary, frame_table
from mortstat.data.open_group import has_wide_open_group, without_open_group
from mortstat.data.shocks import PANDEMIC, shock_years
from mortstat.data.surface import MortalityData
from mortstat.evaluation.comparison import compare
from mortstat.forecast.checks.check import faults_in, unchecked
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.forecasting import central_check
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.paths import Paths
from mortstat.forecast.values.excess import ExcessDeaths
from mortstat.models.combined.ensemble import Ensemble
from mortstat.models.combined.joint import ensemble
from mortstat.models.combined.recipe import Recipe
from mortstat.models.gapc.named import APC, CBD, M6, M7, M8, LeeCarter, Plat, RenshawHaberman
from mortstat.models.gapc.results import GAPCResults
from mortstat.report.document import Section
from mortstat.report.forecasts import SEED, Forecasts, steps_in
from mortstat.report.inputs import Inputs

REPETITIONS = 10_000
_FROM_BIRTH = 4000  # paths, each of which costs several times as much
STATIC_M7 = "M7(static)"
MODELS: dict[str, Callable[..., Any]] = {
    **{each.__name__: each for each in (LeeCarter, RenshawHaberman, APC, CBD, M6, M7, M8, Plat)},
    STATIC_M7: partial(M7, static=True),
}
_COLUMNS = {"bic": "BIC", "delta_bic": "ΔBIC", "k": "k", "llf": "Log-lik.", "deviance": "Deviance"}


def _fit_all(
    data: MortalityData, weights: np.ndarray | None, log: Section
) -> tuple[dict, dict[str, str]]:
    fits, reasons = {}, {}
    for name, model in MODELS.items():
        with log.listening(f"{name}: "):
            try:
                fits[name] = model(data, weights=weights).fit()
            except ValueError as error:
                reasons[name] = str(error)
    if not fits:
        raise ValueError(f"No model can be fitted to these data. {reasons['LeeCarter']}")
    return fits, reasons


class Analysis:
    """The standard models, fitted to the same cells. Their warnings go to `log`.

    Attributes
    ----------
    main, widest : Forecasts
        The ensembles on the report's ages, and from birth if that takes a second fit.
    fits, unfitted : dict
        By name, the results of each model, or the reason that it has none.
    dropped : int
        The cells that were left out of every fit because some model cannot use them.
    outliers : list of int
        The shock years, which every forecast and test passes over.
    best : str
        The model with the lowest BIC among those whose forecast passes its check, if any does.
    passed_over : dict
        By name, the first fault of each converged model that failed the check on the way.
    """

    def __init__(self, given: Inputs, log: Section) -> None:
        self.given, data = given, given.surfaces.data
        self.main = Forecasts(given.surfaces, REPETITIONS)
        self.widest = Forecasts(given.from_birth, _FROM_BIRTH) if given.from_birth else self.main
        self.data, recent = data, Recipe.asked(None, None, None).recent_part(data)
        earlier = [year for year in shock_years(data) if year < recent.years[0]]
        self.outliers = earlier + shock_years(recent)
        # Some of the models cannot place an open age group, and BICs need the same cells.
        data = without_open_group(data) if has_wide_open_group(data) else data
        self._dynamics: dict[str, Dynamics] = {}
        self.fits, self.unfitted = _fit_all(data, None, log)
        most = max(fit.nobs for fit in self.fits.values())
        # A model leaves out a year or an age with too few deaths, and BICs need the same cells.
        while True:
            used = np.array([fit.fittedvalues.notna() for fit in self.fits.values()])
            shared = used.all(axis=0)
            if (used == shared).all():
                break
            self.fits, self.unfitted = _fit_all(data, shared.astype(float), log)
        self.dropped = int(most - shared.sum())
        self._comparison = compare(self.fits)
        self._ranking = self._comparison.frame.sort_values(
            ["converged", "bic"], ascending=[False, True]
        )
        self.passed_over = {}
        self.best: str = self._ranking.index[0]
        for name in self._ranking.index[self._ranking["converged"]]:
            if not (fault := self._fault(name)):
                self.best = name
                break
            self.passed_over[name] = fault

    def dynamics(self, name: str) -> Dynamics:
        """A model's usual dynamics, with the shock years passed over."""
        if name not in self._dynamics:
            self._dynamics[name] = self.fits[name].fit_dynamics(outliers=self.outliers)
        return self._dynamics[name]

    def _fault(self, name: str) -> str:
        try:
            with unchecked():
                return "".join(
                    faults_in(
                        central_check(self.fits[name], SimulationOptions(self.dynamics(name)))
                    )[:1]
                )
        except ValueError as error:
            return f"It cannot forecast. {error}"

    def bic_table(self) -> Summary:
        """Return the comparison, best first, and narrow enough for a console or a printed page."""
        full, table = self._comparison.summary(), self._ranking[list(_COLUMNS)]
        table = table.rename(columns=_COLUMNS)
        table.index = table.index + np.where(self._ranking["converged"], "", " *")
        formats = dict.fromkeys(table.columns, ".2f") | {"k": "d"}
        notes = [*full.notes, f"Each model is fitted to the same {self.fit.nobs:,} cells."]
        if STATIC_M7 in self.fits:
            notes.append(f"{STATIC_M7} is M7 with a fixed level for each age.")
        return Summary(full.title, [frame_table(table.rename_axis("Model"), formats)], notes)

    @property
    def fit(self) -> GAPCResults:
        """The best model's results."""
        return self.fits[self.best]

    @cached_property
    def paths(self) -> Paths:
        """The best model's paths."""
        steps, dynamics = steps_in(self.data.grid), self.dynamics(self.best)
        return self.fit.simulate_paths(steps, REPETITIONS, dynamics, SEED)

    @property
    def reaches_pandemic(self) -> bool:
        return bool(self.data.years[-1] + self.data.grid.step > PANDEMIC[0])

    @cached_property
    def before_pandemic(self) -> Ensemble:
        try:
            earlier = self.data.select(years=(None, PANDEMIC[0] - self.data.grid.step))
            return ensemble(earlier, reference=self.given.surfaces.reference or None)
        except ValueError as error:
            raise ValueError(
                f"The excess deaths since {PANDEMIC[0]} need a forecast from earlier years. {error}"
            ) from error

    @cached_property
    def excess(self) -> ExcessDeaths:
        return self.before_pandemic.excess_deaths(self.data, rng=SEED)
