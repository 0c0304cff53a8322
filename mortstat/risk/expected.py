"""A portfolio's expected payments on each path, at a cost that does not grow with its size.

Survival is followed at some ages, the nodes, and some times in each year, the knots. With few
distinct ages, those are the lives' own ages and the payment dates, and nothing is approximated.

With many, each life is valued exactly on the central projection. Only the ratio of a path's
survival to the central one is interpolated, from whole ages and three times a year. That ratio is
close to 1 and changes slowly with both.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mortstat.actuarial.annuity import Discounting
from mortstat.base import checks
from mortstat.risk.cohorts import Cohorts, Futures, walk
from mortstat.risk.lives import Lives, distinct
from mortstat.risk.rows import Rows
from mortstat.risk.schedules import Timing

MOST_EXACT_AGES = 200
_KNOTS = 3
# Hardly anyone survives a greater force, and ratios of such chances cannot be interpolated.
_GREATEST_FORCE = 2.0
_VALUES_IN_CACHE = 60_000
_LEAST_PATHS = 128


class _Sums:
    """Payments by period, added up under whole-number keys."""

    def __init__(self, periods: int) -> None:
        self._periods, self._sums = periods, dict[int, np.ndarray]()

    def add(self, keys: np.ndarray, shares: np.ndarray, payments: np.ndarray) -> None:
        """Share each row of `payments` among its row of `keys`."""
        found, codes = np.unique(keys.ravel(), return_inverse=True)
        starts = np.arange(len(keys) + 1) * (keys.size // len(keys))
        sums = sparse.csc_array((shares.ravel(), codes, starts)) @ payments
        for key, each in zip(found.tolist(), sums, strict=True):
            if key not in self._sums:
                self._sums[key] = np.zeros(self._periods)
            self._sums[key][: len(each)] += each
        checks.memory(3 * len(self._sums) * self._periods, "frequency")

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        sums = np.reshape(list(self._sums.values()), (-1, self._periods))
        return np.array(list(self._sums), int), sums


class Expected:
    """What is owed in each period, by the nodes on whose survival it rests.

    This serves any futures whose tables end at the same ages as those that it was made for.
    """

    def __init__(self, lives: Lives, timing: Timing, futures: Futures) -> None:
        rows = Rows(lives.pooled(), timing, futures)
        self.timing, self.years, self.periods = timing, rows.years, rows.periods
        self._final, ages = rows.final, (rows.ages - timing.elapsed)[:, None]
        self.exact = len(distinct(rows.populations, rows.ages)[1]) <= MOST_EXACT_AGES
        shares = np.ones(ages.shape)
        if not self.exact:
            ages, shares = np.floor(ages) + np.arange(2), np.hstack([1 - ages % 1, ages % 1])
        populations, ages = np.repeat(rows.populations, ages.shape[1]), ages.ravel()
        codes, some = distinct(populations, ages)
        # Those with the longest to live come first, so that the others can be left behind.
        order = np.argsort(-futures.years_left(populations[some], ages[some]), kind="stable")
        nodes, some = np.argsort(order)[codes].reshape(shares.shape), some[order]
        # Whole ages stand for lives with birthdays, so they need the next age's force too.
        self.cohorts = Cohorts(populations[some], ages[some] + (0 if self.exact else 0.5))
        central, self.central = None, []
        if not self.exact:
            central = futures.central() if futures.repetitions > 1 else futures
            forces = self.cohorts.forces(central, self.years)
            self.central = [each.clip(max=_GREATEST_FORCE) for each in forces]

        count, kinds = len(some), populations[some]
        self.own, self.entering, self.leaving, joint, certain = (
            _Sums(self.periods) for _ in range(5)
        )
        for terms in rows.terms(central):
            own = nodes[terms.rows], shares[terms.rows]
            self.own.add(*own, terms.own)
            for first, paid in terms.certain:
                if len(kept := np.flatnonzero(paid.any(axis=1))):
                    certain.add(own[0][kept] + count * first[kept, None], own[1][kept], paid[kept])
            if terms.entering is not None and terms.leaving is not None:
                self.entering.add(*own, terms.entering)
                self.leaving.add(*own, terms.leaving)
            if terms.spouse is not None and terms.joint is not None:
                theirs = nodes[rows.spouses[terms.rows]], shares[rows.spouses[terms.rows]]
                self.own.add(*theirs, terms.spouse)
                one, two = own[0][:, :, None], theirs[0][:, None]
                # With the sexes always in one order, the couples fill a quarter of the matrix.
                pairs = np.where(kinds[one] <= kinds[two], one * count + two, two * count + one)
                joint.add(pairs, own[1][:, :, None] * theirs[1][:, None], terms.joint)
        self.joint, self.certain = joint.table(), certain.table()

    def discounts(self, discounting: Discounting | None) -> np.ndarray:
        """The factor of each date; 0 after the last payment, so that none is needed there."""
        times = np.arange(self._final + 1) / self.timing.frequency
        factors = np.ones(len(times)) if discounting is None else discounting.at(times)
        return np.pad(factors, (0, self.periods - self._final))

    def flows(self, futures: Futures, discounts: np.ndarray) -> np.ndarray:
        """Calendar years × paths: the payments, under a factor for each date."""
        payments = Payments(self, discounts, futures.repetitions)
        walk(futures, [payments])
        return payments.flows

    def values(self, futures: Futures, discounts: np.ndarray) -> np.ndarray:
        return self.flows(futures, discounts).sum(axis=0)


class Payments:
    """Expected payments as the years go by. `flows` is calendar years × paths."""

    def __init__(self, expected: Expected, discounts: np.ndarray, paths: int) -> None:
        self._expected, self.cohorts, self.years = expected, expected.cohorts, expected.years
        timing, count = expected.timing, len(self.cohorts.before)
        checks.memory((count + 2 * self.years) * paths, "repetitions")
        self._discounts = discounts[: expected.periods + 1]
        self._year, self._time = timing.clock(expected.periods, self.years)
        self._alive, self.flows = np.ones((count, paths)), np.zeros((self.years, paths))
        self._single = self._single_lives()
        needed = self._single.any(axis=0)
        for nodes in np.divmod(expected.joint[0], count):  # a spouse's own term has the rest
            paying = expected.joint[1] != 0
            last = expected.periods - 1 - paying[:, ::-1].argmax(axis=1) + timing.lag
            needed[last[paying.any(axis=1)], nodes[paying.any(axis=1)]] = True
        counts = (needed * np.arange(1, count + 1)).max(axis=1)
        self._counts = np.maximum.accumulate(counts[::-1])[::-1]

    def _single_lives(self) -> np.ndarray:
        """Years ahead × dates × nodes: what is paid on one life's seeing a date, from year −1."""
        expected, timing, count = self._expected, self._expected.timing, len(self._alive)
        periods, (keys, certain) = np.arange(expected.periods), expected.certain
        certain = certain @ timing.by_year(self._discounts, self.years, timing.lag)
        key, year = np.nonzero(certain)
        first, node = np.divmod(keys[key], count)
        ahead = year - self._year[first] + 1
        single = np.zeros((ahead.max(initial=2) + 1, len(self._year), count))
        single[ahead, first, node] = certain[key, year]
        for sums, seen, lag, sign in (
            (expected.own, timing.lag, timing.lag, 1),
            (expected.entering, 0, 1, 1),
            (expected.leaving, 1, 1, -1),
        ):
            nodes, paid = sums.table()
            year = timing.years(periods + lag, lag).clip(max=self.years - 1)
            ahead = year - self._year[periods + seen] + 1
            single[ahead, periods + seen, nodes[:, None]] += (
                sign * paid * self._discounts[periods + lag]
            )
        return single

    def _couples(self, dates: np.ndarray, fold: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Some nodes, their spouses' nodes, and knots × the one × the other."""
        (pairs, paid), periods = self._expected.joint, dates - self._expected.timing.lag
        one, two = np.divmod(pairs, len(self._alive))
        kept, due = (one < count) & (two < count), (periods >= 0) & (periods < paid.shape[1])
        (one, rows), (two, columns) = (
            np.unique(each[kept], return_inverse=True) for each in (one, two)
        )
        joint = np.zeros((len(fold), len(one), len(two)))
        joint[:, rows, columns] = (fold * self._discounts[dates])[:, due] @ paid[:, periods[due]][
            kept
        ].T
        return one, two, joint

    def step(self, year: int, forces: np.ndarray) -> None:
        expected, cohorts, dates = self._expected, self.cohorts, np.flatnonzero(self._year == year)
        if not (count := self._counts[dates[0]]):
            return
        knots, fold = self._time[dates], np.eye(len(dates))
        if not expected.exact and len(dates) > _KNOTS:
            times, knots = knots, np.linspace(knots[0], knots[-1], _KNOTS)
            fold = np.linalg.solve(np.vander(knots).T, np.vander(times, _KNOTS).T)
        times = np.concatenate([[0 if year else expected.timing.elapsed], knots, [1]])[:, None]
        if expected.exact:
            older = np.maximum(cohorts.fraction[:count] + times - 1, 0)
        else:
            forces = forces.clip(max=_GREATEST_FORCE) - expected.central[year]
            # Birthdays spread over the year add this to what interpolation between ages gives.
            older = (times**2 - times) / 2
        spans, older = np.diff(times[:, 0]).round(14), np.diff(older, axis=0)[:, :, None]
        single = (fold @ self._single[:, dates, :count]).reshape(len(self._single), -1)
        ahead = np.flatnonzero(single.any(axis=1))
        single, couples = (
            single[ahead],
            len(expected.joint[0]) and self._couples(dates, fold, count),
        )
        size = max(_VALUES_IN_CACHE // (count * len(knots)), _LEAST_PATHS)
        for part in (slice(first, first + size) for first in range(0, forces.shape[1], size)):
            before = forces[cohorts.before[:count], part]
            rise = forces[cohorts.after[:count], part] - before if older.any() else None
            alive, latest = np.empty((len(spans), *before.shape)), self._alive[:count, part]
            for knot, span in enumerate(spans):
                if not span:
                    alive[knot] = latest
                    continue
                if rise is not None:
                    surviving = np.exp(before * -span - older[knot] * rise)
                elif not knot or abs(span - spans[knot - 1]) > 1e-13:
                    surviving = np.exp(before * -span)
                latest = np.multiply(latest, surviving, out=alive[knot])
            self._alive[:count, part], alive = latest, alive[:-1]
            self.flows[year - 1 + ahead, part] += single @ alive.reshape(-1, alive.shape[2])
            if couples:
                one, two, joint = couples
                self.flows[year, part] -= np.einsum(
                    "klp,klp->p", joint @ alive[:, two], alive[:, one]
                )
