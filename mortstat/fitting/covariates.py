"""Reading covariates: series by year that enter the predictor with a loading for each age."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortstat.base.text import spans
from mortstat.data.frames import Labelled
from mortstat.dynamics.sample import frame_values
from mortstat.forecast.values.trajectory import RATE_LABELS
from mortstat.forecast.values.valuation import VALUE_NAMES

# Of a covariate's size. Variation below this is rounding error.
_CONSTANT = 1e-9
_QUANTITIES = "|".join([r"kappa\d+", "gamma", "improvement", *RATE_LABELS, *VALUE_NAMES])


def by_year(exog: Labelled) -> pd.DataFrame:
    """Numbers under whole years, in order, with a name for each column."""
    if not isinstance(exog, pd.DataFrame | pd.Series | Mapping):
        raise ValueError(
            f"exog must be a DataFrame or a Series labelled by year, not {type(exog).__name__}."
        )
    unnamed = isinstance(exog, pd.Series) and exog.name is None
    frame = pd.DataFrame({"x": exog} if unnamed else exog).rename(columns=str)
    years = getattr(frame.index, "year", frame.index)
    if frame.empty or years.dtype.kind not in "iuf" or (years % 1).any() or not years.is_unique:
        raise ValueError(
            "exog must have one row for each year, labelled by that year. Set its index, and "
            "average any quarters or months."
        )
    values = frame_values("exog", frame)
    values = np.where(np.isfinite(values), values, np.nan)
    return pd.DataFrame(values, pd.Index(years, int, name="year"), frame.columns).sort_index()


def read_covariates(exog: Labelled, years: np.ndarray, step: int) -> pd.DataFrame:
    """All the complete rows, which must include `years`. The others serve refits to other years."""
    frame = by_year(exog).dropna()
    if len(absent := np.setdiff1d(years, frame.index)):
        raise ValueError(
            f"exog has no finite value for {spans(absent.tolist(), step)}. Select years that it "
            "has, or build the model with every covariate for each year of the data."
        )
    if taken := [name for name in frame if re.fullmatch(_QUANTITIES, name)]:
        raise ValueError(f"In exog, {taken[0]!r} names something else that is forecast. Rename it.")
    return frame


def named_future(exog: Labelled, names: list[str]) -> pd.DataFrame:
    """A forecast's `exog`. A Series needs no name if there is only one covariate."""
    if isinstance(exog, pd.Series) and len(names) == 1 and (exog.name is None or names == ["x"]):
        exog = exog.rename(names[0])
    return by_year(exog)


def with_next_year(past: pd.DataFrame, future: Labelled | None, years: pd.Index) -> pd.DataFrame:
    """The covariates of `years`, the last of which is new and has the values in `future`."""
    names = list(past)
    new = past[:0] if future is None else named_future(future, names)
    new = new.reindex(index=years[-1:], columns=names)
    if new.isna().any(axis=None):
        raise ValueError(
            f"A refit with {years[-1]} added needs that year's covariates. Pass exog= with the "
            f"future of {', '.join(names)}, which is then taken as known."
        )
    return pd.concat([past.loc[years[:-1]], new])


def require_distinct(known: np.ndarray, names: list[str]) -> None:
    """Refuse a row that a constant and the rows before it span, as its loading has no estimate."""
    columns = np.vstack([np.ones(known.shape[1]), known]).T
    own = np.abs(np.diag(np.linalg.qr(columns, mode="r")))[1:]
    for name, size, row in zip(names, own, known, strict=False):
        if size <= _CONSTANT * np.linalg.norm(row):
            raise ValueError(
                f"Over the years fitted, {name!r} in exog is constant, or a linear combination of "
                "other covariates or of the model's trend. Leave it out, or fit other years."
            )
