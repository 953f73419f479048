"""Which of PETSc's solvers is cheapest for a matrix, and how to set it up."""

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import from_rows
from fracdolfinx.linalg.options import PetscOptions

_CG = {"ksp_type": "cg", "ksp_norm_type": "natural"}
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 50}
_LU = {"pc_type": "lu"}
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# In 2D, minimum degree orders in a tenth of the time of nested dissection and fills in little more.
_QUICK_MUMPS = {**_MUMPS, "mat_mumps_icntl_7": 0}
# Slower to factor than MUMPS but three times faster per solve, and serial only.
_NATIVE = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": 0,  # the threshold is absolute, and would depend on the units
}
_REDUNDANT = {
    "ksp_type": "preonly",
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_ordering_type": "nd",
    "redundant_pc_factor_zeropivot": 0,
}
_MULTIGRID = {**_CG, "pc_type": "gamg", "ksp_max_it": 200}
# One sweep of symmetric Gauss–Seidel beats Chebyshev here, and needs no eigenvalue estimates.
_QUICK_MULTIGRID = {
    **_MULTIGRID,
    "pc_use_amat": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": 0,
}


def candidates(
    matrix: PETSc.Mat, dim: int, solves: float, wanted: str | None, symmetric: bool
) -> list[PetscOptions]:
    """Options for the best solver, then for those to fall back on; or for the `wanted` pc_type."""
    options = _symmetric_candidates(matrix, dim, solves, wanted)
    if symmetric:
        return options
    changes = {"cholesky": _LU, "redundant": {"redundant_pc_type": "lu"}}
    return [{**each, **changes.get(each.get("pc_type", ""), _GMRES)} for each in options]


def _symmetric_candidates(
    matrix: PETSc.Mat, dim: int, solves: float, wanted: str | None
) -> list[PetscOptions]:
    size, serial = matrix.getSize()[0], matrix.comm.size == 1
    mumps = _QUICK_MUMPS if dim < 3 and solves < 100 else _MUMPS
    if wanted is not None:
        return [{"cholesky": mumps, "lu": mumps, "gamg": _QUICK_MULTIGRID}.get(wanted, _CG)]
    if not serial and size < 2000:  # MUMPS would spend its time on messages; each rank solves all
        return [_REDUNDANT]
    # Fill-in grows like n log n in 2D and n^(4/3) in 3D. The thresholds are measured.
    most = {1: np.inf, 2: min(80_000 * solves, 4e6), 3: np.clip(1500 * solves, 5000, 1e5)}[dim]
    if size > most:
        return [_QUICK_MULTIGRID, _MULTIGRID, _MUMPS]
    native = size < 2000 or dim == 1 or solves > (size**0.5 / 7 if dim == 2 else size / 30)
    return [_NATIVE if serial and native else mumps]


def thinned(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix with its small positive couplings moved to the diagonal, so still definite.

    Across right angles K vanishes and only σM couples the nodes. Multigrid takes those couplings
    for strong ones and coarsens too fast; without them it converges sooner, and costs less.
    """
    roots = matrix.getDiagonal()
    roots.sqrtabs()
    inverses = roots.copy()
    inverses.reciprocal()
    scaled = matrix.copy()
    scaled.diagonalScale(inverses, inverses)
    starts, columns, values = scaled.getValuesCSR()
    scaled.destroy()
    kept = (values < -1e-13) | (values > 0.01)
    starts[1:] = np.cumsum(kept, dtype=starts.dtype)[starts[1:] - 1]  # no row is empty
    thin = from_rows(matrix.comm, matrix.getSizes()[0], starts, columns[kept], values[kept])
    thin.diagonalScale(roots, roots)
    moved = matrix.getRowSum()
    moved.axpy(-1, thin.getRowSum())
    thin.setDiagonal(moved, PETSc.InsertMode.ADD_VALUES)
    return thin
