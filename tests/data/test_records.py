"""The dates of lives, against a count of days and against R's survival package."""

import datetime as dt
import shutil
import subprocess
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import mortstat as ms

from_records = ms.MortalityData.from_records


def lives(count, seed=0, longest=1500):
    rng = np.random.default_rng(seed)
    birth = np.datetime64("1935-12-01") + rng.integers(0, 1700, count)
    birth[:4] = np.array(["1936-02-29", "1936-03-01", "1937-01-01", "1936-12-31"], "M8[D]")
    start = np.datetime64("1998-12-20") + rng.integers(0, 900, count)
    end = start + rng.integers(0, longest, count)
    end[:2] = np.array(["2003-03-01", "2004-03-01"], "M8[D]")  # on their birthdays
    return pd.DataFrame(
        {"birth": birth, "start": start, "end": end, "died": rng.random(count) < 0.5}
    )


def test_every_day_is_counted_once():
    frame = lives(120).assign(died=lambda rows: rows.died | (rows.index < 2))
    deaths, lived = Counter(), Counter()
    for birth, start, end, died in frame.itertuples(index=False):

        def cell(day, birth=birth):
            return day.year - birth.year - (
                (day.month, day.day) < (birth.month, birth.day)
            ), day.year

        for day in map(dt.date.fromordinal, range(start.toordinal(), end.toordinal())):
            lived[cell(day)] += 1 / (366 if day.year % 4 == 0 else 365)
        deaths[cell(end)] += died
    found = from_records(frame).to_frame().set_index(["age", "year"])
    for name, expected in (("deaths", deaths), ("exposures", lived)):
        np.testing.assert_allclose(found[name], [expected[cell] for cell in found.index])
        assert found[name].sum() == pytest.approx(sum(expected.values()))


PYEARS = """
library(survival)
m <- read.csv("members.csv", colClasses = c("Date", "Date", "Date", "integer"))
age <- tcut(as.numeric(m$start - m$birth), 365.25 * (50:90), labels = 50:89)
januaries <- as.numeric(as.Date(paste0(1998:2015, "-01-01")))
year <- tcut(as.numeric(m$start), januaries, labels = 1998:2014)
fit <- pyears(Surv(as.numeric(m$end - m$start), m$died) ~ age + year)
write.csv(fit$pyears, "exposures.csv"); write.csv(fit$event, "deaths.csv")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_against_pyears(write, tmp_path):
    frame = lives(20_000, longest=4000).query("end > start").astype({"died": int})
    frame.to_csv(tmp_path / "members.csv", index=False)
    subprocess.run(["Rscript", write("run.R", PYEARS)], cwd=tmp_path, check=True)
    data = from_records(frame)
    # R's years all have 365.25 days, and it puts a death on a birthday at the age before.
    for name, tolerance in (("exposures", 0.005), ("deaths", 0.015)):
        theirs = pd.read_csv(tmp_path / f"{name}.csv", index_col=0).rename(columns=int)
        ours = getattr(data, name).reindex_like(theirs).fillna(0)
        assert (ours - theirs).abs().sum().sum() < tolerance * theirs.sum().sum()


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%Y%m%d", "%d%b%Y", "%B %d, %Y"]
)
def test_dates_as_text(form, assert_same):
    frame = lives(40)
    written = frame.assign(**{name: frame[name].dt.strftime(form) for name in frame.columns[:3]})
    assert_same(
        from_records(written.assign(died=np.where(frame.died, "Yes", "no"))), from_records(frame)
    )


def test_dates_of_death_and_current_lives(assert_same):
    frame = lives(60)
    current = frame.end >= "2003-01-01"
    expected = from_records(
        frame.assign(end=frame.end.mask(current, "2003-01-01"), died=frame.died & ~current)
    )
    dated = frame.assign(died=frame.end.where(frame.died), end=frame.end.mask(frame.died | current))
    with pytest.raises(ms.DataError, match=r"missing.*until="):
        from_records(dated)
    assert_same(from_records(dated, until="2003-01-01"), expected)
    assert_same(from_records(frame, until=dt.date(2003, 1, 1)), expected)
    with pytest.warns(ms.DataWarning, match="after the exit are not counted: 60"):
        assert from_records(frame.assign(died="2020-01-01")).deaths.sum().sum() == 0


ROW = {"birth": "1950-05-06", "start": "2010-01-01", "end": "2012-01-01", "died": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"birth": "1950-02-30"}, "'birth': '1950-02-30' is not a date"),
        ({"birth": "6/5/50"}, "year in full"),
        ({"birth": 18388}, "not a date"),
        ({"birth": None}, "missing"),
        ({"birth": "2011-01-01"}, "entry is before the birth"),
        ({"end": "2009-12-31"}, "exit is before the entry"),
        ({"birth": "1880-05-06"}, "over 125"),
        ({"end": "9999-12-31"}, "placeholder"),
        ({"end": ""}, "a death has no date"),
        ({"died": 2}, "neither true nor false"),
        ({"birth": "06/05/1950"}, "ambiguous.*dayfirst=True"),
        ({"birth": "13/05/1950", "end": "05/13/2012"}, "day first.*month first"),
    ],
)
def test_faults_name_their_row(change, message):
    with pytest.raises(ms.DataError, match=f"Row b, .*{message}"):
        from_records(pd.DataFrame([ROW, ROW | change], index=["a", "b"]))


def test_dayfirst_settles_the_order(assert_same):
    for dayfirst, birth in ((True, "06/05/1950"), (False, "05/06/1950")):
        found = from_records(pd.DataFrame([ROW | {"birth": birth}]), dayfirst=dayfirst)
        assert_same(found, from_records(pd.DataFrame([ROW])))
    with pytest.raises(ms.DataError, match="birth='born' must name one column"):
        from_records(pd.DataFrame([ROW]), birth="born")


def extract(end, count=2000):
    """An extract made as 2004 began, in which the current lives have the exit `end`."""
    frame = lives(count, longest=3000)
    current = frame.end >= "2004-01-01"
    written = frame.end.dt.strftime("%Y-%m-%d").mask(current, end)
    return frame.assign(end=written, died=frame.died & ~current)


NEXT_YEAR = f"{dt.date.today().year + 1}-12-31"


@pytest.mark.parametrize("end", [NEXT_YEAR, "2099-12-31", "9999-12-31"])
def test_an_exit_in_the_future_is_a_placeholder(end, assert_same):
    with pytest.raises(ms.DataError, match=r"Row \d+, column 'end'.*future.*until="):
        from_records(extract(end))
    assert_same(from_records(extract(end), until="2004-01-01"), from_records(extract("2004-01-01")))


def test_a_date_of_death_in_the_future_is_a_placeholder(assert_same):
    frame = extract("9999-12-31")
    dated = frame.assign(died=frame.end.where(frame.died, "9999-12-31"))
    dated["end"] = frame.end.mask(frame.end == dated.died)
    with pytest.raises(ms.DataError, match=r"column 'died'.*future.*until="):
        from_records(dated)
    with pytest.warns(ms.DataWarning, match="after the exit are not counted"):
        found = from_records(dated, until="2004-01-01")
    assert_same(found, from_records(extract("2004-01-01")))


def test_until_admits_simulated_years_whatever_the_clock_says():
    row = {"birth": "2150-01-01", "start": "2210-01-01", "end": "2211-01-01", "died": 0}
    assert from_records(pd.DataFrame([row]), until="2220-01-01").exposures.loc[60, 2210] == 1


@pytest.mark.parametrize(
    ("end", "until"), [("2020-12-31", None), (None, "2020-12-31"), ("9999-12-31", "2020-12-31")]
)
def test_years_in_which_nobody_dies_show_a_placeholder_that_has_passed(end, until):
    with pytest.warns(ms.DataWarning, match="Nobody dies after 2003.*until='2004-01-01'"):
        data = from_records(extract(end), until=until)
    assert data.years[-1] == 2020


def test_a_death_is_not_lost_for_being_dated_by_a_placeholder():
    with pytest.raises(ms.DataError, match=r"Row 1, .*death.*placeholder"):
        from_records(pd.DataFrame([ROW, ROW | {"end": "9999-12-31"}]), until="2012-06-01")


@pytest.mark.parametrize(
    ("birth", "count"),
    [("1900-01-01", 1), ("1899-12-30", 3), ("1901-01-01", 2), ("1970-01-01", 20)],
)
def test_a_birth_on_a_day_that_stands_for_none_is_doubted(birth, count):
    frame = lives(200)
    frame.loc[10 : 9 + count, "birth"] = pd.Timestamp(birth)
    with pytest.warns(ms.DataWarning, match=f"Births on {birth}.*: {count}, the first in row 10"):
        from_records(frame)


@pytest.mark.parametrize("unit", ["D", "Y"])
def test_real_births_on_such_a_day_pass(unit):
    days = np.arange("1898-01-01", "1903-01-01", dtype="M8[D]").astype(f"M8[{unit}]")
    frame = pd.DataFrame({"birth": days.astype("M8[s]"), "start": "1970-01-01"})
    assert from_records(frame.assign(end="1971-01-01", died=1)).notes == ()
