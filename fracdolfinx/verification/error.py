"""How far a finite element function lies from a reference."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.verification.evaluators import Evaluator, Reference, Values, evaluator
from fracdolfinx.verification.integration import Integrand, estimate_squares, integrate_squares
from fracdolfinx.verification.sampling import Piecewise, Sample

# Past these shares of an error, a series' tail or what quadrature left unresolved may change it.
_TAIL_LIMIT = 0.1
_UNRESOLVED_LIMIT = 0.05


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
    three digits or more, and comes with a warning if it may lack two.

    Args:
        u: A scalar function of any degree, on any cells.
        reference: An `ExactSolution`; a `Function` on any mesh of the domain, in any partition;
            or data such as `Problem` takes, whose gradient is then found by differences.
        t: The reference's time.
    """
    _require(u, 0, "error_norms takes a scalar Function")
    if isinstance(reference, fem.Function) and _richness(reference) > _richness(u):
        _require(reference, 0, "The reference must be a scalar Function")
        u, reference = reference, u
    mesh, function = u.function_space.mesh, Piecewise.of(u)

    def difference(target: Values, count: int = 2) -> Integrand:
        def fields(sample: Sample, steps: Floats) -> list[Floats]:
            (values, gradient), (exact, slope) = sample.of(function), target(sample, steps)
            return [(values - exact)[None], gradient - slope][:count]

        return fields

    def rough(target: Values) -> Floats:
        return np.sqrt(estimate_squares(mesh, difference(target), 2 * _degree(u)))

    target = evaluator(mesh, reference, t, rough)
    count = 1 if target.tail[1] == math.inf else 2
    integrand, floors = difference(target.values, count), _rounding(u)[:count]
    errors = _norms(u, reference, t, target, integrand, floors, target.tail[:count])
    if count == 1:
        return Errors(errors[0], math.inf, target.tail[0])
    return Errors(errors[0], errors[1], *target.tail)


def gradient_error(gradient: fem.Function, reference: Reference, t: float = 0.0) -> float:
    """‖∇u − G‖ for a vector field G, such as a `recovered_gradient`. See `error_norms`."""
    _require(gradient, 1, "gradient_error takes a vector Function, as from recovered_gradient")
    function = Piecewise.of(gradient)
    target, integrand = _gradient_difference(
        gradient, reference, t, lambda sample: function(sample.cells, sample.reference)[0], 3
    )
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
    _, integrand = _gradient_difference(u, reference, t, lambda at: at.of(function)[1], 1)
    return math.sqrt(estimate_squares(mesh, integrand, 1)[0])


def _gradient_difference(
    u: fem.Function, reference: Reference, t: float, field: Callable[[Sample], Floats], degree: int
) -> tuple[Evaluator, Integrand]:
    """The reference, and `field` less its gradient. A rule of `degree` gives the size of that."""
    mesh = u.function_space.mesh

    def difference(target: Values) -> Integrand:
        return lambda sample, steps: [field(sample) - target(sample, steps)[1]]

    def rough(target: Values) -> Floats:
        square = estimate_squares(mesh, difference(target), degree)[0]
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
    # The kinks of a function on another mesh never resolve, but their errors cancel.
    kinked = isinstance(reference, fem.Function)
    squares, unresolved = integrate_squares(
        u.function_space.mesh,
        integrand,
        max(_degree(u), _degree(reference)) if kinked else _degree(u) + 1,
        floors,
        budget=1e6 if kinked else math.inf,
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


def _rounding(u: fem.Function) -> Floats:
    """The squares of the errors that rounding alone would give, in values and in differences."""
    function = Piecewise.of(u)

    def fields(sample: Sample, _: Floats) -> tuple[Floats, Floats]:
        values = function(sample.cells, sample.reference)[0]
        return 1e-12 * values, 1e-10 * values * np.abs(sample.inverse).max(axis=(0, 1))

    return estimate_squares(u.function_space.mesh, fields, 2 * (_degree(u) > 1))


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
