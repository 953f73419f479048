"""Interval arithmetic on a formula's tree, with first-order Taylor models on complex discs.

A bound on a disc in the complex plane bounds every derivative too, by Cauchy's formula. So one
evaluation shows that a formula is monotone on a cell, or that it hides no narrow pulse there.
A piecewise operation continues the branch that it takes at the disc's centre.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.case.formula.operations import COMPARISONS
from fracdolfinx.case.formula.tree import Formula, Node, evaluate

STEPWISE = {*COMPARISONS, "and", "or", "not", "sign", "floor", "ceil"}


class Enclosure(NamedTuple):
    """f(t + radius·z) = value + slope·z + R(z), where |R| ≤ remainder for complex |z| ≤ 1.

    Attributes:
        least: A lower bound on |f|. It keeps 1/(1 + exp(a)) bounded where a is large.
    """

    value: Any
    slope: Any = 0.0
    remainder: Any = 0.0
    least: Any = 0.0

    @property
    def variation(self) -> Any:
        return np.abs(self.slope) + self.remainder

    @property
    def smallest(self) -> Any:
        return np.fmax(self.least, np.abs(self.value) - self.variation)

    @property
    def largest(self) -> Any:
        return np.abs(self.value) + self.variation


def enclose(formula: Formula, values: Mapping[str, Any], radius: Any) -> Enclosure:
    """The formula on discs around the times `values["t"]`, as arrays of one shape."""
    with np.errstate(all="ignore"):
        parts = _enclose(formula, values, radius)
    return Enclosure(*np.broadcast_arrays(*parts, *values.values())[:4])


def _enclose(formula: Formula, values: Mapping[str, Any], radius: Any) -> Enclosure:
    if not isinstance(formula, Node) or "t" not in formula.variables or formula.name in STEPWISE:
        return Enclosure(np.asarray(evaluate(formula, values), dtype=float))
    if not formula.arguments:
        return Enclosure(values["t"], radius)
    parts = [_enclose(argument, values, radius) for argument in formula.arguments]
    function, (a, *others) = formula.operation.in_numpy, parts
    value = function(*(part.value for part in parts))
    if formula.table:
        result = _chain(a, value, formula.table.slopes(a.value), 0.0)
    elif formula.name in _DERIVATIVES:
        result = _unary(formula.name, a, value)
    elif formula.name in _RULES:
        result = _RULES[formula.name](*parts)
    else:  # Of gamma and mittag_leffler we know no bound; differences estimate one.
        step = np.maximum(a.variation, 1e-6 * (1 + np.abs(a.value)))
        below, above = (function(a.value + s, *(b.value for b in others)) for s in (-step, step))
        curvature = 8 * np.abs(above - 2 * value + below) / step**2
        result = _chain(a, value, (above - below) / (2 * step), curvature)
    is_known = np.isfinite(result.slope) & (result.remainder >= 0)
    slope, remainder = np.where(is_known, result.slope, 0), np.where(is_known, result[2], np.inf)
    return Enclosure(value, slope, remainder, result.least)


def _times(a: Any, b: Any) -> Any:
    """The product, in which zero prevails over infinity and NaN."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _chain(a: Enclosure, value: Any, derivative: Any, curvature: Any) -> Enclosure:
    """f(a), from f and f′ at the centre and a bound on |f″|, by Taylor's theorem."""
    remainder = _times(np.abs(derivative), a.remainder) + _times(curvature, a.variation**2 / 2)
    return Enclosure(value, _times(derivative, a.slope), remainder)


def _unary(name: str, a: Enclosure, value: Any) -> Enclosure:
    result = _chain(a, value, *_DERIVATIVES[name](a.value, a.variation))
    if name == "exp":
        return result._replace(least=np.exp(a.value - a.variation))
    if name in ("sinh", "cosh"):
        return result._replace(least=np.sinh(_gap(np.abs(a.value), a.variation)))
    return result


def _add(a: Enclosure, b: Enclosure) -> Enclosure:
    least = np.fmax(np.fmax(a.least - b.largest, b.least - a.largest), 0)
    return Enclosure(a.value + b.value, a.slope + b.slope, a.remainder + b.remainder, least)


def _multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    slope = _times(a.value, b.slope) + _times(b.value, a.slope)
    remainder = _times(np.abs(a.value), b.remainder) + _times(np.abs(b.value), a.remainder)
    remainder = remainder + _times(a.variation, b.variation)
    return Enclosure(a.value * b.value, slope, remainder, _times(a.smallest, b.smallest))


def _power(a: Enclosure, b: Enclosure) -> Enclosure:
    if np.any(b.variation):
        exponent = _multiply(b, _logarithm(a))
        return _unary("exp", exponent, np.exp(exponent.value))
    p, smallest, largest = b.value, a.smallest, a.largest
    is_analytic = (smallest > 0) | ((p >= 0) & (p % 1 == 0))
    curvature = _times(np.abs(p * (p - 1)), np.where(p < 2, smallest, largest) ** (p - 2))
    derivative, curvature = _times(p, a.value ** (p - 1)), np.where(is_analytic, curvature, np.inf)
    value, slope, remainder, _ = _chain(a, a.value**p, derivative, curvature)
    bound = np.where(p < 0, smallest**p + np.abs(value) + np.abs(slope), np.inf)
    least = np.where(p < 0, largest, smallest) ** p
    return Enclosure(value, slope, np.fmin(remainder, bound), least)


def _logarithm(a: Enclosure, base: float = math.e) -> Enclosure:
    value, slope, remainder, _ = _chain(a, np.log(a.value), 1 / a.value, a.smallest**-2.0)
    remainder = np.fmin(remainder, 2 * np.log(a.largest / a.smallest) + np.abs(slope))
    return _scaled(Enclosure(value, slope, remainder), 1 / math.log(base))


def _scaled(a: Enclosure, factor: Any) -> Enclosure:
    return _multiply(a, Enclosure(factor))


def _divide(a: Enclosure, b: Enclosure) -> Enclosure:
    return _multiply(a, _power(b, Enclosure(-1.0)))


def _select(condition: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(condition, *pair) for pair in zip(a, b, strict=True)))


def _atan2(a: Enclosure, b: Enclosure) -> Enclosure:
    ratio = _select(np.abs(a.value) < np.abs(b.value), _divide(a, b), _scaled(_divide(b, a), -1.0))
    return _unary("atan", ratio, 0.0)


def _gap(distance: Any, radius: Any) -> Any:
    return np.maximum(distance - radius, 0.0)


def _tanh(v: Any, r: Any) -> tuple[Any, Any]:
    decay = np.exp(-2 * _gap(np.abs(v), r))
    return np.cosh(v) ** -2, np.fmin(16 * decay / (1 - decay) ** 3, np.where(r < 1, 11, np.inf))


def _erf(v: Any, r: Any, sign: int = 1) -> tuple[Any, Any]:
    factor, exponent = 2 / math.sqrt(math.pi), r**2 - _gap(np.abs(v), r) ** 2
    return sign * factor * np.exp(-(v**2)), 2 * factor * (np.abs(v) + r) * np.exp(exponent)


def _arc(v: Any, r: Any, sign: int = 1) -> tuple[Any, Any]:
    gaps = _gap(np.abs(v - 1), r) * _gap(np.abs(v + 1), r)
    return sign / np.sqrt(np.abs(1 - v**2)), (np.abs(v) + r) / gaps**1.5


# For the centre v and radius r: f′(v), and a bound on |f″| over the disc.
_DERIVATIVES: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "exp": lambda v, r: (np.exp(v), np.exp(v + r)),
    "sin": lambda v, r: (np.cos(v), np.cosh(r)),
    "cos": lambda v, r: (-np.sin(v), np.cosh(r)),
    "tan": lambda v, r: (np.cos(v) ** -2, 2 * np.cosh(r) / _gap(abs(np.cos(v)), np.expm1(r)) ** 3),
    "sinh": lambda v, r: (np.cosh(v), np.cosh(np.abs(v) + r)),
    "cosh": lambda v, r: (np.sinh(v), np.cosh(np.abs(v) + r)),
    "tanh": _tanh,
    "erf": _erf,
    "erfc": functools.partial(_erf, sign=-1),
    "asin": _arc,
    "acos": functools.partial(_arc, sign=-1),
    "acosh": _arc,
    "atan": lambda v, r: (1 / (1 + v**2), _gap(np.hypot(v, 1), r) ** -2),
    "asinh": lambda v, r: (1 / np.hypot(v, 1), (np.abs(v) + r) / _gap(np.hypot(v, 1), r) ** 3),
    "atanh": lambda v, r: (1 / (1 - v**2), _gap(1 - np.abs(v), r) ** -2),
    "abs": lambda v, _: (np.sign(v), 0.0),
}
_RULES: dict[str, Callable[..., Enclosure]] = {
    "+": lambda *parts: functools.reduce(_add, parts),
    "*": lambda *parts: functools.reduce(_multiply, parts),
    "/": _divide,
    "%": lambda a, b: _add(a, _scaled(b, -(a.value // b.value)))._replace(least=0.0),
    "pow": _power,
    "sqrt": lambda a: _power(a, Enclosure(0.5)),
    "hypot": lambda *parts: _RULES["sqrt"](_RULES["+"](*(_multiply(a, a) for a in parts))),
    "log": _logarithm,
    "log2": functools.partial(_logarithm, base=2),
    "log10": functools.partial(_logarithm, base=10),
    "atan2": _atan2,
    "min": lambda *parts: functools.reduce(lambda a, b: _select(a.value < b.value, a, b), parts),
    "max": lambda *parts: functools.reduce(lambda a, b: _select(a.value > b.value, a, b), parts),
    "where": lambda condition, a, b: _select(condition.value != 0, a, b),
}
