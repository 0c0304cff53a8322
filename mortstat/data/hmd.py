"""Files of the Human Mortality Database and its sister databases."""

from pathlib import Path
from typing import Any

import pandas as pd

from mortstat.data import labels
from mortstat.data.surface import MortalityData


def read_hmd(path: Any, exposures: Any = None, sex: str = "total") -> MortalityData:
    """Read a country's folder of 1x1 files, or its deaths file and its exposures file."""
    sex = labels.sex_argument(sex)
    if exposures is None:
        path, exposures = Path(path, "Deaths_1x1.txt"), Path(path, "Exposures_1x1.txt")
    tables = [
        pd.read_csv(file, sep=r"\s+", skiprows=2, na_values=".").pivot(
            index="Age", columns="Year", values=sex.title()
        )
        for file in (path, exposures)
    ]
    country = Path(path).read_text().partition(", Deaths")[0]
    return MortalityData(tables[0], tables[1], label=f"{country}, {sex}")
