"""Proper priors for an age-period-cohort model, and the Laplace approximation to its posterior."""
