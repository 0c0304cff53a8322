"""Functional data models: principal components of smoothed curves of log rates."""
