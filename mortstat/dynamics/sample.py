"""Series and covariates on a regular grid of labels, with their gaps kept."""

from __future__ import annotations

import operator
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from math import factorial
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.base import checks, errors, text

TableLike: TypeAlias = (
    pd.DataFrame | pd.Series | np.ndarray | Sequence[float] | Sequence[Sequence[float]]
)
Labels: TypeAlias = int | Collection[int]
Weights: TypeAlias = Mapping[int, float] | pd.Series

_MAX_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Sample:
    """`values` (n, k) is NaN in the rows that are gaps; `exog` (n, r) is complete.

    `weights` (n,) is None unless a row is trusted in part; it is 0 at the outliers. `uncovered`
    are the labels that were made gaps because neither the window nor the covariates reach them.

    A ragged sample has `blocks`, lists of columns with gaps of their own, and `origin`, the label
    at which the first of them ends.

    With a `trend`, the last column of `exog` is no covariate of the user's: its differences of that
    order count the steps from the last label.
    """

    labels: np.ndarray
    step: int
    values: np.ndarray
    names: tuple[Hashable, ...]
    exog: np.ndarray
    exog_names: tuple[Hashable, ...] = ()
    outliers: tuple[int, ...] = ()
    label_name: Hashable = None
    weights: np.ndarray | None = None
    uncovered: tuple[int, ...] = ()
    blocks: list[list[int]] = field(default_factory=list)
    origin: int | None = None
    trend: int | None = None

    @property
    def covariates(self) -> tuple[Hashable, ...]:
        return self.exog_names if self.trend is None else self.exog_names[:-1]

    def with_trend(self, d: int) -> Sample:
        exog = np.hstack([self.exog, _ramp(np.arange(1 - len(self.labels), 1), d)])
        return replace(self, exog=exog, exog_names=(*self.exog_names, "trend"), trend=d)

    @property
    def listed(self) -> str:
        return ", ".join(map(str, self.names))

    @cached_property
    def seen(self) -> np.ndarray:
        """Positions of the rows that hold values."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))

    @property
    def gaps(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.values).all(axis=1))

    @property
    def span(self) -> slice:
        """The rows from the first that holds values to the last."""
        return slice(self.seen[0], self.seen[-1] + 1)

    @property
    def lead(self) -> int:
        """The gaps at the end, which a forecast must pass through first."""
        return len(self.labels) - self.span.stop

    def trimmed(self) -> Sample:
        """Drop the leading and trailing gaps, which say nothing of the parameters."""
        rows = self.span
        weights = None if self.weights is None else self.weights[rows]
        return replace(
            self,
            labels=self.labels[rows],
            values=self.values[rows],
            exog=self.exog[rows],
            weights=weights,
        )

    @property
    def _cuts(self) -> np.ndarray:
        return np.union1d([] if self.weights is None else self.weights[self.seen], [1.0])

    @property
    def shares(self) -> np.ndarray:
        """What each of `tiers` counts for; the tiers that hold a row sum to its weight."""
        return np.diff(self._cuts, prepend=0)

    def tiers(self) -> list[Sample]:
        """For each distinct weight, from the lowest, the rows that have at least that weight."""
        if self.weights is None:
            return [self]
        tiers = []
        for cut in self._cuts:
            out = self.weights < cut
            values = np.where(out[:, None], np.nan, self.values)
            outliers = tuple(self.labels[out].tolist())
            tiers.append(replace(self, values=values, outliers=outliers, weights=None))
        return tiers

    def tiers_within(self, window: Labels | None) -> list[Sample]:
        """The tiers to estimate on. A year outside the window still acts on forecasts."""
        unused = np.isnan((self if window is None else self.within(window)).values)
        return [
            replace(tier, values=np.where(unused, np.nan, tier.values)) for tier in self.tiers()
        ]

    def columns(self, positions: list[int]) -> Sample:
        """Some of the series, in the rows where all of those have values."""
        values = self.values.take(positions, axis=1)
        values[np.isnan(values).any(axis=1)] = np.nan
        return replace(
            self, values=values, names=tuple(self.names[i] for i in positions), blocks=[]
        )

    def within(self, window: Labels) -> Sample:
        """Make a gap of every label that `window` does not list."""
        inside = np.isin(self.labels, _listed(window))
        if not inside[self.seen].any():
            raise ValueError("None of the years to estimate on has a value; choose other years.")
        return replace(self, values=np.where(inside[:, None], self.values, np.nan))

    def with_values(self, values: ArrayLike) -> Sample:
        """Swap in other values; what they hold in the gaps is ignored."""
        new = np.array(values, dtype=float)
        if new.shape != self.values.shape:
            raise ValueError(f"values must have shape {self.values.shape}, not {new.shape}.")
        unknown = np.isnan(self.values)
        if not (np.isfinite(new) | unknown).all():
            raise ValueError("values must be finite wherever the fitted series was.")
        new[unknown] = np.nan
        return replace(self, values=new)

    def design(self, d: int) -> np.ndarray:
        """The regressors of the d-th differences: a constant, then the covariates."""
        changes = np.diff(self.exog, d, axis=0)
        return np.column_stack([np.ones(len(changes)), changes])

    def scale(self, d: int) -> np.ndarray:
        """The spread of the d-th differences net of the covariates, or 1 where there is none."""
        levels = interpolate(self.values[self.span])
        changes = np.diff(levels, d, axis=0)
        if self.exog_names:
            exog = np.where(np.isnan(self.values[:, :1]), np.nan, self.exog)[self.span]
            design = np.diff(interpolate(exog), d, axis=0)
            basis, _ = np.linalg.qr(design - design.mean(axis=0))
            changes = changes - basis @ (basis.T @ changes)
        spread = changes.std(axis=0)
        return np.where(spread > 1e-11 * np.abs(levels).max(axis=0), spread, 1.0)

    def future_exog(self, exog: TableLike | None, steps: int) -> np.ndarray:
        """Return the covariates, (steps, r), for the labels after the last."""
        if self.trend is not None:
            given = replace(self, exog_names=self.covariates, trend=None).future_exog(exog, steps)
            return np.hstack([given, _ramp(np.arange(1, steps + 1), self.trend)])
        labels = self.labels[-1] + self.step * np.arange(1, steps + 1)
        if not self.exog_names:
            if exog is not None:
                raise ValueError("exog was given, but the process was fitted without covariates.")
            return np.empty((steps, 0))
        needed = f"{', '.join(map(str, self.exog_names))} for {text.spans(labels, self.step)}"
        if exog is None:
            raise ValueError(f"The process has covariates: pass exog= with {needed}.")
        if isinstance(exog, pd.Series) and len(self.exog_names) == 1:
            exog = exog.to_frame(self.exog_names[0])
        if isinstance(exog, pd.Series | pd.DataFrame):
            frame = pd.DataFrame(exog)
            if not set(self.exog_names) <= set(frame.columns):
                raise ValueError(f"exog has columns {list(frame.columns)}; it needs {needed}.")
            values = _on_labels("exog", frame[list(self.exog_names)], labels)
        else:
            values = _numbers("exog", _as_frame("exog", exog))[:steps]
            if values.shape != (steps, len(self.exog_names)):
                raise ValueError(f"exog has shape {np.shape(exog)}; it needs {needed}.")
        _require_exog(values, labels, self.step)
        return values


def _ramp(steps: np.ndarray, d: int) -> np.ndarray:
    """The column whose d-th differences are `steps`."""
    return np.prod(steps[:, None] + np.arange(d + 1.0), axis=1, keepdims=True) / factorial(d + 1)


def interpolate(values: np.ndarray) -> np.ndarray:
    """Bridge the gaps in each column with straight lines."""
    if not np.isnan(values).any():
        return values
    rows = np.arange(len(values))
    return np.column_stack([np.interp(rows, rows[~np.isnan(v)], v[~np.isnan(v)]) for v in values.T])


def _as_frame(name: str, data: object) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    stem = "x" if name == "exog" else "y"
    if isinstance(data, pd.Series):
        return data.to_frame(stem if data.name is None else data.name)
    if not isinstance(data, np.ndarray | list | tuple) or np.ndim(data) not in (1, 2):
        raise ValueError(
            f"{name} must be a DataFrame, a Series or an array with a row for each year, "
            f"not {type(data).__name__}."
        )
    return pd.DataFrame(data).rename(columns=lambda position: f"{stem}{position + 1}")


def frame_values(name: str, frame: pd.DataFrame) -> np.ndarray:
    """The numbers in a frame whose columns have names of their own."""
    if not frame.columns.is_unique:
        raise ValueError(f"{name} repeats a column name in {list(frame.columns)}; rename one.")
    try:
        return frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold only numbers ({error}).") from None


def _numbers(name: str, frame: pd.DataFrame) -> np.ndarray:
    if frame.empty:
        raise ValueError(f"{name} is empty; it needs a row for each year and at least one column.")
    values = frame_values(name, frame)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{name} is infinite at {frame.index[row]} in {frame.columns[column]!r}; "
            "correct it, or write NaN for a gap."
        )
    return values


def _labels(name: str, index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) and index.year.is_unique:
        index = index.year
    labels = index.to_numpy()
    whole = labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels % 1 == 0).all()
    if labels.dtype.kind not in "iu" and not whole and index.inferred_type != "integer":
        raise ValueError(
            f"{name} must be labelled by whole numbers such as years, not {index[0]!r}; "
            "set its index, or number its rows with reset_index(drop=True)."
        )
    if not index.is_unique:
        raise ValueError(f"{name} has two rows for {index[index.duplicated()][0]}; keep one.")
    return labels.astype(np.int64)


def _on_labels(name: str, frame: pd.DataFrame, labels: np.ndarray) -> np.ndarray:
    values = _numbers(name, frame)
    rows = pd.Index(_labels(name, frame.index)).get_indexer(labels)
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def _require_exog(values: np.ndarray, labels: np.ndarray, step: int) -> None:
    lacking = labels[np.isnan(values).any(axis=1)]
    if len(lacking):
        raise ValueError(
            f"exog has no value for {text.spans(lacking, step)}; "
            "give every covariate for each of those years, labelled by year."
        )


def _with_exog(sample: Sample, exog: TableLike, window: Labels | None) -> Sample:
    frame = _as_frame("exog", exog)
    if not isinstance(exog, pd.Series | pd.DataFrame):
        if len(frame) != len(sample.labels):
            raise ValueError(
                f"exog has {len(frame)} rows for the {len(sample.labels)} years "
                f"{text.spans(sample.labels, sample.step)}; pass a frame labelled by year."
            )
        frame.index = sample.labels
    values = _on_labels("exog", frame, sample.labels)
    if window is not None:
        # Forecasts run on from the window's end, so they can do without the years passed over.
        used = sample.within(window).seen
        spare = np.setdiff1d(sample.seen[sample.seen < used[-1]], used)
        uncovered = sample.labels[spare[np.isnan(values[spare]).any(axis=1)]]
        sample = sample.within(np.setdiff1d(sample.labels, uncovered))
        sample = replace(sample, uncovered=tuple(uncovered.tolist()))
    _require_exog(values[sample.seen], sample.labels[sample.seen], sample.step)
    # Covariates in a gap do not enter the likelihood, so they may be absent too.
    return replace(sample, exog=interpolate(values), exog_names=tuple(frame.columns))


def _outlier_labels(outliers: object, labels: np.ndarray) -> tuple[int, ...]:
    if outliers is None:
        return ()
    listed = [checks.integer("Each of outliers", year) for year in np.ravel(_listed(outliers))]
    if isinstance(outliers, tuple) and len(listed) == 2:
        if listed[0] > listed[1]:
            raise ValueError(f"outliers={outliers} is a range that runs backwards; swap its ends.")
        listed += labels[(labels > listed[0]) & (labels < listed[1])].tolist()
    _require_own("outliers", listed, labels)
    return tuple(sorted(set(listed)))


def _require_own(name: str, years: Collection[int], labels: np.ndarray) -> None:
    if unknown := sorted(set(years) - set(labels.tolist())):
        raise ValueError(
            f"{name} names {text.spans(unknown)}, which the series ({labels[0]}–{labels[-1]}) "
            "does not have; list only its own years."
        )


def _listed(values: object) -> np.ndarray:
    return np.array(list(values) if isinstance(values, set | frozenset) else values, dtype=object)


def row_weights(labels: np.ndarray, outliers: object, weights: Weights | None) -> np.ndarray:
    """How far each label is trusted, from 0 for an outlier to 1."""
    outliers = _outlier_labels(outliers, labels)
    by_row = np.where(np.isin(labels, outliers), 0.0, 1.0)
    if weights is None:
        return by_row
    if not isinstance(weights, Mapping | pd.Series):
        raise ValueError(
            "weights must be a dict or Series of weights by year, such as {2022: 0.25}, "
            f"not {type(weights).__name__}."
        )
    if isinstance(weights, pd.Series) and len(weights):
        weights = weights.set_axis(_labels("weights", weights.index))
    given = {checks.integer("Each year in weights", year): w for year, w in weights.items()}
    _require_own("weights", given, labels)
    for year, weight in given.items():
        if not isinstance(weight, Real) or not 0 <= float(weight) <= 1:
            raise ValueError(f"The weight of {year} must be a number from 0 to 1, not {weight!r}.")
        if year in outliers and 0 < float(weight) < 1:
            raise ValueError(
                f"{year} has weight {float(weight):g} but is also in outliers, which means "
                "weight 0; name it in only one of them."
            )
        by_row[labels == year] *= float(weight)
    return by_row


def _ragged(
    blocks: Sequence[Sequence[int]], values: np.ndarray, labels: np.ndarray
) -> tuple[list[list[int]], int | None]:
    """Return the blocks and the label at which the first ends, unless all have the same years."""
    k = values.shape[1]
    try:
        listed = [[operator.index(column) for column in block] for block in blocks]
    except TypeError:
        listed = []
    if not all(listed) or sorted(chain(*listed)) != list(range(k)):
        raise ValueError(
            f"blocks must be lists of column positions that hold each of 0 to {k - 1} once, "
            f"not {blocks!r}."
        )
    years = [labels[~np.isnan(values[:, block]).any(axis=1)] for block in listed]
    if not all(map(len, years)) or all(np.array_equal(each, years[0]) for each in years):
        return [], None
    return listed, int(min(each[-1] for each in years))


def read_sample(
    data: TableLike,
    outliers: Labels | None = None,
    exog: TableLike | None = None,
    weights: Weights | None = None,
    window: Labels | None = None,
    blocks: Sequence[Sequence[int]] | None = None,
) -> Sample:
    """Put a frame on its regular labels; absent labels, NaN rows and outliers become gaps."""
    frame = _as_frame("The series", data)
    given, at = _numbers("The series", frame), _labels("The series", frame.index)
    first, last = at.min(), at.max()
    step = int(np.gcd.reduce(at - first)) or 1
    if (last - first) // step > _MAX_ROWS:
        raise ValueError(f"The labels run from {first} to {last} in steps of {step}; check them.")
    labels = np.arange(first, last + 1, step)
    values = np.full((len(labels), given.shape[1]), np.nan)
    values[(at - first) // step] = given
    ragged, origin = ([], None) if blocks is None else _ragged(blocks, values, labels)
    trust = row_weights(labels, outliers, weights)
    left_out = tuple(labels[trust == 0].tolist())
    values[trust == 0] = np.nan

    missing = np.isnan(values)
    for block in ragged or [list(range(given.shape[1]))]:
        gaps = missing[:, block].any(axis=1)
        if gaps.all():
            raise ValueError(
                f"No year has a value for every one of {list(frame.columns[block])}; drop the "
                "empty columns, or pass over fewer years."
            )
        if (partial := gaps & ~missing[:, block].all(axis=1)).any():
            errors.warn(
                f"Only some of the series have a value in {text.spans(labels[partial], step)}; "
                "those years are treated as gaps in all of them.",
                ValueWarning,
            )
            values[np.ix_(partial, block)] = np.nan
    names, no_exog = tuple(frame.columns), np.empty((len(labels), 0))
    sample = Sample(labels, step, values, names, no_exog, (), left_out, frame.index.name)
    if ragged:
        sample = replace(sample, blocks=ragged, origin=origin)
    if exog is not None:
        sample = _with_exog(sample, exog, window)
    return replace(sample, weights=trust) if (trust[sample.seen] < 1).any() else sample
