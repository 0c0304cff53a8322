"""Smooth surfaces, as statsmodels sees them: P-splines and Whittaker-Henderson graduation."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import warn
from mortstat.base.saving import State
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData, require_data
from mortstat.fitting.covariance import CovarianceOptions, Scale
from mortstat.fitting.sample import Counting, with_placed_ages
from mortstat.fitting.smoothness import Amount, amounts
from mortstat.forecast.remaking import Changes, Populations
from mortstat.models.gapc.model import MODEL, Link
from mortstat.models.smooth.problem import Settings, SmoothProblem
from mortstat.models.smooth.results import SmoothResults
from mortstat.models.surface import FITTING, LIKELIHOOD, SurfaceModel

Family: TypeAlias = Literal["poisson", "binomial"]
Smoothing: TypeAlias = tuple[Amount, Amount] | Amount

_SURFACE = """
smoothing : tuple, float, "bic" or "reml"
    λ along age and along year, in the penalties λ‖Δ²Θ‖² that are added to the deviance; one number
    for a single year. A criterion chooses both, or takes the place of one.
horizon : int
    A forecast extends the penalty by this many years at a time, holding the earlier ones fixed.
family : {"poisson", "binomial"}
    The distribution of the deaths. Exposures are converted as it needs.
link : {"log", "logit"}
    The surface is of ln m, or of logit q.
weights : DataFrame or array_like, optional
    Ages × years. Each multiplies its cell's log-likelihood. The penalty fills in any of weight 0.
"""


def _along_axes(smoothing: object, data: MortalityData) -> dict[str, Amount]:
    if isinstance(smoothing, str):
        return amounts({"age": smoothing, "year": smoothing})
    if isinstance(smoothing, tuple | list | np.ndarray) and np.shape(smoothing) == (2,):
        return amounts({"age": smoothing[0], "year": smoothing[1]})
    if len(require_data(data).years) == 1:
        return amounts({"age": smoothing, "year": 0})
    raise ValueError(
        f"With several years, smoothing must be (age, year), 'bic' or 'reml', not {smoothing!r}."
    )


class SmoothModel(SurfaceModel):
    """η is a table of coefficients with a basis on each axis. `loglike` has no penalty in it."""

    def _build(self, data: MortalityData, settings: Settings, counting: Counting) -> None:
        data, counting, notes = with_placed_ages(settings.name, require_data(data), counting)
        self._attach(SmoothProblem(data, replace(settings, notes=notes), counting))

    def _attach(self, problem: SmoothProblem) -> None:
        endog = problem.cells.deaths[problem.counted]
        super().__init__(problem.data, problem.name, endog, problem.parameter_names())
        self._problem = problem
        self.family, self.link, self.clip = problem.family, problem.link, problem.clip

    def _for_data(self, group: Populations, changes: Changes) -> Self:
        old, model = self._problem, copy.copy(self)
        data, counting = old.carried_to(group[None], changes, True)
        model._build(data, old.settings, counting)
        return model

    def _state(self) -> State:
        return self._problem.state()

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, SmoothProblem]:
        model, problem = cls.__new__(cls), SmoothProblem.from_state(state)
        model._attach(problem)
        return model, problem

    def _rate(self, params: ArrayLike) -> np.ndarray:
        return self._problem.likelihood.link.rate(self._problem.eta(self._checked(params)))

    def _design(self) -> np.ndarray:
        tensor, (ages, years) = self._problem.tensor, np.nonzero(self._problem.counted)
        checks.memory(3 * tensor.size * max(len(ages), tensor.size), "the number of cells")
        design = tensor.age.basis[ages, :, None] * tensor.year.basis[years, None, :]
        return design.reshape(len(ages), -1)

    def _products(self, weights: np.ndarray) -> np.ndarray:
        design = self._design()
        return design.T * weights[self._problem.counted] @ design

    @property
    def start_params(self) -> np.ndarray:
        """Starting values from a penalised least-squares fit to the crude rates."""
        surface = self._problem.smoothable()
        theta = surface.first_guess(surface.objective(surface.typical))
        return self._problem.tensor.table(theta).flatten()

    @described(LIKELIHOOD)
    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the log-likelihood of each cell in `endog`."""
        problem = self._problem
        return problem.likelihood.loglikeobs(problem.eta(self._checked(params)))[problem.counted]

    @described(LIKELIHOOD)
    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of the log-likelihood."""
        tensor = self._problem.tensor
        scores = self._problem.likelihood.derivatives(self._rate(params))[0]
        return (tensor.age.basis.T @ scores @ tensor.year.basis).ravel()

    @described(LIKELIHOOD)
    def score_obs(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of each cell's log-likelihood: cells × parameters."""
        scores = self._problem.likelihood.derivatives(self._rate(params))[0]
        return self._design() * scores[self._problem.counted][:, None]

    @described(LIKELIHOOD)
    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of the log-likelihood."""
        return -self._products(self._problem.likelihood.observed_information(self._rate(params)))

    @described(LIKELIHOOD)
    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the expected (Fisher) information."""
        return self._products(self._problem.likelihood.derivatives(self._rate(params))[1])

    @described(LIKELIHOOD)
    def predict(self, params: ArrayLike) -> pd.DataFrame:
        """Return the central death rates at `params`, ages × years."""
        return self._problem.frame(self._rate(params))

    @described(FITTING)
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: Literal["newton"] = "newton",
        maxiter: int = 200,
        full_output: bool = True,
        disp: bool = False,
        *,
        scale: Scale = None,
        use_t: bool | None = False,
        skip_hessian: bool = False,
        warn_convergence: bool = True,
    ) -> SmoothResults:
        """Estimate the surface, choosing any smoothing that was left to a criterion.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start.
        method : {"newton"}
            Only mortstat's own solver knows the penalty.
        maxiter : int
            The most iterations at any one smoothing.
        disp : bool
            Accepted as in statsmodels; nothing is printed.
        scale : {"X2", "dev"} or float, optional
            The overdispersion: Pearson's χ² or the deviance over the residual degrees of freedom,
            or a given number. The criterion allows for it, and the covariance is multiplied by it.
        warn_convergence : bool
            False silences the warning of a fit that has not converged; `converged` still says so.

        Returns
        -------
        SmoothResults

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.PSpline(data.select(years=[2012])).fit()
        >>> res.converged, round(res.df_model)
        (True, 4)
        """
        checks.choice("method", method, ["newton"])
        problem, maxiter = self._problem, checks.integer("maxiter", maxiter, 0)
        covariance = CovarianceOptions("nonrobust", scale, False if use_t is None else use_t)
        start = self._start(start_params)
        outcome = problem.estimate(problem.settings.smoothing, start, maxiter, scale)
        if outcome.smoothness is not None:
            outcome.smoothness.warn_of_ends()
        if outcome.failure and warn_convergence:
            warn(f"{self.name} did not converge. {outcome.failure}", ConvergenceWarning)
        return SmoothResults(self, problem, outcome, covariance)


@described(_SURFACE, MODEL)
class PSpline(SmoothModel):
    """The P-spline model (M4): ln m is a sum of cubic B-splines in age times B-splines in year.

    The coefficients Θ minimise the deviance plus λ‖Δ²Θ‖² along each axis, where Δ² takes second
    differences. There are no constraints.

    Parameters
    ----------
    segments : tuple of int, optional
        The equal parts that the knots cut the ages and the years into; one number for a single
        year. By default there is one for every five.

    References
    ----------
    Currie, Durbán and Eilers (2004), Smoothing and forecasting mortality rates.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(50, 98))
    >>> res = ms.PSpline(data, smoothing=(10, 100)).fit()
    >>> len(res.params), res.df_model < 60
    (120, True)
    """

    def __init__(
        self,
        data: MortalityData,
        smoothing: Smoothing = "bic",
        segments: tuple[int, int] | int | None = None,
        *,
        horizon: int = 10,
        family: Family = "poisson",
        link: Link = "log",
        weights: Labelled | None = None,
        clip: int = 0,
        offset: Labelled | None = None,
    ) -> None:
        counts: tuple[int | None, int | None] = None, None
        if isinstance(segments, tuple | list) and len(segments) == 2:
            counts = (
                checks.integer("segments", segments[0], 1),
                checks.integer("segments", segments[1], 1),
            )
        elif segments is not None:
            if len(require_data(data).years) > 1:
                raise ValueError(
                    f"With several years, segments must be (age, year), not {segments!r}."
                )
            counts = checks.integer("segments", segments, 1), None
        settings = Settings(
            "PSpline", _along_axes(smoothing, data), counts, checks.integer("horizon", horizon, 1)
        )
        self._build(data, settings, Counting(family, link, weights, clip, offset))


@described(_SURFACE, MODEL)
class WhittakerHenderson(SmoothModel):
    """Whittaker-Henderson graduation of a surface or of one year: each cell has its own ln m.

    The values Θ of ln m minimise the deviance plus λ‖Δ²Θ‖² along each axis, where Δ² takes second
    differences. There are no constraints.

    References
    ----------
    Biessy (2023), Revisiting Whittaker-Henderson smoothing.

    Examples
    --------
    >>> year = ms.datasets.load_denmark("male").select(ages=(50, 98), years=[2012])
    >>> res = ms.WhittakerHenderson(year).fit()
    >>> res.fitted_rates().shape, res.df_model < 10
    ((49, 1), True)
    """

    def __init__(
        self,
        data: MortalityData,
        smoothing: Smoothing = "reml",
        *,
        horizon: int = 10,
        family: Family = "poisson",
        link: Link = "log",
        weights: Labelled | None = None,
        clip: int = 0,
        offset: Labelled | None = None,
    ) -> None:
        asked, horizon = _along_axes(smoothing, data), checks.integer("horizon", horizon, 1)
        settings = Settings("WhittakerHenderson", asked, None, horizon)
        self._build(data, settings, Counting(family, link, weights, clip, offset))
