"""A fitted model of several populations."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.base.errors import DataWarning, warn
from mortstat.base.saving import PathOrBinaryFile, Saveable, State, load
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.data.grid import extent
from mortstat.estimation.covariance import constrained_root
from mortstat.fitting.covariance import CovarianceOptions, Scale
from mortstat.forecast.by_member import listed
from mortstat.forecast.group import Group
from mortstat.graphics.estimates import draw_group_terms
from mortstat.models.groups.base import FittedGroup
from mortstat.models.groups.bootstrap import GroupBootstrap, bootstrap_group
from mortstat.models.groups.dynamics import GroupDynamics, GroupOptions
from mortstat.models.groups.inference import Inference
from mortstat.models.groups.model import (
    GroupModel,
    GroupOutcome,
    covariance_of,
    model_state,
    notes_of,
    refitted,
    restored_model,
)
from mortstat.models.groups.problem import Part, Term
from mortstat.models.surface import BOOTSTRAP, CONTRASTS, SUMMARY, CountedCells, Hypotheses
from mortstat.projection.factors import SharedIndexes
from mortstat.resampling.bootstrap import Resampling

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupResults(FittedGroup, GenericLikelihoodModelResults):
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

    def __init__(
        self,
        model: GroupModel,
        outcome: GroupOutcome,
        scale: Scale = None,
        usual: GroupOptions | None = None,
    ) -> None:
        # The stock constructor insists that k is len(params), and inverts the Hessian at once.
        self.model, self._problem, self._outcome = model, model.problem, outcome
        self._usual, self._scale = usual or GroupOptions(), scale
        self.endog, self.exog, self.nobs = model.endog, None, len(model.endog)
        self.converged = not outcome.failure
        self.mle_retvals = {"converged": self.converged, "iterations": outcome.iterations}
        self.mle_settings = {"optimizer": outcome.method}
        # Each index has a level to fix, and each product of loadings and indexes a scale.
        products = {pair for part in self._problem.parts.values() for pair in part.factors}
        loadings, indexes = (len(set(each)) for each in zip(*products, strict=True))
        self.df_model = model.df_model = model.nparams - indexes - min(loadings, indexes)
        self.df_resid = model.df_resid = self.nobs - self.df_model
        self.cov_type, self.use_t, self.k_constant = "nonrobust", False, 0
        self._cache: State = {}
        CovarianceOptions("nonrobust", scale, False)  # checks it
        if isinstance(scale, str):
            if self.df_resid < 1:
                raise ValueError("The model fits every cell, so no degrees of freedom are left.")
            scale = (self.deviance if scale.lower() == "dev" else self.pearson_chi2) / self.df_resid
        self.scale = 1.0 if scale is None else float(scale)

    def _state(self) -> State:
        outcome = self._outcome
        return {
            "model": model_state(self.model),
            "names": self.model.exog_names,
            "outcome": {
                "params": outcome.params,
                "method": outcome.method,
                "iterations": outcome.iterations,
                "failure": outcome.failure,
            },
            "scale": self._scale,
            "dynamics": self._usual.state(),
        }

    @classmethod
    def _restore(cls, state: State) -> GroupResults:
        model = restored_model(state["model"])
        if model.exog_names != state["names"]:
            raise ValueError("The saved parameters do not match the saved model and data.")
        usual = GroupOptions.from_state(state["dynamics"])
        return cls(model, GroupOutcome(**state["outcome"]), state["scale"], usual)

    def refit(self, group: Group, *, dynamics: GroupDynamics | None = None) -> GroupResults:
        """Fit the same model, with the same options, to other data.

        Parameters
        ----------
        group : dict of MortalityData
            Any members, ages and years. Common data that Li-Lee was given stay as they are, so
            they must cover any new years.
        dynamics : GroupDynamics, optional
            From this fit's `fit_dynamics`. The new fit then forecasts by default with the same
            options, estimated anew.

        Returns
        -------
        GroupResults

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> recent = {sex: data.select(years=(1990, 2012)) for sex, data in both.items()}
        >>> res.refit(recent).nobs
        920
        """
        usual = self._usual_after(dynamics)
        model, outcome = refitted(self.model, group, self._outcome.method)
        grid = reported(model, outcome, self._scale)._indexes.grid
        return GroupResults(model, outcome, self._scale, usual.within(grid))

    @cached_property
    def _indexes(self) -> SharedIndexes:
        problem, params, name = self._problem, self._outcome.params, self.model.name
        parts, names = problem.parts, [index.name for index in problem.indexes]
        ends = [part.data.grid.years[-1] for part in parts.values()]
        return SharedIndexes(
            name=name,
            fits={member: problem.projected(part, params, name) for member, part in parts.items()},
            columns={n: [index.name for _, index in part.factors] for n, part in parts.items()},
            frame=pd.DataFrame(problem.index_values(params), problem.periods, names),
            # The process is not estimated on years in which a common index was only carried on.
            origin=int(min(ends + [index.labels[-1] for index in problem.common])),
            usual=self._usual,
            walks=np.isin(names, [t.name for t in problem.common]) if problem.common else None,
        )

    def _rates(self, name: str) -> pd.DataFrame:
        return self._problem.rates(self._problem.parts[name], self._outcome.params)

    def _counted(self) -> dict[str, CountedCells]:
        return {name: part.counted() for name, part in self._problem.parts.items()}

    @cached_property
    def _by_member(self) -> pd.DataFrame:
        rows = {}
        for name, part in self._problem.parts.items():
            likelihood, eta = part.likelihood, self._problem.eta(part, self._outcome.params)
            mean = likelihood.mean(likelihood.link.rate(eta))
            rows[name] = {
                "llf": likelihood.loglikeobs(eta).sum(),
                "deviance": 2 * likelihood.half_deviances(eta).sum(),
                "chi2": ((likelihood.deaths - mean) ** 2 / np.where(mean > 0, mean, np.inf)).sum(),
            }
        return pd.DataFrame(rows).T

    @property
    def llf(self) -> float:
        """The log-likelihood of all the members' deaths."""
        return float(self._by_member["llf"].sum())

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a model that fits every cell."""
        return float(self._by_member["deviance"].sum())

    @property
    def pearson_chi2(self) -> float:
        """Pearson's χ²; over `df_resid` it is the overdispersion."""
        return float(self._by_member["chi2"].sum())

    def _explained(self, part: Part) -> dict[str, float]:
        terms = self._problem.terms(part, self._outcome.params)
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
        columns = {t.name: self._problem.series(t, self._outcome.params) for t in terms}
        return pd.DataFrame(columns)

    @property
    def age_effects(self) -> pd.DataFrame:
        """Ages × the levels and loadings: shared, as ``B``, or a member's, as ``male:alpha``."""
        return self._frame([term for term in self._problem.places if term.axis == "age"])

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        names = pd.Index(self.model.exog_names, dtype=object)
        return pd.Series(self._outcome.params, names, copy=True)

    @cached_property
    def _inference(self) -> Inference:
        params, observed = self._outcome.params, self.converged and self._outcome.method != "svd"
        covariance = covariance_of(self.model, params, observed)
        return Inference(self.model, params, int(self.df_model), self.scale, covariance)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. Those of Li-Lee's second step take its first as known."""
        return self._inference.bse

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._inference.tvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter being zero."""
        return self._inference.pvalues

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance before it is multiplied by `scale`."""
        return self._inference.normalized_cov_params

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the parameters' confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> res.conf_int().loc["male:alpha[65]"].round(2).tolist()
        [-3.78, -3.76]
        """
        return self._inference.conf_int(alpha)

    @described(CONTRASTS)
    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | np.ndarray:
        """Return the covariance of the parameters, or of the combinations in `r_matrix`.

        Returns
        -------
        DataFrame or ndarray
            Labelled if no argument is given.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> res.cov_params().shape
        (99, 99)
        """
        return self._inference.cov_params(r_matrix, column, scale, cov_p, other)

    @described(CONTRASTS)
    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str or array_like
            Hypotheses in the names of `params`, or a matrix of combinations that are each zero.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue`` and ``pvalue``.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> round(float(res.t_test("K[2012] = K[2011]").pvalue), 2)
        0.14
        """
        return self._inference.t_test(r_matrix, cov_p, use_t)

    @described(CONTRASTS)
    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as statsmodels does.

        Parameters
        ----------
        r_matrix : str or array_like
            Hypotheses in the names of `params`, or a matrix of combinations that are each zero.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> round(float(res.wald_test("K[2012] = K[2011], K[2011] = K[2010]").statistic))
        66
        """
        return self._inference.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    @cached_property
    def _score_products(self) -> np.ndarray:
        if self._problem.common:
            raise ValueError("Li-Lee's two steps have no one score; use its bootstrap instead.")
        scores = self.model.score_obs(self._outcome.params)
        return scores.T @ scores

    @property
    def covjhj(self) -> np.ndarray:
        """The sandwich covariance, under the constraints; `bsejhj` is its standard errors."""
        middle, bread = self._score_products, self.normalized_cov_params.to_numpy()
        return bread @ middle @ bread

    @property
    def covjac(self) -> np.ndarray:
        """The inverse outer product of the scores, under the constraints; see `bsejac` too."""
        root = constrained_root(self._score_products, self._inference.constraints)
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
        return self.model.predict(self._outcome.params)

    def get_prediction(self) -> NoReturn:
        """Not available: use `predict`, or a member's ``get_forecast`` for the future."""
        raise NotImplementedError("Use res.predict(), or res[name].get_forecast() for intervals.")

    def t_test_pairwise(self, term_name: str) -> NoReturn:
        """Not available: write the contrasts for `t_test`."""
        self._inference.t_test_pairwise(term_name)

    @described(BOOTSTRAP)
    def bootstrap(
        self,
        nrep: int = 1000,
        method: Resampling = "parametric",
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> GroupBootstrap:
        """Redraw all the deaths and refit, to carry the estimates' uncertainty into forecasts.

        Common data that Li-Lee was given are redrawn too, independently of the members'.

        Parameters
        ----------
        method : {"parametric", "residual"}
            Draw from the fitted distribution, or resample each member's deviance residuals.

        Returns
        -------
        GroupBootstrap
            It has the forecasting methods of a group.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> res.bootstrap(nrep=5, rng=0)
        <Bootstrap of CommonFactor on male, female: 5 parametric replicates, 0 failed>
        """
        return bootstrap_group(self, self._outcome.method, nrep, method, rng, n_jobs)

    @classmethod
    def load(cls, fname: PathOrBinaryFile) -> Saveable:
        """Open a saved fit; the same as `mortstat.load`.

        Parameters
        ----------
        fname : str, path or binary file
            What `save` wrote.

        Returns
        -------
        object
            Whatever was saved.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> res = ms.CommonFactor(both).fit()
        >>> res.save("group.pkl")
        >>> res.load("group.pkl").llf == res.llf
        True
        """
        return load(fname)

    def remove_data(self) -> NoReturn:
        """Not available: a fit needs its data to forecast."""
        self._inference.remove_data()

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
        params, curves = self._outcome.params, {}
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
        overdispersion = self.pearson_chi2 / self.df_resid if self.df_resid > 0 else np.nan
        facts = {
            "Populations": len(problem.parts),
            "Deaths": "Poisson",
            "Method": outcome.method,
            "Converged": "yes" if self.converged else "NO",
            "Covariance": self.cov_type + f", scaled by {self.scale:.3g}" * (self.scale != 1),
            "Cells used": self.nobs,
            "Free parameters (k)": self.df_model,
            "Log-likelihood": f"{self.llf:.2f}",
            "Deviance": f"{self.deviance:.2f}",
            "Pearson χ²/df": f"{overdispersion:.3f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
        }
        notes = [f"Not converged. {outcome.failure}"] * (not self.converged)
        notes += [f"ln m = {self.model.equation}", *notes_of(self.model, outcome.method)]
        notes += ["Explained: the share of the variation over time in log rates."]
        notes += [*self._indexes.notes(), *_lacking(self.model)]
        rows = range(problem.size) if full else problem.ends()
        if len(rows) < problem.size:
            notes.append(f"{len(rows)} of {problem.size} parameters shown; full=True lists all.")
        formats = {"Deviance": ".2f", "By B·K": ".3f", "Explained": ".3f"}
        tables = [
            facts_table(facts),
            frame_table(self._members_table(), formats),
            self._inference.table(alpha, rows),
        ]
        return Summary(title or f"{self.model.name} results: {listed(self.keys())}", tables, notes)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return (
            f"<{self.model.name} fit of {listed(list(self._problem.parts))}: {self.nobs:,} cells, "
            f"k={self.df_model}, llf={self.llf:.2f}{state}>"
        )

    def _refused(self) -> list[str]:
        scores = ["covjac", "covjhj", "bsejac", "bsejhj"] * bool(self._problem.common)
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
