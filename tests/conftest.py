import functools
import gc
import os
import sys
from pathlib import Path

import pytest

import mortstat as ms

os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    """Thousands of collected tests would otherwise be walked by every garbage collection."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def data_dir():
    """The folder that holds hmd/ and layouts/; tests that use it skip without it."""
    folder = os.environ.get("MORTSTAT_DATA")
    if not folder:
        pytest.skip("MORTSTAT_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def hmd(data_dir):
    """hmd("CAN", "male", ages=(60, 99), years=(1951, 2004)) gives MortalityData."""

    @functools.cache
    def read(population, sex):
        return ms.read_hmd(data_dir / "hmd" / population, sex=sex)

    def load(population, sex="male", ages=None, years=None):
        return read(population, sex).select(ages=ages, years=years)

    return load


@pytest.fixture(scope="session")
def denmark():
    """Danish males aged 60 to 98."""
    return ms.datasets.load_denmark("male").select(ages=(60, 98))


@pytest.fixture(scope="session")
def models():
    """Every named model, as a callable that takes data and the common keywords."""
    return {
        "LC": ms.LeeCarter,
        "LC2": functools.partial(ms.LeeCarter, factors=2),
        "H1": ms.RenshawHaberman,
        "M2": functools.partial(ms.RenshawHaberman, cohort_loading="free"),
        "APC": ms.APC,
        "Plat": ms.Plat,
        "CBD": ms.CBD,
        "M6": ms.M6,
        "M7": ms.M7,
        "M8": ms.M8,
    }


@pytest.fixture(scope="session")
def small(denmark):
    """A surface small enough for dense and numerical checks."""
    return denmark.select(ages=(70, 81), years=(1995, 2012))


@pytest.fixture(scope="session")
def edited():
    """edited(data, deaths=[(np.s_[60, :], 0)]) returns the data with those cells set."""

    def edit(data, **changes):
        frames = {"deaths": data.deaths, "exposures": data.exposures}
        for name, cells in changes.items():
            for place, value in cells:
                frames[name].loc[place] = value
        return ms.MortalityData(**frames)

    return edit
