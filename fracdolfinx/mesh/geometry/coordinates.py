"""Cartesian, cylindrical and spherical coordinates, which differ in the measure of integrals."""

import math
import weakref
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cells import bounds
from fracdolfinx.support.errors import InputError

# The weight in the measure is factor·x^power.
COORDINATES = {
    "cartesian": (1.0, 0),
    "cylindrical": (2 * math.pi, 1),
    "spherical": (4 * math.pi, 2),
}

_of_spaces: dict[int, str] = {}


def measure_weight(coordinates: str, radius: Any) -> Any:
    """1, 2πx or 4πx², for the first coordinate x as a NumPy array or in UFL."""
    factor, power = COORDINATES[coordinates]
    return factor * radius**power if power else 1


def check_coordinates(mesh: Mesh, coordinates: str) -> None:
    """Refuse a mesh that cannot lie in these coordinates. Collective."""
    if not (power := COORDINATES[coordinates][1]):
        return
    if mesh.geometry.dim + power > 3:
        meshes = "an interval" if power == 2 else "an interval or a 2D mesh, whose y is the axis"
        raise InputError(
            f"A {mesh.geometry.dim}D mesh cannot have {coordinates} coordinates. Use {meshes}; x "
            "is the radius."
        )
    low, high = bounds(mesh)
    if low[0] < -1e-12 * abs(high[0]):
        raise InputError(
            f"In {coordinates} coordinates x is the radius, but the mesh reaches the negative "
            f"radius x = {low[0]:g}. Let it start at x = 0 or beyond."
        )


def set_coordinates(space: fem.FunctionSpace, coordinates: str) -> None:
    """Let the norms of the functions in this space carry the measure of these coordinates."""
    _of_spaces[id(space)] = coordinates
    weakref.finalize(space, _of_spaces.pop, id(space), None)


def coordinates_of(space: fem.FunctionSpace) -> str:
    """The coordinates of the problem that the space was made for; else Cartesian."""
    return _of_spaces.get(id(space), "cartesian")
