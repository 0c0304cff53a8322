"""The seam between models and forecasts: simulated futures, asked for cell by cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import Closing
from mortstat.base.errors import Unsupported
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData, count_arrays, has_exposures

_VALUES_IN_CACHE = 50_000


def pieces(rows: int, width: int) -> list[slice]:
    """Cut rows of `width` values into runs that stay in the processor's cache."""
    size = max(_VALUES_IN_CACHE // width, 1)
    return [slice(first, first + size) for first in range(0, rows, size)]


@dataclass(frozen=True)
class GaussianCells:
    """Cells whose predictor is ``mean + loadings @ z``, where z is N(0, `cov`).

    `link` is ``"log"`` (of m) or ``"logit"`` (of q).
    """

    mean: np.ndarray
    loadings: np.ndarray
    cov: np.ndarray
    link: str


class Source(ABC):
    """One set of simulated futures.

    A cell is a row of the data's grid and a horizon (`Grid.horizons`): 1 is the first forecast
    period, 0 the last observed one, and earlier periods count down. A cell has the same value
    however and whenever it is asked for, and making a source costs nothing until then.

    Parameters
    ----------
    data : MortalityData
        The past that the futures continue.
    repetitions : int
        The number of paths.
    name : str
        The forecaster's name, for titles and messages.

    Examples
    --------
    >>> from mortstat.extending import Source
    >>> class Unchanging(Source):
    ...     def rates(self, rows, horizons):
    ...         return self.data.rates.to_numpy()[rows, np.minimum(horizons, 0) - 1, None]
    ...     def central(self):
    ...         return self
    >>> source = Unchanging(ms.datasets.load_denmark(), 1, "No change")
    >>> source.surface(np.array([1, 2])).shape
    (99, 2, 1)
    """

    # True where paths carry sampling noise of their own, so that `observed` has nothing to add.
    crude = False
    has_offset = False
    # True where the rates come from a table that the user gave, and not from `data`.
    stated = False
    # True where the futures start from the last crude rates.
    from_actual = False
    # The futures of the reference that a book stands on.
    under: Source | None = None

    def __init__(self, data: MortalityData, repetitions: int, name: str) -> None:
        self.data = data
        self.repetitions = repetitions
        self.name = name

    @property
    def grid(self) -> Grid:
        """The ages and years of the data."""
        return self.data.grid

    @cached_property
    def lived_grid(self) -> Grid:
        """The grid up to the oldest age with any deaths, where cohorts end and closing starts."""
        data = self.data
        dying = np.multiply(*count_arrays(data)) if has_exposures(data) else data.rates.to_numpy()
        seen = np.flatnonzero((dying > 0).any(axis=1))
        return self.grid.youngest(seen[-1] + 1)

    @property
    def table_grid(self) -> Grid:
        """The ages that `rates` serves to a closed table. A book's go on to its reference's."""
        return self.lived_grid

    @property
    def scatter(self) -> np.ndarray:
        """The dispersion α and the scale φ in Var(deaths) = φ (μ + α μ²): 2 × 1 or 2 × paths."""
        return np.array([[0.0], [0.0 if self.crude else 1.0]])

    def closing(self, close: str | None) -> Closing:
        """Say which ages a life table takes from these futures, and how it ends.

        Parameters
        ----------
        close : {"kannisto", None}
            Go on to age 120, or stop at the end of the oldest fitted age.

        Returns
        -------
        Closing
            The plan of the table.
        """
        return Closing(self.lived_grid if close is None else self.table_grid, close)

    def extend(self, steps: int) -> None:
        """Simulate further, leaving the steps already simulated as they were.

        Parameters
        ----------
        steps : int
            The last horizon that will be asked for.
        """
        return

    @abstractmethod
    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Return the central death rates of some cells.

        Horizons reach from the data's first year, missing years included, to the last that
        `extend` was given.

        Parameters
        ----------
        rows, horizons : ndarray of int
            For each cell, the position of its age in the data, and its horizon.

        Returns
        -------
        ndarray
            A new array of finite rates, cells × repetitions.
        """

    @abstractmethod
    def central(self) -> Source:
        """Return the central projection.

        Returns
        -------
        Source
            With one repetition.
        """

    def surface(self, horizons: np.ndarray) -> np.ndarray:
        """Return the rates at every age.

        Parameters
        ----------
        horizons : ndarray of int
            The periods wanted.

        Returns
        -------
        ndarray
            Ages × horizons × repetitions.
        """
        count = len(self.grid.ages)
        self.extend(int(horizons.max()))
        rates = self.rates(np.repeat(np.arange(count), len(horizons)), np.tile(horizons, count))
        return rates.reshape(count, len(horizons), self.repetitions)

    @property
    def trust(self) -> np.ndarray:
        """How far the futures rest on each period of the data, from 0 for an outlier to 1."""
        return np.ones(len(self.grid.all_years))

    @property
    def indexes(self) -> dict[str, pd.Series]:
        """The past of each index that drives the rates, up to where its future starts."""
        return {}

    def index(self, name: str, steps: int) -> np.ndarray:
        """Return the future of an index.

        Parameters
        ----------
        name : str
            One of `indexes`.
        steps : int
            The periods to forecast.

        Returns
        -------
        ndarray
            Steps × repetitions.
        """
        raise NotImplementedError

    def index_spread(self, name: str, steps: int) -> np.ndarray | None:
        """Return the exact standard deviations of an index's future, where it is Gaussian.

        Parameters
        ----------
        name : str
            One of `indexes`.
        steps : int
            The periods to forecast.

        Returns
        -------
        ndarray or None
            One for each step, or None if only paths can give its distribution.
        """
        return None

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        """Return the exact joint distribution of these cells, where it is Gaussian.

        Parameters
        ----------
        rows, horizons : ndarray of int
            For each cell, the position of its age in the data, and its horizon.

        Returns
        -------
        GaussianCells
            The predictor's ``mean``, its ``loadings`` on normal variables, and their ``cov``.
        """
        raise Unsupported(
            f"These forecasts of {self.name} are not Gaussian, so no formula gives their "
            "distribution. Simulate them, with method='simulation'."
        )


def whole_surface(source: Source, steps: int) -> np.ndarray:
    """A central projection from its last year on, at all the ages that a closed table takes."""
    rows = np.arange(max(len(source.grid.ages), len(source.table_grid.ages)))
    source.extend(max(steps - 1, 1))
    rates = source.rates(rows.repeat(steps), np.tile(np.arange(steps), len(rows)))
    return rates.reshape(len(rows), steps, 1)


class Wrapper(Source):
    """A change to another source's rates. All else is that source's, but for being Gaussian."""

    def __init__(self, inner: Source) -> None:
        super().__init__(inner.data, inner.repetitions, inner.name)
        self.inner, self.under = inner, inner.under
        self.crude, self.has_offset, self.stated = inner.crude, inner.has_offset, inner.stated
        self.from_actual = self.from_actual or inner.from_actual

    @property
    def table_grid(self) -> Grid:
        return self.inner.table_grid

    @property
    def scatter(self) -> np.ndarray:
        return self.inner.scatter

    @property
    def trust(self) -> np.ndarray:
        return self.inner.trust

    @property
    def indexes(self) -> dict[str, pd.Series]:
        return self.inner.indexes

    def index(self, name: str, steps: int) -> np.ndarray:
        return self.inner.index(name, steps)

    def index_spread(self, name: str, steps: int) -> np.ndarray | None:
        return self.inner.index_spread(name, steps)

    def extend(self, steps: int) -> None:
        self.inner.extend(steps)

    def central(self) -> Source:
        return self.inner.central()


class Simulated:
    """A source that has been simulated for some steps; `Paths` gives it its public methods."""

    def __init__(self, source: Source, steps: int) -> None:
        self._source, self.steps = source, steps
        source.extend(steps)


def source_behind(paths: Simulated) -> Source:
    return paths._source
