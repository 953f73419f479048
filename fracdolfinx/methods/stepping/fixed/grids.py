"""Time grids: uniform, graded and given. They are computed in pieces, to save memory."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

_ROUNDING = 1e-12  # times that differ by less, relatively, are the same time
_MOST_DECADES = 100  # from the first step to the end, so that the step does not underflow


@dataclass(frozen=True, eq=False)
class Grid:
    """Times t₀ = 0 < t₁ < …, where t^(1/grading) advances evenly from one knot to the next.

    Attributes:
        knots: Times that the grid holds to the last digit, from 0 to the end.
        indices: The number n of each knot.
        grading: The exponent r.
        uniform: Whether the steps are all equal.
    """

    knots: Floats
    indices: Indices
    grading: float
    uniform: bool = False

    @property
    def steps(self) -> int:
        return int(self.indices[-1])

    @property
    def end(self) -> float:
        return float(self.knots[-1])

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
        """The n of an output time: a whole number, unless t lies between two steps."""
        nearest = np.searchsorted(self.knots[:-1], t)
        if self.knots[nearest] == t:
            return float(self.indices[nearest])
        position = float(self._positions(t))
        return round(position) if _is_whole(position) else position

    def between_nodes(self, times: Floats) -> Floats:
        """Those of some times that lie inside a step."""
        positions = self._positions(times)
        return times[np.abs(positions - np.rint(positions)) > 1e3 * _ROUNDING * positions]

    def halved(self) -> "Grid":
        """The grid with every step cut in two, but for those that are as short as rounding."""
        apart = np.diff(self.knots) > _ROUNDING * self.knots[1:]
        counts = np.diff(self.indices) * (1 + apart)
        return replace(self, indices=np.append(0, np.cumsum(counts)))

    def _positions(self, times: ArrayLike) -> Floats:
        shares = np.divide(times, self.end)
        if self.uniform:
            return shares * self.steps
        return np.interp(shares ** (1 / self.grading), self._roots, self.indices)

    @cached_property
    def _roots(self) -> Floats:
        return (self.knots / self.end) ** (1 / self.grading)


def make_grid(outputs: Floats, steps: int, grading: float = 1.0) -> Grid:
    """tₙ = T (n/N)^r up to the last output T. If r > 1, bent so as to pass through all outputs."""
    grading = min(grading, _MOST_DECADES / math.log10(steps + 1))
    knots = np.append(0.0, outputs)
    positions = steps * (knots / knots[-1]) ** (1 / grading)
    if grading > 1:
        counts = np.maximum(1, np.diff(np.rint(positions)).astype(int))
        return Grid(knots, np.append(0, np.cumsum(counts)), grading)
    on_grid = {round(n): t for n, t in zip(positions, knots, strict=True) if _is_whole(n)}
    return Grid(np.array(list(on_grid.values())), np.array(list(on_grid)), 1.0, uniform=True)


def checked_nodes(given: ArrayLike) -> Floats:
    """A user's grid, with t = 0 in front."""
    try:
        nodes = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        nodes = np.zeros(0)
    if nodes.ndim != 1 or not np.isfinite(nodes).all() or not nodes.any():
        raise InputError(f"grid must be a list of times, such as [0.1, 0.5, 1], not {given!r:.60}.")
    nodes = np.append(0.0, nodes[int(nodes[0] == 0) :])
    if len(late := np.flatnonzero(np.diff(nodes) < 1e-150)):
        raise InputError(
            f"The grid must rise from 0, but {nodes[late[0] + 1]:g} follows {nodes[late[0]]:g}. "
            "Sort it, and give each time once."
        )
    return nodes


def grid_through(nodes: Floats, end: float) -> Grid:
    """The grid of these nodes, as far as it takes to reach `end`."""
    count = np.searchsorted(nodes, end * (1 - _ROUNDING)) + 1
    if count > len(nodes):
        raise InputError(
            f"The grid ends at {nodes[-1]:g}, before the last output at {end:g}. Extend it."
        )
    return Grid(nodes[:count], np.arange(count), 1.0)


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
