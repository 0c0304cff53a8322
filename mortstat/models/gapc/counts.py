"""What the results of every likelihood of the death counts have in common."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.base.tables import Summary, facts_table
from mortstat.data.grid import extent
from mortstat.data.surface import has_exposures
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.replicates import deviance_residuals
from mortstat.fitting.covariance import CovarianceOptions
from mortstat.fitting.estimators import CLASSICAL, Outcome
from mortstat.fitting.sample import CountedCells, Sample
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.dynamics_options import Years
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.options import Name
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.gapc import plots
from mortstat.models.results import SUMMARY, SurfaceResults
from mortstat.models.surface import SurfaceModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUICK_PARAMETERS = 4_000
_FAMILIES = {"poisson": "Poisson", "binomial": "binomial", "negbin": "negative binomial"}


class CountResults(SurfaceResults):
    """Residuals, overdispersion, plots and the summary's layout, from a subclass's `_fitted`."""

    def __init__(
        self, model: SurfaceModel, problem: Sample, outcome: Outcome, covariance: CovarianceOptions
    ) -> None:
        super().__init__(model, outcome.params, outcome.k, not outcome.failure)
        self._problem, self._outcome = problem, outcome
        self.mle_retvals: State = {"converged": self.converged, "iterations": outcome.iterations}
        self.mle_retvals |= outcome.smoothness.measures if outcome.smoothness else {}
        self.mle_settings = {"optimizer": outcome.method}
        self._set_covariance(covariance)

    def _fitted(self) -> tuple[Likelihood, np.ndarray, np.ndarray]:
        """The likelihood, η and the fitted deaths."""
        raise NotImplementedError

    def _misfit(self) -> pd.DataFrame:
        """The crude η less the fitted one, for a model that takes rates alone."""
        raise NotImplementedError

    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        """Return the fitted rates with confidence intervals."""
        raise NotImplementedError

    def _counted(self) -> dict[Name, CountedCells]:
        return {None: self._problem.counted_cells()}

    predict = Forecaster.fitted_rates

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted deaths of the cells in the likelihood, ages × years."""
        return self._problem.frame(self._fitted()[2], self._problem.counted)

    @property
    def resid_deviance(self) -> pd.DataFrame:
        """Deviance residuals, ages × years; their squares sum to `deviance`."""
        residuals = deviance_residuals(*self._fitted()[:2])
        return self._problem.frame(residuals, self._problem.counted)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Pearson residuals, ages × years; their squares sum to `pearson_chi2`."""
        likelihood, eta, _ = self._fitted()
        rate = likelihood.link.rate(eta)
        variance = likelihood.variance(rate)
        precision = likelihood.weighted(1 / np.where(variance > 0, variance, np.inf))
        residuals = (likelihood.deaths - likelihood.mean(rate)) * np.sqrt(precision)
        return self._problem.frame(residuals, self._problem.counted)

    @cached_property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a model that fits every cell."""
        likelihood, eta, _ = self._fitted()
        return float(2 * likelihood.half_deviances(eta).sum())

    @cached_property
    def pearson_chi2(self) -> float:
        """Pearson's χ²; over `df_resid` it is the overdispersion."""
        return float(np.nansum(self.resid_pearson.to_numpy() ** 2))

    def plot_resid(
        self,
        kind: Literal["heatmap", "scatter", "age", "year", "cohort"] = "heatmap",
        *,
        ax: AxesLike = None,
    ) -> Figure:
        """Draw the deviance residuals. A pattern in them is something that the model misses.

        With rates alone, they are the observed less the fitted ln m or logit q.

        Parameters
        ----------
        kind : {"heatmap", "scatter", "age", "year", "cohort"}
            A map of ages × years; against age, year and cohort side by side; or against one.
        ax : Axes, optional
            Three axes for ``"scatter"``.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> fig = res.plot_resid("cohort")
        """
        resid = self.resid_deviance if has_exposures(self._problem.data) else self._misfit()
        return plots.plot_resid(self._problem, resid, kind, ax)

    def plot_fit(
        self,
        *,
        ages: Years | None = None,
        years: Years | None = None,
        alpha: float | None = None,
        ax: AxesLike = None,
    ) -> Figure:
        """Draw fitted against observed death rates.

        Parameters
        ----------
        ages, years : list of int, optional
            Follow these ages through time, or draw these years' curves by age. By default, five
            ages across the range.
        alpha : float, optional
            One minus the level of a pointwise confidence band. By default a smoothed fit has a
            95% band, and other fits none.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> fig = res.plot_fit(ages=[65, 85])
        """
        alpha = 0.05 if alpha is None and self._outcome.smoothness else alpha
        limits = None if alpha is None else self.get_prediction().conf_int(alpha)
        return plots.plot_fit(self._problem, self.fitted_rates(), ages, years, ax, limits)

    def _facts(self) -> dict[str, object]:
        ages, years = extent(self._problem.data.grid)
        if not has_exposures(self._problem.data):
            error = np.sqrt(np.nanmean(self._misfit().to_numpy() ** 2))
            return {
                "Ages": ages,
                "Years": years,
                "Method": self._outcome.method,
                "Cells used": self.nobs,
                "Free parameters (k)": self.df_model,
                f"RMS error of {self._problem.predicted}": f"{error:.4g}",
            }
        size: dict[str, object] = {"Free parameters (k)": self.df_model}
        if self._outcome.smoothness:
            size = {"Effective dimension (k)": f"{self.df_model:.2f}"}
        family = _FAMILIES[self._problem.family]
        return {"Ages": ages, "Years": years, **self._likelihood_facts(family, size)}

    def _errors_are_quick(self) -> bool:
        return self.model.nparams <= _QUICK_PARAMETERS or "_cov" in vars(self)

    def __repr__(self) -> str:
        if has_exposures(self._problem.data):
            return super().__repr__()
        how = f"from rates alone by {CLASSICAL[self._outcome.method]}"
        return f"<{self.model.name} fit: {self.nobs:,} cells, k={self.df_model}, {how}>"

    def _notes(self) -> list[str]:
        """What a reader of the estimates must know."""
        raise NotImplementedError

    def _shown(self) -> list[int]:
        """The positions of the parameters that a short summary lists."""
        return sorted({0, self.model.nparams - 1})

    @described(SUMMARY)
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool = False,
    ) -> Summary:
        """Return the fit's statistics, terms, constraints and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> print(res.summary())
        LeeCarter results: Denmark, male
        ...
        """
        facts = {**({} if yname is None else {"Dep. Variable": yname}), **self._facts()}
        count, notes = self.model.nparams, self._notes()
        rows = range(count) if full else self._shown()
        if len(rows) < count:
            notes = [*notes, f"{len(rows)} of {count} parameters shown; full=True lists all."]
        if has_exposures(self._problem.data) and not self._errors_are_quick():
            notes = [*notes, "With so many parameters standard errors are slow; bse computes them."]
        errors = has_exposures(self._problem.data) and self._errors_are_quick()
        if title is None:
            title = ": ".join(
                filter(None, [f"{self.model.name} results", self._problem.data.label])
            )
        return Summary(
            title, [facts_table(facts), self._parameter_table(alpha, xname, rows, errors)], notes
        )
