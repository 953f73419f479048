"""f(M⁻¹K)v for any function f that is smooth on the spectrum, however slowly it decays."""

from collections.abc import Callable

import numpy as np

from fracdolfinx.linalg.matrices import largest_ratio, multiply, shifted, total
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

_RTOL = 1e-9
_STEPS_PER_SHIFT = 4
_MAX_SWEEPS = 12


def apply_function(system: System, function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Project on a rational Krylov space whose shifts sweep the whole spectrum, decade by decade.

    Sweeps go on until one changes the result by less than 1e-9 of it.
    """
    comm, mass, stiffness = system.comm, system.mass, system.stiffness
    size = np.sqrt(total(comm, values @ multiply(mass, values)))
    if size == 0:
        return values
    basis, projected = (values / size)[None], np.empty((0, 0))

    def extend(solver: LinearSolver) -> bool:
        nonlocal basis
        vector = solver.solve(multiply(mass, basis[-1]))
        before = total(comm, vector @ multiply(mass, vector))
        for _ in range(2):
            vector -= total(comm, basis @ multiply(mass, vector)) @ basis
        after = total(comm, vector @ multiply(mass, vector))
        if grows := after > 1e-28 * before and len(basis) < system.size:
            basis = np.vstack([basis, vector / np.sqrt(after)])
        return grows

    def rates_and_weights() -> tuple[Floats, Floats]:
        nonlocal projected
        known = len(projected)
        projected = np.pad(projected, (0, len(basis) - known))
        for row in range(known, len(basis)):
            projected[row] = total(comm, basis @ multiply(stiffness, basis[row]))
        rates, vectors = comm.bcast(np.linalg.eigh(projected))
        return rates, vectors @ (function(np.maximum(rates, system.lower_bound)) * vectors[0])

    shift = top = largest_ratio(stiffness, mass)
    rates, weights = rates_and_weights()
    previous, sweeps = None, 0
    while sweeps < _MAX_SWEEPS:
        matrix = shifted(stiffness, shift - system.lower_bound, mass)
        solver = LinearSolver(matrix, system.dim, solves=_STEPS_PER_SHIFT)
        invariant = not all(extend(solver) for _ in range(_STEPS_PER_SHIFT))
        solver.destroy()
        matrix.destroy()
        rates, weights = rates_and_weights()
        if invariant:
            return size * weights @ basis
        lowest = rates[int(system.pure_neumann)] - system.lower_bound
        if shift > max(lowest, 1e-13 * top):
            shift /= 10
            continue
        if previous is not None:
            change = np.linalg.norm(weights - np.pad(previous, (0, len(weights) - len(previous))))
            # Rounding moves each rate by about eps·top, and the result with it.
            noise = 1e-15 * top / max(lowest, 1e-13 * top)
            if change <= (_RTOL + noise) * np.linalg.norm(weights):
                return size * weights @ basis
        previous, sweeps, shift = weights, sweeps + 1, top * 10 ** -(sweeps * 0.618 % 1)
    raise SolveError(
        f"A function of the discrete operator did not converge in {len(basis)} Krylov steps. "
        "Check that the coefficients do not span more than twelve decades."
    )
