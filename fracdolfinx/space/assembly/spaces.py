"""Lagrange spaces whose functions may jump between regions, and hold several species."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.mesh.geometry.coordinates import coordinates_of, set_coordinates
from fracdolfinx.space.assembly.remote import first_number, index_map
from fracdolfinx.support.arrays import Floats, Indices


class BrokenSpace(fem.FunctionSpace):
    """A Lagrange space in which the cells of each region have nodes of their own.

    Attributes:
        regions: The number of the region of each of this rank's cells, ghosts too.
    """

    regions: Indices


class SpeciesSpace(fem.FunctionSpace):
    """A space with one component for each species.

    Attributes:
        names: Those of the species.
        scalar: The space of one of them, which has the same nodes.
    """

    names: tuple[str, ...]
    scalar: fem.FunctionSpace


def lagrange_space(
    mesh: Mesh, degree: int, coordinates: str, regions: Indices | None = None
) -> fem.FunctionSpace:
    """The scalar space, which is broken between the `regions` if they are given. Collective."""
    space = fem.functionspace(mesh, ("Lagrange", degree))
    if regions is not None:
        nodes, cell_nodes = split_nodes(mesh, space.dofmap.index_map, space.dofmap.list, regions)
        space = _on_nodes(BrokenSpace, space, space.ufl_element(), nodes, cell_nodes)
        space.regions = regions
    set_coordinates(space, coordinates)
    return space


def species_space(scalar: fem.FunctionSpace, names: Sequence[str]) -> SpeciesSpace:
    element = basix.ufl.blocked_element(scalar.ufl_element(), shape=(len(names),))
    space = _on_nodes(SpeciesSpace, scalar, element, scalar.dofmap.index_map, scalar.dofmap.list)
    space.names, space.scalar = tuple(names), scalar
    set_coordinates(space, coordinates_of(scalar))
    return space


def species_of(space: fem.FunctionSpace) -> tuple[tuple[str, ...], fem.FunctionSpace]:
    """The names of the species and the space of one. Without species, "u" and the space itself."""
    return (space.names, space.scalar) if isinstance(space, SpeciesSpace) else (("u",), space)


def by_species(u: fem.Function) -> dict[str, fem.Function]:
    """A new scalar function for each species. Without species, u itself under "u"."""
    if not isinstance(space := u.function_space, SpeciesSpace):
        return {"u": u}
    fields = {name: fem.Function(space.scalar, name=name) for name in space.names}
    for number, field in enumerate(fields.values()):
        field.x.array[:] = u.x.array[number :: len(fields)]
    return fields


def split_nodes(
    mesh: Mesh, nodes: IndexMap, cell_nodes: Indices, regions: Indices
) -> tuple[IndexMap, Indices]:
    """Give each region its own copy of its nodes: their map, and each cell's. Collective."""
    comm, shared, is_own = mesh.comm, la.vector(nodes), np.arange(len(regions)) < owned_cells(mesh)
    present = np.unique(np.concatenate(comm.allgather(np.unique(regions))))
    owned = []
    for region in present:
        # A copy belongs to the highest rank that has one of its cells.
        shared.array[:] = -1
        shared.array[cell_nodes[is_own & (regions == region)]] = comm.rank
        _take_largest(shared)
        owned.append(np.flatnonzero(shared.array == comm.rank))
    size = sum(map(len, owned))
    start = first = first_number(comm, size)
    numbers = np.zeros(cell_nodes.shape, dtype=np.int64)
    for region, mine in zip(present, owned, strict=True):
        shared.array[:] = -1
        shared.array[mine], first = first + np.arange(len(mine)), first + len(mine)
        _take_largest(shared)
        numbers[regions == region] = shared.array[cell_nodes[regions == region]]
    is_ghost = (numbers < start) | (numbers >= start + size)
    ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
    numbers -= start
    numbers[is_ghost] = size + places
    return index_map(comm, size, ghosts), numbers.astype(np.int32)


def input_order(space: fem.FunctionSpace) -> Floats:
    """A distinct number for each own node that does not depend on the partition. Collective.

    It is the largest of (a cell's number in the mesh's input) × (nodes a cell) + (place in it).
    """
    cells, places = space.dofmap.list, la.vector(space.dofmap.index_map)
    numbers, width = space.mesh.topology.original_cell_index[: len(cells), None], cells.shape[1]
    np.maximum.at(places.array, cells, numbers * width + np.arange(width, dtype=float))
    _take_largest(places)
    return places.array[: places.index_map.size_local].copy()


def connected_parts(space: fem.FunctionSpace) -> Floats:
    """For each node, ghosts too, the largest `input_order` in its connected part. Collective."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    parts, layout = la.vector(space.dofmap.index_map), space.dofmap.list
    edges = np.repeat(layout[:, 0], layout.shape[1] - 1), layout[:, 1:].ravel()
    graph = coo_array((np.ones(len(edges[0]), dtype=bool), edges), (len(parts.array),) * 2)
    count, local_parts = connected_components(graph, directed=False)
    parts.array[: parts.index_map.size_local] = input_order(space)
    has_changed = True
    while space.mesh.comm.allreduce(int(has_changed)):
        before, largest = parts.array.copy(), np.zeros(count)
        np.maximum.at(largest, local_parts, before)
        parts.array[:] = largest[local_parts]
        _take_largest(parts)
        has_changed = (parts.array != before).any()
    return parts.array.copy()


def _take_largest(vector: la.Vector) -> None:
    """Give each entry the largest value that any rank holds for it."""
    vector.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
    vector.scatter_forward()


def _on_nodes[T: fem.FunctionSpace](
    kind: type[T],
    scalar: fem.FunctionSpace,
    element: Any,
    nodes: IndexMap,
    cell_nodes: Indices,
) -> T:
    """A space on the mesh of `scalar` with our own nodes, which `functionspace` cannot make."""
    mesh, size = scalar.mesh, element.block_size
    compiled = fem.finiteelement(mesh.topology.cell_type, element, np.float64)
    layout = cpp.fem.create_element_dof_layout(compiled._cpp_object, [])
    cells = cpp.graph.AdjacencyList_int32(np.array(cell_nodes))
    dofmap = cpp.fem.DofMap(layout, nodes, size, cells, size)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled._cpp_object, dofmap)
    return kind(mesh, element, space)
