"""A formula as a signal, whose breaks and panels come from its tree and not from samples."""

import itertools
import warnings
from collections.abc import Hashable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.case.formula.breaks import SAME_TIME, SmoothIntervals
from fracdolfinx.case.formula.operations import COMPARISONS
from fracdolfinx.case.formula.tree import COORDINATES, Formula, Node, evaluate, of_time, variables
from fracdolfinx.fractional.panels import (
    TooManyError,
    as_cells,
    bisect,
    is_indivisible,
    smooth_panels,
    too_many,
)
from fracdolfinx.problem.signals import Signal, leading_power
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.limits import MAX_BREAKS

_POINTS_A_SIDE = {0: 1, 1: 33, 2: 9, 3: 5}  # by the number of coordinates in the formula
_REACH = 1.5  # the diameter of a panel's disc, over its length
_MOST_REMAINDER = 100  # a part may stray so many times its size on a disc, and still hide nothing
# The operations that can hold one value for a while, though their arguments change.
_PLATEAUS = {"floor", "ceil", "sign", "abs", "min", "max", "where", "table", "and", "or", "not"}
_PLATEAUS |= set(COMPARISONS)


def as_signal(formula: Formula, box: tuple[ArrayLike, ArrayLike] | None = None) -> Signal:
    """A formula in t as a signal. One in x, y, z or u too needs the mesh's corners, `box`."""
    if any(map(_holds_for_an_instant, _nodes(formula))):
        warnings.warn(
            "A test such as t == 0.3 holds for an instant, which has no duration, so it has no "
            "effect. Write a pulse with its length: (0.3 < t < 0.301)/0.001 has the integral 1.",
            stacklevel=2,
        )
    if variables(formula) <= {"t"}:
        return _of_time(formula)
    low, high = np.zeros((2, 3)) if box is None else np.array(box, dtype=float)
    return _MixedSignal(formula, dict(zip(COORDINATES, zip(low, high, strict=True), strict=False)))


def _nodes(formula: Formula) -> Iterator[Node]:
    """The operations in a formula that depend on t."""
    if isinstance(formula, Node) and "t" in formula.variables:
        yield formula
        for argument in formula.arguments:
            yield from _nodes(argument)


def _holds_for_an_instant(node: Node) -> bool:
    """Whether it equates a number with something that always changes. t == 0 may guard a pole."""
    timed = [part for part in node.arguments if "t" in variables(part)]
    if node.name != "==" or len(timed) != 1:
        return False
    names = {part.name for part in _nodes(timed[0])}
    return names.isdisjoint(_PLATEAUS) and not (names == {"t"} and 0.0 in node.arguments)


class _FormulaSignal(Signal):
    def __init__(self, formula: Formula) -> None:
        super().__init__(of_time(formula))
        self._formula = formula

    @cached_property
    def identity(self) -> Hashable:
        return self._formula

    def find_breaks(self, end: float) -> Floats:
        intervals = SmoothIntervals({}, end)
        pieces = _cut(intervals, self._formula, 1, end)
        parts = intervals.enclose(self._formula, pieces)
        is_constant = parts.variation == 0
        is_no_break = is_constant[:-1] & is_constant[1:] & (parts.value[:-1] == parts.value[1:])
        return pieces[1:, 0][~is_no_break]

    def find_panels(self, end: float) -> Floats:
        def variation(cells: Floats) -> Floats:
            return SmoothIntervals({}, end).enclose(self._formula, cells, _REACH).variation

        edges = np.concatenate([[0.0], self.breaks(end), [end]])
        return smooth_panels(self, end, edges, self.power, variation)


# A fit builds its case anew for each trial, and most trials leave a signal as it was.
_of_time = lru_cache(maxsize=16)(_FormulaSignal)


class _MixedSignal(Signal):
    """A formula in t and other variables, watched on a lattice of points in the mesh's box.

    Its breaks are those at the box's corners, where a front enters or leaves. The passing of a
    front at any other point is an edge of its panels. Its values mean nothing.
    """

    def __init__(self, formula: Formula, box: dict[str, tuple[float, float]]) -> None:
        super().__init__(np.ones_like)
        self._formula, self._box = formula, box
        used = [name for name in COORDINATES if name in variables(formula)]
        side = np.linspace(0, 1, _POINTS_A_SIDE[len(used)])
        lattice = np.array(list(itertools.product(side, repeat=len(used))))
        self._is_corner = (lattice % 1 == 0).all(axis=1)
        self._points = {"u": np.full(len(lattice), 0.618)}  # any value that is not special
        for name, shares in zip(used, lattice.T, strict=True):
            self._points[name] = np.interp(shares, [0, 1], box.get(name, (0, 0)))

    @cached_property
    def identity(self) -> Hashable:
        return self._formula, tuple(self._box.items())

    @cached_property
    def power(self) -> float:
        points = {name: values[:, None] for name, values in self._points.items()}

        def typical(t: Floats) -> Floats:
            values = np.abs(evaluate(self._formula, {**points, "t": t}))
            return np.where(np.isfinite(values), values, 0).max(axis=0)

        power = leading_power(typical)
        return power if power > -1 else 0.0  # so strong a pole can only be one at a point

    def find_breaks(self, end: float) -> Floats:
        corners = {name: values[self._is_corner] for name, values in self._points.items()}
        return _starts(_cut(SmoothIntervals(corners, end), self._formula, len(corners["u"]), end))

    def find_panels(self, end: float) -> Floats:
        intervals, count = SmoothIntervals(self._points, end), len(self._is_corner)
        edges = _starts(_cut(intervals, self._formula, count, end))
        edges = np.union1d([0, *self.breaks(end), end], edges)
        parts = list(dict.fromkeys(_parts(self._formula)))
        largest = dict.fromkeys(parts, 0.0)

        def examine(cells: Floats) -> tuple[Floats, Floats]:
            is_resolved = np.ones(len(cells), dtype=bool)
            for part in parts:
                numbers = np.arange(1 if part.variables == {"t"} else count)
                copies = np.repeat(cells, len(numbers), axis=0)
                copies[:, 2] = np.tile(numbers, len(cells))
                disc = intervals.enclose(part, copies, _REACH)
                sizes = np.array([np.abs(disc.value) + np.abs(disc.slope), disc.remainder])
                sizes = np.where(np.isfinite(disc.value), sizes, 0).reshape(2, len(cells), -1)
                size, remainder = sizes.max(axis=2)
                largest[part] = max(largest[part], size.max())
                is_resolved &= remainder <= _MOST_REMAINDER * np.maximum(
                    size, 1e-12 * largest[part]
                )
            done = is_resolved | is_indivisible(cells, end)
            return cells[~done], cells[done, 1]

        try:
            return np.append(0.0, np.sort(bisect(as_cells(edges), examine, 2 * MAX_BREAKS)))
        except TooManyError:
            raise too_many(end) from None


def _cut(intervals: SmoothIntervals, formula: Formula, points: int, end: float) -> Floats:
    """The pieces on which the formula is smooth, by their start."""
    whole = np.column_stack([np.zeros(points), np.full(points, end), np.arange(points)])
    try:
        pieces = intervals.cut(formula, whole)
    except TooManyError:
        raise too_many(end) from None
    return pieces[np.argsort(pieces[:, 0])]


def _starts(pieces: Floats) -> Floats:
    """The different times after 0 at which sorted pieces start."""
    return pieces[np.diff(pieces[:, 0], prepend=0) > SAME_TIME * pieces[:, 0], 0]


def _parts(formula: Formula, outer: frozenset[str] = frozenset()) -> Iterator[Node]:
    """The formula, and its largest parts that have t but fewer of the other variables.

    A pulse in such a part counts even if another factor vanishes at all points of the lattice.
    """
    if isinstance(formula, Node) and formula.arguments and "t" in formula.variables:
        if formula.variables != outer:
            yield formula
        for argument in formula.arguments:
            yield from _parts(argument, formula.variables)
