"""Write mortstat/datasets/western.csv, the summary behind ``reference="western"``.

MORTSTAT_DATA=folder python benchmarks/make_western.py
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from wide import GROUP, read

import mortstat as ms
from mortstat.models.combined.borrowing import pool
from mortstat.models.combined.western import AGES, UNITS

FIRST_YEAR = 1950
KNOTS = [0, 1, 3, *range(5, 101, 5)]
HATS = np.array([np.interp(AGES, KNOTS, row) for row in np.eye(len(KNOTS))]).T
CREDIT = f"""\
# Computed from the Human Mortality Database (Max Planck Institute for Demographic Research,
# University of California, Berkeley, and French Institute for Demographic Studies),
# www.mortality.org, whose estimates are under CC BY 4.0. It holds no country's data.
# Countries: {", ".join(GROUP)}.
# Each row is a broken line through the ages in the header, fitted to the group up to that year.
# Units: {UNITS}
"""


def rows(sex):
    group = {each: read(each, sex) for each in GROUP}
    # The last year that most of the group have.
    for year in range(FIRST_YEAR, int(np.median([d.years[-1] for d in group.values()])) + 1):
        cells = pd.DataFrame(0.5, AGES, [year])  # stands for a population at these ages
        pooled, _ = pool(ms.MortalityData.from_rates(cells), group)
        lines = pooled.lines._asdict() | {"volatility": np.full(len(AGES), pooled.volatility)}
        for line, values in lines.items():
            filled = pd.Series(values).ffill().to_numpy()
            fitted = np.linalg.lstsq(HATS, filled, rcond=None)[0] / UNITS[line]
            whole = np.rint(fitted if line != "belief" else fitted.clip(0)).astype(int).tolist()
            yield sex, line, year, *(whole[:1] if line == "volatility" else whole)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.DataWarning)  # of countries whose data start later
    table = [("sex", "line", "year", *KNOTS)]
    table += [row for sex in ("male", "female", "total") for row in rows(sex)]
    path = Path(__file__).parents[1] / "mortstat" / "datasets" / "western.csv"
    path.write_text(CREDIT + "".join(",".join(map(str, row)) + "\n" for row in table))
