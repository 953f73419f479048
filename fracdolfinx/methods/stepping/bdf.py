"""Convolution quadrature from the backward difference formulas, corrected for rough data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.polynomial import Polynomial

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.methods.stepping.fixed_steps import FixedSteps
from fracdolfinx.methods.stepping.history import Kernel
from fracdolfinx.methods.stepping.march import Scheme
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
        history: As for `L1`, and so are `history_rtol`, `estimate_error` and `petsc_options`.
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

    def _scheme(self, orders: Orders) -> Scheme:
        return Scheme(BDFKernel(orders, self.order), _CORRECTIONS[self.order], self.order + 1)


@dataclass(frozen=True)
class BDFKernel(Kernel):
    """gₙⱼ is the coefficient of ζ^(n−j) in (δ(ζ)/τ)ᵅ/(1 − ζ).

    Cauchy's formula, on a contour around the cut ζ = eˣ > 1, gives the density. The other zeros
    of δ have modulus 1.78 or more, so `lag` steps back they add less than 1e-14.
    """

    order: int
    _series: dict[float, Floats] = field(default_factory=dict)
    lag = 56

    def weights(self, sizes: Floats, rows: int) -> Floats:
        back = np.arange(len(sizes) - rows, len(sizes))[:, None] - np.arange(len(sizes))
        series = sum(
            factor / sizes[0] ** alpha * self._coefficients(alpha, len(sizes))
            for alpha, factor in self.orders.items()
        )
        return np.where(back >= 0, np.take(series, back), 0.0)

    def density(self, x: Floats, alpha: float) -> Floats:
        delta = sum((-np.expm1(x)) ** power / power for power in range(1, self.order + 1))
        return np.abs(delta / x) ** alpha * x / np.expm1(x)

    def _coefficients(self, alpha: float, count: int) -> Floats:
        """Those of (1 − ζ)^(α−1) p(ζ)ᵅ, where p = δ/(1 − ζ) is a polynomial."""
        if len(self._series.get(alpha, ())) < count:
            p = Polynomial(1 / np.arange(1, self.order + 1))(Polynomial([1, -1])).coef
            power = [math.pow(p[0], alpha)]
            for n in range(1, 2 * self.lag):  # from p (pᵅ)′ = α p′ pᵅ
                terms = range(1, min(n + 1, len(p)))
                scaled = sum((alpha * j + j - n) * p[j] * power[n - j] for j in terms)
                power.append(scaled / (n * p[0]))
            binomials = np.cumprod(np.append(1.0, 1 - alpha / np.arange(1, 2 * count)))
            self._series[alpha] = np.convolve(binomials, power)[: 2 * count]
        return self._series[alpha][:count]
