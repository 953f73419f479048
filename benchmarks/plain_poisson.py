"""The yardstick of the command: mesh a square, solve −Δu = 1 and write u, in plain DOLFINx."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

cells, path = int(sys.argv[1]), sys.argv[2]
square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
square.topology.create_connectivity(1, 2)
space = fem.functionspace(square, ("Lagrange", 1))
fixed = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
problem = LinearProblem(
    ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, fixed, space)],
    petsc_options_prefix="poisson_",
    petsc_options={**options, "ksp_error_if_not_converged": True},
)
with io.XDMFFile(square.comm, path, "w") as file:
    file.write_mesh(square)
    file.write_function(problem.solve())
