"""The public valuation methods of paths and of forecasters."""


class PathValuation:
    """Annuities and life expectancies, one value a path."""


class ForecastValuation:
    """Life tables and quantiles."""
