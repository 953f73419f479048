"""Eigenpairs K φ = λ M φ that are known, and so evolve by a formula."""

from functools import cached_property

import numpy as np

from fracdolfinx.linalg.basis import OrthonormalBasis
from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats


class Modes:
    """Eigenvalues, and eigenvectors that are orthonormal in M, one a row. Collective throughout."""

    def __init__(self, system: System, eigenvalues: Floats, vectors: Floats) -> None:
        self._system, self.eigenvalues, self.vectors = system, eigenvalues, vectors

    @classmethod
    def null_space(cls, system: System) -> "Modes":
        """The null vectors of a symmetric K."""
        vectors = system.conserved if system.symmetric else system.conserved[:0]
        if system.norm is not system.mass and system.definite:
            vectors = OrthonormalBasis(system.comm, system.local_size, system.mass).add_independent(
                vectors
            )
        return cls(system, np.zeros(len(vectors)), vectors)

    def __len__(self) -> int:
        return len(self.eigenvalues)

    @property
    def complete(self) -> bool:
        return len(self) == self._system.size

    def coordinates(self, load: Floats) -> Floats:
        """φⱼᵀb, the coefficients of M⁻¹b."""
        return total(self._system.comm, self.vectors @ load)

    def remainder_of_load(self, load: Floats) -> Floats:
        return load - self.coordinates(load) @ self._duals if len(self) else load

    def remove_from(self, vector: Floats) -> None:
        if len(self):
            vector -= total(self._system.comm, self._duals @ vector) @ self.vectors

    @cached_property
    def _duals(self) -> Floats:
        return np.array([multiply(self._system.mass, vector) for vector in self.vectors])
