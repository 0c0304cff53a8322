"""Dated portfolios against a plain loop over members, and their workbooks."""

import datetime
import io
import os
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.risk import expected

AGES = np.arange(50, 111)
TABLES = {
    sex: pd.Series(np.append(1 - np.exp(-level * 1.1 ** (AGES[:-1] - 65.0)), 1), AGES)
    for sex, level in (("male", 0.013), ("female", 0.009))
}
BASES = {sex: ms.Basis(table, 2010, 0.015) for sex, table in TABLES.items()}
CURVE = ms.Curve({1: 0.01, 20: 0.04})
# On 1 October 2013 these ages are whole, so pensions start and rise on payment dates.
MEMBERS = pd.DataFrame(
    {
        "id": ["007", "=1+1", "A\x07", "-5", "007"],
        "birth": ["1955-10-01", "1946-10-01", "1963-10-01", "1930-10-01", "1943-10-01"],
        "sex": list("MFMFM"),
        "pension": [100, 200, 50, 80, 0],
        "count": [1, 2, 1, 1, 3],
        "death_benefit": [300, 0, 0, 20, 1000],
        "start_age": [65, 65, 60, None, None],
        "term": [None, None, 8, None, 4],
        "escalation": [0.03, 0.02, 0, 0.01, 0],
        "revaluation": [0.025, 0.05, 0.01, None, None],
        "guarantee": [5, 10, 10, 40, None],
        "spouse_birth": ["1958-10-01", "1940-10-01", None, None, None],
        "spouse_sex": list("FMFMF"),
        "spouse_share": [0.5, 0.6, 0, 0, 0],
    }
)


@pytest.fixture(scope="module")
def res(denmark):
    return ms.CBD(denmark).fit()


def survival(sex, age, start, times):
    """Step from event to event: birthdays, new years and the times asked for."""
    birthdays, new_years = np.arange(1, 80) - age % 1, np.arange(1, 80) - start % 1
    events = np.unique(np.concatenate([times, birthdays, new_years]))
    alive = [1.0]
    for early, late in pairwise(events):
        attained, year = int(age + (early + late) / 2), int(start + (early + late) / 2)
        # A basis takes a q of 1 for a force of 50.
        force = -np.log1p(-TABLES[sex][attained] * 0.985 ** (year - 2010)) if attained < 110 else 50
        alive.append(alive[-1] * np.exp(-force * (late - early)))
    return np.interp(times, events, alive)


def looped(row, start, frequency, advance):
    """Each expected payment to one row, as its time, calendar year and amount."""
    sexes, times = {"M": "male", "F": "female"}, np.arange(65 * frequency + 1) / frequency
    alive, spouse = survival(sexes[row.sex], row.age, start, times), 0 * times
    if row.spouse_share:
        spouse = survival(sexes[row.spouse_sex], row.spouse_age, start, times)
    wait = np.nan_to_num(row.start_age - row.age)
    pension = row.pension * (1 + np.nan_to_num(row.revaluation)) ** max(wait, 0) / frequency
    for period, time in enumerate(times[:-1]):
        since, due = time - wait + 1e-9, period + (not advance)
        if since >= 0 and not since >= row.term:
            amount = pension * (1 + row.escalation) ** (int(since) - int(max(-wait, 0)))
            chance = alive[max(round(wait * frequency), 0) if since < row.guarantee else due]
            chance += row.spouse_share * spouse[due] * (1 - alive[due])
            year = int(start + times[due] + (1e-9 if advance else -1e-9))
            yield times[due], year, row.count * amount * chance
        if not time + 1e-9 >= row.term:
            claims = row.count * row.death_benefit * (alive[period] - alive[period + 1])
            yield times[period + 1], int(start + times[period + 1] - 1e-9), claims


@pytest.mark.parametrize(
    ("frequency", "advance", "most"),
    [(12, True, 200), (12, False, 0), (1, True, 0), (1, False, 200)],
)
def test_against_a_loop(frequency, advance, most, monkeypatch):
    monkeypatch.setattr(expected, "MOST_EXACT_AGES", most)
    frame = MEMBERS.copy()
    frame.loc[3, "birth"], frame.loc[0, "spouse_birth"] = "1930-02-17", "1958-12-30"
    book = ms.Portfolio(frame, date="2013-10-01")
    rows = book.to_frame().rename(columns={"population": "sex", "spouse_population": "spouse_sex"})
    paid = [np.array([*looped(row, 2013.75, frequency, advance)]).T for row in rows.itertuples()]
    timing = {"frequency": frequency, "advance": advance}
    found = book.by_member(BASES, CURVE, **timing)
    assert list(found.index) == list(MEMBERS["id"])
    assert_allclose(found, [amounts @ CURVE.discount(times) for times, _, amounts in paid], 1e-10)
    assert_allclose(found.sum(), book.value(BASES, CURVE, **timing), rtol=1e-12)
    _, years, amounts = np.hstack(paid)
    flows = book.cash_flows(BASES, **timing)
    assert flows.index[0] == 2013
    assert_allclose(flows[:40], np.bincount(years.astype(int) - 2013, amounts)[:40], 1e-10)


@pytest.mark.parametrize("timing", [{}, {"frequency": 4, "advance": True}])
def test_simulated_lives_follow_the_date_and_the_guarantee(timing):
    frame = MEMBERS.assign(count=20, start_age=[60.3, 65, 60, None, None])
    frame.loc[3, "birth"] = "1913-11-20"
    frame.loc[2, "birth"] = "1963-08-01"  # not yet the table's first age on 1 January
    book = ms.Portfolio(frame, date="2013-08-20")
    paths = {sex: basis.simulate_paths(1, 1000, rng=0) for sex, basis in BASES.items()}
    flows = book.cash_flows(paths, lives="simulated", rng=0, **timing)
    gaps = (flows.mean() - book.cash_flows(BASES, **timing)).abs() - 4 * flows.sem()
    assert gaps[:30].max() < 1e-8
    assert_allclose(book.value(paths, 0.0, lives="simulated", rng=0, **timing), flows.sum(axis=1))


def test_a_start_between_dates_shares_the_guarantee():
    def value(start_age):
        frame = pd.DataFrame({"age": [60], "pension": 1, "guarantee": 5, "start_age": start_age})
        return ms.Portfolio(frame).value(BASES["male"])

    assert_allclose(value(64.75), 0.25 * value(64) + 0.75 * value(65))


@pytest.mark.parametrize("date", ["2012-12-31", "2015-03-31"])
def test_capital_follows_the_date(res, date):
    book = ms.Portfolio(pd.DataFrame({"birth": ["1925-05-05"], "pension": 1}), date=date)
    options = {"alpha": 0.1, "repetitions": 10, "rng": 0, "frequency": 2}
    found = ms.one_year_var(res, book, **options)
    assert found.best_estimate == pytest.approx(book.value(res, frequency=2))
    assert date in str(found.summary())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mortstat.risk.capital.one_year.batchable", lambda *_: None)
        assert_allclose(ms.one_year_var(res, book, **options).values, found.values, rtol=1e-5)
    assert abs(found.values.mean() / found.best_estimate - 1) < 0.02


@pytest.mark.parametrize("year", [2005, 2016])
def test_capital_on_a_table_older_or_newer_than_the_data(res, year):
    basis = ms.Basis(TABLES["male"], year, res)
    book = ms.Portfolio(pd.DataFrame({"birth": ["1935-05-05"], "pension": 1}), date="2017-07-01")
    found = ms.one_year_var(basis, book, alpha=0.1, repetitions=10, rng=0)
    assert found.best_estimate == pytest.approx(book.value(basis))
    assert 0 < abs(found.values.mean() / found.best_estimate - 1) < found.values.std() / 5


def test_tables_of_different_years_need_a_date():
    bases = {"male": BASES["male"], "female": ms.Basis(TABLES["female"], 2012, 0.015)}
    book = ms.Portfolio(pd.DataFrame({"age": 70, "pension": 1, "sex": ["M", "F"]}))
    wanted = [each.annuity(70, year=2015) for each in bases.values()]
    assert_allclose(book.by_member(bases, year=2015), wanted)
    with pytest.raises(ValueError, match="give year="):
        book.value(bases)


def test_the_first_of_january_is_a_year(res):
    dated = ms.Portfolio(pd.DataFrame({"dob": ["1945-01-01"], "pension": 1}), date="2015-01-01")
    assert (
        dated.value(res) == dated.value(res, year=2015) == pytest.approx(res.annuity(70, year=2015))
    )
    with pytest.raises(ValueError, match=r"year=2014 contradicts .* 2015-01-01"):
        dated.value(res, year=2014)
    with pytest.raises(ValueError, match="not its paths"):
        dated.by_member(res.simulate_paths(1, 2))


@pytest.mark.parametrize(
    "births",
    [
        ["1952-02-29", "1950-03-02"],
        ["29/02/1952", "02/03/1950"],
        ["29 Feb 1952", 19500302],
        pd.to_datetime(["1952-02-29 10:00", "1950-03-02 23:00"]).tz_localize("Asia/Tokyo"),
        [datetime.date(1952, 2, 29), datetime.datetime(1950, 3, 2)],
    ],
)
def test_exact_ages(births):
    book = ms.Portfolio(
        pd.DataFrame({"birth": births, "pension": 1}), date=datetime.date(2015, 3, 1)
    )
    assert_allclose(book.to_frame()["age"], [63, 64 + 364 / 365])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"birth": ["1950-01-01", "1950-02-30"]}, r"Row 1 \[id 'b'\], column 'birth'"),
        ({"birth": ["01/02/1950", "03/04/1950"]}, "ambiguous.*dayfirst"),
        ({"birth": ["1950-01-01", "2050-01-01"]}, r"row 1 \[id 'b'\] .*is after 2013-07-01"),
        ({"birth": ["1950-01-01", None]}, r"row 1 \[id 'b'\]: .*date of birth"),
        ({"birth": ["1950-01-01", "1990-01-01"]}, r"row 1 \[id 'b'\] .*outside the life table"),
        ({"age": [63, 70]}, r"row 1 \[id 'b'\] .*contradicts the age"),
        ({"pension": [1, "tbc"]}, r"row 1 \[id 'b'\] \('tbc'\)"),
        ({"guarantee": [5, 60]}, r"row 1 \[id 'b'\] \(60\): guarantee .*in years"),
        ({"revaluation": [0, 2.5]}, "revaluation looks like a percentage"),
    ],
)
def test_faulty_rows_are_named_by_id(change, message):
    frame = pd.DataFrame({"id": ["a", "b"], "birth": "1950-01-01", "pension": 1} | change)
    with pytest.raises(ms.DataError, match=message):
        ms.Portfolio(frame, date="2013-07-01").value(BASES["male"])


def test_without_a_date_ages_rule(res):
    frame = pd.DataFrame({"age": [65, 70], "pension": 1}, ["x", "y"])
    extra = {"id": [[1], None], "ID": 3, "birth": [1948, "?"], "Date of birth": 0, "member id": 1}
    assert ms.Portfolio(frame.assign(**extra)).value(res) == ms.Portfolio(frame).value(res)
    assert list(ms.Portfolio(frame).by_member(res).index) == ["x", "y"]
    with pytest.raises(ms.DataError, match="date="):
        ms.Portfolio(pd.DataFrame({"birth": ["1950-01-01"], "pension": 1}))


def test_files_and_saving():
    frame = MEMBERS.assign(id=["007", "008", "A", "-5", "007"])
    wanted = ms.Portfolio(frame, date="2013-10-01")
    wanted.save(saved := io.BytesIO())
    frame.assign(birth=pd.to_datetime(frame["birth"])).to_excel(cells := io.BytesIO(), index=False)
    text = (
        frame.rename(columns={"birth": "Date of birth"}).to_csv(index=False) + "Source: made up\n"
    )
    books = [
        ms.load(io.BytesIO(saved.getvalue())),
        ms.Portfolio.read(io.BytesIO(cells.getvalue()), date="2013-10-01"),
        ms.Portfolio.read(io.StringIO(text), date="1/10/2013", dayfirst=True),
    ]
    for book in books:
        pd.testing.assert_series_equal(book.by_member(BASES), wanted.by_member(BASES))
    pd.testing.assert_frame_equal(books[0].to_frame(), wanted.to_frame())


def test_the_workbook(tmp_path):
    names = {"M": "@men", "F": "+women"}
    frame = MEMBERS.replace({"sex": names, "spouse_sex": names})
    bases = dict(zip(names.values(), BASES.values(), strict=True))
    book, path = ms.Portfolio(frame, date="2013-10-01"), tmp_path / "book.xlsx"
    book.to_excel(path, bases, CURVE, 12)
    cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n", "d"}
    sheets, value = pd.read_excel(path, None), book.value(bases, CURVE, 12)
    assert list(sheets["Members"]["id"]) == ["007", "=1+1", "A_x0007_", "-5", "007"]
    assert_allclose(sheets["Members"]["value"], book.by_member(bases, CURVE, 12))
    assert_allclose(
        [sheets["Summary"]["value"][0], sheets["Cash flows"]["present value"].sum()], value
    )
    assert_allclose(sheets["Cash flows"]["payments"], book.cash_flows(bases, frequency=12))
    rates = sheets["Rates"].set_index(["population", "age"])
    assert rates[2020]["+women", 70] == pytest.approx(TABLES["female"][70] * 0.985**10)
    stated = sheets["Assumptions"].set_index("item")["value"]
    assert stated["Discount factor, year 20"] == pytest.approx(1.04**-20)


def test_a_failed_workbook_leaves_the_earlier_one(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "book.xlsx").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ms.Portfolio(MEMBERS, date="2013-10-01").to_excel(path, BASES)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
