"""statsmodels' ARIMA and VARMAX, made to keep their settings in `extend`, `append` and `apply`.

This module imports statsmodels.tsa, which is slow, so it is imported on first use.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.arima import model as arima
from statsmodels.tsa.statespace import varmax

from mortstat.base.errors import recorded_warnings


class ARIMAResults(arima.ARIMAResults):
    def extend(self, endog: ArrayLike, exog: ArrayLike | None = None, **kwargs: Any) -> Any:
        kwargs.setdefault("trend_offset", self.model.trend_offset + self.nobs)
        return super().extend(endog, exog=exog, **kwargs)

    def append(self, *args: Any, **kwargs: Any) -> Any:
        # After `extend`, the first state is all that is left of the earlier years.
        return super().append(*args, **{"initialization": self.model.initialization} | kwargs)


class ARIMA(arima.ARIMA):
    def start_from(self, variance: float) -> None:
        """Give the unknown first levels this variance, and never take the filter as settled."""
        self._first_variance = variance
        self.initialize_default(approximate_diffuse_variance=variance)
        self.ssm.tolerance = 0

    def clone(self, endog: ArrayLike, exog: ArrayLike | None = None, **kwargs: Any) -> ARIMA:
        first_state = kwargs.pop("initialization", None)
        model = super().clone(endog, exog=exog, **kwargs)
        # statsmodels forgets the offset, and would restart the trend in every forecast.
        model.trend_offset = kwargs.get("trend_offset", self.trend_offset)
        model.start_from(self._first_variance)
        if first_state is not None:
            model.ssm.initialization = first_state
        return model

    @property
    def _res_classes(self) -> dict[str, tuple[type, type]]:
        return {"fit": (ARIMAResults, arima.ARIMAResultsWrapper)}


class VARMAX(varmax.VARMAX):
    def clone(self, endog: ArrayLike, exog: ArrayLike | None = None, **kwargs: Any) -> VARMAX:
        if not isinstance(endog, pd.DataFrame):  # The fixed parameters are known by these names.
            endog = pd.DataFrame(np.asarray(endog), columns=self.endog_names)
        with recorded_warnings():  # of every mixed process, though nothing is estimated
            return super().clone(endog, exog=exog, **kwargs)
