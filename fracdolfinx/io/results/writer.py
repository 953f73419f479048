"""The files of a run. Earlier results stay as they are until the new ones are whole.

While it lasts, a run fills a folder fields-N, which is a set of results in itself. At the end its
files replace the old ones, and that folder goes.
"""

import dataclasses
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fracdolfinx.accuracy.adaptation import Adaptation
from fracdolfinx.accuracy.pairs import ErrorEstimates
from fracdolfinx.accuracy.singularities import column_names
from fracdolfinx.io.results.adapted_mesh import mesh_files
from fracdolfinx.io.results.folder import new_fields_folder, remove_leftovers
from fracdolfinx.io.results.time_series import XdmfSeries
from fracdolfinx.methods.interface import Outputs
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.observation.output_norms import NORMS, OutputNorms
from fracdolfinx.plotting.meshes import draw_mesh
from fracdolfinx.plotting.previews import PIXELS, draw_fields, draw_observations
from fracdolfinx.plotting.sections import Rasterizer, Section
from fracdolfinx.space.assembly.spaces import by_species, species_of
from fracdolfinx.space.schemes import LumpedMass
from fracdolfinx.support.display import spread, time_labels
from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import csv_text, json_text, replace_files, sync, writing
from fracdolfinx.support.versions import versions

_FORMAT = 1
_OF_FIELDS = ("solution.xdmf", "solution.h5", "solution.png")
_OF_OBSERVATIONS = ("observations.csv", "observations.png")
_OF_MESH = ("final_mesh.xdmf", "final_mesh.h5", "mesh.png")
_DRAWN = {1: 6, 2: 3, 3: 2}  # the most times in the picture, by dimension


def file_names(*, has_fields: bool, has_observations: bool, is_adapted: bool = False) -> list[str]:
    """What a run writes."""
    fields, observations = _OF_FIELDS * has_fields, _OF_OBSERVATIONS * has_observations
    return [
        *fields[:2],
        "summary.json",
        "probes.csv",
        *fields[2:],
        *observations,
        *_OF_MESH * is_adapted,
    ]


def read_summary(folder: Path) -> dict[str, Any]:
    """summary.json, with the keys that its first release did not write. Not collective."""
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        version = summary["format"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{folder} holds no summary.json. Give a folder that `fracdolfinx run` wrote."
        ) from None
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged, or is not ours. Run the case again.") from None
    if version != _FORMAT:
        raise InputError(
            f"{path} has format {version!r:.20}, and this version reads format {_FORMAT}. "
            "Open it with the version that wrote it."
        )
    files = file_names(has_fields=True, has_observations=False)
    return {"coordinates": "cartesian", "observations": {}, "files": files} | summary


def check_replaceable(out: Path, names: list[str]) -> None:
    """Refuse to write over observations or a mesh that no run wrote, as they may be the user's."""
    for name in sorted(set(names) & {*_OF_OBSERVATIONS, *_OF_MESH} - _earlier_files(out)):
        if os.path.lexists(out / name):
            raise InputError(
                f"{out / name} is not from an earlier run, and is left as it is. Move it away, or "
                "change --out."
            )


def _earlier_files(out: Path) -> set[str]:
    try:
        return {*read_summary(out)["files"]} & {*_OF_FIELDS, *_OF_OBSERVATIONS, *_OF_MESH}
    except (InputError, TypeError):
        return set()


class ResultWriter:
    """Takes the outputs of an evolution as they arrive, and keeps no field in memory. Collective.

    Args:
        description: What summary.json says of the case, beside what the run finds.
        adaptation: What has made the mesh, if a tolerance has.

    Attributes:
        count: The number of times so far.
        unfinished: The folder that holds those; None before the first.
    """

    def __init__(
        self,
        out: Path,
        evolution: Evolution,
        description: Mapping[str, Any],
        adaptation: Adaptation | None,
    ) -> None:
        self._adaptation = adaptation
        self._errors: ErrorEstimates | None = None
        self._out, self._evolution, self._description = out, evolution, description
        self._discretization = evolution.observer.discretization
        self._space = self._discretization.function_space
        self._comm, self._dim = self._space.mesh.comm, self._space.mesh.topology.dim
        self._norms: OutputNorms | None = None
        self._norm_values = np.zeros((len(evolution.times), len(NORMS)))
        self._series: XdmfSeries | None = None
        field_times = evolution.field_times
        names = species_of(self._space)[0]
        drawn = spread(len(field_times), max(_DRAWN[self._dim] // len(names), 1))
        self._drawn = field_times[drawn if drawn[1:] else slice(-1, None)].tolist()
        self._snapshots: dict[str, list[Section]] = {}
        self.count = self._listed = 0
        self.unfinished: Path | None = None

    def add(self, outputs: Outputs) -> None:
        """Write a block from `evolution.blocks()`."""
        evolution, count = self._evolution, self.count + len(outputs.times)
        if self._norms is None:
            self._norms = OutputNorms(self._discretization)
            self.unfinished = on_root(self._comm, lambda: new_fields_folder(self._out))
            if len(evolution.field_times):
                self._series = XdmfSeries(self._space, self.unfinished, len(evolution.field_times))
        self._norm_values[self.count : count] = self._norms(outputs)
        fields = self._with_snapshots(evolution.fields(outputs))
        if self._series and np.isin(outputs.times, evolution.field_times).any():
            self._series.extend(fields)
        next(fields, None)
        self.count = count
        # To list each of very many outputs at once would take quadratic time.
        if count < len(evolution.times) and (count <= 100 or count > 1.2 * self._listed):
            on_root(self._comm, self.list_unfinished)
            self._listed = count

    def list_unfinished(self) -> None:
        """Make all outputs so far openable in `unfinished`. Not collective."""
        if self._comm.rank == 0 and self.unfinished and self._listed < self.count:
            series = self._series
            fields = {"solution.xdmf": series.xdmf()} if series and series.times else {}
            replace_files(self.unfinished, {**fields, **self._tables(finished=False)})

    def publish(self, title: str, errors: ErrorEstimates | None) -> None:
        """Replace the old results."""
        assert self.unfinished is not None
        self._errors, mesh = errors, self._space.mesh
        of_mesh = {}
        if self._adaptation:
            of_mesh = mesh_files(mesh, self.unfinished / _OF_MESH[0])
            of_mesh["mesh.png"] = draw_mesh(mesh, title)
        on_root(self._comm, lambda: self._publish(title, of_mesh))

    def _with_snapshots(
        self, fields: Iterator[tuple[float, fem.Function]]
    ) -> Iterator[tuple[float, fem.Function]]:
        for t, u in fields:
            if t in self._drawn:
                label = f"t = {time_labels(self._drawn)[self._drawn.index(t)]}"
                for name, field in by_species(u).items():
                    if self._dim == 3 or not self._snapshots:  # the cuts of a solid follow its bulk
                        self._rasterizer = Rasterizer(field, PIXELS[self._dim])
                    self._snapshots[f"{name}, " * (name != "u") + label] = self._rasterizer(field)
            yield t, u

    def _publish(self, title: str, of_mesh: dict[str, bytes]) -> None:
        assert self.unfinished is not None
        out, series, files = self._out, self._series, {}
        earlier, (t, *_) = _earlier_files(out), self._evolution.observations.values()
        if series:
            files["solution.png"] = draw_fields(self._snapshots, title)
            # Two files cannot be renamed at once, so the XDMF file points elsewhere in between.
            files["solution.xdmf"] = series.xdmf(prefix=f"{self.unfinished.name}/")
        picture = {}
        if observations := self._observations():
            picture["observations.png"] = draw_observations(t, observations, title)
        with writing(out):
            if series:
                _link(self.unfinished / "solution.h5", whole := self.unfinished / "merged.h5")
            # The summary comes before the observations, since it says that those are ours.
            replace_files(out, {**files, **self._tables(finished=True), **picture, **of_mesh})
            if series:
                whole.replace(out / "solution.h5")
                replace_files(out, {"solution.xdmf": series.xdmf()})
        for name in earlier.difference(self._files()):
            with suppress(OSError):
                (out / name).unlink()
        remove_leftovers(out)

    def _files(self) -> list[str]:
        has_observations = bool(self._evolution.observer.names)
        return file_names(
            has_fields=bool(self._series),
            has_observations=has_observations,
            is_adapted=bool(self._adaptation),
        )

    def _observations(self) -> dict[str, Any]:
        values = self._evolution.observations
        return {name: values[name][: self.count] for name in self._evolution.observer.names}

    def _accuracy(self) -> dict[str, Any]:
        """The keys of summary.json on the error in space."""
        errors, adaptation = self._errors, self._adaptation
        names, unknown = column_names(self._evolution.observer), np.full(self.count, np.nan)
        columns = errors.observations.T if errors else [unknown] * len(names)
        refinement = adaptation and {
            "met": adaptation.is_met,
            "meshes": adaptation.passes,
            "cells": self._space.mesh.topology.index_map(self._dim).size_global,
        }
        return {
            # Where an observation has the name of a probe, the name is the observation's.
            "observation_errors": dict(zip(names, columns, strict=True))
            | dict(zip(self._evolution.observer.names, columns, strict=False)),
            "space_error_estimates": errors.field if errors else unknown,
            "tolerance": adaptation and adaptation.tolerance,
            "refinement": refinement,
        }

    def _tables(self, *, finished: bool) -> dict[str, str]:
        assert self._norms is not None
        evolution, count, scheme = self._evolution, self.count, self._discretization.scheme
        report, observations = evolution.report, self._observations()
        times, probes = evolution.times[:count], evolution.probes[:count]
        summary = {
            "format": _FORMAT,
            "finished": finished,
            **self._description,
            "coordinates": self._discretization.problem.coordinates,
            "volume": self._norms.volume,
            "dofs": self._space.dofmap.index_map.size_global,
            "unknowns": self._discretization.system.size,
            "ranks": self._comm.size,
            "space": {
                "mass": "lumped" if isinstance(scheme, LumpedMass) else "consistent",
                **dataclasses.asdict(scheme),
            },
            "method": report.method,
            "times": times,
            "field_times": self._series.times if self._series else [],
            **dict(zip(NORMS, self._norm_values[:count].T, strict=True)),
            "probes": probes,
            "observations": observations,
            "observed": {
                each.name: {"kind": each.kind, "scale": each.scale, "offset": each.offset}
                for each in evolution.observer.observations
            },
            "error_estimates": report.error_estimates[:count],
            **self._accuracy(),
            "linear_solver": report.linear_solver,
            "counts": report.counts,
            "files": self._files(),
            "versions": versions(),
        }
        header = ["t", *(f"probe_{number + 1}" for number in range(probes.shape[1]))]
        tables = {
            "probes.csv": csv_text(header, np.column_stack([times, probes]).tolist()),
            "summary.json": json_text(summary),
        }
        if observations:
            rows = np.column_stack([times, *observations.values()]).tolist()
            tables["observations.csv"] = csv_text(["t", *observations], rows)
        return tables


def _link(path: Path, other: Path) -> None:
    """Give a file a second name or, where the file system has no such thing, copy it."""
    try:
        other.hardlink_to(path)
    except OSError:
        sync(shutil.copyfile(path, other))
