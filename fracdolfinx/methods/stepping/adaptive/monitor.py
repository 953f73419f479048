"""What a step shows of its own error, and the sizes that errors are measured against."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracdolfinx.linalg.matrices import diagonal, euclidean_norm, multiply, total
from fracdolfinx.methods.stepping.adaptive.stepper import GalerkinStepper, Step, StepError
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

# No error can be small relative to a solution that has died out or passes through zero.
_EXTINCT = 1e-6  # of its peak
_SMALL_OUTPUT = 1e-4  # of the largest output
_CROSSING = 0.1  # of its largest norm in the step
_TINY, HUGE = 1e-100, 1e140  # their squares are still numbers
TIGHTEST = 1e-13
"""The least tolerance that rounding lets a step meet."""

_UNDERFLOWING = 1e6 * _TINY  # a norm this small may have lost digits in its squares
_NO_GAIN = 1e-10  # of the diagonal entry: a column's sum that is only rounding
_HIDDEN_JUMP = 10  # a gap in F + N that exceeds its polynomials' tails so many times is a jump


class StepIndicators(NamedTuple):
    """What a solved step shows, where δ is the norm of U's last Legendre coefficient.

    Attributes:
        tail: δ over the norm of U on the step.
        output_tail: δ over the norm of U at the outputs in the step, if there are any.
        decay: By how much the coefficients fall from the first to the last.
        hidden: The error from a jump or kink of F + N before the first node.
        masses: d·Mⱼd for each term, where d is the change in U or a mode that may grow.
        energy: d·(K − ∂N/∂U)d, which is negative if d grows by itself.
    """

    tail: float
    output_tail: float
    decay: float
    hidden: float
    masses: Floats
    energy: float


@dataclass
class Sizes:
    """The sizes seen so far.

    Attributes:
        largest_output: The largest norm of U at an output.
        peak: The largest t·‖U‖ of all steps, in which a singular start has little weight.
        euclidean_peak: The same in the Euclidean norm.
        forcing_tail: The norm of the last step's last Legendre coefficients of F + N.
    """

    largest_output: float = 0.0
    peak: float = 0.0
    euclidean_peak: float = 0.0
    forcing_tail: float = 0.0


class Monitor:
    """Measures the steps of one stepper. Collective.

    Its methods take as `rows` the weights of a step's nodes, one row for each output in the step.

    Attributes:
        forcing: F + N at the end of the last step.
    """

    def __init__(
        self, system: System, stepper: GalerkinStepper, tolerance: float, sizes: Sizes
    ) -> None:
        self._system, self._stepper, self._basis = system, stepper, stepper.basis
        self._diagonal = diagonal(system.norm)
        self._extinct = max(_EXTINCT, TIGHTEST / tolerance)
        self.sizes, self.forcing = sizes, np.zeros_like(stepper.value)

    def negligible(self, t: float) -> float:
        """The Euclidean norm below which U(t) has died out."""
        return self._extinct * self.sizes.euclidean_peak / t + _TINY

    def indicators(self, step: Step, rows: Floats) -> StepIndicators:
        system, gram = self._system, self._gram(step.values)
        scale = max(_norms(gram).max(), self._zero(step))
        if not scale < HUGE:
            raise StepError("the solution overflows")
        coefficients = self._coefficients(step)
        # One coefficient can vanish by symmetry, so the two before it have a say.
        *_, third, second, last = coefficients
        tail = max(last, second * min(second / (third + _TINY), 1) / 4)
        # Where U has a kink, the decay is slower among the last coefficients than among all.
        late_decay = min(tail / (max(third, second) + _TINY), 1) ** (len(coefficients) / 2 - 1)
        decay = max(tail / (coefficients[1:].max() + _TINY), late_decay)
        at_outputs = self._scales(step, gram, rows).min() if len(rows) else scale
        masses, energy = np.zeros(len(system.terms)), 0.0
        can_grow = system.nonlinear or system.stiffness_at or system.lower_bound < 0
        if can_grow and system.definite and coefficients[1] > TIGHTEST * scale:
            masses, energy = self._fastest_growth(step)
        hidden = self._hidden_error(step) / scale
        return StepIndicators(tail / scale, tail / at_outputs, decay, hidden, masses, energy)

    def record(self, step: Step) -> None:
        """Note an accepted step."""
        sizes, t = self.sizes, step.span.end
        self.forcing, sizes.forcing_tail = step.forcing[-1], self._forcing_tail(step)
        self.expect(step)
        sizes.euclidean_peak = max(sizes.euclidean_peak, t * self.euclidean(step.values[-1]))

    def expect(self, step: Step) -> None:
        """Count the size of U on a step toward its peak, whether the step is kept or not."""
        if (size := _norms(self._gram(step.values)).max()) < HUGE:
            self.sizes.peak = max(self.sizes.peak, step.span.end * size)

    def output_errors(self, step: Step, other: Floats, rows: Floats) -> tuple[Floats, ...]:
        """At outputs: the errors, U's norms, and what the errors must be small against.

        Args:
            step: The step that holds the outputs.
            other: The solution of one degree less, at the step's nodes.
            rows: The weights of the step's nodes for each output.
        """
        gram, tail = self._gram(step.values), self._coefficients(step)[-1]
        # Up to a few δ, the gap is only the degree that the other solution lacks. It vanishes
        # where the two polynomials cross, so a part of δ stands in for that much of it.
        errors = np.maximum(_norms(self._gram(step.values - other), rows) - 4 * tail, tail / 2)
        norms, scales = _norms(gram, rows) + _TINY, self._scales(step, gram, rows)
        if self._system.is_nonlinear:  # U can reach zero, of which no shorter step gives a digit
            largest = max(self.sizes.largest_output, self.sizes.peak / step.span.end, _TINY)
            scales[errors > norms / 10] = largest
        if total(self._system.comm, np.count_nonzero(step.values)):  # squares may have underflowed
            errors = np.where(norms < _UNDERFLOWING, norms, errors)
            scales = np.where(norms < _UNDERFLOWING, np.inf, scales)
        return errors, norms, scales

    def euclidean(self, values: Floats) -> float:
        return euclidean_norm(self._system.comm, values)

    def _coefficients(self, step: Step) -> Floats:
        """The norms of the Legendre coefficients, of U less a constant to keep their digits."""
        return _norms(self._gram(self._basis.to_legendre @ (step.values - step.values[-1])))

    def _fastest_growth(self, step: Step) -> tuple[Floats, float]:
        """The masses and energy of the vector with the lowest Rayleigh quotient, of a few.

        A step that is too long for a growing mode damps it, or finds a root on another branch, and
        then the change in U need not show that mode. So the places where the reaction makes U grow
        at the step's start are tried too.
        """
        system, at_start = self._system, step.linearisations[0][-1]
        trials = [(step.values[-1] - self._stepper.value, step.linearisations)]
        losses = multiply(at_start, np.ones_like(self.forcing), transposed=True)
        vector = np.maximum(-losses - _NO_GAIN * np.abs(diagonal(at_start)), 0) / self._diagonal
        for _ in range(3 if self.euclidean(vector) else 0):
            trials.append((vector, step.linearisations[:1]))
            vector = self._stepper.solver.smooth(vector / self.euclidean(vector))
        sums = [[v @ multiply(a, v) for a in each] for v, several in trials for each in several]
        totals = total(system.comm, np.array(sums))
        lowest = totals[np.argmin(totals[:, -1] / (totals[:, :-1].sum(axis=1) + _TINY**3))]
        return lowest[:-1], lowest[-1]

    def _hidden_error(self, step: Step) -> float:
        """The error if F + N jumps or kinks before the first node, as a threshold in u can make it.

        Both solutions would miss that alike. It shows as a gap between this step and the last.
        """
        basis, system = self._basis, self._system
        if step.span.start == step.span.last_break or not (system.nonlinear or system.load_at):
            return 0.0
        gap = basis.at_start @ step.forcing - self.forcing
        if self.euclidean(gap) <= _HIDDEN_JUMP * (
            self._forcing_tail(step) + self.sizes.forcing_tail
        ):
            return 0.0
        response = self._stepper.solver.precondition(np.outer(basis.at_start / basis.weights, gap))
        return basis.nodes[0] * _norms(self._gram(response))[-1]

    def _forcing_tail(self, step: Step) -> float:
        return self.euclidean(self._basis.to_legendre[-2:] @ step.forcing)

    def _scales(self, step: Step, gram: Floats, rows: Floats) -> Floats:
        least = _SMALL_OUTPUT * self.sizes.largest_output, _CROSSING * _norms(gram).max()
        return np.maximum(_norms(gram, rows), max(*least, self._zero(step)))

    def _zero(self, step: Step) -> float:
        return self._extinct * self.sizes.peak / step.span.end + _TINY

    def _gram(self, vectors: Floats) -> Floats:
        """The inner products of as many vectors as a step has nodes."""
        products = self._stepper.solver.products([self._system.norm] * len(vectors), vectors)
        return total(self._system.comm, vectors @ products.T)


def _norms(gram: Floats, rows: Floats | None = None) -> Floats:
    """The norms of the vectors behind a Gram matrix, or of some combinations of them."""
    return np.sqrt(np.abs(gram.diagonal() if rows is None else (rows @ gram * rows).sum(axis=1)))
