"""The kinds of data that a problem takes, beyond numbers, callables and DOLFINx's own objects."""

import inspect
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_POINTS

type Data = Any
"""A number, a callable of x or of (x, t), UFL, or a dict of those by region; see `Problem`."""


class Points:
    """Dirac masses Σ wᵢ δ(x − xᵢ), as initial data or as a source.

    Args:
        points: One row of coordinates for each mass, the same on every rank.
        weights: The masses wᵢ; 1 each if left out.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None) -> None:
        try:
            self.points = np.atleast_2d(np.array(points, dtype=float))
            given = np.ones(len(self.points)) if weights is None else weights
            self.weights = np.atleast_1d(np.array(given, dtype=float))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                "Points and weights must be numbers, as in points [[0.5, 0.5]] and weights [1]."
            ) from None
        if self.points.ndim != 2 or not self.points.size or len(self.points) > MAX_POINTS:
            raise InputError(f"Give 1 to {MAX_POINTS:,} points, one a row, as in [[0.5, 0.5]].")
        if self.weights.shape != (len(self.points),):
            raise InputError(
                f"There are {len(self.points)} points but {self.weights.size} weights. "
                "Give one row of coordinates and one weight for each point."
            )
        if not (np.isfinite(self.points).all() and np.isfinite(self.weights).all()):
            raise InputError("Points and weights must be finite; remove the NaN or infinity.")

    def __repr__(self) -> str:
        return f"Points({self.points.tolist()}, {self.weights.tolist()})"


@dataclass(frozen=True)
class Separable:
    """A source or boundary value g(t) f(x), which Krylov and Spectral treat exactly in time.

    Args:
        amplitude: g, a function of an array of times.
        profile: f, any data that do not depend on time, `Points` included.
        breaks: The times at which g jumps or has a kink. A `Signal` or `Table` knows its own.
    """

    amplitude: Callable[[Floats], ArrayLike]
    profile: Data
    breaks: ArrayLike = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.amplitude) or is_ufl(self.amplitude) or depends_on_time(self.profile):
            raise InputError(
                "Separable takes a function of t, then data that do not depend on t, "
                "as in Separable(np.sin, lambda x: x[0])."
            )

    @cached_property
    def signal(self) -> Signal:
        if isinstance(self.amplitude, Signal) and not np.size(self.breaks):
            return self.amplitude
        return Signal(self.amplitude, breaks=self.breaks)


@dataclass(frozen=True)
class Nonlinear:
    """A source, boundary flux or diffusivity f(u, x, t) that depends on the solution.

    Args:
        function: Takes u, x and t as UFL objects and returns UFL, as in
            `lambda u, x, t: u - u**3`. Its Jacobian is derived from that.
    """

    function: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or is_ufl(self.function):
            raise InputError("Nonlinear takes a function, such as lambda u, x, t: u - u**3.")


class Time(fem.Constant):
    """The time t, for use in UFL data.

    Args:
        domain: A DOLFINx `Mesh` or `MeshData`.
    """

    instances: ClassVar[weakref.WeakValueDictionary[int, "Time"]] = weakref.WeakValueDictionary()

    def __init__(self, domain: Mesh) -> None:
        super().__init__(getattr(domain, "mesh", domain), np.float64(0))
        self.instances[id(self)] = self

    def value_at(self, t: float) -> float:
        return t


class SignalValue(Time):
    """A signal g(t) in UFL, which could not express a table or most functions itself."""

    def __init__(self, domain: Mesh, signal: Signal) -> None:
        super().__init__(domain)
        self._signal = signal

    def value_at(self, t: float) -> float:
        return float(self._signal(np.array([t]))[0])


@contextmanager
def time_set(clocks: list[Time], t: float) -> Iterator[None]:
    """Let compiled forms see the time t in this block. Outside it they see 0."""
    try:
        for clock in clocks:
            clock.value = np.float64(clock.value_at(t))
        yield
    finally:
        for clock in clocks:
            clock.value = np.float64(0)


_results: weakref.WeakValueDictionary[int, fem.Function] = weakref.WeakValueDictionary()


def mark_as_result(u: fem.Function) -> None:
    """Remember that this function is a solution at a positive time."""
    _results[id(u)] = u


def is_result(data: Data) -> bool:
    return id(data) in _results


def is_ufl(data: Data) -> bool:
    """Whether the data are UFL, which `Constant`s and `Function`s are too."""
    return isinstance(data, ufl.core.expr.Expr)


def summands(data: Data) -> list[Data]:
    """The terms of a sum that is given as a list, or the one term."""
    if isinstance(data, list | tuple):
        return [term for part in data for term in summands(part)]
    return [data]


def leaves(data: Data) -> Iterator[Data]:
    """The single values inside sums, matrices and regions."""
    if isinstance(data, Mapping | list | tuple):
        for part in data.values() if isinstance(data, Mapping) else data:
            yield from leaves(part)
    else:
        yield data


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether a callable is f(x, t) and not f(x). Arguments with defaults do not count."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(p.default is p.empty for p in positional) >= 2


def depends_on_time(data: Data) -> bool:
    """Whether any part of the data changes with t."""

    def changes(leaf: Data) -> bool:
        if is_ufl(leaf):
            terminals = ufl.corealg.traversal.traverse_unique_terminals(leaf)
            return any(isinstance(terminal, Time) for terminal in terminals)
        return isinstance(leaf, Separable | Nonlinear | Signal) or (
            callable(leaf) and takes_time(leaf)
        )

    return any(changes(leaf) for leaf in leaves(data))


def scaled(data: Data, factor: float) -> Data:
    """The data times a number, in the same form."""
    if isinstance(data, Mapping):
        return {region: scaled(part, factor) for region, part in data.items()}
    if isinstance(data, list | tuple):
        return [scaled(part, factor) for part in data]
    if is_ufl(data):
        return factor * data
    if callable(data) and takes_time(data):
        return lambda x, t: factor * np.asarray(data(x, t))
    return (lambda x: factor * np.asarray(data(x))) if callable(data) else factor * data


def is_zero(data: Data) -> bool:
    """Whether the data are the number 0 throughout."""
    return all(isinstance(leaf, int | float | np.number) and leaf == 0 for leaf in leaves(data))
