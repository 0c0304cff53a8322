"""From indexes to rates: the one fitter of dynamics, and the one joint draw."""
