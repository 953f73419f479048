from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

import fracdolfinx as fd
from fracdolfinx.linalg.matrices import multiply, shifted
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.support.errors import InputError, SolveError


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


def test_mumps_gets_more_workspace_when_it_runs_out():
    matrix = tridiagonal(3000, 1, 1e-8, 1)  # every pivot is put off, which MUMPS does not foresee
    exact = np.cos(np.arange(*matrix.getOwnershipRange()))
    options = {"pc_type": "lu", "mat_mumps_icntl_14": -90}
    solver = LinearSolver(matrix, 2, 1, options, definite=False)
    assert solver.solve(multiply(matrix, exact)) == pytest.approx(exact, abs=1e-7)
    assert solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(14) >= 100


def test_a_singular_matrix_is_called_singular():
    with pytest.raises(SolveError, match="singular"):
        solver = LinearSolver(
            matrix := tridiagonal(9, 0, 0, 0), 1, definite=False, petsc_options={"pc_type": "lu"}
        )
        solver.solve(np.ones(matrix.getLocalSize()[0]))


def test_an_option_that_no_solver_reads_is_named():
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-9, "ksp_gmres_restart": 9}
    LinearSolver(tridiagonal(9, -1, 3, -1), 1, 1, options)
    with pytest.warns(UserWarning, match="not used ksp_rtoll, pc_gamg_threshold in"):
        LinearSolver(
            tridiagonal(9, -1, 3, -1), 1, 1, options | {"ksp_rtoll": 1, "pc_gamg_threshold": 0}
        )
    with pytest.warns(UserWarning, match="not used snes_rtol in"):
        fd.Krylov(petsc_options={"snes_rtol": 1e-3})


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("dim", "back", "kind"), [(2, 0, "fieldsplit"), (3, 0, "fieldsplit"), (2, -0.1, "lu")]
)
def test_fields_that_are_coupled_one_way_are_solved_in_turn(dim, back, kind):
    """The odd unknowns act on the even ones, so the blocks must be reordered."""
    matrix = PETSc.Mat().createAIJ(32_000, nnz=5, comm=MPI.COMM_WORLD)
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    columns = np.column_stack([rows - 2, rows, rows + 2, rows ^ 1])
    columns[columns >= 32_000] = -1
    values = np.column_stack([np.tile([-1, 2.5, -1], (len(rows), 1)), np.where(rows % 2, back, -3)])
    matrix.setValuesRCV(rows[:, None], columns, values)
    matrix.assemble()
    blocks = [np.flatnonzero(rows % 2 == parity) for parity in (0, 1)]
    solver = LinearSolver(matrix, dim, 10, symmetric=False, blocks=blocks)
    assert solver.solve(multiply(matrix, np.cos(rows))) == pytest.approx(np.cos(rows), abs=1e-9)
    assert (solver.kind, solver.direct) == (kind, dim == 2)
