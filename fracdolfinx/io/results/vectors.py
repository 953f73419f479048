"""Files of vectors that do not depend on the partition, written and read by all ranks at once.

A file is a sequence of vectors of little-endian doubles. The unknowns of each are sorted by the
last place that they take in the mesh's list of cells, as that was given to DOLFINx; species
by species, and then the reservoirs.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracdolfinx.io.results.shared_file import opened, write_at
from fracdolfinx.space.assembly.remote import first_number
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import collective


class VectorFiles:
    """Reads and writes vectors of unknowns. Collective; failures raise OSError.

    Args:
        keys: A distinct number for each of this rank's unknowns, by which they are sorted.
    """

    def __init__(self, comm: MPI.Comm, keys: Floats) -> None:
        self._comm = comm
        bound = comm.allreduce(keys.max(initial=0), op=MPI.MAX) + 1
        # Each rank stands for a range of keys, and so for one stretch of every vector in the file.
        homes = np.minimum((keys / bound * comm.size).astype(int), comm.size - 1)
        self._by_home = np.argsort(homes, kind="stable")
        self._sent = np.bincount(homes, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._by_key = np.argsort(self._exchange(keys[self._by_home], self._sent, self._received))
        self._first = first_number(comm, len(self._by_key))
        self._size = comm.allreduce(len(keys))

    def write(self, path: Path, vectors: Iterable[Floats], start: int = 0) -> list[int]:
        """Put the vectors on disk, from the place of number `start`. Return their checksums."""
        sums = []
        with opened(self._comm, path, MPI.MODE_WRONLY | MPI.MODE_CREATE) as file:
            for number, vector in enumerate(vectors, start):
                arrived = self._exchange(vector[self._by_home], self._sent, self._received)
                stretch = arrived[self._by_key].astype("<f8")
                write_at(self._comm, file, self._offset(number), stretch)
                sums.append(self._checksum(stretch))
        return self._summed(sums)

    def read(self, path: Path, checksums: Sequence[int], start: int = 0) -> list[Floats]:
        """The vectors that `write` gave these checksums for."""
        vectors, sums = [], []
        with opened(self._comm, path, MPI.MODE_RDONLY) as file:
            for number in range(start, start + len(checksums)):
                stretch = np.full(len(self._by_key), np.nan, dtype="<f8")
                with collective(self._comm):
                    file.Read_at(self._offset(number), [stretch, MPI.BYTE])
                sums.append(self._checksum(stretch))
                arrived, vector = np.empty(len(stretch)), np.empty(len(self._by_home))
                arrived[self._by_key] = stretch
                vector[self._by_home] = self._exchange(arrived, self._received, self._sent)
                vectors.append(vector)
        if self._summed(sums) != list(checksums):
            raise OSError(f"{path.name} is cut short or altered")
        return vectors

    def _exchange(self, values: Floats, sent: Indices, received: Indices) -> Floats:
        arrived = np.empty(received.sum())
        self._comm.Alltoallv([values, sent], [arrived, received])
        return arrived

    def _offset(self, number: int) -> int:
        return 8 * (number * self._size + self._first)

    def _checksum(self, stretch: Floats) -> int:
        """Σ (2i + 1) × (folded bits of entry i) mod 2⁶⁴, which any partition can add up."""
        odd = 2 * np.arange(self._first, self._first + len(stretch), dtype=np.uint64) + 1
        bits = stretch.view("<u8")
        return int(((bits ^ (bits >> 32)) * odd).sum())

    def _summed(self, sums: list[int]) -> list[int]:
        summed = np.array(sums, dtype=np.uint64)
        self._comm.Allreduce(MPI.IN_PLACE, summed)
        return summed.tolist()
