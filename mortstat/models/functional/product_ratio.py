"""Hyndman, Booth and Yasmeen's model of several populations."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataWarning, warn
from mortstat.data.grid import extent
from mortstat.data.surface import require_data
from mortstat.forecast.group import Group
from mortstat.forecast.members import (
    about,
    named,
    require_same_groups,
    require_same_periods,
    shared_labels,
)
from mortstat.forecast.remaking import Resampling
from mortstat.models.functional.base import SETTINGS, CurveModel, CurveResults
from mortstat.models.gapc.summary import end_positions
from mortstat.models.groups.base import FittedGroup
from mortstat.projection.factors import Factors
from mortstat.resampling.replicates import Replicates


@described(SETTINGS)
class ProductRatio(CurveModel):
    """A `Functional` model of the populations' geometric mean, and one of each ratio to it.

    The ratios' scores are stationary, so the populations cannot drift apart. The two ratios of a
    pair are reciprocal, and have one set of scores.

    Parameters
    ----------
    group : dict of MortalityData
        At least two populations, by name. Only the ages and years that all have are used.

    References
    ----------
    Hyndman, R. J., Booth, H. and Yasmeen, F. (2013). Coherent mortality forecasting: the
    product-ratio method with functional time series models. Demography 50(1).

    Examples
    --------
    >>> ms.ProductRatio({sex: ms.datasets.load_denmark(sex) for sex in ("male", "female")})
    <ProductRatio model of order 6>
    """

    name = "ProductRatio"

    def __init__(self, group: Group, order: int = 6, weight: float | None = None) -> None:
        members, grids = named("group", group, "data"), {}
        for name, data in members.items():
            with about(name):
                grids[name] = require_data(data).grid
        require_same_periods(grids)
        require_same_groups(grids)
        ages, years = (shared_labels(grids, axis, 2).tolist() for axis in ("ages", "years"))
        for name, data in members.items():
            if data.grid.shape != (len(ages), len(years)):
                members[name] = data.select(ages=ages, years=years)
                warn(
                    "A ratio needs every member's rates, so {} is cut to ages {} in {}. Select "
                    "those to say so yourself.".format(name, *extent(members[name].grid)),
                    DataWarning,
                )
        self.mortality_data = members
        super().__init__(dict(members.items()), order, weight)

    def fit(self) -> ProductRatioResults:
        """Smooth each population's curves, and take the components of the product and the ratios.

        Returns
        -------
        ProductRatioResults

        Examples
        --------
        >>> both = {sex: ms.datasets.load_denmark(sex) for sex in ("male", "female")}
        >>> list(ms.ProductRatio(both, order=2).fit().period_index)
        ['K1', 'K2', 'male:kappa1', 'male:kappa2']
        """
        return ProductRatioResults(self, self._estimate())


class ProductRatioResults(CurveResults, FittedGroup):
    """The results of fitting `ProductRatio`; ``res[name]`` is one member's forecaster.

    Attributes
    ----------
    nobs : int
        The cells that were smoothed, over all members.
    converged : bool
        Whether the smoothing did.

    Examples
    --------
    >>> both = {sex: ms.datasets.load_denmark(sex) for sex in ("male", "female")}
    >>> ms.ProductRatio(both, order=1).fit()["female"].forecast(10).shape
    (99, 10)
    """

    _kind, _model = "product_ratio", ProductRatio

    def _rates(self, name: str) -> pd.DataFrame:
        return self._fits[name].problem.frame(self._fits[name].rate, self._parts.years)

    def _refused(self) -> list[str]:
        return ["aic", "bic"]

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> ProductRatioBootstrap:
        return ProductRatioBootstrap(self, self._replicates(plan, rng), plan.method)


class ProductRatioBootstrap(Replicates, FittedGroup):
    """Bootstrap replicates of a product-ratio fit, which forecast like the fit itself.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> ms.ProductRatio(both, order=1).fit().bootstrap(nrep=3, rng=0)
    <Bootstrap of ProductRatio: 3 parametric replicates, 0 failed>
    """

    _kind = "product_ratio_bootstrap"

    @property
    def converged(self) -> bool:  # type: ignore[override]
        """Whether the original fit did."""
        return self.results.converged

    @cached_property
    def _factors(self) -> Factors:
        parts = self.results._parts
        own = zip(
            parts.problems.items(), np.split(self._good, len(parts.group), axis=1), strict=True
        )
        terms = {n: p.predictor.split(p.coordinates.theta(each)) for (n, p), each in own}
        values = parts.scores({name: each.kappa for name, each in terms.items()})
        return self.results._factors.replicated(terms, values)

    def _rates(self, name: str) -> pd.DataFrame:
        return self.results._rates(name)

    def _refused(self) -> list[str]:
        return self.results._refused()

    def _shown(self) -> list[int]:
        problems = enumerate(self.results._parts.problems.values())
        return [i * p.coordinates.size + end for i, p in problems for end in end_positions(p)]
