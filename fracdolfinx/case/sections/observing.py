"""The [[observe]] tables of a case, and [output]."""

from typing import Any, NamedTuple

from fracdolfinx.case.document.entries import about, as_list, number, numbers, table
from fracdolfinx.case.sections.binding import Binder
from fracdolfinx.case.sections.conditions import bind_parts, read_parts
from fracdolfinx.case.sections.geometry import MeshFamily
from fracdolfinx.case.sections.values import read_formula, read_points
from fracdolfinx.problem.compartments import two_regions
from fracdolfinx.problem.observations import KINDS, Observation, check_names, checked_unit
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_TIMES

_SURFACES = ("flux", "outflow")


class Observed(NamedTuple):
    """An observation as it is written. A profile has no `kind`: its data say where it is taken."""

    name: str
    kind: str | None
    where: Any
    scale: float
    offset: float
    lag: float
    unit: str
    species: str | None
    rate: bool

    @property
    def identity(self) -> tuple[Any, ...]:
        """What decides its values. The checkpoints of release 0.2 know the first five alone."""
        return *self[:5], *filter(None, (self.lag, self.species, self.rate))


def read_observed(value: Any, family: MeshFamily) -> list[Observed]:
    observed = []
    for index, entry in enumerate(as_list(value)):
        with about(f"observe.{index}"):
            table(
                entry,
                [],
                ["name", *KINDS, "scale", "offset", "lag", "unit", "species", "rate", "data"],
            )
            observed.append(_observed(entry, index, family))
    check_names([each.name for each in observed])
    return observed


def _observed(entry: dict[str, Any], index: int, family: MeshFamily) -> Observed:
    kinds = [kind for kind in KINDS if entry.get(kind, False) is not False]
    is_profile = isinstance(entry.get("data"), dict) and "position" in entry["data"]
    if len(kinds) != (not is_profile):
        raise InputError(
            f"Give exactly one of {', '.join(KINDS)} in each [[observe]]; or none, if "
            "its data have a column `position`."
        )
    kind = kinds[0] if kinds else None
    where = entry.get(kind or "")
    with about(kind):
        if kind == "point":
            if len(points := read_points(where, family, "point")) != 1:
                raise InputError("Give one point, and an [[observe]] table for each further one.")
            where = tuple(points[0].tolist())
        elif kind == "reservoir":
            where = str(where)
        elif kind in _SURFACES and isinstance(where, dict):
            where = {"between": two_regions(table(where, ["between"])["between"])}
        elif kind and where is not True:
            where = read_parts(where, "This")
            if kind not in _SURFACES and len(where) > 1:
                raise InputError("Give true, one region, or a formula that is true in the region.")
    with about("scale and offset"):
        scale, offset = number(entry.get("scale", 1)), number(entry.get("offset", 0))
    with about("lag"):
        lag = number(entry.get("lag", 0))
    name = entry.get("name", f"{kind or 'profile'}_{index + 1}")
    unit = checked_unit("unit", entry.get("unit", ""))
    if not isinstance(rate := entry.get("rate", False), bool):
        raise InputError(f"rate must be true or false, not {rate!r:.60}.")
    species = str(entry["species"]) if "species" in entry else None
    return Observed(name, kind, where, scale, offset, lag, unit, species, rate)


def bind_observed(observed: Observed, binder: Binder) -> Observation:
    """The observation on the binder's domain, whose names decide what is a formula."""
    options = observed._asdict()
    name, kind, where = map(options.pop, ("name", "kind", "where"))
    if isinstance(where, list):
        with about(f"observe: {name}"):
            if kind in _SURFACES:
                where = bind_parts(where, binder)
            elif binder.is_formula(where := where[0], "<>=≤≥()*^+/"):
                where = binder.function(read_formula(where, binder.family))
    return Observation(name, **{kind: where}, **options)


def read_output(value: Any) -> tuple[bool | list[float], bool | None]:
    """The [output] table: `fields`, as true, false or times; and `space_error`, or None."""
    entries = table(value, [], ["fields", "space_error"])
    fields, space_error = entries.get("fields", True), entries.get("space_error")
    if not isinstance(space_error, bool | None):
        raise InputError(f"space_error must be true or false, not {space_error!r:.60}.")
    if not isinstance(fields, bool):
        with about("fields"):
            fields = fields != [] and numbers(fields, MAX_TIMES)
    return fields, space_error
