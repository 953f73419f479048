"""A program for version 0.1 that uses most of it. It prints its numbers as JSON."""

import dataclasses
import json

from mpi4py import MPI

import numpy as np

import fracdolfinx as fd

comm, found = MPI.COMM_WORLD, {}
mesh = fd.mesh.square(comm, 8)
problem = fd.Problem(
    mesh,
    alpha=0.5,
    initial=[lambda x: x[0] < 0.5, fd.Points([[0.7, 0.5]], [0.1])],
    source=fd.Separable(np.sin, 1),
    diffusivity=2,
    boundary=[fd.Robin(5), fd.Dirichlet(1, on=lambda x: np.isclose(x[0], 0))],
)
methods = [None, fd.Krylov(1e-9), fd.Spectral(), fd.L1(40, grading="optimal"), fd.BDF(2, 40)]
for number, method in enumerate(methods):
    solution = fd.solve(problem, [0, 0.1, 1], space=fd.LumpedMass(), method=method)
    probes = fd.analysis.Probes(solution[0].function_space, [[0.3, 0.4]])
    found[f"method {number}"] = [[fd.analysis.l2_norm(u), *probes(u)] for u in solution]
found["attributes"] = [*solution.times, *problem.orders, solution.report.counts["steps"]]

line = fd.Problem(fd.mesh.interval(comm, 16), {1: 1, 0.5: 2}, 1, boundary=fd.Dirichlet(0))
cubic = dataclasses.replace(line, source=fd.Nonlinear(lambda u, x, t: u - u**3))
found["nonlinear"] = [fd.analysis.integral(u) for _, u in fd.evolve(cubic, 1, method=fd.L1(20))]
found["sweep"] = [fd.analysis.h1_seminorm(s[0]) for s in fd.sweep(line, [0.1], [0.3, 0.9])]
found["eigenvalues"] = fd.eigenpairs(line, 3)[0].tolist()
found["special"] = fd.mittag_leffler(np.array([-1, -30.0]), 0.6).tolist()

line = dataclasses.replace(line, alpha=0.6, diffusivity=0.5)
times, points = np.geomspace(0.01, 1, 8), [[0.25], [0.5]]
solution = fd.solve(line, times)
values = [fd.analysis.Probes(u.function_space, points)(u) for u in solution]
result = fd.analysis.fit(dataclasses.replace(line, alpha=0.8, diffusivity=1), points, times, values)
found["fit"] = [result.alpha, result.diffusivity_scale]
if comm.rank == 0:
    print(json.dumps(found))
