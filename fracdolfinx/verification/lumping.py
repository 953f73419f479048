"""The size of the quadrature error operator, which decides the lumped scheme's order."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import as_vec, multiply
from fracdolfinx.linalg.options import configured
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.mesh.geometry.cells import is_simplicial
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import Galerkin, LumpedMass
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError


def quadrature_error_norm(domain: Mesh | MeshData) -> float:
    """‖Q_h‖ = max ‖Q_h χ‖/‖χ‖ in L², to three digits, for −Δ with u = 0 on the boundary.

    Q_h = K⁻¹(D − M). Lumping keeps second order for rough data if ‖Q_h‖ ≤ Ch² as the mesh is
    refined. Defined for P1 simplices. Collective.
    """
    from slepc4py import SLEPc

    problem = Problem(domain, alpha=1, initial=0)
    if not is_simplicial(problem.mesh):
        raise InputError(
            "Q_h is defined for P1 simplices only. Use straight intervals, triangles or tetrahedra."
        )
    galerkin = Discretization(problem, Galerkin())
    system, lumped = galerkin.system, Discretization(problem, LumpedMass()).system.mass
    if system.pure_neumann:
        raise InputError("Q_h needs a boundary on which u = 0, but this mesh is closed.")
    if not system.size:
        return 0.0
    poisson = LinearSolver(system.stiffness, system.dim, solves=100)

    def defect(values: Floats) -> Floats:
        return multiply(lumped, values) - multiply(system.mass, values)

    def normal(values: Floats) -> Floats:
        """QᵀMQ χ, whose largest eigenvalue against M is ‖Q_h‖²."""
        image = poisson.solve(defect(values), rtol=1e-8)
        return defect(poisson.solve(multiply(system.mass, image), rtol=1e-8))

    # The start follows the nodes' places, so that the digits do not depend on the partition.
    x = galerkin.unknown_positions()
    extent = problem.mesh.comm.allreduce(x.sum(axis=0)), system.size
    x = x - extent[0] / extent[1]
    x /= math.sqrt(problem.mesh.comm.allreduce(np.sum(x**2)) / system.size) or 1
    start = np.cos(12345.678 * np.sum((x + np.array([0.3, 0.5, 0.7])) ** 2, axis=1))

    shell = PETSc.Mat().createPython(system.mass.getSizes(), _Shell(normal), comm=system.mass.comm)
    shell.setUp()
    solver = SLEPc.EPS().create(system.comm)
    solver.setOperators(shell, system.mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setInitialSpace(as_vec(system.mass, start))
    mass_solves = {"st_ksp_type": "cg", "st_pc_type": "jacobi", "st_ksp_rtol": 1e-10}
    with configured(solver, {"eps_tol": 1e-3, "eps_max_it": 200, "eps_ncv": 20, **mass_solves}):
        solver.solve()
    largest = solver.getEigenvalue(0).real if solver.getConverged() else None
    for used in (solver, shell, poisson):
        used.destroy()
    if largest is None:
        raise SolveError("SLEPc did not find the norm of Q_h. Check the mesh's quality.")
    return math.sqrt(largest)


class _Shell:
    """A PETSc matrix that is known by its action."""

    def __init__(self, action: Callable[[Floats], Floats]) -> None:
        self._action = action

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r.copy())
