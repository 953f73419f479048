"""What the first uniform steps add to their data, to make up for a start that is not smooth.

A sum over the steps n ≥ 1 lacks the Euler–Maclaurin terms at t = 0. For smooth data they are
multiples of the value and the slope there. For a pole c tᵖ they are −ζ(−p − m) c τᵖ, m = 0, 1, …
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import multiply
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_EARLY = 1e-15  # of a step: a time at which a pole outweighs all else


class Corrections:
    """The corrections of a scheme with the `weights` (aₙ, bₙ), on steps of a `size`. Collective.

    Attributes:
        steps: The number of steps that have any.
    """

    def __init__(
        self, system: System, weights: tuple[tuple[float, float], ...], size: float
    ) -> None:
        self._system, self._weights, self._size = system, weights, size
        self._poles: list[tuple[float, Floats]] = []
        regular = []
        for load in system.loads:
            if load.amplitude and (power := load.amplitude.power) < 0:
                self._poles.append((power, load.amplitude([_EARLY * size]) * load.vector))
            else:
                regular.append(load)
        self._regular = replace(system, loads=regular)
        power = min((signal.power for signal in system.other_signals), default=0)
        if system.load_at and power < 0:
            self._poles.append((power, system.load_at(_EARLY * size)))
            self._regular = replace(self._regular, load_at=None)
        self.steps = max(len(weights), bool(self._poles))

    def of(self, step: int, data: Callable[[float], Any]) -> Any:
        """a·data(0) + b·τ·data′(0) for a step, counted from 0, with the slope to second order."""
        if step >= len(self._weights):
            return 0.0
        a, b = self._weights[step]
        slope = 4 * data(self._size / 2) - 3 * data(0.0) - data(self._size) if b else 0.0
        return a * data(0.0) + b * slope

    def source(self, step: int) -> Any:
        """The correction of F + N(U₀) in a step."""

        def regular(t: float) -> Floats:
            load, source = self._regular.load(t), self._system.nonlinear
            return load + source.load(self._system.initial, t) if source else load

        poles = (self._pole_weights(p)[step] / _EARLY**p * early for p, early in self._poles)
        return sum(poles, self.of(step, regular))

    def outflow(self, step: int) -> Any:
        """The correction of K U₀ in a step."""
        system = self._system
        return self.of(step, lambda t: multiply(stiffness(system, t), system.initial))

    def amounts(self, step: int) -> Any:
        """The correction of each term's amount less bⱼ at U₀, by which boundary values enter."""
        system = self._system
        starts = [term.initial_load for term in system.terms]
        return self.of(step, lambda t: system.amounts(system.initial, t) - starts)

    def _pole_weights(self, power: float) -> Floats:
        from scipy.special import zeta  # slow to import, and seldom needed

        orders = np.arange(self.steps)
        return np.linalg.solve((orders + 1.0) ** orders[:, None], -zeta(-power - orders))


def stiffness(system: System, t: float) -> PETSc.Mat:
    """K(t)."""
    return system.stiffness_at(t) if system.stiffness_at else system.stiffness
