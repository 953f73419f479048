"""The jumps and kinks of a formula: the times at which an operation changes its branch.

That happens where some argument crosses a level, as a − b crosses 0 for a < b. From the leaves up,
the time is cut into pieces on which the argument is smooth, and those into cells on which its
enclosure is monotone or clear of all levels. So no crossing is missed, however brief.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fracdolfinx.case.formula.enclosure import Enclosure, enclose
from fracdolfinx.case.formula.operations import COMPARISONS
from fracdolfinx.case.formula.tree import Formula, Node, apply, variables
from fracdolfinx.fractional.panels import TooManyError, bisect, is_indivisible
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.limits import MAX_BREAKS

_ZERO, _UNIT = np.array([0.0]), np.array([-1.0, 1.0])
SAME_TIME = 3e-14
"""Breaks that differ by less, relatively, are one."""


class SmoothIntervals:
    """Cuts time into the pieces on which a formula is smooth, at some points in space at once.

    A piece is a row (low, high, number of the point).

    Args:
        points: The values of each variable but t, one for each point.
    """

    def __init__(self, points: Mapping[str, Floats], end: float) -> None:
        self._points, self._end = points, end

    def enclose(self, formula: Formula, cells: Floats, reach: float = 1.0) -> Enclosure:
        """The formula on discs whose diameters are `reach` times the cells."""
        low, high, _ = cells.T
        return enclose(formula, self._at(cells, (low + high) / 2), reach * (high - low) / 2)

    def cut(self, formula: Formula, pieces: Floats) -> Floats:
        """The pieces, cut at the formula's breaks, in no order."""
        if not (isinstance(formula, Node) and formula.arguments and len(pieces)):
            return pieces
        if "t" not in formula.variables:
            return pieces
        if formula.name == "where":
            condition, a, b = formula.arguments
            pieces = self.cut(condition, pieces)
            holds = self.enclose(condition, pieces).value != 0
            return np.concatenate([self.cut(a, pieces[holds]), self.cut(b, pieces[~holds])])
        finished = []
        for argument in sorted(formula.arguments, key=_cycles):
            pieces = self.cut(argument, pieces)
            if formula.name in ("*", "and") and "t" in variables(argument):
                # Where one factor vanishes, the breaks of the others do not count.
                factor = self.enclose(argument, pieces)
                finished.append(pieces[factor.largest == 0])
                pieces = pieces[factor.largest != 0]
        for argument, levels in _switches(formula):
            if len(pieces) and "t" in variables(argument) and "u" not in variables(argument):
                pieces = _split(pieces, self._crossings(argument, levels, pieces))
        return np.concatenate([pieces, *finished])

    def _at(self, cells: Floats, times: Floats) -> dict[str, Floats]:
        point = cells[:, 2].astype(int) if self._points else 0
        return {"t": times, **{name: values[point] for name, values in self._points.items()}}

    def _crossings(self, formula: Formula, levels: Floats | None, pieces: Floats) -> Floats:
        """Rows (time, number of the point). With no `levels`, they are the whole numbers."""
        # An event in a small region may miss every point, but not the time of closest approach.
        wants_extrema = variables(formula) != {"t"}

        def rank(values: Floats, side: Any) -> Floats:
            if levels is None:
                return np.ceil(values) if side == "left" else np.floor(values) + 1
            return np.searchsorted(levels, values, side).astype(float)

        def examine(cells: Floats) -> tuple[Floats, Floats]:
            value, slope, remainder, _ = self.enclose(formula, cells, 2)
            # By Schwarz's lemma, on the inner half of the disc |R| ≤ r/4 and |R′| ≤ 4r/3.
            is_monotone = np.abs(slope) >= 4 / 3 * remainder
            reach = np.abs(slope) / 2 + remainder / 4
            is_near = rank(value - reach, "left") < rank(value + reach, "right")
            is_near = (is_near | wants_extrema) & np.isfinite(value)
            cells, is_monotone = cells[is_near], is_monotone[is_near]
            ends = np.array([self._line(formula, cells, cells[:, side])[0] for side in (0, 1)])
            # Two sides that are equal throughout, as in sin(t) < abs(sin(t)), never come clear.
            sizes = np.abs([*ends, value[is_near], slope[is_near]]).max(axis=0)
            is_monotone |= (sizes <= 1e-12 * remainder[is_near]) & (remainder[is_near] < 1)
            first, last = rank(ends.min(axis=0), "left"), rank(ends.max(axis=0), "right")
            counts = np.where(is_monotone & (np.ptp(ends, axis=0) > 0), last - first, 0)
            if not counts.sum() <= MAX_BREAKS:
                raise TooManyError
            cell = np.repeat(np.arange(len(cells)), counts.astype(int))
            number = np.arange(len(cell)) + (last - np.cumsum(counts))[cell]
            level = number if levels is None else levels[number.astype(int)]
            roots = self._roots(formula, cells[cell], level, ends[:, cell])
            is_last = is_indivisible(cells, self._end)
            touches = cells[is_last & ~is_monotone & (cells[:, 1] > 1e-28 * self._end), 1:]
            found = np.concatenate([np.column_stack([roots, cells[cell, 2]]), touches])
            return cells[~is_monotone & ~is_last], found

        with np.errstate(all="ignore"):
            return bisect(pieces, examine, 2 * MAX_BREAKS)

    def _line(self, formula: Formula, cells: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The value and slope, from just inside the cells: their ends may be on another branch."""
        low, high, _ = cells.T
        margin = np.minimum(1e-9 * (high - low) + 4e-15 * times, (high - low) / 2)
        inside = np.clip(times, low + margin, high - margin)
        value, slope, *_ = enclose(formula, self._at(cells, inside), margin)
        return value + slope * ((times - inside) / margin), slope / margin

    def _roots(self, formula: Formula, cells: Floats, levels: Floats, ends: Floats) -> Floats:
        """Where a monotone formula has the levels, by Newton's method inside brackets."""
        low, high = cells[:, 0].copy(), cells[:, 1].copy()
        times = low + (high - low) * np.nan_to_num((levels - ends[0]) / (ends[1] - ends[0]))
        rises, active = ends[1] > ends[0], np.arange(len(cells))
        for _ in range(100):
            if not len(active):
                break
            t = times[active]
            value, slope = self._line(formula, cells[active], t)
            is_late = (value > levels[active]) == rises[active]
            high[active[is_late]], low[active[~is_late]] = t[is_late], t[~is_late]
            better = t - (value - levels[active]) / slope
            is_inside = (low[active] <= better) & (better <= high[active])
            times[active] = np.where(is_inside, better, (low[active] + high[active]) / 2)
            active = active[np.abs(times[active] - t) > 1e-15 * t]
        return times


def _split(pieces: Floats, crossings: Floats) -> Floats:
    """The pieces, cut at the crossings that lie well inside them."""
    rows = np.concatenate([pieces, crossings[:, [0, 0, 1]]])
    order = np.lexsort((rows[:, 0], rows[:, 2]))
    rows, is_piece = rows[order], order < len(pieces)
    owner = np.maximum.accumulate(np.where(is_piece, np.arange(len(rows)), 0))
    rows[:, 1] = rows[owner, 1]
    is_apart = np.diff(rows[:, 0], prepend=0) > SAME_TIME * rows[:, 0]
    rows = rows[is_piece | (is_apart & (rows[:, 0] < rows[:, 1] * (1 - SAME_TIME)))]
    if len(rows) > MAX_BREAKS + 1:
        raise TooManyError
    is_cut = (rows[:-1, 2] == rows[1:, 2]) & (rows[1:, 0] < rows[:-1, 1])
    rows[:-1, 1] = np.where(is_cut, rows[1:, 0], rows[:-1, 1])
    return rows


def _switches(node: Node) -> Iterator[tuple[Formula, Floats | None]]:
    """The formulas whose crossing of some levels, or of whole numbers, breaks this operation."""
    name, (a, *others) = node.name, node.arguments
    if node.table:
        yield a, node.table.corners
    elif name in COMPARISONS:
        b = others[0]
        yield (a, np.array([b])) if isinstance(b, float) else (_minus(a, b), _ZERO)
    elif name in ("min", "max"):
        for count, b in enumerate(others, 1):
            yield _minus(apply(name, a, *others[: count - 1]) if count > 1 else a, b), _ZERO
    elif name in ("floor", "ceil"):
        yield a, None
    elif name == "%":
        yield apply("/", a, others[0]), None
    elif name == "tan":
        yield apply("+", apply("/", a, math.pi), 0.5), None
    elif name in ("asin", "acos", "acosh"):
        yield a, _UNIT
    elif name == "/":
        yield others[0], _ZERO
    elif name in ("abs", "sign", "sqrt", "atan2", "hypot"):
        yield a, _ZERO
        if name == "atan2":
            yield others[0], _ZERO
    elif name == "pow" and not (isinstance(p := others[0], float) and p >= 0 and p.is_integer()):
        yield a, _ZERO


def _minus(a: Formula, b: Formula) -> Formula:
    return apply("+", a, apply("*", -1.0, b))


def _cycles(formula: Formula) -> int:
    """How many of its operations may break without end."""
    if not isinstance(formula, Node):
        return 0
    is_periodic = formula.name in ("%", "floor", "ceil", "sin", "cos", "tan")
    return is_periodic + sum(map(_cycles, formula.arguments))
