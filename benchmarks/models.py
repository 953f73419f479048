"""What interfaces, reservoirs, species and weak forms cost, over the plain problem."""

import argparse
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from yardstick import ALPHA, TIMES, finished_mesh, problem_on, require, timed

import fracdolfinx as fd

RTOL = 1e-6


def interface(mesh: Mesh) -> fd.Problem:
    regions = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}
    joint = fd.Interface(["left", "right"], partition=3, permeance=5)
    return replace(problem_on(mesh), regions=regions, interface=joint)


def reservoir(mesh: Mesh) -> fd.Problem:
    wall = fd.ReservoirWall("bath", on="xmin")
    boundary = [wall, fd.Dirichlet(0, on=["xmax", "ymin", "ymax"])]
    return replace(problem_on(mesh), reservoirs={"bath": fd.Reservoir(1)}, boundary=boundary)


def chain(mesh: Mesh) -> fd.Problem:
    def daughter(parent: str, rate: float, **keys: Any) -> fd.Species:
        return fd.Species(initial=0, source=fd.Nonlinear(lambda u, x, t: rate * u[parent]), **keys)

    species = {
        "a": fd.Species(reaction=5),
        "b": daughter("a", 5, diffusivity=0.5, reaction=2),
        "c": daughter("b", 2, diffusivity=0.2),
    }
    return replace(problem_on(mesh), species=species)


def weak_form(mesh: Mesh) -> fd.WeakForm:
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    u.interpolate(lambda x: x[0] < 0.5)
    wall = fem.locate_dofs_topological(space, 1, exterior_facet_indices(mesh.topology))
    form = (fd.Caputo(u, ALPHA) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return fd.WeakForm(form, u, bcs=[fem.dirichletbc(0.0, wall, space)])


MODELS = {
    "An interface with a partition and a resistance": interface,
    "A reservoir on one side": reservoir,
    "Three species in a decay chain": chain,
    "The same equation as a `WeakForm`": weak_form,
}


def run(model: Any, mesh: Mesh) -> fd.Report:
    """From the mesh to all 50 fields, of which none is kept."""
    evolution = fd.evolve(model(mesh), TIMES, method=fd.Krylov(RTOL))
    deque(evolution, maxlen=0)
    require("The estimate", max(evolution.report.error_estimates), RTOL)  # type: ignore[type-var, arg-type]
    return evolution.report


def check(model: Any, mesh: Mesh) -> None:
    """Krylov against the adaptive method, which shares nothing with it but the matrices."""
    fields = []
    for method in (fd.Krylov(RTOL), fd.Adaptive(RTOL)):
        (u,) = fd.solve(model(mesh), TIMES[-1], method=method)
        fields.append(u.x.array)
    require(model.__name__, np.abs(np.subtract(*fields)).max() / np.abs(fields[0]).max(), 10 * RTOL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=512)
    cells, small = parser.parse_args().cells, finished_mesh(2, 8, comm=MPI.COMM_WORLD)
    mesh = finished_mesh(2, cells)
    run(problem_on, small)
    before, _ = timed(partial(run, problem_on, mesh), 2)
    for name, model in MODELS.items():
        check(model, small)
        seconds, report = timed(partial(run, model, mesh), 2)
        after, _ = timed(partial(run, problem_on, mesh), 2)
        unit, before = (before + after) / 2, after
        details = f"{seconds:.3g} s and {unit:.3g} s; {report.counts['solves']} solves"
        print(
            f"| {name}, over the plain problem, {cells}² | {seconds / unit:.3g} | {details} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
