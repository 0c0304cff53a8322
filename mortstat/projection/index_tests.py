"""The tests that fits and groups offer on their period indexes."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from mortstat.base.docstrings import described
from mortstat.dynamics.diagnostics.breaks import MOST_BREAKS, TRIM, Breaks
from mortstat.forecast.dynamics_options import DYNAMICS, DynamicsOptions, Years
from mortstat.projection.factors import Factors


class IndexTests:
    """A subclass supplies `_factors`."""

    @property
    def _factors(self) -> Factors:
        raise NotImplementedError

    @described(DYNAMICS)
    def unit_roots(
        self,
        trend: Literal["c", "ct"] = "ct",
        lags: int | None = None,
        *,
        diff: int = 0,
        outliers: Years | Literal["auto"] | None = None,
    ) -> pd.DataFrame:
        """Test each period index for a unit root.

        ADF and Zivot-Andrews have a unit root as their null, and the latter allows one break
        under its alternative. KPSS has stationarity as its null; its p-values stop at 0.01 and 0.1.

        Parameters
        ----------
        trend : {"ct", "c"}
            Whether the index would be stationary around a line, or around a constant.
            Zivot-Andrews always has a line: "c" breaks its level, and "ct" its slope too.
        lags : int, optional
            By default the cube root of the years for KPSS, and the lowest BIC up to that for the
            others.
        diff : int
            How often the indexes are differenced first.

        Returns
        -------
        DataFrame
            A row for each index and test, with ``statistic``, ``p_value`` and ``lags``. The tests
            use each index's longest run of years without a gap, named in ``attrs["years"]``.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.unit_roots().loc["kappa1", "p_value"].round(2).to_dict()
        {'ADF': 0.99, 'KPSS': 0.01, 'Zivot-Andrews': 0.24}
        """
        return self._factors.unit_roots(DynamicsOptions(outliers=outliers), trend, lags, diff)

    @described(DYNAMICS)
    def test_breaks(
        self,
        index: str | None = None,
        max_breaks: int = MOST_BREAKS,
        trim: float = TRIM,
        *,
        outliers: Years | Literal["auto"] | None = None,
    ) -> Breaks:
        """Find changes in the drift of a period index, as Bai and Perron (2003) do.

        Parameters
        ----------
        index : str, optional
            A column of `period_index`; by default the first, such as ``"kappa1"``.
        max_breaks : int
            The most breaks to look for.
        trim : float
            The least share of the yearly changes that a regime has.

        Returns
        -------
        Breaks
            Give its ``breaks`` to ``fit_dynamics`` to forecast from the last regime.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.test_breaks().breaks
        [1996]
        """
        options = DynamicsOptions(outliers=outliers)
        return self._factors.test_breaks(options, index, max_breaks, trim)
