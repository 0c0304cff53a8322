"""When several fits' likelihoods can be compared."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mortstat.base.errors import DataWarning, warn
from mortstat.data.grid import extent
from mortstat.data.open_group import lacks_open_group, without_open_group
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.forecaster import source_of
from mortstat.models.results import counted_cells


def name_fits(fits: Mapping[Any, Any] | Iterable[Any]) -> dict[str, Any]:
    """Key fits by the names given or by their models' own, numbered where they repeat."""
    if isinstance(fits, Mapping):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    elif isinstance(fits, Iterable) and not isinstance(fits, str):
        pairs = [(getattr(getattr(f, "model", f), "name", type(f).__name__), f) for f in fits]
    else:
        raise ValueError(f"fits must be a dict or a list of fits, not a {type(fits).__name__}.")
    if not pairs:
        raise ValueError("fits is empty; give at least one.")
    totals, named = Counter(name for name, _ in pairs), {}
    seen: Counter[str] = Counter()
    for name, fit in pairs:
        seen[name] += 1
        named[f"{name} #{seen[name]}" if totals[name] > 1 else name] = fit
    return named


def on_the_same_ages(fits: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Refit without the open age group those fits that have it, if others had to leave it out."""
    held = {n: source_of(f).data for n, f in fits.items() if hasattr(f, "llf")}
    wider = [n for n, data in held.items() if any(lacks_open_group(d, data) for d in held.values())]
    if not wider:
        return dict(fits), []
    note = (
        f"Refitted without the open group {held[wider[0]].ages[-1]}+, which the other models leave "
        f"out: {', '.join(wider)}."
    )
    warn(note, DataWarning)
    return {**fits, **{n: fits[n].refit(without_open_group(held[n])) for n in wider}}, [note]


def is_bayesian(fit: object) -> bool:
    return hasattr(type(fit), "log_evidence")


def require_comparable(fits: Mapping[str, Any]) -> dict[str, CountedCells]:
    """Refuse fits whose likelihoods are not of the same deaths, with the reason and the remedy."""
    found = {}
    for name, fit in fits.items():
        if not hasattr(fit, "llf"):
            hint = "Call .fit() first." if hasattr(fit, "fit") else "Compare forecasts by backtest."
            raise ValueError(f"{name} is a {type(fit).__name__}, which has no likelihood. {hint}")
        if (cells := counted_cells(fit).get(None)) is None:
            raise ValueError(
                f"The likelihood of {name} is not one of the death counts, so it cannot be ranked "
                "by BIC. Compare its forecasts with backtest instead."
            )
        found[name] = cells
    if len(kinds := {is_bayesian(fit): name for name, fit in fits.items()}) > 1:
        raise ValueError(
            f"{kinds[True]} is a Bayesian fit and {kinds[False]} is not, and a marginal likelihood "
            "cannot be set against a maximised one. Fit all with fit_bayes(), or all with fit()."
        )
    _require_chosen_years(fits, found)
    require_same_cells(found)
    return found


def _require_chosen_years(fits: Mapping[str, Any], found: Mapping[str, CountedCells]) -> None:
    """A BMS fit drops years of its own accord, so giving all the same data is no remedy."""
    first = min(cells.data.years[0] for cells in found.values())
    for name, fit in fits.items():
        years = found[name].data.years
        if getattr(fit, "mle_settings", {}).get("optimizer") == "bms" and years[0] > first:
            raise ValueError(
                f"{name} chose to start in {years[0]}, so it was fitted to different cells from "
                f"the rest. Fit those to data.select(years=({years[0]}, None))."
            )


def require_same_cells(found: Mapping[str, CountedCells]) -> None:
    (first, base), *others = found.items()
    ours = base.columns
    for name, other in others:
        pair, theirs = f"{first} and {name}", other.columns
        if (base.family == "binomial") != (other.family == "binomial"):
            raise ValueError(
                f"{pair} have the families {base.family} and {other.family}. A binomial "
                "likelihood conditions on other exposures, so it cannot be compared with the "
                "rest. Fit all with the same family."
            )
        if not np.array_equal(ours[:2], theirs[:2]):
            sides = (
                f"{each.columns.shape[1]} cells of ages {', '.join(extent(each.data.grid))}, "
                f"clip={each.clip}"
                for each in (base, other)
            )
            raise ValueError(
                f"{pair} were fitted to different cells ({'; against '.join(sides)}). Fit all to "
                "the same ages and years with the same clip and weights; a summary names any "
                "cells that its model left out."
            )
        if not np.allclose(ours[2:4], theirs[2:4], rtol=1e-10, atol=0):
            raise ValueError(f"{pair} were fitted to different data. Fit all to the same data.")
        if not np.array_equal(ours[4], theirs[4]):
            raise ValueError(f"{pair} weight the cells differently. Fit all with the same weights.")


def evidence_weights(fits: Iterable[Any]) -> np.ndarray:
    """In proportion to the marginal likelihoods; −BIC / 2 stands in for the log of each."""
    logs = np.array([fit.log_evidence if is_bayesian(fit) else -fit.bic / 2 for fit in fits])
    evidence = np.exp(logs - logs.max())
    return evidence / evidence.sum()
