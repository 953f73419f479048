"""The adaptive method at work: two solutions on the same steps, whose gap gives the estimate."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fracdolfinx.linalg.matrices import free_dropped
from fracdolfinx.linalg.options import PetscOptions, explained
from fracdolfinx.linalg.solvers import solve_mass
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.methods.stepping.adaptive.control import Controller, Pace
from fracdolfinx.methods.stepping.adaptive.monitor import HUGE, TIGHTEST, Monitor, Sizes
from fracdolfinx.methods.stepping.adaptive.stages import Preconditioners
from fracdolfinx.methods.stepping.adaptive.stepper import Step, StepError, Stepper
from fracdolfinx.methods.stepping.adaptive.stops import Span, Stops
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.methods.stepping.rounding import ROUNDING_ADVICE, rounding_error
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError
from fracdolfinx.support.progress import progress

_MOST_RESTARTS = 4
_MOST_SHORTEST_STEPS = 50  # in a row
_SHORT = 1e-5  # of the time reached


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
        self._system, self._times, self._rtol = system, times, rtol
        self._report, self._stops = report, Stops(system.signals, times)
        # On a small mesh a step costs its overhead, so many cycles or pulses call for long steps.
        is_long = len(self._stops) > 200 and system.size < 2000
        self._degree = degree or min(round(2.6 - math.log10(rtol) / 2) + 2 * is_long, 9)
        self._preconditioners = Preconditioners(system, options, report)
        self._delivered = self._shortest_steps = 0
        self._has_warned = False
        self._steppers: list[Stepper] = []
        # A flux through a Dirichlet boundary is a derivative of U, and so less accurate than U.
        self._begin(Pace(max(rtol / (30 if system.terms[0].stored else 1), TIGHTEST)), Sizes())

    def outputs(self, after_step: Callable[[], None] | None = None) -> Iterator[Outputs]:
        """U at the outputs that are still to come."""
        with progress(self._system.comm, "stepping", 1000, unit="‰") as bar:
            while self._delivered < len(self._times):
                with np.errstate(all="ignore"), explained("take a step"):  # overflow rejects it
                    outputs = self._deliver(*self._advance())
                self._report.counts["steps"] += 1
                bar.update(int(1000 * self._controller.pace.t / self._times[-1]) - bar.n)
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
            "pace": {k: v for k, v in vars(self._controller.pace).items() if math.isfinite(v)},
            "sizes": vars(self._monitor.sizes),
            "steppers": [own for own, _ in states],
        }
        return numbers, [self._monitor.forcing, *(vector for _, own in states for vector in own)]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self._delivered = numbers["delivered"]
        self._begin(Pace(**numbers["pace"]), Sizes(**numbers["sizes"]))
        self._monitor.forcing, *vectors = vectors
        for stepper, own in zip(self._steppers, numbers["steppers"], strict=True):
            stepper.restore(own, vectors[: own["vectors"]])
            vectors = vectors[own["vectors"] :]

    def _begin(self, pace: Pace, sizes: Sizes) -> None:
        for stepper in self._steppers:
            stepper.solver.destroy()
        self._seen_until = 0.0
        self._controller = Controller(self._system, self._times, self._stops, self._degree, pace)
        self._steppers = [
            Stepper(self._system, count, pace.tolerance, self._preconditioners, self._report)
            for count in (self._degree + 1, self._degree)
        ]
        self._monitor = Monitor(self._system, self._steppers[0], pace.tolerance, sizes)
        fine, coarse = (stepper.basis for stepper in self._steppers)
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
                if not controller.shorten(span, 0.25):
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
        return step, other, fine.accept(step)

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
        rounding = rounding_error(self._system, step.operators[-1], step.values[-1], step.span.end)
        worst = float((errors / scales).max())
        if worst > max(self._rtol, rounding) and self._restart(worst):
            return None
        if max(worst, rounding) > self._rtol and not self._has_warned:
            self._warn(times[np.argmax(errors / scales)], worst, rounding)
        self._delivered += len(times)
        sizes.largest_output = max(sizes.largest_output, norms.max())
        estimates = np.minimum(errors / norms + rounding, 1).tolist()
        at_outputs = None if derivatives is None else rows @ derivatives
        outputs = Outputs(times, rows, step.values, estimates, at_outputs)
        return self._with_jump(outputs, step.times[-1]) if times[-1] > step.times[-1] else outputs

    def _with_jump(self, outputs: Outputs, before: float) -> Outputs:
        """If Dirichlet values have just jumped at the last output, so has U, but not M U + m."""
        system = self._system
        jump = (system.offsets(before) - system.offsets(outputs.times[-1])).sum(axis=0)
        if not self._monitor.euclidean(jump):
            return outputs
        rows = np.column_stack([outputs.coefficients, outputs.times == outputs.times[-1]])
        basis = np.vstack([outputs.basis, solve_mass(system.mass, jump)])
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
        tolerance = self._controller.pace.tolerance
        if self._report.counts["restarts"] == _MOST_RESTARTS or tolerance <= TIGHTEST:
            return False
        self._report.counts["restarts"] += 1
        factor = 10.0 ** math.floor(math.log10(max(0.2 * self._rtol / error, 1e-4)))
        sizes = Sizes(largest_output=self._monitor.sizes.largest_output)
        self._begin(Pace(max(factor * tolerance, TIGHTEST)), sizes)
        return True

    def _warn(self, t: float, error: float, rounding: float) -> None:
        advice = (
            "Shorter steps did not help enough: the solution is very sensitive there, or very "
            "small. End earlier, or raise rtol."
        )
        warnings.warn(
            f"At t = {t:g} the time error may be {max(error, rounding):.1e}, above rtol = "
            f"{self._rtol:g}. {ROUNDING_ADVICE if rounding > error / 10 else advice}",
            stacklevel=2,
        )
        self._has_warned = True

    def _breakdown(self, cause: str) -> SolveError:
        t, size = self._controller.pace.t, self._monitor.euclidean(self._steppers[0].value)
        if size > HUGE / 1e5:
            return SolveError(
                f"The solution overflows near t = {t:.6g}. End earlier, or check the sign and size "
                "of the reaction."
            )
        if not self._system.nonlinear:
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
