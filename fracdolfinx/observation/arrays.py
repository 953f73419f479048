"""Fields as NumPy arrays, along a line or on a regular grid, alike on every rank."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry import cells as mesh_cells
from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.location import locate
from fracdolfinx.observation.functionals import is_scalar_lagrange
from fracdolfinx.space.assembly.spaces import species_of
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, whole_number
from fracdolfinx.support.limits import MAX_SAMPLES


class FieldValues(dict[str, Floats]):
    """What `profile` returns, and `grid`: a dict of the columns t, x, … and u, as pandas takes it.

    Attributes:
        times: The times.
        coordinates: For a grid, the positions along each axis, by its name. For a profile, each
            coordinate of the points, and their `distance` from the start.
        u: The values, by time and point, or by time, x, y and z. With species there is a last axis
            for those, and each has a column in place of u.
    """

    def __init__(
        self,
        times: Floats,
        coordinates: dict[str, Floats],
        points: Sequence[Floats],
        values: dict[str, Floats],
    ) -> None:
        self.times, self.coordinates = times, coordinates
        self.u = values["u"] if "u" in values else np.stack(list(values.values()), axis=-1)
        columns = (np.tile(column.ravel(), len(times)) for column in points)
        super().__init__(
            {"t": np.repeat(times, points[0].size)}
            | dict(zip(coordinates, columns, strict=True))
            | {name: each.ravel() for name, each in values.items()}
        )


def profile(
    fields: Sequence[fem.Function],
    times: Floats,
    start: ArrayLike | None,
    end: ArrayLike | None,
    count: int,
) -> FieldValues:
    """The fields at `count` evenly spaced points from `start` to `end`. Collective."""
    low, high = _extent(fields).T
    middle, size = (low + high) / 2, (len(low),)
    first = np.append(low[0], middle[1:]) if start is None else _numbers("start", start, size)
    last = np.append(high[0], middle[1:]) if end is None else _numbers("end", end, size)
    points = np.linspace(first, last, whole_number("count", count, 2, MAX_SAMPLES))
    coordinates = dict(zip("xyz", points.T, strict=False))
    coordinates["distance"] = np.linspace(0, np.linalg.norm(last - first), len(points))
    return FieldValues(times, coordinates, [*coordinates.values()], _values_at(fields, points))


def grid(
    fields: Sequence[fem.Function],
    times: Floats,
    count: int | Sequence[int],
    bounds: ArrayLike | None,
) -> FieldValues:
    """The fields at `count` evenly spaced positions along each axis. Collective."""
    extent = _extent(fields)
    extent = extent if bounds is None else _numbers("bounds", bounds, extent.shape)
    given = _numbers(
        "count", [count] * len(extent) if np.isscalar(count) else count, (len(extent),)
    )
    counts = [whole_number("count", each, 1, MAX_SAMPLES) for each in given]
    if math.prod(counts) > MAX_SAMPLES:
        raise InputError(f"A grid may have {MAX_SAMPLES:,} points. Give a smaller count.")
    axes = [np.linspace(low, high, each) for (low, high), each in zip(extent, counts, strict=True)]
    points = np.meshgrid(*axes, indexing="ij")
    values = _values_at(fields, np.column_stack([column.ravel() for column in points]))
    values = {name: each.reshape(-1, *counts) for name, each in values.items()}
    return FieldValues(times, dict(zip("xyz", axes, strict=False)), points, values)


def _extent(fields: Sequence[fem.Function]) -> Floats:
    if not len(fields):
        raise InputError("This solution holds no fields. Solve it again, and leave `fields` out.")
    mesh = fields[0].function_space.mesh
    return np.transpose(mesh_cells.bounds(mesh))[: mesh.geometry.dim]


def _numbers(name: str, given: object, shape: tuple[int, ...]) -> Floats:
    try:
        numbers = np.array(given, dtype=float).reshape(shape)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        what = "[low, high]" if shape[1:] else "one number"
        raise InputError(f"{name} cannot be {given!r:.60}. Give {what} for each axis.")
    return numbers


def _values_at(fields: Sequence[fem.Function], points: Floats) -> dict[str, Floats]:
    names, space = species_of(fields[0].function_space)
    if not is_scalar_lagrange(space):
        raise InputError(
            "Profiles and grids are of scalar Lagrange functions. For any other, use DOLFINx's "
            "Function.eval, or write it with fd.io.write_fields."
        )
    mine, cells, reference = locate(space.mesh, points, skip_outside=True)
    values, is_inside = np.zeros((len(fields), len(points), len(names))), np.zeros(len(points))
    is_inside[mine] = 1
    if not (is_inside := total(space.mesh.comm, is_inside) > 0).any():
        raise InputError("None of the points lies in the mesh. Check them against its extent.")
    element, dofs = space.ufl_element().basix_element, space.dofmap.list[cells]
    basis = tabulate(element, reference)[0] if len(cells) else np.zeros(dofs.shape)
    for row, u in zip(values, fields, strict=True):
        row[mine] = np.einsum("pks,pk->ps", u.x.array.reshape(-1, len(names))[dofs], basis)
    values = np.where(is_inside, np.moveaxis(total(space.mesh.comm, values), -1, 0), np.nan)
    return dict(zip(names, values, strict=True))
