"""The benchmark's problem, its clock, and the checks of whatever is timed."""

import gc
import resource
import tempfile
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.special import erfcx

import fracdolfinx as fd
from fracdolfinx.support.arrays import Floats

ALPHA = 0.5
TIMES = np.geomspace(0.005, 1, 50)


def finished_mesh(
    dim: int, cells: int, family: str = "uniform", comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """With its facets, which both sides would otherwise pay for alike."""
    shape = (fd.mesh.interval, fd.mesh.square, fd.mesh.cube)[dim - 1]
    mesh = shape(comm, cells, family=family)
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh


def unstructured_mesh(dim: int, cells: int) -> Mesh:
    """The unit square or cube by gmsh, with edges of about 1 / `cells`."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    (gmsh.model.occ.addRectangle if dim == 2 else gmsh.model.occ.addBox)(0, 0, 0, *[1] * dim)
    gmsh.model.occ.synchronize()
    for name, value in {
        "MeshSizeMin": 1 / cells,
        "MeshSizeMax": 1 / cells,
        "Algorithm3D": 10,
    }.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(dim)
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(f"{folder}/box.msh")
        gmsh.finalize()
        mesh = fd.mesh.read(MPI.COMM_WORLD, f"{folder}/box.msh").mesh
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh


def problem_on(mesh: Mesh) -> fd.Problem:
    return fd.Problem(mesh, ALPHA, initial=lambda x: x[0] < 0.5)


def timed[T](work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least time of the slowest rank, and the last result.

    A serial job has one thread, so its processor time is its wall time on an idle machine.
    """
    comm, seconds = MPI.COMM_WORLD, []
    clock = time.process_time if comm.size == 1 else MPI.Wtime
    results: list[T] = []
    for _ in range(repeats):
        results.clear()
        gc.collect()
        comm.Barrier()
        start = clock()
        results.append(work())
        seconds.append(comm.allreduce(clock() - start, op=MPI.MAX))
    return min(seconds), results[0]


def in_turns(first: Callable[[], object], second: Callable[[], object], rounds: int) -> list[float]:
    """The two times of the round with the median ratio. A shared machine's speed drifts."""
    pairs = [[timed(first)[0], timed(second)[0]] for _ in range(rounds)]
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[rounds // 2]


def peak_gigabytes() -> float:
    """Of the whole process so far, summed over the ranks."""
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


def require(name: str, error: float, limit: float) -> float:
    if not error <= limit:
        raise SystemExit(f"{name} is off by {error:.2g}, more than {limit:.2g}.")
    return float(error)


def distance(u: fem.Function, reference: fem.Function) -> float:
    """Relative, in L², for two functions with the same numbering."""
    difference = fem.Function(reference.function_space)
    difference.x.array[:] = u.x.array - reference.x.array
    return fd.analysis.l2_norm(difference) / fd.analysis.l2_norm(reference)


def check_against_series(u: fem.Function, cells: int, t: float | None) -> float:
    """∫u against the sine series, to O(h²): at time t, or for −Δu = 1 if t is None."""
    dim = u.function_space.mesh.topology.dim
    waves = np.pi * np.arange(1, (4000, 1000, 200)[dim - 1], 2)
    eigenvalues: Floats = sum(np.ix_(*[waves**2] * dim), np.zeros(1))
    means = np.prod(np.meshgrid(*[8 / waves**2] * dim), axis=0)
    # The jump is ½ plus a part that is odd about x = ½, and so has no mean.
    exact = (means * (1 / eigenvalues if t is None else erfcx(eigenvalues * t**0.5) / 2)).sum()
    return require("∫u", abs(fd.analysis.integral(u) / exact - 1), 12 / cells**2)
