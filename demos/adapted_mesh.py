"""The error against the unknowns, on uniform and on adapted meshes of an L.

The start is the paper's rough one, 1 for x < ½. The inner corner holds uniform meshes to the order
2/3 in the unknowns N, whatever the degree. Adapted meshes of degree 3 come close to N⁻².
"""

import argparse
import csv
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from matplotlib.figure import Figure

import fracdolfinx as fd

COMM, ALPHA, TIMES = MPI.COMM_WORLD, 0.5, [0.01]
CORNERS = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]


def solution(cells: int, **options: Any) -> fem.Function:
    problem = fd.Problem(fd.mesh.polygon(COMM, CORNERS, cells), ALPHA, lambda x: x[0] < 0.5)
    return fd.solve(problem, TIMES, **options)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/adapted_mesh"))
    out = parser.parse_args().out
    cubic = fd.Galerkin(degree=3)
    families = {
        "uniform, degree 1": [solution(cells) for cells in (16, 32, 64, 128)],
        "uniform, degree 3": [solution(cells, space=cubic) for cells in (4, 8, 16, 32)],
        "adapted, degree 3": [solution(4, space=cubic, tolerance=10.0**-n) for n in (2, 3, 4, 5)],
    }
    reference = solution(4, space=fd.Galerkin(degree=5), tolerance=1e-6)
    size, rows = fd.analysis.l2_norm(reference), []
    for name, family in families.items():
        for u in family:
            error = fd.analysis.error_norms(u, reference).l2 / size
            rows.append([name, u.function_space.dofmap.index_map.size_global, error])
    if COMM.rank > 0:
        return
    curves = {
        name: tuple(zip(*(r[1:] for r in rows if r[0] == name), strict=True)) for name in families
    }
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = fd.io.plot_rates(figure.subplots(), curves, [-0.67, -2], variable="N")
    axes.set(xlabel="nodes $N$", ylabel="relative error in $L^2$ at $t = 0.01$")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "errors.png", dpi=110)
    with (out / "errors.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([["mesh", "nodes", "error"], *rows])
    for row in rows:
        print(f"{row[0]}: {row[1]:6,} nodes, error {row[2]:.1e}")


if __name__ == "__main__":
    main()
