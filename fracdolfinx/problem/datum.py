"""Data once they are classified. `as_datum` is the one place that looks at what a user gave.

Two data that compare equal have the same values for good, so what was assembled for one serves
the other. Callables and UFL can change behind our back, so each of those equals only itself.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from fracdolfinx.problem.data import Data, Nonlinear, Points, Separable, Time, is_ufl, takes_time
from fracdolfinx.problem.signals import UNKNOWN, Signal
from fracdolfinx.support.errors import InputError, real_number


class Datum:
    """A function on the domain. What it does not define itself, it inherits from its `parts`."""

    @property
    def parts(self) -> tuple["Datum", ...]:
        return ()

    @property
    def changes(self) -> bool:
        """Whether it depends on time."""
        return any(part.changes for part in self.parts)

    @property
    def cellwise(self) -> bool:
        """Whether it is known to be constant in each cell."""
        return all(part.cellwise for part in self.parts)

    @property
    def uniform(self) -> bool:
        """Whether it is known to be the same everywhere."""
        return self.cellwise and all(part.uniform for part in self.parts)

    @property
    def nonlinear(self) -> bool:
        """Whether it depends on u."""
        return any(part.nonlinear for part in self.parts)

    @property
    def signals(self) -> Iterator[Signal]:
        """What is known of how it depends on time."""
        return (signal for part in self.parts for signal in part.signals)


@dataclass(frozen=True)
class Number(Datum):
    value: float


ZERO, ONE = Number(0.0), Number(1.0)


@dataclass(frozen=True)
class Array(Datum):
    """A vector or a matrix, row by row."""

    entries: tuple[Datum, ...]
    shape: tuple[int, ...]

    @property
    def parts(self) -> tuple[Datum, ...]:
        return self.entries


@dataclass(frozen=True)
class ByRegion(Datum):
    """Where regions overlap, the later one holds. They must cover the mesh."""

    regions: tuple[str | int, ...]
    values: tuple[Datum, ...]
    uniform = False

    @property
    def parts(self) -> tuple[Datum, ...]:
        return self.values

    def only(self, index: int, value: Datum) -> "ByRegion":
        """`value` in one of the regions, and 0 in the others."""
        places = range(len(self.values))
        return ByRegion(self.regions, tuple(value if at == index else ZERO for at in places))


@dataclass(frozen=True)
class NumpyFunction(Datum):
    """f(x), or f(x, t) if it is `timed`. `identity` tells it from other functions."""

    function: Callable[..., Any]
    timed: bool
    identity: object
    signal: Signal | None = None
    cellwise = False

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NumpyFunction) and self.identity == other.identity

    @property
    def changes(self) -> bool:
        return self.timed

    @property
    def signals(self) -> Iterator[Signal]:
        return iter([self.signal or UNKNOWN] if self.timed else [])


class UflExpression(Datum):
    changes = cellwise = uniform = False

    def __init__(self, expression: ufl.core.expr.Expr) -> None:
        is_test = isinstance(expression, ufl.classes.Condition)
        self.expression = ufl.conditional(expression, 1.0, 0.0) if is_test else expression
        terminals = list(traverse_unique_terminals(self.expression))
        kinds = fem.Function | ufl.classes.GeometricQuantity
        varying = [terminal for terminal in terminals if isinstance(terminal, kinds)]
        self.changes = any(isinstance(terminal, Time) for terminal in terminals)
        self.uniform = not varying
        self.cellwise = all(
            isinstance(part, fem.Function) and part.ufl_element().embedded_superdegree == 0
            for part in varying
        )

    @property
    def signals(self) -> Iterator[Signal]:
        return iter([UNKNOWN] if self.changes else [])


@dataclass(frozen=True, eq=False)
class OfSolution(Datum):
    """f(u, x, t) in UFL."""

    function: Callable[[Any, Any, Any], Any]
    signal: Signal | None = None
    nonlinear, cellwise = True, False

    @property
    def signals(self) -> Iterator[Signal]:
        return iter([self.signal] if self.signal else [])


@dataclass(frozen=True)
class Masses(Datum):
    """Dirac masses."""

    points: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    cellwise = False


@dataclass(frozen=True)
class Timed(Datum):
    """g(t) f(x)."""

    signal: Signal
    profile: Datum
    changes = True

    @property
    def parts(self) -> tuple[Datum, ...]:
        return (self.profile,)

    @property
    def signals(self) -> Iterator[Signal]:
        return iter([self.signal])


@dataclass(frozen=True)
class Applied(Datum):
    """A NumPy function of other data, such as their product."""

    operation: Callable[..., Any]
    operands: tuple[Datum, ...]

    @property
    def parts(self) -> tuple[Datum, ...]:
        return self.operands


@dataclass(frozen=True)
class NormalComponent(Datum):
    """w·n on the boundary."""

    vector: Datum
    cellwise = False

    @property
    def parts(self) -> tuple[Datum, ...]:
        return (self.vector,)


def as_datum(data: Data, name: str) -> Datum:
    """Classify what a user gave for `name`. A callable may bring its own `datum`."""
    match data:
        case Datum():
            return data
        case int() | float() | np.number():
            return Number(real_number(name, data))
        case Mapping():
            return ByRegion(tuple(data), tuple(as_datum(part, name) for part in data.values()))
        case np.ndarray() if data.dtype.kind in "biuf":
            entries: tuple[Datum, ...] = tuple(map(Number, data.astype(float).ravel().tolist()))
            return Array(entries, data.shape) if data.ndim else entries[0]
        case list() | tuple() | np.ndarray():
            rows = [as_datum(part, name) for part in data]
            shapes = {row.shape if isinstance(row, Array) else () for row in rows}
            if len(shapes) != 1 or shapes == {()}:
                return Array(tuple(rows), (len(rows),))
            entries = tuple(entry for row in rows for entry in row.parts)
            return Array(entries, (len(rows), *shapes.pop()))
        case Points():
            return Masses(tuple(map(tuple, data.points.tolist())), tuple(data.weights.tolist()))
        case Signal():
            return Timed(data, ONE)
        case Separable():
            return Timed(data.signal, as_datum(data.profile, name))
        case Nonlinear():
            return OfSolution(data.function, getattr(data.function, "signal", None))
    if is_ufl(data):
        return UflExpression(data)
    if callable(data):
        own = getattr(data, "datum", None)
        return own if isinstance(own, Datum) else NumpyFunction(data, takes_time(data), object())
    raise InputError(
        f"{name} cannot be {data!r:.60}. Give a number, a function of x, a UFL expression, or a "
        "dict of those by region."
    )


def walk(datum: Datum) -> Iterator[Datum]:
    """The datum, and all that it is made of."""
    yield datum
    for part in datum.parts:
        yield from walk(part)


def vanishes(datum: Datum) -> bool:
    """Whether the datum is written as the number 0 throughout."""
    if isinstance(datum, Array | ByRegion | Timed):
        return all(map(vanishes, datum.parts))
    return datum == ZERO


def product(first: Datum, second: Datum) -> Datum:
    """The product of scalars, with the numbers and the signal of each taken outside."""
    for timed, other in ((first, second), (second, first)):
        if isinstance(timed, Timed) and not other.changes:
            return Timed(timed.signal, product(timed.profile, other))
    (a, first), (b, second) = factored(first), factored(second)
    if a * b == 0:
        return ZERO
    factors = [factor for factor in (Number(a * b), first, second) if factor != ONE] or [ONE]
    return functools.reduce(lambda right, left: Applied(np.multiply, (left, right)), factors[::-1])


def total(terms: list[Datum]) -> Datum:
    """The sum of scalars."""
    numbers = sum(term.value for term in terms if isinstance(term, Number))
    others = [term for term in terms if not isinstance(term, Number)]
    summands = [*others, Number(numbers)] if numbers or not others else others
    return functools.reduce(lambda left, right: Applied(np.add, (left, right)), summands)


def without_masses(terms: list[Datum]) -> Datum:
    """The sum of the terms that are no Dirac masses."""
    return total([term for term in terms if not isinstance(term, Masses)])


def terms_of(datum: Datum) -> list[Datum]:
    """The terms that add up to the datum, with each signal taken outside the regions."""
    match datum:
        case Applied(np.add, operands):
            return [term for operand in operands for term in terms_of(operand)]
        case ByRegion(regions, values) if datum.changes and not datum.nonlinear:
            groups: dict[tuple[Signal | None, bool], list[list[Datum]]] = {}
            for index, value in enumerate(values):
                for term in terms_of(value):
                    signal = term.signal if isinstance(term, Timed) else None
                    profile = term.profile if isinstance(term, Timed) else term
                    group = groups.setdefault((signal, profile.changes), [[] for _ in values])
                    group[index].append(profile)
            spread = {key: ByRegion(regions, tuple(map(total, g))) for key, g in groups.items()}
            return [Timed(signal, part) if signal else part for (signal, _), part in spread.items()]
    return [datum]


def signal_apart(datum: Datum) -> tuple[Signal | None, Datum]:
    """The datum as a signal times the rest; with None for the signal if it has no such factor."""
    return (datum.signal, datum.profile) if isinstance(datum, Timed) else (None, datum)


def factored(datum: Datum) -> tuple[float, Datum]:
    """The datum as a number times the rest."""
    match datum:
        case Number(value):
            return value, ONE
        case Applied(np.multiply, (Number(value), rest)):
            return value, rest
    return 1.0, datum
