"""The L1 scheme: the Caputo derivative of the piecewise linear interpolant in time."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np

from fracdolfinx.fractional.memory import Orders, as_orders
from fracdolfinx.methods.stepping.fixed_steps import FixedSteps
from fracdolfinx.methods.stepping.history import Kernel
from fracdolfinx.methods.stepping.march import Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, real_number, suggest

# (2 − α)/α passes this below α = 0.095. More would only move steps to times like 1e-100 T.
_STRONGEST_OPTIMAL = 20.0


@dataclass(frozen=True)
class L1(FixedSteps):
    """∂ₜᵅu(tₙ) ≈ τ^−α/Γ(2−α) Σⱼ bⱼ (uₙ₋ⱼ − uₙ₋ⱼ₋₁), with bⱼ = (j+1)^(1−α) − j^(1−α).

    `L1(steps)` is the scheme of Jin, Lazarov and Zhou's paper, of first order on rough data.
    Grading or the correction raises the order to 2 − α. It treats every problem.

    Args:
        steps: The number of steps to the last output time. Outputs that are too early for those
            steps come from a further run of as many.
        grading: r ≥ 1 in tₙ = T (n/N)^r, or "optimal" for (2 − α)/α, but at most 20.
        corrected: Add ½(F(0) − K U₀) to the first of uniform steps.
        history: "exponentials" takes constant memory and work a step; "full" keeps every step;
            "auto" is "full" up to 64 steps.
        history_rtol: The relative error of the sum of exponentials.
        estimate_error: Report the time error of each output, at three times the work.
        petsc_options: For the linear solver and, those that begin with `snes_`, for Newton's.
    """

    name: ClassVar[str] = "l1"

    steps: int
    _: KW_ONLY
    grading: float | Literal["optimal"] = 1
    corrected: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_flag("corrected")
        if isinstance(self.grading, str):
            if self.grading != "optimal":
                raise InputError(
                    f"grading is a number or a word, but not {self.grading!r:.60}. "
                    + suggest(self.grading, ["optimal"])
                )
        elif real_number("grading", self.grading) < 1:
            raise InputError(f"grading is {self.grading}; give 1 or more, or 'optimal'.")
        if self.corrected and self.grading != 1:
            raise InputError("The correction is for uniform steps. Give grading or corrected.")

    def convergence_order(self, alpha: float | Mapping[float, float]) -> float:
        """The p in the time error O(steps⁻ᵖ) at a fixed t > 0: min(r, 2 − α), or 2 − α."""
        orders = as_orders(alpha)
        return min(2 - max(orders), math.inf if self.corrected else self._grading(orders))

    def _scheme(self, orders: Orders) -> Scheme:
        if self.corrected:
            return Scheme(L1Kernel(orders), corrections=((0.5, 0.0),), dense_degree=3)
        return Scheme(L1Kernel(orders))

    def _grading(self, orders: Orders) -> float:
        if self.grading == "optimal":
            return min(2 / max(orders) - 1, _STRONGEST_OPTIMAL)
        return float(self.grading)

    def _earliest_share(self) -> float:
        # The paper's scheme has the paper's values at all of its steps, however early.
        plain = self.grading == 1 and not self.corrected
        return 1 / self.steps if plain else super()._earliest_share()


class L1Kernel(Kernel):
    """gₙⱼ is the mean of (tₙ − s)^−α/Γ(1−α) over step j."""

    lag = 4

    def weights(self, sizes: Floats, rows: int) -> Floats:
        ahead = np.arange(len(sizes)) - np.arange(len(sizes) - rows, len(sizes))[:, None]
        # Summed backwards from tₙ, since differences of times would lose the short steps.
        far = np.cumsum(np.where(ahead <= 0, sizes, 0.0)[:, ::-1], axis=1)[:, ::-1]
        near = np.roll(far, -1, axis=1)
        logarithm = np.log1p(np.divide(sizes, near, out=np.zeros_like(far), where=ahead < 0))
        weights = np.zeros_like(far)
        for alpha, factor in self.orders.items():
            share = (ahead == 0) - np.expm1((alpha - 1) * logarithm)
            weights += factor / math.gamma(2 - alpha) * share * far ** (1 - alpha) / sizes
        return weights

    def gain(self, x: Floats) -> Floats:
        return -np.expm1(-x) / x
