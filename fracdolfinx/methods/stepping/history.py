"""The memory of a fractional derivative, Σ bᵢ ∂ₜ^αᵢ w(tₙ) ≈ Σⱼ gₙⱼ (wⱼ − wⱼ₋₁).

Recent increments are kept as they are; older ones live on in a sum of exponentials. Whatever is
older than the current block of steps is applied to the whole block by one matrix product.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.methods.stepping.exponentials import Exponentials
from fracdolfinx.methods.stepping.grids import Grid
from fracdolfinx.support.arrays import Floats

_BLOCK = 16
_COLUMNS = 2048  # of the modes at a time, so that they stay in cache and need no copy

type State = tuple[dict[str, Any], list[Floats]]
"""What a checkpoint holds: plain numbers alike on every rank, and vectors of this rank's rows."""


@dataclass(frozen=True)
class Kernel(ABC):
    """The weights gₙⱼ of a scheme. Those `lag` or more steps back are

    gₙⱼ = Σᵢ bᵢ sin(παᵢ)/π ∫₀^∞ s^(αᵢ−1) density(sτⱼ, αᵢ) gain(sτⱼ) exp(−s (tₙ − tⱼ)) ds.
    """

    orders: Orders
    lag: ClassVar[int]

    @abstractmethod
    def weights(self, sizes: Floats, rows: int) -> Floats:
        """gₙⱼ for consecutive steps j of the given sizes, with a row for the last `rows` as n."""

    def gain(self, x: Floats) -> Floats:
        """The factor that may change from step to step."""
        return np.ones_like(x)

    def density(self, x: Floats, alpha: float) -> Floats:
        """The factor that may depend on α, on a uniform grid."""
        return np.ones_like(x)


class History:
    """The increments of w so far, for `width` unknowns. With `rtol` None, all are kept.

    Attributes:
        steps: The number n of steps taken.
    """

    def __init__(self, kernel: Kernel, grid: Grid, width: int, rtol: float | None) -> None:
        self._kernel, self._grid, self._rtol = kernel, grid, rtol
        self.steps = self._folded = self._block_start = self._block_stop = 0
        # Rows past the last increment hold what earlier blocks give to the steps to come.
        self._increments = np.empty((grid.steps if rtol is None else kernel.lag + _BLOCK, width))
        self._sum: Exponentials | None = None
        self._modes = np.empty((0, width))

    def next_step(self) -> tuple[float, float, Floats]:
        """t, g and H of the next step, whose derivative is g (wₙ₊₁ − wₙ) + H."""
        if self.steps == self._block_stop:
            self._begin_block()
        done, held = self.steps - self._block_start, self.steps - self._folded
        weights = self._weights[done]
        memory = weights[:done] @ self._increments[held - done : held]
        memory += self._increments[held]
        return self._times[done], weights[done], memory

    def short_step(self, t: float) -> tuple[float, float, Floats]:
        """The same for a step that ends early, at t, and is not going to be appended."""
        numbers = np.arange(self._folded, self.steps + 1)
        sizes = np.append(self._grid.sizes(numbers[1:]), t - self._grid.times(numbers[-1:]))
        (weights,) = self._kernel.weights(sizes, 1)
        memory = weights[:-1] @ self._increments[: len(sizes) - 1]
        if self._sum:
            memory += self._readout(sizes.sum(keepdims=True), self._sum)[0] @ self._modes
        return t, weights[-1], memory

    def append(self, increment: Floats) -> None:
        """Close the step with wₙ₊₁ − wₙ."""
        self._increments[self.steps - self._folded] = increment
        self.steps += 1

    def state(self) -> State:
        exponentials = self._sum and [self._sum.spacing, self._sum.low, self._sum.high]
        numbers = {"steps": self.steps, "folded": self._folded, "exponentials": exponentials}
        return numbers, [*self._increments[: self.steps - self._folded], *self._modes]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self.steps = self._block_stop = numbers["steps"]
        self._folded = numbers["folded"]
        held = self.steps - self._folded
        for row, vector in enumerate(vectors[:held]):
            self._increments[row] = vector
        if numbers["exponentials"]:
            self._use(Exponentials(*numbers["exponentials"]), np.array(vectors[held:]))

    def _begin_block(self) -> None:
        self._block_start, self._block_stop = self.steps, min(self.steps + _BLOCK, self._grid.steps)
        self._times = self._grid.times(np.arange(self.steps, self._block_stop) + 1).tolist()
        if self._rtol and self.steps - self._folded > self._kernel.lag:
            self._fold(self.steps - self._kernel.lag, self._rtol)
        held, rows = self.steps - self._folded, len(self._times)
        sizes = self._grid.sizes(np.arange(self._folded, self._block_stop) + 1)
        weights = self._kernel.weights(sizes, rows)
        self._weights = weights[:, held:]
        ahead = self._increments[held : held + rows]
        np.matmul(weights[:, :held], self._increments[:held], out=ahead)
        if self._sum:
            ahead += self._readout(np.cumsum(sizes)[held:], self._sum) @ self._modes

    def _fold(self, last: int, rtol: float) -> None:
        """Move the increments up to step `last` into the modes."""
        count = last - self._folded
        if min(self._kernel.orders) < 1:  # a first derivative has no memory
            rates = self._cover_block(last, rtol).rates[:, None]
            sizes = self._grid.sizes(np.arange(self._folded, last) + 1)
            ages = np.append(np.cumsum(sizes[:0:-1])[::-1], 0.0)
            gains = self._kernel.gain(rates * sizes) * np.exp(-rates * ages)
            decay = np.exp(-rates * sizes.sum())
            for first in range(0, self._modes.shape[1], _COLUMNS):
                modes = self._modes[:, first : first + _COLUMNS]
                modes *= decay
                modes += gains @ self._increments[:count, first : first + _COLUMNS]
        for row in range(self._kernel.lag):
            self._increments[row] = self._increments[row + count]
        self._folded = last

    def _cover_block(self, last: int, rtol: float) -> Exponentials:
        """The sum for this block. On a graded grid its rates follow t, so that they stay few."""
        if self._sum and self._sum.longest * (1 + 1e-9) >= self._times[-1]:
            return self._sum
        grid = self._grid
        longest = grid.end if grid.uniform else min(grid.end, 10 * self._times[-1])
        later = Exponentials.covering(self._kernel.lag * grid.shortest_after(last), longest, rtol)
        earlier = self._sum.transfer(later) if self._sum else np.zeros((len(later.rates), 0))
        self._use(later, earlier @ self._modes)
        return later

    def _use(self, exponentials: Exponentials, modes: Floats) -> None:
        self._sum, self._modes = exponentials, modes
        x = exponentials.rates * self._grid.end / self._grid.steps
        self._mode_weights = sum(
            factor * exponentials.weights(alpha) * self._kernel.density(x, alpha)
            for alpha, factor in self._kernel.orders.items()
        )

    def _readout(self, ages: Floats, exponentials: Exponentials) -> Floats:
        """What each mode gives to the derivative at the given times after the last fold."""
        return self._mode_weights * np.exp(-ages[:, None] * exponentials.rates)
