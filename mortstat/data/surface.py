"""The deaths-and-exposures surface."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mortstat.data.grid import Grid


class MortalityData:
    """Deaths and exposures by age and year."""

    def __init__(
        self,
        deaths: Any,
        exposures: Any,
        exposure_type: str = "central",
        *,
        ages: Any = None,
        years: Any = None,
        age_widths: Any = None,
        open_ended: bool | None = None,
        year_step: int | None = None,
        label: str = "",
        notes: tuple[str, ...] = (),
    ) -> None:
        ages = np.asarray(deaths.index if ages is None else ages)
        years = np.asarray(deaths.columns if years is None else years)
        widths = np.ones(len(ages), int) if age_widths is None else np.asarray(age_widths)
        self.grid = Grid(ages, widths, bool(open_ended), years, year_step or 1)
        self._deaths, self._exposures = np.array(deaths, float), np.array(exposures, float)
        self.exposure_type, self.label, self.notes = exposure_type, label, notes
        self.ages, self.years = pd.Index(ages, name="age"), pd.Index(years, name="year")

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.ages, self.years, copy=True)

    @property
    def deaths(self) -> pd.DataFrame:
        return self._frame(self._deaths)

    @property
    def exposures(self) -> pd.DataFrame:
        return self._frame(self._exposures)

    @property
    def central_exposures(self) -> pd.DataFrame:
        return self._frame(self._exposures - (self.exposure_type == "initial") * self._deaths / 2)

    @property
    def rates(self) -> pd.DataFrame:
        exposures = self.central_exposures
        return self.deaths / exposures.where(exposures > 0)

    def select(self, ages: Any = None, years: Any = None) -> MortalityData:
        cells = slice(*(ages or [None])), slice(*(years or [None]))
        return MortalityData(self.deaths.loc[cells], self.exposures.loc[cells], label=self.label)
