"""Which of PETSc's solvers is cheapest for a matrix, and how to set it up."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.blocks import DiagonalBlock
from fracdolfinx.linalg.matrices import from_rows
from fracdolfinx.linalg.options import PetscOptions

# By dimension, the size above which the choice of solver is worth a look at the matrix.
_LARGE = {1: np.inf, 2: 50_000, 3: 10_000}
_TINY = 2000  # below this size MUMPS would spend its time on messages, so each rank solves all
_DOMINANT = {2: 0.05, 3: 0.02}  # the `_dominance` above which incomplete Cholesky beats multigrid
_ZERO, _WEAK = 1e-13, 0.01  # couplings, over the diagonal, that are rounding; and that are only σM
_MANY_SOLVES = 100  # with so many, a better ordering pays for itself
_MANY_RANKS = 16  # more would wait too long for the factors of multigrid's coarse levels
_P1_ROW = 15  # entries in a row for linear tetrahedra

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
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": 0,
}
# Where σM makes K + σM well conditioned, this gains a digit an iteration, with next to no set-up.
_INCOMPLETE = {
    **_CG,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
    "sub_pc_factor_zeropivot": 0,
    "ksp_max_it": 100,
}


def candidates(
    matrix: PETSc.Mat, dim: int, solves: float, given: PetscOptions, symmetric: bool, loose: bool
) -> list[PetscOptions]:
    """Options for the best solver, then for those to fall back on; or for the `given` pc_type."""
    mumps: PetscOptions = _QUICK_MUMPS if dim < 3 and solves < _MANY_SOLVES else _MUMPS
    multigrid: PetscOptions = _QUICK_MULTIGRID
    # The tuning may suit neither a user's settings nor an indefinite matrix, which gets LU.
    has_settings = any(name != "pc_type" and not name.startswith("ksp_") for name in given)
    is_definite = symmetric and given.get("pc_type") != "lu"
    is_scalar = matrix.getBlockSize() == 1 and not matrix.getNearNullSpace().handle
    if not is_scalar:  # the quick multigrid's smoother and `thinned` are made for one field
        multigrid = _MULTIGRID
    is_tuned = is_definite and is_scalar and not has_settings and matrix.getSize()[0] > _LARGE[dim]
    if is_tuned:
        mumps, multigrid = _block_low_rank(matrix, mumps), _with_few_levels(matrix, dim)
    options = _ranked(matrix, dim, solves, given, mumps, multigrid)
    if not symmetric:
        changes = {"cholesky": _LU, "redundant": {"redundant_pc_type": "lu"}}
        return [{**each, **changes.get(each.get("pc_type", ""), _GMRES)} for each in options]
    if is_tuned and loose and not given and _dominance(matrix) > _DOMINANT[dim]:
        return [_INCOMPLETE, *options]
    return options


def block_by_block(
    matrix: PETSc.Mat, blocks: list[DiagonalBlock], dim: int, solves: float
) -> PetscOptions:
    """Options for forward substitution through `blocks`, with the best solver for each."""
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
    }
    for index, (rows, symmetric) in enumerate(blocks):
        square = matrix.createSubMatrix(rows, rows)
        square.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        own = dict(candidates(square, dim, solves, {}, symmetric, loose=False)[0])
        square.destroy()
        if own["ksp_type"] != "preonly":  # one cycle of multigrid, within GMRES for the whole
            options |= {**_GMRES, "ksp_max_it": own["ksp_max_it"]}
        own = {name: value for name, value in own.items() if not name.startswith("ksp_")}
        options |= {f"fieldsplit_{index}_{name}": value for name, value in own.items()}
        options[f"fieldsplit_{index}_ksp_type"] = "preonly"
    return options


def pivoting(matrix: PETSc.Mat, given: PetscOptions, symmetric: bool) -> PetscOptions:
    """Options for a matrix that need not be definite: MUMPS, or GMRES with the `given` pc_type."""
    if given.get("pc_type", "lu") not in ("lu", "cholesky"):
        return _GMRES
    mumps = _MUMPS if symmetric else {**_MUMPS, **_LU}
    if matrix.comm.size > 1 and matrix.getSize()[0] < _TINY and not given:
        return {**_REDUNDANT, **{f"redundant_{name}": value for name, value in mumps.items()}}
    return mumps


def _ranked(
    matrix: PETSc.Mat,
    dim: int,
    solves: float,
    given: PetscOptions,
    mumps: PetscOptions,
    multigrid: PetscOptions,
) -> list[PetscOptions]:
    size, serial = matrix.getSize()[0], matrix.comm.size == 1
    if (wanted := given.get("pc_type")) is not None:
        return [{"cholesky": mumps, "lu": mumps, "gamg": multigrid}.get(wanted, _CG)]
    if not serial and size < _TINY:
        return [_REDUNDANT]
    if size > _most_to_factor(matrix, dim, solves):
        return [multigrid, _MULTIGRID, _MUMPS]
    # So many solves, as measured, make up for the slower factorisation.
    native = size < _TINY or dim == 1 or solves > (size**0.5 / 7 if dim == 2 else size / 30)
    return [_NATIVE if serial and native else mumps]


def _most_to_factor(matrix: PETSc.Mat, dim: int, solves: float) -> float:
    """The number of unknowns beyond which multigrid is the cheaper, as measured.

    Fill-in grows like n log n in 2D and n^(4/3) in 3D, and multigrid gains more from further ranks
    than MUMPS does.
    """
    if dim == 1:
        return np.inf
    if dim == 2:
        is_quick = matrix.comm.size == 1 and all(matrix.isSymmetricKnown())
        return min(solves * (250_000 if is_quick else 80_000), 4e6)
    # Elements of high degree slow multigrid down, and add little to the factors.
    row_length = matrix.getInfo()["nz_used"] / max(matrix.getSize()[0], 1)
    handicap = (row_length / _P1_ROW) ** 2 if row_length > 2 * _P1_ROW else 1
    return min(handicap * np.clip(1500 * solves, 5000, 1e5), 2e5)


def _block_low_rank(matrix: PETSc.Mat, mumps: PetscOptions) -> PetscOptions:
    """MUMPS's block low-rank Cholesky, with a threshold so low that it drops only rounding.

    It factors large fronts in half the time, since the usual one calls gemmt, which is slow in
    OpenBLAS. One threshold serves all rows, so they must be scaled alike, or those of a small
    coefficient would lose digits. The diagonal scaling is the quicker, but works on one rank only.
    """
    serial = matrix.comm.size == 1
    if mumps is _QUICK_MUMPS and serial and not _is_structured(matrix):
        mumps = {**mumps, "mat_mumps_icntl_7": 2}  # minimum fill is then a tenth quicker
    return {
        **mumps,
        "mat_mumps_icntl_8": 1 if serial else 7,
        "mat_mumps_icntl_35": 2,
        "mat_mumps_icntl_36": 1,
        "mat_mumps_cntl_1": 0,  # a definite matrix needs no pivoting
        "mat_mumps_cntl_7": 1e-17,
    }


def _with_few_levels(matrix: PETSc.Mat, dim: int) -> PetscOptions:
    """Multigrid that factors in place of its coarsest levels, which saves a quarter of the cycles.

    In 3D those levels are too dense for that, and many ranks would wait for the factors.
    """
    if dim == 3 or matrix.comm.size > _MANY_RANKS:
        return _QUICK_MULTIGRID
    return {
        **_QUICK_MULTIGRID,
        "pc_gamg_coarse_eq_limit": min(matrix.getSize()[0] // 30, 30_000),
        "pc_gamg_parallel_coarse_grid_solver": True,
        **{f"mg_coarse_{name}": value for name, value in _QUICK_MUMPS.items()},
    }


def _is_structured(matrix: PETSc.Mat) -> bool:
    """Whether most nodes have as many neighbours as any."""
    lengths = np.diff(matrix.getRowIJ()[0])
    return bool(np.mean(lengths == lengths.max()) > 0.5)


def _dominance(matrix: PETSc.Mat) -> float:
    """The least ratio of a row's sum to its diagonal, which is about 1 / the condition number."""
    ratios, diagonal = matrix.getRowSum(), matrix.getDiagonal()
    ratios.pointwiseDivide(ratios, diagonal)
    least = ratios.min()[1]
    ratios.destroy()
    diagonal.destroy()
    return least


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
    kept = (values < -_ZERO) | (values > _WEAK)
    starts[1:] = np.cumsum(kept, dtype=starts.dtype)[starts[1:] - 1]  # no row is empty
    thin = from_rows(matrix.comm, matrix.getSizes()[0], starts, columns[kept], values[kept])
    thin.diagonalScale(roots, roots)
    moved = matrix.getRowSum()
    moved.axpy(-1, thin.getRowSum())
    thin.setDiagonal(moved, PETSc.InsertMode.ADD_VALUES)
    return thin
