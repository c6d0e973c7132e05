"""Benchmarks run on one thread, like a worker, and end with the ratios that the docs quote."""

import os

from dsbbench.harness.devices import Hardware, Seat

os.environ.update(Seat(Hardware()).environment())


def _seconds(benchmark):
    return benchmark.stats.median


def _per(unit):
    return lambda benchmark: _seconds(benchmark) / benchmark.extra_info[unit]


def _stated(name):
    return lambda benchmark: benchmark.extra_info[name]


def _rate(benchmark):
    return benchmark.extra_info["flops"] / _seconds(benchmark)


RATIOS = [
    ("eager torch / DDGS, time of a training step", "torch_ddgs_step", "ddgs_step", _seconds),
    ("DDGS step / matrix products, float32 rate", "ddgs_step", "matrix_product", _rate),
    (
        "sbi-npse / ddps, training time",
        "training[sbi-npse]",
        "training[ddps]",
        _stated("fit_seconds"),
    ),
    ("sbi-npse / ddps, C2ST", "training[sbi-npse]", "training[ddps]", _stated("c2st")),
    ("harness / bare BlackJAX SMC, time", "smc_harness", "smc_bare", _per("evaluations")),
    ("harness / bare NumPyro NUTS, time", "nuts_harness", "nuts_bare", _per("evaluations")),
]


def pytest_terminal_summary(terminalreporter, config):
    ran = {x.name.removeprefix("test_"): x for x in config._benchmarksession.benchmarks if x}
    ratios = list(RATIOS)
    for name in ran:
        if name.startswith("tenfold[") and name.endswith("-10]"):
            case = name.removeprefix("tenfold[").removesuffix("-10]")
            for what, measure in (("time", "seconds"), ("memory", "peak_memory_mb")):
                ratios.append(
                    (f"ten times {case}, {what}", name, name[:-2] + "]", _stated(measure))
                )
    terminalreporter.section("ratios")
    for title, top, bottom, measure in ratios:
        if top in ran and bottom in ran:
            terminalreporter.write_line(f"{measure(ran[top]) / measure(ran[bottom]):8.2f}  {title}")
