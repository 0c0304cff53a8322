"""Comparison, backtests and averages."""
