"""Solve a case, and write a ParaView file, a summary, the observations and pictures."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from fracdolfinx.case.reader import read_case
from fracdolfinx.case.running import run
from fracdolfinx.cli.common import add_case_arguments, say


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--checkpoint-every",
        metavar="N",
        type=int,
        help="with a stepping method, save the run in DIR/checkpoint after every N steps",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on from DIR/checkpoint, on any number of ranks; with none, start from t = 0",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    case, out = read_case(comm, arguments.case, overrides=arguments.overrides), arguments.out
    results = run(case, out, checkpoint_every=arguments.checkpoint_every, resume=arguments.resume)
    name, unknowns = results.report.method["name"], results.summary["unknowns"]
    say(comm, f"method: {name}, unknowns: {unknowns:,}, ranks: {comm.size}")
    if refinement := results.summary["refinement"]:
        outcome = "met" if refinement["met"] else "not met"
        mesh = (
            f"{refinement['cells']:,} cells of degree {results.summary['space'].get('degree', 1)}"
        )
        say(comm, f"tolerance {results.tolerance:g}: {outcome} on {mesh}")
    say(comm, repr(results).partition("\n")[2])
    say(comm, f"Wrote {', '.join(results.summary['files'])} in {out}")
