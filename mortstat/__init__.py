"""Stochastic mortality models and time-simultaneous forecasts, built on statsmodels."""

from mortstat import datasets
from mortstat.base.errors import DataError, DataWarning
from mortstat.data.hmd import read_hmd
from mortstat.data.surface import MortalityData

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DataWarning",
    "MortalityData",
    "datasets",
    "read_hmd",
]
