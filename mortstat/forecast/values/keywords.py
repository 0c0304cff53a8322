"""The keywords that say how a life is valued, each set written once."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from mortstat.actuarial.annuity import Annuity, Interest
from mortstat.forecast.options import Projection, Simulation
from mortstat.forecast.values.valuation import Close, TableBasis, ValueTerms

# Those of a method that values an annuity; elsewhere None says that they were left out.
ANNUITY = {"advance": False, "deferral": 0, "frequency": 1, "escalation": 0.0}


class Payments(TypedDict, total=False):
    advance: bool | None
    deferral: int | None
    term: int | None
    frequency: int | None
    escalation: float | None


class _Table(TypedDict, total=False):
    basis: TableBasis | None
    close: Close | Literal["auto"]
    interest: Interest | None


class LineTerms(_Table, Payments):
    """Those of a trajectory of paths."""


class SimulatedLine(Simulation, LineTerms):
    """Those of a forecaster's bands and fans."""


class CentralAnnuity(Payments, Projection):
    """Those of an annuity's best estimate."""


class SimulatedAnnuity(Payments, Simulation):
    """Those of its quantiles."""


def terms_from(keywords: Mapping[str, Any], **own: Any) -> ValueTerms:
    """The terms among a method's `keywords` and its `own` arguments."""
    given = {**keywords, **own}
    names = ("interest", *Payments.__annotations__)
    payments = {name: given[name] for name in names if given.get(name) is not None}
    annuity = Annuity(**payments) if payments else None
    return ValueTerms(given.get("basis"), given.get("close", "auto"), annuity)
