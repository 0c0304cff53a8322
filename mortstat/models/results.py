"""What makes a fit a statsmodels one, for one population and for a group alike."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
from statsmodels.base.model import GenericLikelihoodModelResults

from mortstat.base.completion import offered
from mortstat.base.inference import Inference
from mortstat.base.saving import PathOrBinaryFile, Saveable, State, load
from mortstat.base.tables import Summarised
from mortstat.data.surface import MortalityData
from mortstat.estimation.replicates import Redraw
from mortstat.fitting.covariance import CovarianceOptions
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.options import Name
from mortstat.forecast.remaking import Changes, Populations
from mortstat.models.surface import MODELS, SurfaceModel

SUMMARY = """
yname : str, optional
    A name for the deaths, shown as the dependent variable.
xname : list of str, optional
    Names to show for the parameters, one for each of `params`.
title : str, optional
    Replaces the title.
alpha : float
    One minus the level of the confidence intervals.
full : bool
    List every parameter. By default each term shows its first and last, to fit a screen.
"""


class LikelihoodResults(
    Forecasting[Any], Inference, Saveable, Summarised, GenericLikelihoodModelResults
):
    """Labelled estimates, with a covariance that is computed on first use.

    A subclass supplies `_covariance`, its futures, `summary` and the state for saving. `df_model`
    is the number of free parameters, or their effective number: the k of the information criteria.
    Its specification is its `model`, its `_fit_keywords` and its `_usual` dynamics.
    """

    _usual = DynamicsOptions()

    def __init__(self, model: SurfaceModel, params: np.ndarray, k: float, converged: bool) -> None:
        # The stock constructor insists that k is len(params), and inverts the Hessian at once.
        self.model = model
        self.endog, self.exog = model.endog, None
        self._params = model._checked(params)
        self.converged = converged
        self.nobs = len(model.endog)
        self.k_constant = 0
        self.df_model = model.df_model = k
        self.df_resid = model.df_resid = self.nobs - k
        self.scale = 1.0
        self.use_t = False
        self.cov_type = "nonrobust"
        self._cache: dict[str, Any] = {}

    def _set_covariance(self, options: CovarianceOptions) -> None:
        self._options, self.cov_type, self.use_t = options, options.cov_type, options.use_t
        scale = options.scale
        corrected = self.cov_type in ("HC1", "cluster")
        if (isinstance(scale, str) or corrected or self.use_t) and self.df_resid < 1:
            raise ValueError("The model fits every cell, so no degrees of freedom are left over.")
        if isinstance(scale, str):
            self.scale = (
                self.deviance if scale.lower() == "dev" else self.pearson_chi2
            ) / self.df_resid
        elif scale is not None:
            self.scale = float(scale)

    def _fit_keywords(self) -> State:
        """What the model's ``fit`` was given."""
        raise NotImplementedError

    def _carried(self, changes: Changes) -> DynamicsOptions:
        """The options that a refit forecasts with by default."""
        return self._factors.carried(changes)

    def _fitted_to(self, model: SurfaceModel, changes: Changes) -> Self:
        usual, results = self._carried(changes), model.fit(**self._fit_keywords())
        results._usual = usual.within(results.model._years)
        return results

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        return self._fitted_to(self.model._for_data(data, changes), changes)

    def _counted(self) -> dict[Name, CountedCells]:
        """The deaths that each population's likelihood is of; none if it is not one of deaths."""
        return {}

    def _model_state(self) -> State:
        """A user's own subclass is saved as the mortstat class that it came from."""
        ours = next(each for each in type(self.model).__mro__ if each in MODELS.values())
        return {"class": ours.__name__, **self.model._state()}

    @staticmethod
    def _restored_model(state: State) -> Any:
        """The model of a fit's state, and the plain problem that it is the face of."""
        model, problem = MODELS[state["model"]["class"]]._restore(state["model"])
        if model.exog_names != state.get("names", model.exog_names):
            raise ValueError("The saved parameters do not match the saved model and data.")
        return model, problem

    @cached_property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self.model.loglike(self._params))

    @property
    def aic(self) -> float:
        """−2·llf + 2k."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """−2·llf + k·ln(nobs); lower is better."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_model)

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
        """
        return load(fname)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: write the contrasts for `t_test`."""
        raise NotImplementedError("There are no formula terms to pair; name parameters in t_test.")

    def remove_data(self) -> NoReturn:
        """Not available: a fit needs its data to forecast."""
        raise NotImplementedError("A mortality fit needs its data, which are small, to forecast.")

    def _likelihood_facts(self, family: str, size: dict[str, object]) -> dict[str, object]:
        """The summary's facts on a likelihood of death counts."""
        overdispersion = self.pearson_chi2 / self.df_resid if self.df_resid > 1e-6 else np.nan
        scaled = "" if self.scale == 1 else f", scaled by {self.scale:.3g}"
        return {
            "Deaths": family,
            "Method": self.mle_settings["optimizer"],
            "Converged": "yes" if self.converged else "NO",
            "Covariance": self.cov_type + scaled,
            "Cells used": self.nobs,
            **size,
            "Log-likelihood": f"{self.llf:.2f}",
            "Deviance": f"{self.deviance:.2f}",
            "Pearson χ²/df": f"{overdispersion:.3f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
        }

    def _title(self) -> str:
        return f"{self.model.name} fit"

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return (
            f"<{self._title()}: {self.nobs:,} cells, k={round(self.df_model, 2)}, "
            f"llf={self.llf:.2f}{state}>"
        )


class SurfaceResults(LikelihoodResults, Forecaster):
    """The fit of one population."""

    def __dir__(self) -> list[str]:
        return offered(self, ["get_nlfun"])


def redrawn_data(data: MortalityData, redraw: Redraw, rng: np.random.Generator) -> MortalityData:
    """The data with other deaths in the cells of the likelihood."""
    deaths = data.deaths.mask(redraw.likelihood.exposed, redraw.deaths(1, rng)[0])
    return MortalityData(deaths, data.central_exposures)


def counted_cells(fit: object) -> dict[Name, CountedCells]:
    """The deaths that a fit's likelihood is of, by population; none if it has no such thing."""
    return getattr(fit, "_counted", dict)()
