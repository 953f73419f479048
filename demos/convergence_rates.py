"""Each rate that the paper proves or observes, measured on the interval, the square and the cube.

α = 0.5 and t = 0.1. The order is that between the last two meshes.
"""

import argparse
import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure

import fracdolfinx as fd
from fracdolfinx import analysis
from fracdolfinx.io import plot_rates

COMM, ALPHA, T = MPI.COMM_WORLD, 0.5, 0.1
CELLS = {1: [16, 64, 256, 1024], 2: [16, 32, 64], 3: [4, 8, 16]}
SHAPES: dict[int, Callable[..., Any]] = {1: fd.mesh.interval, 2: fd.mesh.square, 3: fd.mesh.cube}


class Claim(NamedTuple):
    space: fd.Galerkin | fd.LumpedMass
    data: str
    family: str
    orders: dict[str, float]


def claims(dim: int) -> list[Claim]:
    optimal, recovered = {"l2": 2.0, "h1": 1.0}, {"recovered": 2.0}
    symmetric = "almost_symmetric" if dim == 1 else "symmetric"
    return [
        Claim(fd.Galerkin("ritz"), "smooth", "perturbed", optimal),
        Claim(fd.LumpedMass("ritz"), "smooth", "perturbed", optimal),
        Claim(fd.Galerkin(), "tent", "perturbed", optimal),
        Claim(fd.Galerkin(), "jump", "perturbed", optimal),
        Claim(fd.LumpedMass(), "comb", "alternating", {"l2": 1, "h1": 1}),
        Claim(fd.LumpedMass(), "jump", symmetric, optimal),
        Claim(fd.Galerkin("ritz"), "smooth", "parallelogram", recovered),
        Claim(fd.LumpedMass("ritz"), "smooth", "parallelogram", recovered),
        Claim(fd.LumpedMass(), "Dirac", "uniform", {"l2": 2 - dim / 2}),
        Claim(fd.LumpedMass("interpolate"), "jump", "uniform", {"l2": 1}),
    ][: 6 if dim == 3 else None]


def initial(name: str, domain: Mesh, cells: int) -> Any:
    dim = domain.topology.dim

    def smooth(x: np.ndarray) -> np.ndarray:
        return np.prod(4 * x[:dim] * (1 - x[:dim]), axis=0)

    if name == "comb":
        # The bound holds for all v of norm 1, and is met by one that changes sign at every node.
        comb = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        comb.interpolate(
            lambda x: smooth(x) * (1 - 2 * x[0]) * np.sin(cells * np.pi * x[0] - np.pi / 3)
        )
        return comb
    return {
        "smooth": smooth,
        "tent": lambda x: np.prod(1 - np.abs(2 * x[:dim] - 1), axis=0),
        "jump": lambda x: x[0] < 0.5,
        "Dirac": fd.Points([[0.5] * dim]),
    }[name]


def errors(claim: Claim, dim: int, cells: int) -> dict[str, float]:
    domain = SHAPES[dim](COMM, cells, family=claim.family)
    problem = fd.Problem(domain, ALPHA, initial(claim.data, domain, cells))
    u = fd.solve(problem, [T], space=claim.space)[0]
    if claim.data == "comb":  # its kinks lie on the mesh's own lines, where a series is slow
        exact = fd.solve(problem, [T], space=fd.Galerkin(degree=5 - dim))[0]
    else:
        exact = analysis.ExactSolution(problem)
    if "recovered" in claim.orders:
        return {"recovered": analysis.gradient_error(analysis.recovered_gradient(u), exact, T)}
    return vars(analysis.error_norms(u, exact, T))


def study(dim: int, out: Path) -> list[list[Any]]:
    cells = np.array(CELLS[dim])
    rows: list[list[Any]] = []
    figure = Figure(figsize=(17 if dim < 3 else 11, 9), layout="constrained")
    for axes, claim in zip(
        figure.subplots(2, len(claims(dim)) // 2).T.flat, claims(dim), strict=True
    ):
        found = [errors(claim, dim, n) for n in CELLS[dim]]
        scheme, curves = type(claim.space).__name__, {}
        for norm, expected in claim.orders.items():
            values = [error[norm] for error in found]
            order = np.log(values[-2] / values[-1]) / np.log(cells[-1] / cells[-2])
            curves[f"{norm}: order {order:.2f}"] = 1 / cells, values
            labels = [dim, scheme, claim.space.projection, claim.data, claim.family, norm]
            rows.append([*labels, expected, f"{order:.3f}", f"{values[-1]:.4e}"])
        plot_rates(axes, curves, sorted(set(claim.orders.values())))
        title = f"{scheme}, {claim.space.projection}\n{claim.data} data, {claim.family} mesh"
        axes.set(xlabel="$h$ = 1/cells", ylabel="error", title=title)
    if COMM.rank == 0:
        figure.savefig(out / f"rates_{dim}d.png", dpi=100)
        for row in rows:
            print("{}D {:11}{:12}{:7}{:17}{:10} expected {:3.1f}, observed {}".format(*row))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/convergence_rates"))
    parser.add_argument("--dim", type=int, nargs="+", choices=[1, 2, 3], default=[1, 2, 3])
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    rows = [row for dim in arguments.dim for row in study(dim, arguments.out)]
    header = ["dim", "scheme", "projection", "data", "mesh", "norm", "expected", "order", "error"]
    if COMM.rank == 0:
        with (arguments.out / "rates.csv").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])


if __name__ == "__main__":
    main()
