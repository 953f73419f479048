"""What it costs to know an error, and to meet a tolerance."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from yardstick import finished_mesh, in_turns, problem_on, require, timed

import fracdolfinx as fd

type Row = tuple[str, float, str]

CASES = Path(__file__).parents[1] / "tests/accuracy/cases"


def against_the_series(cells: int) -> Row:
    def measure(n: int) -> tuple[float, float, float]:
        problem = fd.Problem(fd.mesh.cube(MPI.COMM_SELF, n), 0.5, lambda x: x[0] < 0.5)
        solve, (u,) = timed(lambda: fd.solve(problem, [0.01]))
        exact = fd.analysis.ExactSolution
        seconds, errors = timed(lambda: fd.analysis.error_norms(u, exact(problem), 0.01))
        return solve, seconds, errors.l2 * n**2

    # The small mesh is integrated cell by cell, and the error falls like h².
    (*_, expected), (solve, seconds, found) = measure(20), measure(cells)
    require("The error over h²", abs(found / expected - 1), 0.05)
    details = f"{seconds:.3g} s with the series' set-up; the solve {solve:.3g} s"
    return f"The error against the series over the solve, {cells}³", seconds / solve, details


def cost_of_the_estimate(dim: int, cells: int) -> Row:
    problem, times = problem_on(finished_mesh(dim, cells, comm=MPI.COMM_SELF)), [0.005, 0.01, 1]
    spot = fd.Observation("spot", point=[0.3] * dim)

    def solve(space_error: bool) -> fd.Solution:
        return fd.solve(problem, times, observe=spot, space_error=space_error)

    (exact,) = fd.analysis.ExactSolution(problem).at(times[-1], 1e-3)(np.full((3, 1), 0.3))
    solution = solve(True)
    ratio = solution.observation_errors["spot"][-1] / abs(solution.observations["spot"][-1] - exact)
    require("The estimate's logarithm over the error's", abs(np.log(ratio)), np.log(3))
    both, alone = in_turns(lambda: solve(True), lambda: solve(False), 3)
    # From Python the estimate repeats the solve, which a run does not.
    details = f"the solve {alone:.2g} s; the estimate is {ratio:.2g} times the error"
    return f"The estimate over its solve, {cells}{'²³'[dim - 2]} cells", both / alone - 2, details


def solved(name: str, *sets: str, tolerance: float | None = None) -> tuple[float, float]:
    """The seconds for a case, and its largest error as a share of an observation's size."""
    case = fd.io.read_case(MPI.COMM_SELF, CASES / f"{name}.toml", sets)
    options: dict[str, Any] = {"tolerance": tolerance} if tolerance else {"space": case.space}
    problem, observe = case.problem, case.observations
    seconds, solution = timed(
        lambda: fd.solve(problem, case.times, observe=observe, fields=False, **options)
    )
    true = json.loads((CASES / f"{name}.json").read_text())["observations"]
    errors = (np.abs(solution.observations[k] - v).max() / np.abs(v).max() for k, v in true.items())
    return seconds, max(errors)


def against_uniform_meshes(name: str, cells: dict[int, int], order: float) -> Row:
    """Uniform meshes stay far from 1e-4, so the time of the best is extrapolated.

    Its error falls like h to the `order` of the singularity. Its time is taken to grow only like
    the number of cells, so the ratio is an upper bound.
    """
    solved(name, tolerance=1e-1)  # compiles the forms
    seconds, error = solved(name, tolerance=1e-4)
    require(name, error, 1e-4)
    found = []
    for degree, count in cells.items():
        solved(name, f"space.degree={degree}")
        time, reached = solved(name, f"space.degree={degree}", f"mesh.cells={count}")
        found.append((time * (reached / 1e-4) ** (2 / order), degree, time, reached))
    needed, degree, time, reached = min(found)
    details = (
        f"{seconds:.2g} s; the best uniform is degree {degree}, with {reached:.1e} in {time:.2g} s"
    )
    return f"`{name}` to 1e-4 over the best uniform mesh", seconds / needed, details


def own_tolerances() -> Iterator[Row]:
    for path in sorted(CASES.glob("*.toml")):
        tolerance = fd.io.read_case(MPI.COMM_SELF, path).tolerance
        assert tolerance is not None
        seconds, error = solved(path.stem, tolerance=tolerance)
        share = require(path.stem, error, tolerance) / tolerance
        yield f"`{path.stem}`: the error over its tolerance", share, f"{seconds:.2g} s"


def rows() -> Iterator[Row]:
    warnings.filterwarnings("ignore", ".*The mesh, or a fixed step, is too coarse")
    yield cost_of_the_estimate(2, 64)
    yield cost_of_the_estimate(3, 16)
    yield against_uniform_meshes("corner", {1: 128, 3: 64, 6: 32}, 4 / 3)
    yield against_uniform_meshes("electrode", {1: 160, 3: 60, 6: 20}, 1)
    yield from own_tolerances()
    yield against_the_series(100)


if __name__ == "__main__":
    for figure, value, details in rows():
        print(f"| {figure} | {value:.3g} | {details} |", flush=True)
