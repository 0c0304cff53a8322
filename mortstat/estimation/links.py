"""Links between the predictor η and the central death rate m."""

import numpy as np

# Keeps exp finite on a wild trial step or a far forecast; no finite maximum comes near it.
ETA_LIMIT = 100.0


class Log:
    """η = ln m."""

    def rate(self, eta: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        bounded = eta.clip(-ETA_LIMIT, ETA_LIMIT, out=out)
        return np.exp(bounded, out=bounded)

    def eta(self, rate: np.ndarray) -> np.ndarray:
        return np.log(rate)

    def log_rate(self, eta: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return eta.clip(-ETA_LIMIT, ETA_LIMIT)

    def slope(self, rate: np.ndarray) -> np.ndarray | float:
        """d ln m / dη."""
        return 1.0

    def curvature(self, rate: np.ndarray) -> np.ndarray | float:
        """d² ln m / dη²."""
        return 0.0


class Logit(Log):
    """η = logit q, with m = −ln(1 − q)."""

    def rate(self, eta: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        odds = super().rate(eta, out)
        return np.log1p(odds, out=odds)

    def eta(self, rate: np.ndarray) -> np.ndarray:
        return rate + np.log(-np.expm1(-rate))

    def log_rate(self, eta: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return np.log(rate)

    def slope(self, rate: np.ndarray) -> np.ndarray:
        return -np.expm1(-rate) / rate

    def curvature(self, rate: np.ndarray) -> np.ndarray:
        slope = self.slope(rate)
        return slope * (np.exp(-rate) - slope)


LINKS = {"log": Log(), "logit": Logit()}
