"""What a GPU changes: each method's seconds, and nothing of the accuracy that a count buys."""

from dsbbench.report.gaps import beats, shared_risk
from dsbbench.report.intervals import LEVEL
from dsbbench.report.runs import Entry, Run, grouped, headline
from dsbbench.report.standings import Standing
from dsbbench.report.text import Table, budget_text, joined, number, score

EXPLANATION = (
    "Each row is one method at one count, run on both kinds of device. Seconds leave out "
    "compiling, and a ratio above 1 means that the GPU is faster. The count at which a method "
    "reaches an accuracy should not depend on the device, so a row is flagged where the same "
    "count gave errors that differ beyond the noise between seeds."
)


def device_table(runs: list[Run]) -> Table:
    counted = (x for run in runs for x in run.entries if x.ok and x.unit != "seconds")
    groups = grouped(counted, lambda x: (x.target, x.method, x.unit, x.budget))
    pairs = [
        pair
        for _, own in sorted(groups.items())
        for cpu in own
        for gpu in own
        if (cpu.device, gpu.device) == ("cpu", "gpu") and (pair := cpu.on_shared_observations(gpu))
    ]
    # Either device can seem the worse in any row.
    risk = shared_risk(1 - LEVEL, 2 * len(pairs))
    header = ["Target", "Method", "Budget", "CPU", "GPU", "CPU seconds", "GPU seconds", "Ratio"]
    header += ["Metric", "On the CPU", "On the GPU", "Flag"]
    return Table("CPU against GPU", header, [_row(*pair, risk) for pair in pairs])


def _row(cpu: Entry, gpu: Entry, risk: float) -> list[str]:
    slow, fast = cpu.mean("seconds"), gpu.mean("seconds")
    metric = headline(cpu.track, cpu.ok[0]["metrics"].keys() & gpu.ok[0]["metrics"].keys()) or ""
    flags = (_flag(cpu, gpu, each, risk) for each in dict.fromkeys([metric, "log_z_error"]))
    return [
        *(cpu.target, cpu.method, budget_text(cpu.budget, cpu.unit)),
        *("; ".join(each.hardware) for each in (cpu, gpu)),
        *(number(slow), number(fast), number(slow / fast if slow and fast else None)),
        *(metric, score(metric, cpu.mean(metric)), score(metric, gpu.mean(metric))),
        joined(*flags, *(f"{x.device.upper()}: {x.trouble}" for x in (cpu, gpu) if x.trouble)),
    ]


def _flag(cpu: Entry, gpu: Entry, metric: str, risk: float) -> str:
    first, second = (Standing(x, metric, x.sample(metric), True, "") for x in (cpu, gpu))
    if not (first.sample and second.sample):
        return ""
    if first.setting != second.setting:
        return f"{metric} is not compared, as the draws or the reference differ"
    if not (first.replicated and second.replicated):
        return f"{metric} is not compared, for want of a second seed"
    for better, worse in ((first, second), (second, first)):
        if beats(better, worse, risk / 2):
            device = worse.entry.device.upper()
            return f"the {device} needs more {cpu.unit} for the same {metric}"
    return ""
