"""Fit rival cases to the same readings, and say which the readings prefer."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.case.comparison import compare
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.cli.fit import add_fix, read_cases
from fracdolfinx.io.results.fit import COMPARISON_FILES


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "others", metavar="RIVAL", type=Path, nargs="+", help="other cases with the same data"
    )
    add_fix(parser)


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    cases = read_cases(comm, [arguments.case, *arguments.others], arguments.overrides)
    comparison = compare(cases, fix=arguments.fix, out=arguments.out)
    say(comm, f"{comparison}\nWrote {', '.join(COMPARISON_FILES)} in {arguments.out}")
