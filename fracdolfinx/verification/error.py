"""How far a finite element function lies from a reference."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.geometry.cells import is_simplicial
from fracdolfinx.mesh.geometry.coordinates import coordinates_of
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.quadrature.squares import Integrand, estimate_squares, integrate_squares
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.verification.evaluators import (
    Evaluator,
    Reference,
    Values,
    evaluator,
    function_values,
)
from fracdolfinx.verification.series.hermite import hermite_squares
from fracdolfinx.verification.transfer import Piecewise

# Past these shares of an error, a series' tail or what quadrature left unresolved may change it.
_TAIL_LIMIT = 0.1
_UNRESOLVED_LIMIT = 0.05
# So many cells tell the size of an error; and past so many, a series is taken at the vertices.
_SOME_CELLS, _MANY_CELLS = 50_000, 400_000
# The kinks of a function on another mesh never resolve, but their errors cancel.
_POINTS_FOR_KINKS = 1e6


@dataclass(frozen=True)
class Errors:
    """The error of a function.

    Attributes:
        l2: ‖u − u_h‖.
        h1: ‖∇(u − u_h)‖. Infinite where an `ExactSolution` is not in H¹.
        l2_reference: An estimate of the reference's own error in L²; NaN if it has none.
        h1_reference: The same in H¹.
    """

    l2: float
    h1: float
    l2_reference: float = math.nan
    h1_reference: float = math.nan


def error_norms(u: fem.Function, reference: Reference, t: float = 0.0) -> Errors:
    """The L² and H¹ errors of u, with the same digits on any number of ranks. Collective.

    Cells are cut into pieces wherever the reference has finer features than they. The result has
    three digits or more, and comes with a warning if it may lack two. The norms carry the measure
    of the coordinates in which u was solved for.

    Args:
        u: A scalar function of any degree, on any cells.
        reference: An `ExactSolution`; a `Function` on any mesh of the domain, in any partition;
            or data such as `Problem` takes, whose gradient is then found by differences.
        t: The reference's time.
    """
    _require(u, 0, "error_norms takes a scalar Function, such as one of solution.species[name]")
    if isinstance(reference, fem.Function):
        _require(reference, 0, "The reference must be a scalar Function")
        return Errors(*distances([u], [reference])[0].tolist())
    mesh, function = u.function_space.mesh, Piecewise.of(u)

    def rough(target: Values) -> Floats:
        return np.sqrt(_estimate(u, _difference(function, target), 2 * _degree(u), 2))

    target = evaluator(mesh, reference, t, rough)
    count = 1 if target.tail[1] == math.inf else 2
    integrand, floors = _difference(function, target.values, count), _rounding(u)[:count]
    errors = _norms(u, reference, t, target, integrand, floors, target.tail[:count])
    if count == 1:
        return Errors(errors[0], math.inf, target.tail[0])
    return Errors(errors[0], errors[1], *target.tail)


def distances(
    first: Sequence[fem.Function], second: Sequence[fem.Function], *, roughly: bool = False
) -> Floats:
    """For each pair of functions from two spaces, their distance in L² and H¹. Collective.

    The points of one mesh are found in the other only once for all pairs.

    Args:
        roughly: Spare subdivision and a rule of high degree, where one digit is enough.
    """
    if _richness(second[0]) > _richness(first[0]):
        first, second = second, first
    mesh, count = first[0].function_space.mesh, 2 * len(first)
    integrand = _difference(Piecewise.of(*first), function_values(mesh, second), count)
    degree, coordinates = (
        max(map(_degree, (first[0], second[0]))),
        _coordinates(first[0], second[0]),
    )
    if roughly:
        squares = estimate_squares(mesh, integrand, degree + 1, count, coordinates)
    else:
        floors = _rounding(*first)
        squares, _ = integrate_squares(
            mesh, integrand, degree, floors, coordinates, budget=_POINTS_FOR_KINKS
        )
    return np.sqrt(np.abs(squares)).reshape(2, -1).T


def _difference(function: Piecewise, target: Values, count: int = 2) -> Integrand:
    """The first `count` of: the error of each component, and then the error of its gradient."""

    def fields(at: Samples, steps: Floats) -> list[Floats]:
        (values, gradient), (exact, slope) = function(at), target(at, steps)
        return [*(values - exact)[:, None], *(gradient - slope).swapaxes(0, 1)][:count]

    return fields


def gradient_error(gradient: fem.Function, reference: Reference, t: float = 0.0) -> float:
    """‖∇u − G‖ for a vector field G, such as a `recovered_gradient`. See `error_norms`."""
    _require(gradient, 1, "gradient_error takes a vector Function, as from recovered_gradient")
    function = Piecewise.of(gradient)
    target, integrand = _gradient_difference(gradient, reference, t, lambda at: function(at)[0], 3)
    if target.tail[1] == math.inf:
        return math.inf
    floors = 1e8 * _rounding(gradient)[:1]
    return _norms(gradient, reference, t, target, integrand, floors, target.tail[1:])[0]


def midpoint_error(u: fem.Function, reference: Reference, t: float = 0.0) -> float:
    """(Σ h |u′ − u_h′|²)^½ at the cells' midpoints, where a P1 slope has second order in 1D."""
    _require(u, 0, "midpoint_error takes a scalar Function")
    mesh, function = u.function_space.mesh, Piecewise.of(u)
    if mesh.topology.dim != 1 or u.ufl_element().degree != 1:
        raise InputError("Midpoint sampling is for P1 on intervals. Use recovered_gradient.")
    _, integrand = _gradient_difference(u, reference, t, lambda at: function(at)[1][:, 0], 1)
    return math.sqrt(estimate_squares(mesh, integrand, 1, 1, _coordinates(u))[0])


def _gradient_difference(
    u: fem.Function, reference: Reference, t: float, field: Callable[[Samples], Floats], degree: int
) -> tuple[Evaluator, Integrand]:
    """The reference, and `field` less its gradient. A rule of `degree` gives the size of that."""
    mesh = u.function_space.mesh

    def difference(target: Values) -> Integrand:
        return lambda at, steps: [field(at) - target(at, steps)[1][:, 0]]

    def rough(target: Values) -> Floats:
        square = _estimate(u, difference(target), degree, 1)[0]
        return np.array([math.inf, math.sqrt(abs(square))])

    target = evaluator(mesh, reference, t, rough)
    return target, difference(target.values)


def _norms(
    u: fem.Function,
    reference: Reference,
    t: float,
    target: Evaluator,
    integrand: Integrand,
    floors: Floats,
    tails: tuple[float, ...],
) -> list[float]:
    mesh, kinked, known = u.function_space.mesh, isinstance(reference, fem.Function), None
    is_p1 = is_simplicial(mesh) and u.ufl_element().degree == 1 and mesh.topology.dim > 1
    is_smooth = len(floors) == 2 and not target.peaks
    if target.series and is_smooth and is_p1 and _richness(u)[0] >= _MANY_CELLS:
        known = hermite_squares(u, target.series)
    squares, unresolved = integrate_squares(
        mesh,
        integrand,
        max(_degree(u), _degree(reference)) if kinked else _degree(u) + 1,
        floors,
        _coordinates(u),
        budget=_POINTS_FOR_KINKS if kinked else math.inf,
        known=known,
        peaks=target.peaks,
    )
    long_tail = np.square(tails) > _TAIL_LIMIT**2 * squares + 1e4 * floors
    if long_tail.any() or (unresolved.max() > _UNRESOLVED_LIMIT and not kinked):
        warnings.warn(
            f"The error at t = {t:g} on {_richness(u)[0]:,} cells may be off by more than 1%: the "
            "reference has a jump, a layer or a pole too fine to resolve. Take a later time.",
            stacklevel=3,
        )
    return np.sqrt(squares).tolist()


def _rounding(*functions: fem.Function) -> Floats:
    """The squares of the errors that rounding alone would give, in values and in differences."""
    function, u = Piecewise.of(*functions), functions[0]

    def fields(at: Samples, _: Floats) -> list[Floats]:
        values = function(at)[0].reshape(len(functions), -1, *at.shape)
        return [*(1e-12 * values), *(1e-10 * values * np.abs(at.inverse).max(axis=(0, 1)))]

    return _estimate(u, fields, 2 * (_degree(u) > 1), 2 * len(functions))


def _estimate(u: fem.Function, integrand: Integrand, degree: int, count: int) -> Floats:
    mesh = u.function_space.mesh
    return estimate_squares(mesh, integrand, degree, count, _coordinates(u), most=_SOME_CELLS)


def _coordinates(*functions: fem.Function) -> str:
    """Those of the problem that one of the functions solves."""
    known = {coordinates_of(u.function_space) for u in functions} - {"cartesian"}
    return min(known, default="cartesian")


def _degree(u: fem.Function) -> int:
    return max(1, u.ufl_element().degree)


def _richness(u: fem.Function) -> tuple[int, int]:
    topology = u.function_space.mesh.topology
    return topology.index_map(topology.dim).size_global, _degree(u)


def _require(u: fem.Function, rank: int, message: str) -> None:
    if (
        not isinstance(u, fem.Function)
        or u.ufl_shape != (u.function_space.mesh.geometry.dim,) * rank
    ):
        raise InputError(f"{message}, not {u!r:.60}.")
