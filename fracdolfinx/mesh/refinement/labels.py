"""Labels: random 64-bit names by which all ranks know a vertex, an edge or a cell.

A new vertex's label follows from those of its edge's ends, so naming it takes no message, and no
name depends on the partition.
"""

from mpi4py import MPI

import numpy as np

from fracdolfinx.mesh.geometry.cells import hashed
from fracdolfinx.support.arrays import Floats, Indices


def label_of(*columns: Indices) -> Indices:
    """A label for each combination of whole numbers, from two or more arrays of one shape."""
    rows = np.stack([column.ravel().astype(np.uint64) for column in columns], axis=1)
    high, low = (hashed(rows, 0)[:, :2] * 2.0**32).astype(np.uint64).T
    return (high << 32 | low).reshape(columns[0].shape)


class SharedLabels:
    """Some labels on each rank, which may repeat within and between ranks. Collective.

    Each rank keeps the distinct labels of one range, and what is said of them. As labels are
    random, the ranks keep equally many.
    """

    def __init__(self, comm: MPI.Comm, labels: Indices) -> None:
        self._comm, self._shape = comm, labels.shape
        distinct, self._places = np.unique(labels.ravel(), return_inverse=True)
        keepers = (distinct >> 32) * comm.size >> 32
        self._count, self._sent = len(distinct), np.searchsorted(keepers, range(1, comm.size))
        arrived = _swapped(comm, distinct, self._sent)
        self._received = np.cumsum(list(map(len, arrived)))[:-1]
        kept, self._kept_places = np.unique(np.concatenate(arrived), return_inverse=True)
        self._kept_count = len(kept)

    def numbers(self) -> Indices:
        """The place of each label among the distinct ones of all ranks, in rising order."""
        first = sum(self._comm.allgather(self._kept_count)[: self._comm.rank])
        return self.spread(first + np.arange(self._kept_count))

    def collected(self, values: Floats) -> Floats:
        """For each label that this rank keeps, the largest of the values that are given for it."""
        rows = values.reshape(-1, *values.shape[len(self._shape) :]) if self._shape[1:] else values
        arrived = _swapped(self._comm, _largest(rows, self._places, self._count), self._sent)
        return _largest(np.concatenate(arrived), self._kept_places, self._kept_count)

    def spread(self, kept: Floats) -> Floats:
        """The reverse of `collected`: for each given label, the value that its keeper has."""
        rows = np.concatenate(_swapped(self._comm, kept[self._kept_places], self._received))
        return rows[self._places].reshape(self._shape + kept.shape[1:])

    def largest(self, values: Floats) -> Floats:
        """For each given label, the largest value that any rank gives for it."""
        return self.spread(self.collected(values))


def fetch(comm: MPI.Comm, rows: Floats, wanted: Indices) -> Floats:
    """Some rows of the array that all ranks' `rows` form, by their numbers in that. Collective."""
    starts, order = np.cumsum([0, *comm.allgather(len(rows))]), np.argsort(wanted)
    requests = _swapped(comm, wanted[order], np.searchsorted(wanted[order], starts[1:-1]))
    answers = comm.alltoall([rows[numbers - starts[comm.rank]] for numbers in requests])
    return np.concatenate(answers)[np.argsort(order)]


def _swapped(comm: MPI.Comm, rows: Floats, splits: Indices) -> list[Floats]:
    """Send each rank its stretch of the rows, and return what each has sent."""
    return [rows] if comm.size == 1 else comm.alltoall(np.split(rows, splits))


def _largest(rows: Floats, places: Indices, count: int) -> Floats:
    largest = np.empty((count, *rows.shape[1:]), dtype=rows.dtype)
    largest[places] = rows
    if count < len(rows):
        np.maximum.at(largest, places, rows)
    return largest
