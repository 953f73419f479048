"""U at t = 0, and across a jump in the data: the amounts stay, and the rest follows at once.

That is the transformed equation for s → ∞. An instant ε stands for 1/p(s), so that (M + εK) U = b +
εF also settles the components that have no memory. Where M is definite, ε is zero.
"""

from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import combination, euclidean_norm, multiply
from fracdolfinx.linalg.solvers import LinearSolver, solve_mass
from fracdolfinx.support.arrays import Floats

if TYPE_CHECKING:
    from fracdolfinx.space.system import System

_INSTANT = 1e-12  # the share by which K may change even the fastest mode in an instant
_MOST_NEWTON_STEPS = 20
_DAMPINGS = 0.5 ** np.arange(6)
_CONVERGED = 1e-7  # of U: an update so small that Newton's method leaves only rounding


def initial_values(system: "System") -> Floats:
    """U(0), by Newton's method from the system's guess. Collective.

    If no U has the given amounts, as where a content has no inverse, the nearest found is taken.
    """
    if system.mass is system.norm and not system.has_content:
        return solve_mass(system.mass, system.initial_load)
    comm, instant = system.comm, _instant(system)
    start = sum(term.initial_load for term in system.terms)

    def residual(values: Floats) -> Floats:
        missing = start - system.amounts(values, 0.0).sum(axis=0)
        if not instant:
            return missing
        source = system.nonlinear.load(values, 0.0) if system.nonlinear else 0.0
        return missing + instant * (system.load(0.0) + source - multiply(system.stiffness, values))

    values = np.zeros(system.local_size) if system.initial_guess is None else system.initial_guess
    for _ in range(_MOST_NEWTON_STEPS):
        if not 0 < euclidean_norm(comm, missing := residual(values)) < np.inf:
            break
        with _solver(system, instant, values) as solver:
            update = solver.solve(missing)
            size = euclidean_norm(comm, update)
            if not system.is_nonlinear or size <= _CONVERGED * euclidean_norm(comm, values):
                return values + update
            for trial in (values + damping * update for damping in _DAMPINGS):
                is_defined = euclidean_norm(comm, missing := residual(trial)) < np.inf
                if is_defined and euclidean_norm(comm, solver.solve(missing)) < size:
                    break
            else:
                break
            values = trial
    return values


def instant_response(
    system: "System", amount: Floats, load: Floats | float, at: Floats | None
) -> Floats:
    """(M + εK)⁻¹(`amount` + ε `load`), linearised `at` some U. Collective."""
    if system.mass is system.norm and not system.has_content:
        return solve_mass(system.mass, amount)
    instant = _instant(system)
    with _solver(system, instant, np.zeros_like(amount) if at is None else at) as solver:
        return solver.solve(amount + instant * load)


def _instant(system: "System") -> float:
    if system.definite:
        return 0.0
    mass, stiffness = (a.norm(PETSc.NormType.INFINITY) for a in (system.mass, system.stiffness))
    return _INSTANT * mass / (stiffness or 1)


def _solver(system: "System", instant: float, at: Floats) -> LinearSolver:
    parts = [(1.0, t.content.jacobian(at, 0.0) if t.content else t.mass) for t in system.terms]
    if system.nonlinear and instant:
        parts.append((-instant, system.nonlinear.jacobian(at, 0.0)))
    return system.solver(combination(*zip(*parts, (instant, system.stiffness), strict=True)))
