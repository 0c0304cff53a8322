"""The seam between models and forecasts: sources of simulated rates, and wrappers of them."""
