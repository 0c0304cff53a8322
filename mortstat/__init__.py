"""Stochastic mortality models and time-simultaneous forecasts, built on statsmodels."""

from mortstat import datasets
from mortstat.actuarial.table import life_table
from mortstat.base.errors import DataError, DataWarning
from mortstat.data.hmd import read_hmd
from mortstat.data.surface import MortalityData
from mortstat.dynamics import tiao_box

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DataWarning",
    "MortalityData",
    "datasets",
    "life_table",
    "read_hmd",
    "tiao_box",
]
