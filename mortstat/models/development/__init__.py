"""Ortmann's model of mortality development factors."""
