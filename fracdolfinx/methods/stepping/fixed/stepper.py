"""One solution, advanced by a scheme along one grid."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.matrices import free_dropped, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.exponentials import lagrange_basis
from fracdolfinx.methods.stepping.fixed.corrections import Corrections, stiffness
from fracdolfinx.methods.stepping.fixed.grids import Grid
from fracdolfinx.methods.stepping.fixed.history import Derivative, History, Weights
from fracdolfinx.methods.stepping.fixed.implicit import StepSolver
from fracdolfinx.methods.stepping.fixed.newton import Newton
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.methods.stepping.rounding import rounding_error
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import SolveError

_KEPT = 6  # solutions, to guess the next from and to interpolate between
_DIFFERENCES = np.array(
    [[(-1) ** j * math.comb(k, j) for j in range(_KEPT)] for k in range(_KEPT)], dtype=float
)


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of a stepping scheme.

    Attributes:
        weights: Gives those of a memory.
        corrections: (aₙ, bₙ) of the first steps, whose loads gain aₙ R(0) + bₙ τ R′(0), where
            R(t) = F(t) + N(U₀, t) − K(t) U₀.
        dense_degree: An output between two steps comes from a polynomial of this degree.
            With 0 it comes from a short step of its own.
        offset: The equation holds at tₙ − θτₙ, for (1 − θ) Uₙ + θ Uₙ₋₁. This is θ.
    """

    weights: Callable[[Memory], Weights]
    corrections: tuple[tuple[float, float], ...] = ()
    dense_degree: int = 0
    offset: float = 0.0


class Stepper:
    """Solves Σⱼ gⱼ (wⱼ − wⱼ⁻) + Hⱼ + K U = F + N(U) step by step, where wⱼ = Mⱼ U + mⱼ."""

    def __init__(
        self,
        system: System,
        coefficients: Coefficients,
        grid: Grid,
        history_rtol: float | None,
        options: PetscOptions | None,
        report: Report,
    ) -> None:
        self._system, self._coefficients, self._grid = system, coefficients, grid

        def history(memory: Memory, start: Floats) -> History:
            return History(coefficients.weights(memory), grid, start, history_rtol)

        self._histories = [history(term.memory, term.initial_load) for term in system.terms]
        # What a flux observation has stored goes through the same memories.
        self._stored = [
            history(term.memory, np.zeros(len(term.stored.rows)))
            for term in system.terms
            if term.stored
        ]
        self._solver = StepSolver(system, grid.steps, options, report)
        source = system.nonlinear
        self._newton = source and Newton(system, source, self._solver, options, report)
        self._corrections = Corrections(system, coefficients.corrections, grid.end / grid.steps)
        # U, and the derivatives of what is stored; the newest first.
        self._recent: deque[Floats] = deque(maxlen=_KEPT)
        self._recent_derivatives: deque[Floats] = deque(maxlen=_KEPT)

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._histories[0].steps

    def steps_for(self, t: float) -> int:
        """The number of steps to take before `output(t)`."""
        return int(self._stencil(self._grid.position(t))[-1])

    def step(self) -> None:
        system, corrections, n = self._system, self._corrections, self.steps
        derivatives = [history.next_step() for history in self._histories]
        t = derivatives[0].t
        offsets, source, outflow = system.offsets(t), 0.0, 0.0
        if n < corrections.steps and self._grid.uniform:
            source, outflow = corrections.source(n), corrections.outflow(n)
            offsets = offsets + corrections.amounts(n)
        values = self._solve(derivatives, offsets, source, outflow)
        if self._stored:
            stored = self._amounts(values, t)
            stored += corrections.of(n, lambda t: self._amounts(system.initial, t))
            of_stored = [history.next_step() for history in self._stored]
            self._recent_derivatives.appendleft(self._flux(of_stored, stored))
            for history, amounts in zip(self._stored, stored, strict=True):
                history.append(amounts)
        for history, term, offset in zip(self._histories, system.terms, offsets, strict=True):
            history.append(multiply(term.mass, values) + offset)
        self._recent.appendleft(values)
        if self._newton or system.stiffness_at:
            free_dropped(system.comm)
        if self.steps % 64 == 0:
            self._require_finite(values, t)

    def output(self, t: float) -> tuple[Floats, Floats | None]:
        """U(t), and Σⱼ 𝒟ⱼ of what the terms have `stored`. Later steps do not depend on it."""
        position, flux = self._grid.position(t), None
        stencil = self._stencil(position)
        if len(stencil) == 1 and stencil[0] < position:
            derivatives = [history.short_step(t) for history in self._histories]
            values = self._solve(derivatives, self._system.offsets(t))
            if self._stored:
                of_stored = [history.short_step(t) for history in self._stored]
                flux = self._flux(of_stored, self._amounts(values, t))
        else:
            (weights,) = lagrange_basis(stencil.astype(float), np.array([position]))
            values = weights @ np.array([self._recent[self.steps - n] for n in stencil])
            if self._stored:
                flux = weights @ np.array(
                    [self._recent_derivatives[self.steps - n] for n in stencil]
                )
        self._require_finite(values, t)
        return values, flux

    def rounding_error(self, values: Floats, t: float) -> float:
        system = self._system
        return rounding_error(system, stiffness(system, t), values, t)

    def state(self) -> State:
        states = [history.state() for history in self._histories]
        numbers = {
            "histories": [{**own, "vectors": len(vectors)} for own, vectors in states],
            "stored": [
                [own, np.array(vectors).tolist()]
                for own, vectors in (history.state() for history in self._stored)
            ],
            "derivatives": np.array(self._recent_derivatives).tolist(),
        }
        return numbers, [*(vector for _, vectors in states for vector in vectors), *self._recent]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        if "histories" not in numbers:  # format 1 has one history, with U after its first vector
            first, *rest = vectors
            recent, rest = rest[: numbers["recent"]], rest[numbers["recent"] :]
            history = {**numbers, "vectors": 1 + len(rest)}
            numbers = {"histories": [history], "stored": [], "derivatives": []}
            vectors = [first, *rest, *recent]
        for each, own in zip(self._histories, numbers["histories"], strict=True):
            each.restore(own, vectors[: own["vectors"]])
            vectors = vectors[own["vectors"] :]
        for each, (own, rows) in zip(self._stored, numbers["stored"], strict=True):
            each.restore(own, list(np.array(rows)))
        self._recent.extend(vectors)
        self._recent_derivatives.extend(np.array(numbers["derivatives"]))

    def destroy(self) -> None:
        """Free the solvers. Collective."""
        self._solver.destroy()
        if self._newton:
            self._newton.destroy()

    def _stencil(self, position: float) -> Indices:
        """The steps from which the output at a position on the grid is made."""
        before, degree, steps = int(position), self._coefficients.dense_degree, self._grid.steps
        if before == position or degree == 0:
            return np.array([before])
        # On rough data the corrected steps are far off, by design; U₀ is no better a node.
        sound = min(before, len(self._coefficients.corrections) + 1)
        first = max(1, min(max(before - (degree - 1) // 2, sound), steps - degree))
        return np.arange(first, min(first + degree, steps) + 1)

    def _solve(
        self, derivatives: list[Derivative], offsets: Floats, source: Any = 0.0, outflow: Any = 0.0
    ) -> Floats:
        """Uₙ, with corrections of the `source` and of K U₀."""
        system, theta = self._system, self._coefficients.offset
        t = derivatives[0].t - theta * derivatives[0].size
        supply = system.load(t) + source
        for derivative, offset in zip(derivatives, offsets, strict=True):
            supply -= derivative.at(offset)
        leading = np.array([derivative.leading / (1 - theta) for derivative in derivatives])
        masses = list(zip(leading.tolist(), (term.mass for term in system.terms), strict=True))
        if not theta:
            return self._solve_at(t, masses, supply, outflow)
        last = self._recent[0] if self._recent else system.initial
        supply += theta * sum(factor * multiply(mass, last) for factor, mass in masses)
        return (self._solve_at(t, masses, supply, outflow) - theta * last) / (1 - theta)

    def _solve_at(
        self, t: float, masses: list[tuple[float, PETSc.Mat]], supply: Floats, outflow: Any
    ) -> Floats:
        """The U of (Σ gⱼ Mⱼ + K(t)) U = supply − outflow + N(U, t)."""
        system, load = self._system, supply - outflow
        terms, leading = [(1.0, stiffness(system, t)), *masses], [factor for factor, _ in masses]
        if self._newton:
            last = self._recent[0] if self._recent else system.initial
            return self._newton.solve(terms, load, t, self._guess() if self._recent else last, last)
        self._solver.use(terms, key=None if system.stiffness_at else leading)
        guess = self._guess() if self._recent and not self._solver.direct else None
        values = self._solver.solve(load, guess)
        if system.stiffness_at and system.symmetric and total(system.comm, values @ load) < 0:
            raise SolveError(
                f"At t = {t:.6g} the negative reaction outgrows the step. Take more steps."
            )
        if system.pure_neumann:
            # Rounding in K lets the mean drift, the more the longer the step; 1ᵀK = 0 fixes it.
            lumped = leading @ self._lumped
            missing, volume = total(system.comm, [supply.sum() - lumped @ values, lumped.sum()])
            values += missing / volume
        return values

    def _amounts(self, values: Floats, t: float) -> Floats:
        """What each term has stored."""
        return np.array(
            [term.stored(self._system, values, t) for term in self._system.terms if term.stored]
        )

    def _flux(self, derivatives: list[Derivative], amounts: Floats) -> Floats:
        """Σⱼ 𝒟ⱼ of the amounts at tₙ, to which an offset scheme extrapolates as it does for U."""
        flux = np.sum([d.at(each) for d, each in zip(derivatives, amounts, strict=True)], axis=0)
        theta, earlier = self._coefficients.offset, self._recent_derivatives
        return (flux - theta * earlier[0]) / (1 - theta) if earlier else flux

    def _guess(self) -> Floats:
        """The next U, extrapolated in n by backward differences for as long as those shrink."""
        count = len(self._recent)
        differences = _DIFFERENCES[:count, :count] @ np.array(self._recent)
        sizes = total(self._system.comm, np.einsum("ij,ij->i", differences, differences))
        shrinking = np.logical_and.accumulate(sizes[1:] < sizes[:-1])
        guess = differences[: 1 + shrinking.sum()].sum(axis=0)
        theta = self._coefficients.offset
        return guess + theta * (self._recent[0] - guess) if theta else guess

    def _require_finite(self, values: Floats, t: float) -> None:
        if total(self._system.comm, np.count_nonzero(~np.isfinite(values))):
            raise SolveError(
                f"The solution has overflowed by t = {t:.6g}. "
                "End earlier, or check the sign and size of the reaction."
            )

    @cached_property
    def _lumped(self) -> Floats:
        ones = np.ones_like(self._histories[0].value)
        return np.array([multiply(term.mass, ones) for term in self._system.terms])
