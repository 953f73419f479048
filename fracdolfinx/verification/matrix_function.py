"""f(M⁻¹K)v for any function f that is smooth on the spectrum, however slowly it decays."""

from collections.abc import Callable

import numpy as np

from fracdolfinx.linalg.matrices import largest_ratio, multiply, shifted, total
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.methods.modal.transform.basis import Basis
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
    load = multiply(mass, values)
    if total(comm, values @ load) == 0:
        return values
    basis = Basis(system, np.zeros((0, 0, len(values))), values[None], constant=False)
    shift = top = largest_ratio(stiffness, mass)
    previous, sweeps = None, 0
    while sweeps < _MAX_SWEEPS:
        matrix = shifted(stiffness, shift - system.lower_bound, mass)
        solver = LinearSolver(matrix, system.dim, solves=_STEPS_PER_SHIFT)
        loads = (multiply(mass, basis.vectors(-1)[0]) for _ in range(_STEPS_PER_SHIFT))
        is_invariant = not all(basis.extend(solver.solve(each)) for each in loads)
        solver.destroy()
        matrix.destroy()
        rates, modes = comm.bcast(np.linalg.eigh(basis.stiffness))
        amounts = basis.products(load[None])[0] @ modes
        weights = modes @ (function(np.maximum(rates, system.lower_bound)) * amounts)
        if is_invariant:
            return basis.combined(weights[None])[0]
        lowest = rates[int(system.pure_neumann)] - system.lower_bound
        if shift > max(lowest, 1e-13 * top):
            shift /= 10
            continue
        if previous is not None:
            change = np.linalg.norm(weights - np.pad(previous, (0, len(weights) - len(previous))))
            # Rounding moves each rate by about eps·top, and the result with it.
            noise = 1e-15 * top / max(lowest, 1e-13 * top)
            if change <= (_RTOL + noise) * np.linalg.norm(weights):
                return basis.combined(weights[None])[0]
        previous, sweeps, shift = weights, sweeps + 1, top * 10 ** -(sweeps * 0.618 % 1)
    raise SolveError(
        f"A function of the discrete operator did not converge in {basis.size} Krylov steps. "
        "Check that the coefficients do not span more than twelve decades."
    )
