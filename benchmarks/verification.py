"""What it costs to measure an error, beside the solves whose error it is."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

from mpi4py import MPI

from yardstick import require, timed

import fracdolfinx as fd

type Row = tuple[str, float, str]

L_SHAPE = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]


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


def study_on_an_l(cells: list[int]) -> Row:
    def problem_on(n: int) -> fd.Problem:
        return fd.Problem(fd.mesh.polygon(MPI.COMM_SELF, L_SHAPE, n), 0.5, lambda x: x[0] < 0.3)

    def solve(*arguments: Any, **options: Any) -> fd.Solution:
        seconds, solution = timed(lambda: fd.solve(*arguments, **options))
        references.append(seconds)
        return solution

    times, references = [0.01, 0.1, 1], list[float]()
    own = sum(timed(lambda p=p: fd.solve(p, times))[0] for p in map(problem_on, cells))  # type: ignore[misc]
    with mock.patch("fracdolfinx.verification.finer.solve", solve):
        seconds, study = timed(lambda: fd.analysis.converge(problem_on, cells, times))
    # The inner corner holds the rate in H¹ between 2/3 and 1.
    require("The rate's distance from 5/6", abs(study.rows[-1].h1_rate - 5 / 6), 1 / 6)
    details = (
        f"{seconds:.3g} s; solving took {own:.2g} s on the three meshes, and "
        f"{sum(references):.3g} s for the references, up to {study.reference.partition(': ')[2]}"
    )
    return "`converge` on an L over all its solves", seconds / (own + sum(references)), details


def rows() -> Iterator[Row]:
    yield against_the_series(100)
    yield study_on_an_l([8, 16, 32])


if __name__ == "__main__":
    for figure, value, details in rows():
        print(f"| {figure} | {value:.3g} | {details} |", flush=True)
