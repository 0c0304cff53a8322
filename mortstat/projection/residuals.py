"""The part of each year's curve that no index explains."""

import numpy as np
from scipy.linalg import block_diag

from mortstat.estimation.counts import tabled_normals
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import GaussianCells, Source, Wrapper


class WithResiduals(Wrapper):
    """Adds `root` times normals to each future year's log rates; the years are independent."""

    def __init__(self, inner: Source, root: np.ndarray, options: SimulationOptions) -> None:
        super().__init__(inner)
        self._root, self._seed = root, options.seed
        self._one_draw = options.dependence == "comonotonic"

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates, rank = self.inner.rates(rows, horizons), self._root.shape[1]
        stream = np.random.PCG64(self._seed)
        for horizon in np.unique(horizons[horizons > 0]).tolist():
            cells, first = horizons == horizon, 0 if self._one_draw else horizon * rank
            normals = tabled_normals(stream, first + np.arange(rank), self.repetitions)
            rates[cells] *= np.exp(self._root[rows[cells]] @ normals)
        return rates

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        cells = self.inner.gaussian(rows, horizons)
        years = horizons[:, None] == np.unique(horizons[horizons > 0])
        own = (years[:, :, None] * self._root[rows, None]).reshape(len(rows), -1)
        cov = block_diag(cells.cov, np.eye(own.shape[1]))
        return GaussianCells(cells.mean, np.hstack([cells.loadings, own]), cov, cells.link)
