"""Moving the ensemble's mixture to its final centre and spread."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortstat.base.saving import State
from mortstat.data.grid import Grid
from mortstat.data.shocks import counts
from mortstat.forecast import constants
from mortstat.forecast.sources.source import Source, Wrapper
from mortstat.models.combined.borrowing import Borrowed, smoothed

_LEAST_SEX_GAP = 0.01


@dataclass(frozen=True, eq=False)
class Steering:
    """What is done to the mixture's log rates, by age.

    `pace` and `spread` scale its change and its paths' departures. `join` is the row at which
    cohort effects begin, if younger ages have none; `ramp` spreads the step there over those ages.
    """

    pace: np.ndarray
    spread: np.ndarray
    join: int
    ramp: np.ndarray
    borrowed: Borrowed | None

    @classmethod
    def of(cls, grid: Grid, join: int, borrowed: Borrowed | None) -> Steering | None:
        """None if there is nothing to do."""
        ages = grid.mid_ages
        old = np.interp(ages, constants.OLDEST_AGES, [0, 1])
        if borrowed is None and not join and not old.any():
            return None
        pace = 1 - old * (1 - constants.OLDEST_PACE)
        spread = old * constants.OLDEST_SPREAD + (1 - old) * (borrowed.spread if borrowed else 1)
        ramp = np.interp(ages, [ages[join - 1] - constants.KNOT_SPACING, ages[join - 1]], [0, 1])
        return cls(pace, spread, join, ramp * (np.arange(len(ages)) < join), borrowed)

    @classmethod
    def from_state(cls, state: State) -> Steering:
        borrowed = state["borrowed"] and Borrowed(**state["borrowed"])
        return replace(cls(**state), borrowed=borrowed)

    def parts(self, mixed: np.ndarray, model: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The change from the mixture's first period, by where it comes from: parts × ages × years.

        `mixed` and `model` are the central log rates of the mixture and of its last model. The
        parts are the models', then any from the own trend, the group's and the frontier.
        """
        change = (mixed if self.borrowed is None else model) - mixed[:, :1]
        if self.join:
            step = change[self.join] - change[self.join - 1]
            change = change + np.outer(self.ramp, step - step[0])
        if self.borrowed is None:
            return self.pace[:, None] * change[None]
        left, pulls = 1 - self.borrowed.shares.sum(axis=0), self.borrowed.changes(years - years[0])
        return self.pace[:, None] * np.array([left[:, None] * change, *pulls])


def _log_centre(source: Source, steps: int) -> np.ndarray:
    return np.log(source.central().surface(np.arange(1, steps + 1))[:, :, 0])


def steered_parts(mixture: Source, model: Source, steering: Steering, steps: int) -> np.ndarray:
    years = mixture.grid.future_years(steps)
    return steering.parts(_log_centre(mixture, steps), _log_centre(model, steps), years)


class Recentred(Wrapper):
    """Another source's future paths about a new centre, with their departures scaled by age."""

    def __init__(self, inner: Source, spread: np.ndarray) -> None:
        super().__init__(inner)
        self._spread, self._multipliers = spread[:, None], np.empty((0, 0))

    def _target(self, centre: np.ndarray) -> np.ndarray:
        """The new central log rates, from the old: ages × steps."""
        raise NotImplementedError

    def extend(self, steps: int) -> None:
        self.inner.extend(steps)
        if steps > self._multipliers.shape[1]:
            centre = _log_centre(self.inner, steps)
            self._multipliers = np.exp(self._target(centre) - self._spread * centre)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates = self.inner.rates(rows, horizons)
        if (future := horizons > 0).any():
            if (scaled := future & (self._spread[rows, 0] != 1)).any():
                rates[scaled] **= self._spread[rows[scaled]]
            rates *= np.where(future, self._multipliers[rows, np.maximum(horizons, 1) - 1], 1)[
                :, None
            ]
        return rates


class Steered(Recentred):
    """The mixture under a `Steering`; `model` is its last model, which has the cohort effects."""

    def __init__(self, mixture: Source, model: Source, steering: Steering) -> None:
        super().__init__(mixture, steering.spread)
        self._model, self._steering = model, steering

    def _target(self, centre: np.ndarray) -> np.ndarray:
        steps = centre.shape[1]
        model, years = _log_centre(self._model, steps), self.grid.future_years(steps)
        return centre[:, :1] + self._steering.parts(centre, model, years).sum(axis=0)

    def central(self) -> Source:
        return Steered(self.inner.central(), self._model.central(), self._steering)


class AboveWomen(Recentred):
    """Men's futures, which draw nearer to women's and, where they start above them, stay there.

    `pull` is the share of the gap that closes each year and the least share that stays.
    """

    def __init__(self, men: Source, women: Source, pull: tuple[float, ...]) -> None:
        super().__init__(men, np.ones(len(men.grid.ages)))
        self._women, self._pull = women, pull
        self._above = np.zeros(len(men.grid.ages), dtype=bool)

    def _target(self, centre: np.ndarray) -> np.ndarray:
        (closing, kept), steps = self._pull, centre.shape[1]
        women, years = _log_centre(self._women, steps), self.grid.step * np.arange(steps)
        first = centre[:, 0] - women[:, 0]
        usual = smoothed(first, self.grid.mid_ages).clip(0)
        self._above = usual > 0
        gap = centre - women + np.outer(usual, np.expm1(-closing * years))
        # The floor is met smoothly, so that the pace has no kink where it is reached.
        least = np.maximum(kept * np.minimum(first, usual), _LEAST_SEX_GAP)[:, None]
        floored = least + np.logaddexp(0, 4 * (gap - least) / least) * least / 4
        return women + np.where(self._above[:, None], floored, gap)

    def extend(self, steps: int) -> None:
        self._women.extend(steps)
        super().extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates = super().rates(rows, horizons)
        if (held := (horizons > 0) & self._above[rows]).any():
            least = self._women.rates(rows[held], horizons[held]) * (1 + _LEAST_SEX_GAP / 2)
            rates[held] = np.maximum(rates[held], least)
        return rates

    def central(self) -> Source:
        return AboveWomen(self.inner.central(), self._women.central(), self._pull)


class BothSexes(Wrapper):
    """A total's own past, and from then on the mean of the sexes' rates at their last exposures."""

    def __init__(self, total: Source, men: Source, women: Source) -> None:
        super().__init__(total)
        self._men, self._women = men, women

    @cached_property
    def _male_share(self) -> np.ndarray:
        men, women = (counts(each.data)[1][:, -1:] for each in (self._men, self._women))
        return np.divide(men, men + women, out=np.zeros_like(men), where=men > 0)

    def extend(self, steps: int) -> None:
        self._men.extend(steps)
        self._women.extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        share = self._male_share[rows]
        rates = share * self._men.rates(rows, horizons) + (1 - share) * self._women.rates(
            rows, horizons
        )
        if (past := horizons < 1).any():
            rates[past] = self.inner.central().rates(rows[past], horizons[past])
        return rates

    def central(self) -> Source:
        return BothSexes(self.inner.central(), self._men.central(), self._women.central())
