"""What a formula can do, on NumPy arrays and in UFL. Truth is 1 and falsehood 0."""

import functools
import importlib
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.problem.signals import Table
from fracdolfinx.support.errors import InputError

MOST_ROWS_IN_UFL = 500
CONSTANTS = {"pi": math.pi, "e": math.e}
ALIASES = {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "ln": "log",
    "minimum": "min",
    "maximum": "max",
}


class Operation(NamedTuple):
    """`in_ufl` is None where UFL has no such function; `arity` holds the counts of arguments."""

    in_numpy: Callable[..., Any]
    in_ufl: Callable[..., Any] | None = None
    arity: range = range(1, 2)


def _folded(binary: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(binary, values)


def _test(in_numpy: Callable[..., Any], in_ufl: Callable[..., Any], arity: range) -> Operation:
    """An operation worth 0 or 1. It passes NaN on, so that undefined data are still refused."""

    def truth(*values: Any) -> Any:
        result = np.asarray(in_numpy(*values), dtype=float)
        for value in values:
            if (undefined := np.isnan(value)).any():
                result = np.where(undefined, np.nan, result)
        return result

    return Operation(truth, lambda *values: ufl.conditional(in_ufl(*values), 1.0, 0.0), arity)


def _equal(a: Any, b: Any) -> Any:
    """To rounding, since computed coordinates are seldom exact."""
    return np.isclose(a, b, rtol=1e-11, atol=1e-14)


def _and(a: Any, b: Any) -> Any:
    """False if either is, even where the other is undefined, as in `x > 0 and log(x) < 1`."""
    return np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b)))


def _or(a: Any, b: Any) -> Any:
    a, b = np.abs(np.sign(a)), np.abs(np.sign(b))
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _true(value: Any) -> Any:
    return ufl.conditional(ufl.ne(value, 0), 1.0, 0.0)


def _special(name: str) -> Callable[[Any], Any]:
    """A function of SciPy's, which is slow to import."""
    return lambda value: getattr(importlib.import_module("scipy.special"), name)(value)


def _mittag_leffler(z: Any, alpha: Any, beta: Any = 1.0) -> Any:
    if np.ndim(alpha) or np.ndim(beta):
        raise InputError("The second and third arguments of mittag_leffler must be numbers.")
    return mittag_leffler(z, float(alpha), float(beta))


def _ufl_power(base: Any, exponent: Any) -> Any:
    # A whole exponent keeps the power, and its derivative, a polynomial.
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return base ** (int(exponent) if is_whole else exponent)


def table_operation(table: Table) -> Operation:
    """A table as a function. In UFL it is a binary search, written out as conditionals."""
    keys, values = table.t, table.values

    def search(a: Any, low: int, high: int) -> Any:
        """The value if `a` has reached at least `low` of the keys, and at most `high`."""
        if low < high:
            middle = (low + high) // 2
            below, above = search(a, low, middle), search(a, middle + 1, high)
            return ufl.conditional(ufl.lt(a, float(keys[middle])), below, above)
        if table.steps or low in (0, len(keys)):
            return ufl.as_ufl(float(values[max(low - 1, 0)]))
        slope = (values[low] - values[low - 1]) / (keys[low] - keys[low - 1])
        return float(values[low - 1]) + float(slope) * (a - float(keys[low - 1]))

    is_short = len(keys) <= MOST_ROWS_IN_UFL
    return Operation(table.interpolate, (lambda a: search(a, 0, len(keys))) if is_short else None)


_TWO, _MANY = range(2, 3), range(2, 10**6)
_SAME_NAME = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")

FUNCTIONS = {
    **{name: Operation(getattr(np, name), getattr(ufl, name)) for name in _SAME_NAME},
    **{name: Operation(getattr(np, name)) for name in ("asinh", "acosh", "atanh", "floor", "ceil")},
    "abs": Operation(np.abs, abs),
    "sign": Operation(np.sign, ufl.sign),
    "log": Operation(np.log, ufl.ln),
    "log2": Operation(np.log2, lambda a: ufl.ln(a) / math.log(2)),
    "log10": Operation(np.log10, lambda a: ufl.ln(a) / math.log(10)),
    "gamma": Operation(_special("gamma")),
    "erf": Operation(_special("erf"), ufl.erf),
    "erfc": Operation(_special("erfc"), lambda a: 1 - ufl.erf(a)),
    "mittag_leffler": Operation(_mittag_leffler, None, range(2, 4)),
    "atan2": Operation(np.atan2, ufl.atan2, _TWO),
    "pow": Operation(np.power, _ufl_power, _TWO),
    "min": Operation(_folded(np.minimum), _folded(ufl.min_value), _MANY),
    "max": Operation(_folded(np.maximum), _folded(ufl.max_value), _MANY),
    "hypot": Operation(_folded(np.hypot), lambda *v: ufl.sqrt(sum(a * a for a in v)), _MANY),
    "where": Operation(_where, lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b), range(3, 4)),
}

COMPARISONS = {
    "<": _test(np.less, ufl.lt, _TWO),
    "<=": _test(np.less_equal, ufl.le, _TWO),
    ">": _test(np.greater, ufl.gt, _TWO),
    ">=": _test(np.greater_equal, ufl.ge, _TWO),
    "==": _test(_equal, ufl.eq, _TWO),
    "!=": _test(lambda a, b: ~_equal(a, b), ufl.ne, _TWO),
}

OPERATIONS = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": Operation(_folded(np.add), _folded(operator.add), _MANY),
    "*": Operation(_folded(np.multiply), _folded(operator.mul), _MANY),
    "/": Operation(np.divide, operator.truediv, _TWO),
    "%": Operation(np.mod, None, _TWO),
    "and": Operation(_folded(_and), lambda *v: math.prod(map(_true, v)), _MANY),
    "or": Operation(_folded(_or), lambda *v: _true(sum(map(_true, v))), _MANY),
    "not": _test(np.logical_not, lambda a: ufl.eq(a, 0), range(1, 2)),
}
