"""Whether steps are short enough for a solution that a negative reaction makes grow."""

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import shifted
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.space.system import System


def follows_growth(system: System, size: float) -> bool:
    """Whether no mode grows by more than e^½ in a step. One that does can even change its sign."""
    shift = min(float(term.memory.symbol(0.5 / size)) for term in system.terms)
    return shift + system.lower_bound > 0 or (system.symmetric and _is_definite(system, shift))


def _is_definite(system: System, shift: float) -> bool:
    """Whether K + σM is positive definite. If not, CG meets negative curvature before it ends."""
    safe = shifted(system.stiffness, -2 * system.lower_bound, system.mass)
    solver = LinearSolver(safe, system.dim)
    ksp = PETSc.KSP().create(system.mass.comm)
    ksp.setType("cg")
    ksp.setPC(solver.ksp.getPC())
    ksp.setOperators(shifted(system.stiffness, shift, system.mass), safe)
    ksp.setTolerances(rtol=1e-10)
    x, load = safe.createVecs()
    load.array_w[:] = np.random.default_rng(system.comm.rank).random(len(system.initial_load))
    ksp.solve(load, x)
    definite = ksp.getConvergedReason() > 0 and x.dot(load) > 0
    ksp.destroy()
    solver.destroy()
    return definite
