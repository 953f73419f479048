"""The symmetries of a mesh that raise the order of lumping and of the recovered gradient.

They are those that Jin, Lazarov and Zhou assume. They speak of simplices with straight sides, so no
other mesh has them.
"""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, compute_incident_entities, exterior_facet_indices

from fracdolfinx.mesh.geometry.cells import blocks, is_simplicial, owned_cells
from fracdolfinx.support.arrays import Floats

# Relative to a cell. Files and mesh generators place nodes less exactly than double precision.
_TOLERANCE = 1e-6
# Any three vectors that have nothing to do with a mesh's directions.
_WAVES = np.sqrt([[2, 7, 17], [19, 3, 11], [13, 23, 5]])


def is_symmetric(mesh: Mesh) -> bool:
    """Whether each inner vertex's patch is its own mirror image through that vertex. Collective."""
    return is_simplicial(mesh) and _patches_are_symmetric(mesh, 0)


def is_parallelogram(mesh: Mesh) -> bool:
    """Whether any two neighbouring triangles form a parallelogram. Collective.

    That is, each inner edge's patch is its own mirror image through the edge's midpoint, which is
    the test in 3D too. In 1D it is whether neighbouring cells are equally long.
    """
    return is_simplicial(mesh) and _patches_are_symmetric(mesh, min(1, mesh.topology.dim - 1))


def is_almost_symmetric(mesh: Mesh) -> bool:
    """Whether neighbouring cells of a 1D mesh differ in length by O(h²). Collective.

    One mesh has no order, so the bound is taken as 2h² over the length of the domain.
    From 2D on this is `is_symmetric`.
    """
    if mesh.topology.dim > 1 or not is_simplicial(mesh):
        return is_symmetric(mesh)
    comm, sizes = mesh.comm, mesh.h(1, np.arange(owned_cells(mesh), dtype=np.int32))
    bound = 2 * comm.allreduce(sizes.max(initial=0), MPI.MAX) ** 2 / comm.allreduce(sizes.sum())
    differences = np.linalg.norm(_patch_sums(mesh, 0, lambda spokes: spokes[:, 0], 3), axis=1)
    return comm.allreduce(bool((differences <= bound).all()), MPI.LAND)


def _patches_are_symmetric(mesh: Mesh, dim: int) -> bool:
    """Any odd function sums to zero over a symmetric patch, and generic ones over no other.

    Sums need no rank to see a whole patch, as matching its cells in pairs would.
    """

    def size_and_odd_functions(spokes: Floats) -> Floats:
        arms = np.concatenate([spokes, spokes.mean(axis=1, keepdims=True)], axis=1)
        lengths = np.linalg.norm(arms, axis=2, keepdims=True)
        odd = lengths * np.sin(arms @ _WAVES / lengths)
        return np.concatenate([lengths, odd], axis=2).sum(axis=1)

    sums = _patch_sums(mesh, dim, size_and_odd_functions, 4)
    symmetric = np.abs(sums[:, 1:]) <= _TOLERANCE * sums[:, :1]
    return mesh.comm.allreduce(bool(symmetric.all()), MPI.LAND)


def _patch_sums(mesh: Mesh, dim: int, term: Callable[[Floats], Floats], width: int) -> Floats:
    """For each owned inner entity of `dim`, the sum of `term` over the cells around it.

    `term` maps the vectors (cells, k, 3) from the entity's centre to each cell's other vertices
    to (cells, width).
    """
    topology, tdim = mesh.topology, mesh.topology.dim
    for pair in ((tdim, dim), (tdim - 1, tdim), (tdim - 1, dim)):
        topology.create_connectivity(*pair)
    local = basix.topology(mesh.basix_cell())[dim]
    entities = topology.connectivity(tdim, dim).array.reshape(-1, len(local))
    vector = la.vector(topology.index_map(dim), width + 1)
    sums = vector.array.reshape(-1, width + 1)
    nodes = mesh.geometry.dofmaps[0]
    for block in blocks(owned_cells(mesh)):
        x = mesh.geometry.x[nodes[block]]
        for column, vertices in enumerate(local):
            spokes = np.delete(x, vertices, axis=1) - x[:, vertices].mean(axis=1, keepdims=True)
            np.add.at(sums[:, :-1], entities[block, column], term(spokes))
    sums[
        compute_incident_entities(topology, exterior_facet_indices(topology), tdim - 1, dim), -1
    ] = 1
    vector.scatter_reverse(la.InsertMode.add)
    owned = sums[: topology.index_map(dim).size_local]
    return owned[owned[:, -1] == 0, :-1]
