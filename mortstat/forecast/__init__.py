"""Paths, bands, regions, and the forecasting methods that all models share."""
