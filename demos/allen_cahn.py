"""A circular front of the fractional Allen–Cahn equation shrinks by its curvature.

    mpirun -n 2 python demos/allen_cahn.py --out results

The equation is ∂ₜᵅu − Δu = (u − u³)/ε², in a sealed square. For α = 1 and small ε, the area inside
the front falls at the rate 2π exactly. For α < 1 the front is held back by its memory.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fracdolfinx as fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"))
parser.add_argument("--cells", type=int, default=64)
parser.add_argument("--steps", type=int, default=100)
arguments = parser.parse_args()

comm, epsilon, radius = MPI.COMM_WORLD, 0.5, 6.0
mesh = fd.mesh.square(comm, arguments.cells)
mesh.geometry.x[:] *= 8  # a quarter of the domain, since the front is symmetric
times = np.linspace(0, 10, 11)
areas = {}
for alpha in (1.0, 0.8, 0.6):
    problem = fd.Problem(
        mesh,
        alpha,
        initial=lambda x: np.tanh((radius - np.hypot(x[0], x[1])) / (np.sqrt(2) * epsilon)),
        source=fd.Nonlinear(lambda u, x, t: (u - u**3) / epsilon**2),
        boundary=fd.Neumann(0),
    )
    solution = fd.solve(problem, times, method=fd.L1(arguments.steps, grading="optimal"))
    # u is 1 inside the front and −1 outside.
    areas[alpha] = [2 * (fd.analysis.integral(u) + 8**2) for u in solution]
    if alpha == 0.8:
        fronts = {f"t = {times[i]:g}": solution[i] for i in (0, 5, 10)}
        fd.io.plot(fronts, arguments.out / "allen_cahn_fronts.png", title="Allen–Cahn, α = 0.8")

figure = Figure(dpi=130, layout="constrained")
panel = figure.subplots()
for alpha, area in areas.items():
    panel.plot(times, area, "o-", label=f"α = {alpha:g}")
panel.plot(times, areas[1.0][0] - 2 * np.pi * times, "k--", label="motion by curvature")
panel.set(xlabel="t", ylabel="area inside the front")
panel.legend()
header = ["t", *(f"area_alpha_{alpha:g}" for alpha in areas)]
if comm.rank == 0:
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "allen_cahn.png")
    with (arguments.out / "allen_cahn.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *zip(times, *areas.values(), strict=True)])
    print(f"Wrote allen_cahn.csv and allen_cahn.png in {arguments.out}")
