"""PETSc's matrices, with vectors that are NumPy arrays of this rank's rows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.support.arrays import Floats

_lasting: list[MPI.Comm] = []


def lasting(comm: MPI.Comm | PETSc.Comm) -> MPI.Comm:
    """A communicator of the same ranks that is never freed, for PETSc's objects. Collective.

    Under MPI, petsc4py frees a dropped object only in a clean-up on its own communicator. Each
    mesh has another, so the last objects on each would stay for good.
    """
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def free_dropped(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped. Collective."""
    PETSc.garbage_cleanup(lasting(comm))


def as_vec(matrix: PETSc.Mat, values: Floats) -> PETSc.Vec:
    """A PETSc vector in the row layout of `matrix` that shares the memory of `values`."""
    return PETSc.Vec().createWithArray(values, size=matrix.getSizes()[0], comm=matrix.comm)


def as_columns(matrix: PETSc.Mat, rows: Floats) -> PETSc.Mat:
    """A dense PETSc matrix whose columns are such vectors, and share the memory of `rows`."""
    sizes = matrix.getSizes()[0], (None, len(rows))
    return PETSc.Mat().createDense(sizes, array=rows.reshape(-1), comm=matrix.comm)


def multiply(matrix: PETSc.Mat, values: Floats, *, transposed: bool = False) -> Floats:
    """The product of a square matrix, or its transpose, and a vector, as a new array."""
    product = np.empty(len(values))
    x, y = as_vec(matrix, np.ascontiguousarray(values)), as_vec(matrix, product)
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    x.destroy()
    y.destroy()
    return product


def combined(coefficients: Floats, basis: Floats) -> Iterator[Floats]:
    """The rows of coefficients @ basis, a few at a time, so that the basis is read less often.

    Each array is overwritten by the next.
    """
    rows = np.empty((min(len(coefficients), 10), basis.shape[1]))
    for start in range(0, len(coefficients), 10):
        some = coefficients[start : start + 10]
        yield np.matmul(some, basis, out=rows[: len(some)])


def total(comm: MPI.Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array; `total(comm, a @ b)` is an inner product."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed[()]


def euclidean_norm(comm: MPI.Comm, values: Floats) -> float:
    """The root of the sum of the squares of all entries on all ranks."""
    return math.sqrt(total(comm, np.vdot(values, values)))


def combination(factors: Iterable[float], matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """Σ cᵢ Aᵢ, as a new matrix, which is marked as symmetric if all are.

    The others have the pattern of the last, or a part of it.
    """
    *others, last = factors
    matrix, patterns = matrices[-1].copy(), PETSc.Mat.Structure
    matrix.scale(last)
    for factor, part in zip(others, matrices[:-1], strict=True):
        # PETSc is slow to compare patterns under MPI.
        same = part.getInfo()["nz_used"] == matrix.getInfo()["nz_used"]
        matrix.axpy(factor, part, patterns.SAME if same else patterns.SUBSET)
    symmetric = all(all(part.isSymmetricKnown()) for part in matrices)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    if (rigid_motions := matrices[-1].getNearNullSpace()).handle:  # multigrid needs them
        matrix.setNearNullSpace(rigid_motions)
    return matrix


def shifted(stiffness: PETSc.Mat, shift: float, mass: PETSc.Mat) -> PETSc.Mat:
    """K + σM, as a new matrix."""
    return combination([shift, 1], [mass, stiffness])


def diagonal(matrix: PETSc.Mat) -> Floats:
    """This rank's part of the diagonal, as a new array."""
    values = np.empty(matrix.getLocalSize()[0])
    matrix.getDiagonal(as_vec(matrix, values)).destroy()
    return values


def largest_ratio(stiffness: PETSc.Mat, mass: PETSc.Mat) -> float:
    """max |Kᵢᵢ / Mᵢᵢ| over the rows with a mass, which is about the largest eigenvalue."""
    masses = diagonal(mass)
    ratios = np.abs(diagonal(stiffness)[masses != 0] / masses[masses != 0])
    return mass.comm.tompi4py().allreduce(float(ratios.max(initial=0)), MPI.MAX)


def from_rows(
    comm: MPI.Comm | PETSc.Comm, size: tuple[int, int], *csr: Floats, symmetric: bool = True
) -> PETSc.Mat:
    """A matrix of (local, global) `size`, from this rank's rows with sorted columns."""
    comm = lasting(comm)
    if comm.size == 1:  # the arrays are already as PETSc keeps them
        matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
    else:
        matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    return matrix
