"""Outputs between the steps that hold the same amounts as the steps do."""

import numpy as np

from fracdolfinx.linalg.matrices import euclidean_norm, multiply, total
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_NEWTON_STEPS = 3  # from an error of the size of the tolerance, these reach rounding


def with_amounts(system: System, values: Floats, t: float, amounts: Floats) -> Floats:
    """U, changed in proportion to |U| until its conserved totals are those of `amounts`.

    A content is not linear in U, so a U that is interpolated in time does not have the interpolated
    amounts. The change is no larger than the error of interpolation. Collective.
    """
    comm, conserved = system.comm, system.conserved

    def missing(values: Floats) -> Floats:
        return total(comm, conserved @ (amounts - system.amounts(values, t).sum(axis=0)))

    if not len(conserved) or not euclidean_norm(comm, values):
        return values
    directions, lacks = conserved * np.abs(values), missing(values)
    masses = [
        each.content.jacobian(values, t) if each.content else each.mass for each in system.terms
    ]
    gains = np.sum([[multiply(mass, each) for each in directions] for mass in masses], axis=0)
    slopes = total(comm, conserved @ gains.T)
    for _ in range(_NEWTON_STEPS if np.isfinite(slopes).all() else 0):
        trial = values + comm.bcast(np.linalg.lstsq(slopes, lacks)[0]) @ directions
        if not np.linalg.norm(left := missing(trial)) < np.linalg.norm(lacks):
            break
        values, lacks = trial, left
    return values
