"""Work against precision for the adaptive method and graded L1, and the cost of many pulses.

It prints rows of a table, and draws work_precision.png in the current folder.
"""

import argparse
import math
import time
from typing import Any

from mpi4py import MPI

import numpy as np

import fracdolfinx as fd
from fracdolfinx.plotting.figures import new_figure

TIMES, TARGET = [0.25, 1.0], 1e-6
GRADINGS = (1.5, 2, 2.5, 3)

type Point = tuple[float, float]


def front(cells: int) -> fd.Problem:
    """A Fisher front that spreads from one half of the square."""
    return fd.Problem(
        fd.mesh.square(MPI.COMM_SELF, cells),
        alpha=0.5,
        initial=lambda x: x[0] < 0.5,
        diffusivity=0.05,
        source=fd.Nonlinear(lambda u, x, t: 4 * u * (1 - u)),
    )


def timed(
    problem: fd.Problem, times: list[float], method: fd.TimeMethod, **options: Any
) -> tuple[fd.Solution, float]:
    start = time.process_time()
    solution = fd.solve(problem, times, method=method, **options)
    return solution, time.process_time() - start


def work_and_error(problem: fd.Problem, method: fd.TimeMethod, reference: fd.Solution) -> Point:
    """Processor seconds, and the largest relative L² error at the outputs."""
    solution, seconds = timed(problem, TIMES, method)
    errors = []
    for u, right in zip(solution, reference, strict=True):
        u.x.array[:] -= right.x.array
        errors.append(fd.analysis.l2_norm(u) / fd.analysis.l2_norm(right))
    return seconds, max(errors)


def best_grading() -> float:
    """The best of L1's gradings, on a coarse mesh."""
    problem = front(8)
    reference = fd.solve(problem, TIMES, method=fd.Adaptive(1e-8))
    return min(GRADINGS, key=lambda r: work_and_error(problem, fd.L1(800, grading=r), reference)[1])


def work_precision(cells: int) -> None:
    grading, problem = best_grading(), front(cells)
    reference = fd.solve(problem, TIMES, method=fd.Adaptive(1e-7, degree=7))
    adaptive: list[Point] = []
    for rtol in (1e-3, 1e-4, 1e-5, 3e-6, 1e-6):
        if not adaptive or adaptive[-1][1] > TARGET:
            adaptive.append(work_and_error(problem, fd.Adaptive(rtol), reference))
    l1: list[Point] = []
    steps = 25
    while len(l1) < 2 or l1[-1][1] > TARGET:
        steps *= 2
        l1.append(work_and_error(problem, fd.L1(steps, grading=grading), reference))
    # L1 has order 2 − α. That it converges to the reference at this rate also checks the reference.
    order = math.log2(l1[-2][1] / l1[-1][1])
    if abs(order - 1.5) > 0.25:
        raise SystemExit(f"L1 approaches the adaptive solution with order {order:.2f}, not 1.5.")
    factor = (l1[-1][1] / TARGET) ** (1 / max(order, 1.5))
    # The time is taken as linear in the steps, through the last two runs.
    rival = l1[-1][0] + 2 * (factor - 1) * (l1[-1][0] - l1[-2][0])
    seconds, error = adaptive[-1]
    if error > TARGET:
        raise SystemExit(f"The adaptive method is off by {error:.1e} at rtol = 1e-6.")
    print(
        f"| Graded L1 over adaptive steps at an error of 1e-6, nonlinear, {cells}² "
        f"| {rival / seconds:.3g} | {seconds:.3g} s for {error:.0e}; L1 with "
        f"r = {grading:g} takes {rival:.3g} s for {factor * steps:,.0f} steps, interpolated |"
    )
    draw({"Adaptive": adaptive, f"L1, grading {grading:g}": l1}, cells)


def draw(curves: dict[str, list[Point]], cells: int) -> None:
    figure = new_figure()
    axes = figure.subplots()
    for label, points in curves.items():
        axes.loglog(*np.array(points).T, "o-", label=label)
    axes.axhline(TARGET, color="0.5", lw=1, ls="--")
    axes.set(xlabel="processor seconds", ylabel="relative $L^2$ error in time")
    axes.set_title(f"A Fisher front with α = 0.5 on {cells}² cells")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig("work_precision.png", dpi=110)


def pulses(count: int) -> float:
    """Processor seconds for a train of pulses into an insulated interval."""
    edges = np.arange(count)[:, None] + [0, 0.1]
    train = fd.Table(edges.ravel(), [10, 0] * count, steps=True)
    mesh, boundary = fd.mesh.interval(MPI.COMM_SELF, 32), fd.Neumann(fd.Separable(train, 0.5))
    amount = fd.Observation("amount", integral=True)
    problem = fd.Problem(mesh, 0.5, 0, boundary=boundary)
    solution, seconds = timed(problem, [count], fd.Adaptive(), observe=amount)
    # The amount is the half integral of the inflow.
    right = -10 * np.diff(np.sqrt(count - edges)).sum() / math.gamma(1.5)
    if (error := abs(solution.observations["amount"][0] / right - 1)) > 1e-5:
        raise SystemExit(f"After {count} pulses the amount is off by {error:.1e}.")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128)
    work_precision(parser.parse_args().cells)
    few, many = pulses(100), pulses(400)
    print(f"| 400 pulses over 100, adaptive steps | {many / few:.3g} | {few:.3g} s, {many:.3g} s |")


if __name__ == "__main__":
    main()
