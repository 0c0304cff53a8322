"""Redrawing deaths and refitting, many replicates at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortstat.estimation.constraints import Convention, identify
from mortstat.estimation.counts import quick_poisson
from mortstat.estimation.likelihoods import Binomial, Likelihood, NegativeBinomial, Poisson
from mortstat.estimation.objective import TermsObjective
from mortstat.estimation.search import estimate
from mortstat.estimation.solver import TOLERANCE
from mortstat.estimation.support import Support, lines_without

_SHARED_STEPS = 30
_REDRAWS = 200
_BISECTIONS = 45


def deviance_residuals(likelihood: Likelihood, eta: np.ndarray) -> np.ndarray:
    gap = likelihood.deaths - likelihood.mean(likelihood.link.rate(eta))
    return np.sign(gap) * np.sqrt(np.maximum(2 * likelihood.half_deviances(eta), 0))


def deaths_with_residuals(
    likelihood: Likelihood, eta: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Invert unweighted deviance residuals; one below that of no deaths gives no deaths."""
    rate = likelihood.link.rate(eta)
    mean, spread = likelihood.mean(rate), np.sqrt(likelihood.variance(rate))
    most = likelihood.exposures if isinstance(likelihood, Binomial) else np.inf
    # Between the mean and this bound the residual runs monotonically past the one wanted.
    growth = np.where(residuals > 0, residuals**2 * (1 + likelihood.dispersion * mean), 0)
    near, far = (
        mean + 0 * residuals,
        np.clip(mean + 2 * residuals * spread + growth, 0, most) * (mean > 0),
    )
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        short = 2 * likelihood.with_deaths(middle).half_deviances(eta, rate) < residuals**2
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return far


@dataclass(frozen=True)
class Redraw:
    """How to draw other deaths around a fit with predictor `eta`, which used up `rank` cells.

    They come from its residuals, or from its distribution with `scale` times the variance. If
    `quick`, large Poisson counts come from `quick_poisson`.
    """

    likelihood: Likelihood
    eta: np.ndarray
    rank: float
    residual: bool
    scale: np.ndarray
    quick: bool = False

    @cached_property
    def _rate(self) -> np.ndarray:
        return self.likelihood.link.rate(self.eta)

    def deaths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Replicates × ages × years."""
        likelihood, shape = self.likelihood, (count, *self.eta.shape)
        if self.residual:
            plain = likelihood.unweighted()  # weights act in the refit only
            pool = deviance_residuals(plain, self.eta)[plain.exposed]
            pool *= np.sqrt(len(pool) / max(len(pool) - self.rank, 1))  # fitting shrank them
            return deaths_with_residuals(plain, self.eta, rng.choice(pool, shape) * plain.exposed)
        if not (self.quick and isinstance(likelihood, Poisson)):
            return likelihood.scaled_draw(np.broadcast_to(self._rate, shape), self.scale, rng)
        lots = quick_poisson(likelihood.mean(self._rate) / self.scale, count, rng)
        return np.multiply(lots, self.scale, out=lots)


@dataclass(frozen=True)
class Refits:
    """Each replicate's θ, dispersion and whether it converged, and how many were redrawn."""

    theta: np.ndarray
    dispersion: np.ndarray
    converged: np.ndarray
    redrawn: int


@dataclass(frozen=True)
class Resampler:
    """A fit, and what refitting it needs. `inverse` is θ's covariance under the constraints."""

    objective: TermsObjective
    support: Support
    convention: Convention
    theta: np.ndarray
    inverse: np.ndarray
    linear_constraints: bool
    maxiter: int

    def _starved(self, deaths: np.ndarray) -> np.ndarray:
        """Mark the cells of each age, year and cohort left with too few deaths to estimate."""
        predictor = self.support.unsmoothed or self.objective.predictor
        likelihood, dying = self.objective.likelihood, deaths > 0
        if not isinstance(likelihood, Binomial) and (dying | ~self.support.live).all():
            return np.zeros_like(dying)
        free = [each.free for each in predictor.functions if each.free is not None]
        starved = (dying.sum(axis=-1) < sum(free))[:, :, None]
        starved = starved | (dying.sum(axis=-2) < predictor.indexes)[:, None, :]
        starved |= lines_without(predictor, dying)
        if isinstance(likelihood, Binomial):
            starved |= lines_without(predictor, deaths < likelihood.exposures)
        return starved & self.support.live

    def _shared_steps(self, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step all replicates at once with the original fit's information, which is near theirs.

        Such steps keep linear constraints. Replicates that stop improving are left unconverged.
        """
        likelihood = self.objective.likelihood.with_deaths(deaths)
        tolerance, theta = TOLERANCE * likelihood.unit, self.theta  # one η serves the first step
        converged, moving = np.zeros(len(deaths), bool), np.ones(len(deaths), bool)
        previous = np.full(len(deaths), np.inf)
        for taken in range(_SHARED_STEPS):
            terms, eta = self.objective.evaluate(theta)
            cell_scores, _ = likelihood.derivatives(likelihood.link.rate(eta, out=eta))
            score = self.objective.gradient(theta, terms, cell_scores)
            step = score @ self.inverse
            decrement = np.einsum("bi,bi->b", score, step)
            moving &= decrement < previous
            step[~moving] = 0
            theta = theta + step
            # By the third step the decrement falls geometrically, so the next one is known.
            close = decrement**2 < tolerance * previous if taken > 1 else decrement < tolerance
            converged |= moving & close
            moving &= ~converged
            previous = decrement
            if not moving.any():
                break
        return theta, converged

    def _finish(
        self,
        theta: np.ndarray,
        converged: np.ndarray,
        wanted: np.ndarray | np.bool_,
        likelihood_of: Callable[[int], Likelihood],
    ) -> np.ndarray:
        """Solve the wanted replicates that lag, and constrain them, in place; give dispersions."""
        predictor, likelihood = self.objective.predictor, self.objective.likelihood
        dispersion = np.full(len(theta), likelihood.dispersion)
        finished = converged & (not isinstance(likelihood, NegativeBinomial))
        for i in np.flatnonzero(wanted & ~(finished & self.linear_constraints)).tolist():
            if not finished[i]:
                start = theta[i] if converged[i] else self.theta
                own = replace(self.objective, likelihood=likelihood_of(i))
                found, own = estimate(own, self.maxiter, start)
                theta[i], converged[i] = found.theta, found.converged
                dispersion[i] = own.likelihood.dispersion
            if converged[i]:
                theta[i] = identify(predictor, self.support, theta[i], self.convention)[0]
        return dispersion

    def run(self, redraw: Redraw, count: int, rng: np.random.Generator) -> Refits:
        """Draw and refit `count` replicates.

        A line that the original data could estimate and a replicate cannot is drawn again, so
        the bootstrap is conditional on the same parameters being estimable.
        """
        deaths = redraw.deaths(count, rng)
        starved = self._starved(deaths)
        redrawn = lacking = starved.any(axis=(1, 2))
        for _ in range(_REDRAWS):
            if not lacking.any():
                break
            fresh = redraw.deaths(lacking.sum(), rng)
            deaths[lacking] = np.where(starved[lacking], fresh, deaths[lacking])
            starved = self._starved(deaths)
            lacking = starved.any(axis=(1, 2))

        theta, converged = self._shared_steps(deaths)
        like = self.objective.likelihood.with_deaths
        dispersion = self._finish(theta, converged, ~lacking, lambda i: like(deaths[i]))
        return Refits(theta, dispersion, converged & ~lacking, int(redrawn.sum()))
