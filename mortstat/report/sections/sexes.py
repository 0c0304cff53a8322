"""The report's section on both sexes, and the gap between them."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from mortstat.base.tables import Summary, frame_table
from mortstat.forecast.bands.fan import FanStyle, fan_chart
from mortstat.forecast.by_member import JOINT_LEVELS, joint_fan, joint_sample
from mortstat.forecast.options import Name
from mortstat.forecast.sources.source import Source, source_behind
from mortstat.forecast.values.trajectory import Trajectory
from mortstat.forecast.values.valuation import ValueTerms
from mortstat.models.combined.joint import EnsembleMember
from mortstat.report.analysis import Analysis
from mortstat.report.document import Section
from mortstat.report.forecasts import PROBS, QUANTILES, round_years, valuation_ages


def write(analysis: Analysis, section: Section) -> None:
    both, paths, grid = analysis.main.sexes, analysis.main.sexes_paths, analysis.data.grid
    sources: dict[Name, Source] = {sex: source_behind(each) for sex, each in paths.items()}
    age, steps = valuation_ages(sources["male"].lived_grid)[0], paths["male"].steps
    lines = {
        sex: Trajectory.of(source, "life_expectancy", None, age, steps, ValueTerms())
        for sex, source in sources.items()
    }
    sample = joint_sample(sources, lines)
    section.say(
        "The ensemble forecasts the sexes together. They share their good and bad years, and men's "
        "rates draw nearer to women's without crossing them. The bands of a level hold the whole "
        "paths of both sexes at once."
    )
    style = FanStyle("chebyshev", JOINT_LEVELS, True, False, None, None, None)
    figure = joint_fan(sources, lines, sample, style)
    section.figure("sexes", figure, "The life expectancy of both sexes, with joint bands")
    for sex in both:
        section.table(sex, cast(EnsembleMember, both[sex]).summary())

    lives = {
        sex: pd.DataFrame(part.T, columns=line.years)
        for (sex, line), part in zip(lines.items(), np.split(sample, 2), strict=True)
    }
    gap = (lives["female"] - lives["male"]).dropna(axis=1)
    past = {sex: line.history(sources[sex]) for sex, line in lines.items()}
    section.say(
        "The gap is women's life expectancy less men's, on the same simulated future. Good and bad "
        "years mostly reach both sexes, so subtracting two separate forecasts would misstate it. "
        "The dots are the past as the ensemble fits it."
    )
    title = f"Women's less men's period life expectancy at age {age}"
    figure = fan_chart(gap, history=past["female"] - past["male"], title=title)
    figure.axes[0].set_ylabel("Years")
    section.figure("sex_gap", figure, "The gap in life expectancy between the sexes")
    years = gap.columns.intersection(round_years(grid, steps * grid.step))
    samples = {"Women": lives["female"], "Men": lives["male"], "Gap": gap}
    rows = pd.concat({name: each[years].quantile(PROBS).T for name, each in samples.items()})
    rows = rows.rename_axis(["Quantity", "Year"]).set_axis(QUANTILES, axis=1)
    title = f"Quantiles of period life expectancy at age {age}"
    section.table("sex_gap", Summary(title, [frame_table(rows, ".2f")]))
