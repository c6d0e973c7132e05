"""``dsbbench sample``, ``score`` and ``reference``: one target, in the command's own process."""

import json
import math
from argparse import Namespace

from dsbbench.cli.output import number, print_table
from dsbbench.cli.process import prepare_jax
from dsbbench.errors import InputError
from dsbbench.harness.progress import say


def sample(options: Namespace) -> int:
    prepare_jax(options.device, options.precision)
    from dsbbench import api
    from dsbbench.interop.draw_files import check_output_path, write_draws

    check_output_path(options.output)
    arguments = (options.budget, options.seed, options.samples, options.observation)
    draws = api.sample(options.target, options.method, *arguments)
    for note in draws.notes:
        say(note)
    write_draws(draws, options.output)
    kind = "draws" if draws.log_weights is None else "weighted draws"
    print(f"Wrote {len(draws):,} {kind} to {options.output}.")
    print_table(["metric", "value"], ([name, f"{x:.8g}"] for name, x in draws.info.items()))
    return 0


def score(options: Namespace) -> int:
    prepare_jax("cpu")
    from dsbbench import api
    from dsbbench.harness.single import observation_number
    from dsbbench.harness.summaries import floors_of
    from dsbbench.interop.draw_files import read_draws

    target = api.get_target(options.target)
    reference = target.reference(observation_number(options.observation))
    draws = read_draws(options.file, target.parameters)
    for note in draws.notes:
        say(note)
    scores = api.score(draws, target, options.observation)
    if options.json:
        print(json.dumps(scores))
        return 0
    floors = floors_of(reference, len(draws), tuple(x for x in scores if x != "ess"))
    rows = ([name, number(x), number(floors.get(f"floor_{name}"))] for name, x in scores.items())
    print_table(["metric", "value", f"{len(draws):,} exact draws"], rows)
    return 0


def reference(options: Namespace) -> int:
    prepare_jax("cpu", "float64")
    from dsbbench.harness.parcel import contents_of, open_target
    from dsbbench.harness.single import observation_number
    from dsbbench.harness.user_references import reference_path
    from dsbbench.reference import unless_lost
    from dsbbench.targets.references.build import build_reference

    if not 0 < options.effort < math.inf:
        raise InputError(f"effort must be a positive number, not {options.effort}")
    entry = open_target(options.target)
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
        path = options.output or reference_path(entry, contents_of(entry).user_version, k)
        built = build_reference(target, k, path, effort=options.effort)
        print(f"Stored {len(built.draws):,} draws in {path}, by {built.method}.")
        if built.log_z is not None:
            print(f"log Z = {built.log_z:.4f} ± {built.log_z_se:.4f}")
        print_table(["diagnostic", "value"], built.diagnostics.items())
    return 0
