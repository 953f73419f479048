"""What a user's form does not state of its matrices, found by trying them."""

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import diagonal, euclidean_norm, multiply, total
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

ROUNDING = 1e-13  # of a matrix's entries: what is left of a sum or a difference that is zero
# A mass matrix takes some tens of steps. One that needs more than these is treated as singular,
# which is safe.
_CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2000}
_SOLVED = 1e-5  # far below the share that one null vector has in a random load


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Whether it and its transpose agree on a random vector. Collective."""
    comm, vector = matrix.comm.tompi4py(), _random(matrix)
    image = multiply(matrix, vector)
    gap = euclidean_norm(comm, image - multiply(matrix, vector, transposed=True))
    return bool(gap <= ROUNDING * euclidean_norm(comm, image))


def is_definite(matrix: PETSc.Mat) -> bool:
    """Whether a symmetric matrix is positive definite, so that CG solves for a random load."""
    if total(matrix.comm.tompi4py(), (diagonal(matrix) <= 0).sum()):
        return False
    with LinearSolver(matrix.copy(), 3, 1, _CG) as solver:
        try:
            solver.solve(_random(matrix) * np.sqrt(diagonal(matrix)), rtol=_SOLVED)
        except SolveError:
            return False
    return True


def _random(matrix: PETSc.Mat) -> Floats:
    return np.random.default_rng(matrix.comm.rank).standard_normal(matrix.getLocalSize()[0])
