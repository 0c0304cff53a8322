"""What one series does to another: impulse responses and Granger causality."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from mortstat.base import canvas, checks, text
from mortstat.dynamics import varma
from mortstat.dynamics.estimators.estimate import Estimate

if TYPE_CHECKING:
    from statsmodels.tsa.vector_ar.hypothesis_test_results import CausalityTestResults

Chosen: TypeAlias = Hashable | Sequence[Hashable]

_NUDGE = 1e-4  # standard errors


def _responses(fit: Estimate, params: np.ndarray, steps: int, orth: bool, sums: int) -> np.ndarray:
    """The moving-average matrices of the differences, cumulated `sums` times."""
    _, ar, ma, sigma = fit.unpack(params)
    found = np.zeros((steps + 1, *sigma.shape))
    found[0], found[1 : len(ma) + 1] = np.eye(len(sigma)), ma[:steps]
    for step in range(1, steps + 1):
        found[step] += sum(lag @ found[step - i] for i, lag in enumerate(ar[:step], 1))
    for _ in range(sums):
        found = found.cumsum(axis=0)
    if not orth:
        return found
    if np.isnan(varma.log_determinant(sigma)):
        raise ValueError("The covariance is singular, so shocks cannot be orthogonalised.")
    return found @ np.linalg.cholesky(sigma)


class ImpulseResponses:
    """The effects of one shock, from ``irf``, under the names of statsmodels' VAR.

    Each array is (steps + 1) × k × k, and ``[h, i, j]`` is the effect on series i, h steps later,
    of a shock to series j. A plain shock is 1. An orthogonalised one is a column of the Cholesky
    factor of the covariance, so it depends on the order of the series.

    Examples
    --------
    >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> res.fit_dynamics(period=(1, 1, 0)).period.irf(10).cum_effects[10, 0].round(2).tolist()
    [0.83, -3.95]
    """

    def __init__(self, fits: Sequence[Estimate], steps: int) -> None:
        self._fits, self._steps = fits, checks.integer("steps", steps, 1)
        self._series = [name for fit in fits for name in fit.sample.names]
        checks.memory(8 * self._steps * len(self._series) ** 2, "steps")

    def _found(self, orth: bool, sums: int | None, errors: bool = False) -> np.ndarray:
        """The responses or their standard errors; no `sums` means those of the levels."""
        parts = []
        for fit in self._fits:
            how = self._steps, checks.flag("orth", orth), fit.spec.d if sums is None else sums
            parts.append(_responses(fit, fit.params, *how))
            if errors:
                moved = fit.params + _NUDGE * varma.square_root(fit.cov).T
                squares = sum((_responses(fit, each, *how) - parts[-1]) ** 2 for each in moved)
                parts[-1] = np.sqrt(squares) / _NUDGE
        return np.array([linalg.block_diag(*each) for each in zip(*parts, strict=True)])

    @property
    def irfs(self) -> np.ndarray:
        """The effects of plain shocks on the d-th differences."""
        return self._found(False, 0)

    @property
    def orth_irfs(self) -> np.ndarray:
        """The effects of orthogonalised shocks on the d-th differences."""
        return self._found(True, 0)

    @property
    def cum_effects(self) -> np.ndarray:
        """The running sums of `irfs`: if d is 1, the effects on the levels."""
        return self._found(False, 1)

    @property
    def orth_cum_effects(self) -> np.ndarray:
        """The running sums of `orth_irfs`."""
        return self._found(True, 1)

    def stderr(self, orth: bool = False, *, cumulative: bool = False) -> np.ndarray:
        """Return the standard errors of `irfs`, by the delta method.

        Parameters
        ----------
        orth, cumulative : bool
            Give those of the orthogonalised effects, and of the running sums.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.fit_dynamics(period=(1, 1, 0)).period.irf(10).stderr()[1, 0].round(2).tolist()
        [0.16, 3.36]
        """
        return self._found(orth, int(checks.flag("cumulative", cumulative)), errors=True)

    def plot(
        self, orth: bool = False, *, alpha: float = 0.05, ax: canvas.AxesLike = None
    ) -> canvas.Figure:
        """Draw the effects on the levels of the series, with pointwise intervals.

        Parameters
        ----------
        orth : bool
            Orthogonalise the shocks.
        alpha : float
            One minus the level of the intervals.
        ax : array of Axes, optional
            k × k axes to draw on.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> figure = res.fit_dynamics(period=(1, 1, 0)).period.irf(10).plot(orth=True)
        """
        k, effects, steps = len(self._series), self._found(orth, None), range(self._steps + 1)
        margins = -ndtri(checks.probability("alpha", alpha) / 2) * self._found(orth, None, True)
        figure, axes = canvas.panels(ax, k * k, columns=k, sharex=True)
        for (i, j), panel in zip(np.ndindex(k, k), axes, strict=True):
            effect, margin, color = effects[:, i, j], margins[:, i, j], canvas.COLORS[0]
            panel.axhline(0, color="0.6", linewidth=0.8)
            panel.fill_between(
                steps, effect - margin, effect + margin, color=color, alpha=0.2, lw=0
            )
            panel.plot(steps, effect, color=color)
            title = f"Shock to {self._series[j]} → level of {self._series[i]}"
            panel.set_title(text.figure_text(title), fontsize="medium")
            panel.set_xlabel("Steps after the shock" if i == k - 1 else "")
        return figure

    def __repr__(self) -> str:
        return f"<ImpulseResponses of {', '.join(map(str, self._series))}: {self._steps} steps>"


def _places(argument: str, chosen: Chosen, names: list[Hashable]) -> list[int]:
    places = {key: place for keys in (range(len(names)), names) for place, key in enumerate(keys)}
    listed = chosen if isinstance(chosen, list | tuple) else [chosen]
    if not all(each in places for each in listed):
        raise ValueError(f"{argument} must be among {names} or their positions, not {chosen!r}.")
    return sorted({places[each] for each in listed})


def granger(
    fit: Estimate, caused: Chosen, causing: Chosen | None, kind: str, signif: float
) -> CausalityTestResults:
    """Wald's test that no lag of `causing` is in the equations of `caused`."""
    from scipy import stats
    from statsmodels.tsa.vector_ar.hypothesis_test_results import CausalityTestResults

    checks.choice("kind", kind, ("f", "wald"))
    names, params = list(fit.sample.names), fit.params
    if len(names) < 2 or fit.spec.q or not fit.spec.p:
        raise ValueError(
            "Granger causality needs one autoregression of several series, without MA terms. "
            "Fit one, such as period=(1, 1, 0)."
        )
    rows = _places("caused", caused, names)
    others = [place for place in range(len(names)) if place not in rows]
    columns = others if causing is None else _places("causing", causing, names)
    if not (rows and columns) or set(rows) & set(columns):
        raise ValueError("caused and causing must each name some series, and none in common.")
    # The lags are linear in the parameters. In standard errors, no series' units swamp another's.
    errors = np.sqrt(fit.cov.diagonal())
    moved = np.array([fit.unpack(each).ar for each in params + np.diag(errors)])
    slopes = (moved - fit.unpack(params).ar)[:, :, rows][..., columns].reshape(len(params), -1)
    if not slopes.any():
        raise ValueError(
            "This process has none of those lags, so there is nothing to test. Fit one with all "
            "of them, such as period=(1, 1, 0) without prune."
        )
    slopes = slopes[:, slopes.any(axis=0)]
    tested = linalg.orth(slopes / np.linalg.norm(slopes, axis=0), 1e-9).T / errors
    values, count = tested @ params, len(tested)
    statistic = float(values @ np.linalg.solve(tested @ fit.cov @ tested.T, values))
    df: int | tuple[int, float] = count
    null = stats.chi2(count)
    if kind == "f":
        df = count, round(fit.df_resid.sum())
        statistic, null = statistic / count, stats.f(*df)
    labels = ([str(names[place]) for place in each] for each in (columns, rows))
    critical = null.isf(checks.probability("signif", signif))
    return CausalityTestResults(
        *labels, statistic, critical, null.sf(statistic), df, signif, "granger", kind
    )
