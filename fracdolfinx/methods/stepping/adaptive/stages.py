"""The linear system of one step, (Σⱼ Gⱼ ⊗ Mⱼ + diag(Aᵢ)) X = R, with a row of X for each node.

The eigenvalues γ of G are complex, and PETSc is real. So GMRES solves the system, preconditioned by
2σ(σ + G)⁻¹ ⊗ (σM + A)⁻¹ with one real σ near |γ|. That leaves a mode of A the error factor
(σ − γ)(σ − λ)/((σ + γ)(σ + λ)), as in the ADI method, which is below 1 for every λ with Re λ ≥ 0.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import as_columns, as_vec, diagonal, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.factors import Factors
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_LADDER = 3.0  # σ is a power of this, so that a factorisation serves many sizes of step
_DRIFT = 2.0  # by how much the matrices may have changed before they are factorised anew
_SLOW = 25  # iterations that show the same
_MOST_ITERATIONS = 100
# With one factorisation. The nodes of a step count as one, since MUMPS solves for them together.
_SOLVES = 6
_CACHED_ROWS = 50_000  # small systems keep several factorisations, to use after each break
_MOST_CACHED = 16
_TINY_SYSTEM = 2000

type Linearisation = Sequence[PETSc.Mat]
"""At one node: the derivatives of the terms' amounts by U, which are mostly the Mⱼ; and then A."""


class RowViews:
    """PETSc's views of the rows of an array, so that a product or a solve needs no copy."""

    def __init__(self, like: PETSc.Mat, rows: Floats) -> None:
        self.vectors = [as_vec(like, row) for row in rows]
        self.matrix = as_columns(like, rows)


class Preconditioners:
    """`Factors` with the σⱼ on a ladder, which are kept while they serve. Collective.

    Attributes:
        shifts: The σⱼ of the current one.
        shares: For each term, its part of each row's diagonal entry in Σⱼ σⱼMⱼ.
    """

    def __init__(self, system: System, options: PetscOptions | None, report: Report) -> None:
        self._system, self._options, self._report = system, options, report
        masses = np.abs([diagonal(term.mass) for term in system.terms])
        self._masses = masses + (masses.sum(axis=0) == 0)  # algebraic rows are shared by all terms
        self._cache: dict[tuple[float, ...], Factors] = {}
        self._solves_fully = bool(options)  # the user's preconditioner may be weak on its own
        self.shifts: tuple[float, ...] = ()

    def choose(self, memories: Sequence[Floats], matrices: Linearisation, values: Floats) -> None:
        """Make one current that suits the Gⱼ, and these matrices where U is near `values`."""
        sizes = (np.linalg.slogdet(memory)[1] / len(memory) for memory in memories)
        shifts = tuple(_LADDER ** round(size / math.log(_LADDER)) for size in sizes)
        if shifts != self.shifts:
            parts = np.array(shifts)[:, None] * self._masses
            self.shifts, self.shares = shifts, parts / parts.sum(axis=0)
        if shifts in self._cache and self._has_drifted(self._cache[shifts], matrices, values):
            self._cache.pop(shifts).destroy()
        self._use(self._cache.pop(shifts) if shifts in self._cache else self._set_up(matrices))

    def apply(self, loads: RowViews, results: RowViews) -> None:
        self._report.counts["solves"] += len(loads.vectors)
        if self._solver.solves_together and not self._solves_fully:
            self._inverse.matApply(loads.matrix, results.matrix)
            return
        for load, result in zip(loads.vectors, results.vectors, strict=True):
            if self._solves_fully:
                result.array_w[:] = self._solver.solve(load.array_r)
            else:
                self._inverse.apply(load, result)

    def renew(self, matrices: Linearisation) -> bool:
        """Get a better one after slow convergence. False if there is none."""
        if _are_same(self._cache[self.shifts].matrices, matrices):
            is_weak = not (self._solver.direct or self._solves_fully)
            self._solves_fully |= is_weak
            return is_weak
        self._cache.pop(self.shifts).destroy()
        self._use(self._set_up(matrices))
        return True

    def end_step(self) -> None:
        """A tiny system drops those of an A that changes, so a resumed run has the same digits."""
        system = self._system
        if system.size < _TINY_SYSTEM and (system.is_nonlinear or system.stiffness_at):
            self.destroy()

    def destroy(self) -> None:
        while self._cache:
            self._cache.popitem()[1].destroy()

    def _use(self, factors: Factors) -> None:
        self._cache[self.shifts] = factors  # the last in the cache is the last to leave it
        self._solver, self._inverse = factors.solver, factors.solver.ksp.getPC()

    def _has_drifted(self, factors: Factors, matrices: Linearisation, values: Floats) -> bool:
        """The diagonal shows a change for the rough modes, and the energy of U for the smooth."""
        if _are_same(factors.matrices, matrices):
            return False
        weights = np.array([*self.shifts, 1])
        ratios = weights @ [diagonal(matrix) for matrix in matrices] / factors.diagonal
        outliers = np.count_nonzero((ratios > _DRIFT) | (ratios < 1 / _DRIFT))
        then, *now = (
            values @ multiply(each, values) for each in (factors.solver.matrix, *matrices)
        )
        outliers, then, now = total(self._system.comm, np.array([outliers, then, weights @ now]))
        return outliers > 0 or not (now == then or 1 / _DRIFT <= now / then <= _DRIFT)

    def _set_up(self, matrices: Linearisation) -> Factors:
        while len(self._cache) >= np.clip(_CACHED_ROWS // self._system.size, 1, _MOST_CACHED):
            self._cache.pop(next(iter(self._cache))).destroy()
        terms = list(zip([*self.shifts, 1], matrices, strict=True))
        return Factors(self._system, terms, _SOLVES, self._options, self._report)


def _are_same(first: Linearisation, second: Linearisation) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))


class StageSolver:
    """The system for steps with `count` nodes. Collective.

    Attributes:
        memories: The Gⱼ.
        linearisations: One for each node.
    """

    def __init__(
        self, system: System, count: int, preconditioners: Preconditioners, report: Report
    ) -> None:
        self._system, self._preconditioners, self._report = system, preconditioners, report
        self.memories: Sequence[Floats] = ()
        self.linearisations: Sequence[Linearisation] = ()
        self._x, self._y = np.zeros((2, count, system.local_size))
        self._xs, self._ys = RowViews(system.mass, self._x), RowViews(system.mass, self._y)
        self._first = RowViews(system.mass, self._x[:1]), RowViews(system.mass, self._y[:1])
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

    def prepare(self, values: Floats) -> None:
        """Suit the preconditioner to `memories` and `linearisations`, for U near `values`."""
        middle = len(values) // 2
        self._preconditioners.choose(self.memories, self.linearisations[middle], values[middle])
        unit = np.eye(len(values))
        pairs = zip(self._preconditioners.shifts, self.memories, strict=True)
        self._mixers = [np.linalg.inv((unit + matrix / shift) / 2) for shift, matrix in pairs]

    def products(self, matrices: Sequence[PETSc.Mat], values: Floats) -> Floats:
        """Each node's matrix times its row of `values`. The next call overwrites the result."""
        self._x[:] = values
        for matrix, x, y in zip(matrices, self._xs.vectors, self._ys.vectors, strict=True):
            matrix.mult(x, y)
        return self._y

    def multiply(self, values: Floats) -> Floats:
        """The system's matrix times `values`."""
        *masses, operators = zip(*self.linearisations, strict=True)
        result = self.products(operators, values).copy()
        if not self._system.nonlinear:
            result = self._system.without_net_source(result)
        for memory, matrices in zip(self.memories, masses, strict=True):
            result += memory @ self.products(matrices, values)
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
        self._preconditioners.apply(*self._first)
        return self._y[0].copy()

    def solve(self, residual: Floats, approximation: Floats, rtol: float) -> Floats | None:
        """X, given `precondition(residual)` too; None if GMRES fails."""
        middle = self.linearisations[len(residual) // 2]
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
        """The solution plus those multiples of the system's `balances` that close them."""
        system, balances, count = self._system, self._system.balances, len(solution)
        if not len(balances):
            return solution
        distinct = {id(matrix): matrix for each in self.linearisations for matrix in each}
        sums = {
            key: np.array([multiply(matrix, z, transposed=True) for z in balances])
            for key, matrix in distinct.items()
        }
        # By node, matrix and balance: what the balance gains from the solution, and from each z.
        gains = np.array(
            [
                [np.column_stack([sums[id(a)] @ values, sums[id(a)] @ balances.T]) for a in each]
                for each, values in zip(self.linearisations, solution, strict=True)
            ]
        )
        gains, left = total(system.comm, gains), total(system.comm, residual @ balances.T)
        gains[:, -1, : 0 if system.nonlinear else len(system.conserved)] = 0
        # A growing solution could make the small system singular.
        own = np.arange(len(balances))
        gains[:, -1, own, own + 1] = np.abs(gains[:, -1, own, own + 1])
        parts = np.einsum("jil,ljab->ialb", np.array([*self.memories, np.eye(count)]), gains)
        left -= parts[..., 0].sum(axis=2)
        changes = np.linalg.solve(parts[..., 1:].reshape(left.size, -1), left.ravel())
        return solution + changes.reshape(left.shape) @ balances

    def destroy(self) -> None:
        self._ksp.destroy()

    def _multiply_preconditioned(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            product = self.multiply(x.array_r.reshape(self._x.shape))
            y.array_w[:] = self.precondition(product).ravel()
        except Exception as error:  # it cannot pass through PETSc, which NaN brings to a stop
            self._failure, y.array_w[:] = error, np.nan
