"""What makes a model on a grid of cells a GenericLikelihoodModel."""

from __future__ import annotations

from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import (
    GenericLikelihoodModel,
)

from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.saving import State
from mortstat.data.surface import MortalityData
from mortstat.forecast.remaking import Changes, Populations

FITTING = """
full_output, skip_hessian : bool
    Accepted as in statsmodels. ``mle_retvals`` is always filled, and the covariance is computed
    on first use.
callback : callable, optional
    Called with the parameters after each step.
retall : bool
    Keep the parameters of each step in ``mle_retvals["allvecs"]``.
use_t : bool, optional
    Use Student's t in place of the normal distribution.
"""

LIKELIHOOD = """
params : array_like
    A value for each parameter, in the order of a fit's `params`.
"""


# What statsmodels gives every model, and needs fixed parameters or a design matrix for.
_UNUSABLE = ("expandparams", "hessian_factor", "reduceparams")

MODELS: dict[str, type[SurfaceModel]] = {}


class SurfaceModel(GenericLikelihoodModel):
    """A likelihood over the cells of a surface.

    There is no `exog`: a design matrix would cost rank computations and miscount k. statsmodels
    keeps its own bookkeeping in `data`, so the surface is `mortality_data`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("mortstat."):
            MODELS[cls.__name__] = cls

    def __init__(self, data: MortalityData, name: str, endog: np.ndarray, names: list[str]) -> None:
        super().__init__(endog)
        self.mortality_data = data
        self.name = name
        self.nparams = len(names)
        self.data.xnames = names
        self.data.ynames = name

    def _state(self) -> State:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: State) -> tuple[Self, Any]:
        """The model, and the plain problem that it is the face of."""
        raise NotImplementedError

    def _for_data(self, data: Populations, changes: Changes) -> Self:
        """The same model on other data."""
        raise NotImplementedError

    @property
    def _years(self) -> np.ndarray:
        return self.mortality_data.grid.years

    @described(LIKELIHOOD)
    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> res.model.loglike(res.params) > res.model.loglike(0.99 * res.params)
        True
        """
        return float(self.loglikeobs(params).sum())

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the formulas of a mortality model are the age terms of `GAPC`."""
        raise NotImplementedError('Write the age terms as formulas: GAPC(data, period="1 + age").')

    def _checked(self, params: ArrayLike) -> np.ndarray:
        values = np.asarray(params, dtype=float)
        if values.shape != (self.nparams,):
            raise ValueError(f"{self.name} has {self.nparams} parameters, not {values.size}.")
        return values

    def _start(self, start_params: ArrayLike | None) -> np.ndarray | None:
        start = None if start_params is None else self._checked(start_params)
        if start is not None and not np.isfinite(start).all():
            raise ValueError("start_params has missing or infinite values.")
        return start

    def __repr__(self) -> str:
        return f"<{self.name} model of {self.mortality_data!r}>"

    def __dir__(self) -> list[str]:
        return offered(self, _UNUSABLE)
