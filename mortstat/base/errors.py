"""The package's exception and warnings."""

import inspect
import warnings

from statsmodels.tools.sm_exceptions import ValueWarning


class DataError(ValueError):
    """The deaths, the exposures or the file that holds them cannot be used as given."""


class DataWarning(ValueWarning):
    """The data were usable, but part of them had to be converted or left out."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    inside = ("mortstat.", "functools")  # cached properties run in the latter
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
