"""The [[boundary]] tables of a case."""

import re
from typing import Any, NamedTuple

from fracdolfinx.case.binding import bind
from fracdolfinx.case.formula.tree import Formula, Node, apply, of_space_and_time
from fracdolfinx.case.geometry import Domain, MeshFamily
from fracdolfinx.case.tables import about, table
from fracdolfinx.case.values import Value, read_formula, read_value
from fracdolfinx.mesh.tags import physical_groups
from fracdolfinx.problem.boundary import Condition, Dirichlet, Neumann, Part, Robin
from fracdolfinx.support.errors import InputError

KINDS = {"dirichlet": Dirichlet, "neumann": Neumann, "robin": Robin}


class Boundary(NamedTuple):
    """A condition as it is written. `values` are the arguments of its class."""

    kind: str
    values: list[Value]
    on: list[str | int] | None


def read_boundaries(value: Any, family: MeshFamily) -> list[Boundary]:
    boundaries = []
    for index, entry in enumerate(value if isinstance(value, list) else [value]):
        with about(f"boundary.{index}"):
            boundaries.append(_boundary(table(entry, [], ["on", *KINDS]), family))
    return boundaries


def _boundary(entry: dict[str, Any], family: MeshFamily) -> Boundary:
    if len(kinds := [kind for kind in KINDS if kind in entry]) != 1:
        raise InputError("Give exactly one of dirichlet, neumann and robin in each [[boundary]].")
    with about(kind := kinds[0]):
        given = [entry[kind]]
        if kind == "robin":
            robin = table(entry[kind], ["coefficient"], ["value"])
            given = [robin["coefficient"], robin.get("value", 0)]
        values = [read_value(value, family, ["t"]) for value in given]
    if "on" not in entry:
        return Boundary(kind, values, None)
    parts = entry["on"] if isinstance(entry["on"], list) else [entry["on"]]
    if not parts or any(type(part) not in (str, int) for part in parts):
        raise InputError(
            f"on cannot be {entry['on']!r:.60}. Give a physical name or number, a formula such as "
            '"x == 0", or a list of those.'
        )
    return Boundary(kind, values, parts)


def bind_boundary(boundary: Boundary, family: MeshFamily, domain: Domain) -> Condition:
    """The condition on this domain, whose names decide what is a name and what a formula."""
    names = {group.name for group in physical_groups(domain)}

    def part(key: str | int) -> Part:
        if isinstance(key, int) or key in names or not re.search("[<>=≤≥]", key):
            return key
        with about("boundary: on"):
            test = of_space_and_time(_inclusive(read_formula(key, family)))
        return lambda x: abs(test(x, 0.0)) > 0

    parts = [part(key) for key in boundary.on or []]
    on = parts if len(parts) > 1 else parts[0] if parts else None
    return KINDS[boundary.kind](*map(bind, boundary.values), on=on)


def _inclusive(formula: Formula) -> Formula:
    """Let <= and >= hold to rounding, as == does: `x >= 0.3` means the side at x = 0.3."""
    if not isinstance(formula, Node) or not formula.arguments:
        return formula
    arguments = [_inclusive(argument) for argument in formula.arguments]
    if formula.name in ("<=", ">="):
        return apply("or", apply(formula.name, *formula.arguments), apply("==", *formula.arguments))
    return apply(formula.name, *arguments)
