"""References of each kind, as their values and gradients at points in a mesh's cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx.problem.data import Data, Points
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import InputError, real_number
from fracdolfinx.verification.series.exact import ExactSolution
from fracdolfinx.verification.series.expansion import Expansion
from fracdolfinx.verification.transfer import LocalCopy, Piecewise

type Reference = ExactSolution | fem.Function | Data
type Values = Callable[[Samples, Floats], tuple[Floats, Floats]]
"""Takes points and their steps for differences; returns u (c, n, q) and ∇u (gdim, c, n, q)."""

# By dimension, the series' tail as a share of the error. The two are nearly orthogonal, so the
# error changes by about half the square of it.
_TAIL_GOAL = {1: 1e-3, 2: 1e-2, 3: 2e-2}


@dataclass(frozen=True)
class Evaluator:
    """A reference, ready to be integrated.

    Attributes:
        tail: Its own error in L² and H¹, if known. The second is infinite if u is not in H¹.
        series: The reference itself, if it is one.
        peaks: Marks the pieces that could hide the peak of a Dirac mass between their points.
    """

    values: Values
    tail: tuple[float, float] = (math.nan, math.nan)
    series: Expansion | None = None
    peaks: Callable[[Floats], Mask] | None = None


def evaluator(
    mesh: Mesh, reference: Reference, t: float, rough_errors: Callable[[Values], Floats]
) -> Evaluator:
    """The reference at time t. A series gets a tail well below the `rough_errors` in L² and H¹."""
    if isinstance(reference, ExactSolution):
        _check_dimension(mesh, reference.problem.mesh)
        series = _fitted(reference, t, rough_errors)
        return Evaluator(_of_series(series), series.tail, series, _near_peaks(reference))
    if isinstance(reference, fem.Function):
        return Evaluator(function_values(mesh, [reference]))
    if isinstance(reference, Points):
        raise InputError("Dirac masses have no L² norm. Compare with ExactSolution(problem).")
    return Evaluator(_of_field(Field(mesh, reference, "reference"), real_number("t", t)))


def _fitted(exact: ExactSolution, t: float, rough_errors: Callable[[Values], Floats]) -> Expansion:
    share, series = _TAIL_GOAL[exact.problem.mesh.topology.dim], exact.partial_sum(t)
    own_norms = rough_errors(lambda *_: (np.zeros((1, 1, 1)), np.zeros((1, 1, 1, 1))))
    while True:
        # The rough rule may miss a layer, but the triangle inequality does not.
        norms = np.array([series.l2_norm, series.h1_seminorm])
        least = np.abs(np.nan_to_num(own_norms, posinf=0) - norms)
        errors, before = np.maximum(rough_errors(_of_series(series)), least), series
        while exact.refine(series, share * errors):
            series = exact.partial_sum(t)
        # Otherwise the old tail may have passed for the error.
        if series is before or (np.array(before.tail) <= errors).all():
            return series


def _of_series(series: Expansion) -> Values:
    def values(at: Samples, _: Floats) -> tuple[Floats, Floats]:
        u, gradient = series.with_gradient(at.x)
        return u[None], gradient[:, None]

    return values


def _near_peaks(exact: ExactSolution) -> Callable[[Floats], Mask] | None:
    from scipy.spatial import KDTree

    if not len(exact.peaks):
        return None
    tree, finest = KDTree(exact.peaks), min(axis.widths.min() for axis in exact.axes)

    def near(x: Floats) -> Mask:
        x = x[: tree.m]
        centres = x.mean(axis=2, keepdims=True)
        radii = np.linalg.norm(x - centres, axis=0).max(axis=1)
        return (radii > 4 * finest) & (tree.query(centres[..., 0].T)[0] < 1.1 * radii)

    return near


def function_values(mesh: Mesh, functions: Sequence[fem.Function]) -> Values:
    """Scalar functions in one space, on any mesh, as one component each. Collective."""
    if shape := functions[0].ufl_shape:
        raise InputError(f"The reference has shape {shape}; give a scalar Function.")
    if (own := functions[0].function_space.mesh) is mesh:
        piecewise = Piecewise.of(*functions)
        return lambda at, _: piecewise(at)
    _check_dimension(mesh, own)
    copy = LocalCopy(functions, mesh.geometry.x)
    return lambda at, _: copy(at.x)


def _of_field(field: Field, t: float) -> Values:
    def central_differences(at: Samples, steps: Floats) -> tuple[Floats, Floats]:
        def values(points: Floats) -> Floats:
            found = field(at.cells, points, t)
            field.check_finite(found, at.cells, points, t)
            return found[None]

        shifts = np.eye(at.points.shape[-1])[:, None] * steps[:, None]
        slopes = [(values(at.points + s) - values(at.points - s)) / (2 * steps) for s in shifts]
        return values(at.points), at.gradient(np.array(slopes))

    return central_differences


def _check_dimension(mesh: Mesh, other: Mesh) -> None:
    if (other.geometry.dim, other.topology.dim) != (mesh.geometry.dim, mesh.topology.dim):
        raise InputError(
            f"The function lives in {mesh.geometry.dim}D and the reference in "
            f"{other.geometry.dim}D. Compare functions on the same domain."
        )
