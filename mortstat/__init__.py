"""Stochastic mortality models and time-simultaneous forecasts, built on statsmodels."""

__version__ = "0.1.0"
