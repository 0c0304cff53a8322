"""One table in each format of file."""

import bz2
import gzip
import io
import lzma
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortstat as ms
from mortstat.data.readers.any_file import read_any
from mortstat.data.readers.formats import files

DATA = ms.MortalityData(
    [[5, 7], [6, 8]], [[1200.5, 1300], [1100, 1400]], ages=[60, 61], years=[2000, 2001]
)
FRAME = DATA.to_frame()
CSV = FRAME.to_csv(index=False).encode()


def zipped(members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def saved(write):
    out = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # the libraries' deprecations
        write(out)
    return out.getvalue()


def parquet():
    pytest.importorskip("fastparquet", exc_type=ImportError)
    with tempfile.TemporaryDirectory() as folder:
        FRAME.to_parquet(path := Path(folder, "table"))
        return path.read_bytes()


def xls():
    book = pytest.importorskip("xlwt").Workbook()
    for name in ("deaths", "exposures"):
        sheet, table = book.add_sheet(name), getattr(DATA, name)
        for i, row in enumerate(
            [["Age", *table.columns], *table.reset_index().to_numpy().tolist()]
        ):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell)
    return saved(book.save)


FORMATS = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped(
        {"a/t.csv": CSV, "__MACOSX/a/._t.csv": "x", "a/.DS_Store": "x", "t_MetaData.csv": "x"}
    ),
    "zip of two": lambda: zipped(
        {"pop.csv": DATA.exposures.to_csv(), "deaths.csv": DATA.deaths.to_csv()}
    ),
    "zipped workbook": lambda: zipped({"t.xlsx": saved(FRAME.to_excel)}),
    "stata": lambda: saved(FRAME.to_stata),
    "new stata": lambda: saved(lambda out: FRAME.to_stata(out, version=118)),
    "parquet": parquet,
    "xls": xls,
}


@pytest.mark.parametrize("content", FORMATS.values(), ids=FORMATS)
def test_formats_are_known_by_their_content(content, write, assert_same):
    with warnings.catch_warnings(action="ignore"):
        whole = content()
    assert_same(read_any([write("table", whole)]), DATA)
    assert_same(ms.read_table(io.BytesIO(whole)), DATA)
    with pytest.raises(ms.DataError):
        ms.read_table(write("half", whole[: len(whole) // 2]))


def test_a_missing_library_names_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(ms.DataError, match=r"xlrd.*mortstat\[formats\]"):
        ms.read_table(write("a.xls", b"\xd0\xcf\x11\xe0"))


def test_a_zip_of_several_tables_needs_a_choice(write, assert_same):
    path = write("a.zip", zipped({"one.csv": CSV, "two.csv": CSV}))
    with pytest.raises(ms.DataError, match=r"one\.csv.*sheet="):
        ms.read_table(path)
    assert_same(ms.read_table(path, sheet="two.csv"), DATA)


def test_the_size_limit_applies_to_what_is_unpacked(write, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", len(CSV))
    assert ms.read_table(write("a.gz", gzip.compress(CSV))).deaths.sum().sum() == 26
    with pytest.raises(ms.DataError, match="unpacked, is above the limit"):
        ms.read_table(write("a.gz", gzip.compress(CSV + b"\n")))


def test_a_sheet_for_each_year_or_each_sex(write, tmp_path, assert_same):
    with pd.ExcelWriter(tmp_path / "pop.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["About"]}).to_excel(book, sheet_name="Lisez-moi")
        for year, lived in DATA.exposures.items():
            columns = {
                "Année de naissance": year - lived.index,
                "Âge révolu": lived.index,
                "Nombre d'hommes": lived,
                "Nombre de femmes": 1,
                "Ensemble": 2,
            }
            pd.DataFrame(columns).to_excel(book, sheet_name=str(year), index=False)
    with pd.ExcelWriter(tmp_path / "deaths.xlsx", engine="openpyxl") as book:
        for name, sex, scale in (
            ("Sheet 1", "Total", 3),
            ("Sheet 2", "Males", 1),
            ("Sheet 3", "Females", 2),
        ):
            pd.DataFrame([["Sex", "", sex]]).to_excel(
                book, sheet_name=name, index=False, header=False
            )
            (scale * DATA.deaths).to_excel(book, sheet_name=name, startrow=2)
    assert_same(ms.read_table(tmp_path / "deaths.xlsx", tmp_path / "pop.xlsx", "male"), DATA)


def test_an_r_frame_and_objects_as_lists(tmp_path, assert_same):
    with warnings.catch_warnings(action="ignore"):
        rdata = pytest.importorskip("rdata", minversion="1.0")  # earlier ones cannot write
        counts = {"Dxt": DATA.deaths.to_numpy(), "Ext": DATA.exposures.to_numpy()}
        stmomo = {
            **counts,
            "ages": np.array([60, 61]),
            "years": np.array([2000, 2001]),
            "type": "initial",
        }
        rdata.write_rda(tmp_path / "a.rda", {"rows": FRAME, "EW": stmomo})
    assert_same(ms.read_table(tmp_path / "a.rda", sheet="rows"), DATA)
    assert_same(found := ms.read_table(tmp_path / "a.rda", sheet="EW"), DATA)
    assert found.exposure_type == "initial"


R_OBJECTS = """
D <- matrix(5:8, 2, dimnames = list(60:61, 2000:2001))
E <- matrix(c(1200.5, 1100, 1300, 1400), 2, dimnames = dimnames(D))
EW <- structure(list(Dxt = D, Ext = E, ages = 60:61, years = 2000:2001, type = "central",
                     series = "male", label = "Ruritania"), class = "StMoMoData")
FR <- structure(list(type = "mortality", label = "Ruritania", year = 2000:2001, age = 60:61,
                     rate = list(female = D / E / 2, male = D / E),
                     pop = list(female = E, male = E)),
                class = "demogdata")
rows <- data.frame(age = factor(60:61), sex = "male", deaths = c(D), pop = c(E),
                   time = rep(as.Date(c("2000-01-01", "2001-01-01")), each = 2))
save(EW, file = "stmomo.rda", compress = "xz")
saveRDS(FR, "demography.rds", compress = "bzip2")
saveRDS(rows, "rows.rds", compress = FALSE, version = 2)
deaths <- D; exposures <- as.data.frame(E); note <- "text"
save(deaths, exposures, note, file = "matrices.RData")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_files_that_r_wrote(write, tmp_path):
    subprocess.run(["Rscript", write("make.R", R_OBJECTS)], cwd=tmp_path, check=True)
    for name in ("stmomo.rda", "demography.rds", "rows.rds", "matrices.RData"):
        data = ms.read_table(tmp_path / name, sex=None if name.startswith("mat") else "male")
        pd.testing.assert_frame_equal(data.to_frame(), FRAME)
    assert ms.read_table(tmp_path / "stmomo.rda").label == "Ruritania, male"
