"""The observations that have a `TimeOperator`, as polynomials on each step."""

from typing import Any

import numpy as np

from fracdolfinx.methods.stepping.adaptive.history import new_history
from fracdolfinx.methods.stepping.adaptive.radau import RadauBasis
from fracdolfinx.methods.stepping.adaptive.stepper import Step
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats


class OperatedObservations:
    """Applies a system's `time_operators` step by step, with kernels to `rtol`. Collective.

    A memory is inverted by the scheme that applies it, so an amount that has left through a
    boundary is exactly what the domain has lost.
    """

    def __init__(self, system: System, basis: RadauBasis, rtol: float) -> None:
        self._system, self._basis = system, basis
        self._inverses = {
            index: new_history(operator.inverse_of, basis, np.zeros(1), rtol)
            for index, operator in system.time_operators.items()
            if operator.inverse_of
        }
        self._last = np.zeros(len(system.observed.constant) if system.observed else 0)

    def advance(self, step: Step, of_stored: Floats | None) -> Floats | None:
        """`Outputs.derivatives` at the nodes of an accepted step, from Σⱼ 𝒟ⱼ of what is stored."""
        system, span, basis = self._system, step.span, self._basis
        if not (system.time_operators and system.observed):
            return of_stored
        nodes = zip(step.values, step.times.tolist(), strict=True)
        observed = np.array([system.observed(system, values, t) for values, t in nodes])
        derivatives = np.zeros_like(observed) if of_stored is None else of_stored.copy()
        for index, operator in system.time_operators.items():
            values = (observed + derivatives)[:, [index]]
            if history := self._inverses.get(index):
                matrix, past = history.next_step(span.size)
                values = history.value + np.linalg.solve(matrix, values - past)
                history.append(span.end, span.size, values)
            # The jump from the step before makes a rate more accurate, unless the data have jumped.
            before = basis.at_start @ values if span.start == span.last_break else self._last[index]
            self._last[index] = values[-1, 0]
            if operator.derivative:
                values = basis.derivative @ (values - before) / span.size
            derivatives[:, [index]] = values
        return derivatives

    def state(self) -> dict[str, Any]:
        states = (history.state() for history in self._inverses.values())
        inverses = [[numbers, array.tolist()] for numbers, array in states]
        return {"last": self._last.tolist(), "inverses": inverses}

    def restore(self, state: dict[str, Any]) -> None:
        self._last = np.array(state["last"])
        for history, (numbers, rows) in zip(
            self._inverses.values(), state["inverses"], strict=True
        ):
            history.restore(numbers, np.array(rows))
