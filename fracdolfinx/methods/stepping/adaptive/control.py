"""The choice of step sizes, from the last Legendre coefficient δ of U on a step.

The error within a step is about δ. But it is orthogonal to polynomials, so little of it lasts:

- At an output beyond the step it has fallen like ρ^(−degree), where ρ is the size of the Bernstein
  ellipse around the step through that time.
- What quadrature and nonlinear terms leave for good is δ times the decay of the coefficients.

After a break U is a power of the time since, and that decay is slow for a step of any length. Such
a step is forgiven as far as it is short against the time to come, which grades the steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from fracdolfinx.methods.stepping.adaptive.break_points import RESOLUTION, BreakPoints, Span
from fracdolfinx.methods.stepping.adaptive.history import MOST_GROWTH
from fracdolfinx.methods.stepping.adaptive.monitor import StepIndicators
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_AIM = 0.3  # of the tolerance
_MOST_FOLDS = 2.5  # a mode may grow by e to this power in a step; a longer step would damp it
_RUNGS = 4  # sizes are powers of 2^(1/this), so that rounding does not change them
_CANDIDATES = 2.0 ** (np.arange(-5 * _RUNGS, 3 * _RUNGS + 2) / _RUNGS)
RETRY = 0.25
"""The share of its size at which a step is tried again, if no error says what it should be."""

_FIRST_STEP = 1e-3  # of the time to the first output or break
_SHORTEST_FIRST_STEP = 1e-60  # of the first output's time
_STRETCH = 1.05  # a step may be lengthened so far to reach a stop, which saves a sliver
_REJECTED = 1e-3, 0.7  # the range of factors on a step whose error is too large
# The error of the step after a break falls like a low power of its size. That is taken as the
# first of these when the step is too long, and as the second when it could be longer.
_ORDER_AFTER_BREAK, _CAUTIOUS_ORDER = 1.5, 3
_MOST_ROOM = 1e3  # an error further below the tolerance than this is not trusted
_TREND = 0.7, 4  # the range of factors by which the solution's time scale is expected to change
_LEAST_TAIL = 1e-14  # rounding


@dataclass
class ControllerState:
    """What the controller remembers.

    Attributes:
        tolerance: For the error of one step.
        t: The time reached.
        size: The next step's, unless a stop comes first.
        opening: The size to try after a break.
        time_scale: The last step's size over δ^(1/degree).
    """

    tolerance: float
    t: float = 0.0
    size: float = math.inf
    opening: float = math.inf
    time_scale: float = 0.0


class Controller:
    """Proposes steps for polynomials of some degree, and judges them."""

    def __init__(
        self,
        system: System,
        times: Floats,
        break_points: BreakPoints,
        degree: int,
        state: ControllerState,
    ) -> None:
        self._times, self._break_points, self._degree, self.state = (
            times,
            break_points,
            degree,
            state,
        )
        self._memories = [term.memory for term in system.terms]
        # The share of an early error that is left later is (age/time)^(1 − α) at most.
        self._fading = max(0.5, 1 - system.highest_order)

    @property
    def shortest(self) -> float:
        """The size below which time itself has too few digits."""
        return max(5 * RESOLUTION * self.state.t, _SHORTEST_FIRST_STEP * self._times[0])

    def propose(self) -> Span:
        t, size = self.state.t, self.state.size
        last_break, _ = self._break_points.breaks_around(t)
        if t == last_break:
            size = min(self.state.opening, MOST_GROWTH * t or _FIRST_STEP * self._horizon(t))
        size, stop = max(size, self.shortest), self._break_points.next_stop(t)
        if stop - t <= min(_STRETCH * size, MOST_GROWTH * t or size):
            return Span(t, stop, last_break, True)
        return Span(t, t + min(size, (stop - t) / 2), last_break, False)

    def longest(self) -> Span:
        """The longest step that passes neither a stop nor an output."""
        t = self.state.t
        end = min(self._break_points.next_stop(t), self._next_output(t), t + MOST_GROWTH * t)
        return Span(t, end, self._break_points.breaks_around(t)[0], True)

    def shorten(self, span: Span, factor: float) -> bool:
        """Let the step be tried again at a share of its size. False if it is the shortest."""
        self.state.size = _on_ladder(factor * span.size)
        if span.start == span.last_break:
            self.state.opening = self.state.size
        return span.size > 1.1 * self.shortest

    def accepts(self, span: Span, seen: StepIndicators) -> bool:
        """Whether the step will do. If not, the next proposal is shorter."""
        one = np.array([span.size])
        error = float(self._errors(span.start, one, np.ones(1), seen)[0]) + seen.hidden
        if error <= self.state.tolerance and self._follows_growth(one, seen)[0]:
            if span.start == span.last_break:
                room = min(_AIM * self.state.tolerance / (error or 1e-300), _MOST_ROOM)
                room **= 1 / _CAUTIOUS_ORDER
                kept = self.state.opening if span.ends_on_stop and room > 1 else 0.0
                self.state.opening = max(kept, _on_ladder(room * span.size))
            return True
        order = _ORDER_AFTER_BREAK if span.start == span.last_break else self._degree
        factor = (_AIM * self.state.tolerance / max(error, 1e-300)) ** (1 / order)
        factor = float(np.clip(factor, *_REJECTED)) if error > self.state.tolerance else RETRY
        return not self.shorten(span, factor)

    def advance(self, span: Span, seen: StepIndicators, *, may_grow: bool) -> None:
        """Move to the end of a step, and choose the next size."""
        state, t = self.state, span.end
        state.t = t
        if t == self._times[-1]:
            return
        # Away from a break the solution's time scale grows, and toward a blow-up it shrinks.
        time_scale = span.size / max(seen.tail, _LEAST_TAIL) ** (1 / self._degree)
        trend = 2.0
        if (age := span.start - span.last_break) > 0:
            trend = min(
                max(time_scale / state.time_scale, _TREND[0]), 1 + span.size / age, _TREND[1]
            )
        state.time_scale = time_scale
        sizes = _on_ladder(span.size) * _CANDIDATES
        if span.ends_on_stop and span.size < state.size < math.inf:
            sizes = np.union1d(sizes, state.size * _CANDIDATES[_CANDIDATES <= 1])
        errors = self._errors(t, sizes, sizes / span.size / trend, seen)
        suits = (errors <= _AIM * state.tolerance) & self._follows_growth(1.2 * sizes, seen)
        longest = MOST_GROWTH * t if may_grow else span.size
        state.size = min(float(sizes[suits].max(initial=sizes[0])), longest)

    def _errors(self, t: float, sizes: Floats, stretch: Floats, seen: StepIndicators) -> Floats:
        """The errors of steps from t, which resolve U `stretch` times worse than the one seen."""
        degree, last_break = self._degree, self._break_points.breaks_around(t)[0]
        gap = np.maximum((self._next_output(t) - t) / sizes - 1, 0)
        ellipse = 1 + 2 * gap + 2 * np.sqrt(gap) * np.sqrt(1 + gap)
        near = seen.output_tail * (stretch / ellipse) ** degree
        lasting = seen.tail * stretch**degree * np.minimum(seen.decay * stretch ** (degree - 1), 1)
        share = np.minimum((t - last_break + sizes) / (self._horizon(t) - last_break), 1)
        return np.maximum(near, lasting * share**self._fading)

    def _follows_growth(self, sizes: Floats, seen: StepIndicators) -> Floats:
        if seen.energy >= 0:
            return np.ones(len(sizes), dtype=bool)
        symbols = [memory.symbol(_MOST_FOLDS / sizes) for memory in self._memories]
        return seen.masses @ symbols + seen.energy > 0

    def _next_output(self, t: float) -> float:
        return float(self._times[self._times[:-1].searchsorted(t * (1 + RESOLUTION), side="right")])

    def _horizon(self, t: float) -> float:
        return min(self._next_output(t), self._break_points.breaks_around(t)[1])


def _on_ladder(size: float) -> float:
    return 2.0 ** (math.floor(_RUNGS * math.log2(size) + 1e-3) / _RUNGS)
