"""Forecasting from past origins: the one loop behind backtests and stacking."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base.errors import DataWarning, FormulaError, recorded_warnings, warn
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread, run_tasks
from mortstat.data.open_group import lacks_open_group
from mortstat.data.surface import MortalityData
from mortstat.forecast.checks.check import unchecked
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.group import Group
from mortstat.forecast.options import options_from
from mortstat.forecast.paths import Paths
from mortstat.forecast.sources.observed import quick_noise
from mortstat.forecast.sources.source import Source, source_behind
from mortstat.forecast.values.open_group import WithOpenGroup

Model: TypeAlias = Callable[[Any], object]  # of one population's data, or of a group's
Noise: TypeAlias = Literal["realised", "last", False]
# Rows of the grid and horizons → cells × repetitions of death rates.
Draw = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Up to this many rates (64 MB) are simulated once and kept; more are simulated piece by piece.
_MOST_KEPT = 2**23


@dataclass(frozen=True)
class Window:
    """The years `first` to `origin` are seen, and `horizons` periods after them are scored."""

    first: int
    origin: int
    horizons: range


Keep: TypeAlias = Callable[[Window, Draw], Any]


@dataclass(frozen=True)
class Study:
    """What every trial does.

    `keywords` gives those of ``simulate_paths`` for a window, ``repetitions`` included, and `keep`
    takes what is wanted from the paths. For a group, `keep` is a dict with one for each member.
    With `quick`, large counts of deaths are drawn by `expanded_deaths`.
    """

    data: MortalityData | Group
    observed: Noise
    keywords: Callable[[Window], Mapping[str, Any]]
    keep: Keep | Mapping[str, Keep]
    quick: bool = False


@dataclass
class Trial:
    """What came of one model at one origin: what was kept, or a failure.

    Each member of a group has its own.
    """

    model: str
    origin: int
    member: str | None = None
    kept: Any = None
    failure: str = ""
    warnings: list[tuple[type[Warning], str]] = field(default_factory=list)
    lacks_variable: bool = False

    def __str__(self) -> str:
        return f"{self.model} at origin {self.origin}"


def log_rates(rates: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """Logs in which less than half a death counts as half a death.

    Forecasts and outcomes take the same floor, so proper scores stay proper.
    """
    floored = np.maximum(rates, 0.5 / exposures)
    return np.log(floored, out=floored)


def _realised_exposures(data: MortalityData, seen: MortalityData, steps: int) -> pd.DataFrame:
    """The central exposures of the periods after `seen`, found without their deaths."""
    exposures = data.exposures.reindex(columns=seen.grid.future_years(steps))
    if data.exposure_type == "central":
        return exposures
    # Converting initial exposures takes deaths, so the latest seen ratio stands in for them.
    ratio = (seen.central_exposures / seen.exposures).ffill(axis=1).iloc[:, -1]
    return exposures.mul(ratio.fillna(1), axis=0)


def _forecaster(made: Any) -> tuple[Any, Mapping[str, Any]]:
    """Fit what a model's callable returned, and split off its own keywords."""
    is_pair = isinstance(made, tuple) and len(made) == 2 and isinstance(made[1], Mapping)
    made, options = made if is_pair else (made, {})
    if not hasattr(made, "simulate_paths") and hasattr(made, "fit"):
        made = made.fit()
    if not hasattr(made, "simulate_paths"):
        raise ValueError(
            f"The callable gave a {type(made).__name__}; it must return a model, a fit or "
            "another object with simulate_paths."
        )
    if not getattr(made, "converged", True):
        raise ValueError("The fit did not converge.")
    return made, options


def _takes_observed(forecaster: Any) -> bool:
    parameters = inspect.signature(forecaster.simulate_paths).parameters.values()
    return any(each.name == "observed" or each.kind is each.VAR_KEYWORD for each in parameters)


def _aligned(source: Source, seen: MortalityData) -> Source:
    """The source on the ages that were seen, once it is known to forecast from their last year."""
    ages, start = source.grid.ages, source.grid.future_years(1)[0]
    if start != (first := seen.grid.future_years(1)[0]):
        raise ValueError(
            f"The paths start in {start}, not in {first}. The callable must fit the data that it "
            "is given, up to their last year."
        )
    if lacks_open_group(source.data, seen):
        return WithOpenGroup(source, seen)
    if not np.array_equal(ages, seen.ages):
        raise ValueError(
            f"The paths cover ages {spans(ages)}, not {spans(seen.ages)}. Select the ages before "
            "the backtest, not in the callable."
        )
    return source


def _kept(paths: Any, shape: tuple[int, int, int]) -> Draw:
    rates = np.asarray(paths.rates("m") if hasattr(paths, "rates") else paths, dtype=float)
    if rates.shape != shape:
        raise ValueError(
            f"simulate_paths gave rates of shape {rates.shape}; repetitions × ages × steps is "
            f"{shape}."
        )
    if not (rates.min() >= 0 and rates.max() < np.inf):
        raise ValueError("simulate_paths gave rates that are missing, infinite or negative.")
    surface = np.moveaxis(rates, 0, -1)
    return lambda rows, horizons: surface[rows, horizons - 1]


def _warn_of_hindsight(forecaster: object, seen: MortalityData) -> None:
    if (last := getattr(forecaster, "last_year", 0)) > seen.years[-1]:
        warn(
            f"Its reference, its common data or another of its parts run to {last}, so it sees the "
            "years that it is scored on. In the callable, select them up to the last year of the "
            "data that it is given.",
            DataWarning,
        )


def _by_member(made: Any, seen: Group) -> dict[str, object]:
    """What a group's callable returned, as what a callable for each member would have."""
    if not isinstance(made, Mapping):
        group, own = _forecaster(made)
        if not hasattr(group, "keys"):
            raise ValueError(
                f"The callable gave a {type(group).__name__}; for a group it must return a model "
                "or fit of the group, or a dict with one for each member."
            )
        made = {name: (group[name], own) for name in group}
    if absent := [name for name in seen if name not in made]:
        raise ValueError(f"The callable gave no forecast of {', '.join(absent)}.")
    return dict(made)


def _central(
    forecaster: object, seen: MortalityData, steps: int, keywords: Mapping[str, Any]
) -> Draw:
    if not isinstance(forecaster, Forecaster):
        raise ValueError(
            f"repetitions=0 scores central projections, and a {type(forecaster).__name__} has "
            "only paths. Give repetitions, or make it a mortstat.extending.Forecaster."
        )
    inspect.signature(forecaster.simulate_paths).bind(**keywords)  # refuses an unknown keyword
    source = _aligned(source_of(forecaster, options_from(keywords).central()), seen).central()
    return _kept(
        np.moveaxis(source.surface(np.arange(1, steps + 1)), -1, 0), (1, len(seen.ages), steps)
    )


def _simulate(
    made: object,
    seen: MortalityData,
    horizons: range,
    observed: pd.DataFrame | bool,
    options: Mapping[str, Any],
) -> Draw:
    """Fit and simulate; `options` are keywords of ``simulate_paths``, with ``repetitions``."""
    forecaster, own = _forecaster(made)
    if isinstance(forecaster, Forecaster):  # before `observed` trips over the wrong years
        source = _aligned(source_of(forecaster), seen)
        observed = True if source.crude and observed is not False else observed
    _warn_of_hindsight(forecaster, seen)
    if not options["repetitions"]:
        return _central(forecaster, seen, horizons[-1], {**options, **own})
    noise = {"observed": observed} if observed is not False and _takes_observed(forecaster) else {}
    paths = forecaster.simulate_paths(steps=horizons[-1], **{**noise, **options, **own})
    if isinstance(paths, Paths):
        paths = Paths(_aligned(source_behind(paths), seen), paths.steps)
    shape = (own.get("repetitions", options["repetitions"]), len(seen.ages), horizons[-1])
    if isinstance(paths, Paths) and (len(horizons) == 1 or np.prod(shape) > _MOST_KEPT):
        return source_behind(paths).rates
    return _kept(paths, shape)


def _seen(data: MortalityData, window: Window) -> MortalityData:
    return data.select(years=(window.first, window.origin))


def _tried(study: Study, window: Window, data: MortalityData, keep: Keep, made: object) -> Any:
    """What is kept of one population's paths."""
    past = _seen(data, window)
    observed: Any = study.observed == "last"
    if study.observed == "realised":
        observed = _realised_exposures(data, past, window.horizons[-1])
    with quick_noise(study.quick):
        draw = _simulate(made, past, window.horizons, observed, study.keywords(window))
    return keep(window, draw)


def _attempt(trial: Trial, work: Callable[[], Any]) -> Trial:
    """The trial, with what `work` gives and warns of, or with why it failed."""
    # A worker's warnings would not reach the caller.
    with recorded_warnings() as caught, one_blas_thread(), unchecked():
        try:
            return replace(trial, kept=work(), warnings=[*trial.warnings, *caught])
        except Exception as error:  # the user's model may raise anything
            warned = [*trial.warnings, *caught]
            said = [message for category, message in warned if category is ConvergenceWarning]
            notes = getattr(error, "__notes__", [])
            failure = " ".join([f"{type(error).__name__}: {error}", *said[-1:], *notes])
            lacks_variable = isinstance(error, FormulaError)
            return replace(trial, failure=failure, warnings=[], lacks_variable=lacks_variable)


def _run(study: Study, task: tuple[str, Model, Window]) -> list[Trial]:
    (name, model, window), data, keep = task, study.data, cast(Any, study.keep)
    trial, tried = Trial(name, window.origin), partial(_tried, study, window)
    if isinstance(data, MortalityData):
        return [_attempt(trial, lambda: tried(data, keep, model(_seen(data, window))))]

    def by_member() -> dict[str, object]:
        seen = {member: _seen(each, window) for member, each in data.items()}
        return _by_member(model(dict(seen)), seen)

    fit = _attempt(trial, by_member)
    if fit.failure:
        return [replace(fit, member=member) for member in data]
    return [
        _attempt(
            replace(fit, member=member, kept=None),
            partial(tried, each, keep[member], fit.kept[member]),
        )
        for member, each in data.items()
    ]


def run_trials(
    study: Study, models: Mapping[str, Model], windows: Sequence[Window], n_jobs: int, title: str
) -> list[Trial]:
    """Try every model at every origin, and give one warning for each kind that a model gave."""
    tasks = [(name, model, window) for name, model in models.items() for window in windows]
    found = run_tasks(partial(_run, study), tasks, n_jobs, title)
    trials = []
    for task, its in zip(tasks, found, strict=True):
        # A worker cannot see the caller's variables, so formulas that use them are run here.
        again = n_jobs != 1 and any(trial.lacks_variable for trial in its)
        trials += _run(study, task) if again else its
    kinds: dict[tuple[str, type[Warning]], dict[str, str]] = {}
    for trial in trials:
        for category, message in trial.warnings:
            kinds.setdefault((trial.model, category), {}).setdefault(str(trial), message)
    for (_, category), messages in kinds.items():
        where, message = next(iter(messages.items()))
        others = f" and {len(messages) - 1} more" if len(messages) > 1 else ""
        warn(f"{where}{others}: {message}", category)
    return trials
