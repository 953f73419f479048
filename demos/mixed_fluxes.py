"""Subdiffusion by Raviart–Thomas fluxes: q + ∇u = 0 and ∂ₜᵅu + ∇·q = 0, with u = 0 outside.

The flux has no memory, so it is algebraic. The start sin πx sin πy decays by E_α(−2π²tᵅ).
"""

from mpi4py import MPI

import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import FacetNormal, TestFunctions, div, dot, ds, dx, split

import fracdolfinx as fd

alpha, square = 0.5, fd.mesh.square(MPI.COMM_WORLD, 12)
parts = [element("RT", "triangle", 3), element("DG", "triangle", 2)]
W = fem.functionspace(square, mixed_element(parts))
w = fem.Function(W)
w.sub(1).interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
(q, u), (r, v) = split(w), TestFunctions(W)

F = (dot(q, r) - u * div(r) + (fd.Caputo(u, alpha) + div(q)) * v) * dx
observe = {"amount": u * dx, "outflow": dot(q, FacetNormal(square)) * ds}
times = np.geomspace(1e-3, 10, 5)
solution = fd.solve(fd.WeakForm(F, w), times, observe=observe)

decay = fd.mittag_leffler(-2 * np.pi**2 * times**alpha, alpha)
exact = {"amount": 4 / np.pi**2 * decay, "outflow": 8 * decay}
error = max(np.abs(solution.observations[name] / exact[name] - 1).max() for name in exact)
if square.comm.rank == 0:
    print(solution, f"Largest relative error: {error:.1e}", sep="\n")
