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
_INCOMPLETE = {
    **_CG,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
    "sub_pc_factor_zeropivot": 0,
    "ksp_max_it": 100,
}


def candidates(
    matrix: PETSc.Mat, dim: int, solves: float, wanted: str | None, symmetric: bool
) -> list[PetscOptions]:
    """Options for the best solver, then for those to fall back on; or for the `wanted` pc_type."""
    size, serial = matrix.getSize()[0], matrix.comm.size == 1
    mumps = _QUICK_MUMPS if dim < 3 and solves < 100 else _MUMPS
    multigrid = _QUICK_MULTIGRID
    if symmetric and size > {1: np.inf, 2: 200_000, 3: 10_000}[dim]:
        mumps = {**mumps, **_in_blocks(serial)}
        multigrid = {**multigrid, **(_with_few_levels(size) if dim == 2 else {})}
    # Fill-in grows like n log n in 2D and n^(4/3) in 3D, and multigrid gains more from further
    # ranks than MUMPS does. The thresholds are measured.
    in_plane = min((250_000 if serial and symmetric else 80_000) * solves, 4e6)
    most = {1: np.inf, 2: in_plane, 3: np.clip(1500 * solves, 5000, 1e5)}[dim]
    native = size < 2000 or dim == 1 or solves > (size**0.5 / 7 if dim == 2 else size / 30)
    options: list[PetscOptions]
    if wanted is not None:
        options = [{"cholesky": mumps, "lu": mumps, "gamg": multigrid}.get(wanted, _CG)]
    elif not serial and size < 2000:  # MUMPS would spend its time on messages; each rank solves all
        options = [_REDUNDANT]
    elif size > most:
        options = [multigrid, _MULTIGRID, _MUMPS]
    else:
        options = [_NATIVE if serial and native else mumps]
    if symmetric:
        return options
    changes = {"cholesky": _LU, "redundant": {"redundant_pc_type": "lu"}}
    return [{**each, **changes.get(each.get("pc_type", ""), _GMRES)} for each in options]


def for_dominant_diagonal(matrix: PETSc.Mat, dim: int) -> list[PetscOptions]:
    """Incomplete Cholesky, if the matrix is large and σM makes it well conditioned.

    The least ratio of a row's sum to its diagonal is about the inverse of the condition number.
    Above 0.05, CG gains a digit in under two iterations, with next to no set-up.
    """
    if matrix.getSize()[0] <= {1: np.inf, 2: 100_000, 3: 10_000}[dim]:
        return []
    ratios, diagonal = matrix.getRowSum(), matrix.getDiagonal()
    ratios.pointwiseDivide(ratios, diagonal)
    least = ratios.min()[1]
    ratios.destroy()
    diagonal.destroy()
    return [_INCOMPLETE] if least > (0.05 if dim == 2 else 0.02) else []


def _in_blocks(serial: bool) -> PetscOptions:
    """MUMPS's block low-rank Cholesky, with a threshold so low that it drops only rounding.

    It factors large fronts in half the time, since the usual one calls gemmt, which is slow in
    OpenBLAS. The threshold is absolute, so the matrix must be scaled; on one rank, the diagonal
    scaling is available and quicker.
    """
    return {
        "mat_mumps_icntl_8": 1 if serial else 7,
        "mat_mumps_icntl_35": 2,
        "mat_mumps_icntl_36": 1,
        "mat_mumps_cntl_7": 1e-17,
    }


def _with_few_levels(size: int) -> PetscOptions:
    """In 2D, a factorisation in place of the coarsest levels saves a quarter of the cycles."""
    return {
        "pc_gamg_coarse_eq_limit": min(size // 30, 30_000),
        "pc_gamg_parallel_coarse_grid_solver": True,
        **{f"mg_coarse_{name}": value for name, value in _QUICK_MUMPS.items()},
    }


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
