"""Files that R and haven wrote; r_files/make.R says what is in them."""

import io
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortstat as ms

FILES = Path(__file__).with_name("r_files")
EXPOSURES = [[1200, 1300], [1100, 1400]]
DATA = ms.MortalityData([[5, 7], [6, 8]], EXPOSURES, ages=[60, 61], years=[2000, 2001])


@pytest.mark.parametrize("name", ["workspace.rda", "text.rda"])
def test_models_and_functions_in_a_workspace_are_passed_over(name, assert_same):
    assert_same(ms.read_table(FILES / name), DATA)
    with pytest.raises(ms.DataError, match=r"no sheet 'fit'. Choose among \['rows'\]"):
        ms.read_table(FILES / name, sheet="fit")


@pytest.mark.parametrize("name", ["workspace.rda", "text.rda"])
def test_a_workspace_that_is_cut_short_is_damaged(name):
    content = lzma.decompress((FILES / name).read_bytes())
    for length in (30, len(content) // 2, len(content) - 60, len(content) - 4):
        with pytest.raises(ms.DataError, match="damaged"):
            ms.read_table(io.BytesIO(content[:length]))


def test_columns_of_any_kind_may_stand_beside_the_counts(assert_same):
    path = FILES / "columns.rds"
    assert_same(ms.read_table(path, where={"region": "Åland"}), DATA)
    assert ms.read_table(path, where={"checked": True}).deaths.to_numpy().tolist() == [[5]]
    assert ms.read_table(path, where={"class": "b"}).deaths.to_numpy().tolist() == [[6]]
    with pytest.raises(ms.DataError, match="column 'limits': '<list>' is not a number"):
        ms.read_table(path, deaths="limits")


@pytest.mark.parametrize("name", ["real", "whole", "long", "matrices"])
def test_na_is_missing_in_every_type_and_integer64_keeps_its_values(name):
    data = ms.read_table(FILES / "missing.rda", sheet=name)
    np.testing.assert_array_equal(data.deaths, [[5, np.nan], [6, 8]])
    np.testing.assert_array_equal(data.exposures, EXPOSURES)


def test_a_logical_na_is_no_count():
    with pytest.raises(ms.DataError, match=r"Every count .* is missing"):
        ms.read_table(FILES / "missing.rda", sheet="logical")


def test_codes_may_share_a_value_label(assert_same):
    path = FILES / "labels.dta.gz"
    assert_same(ms.read_table(path, sex="male"), DATA)
    assert_same(ms.read_table(path, where={"region": "Other"}), DATA)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_repeated_value_labels_in_each_version_of_stata(version, assert_same):
    frame = pd.concat([DATA.to_frame().assign(region=[1, 2, 3, 1]), DATA.to_frame()]).fillna(4)
    named = {"region": {1: "Other", 2: "Other", 3: "Other", 4: "North"}}
    frame.to_stata(file := io.BytesIO(), version=version, value_labels=named, write_index=False)
    assert_same(ms.read_table(io.BytesIO(file.getvalue()), where={"region": "Other"}), DATA)


def test_tables_in_nested_lists(assert_same):
    assert_same(ms.read_table(FILES / "sexes.rds", sex="male"), DATA)
    women = ms.read_table(FILES / "sexes.rds", sheet=("female$deaths", "female$exposures"))
    assert women.deaths.equals(2 * DATA.deaths)
    assert_same(ms.read_table(FILES / "nested.rda", sheet="studies$north$tables[[2]]"), DATA)
    first = ms.read_table(FILES / "nested.rda", sheet="studies$north$tables[[1]]")
    assert (first.deaths == 9).all().all()
    assert_same(ms.read_table(FILES / "nested.rda"), DATA)  # the one table outside any list
