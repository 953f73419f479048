"""The [[boundary]] tables of a case."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fracdolfinx.case.document.entries import Entries, about, as_list, table
from fracdolfinx.case.formula.tree import Formula, Node, apply, of_space_and_time, variables
from fracdolfinx.case.sections.binding import Binder
from fracdolfinx.case.sections.compartments import TRANSFER_KEYS, read_transfer
from fracdolfinx.case.sections.geometry import MeshFamily
from fracdolfinx.case.sections.values import read_formula, read_value
from fracdolfinx.problem.boundary import (
    Condition,
    Dirichlet,
    Inflow,
    Neumann,
    Part,
    ReservoirWall,
    Robin,
    Where,
)
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import InputError

KINDS = {
    "dirichlet": Dirichlet,
    "neumann": Neumann,
    "robin": Robin,
    "inflow": Inflow,
    "reservoir": ReservoirWall,
}


class BoundaryTable(NamedTuple):
    """A condition as it is written. `values` and `options` are the arguments of its class."""

    kind: str
    values: list[Any]
    on: list[str | int] | None
    options: Entries

    @property
    def identity(self) -> tuple[Any, ...]:
        """What decides its effect. The checkpoints of release 0.2 know the first three alone."""
        return self if self.options else self[:3]


def read_boundaries(value: Any, family: MeshFamily, species: Sequence[str]) -> list[BoundaryTable]:
    boundaries = []
    for index, entry in enumerate(as_list(value)):
        with about(f"boundary.{index}"):
            table(entry, [], ["on", *KINDS, *TRANSFER_KEYS, "species"])
            boundaries.append(_boundary(entry, family, species))
    return boundaries


def _boundary(entry: Entries, family: MeshFamily, species: Sequence[str]) -> BoundaryTable:
    if len(kinds := [kind for kind in KINDS if kind in entry]) != 1:
        raise InputError(
            "Give exactly one of dirichlet, neumann, robin, inflow and reservoir in each "
            "[[boundary]]."
        )
    if kinds != ["reservoir"] and (key := next(filter(entry.__contains__, TRANSFER_KEYS), None)):
        raise InputError(f"'{key}' goes with reservoir, not with {kinds[0]}. Remove it.")
    with about(kind := kinds[0]):
        given = [entry[kind]]
        if kind == "robin":
            robin = table(entry[kind], ["coefficient"], ["value"])
            given = [robin["coefficient"], robin.get("value", 0)]
        allowed = ["t", "u", *species] if kind in ("neumann", "robin") else ["t"]
        values = [str(v) if kind == "reservoir" else read_value(v, family, allowed) for v in given]
    on = read_parts(entry["on"], "on") if "on" in entry else None
    return BoundaryTable(kind, values, on, read_transfer(entry, family))


def read_parts(value: Any, key: str) -> list[str | int]:
    """Parts of the mesh, by name, number or formula."""
    parts = as_list(value)
    if not parts or any(type(part) not in (str, int) for part in parts):
        raise InputError(
            f"{key} cannot be {value!r:.60}. Give a physical name or number, a formula such as "
            '"x == 0", or a list of those.'
        )
    return parts


def bind_boundary(boundary: BoundaryTable, binder: Binder) -> Condition:
    *coefficient, value = boundary.values
    with about("boundary: on"):
        on = bind_parts(boundary.on or [], binder)
    formulas: Any = value.values() if isinstance(value, dict) else [value]
    has_u = any("u" in variables(formula) for formula in formulas)
    data = binder.terms([value]) if has_u else binder.value(value)
    return KINDS[boundary.kind](
        *binder.value(coefficient), data, on=on, **binder.value(boundary.options)
    )


def bind_parts(keys: list[str | int], binder: Binder) -> Where:
    """Parts of the boundary of the binder's domain, whose names decide what is a formula."""
    parts: list[Part] = [
        _Holds(_inclusive(read_formula(key, binder.family)))
        if binder.is_formula(key, "<>=≤≥")
        else key
        for key in keys
    ]
    return parts if len(parts) > 1 else parts[0] if parts else None


@dataclass(frozen=True)
class _Holds:
    """Where a formula is true. Equal formulas compare equal, so a fit places them only once."""

    formula: Formula

    def __call__(self, x: Floats) -> Mask:
        return abs(of_space_and_time(self.formula)(x, 0.0)) > 0


def _inclusive(formula: Formula) -> Formula:
    """Let <= and >= hold to rounding, as == does: `x >= 0.3` means the side at x = 0.3."""
    if not isinstance(formula, Node) or not formula.arguments:
        return formula
    if formula.name in ("<=", ">="):
        return apply("or", formula, apply("==", *formula.arguments))
    return formula.on(*map(_inclusive, formula.arguments))
