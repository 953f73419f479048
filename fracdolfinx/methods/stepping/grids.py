"""Time grids, uniform and graded. They are computed piece by piece, so length costs no memory."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracdolfinx.support.arrays import Floats, Indices

_ROUNDING = 1e-12  # times that differ by less, relatively, are the same time


@dataclass(frozen=True, eq=False)
class Grid:
    """Times t₀ = 0 < t₁ < …, where t^(1/grading) advances evenly from one knot to the next.

    Attributes:
        knots: Times that the grid holds to the last digit, from 0 to the end.
        indices: The number n of each knot.
        grading: The exponent r. With 1 the steps are all equal.
    """

    knots: Floats
    indices: Indices
    grading: float

    @property
    def steps(self) -> int:
        return int(self.indices[-1])

    @property
    def end(self) -> float:
        return float(self.knots[-1])

    @property
    def uniform(self) -> bool:
        return self.grading == 1

    def times(self, numbers: Indices) -> Floats:
        """tₙ for each n in `numbers`."""
        if self.uniform:
            times = numbers * self.end / self.steps
        else:
            times = self.end * np.interp(numbers, self.indices, self._roots) ** self.grading
        nearest = np.searchsorted(self.indices, numbers)
        return np.where(self.indices[nearest] == numbers, self.knots[nearest], times)

    def sizes(self, numbers: Indices) -> Floats:
        """τₙ = tₙ − tₙ₋₁ for each n in `numbers`."""
        if self.uniform:
            return np.full(len(numbers), self.end / self.steps)
        return self.times(numbers) - self.times(numbers - 1)

    def shortest_after(self, n: int) -> float:
        """The smallest step after tₙ. Between two knots the steps grow."""
        starts = self.indices[:-1]
        return float(self.sizes(np.append(starts[starts > n], n) + 1).min())

    def longest(self) -> float:
        """The largest step."""
        return float(self.sizes(self.indices[1:]).max())

    def position(self, t: float) -> float:
        """The n of an output time: a whole number, unless t lies between two uniform steps."""
        nearest = np.searchsorted(self.knots, t)
        if self.knots[nearest] == t:
            return float(self.indices[nearest])
        position = t / self.end * self.steps
        return round(position) if _is_whole(position) else position

    def halved(self) -> "Grid":
        """The grid with every step cut in two, but for those that are as short as rounding."""
        apart = np.diff(self.knots) > _ROUNDING * self.knots[1:]
        counts = np.diff(self.indices) * (1 + apart)
        return replace(self, indices=np.append(0, np.cumsum(counts)))

    @cached_property
    def _roots(self) -> Floats:
        return (self.knots / self.end) ** (1 / self.grading)


def make_grid(outputs: Floats, steps: int, grading: float = 1.0) -> Grid:
    """tₙ = T (n/N)^r up to the last output T. If r > 1, bent so as to pass through all outputs."""
    # However strong the grading, the first step must not underflow.
    grading = min(grading, 100 / math.log10(steps + 1))
    knots = np.append(0.0, outputs)
    positions = steps * (knots / knots[-1]) ** (1 / grading)
    if grading > 1:
        counts = np.maximum(1, np.diff(np.rint(positions)).astype(int))
        return Grid(knots, np.append(0, np.cumsum(counts)), grading)
    on_grid = {round(n): t for n, t in zip(positions, knots, strict=True) if _is_whole(n)}
    return Grid(np.array(list(on_grid.values())), np.array(list(on_grid)), 1.0)


def split_outputs(outputs: Floats, ratio: float) -> list[Floats]:
    """The outputs in groups, earliest first, none reaching below `ratio` times its last time."""
    groups = []
    while len(outputs):
        first = np.searchsorted(outputs, ratio * outputs[-1] * (1 - _ROUNDING / 2))
        groups.append(outputs[first:])
        outputs = outputs[:first]
    return groups[::-1]


def _is_whole(position: float) -> bool:
    return abs(position - round(position)) <= _ROUNDING * position
