"""The values of a case as they are written: formulas, matrices, regions and points."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.case.formula.parser import parse
from fracdolfinx.case.formula.tree import COORDINATES, Formula, substitute
from fracdolfinx.case.geometry import MeshFamily
from fracdolfinx.case.tables import about, number, numbers, table
from fracdolfinx.mesh.cells import show
from fracdolfinx.problem.data import Points
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_POINTS

_MOST_TERMS = 1_000

type Matrix = list[list[Formula]]
type Value = Formula | Matrix | dict[str, Formula | Matrix]


class Release(NamedTuple):
    """Dirac masses, times a formula in t."""

    points: Points
    amplitude: Formula


def read_formula(value: Any, family: MeshFamily, extra: Collection[str] = ()) -> Formula:
    """A number, or a formula in the coordinates and in the `extra` variables."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"Give a number or a formula in quotes, not {value!r:.60}.")
    if not isinstance(value, str):
        return number(value)
    # The coordinates that the mesh lacks have the values at which it lies.
    fixed = dict(list(zip(COORDINATES, family.origin, strict=True))[family.gdim :])
    return substitute(parse(value, [*COORDINATES, *extra]), fixed)


def read_value(
    value: Any, family: MeshFamily, extra: Collection[str], *, matrices: bool = False
) -> Value:
    """A formula, a matrix of them where allowed, or { regions = { name = one of those } }."""

    def single(entry: Any) -> Formula | Matrix:
        if not (matrices and isinstance(entry, list)):
            return read_formula(entry, family, extra)
        size = family.gdim
        if len(entry) != size or any(not isinstance(r, list) or len(r) != size for r in entry):
            example = np.eye(size, dtype=int).tolist()
            raise InputError(f"A matrix on this mesh is {size} by {size}, such as {example}.")
        return [[read_formula(item, family, extra) for item in row] for row in entry]

    if not isinstance(value, dict):
        return single(value)
    if not isinstance(regions := table(value, ["regions"])["regions"], dict) or not regions:
        raise InputError("Give regions as a table, as in { regions = { sand = 1, clay = 0.01 } }.")
    by_region = {}
    for name, entry in regions.items():
        with about(f"region {name!r:.60}"):
            by_region[name] = single(entry)
    return by_region


def read_terms(value: Any, family: MeshFamily, extra: Collection[str]) -> list[Value | Release]:
    """Initial data or a source: a value, { points, weights }, or a list of those to be added."""

    def term(entry: Any) -> Value | Release:
        if isinstance(entry, dict) and "regions" not in entry:
            timed = ["amplitude"] if "t" in extra else []
            table(entry, [], ["regions", "points", "weights", *timed])
            rows = read_points(table(entry, ["points"], entry)["points"], family, "point")
            weights = numbers(entry["weights"], MAX_POINTS) if "weights" in entry else None
            amplitude = entry.get("amplitude", 1)
            formula = parse(amplitude, ["t"]) if isinstance(amplitude, str) else number(amplitude)
            return Release(Points(rows, weights), formula)
        return read_value(entry, family, extra)

    entries = value if isinstance(value, list) else [value]
    if not 1 <= len(entries) <= _MOST_TERMS:
        raise InputError(f"Give 1 to {_MOST_TERMS:,} terms, not {len(entries):,}.")
    return [term(entry) for entry in entries]


def read_points(value: Any, family: MeshFamily, name: str) -> Floats:
    """Rows of the mesh's own coordinates. Further ones must be those at which the mesh lies."""
    gdim, rows = family.gdim, value if isinstance(value, list) else [value]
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
