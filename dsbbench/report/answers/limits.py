"""What a report's tables cannot support, said from the tables themselves."""

from collections.abc import Iterator

from dsbbench.report.ranking import Board
from dsbbench.report.standings import Standing
from dsbbench.report.text import listed

ENOUGH_SEEDS = 5


def limits_of(boards: list[Board]) -> list[str]:
    scored = [x for b in boards for x in b.standings.get(b.main_error or "", ()) if x.contends]
    dense = [x for x in scored if x.entry.track == "density" and x.metric == "mmd"]
    return [*_of_draws(dense), *_of_replicates(scored), *_of_columns(scored, dense)]


def _of_draws(dense: list[Standing]) -> Iterator[str]:
    if unweighted := sorted({x.entry.method for x in dense if x.entry.weighted is False}):
        yield (
            f"The draws of {listed(unweighted)} are scored without their weights, while SMC and "
            "importance sampling reduce a large weighted pool. That favours the classical side in "
            "mmd. The option weighted=true gives both sides the same treatment."
        )


def _of_replicates(scored: list[Standing]) -> Iterator[str]:
    if few := sum(x.sample is not None and len(x.sample.by_seed) < ENOUGH_SEEDS for x in scored):
        yield (
            f"With fewer than {ENOUGH_SEEDS} seeds behind {few} of the {len(scored)} headline "
            "scores, only large gaps can be resolved."
        )
    if once := sorted({x.entry.target for x in scored if not x.replicated}):
        yield (
            f"On {listed(once)}, some methods were run or trained only once. Observations that "
            "share a training are one replicate, so those scores have no interval and decide no "
            "verdict."
        )


def _of_columns(scored: list[Standing], dense: list[Standing]) -> Iterator[str]:
    if dense and not any(x.entry.sample("covariance_error") for x in dense):
        yield (
            "There is no covariance_error here, and mmd sees little in high dimension: a score at "
            "its floor does not show that the draws are right. Nor is there a worth, or its cost."
        )
    if any(x.floor is not None and x.floor_sd is None for x in scored):
        yield (
            "Some floors come without their spread. For those, a score within 10% of the floor "
            "(0.02 in c2st) counts as solved."
        )
