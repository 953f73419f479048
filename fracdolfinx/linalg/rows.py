"""A few sparse rows whose columns are spread over the ranks, as linear functionals have them."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.support.arrays import Floats, Indices


class Rows:
    """Each row as this rank's columns and their weights. SciPy's sparse is too slow to import."""

    def __init__(self, comm: MPI.Comm, rows: Sequence[tuple[Indices, Floats]]) -> None:
        self._comm, self._count = comm, len(rows)
        lengths = np.array([len(columns) for columns, _ in rows], dtype=int)
        self._filled = np.flatnonzero(lengths)
        self._starts = (np.cumsum(lengths) - lengths)[self._filled]
        self._columns = np.concatenate([np.zeros(0, int), *(columns for columns, _ in rows)])
        self._weights = np.concatenate([np.zeros(0), *(weights for _, weights in rows)])

    def __len__(self) -> int:
        return self._count

    def dense(self, size: int) -> Floats:
        """The rows as an array, on this rank's `size` columns."""
        rows = np.repeat(self._filled, np.diff(self._starts, append=len(self._columns)))
        values = np.zeros((self._count, size))
        np.add.at(values, (rows, self._columns), self._weights)
        return values

    def __call__(self, vectors: Floats) -> Floats:
        """The rows applied to a vector, or to each row of an array. Collective."""
        return self._sums(vectors, self._weights)

    def magnitudes(self, vector: Floats) -> Floats:
        """For each row, the sum of the moduli of its terms, which sets its rounding. Collective."""
        return self._sums(np.abs(vector), np.abs(self._weights))

    def _sums(self, vectors: Floats, weights: Floats) -> Floats:
        values = np.zeros((*vectors.shape[:-1], self._count))
        if len(self._filled):
            products = vectors.take(self._columns, axis=-1) * weights
            values[..., self._filled] = np.add.reduceat(products, self._starts, axis=-1)
        return total(self._comm, values) if self._count else values
