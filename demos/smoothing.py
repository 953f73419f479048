"""The smoothing estimates of the discrete solution operators, for a jump on the square.

    |||(∂ₜᵅ)ˡ E_h(t)v|||_p ≤ C t^(−α(l + (p − q)/2)) |||v|||_q
    |||Ē_h(t)v|||_p        ≤ C t^(−1 + α(1 + (q − p)/2)) |||v|||_q

A jump lies in Ḣ^q for all q < 1/2, so q = 1/2 gives the powers. ∂ₜᵅE_h(t) is Δ_h E_h(t).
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

ALPHA, Q, CELLS, TIMES = 0.5, 0.5, 96, np.geomspace(4e-7, 2e-5, 3)
SPACES: list[fd.Galerkin | fd.LumpedMass] = [fd.Galerkin(), fd.LumpedMass()]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/smoothing"))
out = parser.parse_args().out

domain = fd.mesh.square(MPI.COMM_WORLD, CELLS)
problem = fd.Problem(domain, ALPHA, lambda x: (x[0] < 0.5) * np.sin(np.pi * x[1]))
figure = Figure(figsize=(13, 9.5), layout="constrained")
rows: list[list[Any]] = []
for panels, space in zip(figure.subplots(2, 3), SPACES, strict=True):
    operators, scheme = analysis.DiscreteOperators(problem, space), type(space).__name__
    v = operators.projection(problem.initial)
    solutions = [operators.solution_operator(v, t) for t in TIMES]
    # Each operator's images, the power of t at p = q, and the norms p to take.
    estimates: dict[str, tuple[list[Any], float, list[float]]] = {
        "E_h(t)v": (solutions, 0.0, [1, 1.5, 2]),
        "Δ_h E_h(t)v": ([operators.laplacian(u) for u in solutions], -ALPHA, [-1, 0]),
        "Ē_h(t)v": ([operators.source_operator(v, t) for t in TIMES], ALPHA - 1, [1, 2]),
    }
    for axes, (name, (images, base, ps)) in zip(panels, estimates.items(), strict=True):
        curves, expected = {}, [base - ALPHA * (p - Q) / 2 for p in ps]
        for p, bound in zip(ps, expected, strict=True):
            norms = [operators.norm(u, p) for u in images]
            power = np.log(norms[1] / norms[0]) / np.log(TIMES[1] / TIMES[0])
            curves[f"p = {p}: power {power:.2f}"] = TIMES, norms
            rows.append([scheme, name, p, bound, round(power, 4)])
        plot_rates(axes, curves, expected, variable="t")
        axes.set(title=f"{scheme}: {name}", ylabel="$|||\\cdot|||_p$")

if domain.comm.rank == 0:
    out.mkdir(parents=True, exist_ok=True)
    with (out / "powers.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["scheme", "operator", "p", "expected", "power"], *rows])
    figure.savefig(out / "smoothing.png", dpi=110)
    for row in rows:
        print("{:11}{:12} p = {:3}: expected t^{:.3f}, observed t^{:.3f}".format(*row))
