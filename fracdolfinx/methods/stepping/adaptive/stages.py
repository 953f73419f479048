"""The linear system of one step, (Σⱼ Gⱼ ⊗ Mⱼ + diag(Aᵢ)) X = R, with a row of X for each node.

The eigenvalues γ of G are complex, and PETSc is real. So GMRES solves the system, preconditioned by
2σ(σ + G)⁻¹ ⊗ (σM + A)⁻¹ with one real σ near |γ|. That leaves a mode of A the error factor
(σ − γ)(σ − λ)/((σ + γ)(σ + λ)), as in the ADI method, which is below 1 for every λ with Re λ ≥ 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import as_vec, combination, diagonal, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.method import is_symmetric
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_LADDER = 4.0  # σ is a power of this, so that a factorisation serves many sizes of step
_DRIFT = 2.0  # by how much A may have changed before it is factorised anew
_SLOW = 25  # iterations that show the same
_MOST_ITERATIONS = 100
_CACHED_ROWS = 50_000  # small systems keep several factorisations, to use after each break
_TINY_SYSTEM = 2000


@dataclass(eq=False)
class _Factors:
    solver: LinearSolver
    operator: PETSc.Mat
    diagonal: Floats


class Preconditioners:
    """Factorisations of Σⱼ σⱼMⱼ + A, or multigrid for it, kept while they serve. Collective.

    Attributes:
        shifts: The σⱼ of the current one.
        shares: For each term, its part of each row's diagonal entry in Σⱼ σⱼMⱼ.
    """

    def __init__(self, system: System, options: PetscOptions | None, report: Report) -> None:
        self._system, self._options, self._report = system, options, report
        self._symmetric = is_symmetric(system)
        self._masses = np.array([diagonal(term.mass) for term in system.terms])
        self._cache: dict[tuple[float, ...], _Factors] = {}
        self._solves_fully = bool(options)  # the user's preconditioner may be weak on its own
        self.shifts: tuple[float, ...] = ()

    def choose(self, matrices: Sequence[Floats], operator: PETSc.Mat, values: Floats) -> None:
        """Make one current that suits the Gⱼ, and A = `operator` where U is near `values`."""
        sizes = (np.linalg.slogdet(matrix)[1] / len(matrix) for matrix in matrices)
        shifts = tuple(_LADDER ** round(size / math.log(_LADDER)) for size in sizes)
        if shifts != self.shifts:
            parts = np.array(shifts)[:, None] * self._masses
            self.shifts, self._shifted, self.shares = shifts, parts.sum(0), parts / parts.sum(0)
        if shifts in self._cache and self._has_drifted(self._cache[shifts], operator, values):
            self._drop(shifts)
        self._use(self._cache.pop(shifts) if shifts in self._cache else self._set_up(operator))

    def apply(self, loads: list[PETSc.Vec], results: list[PETSc.Vec]) -> None:
        self._report.counts["solves"] += len(loads)
        for load, result in zip(loads, results, strict=True):
            if self._solves_fully:
                result.array_w[:] = self._solver.solve(load.array_r)
            else:
                self._inverse.apply(load, result)

    def renew(self, operator: PETSc.Mat) -> bool:
        """Get a better one after slow convergence. False if there is none."""
        if self._cache[self.shifts].operator is operator:
            is_weak = not (self._solver.direct or self._solves_fully)
            self._solves_fully |= is_weak
            return is_weak
        self._drop(self.shifts)
        self._use(self._set_up(operator))
        return True

    def end_step(self) -> None:
        """A tiny system drops those of an A that changes, so a resumed run has the same digits."""
        system = self._system
        if system.size < _TINY_SYSTEM and (system.nonlinear or system.stiffness_at):
            self.destroy()

    def destroy(self) -> None:
        for shifts in list(self._cache):
            self._drop(shifts)

    def _use(self, factors: _Factors) -> None:
        self._cache[self.shifts] = factors  # the last in the cache is the last to leave it
        self._solver, self._inverse = factors.solver, factors.solver.ksp.getPC()

    def _has_drifted(self, factors: _Factors, operator: PETSc.Mat, values: Floats) -> bool:
        """The diagonal shows a change for the rough modes, and the energy of U for the smooth."""
        if factors.operator is operator:
            return False
        ratios = (self._shifted + diagonal(operator)) / factors.diagonal
        outliers = np.count_nonzero((ratios > _DRIFT) | (ratios < 1 / _DRIFT))
        matrices = factors.solver.matrix, factors.operator, operator
        sums = [outliers, *(values @ multiply(matrix, values) for matrix in matrices)]
        outliers, energy, then, now = total(self._system.comm, np.array(sums))
        return outliers > 0 or not energy / _DRIFT <= energy - then + now <= energy * _DRIFT

    def _set_up(self, operator: PETSc.Mat) -> _Factors:
        system = self._system
        while len(self._cache) >= np.clip(_CACHED_ROWS // system.size, 1, 16):
            self._drop(next(iter(self._cache)))
        matrix = combination([*self.shifts, 1], [*(term.mass for term in system.terms), operator])
        # In 3D, a cycle of multigrid soon costs less than a solve with finished factors.
        solves = 200 if system.dim < 3 else 3
        solver = LinearSolver(matrix, system.dim, solves, self._options, symmetric=self._symmetric)
        self._report.counts["setups"] += 1
        self._report.linear_solver = solver.kind
        return _Factors(solver, operator, diagonal(matrix))

    def _drop(self, shifts: tuple[float, ...]) -> None:
        solver = self._cache.pop(shifts).solver
        solver.destroy()
        solver.matrix.destroy()


class StageSolver:
    """The system for steps with `count` nodes. Collective.

    Attributes:
        matrices: The Gⱼ.
        operators: The Aᵢ.
    """

    def __init__(
        self, system: System, count: int, preconditioners: Preconditioners, report: Report
    ) -> None:
        self._system, self._preconditioners, self._report = system, preconditioners, report
        self.matrices: Sequence[Floats] = ()
        self.operators: Sequence[PETSc.Mat] = ()
        # PETSc's vectors share the rows of two arrays, so a product needs no copy.
        self._x, self._y = np.zeros((2, count, len(system.terms[0].initial_load)))
        self._xs = [as_vec(system.mass, row) for row in self._x]
        self._ys = [as_vec(system.mass, row) for row in self._y]
        sizes = self._x.size, count * system.size
        context = SimpleNamespace(mult=self._multiply_preconditioned)
        shell = PETSc.Mat().createPython((sizes, sizes), context, comm=system.mass.comm)
        shell.setUp()
        self._solution, self._load = shell.createVecs()
        self._ksp = PETSc.KSP().create(system.mass.comm)
        self._ksp.setOperators(shell)
        self._ksp.setType("gmres")
        self._ksp.getPC().setType("none")
        self._failure: Exception | None = None
        lumped = np.array([multiply(t.mass, np.ones(self._x.shape[1])) for t in system.terms])
        self._volumes = total(system.comm, lumped.sum(axis=1))
        self._shares = lumped.sum(axis=0) / self._volumes.sum()

    def prepare(self, values: Floats) -> None:
        """Suit the preconditioner to `matrices` and `operators`, for a solution near `values`."""
        middle = len(values) // 2
        self._preconditioners.choose(self.matrices, self.operators[middle], values[middle])
        unit = np.eye(len(values))
        pairs = zip(self._preconditioners.shifts, self.matrices, strict=True)
        self._mixers = [np.linalg.inv((unit + matrix / shift) / 2) for shift, matrix in pairs]

    def products(self, matrices: Sequence[PETSc.Mat], values: Floats) -> Floats:
        """Each node's matrix times its row of `values`. The next call overwrites the result."""
        self._x[:] = values
        for matrix, x, y in zip(matrices, self._xs, self._ys, strict=True):
            matrix.mult(x, y)
        return self._y

    def multiply(self, values: Floats, stiffness: Sequence[PETSc.Mat] = ()) -> Floats:
        """The system's matrix times `values`; with the K(tᵢ) in place of the Aᵢ, if given."""
        result = self._without_memory(values, stiffness)
        for matrix, term in zip(self.matrices, self._system.terms, strict=True):
            result += matrix @ self.products([term.mass] * len(values), values)
        return result

    def precondition(self, residual: Floats) -> Floats:
        """An approximate solution, whose size is about that of the error behind a residual."""
        if len(self._mixers) == 1:
            np.matmul(self._mixers[0], residual, out=self._x)
        else:
            pairs = zip(self._mixers, self._preconditioners.shares, strict=True)
            self._x[:] = sum(mixer @ residual * share for mixer, share in pairs)
        self._preconditioners.apply(self._xs, self._ys)
        return self._y.copy()

    def smooth(self, values: Floats) -> Floats:
        """One step of inverse iteration on a single vector, which brings out the slowest modes."""
        self._x[0] = multiply(self._system.mass, values)
        self._preconditioners.apply(self._xs[:1], self._ys[:1])
        return self._y[0].copy()

    def solve(self, residual: Floats, approximation: Floats, rtol: float) -> Floats | None:
        """X, given `precondition(residual)` too; None if GMRES fails."""
        middle = self.operators[len(residual) // 2]
        for limit in (_SLOW + round(-2 * math.log10(rtol)), _MOST_ITERATIONS):
            self._load.array_w[:] = approximation.ravel()
            self._ksp.setTolerances(rtol=rtol, atol=1e-150, max_it=limit)
            self._ksp.solve(self._load, self._solution)
            self._report.counts["iterations"] += self._ksp.getIterationNumber()
            if failure := self._failure:
                self._failure = None
                raise failure
            if self._ksp.getConvergedReason() > 0:
                return self._solution.array_r.reshape(residual.shape).copy()
            if self._preconditioners.renew(middle):
                approximation = self.precondition(residual)
        return None

    def balanced(self, residual: Floats, solution: Floats) -> Floats:
        """The solution plus the constants that close the balance of the amount, to rounding."""
        left = (residual - self.multiply(solution)).sum(axis=1)
        losses = self._without_memory(np.ones_like(solution)).sum(axis=1)
        left, losses = total(self._system.comm, np.array([left, losses]))
        matrix = np.tensordot(self._volumes, np.array(self.matrices), 1) + np.diag(np.abs(losses))
        return solution + np.linalg.solve(matrix, left)[:, None]

    def destroy(self) -> None:
        self._ksp.destroy()

    def _without_memory(self, values: Floats, stiffness: Sequence[PETSc.Mat] = ()) -> Floats:
        result = self.products(stiffness or self.operators, values).copy()
        if self._system.pure_neumann and (stiffness or not self._system.nonlinear):
            # Rounding in K would let the mean drift, the more the longer the step; but 1ᵀK = 0.
            result -= np.outer(total(self._system.comm, result.sum(axis=1)), self._shares)
        return result

    def _multiply_preconditioned(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            product = self.multiply(x.array_r.reshape(self._x.shape))
            y.array_w[:] = self.precondition(product).ravel()
        except Exception as error:  # it cannot pass through PETSc, which NaN brings to a stop
            self._failure, y.array_w[:] = error, np.nan
