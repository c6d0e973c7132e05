"""The command's flags. Values stay text here, and are checked where the API's are."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from dsbbench.core.errors import unknown
from dsbbench.core.version import __version__

_NAMING = "A target or method is named NAME, NAME:key=value,key=value or path/to/file.py::object."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(str(unknown(action.dest, value, action.choices)))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dsbbench",
        description="At the same cost, when does a diffusion sampler beat MCMC, SMC or ABC?",
        epilog=f"{_NAMING} Exit status: 0 success, 1 a failure or a regression, 2 wrong input.",
    )
    parser.add_argument("--version", action="version", version=f"dsbbench {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        # No abbreviations: a later flag would make a working one ambiguous.
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(handler=handler)
        return sub

    listing = command("list", "listing:list_things", "show targets, methods, metrics and suites")
    listing.add_argument("kind", nargs="?", choices=["targets", "methods", "metrics", "suites"])
    listing.add_argument("name", nargs="?", help="one to describe in full, with its options")
    _json_flag(listing)

    _run_flags(command("run", "running:run", "run a suite or a grid, and store its tables"))
    _sample_flags(command("sample", "single:sample", "write one method's draws to a file"))

    score = command("score", "single:score", "score a file of draws against a target's reference")
    score.add_argument("file", type=Path, help="CSV, TSV, Parquet, .npy, .npz or netCDF")
    score.add_argument("-t", "--target", required=True)
    score.add_argument(
        "--columns",
        metavar="LIST",
        action="append",
        help="the parameters' columns (3,4 or 3-12 or a,b or x1=a,x2=b), "
        "or a name for every column (weight,_,x1,x2)",
    )
    score.add_argument(
        "--weights", metavar="COLUMN", help="its name or number; log:COLUMN for logs; or none"
    )
    score.add_argument(
        "--metric",
        dest="metrics",
        metavar="NAME",
        action="append",
        help="compute these alone; default: all that suit, but sinkhorn",
    )
    _observation_flag(score)
    _json_flag(score)
    _precision_flag(score)

    _report_flags(command("report", "reporting:report", "build the leaderboard from results"))

    _compare_flags(command("compare", "reporting:compare", "judge a new run against an old one"))

    reproduce = command("reproduce", "running:reproduce", "set our figures beside a paper's")
    reproduce.add_argument("name", nargs="?", help="without it, list the reproductions")
    _execution_flags(reproduce)

    audit = command("audit", "auditing:audit", "hold methods' stated costs against a real count")
    audit.add_argument("-t", "--target", dest="targets", metavar="TARGET", action="append")
    audit.add_argument("-m", "--method", dest="methods", metavar="METHOD", action="append")
    audit.add_argument("--budget", metavar="N", help="default: a small one that suits each method")
    _precision_flag(audit)

    reference = command("reference", "single:reference", "build and store a target's reference")
    reference.add_argument("target")
    reference.add_argument("--observation", metavar="K", help="default: every observation")
    reference.add_argument("--effort", type=float, default=1.0, help="scales the runs' length")
    reference.add_argument(
        "-o", "--output", metavar="FILE", type=Path, help="default: where later runs will find it"
    )
    _precision_flag(reference)

    merge = command("merge", "running:merge", "join result folders, such as several machines'")
    merge.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="or a .tar.gz of one")
    merge.add_argument("--out", metavar="DIR", type=Path, required=True)

    replay = command("replay", "running:replay", "run a stored cell again from its row")
    replay.add_argument("folder", metavar="DIR", type=Path)
    replay.add_argument("cell", help="its id in cells.csv, or the start of it")

    command("doctor", "doctor:doctor", "check the installation and each device, for a bug report")
    return parser


def _run_flags(run: argparse.ArgumentParser) -> None:
    run.epilog = f'{_NAMING} A list, as in "smc:moves=[2,4,8]", runs each of its values.'
    run.add_argument("suite", nargs="?", help="a name or a TOML file; default: quick, or -t and -m")
    grid = run.add_argument_group("the grid (flags that take a list may be repeated)")
    for flags, dest, metavar, about in (
        (("-t", "--target"), "targets", "TARGET", "see `dsbbench list targets`"),
        (("-m", "--method"), "methods", "METHOD", "see `dsbbench list methods`"),
        (
            ("--budget",),
            "budgets",
            "N",
            "such as 100000, 1e5 or 30s; default: 1e5 evaluations or 1e4 simulations",
        ),
        (("--observation",), "observations", "K", "counted from 1, or all; default: 1"),
        (
            ("--metric",),
            "metrics",
            "NAME",
            "score the draws by these alone; default: all that suit",
        ),
    ):
        grid.add_argument(*flags, dest=dest, metavar=metavar, action="append", help=about)
    grid.add_argument(
        "--ladder",
        metavar="S",
        nargs="?",
        const=True,
        help="raise the budget until a method meets its goals, or the next cell would take over S "
        "seconds (default: 60); the rungs are the budgets, or 1e4 to 1e7 evaluations and 1e3 to "
        "1e5 simulations",
    )
    grid.add_argument("--seeds", metavar="N", help="run seeds 0 to N-1; default: 3")
    grid.add_argument("--first-seed", metavar="N", help="add N to every seed, for fresh ones")
    grid.add_argument("--samples", metavar="N", help="draws per cell; default: 2000")
    grid.add_argument(
        "--keep-draws",
        action="store_true",
        default=None,
        help="store each cell's draws in DIR/draws; default: only where there is no reference",
    )
    _execution_flags(run)


def _execution_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("execution").add_argument
    add("--out", metavar="DIR", type=Path, help="default: runs/SUITE")
    add(
        "--jobs", metavar="N", help="worker processes; default: as many as the cores and GPUs allow"
    )
    add("--threads", metavar="N", default=1, help="cores per worker; default: 1")
    add("--timeout", metavar="S", help="hard limit per cell in seconds; default: 7200")
    add("--memory-limit", metavar="SIZE", help="per cell, such as 4GB; default: a share of the RAM")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--heavy", action="store_true", help="also run the grids marked as heavy")
    add("--force", action="store_true", help="compute even the cells that the folder holds")
    add("--dry-run", action="store_true", help="list the cells and their time; run nothing")
    _hardware_flags(parser)


def _hardware_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=["auto", "cpu", "gpu"], default="auto")
    _precision_flag(parser)


def _precision_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precision",
        choices=["auto", "float32", "float64"],
        default="auto",
        help="default: auto, which is float64 for a model that asks for it or needs it",
    )


def _sample_flags(sample: argparse.ArgumentParser) -> None:
    sample.epilog = _NAMING
    sample.add_argument("target")
    sample.add_argument("-m", "--method", required=True)
    sample.add_argument("--budget", metavar="N", help="default: 1e5 evaluations or 1e4 simulations")
    sample.add_argument("--seed", metavar="N", default=0)
    sample.add_argument("--samples", metavar="N", default=2000, help="default: 2000")
    _observation_flag(sample)
    formats = ".csv, .tsv, .parquet, .npz or .npy"
    sample.add_argument("-o", "--output", metavar="FILE", type=Path, required=True, help=formats)
    _hardware_flags(sample)


def _report_flags(report: argparse.ArgumentParser) -> None:
    about = "shown side by side; the name standard means the published board"
    report.add_argument("folders", metavar="DIR", type=Path, nargs="+", help=about)
    report.add_argument("--out", metavar="DIR", type=Path, help="default: your first DIR")
    add = report.add_argument_group(
        "what to show (each may be repeated; default: all)"
    ).add_argument
    for flags, dest, metavar, about in (
        (("-t", "--target"), "targets", "TARGET", "with or without its options"),
        (("-m", "--method"), "methods", "METHOD", "beside standard, your own methods stay too"),
        (("--metric",), "metrics", "NAME", "the columns of the tables of scores"),
        (("--budget",), "budgets", "N", "such as 1e5 or 30s"),
    ):
        add(*flags, dest=dest, metavar=metavar, action="append", default=[], help=about)


def _compare_flags(compare: argparse.ArgumentParser) -> None:
    compare.add_argument("old", type=Path, help="a results folder, or pytest-benchmark's JSON")
    compare.add_argument("new", type=Path)
    compare.add_argument(
        "--ignore-time", action="store_true", help="judge accuracy and counts alone"
    )
    compare.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="for comparison.md and comparison.json; default: NEW",
    )
    _json_flag(compare)


def _observation_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--observation", metavar="K", help="counted from 1; default: 1")


def _json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
