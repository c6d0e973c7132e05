"""The dsbbench command. Heavy imports wait until a subcommand needs them."""

import importlib
import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from dsbbench.cli.arguments import build_parser
from dsbbench.cli.signals import Stop
from dsbbench.core.errors import InputError, MethodFailure, one_line

FAILED, WRONG_INPUT = 1, 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit status."""
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return WRONG_INPUT
    return _dispatch(options)


def run_and_report(arguments: Sequence[str]) -> int:
    """``dsbbench run`` with these arguments, then ``dsbbench report`` on its folder."""
    options = build_parser().parse_args(["run", *arguments])
    status = _dispatch(options)
    if status > FAILED or options.dry_run or options.out is None:
        return status
    return max(status, main(["report", "--", str(options.out)]))


def _dispatch(options: Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows is cp1252, which lacks most of the mathematics' symbols.
        sys.stdout.reconfigure(errors="backslashreplace")
    module, _, function = options.handler.partition(":")
    stop = Stop()
    try:
        with stop.on_signals():
            handler = getattr(importlib.import_module(f"dsbbench.cli.{module}"), function)
            return int(handler(options))
    except KeyboardInterrupt as error:
        print(" ".join(["dsbbench: stopped.", *getattr(error, "__notes__", ())]), file=sys.stderr)
        return stop.status
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("DSBBENCH_DEBUG"):
            raise
        print(f"dsbbench: {_explained(error)}", file=sys.stderr)
        return WRONG_INPUT if isinstance(error, InputError) else FAILED


def _explained(error: Exception) -> str:
    if isinstance(error, InputError | MethodFailure):
        return one_line(error)
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
        return " ".join([cause, *getattr(error, "__notes__", ())])
    return f"{one_line(error)} (DSBBENCH_DEBUG=1 shows the traceback)"
