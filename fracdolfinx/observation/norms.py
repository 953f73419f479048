"""True integrals of a finite element function, summed over ranks.

Those of a solution in cylindrical or spherical coordinates carry that measure.
"""

import math
import weakref
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.coordinates import coordinates_of, measure_weight
from fracdolfinx.support.jit import compile_form

type Integrand = Callable[[fem.Function], ufl.core.expr.Expr]

# Looking a form up in the disk cache costs more than assembling it on a small mesh.
_compiled: dict[int, tuple[fem.Function, dict[Integrand, fem.Form]]] = {}


def l2_norm(u: fem.Function) -> float:
    """‖u‖ = (∫ u² dx)^½."""
    return math.sqrt(_integrate(u, _square))


def h1_seminorm(u: fem.Function) -> float:
    """‖∇u‖ = (∫ |∇u|² dx)^½."""
    return math.sqrt(_integrate(u, _gradient_square))


def integral(u: fem.Function) -> float:
    """∫ u dx, summed over the species if there are several."""
    return _integrate(u, _sum)


def _sum(u: fem.Function) -> ufl.core.expr.Expr:
    return sum(u[index] for index in np.ndindex(u.ufl_shape)) if u.ufl_shape else u


def _square(u: fem.Function) -> ufl.core.expr.Expr:
    return ufl.inner(u, u)


def _gradient_square(u: fem.Function) -> ufl.core.expr.Expr:
    return _square(ufl.grad(u))


def _integrate(u: fem.Function, integrand: Integrand) -> float:
    space, comm = u.function_space, u.function_space.mesh.comm
    if id(space) not in _compiled:
        # On a clone, so that the entry does not keep the space alive and goes when it does.
        _compiled[id(space)] = fem.Function(space.clone()), {}
        weakref.finalize(space, _compiled.pop, id(space))
    argument, forms = _compiled[id(space)]
    if integrand not in forms:
        weight = measure_weight(coordinates_of(space), ufl.SpatialCoordinate(space.mesh)[0])
        forms[integrand] = compile_form(comm, integrand(argument) * weight * ufl.dx)
    argument.x.array[:] = u.x.array
    argument.x.scatter_forward()
    return float(total(comm, fem.assemble_scalar(forms[integrand])))
