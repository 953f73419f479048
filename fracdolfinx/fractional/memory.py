"""The memory 𝒟 of the equation, which its Laplace symbol defines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracdolfinx.support.errors import InputError, real_number

type Orders = dict[float, float]
"""Σ bᵢ ∂ₜ^αᵢ as {αᵢ: bᵢ}, highest order first."""

_WIDEST_LOGARITHM = 340.0  # of an s whose square is still a number


@dataclass(frozen=True)
class Memory:
    """𝒟, whose symbol is p(s) = (1 + βω/(s + ω)) Σ bᵢ ((s + λ)^αᵢ − λ^αᵢ). It acts on u − v.

    Attributes:
        orders: {αᵢ: bᵢ}. A distributed order is a Gauss rule for its density, of some tens of them.
        tempering: λ ≥ 0. It is zero if an order lies above 1.
        exchange: The capacity β ≥ 0 and the rate ω > 0 of an immobile store, which starts in
            balance with u and follows it by first-order exchange. None means β = 0.
    """

    orders: Orders
    tempering: float = 0.0
    exchange: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.tempering and max(self.orders) > 1:
            raise InputError(
                f"The order {max(self.orders):g} cannot be tempered. Leave the tempering out, or "
                "give orders of at most 1."
            )

    @property
    def is_sum_of_powers(self) -> bool:
        """Whether p(s) = Σ bᵢ s^αᵢ."""
        return not (self.tempering or self.exchange)

    @property
    def above_first_order(self) -> "Memory | None":
        """The sum of the orders above 1 alone, if there are any."""
        orders = {order: weight for order, weight in self.orders.items() if order > 1}
        return Memory(orders) if orders else None

    @property
    def turning(self) -> float:
        """A bound on |arg p(s)| / |arg s|, which says where p(s) + λ can vanish."""
        highest, lowest = max(self.orders), min(self.orders)
        if self.tempering:  # p(s) is a multiple of s near zero
            return max(highest, 1.0)
        return max(highest, 1 - lowest) if self.exchange else highest

    def symbol(self, s: Any) -> Any:
        """p(s), for real or complex s off the negative axis."""
        if not self.exchange:
            return self._tempered_powers(s)
        capacity, rate = self.exchange
        return (1 + capacity * rate / (s + rate)) * self._tempered_powers(s)

    def _tempered_powers(self, s: Any) -> Any:
        rate = self.tempering
        if not rate:
            return sum(weight * s**order for order, weight in self.orders.items())
        # The plain difference cancels for |s| ≪ λ, and so does NumPy's complex log1p.
        shifted = 1 + (ratio := np.asarray(s) / rate)
        is_tiny = np.abs(ratio) < 1e-15
        logarithm = np.where(is_tiny, 1, np.log(shifted) / np.where(is_tiny, 1, shifted - 1))
        return sum(
            weight * rate**order * np.expm1(order * ratio * logarithm)
            for order, weight in self.orders.items()
        )


def rising_root(function: Callable[[float], float]) -> float:
    """The root s > 0 of a rising function such as p(s) + λ; zero if there is none."""
    from scipy.optimize import brentq  # slow to import, and needed only where u can grow

    def of_logarithm(x: float) -> float:
        return float(np.arcsinh(function(np.exp(x))))

    if of_logarithm(-_WIDEST_LOGARITHM) >= 0:
        return 0.0
    if of_logarithm(_WIDEST_LOGARITHM) <= 0:
        return float(np.exp(_WIDEST_LOGARITHM))
    return float(
        np.exp(brentq(of_logarithm, -_WIDEST_LOGARITHM, _WIDEST_LOGARITHM, xtol=1e-15, maxiter=500))
    )


def as_orders(alpha: float | Mapping[float, float]) -> Orders:
    """{αᵢ: bᵢ}, checked, and with the highest order first."""
    given = alpha.items() if isinstance(alpha, Mapping) else [(alpha, 1.0)]
    orders = {real_number("alpha", a): real_number("A weight in alpha", b) for a, b in given}
    if not orders:
        raise InputError("alpha has no order. Give a number such as 0.5.")
    for order, weight in orders.items():
        if not 0 < order < 2:
            raise InputError(f"alpha is {order:g}; give an order with 0 < alpha < 2.")
        if weight <= 0:
            raise InputError(f"The order {order:g} has weight {weight:g}; give a positive one.")
    return dict(sorted(orders.items(), reverse=True))
