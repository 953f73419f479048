"""Solve a case on finer meshes or with more steps, and measure the errors and their rates."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.io.results.convergence import FILES, Study, convergence_text, write_convergence
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.files import check_folder
from fracdolfinx.verification.convergence import converge
from fracdolfinx.verification.time_convergence import converge_in_time


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    refined = parser.add_mutually_exclusive_group(required=True)
    refined.add_argument(
        "--cells",
        metavar="N",
        type=int,
        nargs="+",
        help="the meshes, by their cells along a side; for a mesh file, the parts into which each "
        "edge is cut, as in 1 2 4",
    )
    refined.add_argument(
        "--steps",
        metavar="N",
        type=int,
        nargs="+",
        help="the numbers of steps of the case's method, or of uniform L1 if it names none",
    )
    parser.add_argument(
        "--reference",
        choices=["series", "finer"],
        help="with --cells, what to compare with (default: the case's `exact`, else the series if"
        " there is one, else a finer mesh)",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    case = _read(comm, arguments)
    check_folder(comm, arguments.out, FILES)
    options: dict[str, Any] = {"times": case.times, "space": case.space, "method": case.method}
    study: Study
    if arguments.cells:
        reference = arguments.reference or case.exact
        study = converge(case.problem_on, arguments.cells, reference=reference, **options)
    elif arguments.reference:
        raise InputError("--steps compares with the solution on the same mesh. Drop --reference.")
    else:
        study = converge_in_time(case.problem, arguments.steps, **options)
    say(comm, convergence_text(study))
    write_convergence(comm, study, arguments.out, title=arguments.case.name)
    say(comm, f"Wrote {', '.join(FILES)} in {arguments.out}")


def _read(comm: MPI.Comm, arguments: Namespace) -> Case:
    if arguments.steps:  # then the case's [method] needs no steps of its own
        with suppress(InputError):
            steps = f"method.steps={max(arguments.steps)}"
            return read_case(comm, arguments.case, overrides=[*arguments.overrides, steps])
    return read_case(comm, arguments.case, overrides=arguments.overrides)
