"""Life tables, closing, annuities and comonotonic quantiles, on arrays."""
