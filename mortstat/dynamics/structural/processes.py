"""Jumps and the local linear trend as users see them, before and after they are fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NoReturn, Self, cast, get_args

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from mortstat.base import canvas, checks, text
from mortstat.base.docstrings import described
from mortstat.base.errors import warn
from mortstat.base.saving import Saveable, State
from mortstat.dynamics.forecasting.engine import Engine
from mortstat.dynamics.forecasting.weighting import combine
from mortstat.dynamics.process import Process
from mortstat.dynamics.sample import Labels, Sample, TableLike, Weights, read_sample
from mortstat.dynamics.structural.jumps import JumpEngine, JumpEstimate, JumpKind
from mortstat.dynamics.structural.local_trend import TrendEstimate
from mortstat.dynamics.structural.searched import Searched

if TYPE_CHECKING:
    from statsmodels.tsa.statespace.mlemodel import MLEResultsWrapper

_SERIES = """
series : Series or DataFrame
    A column for each series, labelled by whole numbers such as years. NaN rows are gaps.
outliers : list of int, optional
    Labels whose values are treated as missing. A 2-tuple is an inclusive range.
weights : dict or Series, optional
    How far each label is trusted, from 0 (an outlier) to 1.
window : list of int, optional
    The labels to estimate on. Forecasts still start from the end of `series`.
"""


class JumpProcess(Process):
    """A fitted random walk with jumps; see `mortstat.Jumps`.

    `drift` and `sigma` are the walk's mean change and covariance. `resid` leaves out the changes
    that a likely jump is part of.

    Examples
    --------
    >>> walk = pd.Series(np.random.default_rng(0).normal(-1, 1, 80).cumsum(), range(1900, 1980))
    >>> walk[[1918, 1940]] += [25, 15]
    >>> ms.Jumps().fit(walk).jump_years
    [1918, 1940]
    """

    _kind = "jump_process"

    @property
    def probabilities(self) -> pd.Series:
        """Each year's probability of having been a jump, given all the years; NaN in gaps."""
        sample = self.engine.sample
        each = np.array([cast(JumpEngine, tier).posterior[0] for tier in self.engine.tiers])
        known = sample.shares @ ~np.isnan(each)
        average = sample.shares @ np.nan_to_num(each) / np.where(known > 0, known, np.nan)
        years = pd.Index(sample.labels, name=sample.label_name)
        return pd.Series(average, years, name="probability")

    @property
    def jump_years(self) -> list[int]:
        """The years that were more likely a jump than not."""
        return self.engine.labels[self.probabilities > 0.5].tolist()

    @property
    def tsa(self) -> NoReturn:
        """Not available: statsmodels has no model with jumps."""
        raise AttributeError("This process has no statsmodels form; use params and probabilities.")

    def _notes(self) -> list[str]:
        years = text.spans(self.jump_years, self.engine.step) or "none"
        return [f"Years more likely a jump than not: {years}.", *super()._notes()]

    def plot(self, *, ax: canvas.AxesLike = None) -> canvas.Figure:
        """Draw the first series with its likely jumps marked, and each year's probability.

        Parameters
        ----------
        ax : pair of Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure

        Examples
        --------
        >>> walk = pd.Series(np.random.default_rng(0).normal(-1, 1, 80).cumsum())
        >>> walk[[18, 40]] += [25, 15]
        >>> figure = ms.Jumps().fit(walk).plot()
        """
        figure, (above, below) = canvas.panels(ax, 2, columns=1, size=(6.4, 2.4), sharex=True)
        years, values = self.engine.labels, self.engine.sample.values[:, 0]
        likely = np.isin(years, self.jump_years)
        above.plot(years, values, color=canvas.COLORS[0])
        above.plot(years[likely], values[likely], "o", color=canvas.COLORS[1], markersize=4)
        above.set_ylabel(text.figure_text(self._series[0]))
        above.set_title(self._fits[0].title, fontsize="medium")
        below.bar(years, self.probabilities, 0.8 * self.engine.step, color=canvas.COLORS[1])
        below.set(xlabel="Year", ylabel="Probability of a jump", ylim=(0, 1))
        return figure


class TrendProcess(Process):
    """A fitted local linear trend; see `mortstat.LocalTrend`.

    `order`, `ma` and `sigma` are those of the ARIMA(0,2,2) process that it comes to.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> process = res.fit_dynamics(period=ms.LocalTrend()).period
    >>> process.drifts.loc[[1980, 2012], "kappa1"].round(1).tolist()
    [-0.1, -0.9]
    """

    _kind = "trend_process"
    _pruned, _bare = 0, ""  # its zeros belong to the model

    @property
    def drift(self) -> pd.Series:
        """The latest drift, which forecasts carry on."""
        return pd.Series(np.diff(self.engine.mean(2), axis=0)[0], self._series, name="drift")

    @cached_property
    def _smoothed(self) -> list[MLEResultsWrapper]:
        from statsmodels.tsa.statespace.structural import UnobservedComponents

        sample, found = self.engine.sample, []
        variances = self._params[: 3 * self.engine.k].reshape(3, -1)
        for series, own in zip(sample.values.T, variances.T, strict=True):
            model = UnobservedComponents(series, "local linear trend")
            # The unknown start's variance must be large in the series' own units.
            first = [series[sample.seen[0]], 0]
            model.ssm.initialize_known(np.array(first), 1e7 * own.sum() * np.eye(2))
            model.ssm.tolerance, model.loglikelihood_burn = 0, int(sample.seen[1]) + 1
            found.append(model.smooth(own))
        return found

    @property
    def tsa(self) -> MLEResultsWrapper | list[MLEResultsWrapper]:
        """statsmodels' ``UnobservedComponents`` at these estimates; a list for several series.

        It is indexed by position, and holds every year in full, whatever the window and weights.
        """
        return self._smoothed if self.engine.k > 1 else self._smoothed[0]

    @property
    def drifts(self) -> pd.DataFrame:
        """Years × series: the drift from each year to the next, given all the years."""
        years = pd.Index(self.engine.labels, name=self.engine.sample.label_name)
        drifts = np.transpose([each.smoothed_state[1] for each in self._smoothed])
        return pd.DataFrame(drifts, years, self._series)


def _engine(whole: Sample, window: Labels | None, make: Callable[[Sample], Searched]) -> Engine:
    fits = [make(tier) for tier in whole.tiers_within(window)]
    if not all(fit.converged for fit in fits):
        warn(
            f"{fits[0].title} on {whole.listed} did not converge, so its estimates and forecasts "
            "are unreliable. Use more years or fewer series.",
            ConvergenceWarning,
        )
    return combine(whole, [[fit] for fit in fits])


@dataclass(frozen=True)
class _Unfitted(Saveable):
    def _state(self) -> State:
        return asdict(self)

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(**state)


@dataclass(frozen=True)
class Jumps(_Unfitted):
    """A random walk with drift, in which any year may bring a jump of normal size.

    Give it to ``fit_dynamics`` as ``period=``. Several indexes jump in the same years, by sizes
    that move together.

    Parameters
    ----------
    kind : {"transitory", "permanent"}
        Whether a jump lasts for its year alone (Chen and Cox 2009), or stays in the level (Cox,
        Lin and Wang 2006).

    Examples
    --------
    >>> ms.Jumps(kind="permanent")
    Jumps(kind='permanent')
    """

    _kind = "jumps"

    kind: JumpKind = "transitory"

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, get_args(JumpKind))

    @described(_SERIES)
    def fit(
        self,
        series: TableLike,
        *,
        outliers: Labels | None = None,
        weights: Weights | None = None,
        window: Labels | None = None,
    ) -> JumpProcess:
        """Estimate it by maximum likelihood, and warn if the series does not identify the jumps.

        It also warns if the series ends in two or more transitory jumps, which hide the walk.

        Returns
        -------
        JumpProcess

        Examples
        --------
        >>> walk = pd.Series(np.random.default_rng(0).normal(-1, 1, 80).cumsum())
        >>> walk[[18, 40]] += [25, 15]
        >>> ms.Jumps().fit(walk).params.round(1).to_dict()
        {'drift': -0.9, 'sigma': 1.0, 'probability': 0.0, 'jump_mean': 19.1, 'jump_sd': 5.5}
        """
        sample = read_sample(series, outliers, None, weights)
        engine = _engine(sample, window, partial(JumpEstimate, kind=self.kind))
        main = engine.tiers[int(sample.shares.argmax())]
        for doubt in cast(JumpEstimate, main.estimates[0]).doubts:
            warn(doubt, EstimationWarning)
        process = JumpProcess(engine)
        # A long run can be read with or without its last year, at much the same likelihood.
        ending = (process.probabilities.dropna() > 0.5)[::-1].cummin()
        if self.kind == "transitory" and len(run := sorted(ending.index[ending])) > 1:
            warn(
                f"The series ends in a run of jumps, {text.spans(run, engine.step)}, so the walk "
                "that forecasts start from is hidden, and may be far off. Compare with a forecast "
                "that has the shock's years as outliers=.",
                EstimationWarning,
            )
        return process


@dataclass(frozen=True)
class LocalTrend(_Unfitted):
    """A local linear trend: yearly noise on a random walk, whose drift is a random walk too.

    Give it to ``fit_dynamics`` as ``period=``. Several indexes have correlated shocks, and the
    same ratios between their three variances.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> res.fit_dynamics(period=ms.LocalTrend())
    <Dynamics: period Local linear trend>
    """

    _kind = "local_trend"

    @described(_SERIES)
    def fit(
        self,
        series: TableLike,
        *,
        outliers: Labels | None = None,
        weights: Weights | None = None,
        window: Labels | None = None,
    ) -> TrendProcess:
        """Estimate the variances by maximum likelihood, given the first two values.

        Returns
        -------
        TrendProcess

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> ms.LocalTrend().fit(res.period_index).params.index.tolist()
        ['sigma2.irregular', 'sigma2.level', 'sigma2.trend']
        """
        sample = read_sample(series, outliers, None, weights)
        return TrendProcess(_engine(sample, window, TrendEstimate))


Structural = Jumps | LocalTrend


def passing_years(process: object) -> tuple[int, ...]:
    """The years that a process takes for jumps that do not last."""
    if not isinstance(process, JumpProcess):
        return ()
    fit = cast(JumpEstimate, process.engine.tiers[0].estimates[0])
    return tuple(process.jump_years) if fit.kind == "transitory" else ()
