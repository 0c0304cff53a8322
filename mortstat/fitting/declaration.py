"""A model's terms: reading the age functions from formulas or arrays."""

from __future__ import annotations

import inspect
import itertools
import re
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from mortstat.base.errors import FormulaError
from mortstat.estimation.predictor import AgeFunction
from mortstat.fitting.smoothness import Amount

FREE = "free()"

Term: TypeAlias = bool | str | dict[Any, Any] | None

_FREE_CALL = re.compile(r"\bfree\(\s*\)")
_Column = tuple[str, np.ndarray | None]  # a name, and the values unless they are free


@dataclass(frozen=True)
class Declaration:
    """All that defines a predictor on given ages.

    `coefficients` names the parameters of a function that has a basis, under ``"static"`` or
    ``"cohort"``. `anchor` and `cohort_sums` choose among the identifying constraints, and
    `trendless` restricts γ. `penalties` has the order of each penalised term's differences, and
    `smoothing` what was asked for it. With `trend`, the last period index is the centred year.
    """

    name: str
    static: AgeFunction | None
    period: list[AgeFunction]
    cohort: AgeFunction | None
    equation: str
    coefficients: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cohort_order: tuple[int, int, int] = (1, 0, 0)
    anchor: str = "sum"
    trendless: bool = False
    cohort_sums: str = "cells"
    penalties: dict[str, int] = field(default_factory=dict)
    smoothing: dict[str, Amount] = field(default_factory=dict)
    trend: bool = False

    @property
    def places_ages(self) -> bool:
        """Whether some term is a given or smooth function of age, so each group needs its place."""
        functions = filter(None, [self.static, *self.period, self.cohort])
        given = any(
            each.basis is not None or (each.known != each.known[0]).any() for each in functions
        )
        return given or bool(self.penalties)

    @property
    def classical_method(self) -> str | None:
        """The estimator that needs rates only, if these terms have one."""
        free = {loading.free is not None for loading in self.period}
        if self.cohort is not None or self.penalties:
            return None
        if self.static is None:
            return "ols" if free == {False} else None
        return "svd" if free == {True} and self.static.free is not None else None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Declaration:
        functions: dict[str, Any] = {
            key: state[key] and AgeFunction(**state[key]) for key in ("static", "cohort")
        }
        functions["period"] = [AgeFunction(**each) for each in state["period"]]
        return cls(**state | functions)


def _caller_namespaces() -> list[dict[str, Any]]:
    """The variables of each frame that called into the package, the innermost first."""
    frame, inside, found = inspect.currentframe(), False, []
    while frame is not None:
        ours = frame.f_globals.get("__name__", "").startswith(("mortstat.", "joblib."))
        if inside and not ours:
            found += [dict(frame.f_locals), frame.f_globals]
        frame, inside = frame.f_back, ours
    return [*found, {"np": np}]


def _formula_columns(term: str, formula: str, ages: np.ndarray) -> list[_Column]:
    import patsy

    # patsy would merge two free() terms, so each gets a name of its own.
    counter = itertools.count()
    text, frees = _FREE_CALL.subn(lambda _: f"_free{next(counter)}", formula.strip().lstrip("~"))
    if frees or term == "cohort":
        text = f"0 + {text}"
    variables = {"age": ages} | {f"_free{i}": ages for i in range(frees)}
    try:
        description = patsy.ModelDesc.from_formula(text)
        if not description.rhs_termlist:
            return []
        environment = patsy.EvalEnvironment(_caller_namespaces())
        if all(not each.factors for each in description.rhs_termlist):
            return [("1", np.ones(len(ages)))]
        with np.errstate(all="ignore"):
            matrix = patsy.dmatrix(description, variables, environment, NA_action="raise")
    except patsy.PatsyError as error:
        raise FormulaError(
            f"{term}={formula!r} is not a formula in age that has a value at every age: "
            f"{error.message}."
        ) from error
    columns: list[_Column] = []
    for name, values in zip(matrix.design_info.column_names, np.asarray(matrix).T, strict=True):
        if re.fullmatch(r"_free\d+", name):
            columns.append((FREE, None))
        elif "_free" in name:
            raise ValueError(f"In {term}={formula!r}, free() must be a term of its own.")
        else:
            columns.append(("1" if name == "Intercept" else name, values))
    return columns


def _columns(term: str, given: Term, ages: np.ndarray, notes: list[str]) -> list[_Column]:
    """Read a formula, or a dict of named columns in which None marks a free one."""
    if given is None or given is False:
        return []
    if given is True:
        return [("1", np.ones(len(ages)))] if term == "cohort" else [(FREE, None)]
    if isinstance(given, str):
        columns = _formula_columns(term, given, ages)
    elif isinstance(given, dict):
        columns = [(n, v if v is None else v * np.ones(len(ages))) for n, v in given.items()]
    else:
        raise ValueError(f"{term} must be a formula in age, True or False, not {given!r}.")
    for name, values in columns:
        if values is not None and (len(values) != len(ages) or not np.isfinite(values).all()):
            raise ValueError(f"In {term}, {name} does not have a finite value at every age.")
    return _independent(term, columns, notes) if isinstance(given, str) else columns


def _independent(term: str, columns: list[_Column], notes: list[str]) -> list[_Column]:
    """Leave out, with a note, each column that those before it already span."""
    kept = []
    basis: list[np.ndarray] = []
    for name, values in columns:
        if values is not None:
            rest = values.astype(float)
            for direction in basis * 2:  # twice, to remove the first pass's rounding
                rest = rest - (rest @ direction) * direction
            if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(values):
                notes.append(f"Redundant in the {term} term, and fixed at zero: {name}.")
                continue
            basis.append(rest / np.linalg.norm(rest))
        kept.append((name, values))
    return kept


def declare(name: str, ages: np.ndarray, static: Term, period: Term, cohort: Term) -> Declaration:
    """Evaluate a model's three terms at `ages`.

    Parameters
    ----------
    name : str
        The model's name in tables and titles.
    ages : ndarray
        The mean age of each group.
    static, period, cohort : bool, str, dict or None
        As in `GAPC`; or a dict of named loadings, each a number, an array by age, or None for
        one that is estimated.

    Returns
    -------
    Declaration

    Examples
    --------
    >>> from mortstat.extending import declare
    >>> x = np.arange(60.0, 90)
    >>> declare("Mine", x, static=True, period={"1": 1, "x": x}, cohort=False).equation
    'alpha(x) + kappa1(t) + x·kappa2(t)'
    """
    notes: list[str] = []
    given = {"static": static, "period": period, "cohort": cohort}
    statics, periods, cohorts = (_columns(*each, ages, notes) for each in given.items())
    if not (statics or periods or cohorts):
        raise ValueError("The model has no terms; give at least one of static, period and cohort.")
    if len(cohorts) > 1:
        found = ", ".join(column for column, _ in cohorts)
        raise ValueError(f"The cohort index takes one loading, and cohort={cohort!r} has: {found}.")

    def function(values: np.ndarray | None) -> AgeFunction:
        return AgeFunction.unrestricted(len(ages)) if values is None else AgeFunction(values)

    def product(column: _Column, number: int, index: str) -> str:
        loading = f"beta{number}(x)" if column[1] is None else column[0]
        return index if loading == "1" else f"{loading}·{index}"

    level, coefficients = None, {}
    if any(values is None for _, values in statics):
        level = function(None)
    elif statics:
        basis = np.array([values for _, values in statics]).T
        level = AgeFunction(np.zeros(len(ages)), basis=basis)
        coefficients["static"] = [f"alpha[{'Intercept' if n == '1' else n}]" for n, _ in statics]
    parts = ["alpha(x)"] if statics else []
    parts += [product(column, i, f"kappa{i}(t)") for i, column in enumerate(periods, 1)]
    parts += [product(column, 0, "gamma(t − x)") for column in cohorts]
    return Declaration(
        name=name,
        static=level,
        period=[function(values) for _, values in periods],
        cohort=function(cohorts[0][1]) if cohorts else None,
        equation=" + ".join(parts),
        coefficients=coefficients,
        notes=notes,
    )
