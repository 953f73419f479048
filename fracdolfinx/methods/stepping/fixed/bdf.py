"""Convolution quadrature from the backward difference formulas, corrected for rough data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import Polynomial

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.methods.stepping.fixed.history import Weights
from fracdolfinx.methods.stepping.fixed.method import FixedSteps
from fracdolfinx.methods.stepping.fixed.stepper import Coefficients
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, whole_number

# They supply the Euler–Maclaurin terms at t = 0 that a sum over the steps n ≥ 1 lacks.
_CORRECTIONS = {
    1: (),
    2: ((1 / 2, 0.0),),
    3: ((11 / 12, 1 / 12), (-5 / 12, 0.0)),
    4: ((31 / 24, 1 / 6), (-7 / 6, -1 / 12), (3 / 8, 0.0)),
}


@dataclass(frozen=True)
class _Order:
    """Puts `order` before `steps` among the arguments."""

    order: int


@dataclass(frozen=True)
class BDF(FixedSteps, _Order):
    """∂ₜᵅ ≈ (δ(ζ)/τ)ᵅ, where δ(ζ) = Σₗ₌₁ᵏ (1 − ζ)ˡ/l and ζ goes one step back.

    The first k − 1 steps are corrected as by Jin, Li and Zhou (2017), which gives order k on
    rough initial data, with a source and boundary values that are smooth in t.

    Args:
        order: k, from 1 to 4.
        steps: The number of uniform steps to the last output time. Outputs in their first tenth
            come from a further run of as many.
        history: As for `L1`, and so are `history_rtol`, `single_run`, `estimate_error` and
            `petsc_options`.
    """

    name: ClassVar[str] = "bdf"

    steps: int

    def __post_init__(self) -> None:
        self._set(order=whole_number("order", self.order, 1, max(_CORRECTIONS)))
        super().__post_init__()
        if self.steps < self.order:
            raise InputError(f"BDF of order {self.order} needs at least {self.order} steps.")

    def convergence_order(self, alpha: float | Mapping[float, float]) -> float:
        """The p in the time error O(steps⁻ᵖ) at a fixed t > 0, for a constant linear operator."""
        return self.order

    def _coefficients(self, orders: Orders) -> Coefficients:
        weights = partial(BDFWeights, order=self.order)
        return Coefficients(weights, _CORRECTIONS[self.order], self.order + 1)


@dataclass(frozen=True)
class BDFWeights(Weights):
    """gₙⱼ is the coefficient of ζ^(n−j) in p(δ(ζ)/τ)/(1 − ζ).

    Cauchy's formula, on a contour around the cut ζ = eˣ > 1, gives the density. The other zeros
    of δ have modulus 1.78 or more, so `lag` steps back they add less than 1e-14.
    """

    order: int
    _series: dict[float, Floats] = field(default_factory=dict)
    lag = 56

    def weights(self, sizes: Floats, rows: int) -> Floats:
        back = np.arange(len(sizes) - rows, len(sizes))[:, None] - np.arange(len(sizes))
        series = sum(
            factor
            / sizes[0] ** alpha
            * self._coefficients(alpha, self.memory.tempering * sizes[0], len(sizes))
            for alpha, factor in self.memory.orders.items()
        )
        return np.where(back >= 0, np.take(series, back), 0.0)

    def tempering(self, size: float) -> float:
        """The cut starts where δ(eˣ) = −λτ. If there is no such x, nothing is left `lag` back."""
        shift, x = self.memory.tempering * size, 0.0
        if shift >= -self._delta(math.log(2)):
            return math.log(2) / size
        for _ in range(60 * bool(shift)):  # Newton's method, with δ′(ζ) = −Σ (1 − ζ)ˡ⁻¹
            slope = sum((-math.expm1(x)) ** power for power in range(self.order)) * math.exp(x)
            x = min(x + (self._delta(x) + shift) / slope, 0.693)
        return x / size

    def density(self, s: Floats, size: float, alpha: float) -> Floats:
        x = (s + self.tempering(size)) * size
        jump = (self._delta(x) + self.memory.tempering * size) / (s * size)
        return np.abs(jump) ** alpha * x / np.expm1(x)

    def _delta(self, x: Any) -> Any:
        """δ(eˣ)."""
        return sum((-np.expm1(x)) ** power / power for power in range(1, self.order + 1))

    def _coefficients(self, alpha: float, shift: float, count: int) -> Floats:
        """Those of ((δ + λτ)ᵅ − (λτ)ᵅ)/(1 − ζ), where `shift` is λτ."""
        if len(self._series.get(alpha, ())) < count:
            quotient = Polynomial(1 / np.arange(1, self.order + 1))(Polynomial([1, -1]))
            if shift:
                power = _power((quotient * Polynomial([1, -1]) + shift).coef, alpha, 2 * count)
                self._series[alpha] = np.cumsum(power) - shift**alpha
            else:  # (1 − ζ)^(α−1) (δ/(1 − ζ))ᵅ has no sum that cancels
                binomials = np.cumprod(np.append(1.0, 1 - alpha / np.arange(1, 2 * count)))
                power = _power(quotient.coef, alpha, 2 * self.lag)
                self._series[alpha] = np.convolve(binomials, power)[: 2 * count]
        return self._series[alpha][:count]


def _power(p: Floats, alpha: float, count: int) -> list[float]:
    """The Taylor coefficients of pᵅ for a polynomial p, from p (pᵅ)′ = α p′ pᵅ."""
    power = [math.pow(p[0], alpha)]
    for n in range(1, count):
        terms = range(1, min(n + 1, len(p)))
        power.append(sum((alpha * j + j - n) * p[j] * power[n - j] for j in terms) / (n * p[0]))
    return power
