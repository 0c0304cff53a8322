"""Likelihoods, the predictor, its constraints and the Newton solver, on plain arrays."""
