"""A formula as a tree, and the functions that evaluate one."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracdolfinx.case.formula.operations import OPERATIONS
from fracdolfinx.problem.data import Data
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

COORDINATES = ("x", "y", "z")

type Formula = float | Node


@dataclass(frozen=True)
class Node:
    """An operation on its arguments or, with none, a variable. Constants are plain floats."""

    name: str
    arguments: tuple[Formula, ...] = ()
    variables: frozenset[str] = field(default=frozenset(), repr=False, compare=False)
    depth: int = field(default=0, repr=False, compare=False)
    size: int = field(default=1, repr=False, compare=False)


def variable(name: str) -> Node:
    return Node(name, variables=frozenset([name]))


def apply(name: str, *arguments: Formula) -> Formula:
    """An operation on formulas, worked out at once if all are constants."""
    if len(arguments) == 1 and name in ("+", "*"):
        return arguments[0]
    if name in ("/", "%") and arguments[1] == 0:
        raise InputError("The formula divides by zero. Give one with finite values.")
    if nodes := [argument for argument in arguments if isinstance(argument, Node)]:
        used = frozenset().union(*(node.variables for node in nodes))
        depth, size = max(node.depth for node in nodes), sum(node.size for node in nodes)
        return Node(name, arguments, used, depth + 1, size + 1)
    with np.errstate(all="ignore"):
        value = float(OPERATIONS[name].in_numpy(*arguments))
    if not np.isfinite(value):
        raise InputError(
            f"A part of the formula is {'NaN' if np.isnan(value) else 'infinite'}: '{name}' of "
            f"{', '.join(f'{a:g}' for a in arguments[:3])}. Give one with finite values."
        )
    return value


def variables(formula: Formula) -> frozenset[str]:
    return formula.variables if isinstance(formula, Node) else frozenset()


def substitute(formula: Formula, values: Mapping[str, float]) -> Formula:
    """The formula with numbers in place of some variables."""
    if not isinstance(formula, Node) or formula.variables.isdisjoint(values):
        return formula
    if not formula.arguments:
        return values[formula.name]
    return apply(formula.name, *(substitute(part, values) for part in formula.arguments))


def check_for_ufl(formula: Formula) -> None:
    """Refuse a formula that cannot be evaluated in UFL, as terms with u must be."""
    if isinstance(formula, Node) and formula.arguments:
        if OPERATIONS[formula.name].in_ufl is None:
            raise InputError(
                f"A term of the source with u cannot apply '{formula.name}' to a variable, since "
                "UFL has no such function. Write the term without it."
            )
        for argument in formula.arguments:
            check_for_ufl(argument)


def evaluate(formula: Formula, values: Mapping[str, Any], *, in_ufl: bool = False) -> Any:
    """The value for NumPy arrays as the variables, or for UFL objects."""
    if not isinstance(formula, Node):
        return formula
    if not formula.arguments:
        return values[formula.name]
    operation = OPERATIONS[formula.name]
    function: Any = operation.in_ufl if in_ufl else operation.in_numpy
    parts = (evaluate(argument, values, in_ufl=in_ufl) for argument in formula.arguments)
    if formula.name in ("+", "*"):  # one at a time, so that a long sum holds two arrays only
        return functools.reduce(function, parts)
    return function(*parts)


def as_data(formula: Formula) -> Data:
    """A number, a NumPy function of x, or one of (x, t): the simplest that will do."""
    if not isinstance(formula, Node):
        return formula
    function = of_space_and_time(formula)
    return function if "t" in formula.variables else lambda x: function(x, 0.0)


def of_space_and_time(formula: Formula) -> Callable[[Floats, float], Floats]:
    """The formula as a NumPy function f(x, t), where x has shape (3, n)."""
    return lambda x, t: _array(formula, dict(zip(COORDINATES, x, strict=False), t=t), x[0])


def of_time(formula: Formula) -> Callable[[Floats], Floats]:
    """The formula as a NumPy function g(t) of an array of times."""
    return lambda t: _array(formula, {"t": np.asarray(t, dtype=float)}, t)


def _array(formula: Formula, values: Mapping[str, Any], like: Floats) -> Floats:
    # Whoever asks for the values refuses NaN and infinity, and can say where they are.
    with np.errstate(all="ignore"):
        return np.full(np.shape(like), evaluate(formula, values), dtype=float)
