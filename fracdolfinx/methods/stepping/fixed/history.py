"""The memory on fixed steps, 𝒟w(tₙ) ≈ Σⱼ gₙⱼ (wⱼ − wⱼ₋₁).

Recent increments are kept as they are; older ones live on in a sum of exponentials. Whatever is
older than the current block of steps is applied to the whole block by one matrix product.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.methods.stepping.exponentials import Exponentials
from fracdolfinx.methods.stepping.fixed.grids import Grid
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.support.arrays import Floats

_BLOCK = 16
_COLUMNS = 2048  # of the modes at a time, so that they stay in cache and need no copy
_HEADROOM = 10  # on a graded grid a sum covers so many times t, so that it is seldom changed


class DiscreteDerivative(NamedTuple):
    """𝒟w on a step of some `size` that ends at t, as `leading`·(w − `last`) + `past`."""

    t: float
    size: float
    leading: float
    last: Floats
    past: Floats

    def at(self, w: Floats) -> Floats:
        return self.leading * (w - self.last) + self.past


@dataclass(frozen=True)
class Weights(ABC):
    """The weights gₙⱼ of a scheme. Those `lag` or more steps back are, over the rates r = λ + s,

    gₙⱼ = Σᵢ bᵢ sin(παᵢ)/π ∫₀^∞ s^αᵢ/r density(s, αᵢ) gainⱼ(r) exp(−r (tₙ − θτₙ − tⱼ)) ds.

    Attributes:
        offset: θ.
    """

    memory: Memory
    offset: float = field(default=0.0, kw_only=True)
    lag: ClassVar[int]

    @abstractmethod
    def weights(self, sizes: Floats, rows: int) -> Floats:
        """gₙⱼ for consecutive steps j of the given sizes, with a row for the last `rows` as n."""

    def gains(self, rates: Floats, sizes: Floats) -> Floats:
        """By rate and step, for all of the consecutive steps but the first and the last."""
        return np.ones((len(rates), len(sizes) - 2))

    def tempering(self, size: float) -> float:
        """λ, as the scheme has it on uniform steps of this size."""
        return self.memory.tempering

    def density(self, s: Floats, size: float, alpha: float) -> Floats:
        """The factor that may depend on α, on uniform steps."""
        return np.ones_like(s)


class History:
    """The increments of w so far, from its `start`. With `rtol` None, all are kept.

    Attributes:
        steps: The number n of steps taken.
        value: wₙ.
    """

    def __init__(self, weights: Weights, grid: Grid, start: Floats, rtol: float | None) -> None:
        self._scheme, self._grid, self._rtol, self.value = weights, grid, rtol, start
        self.steps = self._folded = self._block_start = self._block_stop = 0
        # Rows past the last increment hold what earlier blocks give to the steps to come.
        rows = grid.steps if rtol is None else weights.lag + _BLOCK
        self._increments = np.empty((rows, len(start)))
        self._tempering = weights.tempering(grid.end / grid.steps)
        self._sum: Exponentials | None = None
        self._modes = np.empty((0, len(start)))

    def next_step(self) -> DiscreteDerivative:
        if self.steps == self._block_stop:
            self._begin_block()
        done, held = self.steps - self._block_start, self.steps - self._folded
        weights = self._weights[done]
        past = weights[:done] @ self._increments[held - done : held]
        past += self._increments[held]
        return DiscreteDerivative(
            self._times[done], self._sizes[done], weights[done], self.value, past
        )

    def short_step(self, t: float) -> DiscreteDerivative:
        """The same for a step that ends early, at t, and is not going to be appended."""
        numbers = np.arange(self._folded, self.steps + 1)
        sizes = np.append(self._grid.sizes(numbers[1:]), t - self._grid.times(numbers[-1:]))
        (weights,) = self._unfolded_weights(sizes, 1)
        past = weights[:-1] @ self._increments[: len(sizes) - 1]
        if self._sum:
            past += self._readout(sizes, 1, self._sum)[0] @ self._modes
        return DiscreteDerivative(t, sizes[-1], weights[-1], self.value, past)

    def append(self, w: Floats) -> None:
        """Close the step with wₙ₊₁."""
        np.subtract(w, self.value, out=self._increments[self.steps - self._folded])
        self.steps, self.value = self.steps + 1, w

    def state(self) -> State:
        exponentials = self._sum and [self._sum.spacing, self._sum.low, self._sum.high]
        numbers = {"steps": self.steps, "folded": self._folded, "exponentials": exponentials}
        return numbers, [self.value, *self._increments[: self.steps - self._folded], *self._modes]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self.steps = self._block_stop = numbers["steps"]
        self._folded, (self.value, *vectors) = numbers["folded"], vectors
        held = self.steps - self._folded
        for row, vector in enumerate(vectors[:held]):
            self._increments[row] = vector
        if numbers["exponentials"]:
            self._use(Exponentials(*numbers["exponentials"]), np.array(vectors[held:]))

    def _unfolded_weights(self, sizes: Floats, rows: int) -> Floats:
        """The weights of the steps since the fold, which may depend on the step before them."""
        before = self._grid.sizes(np.array([self._folded])) if self._folded else np.zeros(0)
        return self._scheme.weights(np.append(before, sizes), rows)[:, len(before) :]

    def _begin_block(self) -> None:
        self._block_start, self._block_stop = self.steps, min(self.steps + _BLOCK, self._grid.steps)
        self._times = self._grid.times(np.arange(self.steps, self._block_stop) + 1).tolist()
        if self._rtol and self.steps - self._folded > self._scheme.lag:
            self._fold(self.steps - self._scheme.lag, self._rtol)
        held, rows = self.steps - self._folded, len(self._times)
        sizes = self._grid.sizes(np.arange(self._folded, self._block_stop) + 1)
        weights = self._unfolded_weights(sizes, rows)
        self._weights, self._sizes = weights[:, held:], sizes[held:].tolist()
        ahead = self._increments[held : held + rows]
        np.matmul(weights[:, :held], self._increments[:held], out=ahead)
        if self._sum:
            ahead += self._readout(sizes, rows, self._sum) @ self._modes

    def _fold(self, last: int, rtol: float) -> None:
        """Move the increments up to step `last` into the modes."""
        count = last - self._folded
        if min(self._scheme.memory.orders) < 1:  # a first derivative has no memory
            rates = self._cover_block(last, rtol).rates + self._tempering
            numbers = np.arange(self._folded, last + 2)
            around = self._grid.sizes(np.maximum(numbers, 1)) * (numbers > 0)
            sizes = around[1:-1]
            ages = np.append(np.cumsum(sizes[:0:-1])[::-1], 0.0)
            gains = self._scheme.gains(rates, around) * np.exp(-np.outer(rates, ages))
            decay = np.exp(-rates * sizes.sum())[:, None]
            for first in range(0, self._modes.shape[1], _COLUMNS):
                modes = self._modes[:, first : first + _COLUMNS]
                modes *= decay
                modes += gains @ self._increments[:count, first : first + _COLUMNS]
        for row in range(self._scheme.lag):
            self._increments[row] = self._increments[row + count]
        self._folded = last

    def _cover_block(self, last: int, rtol: float) -> Exponentials:
        """The sum for this block. On a graded grid its rates follow t, so that they stay few."""
        if self._sum and self._sum.longest * (1 + 1e-9) >= self._times[-1]:
            return self._sum
        grid = self._grid
        longest = grid.end if grid.uniform else min(grid.end, _HEADROOM * self._times[-1])
        later = Exponentials.covering(self._scheme.lag * grid.shortest_after(last), longest, rtol)
        earlier = self._sum.transfer(later) if self._sum else np.zeros((len(later.rates), 0))
        self._use(later, earlier @ self._modes)
        return later

    def _use(self, exponentials: Exponentials, modes: Floats) -> None:
        self._sum, self._modes = exponentials, modes
        rates, size = exponentials.rates, self._grid.end / self._grid.steps
        self._mode_weights = sum(
            factor
            * exponentials.weights(alpha, self._tempering)
            * self._scheme.density(rates, size, alpha)
            for alpha, factor in self._scheme.memory.orders.items()
        )

    def _readout(self, sizes: Floats, rows: int, exponentials: Exponentials) -> Floats:
        """What each mode gives to the derivative in the last `rows` of the steps since the fold."""
        ages = (np.cumsum(sizes) - self._scheme.offset * sizes)[-rows:]
        return self._mode_weights * np.exp(-np.outer(ages, exponentials.rates + self._tempering))
