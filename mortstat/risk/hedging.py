"""The hedge of least variance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from mortstat.base.canvas import AxesLike
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.graphics.distributions import draw_histograms
from mortstat.risk.statement import money_format
from mortstat.risk.tails import thin_tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What an instrument adds to those before it, as a share of its own standard deviation.
_REDUNDANT = 1e-9
_PATHS_AN_INSTRUMENT = 5
_TAIL = 0.005


class Hedge(Saveable, Summarised):
    """What `mortstat.hedge` returns.

    Attributes
    ----------
    notionals : Series
        By instrument: liability − instruments @ notionals varies least. A positive notional
        receives the realised value and pays the fixed one.
    effectiveness : float
        The share of the liability's variance that the hedge removes, out of sample.
    liability, hedged : Series
        The value on each path before and after. Each path is hedged with notionals that were
        estimated on the others.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
    >>> found = ms.hedge(paths.annuity(65), paths.s_forward(1948, 2032))
    >>> bool(found.hedged.std() < found.liability.std() / 2)
    True
    """

    _kind = "hedge"

    def __init__(self, notionals: pd.Series, liability: pd.Series, hedged: pd.Series) -> None:
        self.notionals = notionals.rename("notional").rename_axis("instrument")
        self.liability, self.hedged = liability.rename("liability"), hedged.rename("hedged")
        self.effectiveness = float(1 - hedged.var() / liability.var())

    def _state(self) -> State:
        return {
            "names": [each if type(each) is int else str(each) for each in self.notionals.index],
            "notionals": self.notionals.to_numpy(),
            "liability": self.liability.to_numpy(),
            "hedged": self.hedged.to_numpy(),
        }

    @classmethod
    def _restore(cls, state: State) -> Hedge:
        notionals = pd.Series(state["notionals"], state["names"])
        return cls(notionals, pd.Series(state["liability"]), pd.Series(state["hedged"]))

    def summary(self) -> Summary:
        """Return the notionals, and the liability's spread before and after.

        Returns
        -------
        Summary
            To print, or to write with ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=2000, rng=0)
        >>> latex = ms.hedge(paths.annuity(65), paths.s_forward(1948, 2032)).summary().as_latex()
        """
        both = pd.DataFrame({"Unhedged": self.liability, "Hedged": self.hedged})
        spread = {
            "Mean": both.mean(),
            "Standard deviation": both.std(),
            f"{1 - _TAIL:.1%} quantile less the mean": both.quantile(1 - _TAIL) - both.mean(),
        }
        facts = {"Paths": f"{len(both):,}", "Effectiveness": f"{self.effectiveness:.1%}"}
        tables = [
            facts_table(facts),
            frame_table(self.notionals.to_frame(), money_format(self.notionals.abs().max())),
            frame_table(pd.DataFrame(spread).T, money_format(10 * self.liability.std())),
        ]
        note = (
            "Effectiveness is the share of the variance removed, with each path hedged by "
            "notionals from the other paths. It holds if the model that made the paths does."
        )
        notes = [note, *thin_tail(len(both), _TAIL, "paths")]
        return Summary("Hedge of least variance", tables, notes)

    def plot(self, *, ax: AxesLike = None) -> Figure:
        """Draw the liability's distribution before and after the hedge.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> found = ms.hedge(paths.annuity(65), paths.s_forward(1948, 2032))
        >>> figure = found.plot()
        """
        samples = {"Unhedged": self.liability.to_numpy(), "Hedged": self.hedged.to_numpy()}
        title = f"The hedge removes {self.effectiveness:.1%} of the variance"
        return draw_histograms(samples, {}, "Present value of the liability", title, ax)

    def __repr__(self) -> str:
        count = len(self.notionals)
        noun = "instruments" if count > 1 else "instrument"
        return f"<Hedge: {count} {noun}, {self.effectiveness:.1%} effective>"


def _finite(name: str, values: pd.Series | pd.DataFrame) -> np.ndarray:
    try:
        numbers = values.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, one for each path.") from None
    if len(bad := np.argwhere(~np.isfinite(numbers))):
        raise ValueError(
            f"{name} has a missing or infinite value on path {values.index[bad[0, 0]]}. Take "
            "everything from the same paths."
        )
    return numbers


def _told_apart(names: Sequence[Hashable], tags: Sequence[object]) -> list[Hashable]:
    """Add its tag, if it has one, to each name that comes more than once."""
    counts = Counter(names)
    pairs = zip(names, tags, strict=True)
    return [f"{name} [{tag}]" if counts[name] > 1 and tag else name for name, tag in pairs]


def hedge(
    liability: pd.Series,
    instruments: pd.DataFrame | pd.Series | Mapping[str, pd.Series] | Sequence[pd.Series],
) -> Hedge:
    """Find the holdings of some instruments that leave a liability with the least variance.

    Parameters
    ----------
    liability : Series
        One value for each path, as from `Portfolio.value`.
    instruments : DataFrame, Series, dict or list of Series
        Their payoffs on the same paths, as from ``paths.q_forward``. With a book's own paths for
        the liability and its reference's for these, what is left includes the basis risk.
        Forwards in a list that share a name are told apart by their populations' labels, and any
        other such instruments by their positions from 1.

    Returns
    -------
    Hedge

    Examples
    --------
    >>> res = ms.CBD(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> paths = res.simulate_paths(rng=0)
    >>> found = ms.hedge(paths.annuity(65), [paths.s_forward(1948, year) for year in (2027, 2037)])
    >>> round(found.effectiveness, 2)
    0.99
    """
    if np.ndim(liability) != 1:
        raise ValueError("liability must have one value for each path: give book.value(paths).")
    if isinstance(instruments, list | tuple) and len(instruments):
        populations = [getattr(each, "attrs", {}).get("population") for each in instruments]
        instruments = pd.concat([pd.Series(each) for each in instruments], axis=1)
        instruments.columns = _told_apart(instruments.columns, populations)
    before, frame = pd.Series(liability), pd.DataFrame(instruments)
    if frame.columns.has_duplicates:
        frame = frame.set_axis(_told_apart(frame.columns, range(1, frame.shape[1] + 1)), axis=1)
    if not frame.shape[1]:
        raise ValueError("instruments is empty. Give payoffs such as paths.q_forward(75, 2035).")
    if not frame.index.equals(before.index):
        raise ValueError(
            f"The liability has {len(before):,} paths and the instruments {len(frame):,}, and "
            "their labels differ. Take both from the same paths."
        )
    values, payoffs = _finite("liability", before), _finite("instruments", frame)
    if len(values) < (needed := _PATHS_AN_INSTRUMENT * (frame.shape[1] + 1)):
        raise ValueError(f"This hedge needs at least {needed} paths, and there are {len(values)}.")
    if not np.ptp(values):
        raise ValueError("The liability is the same on every path, so there is nothing to hedge.")
    centred = payoffs - payoffs.mean(axis=0)
    basis, triangle = np.linalg.qr(centred)
    redundant = np.abs(triangle.diagonal()) <= _REDUNDANT * np.linalg.norm(centred, axis=0)
    if (redundant := redundant | (np.ptp(payoffs, axis=0) == 0)).any():
        raise ValueError(
            f"The instrument {frame.columns[redundant.argmax()]!r} does not vary, or only repeats "
            "those before it, so it has no one notional. Leave it out."
        )
    explained = basis.T @ (values - values.mean())
    notionals = solve_triangular(triangle, explained)
    # Leaving a path out changes a regression in closed form, by its residual and its leverage.
    # The change acts on centred payoffs, so that a constant added to one makes no difference.
    leverage = (basis**2).sum(axis=1)
    residuals = values - values.mean() - basis @ explained
    shift = leverage * residuals / np.maximum(1 - 1 / len(values) - leverage, _REDUNDANT)
    hedged = pd.Series(values - payoffs @ notionals + shift, before.index)
    return Hedge(pd.Series(notionals, frame.columns), pd.Series(values, before.index), hedged)
