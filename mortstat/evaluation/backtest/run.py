"""Backtests: refit models at past origins and score their forecasts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.errors import warn
from mortstat.data.surface import MortalityData, require_data
from mortstat.evaluation.backtest.groups import GroupBacktest
from mortstat.evaluation.backtest.outcomes import Outcomes, Scored
from mortstat.evaluation.backtest.record import Record
from mortstat.evaluation.backtest.results import Backtest
from mortstat.evaluation.backtest.schemes import Scheme, Settings, windows
from mortstat.forecast.bands.limits import require_paths
from mortstat.forecast.dynamics_options import Years
from mortstat.forecast.group import Group
from mortstat.forecast.members import read_group, shared_labels
from mortstat.forecast.options import JumpOff, SimulationOptions
from mortstat.forecast.origins import Draw, Model, Noise, Study, Trial, Window, run_trials
from mortstat.models.functional.single import Functional
from mortstat.models.groups.model import GroupModel
from mortstat.models.surface import SurfaceModel


def _named(models: object) -> dict[str, Model]:
    if isinstance(models, Mapping):
        pairs = [(str(name), model) for name, model in models.items()]
    else:
        given = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
        pairs = [
            (getattr(getattr(each, "func", each), "__name__", type(each).__name__), each)
            for each in given
        ]
    if not pairs:
        raise ValueError("models is empty; give at least one, such as {'LC': ms.LeeCarter}.")
    for name, model in pairs:
        if not callable(model):
            raise ValueError(
                f"models holds a {type(model).__name__} as {name!r}. A backtest refits at each "
                "origin, so give a callable that takes data, such as ms.LeeCarter."
            )
    if len(named := dict(pairs)) < len(pairs):
        raise ValueError("Two models have the same name; give a dict with a name for each.")
    return named


@dataclass(frozen=True)
class _Unmade:
    """A member's model, made only when it is fitted so that a failure is that member's alone."""

    model: Callable[[MortalityData], Any]
    data: MortalityData

    def fit(self) -> object:
        return self.model(self.data).fit()


def _separately(model: Model, group: Group) -> dict[str, object]:
    return {name: _Unmade(model, data) for name, data in group.items()}


def _for_group(model: Model) -> Model:
    """A class of model for one population is fitted to each member on its own."""
    kind: Any = getattr(model, "func", model)
    single = isinstance(kind, type) and issubclass(kind, SurfaceModel | Functional)
    return partial(_separately, model) if single and not issubclass(kind, GroupModel) else model


def _seed(seed: int, window: Window, use: int) -> int:
    # Seeds follow the origin alone, so neither the workers nor the other models can move them.
    return checks.seed_from(checks.stream(seed, window.origin, use))


def _keywords(settings: Settings, seed: int, window: Window) -> dict[str, object]:
    return {"repetitions": settings.repetitions, "rng": _seed(seed, window, 0), **settings.options}


def _scored(data: MortalityData, alpha: float, seed: int, window: Window, draw: Draw) -> Scored:
    return Outcomes(data, window, draw, alpha).scored(_seed(seed, window, 1))


def _centres(data: MortalityData, alpha: float, seed: int, window: Window, draw: Draw) -> Scored:
    return Outcomes(data, window, draw, alpha).central()


def _report(trials: list[Trial]) -> None:
    """Give one warning for all the failures."""
    if failed := [trial for trial in trials if trial.failure]:
        whose = "" if failed[0].member is None else f" for {failed[0].member}"
        first = f"The first was {failed[0]}{whose}: {failed[0].failure}"
        if len(failed) == len(trials):
            raise ValueError(f"Every fit of the backtest failed. {first}")
        warn(
            f"{len(failed)} of {len(trials)} fits failed and are listed in failures; models are "
            f"ranked on the cells that all of them forecast. {first}",
            ConvergenceWarning,
        )


def backtest(
    models: Mapping[str, Model] | Iterable[Model] | Model,
    data: MortalityData | Group,
    scheme: Scheme = "rolling",
    lookback: int | None = 30,
    steps: int | None = None,
    origins: Years | None = None,
    *,
    repetitions: int = 5000,
    alpha: float = 0.05,
    observed: Noise = "realised",
    jump_off: JumpOff | None = None,
    parameter_uncertainty: bool | None = None,
    rng: checks.RngLike = None,
    n_jobs: int = 1,
) -> Backtest:
    """Refit models at past origins, and score their forecasts against the crude rates.

    An origin is the last year that a model sees. It never sees a later death.

    Parameters
    ----------
    models : dict, list or callable
        Callables, such as `LeeCarter`, that take the data up to an origin and return a model, a
        fit, or any object with ``simulate_paths``. One may also return a pair: that, and a dict
        of its own keywords for ``simulate_paths``.
    data : MortalityData or dict
        One population, or a group by name. For a group the callables take the group, and may also
        return a dict with a forecaster for each member; a class such as `LeeCarter` is fitted to
        each on its own, so that a failure loses an origin for one member only. The origins are
        among the years that all members have.
    scheme : {"rolling", "fixed", "expanding", "contracting"}
        ``"rolling"`` scores horizons 1 to `steps` from every origin that has them, and
        ``"fixed"`` from the last such origin only. ``"expanding"`` scores from the first origin
        until the data end. ``"contracting"`` scores the last year alone, from every origin.
    lookback : int or None
        The periods that a model sees, the origin included. None is all up to the origin.
    steps : int, optional
        The longest horizon: by default 1 when rolling, and otherwise as far as the data reach.
    origins : int, list or tuple, optional
        The origins, in place of the scheme's own. A 2-tuple is an inclusive range.
    repetitions : int
        The paths of each forecast. 0 scores the central projections alone, at the cost of the
        fits: the models are ranked by RMSE, and whatever needs paths is NaN.
    alpha : float
        One minus the level of the intervals and bands.
    observed : {"realised", "last", False}
        The exposures that size the paths' sampling noise: those of the forecast years, which are
        then the one thing taken from after the origin, or the last ones seen. False scores paths
        of underlying rates, without noise.
    jump_off, parameter_uncertainty : optional
        Passed to every model's ``simulate_paths``.
    rng : int or Generator, optional
        The same value gives a model the same numbers, whatever `n_jobs` and the other models.
    n_jobs : int
        The number of joblib workers; -1 is all cores.

    Returns
    -------
    Backtest
        For a group it pools the members, and ``result[name]`` is one member's.

    Warns
    -----
    ConvergenceWarning
        If some fits raise or do not converge. They are listed in ``failures``.

    References
    ----------
    Ortmann, K. M. (2014). Forecasting mortality patterns. Reports in Mathematics, Physics and
    Chemistry 01/2014, Beuth Hochschule für Technik Berlin.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
    >>> test = ms.backtest([ms.LeeCarter, ms.CBD], data, lookback=35, repetitions=200, rng=0)
    >>> sorted(test.scores.index), test.scores["crps"].round(2).tolist()
    (['CBD', 'LeeCarter'], [0.03, 0.04])
    """
    named, group = _named(models), read_group(data) if isinstance(data, Mapping) else {}
    populations: dict[Any, MortalityData] = group or {None: require_data(data)}
    widest = max(populations.values(), key=lambda each: len(each.ages))
    if group:
        named = {name: _for_group(model) for name, model in named.items()}
        years = shared_labels({name: each.grid for name, each in group.items()}, "years", 3)
        widest = widest.select(years=years.tolist())
    plan = windows(widest.grid, scheme, lookback, steps, origins)
    repetitions = checks.integer("repetitions", repetitions, 0)
    alpha = checks.probability("alpha", alpha)
    if repetitions:
        require_paths(repetitions, "pointwise", alpha)
    elif parameter_uncertainty:
        raise ValueError("parameter_uncertainty widens paths, and repetitions=0 has none.")
    checks.memory(6 * repetitions * int(widest.grid.widths.sum()), "repetitions")
    if not isinstance(observed, str | bool) or observed not in get_args(Noise):
        raise ValueError(f"observed must be 'realised', 'last' or False, not {observed!r}.")
    SimulationOptions(jump_off=jump_off, parameter_uncertainty=parameter_uncertainty)  # checks them
    given = {"jump_off": jump_off, "parameter_uncertainty": parameter_uncertainty}
    options = {name: value for name, value in given.items() if value is not None}

    settings = Settings(scheme, lookback, plan, repetitions, alpha, observed, options)
    seed = checks.seed_from(rng)
    keep = _scored if repetitions else _centres
    keeps = {name: partial(keep, each, alpha, seed) for name, each in populations.items()}
    keywords = partial(_keywords, settings, seed)
    study = Study(group or widest, observed, keywords, keeps if group else keeps[None], quick=True)
    trials = run_trials(study, named, plan, n_jobs, "Backtest")
    _report(trials)
    # The warnings have been given, and their classes might not pickle.
    kept = [replace(t, warnings=[]) for name in populations for t in trials if t.member == name]
    record = Record(settings, populations, kept)
    return GroupBacktest(record) if group else Backtest(record)
