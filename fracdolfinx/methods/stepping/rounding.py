"""How much rounding can matter, where coefficients or cells differ greatly in size."""

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import diagonal, multiply, total
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

ROUNDING_ADVICE = (
    "Rounding causes it, since the coefficients or the cells differ so much in size. Lower the "
    "contrast; a diffusivity a million times its neighbour's already acts as an infinite one."
)


def rounding_error(system: System, stiffness: PETSc.Mat, values: Floats, t: float) -> float:
    """The relative change in U(t) that the last digits of K can make. Collective.

    Rounding acts like a reaction of ε Kᵢᵢ at each node. That is set against the energy of U in
    K + p(1/t) M, and is large where a very high diffusivity keeps U flat but not zero.
    """
    comm = system.comm
    values = values / (total(comm, np.abs(values).max(initial=0)) or 1)
    whole = total(comm, values @ values)
    # The methods keep 1ᵀK = 0 exact, and a diffusivity that depends on u acts on gradients.
    if system.pure_neumann or (system.nonlinear and not system.nonlinear.symmetric):
        values = values - total(comm, values.sum()) / system.size
    shifted = sum(term.memory.symbol(1 / t) * multiply(term.mass, values) for term in system.terms)
    sums = [np.abs(diagonal(stiffness)) @ values**2, values @ shifted]
    noise, stored, energy = total(comm, np.array([*sums, values @ multiply(stiffness, values)]))
    share = np.sqrt(total(comm, values @ values) / (whole or 1))
    return float(min(1.1e-16 * noise / (stored + abs(energy)), 1) * share) if stored else 0.0
