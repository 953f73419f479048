"""PETSc's matrices, with vectors that are NumPy arrays of this rank's rows."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.support.arrays import Floats


def as_vec(matrix: PETSc.Mat, values: Floats) -> PETSc.Vec:
    """A PETSc vector in the row layout of `matrix` that shares the memory of `values`."""
    return PETSc.Vec().createWithArray(values, size=matrix.getSizes()[0], comm=matrix.comm)


def multiply(matrix: PETSc.Mat, values: Floats) -> Floats:
    """The product of a square matrix and a vector, as a new array."""
    product = np.empty(len(values))
    x, y = as_vec(matrix, np.ascontiguousarray(values)), as_vec(matrix, product)
    matrix.mult(x, y)
    x.destroy()
    y.destroy()
    return product


def combined(coefficients: Floats, basis: Floats) -> Iterator[Floats]:
    """The rows of coefficients @ basis, a few at a time, so that the basis is read less often."""
    for start in range(0, len(coefficients), 16):
        yield coefficients[start : start + 16] @ basis


def total(comm: MPI.Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array; `total(comm, a @ b)` is an inner product."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed[()]


def shifted(stiffness: PETSc.Mat, shift: float, mass: PETSc.Mat) -> PETSc.Mat:
    """K + σM, as a new matrix, which is marked as symmetric if both are."""
    matrix, patterns = stiffness.copy(), PETSc.Mat.Structure
    # M has K's pattern or, lumped, a part of it. PETSc is slow to find that out under MPI.
    same = mass.getInfo()["nz_used"] == stiffness.getInfo()["nz_used"]
    matrix.axpy(shift, mass, patterns.SAME if same else patterns.SUBSET)
    symmetric = all(all(part.isSymmetricKnown()) for part in (stiffness, mass))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    return matrix


def largest_ratio(stiffness: PETSc.Mat, mass: PETSc.Mat) -> float:
    """max |Kᵢᵢ| / Mᵢᵢ, which is about the largest eigenvalue."""
    ratios = stiffness.getDiagonal()
    ratios.pointwiseDivide(ratios, mass.getDiagonal())
    return ratios.norm(PETSc.NormType.INFINITY)


def from_rows(
    comm: MPI.Comm | PETSc.Comm, size: tuple[int, int], *csr: Floats, symmetric: bool = True
) -> PETSc.Mat:
    """A matrix of (local, global) `size`, from this rank's rows with sorted columns."""
    if comm.size == 1:  # the arrays are already as PETSc keeps them
        matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
    else:
        matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    return matrix
