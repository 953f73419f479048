"""Physical groups: the regions and boundaries that a mesh file names or numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices

from fracdolfinx.mesh.geometry.cells import bounds
from fracdolfinx.support.arrays import Indices
from fracdolfinx.support.errors import InputError, suggest

KINDS = ("points", "lines", "surfaces", "volumes")
SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


class Group(NamedTuple):
    """A physical group, with this rank's entities in it, ghosts too.

    `name` may be empty. `strays` counts the file's elements in it that are no part of any cell.
    """

    dim: int
    number: int
    name: str
    entities: Indices
    strays: int = 0

    def answers_to(self, key: str | int) -> bool:
        if isinstance(key, str):
            return bool(key) and key == self.name
        return key == self.number


class FileMesh(MeshData):
    """`MeshData` with what its fields cannot hold.

    Attributes:
        groups: Every physical group in full. `MeshTags` hold one value for each entity.
        origin: Where the mesh's origin lies in the file: (0, 0, z) for a plane mesh at height z.
    """

    groups: Sequence[Group] = ()
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)


def physical_groups(domain: Mesh | MeshData) -> Sequence[Group]:
    """The groups of any domain, in the same order on every rank. Collective."""
    if isinstance(domain, FileMesh) and domain.groups:
        return domain.groups
    if not isinstance(domain, MeshData):
        return ()
    names = {tuple(group): name for name, group in (domain.physical_groups or {}).items()}
    groups = []
    for tags in (domain.cell_tags, domain.facet_tags, domain.ridge_tags, domain.peak_tags):
        if tags is not None:
            numbers = np.unique(np.concatenate(domain.mesh.comm.allgather(np.unique(tags.values))))
            for number in map(int, numbers):
                name = names.get((tags.dim, number), "")
                groups.append(Group(tags.dim, number, name, tags.indices[tags.values == number]))
    return groups


def tagged_cells(domain: Mesh | MeshData, key: str | int) -> Indices:
    """This rank's cells, ghosts too, in the region of that physical name or number. Collective."""
    return _find(domain, key, [_dimension(domain)], "region")[1]


def tagged_entities(domain: Mesh | MeshData, key: str | int) -> tuple[int, Indices]:
    """The dimension of a group of facets, edges or vertices, and this rank's, ghosts too.

    Unless a group has that name, "xmin", "xmax", "ymin", … give the outer facets that this rank
    owns on that side of the bounding box. Collective.
    """
    return _find(domain, key, range(_dimension(domain) - 1, -1, -1), "boundary")


def _dimension(domain: Mesh | MeshData) -> int:
    return getattr(domain, "mesh", domain).topology.dim


def _find(
    domain: Mesh | MeshData, key: str | int, dims: Sequence[int], kind: str
) -> tuple[int, Indices]:
    groups = physical_groups(domain)
    # The keys of a TOML table are text even where they are numbers.
    is_numeral = isinstance(key, str) and key.isdecimal() and len(key) < 12
    for spelling in [key, int(key)] if is_numeral else [key]:
        for dim in dims:
            found = [group for group in groups if group.dim == dim and group.answers_to(spelling)]
            if strays := sum(group.strays for group in found):
                raise InputError(
                    f"The group {key!r:.60} has {strays:,} elements that are not part of the "
                    "mesh's cells. Embed it in the domain in gmsh, and mesh again."
                )
            if found:
                counts = np.bincount(np.concatenate([group.entities for group in found]))
                return dim, np.flatnonzero(counts).astype(np.int32)  # np.unique is far slower

    mesh = getattr(domain, "mesh", domain)
    sides = SIDES[: 2 * mesh.geometry.dim] if kind == "boundary" else ()
    if key in sides:
        return dims[0], side_facets(mesh, str(key))

    problem = f"The mesh has no {kind} {key!r:.60}"
    if other := next((group for group in groups if group.answers_to(key)), None):
        problem += f": that is a group of {KINDS[other.dim]}, not of {KINDS[dims[0]]}"
    if known := [group.name or group.number for group in groups if group.dim in dims]:
        raise InputError(f"{problem}. {suggest(key, [*known, *sides])}")
    if sides:
        problem += f", only the sides {', '.join(sides)}"
    raise InputError(
        f"{problem}. It has no physical group of {KINDS[dims[0]]} at all. Add one in gmsh "
        "(format 2.2 loses them with Mesh.SaveAll), or use a formula in x, y and z instead."
    )


def side_facets(mesh: Mesh, name: str) -> Indices:
    """This rank's own outer facets on one of the `SIDES` of the bounding box. Collective."""
    topology, (axis, end) = mesh.topology, divmod(SIDES.index(name), 2)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = exterior_facet_indices(topology)
    up = topology.connectivity(topology.dim - 1, topology.dim)
    distances = np.abs(mesh.geometry.x[:, axis] - bounds(mesh)[end][axis])
    of_facets = distances[entities_to_geometry(mesh, topology.dim - 1, facets)].max(axis=1)
    # Measured against each facet's own cell, the tolerance suits any grading and any unit.
    of_cells = distances[mesh.geometry.dofmaps[0][up.array[up.offsets[facets]]]].max(axis=1)
    facets = facets[of_facets <= 1e-6 * of_cells]
    if not mesh.comm.allreduce(len(facets)):
        raise InputError(
            f"The mesh has no flat side at {name}. Name a physical group, or use a formula in x, "
            "y and z."
        )
    return facets
