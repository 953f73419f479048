"""The time method that the manual of version 0.1 told users to copy."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

import fracdolfinx as fd
from fracdolfinx.linalg import multiply, shifted
from fracdolfinx.linear_solver import LinearSolver
from fracdolfinx.methods.base import TimeMethod


@dataclass(frozen=True)
class Euler(TimeMethod):
    name = "euler"

    def _obstacle(self, system, times):
        if system.orders != {1: 1} or system.stiffness_at or system.load_at or system.nonlinear:
            return "Euler treats only the heat equation with constant coefficients. Use L1."

    def _evolve(self, system, times, report):
        values = system.initial
        for t, step in zip(times, np.diff(times, prepend=0), strict=True):
            solver = LinearSolver(shifted(system.stiffness, 1 / step, system.mass), system.dim)
            values = solver.solve(multiply(system.mass, values) / step + system.load(t))
            report.error_estimates.append(None)
            yield values


problem = fd.Problem(fd.mesh.interval(MPI.COMM_WORLD, 16), 1, 1)
times = np.linspace(0.001, 0.1, 100)
ours, exact = fd.solve(problem, times, method=Euler())[-1], fd.solve(problem, times)[-1]
assert abs(fd.analysis.integral(ours) / fd.analysis.integral(exact) - 1) < 0.01
