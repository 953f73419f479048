"""A whole case file."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.binding import bind, bind_initial, bind_source
from fracdolfinx.case.conditions import bind_boundary, read_boundaries
from fracdolfinx.case.document import load, override
from fracdolfinx.case.formula.tree import of_space_and_time
from fracdolfinx.case.geometry import read_family
from fracdolfinx.case.settings import read_alpha, read_method, read_space, read_times
from fracdolfinx.case.tables import Table, about, table
from fracdolfinx.case.values import read_formula, read_points, read_terms, read_value
from fracdolfinx.io.text import read_text
from fracdolfinx.problem.data import Points
from fracdolfinx.problem.problem import Problem
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root

_REQUIRED = ("alpha", "initial", "mesh")
_VALUES = ("times", "source", "diffusivity", "reaction", "probes", "exact")
_TABLES = ("space", "method", "boundary")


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
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    override(document, overrides)
    # A path typed in a shell may well start from where the shell is.
    is_typed = any(text.startswith("mesh.file") for text in overrides)
    with about(path):
        _check_keys(document)
        return Case(comm, document, [path.parent, Path()] if is_typed else [path.parent])


def _check_keys(document: Table) -> None:
    for name in ("mesh", *_TABLES):
        entries = document.get(name, [])
        for entry in entries if isinstance(entries, list) else [entries]:
            for key in entry if isinstance(entry, dict) else ():
                if key in (*_REQUIRED, *_VALUES):
                    raise InputError(
                        f"'{key}' stands under [{name}], so TOML takes it for a key of that table. "
                        "Move it above the first heading."
                    )
    table(document, _REQUIRED, (*_VALUES, *_TABLES))


class Case:
    """What a case file says; `read_case` makes one.

    Attributes:
        space: The space scheme.
        method: The time method, or None for the default.
        probes: One row of coordinates for each probe.
        exact: The exact solution as a function of (x, t), or None.
        cells: The `cells` for which `problem_on` gives the case's own problem.
    """

    def __init__(self, comm: MPI.Comm, document: Table, folders: list[Path]) -> None:
        def get[T](key: str, default: Any, read: Callable[..., T], *more: Any, **options: Any) -> T:
            with about(key):
                return read(document.get(key, default), *more, **options)

        self._alpha = read_alpha(document["alpha"])
        self._times = read_times(document["times"]) if "times" in document else None
        self.space = get("space", {}, read_space)
        self.method = get("method", {}, read_method)
        self._family = family = get("mesh", None, lambda mesh: read_family(comm, mesh, folders))
        self.cells = family.cells
        self._initial = get("initial", None, read_terms, family, [])
        self._source = get("source", 0, read_terms, family, ["t", "u"])
        self._diffusivity = get("diffusivity", 1, read_value, family, ["t"], matrices=True)
        self._reaction = get("reaction", 0, read_value, family, ["t"])
        self._boundaries = read_boundaries(document.get("boundary", []), family)
        self.probes = get("probes", [], read_points, family, "probe")
        exact = get("exact", 0, read_formula, family, ["t"])
        self.exact = of_space_and_time(exact) if "exact" in document else None

    @property
    def times(self) -> Floats:
        """The output times. Only a case that is fitted to data can do without."""
        if self._times is None:
            raise InputError("The key 'times' is missing; add it, as in times = [0.01, 1].")
        return self._times

    @cached_property
    def problem(self) -> Problem:
        """The problem on the case's own mesh. Collective when first used."""
        return self.problem_on(self.cells)

    def problem_on(self, cells: int) -> Problem:
        """The problem on another mesh of the family. Collective.

        Args:
            cells: The cells along a side or, for a mesh file, the parts to cut each edge into.
        """
        domain = self._family.build(cells)
        return Problem(
            domain,
            self._alpha,
            bind_initial(self._initial),
            source=bind_source(self._source, domain),
            diffusivity=bind(self._diffusivity),
            reaction=bind(self._reaction),
            boundary=[bind_boundary(b, self._family, domain) for b in self._boundaries] or None,
        )

    @property
    def fingerprint(self) -> str:
        """A digest of all that decides the results; not of comments, layout, paths or ranks."""
        settings = (self._alpha, self._times, self.space, self.method, self.probes)
        data = (self._initial, self._source, self._diffusivity, self._reaction, self._boundaries)
        mesh = (self._family.identity, self.cells)
        return hashlib.sha256(json.dumps(_plain([settings, data, mesh])).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Lists of text, which neither a new option's default nor a machine's last digit changes."""
    if dataclasses.is_dataclass(value):
        fields = sorted((f.name, f.default) for f in dataclasses.fields(value) if f.compare)
        given = {key: getattr(value, key) for key, usual in fields if getattr(value, key) != usual}
        return [type(value).__name__, _plain(given)]
    if isinstance(value, Points):
        return _plain([value.points, value.weights])
    if isinstance(value, dict | list | tuple | np.ndarray):
        return [_plain(part) for part in (value.items() if isinstance(value, dict) else value)]
    return f"{value:.13g}" if isinstance(value, float) else str(value)
