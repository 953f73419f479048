"""How the Galerkin error on a fixed mesh of the square grows as t → 0.

For v in Ḣ^q it is bounded by h² t^(−α(1 − q/2)), up to a logarithm. A kink lies in Ḣ^q for all
q < 3/2, and a jump for all q < 1/2. The law shows while the mesh resolves the layer, h² ≪ tᵅ ≪ 1.
"""

import argparse
import csv
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fracdolfinx as fd
from fracdolfinx import analysis
from fracdolfinx.io import plot_rates

ALPHA, CELLS, TIMES = 0.5, 128, np.geomspace(2e-7, 2e-4, 4)
DATA = {
    "smooth": (2.0, "ritz", lambda x: 4 * x[0] * (1 - x[0]) * np.sin(np.pi * x[1])),
    "kink": (1.5, "l2", lambda x: np.arcsin(np.sin(4 * np.pi * x[0])) * np.sin(np.pi * x[1])),
    "jump": (0.5, "l2", lambda x: (x[0] < 0.5) * np.sin(np.pi * x[1])),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/short_times"))
out = parser.parse_args().out

domain = fd.mesh.square(MPI.COMM_WORLD, CELLS)
curves = {}
rows: list[list[Any]] = []
for name, (q, projection, initial) in DATA.items():
    problem = fd.Problem(domain, ALPHA, initial)
    exact = analysis.ExactSolution(problem)
    evolution = fd.evolve(problem, TIMES, space=fd.Galerkin(projection))
    errors = [analysis.error_norms(u, exact, t).l2 for t, u in evolution]
    power = np.log(errors[1] / errors[0]) / np.log(TIMES[1] / TIMES[0])
    curves[f"{name}, q = {q:g}: power {power:.2f}"] = TIMES, errors
    rows.append([name, q, ALPHA * (q / 2 - 1), round(power, 4), errors[0]])

if domain.comm.rank == 0:
    out.mkdir(parents=True, exist_ok=True)
    with (out / "powers.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["data", "q", "expected", "power", "error"], *rows])
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    axes = figure.subplots()
    plot_rates(axes, curves, [ALPHA * (q / 2 - 1) for q, _, _ in DATA.values()], variable="t")
    axes.set(ylabel="$L^2$ error", title=f"Galerkin, α = {ALPHA}, {CELLS} × {CELLS} cells")
    figure.savefig(out / "short_times.png", dpi=130)
    for row in rows:
        print("{:7} q = {}: expected t^{:.3f}, observed t^{:.3f}".format(*row))
