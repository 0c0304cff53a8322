"""What the report says, section by section."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import cast

import numpy as np
import pandas as pd

from mortstat.actuarial.table import life_table
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.base.text import figure_text, spans
from mortstat.data.grid import extent
from mortstat.data.shocks import PANDEMIC, pandemic_note
from mortstat.data.surface import MortalityData
from mortstat.dynamics.diagnostics.identification import SIGNS_NOTE, sign_tables
from mortstat.evaluation.backtest.run import backtest
from mortstat.forecast.bands.limits import BandMethod
from mortstat.forecast.paths import Paths
from mortstat.models.combined.joint import ensemble
from mortstat.report import portfolio, sexes
from mortstat.report.analysis import MODELS, PROBS, REPETITIONS, SEED, Analysis, valuation_ages
from mortstat.report.document import PAGE, Section, file_names
from mortstat.report.wording import for_readers
from mortstat.risk.portfolio import roll_of
from mortstat.risk.statement import money_format

# Adjusted intervals rest on ranks, so they suit a log axis, where a Chebyshev band is lopsided.
_BAND: BandMethod = "adjusted"


def _percent(analysis: Analysis) -> str:
    return f"{100 * analysis.given.interest:g}%"


def _today(analysis: Analysis, age: int) -> str:
    """The life expectancy that the latest ordinary year's crude rates give, if they give one."""
    data = analysis.data
    year = data.years.difference(analysis.outliers)[-1]
    try:
        value = life_table(data.rates[year]).loc[age, "ex"]
    except (ValueError, KeyError):
        return ""
    return f" The death rates of {year}, if they never changed, would give {value:.1f}."


def _findings(analysis: Analysis, section: Section) -> None:
    age, paths = valuation_ages(analysis.data.grid)[0], analysis.ensemble_paths
    (low, life, high), (least, annuity, most) = (
        np.quantile(each, PROBS)
        for each in (paths.life_expectancy(age), paths.annuity(age, analysis.given.interest))
    )
    section.headline(
        f"Those aged {age} at the start of {paths.years[0]} can expect to live {life:.1f} more "
        f"years (95% interval {low:.1f} to {high:.1f}).{_today(analysis, age)}"
    )
    section.headline(
        f"A pension of 1 a year, paid to them at the end of each year, is worth {annuity:.2f} at "
        f"{_percent(analysis)} interest (95% interval {least:.2f} to {most:.2f})."
    )
    for sex in analysis.given.sexes:
        own, people = analysis.sexes_paths[sex], "Men" if sex == "male" else "Women"
        low, life, high = np.quantile(own.life_expectancy(age), PROBS)
        section.headline(
            f"{people} can expect {life:.1f} years ({low:.1f} to {high:.1f}), and their pension is "
            f"worth {own.annuity(age, analysis.given.interest).median():.2f}."
        )
    shocks = pandemic_note(analysis.data, analysis.outliers)
    if analysis.outliers:
        years = spans(analysis.outliers, analysis.data.grid.step)
        shocks = (
            f"Mortality stood off its trend in {years}, as it does in an epidemic or a war. Every "
            "forecast here passes over those years and returns to the trend, and no interval "
            f"allows for another such shock. {shocks}"
        )
    if shocks:
        section.headline(shocks.strip())
    section.say(
        "These figures come from the ensemble, the forecaster that mortstat recommends. They allow "
        "for future improvement, and the intervals for doubt about its pace. The chart shows the "
        "life expectancy that each year's own death rates give."
    )
    figure = paths.fan_chart(_BAND, "life_expectancy", age=age)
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


def _tiao_box(analysis: Analysis, section: Section) -> None:
    periods, indexes = analysis.fit.period_index.drop(analysis.outliers).dropna().shape
    # Two observations for each coefficient, or the tests mean little.
    max_lag = int(np.clip((periods - 1) // (2 * indexes + 1), 1, 5))
    found = analysis.fit.tiao_box(max_lag, outliers=analysis.outliers)
    verdict = (
        f"Here the tests point to an autoregression of order {found.order} in the changes."
        if found.order
        else "Here no lag's test M(l) is significant."
    )
    section.say(
        f"The forecasts of {analysis.best} below take its period indexes to be a random walk with "
        "drift. If they are, their changes are uncorrelated over time, and the Tiao–Box matrices "
        f"hold mostly dots; a + or a − marks a correlation that the walk ignores. {verdict}"
    )
    title = f"Tiao–Box identification: changes in the indexes of {analysis.best}"
    section.table("tiao_box", Summary(title, sign_tables(found), [SIGNS_NOTE]))


def _fans(analysis: Analysis, section: Section) -> None:
    figure = analysis.paths.fan_chart(_BAND, compare=True, log=True)
    section.say(
        f"Both fans come from the same {REPETITIONS:,} simulated futures of one cohort's death "
        "rates. A pointwise band is right for one year at a time, but many paths leave it at some "
        "point. A simultaneous band holds the stated share of whole paths, so it is the one to use "
        "when the whole future matters, as it does for an annuity."
    )
    section.figure("fans", figure, "A pointwise fan chart beside a simultaneous one")


def _ensemble(analysis: Analysis, section: Section) -> None:
    figure = analysis.ensemble_paths.fan_chart(_BAND, log=True)
    section.say(
        "The fans above take one model and its estimated trend as known. The ensemble mixes "
        "several models and lets the trend be uncertain too. Read its fan in the same way. It is "
        "the forecast that mortstat recommends."
    )
    section.figure("ensemble", figure, "The ensemble's simultaneous fan chart")
    section.table("ensemble", analysis.ensemble.summary())


def _reference(analysis: Analysis, section: Section) -> None:
    section.say(
        "The ensemble borrows from these populations: its pace is drawn towards theirs, and any "
        "gap down to their lowest rates closes slowly. The table above shows by how much."
    )
    section.figure("reference", analysis.ensemble.plot_reference(), "The data beside their group")


def _sexes(analysis: Analysis, section: Section) -> None:
    sexes.write(analysis.sexes, analysis.sexes_paths, section)


def _portfolio(analysis: Analysis, section: Section) -> None:
    valued, interest = analysis.given.portfolio, analysis.given.interest
    assert valued is not None
    by_sex = bool(analysis.given.sexes and roll_of(valued).names)
    best = cast(float, valued.value(analysis.sexes if by_sex else analysis.ensemble, interest))
    section.headline(
        f"The portfolio's best estimate is {best:{money_format(best)}}, at {_percent(analysis)} "
        "interest with pensions paid at the end of each year."
    )
    paths = analysis.sexes_paths if by_sex else analysis.ensemble_paths
    portfolio.write(paths, valued, interest, section)
    if by_sex:
        section.say("The one-year capital is shown only for a portfolio of one sex.")
    elif analysis.best not in analysis.passed_over:
        portfolio.capital(analysis.fit, analysis.dynamics(analysis.best), valued, interest, section)


def _joint_region(analysis: Analysis, section: Section) -> None:
    if "CBD" not in analysis.fits:
        raise ValueError(f"It needs CBD, which was not fitted. {analysis.unfitted['CBD']}")
    grid = analysis.data.grid
    years = grid.future_years(3 * max(10 // grid.step, 1)).reshape(3, -1)[:, -1]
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
    grid, interest = analysis.data.grid, analysis.given.interest
    ages, sources = valuation_ages(grid), dict[str, Paths]()
    try:
        sources["Ensemble"] = analysis.ensemble_paths
    except ValueError as error:
        section.warnings.append(f"The ensemble is left out. {error}")
    sources[analysis.best] = analysis.paths
    values = {}
    for age in ages:
        for name, paths in sources.items():
            values["Life expectancy", age, name] = paths.life_expectancy(age)
            values[f"{_percent(analysis)} annuity", age, name] = paths.annuity(age, interest)
    rows = pd.DataFrame({key: np.quantile(each, PROBS) for key, each in values.items()}).T
    rows = rows.sort_index(level=0, ascending=False, sort_remaining=False, kind="stable")
    rows = rows.rename_axis(["Quantity", "Age", "Forecast"])
    rows.columns = [f"{100 * each:g}%" for each in PROBS]
    section.say(
        "Each simulated future gives one remaining life expectancy, and one value of an annuity "
        "that pays 1 at the end of each year survived. The middle column is the median, and the "
        "outer two enclose 95% of futures. This is the risk that no size of portfolio pools away."
    )
    title = f"Quantiles on the cohort basis, from the start of {grid.future_years(1)[0]}"
    closing = f"Life table: {next(iter(values.values())).attrs['closing']}."
    section.table("valuation", Summary(title, [frame_table(rows, ".2f")], [closing]))
    ax = None
    for paths in sources.values():
        figure = paths.plot_distribution("annuity", ages[0], interest=interest, ax=ax)
        ax = figure.axes[0]
        ax.legend(loc="lower right", frameon=False, fontsize="small")
    section.figure("valuation", figure, "The distribution function of the annuity's value")


def _passing_over_shocks(name: str, data: MortalityData) -> tuple[object, dict[str, object]]:
    fit = MODELS[name](data).fit()
    return fit, {"dynamics": fit.fit_dynamics(outliers="auto")} if fit.converged else {}


def _backtest(analysis: Analysis, section: Section) -> None:
    data = analysis.fit.model.mortality_data
    ending = ""
    if pandemic := [year for year in analysis.outliers if year + data.grid.step > PANDEMIC[0]]:
        data = data.select(years=(None, pandemic[0] - 1))
        ending = (
            f" The test ends in {data.years[-1]}, since no forecaster here claims to foresee a "
            "pandemic."
        )
    grid, years = data.grid, data.grid.all_years
    if len(years) < 10:
        raise ValueError(f"A backtest needs at least 10 periods, and the data have {len(years)}.")
    steps = max(min(10 // grid.step, len(years) // 4), 1)
    lookback = min(30, 3 * len(years) // 5)
    possible = np.intersect1d(years[lookback - 1 : -steps], grid.years)
    if not len(possible):
        raise ValueError(
            "The years from which a backtest would forecast are missing from the data."
        )
    origins = np.unique(np.quantile(possible, [0, 0.5, 1], method="nearest")).tolist()
    models = {
        name: partial(_passing_over_shocks, name) for name in ("LeeCarter", "CBD", analysis.best)
    }
    result = backtest(
        models | {"Ensemble": partial(ensemble, reference=analysis.given.reference or None)},
        data,
        lookback=lookback,
        steps=steps,
        origins=origins,
        repetitions=1000,
        rng=SEED,
    )
    section.say(
        "Each forecaster is refitted on the data up to an origin, and its forecasts are set "
        "against what happened next. A lower CRPS is better. The shares under Cells, Ages and "
        "Cohorts should be near 95%; far less means that the bands are too narrow. These few "
        f"origins overlap, and {analysis.best} was picked on all the years, so take the ranking "
        f"as a hint.{ending}"
    )
    section.table("backtest", result.summary())
    for row in result.failures.itertuples():
        section.warnings.append(
            f"{row.model} failed at origin {row.origin}. {for_readers(row.reason)}"
        )
    section.figure("backtest", result.plot(), "Each forecaster's CRPS")


@dataclass(frozen=True)
class _Part:
    """A section's writer, and the files it may save, which are checked before any work."""

    title: str
    write: Callable[[Analysis, Section], None]
    tables: Sequence[str]
    figures: Sequence[str]
    flag: str = ""  # that asks for it, if it is not in every report


DATA, COMPARISON = "The data", "Which model fits best"
PARTS = (
    _Part("Findings", _findings, [], ["findings"]),
    _Part(DATA, _data, ["data"], ["data"]),
    _Part(COMPARISON, _models, ["comparison"], []),
    _Part("Parameters and residuals", _best_model, ["fit"], ["parameters", "residuals"]),
    _Part("Tiao–Box check of the random walk", _tiao_box, ["tiao_box"], []),
    _Part("Pointwise and simultaneous fans", _fans, [], ["fans"]),
    _Part("The ensemble's fan", _ensemble, ["ensemble"], ["ensemble"]),
    _Part("The reference group", _reference, [], ["reference"], "reference"),
    _Part(sexes.TITLE, _sexes, sexes.TABLES, sexes.FIGURES, "both"),
    _Part("Joint prediction regions", _joint_region, ["region"], ["region"]),
    _Part("Life expectancy and annuities", _valuation, ["valuation"], ["valuation"]),
    _Part(portfolio.TITLE, _portfolio, portfolio.TABLES, portfolio.FIGURES, "portfolio"),
    _Part("Backtest", _backtest, ["backtest"], ["backtest"]),
)


def parts(**flags: object) -> list[_Part]:
    """The usual sections, with those that the command line adds."""
    return [part for part in PARTS if not part.flag or flags.get(part.flag)]


def possible_files(formats: Sequence[str], told: Sequence[_Part]) -> list[str]:
    """Return the name of every file that a report of these sections may hold."""
    names = (file_names(part.tables, part.figures, formats) for part in told)
    return [PAGE, *chain.from_iterable(names)]


def tell(analysis: Analysis, told: Sequence[_Part], sections: dict[str, Section]) -> None:
    """Write each section; one that fails says why, and the rest go on."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    for part in told:
        section, before = sections[part.title], set(plt.get_fignums())
        # The user's matplotlibrc must not change the report, or make it depend on LaTeX.
        with plt.style.context("default"), section.listening():
            try:
                part.write(analysis, section)
            except ValueError as error:
                section.skipped = for_readers(str(error))
            except Exception as error:  # a fault of ours should not cost the other sections
                section.skipped = f"mortstat failed here, with {type(error).__name__}: {error}"
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
