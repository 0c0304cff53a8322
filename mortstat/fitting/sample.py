"""The deaths that a likelihood is of: the data, with the options that every such model takes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataWarning, warn
from mortstat.data.frames import age_frame
from mortstat.data.surface import MortalityData, has_exposures
from mortstat.estimation.likelihoods import FAMILIES, Likelihood
from mortstat.estimation.links import LINKS
from mortstat.fitting.cells import Cells, needs_exposures, read_cells
from mortstat.forecast.options import Labelled
from mortstat.forecast.values.open_group import (
    has_wide_open_group,
    lacks_open_group,
    without_open_group,
)
from mortstat.models.surface import CountedCells

# Data, with their weights and offset.
Given = tuple[MortalityData, Labelled | None, Labelled | None]


def _closed(data: MortalityData, weights: Labelled | None, offset: Labelled | None) -> Given:
    def shortened(cells: Labelled | None) -> Labelled | None:
        # A frame is matched by label later on, but an array must lose its last row.
        whole = not isinstance(cells, pd.DataFrame | None) and np.shape(cells) == data.grid.shape
        return np.asarray(cells)[:-1] if whole else cells

    return without_open_group(data), shortened(weights), shortened(offset)


def with_placed_ages(
    name: str, data: MortalityData, weights: Labelled | None, offset: Labelled | None
) -> tuple[Given, list[str]]:
    """For a model that is a function of age, leave out a wide open group; warn, and give a note."""
    if not has_wide_open_group(data):
        return (data, weights, offset), []
    note = (
        f"{name} is a function of age, and the open group {data.ages[-1]}+ has no one age, so it "
        "is left out. Life tables are closed above the other ages."
    )
    warn(f"{note} Select ages up to {data.ages[-1] - 1} to say so yourself.", DataWarning)
    return _closed(data, weights, offset), [note]


class Sample:
    """A subclass selects the `cells`, says which are `counted`, and builds the `likelihood`."""

    cells: Cells
    counted: np.ndarray
    likelihood: Likelihood

    def __init__(
        self,
        name: str,
        data: MortalityData,
        family: str,
        link: str,
        weights: Labelled | None,
        clip: int,
        offset: Labelled | None,
    ) -> None:
        self.name, self.data = name, data
        self.family = checks.choice("family", family, FAMILIES)
        self.link = checks.choice("link", link, LINKS)
        self.weights = None if weights is None else read_cells("weights", data, weights)
        self.offset = None if offset is None else read_cells("offset", data, offset)
        self.clip = checks.integer("clip", clip, 0)

    def require_exposures(self, what: str) -> None:
        if not has_exposures(self.data):
            raise needs_exposures(what)

    def options(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "link": self.link,
            "weights": self.weights,
            "clip": self.clip,
            "offset": self.offset,
        }

    def frame(self, values: np.ndarray, known: np.ndarray | bool = True) -> pd.DataFrame:
        """Label ages × years, with NaN where they are not `known`."""
        return age_frame(np.where(known, values, np.nan), self.data.grid, self.data.years)

    def carried_to(
        self,
        data: MortalityData,
        weights: Labelled | None,
        offset: Labelled | None,
        places_ages: bool,
    ) -> Given:
        """Other data, with these weights and offset unless new ones are given."""
        if places_ages and lacks_open_group(self.data, data):
            data, weights, offset = _closed(data, weights, offset)
        if weights is None and self.weights is not None:
            known = self.frame(self.weights).reindex(index=data.ages, columns=data.years)
            if self.weights.max() != 1 and known.isna().any(axis=None):
                raise ValueError(
                    "These data have cells that the fit has no weights for; pass weights=."
                )
            weights = known.fillna(1)
        if offset is None and self.offset is not None:
            offset = self.frame(self.offset)
        return data, weights, offset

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
        return f"{self.predicted} = {'offset + ' * (self.offset is not None)}{terms}"

    def left_out(self) -> list[str]:
        """A note on the cells that are not in the likelihood, if there are any."""
        counts = dict(self.cells.left_out)
        if thin := np.count_nonzero(self.cells.used & ~self.counted):
            counts["in ages or years with too few deaths"] = int(thin)
        listed = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
        return [f"Cells left out: {listed}."] * bool(counts)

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
