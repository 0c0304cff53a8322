"""What the report says, section by section."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.base.text import figure_text
from mortstat.data.grid import extent
from mortstat.forecast.paths import Paths
from mortstat.report.analysis import REPETITIONS, Analysis
from mortstat.report.document import BAND, PAGE, Section, file_names
from mortstat.report.forecasts import PROBS, QUANTILES, round_years, valuation_ages
from mortstat.report.sections import backtests, indexes, outlook, pandemic, portfolio, sexes
from mortstat.report.wording import for_readers


def _first_chart(analysis: Analysis, section: Section) -> None:
    age, forecasts = valuation_ages(analysis.data.grid)[0], analysis.main
    if analysis.widest.data.ages[0] == 0 and analysis.given.scheme is None:
        age, forecasts = 0, analysis.widest
    figure = forecasts.paths.fan_chart(BAND, "life_expectancy", age=age)
    section.say(
        "These figures come from the ensemble, the forecaster that mortstat recommends. They allow "
        "for future improvement, and the intervals for doubt about its pace. The chart shows the "
        f"life expectancy at {age or 'birth'} that each year's own death rates give."
    )
    if analysis.given.surfaces.sexes:
        section.say(
            "The total is forecast from its own data, so it need not be the mean of the two sexes."
        )
    section.figure("findings", figure, "The ensemble's fan of period life expectancy")


def _data(analysis: Analysis, section: Section) -> None:
    data = analysis.data
    ages, years = extent(data.grid)
    usable = data.rates.notna()
    facts = {
        "Ages": ages,
        "Years": years,
        "Cells": f"{usable.size:,}",
        "Deaths": f"{data.deaths.sum().sum():,.0f}",
        "Person-years": f"{data.central_exposures.sum().sum():,.0f}",
        "Missing or unexposed cells": f"{(~usable).sum().sum():,}",
    }
    section.say(
        "Each line of the figure is one year's death rates, on a log scale. Lines that sink as "
        "they darken show mortality improving; jagged lines mean few deaths."
    )
    section.table("data", Summary(data.label, [facts_table(facts)], data.notes))
    section.figure("data", data.plot(), "Death rates by age, a line for each year")


def _models(analysis: Analysis, section: Section) -> None:
    section.say(
        "Each model is fitted by Poisson maximum likelihood to the same cells. The BIC trades fit "
        "against the number of parameters k, and lower is better; a gap (ΔBIC) above 10 is strong "
        "evidence. It measures the fit to the past, while the backtest measures forecasts."
    )
    section.table("comparison", analysis.bic_table())
    if analysis.dropped:
        section.say(
            "Cells left out of every fit, because their age or year has too few deaths for one "
            f"of the models: {analysis.dropped:,}."
        )
    alike: dict[str, list[str]] = {}
    for name, reason in analysis.unfitted.items():
        alike.setdefault(reason.replace(name, "The model", 1), []).append(name)
    for reason, names in alike.items():
        section.say(f"Not fitted: {', '.join(names)}. {reason}")


def _best_model(analysis: Analysis, section: Section) -> None:
    fit = analysis.fit
    rank = "of the models whose forecasts pass mortstat's check of plausibility"
    if not fit.converged:
        rank = "although no model converged"
    elif analysis.best in analysis.passed_over:
        rank = "of the models that converged. No model's forecast passes mortstat's "
        rank += "check, so rely on the ensemble"
    for name, fault in analysis.passed_over.items():
        if name != analysis.best:
            section.say(f"Passed over: {name}. {fault}")
    section.say(
        f"{analysis.best} has the lowest BIC {rank}. Its period indexes κ carry the change over "
        "time, and are what a forecast extends. Terms α and β, where a model has them, are age "
        "patterns, and γ is the effect of the year of birth."
    )
    section.figure("parameters", fit.plot_params(), "Estimates with confidence bands")
    section.table("fit", fit.summary())
    section.say(
        "The residuals should look like noise, mostly within ±2. Diagonal stripes are cohort "
        "effects that the model misses, and horizontal ones a wrong age pattern."
    )
    section.figure("residuals", fit.plot_resid(), "Deviance residuals by age and year")


def _fans(analysis: Analysis, section: Section) -> None:
    figure = analysis.paths.fan_chart(BAND, compare=True, log=True)
    section.say(
        f"Both fans come from the same {REPETITIONS:,} simulated futures of one cohort's death "
        "rates. A pointwise band is right for one year at a time, but many paths leave it at some "
        "point. A simultaneous band holds the stated share of whole paths, so it is the one to use "
        "when the whole future matters, as it does for an annuity."
    )
    section.figure("fans", figure, "A pointwise fan chart beside a simultaneous one")


def _ensemble(analysis: Analysis, section: Section) -> None:
    figure = analysis.main.paths.fan_chart(BAND, log=True)
    section.say(
        "The fans above take one model and its estimated trend as known. The ensemble mixes "
        "several models and lets the trend be uncertain too. Read its fan in the same way. It is "
        "the forecast that mortstat recommends."
    )
    section.figure("ensemble", figure, "The ensemble's simultaneous fan chart")
    section.table("ensemble", analysis.main.ensemble.summary())


def _reference(analysis: Analysis, section: Section) -> None:
    section.say(
        "The ensemble borrows from these populations: its pace is drawn towards theirs, and any "
        "gap down to their lowest rates closes slowly. The table above shows by how much."
    )
    section.figure(
        "reference", analysis.main.ensemble.plot_reference(), "The data beside their group"
    )


def _joint_region(analysis: Analysis, section: Section) -> None:
    if "CBD" not in analysis.fits:
        raise ValueError(f"It needs CBD, which was not fitted. {analysis.unfitted['CBD']}")
    years = round_years(analysis.data.grid, 35)[1:][-3:]
    region = partial(analysis.fits["CBD"].joint_region, dynamics=analysis.dynamics("CBD"))
    first, *others = (region(year, method="ellipse") for year in years)
    rows = {each.year: {**each.center, "area": each.area} for each in (first, *others)}
    table = frame_table(pd.DataFrame(rows).T.rename_axis("year"), "#.4g")
    lower = first.quadrants.iloc[:2].items()
    note = f"Probability of each lower quadrant in {first.year}: "
    note += "; ".join(f"{name} {share:.0%}" for name, share in lower) + "."
    section.say(
        "CBD sums up a year's mortality in a level κ₁ and a slope by age κ₂. Each ellipse holds "
        "the pair with 99% probability, and its area measures the risk. Outcomes to the lower left "
        "of the centre hurt annuity providers, and those to the lower right hurt life insurers."
    )
    figure = first.plot(others=others)
    ax = figure.axes[0]
    ax.legend(ax.patches, years, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set_title(figure_text(f"{ax.get_title()}\n{analysis.data.label}"), fontsize="medium")
    section.figure("region", figure, "Joint prediction regions in three years")
    section.table("region", Summary("Centres and areas of the 99% regions", [table], [note]))


def _valuation(analysis: Analysis, section: Section) -> None:
    grid, terms = analysis.data.grid, analysis.given.terms
    ages, sources = valuation_ages(grid), dict[str, Paths]()
    try:
        sources["Ensemble"] = analysis.main.paths
    except ValueError as error:
        section.warnings.append(f"The ensemble is left out. {error}")
    sources[analysis.best] = analysis.paths
    values = {}
    for age in ages:
        for name, paths in sources.items():
            values["Life expectancy", age, name] = paths.life_expectancy(age)
            values[f"{terms.percent} annuity", age, name] = paths.annuity(age, **terms._asdict())
    rows = pd.DataFrame({key: np.quantile(each, PROBS) for key, each in values.items()}).T
    rows = rows.sort_index(level=0, ascending=False, sort_remaining=False, kind="stable")
    rows = rows.rename_axis(["Quantity", "Age", "Forecast"])
    rows.columns = QUANTILES
    section.say(
        "Each simulated future gives one remaining life expectancy, and one value of an annuity "
        f"of 1 a year, paid {terms.timing}. The middle column is the median, and the "
        "outer two enclose 95% of futures. This is the risk that no size of portfolio pools away."
    )
    title = f"Quantiles on the cohort basis, from the start of {grid.future_years(1)[0]}"
    closing = f"Life table: {next(iter(values.values())).attrs['closing']}."
    section.table("valuation", Summary(title, [frame_table(rows, ".2f")], [closing]))
    ax = None
    for paths in sources.values():
        figure = paths.plot_distribution("annuity", ages[0], ax=ax, **terms._asdict())
        ax = figure.axes[0]
        ax.legend(loc="lower right", frameon=False, fontsize="small")
    section.figure("valuation", figure, "The distribution function of the annuity's value")


@dataclass(frozen=True)
class _Part:
    """A section's steps, and the files that it may save, which are checked before any work."""

    title: str
    steps: Sequence[Callable[[Analysis, Section], None]]
    tables: Sequence[str] = ()
    figures: Sequence[str] = ()
    flag: str = ""  # that asks for it, if it is not in every report
    files: Sequence[str] = ()


DATA, COMPARISON = "The data", "Which model fits best"
_FINDINGS = (
    portfolio.finding,
    outlook.at_birth,
    outlook.at_retirement,
    pandemic.shocks,
    pandemic.finding,
    _first_chart,
)
PARTS = (
    _Part("Findings", _FINDINGS, [], ["findings"]),
    _Part(
        "The portfolio",
        [portfolio.value, portfolio.basis, portfolio.capital],
        ["portfolio", "basis", "capital"],
        ["cash_flows"],
        "portfolio",
    ),
    _Part(
        "The projection, year by year",
        [outlook.by_year, outlook.files],
        ["life_expectancy"],
        files=outlook.FILES,
    ),
    _Part("Excess deaths since 2020", [pandemic.excess], ["excess"]),
    _Part(DATA, [_data], ["data"], ["data"]),
    _Part(COMPARISON, [_models], ["comparison"]),
    _Part("Parameters and residuals", [_best_model], ["fit"], ["parameters", "residuals"]),
    _Part(
        "Tiao–Box, unit roots and breaks",
        [indexes.tiao_box, indexes.unit_roots, indexes.breaks],
        ["tiao_box", "unit_roots", "breaks"],
    ),
    _Part("Pointwise and simultaneous fans", [_fans], [], ["fans"]),
    _Part("The ensemble's fan", [_ensemble], ["ensemble"], ["ensemble"]),
    _Part("The reference group", [_reference], [], ["reference"], "reference"),
    _Part(
        "Both sexes, and the gap between them",
        [sexes.write],
        ["male", "female", "sex_gap"],
        ["sexes", "sex_gap"],
        "both",
    ),
    _Part("Joint prediction regions", [_joint_region], ["region"], ["region"]),
    _Part("Life expectancy and annuities", [_valuation], ["valuation"], ["valuation"]),
    _Part(
        "Backtest", [backtests.bands, backtests.horizons], ["backtest", "horizons"], ["backtest"]
    ),
)


def parts(**flags: object) -> list[_Part]:
    """The usual sections, with those that the command line adds."""
    return [part for part in PARTS if not part.flag or flags.get(part.flag)]


def possible_files(formats: Sequence[str], told: Sequence[_Part]) -> list[str]:
    """Return the name of every file that a report of these sections may hold."""
    names = ([*file_names(part.tables, part.figures, formats), *part.files] for part in told)
    return [PAGE, *chain.from_iterable(names)]


def tell(analysis: Analysis, told: Sequence[_Part], sections: dict[str, Section]) -> list[Section]:
    """Write the sections, and return those that hold something. A step that fails says why."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    for part in told:
        section, before = sections[part.title], set(plt.get_fignums())
        for step in part.steps:
            # The user's matplotlibrc must not change the report, or make it depend on LaTeX.
            with plt.style.context("default"), section.listening():
                try:
                    step(analysis, section)
                except ValueError as error:
                    section.skip(for_readers(str(error)))
                except Exception as error:  # a fault of ours should not cost the other steps
                    section.skip(f"mortstat failed here, with {type(error).__name__}: {error}")
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return [each for each in sections.values() if each.html or each.skipped or each.warnings]
