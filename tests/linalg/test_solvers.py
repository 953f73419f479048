from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import multiply, shifted
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.support.errors import InputError


def tridiagonal(size, below, middle, above):
    matrix = PETSc.Mat().createAIJ(size, nnz=3, comm=MPI.COMM_WORLD)
    for row in range(*matrix.getOwnershipRange()):
        for column, value in zip((row - 1, row, row + 1), (below, middle, above), strict=True):
            if 0 <= column < size:
                matrix[row, column] = value
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, below == above)
    return matrix


@pytest.mark.parametrize(
    ("dim", "options", "kind"), [(1, None, "lu"), (3, None, "gamg"), (2, {"pc_type": "lu"}, "lu")]
)
def test_an_unsymmetric_system_is_solved(dim, options, kind):
    matrix = tridiagonal(6000, -1.1, 2.01, -0.9)
    exact = np.cos(np.arange(*matrix.getOwnershipRange()))
    solver = LinearSolver(matrix, dim, petsc_options=options, symmetric=False)
    assert solver.solve(multiply(matrix, exact)) == pytest.approx(exact, abs=1e-9)
    assert solver.kind == kind


def test_cholesky_is_refused_for_an_unsymmetric_system():
    with pytest.raises(InputError, match="symmetric"):
        LinearSolver(tridiagonal(9, -2, 4, -1), 1, 1, {"pc_type": "cholesky"}, symmetric=False)


def test_a_sum_is_marked_as_symmetric_only_if_both_parts_are():
    even, uneven = tridiagonal(9, -1, 2, -1), tridiagonal(9, -2, 4, -1)
    sums = [shifted(even, 2, even), shifted(even, 2, uneven), shifted(uneven, 2, even)]
    assert [matrix.isSymmetricKnown()[1] for matrix in sums] == [True, False, False]
