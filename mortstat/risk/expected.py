"""A portfolio's expected payments on each path, at a cost that does not grow with its size.

Survival is followed at some ages, the nodes, and some times in each year, the knots. With few
distinct ages, those are the lives' own ages and the payment dates, and nothing is approximated.

With many, each life is valued exactly on the central projection. Only the ratio of a path's
survival to the central one is interpolated, from whole ages and three times a year. That ratio is
close to 1 and changes slowly with both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.risk.cohorts import Cohorts, Futures, walk
from mortstat.risk.lives import distinct
from mortstat.risk.rows import Rows
from mortstat.risk.schedules import weights_on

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
        sums = weights_on(codes, shares.reshape(len(keys), -1), len(found)).T @ payments
        for key, each in zip(found.tolist(), sums, strict=True):
            if key not in self._sums:
                self._sums[key] = np.zeros(self._periods)
            self._sums[key][: len(each)] += each
        checks.memory(3 * len(self._sums) * self._periods, "frequency")

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        sums = np.reshape(list(self._sums.values()), (-1, self._periods))
        return np.array(list(self._sums), int), sums


class Nodes:
    """The ages at which survival is followed for these rows, or for any of them.

    They serve any futures whose tables end at the same ages as those that they were made for.
    """

    def __init__(self, rows: Rows, futures: Futures) -> None:
        self.timing, self.years, self.periods = rows.timing, rows.years, rows.periods
        self.exact = len(distinct(rows.populations, rows.ages)[1]) <= MOST_EXACT_AGES
        self._keys = np.sort(pd.unique(self._around(rows)[0].ravel()))
        populations, ages = self._keys.real.astype(int), self._keys.imag
        # Those with the longest to live come first, so that the others can be left behind.
        order = np.argsort(-futures.years_left(populations, ages), kind="stable")
        self.count, self.populations, self._places = len(order), populations[order], order.argsort()
        # Whole ages stand for lives with birthdays, so they need the next age's force too.
        self.cohorts = Cohorts(self.populations, ages[order] + (0 if self.exact else 0.5))
        self.centre, self.central = None, []
        if not self.exact:
            self.centre = futures.central() if futures.repetitions > 1 else futures
            forces = self.cohorts.forces(self.centre, self.years)
            self.central = [np.minimum(each, _GREATEST_FORCE) for each in forces]

    def _around(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each life's nodes, as population + i × age so that pairs sort, and its shares in them."""
        ages = (rows.ages - self.timing.elapsed)[:, None]
        shares = np.ones(ages.shape)
        if not self.exact:
            ages, shares = np.floor(ages) + np.arange(2), np.hstack([1 - ages % 1, ages % 1])
        return rows.populations[:, None] + 1j * ages, shares

    def of(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        keys, shares = self._around(rows)
        return self._places[self._keys.searchsorted(keys)], shares


class Expected:
    """What some rows are owed in each period, by the nodes on whose survival it rests."""

    def __init__(self, rows: Rows, on: Nodes) -> None:
        self.nodes, (nodes, shares), kinds, count = on, on.of(rows), on.populations, on.count
        single, entering, leaving, joint, certain = sums = [_Sums(on.periods) for _ in range(5)]
        for terms in rows.terms(on.centre):
            own = nodes[terms.rows], shares[terms.rows]
            single.add(*own, terms.own)
            for first, paid in terms.certain:
                if len(kept := np.flatnonzero(paid.any(axis=1))):
                    certain.add(own[0][kept] + count * first[kept, None], own[1][kept], paid[kept])
            if terms.entering is not None and terms.leaving is not None:
                entering.add(*own, terms.entering)
                leaving.add(*own, terms.leaving)
            if terms.spouse is not None and terms.joint is not None:
                theirs = nodes[rows.spouses[terms.rows]], shares[rows.spouses[terms.rows]]
                single.add(*theirs, terms.spouse)
                one, two = own[0][:, :, None], theirs[0][:, None]
                # With the sexes always in one order, the couples fill a quarter of the matrix.
                pairs = np.where(kinds[one] <= kinds[two], one * count + two, two * count + one)
                joint.add(pairs, own[1][:, :, None] * theirs[1][:, None], terms.joint)
        self.own, self.entering, self.leaving, self.joint, self.certain = map(_Sums.table, sums)

    def central_totals(self) -> np.ndarray:
        """As `Rows.totals` on the central projection, which the sums hold unless they are exact."""
        own, entering, leaving, joint, certain = (
            paid.sum(axis=0)
            for _, paid in (self.own, self.entering, self.leaving, self.joint, self.certain)
        )
        return np.array([own + certain - joint, entering - leaving])


class _Year(NamedTuple):
    """One calendar year's work, on the first `nodes`.

    `spans` are the times between its start, its knots and its end, and `older` each node's part of
    them at the next age. `single` is the years `paid` × (knots × nodes), and `joint` is knots ×
    the nodes `one` × the nodes `two`.
    """

    nodes: int
    spans: np.ndarray
    older: np.ndarray
    paid: np.ndarray
    single: np.ndarray
    one: np.ndarray
    two: np.ndarray
    joint: np.ndarray


class Discounted:
    """The expected payments under a factor for each date, ready for any futures."""

    def __init__(self, expected: Expected, discounts: np.ndarray) -> None:
        self._expected, self.nodes, self._discounts = expected, expected.nodes, discounts
        nodes = self.nodes
        self._year, self._time = nodes.timing.clock(nodes.periods, nodes.years)
        self._single, self._kept = self._single_lives(), dict[int, _Year]()
        needed, (pairs, paid) = np.asarray(self._single.any(axis=0)), expected.joint
        paying = paid[:, ::-1] != 0
        last = (nodes.periods - 1 + nodes.timing.lag - paying.argmax(axis=1)) * paying.any(axis=1)
        needed[last, np.array(np.divmod(pairs, nodes.count))] = True
        counts = (needed * np.arange(1, nodes.count + 1)).max(axis=1)
        self._counts = np.maximum.accumulate(counts[::-1])[::-1]

    def _single_lives(self) -> np.ndarray:
        """Years ahead, from −1, × dates × nodes: what is paid on one life's seeing a date."""
        expected, timing = self._expected, self.nodes.timing
        years, count = self.nodes.years, self.nodes.count
        periods, (keys, certain) = np.arange(self.nodes.periods), expected.certain
        certain = certain @ timing.by_year(self._discounts, years, timing.lag)
        key, year = np.nonzero(certain)
        first, node = np.divmod(keys[key], count)
        ahead = year - self._year[first] + 1
        single = np.zeros((ahead.max(initial=2) + 1, len(self._year), count))
        single[ahead, first, node] = certain[key, year]
        for (nodes, paid), seen, due, sign in (
            (expected.own, periods + timing.lag, timing.lag, 1),
            (expected.entering, periods, 1, 1),
            (expected.leaving, periods + 1, 1, -1),
        ):
            year = timing.years(periods + due, due).clip(max=years - 1)
            ahead, factors = year - self._year[seen] + 1, sign * self._discounts[periods + due]
            single[ahead, seen, nodes[:, None]] += paid * factors
        return single

    def _couples(self, dates: np.ndarray, fold: np.ndarray) -> tuple[np.ndarray, ...]:
        (pairs, paid), periods = self._expected.joint, dates - self.nodes.timing.lag
        if not len(pairs):
            return pairs, pairs, paid
        due = (periods >= 0) & (periods < paid.shape[1])
        amounts = paid[:, periods[due]] @ (fold * self._discounts[dates])[:, due].T
        kept = amounts.any(axis=1)
        first, second = np.divmod(pairs[kept], self.nodes.count)
        one, two = (np.flatnonzero(np.bincount(each)) for each in (first, second))
        joint = np.zeros((len(fold), len(one), len(two)))
        joint[:, one.searchsorted(first), two.searchsorted(second)] = amounts[kept].T
        return one, two, joint

    def plan(self, year: int) -> _Year:
        if year in self._kept:
            return self._kept[year]
        nodes, dates = self.nodes, np.flatnonzero(self._year == year)
        count, knots, fold = max(self._counts[dates[0]], 1), self._time[dates], np.eye(len(dates))
        if not nodes.exact and len(dates) > _KNOTS:
            knots = np.linspace(knots[0], knots[-1], _KNOTS)
            fold = np.linalg.solve(np.vander(knots).T, np.vander(self._time[dates], _KNOTS).T)
        times = np.concatenate([[0 if year else nodes.timing.elapsed], knots, [1]])[:, None]
        if nodes.exact:
            older = np.maximum(nodes.cohorts.fraction[:count] + times - 1, 0)
        else:  # birthdays spread over the year add this to what interpolation between ages gives
            older = (times**2 - times) / 2
        single = (fold @ self._single[:, dates, :count]).reshape(len(self._single), -1)
        ahead = np.flatnonzero(single.any(axis=1))
        steps = np.diff(times[:, 0]).round(14), np.diff(older, axis=0)[:, :, None]
        plan = _Year(count, *steps, year - 1 + ahead, single[ahead], *self._couples(dates, fold))
        if len(knots) <= _KNOTS:  # more would take too much room
            self._kept[year] = plan
        return plan

    def flows(self, futures: Futures) -> np.ndarray:
        """Calendar years × paths."""
        walk(futures, [payments := Payments([self], futures.repetitions)])
        return payments.flows[0]

    def values(self, futures: Futures) -> np.ndarray:
        return self.flows(futures).sum(axis=0)


class Payments:
    """Expected payments as the years go by. `flows` is books × calendar years × paths.

    Any books after the first are of some of its rows, on the same nodes.
    """

    def __init__(self, books: Sequence[Discounted], paths: int) -> None:
        self._books, self._nodes = books, books[0].nodes
        self.cohorts, self.years = self._nodes.cohorts, self._nodes.years
        checks.memory((self._nodes.count + 3 * self.years) * paths, "repetitions")
        self._alive = np.ones((self._nodes.count, paths))
        self.flows = np.zeros((len(books), self.years, paths))

    def step(self, year: int, forces: np.ndarray) -> None:
        plans, nodes, cohorts = [each.plan(year) for each in self._books], self._nodes, self.cohorts
        count, spans, older = max(plans, key=lambda plan: plan.nodes)[:3]
        has_birthdays = older.any()
        if not nodes.exact and forces.max() > _GREATEST_FORCE:
            forces = np.minimum(forces, _GREATEST_FORCE)
        size = max(_VALUES_IN_CACHE // (count * len(spans)), _LEAST_PATHS)
        for part in (slice(first, first + size) for first in range(0, forces.shape[1], size)):
            some = forces[:, part] if nodes.exact else forces[:, part] - nodes.central[year]
            before = some[cohorts.before[:count]]
            rise = some[cohorts.after[:count]] - before if has_birthdays else None
            alive, latest = np.empty((len(spans), *before.shape)), self._alive[:count, part]
            for knot, span in enumerate(spans):
                if not span:
                    alive[knot] = latest
                    continue
                if has_birthdays or not knot or abs(span - spans[knot - 1]) > 1e-13:
                    surviving = before * -span
                    if has_birthdays:
                        surviving -= older[knot] * rise
                    np.exp(surviving, out=surviving)
                latest = np.multiply(latest, surviving, out=alive[knot])
            self._alive[:count, part], alive = latest, alive[:-1]
            for flows, plan in zip(self.flows, plans, strict=True):
                own = alive[:, : plan.nodes].reshape(-1, alive.shape[2])
                flows[plan.paid, part] += plan.single @ own
                if len(plan.one):
                    both = plan.joint @ alive.take(plan.two, axis=1), alive.take(plan.one, axis=1)
                    flows[year, part] -= np.einsum("klp,klp->p", *both)
