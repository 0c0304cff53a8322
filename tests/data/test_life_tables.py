"""Life tables in the layouts of statistics offices, with made-up numbers."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortstat as ms

SEXES = {"male": 1.0, "female": 0.7, "total": 0.85}


def dying(year, sex="male", top=100):
    ages = np.arange(top + 1)
    force = 2e-4 + 3e-5 * np.exp(0.097 * ages) + 0.004 * (ages == 0)
    level = SEXES[sex] * 0.98 ** (year - 2016) * (1 + 0.02 * np.sin(year))
    return (1 - np.exp(-level * force)).round(6)


def table(year, sex="male", top=100, closed=False):
    """The columns as an office works them out and rounds them."""
    q = dying(year, sex, top)
    rate = q / (1 - np.where(np.arange(top + 1), 0.5, 0.88) * q)
    q[-1] = 1 if closed else q[-1]
    alive = 1e5 * np.cumprod(np.append(1, 1 - q[:-1]))
    lived = alive * q / rate
    left = lived[::-1].cumsum()[::-1]
    columns = {"mx": rate.round(6), "qx": q, "lx": alive.round(), "dx": (alive * q).round()}
    columns |= {"Lx": lived.round(), "Tx": left.round(), "ex": (left / alive).round(2)}
    return pd.DataFrame(columns).rename_axis("age")


def workbook(sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def read(content, **options):
    file = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
    return ms.read_life_table(file, **options)


def assert_q(data, year, expected, rtol=1e-12):
    found = -np.expm1(-data.rates[year].to_numpy())
    np.testing.assert_allclose(found[: len(expected)], expected, rtol)


def commutation():
    lines = ["Functions at 2.3 percent interest", "used in the 2020 Report.", "Females", ",,,,,,,o"]
    lines.append("Year,x,q(x),l(x),d(x),L(x),T(x),e(x),D(x),M(x),A(x),N(x),a(x),12a(x)")
    for year in (2016, 2017):
        for x, (_, q, *rest) in table(year, "female", 119).iterrows():
            values = [round(rest[0] * 0.977**x * by) for by in (1, 0.2, 0, 35)]
            lines.append(",".join(map(str, [year, x, q, *rest, *values, 35.1, 410.2])))
    return "\n".join(lines)


@pytest.mark.parametrize("case", [str, str.lower, str.upper])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_commutation_columns_are_passed_over(case, separator):
    data = read(case(commutation()).replace(",", separator))
    assert data.label == "female"
    assert_q(data, 2017, dying(2017, "female", 119))


def austrian(year, sexes, top):
    words = [
        "Sterbe-\nwahrschein-\nlichkeit im Altersintervall x bis x+1",
        "Überlebende im Alter x",
    ]
    words += ["Gestorbene", "Von den Überlebenden im Alter x", None, "Fernere Lebenserwartung"]
    spans = [None, None, None, "bis x+1 durchlebte", "insgesamt noch zu durchlebende", None]
    symbols = [f"{each}x" if len(sexes) == 3 else f"{each}(x)" for each in "qldLTe"]
    blocks = [table(year, sex, top, closed=True).iloc[:, 1:] for sex in sexes.values()]
    at = 0 if len(sexes) == 3 else 2  # centred by hand
    return [
        [f"Sterbetafel {year} für Österreich"],
        [],
        ["Genaues Alter (am x-ten Geburtstag) in Jahren"]
        + [name if i == at else None for name in sexes for i in range(6)],
        [None, *words * len(sexes)],
        [None, *spans * len(sexes)],
        ["x", *symbols * len(sexes)],
        [],
        *pd.concat(blocks, axis=1).reset_index().to_numpy().tolist(),
        ["Q: STATISTIK AUSTRIA. Erstellt am 01.07.2020."],
    ]


@pytest.fixture(scope="module")
def yearly():
    two = {"Männliches Geschlecht": "male", "Weibliches Geschlecht": "female"}
    three = two | {"Männer und Frauen zusammen": "total"}
    return workbook({"2002": austrian(2002, three, 100), "2001": austrian(2001, two, 95)})


@pytest.mark.parametrize("sex", ["male", "female"])
def test_a_sheet_a_year_with_the_sexes_side_by_side(yearly, sex):
    data = read(yearly, sex=sex)
    assert_q(data, 2001, dying(2001, sex, 94))
    assert_q(data, 2002, dying(2002, sex, 99))
    assert data.rates[2001].loc[95:].isna().all()
    assert data.grid.open_ended


def test_sheets_without_the_sex_are_left_out_and_the_open_group_has_its_expectancy(yearly):
    with pytest.warns(ms.DataWarning, match="sex='total': the sheets 2001"):
        data = read(yearly, sex="total")
    assert data.years.tolist() == [2002]
    expected = table(2002, "total", closed=True)["ex"]
    np.testing.assert_allclose(data.rates.loc[100, 2002], 1 / expected[100])
    np.testing.assert_allclose(ms.life_table(data.rates[2002])["ex"][0], expected[0], atol=0.03)


def british(year, is_new):
    names = ["mx", "qx", "lx", "dx", "ex"]
    men, women = (table(year, sex).loc[60:75, names].reset_index() for sex in ("male", "female"))
    women = women.iloc[:, 0 if is_new else 1 :]
    head = [["Age", "Males", *[None] * 5, "Females"], ["x", *names, None, *names]]
    if is_new:
        head = [["Males", *[None] * 6, "Females"], ["age", *names, None, "age", *names]]
    return [
        [f"National Life Tables, based on data for the years {year - 1}-{year + 1}"],
        ["This worksheet contains two tables, for Males and Females."],
        *head,
        *([*a, None, *b] for a, b in zip(men.values.tolist(), women.values.tolist(), strict=True)),
    ]


@pytest.fixture(scope="module")
def rolling():
    notes = {"Contents": [["Tables"], ["2017-2019", "2016-2018"]], "Empty": []}
    notes["Notation"] = [["mx", "is the central rate of mortality"], ["qx", "between x and x+1"]]
    notes["Method"] = [["age", "qx"], [0, 0.5], [1, 0.5]]
    years = range(2018, 2005, -1)
    return workbook(notes | {f"{y - 1}-{y + 1}": british(y, y % 2) for y in years})


def test_overlapping_periods_take_their_middle_years(rolling):
    data = read(rolling, sex="female")
    assert data.years.tolist() == list(range(2006, 2019))
    for year in (2017, 2018):
        np.testing.assert_array_equal(data.rates[year], table(year, "female")["mx"].loc[60:75])
    for options in ({"year": 2017}, {"sheet": "2016-2018"}):
        one = read(rolling, sex="female", **options)
        pd.testing.assert_frame_equal(one.rates, data.rates[[2017]])
        assert not any("overlap" in note for note in one.notes)
    with pytest.raises(ms.DataError, match=r"no table for 1990.*2006–2018"):
        read(rolling, sex="female", year=1990)


def test_dynamics_warn_of_overlap_after_selecting_and_saving(rolling, tmp_path):
    data = read(rolling, sex="male").select(years=(2007, None))
    ms.LeeCarter(data).fit(method="svd").save(tmp_path / "fit")
    with pytest.warns(ms.DataWarning, match=r"overlapping periods of 3 years.*too narrow"):
        ms.load(tmp_path / "fit").forecast(5)
    with pytest.warns(ms.DataWarning, match="overlapping periods"):
        ms.load(tmp_path / "fit").refit(data.select(years=(2008, None))).fit_dynamics()
    apart = data.select(years=range(2007, 2019, 3))
    assert ms.LeeCarter(apart).fit(method="svd").fit_dynamics().period is not None


ELEMENTS = {
    "lx": "Number of survivors at age x (lx)",
    "dx": "Number of deaths between age x and x+1 (dx)",
    "qx": "Death probability between age x and x+1 (qx)",
    "me": "Margin of error of the death probability (m.e.(qx))",
    "Lx": "Number of life years lived between age x and x+1 (Lx)",
    "ex": "Life expectancy (in years) at age x (ex)",
}


def canadian(elements, places=("Canada",)):
    parts = []
    for place, sex, year in [(p, s, y) for p in places for s in SEXES for y in (2016, 2017)]:
        own = table(year + 5 * places.index(place), sex, 90, closed=True).assign(me=1e-4)
        own = (
            own[elements].rename(columns=ELEMENTS).melt(None, None, "Element", "VALUE", None, False)
        )
        ages = [f"{age} years" + " and over" * (age == 90) for age in own.index]
        named = {"REF_DATE": f"{year - 1}/{year + 1}", "GEO": place, "Age group": ages}
        named["Sex"] = "Both sexes" if sex == "total" else f"{sex.title()}s"
        parts.append(
            own.assign(**named, UOM="Number", DECIMALS=0)[
                [*named, "Element", "UOM", "VALUE", "DECIMALS"]
            ]
        )
    return pd.concat(parts, ignore_index=True)


def test_survivors_alone():
    data = read(canadian(["lx"]).to_csv(index=False), sex="female")
    alive = table(2017, "female", 90)["lx"].to_numpy()
    assert_q(data, 2017, 1 - alive[1:] / alive[:-1], 1e-10)
    assert data.ages[-1] == 89
    assert not data.grid.open_ended
    assert ms.life_table(data.rates[2017])["lx"][80] == pytest.approx(alive[80], 1e-4)


def test_every_element_for_several_places():
    frame = canadian(list(ELEMENTS), ("Canada", "Quebec"))
    with pytest.raises(ms.DataError, match=re.escape("where={'GEO': 'Canada'}.")):
        ms.read_life_table(frame, sex="total")
    data = read(frame.to_csv(index=False), sex="total", where={"GEO": "Quebec"})
    assert data.label == "Quebec, total"
    assert_q(data, 2016, dying(2021, "total", 89))
    where = {"GEO": "Canada", "Element": ELEMENTS["lx"]}
    assert "survivors" in " ".join(ms.read_life_table(frame, sex="male", where=where).notes)
    with pytest.raises(ms.DataError, match="cannot be summed"):
        ms.read_life_table(frame, sex="male", where={"GEO": ["Canada", "Quebec"]})


def test_read_table_points_to_it(yearly, rolling):
    texts = commutation(), canadian(["lx"]).to_csv(index=False)
    for content in (yearly, rolling, *map(str.encode, texts)):
        with pytest.raises(ms.DataError, match=r"is a life table.*read_life_table"):
            ms.read_table(io.BytesIO(content), sex="female")
    with pytest.raises(ms.DataError, match=r"N\(x\).*commutation.*read_life_table"):
        ms.read_table(io.StringIO(commutation()), age="x", deaths="D(x)", exposures="N(x)")


Q = [0.05, 0.06, 0.07]
SMALL = {
    "per thousand": "Age,1000qx\n80,50\n81,60\n82,70",
    "in words": "Âge;Quotient de mortalité (pour 100 000)\n80;5000\n81;6000\n82;7000",
    "base in the title": "Survivants S(x)\nQuotient pour 100 000\nÂge x;Hommes;;Femmes;\n"
    ";S(x);Q(x, x+1);S(x);Q(x, x+1)\n80;9;9000;9;5000\n81;8;9000;8;6000\n82;7;9000;7;7000",
    "ages last": "ex,qx,x\n7.5,.05,80\n7.2,.06,81\n7,.07,82",
    "grouped survivors": "Alter;lx\n80;100.000\n81;95.000\n82;89.300\n83;83.049",
    "per cent": "Age,qx (%)\n80,5\n81,6\n82,7",
    "decimal commas": "Alter;qx\n80;0,05\n81;0,06\n82;0,07",
    "intervals": ",Probability of dying,Number surviving\nAge (years),qx,lx\n80–81,.05,1000\n"
    "81–82,.06,950\n82–83,.07,893\n83 and over,1,830\nSOURCE: An office.",
    "numbered columns": "x,lx,dx,qx\n(1),(2),(3),(4)\n80,1000,50,.05\n81,950,57,.06\n82,893,63,.07",
    "units": ",Males,,Females,\nAge,lx,qx,lx,qx\n,no.,rate,no.,rate\n80,100,.01,1000,.05\n"
    "81,99,.01,950,.06\n82,98,.01,893,.07",
    "sexes under": "Age,qx,,ex,\n,Male,Female,Male,Female\n80,.1,.05,7,8\n"
    "81,.1,.06,7,8\n82,.1,.07,7,8",
    "suffixes": "age,qx_m,qx_f\n80,.1,.05\n81,.1,.06\n82,.1,.07",
    "own ages": "Males,,Females,\nage,qx,age,qx\n70,.1,80,.05\n71,.1,81,.06\n72,.1,82,.07",
    "stacked sexes": "Age,qx\nMales\n80,.1\n81,.1\n82,.1\nFemales\n80,.05\n81,.06\n82,.07",
    "ages across": "Probabilities of death\nYear,80,81,82\n2019,.1,.1,.1\n2020,.05,.06,.07",
    "years across": "Element,Death probability (qx)\nAge group,2018 to 2020,2019 to 2021\n"
    "80 years,.1,.05\n81 years,.1,.06\n82 years,.1,.07",
    "codes": "STRUCTURE,indic_de,sex,age,TIME_PERIOD,OBS_VALUE\n"
    + "".join(
        f"flow,{k},F,Y{80 + i},2020,{q}\n" for k in ("PROBDEATH", "X") for i, q in enumerate(Q)
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_other_layouts(name):
    sex = "female" if re.search("Fem|_f|,F,", SMALL[name]) else None
    data = read(SMALL[name], sex=sex, year=2020)
    assert (data.ages.tolist(), data.years.tolist()) == ([80, 81, 82], [2020])
    assert_q(data, 2020, Q)


def test_the_year_of_a_table_that_has_none():
    body = "Age,qx\n80,.05\n81,.06"
    assert read(f"Life table 2018/20\nReleased 2022\n{body}").years.tolist() == [2019]
    assert read(f"Life table 2018/20\n{body}", year=2025).years.tolist() == [2025]
    with pytest.raises(ms.DataError, match=r"year is missing.*year=2020"):
        read(body)


def test_abridged_ages_and_consecutive_periods():
    rows = ["0,.02,1000", "1,.01,980", "5,.005,970", "10,.006,965", "15,.01,960"]
    lines = [
        f"{period},{row}" for period in ("1950-1955", "1955-1960", "1960-1965") for row in rows
    ]
    data = read("\n".join(["Period,Age (x),q(x;n) nqx,l(x)", *lines]))
    assert (data.years.tolist(), data.grid.step) == ([1950, 1955, 1960], 5)
    np.testing.assert_allclose(data.rates[1950][[1, 5]], [-np.log(0.99) / 4, -np.log(0.995) / 5])


def test_one_year_keeps_its_own_open_group():
    content = "Year,Age,mx\n2010,84,.1\n2010,85+,.2\n2020,84,.08\n2020,85,.09\n2020,86+,.19"
    assert read(content, year=2010).rates[2010].to_dict() == {84: 0.1, 85: 0.2}
    assert read(content).rates[2010].loc[85:].isna().all()


def test_columns_are_checked_against_each_other():
    good = table(2016)[["mx", "qx", "lx"]]
    slip = good.assign(qx=good["qx"].mask(good.index == 70, 1.1 * good["qx"]))
    with pytest.warns(ms.DataWarning, match=r"disagree in 1 of .* age 70 in 2016"):
        read(slip.to_csv(), year=2016)
    mixed = good.assign(lx=table(2016, "female")["lx"]).to_csv()
    with pytest.raises(ms.DataError, match=r"'mx' and 'lx'.*disagree.*quantity='m'"):
        read(mixed, year=2016)
    assert_q(read(mixed, year=2016, quantity="q"), 2016, good["qx"])
    coarse = good.round({"mx": 4, "qx": 3}).assign(lx=(good["lx"] / 100).round())
    np.testing.assert_array_equal(read(coarse.to_csv(), year=2016).rates[2016], coarse["mx"])


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("Age,Mortality rate\n80,.05\n81,.06\n82,.07", "quantity=", {"quantity": "q"}),
        ("Age,Male\n80,.05\n81,.06\n82,.07", "Nothing.*quantity=", {"quantity": "q"}),
        ("Age,qx a,qx b\n80,.1,.05\n81,.1,.06\n82,.1,.07", "several.*rates=", {"rates": "qx b"}),
        ("Age,qx\n80,.05\nNext,.06\n82,.07", "'Next'.*labels=", {"labels": {"Next": 81}}),
        ("Cohort life table\nAge,qx\n80,.05\n81,.06", "year of birth", None),
        ("Age,qx\n80,50\n81,60\n82,70", "reach 70", None),
        ("Age,lx\n80,1000\n81,1010\n82,900", "rise after age 80", None),
        ("Age,Deaths,Population\n80,5,100\n81,6,100", "use read_table", None),
    ],
)
def test_faults_and_their_remedies(content, message, remedy):
    with pytest.raises(ms.DataError, match=message):
        read(content, year=2020)
    if remedy:
        assert_q(read(content, year=2020, **remedy), 2020, Q)


def side_by_side(header, *columns):
    return header + "\n" + pd.concat(columns, axis=1).to_csv(header=False)


def test_formulas_under_the_symbols_are_no_header():
    men, women = (table(2016, sex)[["qx", "lx", "ex"]] for sex in ("male", "female"))
    header = ",Männer,,,Frauen,,\nx,q(x),l(x),e(x),q(x),l(x),e(x)\n,,= l(x-1) - d(x-1),,,,"
    data = read(side_by_side(header, men, women), sex="female", year=2016)
    assert_q(data, 2016, dying(2016, "female"))


def test_qy_is_the_women_s():
    text = side_by_side("age,qx,qy", *(table(2016, sex)["qx"] for sex in ("male", "female")))
    for sex in ("male", "female"):
        assert_q(read(text, sex=sex, year=2016), 2016, dying(2016, sex))


def test_years_or_regions_side_by_side():
    blocks = [table(year)[["qx", "lx"]] for year in (2016, 2017)]
    assert_q(read(side_by_side(",2016,,2017,\nage,qx,lx,qx,lx", *blocks)), 2017, dying(2017))
    text = side_by_side(",North,,South,\nage,qx,lx,qx,lx", *blocks)
    with pytest.raises(ms.DataError, match=r"'North qx', 'South qx'\. Name one with rates="):
        read(text, year=2017)
    assert_q(read(text, year=2017, rates="South qx"), 2017, dying(2017))


@pytest.mark.parametrize("base", ["pour 1 000 000", "par million", "per 1,000,000", "je 1 Mio."])
def test_rates_per_million(base):
    text = side_by_side(f'"Quotients {base}"\nage,2016', (table(2016)["qx"] * 1e6).round())
    assert_q(read(text), 2016, dying(2016))


@pytest.mark.parametrize("base", [100, 1000, 100_000])
def test_survivors_show_a_base_that_is_not_stated(base):
    own = table(2016)
    data = read(side_by_side("age,qx,lx", own["qx"] * base, own["lx"]), year=2016)
    assert_q(data, 2016, dying(2016))


def test_row_numbers_for_ages_are_doubted():
    with pytest.warns(ms.DataWarning, match="may be row numbers"):
        read(",2016,2017\n1,.004,.003\n2,.0003,.0002\n3,.0002,.0001", quantity="q")


@pytest.mark.parametrize(("last", "is_open"), [("2 u. m.", True), ("2¹)", False)])
def test_the_marks_of_first_and_last_ages(last, is_open):
    data = read(f"age,mx\n&lt;1 year,.004\n1,.0003\n{last},.02", year=2016)
    assert (list(data.ages), data.grid.open_ended) == ([0, 1, 2], is_open)


def test_the_society_s_export_is_pointed_to_its_reader():
    with pytest.raises(ms.DataError, match="read_xtbml"):
        read("Table Name:,Made up\nRow\\Column,1\n0,0.004\n1,0.0003", year=2016)
