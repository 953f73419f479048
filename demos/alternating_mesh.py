"""Mass lumping loses an order on a mesh whose columns have widths 1 and 2 in turn.

The start is the nodal function that is 1 on every second column of nodes within [¼, ¾]². On this
mesh ‖Q_h‖ is of order h, not h², and so is the lumped scheme's error; Galerkin's stays of order h².
"""

import argparse
import csv
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import fracdolfinx as fd
from fracdolfinx import analysis
from fracdolfinx.io import plot_rates

COMM, ALPHA, T, CELLS = MPI.COMM_WORLD, 0.5, 0.01, [16, 32, 64]


def measure(family: str, cells: int) -> dict[str, float]:
    domain = fd.mesh.square(COMM, cells, family=family)
    v = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    x = v.function_space.tabulate_dof_coordinates()[:, :2]
    even = np.isclose(np.cos(cells * np.pi * x[:, 0]), 1)
    v.x.array[:] = even & (np.abs(x - 0.5) < 0.25 + 1e-9).all(axis=1)
    problem, norm = fd.Problem(domain, ALPHA, v), analysis.l2_norm(v)
    # Degree 4 on the same mesh holds v exactly, and its own error is negligible beside these.
    galerkin, lumped, reference = (
        fd.solve(problem, [T], space=space)[0]
        for space in (fd.Galerkin(), fd.LumpedMass(), fd.Galerkin(degree=4))
    )
    return {
        "Galerkin": analysis.error_norms(galerkin, reference).l2 / norm,
        "lumped": analysis.error_norms(lumped, reference).l2 / norm,
        "lumped - Galerkin": analysis.error_norms(lumped, galerkin).l2 / norm,
        "Q_h": analysis.quadrature_error_norm(domain),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/alternating_mesh"))
    out = parser.parse_args().out
    figure = Figure(figsize=(11, 6), layout="constrained")
    rows: list[list[Any]] = []
    for axes, family in zip(
        figure.subplots(1, 2, sharey=True), ["uniform", "alternating"], strict=True
    ):
        found, curves = [measure(family, cells) for cells in CELLS], {}
        for name in found[0]:
            values = [norms[name] for norms in found]
            order = np.log2(values[-2] / values[-1])
            curves[f"{name}: order {order:.2f}"] = 1 / np.array(CELLS), values
            rows.append([family, name, round(order, 3), values[-1]])
        plot_rates(axes, curves, [2] if family == "uniform" else [1, 2])
        axes.set(
            title=f"The {family} mesh", xlabel="$h$ = 1/cells", ylabel="$L^2$ error / ‖v‖, or ‖Q_h‖"
        )
    if COMM.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        with (out / "orders.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["mesh", "quantity", "order", "value"], *rows])
        figure.savefig(out / "alternating_mesh.png", dpi=120)
        for row in rows:
            print("{:12}{:18} order {:.2f}, {:.2e} on the last mesh".format(*row))


if __name__ == "__main__":
    main()
