"""An orthonormal basis for several fields, in which each vector belongs to one of them.

A vector is stored on its own field's rows only, and is orthogonalised within that field alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.basis import OrthonormalBasis
from fracdolfinx.linalg.blocks import index_set
from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.support.arrays import Floats, Indices


class _Block(NamedTuple):
    """A field's rows, its vectors on them, and the numbers that those have in the whole basis."""

    rows: Indices | slice
    basis: OrthonormalBasis
    numbers: list[int]


class BlockBasis:
    """Vectors V, one a row, that are orthonormal in a matrix. Collective.

    Args:
        matrix: That of the inner product. It must not couple the blocks.
        blocks: This rank's rows of each field; or none, for a single field.
        first: Orthonormal vectors that V starts with, although they may span several blocks.
    """

    def __init__(self, matrix: PETSc.Mat, blocks: Sequence[Indices], first: Floats) -> None:
        self._comm, self._length = matrix.comm.tompi4py(), matrix.getLocalSize()[0]
        sets = [index_set(matrix, block) for block in blocks]
        squares = [matrix.createSubMatrix(each, each) for each in sets] or [matrix]
        places = [_as_slice(block) for block in blocks] or [slice(None)]
        self._blocks = [
            _Block(rows, OrthonormalBasis(self._comm, square.getLocalSize()[0], square), [])
            for rows, square in zip(places, squares, strict=True)
        ]
        self.size, self._rotation = 0, np.eye(0)
        for rows, part, numbers in self._blocks:
            count = len(part.add_independent(first[:, rows]))
            numbers += range(self.size, self.size + count)
            self.size += count
        # The parts of `first` span it, so a rotation of their coordinates gives it back.
        if blocks and len(first):
            coordinates = self.products(np.array([multiply(matrix, each) for each in first]))
            self._rotation = self._comm.bcast(np.linalg.qr(coordinates.T, mode="complete")[0])

    def add(self, vector: Floats) -> None:
        """Add what is new in each block of a vector, which is overwritten."""
        for rows, part, numbers in self._blocks:
            values = vector[rows]
            values /= total(self._comm, np.abs(values).sum()) or 1  # so that squares are safe
            if part.add(values):
                numbers.append(self.size)
                self.size += 1

    def products(self, loads: Floats) -> Floats:
        """`loads @ V.T`, summed over the ranks."""
        products = np.empty((len(loads), self.size))
        for rows, part, numbers in self._blocks:
            products[:, numbers] = loads[:, rows] @ part.vectors.T
        products[:, : len(self._rotation)] @= self._rotation
        return total(self._comm, products)

    def combined(self, coefficients: Floats) -> Floats:
        """`coefficients @ V`."""
        coefficients, count = coefficients.copy(), len(self._rotation)
        coefficients[:, :count] @= self._rotation.T
        sums = np.empty((len(coefficients), self._length))
        for rows, part, numbers in self._blocks:
            sums[:, rows] = coefficients[:, numbers] @ part.vectors
        return sums

    def vectors(self, start: int = 0, stop: int | None = None) -> Floats:
        """V[start:stop], at full length."""
        if len(self._blocks) == 1:
            return self._blocks[0].basis.vectors[start:stop]
        wanted = range(self.size)[start:stop]
        vectors = np.zeros((len(wanted), self._length))
        for rows, part, numbers in self._blocks:
            for number, values in zip(numbers, part.vectors, strict=True):
                if number < len(self._rotation):
                    weights = self._rotation[number, wanted.start : wanted.stop]
                    vectors[: len(weights), rows] += np.outer(weights, values)
                elif number in wanted:
                    vectors[number - wanted.start, rows] = values
        return vectors


def _as_slice(rows: Indices) -> Indices | slice:
    """Consecutive rows as a slice, which indexes with no copy."""
    is_consecutive = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return slice(rows[0], rows[-1] + 1) if is_consecutive else rows
