"""Run a suite, then build its report: ``python run_all.py [SUITE] [flags of dsbbench run]``."""

import sys

from dsbbench.cli import run_and_report

if __name__ == "__main__":
    sys.exit(run_and_report(sys.argv[1:]))
