"""A stated table with its improvements, as a forecaster."""
