"""A fractional Kelvin–Voigt beam creeps under a bending moment: σ = Cε + τᵅ ∂ₜᵅ(Cε).

Its tip sinks by the elastic deflection times 1 − E_α(−(t/τ)ᵅ).
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, Measure, SpatialCoordinate, TestFunction, div, dx, grad, inner, sym

import fracdolfinx as fd

alpha, tau, young, poisson, length = 0.4, 2.0, 100.0, 0.3, 5.0
# One half of the beam, which is symmetric about y = 0.
beam = fd.mesh.cube(MPI.COMM_WORLD, [6, 1, 2], bounds=[[0, length], [0, 0.5], [-0.5, 0.5]])
V = fem.functionspace(beam, ("Lagrange", 2, (3,)))
u, v, x = fem.Function(V), TestFunction(V), SpatialCoordinate(beam)
tip = mesh.locate_entities_boundary(beam, 2, lambda x: np.isclose(x[0], length))
ds = Measure("ds", subdomain_data=mesh.meshtags(beam, 2, tip, 1))

stress = young / (1 + poisson) * (sym(grad(u)) + poisson / (1 - 2 * poisson) * div(u) * Identity(3))
F = inner(stress + tau**alpha * fd.Caputo(stress, alpha), grad(v)) * dx - x[2] * v[0] * ds(1)
supports = [
    (2, lambda x: x[0] < 1e-9),
    (2, lambda x: x[1] < 1e-9),
    (0, lambda x: abs(x).sum(0) < 1e-9),
]
bcs = []
for axis, (dim, where) in enumerate(supports):
    entities = mesh.locate_entities_boundary(beam, dim, where)
    beam.topology.create_connectivity(dim, 3)
    bcs.append(
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), dim, entities), V.sub(axis))
    )

times = np.geomspace(0.01, 1000, 6)
solution = fd.solve(fd.WeakForm(F, u, bcs), times, observe={"tip": 2 * u[2] * ds(1)})
exact = -(length**2) / (2 * young) * (1 - fd.mittag_leffler(-((times / tau) ** alpha), alpha))
error = np.abs(solution.observations["tip"] / exact - 1).max()
fd.io.write_fields(solution, "results/creep/u.pvd")
if beam.comm.rank == 0:
    print(solution, f"Largest relative error of the tip's deflection: {error:.1e}", sep="\n")
