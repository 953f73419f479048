"""A growing orthonormal basis of long vectors, on which large systems are projected."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.support.arrays import Floats

_FIRST_ROWS = 48  # they take no memory until they are written
_MOST_PASSES = 4
_ROUNDING = 1e-14  # of a vector's square


class OrthonormalBasis:
    """Vectors V, one a row, that are orthonormal in a matrix. Collective.

    Args:
        length: The number of entries of a vector on this rank.
        matrix: That of the inner product, positive definite. None means the Euclidean one.
        replaced: A basis that is no longer needed. This one overwrites its vectors.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        length: int,
        matrix: PETSc.Mat | None = None,
        replaced: "OrthonormalBasis | None" = None,
    ) -> None:
        self._comm, self._matrix, self.size = comm, matrix, 0
        self._rows: Floats = replaced._rows if replaced else np.empty((_FIRST_ROWS, length))

    @property
    def vectors(self) -> Floats:
        """V."""
        return self._rows[: self.size]

    def add(self, vector: Floats, deflate: Callable[[Floats], None] | None = None) -> bool:
        """Add what is new in a vector, which is overwritten with that. False if nothing is.

        Gram–Schmidt is repeated while it cancels, and `deflate` acts before each pass.
        """
        for _ in range(_MOST_PASSES):
            if deflate:
                deflate(vector)
            overlaps, square = self._products(vector)
            if not square > 0:
                return False
            vector -= overlaps @ self.vectors
            if (kept := square - overlaps @ overlaps) > square / 2:
                vector /= np.sqrt(kept)
                self._append(vector[None])
                return True
        return False

    def add_independent(self, vectors: Iterable[Floats]) -> Floats:
        """Add in turn those of some vectors that hold more than rounding beyond V, and return V."""
        for vector in vectors:
            overlaps, square = self._products(vector)
            if overlaps @ overlaps < (1 - 10 * _ROUNDING) * square:
                self.add(np.array(vector, dtype=float))
        return self.vectors

    def add_block(self, block: Floats, rtol: float, coefficients: Floats | None = None) -> None:
        """Add the fewest vectors that hold each row of `coefficients @ block` to `rtol`."""
        comm, rows = self._comm, np.eye(len(block)) if coefficients is None else coefficients
        squares = np.einsum("ij,ij->i", rows @ total(comm, block @ self._images(block).T), rows)
        rows = rows[squares > 0] / np.sqrt(squares[squares > 0, None])
        block = comm.bcast(np.linalg.qr(rows, mode="r")) @ block
        # The second pass removes what rounding left of the old vectors in the first.
        for least in (max(rtol**2, _ROUNDING * len(rows)), 0.25):
            block = block - total(comm, self._images(block) @ self.vectors.T) @ self.vectors
            squares, turns = comm.bcast(np.linalg.eigh(total(comm, block @ self._images(block).T)))
            block = (turns[:, squares > least] / np.sqrt(squares[squares > least])).T @ block
        self._append(block)

    def _images(self, block: Floats) -> Floats:
        if self._matrix is None:
            return block
        return np.reshape([multiply(self._matrix, vector) for vector in block], block.shape)

    def _products(self, vector: Floats) -> tuple[Floats, float]:
        """A vector's inner products with V, and with itself."""
        image = vector if self._matrix is None else multiply(self._matrix, vector)
        products = total(self._comm, np.append(self.vectors @ image, vector @ image))
        return products[:-1], products[-1]

    def _append(self, block: Floats) -> None:
        if (size := self.size + len(block)) > len(self._rows):
            vectors, self._rows = self.vectors, np.empty((2 * size, block.shape[1]))
            self._rows[: self.size] = vectors
        self._rows[self.size : size] = block
        self.size = size
