"""The statsmodels face: models, results, summaries and the bootstrap."""
