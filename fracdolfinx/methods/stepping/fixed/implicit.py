"""The linear systems of a stepping run, whose matrix changes a little at each step, or never."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import total
from fracdolfinx.linalg.options import PetscOptions, configured, explained
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.factors import Factors
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

type MatrixSum = list[tuple[float, PETSc.Mat]]
"""The matrix Σ cᵢ Aᵢ, as pairs (cᵢ, Aᵢ), of which the first is K."""

RTOL = 1e-13  # so tight that a run does not depend on its ranks, nor on where it was resumed
_SETUP_COST = 150  # in iterations
_MOST_SHRINKING = 30  # the factors of a matrix so many times larger make any residual look small
_MOST_ITERATIONS = {True: 60, False: 1000}  # with a factorisation, and with multigrid


class _Sum:
    """Applies Σ cᵢ Aᵢ for PETSc without forming it."""

    def __init__(self, like: PETSc.Mat) -> None:
        self.terms: MatrixSum = []
        self._product = like.createVecLeft()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        for factor, matrix in self.terms:
            matrix.mult(x, self._product)
            y.axpy(factor, self._product)


class StepSolver:
    """Solves A x = b for a sequence of A, by CG or GMRES with the factors of an earlier one.

    A matrix that stays the same is solved directly. One that drifts is factorised anew once the
    iterations that new factors would have saved add up to their price. Multigrid is kept alike.

    Attributes:
        matrix: The current A.
    """

    def __init__(
        self, system: System, solves: int, options: PetscOptions | None, report: Report
    ) -> None:
        self._ranks: MPI.Comm = system.comm
        self._comm = system.mass.comm
        self._system, self._solves, self._options, self._report = system, solves, options, report
        self._masses, self._sum = [system.mass, *(t.mass for t in system.terms)], _Sum(system.mass)
        self.matrix = PETSc.Mat().createPython(system.mass.getSizes(), self._sum, comm=self._comm)
        self.matrix.setUp()
        self._x, self._b = system.mass.createVecs()
        self._factors: Factors | None = None
        self._key = self._factorised = object()
        self._shift = self._factorised_shift = 0.0  # the factor of M in A
        self._wasted = 0.0  # iterations that new factors would have saved
        self._iterations_per_digit = 0.0  # while the set-up was new

    def use(self, terms: MatrixSum, key: object = None) -> None:
        """Let A be the sum of the terms. Two matrices with the same `key` are equal."""
        self._sum.terms = terms
        self._shift = sum(
            factor for factor, matrix in terms if any(matrix is m for m in self._masses)
        )
        at_rest = key is not None and key == self._key != self._factorised
        if at_rest or self._factorised_shift > _MOST_SHRINKING * self._shift:
            self._wasted = np.inf
        self._key = object() if key is None else key

    @property
    def direct(self) -> bool:
        """Whether the next solve has no use for a guess."""
        return bool(self._factors and self._factors.solver.direct and self._key == self._factorised)

    def apply(self, values: Floats) -> Floats:
        """A x."""
        self._x.array_w[:] = values
        self.matrix.mult(self._x, self._b)
        return self._b.array_r.copy()

    def solve(self, load: Floats, guess: Floats | None = None, rtol: float = RTOL) -> Floats:
        """A⁻¹b as a new array."""
        self._report.counts["solves"] += 1
        solver = self._factors.solver if self._factors else None
        if solver is None or (self._wasted > _SETUP_COST and self._key != self._factorised):
            solver = self._set_up()
        if not self.direct and (values := self._iterate(load, guess, rtol, solver)) is not None:
            return values
        if self._key != self._factorised:
            solver = self._set_up()
        before = solver.iterations
        values = solver.solve(load, rtol)
        if not solver.direct:
            self._report.counts["iterations"] += solver.iterations - before
        self._report.linear_solver = solver.kind  # it may have fallen back on another
        return values

    def destroy(self) -> None:
        """Free all that PETSc holds. Collective."""
        self._free_factors()
        # What a Python matrix drops while PETSc collects its garbage would never be freed.
        self.matrix.destroy()

    def _free_factors(self) -> None:
        if self._factors:
            self._ksp.destroy()
            self._factors.destroy()
        self._factors = None

    def _set_up(self) -> LinearSolver:
        self._free_factors()
        system, terms = self._system, self._sum.terms[::-1]
        factors = Factors(system, terms, self._solves, self._options, self._report)
        self._ksp, solver = PETSc.KSP().create(self._comm), factors.solver
        kind = "cg" if system.symmetric_jacobian and system.definite else "gmres"
        options = {"ksp_type": kind, "ksp_max_it": _MOST_ITERATIONS[solver.direct]}
        if not solver.direct:
            options |= {k: v for k, v in (self._options or {}).items() if k.startswith("ksp_")}
        with configured(self._ksp, options):
            self._factors = factors
        self._factorised, self._factorised_shift = self._key, self._shift
        self._wasted = self._iterations_per_digit = 0.0
        return solver

    def _iterate(
        self, load: Floats, guess: Floats | None, rtol: float, solver: LinearSolver
    ) -> Floats | None:
        """Iterate for the correction to the guess; None if it fails."""
        guess = np.zeros_like(load) if guess is None else guess
        self._b.array_w[:] = load - self.apply(guess)
        self._ksp.setPC(solver.ksp.getPC())
        self._ksp.setOperators(self.matrix, solver.matrix)
        self._ksp.setTolerances(rtol, rtol * np.sqrt(total(self._ranks, guess @ guess)))
        self._ksp.setConvergenceHistory(max(_MOST_ITERATIONS.values()) + 1, reset=True)
        with explained("solve a step"):
            self._ksp.solve(self._b, self._x)
        self._ksp.setOperators(solver.matrix, solver.matrix)  # the solver shares them
        iterations = self._ksp.getIterationNumber()
        self._report.counts["iterations"] += iterations
        if self._ksp.getConvergedReason() < 0:
            return None
        residuals = np.log10(self._ksp.getConvergenceHistory() + 1e-300)
        digits = residuals[0] - residuals[-1] if iterations else 0.0
        if self._key != self._factorised:
            self._wasted += max(0.0, iterations - 2 - self._iterations_per_digit * digits)
        elif digits > 0:
            self._iterations_per_digit = iterations / digits
        return guess + self._x.array_r
