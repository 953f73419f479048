"""A growing basis, and the small system that is the projection of a large one on it."""

from collections import deque

import numpy as np

from fracdolfinx.linalg.block_basis import BlockBasis
from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.methods.modal.penalty import STRONG, penalty
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats
from fracdolfinx.support.errors import SolveError

_MOST_VECTORS = 1500
_ENTRIES_AT_ONCE = 2**18
_SCHUR_PAYS = 30  # from this many vectors and nodes on, a Schur form beats an LU for each node


class Basis(BlockBasis):
    """Vectors V that are orthonormal in the system's norm, with VᵀMⱼV, VᵀKV and Vᵀb. Collective.

    Args:
        loads: The vectors of each input.
        known: Vectors to start with.
        constant: Put the system's `balances` before them. They are then test functions, so what
            the equation conserves is conserved to rounding, however small the basis.
    """

    def __init__(
        self, system: System, loads: Floats, known: Floats, *, constant: bool = True
    ) -> None:
        # A vector that is not small where a penalty holds would spread it through the basis.
        first = system.conserved if penalty(system) > STRONG else system.balances
        blocks = system.blocks if system.definite else ()
        super().__init__(system.norm, blocks, first[: len(first) * constant])
        self.system, self.loads = system, loads
        self.matrices = system.matrices
        self._projected = np.zeros((len(self.matrices), 0, 0))
        self._coordinates = np.zeros((*loads.shape[:2], 0))
        self._latest: deque[Floats] = deque(maxlen=max(len(system.blocks), 1))  # `images`
        self._nullity = len(system.conserved) * constant  # so many of the first have vᵀK = 0
        self._schur: tuple[Complexes, Complexes] | None = None
        self._lowest = 0, 0.0
        self._most = _MOST_VECTORS + len(known) * max(len(blocks), 1)
        for index in range(self.size):
            self._project(index)
        for vector in known:
            self.extend(vector.copy())

    @property
    def stiffness(self) -> Floats:
        """VᵀKV."""
        return self._projected[-1]

    def images(self, index: int) -> Floats:
        """M₁v, M₂v, … and Kv for a vector of the basis."""
        if self.size - index <= len(self._latest):
            return self._latest[index - self.size]
        return self._multiplied(self.vectors(index, index + 1)[0], index)

    def _multiplied(self, vector: Floats, index: int) -> Floats:
        images = np.array([multiply(matrix, vector) for matrix in self.matrices])
        if index < self._nullity and self.system.symmetric:
            images[-1] = 0
        return images

    def extend(self, vector: Floats) -> bool:
        """Add what is new in a vector, which is overwritten. False if nothing is.

        Each field's part becomes a vector of its own, so that one solve serves all fields.
        """
        before = self.size
        if before < self.system.size:
            self.add(vector)
        if self.size > self._most:
            raise SolveError(
                f"Krylov needs over {self._most:,} vectors. Loosen rtol, or use Adaptive."
            )
        for index in range(before, self.size):
            self._project(index)
        return self.size > before

    def _project(self, index: int) -> None:
        """Give the small matrices their row and column for a vector."""
        comm, count = self.system.comm, len(self.matrices)
        (vector,) = self.vectors(index, index + 1)
        self._latest.append(images := self._multiplied(vector, index))
        self._schur = None
        unsymmetric = self.matrices[-1:] if self.system.definite else self.matrices
        if not self.system.symmetric:
            transposed = [multiply(matrix, vector, transposed=True) for matrix in unsymmetric]
            images = np.vstack([images, *transposed])
        products = self.products(images)[:, : index + 1]
        self._projected = np.pad(self._projected, ((0, 0), (0, 1), (0, 1)))
        self._projected[:, :, -1] = self._projected[:, -1] = products[:count]
        if not self.system.symmetric:
            self._projected[-len(unsymmetric) :, -1] = products[count:]
        # At late times the rounding of these zeros would outweigh p(z) M.
        self._projected[-1, : self._nullity] = 0
        self._projected[-1, :, : self._nullity] *= not self.system.symmetric
        new = total(comm, self.loads @ vector)
        self._coordinates = np.concatenate([self._coordinates, new[..., None]], axis=2)

    def solve(self, factors: Complexes, size: int | None = None) -> Complexes:
        """The small system's H, by input and node, for the `System.factors` of some nodes.

        Args:
            size: Use only so many of the first vectors.
        """
        loads = factors @ self._coordinates[..., :size]
        is_shifted = len(self.matrices) == 2 and self.system.norm is self.system.mass
        pays = self.size > _SCHUR_PAYS and (self._schur or len(factors) > _SCHUR_PAYS)
        if is_shifted and pays and not size:
            return self._solve_shifted(factors[:, 0], loads)
        count = max(_ENTRIES_AT_ONCE // (self.size**2 or 1), 1)
        for start in range(0, len(factors), count):
            matrices = np.tensordot(
                factors[start : start + count], self._projected[:, :size, :size], axes=1
            )
            block = loads[:, start : start + count].transpose(1, 2, 0)
            block[:] = np.linalg.solve(matrices, block)
        return loads

    def residual(self, source: int, factors: Complexes, values: Complexes) -> Floats:
        """The real part of B(z) − A(z) V `values` for one input."""
        residual = factors.real @ self.loads[source]
        parts = self.combined(np.outer(factors, values).real)
        for matrix, part in zip(self.matrices, parts, strict=True):
            residual -= multiply(matrix, part)
        return residual

    def lowest_rate(self) -> float:
        """The least eigenvalue of K's symmetric part that the basis knows, or zero."""
        # It is found anew whenever the basis has grown by a fifth.
        has_grown = self.size > max(self._nullity + 2, 3, 1.2 * self._lowest[0])
        if has_grown and self.system.norm is self.system.mass:
            rates = np.linalg.eigvalsh(self.stiffness + self.stiffness.T) / 2
            self._lowest = self.size, max(rates[self._nullity * self.system.symmetric], 0.0)
        return self._lowest[1]

    def _solve_shifted(self, symbols: Complexes, loads: Complexes) -> Complexes:
        """With one memory the matrices are pI + VᵀKV, and one Schur form serves them all."""
        if self._schur is None:
            from scipy.linalg import schur

            self._schur = schur(self.stiffness, output="complex")
        triangle, rotation = self._schur
        values = np.ascontiguousarray((loads @ rotation.conj()).reshape(-1, self.size).T)
        symbols = np.tile(symbols, len(loads))
        for row in reversed(range(self.size)):
            values[row] -= triangle[row, row + 1 :] @ values[row + 1 :]
            values[row] /= triangle[row, row] + symbols
        return (values.T @ rotation.T).reshape(loads.shape)
