"""The L1 scheme: the Caputo derivative of the piecewise linear interpolant in time."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from fracdolfinx.fractional.memory import Orders, as_orders
from fracdolfinx.methods.stepping.exponentials import kernel_modes
from fracdolfinx.methods.stepping.fixed.history import Weights
from fracdolfinx.methods.stepping.fixed.method import GradedSteps
from fracdolfinx.methods.stepping.fixed.stepper import Coefficients
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError


@dataclass(frozen=True)
class L1(GradedSteps):
    """∂ₜᵅu(tₙ) ≈ τ^−α/Γ(2−α) Σⱼ bⱼ (uₙ₋ⱼ − uₙ₋ⱼ₋₁), with bⱼ = (j+1)^(1−α) − j^(1−α).

    `L1(steps)` is the scheme of Jin, Lazarov and Zhou's paper, of first order on rough data.
    Grading or the correction raises the order to 2 − α. It treats every problem.

    Args:
        steps: The number of steps to the last output time. Outputs that are too early for those
            steps come from a further run of as many.
        grading: r ≥ 1 in tₙ = T (n/N)^r, or "optimal" for (2 − α)/α, but at most 20.
        grid: The times of all steps, rising, in place of `steps` and `grading`. It makes one run.
        single_run: Take all outputs from one run on exactly that grid, so that those at its
            `step_times` are the scheme's own values, however early.
        corrected: Add ½(F(0) − K U₀) to the first of uniform steps.
        history: "exponentials" takes constant memory and work a step; "full" keeps every step;
            "auto" is "full" up to 64 steps.
        history_rtol: The relative error of the sum of exponentials.
        estimate_error: Report the time error of each output, at three times the work.
        petsc_options: For the linear solver and, those that begin with `snes_`, for Newton's.
    """

    name: ClassVar[str] = "l1"

    _: KW_ONLY
    corrected: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_flag("corrected")
        if self.corrected and (self.grading != 1 or self.grid):
            raise InputError("The correction is for uniform steps. Give grading or corrected.")

    def convergence_order(self, alpha: float | Mapping[float, float]) -> float:
        """The p in the time error O(steps⁻ᵖ) at a fixed t > 0: min(r, 2 − α), or 2 − α."""
        orders = as_orders(alpha)
        return min(2 - max(orders), math.inf if self.corrected else self._grading(orders))

    def _coefficients(self, orders: Orders) -> Coefficients:
        if self.corrected:
            return Coefficients(L1Weights, corrections=((0.5, 0.0),), dense_degree=3)
        return Coefficients(L1Weights)

    def _optimal_grading(self, alpha: float) -> float:
        return 2 / alpha - 1

    def _earliest_share(self) -> float:
        # The paper's scheme has the paper's values at all of its steps, however early.
        plain = self.grading == 1 and not self.corrected
        return 1 / self.steps if plain else super()._earliest_share()


class L1Weights(Weights):
    """gₙⱼ is the mean of the kernel at tₙ − s over step j."""

    lag = 4

    def weights(self, sizes: Floats, rows: int) -> Floats:
        ahead, ages = step_ages(sizes, rows)
        if self.memory.tempering:  # the closed form has incomplete gamma functions, which cancel
            rates, factors = kernel_modes(self.memory, sizes.min(), sizes.sum())
            means = factors[:, None] * mean_decay(np.outer(rates, sizes))
            sums = [(means * np.exp(-np.outer(rates, age))).sum(axis=0) for age in ages]
            return np.where(ahead <= 0, sums, 0.0)
        far = np.where(ahead <= 0, ages + sizes, 0.0)
        logarithm = np.log1p(np.divide(sizes, ages, out=np.zeros_like(far), where=ahead < 0))
        weights = np.zeros_like(far)
        for alpha, factor in self.memory.orders.items():
            share = (ahead == 0) - np.expm1((alpha - 1) * logarithm)
            weights += factor / math.gamma(2 - alpha) * share * far ** (1 - alpha) / sizes
        return weights

    def gains(self, rates: Floats, sizes: Floats) -> Floats:
        return mean_decay(np.outer(rates, sizes[1:-1]))


def step_ages(sizes: Floats, rows: int) -> tuple[Indices, Floats]:
    """j − n, and tₙ − tⱼ where that is positive, with a row for each of the last `rows` as n."""
    ahead = np.arange(len(sizes)) - np.arange(len(sizes) - rows, len(sizes))[:, None]
    # Summed backwards from tₙ, since differences of times would lose the short steps.
    later = np.where(ahead < 0, np.roll(sizes, -1), 0.0)
    return ahead, np.cumsum(later[:, ::-1], axis=1)[:, ::-1]


def mean_decay(x: Floats) -> Floats:
    """∫₀¹ exp(−xθ) dθ."""
    return -np.expm1(-x) / x
