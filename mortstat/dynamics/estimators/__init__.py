"""From a sample to an `Estimate`: one estimator a file, and the likelihood and search they use."""
