"""The measurements. Each runs in a process of its own: `python jobs.py NAME [NUMBER ...]`."""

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
)

import fracdolfinx as fd
from fracdolfinx.linalg.matrices import shifted
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.solver import discretize

type Figures = dict[str, Any]

TIGHT = fd.Krylov(rtol=1e-11)
# MUMPS would take many minutes and gigabytes on larger cubes; on the smaller it is far behind.
MOST_CELLS_FOR_MUMPS = {2: 1024, 3: 48}


def evolution(dim: int, cells: int, rounds: int, perturbed: int = 0) -> Figures:
    """The whole evolution beside one Poisson solve."""
    mesh = finished_mesh(dim, cells, "perturbed" if perturbed else "uniform")
    solution = fd.solve(problem_on(mesh), TIMES)
    check_against_series(solution[-1], cells, TIMES[-1])
    tight = fd.evolve(problem_on(mesh), TIMES[::7], method=TIGHT)
    errors = [distance(u, exact) for u, (_, exact) in zip(solution[::7], tight, strict=True)]
    report, (u, iterations) = solution.report, rivals.poisson(mesh, "gamg")
    check_against_series(u, cells, None)
    del solution
    ours, gamg = in_turns(
        lambda: fd.solve(problem_on(mesh), TIMES), partial(rivals.poisson, mesh, "gamg"), rounds
    )
    theirs = {"gamg": gamg}
    if cells <= MOST_CELLS_FOR_MUMPS[dim]:
        theirs["mumps"], (u, _) = timed(partial(rivals.poisson, mesh, "mumps"))
        check_against_series(u, cells, None)
    return {
        "seconds": ours,
        "poisson": theirs,
        "poisson_iterations": iterations,
        "solver": report.linear_solver,
        "counts": report.counts,
        "error": require("The evolution", max(errors), 1e-8),
    }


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


def by_hand(cells: int) -> Figures:
    """Uniform L1 with the whole history, to 1e-4 at t = 1 alone; earlier it is far worse."""
    coarse = discretize(problem_on(finished_mesh(2, 16)), None)
    trial = distance(
        coarse.function(rivals.l1_by_hand(coarse.system, 500)), fd.solve(coarse.problem, 1)[0]
    )
    steps = int(1.02 * 500 * trial / 1e-4)  # by its first order
    problem = problem_on(finished_mesh(2, cells))
    ours, solution = timed(lambda: fd.solve(problem, TIMES), 5)
    matrices = discretize(problem, None)
    theirs, values = timed(lambda: rivals.l1_by_hand(matrices.system, steps))
    error = require("L1 by hand", distance(matrices.function(values), solution[-1]), 1e-4)
    return {"ours": ours, "theirs": theirs, "steps": steps, "error": error}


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
    """α = 0.1, 0.2, … beside α = 0.5 alone. `fd.sweep` does all but the outputs at once."""
    problem, alphas = problem_on(finished_mesh(2, cells)), np.arange(1, orders + 1) / 10
    for alpha, solution in zip(alphas, fd.sweep(problem, TIMES, alphas), strict=True):
        (exact,) = fd.solve(replace(problem, alpha=alpha), TIMES[0], method=TIGHT)
        require("The sweep", distance(solution[0], exact), 1e-8)
    run = partial(fd.sweep, problem, TIMES)
    return {
        first: in_turns(partial(run, alphas), partial(run, [float(first)]), 5)
        for first in dict.fromkeys([str(alphas[-1]), str(ALPHA)])
    }


def fit(cells: int) -> Figures:
    """A fit from a far-off guess, beside one solve at the true values."""
    problem, probes = problem_on(finished_mesh(2, cells)), [[0.25, 0.5], [0.5, 0.25], [0.8, 0.7]]
    read = fd.analysis.Probes(discretize(problem, None).function_space, probes)
    readings = np.array([read(u) for _, u in fd.evolve(problem, TIMES, method=TIGHT)])
    guess = replace(problem, alpha=0.85, diffusivity=0.1)
    run = partial(fd.analysis.fit, guess, probes, TIMES, readings)
    result = run()
    require("The fit", max(abs(result.alpha - ALPHA), abs(result.diffusivity_scale / 10 - 1)), 1e-6)
    found = replace(problem, alpha=result.alpha, diffusivity=result.diffusivity_scale / 10)
    again = np.array([read(u) for _, u in fd.evolve(found, TIMES, method=TIGHT)])
    error = require("The fitted values", np.abs(result.fitted / again - 1).max(), 1e-7)
    return {"seconds": in_turns(run, partial(fd.solve, problem, TIMES), 5), "error": error}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*map(int, sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
