"""PETSc's linear solvers for symmetric positive definite systems, on NumPy arrays of local rows."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.arrays import Floats
from fracdolfinx.errors import InputError, SolveError
from fracdolfinx.preconditioners import PetscOptions, candidates, thinned

_prefixes = (f"fracdolfinx_{number}_" for number in itertools.count())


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


def total(comm: MPI.Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array; `total(comm, a @ b)` is an inner product."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed[()]


def shifted(stiffness: PETSc.Mat, shift: float, mass: PETSc.Mat) -> PETSc.Mat:
    """K + σM, as a new matrix."""
    matrix = stiffness.copy()
    matrix.axpy(shift, mass, structure=PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return matrix


def largest_ratio(stiffness: PETSc.Mat, mass: PETSc.Mat) -> float:
    """max |Kᵢᵢ| / Mᵢᵢ, which is about the largest eigenvalue."""
    ratios = stiffness.getDiagonal()
    ratios.pointwiseDivide(ratios, mass.getDiagonal())
    return ratios.norm(PETSc.NormType.INFINITY)


def check_options(options: object) -> None:
    """Refuse what is not a table of PETSc's options."""
    if options is not None and not (
        isinstance(options, Mapping)
        and all(isinstance(name, str) and re.fullmatch(r"-?\w{1,200}", name) for name in options)
        and all(isinstance(value, str | Real | None) for value in options.values())
    ):
        raise InputError(
            f"petsc_options cannot be {options!r:.60}. Give names and values, as in "
            "{'pc_type': 'gamg'}."
        )


@contextmanager
def configured(solver: Any, options: PetscOptions) -> Iterator[None]:
    """Give a KSP, SNES or EPS its options under a prefix of its own, for the length of the block.

    Set the solver up inside the block, since nested solvers read their options only then.
    """
    prefix = next(_prefixes)
    solver.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    names = [name.lstrip("-") for name in options]
    for name, value in zip(names, options.values(), strict=True):
        database[name] = value
    try:
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                f"PETSc refuses petsc_options {dict(options)}: {petsc_cause(error)}. "
                "Correct them, or leave them out."
            ) from None
        yield
    finally:
        for name in names:
            del database[name]


def petsc_cause(error: PETSc.Error) -> str:
    """The one line of a PETSc error that says what went wrong."""
    return str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".") or str(error)


class LinearSolver:
    """Solves A x = b by Cholesky or by CG with multigrid, whichever is cheaper.

    Args:
        matrix: A, symmetric positive definite.
        dim: The dimension of the domain.
        solves: About how many solves to full accuracy will follow.
        petsc_options: The user's options, which override the choice.
        thin: Whether multigrid may be built on a `thinned` copy of A.

    Attributes:
        direct: Whether solves are exact to rounding.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        dim: int,
        solves: float = 1,
        petsc_options: PetscOptions | None = None,
        *,
        thin: bool = False,
    ) -> None:
        self.matrix, self.iterations, self._thin = matrix, 0, thin
        self._wishes = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
        self._candidates = candidates(matrix, dim, solves, self._wishes.get("pc_type"))
        self._set_up(self._candidates.pop(0))

    def _set_up(self, defaults: PetscOptions) -> None:
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        thin = self._thin and "pc_use_amat" in defaults
        self.ksp.setOperators(self.matrix, thinned(self.matrix) if thin else self.matrix)
        self.ksp.setComputeSingularValues(True)
        options = {**defaults, **self._wishes}
        if options["ksp_type"] != "cg":
            options.pop("ksp_norm_type", None)
        self._measures_energy = options.get("ksp_norm_type") == "natural"
        self._weakest = 1.0  # the preconditioned operator's least eigenvalue, as far as CG has seen
        with configured(self.ksp, options):
            try:
                self.ksp.setUp()
            except PETSc.Error as error:
                raise SolveError(
                    f"PETSc could not set up the linear solver: {petsc_cause(error)}. "
                    "Change petsc_options, or leave them out."
                ) from None
        self.kind: str = self.ksp.getPC().getType()
        self.direct: bool = self.ksp.getType() == "preonly"
        if self.direct and self.kind not in ("cholesky", "lu", "redundant"):
            raise InputError(
                f"ksp_type 'preonly' with pc_type '{self.kind}' does not solve the system. "
                "Use ksp_type 'cg', or pc_type 'cholesky'."
            )
        self._x, self._b = self.matrix.createVecs()

    def approximate(self, load: Floats, rtol: float, atol: float) -> tuple[Floats, float]:
        """A⁻¹b to `rtol` or `atol` in the norm of A, and an estimate of its error in that norm."""
        if not self._measures_energy:
            return self.solve(load, 1e-13), 0.0
        values = self.solve(load, rtol, atol * self._weakest**0.5)
        if self.direct:
            return values, 0.0
        if self.ksp.getIterationNumber():
            self._weakest = min(self._weakest, self.ksp.computeExtremeSingularValues()[1])
        return values, self.ksp.getResidualNorm() / self._weakest**0.5

    def solve(self, load: Floats, rtol: float = 1e-12, atol: float = 0.0) -> Floats:
        """A⁻¹b as a new array. The tolerances bind an iterative solve."""
        self._b.array_w[:] = load
        if not self.direct:
            self.ksp.setTolerances(rtol=rtol, atol=max(atol, 1e-150))
        self.ksp.solve(self._b, self._x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            if self._wishes or not self._candidates:
                raise SolveError(
                    f"The linear solver ({self.ksp.getType()} with {self.kind}) failed with "
                    f"PETSc's reason {reason}. Check that the operator is positive definite, "
                    "and change petsc_options or leave them out."
                )
            # Strong anisotropy or contrast can defeat multigrid, but not a factorisation.
            self.destroy()
            self._set_up(self._candidates.pop(0))
            return self.solve(load, rtol, atol)
        if not self.direct:
            self.iterations += self.ksp.getIterationNumber()
        return self._x.array_r.copy()

    def destroy(self) -> None:
        """Free the factors now: under MPI, PETSc would wait for a later collective call."""
        self.ksp.destroy()


def solve_mass(mass: PETSc.Mat, load: Floats) -> Floats:
    """M⁻¹b to rounding. Scaled by its diagonal, M is well conditioned on every mesh."""
    solver = LinearSolver(mass, dim=1, petsc_options={"pc_type": "jacobi"})
    values = solver.solve(load, rtol=1e-15)
    solver.destroy()
    return values
