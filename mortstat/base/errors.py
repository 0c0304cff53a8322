"""The package's exception and warnings, and a record of the warnings that a thread raises."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning


class DataError(ValueError):
    """The deaths, the exposures or the file that holds them cannot be used as given.

    Examples
    --------
    >>> try:
    ...     ms.MortalityData([[-1]], [[100]], ages=[65], years=[2000])
    ... except ms.DataError:
    ...     print("Deaths cannot be negative.")
    Deaths cannot be negative.
    """


class FormulaError(ValueError):
    """A formula cannot be evaluated here, perhaps for want of one of the caller's variables."""


class Unsupported(ValueError, NotImplementedError):
    """This kind of forecaster cannot do what was asked; the message says why, and what can."""


class ForecastWarning(EstimationWarning):
    """A forecast did not pass its check, or a value rests on rates that are unsound.

    Examples
    --------
    >>> import warnings
    >>> res = ms.M7(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ms.ForecastWarning)  # once the findings are known
    ...     rates = res.forecast()
    """


class DataWarning(ValueWarning):
    """The data were usable, but part of them had to be converted or left out.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ms.DataWarning)  # stop at anything doubtful
    ...     data = ms.datasets.load_denmark()
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    inside = ("mortstat.", "functools")  # cached properties run in the latter
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


# The lists of each thread that is recording, the innermost last.
_records: dict[int, list[list[tuple[type[Warning], str]]]] = {}
_lock = threading.RLock()
_as_found = ExitStack()


class _WhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return threading.get_ident() in _records


class _Recorded(Warning, metaclass=_WhileRecording):
    """In a filter, matches every warning of a thread that is recording, and none of another."""


def _forget_repeats() -> None:
    # Python skips a warning that it has shown once, until the filters are touched.
    warnings.simplefilter("always", _Recorded, append=True)


class _Router:
    """A `showwarning` that records for the threads that asked, and shows for the others."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(
        self, message: Warning | str, category: type[Warning], *where: Any, **named: Any
    ) -> None:
        if lists := _records.get(threading.get_ident()):
            lists[-1].append((category, str(message)))
            return
        with _lock:
            if _records:
                _forget_repeats()
        self._show(message, category, *where, **named)


@contextmanager
def recorded_warnings() -> Iterator[list[tuple[type[Warning], str]]]:
    """Collect this thread's warnings as (category, message), and neither show nor raise them.

    The innermost block takes a warning, so a block whose list is dropped silences its code. Use
    that rather than `warnings.catch_warnings`, whose filters act on every thread. A filter that is
    set inside the block still holds.
    """
    me = threading.get_ident()
    record: list[tuple[type[Warning], str]] = []
    with _lock:
        if not _records:  # the first thread in keeps the settings, and the last out restores them
            _as_found.enter_context(warnings.catch_warnings())
        _records.setdefault(me, []).append(record)
        # simplefilter would take the filter out for a moment, while other threads rely on it.
        filters: Any = warnings.filters
        if filters[:1] != [always := ("always", None, _Recorded, None, 0)]:
            filters.insert(0, always)
        _forget_repeats()
        if not isinstance(warnings.showwarning, _Router):
            warnings.showwarning = _Router(warnings.showwarning)
    try:
        yield record
    finally:
        with _lock:
            _records[me].pop()
            if not _records[me]:
                del _records[me]
            if not _records:
                _as_found.close()
