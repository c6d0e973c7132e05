"""The functions of the public interface.

A target or a method is a name, such as ``"ddgs:steps=32"`` or ``"file.py::object"``, or an object.
Wrong input raises ``dsbbench.InputError`` before any work starts.
"""

import contextlib
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError, MethodFailure
from dsbbench.harness.planning.suite import DEFAULT_SAMPLES, choose_suite, read_settings
from dsbbench.harness.single import checked_trial, draws_of, observation_number
from dsbbench.harness.workers.parcel import open_target

if TYPE_CHECKING:
    import pandas as pd

    from dsbbench.fitted import FittedSampler


def get_target(name: str, *, precision: str = "auto") -> Any:
    """The target of that name, with ``.dim``, ``.log_density(x)`` and ``.log_z``."""
    return open_target(name, precision).value


def run(
    suite: str | Path | None = None,
    *,
    targets: Any = None,
    methods: Any = None,
    budgets: Any = None,
    seeds: Any = None,
    samples: int | None = None,
    observations: Any = None,
    metrics: Any = None,
    timeout: float | None = None,
    ladder: bool | float | None = None,
    heavy: bool = False,
    out: str | Path | None = None,
    jobs: int | None = None,
    threads: int = 1,
    device: str = "auto",
    precision: str = "auto",
    memory_limit: str | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    force: bool = False,
    keep_draws: bool = False,
) -> "pd.DataFrame":
    """Run a grid in worker processes, and return its tidy table: a row per cell and metric.

    The arguments are those of ``dsbbench run`` (docs/running.md). With ``out``, cells are stored
    there and a second call computes only what is missing; without it, nothing is kept. A cell
    that fails does not raise: its ``status`` says so, and ``table.attrs["messages"]`` says why.
    ``force`` computes even the cells that ``out`` holds, and ``keep_draws`` stores their draws.
    """
    from dsbbench.harness.runner import Resources, run_suite

    overrides = {
        "targets": targets,
        "methods": methods,
        "budgets": budgets,
        "seeds": seeds,
        "samples": samples,
        "observations": observations,
        "metrics": metrics,
        "timeout": timeout,
        "ladder": ladder,
        "keep_draws": keep_draws or None,
    }
    chosen = choose_suite(suite, overrides, heavy)
    resources = Resources(jobs, threads, device, precision, memory_limit, scheduler)
    with contextlib.ExitStack() as stack:
        folder = out or stack.enter_context(tempfile.TemporaryDirectory(prefix="dsbbench-"))
        finished = run_suite(chosen, Path(folder), resources, not progress, force=force)
        results, cells = finished.own_tables()
    remarked = cells[cells["message"] != ""]
    results.attrs["messages"] = dict(zip(remarked["cell"], remarked["message"], strict=True))
    return results


def sample(
    target: Any,
    method: Any,
    budget: Any = None,
    seed: int = 0,
    samples: int = DEFAULT_SAMPLES,
    observation: int | None = None,
    *,
    precision: str = "auto",
) -> Draws:
    """Run one method on one target in this process, and return its draws.

    Raises:
        MethodFailure: the method has no answer, or passed its budget.
    """
    entry = open_target(target, precision)
    with entry.value.computing():
        return draws_of(checked_trial(entry, method, budget, seed, samples, observation))


def score(
    draws: Any,
    target: Any,
    observation: int | None = None,
    *,
    weights: Any = None,
    columns: Any = None,
    metrics: Any = None,
) -> dict[str, float]:
    """Score draws on the parameters' own scale against the target's reference.

    ``draws`` is what ``sample`` returns, a file's path, or any container in docs/your-own.md. The
    observation defaults to the one that ``sample`` used, else the first. ``weights`` is a column's
    name, ``"log:NAME"``, ``"none"`` or an array. ``columns`` picks the parameters' columns, as
    ``[3, 4]`` (counted from 1), ``["a", "b"]`` or ``{"x1": "a", "x2": "b"}``, or names every
    column. ``metrics`` names the scores to compute; by default they are all that suit, but
    ``sinkhorn``. A warning tells of a long chain that is thinned.
    """
    from dsbbench.core.weights import effective_size
    from dsbbench.files.draw_files import as_draws
    from dsbbench.harness.measuring.doubts import refuse_improper
    from dsbbench.harness.measuring.floors import floors_of
    from dsbbench.harness.measuring.summaries import scores_of
    from dsbbench.harness.measuring.thinning import thinned
    from dsbbench.metrics.catalogue import WORTH_METRICS
    from dsbbench.metrics.worth import worth_score

    wanted = None if metrics is None else read_settings({"metrics": metrics})["metrics"]
    model = get_target(target)
    whole = as_draws(draws, model.parameters, weights, columns)
    if (draws := thinned(whole)) is not whole:
        warnings.warn(draws.notes[-1], stacklevel=2)
    observation = model.check_observation(observation_number(observation) or draws.observation)
    with model.computing():
        refuse_improper(model, observation)
    reference = model.reference(observation)
    if not reference.has_draws and (reference.log_z is None or "log_z" not in draws.info):
        way = "`dsbbench reference` builds one, and " * ("density" in model.tracks)
        raise InputError(
            f"{model.name} has no reference to score against; {way}`dsbbench run advise` needs "
            "none to tell which methods can be trusted on it"
        )
    stated = {x: draws.info[x] for x in ("log_z", "log_z_se", "elbo", "ess") if x in draws.info}
    if draws.log_weights is not None:
        stated.setdefault("ess", effective_size(draws.log_weights))
    scores = scores_of(draws, reference, wanted)
    if scores.keys() >= {*WORTH_METRICS[:3]} and (rows := int(min(len(draws), reference.spare))):
        floors = floors_of(reference, rows, WORTH_METRICS)
        scores = worth_score(scores | floors, rows, len(reference.draws)) | scores
    return scores | stated


def recommended(folder: str | Path, target: str | None = None, observation: int = 1) -> Any:
    """The answer that ``dsbbench run advise`` recommends, as ArviZ data with a chain for each seed.

    ``target`` is its name in the run, or the end of that name, and may be left out if there is only
    one. The posterior's ``attrs`` hold ``method``, ``budget`` and any ``log_z`` and ``log_z_se``.

    Raises:
        MethodFailure: no answer can be trusted. The message says why, and what to try.
    """
    from dsbbench.report.advice.posteriors import posterior_named
    from dsbbench.report.advice.section import summary_of

    posterior = posterior_named(Path(folder), target, observation_number(observation) or 1)
    if not posterior.advice.trusted:
        raise MethodFailure(summary_of(posterior))
    return posterior.to_arviz()


def fit(
    target: Any, method: Any, budget: Any = None, seed: int = 0, *, precision: str = "auto"
) -> "FittedSampler":
    """Train a diffusion sampler once, to draw from it again, save it or give it new data."""
    from dsbbench import fitted

    return fitted.fit(target, method, budget=budget, seed=seed, precision=precision)


def load(path: str | Path, target: Any = None) -> "FittedSampler":
    """Open a saved sampler. One that calls a user's target as it draws needs ``target`` again."""
    from dsbbench import fitted

    return fitted.load(path, target=target)
