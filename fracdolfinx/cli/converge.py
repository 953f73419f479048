"""Solve a case on a family of meshes, and measure the errors and their rates."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from fracdolfinx.case.reader import read_case
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.io.convergence import FILES, convergence_text, write_convergence
from fracdolfinx.io.files import check_folder
from fracdolfinx.verification.convergence import converge


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--cells",
        metavar="N",
        type=int,
        nargs="+",
        required=True,
        help="the meshes, by their cells along a side; for a mesh file, the parts into which each "
        "edge is cut, as in 1 2 4",
    )
    parser.add_argument(
        "--reference",
        choices=["series", "finer"],
        help="what to compare with (default: the case's `exact`, else the series if there is one, "
        "else a finer mesh)",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    case = read_case(comm, arguments.case, overrides=arguments.overrides)
    check_folder(comm, arguments.out, FILES)
    study = converge(
        case.problem_on,
        arguments.cells,
        case.times,
        space=case.space,
        method=case.method,
        reference=arguments.reference or case.exact,
    )
    say(comm, convergence_text(study))
    write_convergence(comm, study, arguments.out, title=arguments.case.name)
    say(comm, f"Wrote {', '.join(FILES)} in {arguments.out}")
