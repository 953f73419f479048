"""What fracdolfinx is timed against: a Poisson solve, three methods by hand, and pycaputo."""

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
from scipy.interpolate import CubicSpline
from scipy.special import binom, gamma
from yardstick import ALPHA, TIMES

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


def _factorised(matrix: Any) -> Callable[[Floats], Floats]:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve


def contour_integral(system: System, nodes: int) -> Floats:
    """U at `TIMES` from one hyperbola for all of them (Weideman and Trefethen, 2007)."""
    mass, stiffness, span = as_scipy(system.mass), as_scipy(system.stiffness), TIMES[-1] / TIMES[0]
    tilts = np.linspace(np.pi / 4, np.pi / 2, 200)[1:-1]
    slack = 4 * tilts - np.pi
    reach = np.arccosh(((np.pi - 2 * tilts) * span + slack) / (slack * np.sin(tilts)))
    best = np.argmax((np.pi - 2 * tilts) / reach)
    step, scale = reach[best] / nodes, np.pi * slack[best] * nodes / reach[best] / TIMES[-1]
    phases = 1j * step * (np.arange(nodes) + 0.5) - tilts[best]
    points, weights = scale * (1 + np.sin(phases)), scale * step / np.pi * np.cos(phases)
    load = system.initial_load
    solved = [_factorised(z**ALPHA * mass + stiffness)(z ** (ALPHA - 1) * load) for z in points]
    return (np.exp(np.outer(TIMES, points)) * weights @ np.array(solved)).real


def corrected_bdf2(system: System, steps: int) -> Floats:
    """U at `TIMES` by convolution quadrature (Jin, Li and Zhou, 2017), and cubic interpolation.

    Uniform steps cannot span decades, so each sixth of the times has a run of its own.
    """
    mass, stiffness, start = as_scipy(system.mass), as_scipy(system.stiffness), system.initial
    lags, load, outputs = np.arange(steps + 1), -(stiffness @ start), []
    first = binom(ALPHA, lags) * (-1.0) ** lags
    symbol = np.convolve(first, first / 3.0**lags)[: steps + 1] * 1.5**ALPHA
    for times in np.array_split(TIMES, 6):
        weights = symbol[::-1] * (steps / times[-1]) ** ALPHA
        solve, changes = (
            _factorised(weights[-1] * mass + stiffness),
            np.zeros((steps + 1, len(start))),
        )
        for n in lags[1:]:
            history = weights[-n - 1 : -1] @ changes[:n]
            changes[n] = solve((1.5 if n == 1 else 1) * load - mass @ history)
        outputs.append(CubicSpline(lags * times[-1] / steps, np.eye(steps + 1))(times) @ changes)
    return start + np.vstack(outputs)


def graded_l1(system: System, steps: int) -> Floats:
    """U at `TIMES` by L1 with a sum of exponentials for the history (Jiang and others, 2017).

    The step is quadrupled after every `steps`, so that one factorisation serves many.
    """
    mass, stiffness, values = as_scipy(system.mass), as_scipy(system.stiffness), system.initial
    width, t, outputs = TIMES[0] / steps / 4**4, 0.0, list[Floats]()
    rates = np.exp(np.arange(-6, np.log(15 / width), 0.8))
    weights = 0.8 * rates**ALPHA
    # The slower exponentials are as good as one.
    slower = np.exp(-6 - 0.8 * np.arange(1, 70))
    rates = np.append(rates, (slower ** (1 + ALPHA)).sum() / (slower**ALPHA).sum())
    weights = np.append(weights, 0.8 * (slower**ALPHA).sum()) * np.sin(np.pi * ALPHA) / np.pi
    history = np.zeros((len(rates), len(values)))
    while True:
        scale = width**-ALPHA / gamma(2 - ALPHA)
        solve, decay = _factorised(scale * mass + stiffness), np.exp(-rates * width)
        gain = -np.expm1(-rates * width) / (rates * width)
        for _ in range(steps):
            change = solve(mass @ (scale * values - weights * decay @ history)) - values
            history *= decay[:, None]
            history = scipy.linalg.blas.dger(1, change, gain, a=history.T, overwrite_a=True).T
            while TIMES[len(outputs)] <= t + width:
                outputs.append(values + change * (TIMES[len(outputs)] - t) / width)
                if len(outputs) == len(TIMES):
                    return np.array(outputs)
            values, t = values + change, t + width
        width *= 4


BY_HAND = {"contour": contour_integral, "bdf2": corrected_bdf2, "l1": graded_l1}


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
