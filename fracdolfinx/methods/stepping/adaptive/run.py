"""The adaptive method at work: two solutions on the same steps, whose gap gives the estimate."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fracdolfinx.linalg.matrices import free_dropped, multiply
from fracdolfinx.linalg.options import PetscOptions, explained
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.methods.rounding import Rounding
from fracdolfinx.methods.stepping.adaptive.break_points import BreakPoints, Span
from fracdolfinx.methods.stepping.adaptive.control import RETRY, Controller, ControllerState
from fracdolfinx.methods.stepping.adaptive.loads import InterpolatedLoad
from fracdolfinx.methods.stepping.adaptive.monitor import HUGE, TIGHTEST, Monitor, Sizes
from fracdolfinx.methods.stepping.adaptive.operators import OperatedObservations
from fracdolfinx.methods.stepping.adaptive.stages import Preconditioners
from fracdolfinx.methods.stepping.adaptive.stepper import (
    GalerkinStepper,
    Step,
    StepError,
    kernel_rtol,
)
from fracdolfinx.methods.stepping.conservation import with_amounts
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError
from fracdolfinx.support.progress import progress

_MOST_RESTARTS = 4
_MOST_SHORTEST_STEPS = 50  # in a row
_SHORT = 1e-5  # of the time reached
_DERIVATIVE_LOSS = 30  # about the factor by which a derivative in time is less accurate than U
# On a small mesh a step costs its overhead, so many cycles or pulses call for a higher degree.
_MANY_BREAKS, _SMALL_SYSTEM = 200, 2000
_RESTART_AIM = 0.2  # of rtol
_MOST_TIGHTENING = 1e-4  # in one restart
_NEAR_OVERFLOW = HUGE / 1e5


class AdaptiveRun:
    """Steps to the output `times` within `rtol`. Between any two steps, its state can be saved."""

    def __init__(
        self,
        system: System,
        times: Floats,
        rtol: float,
        degree: int | None,
        options: PetscOptions | None,
        report: Report,
    ) -> None:
        self._report, self._break_points = report, BreakPoints(system.signals, times)
        self._load = (
            InterpolatedLoad(system, system.load_at, self._break_points) if system.load_at else None
        )
        system = dataclasses.replace(system, load_at=self._load) if self._load else system
        self._system, self._times, self._rtol = system, times, rtol
        is_long = len(self._break_points) > _MANY_BREAKS and system.size < _SMALL_SYSTEM
        self._degree = degree or min(round(2.6 - math.log10(rtol) / 2) + 2 * is_long, 9)
        self._preconditioners = Preconditioners(system, options, report)
        self._delivered = self._shortest_steps = 0
        self._has_warned = False
        self._steppers: list[GalerkinStepper] = []
        self._rounding = Rounding(system, times[-1], rtol)
        # A flux through a Dirichlet boundary is a derivative of U, as a rate is. And a wave keeps
        # the errors in its own rate.
        has_rates = any(each.derivative for each in system.time_operators.values())
        derivatives = has_rates + bool(system.terms[0].stored or system.highest_order > 1)
        tolerance = rtol / _DERIVATIVE_LOSS**derivatives
        self._begin(ControllerState(max(tolerance, TIGHTEST)), Sizes())

    def outputs(self, after_step: Callable[[], None] | None = None) -> Iterator[Outputs]:
        """U at the outputs that are still to come."""
        with progress(self._system.comm, "stepping", 1000, unit="‰") as bar:
            while self._delivered < len(self._times):
                with np.errstate(all="ignore"), explained("take a step"):  # overflow rejects it
                    outputs = self._deliver(*self._advance())
                self._report.counts["steps"] += 1
                bar.update(int(1000 * self._controller.state.t / self._times[-1]) - bar.n)
                if outputs:
                    yield outputs
                if after_step and self._delivered < len(self._times):
                    after_step()
        self._preconditioners.destroy()
        for stepper in self._steppers:
            stepper.solver.destroy()

    def state(self) -> State:
        states = [stepper.state() for stepper in self._steppers]
        numbers = {
            "delivered": self._delivered,
            "pace": {k: v for k, v in vars(self._controller.state).items() if math.isfinite(v)},
            "sizes": vars(self._monitor.sizes),
            "steppers": [own for own, _ in states],
            "operated": self._operated.state(),
        }
        return numbers, [self._monitor.forcing, *(vector for _, own in states for vector in own)]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self._delivered = numbers["delivered"]
        self._begin(ControllerState(**numbers["pace"]), Sizes(**numbers["sizes"]))
        if "operated" in numbers:  # release 0.2 has none
            self._operated.restore(numbers["operated"])
        self._monitor.forcing, *vectors = vectors
        for stepper, own in zip(self._steppers, numbers["steppers"], strict=True):
            stepper.restore(own, vectors[: own["vectors"]])
            vectors = vectors[own["vectors"] :]

    def _begin(self, state: ControllerState, sizes: Sizes) -> None:
        for stepper in self._steppers:
            stepper.solver.destroy()
        self._seen_until = 0.0
        if self._load:
            self._load.tolerance = state.tolerance
        self._controller = Controller(
            self._system, self._times, self._break_points, self._degree, state
        )
        self._steppers = [
            GalerkinStepper(
                self._system, count, state.tolerance, self._preconditioners, self._report
            )
            for count in (self._degree + 1, self._degree)
        ]
        self._monitor = Monitor(self._system, self._steppers[0], state.tolerance, sizes)
        fine, coarse = (stepper.basis for stepper in self._steppers)
        self._operated = OperatedObservations(self._system, fine, kernel_rtol(state.tolerance))
        self._to_coarse, self._to_fine = fine.at(coarse.nodes), coarse.at(fine.nodes)

    def _advance(self) -> tuple[Step, Step, Floats | None]:
        """Take the next step that the controller accepts, in both solutions."""
        controller, monitor, (fine, coarse) = self._controller, self._monitor, self._steppers
        has_failed = False
        while True:
            span = controller.propose()
            least = monitor.negligible(span.end)
            if self._system.load_at and span.size < _SHORT * span.start:
                self._look_ahead(least)
            try:
                step = fine.attempt(span, np.tile(fine.value, (fine.basis.count, 1)), least)
                seen = monitor.indicators(step, self._outputs_in(span)[1])
                if controller.accepts(span, seen):
                    guess = self._to_coarse @ step.values + (coarse.value - fine.value)
                    other = coarse.attempt(span, guess, least, like=step)
                    break
            except StepError as cause:
                has_failed = True
                if not controller.shorten(span, RETRY):
                    raise self._breakdown(str(cause)) from None
            self._report.counts["rejected_steps"] += 1
        is_shortest = span.size < 2 * controller.shortest and not span.ends_on_stop
        self._shortest_steps = (self._shortest_steps + 1) * is_shortest
        if self._shortest_steps > _MOST_SHORTEST_STEPS:
            raise self._breakdown("the steps have shrunk to nothing")
        controller.advance(span, seen, may_grow=not has_failed)
        monitor.record(step)
        coarse.accept(other)
        self._preconditioners.end_step()
        free_dropped(self._system.comm)
        return step, other, self._operated.advance(step, fine.accept(step))

    def _look_ahead(self, least: float) -> None:
        """Tell the monitor how large U is about to be, from one long step that is not kept.

        Where a source appears at a point and spreads, U starts from zero. Errors that are small
        against that U would have to be below those of the source's quadrature.
        """
        span, fine = self._controller.longest(), self._steppers[0]
        if span.start >= self._seen_until:
            self._seen_until = span.end
            with suppress(StepError):
                guess = np.tile(fine.value, (fine.basis.count, 1))
                self._monitor.expect(fine.attempt(span, guess, least))

    def _deliver(self, step: Step, other: Step, derivatives: Floats | None) -> Outputs | None:
        """The outputs in a step. If they miss `rtol`, the run goes back to t = 0 instead."""
        (times, rows), sizes = self._outputs_in(step.span), self._monitor.sizes
        if not len(times):
            return None
        errors, norms, scales = self._monitor.output_errors(
            step, self._to_fine @ other.values, rows
        )
        rounding = self._rounding.errors(times, step.linearisations[-1][-1])
        worst = float((errors / scales).max())
        if worst > max(self._rtol, rounding.max()):
            if self._restart(worst):
                return None
            self._warn(times[np.argmax(errors / scales)], worst)
        self._delivered += len(times)
        sizes.largest_output = max(sizes.largest_output, norms.max())
        estimates = np.minimum(errors / norms + rounding, 1).tolist()
        at_outputs = None if derivatives is None else rows @ derivatives
        outputs = Outputs(times, rows, step.values, estimates, at_outputs)
        if self._system.has_content and len(self._system.conserved):
            outputs = self._conserving(outputs, step)
        return self._with_jump(outputs, step.times[-1]) if times[-1] > step.times[-1] else outputs

    def _conserving(self, outputs: Outputs, step: Step) -> Outputs:
        """The outputs with the amounts that the step has at their times."""
        system, rows = self._system, outputs.coefficients
        amounts = 0.0
        for term, offset in zip(system.terms, step.offsets, strict=True):
            linear = 0.0 if term.content else [multiply(term.mass, each) for each in step.values]
            amounts += offset + term.initial_load + linear
        times = np.minimum(outputs.times, step.times[-1]).tolist()
        pairs = zip(rows, times, strict=True)
        basis = [with_amounts(system, row @ step.values, t, row @ amounts) for row, t in pairs]
        return dataclasses.replace(outputs, coefficients=np.eye(len(rows)), basis=np.array(basis))

    def _with_jump(self, outputs: Outputs, before: float) -> Outputs:
        """If the data have just jumped at the last output, so may U have, but not the amounts."""
        system, t, values = (
            self._system,
            outputs.times[-1],
            outputs.coefficients[-1] @ outputs.basis,
        )
        amount = (system.amounts(values, before) - system.amounts(values, t)).sum(axis=0)
        if system.definite and not self._monitor.euclidean(amount):
            return outputs
        load = 0.0 if system.definite else system.load(t) - system.load(before)
        rows = np.column_stack([outputs.coefficients, outputs.times == t])
        basis = np.vstack([outputs.basis, system.jump(amount, load, values)])
        return dataclasses.replace(outputs, coefficients=rows, basis=basis)

    def _outputs_in(self, span: Span) -> tuple[Floats, Floats]:
        """The times still to come in a step, and the weights of the nodes for each."""
        basis = self._steppers[0].basis
        times = self._times[self._delivered : self._times.searchsorted(span.reach, "right")]
        if not len(times):
            return times, np.zeros((0, basis.count))
        return times, basis.at(np.minimum((times - span.start) / span.size, 1))

    def _restart(self, error: float) -> bool:
        """Start again with a tighter tolerance, if there is one left to try."""
        tolerance = self._controller.state.tolerance
        if self._report.counts["restarts"] == _MOST_RESTARTS or tolerance <= TIGHTEST:
            return False
        self._report.counts["restarts"] += 1
        factor = 10.0 ** math.floor(
            math.log10(max(_RESTART_AIM * self._rtol / error, _MOST_TIGHTENING))
        )
        sizes = Sizes(largest_output=self._monitor.sizes.largest_output)
        self._begin(ControllerState(max(factor * tolerance, TIGHTEST)), sizes)
        return True

    def _warn(self, t: float, error: float) -> None:
        if not self._has_warned:
            warnings.warn(
                f"At t = {t:g} the time error may be {error:.1e}, above rtol = {self._rtol:g}. "
                "Shorter steps did not help enough: the solution is very sensitive there, or very "
                "small. End earlier, or raise rtol.",
                stacklevel=2,
            )
        self._has_warned = True

    def _breakdown(self, cause: str) -> SolveError:
        t, size = self._controller.state.t, self._monitor.euclidean(self._steppers[0].value)
        if size > _NEAR_OVERFLOW:
            return SolveError(
                f"The solution overflows near t = {t:.6g}. End earlier, or check the sign and size "
                "of the reaction."
            )
        if not self._system.is_nonlinear:
            return SolveError(
                f"No step can be taken from t = {t:.6g}: {cause}. Check that the data and the "
                "coefficients stay finite there, or take fixed steps with L1."
            )
        if t > 0 and t * size >= self._monitor.sizes.euclidean_peak * (1 - 1e-9):
            return SolveError(
                f"The solution blows up at t = {t:.6g}, or leaves the range where the equation's "
                f"terms are defined: {cause}. End earlier, or check the terms that depend on u."
            )
        return SolveError(
            f"No step can be taken from t = {t:.6g}: {cause}. Check that the terms in u are "
            "defined for all values near the solution, as sqrt(max(u, 0)) is and sqrt(u) is not."
        )
