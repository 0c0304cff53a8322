"""What a development-factor model is made of, apart from its statsmodels face."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mortstat.data.surface import MortalityData
from mortstat.models.development import lexis
from mortstat.models.development.factors import Increments


@dataclass(frozen=True, eq=False)
class Regression:
    """The weighted factors, and the effects that explain them.

    `threshold` is that of the detector, and None if the effects were supplied.
    """

    data: MortalityData
    factors: Increments
    effects: list[lexis.Effect]
    threshold: float | None
    block_length: int

    @cached_property
    def endog(self) -> np.ndarray:
        return self.factors.weighted[self.factors.used]

    @cached_property
    def design(self) -> sparse.csc_matrix:
        return lexis.design(self.factors.plane, self.effects)

    @cached_property
    def regressors(self) -> sparse.csr_matrix:
        used = self.factors.used
        return sparse.diags(self.factors.weights[used]) @ self.design.tocsr()[used.ravel()]

    @cached_property
    def products(self) -> np.ndarray:
        return (self.regressors.T @ self.regressors).toarray()

    def resid(self, params: np.ndarray) -> np.ndarray:
        """The weighted residuals; the last parameter is their standard deviation."""
        return self.endog - self.regressors @ params[:-1]
