"""A system's data as a list of loads, each with the way that it evolves a mode."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fracdolfinx.arrays import Floats
from fracdolfinx.relaxation import Duhamel, relaxation, response
from fracdolfinx.system import Load, Orders, System

type Kernel = Callable[[Floats], Floats]
"""Maps eigenvalues to the factors on their modes, by load, time and eigenvalue."""


class Terms:
    """The initial data and the sources that are not zero. Collective.

    Attributes:
        loads: Their vectors, scaled to a largest entry of 1 so that squares are safe.
    """

    def __init__(self, system: System) -> None:
        self.loads: list[Floats] = []
        self._terms: list[tuple[Load | None, float]] = []
        for source in (None, *system.loads):
            vector = system.initial_load if source is None else source.vector
            if size := system.comm.allreduce(np.abs(vector).max(initial=0), op=MPI.MAX):
                self.loads.append(vector / size)
                self._terms.append((source, size))

    def kernel(self, orders: Orders, times: Floats, scale: float) -> Kernel:
        """How the loads evolve when K is multiplied by `scale`."""

        def evolution(source: Load | None) -> Kernel:
            if source is None:
                return lambda rates: relaxation(orders, rates, times)
            if source.amplitude:
                duhamel = Duhamel(source.amplitude, times)
                return lambda rates: duhamel(orders, rates)
            return lambda rates: (scale if source.lifting else 1) * response(orders, rates, times)

        parts = [(evolution(source), size) for source, size in self._terms]
        return lambda eigenvalues: np.reshape(
            [size * part(scale * eigenvalues) for part, size in parts if len(eigenvalues)],
            (len(parts), len(times), len(eigenvalues)),
        )
