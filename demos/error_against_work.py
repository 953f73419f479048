"""Error against work for every time method, on a square whose initial data jump.

    mpirun -n 2 python demos/error_against_work.py --out results

All methods share one mesh, so only the error in time shows. Work is counted in linear solves and
iterations, which any machine reproduces, and in processor time.
"""

import argparse
import csv
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib.figure import Figure

import fracdolfinx as fd

STEPS = [25, 50, 100, 200]
TOLERANCES = [1e-2, 1e-4, 1e-6, 1e-8]
METHODS: dict[str, tuple[Callable[[Any], Any], list[int] | list[float]]] = {
    "L1": (fd.L1, STEPS),
    "L1 graded": (lambda steps: fd.L1(steps, grading="optimal"), STEPS),
    "L1 corrected": (lambda steps: fd.L1(steps, corrected=True), STEPS),
    "BDF 1": (lambda steps: fd.BDF(1, steps), STEPS),
    "BDF 2": (lambda steps: fd.BDF(2, steps), STEPS),
    "BDF 3": (lambda steps: fd.BDF(3, steps), STEPS),
    "BDF 4": (lambda steps: fd.BDF(4, steps), STEPS),
    "Krylov": (lambda rtol: fd.Krylov(rtol=rtol), TOLERANCES),
    "Spectral": (lambda rtol: fd.Spectral(modes=10, rtol=rtol), TOLERANCES),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"))
parser.add_argument("--cells", type=int, default=64)
arguments = parser.parse_args()

comm = MPI.COMM_WORLD
problem = fd.Problem(fd.mesh.square(comm, arguments.cells), 0.8, lambda x: x[0] < 0.5)
(exact,) = fd.solve(problem, [1.0], method=fd.Krylov(rtol=1e-13))
rows = []
for name, (method, settings) in METHODS.items():
    for setting in settings:
        evolution = fd.evolve(problem, [1.0], method=method(setting))
        start = time.process_time()
        ((_, u),) = evolution
        seconds, counts = time.process_time() - start, evolution.report.counts
        u.x.array[:] -= exact.x.array
        error = fd.analysis.l2_norm(u) / fd.analysis.l2_norm(exact)
        rows.append((name, setting, counts["solves"] + counts["iterations"], seconds, error))

figure = Figure((10, 4.6), dpi=130, layout="constrained")
panels = figure.subplots(1, 2, sharey=True)
for name, marker in zip(METHODS, "os^v<>D*X", strict=True):
    work, durations, errors = zip(*(row[2:] for row in rows if row[0] == name), strict=True)
    if name != "Spectral":  # most of its work is the eigensolver's, which is not counted
        panels[0].loglog(work, errors, marker=marker)
    panels[1].loglog(durations, errors, marker=marker, label=name)
panels[0].set(xlabel="linear solves and iterations", ylabel="relative $L^2$ error at t = 1")
panels[1].set(xlabel="processor seconds")
figure.legend(loc="outside right center")
figure.suptitle(f"α = 0.8, v = 1 where x < ½, {arguments.cells}² cells")
if comm.rank == 0:
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "error_against_work.png")
    with (arguments.out / "error_against_work.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["method", "setting", "work", "seconds", "error"], *rows])
    print(f"Wrote error_against_work.csv and error_against_work.png in {arguments.out}")
