"""A system's data as a list of loads, each with the way that it evolves a mode."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.fractional.relaxation import relaxation, response
from fracdolfinx.space.system import Load, System
from fracdolfinx.support.arrays import Floats


class Evolved(NamedTuple):
    """The modes' factors, by load, time and eigenvalue; and what their rounding scales with."""

    factors: Floats
    sizes: Floats


type Kernel = Callable[[Floats], Evolved]
"""How modes of the given eigenvalues evolve."""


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

        def kernel(eigenvalues: Floats) -> Evolved:
            rates, shape = scale * eigenvalues, (len(self._terms), len(times), len(eigenvalues))
            factors, sizes = np.empty(shape), np.empty(shape)
            for index, (source, size) in enumerate(self._terms if len(rates) else ()):
                steady = (response if source else relaxation)(orders, rates, times)
                steady *= size * (scale if source and source.lifting else 1)
                factors[index], sizes[index] = steady, np.abs(steady)
            return Evolved(factors, sizes)

        return kernel
