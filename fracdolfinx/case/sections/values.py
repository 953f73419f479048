"""The values of a case as they are written: formulas, matrices, regions and points."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.case.document.entries import about, as_list, formula, number, numbers, table
from fracdolfinx.case.formula.tree import COORDINATES, Formula, Node, substitute
from fracdolfinx.case.sections.geometry import MeshFamily
from fracdolfinx.case.sections.images import is_image, read_raster
from fracdolfinx.mesh.geometry.cells import show
from fracdolfinx.problem.data import Points
from fracdolfinx.problem.raster import Raster
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_POINTS

_MOST_TERMS = 1_000

type Matrix = list[list[Formula]]
type Tensor = Formula | Raster | list[Formula] | Matrix
type Value = Tensor | dict[str, Tensor]


class Release(NamedTuple):
    """Dirac masses, times a formula in t."""

    points: Points
    amplitude: Formula


def read_formula(value: Any, family: MeshFamily, extra: Collection[str] = ()) -> Formula:
    """A number, or a formula in the coordinates and in the `extra` variables: t, u and species."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"Give a number or a formula in quotes, not {value!r:.60}.")
    if not isinstance(value, str):
        return number(value)
    # A species counts as u too, so all that asks whether a formula has u finds it.
    species = {name: Node(name, variables=frozenset([name, "u"])) for name in extra if name != "t"}
    return family.at_origin(substitute(formula(value, [*COORDINATES, *extra]), species))


def read_value(value: Any, family: MeshFamily, extra: Collection[str], rank: int = 0) -> Value:
    """A formula, an image, or { regions } of those. `rank` 1 takes vectors, 2 matrices too."""

    def single(entry: Any) -> Tensor:
        size = family.gdim
        if is_image(entry):
            return read_raster(entry)
        if rank == 1 and (isinstance(entry, list) or (size > 1 and entry != 0)):
            if not isinstance(entry, list) or len(entry) != size:
                raise InputError(
                    f"The mesh is {size}D, so give {size} component{'s' * (size > 1)}, as in "
                    f"{[1, 0, 0][:size]}, not {entry!r:.60}."
                )
            return [read_formula(item, family, extra) for item in entry]
        if rank < 2 or not isinstance(entry, list):
            return read_formula(entry, family, extra)
        if len(entry) != size or any(not isinstance(r, list) or len(r) != size for r in entry):
            example = np.eye(size, dtype=int).tolist()
            raise InputError(f"A matrix on this mesh is {size} by {size}, such as {example}.")
        return [[read_formula(item, family, extra) for item in row] for row in entry]

    is_regional = isinstance(value, dict) and not is_image(value)
    return read_regions(value, single) if is_regional else single(value)


def read_regions[T](value: Any, read: Callable[[Any], T]) -> dict[str, T]:
    """{ regions = { name = entry } }, with each entry read."""
    if not isinstance(regions := table(value, ["regions"])["regions"], dict) or not regions:
        raise InputError("Give regions as a table, as in { regions = { sand = 1, clay = 0.01 } }.")
    by_region = {}
    for name, entry in regions.items():
        with about(f"region {name!r:.60}"):
            by_region[name] = read(entry)
    return by_region


def read_terms(value: Any, family: MeshFamily, extra: Collection[str]) -> list[Value | Release]:
    """Initial data or a source: a value, { points, weights }, or a list of those to be added."""

    def term(entry: Any) -> Value | Release:
        if isinstance(entry, dict) and "regions" not in entry and not is_image(entry):
            timed = ["amplitude"] if "t" in extra else []
            table(entry, [], ["regions", "image", "points", "weights", *timed])
            rows = read_points(table(entry, ["points"], entry)["points"], family, "point")
            weights = numbers(entry["weights"], MAX_POINTS) if "weights" in entry else None
            return Release(Points(rows, weights), formula(entry.get("amplitude", 1), ["t"]))
        return read_value(entry, family, extra)

    entries = as_list(value)
    if not 1 <= len(entries) <= _MOST_TERMS:
        raise InputError(f"Give 1 to {_MOST_TERMS:,} terms, not {len(entries):,}.")
    return [term(entry) for entry in entries]


def read_points(value: Any, family: MeshFamily, name: str) -> Floats:
    """Rows of the mesh's own coordinates. Further ones must be those at which the mesh lies."""
    gdim, rows = family.gdim, as_list(value)
    if gdim > 1 and rows and not any(isinstance(row, list) for row in rows):
        rows = [rows]
    if len(rows) > MAX_POINTS:
        raise InputError(f"Give at most {MAX_POINTS:,} {name}s, not {len(rows):,}.")
    points = np.empty((len(rows), gdim))
    for point, row in zip(points, rows, strict=True):
        given = numbers(row, 3)
        if len(given) < gdim:
            raise InputError(
                f"The {name} {show(given)} needs {gdim} coordinates on this mesh. Give one row "
                f"for each {name}, as in {[[0.5] * gdim]}."
            )
        for axis in range(gdim, len(given)):
            if abs(given[axis] - family.origin[axis]) > 1e-9 * max(map(abs, given)):
                raise InputError(
                    f"The {name} at {show(given)} lies outside the mesh, which is {gdim}D and at "
                    f"{COORDINATES[axis]} = {family.origin[axis]:.10g}. Leave that coordinate out."
                )
        point[:] = given[:gdim]
    return points
