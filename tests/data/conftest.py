import numpy as np
import pytest

import mortstat as ms


@pytest.fixture
def write(tmp_path):
    """write("a.csv", text) gives the path of a new file."""

    def write(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture(scope="session")
def random_surface():
    """A small surface with groups, gaps, zeros and missing cells, as the generator decides."""

    def make(rng):
        if rng.random() < 0.4:
            ages, widths = [0, 1, 5, 10, 15, 20], [1, 4, 5, 5, 5, 5]
        else:
            ages = rng.integers(0, 80) + np.arange(rng.integers(3, 9))
            widths = np.ones(len(ages), int)
        years = rng.integers(1800, 2020) + np.array([0, 1, 2, *range(4, rng.integers(4, 9))])
        shape = len(ages), len(years)
        exposures = np.round(10 ** rng.uniform(2, 7, shape), 2)
        deaths = np.round(exposures * rng.uniform(0.02, 0.2, shape), rng.choice([0, 2]))
        deaths[rng.random(shape) < 0.1] = 0
        deaths[rng.integers(shape[0]), rng.integers(shape[1])] = rng.choice([np.nan, 3])
        is_open = bool(rng.integers(2))
        return ms.MortalityData(
            deaths, exposures, ages=ages, years=years, age_widths=widths, open_ended=is_open
        )

    return make


@pytest.fixture(scope="session")
def assert_same():
    def check(found, expected):
        for name in ("ages", "widths", "open_ended", "years", "step"):
            np.testing.assert_array_equal(getattr(found.grid, name), getattr(expected.grid, name))
        np.testing.assert_array_equal(found.deaths, expected.deaths)
        np.testing.assert_array_equal(found.exposures, expected.exposures)

    return check
