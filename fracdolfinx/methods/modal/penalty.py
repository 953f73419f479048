"""Systems in which some unknowns are held by a penalty, as by a huge Robin coefficient.

A load F on those rows is huge too, and a basis that holds it loses the rest to rounding. So the
penalty is met as a Dirichlet value is: U = g(t) W + V with (K + σM) W = F, which leaves V with
loads of an ordinary size.
"""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import diagonal, multiply, shifted, total
from fracdolfinx.methods.interface import Outputs
from fracdolfinx.space.system import Functionals, Load, System

STRONG = 1e5
"""The `penalty` from which rounding in a basis nears the default tolerance."""

_HELD = 0.1  # a row whose sum is this share of its diagonal entry is held, not merely coupled


def penalty(system: System) -> float:
    """The largest sum of a row of K, over the typical diagonal entry of the rest. Collective."""
    if not system.definite:
        return 0.0
    sums = multiply(system.stiffness, np.ones(system.local_size))
    entries = diagonal(system.stiffness)
    is_held = np.abs(sums) >= _HELD * entries
    logarithms, count = total(
        system.comm, np.array([np.log(entries[~is_held]).sum(), (~is_held).sum()])
    )
    largest = system.comm.allreduce(sums[is_held].max(initial=0), MPI.MAX)
    return float(largest / np.exp(logarithms / count)) if count else 0.0


class Lifting:
    """The shapes W of a system's loads, for outputs from the time `first` on. Collective.

    Attributes:
        system: That for V.
    """

    def __init__(self, system: System, first: float) -> None:
        # With this σ, no W is much larger than what its load has done by the first time.
        shift = system.factors(np.array([1 / first]))[0, :-1].max() - system.lower_bound
        matrix = shifted(system.stiffness, shift, system.mass)
        # An iterative solver would measure its residual on the held rows alone.
        with system.solver(matrix, len(system.loads), {"pc_type": "lu"}) as solver:
            self._shapes = np.array([solver.solve(load.vector) for load in system.loads])
        loads = []
        for load, shape in zip(system.loads, self._shapes, strict=True):
            amounts = np.array([multiply(term.mass, shape) for term in system.terms])
            offsets = amounts + np.array(load.offsets or 0.0)
            loads.append(Load(shift * amounts.sum(axis=0), load.amplitude, list(offsets)))
        terms = [replace(term, stored=self._with_shapes(term.stored)) for term in system.terms]
        observed = self._with_shapes(system.observed)
        self.system = replace(system, terms=terms, loads=loads, observed=observed)

    def added_to(self, stream: Iterator[Outputs]) -> Iterator[Outputs]:
        """U from the outputs of V."""
        for outputs in stream:
            coefficients = np.hstack([outputs.coefficients, self.system.amplitudes(outputs.times)])
            basis = np.vstack([outputs.basis, self._shapes])
            yield replace(outputs, coefficients=coefficients, basis=basis)

    def _with_shapes(self, functionals: Functionals | None) -> Functionals | None:
        if functionals is None:
            return None
        return replace(functionals, of_loads=functionals.of_loads + functionals.rows(self._shapes))
