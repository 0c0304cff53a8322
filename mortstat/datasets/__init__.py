"""Bundled example data."""

from mortstat.datasets.denmark import load_denmark

__all__ = ["load_denmark"]
