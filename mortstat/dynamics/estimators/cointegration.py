"""Cointegrated series: Johansen's test and the error-correction model, through statsmodels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from mortstat.base import checks
from mortstat.base.errors import recorded_warnings
from mortstat.dynamics import varma
from mortstat.dynamics.estimators.levels import InLevels, require_years
from mortstat.dynamics.sample import Sample, interpolate

if TYPE_CHECKING:
    from statsmodels.tsa.vector_ar.vecm import CointRankResults

_MOST_TABULATED = 12


def _check(sample: Sample, lags: int) -> None:
    k, lags = len(sample.names), checks.integer("lags", lags, 1)
    require_years(sample, lags + 1, k * (lags + 2) + 2, "cointegration")
    changes = np.diff(interpolate(sample.values[sample.span]), axis=0)
    if k < 2 or np.isnan(varma.log_determinant(np.cov(changes.T))):
        raise ValueError(
            "Cointegration needs at least two indexes, none of them a combination of the others. "
            "Use the default process."
        )


def johansen(sample: Sample, lags: int, alpha: float = 0.05) -> CointRankResults:
    """The trace test with an unrestricted constant. Gaps are bridged by straight lines."""
    from statsmodels.tsa.vector_ar.vecm import select_coint_rank

    if len(sample.names) > _MOST_TABULATED:
        raise ValueError(
            f"Johansen's test has critical values for up to {_MOST_TABULATED} indexes, and there "
            f"are {len(sample.names)}. Use fewer populations, or give fit_dynamics a rank."
        )
    if alpha not in (0.1, 0.05, 0.01):
        raise ValueError(f"Johansen's test is tabulated for alpha=0.1, 0.05 and 0.01, not {alpha}.")
    _check(sample, lags)
    values = interpolate(sample.values[sample.span])
    with recorded_warnings():  # some numpy versions give its real eigenvalues a complex type
        return select_coint_rank(values / sample.scale(1), 0, int(lags), "trace", alpha)


def _relations(sample: Sample, rank: int, lags: int) -> np.ndarray:
    """k × rank, from statsmodels' VECM. A dummy takes out each equation that touches a gap."""
    from statsmodels.tsa.vector_ar.vecm import VECM

    values, scale = sample.values[sample.span], sample.scale(1)
    touched = np.setdiff1d(np.arange(lags + 1, len(values)), varma.lagged(values, lags + 1)[0])
    dummies = np.eye(len(values))[:, touched] if len(touched) else None
    model = VECM(
        interpolate(values) / scale, dummies, k_ar_diff=lags, coint_rank=rank, deterministic="co"
    )
    with recorded_warnings():
        return np.real(model.fit().beta) / scale[:, None] * scale[:rank]


class ErrorCorrection(InLevels):
    """Δy(t) = c + α β′y(t−1) + Γ1 Δy(t−1) + … + e(t), where β has `rank` columns."""

    def __init__(self, sample: Sample, rank: int, lags: int) -> None:
        _check(sample, lags)
        if checks.integer("rank", rank, 0) >= (k := len(sample.names)):
            raise ValueError(f"rank must be below the number of indexes, {k}, not {rank}.")
        self.rank, self.lags = rank, lags = int(rank), int(lags)
        self.relations = _relations(sample, rank, lags) if rank else np.empty((k, 0))
        size = k * (lags + 1)
        changes = np.eye(k * lags, size) - np.eye(k * lags, size, k)
        basis = block_diag(1, np.vstack([self.relations.T @ np.eye(k, size), changes]))
        spec = varma.Structure.full((lags + 1, 0, 0), "mle", k)
        super().__init__(
            sample, spec, np.eye(k, 1 + size, 1), basis, np.ones((k, len(basis)), bool)
        )
        self.settings, self.unlisted = {"rank": rank, "lags": lags}, rank * (k - rank)
        self.coefficient_names = names = []
        for own in sample.names:
            names += [f"const[{own}]", *(f"alpha.ec{r + 1}[{own}]" for r in range(rank))]
            names += [f"gamma.L{i + 1}[{own},{each}]" for i in range(lags) for each in sample.names]

    @property
    def title(self) -> str:
        return f"VECM(rank {self.rank}, {self.lags} {'lags' if self.lags > 1 else 'lag'})"

    @property
    def lag_count(self) -> int:
        """Those of α and Γ. The relations converge too quickly to count."""
        return self.spec.k * (self.rank + self.spec.k * self.lags)

    @property
    def df_resid(self) -> np.ndarray:
        return self.nobs - self.mask.sum(axis=1)

    @property
    def _radius(self) -> float:
        return max(float(varma.radius(self.parameters.ar)), 1.0)

    def notes(self) -> list[str]:
        notes = []
        for number, relation in enumerate(self.relations.T, 1):
            pairs = zip(relation, self.sample.names, strict=True)
            terms = (f"{weight:+.4g} {name}" for weight, name in pairs if abs(weight) > 1e-10)
            notes.append(f"ec{number} = {' '.join(terms)}.")
        if notes:
            notes.append("Standard errors take these relations as known.")
        if self.explosive:
            notes.append("The process is explosive.")
        return notes

    @property
    def explosive(self) -> bool:
        return self._radius > 1 + 1e-6

    def tamed(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return drawn, varma.radius(self.parameters_at(drawn).ar) > self._radius + 1e-6
