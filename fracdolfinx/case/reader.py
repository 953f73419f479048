"""A whole case file."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracdolfinx.case.document.entries import Entries, about, as_list, choice, defined, mentions
from fracdolfinx.case.document.fingerprint import fingerprint
from fracdolfinx.case.document.keys import check_keys, check_use
from fracdolfinx.case.document.loading import load, override
from fracdolfinx.case.formula.tree import of_space_and_time
from fracdolfinx.case.sections import equation
from fracdolfinx.case.sections.binding import Binder
from fracdolfinx.case.sections.compartments import (
    bind_compartments,
    read_interfaces,
    read_reservoirs,
    read_species,
    species_names,
)
from fracdolfinx.case.sections.conditions import bind_boundary, read_boundaries
from fracdolfinx.case.sections.definitions import named_entries, read_parameters, read_table
from fracdolfinx.case.sections.geometry import read_family
from fracdolfinx.case.sections.images import images_in
from fracdolfinx.case.sections.observing import bind_observed, read_observed, read_output
from fracdolfinx.case.sections.regions import read_region_formulas
from fracdolfinx.case.sections.settings import read_method, read_space, read_times, read_tolerance
from fracdolfinx.case.sections.values import read_formula, read_points
from fracdolfinx.io.text import read_text
from fracdolfinx.mesh.geometry.coordinates import COORDINATES
from fracdolfinx.problem.observations import Observation, checked_unit
from fracdolfinx.problem.problem import Problem
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root, real_number, suggest

_DEFAULTS = {"source": 0.0} | {key: each[0] for key, each in equation.COEFFICIENTS.items()}


def read_case(
    comm: MPI.Comm, path: str | os.PathLike[str], overrides: Iterable[str] = ()
) -> "Case":
    """Read a case file. Collective.

    Args:
        comm: The ranks that share the problem.
        path: The file, in TOML, in any usual encoding.
        overrides: Changes as `--set` takes them, such as "mesh.cells=32".
    """
    path = Path(path)
    text = on_root(comm, lambda: read_text(path))
    with about(path):
        document = load(text)
    in_file = list(given) if isinstance(given := document.get("parameters"), dict) else []
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    override(document, overrides)
    # A path typed in a shell may well start from where the shell is.
    is_typed = any(text.startswith("mesh.file") for text in overrides)
    with about(path):
        check_keys(document)
        case = Case(comm, document, [path.parent, Path()] if is_typed else [path.parent], path.name)
        check_use(document, in_file)
    return case


class Case:
    """What a case file says; `read_case` makes one.

    Attributes:
        space: The space scheme.
        method: The time method, or None for the default.
        probes: One row of coordinates for each probe.
        exact: The exact solution as a function of (x, t), or None.
        cells: The `cells` for which `problem_on` gives the case's own problem.
        parameters: Each `Parameter`, by name.
        tables: Each `Table`, by name.
        time_unit: The label of times in pictures and tables, or "".
        fields: Whether a run keeps u at every time; or the times at which it does.
        tolerance: The error to which a run refines the mesh, or None if the mesh stays as given.
        space_error: Whether a run estimates the error in space; None leaves it to the mesh's size.
        document: The keys as TOML gives them, with the overrides. It is not to be changed.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        document: Entries,
        folders: list[Path],
        name: str = "",
        earlier: "Case | None" = None,
    ) -> None:
        self.comm, self.document, self.folders, self.name = comm, document, folders, name
        self.folder = folders[0]
        with about("parameters"):
            self.parameters = read_parameters(document.get("parameters", {}))
        self._names: dict[str, Any] = {key: each.guess for key, each in self.parameters.items()}
        # What was made of each entry, with the entry and the definitions that it was made from.
        self._made: dict[str, tuple[Any, Any]] = dict(earlier._made) if earlier else {}
        with defined(self._names), images_in(comm, self.folder):
            self._read_tables()
            self._read_keys()

    @property
    def times(self) -> Floats:
        """The output times. Only a case that is fitted to data can do without."""
        if self._times is None:
            raise InputError("The key 'times' is missing; add it, as in times = [0.01, 1].")
        return self._times

    @property
    def open_settings(self) -> frozenset[str]:
        # Those of "degree" and "rtol" that the case does not give, and so leaves to `tolerance`.
        tables = {"degree": "space", "rtol": "method"}
        return frozenset(k for k, name in tables.items() if k not in self.document.get(name, {}))

    @cached_property
    def problem(self) -> Problem:
        """The problem on the case's own mesh. Collective when first used."""
        return self._problem(self._binder)

    @cached_property
    def observations(self) -> list[Observation]:
        """The `Observation`s of the [[observe]] tables. Collective when first used."""
        with defined(self._names):
            return [bind_observed(each, self._binder) for each in self.observed if each.kind]

    def problem_on(self, cells: int) -> Problem:
        """The problem on another mesh of the family. Collective.

        Args:
            cells: The cells along a side or, for a mesh file, the parts to cut each edge into.
        """
        return self._problem(Binder(self._family, self._family.build(cells)))

    def with_parameters(self, values: Mapping[str, float]) -> "Case":
        """The case with other values, or guesses, for some of its parameters. Collective.

        What those do not touch, such as the mesh, is shared with this case and not read again.
        """
        entries = dict(self.document.get("parameters", {}))
        for name, given in values.items():
            if name not in entries:
                raise InputError(
                    f"The case has no parameter {name!r:.60}. {suggest(name, entries)}"
                )
            value, entry = real_number(name, given), entries[name]
            key = "guess" if self.parameters[name].fitted else "value"
            entries[name] = {**entry, key: value} if isinstance(entry, dict) else value
        document = {**self.document, "parameters": entries}
        return Case(self.comm, document, self.folders, self.name, self)

    @property
    def fingerprint(self) -> str:
        """A digest of all that decides the results; not of comments, layout, paths or ranks."""
        keys = dict(self._equation)
        settings = (keys.pop("alpha", None), self._times, self.space, self.method, self.probes)
        first = [keys.pop(key, None) for key in ("initial", "source", "diffusivity", "reaction")]
        data = (*first, [each.identity for each in self._boundaries])
        # Checkpoints of cases that have none of these keys hold a digest without them.
        further: list[Any] = [pair for pair in keys.items() if pair[1] != _DEFAULTS.get(pair[0])]
        further += [self._compartments] * any(self._compartments)
        further += [self._coordinates] * (self._coordinates != "cartesian")
        further += [each.identity for each in self.observed]
        further += [self.tolerance, sorted(self.open_settings)] * (self.tolerance is not None)
        further += [self.fields] * (self.fields is not True)
        return fingerprint([settings, data, (self._family.identity, self.cells), *further])

    def _read_tables(self) -> None:
        with about("tables"):
            example = "rain = { t = [0, 1], values = [2, 0] }"
            entries = named_entries(self.document.get("tables", {}), example)
            self.tables = {}
            for name, entry in entries.items():
                if name in self.parameters:
                    raise InputError(f"'{name}' is a parameter too. Rename one of them.")
                with about(name):
                    self.tables[name] = self._make(
                        f"tables.{name}", entry, read_table, self.comm, self.folder
                    )
        self._names |= self.tables

    def _read_keys(self) -> None:
        def get[T](key: str, default: Any, read: Callable[..., T], *more: Any) -> T:
            with about(key):
                return self._make(key, self.document.get(key, default), read, *more)

        document, comm = self.document, self.comm
        self._times = read_times(document["times"]) if "times" in document else None
        self.time_unit = checked_unit("time_unit", document.get("time_unit", ""))
        self.space = get("space", {}, read_space)
        self.method = get("method", {}, read_method)
        self.fields, self.space_error = get("output", {}, read_output)
        self._coordinates = choice(
            "coordinates", document.get("coordinates", "cartesian"), COORDINATES
        )
        regions = get("regions", {}, read_region_formulas)
        self._family = family = get("mesh", None, read_family, comm, self.folders, regions)
        self.cells = family.cells
        self.tolerance = read_tolerance(document)
        self._domains: list[Binder] = self._make("domain", None, lambda *_: [], family)
        with about("species"):
            species = species_names(document.get("species", {}), self._names)
        self._equation = {
            key: get(key, _DEFAULTS.get(key), equation.read_key, key, family, species)
            for key in equation.KEYS
            if key in document or key in _DEFAULTS
        }
        self._compartments = (
            get("species", {}, read_species, family),
            self._make("interface", document.get("interface", []), read_interfaces, family),
            get("reservoirs", {}, read_reservoirs, family),
        )
        entries = document.get("boundary", [])
        self._boundaries = self._make("boundary", entries, read_boundaries, family, species)
        self.probes = get("probes", [], read_points, family, "probe")
        entries = document.get("observe", [])
        self.observed = self._make("observe", entries, read_observed, family)
        pairs = zip(self.observed, as_list(entries), strict=True)
        self.data = {each.name: entry["data"] for each, entry in pairs if "data" in entry}
        exact = get("exact", 0, read_formula, family, ["t"])
        self.exact = of_space_and_time(exact) if "exact" in document else None

    def _make[T](self, key: str, entry: Any, read: Callable[..., T], *more: Any) -> T:
        """`read(entry, *more)`, unless the earlier case has made it from the same."""
        origin = entry, more, {name: self._names.get(name) for name in mentions(entry)}
        if key not in self._made or self._made[key][0] != origin:
            self._made[key] = origin, read(entry, *more)
        return self._made[key][1]

    @property
    def _binder(self) -> Binder:
        # The list is shared by all cases with this family, whichever of them builds the mesh.
        if not self._domains:
            self._domains.append(Binder(self._family, self._family.build(self.cells)))
        return self._domains[0]

    def _problem(self, binder: Binder) -> Problem:
        with defined(self._names):
            boundary = [bind_boundary(each, binder) for each in self._boundaries]
        return Problem(
            binder.domain,
            boundary=boundary or None,
            coordinates=self._coordinates,
            periodic=self._family.periodic,
            **equation.bind_keys(self._equation, binder),
            **bind_compartments(*self._compartments, binder),
        )
