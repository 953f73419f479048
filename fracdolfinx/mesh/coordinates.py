"""Cartesian, cylindrical and spherical coordinates, which differ in the measure of integrals."""

import math
import weakref
from typing import Any

from dolfinx import fem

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


def set_coordinates(space: fem.FunctionSpace, coordinates: str) -> None:
    """Let the norms of the functions in this space carry the measure of these coordinates."""
    _of_spaces[id(space)] = coordinates
    weakref.finalize(space, _of_spaces.pop, id(space), None)


def coordinates_of(space: fem.FunctionSpace) -> str:
    """The coordinates of the problem that the space was made for; else Cartesian."""
    return _of_spaces.get(id(space), "cartesian")
