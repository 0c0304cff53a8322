"""Running work: on one BLAS thread, or through joblib with a progress bar."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from mortstat.base import checks

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2

# For each thread inside `one_blas_thread`: the libraries that it must give back, and their counts.
_owed: dict[int, dict[Any, int]] = {}
_lock = threading.Lock()


@cache
def _blas() -> Any:
    # Finding the libraries takes milliseconds, so it is done once.
    import scipy.linalg  # noqa: F401  (loads scipy's own BLAS)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _no_library() -> Any:
    return _blas().select(user_api=[])


def _set_threads(counts: dict[Any, int]) -> None:
    if counts:
        # Newer threadpoolctl lets no other thread set a count until this one has left a limit.
        with _no_library().limit():
            for library, count in counts.items():
                library.set_num_threads(count)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: on matrices this small, threads only get in each other's way."""
    me = threading.get_ident()
    if me in _owed:
        yield
        return
    with _lock:
        found = {each: n for each in _blas().lib_controllers if (n := each.num_threads or 1) > 1}
        _set_threads(dict.fromkeys(found, 1))
        _owed[me] = {each: n for each, n in found.items() if each.num_threads == 1}
    try:
        yield
    finally:
        with _lock:
            mine = _owed.pop(me)
            # A thread that found a library already held shares its count with us, and takes over
            # the debt. Where each thread has its own count (MKL, OpenMP), each has its own debt.
            for theirs in _owed.values():
                theirs.update({each: mine.pop(each) for each in mine.keys() - theirs.keys()})
            _set_threads(mine)


def run_tasks(
    function: Callable[[_Task], _Result],
    tasks: Sequence[_Task],
    n_jobs: int,
    description: str,
    sizes: Sequence[int] | None = None,
) -> list[_Result]:
    """Map `function` over `tasks` in order; `sizes` are the tasks' shares of the progress bar."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if checks.integer("n_jobs", n_jobs) == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for all cores, not 0.")
    sizes = sizes or [1] * len(tasks)
    try:
        parallel = Parallel(n_jobs=int(n_jobs), return_as="generator")
    except ValueError:  # the multiprocessing backend cannot stream results
        parallel = Parallel(n_jobs=int(n_jobs))
    results, in_notebook = [], "ipykernel" in sys.modules
    with tqdm(
        total=sum(sizes),
        desc=description,
        delay=_QUIET_SECONDS,
        leave=False,
        file=sys.stdout if in_notebook else sys.stderr,
        disable=False if in_notebook else None,  # None: only on a terminal
    ) as bar:
        for result, size in zip(parallel(delayed(function)(t) for t in tasks), sizes, strict=True):
            results.append(result)
            bar.update(size)
    return results
