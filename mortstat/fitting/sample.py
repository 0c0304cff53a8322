"""The deaths that a likelihood is of: the data, with the options that every such model takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataWarning, warn
from mortstat.data.frames import Labelled, age_frame
from mortstat.data.open_group import has_wide_open_group, lacks_open_group, without_open_group
from mortstat.data.surface import MortalityData, has_exposures
from mortstat.estimation.likelihoods import FAMILIES, Likelihood
from mortstat.estimation.links import LINKS
from mortstat.fitting.cells import Cells, needs_exposures, read_cells
from mortstat.fitting.covariates import read_covariates, with_next_year
from mortstat.forecast.remaking import Changes
from mortstat.forecast.sources.offsets import Offset


class Counting(NamedTuple):
    """The keywords that every model of death counts takes."""

    family: str = "poisson"
    link: str = "log"
    weights: Labelled | None = None
    clip: int = 0
    offset: Labelled | None = None
    exog: Labelled | None = None


@dataclass(frozen=True, eq=False)
class CountedCells:
    """The deaths that a likelihood is of: age, year, deaths, exposure and weight × cells."""

    data: MortalityData
    family: str
    clip: int
    columns: np.ndarray


def _closed(data: MortalityData, counting: Counting) -> tuple[MortalityData, Counting]:
    def shortened(cells: Labelled | None) -> Labelled | None:
        # A frame is matched by label later on, but an array must lose its last row.
        whole = not isinstance(cells, pd.DataFrame | None) and np.shape(cells) == data.grid.shape
        return np.asarray(cells)[:-1] if whole else cells

    cells = counting._replace(
        weights=shortened(counting.weights), offset=shortened(counting.offset)
    )
    return without_open_group(data), cells


def read_weights(data: MortalityData, weights: Labelled) -> np.ndarray:
    """Ages × years. A dict or a Series gives the weights of whole years, and the rest have 1."""
    if isinstance(weights, Mapping | pd.Series):
        if unknown := [year for year in weights.keys() if year not in data.years]:  # noqa: SIM118
            raise ValueError(
                f"weights names {unknown[0]!r}, which is no year of the data. Give a dict by year, "
                "such as {2020: 0}, or ages × years."
            )
        by_year = [weights.get(year, 1) for year in data.years]
        weights = np.broadcast_to(by_year, data.grid.shape)
    return read_cells("weights", data, weights)


def with_placed_ages(
    name: str, data: MortalityData, counting: Counting
) -> tuple[MortalityData, Counting, list[str]]:
    """For a model that is a function of age, leave out a wide open group; warn, and give a note."""
    if not has_wide_open_group(data):
        return data, counting, []
    note = (
        f"{name} is a function of age, and the open group {data.ages[-1]}+ has no one age, so it "
        "is left out. Life tables are closed above the other ages."
    )
    warn(f"{note} Select ages up to {data.ages[-1] - 1} to say so yourself.", DataWarning)
    return *_closed(data, counting), [note]


class Sample:
    """A subclass selects the `cells`, says which are `counted`, and builds the `likelihood`."""

    cells: Cells
    counted: np.ndarray
    likelihood: Likelihood

    def __init__(self, name: str, data: MortalityData, counting: Counting) -> None:
        family, link, weights, clip, offset, exog = counting
        self.name, self.data = name, data
        self.family = checks.choice("family", family, FAMILIES)
        self.link = checks.choice("link", link, LINKS)
        self.weights = None if weights is None else read_weights(data, weights)
        self.offset = None if offset is None else read_cells("offset", data, offset)
        self.clip = checks.integer("clip", clip, 0)
        self.exog = None if exog is None else read_covariates(exog, data.grid.years, data.grid.step)
        self.covariates: list[str] = [] if self.exog is None else list(self.exog)

    def require_exposures(self, what: str) -> None:
        if not has_exposures(self.data):
            raise needs_exposures(what)

    @property
    def counting(self) -> Counting:
        exog = None if self.exog is None else self.exog.to_dict()  # which can be saved
        return Counting(self.family, self.link, self.weights, self.clip, self.offset, exog)

    def frame(self, values: np.ndarray, known: np.ndarray | bool = True) -> pd.DataFrame:
        """Label ages × years, with NaN where they are not `known`."""
        return age_frame(np.where(known, values, np.nan), self.data.grid, self.data.years)

    def carried_to(
        self, data: MortalityData, changes: Changes, places_ages: bool
    ) -> tuple[MortalityData, Counting]:
        """Other data, with these weights and offset unless new ones are given."""
        weights, offset = changes.weights, changes.offset
        if changes.next_year and self.offset is not None:
            rows, future = (
                np.arange(len(self.offset)),
                Offset(self.data, self.name, self.offset, offset),
            )
            offset = self.frame(self.offset)
            offset[data.years[-1]] = future.at(rows, np.ones_like(rows))
        if places_ages and lacks_open_group(self.data, data):
            data, (_, _, weights, _, offset, _) = _closed(
                data, Counting(weights=weights, offset=offset)
            )
        if weights is None and self.weights is not None:
            known = self.frame(self.weights).reindex(index=data.ages, columns=data.years)
            if self.weights.max() != 1 and known.isna().any(axis=None) and not changes.next_year:
                raise ValueError(
                    "These data have cells that the fit has no weights for; pass weights=."
                )
            weights = known.fillna(self.weights.max())
        if offset is None and self.offset is not None:
            offset = self.frame(self.offset)
        counting = self.counting._replace(weights=weights, offset=offset)
        if changes.next_year and self.exog is not None:
            counting = counting._replace(exog=with_next_year(self.exog, changes.exog, data.years))
        return data, counting

    def counted_cells(self) -> CountedCells:
        self.require_exposures("Comparing likelihoods")
        grid, cells = self.data.grid, self.cells
        weights = 1.0 if self.weights is None else self.weights
        columns = np.broadcast_arrays(
            grid.ages[:, None], grid.years, cells.deaths, cells.exposures, weights
        )
        return CountedCells(self.data, self.family, self.clip, np.array(columns)[:, self.counted])

    @property
    def predicted(self) -> str:
        return {"log": "ln m", "logit": "logit q"}[self.link]

    def equation(self, terms: str) -> str:
        return f"{self.predicted} = {'' if self.offset is None else 'offset + '}{terms}"

    def left_out(self) -> list[str]:
        """A note on the cells that are not in the likelihood, if there are any."""
        counts = dict(self.cells.left_out)
        if thin := np.count_nonzero(self.cells.used & ~self.counted):
            counts["in ages or years with too few deaths"] = int(thin)
        listed = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
        return [f"Cells left out: {listed}."] if counts else []

    def year_weights(self) -> dict[int, float]:
        """The years whose cells all have one weight below the median year's, and their share."""
        if self.weights is None:
            return {}
        weights = np.where(self.cells.used, self.weights, 0)
        highest = weights.max(axis=0)
        whole = ((weights == highest) | (weights == 0)).all(axis=0) & (highest > 0)
        ordinary = np.median(highest[highest > 0])
        lower = whole & (highest < ordinary)
        if np.count_nonzero(highest[~lower]) < self._least_years:
            return {}  # too few years would be left to estimate a process
        return dict(zip(self.data.years[lower].tolist(), highest[lower] / ordinary, strict=True))

    @property
    def _least_years(self) -> int:
        return 0
