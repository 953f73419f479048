"""The observations that depend on the past, taken along with the steps by the same scheme."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.methods.stepping.fixed.corrections import Corrections
from fracdolfinx.methods.stepping.fixed.history import DiscreteDerivative, History
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats


class PastObservations:
    """Fluxes through Dirichlet boundaries, and all that has a `TimeOperator`. Collective.

    Args:
        new_history: Makes the scheme's history for a memory and a start.
        offset: The scheme's θ: its derivatives hold at tₙ − θτₙ.
        kept: How many steps to keep.

    Attributes:
        recent: `Outputs.derivatives` at the last steps, the newest first; for a rate, the values
            whose rate is wanted.
    """

    def __init__(
        self,
        system: System,
        new_history: Callable[[Memory, Floats], History],
        corrections: Corrections,
        offset: float,
        kept: int,
    ) -> None:
        self._system, self._corrections, self._offset = system, corrections, offset
        self._count = len(system.observed.constant) if system.observed else 0
        self._stored = [
            new_history(term.memory, np.zeros(self._count)) for term in system.terms if term.stored
        ]
        self._inverses = {
            index: new_history(operator.inverse_of, np.zeros(1))
            for index, operator in system.time_operators.items()
            if operator.inverse_of
        }
        self.recent: deque[Floats] = deque(maxlen=kept)
        self._last_flux: Floats | None = None

    def step(self, n: int, step: DiscreteDerivative, values: Floats, last: Floats) -> None:
        """Close step n, counted from 0, which has taken U from `last` to `values`."""
        system, corrections = self._system, self._corrections
        stored = self._amounts(values, step.t)
        stored += corrections.of(n, lambda t: self._amounts(system.initial, t))
        added = (
            corrections.of(n, lambda t: self._observed(system.initial, t)) if self._inverses else 0
        )
        found, self._last_flux = self._at(step, values, last, stored, History.next_step, added)
        for history, amounts in zip(self._stored, stored, strict=True):
            history.append(amounts)
        for index, history in self._inverses.items():
            history.append(found[[index]])
        self.recent.appendleft(found)

    def short_step(self, step: DiscreteDerivative, values: Floats, last: Floats) -> Floats:
        """What `recent` would hold after a step that ends early."""
        stored = self._amounts(values, step.t)
        return self._at(step, values, last, stored, lambda each: each.short_step(step.t))[0]

    def with_rates(self, t: float, found: Floats, times: Floats, points: int) -> Floats:
        """`found` at t, with the rates of the polynomial through it and up to `points` steps.

        Args:
            times: Those of the `recent` steps, and then of the step before them.
        """
        rows = [index for index, each in self._system.time_operators.items() if each.derivative]
        if not rows:
            return found
        # A step that is very near t would only add its rounding.
        distances, sizes = np.abs(times[:-1] - t), -np.diff(times)
        nearest = [k for k in np.argsort(distances) if distances[k] > sizes[k] / 4][:points]
        lags, earlier = times[nearest] - t, [self.recent[k] for k in nearest]
        if not nearest:
            start = self._observed(self._system.initial, 0.0)
            start[list(self._inverses)] = 0
            lags, earlier = np.array([-t]), [start]
        unit = np.abs(lags).max()
        powers = (lags[:, None] / unit) ** np.arange(1, len(lags) + 1)
        found = found.copy()
        found[rows] = np.linalg.solve(powers, (np.array(earlier) - found)[:, rows])[0] / unit
        return found

    def state(self) -> dict[str, Any]:
        states = (history.state() for history in (*self._stored, *self._inverses.values()))
        return {
            "stored": [[numbers, np.array(vectors).tolist()] for numbers, vectors in states],
            "derivatives": np.array(self.recent).tolist(),
            "flux": None if self._last_flux is None else self._last_flux.tolist(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        histories = *self._stored, *self._inverses.values()
        for history, (numbers, rows) in zip(histories, state["stored"], strict=True):
            history.restore(numbers, list(np.array(rows)))
        self.recent.extend(np.array(state["derivatives"]))
        if self.recent:  # release 0.2 kept nothing but fluxes
            self._last_flux = np.array(state.get("flux", self.recent[0]))

    def _at(
        self,
        step: DiscreteDerivative,
        values: Floats,
        last: Floats,
        stored: Floats,
        derivative_of: Callable[[History], DiscreteDerivative],
        correction: Any = 0.0,
    ) -> tuple[Floats, Floats]:
        """The entry of `recent` for a step, and Σⱼ 𝒟ⱼ of the `stored` amounts at its end."""
        theta, pairs = self._offset, zip(self._stored, stored, strict=True)
        inner = sum((derivative_of(each).at(w) for each, w in pairs), np.zeros(self._count))
        # An offset scheme extrapolates to tₙ as it does for U.
        flux = inner if self._last_flux is None else (inner - theta * self._last_flux) / (1 - theta)
        found = flux.copy()
        if rows := list(self._system.time_operators):
            found[rows] += self._observed(values, step.t)[rows]
        if self._inverses:
            between = values + theta * (last - values)
            whole = inner + self._observed(between, step.t - theta * step.size) + correction
            for index, history in self._inverses.items():
                amount = derivative_of(history)
                (found[index],) = amount.last + (whole[index] - amount.past) / amount.leading
        return found, flux

    def _amounts(self, values: Floats, t: float) -> Floats:
        system = self._system
        return np.array([term.stored(system, values, t) for term in system.terms if term.stored])

    def _observed(self, values: Floats, t: float) -> Floats:
        assert self._system.observed
        return self._system.observed(self._system, values, t)
