"""Benchmarks run on one thread, like a worker, and end with the ratios that the docs quote."""

import os

from dsbbench.harness.devices import Hardware, Seat

os.environ.update(Seat(Hardware()).environment())


def _seconds(benchmark):
    return benchmark.stats.median


def _per(unit):
    return lambda benchmark: _seconds(benchmark) / benchmark.extra_info[unit]


def _rate(benchmark):
    return benchmark.extra_info["flops"] / _seconds(benchmark)


RATIOS = [
    ("eager torch / DDGS, time of a training step", "torch_ddgs_step", "ddgs_step", _seconds),
    ("DDGS step / matrix products, float32 rate", "ddgs_step", "matrix_product", _rate),
    ("BlackJAX's SMC in the harness / bare, time", "harnessed[smc]", "bare[smc]", _seconds),
    ("NumPyro's NUTS in the harness / bare, time", "harnessed[nuts]", "bare[nuts]", _seconds),
    ("smc / bare BlackJAX, time an evaluation", "ours[smc]", "bare[smc]", _per("evaluations")),
    ("nuts / bare NumPyro, time an evaluation", "ours[nuts]", "bare[nuts]", _per("evaluations")),
]


def pytest_terminal_summary(terminalreporter, config):
    ran = {x.name.removeprefix("test_"): x for x in config._benchmarksession.benchmarks if x}
    terminalreporter.section("ratios")
    for title, top, bottom, measure in RATIOS:
        if top in ran and bottom in ran:
            terminalreporter.write_line(f"{measure(ran[top]) / measure(ran[bottom]):8.2f}  {title}")
    for report in terminalreporter.stats.get("passed", []):
        for title, value in report.user_properties:
            terminalreporter.write_line(f"{value:8.3g}  {title}")
