"""Facets that have separate nodes on their two sides: borders of regions, and periodic sides."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import bounds, owned_cells, show
from fracdolfinx.mesh.tags import side_facets, tagged_cells
from fracdolfinx.space.assembly.remote import global_numbers
from fracdolfinx.space.constraints.conditions import BoundaryPart, boundary_part
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, collective

# Two nodes match if they lie within this share of their cell's size. It allows for the digits
# that mesh files drop.
_MATCH = 1e-5


@dataclass(frozen=True, eq=False)
class Contacts:
    """Each such facet, once from each side, on the rank that owns the cell on that side.

    Attributes:
        facets: The facets, each with its cell on this side.
        opposite: For each node of each facet, the global number of the node on the other side.
        regions: The region on this side of each facet, and that on the other.
        is_periodic: Which of them lie on a periodic side.
    """

    facets: BoundaryPart
    opposite: Indices
    regions: Indices
    is_periodic: Floats


def cell_regions(domain: Mesh | MeshData, names: Sequence[str | int]) -> tuple[Indices, list[int]]:
    """The number of each cell's region, 0 where it is none of these; and that of each name."""
    mesh = getattr(domain, "mesh", domain)
    cells = la.vector(mesh.topology.index_map(mesh.topology.dim))
    own, numbers = cells.array[: owned_cells(mesh)], list[int]()
    for name in names:
        inside = np.zeros(len(cells.array), dtype=bool)
        inside[tagged_cells(domain, name)] = True
        inside = inside[: len(own)]
        taken = int(max(mesh.comm.allgather(own[inside].max(initial=0))))
        # A mesh file's region may be given by its name in one place and its number in another.
        if taken and mesh.comm.allreduce(int(((own == taken) != inside).sum())):
            raise InputError(
                f"The regions {names[numbers.index(taken)]!r} and {name!r} overlap, so they have "
                "no border. Let each cell lie in one of them."
            )
        numbers.append(taken or len(numbers) + 1)
        own[inside] = numbers[-1]
    cells.scatter_forward()
    return cells.array.astype(np.int32), numbers


def find_contacts(space: fem.FunctionSpace, regions: Indices, periodic: Sequence[str]) -> Contacts:
    """The borders between the cells' `regions`, and the sides along the `periodic` axes."""
    mesh, (low, high) = space.mesh, bounds(space.mesh)
    inner, beyond = _borders(mesh, regions)
    # A facet is looked for by its midpoint, and on a border by its region too.
    found = [_matched(space, regions, inner, np.zeros(3), (regions[inner.cells], beyond), "")]
    for axis in periodic:
        sides = [side_facets(mesh, f"{axis}{end}") for end in ("min", "max")]
        facets = boundary_part(mesh, mesh.topology.dim - 1, np.concatenate(sides))
        ends = np.repeat([0, 1], list(map(len, sides)))
        shifts = np.outer(1 - 2 * ends, (high - low) * (np.array(list("xyz")) == axis))
        found.append(_matched(space, regions, facets, shifts, (ends, 1 - ends), axis))
    parts, opposite, others = zip(*found, strict=True)
    facets = BoundaryPart.joined(parts)
    pairs = np.column_stack([regions[facets.cells], np.concatenate(others)])
    is_periodic = np.arange(len(facets.cells)) >= len(inner.cells)
    return Contacts(facets, np.concatenate(opposite), pairs, is_periodic)


def _borders(mesh: Mesh, regions: Indices) -> tuple[BoundaryPart, Indices]:
    """The facets of this rank's own cells that have another region beyond them, and that region."""
    dim, count = mesh.topology.dim, owned_cells(mesh)
    width = len(basix.topology(mesh.basix_cell())[dim - 1])
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array[: count * width]
    own, sums = np.repeat(regions[:count], width), la.vector(mesh.topology.index_map(dim - 1))

    def over_cells(values: Floats) -> Floats:
        sums.array[:] = np.bincount(facets, values, len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[facets]

    cells, summed = over_cells(np.ones(len(own))), over_cells(own)
    places = np.flatnonzero(summed != cells * own)
    if mesh.comm.allreduce(int((cells[places] > 2).sum())):
        raise InputError("The mesh branches on a border of regions. Move the border off the fork.")
    part = BoundaryPart(-1, dim - 1, facets[places], *np.divmod(places, width))
    return part, (summed - own)[places].astype(np.int32)


def _matched(
    space: fem.FunctionSpace,
    regions: Indices,
    facets: BoundaryPart,
    shifts: Floats,
    sides: tuple[Indices, Indices],
    axis: str,
) -> tuple[BoundaryPart, Indices, Indices]:
    """The facets, and the nodes and the region of those that lie `shifts` away.

    Args:
        sides: A number for each facet's own side, and that of the side which is looked for.
    """
    from scipy.spatial import KDTree

    mesh, element, cell_map = space.mesh, space.element.basix_element, CellMap(space.mesh)
    closures = np.array(element.entity_closure_dofs[facets.dim])[facets.numbers]
    corners = cell_map.points(facets.cells, basix.geometry(mesh.basix_cell()))
    reach = _MATCH * np.linalg.norm(np.ptp(corners, axis=2), axis=0)
    x = np.moveaxis(cell_map.points(facets.cells, element.points), 0, -1)
    x = np.take_along_axis(x, closures[..., None], axis=1)
    wanted = x + np.reshape(shifts, (-1, 1, 3))
    extent = np.ptp(bounds(mesh), axis=0).max()
    keys, targets = (
        np.column_stack([points.mean(axis=1), extent * side])
        for points, side in zip((x, wanted), sides, strict=True)
    )
    # Each rank is sent only the facets that lie in the box around those that it looks for.
    box = (
        (targets - reach[:, None]).min(0, initial=np.inf),
        (targets + reach[:, None]).max(0, initial=-np.inf),
    )
    offered = (
        keys,
        x,
        global_numbers(space.dofmap.index_map)[facets.nodes(space)],
        regions[facets.cells],
    )
    masks = (((a <= keys) & (keys <= b)).all(axis=1) for a, b in mesh.comm.allgather(box))
    arrived = mesh.comm.alltoall([[each[mask] for each in offered] for mask in masks])
    keys, x, nodes, beyond = map(np.concatenate, zip(*arrived, strict=True))
    distances, nearest = KDTree(keys).query(targets)
    with collective(mesh.comm):
        if (distances <= reach).all():
            gaps = np.linalg.norm(wanted[:, :, None] - x[nearest][:, None], axis=-1)
            distances = gaps.min(axis=2).max(axis=1)
        if (misses := np.flatnonzero(distances > reach)).size:
            place = show(targets[misses[0], : mesh.geometry.dim].round(12) + 0)
            raise InputError(
                f"The sides {axis}min and {axis}max do not match: no facet at {place} has the "
                "nodes of the one opposite. Mesh both sides alike, as gmsh's Periodic command does."
            )
    return facets, np.take_along_axis(nodes[nearest], gaps.argmin(axis=2), axis=1), beyond[nearest]
