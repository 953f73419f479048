"""How far a finite element function lies from a reference."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx.analysis.exact import ExactSolution
from fracdolfinx.analysis.expansion import Expansion
from fracdolfinx.analysis.integration import Integrand, estimate_squares, integrate_squares
from fracdolfinx.analysis.sampling import Piecewise, Sample
from fracdolfinx.analysis.transfer import LocalCopy
from fracdolfinx.arrays import Floats, Mask
from fracdolfinx.data import Data, Points
from fracdolfinx.errors import InputError, real_number
from fracdolfinx.space.fields import Field

type Reference = ExactSolution | fem.Function | Data
type Evaluator = Callable[[Sample, Floats], tuple[Floats, Floats]]

# By dimension, the series' tail as a share of the error. The two are nearly orthogonal, so the
# error changes by about half the square of it.
_TAIL_GOAL = {1: 1e-3, 2: 1e-2, 3: 2e-2}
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
    """The L² and H¹ errors of u, to about four digits, which are the same on any number of ranks.

    Cells are cut into pieces wherever the reference has finer features than they.

    Args:
        u: A scalar function of any degree, on any cells.
        reference: An `ExactSolution`; a `Function` on any mesh of the domain, in any partition;
            or data such as `Problem` takes, whose gradient is then found by differences.
        t: The reference's time.
    """
    _require(u, (), "error_norms takes a scalar Function")
    if isinstance(reference, fem.Function) and _cells(reference) > _cells(u):
        _require(reference, (), "The reference must be a scalar Function")
        u, reference = reference, u
    function = Piecewise.of(u)

    def difference(target: Evaluator) -> Integrand:
        def fields(sample: Sample, steps: Floats) -> tuple[Floats, Floats]:
            (values, gradient), (exact, slope) = sample.of(function), target(sample, steps)
            return (values - exact)[None], gradient - slope

        return fields

    return _measure(u, reference, t, difference, with_values=True)


def gradient_error(gradient: fem.Function, reference: Reference, t: float = 0.0) -> float:
    """‖∇u − G‖ for a vector field G, such as a `recovered_gradient`. See `error_norms`."""
    gdim = gradient.function_space.mesh.geometry.dim
    _require(
        gradient, (gdim,), "gradient_error takes a vector Function, as recovered_gradient gives"
    )
    function = Piecewise.of(gradient)

    def difference(target: Evaluator) -> Integrand:
        def fields(sample: Sample, steps: Floats) -> tuple[Floats, Floats]:
            gap = function(sample.cells, sample.reference)[0] - target(sample, steps)[1]
            return gap, gap

        return fields

    return _measure(gradient, reference, t, difference, with_values=False).h1


def midpoint_error(u: fem.Function, reference: Reference, t: float = 0.0) -> float:
    """(Σ h |u′ − u_h′|²)^½ over the cells' midpoints, where a P1 slope has second order in 1D."""
    mesh = u.function_space.mesh
    _require(u, (), "midpoint_error takes a scalar Function")
    if mesh.topology.dim != 1 or u.ufl_element().degree != 1:
        raise InputError("Midpoint sampling is for P1 on intervals. Use recovered_gradient.")
    function = Piecewise.of(u)

    def size(target: Evaluator) -> Floats:
        def fields(sample: Sample, steps: Floats) -> tuple[Floats, Floats]:
            gap = sample.of(function)[1] - target(sample, steps)[1]
            return gap, gap

        return np.sqrt(estimate_squares(mesh, fields, 1))

    if isinstance(reference, ExactSolution):
        return float(size(_series(_fitted(reference, t, lambda f: size(f) * [np.inf, 1])))[1])
    return float(size(_evaluator(mesh, reference, t))[1])


def _measure(
    u: fem.Function,
    reference: Reference,
    t: float,
    difference: Callable[[Evaluator], Integrand],
    *,
    with_values: bool,
) -> Errors:
    mesh, degree = u.function_space.mesh, max(1, u.ufl_element().degree)
    counted = np.array([with_values, True])
    tail, peaks = (math.nan, math.nan), None
    if isinstance(reference, ExactSolution):

        def size(target: Evaluator) -> Floats:
            squares = estimate_squares(mesh, difference(target), 2 * degree)
            return np.where(counted, np.sqrt(squares), np.inf)

        if reference.problem.mesh.topology.dim != mesh.topology.dim:
            raise InputError("The function and the exact solution differ in dimension.")
        series = _fitted(reference, t, size)
        target, tail, peaks = _series(series), series.tail, _near(reference)
    else:
        target = _evaluator(mesh, reference, t)
    finite = 1 if tail[1] == math.inf else 2
    if finite == 1 and not with_values:
        return Errors(math.inf, math.inf)
    integrand, on_mesh = difference(target), isinstance(reference, fem.Function)
    squares, unresolved = integrate_squares(
        mesh,
        lambda sample, steps: integrand(sample, steps)[:finite],
        degree + 1,
        _rounding(u)[:finite] if with_values else _rounding(u)[[0, 0]] * 1e6,
        budget=1e6 if on_mesh else 2e7,
        peaks=peaks,
    )
    errors = Errors(*[*np.sqrt(squares).tolist(), math.inf][:2], *tail)
    doubt = np.array(tail) > _TAIL_LIMIT * np.array([errors.l2, errors.h1])
    # The kinks of a function on another mesh never resolve, but their errors cancel.
    if (doubt & counted).any() or (unresolved.max() > _UNRESOLVED_LIMIT and not on_mesh):
        warnings.warn(
            f"The error at t = {t:g} on {_cells(u):,} cells may be off by more than 1%: the "
            "reference has a layer or a singularity too fine to resolve. Take a later time.",
            stacklevel=3,
        )
    return errors


def _fitted(exact: ExactSolution, t: float, size: Callable[[Evaluator], Floats]) -> Expansion:
    """The series, with a tail well below the error whose `size` it is to measure."""
    share, series = _TAIL_GOAL[exact.problem.mesh.topology.dim], exact._sum(t)
    while True:
        goal, before = share * size(_series(series)), series
        goal[1] = goal[1] if series.h1_seminorm < math.inf else math.inf
        while exact._refine(series, goal):
            series = exact._sum(t)
        # The old tail may have passed for the error.
        if series is before or (np.array(before.tail) <= goal / share).all():
            return series


def _series(series: Expansion) -> Evaluator:
    return lambda sample, _: series.with_gradient(sample.x)


def _near(exact: ExactSolution) -> Callable[[Floats], Mask] | None:
    """Marks the pieces that could hide the whole peak of a Dirac mass between their points."""
    from scipy.spatial import KDTree

    if not len(exact._peaks):
        return None
    tree, finest = KDTree(exact._peaks), min(axis.widths.min() for axis in exact._axes)

    def near(x: Floats) -> Mask:
        centres = x.mean(axis=2, keepdims=True)
        radii = np.linalg.norm(x - centres, axis=0).max(axis=1)
        return (radii > 4 * finest) & (tree.query(centres[..., 0].T)[0] < 1.1 * radii)

    return near


def _evaluator(mesh: Mesh, reference: Data, t: float) -> Evaluator:
    if isinstance(reference, fem.Function):
        _require(reference, (), "The reference must be a scalar Function")
        other = reference.function_space.mesh
        if other is mesh:
            function = Piecewise.of(reference)
            return lambda sample, _: sample.of(function)
        if (other.geometry.dim, other.topology.dim) != (mesh.geometry.dim, mesh.topology.dim):
            raise InputError("The two functions' meshes differ in dimension.")
        copy = LocalCopy(reference, mesh.geometry.x[:, : mesh.geometry.dim])
        return lambda sample, _: copy(sample.x)
    if isinstance(reference, Points):
        raise InputError("Dirac masses have no L² norm. Compare with ExactSolution(problem).")
    field, t = Field(mesh, reference, "reference"), real_number("t", t)

    def differences(sample: Sample, steps: Floats) -> tuple[Floats, Floats]:
        cells, points = sample.cells, sample.reference

        def values(points: Floats) -> Floats:
            found = field(cells, points, t)
            field.check_finite(found, cells, points, t)
            return found

        slopes = [
            (values(points + shift) - values(points - shift)) / (2 * steps)
            for shift in np.eye(points.shape[-1])[:, None] * steps[:, None]
        ]
        return values(points), sample.gradient(np.array(slopes))

    return differences


def _rounding(u: fem.Function) -> Floats:
    """The squares of the errors that rounding alone would give, in values and in differences."""
    mesh, function = u.function_space.mesh, Piecewise.of(u)

    def fields(sample: Sample, _: Floats) -> tuple[Floats, Floats]:
        values = function(sample.cells, sample.reference)[0]
        return 1e-12 * values, 1e-10 * values * np.abs(sample.inverse).max(axis=(0, 1))

    return estimate_squares(mesh, fields, 1)


def _cells(u: fem.Function) -> int:
    topology = u.function_space.mesh.topology
    return topology.index_map(topology.dim).size_global


def _require(u: fem.Function, shape: tuple[int, ...], message: str) -> None:
    if not isinstance(u, fem.Function) or u.ufl_shape != shape:
        raise InputError(f"{message}, not {u!r:.60}.")
