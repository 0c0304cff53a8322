"""Penalised fits: difference penalties, banded algebra, surfaces, and the choice of smoothing."""
