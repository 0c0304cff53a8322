"""A fitted model of several populations."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property, partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.base.errors import DataWarning, warn
from mortstat.base.saving import State
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import extent
from mortstat.dynamics.specification import ProcessSpec
from mortstat.estimation.covariance import constrained_root
from mortstat.fitting.covariance import CovarianceOptions, Scale
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.members import listed
from mortstat.forecast.options import Name
from mortstat.forecast.remaking import Resampling
from mortstat.graphics.estimates import draw_group_terms
from mortstat.models.groups.base import FittedGroup
from mortstat.models.groups.bootstrap import GroupBootstrap, replicate
from mortstat.models.groups.model import Covariance, GroupModel, GroupOutcome
from mortstat.models.groups.problem import Part, Term
from mortstat.models.results import SUMMARY, LikelihoodResults
from mortstat.projection.factors import Factors
from mortstat.resampling.replicates import draw_replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS_AT_ONCE = 256


class GroupResults(LikelihoodResults, FittedGroup):
    """The results of fitting a model to a group; ``res[name]`` is one member's forecaster.

    Attributes
    ----------
    nobs : int
        The cells in the likelihood, over all members.
    df_model : int
        The free parameters: the k of the AIC and BIC.
    converged : bool
        Whether every step of the estimator reached its maximum.
    scale : float
        What the covariance was multiplied by; 1 unless ``fit`` was given `scale`.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> res = ms.CommonFactor(both).fit()
    >>> res.nobs, res.df_model
    (1560, 97)
    >>> res["female"].forecast(10).shape
    (20, 10)
    """

    _kind = "group"

    def __init__(self, model: GroupModel, outcome: GroupOutcome, scale: Scale) -> None:
        self._problem, self._outcome = model.problem, outcome
        # Each index has a level to fix, and each product of loadings and indexes a scale.
        products = {pair for part in self._problem.parts.values() for pair in part.factors}
        loadings, indexes = (len(set(each)) for each in zip(*products, strict=True))
        k = model.nparams - indexes - min(loadings, indexes)
        super().__init__(model, outcome.params, k, not outcome.failure)
        self.mle_retvals = {"converged": self.converged, "iterations": outcome.iterations}
        self.mle_settings = {"optimizer": outcome.method}
        self._set_covariance(CovarianceOptions("nonrobust", scale, False))

    def _state(self) -> State:
        return {
            "model": self._model_state(),
            "names": self.model.exog_names,
            "outcome": asdict(self._outcome),
            "scale": self._options.scale,
            "dynamics": self._usual.state(),
        }

    @classmethod
    def _restore(cls, state: State) -> GroupResults:
        results = cls(
            cls._restored_model(state)[0], GroupOutcome(**state["outcome"]), state["scale"]
        )
        results._usual = DynamicsOptions.from_state(state["dynamics"])
        return results

    def _fit_keywords(self) -> State:
        return {"method": self._outcome.method, "scale": self._options.scale}

    def _member_names(self) -> list[str]:
        return list(self._problem.parts)

    @cached_property
    def last_year(self) -> int:
        """The last year of any data that the fit uses, common data included."""
        return int(self._problem.periods[-1])

    @cached_property
    def _factors(self) -> Factors:
        problem, params, name = self._problem, self._params, self.model.name
        parts, indexes = problem.parts.items(), list(problem.indexes)
        ends = [part.data.grid.years[-1] for _, part in parts]
        walks = np.array([index in problem.common for index in indexes])
        return Factors(
            name=name,
            fits={n: problem.projected(part, params, name, self.scale) for n, part in parts},
            columns={n: [indexes.index(index) for _, index in part.factors] for n, part in parts},
            values=problem.index_values(params),
            years=problem.periods,
            names=[index.name for index in indexes],
            # The process is not estimated on years in which a common index was only carried on.
            origin=int(min(ends + [index.labels[-1] for index in problem.common])),
            usual=self._usual,
            own=ProcessSpec("reverting", walks=walks) if problem.common else ProcessSpec(),
        )

    def _rates(self, name: str) -> pd.DataFrame:
        return self._problem.rates(self._problem.parts[name], self._params)

    def _counted(self) -> dict[Name, CountedCells]:
        return {name: part.counted() for name, part in self._problem.parts.items()}

    @cached_property
    def _by_member(self) -> pd.DataFrame:
        rows = {}
        for name, part in self._problem.parts.items():
            likelihood, eta = part.likelihood, self._problem.eta(part, self._params)
            mean = likelihood.mean(likelihood.link.rate(eta))
            rows[name] = {
                "llf": likelihood.loglikeobs(eta).sum(),
                "deviance": 2 * likelihood.half_deviances(eta).sum(),
                "chi2": ((likelihood.deaths - mean) ** 2 / np.where(mean > 0, mean, np.inf)).sum(),
            }
        return pd.DataFrame(rows).T

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a model that fits every cell."""
        return float(self._by_member["deviance"].sum())

    @property
    def pearson_chi2(self) -> float:
        """Pearson's χ²; over `df_resid` it is the overdispersion."""
        return float(self._by_member["chi2"].sum())

    def _explained(self, part: Part) -> dict[str, float]:
        terms = self._problem.terms(part, self._params)
        deaths, exposures = part.likelihood.deaths, part.likelihood.exposures
        seen = deaths > 0
        logs = np.log(np.divide(deaths, exposures, out=np.ones_like(deaths), where=seen))

        def spread(factors: int) -> float:
            rest = (logs - terms.loadings[:factors].T @ terms.kappa[:factors]) * seen
            means = rest.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
            return float((((rest - means[:, None]) * seen) ** 2).sum())

        counts = {"common": 1, "model": 2} if len(part.factors) > 1 else {"model": 1}
        return {name: 1 - spread(n) / (spread(0) or np.nan) for name, n in counts.items()}

    @property
    def explanation_ratios(self) -> pd.DataFrame:
        """The share of each member's variation in log rates over time that the ``model`` explains.

        Li-Lee also has the share of its ``common`` factor alone. These are Li and Lee's ratios,
        over the cells that have deaths.
        """
        rows = {name: self._explained(part) for name, part in self._problem.parts.items()}
        return pd.DataFrame(rows).T.rename_axis("member")

    def _frame(self, terms: list[Term]) -> pd.DataFrame:
        columns = {t.name: self._problem.series(t, self._params) for t in terms}
        return pd.DataFrame(columns)

    @property
    def age_effects(self) -> pd.DataFrame:
        """Ages × the levels and loadings: shared, as ``B``, or a member's, as ``male:alpha``."""
        return self._frame([term for term in self._problem.places if term.axis == "age"])

    @cached_property
    def _columns(self) -> Covariance:
        return self.model._covariance(
            self._params, self.converged and self._outcome.method != "svd"
        )

    def _chunks(self) -> list[np.ndarray]:
        size = len(self._params)
        return np.array_split(np.arange(size), -(-size // _COLUMNS_AT_ONCE))

    def _covariance(self) -> np.ndarray:
        checks.memory(2 * len(self._params) ** 2, "the number of populations, or use bse")
        cov = np.empty((len(self._params),) * 2)
        with one_blas_thread():
            for chunk in self._chunks():
                cov[chunk] = self.scale * self._columns.columns(chunk).T
        return cov

    @cached_property
    def _variances(self) -> np.ndarray:
        """Standard errors never need the whole matrix at once."""
        with one_blas_thread():
            parts = [self._columns.columns(each)[each].diagonal() for each in self._chunks()]
        return self.scale * np.concatenate(parts)

    def _constraint_rows(self) -> np.ndarray:
        return self._columns.constraints

    @cached_property
    def _score_products(self) -> np.ndarray:
        if self._problem.common:
            raise ValueError("Li-Lee's two steps have no one score; use its bootstrap instead.")
        scores = self.model.score_obs(self._params)
        return scores.T @ scores

    @property
    def covjhj(self) -> np.ndarray:
        """The sandwich covariance, under the constraints; `bsejhj` is its standard errors."""
        middle, bread = self._score_products, self.normalized_cov_params.to_numpy()
        return bread @ middle @ bread

    @property
    def covjac(self) -> np.ndarray:
        """The inverse outer product of the scores, under the constraints; see `bsejac` too."""
        root = constrained_root(self._score_products, self._constraint_rows())
        return root @ root.T

    def predict(self) -> dict[str, pd.DataFrame]:
        """Return each member's fitted central death rates.

        Returns
        -------
        dict of DataFrame
            Ages × years, by name.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> round(float(res.predict()["male"].loc[65, 2012]), 4)
        0.0151
        """
        return self.model.predict(self._params)

    def get_prediction(self) -> NoReturn:
        """Not available: use `predict`, or a member's ``get_forecast`` for the future."""
        raise NotImplementedError("Use res.predict(), or res[name].get_forecast() for intervals.")

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> GroupBootstrap:
        if not self.converged:
            raise ValueError("The bootstrap needs a fit that has converged, and this one has not.")
        batch = partial(replicate, self.model, self._outcome, plan.method == "residual", self.scale)
        params, _ = draw_replicates(batch, 1, plan, rng, len(self._params))
        return GroupBootstrap(self, params, plan.method)

    def plot_params(self, alpha: float = 0.05, *, ax: AxesLike = None) -> Figure:
        """Draw each term with its pointwise confidence band, a colour for each member.

        Parameters
        ----------
        alpha : float
            One minus the bands' level.
        ax : sequence of Axes, optional
            One for each kind of term: five for Li-Lee, and three for the rest.

        Returns
        -------
        Figure

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> fig = res.plot_params()
        """
        margin = ndtri(1 - checks.probability("alpha", alpha) / 2) * self.bse.to_numpy()
        params, curves = self._params, {}
        sides = {"estimate": params, "lower": params - margin, "upper": params + margin}
        for term in self._problem.places:
            columns = {side: self._problem.series(term, each) for side, each in sides.items()}
            curves[term.symbol, term.owner] = pd.DataFrame(columns)
        title = f"{self.model.name}: estimates with {100 * (1 - alpha):g}% confidence bands"
        return draw_group_terms(curves, title, ax)

    def _members_table(self) -> pd.DataFrame:
        rows = {
            name: (*extent(part.data.grid), int(part.cells.used.sum()))
            for name, part in self._problem.parts.items()
        }
        table = pd.DataFrame(list(rows.values()), list(rows), ["Ages", "Years", "Cells"])
        table["Deviance"] = self._by_member["deviance"]
        ratios = self.explanation_ratios.rename(columns={"common": "By B·K", "model": "Explained"})
        return table.join(ratios).rename_axis("Member")

    @described(SUMMARY)
    def summary(
        self, *, title: str | None = None, alpha: float = 0.05, full: bool = False
    ) -> Summary:
        """Return the fit's statistics, each member's share in them, the terms and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> print(res.summary())
        CommonFactor results: male, female
        ...
        """
        outcome, problem = self._outcome, self._problem
        size: dict[str, object] = {"Free parameters (k)": self.df_model}
        facts = {"Populations": len(problem.parts), **self._likelihood_facts("Poisson", size)}
        notes = [] if self.converged else [f"Not converged. {outcome.failure}"]
        notes += [f"ln m = {self.model.equation}", *self.model._notes(outcome.method)]
        notes += ["Explained: the share of the variation over time in log rates."]
        notes += [*self._factors.notes(), *_lacking(self.model)]
        rows = range(problem.size) if full else problem.ends()
        if len(rows) < problem.size:
            notes.append(f"{len(rows)} of {problem.size} parameters shown; full=True lists all.")
        formats = {"Deviance": ".2f", "By B·K": ".3f", "Explained": ".3f"}
        tables = [
            facts_table(facts),
            frame_table(self._members_table(), formats),
            self._parameter_table(alpha, None, rows),
        ]
        return Summary(title or f"{self.model.name} results: {listed(self.keys())}", tables, notes)

    def _title(self) -> str:
        return f"{self.model.name} fit of {listed(self.keys())}"

    def _refused(self) -> list[str]:
        scores = ["covjac", "covjhj", "bsejac", "bsejhj"] if self._problem.common else []
        return [*super()._refused(), *scores, "get_nlfun"]


def _lacking(model: GroupModel) -> list[str]:
    return [
        f"Not estimable for {name}, with too few deaths: {'; '.join(lines)}."
        for name, part in model.problem.parts.items()
        if (lines := part.not_estimable())
    ]


def reported(model: GroupModel, outcome: GroupOutcome, scale: Scale) -> GroupResults:
    """The results of a new fit, with its warnings."""
    results = GroupResults(model, outcome, scale)
    if lacking := _lacking(model):
        warn(f"{' '.join(lacking)} They are left out of the results.", DataWarning)
    if outcome.failure:
        warn(f"{model.name} did not converge. {outcome.failure}", ConvergenceWarning)
    return results
