"""The backtest of a group of populations."""

from collections.abc import Iterator
from typing import NoReturn

import pandas as pd

from mortstat.base.completion import offered
from mortstat.base.tables import Summary, frame_table
from mortstat.evaluation.backtest.record import Record
from mortstat.evaluation.backtest.results import Backtest
from mortstat.forecast.members import no_such_member


class GroupBacktest(Backtest):
    """A backtest over the cells of all members; ``result[name]`` is one member's own.

    The frames have a column ``member``, and the scores and tests pool the members. A fit of the
    whole group that fails has a row in ``failures`` for each of them.

    Examples
    --------
    >>> sexes = ("female", "male")
    >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
    >>> test = ms.backtest(ms.CommonFactor, group, lookback=37, repetitions=200, rng=0)
    >>> test.keys(), len(test.cells), len(test["male"].cells)
    (['female', 'male'], 120, 60)
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._members: dict[str, Backtest] = {}  # made when first asked for

    def __getitem__(self, name: str) -> Backtest:
        if name not in self.keys():
            raise no_such_member(name, self.keys())
        if name not in self._members:
            self._members[name] = Backtest(self._record.of_member(name))
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def keys(self) -> list[str]:
        """Return the members' names.

        Returns
        -------
        list of str
            In the order of the group that was given.
        """
        return list(map(str, self._record.populations))

    def _in_time(self, model: str | None, horizon: int | None) -> NoReturn:
        raise ValueError(f"This is drawn for one member: call it on result[{self.keys()[0]!r}].")

    def __dir__(self) -> list[str]:
        return offered(self, ["plot_forecasts", "plot_resid"])

    def _ranking(self) -> Summary:
        summary, score = super()._ranking(), self._settings.ranking
        scores = pd.DataFrame({name: self[name].scores[score] for name in self})
        table = frame_table(scores.T.rename_axis("Member"), ".4f", f"{score.upper()} by member")
        summary.tables += Summary("", [table]).tables
        return summary
