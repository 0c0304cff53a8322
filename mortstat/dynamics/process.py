"""A fitted time-series process, as users see it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.base import errors, text
from mortstat.base.completion import offered
from mortstat.base.inference import Inference
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.dynamics import storage
from mortstat.dynamics.diagnostics.residuals import Diagnostics
from mortstat.dynamics.diagnostics.responses import Chosen, ImpulseResponses, granger
from mortstat.dynamics.estimators.ragged import ragged_notes
from mortstat.dynamics.forecasting.engine import Engine
from mortstat.dynamics.statespace.results import statsmodels_results

if TYPE_CHECKING:
    from statsmodels.tsa.statespace.mlemodel import MLEResultsWrapper
    from statsmodels.tsa.vector_ar.hypothesis_test_results import CausalityTestResults

_METHODS = {"mle": "maximum likelihood", "ols": "least squares"}


def _weights_note(labels: np.ndarray, weights: np.ndarray, step: int) -> str:
    listed = "; ".join(
        f"{weight:g} on {text.spans(labels[weights == weight], step)}"
        for weight in dict.fromkeys(weights[weights < 1])
    )
    return f"Weights: {listed}. Every figure averages the fits with and without those years."


class Process(Inference, Summarised, Saveable):
    """A fitted ARIMA or VARIMA process, in the series' own units.

    With w the d-th differences less their mean, the process is
    w(t) = A1 w(t−1) + … + Ap w(t−p) + e(t) + M1 e(t−1) + … + Mq e(t−q).

    Attributes
    ----------
    order : tuple or list of tuple
        (p, d, q), or one for each series if they are independent.
    method : str
        "mle" or "ols".
    nobs : int or float
        The observations that the likelihood covers (the fewest, for independent series). A year
        that is trusted in part counts for its weight.
    converged : bool
        Whether the estimator reached its optimum.
    candidates : DataFrame or None
        The orders that "auto" compared.
    breaks : list of int
        Those that were given or found; the estimates are the last regime's.
    gaussian : bool
        Whether its forecasts are normal at known parameters, so that intervals are exact.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> process = res.fit_dynamics().period
    >>> process.order, process.drift.round(2).to_dict()
    ((0, 1, 0), {'kappa1': -0.44})
    """

    _kind = "process"
    scale, use_t = 1.0, False
    _formats = (".4g", ".4g", ".2f", ".3f", ".4g", ".4g")

    def __init__(
        self, engine: Engine, *, separate: bool = False, candidates: pd.DataFrame | None = None
    ) -> None:
        self.engine = engine
        self._fits, self._separate = engine.estimates, separate
        orders = [fit.spec.order for fit in self._fits]
        self.order = orders if separate else orders[0]
        self.method = self._fits[0].spec.method
        self.nobs = min(fit.nobs for fit in self._fits)
        self.converged = engine.converged
        self.candidates, self.gaussian = candidates, engine.gaussian
        self.breaks: list[int] = []

    def _state(self) -> State:
        table = None if self.candidates is None else storage.candidates_state(self.candidates)
        return {
            **storage.engine_state(self.engine),
            "separate": self._separate,
            "candidates": table,
            "breaks": self.breaks,
        }

    @classmethod
    def _restore(cls, state: State) -> Process:
        table = storage.restore_candidates(state["candidates"]) if state["candidates"] else None
        process = cls(storage.restore_engine(state), separate=state["separate"], candidates=table)
        process.breaks = state.get("breaks", [])
        return process

    @property
    def _series(self) -> list[Hashable]:
        return list(self.engine.sample.names)

    def _diagonal(self, stacks: list[np.ndarray]) -> np.ndarray:
        matrices = np.zeros((max(map(len, stacks)), self.engine.k, self.engine.k))
        for position, stack in enumerate(stacks):
            own = slice(position, position + stack.shape[1])
            matrices[: len(stack), own, own] = stack
        return matrices

    @property
    def ar(self) -> np.ndarray:
        """A1 to Ap, p × k × k; ``ar[l - 1, i, j]`` is the effect on series i of j at lag l."""
        return self._diagonal([fit.parameters.ar for fit in self._fits])

    @property
    def ma(self) -> np.ndarray:
        """M1 to Mq, q × k × k."""
        return self._diagonal([fit.parameters.ma for fit in self._fits])

    def _constant(self, name: str, differenced: bool, otherwise: float) -> pd.Series:
        parts = [
            np.where((fit.spec.d > 0) == differenced, fit.parameters.beta[0], otherwise)
            for fit in self._fits
        ]
        return pd.Series(np.concatenate(parts), self._series, name=name)

    @property
    def drift(self) -> pd.Series:
        """The mean of the d-th differences: 0 if d = 0, or if there is no constant."""
        return self._constant("drift", True, 0.0)

    @property
    def mean(self) -> pd.Series:
        """The level to which a series with d = 0 returns; NaN for one that is differenced."""
        return self._constant("mean", False, np.nan)

    @property
    def sigma(self) -> pd.DataFrame:
        """The covariance of the innovations."""
        sigma = block_diag(*(fit.parameters.sigma for fit in self._fits))
        return pd.DataFrame(sigma, self._series, self._series)

    @cached_property
    def model(self) -> SimpleNamespace:
        """The names of the process and its parameters, where statsmodels' tests and tables look."""
        names = [name for fit in self._fits for name in fit.names]
        data = SimpleNamespace(param_names=names, cov_names=names)
        return SimpleNamespace(exog_names=names, endog_names=process_label(self), data=data)

    @cached_property
    def _params(self) -> np.ndarray:  # type: ignore[override]
        return np.concatenate([fit.params for fit in self._fits])

    def _covariance(self) -> np.ndarray:
        return block_diag(*(fit.cov for fit in self._fits))

    @cached_property
    def df_resid(self) -> float:  # type: ignore[override]
        """The observations less the regressors, in the equation that has the most."""
        return float(min(fit.df_resid.min() for fit in self._fits))

    @property
    def llf(self) -> float:
        """The log-likelihood: exact for "mle", given the first lags for "ols"."""
        return sum(fit.llf for fit in self._fits)

    @property
    def aic(self) -> float:
        """Akaike's criterion; the entries of sigma count as parameters."""
        return 2 * sum(len(fit.params) + fit.unlisted for fit in self._fits) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, lower is better."""
        penalty = sum((len(fit.params) + fit.unlisted) * np.log(fit.nobs) for fit in self._fits)
        return float(penalty - 2 * self.llf)

    @property
    def resid(self) -> pd.DataFrame:
        """One-step prediction errors, each scaled to have covariance sigma; NaN in gaps."""
        values, sample = np.hstack([fit.resid for fit in self._fits]), self.engine.sample
        frame = pd.DataFrame(values, pd.Index(sample.labels, name=sample.label_name), self._series)
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        return frame.iloc[rows[0] : rows[-1] + 1]

    @cached_property
    def _tsa(self) -> list[tuple[MLEResultsWrapper, str]]:
        return [statsmodels_results(self.engine, position) for position in range(len(self._fits))]

    @property
    def tsa(self) -> MLEResultsWrapper | list[MLEResultsWrapper]:
        """statsmodels' results at these estimates, indexed by position.

        ARIMA results on the levels of one series, VARMAX results on the differences of several
        (net of any covariates), or a list of ARIMA results for independent series. A
        ``ValueWarning`` says where their forecasts or likelihood are not the process's own.
        """
        for _, difference in self._tsa:
            if difference:
                errors.warn(difference, ValueWarning)
        results = [each for each, _ in self._tsa]
        return results if self._separate else results[0]

    def diagnose(self, *, max_lag: int | None = None) -> Diagnostics:
        """Check the residuals and the roots.

        Parameters
        ----------
        max_lag : int, optional
            The lags of the correlation and partial autoregression matrices: 5, or as many as
            the residuals can carry.

        Returns
        -------
        Diagnostics
            Its ``tests`` hold the p-values.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> process = res.fit_dynamics().period
        >>> process.diagnose(max_lag=3).tests.shape
        (3, 3)
        """
        fitted = sum(fit.lag_count for fit in self._fits)
        values = np.hstack([fit.resid for fit in self._fits])
        values[np.isnan(values).any(axis=1)] = np.nan
        resid = replace(self.engine.sample, values=values, weights=None).trimmed()
        return Diagnostics(process_label(self), resid, self.ar, self.ma, fitted, max_lag)

    def irf(self, steps: int = 10) -> ImpulseResponses:
        """Return the responses to an ordinary shock in each series.

        Parameters
        ----------
        steps : int
            The periods to follow after the shock.

        Returns
        -------
        ImpulseResponses

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.fit_dynamics(period=(1, 1, 0)).period.irf(10).irfs.shape
        (11, 2, 2)
        """
        return ImpulseResponses(self._fits, steps)

    def test_causality(
        self,
        caused: Chosen,
        causing: Chosen | None = None,
        kind: Literal["f", "wald"] = "f",
        signif: float = 0.05,
    ) -> CausalityTestResults:
        """Test whether the past of some series helps to predict others, as statsmodels' VAR does.

        Parameters
        ----------
        caused, causing : str, int or list
            Names or positions. By default, `causing` is all that are not `caused`.
        kind : {"f", "wald"}
            Use the F distribution, or χ².
        signif : float
            The level for the critical value and the conclusion.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.CausalityTestResults
            With ``test_statistic``, ``pvalue`` and ``summary()``. The null is no causality.

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> process = res.fit_dynamics(period=(1, 1, 0)).period
        >>> round(float(process.test_causality("kappa1", "kappa2").pvalue), 2)
        0.06
        """
        return granger(self._fits[0], caused, causing, kind, signif)

    @property
    def _window(self) -> np.ndarray | None:
        """The labels that the estimates rest on, unless those are all that have values."""
        sample, used = self.engine.sample, self._fits[0].sample.seen
        return sample.labels[used] if sample.uncovered or len(used) < len(sample.seen) else None

    @property
    def _years(self) -> str:
        labels = self.engine.labels if self._window is None else self._window
        return f"{labels[0]}–{labels[-1]}"

    def _notes(self) -> list[str]:
        sample, notes = self.engine.sample, []
        if gaps := sorted(
            set(sample.labels[sample.gaps].tolist()) - {*sample.outliers, *sample.uncovered}
        ):
            notes.append(f"Gaps: {text.spans(gaps, sample.step)}.")
        if sample.outliers:
            notes.append(f"Outliers, treated as gaps: {text.spans(sample.outliers, sample.step)}.")
        if sample.weights is not None:
            notes.append(
                _weights_note(sample.labels[sample.seen], sample.weights[sample.seen], sample.step)
            )
        if self.breaks:
            notes.append(f"Breaks: {', '.join(map(str, self.breaks))}. This is the last regime.")
        if self._window is not None:
            notes.append(f"Estimated on {text.spans(self._window, sample.step)} only.")
        if self._bare:
            notes.append(f"No constant is estimated for {self._bare}.")
        if sample.trend is not None:
            notes.append(
                f"The constant is that of {sample.labels[-1]}; trend is its change a step."
            )
        if self._pruned:
            notes.append(
                f"Coefficients pruned to zero: {self._pruned}. The tests ignore that choice."
            )
        fits = (fit for tier in self.engine.tiers for fit in tier.estimates)
        notes += dict.fromkeys(note for fit in fits for note in fit.notes())
        if sample.blocks:
            notes += ragged_notes(self._fits[0].sample)
        elif np.isnan(self.llf):
            notes.append("The innovation covariance is singular, so there is no likelihood.")
        if not self.converged:
            notes.append("The estimator did not converge.")
        return notes

    @property
    def _bare(self) -> str:
        return ", ".join(fit.sample.listed for fit in self._fits if not fit.spec.constant)

    @property
    def _pruned(self) -> int:
        return sum(int((~fit.spec.free).sum()) for fit in self._fits)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates with their standard errors, and any candidates compared.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> print(ms.CBD(data).fit().fit_dynamics().period.summary())
        VARIMA(0,1,0)...
        """
        facts = {
            "Series": self.engine.sample.listed,
            "Method": _METHODS[self.method],
            "Sample": self._years,
            "Converged": "yes" if self.converged else "no",
            "Observations": f"{self.nobs:g}",
            "Log-likelihood": f"{self.llf:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
        }
        tables = [facts_table(facts), self._parameter_table(alpha, None, range(len(self._params)))]
        if self.candidates is not None:
            formats = dict.fromkeys(("llf", "aic", "bic"), ".2f")
            tables.append(frame_table(self.candidates, formats, "Candidates"))
        return Summary(process_label(self), tables, self._notes())

    def __dir__(self) -> list[str]:
        return offered(self)

    def __repr__(self) -> str:
        fault = "" if self.converged else ", not converged"
        return (
            f"<Process {process_label(self)} of {self.engine.sample.listed}, {self._years}{fault}>"
        )


def process_label(process: Process) -> str:
    """Name a process, ``VARIMA(1,1,0)``, or list the independent ones."""
    return ", ".join(fit.title for fit in process.engine.estimates)
