"""How fast the solution can grow by a negative reaction or by two flows."""

import numpy as np

from fracdolfinx.fractional.memory import rising_root
from fracdolfinx.fractional.relaxation import check_growth
from fracdolfinx.linalg.matrices import combination, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.methods.modal.transform.transfer import coefficients
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_ITERATIONS = 12


def growth_rate(system: System, end: float, petsc_options: PetscOptions | None) -> float:
    """An upper bound on the real root γ of det A(γ), by less than 1 / `end`; or zero.

    Inverse iteration at the bound gives a vector x, and the root of xᵀA(γ)x lies nearer the
    true one. The bound then moves most of the way there.
    """
    bound = system.lower_bound - system.can_gain * system.flow_rate / 4
    if bound >= 0:
        return 0.0
    comm, matrices = system.comm, [*(term.mass for term in system.terms), system.stiffness]

    def factors(rate: float) -> Floats:
        return coefficients(system, np.array([rate]))[0]

    def root(energies: Floats) -> float:
        return rising_root(lambda rate: float(factors(rate) @ energies))

    upper = 1.1 * rising_root(lambda rate: factors(rate)[:-1].min() + bound)
    lower, vector = 0.0, np.ones(len(system.terms[0].initial_load))
    while (upper - lower) * end > 1:
        matrix = combination(factors(upper), matrices)
        solver = LinearSolver(
            matrix, system.dim, _ITERATIONS, petsc_options, symmetric=system.symmetric
        )
        for _ in range(_ITERATIONS):
            vector = solver.solve(multiply(system.mass, vector), 1e-8)
            vector /= total(comm, np.abs(vector).sum())
        solver.destroy()
        matrix.destroy()
        energies = total(comm, np.array([vector @ multiply(each, vector) for each in matrices]))
        lower = min(comm.bcast(root(energies)), upper)
        upper = lower + (upper - lower) / 4
        if upper < 2 * lower:
            check_growth(lower, end)
    return upper
