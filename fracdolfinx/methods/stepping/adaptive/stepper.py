"""One solution, advanced by the discontinuous Galerkin method with Radau quadrature.

At the nodes tᵢ of a step, with wⱼ = MⱼU + mⱼ − bⱼ and the Gⱼ and Hⱼ of its history,

    Σⱼ (Gⱼ (wⱼ − wⱼ⁻) + Hⱼ)ᵢ + K(tᵢ) Uᵢ = F(tᵢ) + N(Uᵢ, tᵢ).

A content Cⱼ(U, t) takes the place of MⱼU + mⱼ. For a first derivative this is the Radau IIA method.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import euclidean_norm
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.adaptive.break_points import Span
from fracdolfinx.methods.stepping.adaptive.history import new_history
from fracdolfinx.methods.stepping.adaptive.radau import radau_basis
from fracdolfinx.methods.stepping.adaptive.stages import Linearisation, Preconditioners, StageSolver
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.space.system import MemoryTerm, System
from fracdolfinx.support.arrays import Floats

_MOST_ITERATIONS = 30
# A linear solve in Newton's method gains no more digits than the nonlinearity would spoil.
_TIGHTEST_INNER, _FIRST_INNER, _LOOSEST_INNER = 3e-3, 0.01, 0.1
_SLOW = 0.05  # a rate of convergence at which each node gets a Jacobian of its own
_VERY_SLOW = 0.2  # and at which it does so even after the first update
_STALLED = 0.3  # a rate at which Newton's method, with exact Jacobians, has met rounding or a kink
_NEARLY_EXTINCT = 1e3  # times the size at which U counts as zero; roots of u are steep there
_MOST_HALVINGS = 8  # of a Newton step
_ROUNDING = 3e-15
_SOLVER_SHARE = 0.05  # of the tolerance, for solving a step's equations
_STALLED_SHARE = 0.3  # the same, once Newton's method has stalled
_COARSE_SLACK = 4  # the second solution only serves the estimate, so it is solved less closely
_KERNEL_SHARE = 1e-5  # for the sum of exponentials, whose errors do not fade
_LEAST_RTOL = 1e-14


def kernel_rtol(tolerance: float) -> float:
    """The accuracy of a memory's kernel that suits steps to a tolerance."""
    return max(_KERNEL_SHARE * tolerance, _LEAST_RTOL)


class StepError(Exception):
    """The equations of a step were not solved. A shorter step may do."""


@dataclass(eq=False)
class Step:
    """A step that has been solved and may yet be rejected. Arrays have a row for each node.

    Attributes:
        offsets: By term, what w has beyond MⱼU; or all of w for a term with a content.
        values: U.
        forcing: F + N.
        linearisations: Some of those that it met, the latest last.
        at_nodes: The latest for each node.
        accuracy: The Euclidean norm of the error that was allowed in solving for U.
        contraction: The factor by which Newton's method last cut the error.
    """

    span: Span
    times: Floats
    memories: list[tuple[Floats, Floats]]
    offsets: Floats
    values: Floats
    forcing: Floats
    accuracy: float = 0.0
    contraction: float = 1.0
    linearisations: list[Linearisation] = field(default_factory=list)
    at_nodes: Sequence[Linearisation] = ()


class GalerkinStepper:
    """Takes steps with `count` nodes, and holds their history. Collective."""

    def __init__(
        self,
        system: System,
        count: int,
        rtol: float,
        preconditioners: Preconditioners,
        report: Report,
    ) -> None:
        self._system, self._report, self.basis = system, report, radau_basis(count)
        self._rtol = max(_SOLVER_SHARE * rtol, _LEAST_RTOL)
        self.solver = StageSolver(system, count, preconditioners, report)
        self._rows = system.local_size
        self._histories = [
            new_history(term.memory, self.basis, _initial_rate(term), kernel_rtol(rtol))
            for term in system.terms
        ]
        self._starts = np.array([term.initial_load for term in system.terms])[:, None]
        self._vectors = np.reshape(
            [load.vector for load in system.loads], (len(system.loads), self._rows)
        )
        self.value = system.initial if system.is_nonlinear else np.zeros(self._rows)

    def attempt(self, span: Span, guess: Floats, least: float, like: Step | None = None) -> Step:
        """Solve a step, or raise `StepError`.

        Args:
            span: Where it starts and ends.
            guess: U at its nodes, roughly.
            least: The Euclidean norm below which U counts as zero.
            like: The same step of another solution, which this one serves to judge.
        """
        system, solver, rows = self._system, self.solver, self._rows
        times = span.times(self.basis.nodes)
        memories = [history.next_step(span.size) for history in self._histories]
        forcing, offsets = self._data(span, times)
        accuracy = _COARSE_SLACK * like.accuracy if like else 0.0
        step = Step(span, times, memories, offsets, guess, forcing, accuracy)
        load = forcing.copy()
        for (matrix, past), offset, history in zip(memories, offsets, self._histories, strict=True):
            load -= matrix @ (offset - history.value[:rows])
            load -= past[:, :rows]
        stiffness = [system.stiffness] * len(times)
        if system.stiffness_at:
            stiffness = [system.stiffness_at(t) for t in times.tolist()]
        solver.memories = [matrix for matrix, _ in memories]
        if system.is_nonlinear:
            self._newton(step, stiffness, load, least, like)
            return step
        solver.linearisations = [(*system.matrices[:-1], matrix) for matrix in stiffness]
        solver.prepare(guess)
        residual = load - solver.multiply(guess)
        approximation = solver.precondition(residual)
        size = self._norm(approximation)
        step.accuracy = step.accuracy or self._accuracy(size, guess, least)
        update = self._update(residual, approximation, size, step.accuracy)
        step.values = guess + solver.balanced(residual, update)
        step.linearisations = [solver.linearisations[-1]]
        return step

    def accept(self, step: Step) -> Floats | None:
        """Close a step. Return Σⱼ 𝒟ⱼ of what the terms have `stored`, by node and observation."""
        system, rows, derivatives = self._system, self._rows, []
        parts = zip(system.terms, self._histories, step.offsets, step.memories, strict=True)
        for term, history, offset, (matrix, past) in parts:
            w = offset
            if not term.content:
                w = w + self.solver.products([term.mass] * len(step.times), step.values)
            if term.stored:
                nodes = zip(step.values, step.times.tolist(), strict=True)
                w = np.hstack([w, [term.stored(system, values, t) for values, t in nodes]])
                derivatives.append((matrix @ (w - history.value) + past)[:, rows:])
            history.append(step.span.end, step.span.size, w)
        self.value = step.values[-1]
        return np.sum(derivatives, axis=0) if derivatives else None

    def state(self) -> State:
        numbers, vectors = [], [self.value]
        for history in self._histories:
            own, array = history.state()
            numbers.append({**own, "stored": array[:, self._rows :].tolist()})
            vectors += list(array[:, : self._rows])
        return {"histories": numbers, "vectors": len(vectors)}, vectors

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self.value, *rest = vectors
        for history, own in zip(self._histories, numbers["histories"], strict=True):
            count = len(own["stored"])
            history.restore(own, np.hstack([rest[:count], own["stored"]]))
            rest = rest[count:]

    def _data(self, span: Span, times: Floats) -> tuple[Floats, Floats]:
        """F at the nodes, and mⱼ − bⱼ by term and node."""
        system = self._system
        amplitudes = system.amplitudes(times)
        offsets = np.zeros((len(system.terms), len(times), self._rows))
        for amplitude, load in zip(amplitudes.T, system.loads, strict=True):
            if load.amplitude and span.start == 0:
                amplitude *= self._pole_factor(load.amplitude.power)
            if load.offsets:
                offsets += amplitude[:, None] * np.array(load.offsets)[:, None]
        forcing = amplitudes @ self._vectors
        powers = [signal.power for signal in system.other_signals if span.start == 0]
        for node, t in enumerate(times.tolist()):
            if system.load_at:
                forcing[node] += self._pole_factor(min(powers, default=0)) * system.load_at(t)
            if system.offsets_at:
                offsets[:, node] += system.offsets_at(t)
        offsets[[bool(term.content) for term in system.terms]] = 0
        return forcing, offsets - self._starts

    def _pole_factor(self, power: float) -> float:
        """What makes the first step's quadrature exact for t^p, if p < 0."""
        return 1 / (power + 1) / (self.basis.weights @ self.basis.nodes**power) if power < 0 else 1

    def _newton(
        self, step: Step, stiffness: list[PETSc.Mat], load: Floats, least: float, like: Step | None
    ) -> None:
        """Newton's method. One Jacobian serves all nodes until that is slow; then damping helps."""
        system, solver, source = self._system, self.solver, self._system.nonlinear
        times, count, start, linear = (
            step.times.tolist(),
            len(step.times),
            step.values,
            step.forcing,
        )

        def evaluate(values: Floats) -> tuple[Floats, Floats, dict[int, Floats]]:
            """The residual, U, and the contents by term."""
            nodes, contents = list(zip(values, times, strict=True)), {}
            residual = load - system.without_net_source(solver.products(stiffness, values))
            if source:
                loads = np.array([source.load(*node) for node in nodes])
                step.forcing, residual = linear + loads, residual + loads
            for index, (term, memory) in enumerate(zip(system.terms, solver.memories, strict=True)):
                if content := term.content:
                    contents[index] = amounts = np.array([content.load(*node) for node in nodes])
                else:
                    amounts = solver.products([term.mass] * count, values)
                residual -= memory @ amounts
            return residual, values, contents

        def linearise(values: Floats, *, each: bool) -> None:
            nodes = range(count) if each else [count // 2]
            found = [self._linearisation(values[n], times[n], stiffness[n]) for n in nodes]
            solver.linearisations = step.at_nodes = found if each else found * count
            step.linearisations = [*step.linearisations[:1], solver.linearisations[count // 2]]
            solver.prepare(values)

        def finish(update: Floats) -> None:
            update = solver.balanced(residual, update)
            step.values, step.contraction = values + update, 1.0 if is_exact else rate
            # The past keeps the contents as the last update has them, which balance to rounding.
            for index, amounts in contents.items():
                slopes = [matrices[index] for matrices in solver.linearisations]
                step.offsets[index] += amounts + solver.products(slopes, update)

        residual, values, contents = evaluate(start)
        if like:
            nearest = np.abs(step.times[:, None] - like.times).argmin(axis=1)
            solver.linearisations = [like.at_nodes[node] for node in nearest]
            solver.prepare(values)
        else:
            linearise(values, each=False)
        approximation = solver.precondition(residual)
        size, rate, is_exact = self._norm(approximation), like.contraction if like else 1.0, False
        for iteration in range(_MOST_ITERATIONS):
            self._report.counts["newton_iterations"] += 1
            inner = max(min(rate / 4, _FIRST_INNER), step.accuracy / (2 * size or 1))
            inner = min(max(inner, _TIGHTEST_INNER), _LOOSEST_INNER)
            update = self._update(residual, approximation, size, inner * size)
            length = self._norm(update)
            if not like:
                step.accuracy = self._accuracy(self._norm(values + update - start), values, least)
            # Rounding, or a root or a jump in N, can keep it from coming very close.
            is_stalled = is_exact and iteration > 3 and rate > _STALLED
            scale = max(self._norm(values), _NEARLY_EXTINCT * least)
            enough = _STALLED_SHARE / _SOLVER_SHARE * self._rtol * scale
            if max(rate, inner) * length <= max(step.accuracy, is_stalled * enough / 5):
                finish(update)
                return
            for damping in 0.5 ** np.arange(_MOST_HALVINGS if is_exact else 1):
                trial = evaluate(values + damping * update)
                trial_approximation = solver.precondition(trial[0])
                if (rate := self._norm(trial_approximation) / size) < 1 - damping / 10:
                    (residual, values, contents), approximation = trial, trial_approximation
                    break
            else:
                rate = 1.0
                if is_exact and length <= enough:
                    finish(0 * update)
                    return
                if is_exact:
                    break
            is_first = iteration == 0 and not like
            if rate > _SLOW or (is_first and rate > 2 * inner):
                is_exact = not is_first or rate > _VERY_SLOW
                linearise(values, each=is_exact)
                approximation = solver.precondition(residual)
            size = self._norm(approximation)
        if not np.isfinite(self._norm(step.forcing)):
            raise StepError("the terms that depend on u are NaN or infinite")
        raise StepError("Newton's method does not converge")

    def _linearisation(self, values: Floats, t: float, stiffness: PETSc.Mat) -> Linearisation:
        terms, source, operator = self._system.terms, self._system.nonlinear, stiffness
        if source:
            operator = source.jacobian(values, t)
            operator.aypx(-1.0, stiffness, PETSc.Mat.Structure.SAME)
        masses = (term.content.jacobian(values, t) if term.content else term.mass for term in terms)
        return *masses, operator

    def _update(self, residual: Floats, approximation: Floats, size: float, atol: float) -> Floats:
        if not math.isfinite(size):
            raise StepError("the equation's terms are NaN or infinite")
        if size == 0:
            return approximation
        update = self.solver.solve(
            residual, approximation, float(np.clip(atol / size, _LEAST_RTOL, _LOOSEST_INNER))
        )
        if update is None:
            raise StepError("the linear solver does not converge")
        return update

    def _accuracy(self, change: float, values: Floats, least: float) -> float:
        # Relative to the change in U, the errors of many steps add up to no more than those of few.
        return self._rtol * max(change, least) + _ROUNDING * self._norm(values)

    def _norm(self, values: Floats) -> float:
        return euclidean_norm(self._system.comm, values) / math.sqrt(len(values))


def _initial_rate(term: MemoryTerm) -> Floats:
    """The rate at which w starts. What a flux has stored makes further entries of w."""
    rows = len(term.initial_load)
    rate = np.zeros(rows + (len(term.stored.rows) if term.stored else 0))
    if term.initial_rate_load is not None:
        rate[:rows] = term.initial_rate_load
    if term.stored and term.initial_rate_stored is not None:
        rate[rows:] = term.initial_rate_stored
    return rate
