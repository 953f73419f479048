"""The kernel t^(−α)/Γ(1−α) as a sum of exponentials, with the same rates for every α.

    t^(−α)/Γ(1−α) = sin(πα)/π ∫₀^∞ s^(α−1) e^(−st) ds.

In ln s the trapezoidal rule converges like exp(−π²/h). Its nodes s = e^(jh) end above where e^(−st)
is negligible. Below 1/t they would go on for ever, but there e^(−st) is a polynomial in s to
rounding, so a few Chebyshev nodes stand in for them all.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.support.arrays import Floats

_INSTANT = 1e10
_CHEBYSHEV = (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2


@dataclass(frozen=True)
class Exponentials:
    """The rates e^(jh) for `low` < j ≤ `high`, after the Chebyshev nodes of [0, e^(low·h)]."""

    spacing: float
    low: int
    high: int

    @classmethod
    def covering(cls, shortest: float, longest: float, rtol: float) -> "Exponentials":
        """The sum whose relative error is below `rtol` for `shortest` ≤ t ≤ `longest`."""
        digits = -math.log(rtol)
        spacing = math.pi**2 / (digits + 4)
        low = math.floor(-math.log(longest) / spacing)
        return cls(spacing, low, max(low, math.floor(math.log((digits + 4) / shortest) / spacing)))

    def extended(self, shortest: float, tempering: float) -> "Exponentials":
        """With rates so high that, to a step of that size, all above are as a first derivative."""
        high = math.log(_INSTANT * max(1 / shortest, tempering)) / self.spacing
        return replace(self, high=16 * math.ceil(high / 16))  # few sums, for the caches

    def modes(self, memory: Memory) -> tuple[Floats, Floats]:
        """The rates and weights of a memory's kernel, with a last mode for the `remainder`."""
        return _modes(self, tuple(memory.orders.items()), memory.tempering)

    @property
    def longest(self) -> float:
        """The sum holds up to this time."""
        return math.exp(-self.low * self.spacing)

    @cached_property
    def rates(self) -> Floats:
        geometric = np.exp(self.spacing * np.arange(self.low + 1, self.high + 1))
        return np.concatenate([_CHEBYSHEV / self.longest, geometric])

    def weights(self, alpha: float, tempering: float = 0.0) -> Floats:
        """The wⱼ in kernel(t) ≈ Σ wⱼ exp(−(λ + sⱼ) t). Tempering puts s/(λ + s) in the integral."""
        h = self.spacing
        slow = np.exp(-h * np.arange(math.ceil(40 / h)))
        shares = slow**alpha
        shares[-1] /= -math.expm1(-alpha * h)  # the geometric series of all that are slower still
        shares *= slow / (tempering * self.longest + slow)
        gathered = shares @ lagrange_basis(_CHEBYSHEV, slow) / self.longest**alpha
        scale = h * math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi
        fast = self.rates[len(_CHEBYSHEV) :]
        return scale * np.concatenate([gathered, fast**alpha * (fast / (tempering + fast))])

    def remainder(self, alpha: float) -> float:
        """The integral over t of the terms above `high`, which act as a first derivative does."""
        if alpha == 1:
            return 1.0
        decline = (1 - alpha) * self.spacing
        scale = self.spacing * math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi
        return scale * math.exp(-decline * self.high) / math.expm1(decline)

    def transfer(self, later: "Exponentials") -> Floats:
        """The matrix that takes values of e^(−st) at these rates to those of a sum for later t."""
        count = len(_CHEBYSHEV)
        matrix = np.zeros((len(later.rates), len(self.rates)))
        slow = count + min(self.low, later.high) - later.low
        matrix[:slow, :count] = lagrange_basis(_CHEBYSHEV, later.rates[:slow] * self.longest)
        matrix[slow:, count:] = np.eye(len(later.rates) - slow, len(self.rates) - count)
        return matrix


def kernel_modes(memory: Memory, shortest: float, longest: float) -> tuple[Floats, Floats]:
    """Rates and weights that give the kernel's integrals over such steps, nearly to rounding."""
    covering = Exponentials.covering(shortest, longest, 1e-14)
    return covering.extended(shortest, memory.tempering).modes(memory)


@lru_cache(maxsize=256)
def _modes(
    exponentials: Exponentials, orders: tuple[tuple[float, float], ...], tempering: float
) -> tuple[Floats, Floats]:
    weights = sum(factor * exponentials.weights(alpha, tempering) for alpha, factor in orders)
    rest = sum(factor * exponentials.remainder(alpha) for alpha, factor in orders)
    instant = _INSTANT * exponentials.rates[-1]
    return np.append(exponentials.rates + tempering, instant), np.append(weights, rest * instant)


def lagrange_basis(nodes: Floats, points: Floats) -> Floats:
    """Lₖ(x), with a row for each of the points x and a column for each node."""
    same = np.eye(len(nodes), dtype=bool)
    factors = (points[:, None, None] - nodes) / (nodes[:, None] - nodes + same)
    return np.where(same, 1.0, factors).prod(axis=2)
