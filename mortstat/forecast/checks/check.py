"""Judging a forecast against the past that it is meant to continue."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from mortstat.base.errors import recorded_warnings
from mortstat.base.tables import Summarised, Summary
from mortstat.base.workers import one_blas_thread
from mortstat.forecast.checks import tails
from mortstat.forecast.checks.faults import Faults
from mortstat.forecast.checks.thin_ages import REMEDY, thin_fault
from mortstat.forecast.checks.yardstick import Yardstick
from mortstat.forecast.options import CHECKS_WANTED, Name
from mortstat.forecast.sources.source import Source

PASS_OVER_SHOCKS = "Forecast with dynamics=res.fit_dynamics(outliers='auto')."
USE_THE_ENSEMBLE = "Use mortstat.ensemble(data) instead."

# Words that say what to change, and the forecast that results, on `tails.enough_paths`.
Alternative = tuple[str, Callable[[], Source]]


@dataclass(frozen=True, repr=False)
class ForecastCheck(Summarised):
    """What ``check_forecast`` found.

    Attributes
    ----------
    findings : list of str
        Each fault, followed by a remedy.
    name : str
        The forecaster's name.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("female").select(ages=(60, 98))
    >>> check = ms.LeeCarter(data).fit().check_forecast()
    >>> check.ok, check.findings
    (True, [])
    """

    name: str
    _faults: tuple[tuple[str, str], ...]
    # Faults of the oldest ages alone. Only a number that rests on those ages warns of them.
    _thin: tuple[str, ...] = ()
    _tails: tuple[str, ...] = ()

    @property
    def findings(self) -> list[str]:
        """Each fault, followed by a remedy."""
        thin = (f"{fault} {REMEDY}" for fault in self._thin)
        return [*general_findings(self), *thin, *(f"{f} {tails.REMEDY}" for f in self._tails)]

    @property
    def ok(self) -> bool:
        """Whether nothing was found. That makes a forecast plausible, not right."""
        return not self.findings

    def summary(self) -> Summary:
        """Return the findings.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("female").select(ages=(60, 98))
        >>> ms.M6(data).fit().check_forecast().summary().notes[0].split(",")[0]
        'It gives those aged 65 in 2013 a life expectancy of 17.9'
        """
        passed = (
            "Nothing was found in its pace by age, its life expectancy, its oldest ages, its "
            "first year or its far tails."
        )
        return Summary(f"Check of the forecast of {self.name}", [], self.findings or [passed])

    def __repr__(self) -> str:
        count = len(self.findings)
        verdict = {0: "ok", 1: "1 finding"}.get(count, f"{count} findings")
        return f"<ForecastCheck of {self.name}: {verdict}>"

    def __str__(self) -> str:
        return repr(self) if self.ok else self.summary().as_text()


def general_findings(check: ForecastCheck) -> list[str]:
    """The findings that bear on the whole forecast, and not on its thin ages alone."""
    return [f"{fault} {remedy}".strip() for fault, remedy in check._faults]


def faults_in(check: ForecastCheck) -> list[str]:
    """The general findings without their remedies."""
    return [fault for fault, _ in check._faults]


def without_thin_ages(check: ForecastCheck) -> ForecastCheck:
    return replace(check, _thin=())


@dataclass(frozen=True, eq=False)
class Advice:
    """What a kind of forecaster adds to the check: whole sentences.

    `trend` is the remedy for a forecast that breaks with its past, and `shocks` that for one that
    takes a shock for an ordinary year. `findings` and `breaks` are faults that only the model can
    see; the former state their own remedies, and the latter take `trend`.
    `alternatives` is told whether shocks must be passed over too, and the first that it gives
    which passes the check replaces `trend`. `estimated_on` are the years behind the spread.
    `follows_data` is false for a book, whose data's shocks say nothing of what it carries on.
    `known_shocks` are its reference's, which a few years of its own would not show.
    `passing` are the years that its process takes for jumps that do not last.
    """

    trend: str = ""
    shocks: str = ""
    findings: tuple[str, ...] = ()
    breaks: tuple[str, ...] = ()
    alternatives: Callable[[bool], Iterable[Alternative]] | None = None
    estimated_on: np.ndarray | None = None
    follows_data: bool = True
    known_shocks: tuple[int, ...] = ()
    passing: tuple[int, ...] = ()


def _tried_remedy(advice: Advice, yardstick: Yardstick, shocked: bool) -> str:
    for words, make in advice.alternatives(shocked) if advice.alternatives else ():
        with recorded_warnings(), suppress(ValueError):  # an alternative may not suit these data
            source = make()
            same = source.grid.shape == yardstick.grid.shape
            faults = Faults(source, yardstick if same else Yardstick(source.data))
            if not (
                faults.breaks()
                or any(faults.shocks(advice.estimated_on, advice.passing))
                or tails.tail_fault(source)
            ):
                return f"{words}, which passes this check on these data."
    if shocked and advice.shocks and not (advice.alternatives or advice.trend):
        return f"{advice.shocks} If this finding stays, use mortstat.ensemble."
    return advice.trend or USE_THE_ENSEMBLE


def judge(source: Source, advice: Advice) -> ForecastCheck:
    with one_blas_thread():
        yardstick = Yardstick(source.data, advice.known_shocks)
        faults = Faults(source, yardstick, advice.follows_data)
        shocks = (
            list(faults.shocks(advice.estimated_on, advice.passing)) if advice.follows_data else []
        )
        breaks = [*faults.breaks(), *advice.breaks]
        wanted = breaks and CHECKS_WANTED.get()
        remedy = _tried_remedy(advice, yardstick, bool(shocks)) if wanted else ""
        thin = thin_fault(source)
    found = [(each, "") for each in advice.findings]
    found += [(each, advice.shocks or USE_THE_ENSEMBLE) for each in shocks]
    found += [(each, remedy) for each in breaks]
    return ForecastCheck(source.name, tuple(found), (thin,) if thin else ())


def joined(checks: Mapping[Name, ForecastCheck]) -> ForecastCheck:
    """The checks of a group's members as one, each finding under the names that it is about."""
    if None in checks:
        return checks[None]
    found: dict[tuple[str, str], list[str]] = {}
    for name, check in checks.items():
        for each in check._faults:
            found.setdefault(each, []).append(str(name))
    faults = ((f"{', '.join(names)}: {fault}", remedy) for (fault, remedy), names in found.items())
    thin = (f"{name}: {fault}" for name, check in checks.items() for fault in check._thin)
    return ForecastCheck(next(iter(checks.values())).name, tuple(faults), tuple(thin))


def with_tails(check: ForecastCheck, sources: Mapping[Name, Source]) -> ForecastCheck:
    found = {name: tails.tail_fault(source) for name, source in sources.items()}
    faults = (fault if n is None else f"{n}: {fault}" for n, fault in found.items() if fault)
    return replace(check, _tails=tuple(faults))


@contextmanager
def unchecked() -> Iterator[None]:
    """Skip a forecast's warnings, and the search for remedies, where neither will be read."""
    token = CHECKS_WANTED.set(False)
    try:
        yield
    finally:
        CHECKS_WANTED.reset(token)
