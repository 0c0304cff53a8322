"""The models of the literature, each a declaration of its terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described, spelled_out
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData, require_data
from mortstat.estimation.predictor import AgeFunction
from mortstat.fitting.declaration import Declaration, Term, declare
from mortstat.fitting.sample import Counting
from mortstat.fitting.smoothness import Amount, amounts
from mortstat.models.gapc.model import GAPC, MODEL, CohortConstraint, Family, Link

# A cohort index whose trend the constraints leave in place is differenced once.
_TRENDING = (1, 1, 0)


class CountKeywords(TypedDict, total=False):
    family: Family
    link: Link | None
    weights: Labelled | None
    clip: int
    offset: Labelled | None
    exog: pd.DataFrame | pd.Series | None


class _CohortKeywords(CountKeywords, total=False):
    cohort_constraint: CohortConstraint


_DEFAULTS = {"family": "poisson", "clip": 0, "cohort_constraint": "cells"}


@described(MODEL)
class NamedModel(GAPC):
    """A model whose terms are given by its `_declare(x)`, for the mean ages x of the data.

    Examples
    --------
    >>> from mortstat.extending import NamedModel, declare
    >>> class AgePeriod(NamedModel):
    ...     def _declare(self, x):
    ...         return declare("AgePeriod", x, static=True, period={"1": 1}, cohort=False)
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> AgePeriod(data).fit().df_model
    68
    """

    _default_link = "log"

    @spelled_out(_CohortKeywords, **_DEFAULTS)
    def __init__(self, data: MortalityData, **keywords: Unpack[_CohortKeywords]) -> None:
        given: dict[str, Any] = {**keywords, "link": keywords.get("link") or self._default_link}
        constraint = given.pop("cohort_constraint", "cells")
        self._build(data, Counting(**given), constraint)


@described(MODEL)
class LeeCarter(NamedModel):
    """The Lee-Carter model (M1): ln m = α(x) + Σ β_i(x) κ_i(t).

    α is the level of mortality at age x, κ its course over the years t, and β how strongly each age
    follows κ. The constraints are Σβ = 1 and Σκ = 0 for each factor.

    Parameters
    ----------
    factors : int
        The number of β·κ terms. Several are made orthogonal, the largest first.
    normalization : {"sum", "last"}
        Whether κ sums to zero or is zero in the last year. The fitted rates are the same.
    smoothing : float, "bic" or "reml", optional
        λ in the penalty λ‖Δ²β‖² that is added to the deviance, or the criterion that chooses it.
        It needs one factor.

    References
    ----------
    Lee, R. D. and Carter, L. R. (1992). Modeling and forecasting U.S. mortality. Journal of the
    American Statistical Association 87, 659–671.

    Brouhns, N., Denuit, M. and Vermunt, J. K. (2002). A Poisson log-bilinear regression approach to
    the construction of projected lifetables. Insurance: Mathematics and Economics 31, 373–393.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.LeeCarter(data).fit()
    >>> res.period_index.loc[[1974, 2012], "kappa1"].round(1).tolist()
    [4.8, -11.1]
    >>> round(res.life_expectancy(65), 1)
    18.4
    """

    @spelled_out(CountKeywords, **_DEFAULTS)
    def __init__(
        self,
        data: MortalityData,
        factors: int = 1,
        *,
        normalization: Literal["sum", "last"] = "sum",
        smoothing: Amount | None = None,
        **keywords: Unpack[CountKeywords],
    ) -> None:
        require_data(data)
        self._settings = {
            "factors": checks.integer("factors", factors, 1),
            "anchor": checks.choice("normalization", normalization, ("sum", "last")),
            "smoothing": {} if smoothing is None else amounts({"beta": smoothing}),
        }
        if smoothing and factors > 1:
            raise ValueError(
                "smoothing needs factors=1: several loadings can be mixed in any way without "
                "changing the fit, and a penalty would pick the mixture."
            )
        super().__init__(data, **keywords)

    def _declare(self, x: np.ndarray) -> Declaration:
        if (factors := self._given["factors"]) > len(x):
            raise ValueError(f"factors={factors} is more than the {len(x)} ages can carry.")
        name = "LeeCarter" if factors == 1 else f"LeeCarter({factors})"
        terms = declare(name, x, True, dict.fromkeys(range(factors)), None)
        terms = replace(
            terms, anchor=self._given["anchor"], smoothing=self._given.get("smoothing", {})
        )
        if any(terms.smoothing.values()):
            return replace(terms, name="LeeCarter(smooth)", penalties={"beta": 2})
        return terms


@described(MODEL)
class RenshawHaberman(NamedModel):
    """Lee-Carter with a cohort index: ln m = α(x) + β_1(x) κ(t) + β_0(x) γ(t − x).

    The constraints are Σβ_1 = 1, Σκ = 0 and Σγ = 0, and Σβ_0 = 1 if that is estimated. The
    likelihood has ridges, so ``fit`` climbs from several starts and keeps the best maximum.

    Parameters
    ----------
    cohort_loading : {"constant", "free"}
        β_0 is 1 (H1) or estimated (M2).
    cohort_trend : bool
        False adds Hunt and Villegas' constraint that γ has no linear trend. That removes the
        ridge, one parameter, and a little of the fit.

    References
    ----------
    Renshaw, A. E. and Haberman, S. (2006). A cohort-based extension to the Lee-Carter model for
    mortality reduction factors. Insurance: Mathematics and Economics 38, 556–570.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.RenshawHaberman(data, cohort_trend=False, clip=3).fit()
    >>> res.converged, res.df_model
    (True, 157)
    """

    @spelled_out(_CohortKeywords, **_DEFAULTS)
    def __init__(
        self,
        data: MortalityData,
        cohort_loading: Literal["constant", "free"] = "constant",
        *,
        cohort_trend: bool = True,
        **keywords: Unpack[_CohortKeywords],
    ) -> None:
        require_data(data)
        self._settings = {
            "free": checks.choice("cohort_loading", cohort_loading, ("constant", "free")) == "free",
            "trendless": not checks.flag("cohort_trend", cohort_trend),
        }
        super().__init__(data, **keywords)

    def _declare(self, x: np.ndarray) -> Declaration:
        free, trendless = self._given["free"], self._given["trendless"]
        variants = ", ".join(word for word, on in (("free", free), ("no trend", trendless)) if on)
        name = f"RenshawHaberman({variants})" if variants else "RenshawHaberman"
        terms = declare(name, x, True, True, {"1": None if free else 1})
        return replace(terms, cohort_order=_TRENDING, trendless=trendless)


@described(MODEL)
class APC(NamedModel):
    """The age-period-cohort model (M3): ln m = α(x) + κ(t) + γ(t − x).

    With x the age, t the year and c = t − x the year of birth, the constraints are Σκ = 0 and
    Σγ = Σcγ = 0.

    References
    ----------
    Cairns, A. J. G. and others (2009). A quantitative comparison of stochastic mortality models
    using data from England and Wales and the United States. North American Actuarial Journal 13,
    1–35.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.APC(data, clip=3).fit()
    >>> res.cohort_index.loc[[1919, 1920]].round(3).tolist()
    [0.046, 0.101]
    """

    def _declare(self, x: np.ndarray) -> Declaration:
        return replace(declare("APC", x, True, {"1": 1}, True), cohort_order=_TRENDING)


@described(MODEL)
class Plat(NamedModel):
    """Plat's model: ln m = α(x) + κ_1(t) + (x̄ − x) κ_2(t) + (x̄ − x)⁺ κ_3(t) + γ(t − x).

    x̄ is the mean age, and (x̄ − x)⁺ is zero above it. With c = t − x the year of birth, the
    constraints are Σκ = 0 for each index and Σγ = Σcγ = Σc²γ = 0.

    References
    ----------
    Plat, R. (2009). On stochastic mortality modeling. Insurance: Mathematics and Economics 45,
    393–404.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.Plat(data, clip=3).fit()
    >>> list(res.period_index)
    ['kappa1', 'kappa2', 'kappa3']
    """

    def _declare(self, x: np.ndarray) -> Declaration:
        below = f"{x.mean():g} − x"
        period = {"1": 1, f"({below})": x.mean() - x, f"max({below}, 0)": (x.mean() - x).clip(0)}
        return declare("Plat", x, True, period, True)


def _level_and_slope(x: np.ndarray) -> dict[str, Any]:
    mean = x.sum() / len(x)
    return {"1": 1, f"(x − {mean:g})": x - mean}


@described(MODEL)
class CBD(NamedModel):
    """The Cairns-Blake-Dowd model (M5): logit q = κ_1(t) + (x − x̄) κ_2(t).

    In each year t, logit q is a straight line in the age x, with level κ_1 at the mean age x̄ and
    slope κ_2. It needs no constraints, and suits ages from about 55.

    References
    ----------
    Cairns, A. J. G., Blake, D. and Dowd, K. (2006). A two-factor model for stochastic mortality
    with parameter uncertainty: theory and calibration. Journal of Risk and Insurance 73, 687–718.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.CBD(data).fit()
    >>> res.period_index.loc[2012].round(3).tolist()
    [-3.233, 0.106]
    """

    _default_link = "logit"

    def _declare(self, x: np.ndarray) -> Declaration:
        return declare("CBD", x, False, _level_and_slope(x), None)


_STATIC = """
static : bool
    Add a static age term α(x), which the papers leave out. Without it the cohort index takes up
    the curve of mortality in age, and forecasts carry that on, so use it to forecast.
"""


class _CohortCBD(NamedModel):
    """CBD with a cohort index, and a static age term if asked."""

    _default_link = "logit"

    @spelled_out(_CohortKeywords, **_DEFAULTS)
    def __init__(
        self, data: MortalityData, *, static: bool = False, **keywords: Unpack[_CohortKeywords]
    ) -> None:
        self._settings = {**(self._settings or {}), "static": checks.flag("static", static)}
        super().__init__(data, **keywords)

    def _terms(self, name: str, x: np.ndarray, period: Term, cohort: Term) -> Declaration:
        static = (self._settings or {}).get("static", False)
        return declare(f"{name}(static)" if static else name, x, static, period, cohort)


@described(_STATIC, MODEL)
class M6(_CohortCBD):
    """CBD with a cohort index: logit q = κ_1(t) + (x − x̄) κ_2(t) + γ(t − x).

    With x̄ the mean age and c = t − x the year of birth, the constraints are Σγ = Σcγ = 0.

    References
    ----------
    Cairns, A. J. G. and others (2009). A quantitative comparison of stochastic mortality models
    using data from England and Wales and the United States. North American Actuarial Journal 13,
    1–35.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.M6(data, clip=3).fit()
    >>> res.cohort_index.loc[[1919, 1920]].round(3).tolist()
    [-0.013, 0.039]
    """

    def _declare(self, x: np.ndarray) -> Declaration:
        return self._terms("M6", x, _level_and_slope(x), True)


@described(_STATIC, MODEL)
class M7(_CohortCBD):
    """M6 with curvature: logit q = κ_1(t) + (x − x̄) κ_2(t) + ((x − x̄)² − σ²) κ_3(t) + γ(t − x).

    x̄ is the mean age and σ² the mean of (x − x̄)². With c = t − x the year of birth, the
    constraints are Σγ = Σcγ = Σc²γ = 0.

    References
    ----------
    Cairns, A. J. G. and others (2009). A quantitative comparison of stochastic mortality models
    using data from England and Wales and the United States. North American Actuarial Journal 13,
    1–35.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.M7(data, clip=3).fit()
    >>> res.period_index.loc[2012].round(3).tolist()
    [-3.243, 0.108, 0.0]
    """

    def _declare(self, x: np.ndarray) -> Declaration:
        period = _level_and_slope(x)
        name, centred = list(period.items())[1]
        variance = centred @ centred / len(x)
        period[f"({name}² − {variance:.5g})"] = centred**2 - variance
        return self._terms("M7", x, period, True)


@described(_STATIC, MODEL)
class M8(_CohortCBD):
    """CBD with a cohort effect that fades: logit q = κ_1(t) + (x − x̄) κ_2(t) + (x_c − x) γ(t − x).

    x̄ is the mean age. The one constraint is Σγ = 0.

    Parameters
    ----------
    xc : float, optional
        The age at which the cohort effect vanishes. By default it is estimated, appears in
        ``params`` as ``xc``, and counts in k.

    References
    ----------
    Cairns, A. J. G. and others (2009). A quantitative comparison of stochastic mortality models
    using data from England and Wales and the United States. North American Actuarial Journal 13,
    1–35.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> res = ms.M8(data, xc=110, clip=3).fit()
    >>> res.converged, res.df_model
    (True, 139)
    """

    @spelled_out(_CohortKeywords, **_DEFAULTS)
    def __init__(
        self,
        data: MortalityData,
        xc: float | None = None,
        *,
        static: bool = False,
        **keywords: Unpack[_CohortKeywords],
    ) -> None:
        if xc is not None and (isinstance(xc, str | bool) or not np.isfinite(xc)):
            raise ValueError(f"xc must be an age, or None to estimate it, not {xc!r}.")
        self._settings = {"xc": xc}
        super().__init__(data, static=static, **keywords)

    def _declare(self, x: np.ndarray) -> Declaration:
        if (xc := self._given["xc"]) is not None:
            fixed = {f"({xc:g} − x)": xc - x}
            return self._terms("M8", x, _level_and_slope(x), fixed)
        loading = AgeFunction(-x, basis=np.ones((len(x), 1)))
        terms = self._terms("M8", x, _level_and_slope(x), {"(xc − x)": 1})
        return replace(terms, cohort=loading, coefficients={"cohort": ["xc"]})
