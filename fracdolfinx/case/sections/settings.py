"""The keys of a case that need no mesh: times, [space] and [method]."""

import dataclasses
from typing import Any

import numpy as np

from fracdolfinx.case.document.entries import (
    Entries,
    about,
    choice,
    number,
    numbers,
    table,
    unquoted,
)
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.methods.modal.spectral import Spectral
from fracdolfinx.methods.stepping.adaptive.method import Adaptive
from fracdolfinx.methods.stepping.fixed.alikhanov import Alikhanov
from fracdolfinx.methods.stepping.fixed.bdf import BDF
from fracdolfinx.methods.stepping.fixed.l1 import L1
from fracdolfinx.solver import as_times
from fracdolfinx.space.schemes import PROJECTIONS, Galerkin, LumpedMass, Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, tolerance, whole_number
from fracdolfinx.support.limits import MAX_TIMES

_DEFAULT_TOLERANCE = 1e-4
_METHODS: dict[str, Any] = {
    method.name: method for method in (Krylov, Spectral, Adaptive, L1, BDF, Alikhanov)
}


def read_times(value: Any) -> Floats:
    """A list, or { start, stop, count, spacing }."""
    with about("times"):
        times = _range(value) if isinstance(value, dict) else numbers(value, MAX_TIMES)
    return as_times(times)


def _range(value: Any) -> Floats:
    table(value, ["start", "stop", "count"], ["spacing"])
    start, stop = number(value["start"]), number(value["stop"])
    count = whole_number("count", unquoted(value["count"]), 1, MAX_TIMES)
    spacing = choice("spacing", value.get("spacing", "linear"), ["linear", "log"])
    if not 0 <= start <= stop:
        raise InputError(f"start is {start:g} and stop is {stop:g}; give 0 <= start <= stop.")
    if spacing == "log" and start == 0:
        raise InputError("Logarithmic spacing cannot start at 0; give a start such as 1e-3.")
    if count == 1:
        return np.array([stop])
    return (np.geomspace if spacing == "log" else np.linspace)(start, stop, count)


def read_tolerance(document: Entries) -> float | None:
    """The key `tolerance`. A shape with no `cells` has one by default."""
    if "tolerance" in document:
        with about("tolerance"):
            value = number(document["tolerance"])
        return tolerance("tolerance", value)
    return _DEFAULT_TOLERANCE if document["mesh"].keys().isdisjoint(["cells", "file"]) else None


def read_space(value: Any) -> Scheme:
    """The [space] table."""
    table(value, [], ["mass", "projection", "degree", "reaction"])
    projection = choice("projection", value.get("projection", "l2"), PROJECTIONS)
    scheme = Galerkin(projection, unquoted(value.get("degree", 1)))
    kinds = ["consistent", "lumped"]
    reaction = choice("reaction", value.get("reaction", "consistent"), kinds)
    if choice("mass", value.get("mass", "consistent"), kinds) == "consistent":
        if reaction == "lumped":
            raise InputError('A lumped reaction needs lumped mass. Add mass = "lumped".')
        return scheme
    if scheme.degree > 1:
        raise InputError('Lumped mass is defined for P1 only; use degree 1 or mass = "consistent".')
    return LumpedMass(projection, reaction=reaction)


def read_method(value: Any) -> TimeMethod | None:
    """The [method] table: `name`, and that method's Python arguments. None if it is empty."""
    if value == {}:
        return None
    if not isinstance(value, dict):
        raise InputError('Give a table, such as { name = "l1", steps = 1000 }, or set method.name.')
    name = choice("name", value.get("name", "krylov"), _METHODS)
    arguments = {key: entry for key, entry in value.items() if key != "name"}
    for key in arguments:
        owners = [other for other in _METHODS if key in method_keys(other)]
        if owners and name not in owners:
            raise InputError(
                f"'{key}' is a key of {' and '.join(owners)}, not of {name}. Remove it, or give "
                f'name = "{owners[0]}".'
            )
    fields = [field for field in dataclasses.fields(_METHODS[name]) if field.init]
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    table(value, required, ["name", *(f.name for f in fields if f.name not in required)])
    return _METHODS[name](**{key: unquoted(entry) for key, entry in arguments.items()})


def method_keys(name: Any) -> set[str]:
    """The arguments of the method of that name; none if there is no such method."""
    method = _METHODS.get(str(name).strip().lower())
    return {field.name for field in dataclasses.fields(method) if field.init} if method else set()
