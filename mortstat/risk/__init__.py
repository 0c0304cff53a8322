"""Longevity risk: portfolios, their capital and their hedges."""

from mortstat.actuarial.curve import Curve
from mortstat.risk.capital.one_year import one_year_var
from mortstat.risk.hedging import hedge
from mortstat.risk.portfolio import Portfolio

__all__ = ["Curve", "Portfolio", "hedge", "one_year_var"]
