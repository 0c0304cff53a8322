"""Finding age, period and cohort effects in a surface of changes, on plain arrays.

Each round finds edges in the residuals, grows a box from each, and admits the strongest boxes.
Then all sizes are estimated together, every border is adjusted in the light of the other
effects, and effects that no longer reach the threshold are dropped.
"""

from collections.abc import Mapping
from itertools import accumulate, pairwise

import numpy as np

from mortstat.models.development import edges, lexis
from mortstat.models.development.boxes import Boxes, Shape
from mortstat.models.development.lexis import Direction, Effect

_SHAPES = {
    "age": Shape(widest=10**6, shortest=5, edge_widths=(1, 4, 12)),
    "period": Shape(widest=1, shortest=3, edge_widths=(1,)),
    "cohort": Shape(widest=20, shortest=5, edge_widths=(1, 3, 8), longer_than_wide=True),
}
# A change shares the Poisson noise of two years.
_POISSON_VARIANCE = 2.0
# The noise is measured over this many ages and years to either side of a cell.
_NOISE_REACH = (5, 15)
# A round admits boxes down to this share of its best gain: weaker ones may be its shadows.
_ROUND_SHARE = 0.3
_MAX_ROUNDS = 40
_STRIDES = (1, 2, 4, 8, 16, 1000)


def default_threshold(cells: int) -> float:
    """The z-value that pure noise passes on about one surface in ten.

    The largest of n normal scores is near √(2 ln n). The constant comes from the simulations in
    ``benchmarks/detection.py``.
    """
    return float(np.sqrt(2 * np.log(max(cells, 2)) + 4))


def noise_variance(resid: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """The local variance of the weighted residuals, and at least that of Poisson noise."""
    sums = np.stack([np.abs(resid) * np.sqrt(deaths), deaths > 0])
    for axis, reach in enumerate(_NOISE_REACH, start=1):
        sums = edges.window_sums(sums, reach, axis)
    # The mean absolute residual is less inflated by effects not yet found than the mean square.
    return np.maximum(np.pi / 2 * (sums[0] / np.maximum(sums[1], 1)) ** 2, _POISSON_VARIANCE)


class _Search:
    def __init__(
        self, plane: Mapping[str, Direction], changes: np.ndarray, deaths: np.ndarray, bar: float
    ) -> None:
        self.plane, self.changes, self.bar = plane, changes.ravel(), bar
        self.effects: list[Effect] = []
        # Each cell's residual, its precision, and whether an effect of each kind has it. A last
        # cell of zeros stands for those off the surface.
        self.resid, self.precision = np.zeros((2, changes.size + 1))
        self.taken: dict[str, np.ndarray] = {}
        self.precision[:-1] = deaths.ravel() / _POISSON_VARIANCE
        self.estimate()

    def estimate(self) -> None:
        """Fit all effects together, dropping the weakest until each reaches the bar."""
        regressors = lexis.design(self.plane, self.effects)
        products = lexis.cross_products(regressors, self.precision[:-1])
        scores = regressors.T @ (self.precision[:-1] * self.changes)
        owner = lexis.owners(self.effects)
        kept = np.arange(len(owner))
        while True:
            block = products[kept][:, kept]
            weakest = lexis.first_redundant(block)
            if weakest is None:
                cov = np.linalg.inv(block)
                params = cov @ scores[kept]
                gains = self._gains_in_company(params, cov, owner[kept])
                weakest = int(gains.argmin())
                if gains[weakest] >= self.bar:
                    break
            kept = kept[owner[kept] != owner[kept[weakest]]]
        self.effects = [self.effects[i] for i in np.unique(owner[kept[1:]])]
        ends = accumulate((1 + effect.trend for effect in self.effects), initial=1)
        self.params = [params[start:stop] for start, stop in pairwise(ends)]
        self.resid[:-1] = self.changes - regressors @ np.bincount(kept, params, len(owner))
        self.taken = {kind: np.zeros(len(self.resid), bool) for kind in self.plane}
        for effect in self.effects:
            self.taken[effect.kind][self.plane[effect.kind].terms(effect)[0]] = True

    def _gains_in_company(
        self, params: np.ndarray, cov: np.ndarray, owner: np.ndarray
    ) -> np.ndarray:
        """For each column, the Wald statistic of its effect, net of the cost of a trend."""
        variance = np.diag(cov)
        gains = params**2 / variance
        slope = np.flatnonzero(np.diff(owner) == 0) + 1
        size = slope - 1
        tilt = cov[size, slope] / variance[size]
        left = (params[slope] - tilt * params[size]) ** 2
        of_trend = left / (variance[slope] - tilt * cov[size, slope])
        gains[size] += np.maximum(of_trend - self.bar / 2, 0)
        gains[0] = gains[slope] = np.inf
        return gains

    def _boxes(self, direction: Direction) -> tuple[Boxes, np.ndarray]:
        """The direction's boxes, and the layers that they are made from."""
        rows = self.resid, self.precision, self.taken[direction.kind]
        layers = np.array([row[direction.cells] for row in rows])
        layers[0] *= layers[1]
        return Boxes(direction, _SHAPES[direction.kind], layers, self.bar / 2), layers

    def _fit_alone(self, effect: Effect) -> tuple[np.ndarray, np.ndarray, float]:
        """The effect's cells, its fit to their residuals, and its gain."""
        cells, regressors = self.plane[effect.kind].terms(effect)
        weighted = regressors.T * self.precision[cells]
        scores, products = weighted @ self.resid[cells], weighted @ regressors
        if effect.trend or not products[0, 0]:
            params = np.linalg.lstsq(products, scores, rcond=None)[0]
        else:  # a weighted mean, which is the usual case and much quicker
            params = scores * (1 / products[0])
        cost = self.bar / 2 if effect.trend else 0
        return cells, regressors @ params, params @ scores - cost

    def _candidates(self) -> list[tuple[float, Effect]]:
        """The boxes grown from this round's edges that are strong enough, strongest first."""
        found, least = [], self.bar
        for kind in sorted(self.plane, reverse=True):
            direction = self.plane[kind]
            boxes, (score, precision, _) = self._boxes(direction)
            seeds = boxes.lengthen(edges.seeds(score, precision, _SHAPES[kind].edge_widths))
            gains = boxes.gains(seeds)[0]
            least = max(least, _ROUND_SHARE * gains.max(initial=0))
            for box, (gain, trend) in boxes.climb(seeds[:, gains >= least / 3], _STRIDES).items():
                if gain >= least:
                    found.append((gain, direction.effect(box, trend)))
        found.sort(reverse=True)
        return [each for each in found if each[0] >= _ROUND_SHARE * found[0][0]]

    def admit(self) -> None:
        """Add each candidate that the stronger ones leave nearly whole."""
        for promised, effect in self._candidates():
            cells, fitted, gain = self._fit_alone(effect)
            if gain >= 0.8 * promised and not self.taken[effect.kind][cells].any():
                self.effects.append(effect)
                self.taken[effect.kind][cells] = True
                self.resid[cells] -= fitted

    def adjust(self) -> None:
        """Let each effect in turn move its borders, and take on or give up a trend."""
        for i, (effect, params) in enumerate(zip(self.effects, self.params, strict=True)):
            direction = self.plane[effect.kind]
            cells, regressors = direction.terms(effect)
            self.resid[cells] += regressors @ params
            self.taken[effect.kind][cells] = False
            margin = 0 if effect.kind == "period" else 10
            near = direction.crop(effect.first - margin, effect.last + margin)
            boxes, before = self._boxes(near)[0], near.box(effect)
            start = boxes.lengthen(np.array(before)[:, None])
            ((box, (gain, trend)),) = boxes.climb(start, range(1, max(near.cells.shape))).items()
            if gain > -np.inf and (box, trend) != (before, effect.trend):
                self.effects[i] = near.effect(box, trend)
            cells, fitted, _ = self._fit_alone(self.effects[i])
            self.taken[effect.kind][cells] = True
            self.resid[cells] -= fitted


def detect(
    plane: Mapping[str, Direction],
    changes: np.ndarray,
    deaths: np.ndarray,
    threshold: float,
) -> list[Effect]:
    """Return the effects that stand `threshold` standard errors clear of the noise.

    `changes` are ages × years of relative changes in the death rate, and `deaths` the counts
    behind each: zero where a change is unknown.
    """
    search = _Search(plane, changes, deaths, threshold**2)
    resid = search.resid[:-1].reshape(changes.shape)  # a view, which the search keeps up to date
    for _ in range(_MAX_ROUNDS):
        count, unexplained = len(search.effects), np.sum(deaths * resid**2)
        search.precision[:-1] = np.ravel(deaths / noise_variance(resid, deaths))
        search.admit()
        search.estimate()
        search.adjust()
        search.estimate()
        gained = np.sum(deaths * resid**2) < 0.999 * unexplained
        if len(search.effects) <= count and not gained:
            break
    return sorted(search.effects, key=lambda effect: (lexis.KINDS.index(effect.kind), effect))
