"""One draw of future indexes, which the sources of several populations can share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from mortstat.base import checks
from mortstat.dynamics.protocol import IndexProcess, is_gaussian
from mortstat.dynamics.varma import square_root
from mortstat.dynamics.views import Marginal
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.mixture import allocate


class IndexPaths:
    """Paths of the indexes that follow one kind of process, simulated on first use.

    `find` gives a process for each of `sets` sets of estimates, which share the paths equally, in
    runs. `stream` names this draw among those of the same seed; None gives the mean path. If
    `uncertain`, parameters are drawn unless the options or the process say otherwise.
    """

    def __init__(
        self,
        find: Callable[[], Sequence[IndexProcess]],
        options: SimulationOptions,
        stream: int | None,
        sets: int,
        uncertain: bool,
    ) -> None:
        self.options, self._find, self._stream = options, find, stream
        self._uncertain = uncertain and options.parameter_uncertainty is None
        self.counts = allocate(np.ones(sets), options.repetitions)
        self._paths = np.empty((0, 1, 1))

    @cached_property
    def processes(self) -> Sequence[IndexProcess]:
        return self._find()

    def _simulate(self, owner: int, steps: int) -> np.ndarray:
        process, count, options = self.processes[owner], int(self.counts[owner]), self.options
        if self._stream is None:
            return _shaped(process.mean(steps, options.exog), "mean", steps)[:, :, None]
        rng = checks.stream(options.seed, self._stream, owner)
        if options.dependence == "comonotonic":
            if not is_gaussian(process):
                raise ValueError(
                    "dependence='comonotonic' moves a Gaussian process by one normal draw, and "
                    "this one is not Gaussian. Leave out dependence."
                )
            roots = np.array([square_root(c) for c in np.einsum("titj->tij", process.cov(steps))])
            shocks = roots @ rng.standard_normal((roots.shape[1], count))
            return process.mean(steps, options.exog)[:, :, None] + shocks
        simulate = partial(process.simulate, steps, count, checks.seed_from(rng), exog=options.exog)
        if self._uncertain:
            with suppress(ValueError):  # a user's process may take its parameters as known
                return _shaped(simulate(parameter_uncertainty=True), "simulate", steps, count)
        paths = simulate(parameter_uncertainty=bool(options.parameter_uncertainty))
        return _shaped(paths, "simulate", steps, count)

    def future(self, steps: int) -> np.ndarray:
        """Return at least `steps` × indexes × paths; the array is shared, so leave it as it is."""
        if (given := self.options.indexes) is not None:
            if steps > len(given):
                raise ValueError(
                    f"This needs {steps} steps of the indexes, and paths_from was given "
                    f"{len(given)}. Give it longer paths, or ask for less, such as a shorter term."
                )
            return given.mean(axis=2, keepdims=True) if self._stream is None else given
        if len(self._paths) < steps:
            checks.memory(steps * self.options.repetitions, "repetitions or steps")
            # The ends of the shorter simulation are kept to check the longer; the rest is freed.
            known, self._paths = self._paths[:, :, -1].copy(), np.empty((0, 1, 1))
            parts = [self._simulate(owner, steps) for owner in np.flatnonzero(self.counts).tolist()]
            paths = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
            if len(known) and np.abs(paths[: len(known), :, -1] - known).max() > 1e-6 * (
                1 + np.abs(known).max()
            ):
                raise ValueError(
                    "The process gave other paths when asked for more steps. Its simulate must "
                    "draw from seed alone, with the steps on the first axis."
                )
            self._paths = paths
        return self._paths


class IndexColumns:
    """One population's view of a shared draw: some of the indexes, from `skip` steps on."""

    def __init__(self, whole: IndexPaths, columns: Sequence[int], skip: int = 0) -> None:
        self.counts, self._whole, self._skip = whole.counts, whole, skip
        self._columns = list(columns)

    @cached_property
    def processes(self) -> Sequence[IndexProcess]:
        return [Marginal(each, self._columns, self._skip) for each in self._whole.processes]

    def future(self, steps: int) -> np.ndarray:
        """As `IndexPaths.future`. Evenly spaced columns, such as any two, are not copied."""
        paths, columns = self._whole.future(self._skip + steps)[self._skip :], self._columns
        stride = columns[1] - columns[0] if len(columns) > 1 else 1
        if stride > 0 and columns == list(range(columns[0], columns[-1] + 1, stride)):
            return paths[:, columns[0] : columns[-1] + 1 : stride]
        return paths[:, columns]


def _shaped(values: np.ndarray, method: str, steps: int, *paths: int) -> np.ndarray:
    shape = np.shape(values)
    if len(shape) < 2 or (shape[0], *shape[2:]) != (steps, *paths):
        wanted = " × ".join(map(str, (steps, "indexes", *paths)))
        raise ValueError(f"The process's {method} gave shape {shape}, and must give {wanted}.")
    return np.asarray(values)
