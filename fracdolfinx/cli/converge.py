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
    parser.add_argument(
        "--cells",
        metavar="N",
        type=int,
        nargs="+",
        help="the meshes, by their cells along a side; for a mesh file, the parts into which each "
        "edge is cut, as in 1 2 4",
    )
    parser.add_argument(
        "--steps",
        metavar="N",
        type=int,
        nargs="+",
        help="the numbers of steps of the case's method, or of uniform L1 if it names none; with "
        "--cells, one for each mesh",
    )
    parser.add_argument(
        "--reference",
        choices=["exact", "series", "finer"],
        help="what to compare with (default with --cells: the case's `exact`, else the series if "
        "there is one, else a finer mesh; with --steps alone: the solution on the same mesh)",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    cells, steps, reference = arguments.cells, arguments.steps, arguments.reference
    if not (cells or steps):
        raise InputError("Give --cells, --steps or both, as in --cells 8 16 32.")
    case = _read(comm, arguments)
    check_folder(comm, arguments.out, FILES)
    if reference == "exact" and not (reference := case.exact):
        raise InputError("The case has no key 'exact'. Add it, or drop --reference exact.")
    options: dict[str, Any] = {"times": case.times, "space": case.space, "method": case.method}
    study: Study
    if cells and not (len(cells) == 1 and len(steps or ()) > 1):
        options |= {"reference": reference or case.exact, "steps": steps}
        study = converge(case.problem_on, cells, **options)
    elif isinstance(reference, str):
        raise InputError(
            "--steps on one mesh compares with the solution on that mesh, or with --reference "
            f"exact. Drop --reference {reference}."
        )
    else:
        problem = case.problem_on(cells[0]) if cells else case.problem
        study = converge_in_time(problem, steps, reference=reference, **options)
    say(comm, convergence_text(study))
    write_convergence(comm, study, arguments.out, title=arguments.case.name)
    say(comm, f"Wrote {', '.join(FILES)} in {arguments.out}")


def _read(comm: MPI.Comm, arguments: Namespace) -> Case:
    if arguments.steps:  # then the case's [method] needs no steps of its own
        with suppress(InputError):
            steps = f"method.steps={max(arguments.steps)}"
            return read_case(comm, arguments.case, overrides=[*arguments.overrides, steps])
    return read_case(comm, arguments.case, overrides=arguments.overrides)
