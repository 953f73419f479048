"""A growing basis, and the small system that is the projection of a large one on it."""

import numpy as np

from fracdolfinx.linalg.matrices import diagonal, multiply, orthonormalise, total
from fracdolfinx.methods.modal.transform.transfer import conserves, rounding_of
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats
from fracdolfinx.support.errors import SolveError

_MOST_VECTORS = 1500
_ENTRIES_AT_ONCE = 2**18


class Basis:
    """Vectors V that are orthonormal in M, with VᵀMⱼV, VᵀKV and Vᵀb. Collective throughout.

    Args:
        loads: The vectors of each input.
        known: Vectors to start with.
        constant: Put the constant before them. It is then a test function, so what the equation
            conserves is conserved to rounding, however small the basis.
    """

    def __init__(
        self, system: System, loads: Floats, known: Floats, *, constant: bool = True
    ) -> None:
        self.system, self.loads, self.size = system, loads, 0
        self.matrices = [*(term.mass for term in system.terms), system.stiffness]
        self._vectors = np.empty((32, loads.shape[2]))
        self._projected = np.zeros((len(self.matrices), 0, 0))
        self._coordinates = np.zeros((*loads.shape[:2], 0))
        self._latest, self._stiffnesses = np.zeros(0), np.zeros(0)
        self.conserves, self._diagonal = constant and conserves(system), diagonal(system.stiffness)
        self._has_null_vector = constant and system.pure_neumann
        self._schur: tuple[Complexes, Complexes] | None = None
        self._lowest = 0, 0.0
        self._most = _MOST_VECTORS + len(known)
        for vector in (*np.ones((int(constant), loads.shape[2])), *known):
            self.extend(vector.copy())

    @property
    def vectors(self) -> Floats:
        """V, one vector a row."""
        return self._vectors[: self.size]

    @property
    def stiffness(self) -> Floats:
        """VᵀKV."""
        return self._projected[-1]

    def images(self, index: int) -> Floats:
        """M₁v, M₂v, … and Kv for a vector of the basis."""
        if index == self.size - 1:
            return self._latest
        return self._images(self._vectors[index], index)

    def _images(self, vector: Floats, index: int) -> Floats:
        images = np.array([multiply(matrix, vector) for matrix in self.matrices])
        if index == 0 and self._has_null_vector:
            images[-1] = 0
        return images

    def extend(self, vector: Floats) -> bool:
        """Add what is new in a vector, which is overwritten. False if nothing is."""
        if self.size == self.system.size or not self._orthonormalise(vector):
            return False
        if self.size == self._most:
            raise SolveError(
                f"Krylov needs over {self.size:,} vectors. Loosen rtol, or use Adaptive."
            )
        if self.size == len(self._vectors):
            vectors, self._vectors = self._vectors, np.empty((2 * self.size, len(vector)))
            self._vectors[: self.size] = vectors
        self._vectors[self.size], self._schur = vector, None
        self._latest = images = self._images(vector, self.size)
        self.size += 1
        comm, count = self.system.comm, len(self.matrices)
        if not self.system.symmetric:
            images = np.vstack([images, multiply(self.system.stiffness, vector, transposed=True)])
        products = total(comm, images @ self.vectors.T)
        self._projected = np.pad(self._projected, ((0, 0), (0, 1), (0, 1)))
        self._projected[:, :, -1] = self._projected[:, -1] = products[:count]
        self._projected[-1, -1] = products[-1]
        # At late times the rounding of these zeros would outweigh p(z) M.
        self._projected[-1, 0] *= not self.conserves
        self._projected[-1, :, 0] *= not self._has_null_vector
        stiffness = total(comm, vector**2 @ self._diagonal)
        self._stiffnesses = np.append(self._stiffnesses, stiffness)
        new = total(comm, self.loads @ vector)
        self._coordinates = np.concatenate([self._coordinates, new[..., None]], axis=2)
        return True

    def solve(self, factors: Complexes, size: int | None = None) -> Complexes:
        """The small system's H, by input and node, for the `coefficients` of some nodes.

        Args:
            size: Use only so many of the first vectors.
        """
        loads = factors @ self._coordinates[..., :size]
        if (
            not size
            and len(self.matrices) == 2
            and self.size > 30
            and (self._schur or len(factors) > 30)
        ):
            return self._solve_shifted(factors[:, 0], loads)
        count = max(_ENTRIES_AT_ONCE // self.size**2, 1)
        for start in range(0, len(factors), count):
            matrices = np.tensordot(
                factors[start : start + count], self._projected[:, :size, :size], axes=1
            )
            block = loads[:, start : start + count].transpose(1, 2, 0)
            block[:] = np.linalg.solve(matrices, block)
        return loads

    def rounding(self, factors: Complexes, values: Complexes) -> float:
        """`Samples.rounding`, from H at one node."""
        if self.conserves:
            return 0.0
        return rounding_of(values, factors @ self._coordinates, self._stiffnesses)

    def residual(self, source: int, factors: Complexes, values: Complexes) -> Floats:
        """The real part of B(z) − A(z) V `values` for one input."""
        residual = factors.real @ self.loads[source]
        parts = np.outer(factors, values).real @ self.vectors
        for matrix, part in zip(self.matrices, parts, strict=True):
            residual -= multiply(matrix, part)
        return residual

    def lowest_rate(self) -> float:
        """The least eigenvalue of K's symmetric part that the basis knows, or zero."""
        if self.size > max(3, 1.2 * self._lowest[0]):
            rates = np.linalg.eigvalsh(self.stiffness + self.stiffness.T) / 2
            self._lowest = self.size, max(rates[int(self.system.pure_neumann)], 0.0)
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

    def _orthonormalise(self, vector: Floats) -> bool:
        comm = self.system.comm
        vector /= total(comm, np.abs(vector).sum()) or 1
        return orthonormalise(comm, vector, self.vectors, self.system.mass, passes=4)
