"""The fractional Burgers equation ∂ₜᵅu + u u′ − ν u″ = f, with a manufactured solution.

That is u = (1 + tᵅ) cos 3x, which starts as roughly in time as solutions of such equations do.
"""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, cos, dx

import fracdolfinx as fd

alpha, viscosity, line = 0.6, 0.1, fd.mesh.interval(MPI.COMM_WORLD, 24)
V = fem.functionspace(line, ("Lagrange", 3))
u, v, (x,), t = fem.Function(V), TestFunction(V), SpatialCoordinate(line), fd.Time(line)
u.interpolate(lambda x: np.cos(3 * x[0]))

known = (1 + t**alpha) * cos(3 * x)
f = math.gamma(1 + alpha) * cos(3 * x) + known * known.dx(0) - viscosity * known.dx(0).dx(0)
F = ((fd.Caputo(u, alpha) + u * u.dx(0) - f) * v + viscosity * u.dx(0) * v.dx(0)) * dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
solution = fd.solve(fd.WeakForm(F, u, [fd.dirichletbc(known, ends, V)]), [0.01, 0.3, 2])

values = solution.profile()
error = np.abs(values["u"] - (1 + values["t"] ** alpha) * np.cos(3 * values["x"])).max()
if line.comm.rank == 0:
    print(solution, f"Largest error: {error:.1e}", sep="\n")
