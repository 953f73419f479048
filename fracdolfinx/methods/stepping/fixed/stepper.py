"""One solution, advanced by a scheme along one grid."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.matrices import free_dropped, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.conservation import with_amounts
from fracdolfinx.methods.stepping.exponentials import lagrange_basis
from fracdolfinx.methods.stepping.fixed.corrections import Corrections, stiffness
from fracdolfinx.methods.stepping.fixed.grids import Grid
from fracdolfinx.methods.stepping.fixed.history import DiscreteDerivative, History, Weights
from fracdolfinx.methods.stepping.fixed.implicit import MatrixSum, StepSolver
from fracdolfinx.methods.stepping.fixed.newton import Newton, WithContents
from fracdolfinx.methods.stepping.fixed.observations import PastObservations
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import SolveError

_KEPT = 6  # solutions, to guess the next from and to interpolate between
_NOISE = 1e-10  # of the terms that an observation is the sum of
_WEAKLY_DAMPING = 0.375  # the offset above which a stiff mode keeps 5% through the kept steps
_CHECKED_EVERY = 64  # steps, for overflow
_LEAST_RATE_DEGREE = (
    3  # of the polynomial whose slope is a rate: above the order of L1 and Alikhanov
)
_DIFFERENCES = np.array(
    [[(-1) ** j * math.comb(k, j) for j in range(_KEPT)] for k in range(_KEPT)], dtype=float
)


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of a stepping scheme.

    Attributes:
        weights: Makes the scheme's weights for a memory.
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
    """Solves Σⱼ gⱼ (wⱼ − wⱼ⁻) + Hⱼ + K U = F + N(U) step by step, with the amounts wⱼ."""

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
        self._solver = StepSolver(system, grid.steps, options, report)
        self._newton = (
            Newton(system, self._solver, options, report) if system.is_nonlinear else None
        )
        self._corrections = Corrections(system, coefficients.corrections, grid.end / grid.steps)
        self._past = PastObservations(
            system, history, self._corrections, coefficients.offset, _KEPT
        )
        self._recent: deque[Floats] = deque(maxlen=_KEPT)  # U, the newest first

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
        offsets, source, outflow = self._offsets(t), 0.0, 0.0
        if n < corrections.steps and self._grid.uniform:
            source, outflow = corrections.source(n), corrections.outflow(n)
            offsets = offsets + corrections.amounts(n)
        values = self._solve(derivatives, offsets, source, outflow)
        if system.observes_past:
            self._past.step(n, derivatives[0], values, self._last)
        for history, term, offset in zip(self._histories, system.terms, offsets, strict=True):
            amount = term.content.load(values, t) if term.content else multiply(term.mass, values)
            history.append(amount + offset)
        self._recent.appendleft(values)
        if self._newton or system.stiffness_at:
            free_dropped(system.comm)
        if self.steps % _CHECKED_EVERY == 0:
            self._require_finite(values, t)

    def output(self, t: float) -> tuple[Floats, Floats | None]:
        """U(t), and its row of `Outputs.derivatives`. Later steps do not depend on it."""
        system, position, past = self._system, self._grid.position(t), self._past
        stencil, found = self._stencil(position), None
        if len(stencil) == 1 and stencil[0] < position:
            derivatives = [history.short_step(t) for history in self._histories]
            values = self._solve(derivatives, self._offsets(t))
            if system.observes_past:
                found = past.short_step(derivatives[0], values, self._last)
        else:
            (weights,) = lagrange_basis(stencil.astype(float), np.array([position]))
            around = np.array([self._recent[self.steps - n] for n in stencil])
            values = weights @ around
            if system.has_content and len(stencil) > 1:
                steps = zip(around, self._grid.times(stencil).tolist(), strict=True)
                amounts = weights @ [system.amounts(*step).sum(axis=0) for step in steps]
                values = with_amounts(system, values, t, amounts)
            if system.observes_past:
                found = weights @ np.array([past.recent[self.steps - n] for n in stencil])
        self._require_finite(values, t)
        if found is not None:
            degree = max(self._coefficients.dense_degree, _LEAST_RATE_DEGREE)
            found = past.with_rates(t, found, self._recent_times(), degree)
        return values, found

    def sawtooth(self) -> float:
        """The share of U, or of an observation, that changes its sign from step to step.

        A scheme with an offset θ multiplies stiff modes by −θ/(1 − θ), which is −1 at α = 1. Their
        backward differences grow by 1/θ with each order, while those of a smooth solution shrink.
        """
        system, theta, count = self._system, self._coefficients.offset, len(self._recent)
        if theta < _WEAKLY_DAMPING or count < 3:
            return 0.0
        recent = np.array(self._recent)
        weights = np.vstack([_DIFFERENCES[count - 2 : count, :count], _DIFFERENCES[0, :count]])
        weights[2] -= theta ** (count - 1) * weights[1]  # gives U without its sawtooth
        vectors = weights @ recent
        squares = total(system.comm, np.array([[v @ multiply(system.norm, v)] for v in vectors]))
        sizes = np.sqrt(squares)
        if system.observed:
            steps = zip(recent, self._recent_times().tolist(), strict=False)
            observed = np.array([system.observed(system, *step) for step in steps])
            observed[:, list(system.time_operators)] = 0
            observed += np.array(self._past.recent) if system.observes_past else 0
            # An observation that vanishes by symmetry is all rounding, with any sign.
            noise = _NOISE * system.observed.rows.magnitudes(recent[0])
            sizes = np.hstack([sizes, np.abs(weights @ observed) + np.outer([1, 0, 1], noise)])
        lower, highest, smooth = sizes
        shares = theta ** (count - 1) * highest / (smooth + 1e-300)
        return float(shares[highest > lower].max(initial=0))

    def state(self) -> State:
        states = [history.state() for history in self._histories]
        histories = [{**own, "vectors": len(vectors)} for own, vectors in states]
        numbers = {"histories": histories, **self._past.state()}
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
        self._past.restore(numbers)
        self._recent.extend(vectors)

    def destroy(self) -> None:
        """Free the solvers. Collective."""
        self._solver.destroy()
        if self._newton:
            self._newton.destroy()

    @property
    def _last(self) -> Floats:
        return self._recent[0] if self._recent else self._system.initial

    def _recent_times(self) -> Floats:
        """The times of the steps that are kept, the newest first, and of the one before them."""
        return self._grid.times(self.steps - np.arange(len(self._recent) + 1))

    def _offsets(self, t: float) -> Floats:
        """The mⱼ(t), of which a content has no need."""
        offsets = self._system.offsets(t)
        offsets[[bool(term.content) for term in self._system.terms]] = 0
        return offsets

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
        self,
        derivatives: list[DiscreteDerivative],
        offsets: Floats,
        source: Any = 0.0,
        outflow: Any = 0.0,
    ) -> Floats:
        """Uₙ, with corrections of the `source` and of K U₀."""
        system, theta = self._system, self._coefficients.offset
        t = derivatives[0].t - theta * derivatives[0].size
        supply = system.load(t) + source
        for derivative, offset in zip(derivatives, offsets, strict=True):
            supply -= derivative.at(offset)
        leading = np.array([derivative.leading / (1 - theta) for derivative in derivatives])
        masses = list(zip(leading.tolist(), (term.mass for term in system.terms), strict=True))
        terms = [(1.0, stiffness(system, t)), *masses]
        if theta:
            supply += theta * sum(factor * multiply(mass, self._last) for factor, mass in masses)
        if self._newton:
            source = system.nonlinear
            if system.has_content:
                factors = [derivative.leading for derivative in derivatives]
                source = WithContents(system, factors, derivatives[0].t, theta, self._last)
            guess = self._guess() if self._recent else self._last
            values = self._newton.solve(terms, source, supply - outflow, t, guess, self._last)
        else:
            values = self._solve_linear(t, terms, supply, outflow)
        return (values - theta * self._last) / (1 - theta) if theta else values

    def _solve_linear(self, t: float, terms: MatrixSum, supply: Floats, outflow: Any) -> Floats:
        """The U of (K(t) + Σ gⱼ Mⱼ) U = supply − outflow, where the outflow is a product with K."""
        system, load, leading = self._system, supply - outflow, [factor for factor, _ in terms[1:]]
        self._solver.use(terms, key=None if system.stiffness_at else leading)
        guess = self._guess() if self._recent and not self._solver.direct else None
        values = self._solver.solve(load, guess)
        has_energy = system.symmetric and system.definite
        if system.stiffness_at and has_energy and total(system.comm, values @ load) < 0:
            raise SolveError(
                f"At t = {t:.6g} the negative reaction outgrows the step. Take more steps."
            )
        if len(conserved := system.conserved):
            # Rounding in K lets the amounts drift, the more the longer the step; but zᵀK = 0.
            weights = np.tensordot(leading, self._amount_rows, 1)
            local = np.column_stack([conserved @ supply - weights @ values, weights @ conserved.T])
            sums = total(system.comm, local)
            values += np.linalg.solve(sums[:, 1:], sums[:, 0]) @ conserved
        return values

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
    def _amount_rows(self) -> Floats:
        """zᵀMⱼ, by term and null vector."""
        masses, conserved = self._system.matrices[:-1], self._system.conserved
        return np.array([[multiply(m, z, transposed=True) for z in conserved] for m in masses])
