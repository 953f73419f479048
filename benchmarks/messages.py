"""What each rank sends in one evolution. These are counts, so the ranks may share cores.

Run it as `mpirun -n RANKS python messages.py`. It prints one row of a table.
"""

import argparse
from collections import Counter
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from yardstick import TIMES, check_against_series, finished_mesh, problem_on

import fracdolfinx as fd
from fracdolfinx.solver import discretize

CALLS: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    """Counts the collective calls that the methods make beside PETSc's."""

    def __getattribute__(self, name: str) -> Any:
        CALLS[name] += name.lower() in ("allreduce", "bcast", "allgather")
        return super().__getattribute__(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--block", type=int, default=16, help="cells a side for each rank")
    comm, method = MPI.COMM_WORLD, fd.Krylov(petsc_options={"pc_type": "gamg"})
    cells = round(parser.parse_args().block * comm.size ** (1 / 3))
    discretization = discretize(problem_on(finished_mesh(3, cells)), None)
    system, report = replace(discretization.system, comm=CountingComm(comm)), fd.Report({})
    PETSc.Log.begin()
    with (event := PETSc.Log.Event("evolution")):
        *_, last = method.evolve(system, TIMES, report)
    check_against_series(discretization.function(last.coefficients[-1] @ last.basis), cells, 1)
    logged = event.getPerfInfo()
    own = [logged[name] for name in ("numMessages", "messageLength", "numReductions")]
    messages, size, reductions = np.max(comm.allgather(own), axis=0)
    if comm.rank == 0:
        counts = report.counts["solves"], report.counts["iterations"], messages, size / 1e3
        row = comm.size, system.size, *counts, reductions, CALLS.total()
        print("|", " | ".join(f"{number:,.0f}" for number in row), "|")


if __name__ == "__main__":
    main()
