"""Running work: on one BLAS thread, or through joblib with a progress bar."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from mortstat.base import checks

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2


@cache
def _blas() -> Any:
    # Finding the libraries takes milliseconds, so it is done once.
    import scipy.linalg  # noqa: F401  (loads scipy's own BLAS)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: on matrices this small, threads only get in each other's way."""
    with _blas().limit(limits=1):
        yield


def _progress_bar(total: int, description: str) -> Any:
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    return tqdm(
        total=total,
        desc=description,
        delay=_QUIET_SECONDS,
        leave=False,
        file=sys.stdout if in_notebook else sys.stderr,
        disable=False if in_notebook else None,  # None: only on a terminal
    )


def run_tasks(
    function: Callable[[_Task], _Result],
    tasks: Sequence[_Task],
    n_jobs: int,
    description: str,
    sizes: Sequence[int] | None = None,
) -> list[_Result]:
    """Map `function` over `tasks` in order; `sizes` are the tasks' shares of the progress bar."""
    from joblib import Parallel, delayed

    if checks.integer("n_jobs", n_jobs) == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for all cores, not 0.")
    sizes = sizes or [1] * len(tasks)
    try:
        parallel = Parallel(n_jobs=int(n_jobs), return_as="generator")
    except ValueError:  # the multiprocessing backend cannot stream results
        parallel = Parallel(n_jobs=int(n_jobs))
    results = []
    with _progress_bar(sum(sizes), description) as bar:
        for result, size in zip(parallel(delayed(function)(t) for t in tasks), sizes, strict=True):
            results.append(result)
            bar.update(size)
    return results
