"""Ranking fits by their information criteria."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base.tables import Summarised, Summary, frame_table
from mortstat.data.grid import extent
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.members import about, listed
from mortstat.models.comparability import (
    evidence_weights,
    is_bayesian,
    name_fits,
    on_the_same_ages,
    require_comparable,
    require_same_cells,
)
from mortstat.models.gapc.bayes import BayesResults
from mortstat.models.groups.base import FittedGroup
from mortstat.models.groups.joint import joint
from mortstat.models.results import SurfaceResults, counted_cells

Comparable: TypeAlias = SurfaceResults | BayesResults | FittedGroup | Mapping[str, SurfaceResults]

_COLUMNS = {
    "llf": ("Log-lik.", ".2f"),
    "k": ("k", "d"),
    "nobs": ("Cells", "d"),
    "deviance": ("Deviance", ".2f"),
    "aic": ("AIC", ".2f"),
    "bic": ("BIC", ".2f"),
    "delta_bic": ("ΔBIC", ".2f"),
    "log_evidence": ("Log evidence", ".2f"),
    "rank": ("Rank", "d"),
    "bic_weight": ("Weight", ".3f"),
    "weight": ("Weight", ".3f"),
}


def _cells_of_groups(fits: dict[str, Any]) -> dict[str, CountedCells]:
    """Each member's cells, once they are known to be the same in every fit."""
    found = {}
    for name, fit in fits.items():
        if hasattr(fit, "fit"):
            raise ValueError(f"{name} is a model, which has no likelihood. Call .fit() first.")
        if not hasattr(fit, "keys"):
            raise ValueError(
                f"{name} is a {type(fit).__name__}, and others are fits of a group. Give a fit of "
                "the group, or a dict with a separate fit for each member."
            )
        with about(name):
            if any(map(is_bayesian, getattr(fit, "fits", {}).values())):
                raise ValueError("It holds Bayesian fits. Compare those for each member alone.")
            found[name] = {str(key): each for key, each in counted_cells(fit).items()}
            if not found[name]:
                raise ValueError("It has no likelihood. Compare forecasts by backtest.")
    (first, members), *others = found.items()
    for name, theirs in others:
        if theirs.keys() != members.keys():
            raise ValueError(
                f"{first} has the members {', '.join(members)}, and {name} has "
                f"{', '.join(theirs)}. Fit all to the same populations, under the same names."
            )
    for member in members:
        with about(member):
            require_same_cells({name: cells[member] for name, cells in found.items()})
    return members


class Comparison(Summarised):
    """Fits side by side, as returned by `compare`.

    Attributes
    ----------
    frame : DataFrame
        A row for each fit, in the order given: ``llf``, ``k``, ``nobs``, ``deviance``, ``aic``,
        ``bic``, ``delta_bic`` (above the lowest), ``rank``, ``bic_weight`` and ``converged``.
        Bayesian fits have ``log_evidence`` and ``weight`` in place of the criteria, and their
        ``k`` is the effective number of parameters.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
    >>> table = ms.compare({"LC": ms.LeeCarter(data).fit(), "CBD": ms.CBD(data).fit()})
    >>> table.frame["rank"].to_dict()
    {'LC': 2, 'CBD': 1}
    """

    def __init__(self, fits: dict[str, Any]) -> None:
        fits = {name: joint(f) if isinstance(f, Mapping) else f for name, f in fits.items()}
        self._notes: list[str] = []
        if any(hasattr(fit, "keys") for fit in fits.values()):
            self._title = listed(list(_cells_of_groups(fits)))
            cells = [c for fit in fits.values() for c in counted_cells(fit).values()]
        else:
            fits, self._notes = on_the_same_ages(fits)
            cells = list(require_comparable(fits).values())
            ages, years = extent(cells[0].data.grid)
            self._title = ", ".join(filter(None, [cells[0].data.label, f"ages {ages}", years]))
        self._families = {each.family for each in cells}
        frame = pd.DataFrame(
            [(f.llf, f.df_model, f.nobs, f.deviance) for f in fits.values()],
            index=pd.Index(list(fits), name="model"),
            columns=list(_COLUMNS)[:4],
        )
        self._bayesian = all(map(is_bayesian, fits.values()))
        for criterion in ["log_evidence"] if self._bayesian else ["aic", "bic"]:
            frame[criterion] = [getattr(fit, criterion) for fit in fits.values()]
        if not self._bayesian:
            frame["delta_bic"] = frame["bic"] - frame["bic"].min()
        frame["rank"] = (
            frame[criterion].rank(method="min", ascending=not self._bayesian).astype(int)
        )
        frame["weight" if self._bayesian else "bic_weight"] = evidence_weights(fits.values())
        frame["converged"] = [fit.converged for fit in fits.values()]
        self.frame = frame

    def summary(self) -> Summary:
        """Return the table of criteria.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> print(ms.compare([ms.LeeCarter(data).fit(), ms.CBD(data).fit()]).summary())
        Model comparison: Denmark, male, ages 60–98, 1974–2012
        ...
        """
        table = self.frame.drop(columns="converged").rename(
            columns={k: v[0] for k, v in _COLUMNS.items()}
        )
        marks = np.where(self.frame["converged"], "", " *")
        table.index = pd.Index(self.frame.index + marks, name="Model")
        notes = ["BIC = −2 × log-likelihood + k × ln(cells); lower is better.", *self._notes]
        if self._bayesian:
            notes[0] = (
                "The evidence is the marginal likelihood; higher is better. It rests on the "
                "priors, most where one model has terms by age that another lacks."
            )
        if not self.frame["converged"].all():
            notes.append("* Did not converge: its log-likelihood is not a maximum.")
        if "negbin" in self._families:
            by = "evidence" if self._bayesian else "BIC"
            notes.append(f"A negative binomial deviance is on its own scale; compare by {by}.")
        formats = dict(_COLUMNS.values())
        formats["k"] = ".1f" if (table["k"] % 1).any() else ".0f"  # a smooth fit's is fractional
        return Summary(f"Model comparison: {self._title}", [frame_table(table, formats)], notes)

    def __repr__(self) -> str:
        best = "highest evidence" if self._bayesian else "lowest BIC"
        return f"<Comparison of {len(self.frame)} fits; {best}: {self.frame['rank'].idxmin()}>"


def compare(fits: Mapping[str, Comparable] | Iterable[Comparable]) -> Comparison:
    """Compare fits to the same cells by AIC and BIC, or Bayesian fits by marginal likelihood.

    Parameters
    ----------
    fits : dict or list
        Fitted models; a dict's keys name them. Beside fits of a group, a dict of separate fits of
        the same members, or their `joint`, counts as one.

    Returns
    -------
    Comparison
        Print its ``summary()``, or take the numbers from its ``frame``.

    Raises
    ------
    ValueError
        If the fits are not of the same cells, or their likelihoods cannot be compared.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
    >>> table = ms.compare({"LC": ms.LeeCarter(data).fit(), "CBD": ms.CBD(data).fit()})
    >>> table.frame["bic"].idxmin()
    'CBD'
    """
    return Comparison(name_fits(fits))
