"""H(z) by Galerkin projection on a small basis, which grows where the residual is largest.

A real matrix A(σ), with σ near |z|, turns a residual into the next basis vector. With one memory
that spans a rational Krylov space. The norm of A(σ)⁻¹ times the residual estimates the error, and
a few random functionals give that norm at every node with no further solve.
"""

import numpy as np

from fracdolfinx.fractional.convolution import unit_lag
from fracdolfinx.linalg.matrices import combination, diagonal, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.linalg.solvers import solve_complex
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.penalty import STRONG, penalty
from fracdolfinx.methods.modal.transform.basis import Basis
from fracdolfinx.methods.modal.transform.transfer import Input, TransferValues
from fracdolfinx.methods.rounding import least_shift
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats

_FUNCTIONALS = 4
_WATCHED_NODES = 6
# One σ serves the levels over which A(σ) changes by up to this factor.
_WINDOW = 100.0
_WINDOW_OF_FRONTS = 10.0
_FREQUENCY = 2.0  # σh for a level that has a σ to itself
_FUNCTIONAL_RTOL = 0.03
# A solve's error, as a share of the residual that may remain in the end. What a looser solve leaves
# would have to be mended by further vectors, up to three times as many.
_SHARE = 1e-3
_TIGHTEST_SOLVE = 1e-9
_SOLVES_PER_SHIFT = 10  # about, for the choice of solver
_MOST_UNDERSTATED = 100  # a residual that foretells less than this share of a change is rounding
_AIM = 0.8  # of the tolerance, so that the nodes that are not watched meet it too
_FRONT_RATE = 0.2  # of the flow rate: above this p, the front that a flow makes at α = 1 is blurred
# A sharp front would take hundreds of real solves, and the small system would no longer be cheap. A
# complex solve is worth several, but needs a factorisation of its own. So real ones stop at the
# first number of vectors, and one more for every so many unknowns, by dimension.
_REAL_VECTORS, _UNKNOWNS_PER_VECTOR = 80, {1: 300, 2: 300, 3: 30}


class _Shift:
    """A solver for A(σ), and the random functionals ωᵀM^½A(σ)⁻¹ of the residual's parts."""

    def __init__(
        self, basis: Basis, factors: Floats, petsc_options: PetscOptions | None, report: Report
    ) -> None:
        system, self.factors, self._basis, self._report = basis.system, factors, basis, report
        self._matrix = combination(factors, basis.matrices)
        self._solver = system.solver(self._matrix, _SOLVES_PER_SHIFT, petsc_options, loose=True)
        self.direct = self._solver.direct
        report.counts["setups"] += 1
        roots = np.sqrt(diagonal(system.norm) / _FUNCTIONALS)
        noise = np.random.default_rng(system.comm.rank).normal(size=(_FUNCTIONALS, len(roots)))
        noise = system.without_net_source(noise * roots)  # it would swamp the rest if σ is small
        self._functionals = self.solve(noise, _FUNCTIONAL_RTOL)
        self._of_loads = total(system.comm, basis.loads @ self._functionals.T)
        self._of_basis = np.zeros((len(basis.matrices), 0, _FUNCTIONALS))

    def solve(self, loads: Floats, rtol: float) -> Floats:
        before = self._solver.iterations
        vectors = self._solver.solve_each(loads, rtol)
        self._report.linear_solver = self._solver.kind
        self._report.counts.update(solves=len(loads), iterations=self._solver.iterations - before)
        return vectors

    def residuals(self, factors: Complexes, values: Complexes) -> Complexes:
        """The functionals of B(z) − A(z) H(z), by input and node."""
        basis = self._basis
        for index in range(self._of_basis.shape[1], basis.size):
            new = total(basis.system.comm, basis.images(index) @ self._functionals.T)
            self._of_basis = np.concatenate([self._of_basis, new[:, None]], axis=1)
        images = np.einsum(
            "zj,ijzk->izk", factors, values[:, None] @ self._of_basis[:, : values.shape[2]]
        )
        return factors @ self._of_loads - images

    def release(self) -> None:
        self._solver.destroy()
        self._matrix.destroy()


class Projection:
    """`TransferFunctions` in the coordinates of a basis that is orthonormal in the norm.

    Args:
        known: Vectors to start the basis with.
        top: The coarsest level that will be asked for.
        growth: No pole of H lies to the right of this.
    """

    def __init__(
        self,
        system: System,
        inputs: list[Input],
        known: Floats,
        top: int,
        growth: float,
        petsc_options: PetscOptions | None,
        report: Report,
    ) -> None:
        self._system, self._top, self._growth = system, top, growth
        self._petsc_options, self._report = petsc_options, report
        self._basis = Basis(system, np.array([each.vectors for each in inputs]), known)
        # Fronts blur quickly as the order falls. The power is measured.
        self._fronts = _FRONT_RATE * system.flow_rate * max(2 * system.highest_order - 1, 0) ** 4
        self._most_by_real_shifts = _REAL_VECTORS + system.size / _UNKNOWNS_PER_VECTOR[system.dim]
        self._shifts: list[_Shift] = []
        self._chosen: dict[int, _Shift] = {}

    def sample(self, factors: Complexes, level: int) -> TransferValues:
        values = self._basis.solve(factors)
        if self._basis.size == self._system.size:
            return TransferValues(values, np.zeros(values.shape[:2]))
        errors = self._residual_norms(factors, values, level)
        # What the latest vectors changed shows whether the residual understates the error.
        if (size := self._basis.size - 2 - self._basis.size // 8) > 1:
            some = np.linspace(0, len(factors) / 2, _WATCHED_NODES, dtype=int)
            changes, earlier = values[:, some], self._basis.solve(factors[some], size)
            changes[..., :size] -= earlier
            foretold = self._residual_norms(factors[some], earlier, level).sum(axis=1)
            ratios = np.linalg.norm(changes, axis=2).sum(axis=1) / (foretold + 1e-300)
            errors *= np.clip(2 * ratios, 1, _MOST_UNDERSTATED)[:, None]
        return TransferValues(values, self._system.comm.bcast(errors))

    def _residual_norms(self, factors: Complexes, values: Complexes, level: int) -> Floats:
        """About ‖A(z)⁻¹ residual‖. Where |z| < σ, A(σ)⁻¹ understates it, the lowest mode most."""
        shift, lowest = self._shift(level), self._basis.lowest_rate()
        ratios = (shift.factors[:-1] + lowest) / (np.abs(factors[:, :-1]) + lowest)
        norms = np.linalg.norm(shift.residuals(factors, values), axis=2)
        return norms * np.sqrt(ratios.max(axis=1, initial=1))

    def improve(self, factors: Complexes, level: int, weights: Floats, errors: Floats) -> bool:
        """Add up to a quarter to the basis, by a few nodes that stand for all."""
        basis, shift, comm = self._basis, self._shift(level), self._system.comm
        running, before = np.cumsum((weights * errors).sum(axis=0)), basis.size
        quantiles = (np.arange(_WATCHED_NODES) + 0.5) / _WATCHED_NODES * running[-1]
        watched = np.unique(comm.bcast(np.searchsorted(running, quantiles)))
        factors, weights = factors[watched], weights[:, watched]
        if shift.direct and not self._system.symmetric and before > self._most_by_real_shifts:
            sources = comm.bcast((weights * errors[:, watched]).argmax(axis=0))
            for row, source in zip(factors, sources, strict=True):
                self._add_solution(row, source)
            return basis.size > before
        goal = 0.0
        while basis.size < min(before + 3 + before // 4, self._system.size):
            values = basis.solve(factors)
            residuals = shift.residuals(factors, values)
            shares = weights * np.linalg.norm(residuals, axis=2)
            goal = goal or _AIM * shares.sum() / running[-1]
            # Ranks must not part ways over a last digit.
            allowed, reached, worst = comm.bcast((goal, shares.sum(), shares.argmax()))
            if reached <= allowed:
                break
            source, node = divmod(worst, len(watched))
            # The phase that puts most of the complex residual into its real part.
            turned = factors[node] * np.exp(-0.5j * np.angle((residuals[source, node] ** 2).sum()))
            residual = basis.residual(source, *comm.bcast((turned, values[source, node])))
            rtol = max(_SHARE * allowed / reached, _TIGHTEST_SOLVE)
            if not basis.extend(shift.solve(residual[None], rtol)[0]):
                break
        return basis.size > before

    def _add_solution(self, factors: Complexes, source: int) -> None:
        """Add the real and imaginary parts of H at one node."""
        basis = self._basis
        real, imaginary = (
            combination(each, basis.matrices) for each in (factors.real, factors.imag)
        )
        load = factors @ basis.loads[source]
        solved = solve_complex(real, imaginary, load, self._system.dim)
        self._report.counts.update(setups=1, solves=1)
        for matrix, part in ((real, solved.real), (imaginary, solved.imag)):
            matrix.destroy()
            basis.extend(part.copy())

    def vectors(self, coordinates: Floats) -> tuple[Floats, Floats]:
        return coordinates, self._basis.vectors(0, coordinates.shape[1])

    def restricted(self, rows: Rows) -> Floats:
        return rows(self._basis.vectors())

    def release(self) -> None:
        self._chosen.clear()
        while self._shifts:
            self._shifts.pop().release()

    def _shift(self, level: int) -> _Shift:
        """The solver for a level. A new one is placed so as to serve the coarser levels too."""
        if self._chosen.get(level) in self._shifts:
            return self._chosen[level]
        rates = _FREQUENCY / np.array([unit_lag(each) for each in range(level, self._top + 1)])
        rows = self._system.factors(rates + 2 * self._growth)
        # A front that has travelled for a time h holds frequencies up to about √(w²/(k h)).
        rows[:, :-1] *= np.maximum(self._fronts / rows[:, :-1].max(axis=1, keepdims=True), 1) ** 0.5
        window = _WINDOW if self._fronts < rows[-1, :-1].max() else _WINDOW_OF_FRONTS
        lowest, comm = self._basis.lowest_rate(), self._system.comm

        def misfits(factors: Floats) -> Floats:
            # Below the spectrum, all shifts are alike.
            ratios = (rows[:, :-1] + lowest) / (factors[:-1] + lowest)
            return np.maximum(ratios, 1 / ratios).max(axis=1)

        distances = [misfits(shift.factors)[0] for shift in self._shifts]
        if comm.bcast(min(distances, default=np.inf) <= 2 * window**0.5):
            self._chosen[level] = self._shifts[comm.bcast(np.argmin(distances))]
            return self._chosen[level]
        if len(self._shifts) > 1:
            self._shifts.pop(0).release()
        last = np.flatnonzero(misfits(rows[0]) <= window)[-1]
        factors = comm.bcast(np.sqrt(rows[0]) * np.sqrt(rows[last]))
        if penalty(self._system) < STRONG:
            factors[:-1] = np.maximum(factors[:-1], least_shift(self._system))
        self._shifts.append(_Shift(self._basis, factors, self._petsc_options, self._report))
        self._chosen[level] = self._shifts[-1]
        return self._shifts[-1]
