import io
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mortstat as ms
from mortstat.base import workers


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_a_long_run_shows_progress_only_on_a_terminal(monkeypatch, stream, shown):
    monkeypatch.setattr(workers, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    assert workers.run_tasks(abs, [-1, -2], 1, "Working") == [1, 2]
    assert ("Working" in sys.stderr.getvalue()) == shown


def test_blas_threads_are_given_back(small):
    with threadpool_limits(2):
        before = threadpool_info()
        ms.M7(small).fit().bootstrap(5, rng=0).simultaneous_band(repetitions=50)
        assert threadpool_info() == before
