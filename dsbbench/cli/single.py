"""``dsbbench sample``, ``score`` and ``reference``: one target, in the command's own process."""

import json
import math
import re
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

from dsbbench.cli.output import number, print_table
from dsbbench.cli.process import opened, prepare_jax
from dsbbench.core.errors import InputError
from dsbbench.harness.progress import say


def sample(options: Namespace) -> int:
    prepare_jax(options.device, options.precision)
    from dsbbench import api
    from dsbbench.files.draw_files import check_output_path, write_draws

    check_output_path(options.output)
    arguments = (options.budget, options.seed, options.samples, options.observation)
    # The draws' own notes repeat any warning.
    target = opened(options.target, options.precision, warn=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", re.escape(f"{target.label}: "), RuntimeWarning)
        draws = api.sample(target, options.method, *arguments)
    for note in draws.notes:
        say(note)
    write_draws(draws, options.output)
    kind = "draws" if draws.log_weights is None else "weighted draws"
    print(f"Wrote {len(draws):,} {kind} to {options.output}.")
    print_table(["metric", "value"], ([name, f"{x:.8g}"] for name, x in draws.info.items()))
    return 0


def score(options: Namespace) -> int:
    prepare_jax("cpu", options.precision)
    from dsbbench import api
    from dsbbench.files.draw_files import read_draws
    from dsbbench.harness.measuring.floors import floors_of
    from dsbbench.harness.measuring.thinning import thinned
    from dsbbench.harness.single import observation_number
    from dsbbench.metrics.catalogue import WORTH_METRICS

    target = opened(options.target, options.precision).value
    reference = target.reference(observation_number(options.observation))
    draws = thinned(read_draws(options.file, target.parameters, options.weights, options.columns))
    for note in draws.notes:
        say(note)
    scores = api.score(draws, target, options.observation, metrics=options.metrics)
    if options.json:
        print(json.dumps(scores))
        return 0
    # Those of worth have just been found, and are remembered.
    shared = WORTH_METRICS if "worth" in scores else ()
    floors = floors_of(reference, len(draws), shared)
    floors |= floors_of(reference, len(draws), scores.keys() - shared)
    rows = (
        [name, *map(number, (x, floors.get(f"floor_{name}"), floors.get(f"floor_{name}_sd")))]
        for name, x in scores.items()
    )
    print_table(["metric", "value", f"{len(draws):,} exact draws", "their sd"], rows)
    return 0


def reference(options: Namespace) -> int:
    prepare_jax("cpu", options.precision)
    from dsbbench.core.reference import unless_lost
    from dsbbench.harness.single import observation_number
    from dsbbench.harness.storage.user_references import keep
    from dsbbench.targets.references.build import CAVEAT, build_reference

    if not 0 < options.effort < math.inf:
        raise InputError(f"effort must be a positive number, not {options.effort}")
    entry = opened(options.target, options.precision, warn=False, usual="float64")
    target, chosen = entry.value, observation_number(options.observation)
    numbers = target.observation_numbers if chosen is None else [target.check_observation(chosen)]
    if options.output is not None and len(numbers) > 1:
        raise InputError("-o takes one reference, so name its --observation")
    for k in numbers:
        name = entry.label if k is None else f"{entry.label} #{k}"
        if unless_lost(target.reference, k).sample is not None:
            print(f"{name} has exact draws, so there is nothing to build.")
            continue
        say(f"Building the reference of {name} ...")
        with tempfile.TemporaryDirectory(prefix="dsbbench-") as scratch, target.computing():
            path = options.output or Path(scratch) / "reference.npz"
            built = build_reference(target, k, path, effort=options.effort)
            path = options.output or keep(entry, k, path)
        print(f"Stored {len(built.draws):,} draws in {path}, by {built.method}.")
        if built.log_z is not None:
            print(f"log Z = {built.log_z:.4f} ± {built.log_z_se:.4f}")
        print_table(["diagnostic", "value"], built.diagnostics.items())
        if not target.vetted:
            print(f"\n{CAVEAT}")
    return 0
