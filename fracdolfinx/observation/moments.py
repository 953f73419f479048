"""How far a substance has spread."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cells import bounds
from fracdolfinx.mesh.geometry.coordinates import coordinates_of, measure_weight
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_form


def mean_squared_displacement(fields: Iterable[fem.Function]) -> Floats:
    """∫|x − x̄|² u / ∫u about the centre of mass x̄, for each function of one space. Collective.

    In cylindrical and spherical coordinates x̄ lies on the axis. It is NaN where ∫u = 0.

    Args:
        fields: Such as a `Solution`.
    """
    values, rows = [], None
    for u in fields:
        if u.ufl_shape:
            raise InputError("Give the fields of one species, as solution.species[name] has them.")
        rows = _moment_rows(u.function_space) if rows is None else rows
        amount, *moments, square = total(u.function_space.mesh.comm, rows @ u.x.array)
        values.append(square / amount - np.sum((moments / amount) ** 2) if amount else np.nan)
    return np.array(values)


def _moment_rows(space: fem.FunctionSpace) -> Floats:
    """This rank's share of the rows that give ∫u, each ∫xᵢu that moves x̄, and ∫|x|²u."""
    mesh, coordinates = space.mesh, coordinates_of(space)
    dim, radii = mesh.geometry.dim, int(coordinates != "cartesian")
    # Measured from the mesh's middle, map coordinates lose no digits in the difference.
    middle = np.mean(bounds(mesh), axis=0)[:dim] * (np.arange(dim) >= radii)
    position = ufl.SpatialCoordinate(mesh)
    x, factors = position - fem.Constant(mesh, middle), fem.Constant(mesh, np.zeros(dim + 2))
    moments = ufl.as_vector([1, *x, ufl.dot(x, x)])
    weight = ufl.dot(factors, moments) * measure_weight(coordinates, position[0])
    form, rows = compile_form(mesh.comm, weight * ufl.TestFunction(space) * ufl.dx), []
    for choice in np.delete(np.eye(dim + 2), range(1, 1 + radii), axis=0):
        factors.value = choice
        rows.append(fem.assemble_vector(form).array.copy())
    return np.array(rows)
