"""One report with both sexes, a reference, a portfolio and a basis, on data that end in a shock."""

import contextlib
import io
import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mortstat as ms
from mortstat.report import cli, story
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section
from mortstat.report.inputs import Inputs, Scheme, Surfaces
from mortstat.report.sections import pandemic, portfolio

SEXES = ("male", "female")
AGES = np.arange(50, 121)
Q = pd.Series(np.where(AGES < 120, 1 - np.exp(-2e-5 * np.exp(0.1 * AGES)), 1), AGES)


def danes(sex, last, excess, youngest=0):
    """Denmark's last 20 years, moved to end in `last`, with an excess in that year."""
    real = ms.datasets.load_denmark(sex).select(ages=(youngest, 98), years=(1993, 2012))
    deaths = (real.deaths * (1 + excess * (real.years == 2012))).to_numpy()
    years = range(last - 19, last + 1)
    return ms.MortalityData(deaths, real.exposures.to_numpy(), ages=real.ages, years=years)


def numbers(text, start):
    """Those of the paragraph that starts so."""
    (line,) = re.findall(rf"(?m)^{start}.*?\n\n", text, re.DOTALL)
    return [float(each.replace(",", "")) for each in re.findall(r"\d[\d,]*\.?\d*", line)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("sections")
    data = {sex: danes(sex, 2020, 0.2) for sex in SEXES}
    frames = [each.to_frame().assign(sex=sex) for sex, each in data.items()]
    pd.concat(frames).to_csv(out / "data.csv", index=False)
    (out / "book.csv").write_text("birth,pension,sex,<b>\n1937-01-01,9000,M,\n1932-01-01,5000,F,")
    Q.rename_axis("age").rename("qx").to_csv(out / "q.csv")
    flags = (
        "data.csv --sex both --reference western --interest 3% --frequency 12 --advance "
        "--portfolio book.csv --date 2022-01-01 --basis q.csv --basis-year 2015 "
        "--basis-scale 90% 0.7 --improvements 1% --out ."
    )
    # The default report, in test_cli.py, has the other sections.
    drawn, usual = [], {part.title for part in story.parts()[5:]}
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as text:
        patch.chdir(out)
        # The figures are made, but drawing them takes longer than all the rest.
        patch.setattr(Section, "figure", lambda _, name, *__: drawn.append(f"figures/{name}.png"))
        patch.setattr(story, "PARTS", [part for part in story.PARTS if part.title not in usual])
        assert cli.main(["report", *flags.split()]) == 0
        files = set(story.possible_files(["png"], story.PARTS)) - set(drawn)
    page = (out / "report.html").read_text("utf-8")
    return SimpleNamespace(out=out, data=data, text=text.getvalue(), page=page, files=files)


def test_every_section_is_whole(run):
    assert all((run.out / name).is_file() for name in run.files)
    assert "Not shown" not in run.page
    assert "not used: &lt;b&gt;" in run.page


def test_the_portfolio_comes_first_and_has_one_value_throughout(run):
    old = {sex: each.select(ages=(60, 98)) for sex, each in run.data.items()}
    both = ms.ensemble(old, reference="western")
    terms = {"year": 2022, "frequency": 12, "advance": True}
    men, women = both["male"].annuity(85, 0.03, **terms), both["female"].annuity(90, 0.03, **terms)
    best, *_, low, high = numbers(run.text, "The portfolio's best")
    assert best == pytest.approx(9000 * men + 5000 * women, abs=0.6)
    assert re.search('headline">(.*)', run.page)[1].startswith("The portfolio")
    for name in ("portfolio", "basis", "capital"):
        assert f"{best:,.0f}" in (run.out / f"tables/{name}.csv").read_text("utf-8")
    table = (run.out / "tables/portfolio.csv").read_text("utf-8").replace('"', "")
    assert re.search(rf"\n2.5% quantile,.*,{low:,.0f}\n.*\n97.5% quantile,.*,{high:,.0f}\n", table)


def test_the_basis_by_brute_force(run):
    def annuity(age, scale):
        years = np.arange(120 - age)
        q = scale * Q.loc[age:119].to_numpy() * 0.99 ** (2022 - 2015 + years)
        alive = np.cumprod(np.append(1, np.repeat((1 - q) ** (1 / 12), 12)))
        return alive @ 1.03 ** (-np.arange(len(alive)) / 12) / 12

    expected = 9000 * annuity(85, 0.9) + 5000 * annuity(90, 0.7)
    assert numbers(run.text, "On your basis it")[0] == pytest.approx(expected, rel=1e-4)


def test_life_expectancy_at_birth_follows_from_the_files(run):
    found = numbers(run.text, "Life expectancy at birth")
    assert found[3] == 2050
    for sex, (was, will, low, high) in zip(SEXES, (found[7:11], found[11:]), strict=True):
        rates = pd.read_csv(run.out / f"projection/rates_{sex}.csv", index_col=0)
        assert was == pytest.approx(ms.life_table(run.data[sex].rates[2020])["ex"][0], abs=0.051)
        assert will == pytest.approx(ms.life_table(rates["2050"])["ex"][0], abs=0.25)
        assert low < will < high
    table = (run.out / "tables/life_expectancy.csv").read_text("utf-8")
    assert re.findall(r"(?m)^\d{4}", table)[:6] == ["2021", "2030", "2040", "2050", "2060", "2070"]
    assert f"2050,{low},{will},{high}" in table


def test_the_files_agree_with_each_other(run):
    rates, falls = (
        pd.read_csv(run.out / f"projection/{kind}_female.csv", index_col="age")
        for kind in ("rates", "improvements")
    )
    limits = pd.read_csv(run.out / "projection/quantiles_female.csv", index_col=["age", "year"])
    np.testing.assert_allclose(limits["50%"].unstack().loc[60:], rates.loc[60:], rtol=0.1)
    assert (limits.diff(axis=1).iloc[:, 1:] > 0).all(axis=None)
    q = 1 - np.exp(-rates)
    fall = 1 - q / q.shift(axis=1)
    np.testing.assert_allclose(falls["2060"], fall["2060"], atol=1e-4)
    assert fall.at[80, "2022"] > falls.at[80, "2022"] + 0.02  # the rebound


def test_the_gap_passes_over_the_shock(run):
    row = re.search(r"Gap,2030,.*", (run.out / "tables/sex_gap.csv").read_text("utf-8"))[0]
    men, women = (ms.life_table(run.data[sex].rates[2019])["ex"][65] for sex in SEXES)
    assert float(row.split(",")[3]) == pytest.approx(women - men, abs=0.5)


def test_the_excess_is_the_one_put_in_and_fades(run):
    told = " ".join(run.text.split())
    pattern = r"were (\S+)% above .* an excess is left.* shock.* are (\S+)% above .* and (\S+)% "
    now, soon, later = map(float, re.search(pattern, told).groups())
    assert now == pytest.approx(20, abs=3)
    assert 1 + soon / 100 == pytest.approx((1 + now / 100) ** 0.5 ** (1 / 1.5), abs=0.02)
    assert later < 2


def test_no_excess_is_a_finding_too():
    analysis = Analysis(Inputs(Surfaces(danes("male", 2024, -0.05, 85))), section := Section(""))
    pandemic.finding(analysis, section)
    assert re.search("below the path.* no excess is left.* 2024 as an ordinary", *section.headlines)


def test_one_sex_with_counts_that_are_not_whole():
    """The next year is 2020, which a refit must not take for the pandemic."""
    data = danes("male", 2019, 0, 85)
    book = ms.Portfolio(pd.DataFrame({"age": [90], "pension": 9000, "count": 2.5}))
    given = Inputs(Surfaces(data), scheme=Scheme(book, False, 2020))
    analysis = Analysis(given, section := Section(""))
    with section.listening():
        for step in (portfolio.finding, portfolio.value, portfolio.capital):
            step(analysis, section)
    plt.close("all")
    page = "".join(section.html)
    assert page.count(f"{22_500 * ms.ensemble(data).annuity(90, 0.04):,.0f}") >= 3
    assert "Allowing for the trend, the" in page
    assert "Luck is left out" in page
