"""Find α and the diffusivity from a point release in a square, seen by four sensors.

The readings are SYNTHETIC: a solution on a finer mesh, with 2% of seeded noise.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fracdolfinx as fd

ALPHA, DIFFUSIVITY = 0.65, 0.04
SENSORS = [[0.55, 0.5], [0.4, 0.75], [0.7, 0.3], [0.85, 0.8]]


def main(out: Path) -> fd.analysis.Fit:
    comm, times = MPI.COMM_WORLD, np.geomspace(0.02, 20, 30)
    release = fd.Points([[0.375, 0.5]])
    truth = fd.Problem(fd.mesh.square(comm, 128), ALPHA, release, diffusivity=DIFFUSIVITY)
    solution = fd.solve(truth, times)
    read = fd.analysis.Probes(solution[0].function_space, SENSORS)
    clean = np.array([read(u) for u in solution])
    readings = clean * np.random.default_rng(1).normal(1, 0.02, clean.shape)

    guess = replace(truth, domain=fd.mesh.square(comm, 96), alpha=0.3, diffusivity=1)
    result = fd.analysis.fit(guess, SENSORS, times, readings, weights=1 / (readings + 0.02))
    title = f"Synthetic data: α = {ALPHA}, diffusivity {DIFFUSIVITY}, 2% noise"
    fd.io.write_fit(comm, result, out, title=title)
    if comm.rank == 0:
        print(title)
        for name, (low, high) in result.intervals.items():
            print(f"{name} = {getattr(result, name):.4g}, 95% interval {low:.4g} to {high:.4g}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/fit_point_release"))
    main(parser.parse_args().out)
