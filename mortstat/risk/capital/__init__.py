"""One-year value at risk: simulate a year of data, refit, and value again."""
