"""Large linear systems, projected on the vectors of some earlier solves."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.basis import OrthonormalBasis
from fracdolfinx.linalg.matrices import from_rows, multiply, total
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.space.system import Functionals, System
from fracdolfinx.support.arrays import Floats

# In a system below this size, a solve costs little more than a trial on a reduced basis.
LARGE = 3000
# Each matrix that is kept takes one vector of the mesh's size.
_MOST_MATRICES = 24
# A matrix is a combination of those kept if they leave this share of it, which is rounding.
_COMBINED = 1e-13
# A smaller remainder than this would carry its rounding errors into the matrices to come.
_WORTH_KEEPING = 1e-7


def is_large(system: System) -> bool:
    return system.size >= LARGE


def can_project(system: System) -> bool:
    """Whether the system is all matrices and vectors. A saddle point might become singular."""
    callables = (system.stiffness_at, system.load_at, system.offsets_at)
    return system.definite and not (any(callables) or system.is_nonlinear)


class ReducedBasis(OrthonormalBasis):
    """Orthonormal vectors V, on which U = Vᵀy. All methods are collective."""

    def __init__(self, system: System) -> None:
        super().__init__(system.comm, system.local_size)
        self._probe = np.random.default_rng(system.comm.rank).standard_normal(system.local_size)
        self._forget_matrices()

    def project(self, system: System) -> System:
        """The Galerkin projection, as a system that every rank holds whole."""
        if self._projections.shape[1] != self.size:
            self._forget_matrices()
        masses = [self._matrix_on_basis(term.mass) for term in system.terms]
        terms = [
            replace(
                term,
                mass=_small_matrix(mass, symmetric=True),
                initial_load=self._vector(term.initial_load),
                stored=self._functionals(term.stored),
                initial_rate_load=None
                if (r := term.initial_rate_load) is None
                else self._vector(r),
            )
            for term, mass in zip(system.terms, masses, strict=True)
        ]
        loads = [
            replace(
                load,
                vector=self._vector(load.vector),
                offsets=load.offsets and list(map(self._vector, load.offsets)),
            )
            for load in system.loads
        ]
        mass = _small_matrix(np.sum(masses, axis=0), symmetric=True)
        return replace(
            system,
            comm=MPI.COMM_SELF,
            dim=1,
            terms=terms,
            mass=mass,
            norm=mass,
            stiffness=_small_matrix(
                self._matrix_on_basis(system.stiffness), symmetric=system.symmetric
            ),
            loads=loads,
            null_vectors=(),
            blocks=(),
            initial_guess=None,
            observed=self._functionals(system.observed),
        )

    def _forget_matrices(self) -> None:
        # Orthonormal products A·probe of combinations A of the matrices so far, and their V A Vᵀ.
        self._probed = np.zeros((0, len(self._probe)))
        self._projections = np.zeros((0, self.size, self.size))

    def _vector(self, vector: Floats) -> Floats:
        if not self._comm.allreduce(bool(vector.any()), op=MPI.LOR):
            return np.zeros(len(self.vectors))
        return total(self._comm, self.vectors @ vector)

    def _functionals(self, functionals: Functionals | None) -> Functionals | None:
        if functionals is None:
            return None
        columns = np.arange(len(self.vectors))
        rows = [(columns, weights) for weights in functionals.rows(self.vectors).T]
        return replace(functionals, rows=Rows(MPI.COMM_SELF, rows))

    def _matrix_on_basis(self, matrix: PETSc.Mat) -> Floats:
        """V A Vᵀ. One product with a random vector shows if A combines earlier matrices.

        It does wherever parameters scale the terms of A, and then takes no further product.
        """
        rest, shares = multiply(matrix, self._probe), np.zeros(len(self._probed))
        length = np.sqrt(total(self._comm, rest @ rest))
        for _ in range(2):
            shares += (found := total(self._comm, self._probed @ rest))
            rest -= found @ self._probed
        known = np.tensordot(shares, self._projections, 1)
        if (left := np.sqrt(total(self._comm, rest @ rest))) <= _COMBINED * length:
            return known
        products = np.array([multiply(matrix, vector) for vector in self.vectors])
        projection = total(self._comm, self.vectors @ products.T)
        if left > _WORTH_KEEPING * length and len(self._probed) < _MOST_MATRICES:
            self._probed = np.vstack([self._probed, rest / left])
            self._projections = np.vstack([self._projections, [(projection - known) / left]])
        return projection


def _small_matrix(entries: Floats, *, symmetric: bool) -> PETSc.Mat:
    size = len(entries)
    entries = (entries + entries.T) / 2 if symmetric else entries
    columns = np.tile(np.arange(size, dtype=PETSc.IntType), size)
    starts = size * np.arange(size + 1, dtype=PETSc.IntType)
    csr = starts, columns, entries.flatten()
    return from_rows(MPI.COMM_SELF, (size, size), *csr, symmetric=symmetric)
