"""Likelihoods of the death counts, as functions of the predictor.

Arrays are ages × years, and may have replicates in front. A cell that is not used has zero
deaths and zero exposure, which makes each of its terms zero.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import digamma, gammaln, polygamma, xlogy

from mortstat.estimation.links import Log

MIN_DISPERSION = 1e-8
_MAX_DISPERSION = 1e3


def _log(values: np.ndarray) -> np.ndarray:
    """ln of the positive values, and 0 elsewhere."""
    return np.log(np.where(values > 0, values, 1.0))


class Likelihood(ABC):
    """Deaths, exposures, prior weights and a link. Subclasses differentiate in ln m."""

    dispersion: Any = 0.0  # a number, or one for each cell

    def __init__(
        self, deaths: np.ndarray, exposures: np.ndarray, weights: np.ndarray | None, link: Log
    ) -> None:
        self.deaths, self.exposures, self.exposed = deaths, exposures, exposures > 0
        self.weights, self.link = weights, link

    @cached_property
    def _log_crude(self) -> np.ndarray:
        return _log(self.deaths) - _log(self.exposures)

    def with_deaths(self, deaths: np.ndarray) -> Self:
        other = copy.copy(self)
        other.deaths = deaths
        vars(other).pop("_log_crude", None)
        return other

    def with_dispersion(self, dispersion: float) -> Self:
        other = copy.copy(self)
        other.dispersion = dispersion
        return other

    def unweighted(self) -> Self:
        other = copy.copy(self)
        other.weights = None
        return other

    @property
    def unit(self) -> float:
        """What tolerances are multiplied by, so that small weights do not loosen them."""
        if self.weights is None:
            return 1.0
        return min(float(self.weights[self.exposed].mean()), 1.0)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights

    def mean(self, rate: np.ndarray) -> np.ndarray:
        return self.exposures * rate

    @abstractmethod
    def variance(self, rate: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def draw(self, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def scaled_draw(
        self, rate: np.ndarray, scale: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Deaths in lots of `scale`, which have the same mean and that many times the variance."""
        lots = copy.copy(self)
        lots.exposures, lots.dispersion = self.exposures / scale, self.dispersion * scale
        return scale * lots.draw(rate, rng)

    @abstractmethod
    def _saturated(self) -> np.ndarray:
        """Each cell's log-likelihood when its mean is its deaths."""

    @abstractmethod
    def _shortfall(self, rate: np.ndarray, log_rate: np.ndarray) -> np.ndarray:
        """Each cell's log-likelihood below the saturated one: half its deviance."""

    @abstractmethod
    def _score_and_information(self, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def _observed_information(self, rate: np.ndarray) -> np.ndarray: ...

    def half_deviances(self, eta: np.ndarray, rate: np.ndarray | None = None) -> np.ndarray:
        """What the solver minimises: unlike the log-likelihood, it has no large constant."""
        rate = self.link.rate(eta) if rate is None else rate
        return self.weighted(self._shortfall(rate, self.link.log_rate(eta, rate)))

    def loglikeobs(self, eta: np.ndarray) -> np.ndarray:
        return self.weighted(self._saturated()) - self.half_deviances(eta)

    def derivatives(self, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's score and expected information for η."""
        score, information = self._score_and_information(rate)
        slope = self.link.slope(rate)
        if isinstance(slope, np.ndarray):
            score, information = score * slope, information * slope**2
        return self.weighted(score), self.weighted(information)

    def observed_information(self, rate: np.ndarray) -> np.ndarray:
        """Minus each cell's second derivative in η."""
        score, _ = self._score_and_information(rate)
        bend = score * self.link.curvature(rate)
        return self.weighted(self._observed_information(rate) * self.link.slope(rate) ** 2 - bend)


class Poisson(Likelihood):
    """Deaths are Poisson with mean E·m, on central exposures."""

    def variance(self, rate: np.ndarray) -> np.ndarray:
        return self.mean(rate)

    def draw(self, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(self.mean(rate)).astype(float)

    def _saturated(self) -> np.ndarray:
        return xlogy(self.deaths, self.deaths) - self.deaths - gammaln(self.deaths + 1)

    def _shortfall(self, rate: np.ndarray, log_rate: np.ndarray) -> np.ndarray:
        return self.deaths * (self._log_crude - log_rate - 1) + self.mean(rate)

    def _score_and_information(self, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(rate)
        return self.deaths - mean, mean

    def _observed_information(self, rate: np.ndarray) -> np.ndarray:
        return self.mean(rate)


class Binomial(Likelihood):
    """Deaths are binomial with probability q = 1 − exp(−m), on initial exposures."""

    def mean(self, rate: np.ndarray) -> np.ndarray:
        return self.exposures * -np.expm1(-rate)

    def variance(self, rate: np.ndarray) -> np.ndarray:
        return self.mean(rate) * np.exp(-rate)

    def draw(self, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Exposures need not be whole: the last fraction of a life dies as one.
        whole, q = np.floor(self.exposures), -np.expm1(-rate)
        part = (self.exposures - whole) * (rng.random(q.shape) < q)
        return rng.binomial(whole.astype(np.int64), q) + part

    def _log_survivors(self) -> np.ndarray:
        return _log(self.exposures - self.deaths) - _log(self.exposures)

    def _saturated(self) -> np.ndarray:
        lives, deaths = self.exposures, self.deaths
        ways = gammaln(lives + 1) - gammaln(deaths + 1) - gammaln(lives - deaths + 1)
        return ways + deaths * self._log_crude + (lives - deaths) * self._log_survivors()

    def _shortfall(self, rate: np.ndarray, log_rate: np.ndarray) -> np.ndarray:
        dying = self.deaths * (self._log_crude - np.log(-np.expm1(-rate)))
        return dying + (self.exposures - self.deaths) * (self._log_survivors() + rate)

    def _score_and_information(self, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = rate / -np.expm1(-rate)
        hazard = self.exposures * rate
        return self.deaths * ratio - hazard, hazard * ratio * np.exp(-rate)

    def _observed_information(self, rate: np.ndarray) -> np.ndarray:
        ratio = rate / -np.expm1(-rate)
        return self.deaths * ratio * (ratio * np.exp(-rate) - 1) + self.exposures * rate


class NegativeBinomial(Likelihood):
    """Deaths have mean μ = E·m and variance μ + `dispersion`·μ²."""

    dispersion = MIN_DISPERSION

    def variance(self, rate: np.ndarray) -> np.ndarray:
        mean = self.mean(rate)
        return mean * (1 + self.dispersion * mean)

    def draw(self, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        frailty = rng.gamma(1 / self.dispersion, self.dispersion, rate.shape)
        return rng.poisson(self.mean(rate) * frailty).astype(float)

    def _saturated(self) -> np.ndarray:
        deaths, size = self.deaths, 1 / self.dispersion
        # ln Γ(size + D) − ln Γ(size) cancels badly when size is large; Stirling's series does not.
        if size > 1e4:
            tail = -np.log1p(deaths / size) / 2 - deaths + (1 / (size + deaths) - 1 / size) / 12
        else:
            tail = gammaln(size + deaths) - gammaln(size) - deaths * np.log(size)
            tail -= (size + deaths) * np.log1p(deaths / size)
        return xlogy(deaths, deaths) - gammaln(deaths + 1) + tail

    def _shortfall(self, rate: np.ndarray, log_rate: np.ndarray) -> np.ndarray:
        deaths, size = self.deaths, 1 / self.dispersion
        spread = np.log1p((self.mean(rate) - deaths) / (size + deaths))
        return deaths * (self._log_crude - log_rate) + (size + deaths) * spread

    def _score_and_information(self, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(rate)
        inflation = 1 + self.dispersion * mean
        return (self.deaths - mean) / inflation, mean / inflation

    def _observed_information(self, rate: np.ndarray) -> np.ndarray:
        mean = self.mean(rate)
        return mean * (1 + self.dispersion * self.deaths) / (1 + self.dispersion * mean) ** 2

    def dispersion_derivatives(self, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's derivative in the dispersion, its second, and the mixed one with η."""
        deaths, mean, size = self.deaths, self.mean(rate), 1 / self.dispersion
        total, gap = size + deaths, (deaths - mean) / (size + mean)
        if size > 1e4:
            first = deaths / (2 * size * total) + (size**-2 - total**-2) / 12
            second = (total**-2 - size**-2) / 2 + (total**-3 - size**-3) / 6
        else:
            first = digamma(total) - digamma(size) - np.log1p(deaths / size)
            second = polygamma(1, total) - polygamma(1, size) + deaths / (size * total)
        first, second = first + np.log1p(gap) - gap, second + gap**2 / total
        mixed = -mean * (deaths - mean) / (1 + mean / size) ** 2 * self.link.slope(rate)
        by_size = -(size**2) * first, size**4 * second + 2 * size**3 * first
        return self.weighted(by_size[0]), self.weighted(by_size[1]), self.weighted(mixed)

    def best_dispersion(self, rate: np.ndarray) -> float:
        """The dispersion that maximises the likelihood at these rates."""
        from scipy.optimize import brentq

        def score(log_dispersion: float) -> float:
            trial = self.with_dispersion(np.exp(log_dispersion))
            return trial.dispersion_derivatives(rate)[0].sum() * trial.dispersion

        low, high = np.log([MIN_DISPERSION, _MAX_DISPERSION])
        if score(low) <= 0:
            return MIN_DISPERSION
        return _MAX_DISPERSION if score(high) >= 0 else float(np.exp(brentq(score, low, high)))


FAMILIES: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negbin": NegativeBinomial,
}
