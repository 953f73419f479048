"""Read a case and its data without solving, and say what would be solved, and how."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from fracdolfinx.case.description import describe
from fracdolfinx.case.reader import read_case
from fracdolfinx.cli.common import add_case_arguments, say


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser, has_output=False)


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    for label, text in describe(read_case(comm, arguments.case, overrides=arguments.overrides)):
        say(comm, f"{label:<17}{text}")
