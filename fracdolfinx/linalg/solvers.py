"""Solves of linear systems, by PETSc."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.blocks import DiagonalBlock, triangular_order
from fracdolfinx.linalg.matrices import as_columns, multiply, total
from fracdolfinx.linalg.options import (
    PetscOptions,
    configured,
    explained,
    options_for,
    sets_tolerance,
)
from fracdolfinx.linalg.preconditioners import block_by_block, candidates, pivoting, thinned
from fracdolfinx.support.arrays import Complexes, Floats, Indices
from fracdolfinx.support.errors import InputError, SolveError

_WORTH_SPLITTING = 10_000  # unknowns. In 1D, and below this, one LU of all fields costs little.
# Pivoting fills in more than MUMPS foresees. These are the per cents of extra workspace to try.
_WORKSPACES = (100, 500, 3000)
_MUMPS_LACKS_WORKSPACE = (-8, -9, -17, -20)  # values of its INFOG(1)
_ZERO_PIVOTS = (
    PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT,
    PETSc.PC.FailedReason.FACTOR_STRUCT_ZEROPIVOT,
)
_REASONS = {
    value: name.removeprefix("DIVERGED_").lower().replace("_", " ")
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED_")
}


class LinearSolver:
    """Solves A x = b by a factorisation or by multigrid, whichever is cheaper.

    A `with` block frees the solver and A at its end.

    Args:
        matrix: A.
        dim: The dimension of the domain.
        solves: About how many solves to full accuracy will follow.
        petsc_options: The user's options, which override the choice.
        symmetric: Whether A is. If not, LU takes the place of Cholesky, and GMRES that of CG.
        loose: Whether A is a K + σM whose solves may be loose. Multigrid is then built on a
            `thinned` copy, and gives way to incomplete Cholesky where σ is large.
        definite: Whether A's symmetric part is positive definite. If not, as for a saddle point,
            A is factorised with pivoting.
        blocks: This rank's rows of each field. Fields that are coupled one way are solved in turn.

    Attributes:
        direct: Whether solves are exact to rounding.
        solves_together: Whether `ksp`'s preconditioner is quicker on several loads at once.
        has_own_tolerance: Whether `petsc_options` say when an iteration stops.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        dim: int,
        solves: float = 1,
        petsc_options: PetscOptions | None = None,
        *,
        symmetric: bool = True,
        loose: bool = False,
        definite: bool = True,
        blocks: Sequence[Indices] = (),
    ) -> None:
        self.matrix, self.iterations, self._thin = matrix, 0, loose and symmetric
        self._options = options_for(petsc_options, "ksp")
        self.has_own_tolerance = sets_tolerance(petsc_options, "ksp")
        wanted = self._options.get("pc_type")
        if not symmetric and (
            wanted in ("cholesky", "icc") or self._options.get("ksp_type") == "cg"
        ):
            raise InputError(
                "CG and Cholesky need a symmetric matrix, and this problem has none. "
                "In petsc_options, use ksp_type 'gmres' or pc_type 'lu'."
            )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        if definite:
            self._candidates = candidates(matrix, dim, solves, self._options, symmetric, loose)
        else:
            self._candidates = [pivoting(matrix, self._options, symmetric)]
        self._blocks: list[DiagonalBlock] = []
        is_costly = dim > 1 and matrix.getSize()[0] > _WORTH_SPLITTING
        if len(blocks) > 1 and is_costly and definite and not (symmetric or self._options):
            self._blocks = triangular_order(matrix, blocks)
        if self._blocks:
            self._candidates.insert(0, block_by_block(matrix, self._blocks, dim, solves))
        self._set_up(self._candidates.pop(0))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
        self.matrix.destroy()

    def _set_up(self, defaults: PetscOptions, workspaces: tuple[int, ...] = _WORKSPACES) -> None:
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        thin = self._thin and "pc_use_amat" in defaults
        self.ksp.setOperators(self.matrix, thinned(self.matrix) if thin else self.matrix)
        self.ksp.setTolerances(rtol=1e-12, atol=1e-150)
        self.ksp.setComputeSingularValues(True)
        options = {**defaults, **self._options}
        if options["ksp_type"] != "cg":
            options.pop("ksp_norm_type", None)
        self._measures_energy = options.get("ksp_norm_type") == "natural"
        self._weakest = 1.0  # the preconditioned operator's least eigenvalue, as far as CG has seen
        is_split = bool(self._blocks) and options["pc_type"] == "fieldsplit"
        with configured(self.ksp, options, self._options), explained("set up the linear solver"):
            for index, block in enumerate(self._blocks * is_split):
                self.ksp.getPC().setFieldSplitIS((str(index), block.rows))
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()
        if self.ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            self._retry_with_more_workspace(defaults, workspaces)
            return
        inner = options.get("redundant_pc_type") or defaults.get("sub_pc_type")
        self.kind: str = inner or self.ksp.getPC().getType()
        self.direct: bool = self.ksp.getType() == "preonly"
        if self.direct and self.kind not in ("cholesky", "lu", "redundant") and not is_split:
            raise InputError(
                f"ksp_type 'preonly' with pc_type '{self.kind}' does not solve the system. "
                "Use ksp_type 'cg', or pc_type 'cholesky'."
            )
        self.solves_together = options.get("pc_factor_mat_solver_type") == "mumps"
        self._x, self._b = self.matrix.createVecs()

    def _retry_with_more_workspace(self, defaults: PetscOptions, left: tuple[int, ...]) -> None:
        pc = self.ksp.getPC()
        is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        code = pc.getFactorMatrix().getMumpsInfog(1) if is_mumps else 0
        self.ksp.destroy()
        if code not in _MUMPS_LACKS_WORKSPACE or not left:
            raise SolveError(
                f"The factorisation of {self.matrix.getSize()[0]:,} unknowns ran out of memory"
                f"{f' (MUMPS error {code})' * is_mumps}. Use fewer cells, more machines, or "
                "multigrid with petsc_options = {'pc_type': 'gamg'}."
            )
        self._options.pop("mat_mumps_icntl_14", None)
        self._set_up({**defaults, "mat_mumps_icntl_14": left[0]}, left[1:])

    def correction(
        self, load: Floats, guess: Floats, rtol: float, atol: float
    ) -> tuple[Floats, float]:
        """A⁻¹b − `guess` to `rtol` or `atol` in the norm of A, and an estimate of its error."""
        if self.direct:
            values = self.solve(load)
            return np.subtract(values, guess, out=values), 0.0
        load = load - multiply(self.matrix, guess)
        if not self._measures_energy:
            return self._refined(load), 0.0
        values = self.solve(load, rtol, atol * self._weakest**0.5)
        if self.direct:
            return values, 0.0
        if self.ksp.getIterationNumber():
            self._weakest = min(self._weakest, self.ksp.computeExtremeSingularValues()[1])
        return values, self.ksp.getResidualNorm() / self._weakest**0.5

    def _refined(self, load: Floats) -> Floats:
        """A⁻¹b nearly to rounding, by as many solves as the user's tolerances make that take."""
        values, comm = self.solve(load, 1e-13), self.matrix.comm.tompi4py()
        size = total(comm, values @ values)
        while not self.direct and self.has_own_tolerance:
            values += (change := self.solve(load - multiply(self.matrix, values), 1e-13))
            size, before = total(comm, change @ change), size
            if size <= 1e-24 * total(comm, values @ values) or not size < before:
                break
        return values

    def solve(self, load: Floats, rtol: float = 1e-12, atol: float = 0.0) -> Floats:
        """A⁻¹b as a new array. The tolerances bind an iterative solve, unless the user's do."""
        self._b.array_w[:] = load
        if not self.direct and not self.has_own_tolerance:
            self.ksp.setTolerances(rtol=rtol, atol=max(atol, 1e-150))
        with explained("run the linear solver"):
            self.ksp.solve(self._b, self._x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            if self._options or not self._candidates:
                raise SolveError(self._failure(reason))
            # Strong anisotropy or contrast can defeat multigrid, but not a factorisation.
            self.destroy()
            self._set_up(self._candidates.pop(0))
            return self.solve(load, rtol, atol)
        if not self.direct:
            self.iterations += self.ksp.getIterationNumber()
        return self._x.array_r.copy()

    def solve_each(self, loads: Floats, rtol: float) -> Floats:
        """`solve` for each row. A direct solver then reads its factors only once."""
        if self.direct and len(loads) > 1:
            values = np.empty(loads.shape)
            with explained("run the linear solver"):
                self.ksp.matSolve(as_columns(self.matrix, loads), as_columns(self.matrix, values))
            if self.ksp.getConvergedReason() > 0:
                return values
        return np.array([self.solve(load, rtol) for load in loads])

    def _failure(self, reason: int) -> str:
        if self.direct and self.ksp.getPC().getFailedReason() in _ZERO_PIVOTS:
            return (
                f"The linear solver ({self.kind}) failed: the matrix is singular to rounding. "
                "Check that the conditions fix the solution, and the contrast in the coefficients."
            )
        return (
            f"The linear solver ({self.ksp.getType()} with {self.kind}) failed with PETSc's reason "
            f"{reason} ({_REASONS.get(reason)}). Check that the operator is positive definite, "
            "and change petsc_options or leave them out."
        )

    def destroy(self) -> None:
        """Free the factors now: under MPI, PETSc would wait for a later collective call."""
        self.ksp.destroy()
        self._x.destroy()
        self._b.destroy()


def solve_mass(mass: PETSc.Mat, load: Floats) -> Floats:
    """M⁻¹b to rounding. Scaled by its diagonal, M is well conditioned on every mesh."""
    solver = LinearSolver(mass, dim=1, petsc_options={"pc_type": "jacobi"})
    values = solver.solve(load, rtol=1e-15)
    solver.destroy()
    return values


def solve_complex(real: PETSc.Mat, imaginary: PETSc.Mat, load: Complexes, dim: int) -> Complexes:
    """(A + iB)⁻¹b, by LU of the real system of twice the size."""
    negative = -imaginary
    nested = PETSc.Mat().createNest([[real, negative], [imaginary, real]], comm=real.comm)
    matrix = nested.convert("aij")
    with LinearSolver(matrix, dim, 1, {"pc_type": "lu"}, symmetric=False) as solver:
        parts = solver.solve(np.concatenate([load.real, load.imag])).reshape(2, len(load))
    nested.destroy()
    negative.destroy()
    return parts[0] + 1j * parts[1]
