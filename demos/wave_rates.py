"""The paper's rates for rough data, measured for the diffusion-wave equation with α = 1.5.

The start or its rate is 1 for x < 0.4, which is no line of the meshes. The paper proves h² in L²
and h in H¹ for α < 1. The order is that between the last two meshes, against the exact series.
"""

import argparse
import csv
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fracdolfinx as fd

COMM, ALPHA, T = MPI.COMM_WORLD, 1.5, 0.3
CELLS = {1: [16, 64, 256], 2: [8, 16, 32, 64]}


def jump(x: np.ndarray) -> np.ndarray:
    return x[0] < 0.4


def problem_on(dim: int, key: str, cells: int) -> fd.Problem:
    shape: Any = fd.mesh.interval if dim == 1 else fd.mesh.square
    data: dict[str, Any] = {"initial": 0, key: jump}
    return fd.Problem(shape(COMM, cells, family="perturbed"), ALPHA, **data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/wave_rates"))
    out = parser.parse_args().out
    figure, rows = Figure(figsize=(11, 5.5), layout="constrained"), []
    for axes, (dim, cells) in zip(figure.subplots(1, 2), CELLS.items(), strict=True):
        curves = {}
        for key in ("initial", "initial_rate"):
            study = fd.analysis.converge(partial(problem_on, dim, key), cells, [T]).rows
            for norm in ("l2", "h1"):
                errors, order = (
                    [getattr(row, norm) for row in study],
                    getattr(study[-1], f"{norm}_rate"),
                )
                curves[f"{key}, {norm}: order {order:.2f}"] = 1 / np.array(cells), errors
                rows.append([dim, key, norm, f"{order:.3f}", f"{errors[-1]:.4e}"])
        fd.io.plot_rates(axes, curves, [1, 2]).set(xlabel="$h$ = 1/cells", title=f"{dim}D")
    if COMM.rank > 0:
        return
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "rates.png", dpi=100)
    with (out / "rates.csv").open("w", newline="") as file:
        header = ["dim", "rough", "norm", "order", "error"]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    for row in rows:
        print("{}D, rough {:13}{}: order {}".format(*row))


if __name__ == "__main__":
    main()
