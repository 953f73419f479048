"""[species], [[interface]] and [reservoirs]."""

from collections.abc import Collection, Sequence
from typing import Any

from fracdolfinx.case.document.entries import Entries, as_list, formula, number, table
from fracdolfinx.case.formula.parser import check_name
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.case.formula.tree import Node
from fracdolfinx.case.sections.binding import Binder
from fracdolfinx.case.sections.equation import KEYS, bind_keys, read_key
from fracdolfinx.case.sections.geometry import MeshFamily
from fracdolfinx.case.sections.orders import bind_alpha, read_alpha
from fracdolfinx.case.sections.values import read_value
from fracdolfinx.problem.compartments import Interface, Reservoir, Species, two_regions
from fracdolfinx.support.errors import InputError, about

TRANSFER_KEYS = ("partition", "permeance")


def species_names(value: Any, defined: Collection[str]) -> tuple[str, ...]:
    """The names in [species], which formulas must be able to tell from the `defined` ones."""
    for name in _by_name(value, "species", "diffusivity = 1"):
        check_name(name)
        if name in defined:
            raise InputError(f"'{name}' is a parameter or a table too. Rename one of them.")
    return tuple(value)


def read_species(value: Any, family: MeshFamily) -> dict[str, Entries]:
    species: dict[str, Entries] = {}
    for name, entries in value.items():
        with about(name):
            species[name] = {}
            for key, entry in table(entries, [], KEYS).items():
                with about(key):
                    species[name][key] = read_key(entry, key, family, list(value))
    return species


def read_interfaces(value: Any, family: MeshFamily) -> list[Entries]:
    interfaces = []
    for index, entry in enumerate(as_list(value)):
        with about(f"interface.{index}"):
            between = two_regions(table(entry, ["between"], [*TRANSFER_KEYS, "species"])["between"])
            interfaces.append({"between": between, **read_transfer(entry, family)})
    return interfaces


def read_transfer(entry: Entries, family: MeshFamily) -> Entries:
    """Those of `partition`, `permeance` and `species` that an interface or a boundary has."""
    read = {"partition": number, "permeance": lambda v: read_value(v, family, []), "species": str}
    values = {}
    for key in filter(entry.__contains__, read):
        with about(key):
            values[key] = read[key](entry[key])  # type: ignore[operator]
    return values


def read_reservoirs(value: Any, family: MeshFamily) -> dict[str, Entries]:
    read = {"alpha": lambda v: read_alpha(v, family), "source": lambda v: formula(v, ["t"])}
    reservoirs: dict[str, Entries] = {}
    for name, entries in _by_name(value, "reservoirs", "capacity = 1").items():
        with about(name):
            reservoirs[name] = {}
            table(entries, ["capacity"], ["initial", "initial_rate", "source", "reaction", "alpha"])
            for key, entry in entries.items():
                with about(key):
                    reservoirs[name][key] = read.get(key, number)(entry)
    return reservoirs


def bind_compartments(
    species: dict[str, Entries],
    interfaces: Sequence[Entries],
    reservoirs: dict[str, Entries],
    binder: Binder,
) -> Entries:
    """The arguments of `Problem` that state them."""

    def reservoir(values: Entries) -> Reservoir:
        if isinstance(source := values.get("source"), Node):
            values = values | {"source": as_signal(source)}
        return Reservoir(**values | {"alpha": bind_alpha(values.get("alpha"), binder)})

    return {
        "species": {name: Species(**bind_keys(each, binder)) for name, each in species.items()},
        "interface": [Interface(**binder.value(each)) for each in interfaces],
        "reservoirs": {name: reservoir(each) for name, each in reservoirs.items()},
    }


def _by_name(value: Any, heading: str, example: str) -> Entries:
    if not isinstance(value, dict) or not all(isinstance(each, dict) for each in value.values()):
        raise InputError(f"Give each a heading with its name, as in [{heading}.first], {example}.")
    return value
