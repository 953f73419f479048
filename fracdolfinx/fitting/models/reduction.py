"""Large linear systems, projected on the vectors of some earlier solves."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import from_rows, multiply, total
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.space.system import Functionals, MemoryTerm, System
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


def is_linear(system: System) -> bool:
    """Whether the system is all matrices and vectors, so that it can be projected once."""
    callables = (system.stiffness_at, system.load_at, system.offsets_at, system.nonlinear)
    return not any(callables) and not any(term.content for term in system.terms)


class ReducedBasis:
    """Orthonormal vectors V, on which U = Vᵀy. All methods are collective.

    Attributes:
        vectors: This rank's columns of V.
    """

    def __init__(self, system: System) -> None:
        comm, size = system.comm, len(system.terms[0].initial_load)
        self._comm, self.vectors = comm, np.zeros((0, size))
        self._probe = np.random.default_rng(comm.rank).standard_normal(size)
        # Orthonormal products A·probe of combinations A of the matrices so far, and their V A Vᵀ.
        self._products, self._projections = np.zeros((0, size)), np.zeros((0, 0, 0))

    def extend(self, block: Floats, rtol: float, coefficients: Floats | None = None) -> None:
        """Take in what is missing, to `rtol`, of each row of `coefficients @ block`."""
        comm, rows = self._comm, np.eye(len(block)) if coefficients is None else coefficients
        squares = np.einsum("ij,ij->i", rows @ total(comm, block @ block.T), rows)
        rows = rows[squares > 0] / np.sqrt(squares[squares > 0, None])
        block = comm.bcast(np.linalg.qr(rows, mode="r")) @ block
        # The second pass removes what rounding left of the old vectors in the first.
        for least in (max(rtol**2, 1e-14 * len(rows)), 0.25):
            block = block - total(comm, block @ self.vectors.T) @ self.vectors
            squares, turns = comm.bcast(np.linalg.eigh(total(comm, block @ block.T)))
            block = (turns[:, squares > least] / np.sqrt(squares[squares > least])).T @ block
        self.vectors = np.vstack([self.vectors, block])
        self._products = self._products[:0]
        self._projections = np.zeros((0, len(self.vectors), len(self.vectors)))

    def project(self, system: System) -> System:
        """The Galerkin projection, as a system that every rank holds whole."""
        masses = [self._matrix(term.mass) for term in system.terms]
        terms = [
            MemoryTerm(
                term.memory,
                _small_matrix(mass, symmetric=True),
                self._vector(term.initial_load),
                self._functionals(term.stored),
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
            stiffness=_small_matrix(self._matrix(system.stiffness), symmetric=system.symmetric),
            loads=loads,
            null_vectors=(),
            observed=self._functionals(system.observed),
        )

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

    def _matrix(self, matrix: PETSc.Mat) -> Floats:
        """V A Vᵀ. One product with a random vector shows if A combines earlier matrices.

        It does wherever parameters scale the terms of A, and then takes no further product.
        """
        rest, shares = multiply(matrix, self._probe), np.zeros(len(self._products))
        length = np.sqrt(total(self._comm, rest @ rest))
        for _ in range(2):
            shares += (found := total(self._comm, self._products @ rest))
            rest -= found @ self._products
        known = np.tensordot(shares, self._projections, 1)
        if (left := np.sqrt(total(self._comm, rest @ rest))) <= _COMBINED * length:
            return known
        products = np.array([multiply(matrix, vector) for vector in self.vectors])
        projection = total(self._comm, self.vectors @ products.T)
        if left > _WORTH_KEEPING * length and len(self._products) < _MOST_MATRICES:
            self._products = np.vstack([self._products, rest / left])
            self._projections = np.vstack([self._projections, [(projection - known) / left]])
        return projection


def _small_matrix(entries: Floats, *, symmetric: bool) -> PETSc.Mat:
    size = len(entries)
    entries = (entries + entries.T) / 2 if symmetric else entries
    columns = np.tile(np.arange(size, dtype=PETSc.IntType), size)
    starts = size * np.arange(size + 1, dtype=PETSc.IntType)
    csr = starts, columns, entries.flatten()
    return from_rows(MPI.COMM_SELF, (size, size), *csr, symmetric=symmetric)
