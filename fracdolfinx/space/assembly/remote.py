"""Entries of a distributed vector that other ranks may own, by their global numbers."""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from fracdolfinx.support.arrays import Floats, Indices

_TAG = 1201  # any MPI tag that DOLFINx's own messages do not use


class Remote:
    """Reads the entries with these global `numbers`, and adds to them. All calls are collective.

    Args:
        size: The number of entries that this rank owns.
    """

    def __init__(self, comm: MPI.Comm, size: int, numbers: Indices) -> None:
        start = first_number(comm, size)
        is_own = (start <= numbers) & (numbers < start + size)
        ghosts = np.unique(numbers[~is_own])
        self._size, self._vector = size, la.vector(index_map(comm, size, ghosts))
        self._places = np.where(is_own, numbers - start, size + np.searchsorted(ghosts, numbers))

    def read(self, values: Floats) -> Floats:
        """The entries, from the vector of which this rank owns `values`."""
        self._vector.array[: self._size] = values
        self._vector.scatter_forward()
        return self._vector.array[self._places]

    def add(self, values: Floats) -> Floats:
        """This rank's own part of the vector that holds all ranks' `values`, summed by entry."""
        array = self._vector.array
        array[:] = np.bincount(self._places.ravel(), values.ravel(), len(array))
        self._vector.scatter_reverse(la.InsertMode.add)
        return array[: self._size].copy()


def first_number(comm: MPI.Comm, size: int) -> int:
    """The global number of the first of this rank's `size` entries. Collective."""
    return sum(comm.allgather(size)[: comm.rank])


def index_map(comm: MPI.Comm, size: int, ghosts: Indices) -> IndexMap:
    """DOLFINx's map for `size` own entries and some `ghosts`. Collective."""
    owners = np.searchsorted(np.cumsum(comm.allgather(size)), ghosts, side="right")
    return IndexMap(comm, size, ghosts.astype(np.int64), owners.astype(np.int32), _TAG)


def global_numbers(entries: IndexMap) -> Indices:
    """Those of this rank's own entries, and then of its ghosts."""
    return np.concatenate([np.arange(*entries.local_range), entries.ghosts])


def to_owners(comm: MPI.Comm, size: int, numbers: Indices, *columns: Floats) -> list[Floats]:
    """Send each row of the columns to the rank that owns its entry in `numbers`. Collective.

    Returns:
        The local numbers of the entries in the rows that have arrived, and then their columns.
    """
    ends = np.cumsum(comm.allgather(size))
    owners = np.searchsorted(ends, numbers, side="right")
    sent = [[each[owners == rank] for each in (numbers, *columns)] for rank in range(comm.size)]
    arrived, *others = map(np.concatenate, zip(*comm.alltoall(sent), strict=True))
    return [arrived - (ends[comm.rank] - size), *others]
