"""The measurements. Each runs in a process of its own: `python jobs.py NAME [ARGUMENT ...]`."""

import json
import sys
import time
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import rivals
from dolfinx import fem
from dolfinx.mesh import Mesh
from yardstick import (
    ALPHA,
    TIMES,
    check_against_series,
    distance,
    finished_mesh,
    in_turns,
    peak_gigabytes,
    problem_on,
    require,
    timed,
    unstructured_mesh,
)

import fracdolfinx as fd
from fracdolfinx.linalg.matrices import shifted
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.solver import discretize
from fracdolfinx.space.system import System

type Figures = dict[str, Any]

TIGHT = fd.Krylov(rtol=1e-11)
PULSE = fd.Table([0, 0.1], [1, 0], steps=True)
DEFAULT, LOOSE = fd.Krylov(), fd.Krylov(rtol=1e-6)
EARLY_TIMES = np.geomspace(1e-6, 1, 50)
# Changes to the benchmark's problem, with their method and times.
VARIANTS: dict[str, tuple[dict[str, Any], fd.Krylov, Any]] = {
    "plain": ({}, DEFAULT, TIMES),
    "high": ({"alpha": 0.9}, DEFAULT, TIMES),
    "early": ({"alpha": 0.95}, DEFAULT, EARLY_TIMES),
    "multigrid": ({"alpha": 0.95}, fd.Krylov(petsc_options={"pc_type": "gamg"}), EARLY_TIMES),
    "flow": ({"alpha": 0.8, "velocity": [10, 0]}, LOOSE, TIMES),
    "regions": ({"alpha": lambda x: np.where(x[0] < 0.5, 0.4, 0.8)}, LOOSE, TIMES),
    "pulse": ({"initial": 0, "boundary": fd.Dirichlet(PULSE)}, LOOSE, TIMES),
}


def evolution(dim: int, cells: int, rounds: int, family: str, *variants: str) -> Figures:
    """Whole evolutions, each between two Poisson solves. Only the last output is kept."""

    def run(mesh: Mesh, name: str) -> tuple[fd.Report, fem.Function]:
        changes, method, times = VARIANTS[name]
        outputs = fd.evolve(replace(problem_on(mesh), **changes), times, method=method)
        return outputs.report, deque(outputs, maxlen=1)[0][1]

    # A tight solve on the large mesh would take longer than all that is timed.
    small = finished_mesh(dim, 12 if dim == 3 else 32)
    errors = {name: _error(small, name) for name in variants}
    rivals.poisson(small, "gamg")
    mesh = unstructured_mesh(dim, cells) if family == "gmsh" else finished_mesh(dim, cells)
    before, (u, _) = timed(partial(rivals.poisson, mesh, "gamg"))
    check_against_series(u, cells, None)
    figures = {}
    for name in variants:
        pairs = []
        for _ in range(rounds):
            ours, (report, u) = timed(partial(run, mesh, name))
            after, _ = timed(partial(rivals.poisson, mesh, "gamg"))
            pairs.append((ours, (before + after) / 2))
            before = after
        if name == "plain":
            check_against_series(u, cells, TIMES[-1])
        require("The estimate", np.array(report.error_estimates).max(), VARIANTS[name][1].rtol)
        figures[name] = {
            "seconds": sorted(pairs, key=lambda pair: pair[0] / pair[1])[rounds // 2],
            "unknowns": u.x.array.size,
            "solver": report.linear_solver,
            "counts": report.counts,
            "error": errors[name],
            "gigabytes": peak_gigabytes(),
        }
    return figures


def _error(mesh: Mesh, name: str) -> float:
    changes, method, times = VARIANTS[name]
    problem = replace(problem_on(mesh), **changes)
    found, exact = (fd.solve(problem, times, method=m) for m in (method, TIGHT))
    return require("The evolution", max(map(distance, found, exact)), method.rtol)


def column(degree: int, count: int) -> Figures:
    """A pulse through a column of 200 cells, seen at its outlet. All that goes in comes out."""
    inlet, times = fd.Inflow(PULSE, on="xmin"), np.linspace(0, 4, count + 1)[1:]
    flow: Any = {"velocity": 1, "diffusivity": 0.02, "boundary": inlet}
    problem = fd.Problem(finished_mesh(1, 200), 1, 0, **flow)
    options: Any = {
        "space": fd.Galerkin(degree=degree),
        "observe": fd.Observation("out", flux="xmax"),
    }
    seconds, solution = timed(partial(fd.solve, problem, times, fields=False, **options), 9)
    require("The recovery", abs(solution.observations["out"].mean() * 4 / 0.1 - 1), 1e-3)
    return {"seconds": seconds}


def _stream(mesh: Mesh) -> fem.Function:
    """The evolution with no output kept but the last."""
    return deque(fd.evolve(problem_on(mesh), TIMES), maxlen=1)[0][1]


def memory(dim: int, cells: int) -> Figures:
    """Of the whole process, the mesh's making included."""
    check_against_series(_stream(finished_mesh(dim, cells)), cells, TIMES[-1])
    return {"gigabytes": peak_gigabytes()}


def growth(dim: int, few: int, many: int, rounds: int) -> Figures:
    small, large = finished_mesh(dim, few), finished_mesh(dim, many)
    check_against_series(_stream(small), few, TIMES[-1])
    return {"seconds": in_turns(partial(_stream, small), partial(_stream, large), rounds)}


def speed_up(dim: int, cells: int, rounds: int) -> Figures:
    """Rank 0 alone, while the others sleep; then all together."""
    comm, shared = MPI.COMM_WORLD, finished_mesh(dim, cells)
    own = finished_mesh(dim, cells, comm=MPI.COMM_SELF) if comm.rank == 0 else None
    check_against_series(_stream(shared), cells, TIMES[-1])

    def alone() -> None:
        if own:
            _stream(own)
        done = comm.Ibarrier()
        while not done.Test():
            time.sleep(0.005)

    return {"seconds": in_turns(alone, partial(_stream, shared), rounds)}


def by_hand(cells: int, name: str, digits: int) -> Figures:
    """A rival at the least effort that meets an error at all times. Both get the matrices."""
    rival, limit = rivals.BY_HAND[name], 10.0**-digits
    coarse, fine = (discretize(problem_on(finished_mesh(2, n)), None).system for n in (16, cells))

    def ours(system: System, rtol: float) -> Any:
        blocks = fd.Krylov(rtol).evolve(system, TIMES, fd.Report({}))
        return np.vstack([block.coefficients @ block.basis for block in blocks])

    def error(values: Any, exact: Any) -> float:
        return (np.linalg.norm(values - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()

    effort, exact = 4, ours(coarse, 1e-11)
    while error(rival(coarse, effort), exact) > 0.9 * limit:
        effort += 1 + effort // 12
    exact, _ = ours(fine, 1e-11), fine.initial
    theirs, values = timed(partial(rival, fine, effort))
    seconds, found = timed(partial(ours, fine, limit), 3)
    require("Krylov", error(found, exact), limit)
    reached = require(name, error(values, exact), 2 * limit)
    return {"seconds": [theirs, seconds], "effort": effort, "error": reached}


def peer(cells: int, most_steps: int) -> Figures:
    """pycaputo's better scheme, where it first reaches 1e-4 at t = 1 and at its least error."""
    problem = problem_on(finished_mesh(1, cells))
    matrices, (exact,) = discretize(problem, None), fd.solve(problem, 1, method=TIGHT)

    def run(steps: int, scheme: str, assisted: bool) -> tuple[float, float]:
        seconds, values = timed(
            lambda: rivals.pycaputo(matrices.system, steps, scheme, assisted=assisted)
        )
        return seconds, distance(matrices.function(values), exact)

    ladder = np.geomspace(50, most_steps, 15).astype(int).tolist()
    trials = {(n, scheme): run(n, scheme, True) for n in ladder for scheme in ("L1", "Trapezoidal")}
    choices = {
        "loose": min((key for key in trials if trials[key][1] <= 1e-4), key=lambda key: key[0]),
        "best": min(trials, key=lambda key: trials[key][1]),
    }

    def compare(steps: int, scheme: str) -> Figures:
        assisted, error = trials[steps, scheme]
        require("pycaputo", run(steps, scheme, False)[1], 2 * error)
        solve = partial(fd.solve, problem, TIMES, method=fd.Krylov(rtol=error))
        require("Krylov", distance(solve()[-1], exact), error)
        theirs, twenty = in_turns(
            partial(rivals.pycaputo, matrices.system, steps, scheme, assisted=False),
            lambda: [solve().times for _ in range(20)],
            3,
        )
        times = {"ours": twenty / 20, "theirs": theirs, "assisted": assisted}
        return {"scheme": scheme, "steps": steps, "error": error, **times}

    return {name: compare(*choice) for name, choice in choices.items()}


def own_methods(cells: int) -> Figures:
    """Each time method on the same problem, with its worst error over all the times."""
    problem = problem_on(finished_mesh(2, cells))
    exact, figures = fd.solve(problem, TIMES, method=TIGHT), {}
    for name, method, limit in [
        ("Krylov()", fd.Krylov(), 1e-8),
        ("Spectral()", fd.Spectral(), 1e-8),
        ("L1(2000)", fd.L1(2000), 0.1),
        ('L1(400, grading="optimal")', fd.L1(400, grading="optimal"), 1e-3),
        ("BDF(4, 2000)", fd.BDF(4, 2000), 1e-3),
    ]:
        seconds, solution = timed(partial(fd.solve, problem, TIMES, method=method))
        errors = list(map(distance, solution, exact))
        figures[name] = {
            "seconds": seconds,
            "worst": require(name, max(errors), limit),
            "last": errors[-1],
        }
    return figures


def l1_step(cells: int, steps: int) -> Figures:
    """A step, from the second half of a run; and the solve that it contains, on its own."""
    problem = problem_on(finished_mesh(2, cells))
    run = fd.evolve(problem, [0.5, 1], method=fd.L1(steps))
    next(run)
    seconds, (_, u) = timed(lambda: next(run))
    require("L1", distance(u, fd.solve(problem, 1)[0]), 0.5 / steps)
    system = discretize(problem, None).system
    solver = LinearSolver(shifted(system.stiffness, steps**ALPHA, system.mass), 2, steps)
    x, load = system.mass.createVecs()
    load.array[:] = system.initial_load
    bare, _ = timed(lambda: [solver.ksp.solve(load, x) for _ in range(50)], 3)
    return {"step": seconds / (steps / 2), "solve": bare / 50}


def long_run(steps: int) -> Figures:
    """The paper's L1 on h = 1/128, whose history must cost the same at every step."""
    problem = problem_on(finished_mesh(1, 128))
    (exact,) = fd.solve(problem, 1, method=TIGHT)
    seconds, (u,) = timed(lambda: fd.solve(problem, 1, method=fd.L1(steps)))
    error = require("L1", distance(u, exact), 0.5 / steps)
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "error": error}


def sweep(cells: int, orders: int) -> Figures:
    """α = 0.1, 0.2, … beside the highest alone, with all their fields and with one probe only."""
    problem, alphas = problem_on(finished_mesh(2, cells)), np.arange(1, orders + 1) / 10
    for alpha, solution in zip(alphas[::4], fd.sweep(problem, TIMES, alphas[::4]), strict=True):
        (exact,) = fd.solve(replace(problem, alpha=alpha), TIMES[0], method=TIGHT)
        require("The sweep", distance(solution[0], exact), 1e-8)

    def run(alphas: Any, fields: bool) -> None:
        probe = fd.Observation("u", point=[0.25, 0.5])
        deque(fd.sweep(problem, TIMES, alphas, observe=probe, fields=fields), maxlen=0)

    return {
        name: in_turns(partial(run, alphas, fields), partial(run, alphas[-1:], fields), 3)
        for name, fields in (("fields", True), ("a probe", False))
    }


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*(int(x) if x.isdigit() else x for x in sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
