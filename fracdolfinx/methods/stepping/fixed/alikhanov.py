"""Alikhanov's L2-1σ scheme: piecewise quadratics in time, and the equation between two steps."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from fracdolfinx.fractional.memory import Orders, as_orders
from fracdolfinx.methods.stepping.exponentials import kernel_modes
from fracdolfinx.methods.stepping.fixed.history import Weights
from fracdolfinx.methods.stepping.fixed.l1 import mean_decay, step_ages
from fracdolfinx.methods.stepping.fixed.method import GradedSteps
from fracdolfinx.methods.stepping.fixed.stepper import Coefficients
from fracdolfinx.support.arrays import Floats

_CANCELS = 0.4  # below this x the closed form of `_tilt` loses digits, and its series is exact


@dataclass(frozen=True)
class Alikhanov(GradedSteps):
    """The L2-1σ scheme (Alikhanov, 2015), on any grid as by Liao, McLean and Zhang (2021).

    The equation holds at tₙ − ατₙ/2, where the derivative of the interpolant is most accurate.
    That is quadratic on the earlier steps and linear on the last. At α = 1 this is the implicit
    midpoint rule, which does not damp rough data.

    Args:
        steps: As for `L1`, and so are all the options that are not named here.
        grading: r ≥ 1 in tₙ = T (n/N)^r, or "optimal" for 2/α, but at most 20.
    """

    name: ClassVar[str] = "alikhanov"

    def convergence_order(self, alpha: float | Mapping[float, float]) -> float:
        """The p in the time error O(steps⁻ᵖ) at a fixed t > 0: min(r, 2).

        The offset suits the highest order only, so a second order α₂ limits p to 2 − α₂.
        """
        orders = as_orders(alpha)
        return min(self._grading(orders), 2 - [*orders, 0.0][1])

    def _optimal_grading(self, alpha: float) -> float:
        return 2 / alpha

    def _coefficients(self, orders: Orders) -> Coefficients:
        offset = max(orders) / 2
        return Coefficients(partial(AlikhanovWeights, offset=offset), offset=offset)


@dataclass(frozen=True)
class AlikhanovWeights(Weights):
    """On step j, w′ is Δⱼ/τⱼ + (2s − tⱼ − tⱼ₋₁)(Δⱼ₊₁/τⱼ₊₁ − Δⱼ/τⱼ)/(τⱼ + τⱼ₊₁).

    The integrals are taken with the kernel as a sum of exponentials, since the closed forms cancel.
    """

    lag = 4

    def weights(self, sizes: Floats, rows: int) -> Floats:
        rates, factors = kernel_modes(self.memory, sizes.min(), sizes.sum())
        ahead, ages = step_ages(sizes, rows)
        x, weights = np.outer(rates, sizes), np.zeros((rows, len(sizes)))
        means, tilts = mean_decay(x), _tilt(x[:, :-1]) * sizes[:-1] ** 2 / (sizes[:-1] + sizes[1:])
        for row, places, age in zip(weights, ahead, ages, strict=True):
            n = np.count_nonzero(places < 0)
            decays = factors[:, None] * np.exp(-np.outer(rates, age[:n] - self.offset * sizes[n]))
            row[:n] = (decays * means[:, :n]).sum(axis=0)
            row[n] = (1 - self.offset) * factors @ mean_decay((1 - self.offset) * x[:, n])
            bends = (decays * tilts[:, :n]).sum(axis=0)
            row[: n + 1] -= np.diff(bends, prepend=0, append=0) / sizes[: n + 1]
        return weights

    def gains(self, rates: Floats, sizes: Floats) -> Floats:
        x = np.outer(rates, sizes)
        bends = _tilt(x[:, :-1]) * sizes[:-1] ** 2 / (sizes[:-1] + sizes[1:])
        own = slice(1, -1)
        return (
            mean_decay(x[:, own]) + (bends[:, :-1] * np.exp(-x[:, own]) - bends[:, 1:]) / sizes[own]
        )


def _tilt(x: Floats) -> Floats:
    """∫₀¹ (2θ − 1) exp(−x(1 − θ)) dθ."""
    y = np.minimum(x, _CANCELS) / 2
    series = y / 3 * (1 + y**2 / 10 * (1 + y**2 / 28 * (1 + y**2 / 54 * (1 + y**2 / 88))))
    large = np.maximum(x, _CANCELS)
    return np.where(
        x < _CANCELS, np.exp(-y) * series, (1 + np.exp(-large) - 2 * mean_decay(large)) / large
    )
