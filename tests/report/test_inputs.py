"""The flags that add both sexes, a reference group and a portfolio."""

import pytest

import mortstat as ms
from mortstat.data.readers.formats import sheets
from mortstat.report import cli, inputs, story
from mortstat.report.analysis import Analysis
from mortstat.report.arguments import UsageError, parse
from mortstat.report.document import Section


def gather(*arguments):
    return inputs.gather(parse(["report", *map(str, arguments)]))[0]


@pytest.fixture
def neighbour(tmp_path):
    """A table of both sexes, with a fifth fewer deaths than Denmark."""
    rows = ["sex,age,year,deaths,exposures"]
    for sex in ("male", "female", "total"):
        data = ms.datasets.load_denmark(sex).select(ages=(60, 98))
        rows += [
            f"{sex},{age},{year},{0.8 * deaths:.1f},{data.exposures.at[age, year]}"
            for (age, year), deaths in data.deaths.stack().items()
        ]
    (path := tmp_path / "neighbour.csv").write_text("\n".join(rows))
    return path


def test_references_are_read_for_the_sex_of_the_data(neighbour):
    given = gather("--sex", "both", "--reference", neighbour)
    for sex, data in given.sexes.items():
        (reference,) = given.sex_references[sex].values()
        assert reference.deaths.at[70, 2000] == pytest.approx(0.8 * data.deaths.at[70, 2000])
    (men,) = gather("--reference", neighbour).reference.values()
    assert men.deaths.equals(*(each.deaths for each in given.sex_references["male"].values()))
    with pytest.raises(ms.DataError, match="--reference nowhere cannot be read"):
        gather("--reference", "nowhere")


def test_the_bundled_reference_is_that_of_each_sex(neighbour):
    analysis = Analysis(
        gather("--sex", "both", "--ages", "80-98", "--reference", "western"), Section("")
    )
    for sex, each in {"total": analysis.ensemble, **analysis.sexes}.items():
        assert f"Western frontier, {sex}" in " ".join(each.summary().notes)
    with pytest.raises(UsageError, match="western goes alone"):
        gather("--reference", "western", neighbour)


def test_both_sexes_come_from_one_parsing_of_each_file(neighbour, tmp_path, monkeypatch):
    (other := tmp_path / "other.csv").write_bytes(neighbour.read_bytes())
    parsed, from_text = [], sheets.from_text
    monkeypatch.setattr(sheets, "from_text", lambda *a: parsed.append(a[0]) or from_text(*a))
    given = gather(neighbour, "--sex", "both", "--reference", other)
    assert parsed == [str(neighbour), str(other)]
    for sex, data in {"total": given.data, **given.sexes}.items():
        assert data.deaths.equals(ms.read_table(neighbour, sex=sex).deaths)


def test_the_default_ages_reach_the_youngest_member(tmp_path):
    (book := tmp_path / "book.csv").write_text("age,pension,start_age\n52.5,100,65\n70,100,")
    assert gather("--portfolio", book).data.ages[0] == 52
    book.write_text("Age,Pension,Sex\n65,100,M\n70,100,F")
    with pytest.raises(UsageError, match="add --sex both"):
        gather("--portfolio", book)
    book.write_text("Age,Pension,Gender\n70,100,F")
    with pytest.raises(UsageError, match="Use --sex female"):
        gather("--portfolio", book)
    assert gather("--portfolio", book, "--sex", "female").portfolio is not None


def test_both_sexes_cannot_come_from_a_table_of_one(tmp_path, denmark):
    denmark.to_frame().to_csv(table := tmp_path / "counts.csv", index=False)
    with pytest.raises(ms.DataError, match="column of sexes"):
        gather(table, "--sex", "both")


def test_a_rate_in_percent_needs_its_sign():
    assert gather("--interest", "2.5%").interest == gather("--interest", 0.025).interest == 0.025
    with pytest.raises(UsageError, match=r"such as 0\.03 or 3%"):
        gather("--interest", 3)


def test_the_page_uses_all_three(tmp_path, neighbour, monkeypatch, capsys):
    every = story.parts
    added = {part.title for part in story.PARTS} - {part.title for part in every()}
    kept = {*added, story.DATA, story.COMPARISON}
    monkeypatch.setattr(story, "parts", lambda **on: [p for p in every(**on) if p.title in kept])
    (book := tmp_path / "book.csv").write_text("age,pension,population\n85,9000,M\n85,9000,F")
    flags = ["--sex", "both", "--ages", "80-98", "--reference", neighbour, "--portfolio", book]
    assert cli.main(["report", *map(str, [*flags, "--interest", 0.03, "--out", tmp_path])]) == 0
    page, given = (tmp_path / "report.html").read_text("utf-8"), gather(*flags)
    both = ms.ensemble(given.sexes, reference=given.sex_references)
    best = f"{sum(9000 * both[sex].annuity(85, 0.03) for sex in both):,.0f}"
    assert f">{best}</td>" in page
    assert f"best estimate is {best}, at 3%" in capsys.readouterr().out
    assert len(added) == 3
    assert all(title in page for title in added)
    assert 'class="notice"' not in page
