"""Finding age, period and cohort effects in a surface of changes, on plain arrays.

Each round finds edges in the residuals, grows a box from each, and admits the strongest boxes.
Then all sizes are estimated together, every border is adjusted in the light of the other
effects, and effects that no longer reach the threshold are dropped.
"""

from collections.abc import Mapping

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
_STRIDES = np.array([1, 2, 4, 8, 16, 1000])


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
        sums = edges.window_sums(sums, reach, reach, axis)
    # The mean absolute residual is less inflated by effects not yet found than the mean square.
    return np.maximum(np.pi / 2 * (sums[0] / np.maximum(sums[1], 1)) ** 2, _POISSON_VARIANCE)


class _Search:
    def __init__(
        self, plane: Mapping[str, Direction], changes: np.ndarray, deaths: np.ndarray, bar: float
    ) -> None:
        self.plane, self.changes, self.deaths, self.bar = plane, changes, deaths, bar
        self.effects: list[Effect] = []
        self.precision = deaths / _POISSON_VARIANCE
        self.estimate()

    def estimate(self) -> None:
        """Fit all effects together, dropping the weakest until each reaches the bar."""
        regressors = lexis.design(self.plane, self.effects)
        products = lexis.cross_products(regressors, self.precision)
        scores = regressors.T @ (self.precision * self.changes).ravel()
        owner = lexis.owners(self.effects)
        kept = np.arange(len(owner))
        while True:
            block = products[np.ix_(kept, kept)]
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
        self.params = np.split(params, np.flatnonzero(np.diff(owner[kept])) + 1)[1:]
        self.resid = self.changes - (regressors[:, kept] @ params).reshape(self.changes.shape)
        self.taken = {kind: np.zeros(self.changes.size, bool) for kind in self.plane}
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
        gains[size] += np.maximum(
            left / (variance[slope] - tilt * cov[size, slope]) - self.bar / 2, 0
        )
        gains[0] = gains[slope] = np.inf
        return gains

    def _boxes(self, direction: Direction) -> tuple[Boxes, np.ndarray, np.ndarray]:
        precision = direction.lay_out(self.precision)
        score = precision * direction.lay_out(self.resid)
        shape, taken = _SHAPES[direction.kind], direction.lay_out(self.taken[direction.kind])
        return Boxes(direction, shape, score, precision, taken, self.bar / 2), score, precision

    def _fit_alone(self, effect: Effect) -> tuple[np.ndarray, np.ndarray, float]:
        """The effect's cells, its fit to their residuals, and its gain."""
        cells, regressors = self.plane[effect.kind].terms(effect)
        weighted = regressors.T * self.precision.take(cells)
        scores = weighted @ self.resid.take(cells)
        params = np.linalg.lstsq(weighted @ regressors, scores, rcond=None)[0]
        return cells, regressors @ params, params @ scores - effect.trend * self.bar / 2

    def _candidates(self) -> list[tuple[float, Effect]]:
        """The boxes grown from this round's edges that are strong enough, strongest first."""
        found, least = [], self.bar
        for kind in sorted(self.plane, reverse=True):
            direction = self.plane[kind]
            boxes, score, precision = self._boxes(direction)
            seeds = boxes.lengthen(edges.seeds(score, precision, _SHAPES[kind].edge_widths))
            gains = boxes.gains(seeds)[0]
            least = max(least, _ROUND_SHARE * gains.max(initial=0))
            grown = boxes.climb(seeds[gains >= least / 3], _STRIDES)
            for box, gain, trend in zip(grown, *boxes.gains(grown), strict=True):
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
                self.resid.flat[cells] -= fitted

    def adjust(self) -> None:
        """Let each effect in turn move its borders, and take on or give up a trend."""
        for i, (effect, params) in enumerate(zip(self.effects, self.params, strict=True)):
            direction = self.plane[effect.kind]
            cells, regressors = direction.terms(effect)
            self.resid.flat[cells] += regressors @ params
            self.taken[effect.kind][cells] = False
            margin = 0 if effect.kind == "period" else 10
            near = direction.crop(effect.first - margin, effect.last + margin)
            boxes = self._boxes(near)[0]
            start = boxes.lengthen(near.box(effect)[None])
            box = boxes.climb(start, np.arange(1, max(near.cells.shape)))[0]
            gain, trend = boxes.gains(box)
            if np.isfinite(gain):
                self.effects[i] = near.effect(box, bool(trend))
            cells, fitted, _ = self._fit_alone(self.effects[i])
            self.taken[effect.kind][cells] = True
            self.resid.flat[cells] -= fitted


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
    for _ in range(_MAX_ROUNDS):
        count, unexplained = len(search.effects), np.sum(deaths * search.resid**2)
        search.precision = deaths / noise_variance(search.resid, deaths)
        search.admit()
        search.estimate()
        search.adjust()
        search.estimate()
        gained = np.sum(deaths * search.resid**2) < 0.999 * unexplained
        if len(search.effects) <= count and not gained:
            break
    return sorted(search.effects, key=lambda effect: (lexis.KINDS.index(effect.kind), effect))
