"""A formula as a tree, and the functions that evaluate one."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracdolfinx.case.formula.operations import (
    MOST_ROWS_IN_UFL,
    OPERATIONS,
    Operation,
    table_operation,
)
from fracdolfinx.problem.signals import Table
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
    table: Table | None = None

    @property
    def operation(self) -> Operation:
        return table_operation(self.table) if self.table else OPERATIONS[self.name]

    def on(self, *arguments: Formula) -> Formula:
        """The same operation on other arguments."""
        return look_up(self.table, *arguments) if self.table else apply(self.name, *arguments)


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


def look_up(table: Table, argument: Formula) -> Formula:
    """A table's value at a formula."""
    if not isinstance(argument, Node):
        return float(table(argument))
    return Node(
        "table", (argument,), argument.variables, argument.depth + 1, argument.size + 1, table
    )


def variables(formula: Formula) -> frozenset[str]:
    return formula.variables if isinstance(formula, Node) else frozenset()


def substitute(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """The formula with numbers or formulas in place of some variables."""
    if not isinstance(formula, Node) or formula.variables.isdisjoint(values):
        return formula
    if not formula.arguments:
        return values[formula.name]
    return formula.on(*(substitute(part, values) for part in formula.arguments))


def check_for_ufl(formula: Formula) -> None:
    """Refuse a formula that cannot be evaluated in UFL, as terms with u must be."""
    if isinstance(formula, Node) and formula.arguments and formula.variables != {"t"}:
        if formula.operation.in_ufl is None:
            what = (
                f"a table of over {MOST_ROWS_IN_UFL} rows" if formula.table else repr(formula.name)
            )
            raise InputError(
                f"A term with u can apply {what} to t alone, since UFL has no such function. "
                "Write the term without it."
            )
        for argument in formula.arguments:
            check_for_ufl(argument)


def evaluate(formula: Formula, values: Mapping[str, Any], *, in_ufl: bool = False) -> Any:
    """The value for NumPy arrays as the variables, or for UFL objects."""
    if not isinstance(formula, Node):
        return formula
    if not formula.arguments:
        return values[formula.name]
    operation = formula.operation
    function: Any = operation.in_ufl if in_ufl else operation.in_numpy
    parts = (evaluate(argument, values, in_ufl=in_ufl) for argument in formula.arguments)
    if formula.name in ("+", "*"):  # one at a time, so that a long sum holds two arrays only
        return functools.reduce(function, parts)
    return function(*parts)


def as_ufl(formula: Formula, values: Mapping[str, Any], constant: Callable[[Formula], Any]) -> Any:
    """The formula in UFL, with `constant(part)` in place of each number and each part in t alone.

    So those parts may use tables and every function, and a new number needs no new compilation.
    """
    if not isinstance(formula, Node) or formula.variables == {"t"}:
        return constant(formula)
    if not formula.arguments:
        return values[formula.name]
    parts = [as_ufl(argument, values, constant) for argument in formula.arguments]
    exponent = formula.arguments[-1]
    if formula.name == "pow" and isinstance(exponent, float) and exponent.is_integer():
        parts[1] = exponent
    function: Any = formula.operation.in_ufl
    return function(*parts)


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
