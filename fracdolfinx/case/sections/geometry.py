"""The [mesh] table of a case, as a family of meshes."""

import functools
import hashlib
import os
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.case.document.entries import (
    Entries,
    as_list,
    check_path,
    choice,
    number,
    numbers,
    table,
    unquoted,
)
from fracdolfinx.case.formula.tree import COORDINATES, Formula, of_space_and_time, substitute
from fracdolfinx.case.sections.regions import borders_along
from fracdolfinx.mesh import read
from fracdolfinx.mesh.formats.detection import mesh_files
from fracdolfinx.mesh.regions import with_regions
from fracdolfinx.mesh.shapes.axes import BoxAxis, box_axes
from fracdolfinx.mesh.shapes.families import FAMILIES, box
from fracdolfinx.mesh.shapes.polytopes import checked_corners, polytope
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root, whole_number

FAMILY_KEYS = ("cells", "family", "seed", "cell_type", "vertices", "bounds", "expansion")
_DIMENSIONS = {"interval": 1, "square": 2, "cube": 3, "polygon": 2, "polyhedron": 3}
# Where a case gives no `cells`, refinement starts from so many along a side.
_START_CELLS = {"interval": 16, "square": 8, "cube": 4, "polygon": 6, "polyhedron": 3}

type Domain = Mesh | MeshData


class MeshFamily(NamedTuple):
    """Meshes by `cells`, which for a file is the number of parts that each edge is cut into.

    Where the axes have different numbers of cells, `cells` is the largest, and the others keep
    their proportion to it.

    Attributes:
        build: Makes a member. Collective.
        cells: The case's own member.
        gdim: The number of coordinates.
        origin: Where the origin of the meshes lies in the user's coordinates.
        identity: What tells this family from all others.
        periodic: The axes along which opposite sides are one.
    """

    build: Callable[[int], Domain]
    cells: int
    gdim: int
    origin: tuple[float, ...]
    identity: object
    periodic: tuple[str, ...] = ()

    def at_origin(self, formula: Formula) -> Formula:
        """The formula with the coordinates that the mesh lacks at the values where it lies."""
        return substitute(
            formula, dict(list(zip(COORDINATES, self.origin, strict=True))[self.gdim :])
        )


def read_family(
    value: Any, comm: MPI.Comm, folders: list[Path], regions: dict[str, Formula]
) -> MeshFamily:
    """Check the table. A file is read now; a generated mesh is made only when asked for.

    Args:
        regions: The formulas of [regions], which the meshes get as physical groups.
    """
    table(value, [], ["shape", "file", *FAMILY_KEYS, "subdivide", "regions", "facets", "periodic"])
    periodic = tuple(
        choice("periodic", axis, COORDINATES) for axis in as_list(value.get("periodic", []))
    )
    names = ("file", "regions", "facets")
    value = {k: v if k in names else unquoted(v) for k, v in value.items() if k != "periodic"}
    if ("shape" in value) == ("file" in value):
        raise InputError('Give either shape, as in shape = "square", or file.')
    if "file" in value:
        family = _from_file(comm, value, folders)
    elif (shape := choice("shape", value["shape"], _DIMENSIONS)).startswith("poly"):
        family = _polytope(comm, shape, value, regions)
    else:
        family = _box(comm, shape, value, regions, periodic)
    if not (regions or periodic):
        return family

    def build(cells: int) -> Domain:
        tests = {name: _of_space(family.at_origin(each)) for name, each in regions.items()}
        return with_regions(family.build(cells), tests) if regions else family.build(cells)

    identity = family.identity, regions, periodic
    return family._replace(build=build, identity=identity, periodic=periodic)


def _of_space(formula: Formula) -> Callable[[Floats], Floats]:
    return lambda x: of_space_and_time(formula)(x, 0.0)


def _polytope(
    comm: MPI.Comm, shape: str, value: Entries, regions: dict[str, Formula]
) -> MeshFamily:
    table(value, ["shape", "vertices"], ["cells", "family"])
    choice("family", value.get("family", "unstructured"), ["unstructured"])
    rows = value["vertices"] if isinstance(value["vertices"], list) else []
    vertices = [numbers(row, 3) for row in rows]

    def build(cells: int) -> Mesh:
        corners = checked_corners(vertices, _DIMENSIONS[shape])
        axes = (BoxAxis(1, along.min(), along.max()) for along in corners.T)
        borders = [borders_along(*pair, regions) for pair in zip(axes, COORDINATES, strict=False)]
        return polytope(comm, corners, cells, borders)

    return MeshFamily(
        build,
        whole_number("cells", _numbers(value.get("cells", _START_CELLS[shape])), 1, 10**12),
        _DIMENSIONS[shape],
        (0.0, 0.0, 0.0),
        (shape, {"vertices": vertices}),
    )


def _box(
    comm: MPI.Comm,
    shape: str,
    value: Entries,
    regions: dict[str, Formula],
    periodic: tuple[str, ...],
) -> MeshFamily:
    table(value, ["shape"], ["cells", "family", "seed", "cell_type", "bounds", "expansion"])
    options: Entries = {
        "family": choice("family", value.get("family", "uniform"), FAMILIES),
        "seed": value.get("seed", 0),
        "cell_type": value.get("cell_type"),
    }
    given = [value.get("cells", 1), value.get("bounds"), value.get("expansion", 1)]
    axes = box_axes(_DIMENSIONS[shape], *map(_numbers, given))
    if "cells" not in value:
        axes = _in_proportion(axes, _START_CELLS[shape])
    most = max(axis.cells for axis in axes)
    borders = [borders_along(*pair, regions) for pair in zip(axes, COORDINATES, strict=False)]

    def build(cells: int) -> Mesh:
        scale = whole_number("cells", cells, 1, 10**12) / most
        scaled = [axis._replace(cells=max(round(axis.cells * scale), 1)) for axis in axes]
        return box(comm, scaled, borders=borders, periodic=periodic, **options)

    # Checkpoints hold a digest of the identity, and those of a unit box were made without axes.
    stretch = [] if set(axes) == {BoxAxis(most)} else [axes]
    return MeshFamily(build, most, len(axes), (0.0, 0.0, 0.0), (shape, options, *stretch))


def _in_proportion(axes: list[BoxAxis], cells: int) -> list[BoxAxis]:
    """The axes cut into boxes with nearly equal sides, about as many as `cells` a side make."""
    lengths = [axis.high - axis.low for axis in axes]
    side = statistics.geometric_mean(lengths) / cells
    counts = (min(max(round(length / side), 3), 8 * cells) for length in lengths)
    return [axis._replace(cells=count) for axis, count in zip(axes, counts, strict=True)]


def _numbers(value: Any) -> Any:
    """Nested lists, with each formula in them replaced by its value."""
    if isinstance(value, list):
        return [_numbers(entry) for entry in value]
    return number(value) if isinstance(value, str) else value


def _from_file(comm: MPI.Comm, value: Entries, folders: list[Path]) -> MeshFamily:
    if other := next((key for key in FAMILY_KEYS if key in value), None):
        raise InputError(
            f"'{other}' goes with shape, not with file. To refine a file's mesh, give "
            "subdivide = 2, which cuts each edge in two."
        )
    further = value.get("facets", [])
    names = [value["file"], *as_list(further)]
    for key, name in zip(["file", *["facets"] * len(names)], names, strict=False):
        check_path(key, name, "meshes/part.msh")
    parts = whole_number("subdivide", value.get("subdivide", 1), 1, 10**9)
    path, *facets = on_root(comm, lambda: [find_file(name, folders) for name in names])
    regions = value.get("regions")
    load = functools.partial(read, comm, path, regions=regions, facets=facets)
    whole = load()
    digests = on_root(comm, lambda: [file_digest(f) for f in mesh_files(path, regions, facets)])
    return MeshFamily(
        lambda parts: whole if parts == 1 else load(subdivide=parts),
        parts,
        whole.mesh.geometry.dim,
        whole.origin,
        digests if regions is None else [*digests, regions],
    )


def find_file(name: str, folders: list[Path]) -> Path:
    """The file in the first folder that has it, also if its path was written on Windows."""
    spellings = (name, name.replace("\\", "/"), re.sub("^~/", lambda _: f"{Path.home()}/", name))
    paths = [folder / spelling for folder in folders for spelling in spellings]
    return next(filter(os.path.isfile, paths), paths[0])


def file_digest(path: Path) -> str:
    """What tells a file's contents from all others."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
