"""How fast the solution can grow, by a negative reaction or by what is unsymmetric in K."""

from dataclasses import replace

import numpy as np

from fracdolfinx.fractional.memory import rising_root
from fracdolfinx.linalg.matrices import combination, euclidean_norm, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_ITERATIONS = 12
_CLOSEST = 1e-3  # of the rate. A solution overflows long before its rate needs more digits.


def growth_rate(system: System, accuracy: float, petsc_options: PetscOptions | None) -> float:
    """A bound γ on the solution's growth like exp(γt), too high by less than `accuracy`.

    The true rate is the real root of det A(γ), where A(γ) = Σ pⱼ(γ) Mⱼ + K. Inverse iteration at
    the bound gives a vector x, and the root of xᵀA(γ)x lies nearer the true one. The bound then
    moves most of the way there. Collective.
    """
    bound = system.lower_bound - system.can_gain * system.flow_rate / 4
    if bound >= 0:
        return 0.0
    comm, memories = system.comm, [term.memory for term in system.terms]

    def root(energies: Floats) -> float:
        # Where the algebraic components hold the sign, an equation may be written negated.
        signed = energies * np.sign(energies[:-1].sum())
        return rising_root(lambda rate: float(system.factors(np.array([rate]))[0] @ signed))

    plain = [replace(memory, exchange=None) for memory in memories]
    upper = 1.1 * rising_root(lambda rate: min(each.symbol(rate) for each in plain) + bound)
    if any(memory.exchange and min(memory.orders) < 1 for memory in memories):
        return upper  # such a symbol need not rise, so it may have further roots
    lower, vector = 0.0, np.ones(system.local_size)
    while upper - lower > max(accuracy, _CLOSEST * upper):
        matrix = combination(system.factors(np.array([upper]))[0], system.matrices)
        with system.solver(matrix, _ITERATIONS, petsc_options) as solver:
            for _ in range(_ITERATIONS):
                vector = solver.solve(multiply(system.mass, vector), 1e-8)
                vector /= euclidean_norm(comm, vector)
        energies = total(comm, np.array([vector @ multiply(a, vector) for a in system.matrices]))
        lower = min(comm.bcast(root(energies)), upper)
        upper = lower + (upper - lower) / 4
    return upper
