"""Benchmarks run on one thread, like a worker, and end with the ratios that the docs quote."""

import os
from statistics import median
from time import perf_counter

import pytest
import quick_compiling

from dsbbench.harness.workers.devices import Hardware, Seat

# A worker compiles without the other tests' flags.
os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].replace(quick_compiling.FLAGS, "")
os.environ.update(Seat(Hardware()).environment())


@pytest.fixture
def time_over(benchmark):
    """Benchmarks ``ours``, and gives the median of its time over that of ``rival``.

    They take turns, because a shared machine's speed drifts by more than the gaps of interest.
    """

    def measure(ours, rival, rounds):
        theirs = []

        def time_rival():
            start = perf_counter()
            rival()
            theirs.append(perf_counter() - start)

        benchmark.pedantic(ours, setup=time_rival, rounds=rounds, warmup_rounds=1)
        return median(a / b for a, b in zip(benchmark.stats.stats.data, theirs[1:], strict=True))

    return measure


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for report in terminalreporter.stats.get("passed", []):
        for title, value in report.user_properties:
            terminalreporter.write_line(f"{value:8.3g}  {title}")
