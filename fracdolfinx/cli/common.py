"""What the commands share: the arguments that name a case, and printing from one rank."""

import os
import sys
from argparse import ArgumentParser
from pathlib import Path

from mpi4py import MPI


def add_case_arguments(parser: ArgumentParser, *, has_output: bool = True) -> None:
    """CASE, --set and --out, which arrive as `case`, `overrides` and `out`."""
    parser.add_argument("case", metavar="CASE", type=Path, help="the case file, in TOML")
    add_overrides(parser)
    if not has_output:
        return
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("results"),
        help="the folder for the results (default: results)",
    )


def add_overrides(parser: ArgumentParser) -> None:
    """--set, which arrives as `overrides`."""
    parser.add_argument(
        "--set",
        dest="overrides",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="override a key of the case, as in --set mesh.cells=128; may be repeated",
    )


def say(comm: MPI.Comm, text: str = "") -> None:
    """Print from rank 0. Neither a terminal's encoding nor a closed pipe stops a run."""
    if comm.rank > 0:
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
