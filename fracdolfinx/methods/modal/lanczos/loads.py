"""A system's initial data and constant sources, each with the way that it evolves a mode."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.fractional.relaxation import relaxation, response
from fracdolfinx.space.system import Load, System
from fracdolfinx.support.arrays import Floats

type Propagator = Callable[[Floats], Floats]
"""From eigenvalues to the factors of their modes, by load, time and eigenvalue."""


class Loads:
    """The initial data and the sources that are not zero. Collective.

    Attributes:
        vectors: Scaled to a largest entry of 1, so that squares are safe.
    """

    def __init__(self, system: System) -> None:
        self.vectors: list[Floats] = []
        self._sources: list[tuple[Load | None, float]] = []
        for source in (None, *system.loads):
            vector = system.initial_load if source is None else source.vector
            if size := system.comm.allreduce(np.abs(vector).max(initial=0), op=MPI.MAX):
                self.vectors.append(vector / size)
                self._sources.append((source, size))

    def propagator(self, orders: Orders, times: Floats, scale: float) -> Propagator:
        """How the loads evolve when K is multiplied by `scale`."""

        def factors(eigenvalues: Floats) -> Floats:
            values = np.empty((len(self._sources), len(times), len(eigenvalues)))
            for rows, (source, size) in zip(values, self._sources, strict=True):
                rows[:] = (response if source else relaxation)(orders, scale * eigenvalues, times)
                rows *= size * (scale if source and source.lifting else 1)
            return values

        return factors
