"""A tracer leaks from a cavity through rock and a coat of clay: two materials, mixed boundaries.

    mpirun -n 2 python demos/two_materials.py --out results/two_materials

The domain is an eighth of a hollow ball. The cavity holds u = 1, the outside loses tracer in
proportion to u, and the three flat cuts, being planes of symmetry, have no flux.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh

import fracdolfinx as fd
from fracdolfinx.analysis import integral
from fracdolfinx.io import plot

GEOMETRY = Path(__file__).resolve().parents[1] / "meshes" / "two_materials.geo"

parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
parser.add_argument("--out", type=Path, default=Path("results/two_materials"))
out = parser.parse_args().out
comm = MPI.COMM_WORLD

if comm.rank == 0:
    out.mkdir(parents=True, exist_ok=True)
    gmsh.initialize(["gmsh", "-v", "2"], readConfigFiles=False)
    gmsh.open(str(GEOMETRY))
    gmsh.model.mesh.generate(3)
    gmsh.write(str(out / "two_materials.msh"))
    gmsh.finalize()

problem = fd.Problem(
    fd.mesh.read(comm, out / "two_materials.msh"),
    alpha=0.6,
    initial=0,
    diffusivity={"rock": 1, "clay": 0.1},
    boundary=[fd.Dirichlet(1, on="cavity"), fd.Robin(coefficient=2, on="outside")],
)
for t, u in fd.evolve(problem, [0.01, 0.1, 1, 10]):
    uptake = 8 * integral(u)
    if comm.rank == 0:
        print(f"t = {t:<5g} tracer in the whole ball: {uptake:.5f}")

plot(u, out / "two_materials.png", title=f"Tracer in rock and clay at t = {t:g}")
