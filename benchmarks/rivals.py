"""What fracdolfinx is timed against: a Poisson solve, L1 written by hand, and pycaputo."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh, exterior_facet_indices
from petsc4py import PETSc
from scipy.special import gamma
from yardstick import ALPHA

from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

POISSON_SOLVERS: dict[str, dict[str, Any]] = {
    "gamg": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def poisson(mesh: Mesh, solver: str) -> tuple[fem.Function, int]:
    """−Δu = 1 as DOLFINx's own demo would solve it, and the iterations taken."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    facets = exterior_facet_indices(mesh.topology)
    dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, dofs, space)],
        petsc_options_prefix="poisson_",
        petsc_options={**POISSON_SOLVERS[solver], "ksp_error_if_not_converged": True},
    )
    return problem.solve(), problem.solver.getIterationNumber()


def as_scipy(matrix: PETSc.Mat) -> Any:
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1])


def l1_by_hand(system: System, steps: int) -> Floats:
    """U(1) by uniform L1: one factorisation, and the whole history as one product a step."""
    mass, stiffness = as_scipy(system.mass), as_scipy(system.stiffness)
    scale = steps**ALPHA / gamma(2 - ALPHA)
    factors = scipy.sparse.linalg.splu((scale * mass + stiffness).tocsc(), "MMD_AT_PLUS_A")
    weights = np.diff(np.arange(steps + 1) ** (1 - ALPHA))[::-1].copy()
    values, increments = system.initial, np.empty((steps, system.size))
    for step in range(steps):
        history = weights[-step - 1 : -1] @ increments[:step]
        values, before = factors.solve(scale * (mass @ (values - history))), values
        increments[step] = values - before
    return values


def pycaputo(system: System, steps: int, scheme: str, *, assisted: bool) -> Floats:
    """U(1) by pycaputo on a graded grid, with the Jacobian given.

    Args:
        assisted: Replace its root finder by a banded solve, as its documentation suggests.
    """
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    mass, stiffness = as_scipy(system.mass), as_scipy(system.stiffness)
    operator = -np.linalg.solve(mass.toarray(), stiffness.toarray())
    bands = [np.array([np.append(0, a.diagonal(1)), a.diagonal()]) for a in (mass, stiffness)]

    def solve(_: Any, t: float, guess: Floats, c: Floats, r: Floats) -> Floats:
        return scipy.linalg.solveh_banded(bands[0] + c[0] * bands[1], mass @ r)

    kind: Callable[..., Any] = getattr(caputo, scheme)
    if assisted:
        kind = type(scheme, (getattr(caputo, scheme),), {"solve": solve})
    control = make_graded_controller(0, 1, nsteps=steps, r=(2 - ALPHA) / ALPHA)
    method = kind(
        ds=(CaputoDerivative(ALPHA),) * system.size,
        control=control,
        source=lambda t, y: operator @ y,
        source_jac=lambda t, y: operator,
        y0=(system.initial,),
    )
    *_, last = evolve(method, dtinit=control.dtinit)
    return last.y
