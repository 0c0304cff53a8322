"""Stochastic mortality models and time-simultaneous forecasts, built on statsmodels."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mortstat import datasets
from mortstat.actuarial.table import life_table
from mortstat.base.errors import DataError, DataWarning, ForecastWarning
from mortstat.base.saving import load
from mortstat.data.surface import MortalityData
from mortstat.dynamics import tiao_box
from mortstat.dynamics.structural.processes import Jumps, LocalTrend
from mortstat.forecast.bands.band import simultaneous_band
from mortstat.forecast.bands.fan import fan_chart
from mortstat.models.gapc.model import GAPC
from mortstat.models.gapc.named import APC, CBD, M6, M7, M8, LeeCarter, Plat, RenshawHaberman

if _TYPE_CHECKING:
    from mortstat.data.readers.hmd import read_hmd
    from mortstat.data.readers.life_table import read_life_table
    from mortstat.data.readers.table import read_table
    from mortstat.evaluation.backtest.run import backtest
    from mortstat.evaluation.comparison import compare
    from mortstat.models.basis.basis import Basis
    from mortstat.models.combined.average import average
    from mortstat.models.combined.joint import ensemble
    from mortstat.models.combined.scenario import scenario
    from mortstat.models.development.maps import plot_development_factors
    from mortstat.models.development.model import DevelopmentFactors
    from mortstat.models.functional.product_ratio import ProductRatio
    from mortstat.models.functional.single import Functional
    from mortstat.models.groups.joint import joint
    from mortstat.models.groups.li_lee import LiLee
    from mortstat.models.groups.pooled import CommonAgeEffect, CommonFactor, JointKappa
    from mortstat.models.relative.model import Relative
    from mortstat.models.smooth import APCI, PSpline, WhittakerHenderson
    from mortstat.risk import Curve, Portfolio, hedge, one_year_var
    from mortstat.risk.experience_study import experience

# These modules are imported on first use, so that each user waits only for their own.
_LATER = {
    "data.readers.hmd": ["read_hmd"],
    "data.readers.life_table": ["read_life_table"],
    "data.readers.table": ["read_table"],
    "evaluation.backtest.run": ["backtest"],
    "evaluation.comparison": ["compare"],
    "models.basis.basis": ["Basis"],
    "models.combined.average": ["average"],
    "models.combined.joint": ["ensemble"],
    "models.combined.scenario": ["scenario"],
    "models.development.maps": ["plot_development_factors"],
    "models.development.model": ["DevelopmentFactors"],
    "models.functional.product_ratio": ["ProductRatio"],
    "models.functional.single": ["Functional"],
    "models.groups.joint": ["joint"],
    "models.groups.li_lee": ["LiLee"],
    "models.groups.pooled": ["CommonAgeEffect", "CommonFactor", "JointKappa"],
    "models.relative.model": ["Relative"],
    "models.smooth": ["APCI", "PSpline", "WhittakerHenderson"],
    "risk": ["Curve", "Portfolio", "hedge", "one_year_var"],
    "risk.experience_study": ["experience"],
}

__version__ = "0.5.0"

__all__ = [
    "APC",
    "APCI",
    "CBD",
    "GAPC",
    "M6",
    "M7",
    "M8",
    "Basis",
    "CommonAgeEffect",
    "CommonFactor",
    "Curve",
    "DataError",
    "DataWarning",
    "DevelopmentFactors",
    "ForecastWarning",
    "Functional",
    "JointKappa",
    "Jumps",
    "LeeCarter",
    "LiLee",
    "LocalTrend",
    "MortalityData",
    "PSpline",
    "Plat",
    "Portfolio",
    "ProductRatio",
    "Relative",
    "RenshawHaberman",
    "WhittakerHenderson",
    "average",
    "backtest",
    "compare",
    "datasets",
    "ensemble",
    "experience",
    "fan_chart",
    "hedge",
    "joint",
    "life_table",
    "load",
    "one_year_var",
    "plot_development_factors",
    "read_hmd",
    "read_life_table",
    "read_table",
    "scenario",
    "simultaneous_band",
    "tiao_box",
]


def __getattr__(name: str) -> object:
    for module, names in _LATER.items():
        if name in names:
            globals()[name] = getattr(_import_module(f"mortstat.{module}"), name)
        elif module.partition(".")[0] == name:
            _import_module(f"mortstat.{module}")
    if name not in globals():
        raise AttributeError(f"module 'mortstat' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
