"""What every estimator gives: parameters, their covariance and draws, and what to say of them."""

from __future__ import annotations

import numpy as np

from mortstat.base.saving import State
from mortstat.dynamics import recursion, varma
from mortstat.dynamics.estimators.gaussian import GaussianDensity
from mortstat.dynamics.sample import Sample
from mortstat.dynamics.varma import Parameters, Structure

REDRAWS = 50


class Estimate:
    """Parameters fitted to a sample. Whatever forecasts do not need is computed on demand.

    `unlisted` counts the parameters that are estimated but are not among `params`.
    """

    parameters: Parameters
    nobs: float
    converged = True
    unlisted = 0

    def __init__(self, sample: Sample, spec: Structure) -> None:
        self.sample, self.spec = sample, spec
        # Any other arguments that the estimator takes, for refits and files.
        self.settings: State = {}

    def refit(self, sample: Sample, spec: Structure) -> Estimate:
        """Apply the same estimator to a problem much like this one."""
        return type(self)(sample, spec)

    @property
    def llf(self) -> float:
        raise NotImplementedError

    @property
    def resid(self) -> np.ndarray:
        """(n, k) on the sample's labels, NaN where there is none."""
        raise NotImplementedError

    @property
    def cov(self) -> np.ndarray:
        """The covariance of `params`."""
        raise NotImplementedError

    @property
    def title(self) -> str:
        return varma.label(self.spec.order, self.spec.k)

    @property
    def params(self) -> np.ndarray:
        return self.spec.pack(self.parameters)

    def unpack(self, params: np.ndarray) -> Parameters:
        """The matrices at these values of `params`."""
        return self.spec.unpack(params)

    @property
    def names(self) -> list[str]:
        """Those of `params`."""
        spec, names = self.spec, self.sample.names
        terms = ["drift" if spec.d else "mean", *(f"beta.{x}" for x in self.sample.covariates)]
        if self.sample.trend is not None:
            terms.append("trend")
        lags = [f"ar.L{i + 1}" for i in range(spec.p)] + [f"ma.L{i + 1}" for i in range(spec.q)]
        effects = [f"{term}[{name}]" for term in terms[spec.effects] for name in names]
        entries = [self._entry(lags[lag], i, j) for lag, i, j in np.argwhere(spec.free)]
        return effects + entries + self._sigma_names()

    def _entry(self, term: str, i: int, j: int) -> str:
        names = self.sample.names
        return f"{term}[{names[i]}]" if len(names) == 1 else f"{term}[{names[i]},{names[j]}]"

    def _sigma_names(self) -> list[str]:
        return [self._entry("sigma", i, j) for i in range(self.spec.k) for j in range(i + 1)]

    @property
    def lag_places(self) -> slice:
        """Where the AR and MA coefficients lie in `params`."""
        first = self.parameters.beta[self.spec.effects].size
        return slice(first, first + np.count_nonzero(self.spec.free))

    @property
    def lag_count(self) -> int:
        """The estimated lag coefficients, each of which costs a portmanteau test one df."""
        return int(self.spec.free.sum())

    @property
    def df_resid(self) -> np.ndarray:
        """The observations less the regressors, for each equation."""
        effects = int(self.spec.constant) + self.sample.exog.shape[1]
        return self.nobs - effects - self.spec.free.sum(axis=(0, 2))

    @property
    def divisor(self) -> np.ndarray:
        """What each entry of the residuals' cross-products is divided by to give sigma."""
        df = self.df_resid if self.spec.method == "ols" else np.full(self.spec.k, self.nobs)
        return np.sqrt(df * df[:, None])

    @property
    def explosive(self) -> bool:
        return bool(varma.radius(self.parameters.ar) >= 1)

    @property
    def straying(self) -> dict[str, float]:
        """The series that were meant to revert and do not, with their coefficients."""
        return {}

    def notes(self) -> list[str]:
        """What a summary should say."""
        notes = []
        if self.spec.k > 1 and len(self.spec.free):
            notes.append("An entry [i,j] is the effect on series i of the lag of series j.")
        if self.explosive:
            notes.append("The process is explosive.")
        if varma.radius(-self.parameters.ma) > 0.999:
            notes.append("An MA root has reached the unit circle: d or q may be too high.")
        return notes

    def transition(self, parameters: Parameters, root: np.ndarray) -> np.ndarray:
        """The matrix of the forecast recursion, at these parameters and this root of Σ."""
        return recursion.coefficients(parameters, self.spec.d, root)

    def smooth(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The levels and the innovations given `sample`, as in `GaussianDensity.smooth`."""
        return GaussianDensity(sample, self.spec.d).smooth(self.parameters)

    def draw_roots(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return roots of `count` inverse Wishart covariances, and each one's size against Σ's.

        With about as many series as years, or more, that distribution has no mean or does not
        exist. Only the size is then drawn, so that each series is as uncertain as it is alone.
        """
        k, df = self.spec.k, self.df_resid.mean()
        if df <= 0:
            raise ValueError(
                f"{self.nobs:g} observations are too few to draw the covariance of {k} series. "
                "Use more years, or leave parameter_uncertainty off."
            )
        size = k if df > k + 1 else 1
        # Bartlett's decomposition
        lower = np.tril(rng.standard_normal((count, size, size)), -1)
        squares = rng.chisquare(df - np.arange(size), (count, size))
        lower[:, range(size), range(size)] = np.sqrt(squares)
        factors = np.sqrt(self.divisor.mean()) * np.linalg.inv(lower).transpose(0, 2, 1)
        if size < k:
            factors = factors * np.eye(k)
        inflation = np.sqrt((factors**2).sum(axis=(1, 2)) / k)[:, None]
        return varma.square_root(self.parameters.sigma) @ factors, inflation

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Parameters, np.ndarray]:
        """Return `count` sets of coefficients, and a root of each one's innovation covariance.

        The coefficients are normal, in proportion to that covariance's size, and stationary.
        """
        roots, inflation = self.draw_roots(count, rng)
        spec, centre, size = self.spec, self.params, self.lag_places.stop
        if np.isnan(self.cov).any():
            raise ValueError(
                "This process has no standard errors, so its parameters cannot be drawn. "
                "Choose a smaller order, or leave parameter_uncertainty off."
            )
        spread, scale = varma.square_root(self.cov[:size, :size]), self.sample.scale(spec.d)
        vectors, pending = np.tile(centre, (count, 1)), np.arange(count)
        for _ in range(REDRAWS):
            errors = rng.standard_normal((len(pending), size)) @ spread.T
            vectors[pending, :size] = centre[:size] + inflation[pending] * errors
            scaled = spec.unpack(vectors[pending]).ar * scale / scale[:, None]
            if not len(pending := pending[~varma.is_stationary(scaled)]):
                return spec.unpack(vectors), roots
        # An explosive estimate may have no stationary neighbour: pull its roots inside instead.
        drawn = spec.unpack(vectors)
        drawn.ar[pending] = varma.damped(drawn.ar[pending], 0.999 / varma.radius(drawn.ar[pending]))
        return drawn, roots
