"""Make a distributed mesh out of what one rank has read."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from fracdolfinx.mesh.geometry.cells import number_rows
from fracdolfinx.mesh.partition import check_size, partitioner
from fracdolfinx.mesh.quality import check_cells
from fracdolfinx.mesh.reading.cleaning import CleanMesh
from fracdolfinx.mesh.reading.elements import element_order
from fracdolfinx.mesh.tags import FileMesh, Group
from fracdolfinx.support.arrays import Indices
from fracdolfinx.support.errors import collective


def distribute(comm: MPI.Comm, source: Callable[[], CleanMesh]) -> FileMesh:
    """Call `source` on rank 0, and share out its cells and groups."""
    with collective(comm):
        whole = source() if comm.rank == 0 else None
    outline, count = comm.bcast(whole and (_outline(whole), len(whole.cells.nodes)))
    check_size(comm, count)
    held = whole or outline
    shape, nodes = held.cells.shape, held.cells.nodes
    element = basix.ufl.element(
        "Lagrange",
        shape,
        element_order(shape, nodes.shape[1]),
        basix.LagrangeVariant.equispaced,
        shape=held.points.shape[1:],
    )
    mesh = dolfinx_mesh.create_mesh(
        comm, nodes, element, held.points, partitioner(comm, count, held.links), held.links
    )
    check_cells(mesh)
    for warning in held.warnings:
        warnings.warn(warning, stacklevel=3)

    groups = [*_regions(mesh, held), *_parts(mesh, held)]
    tags = [_meshtags(mesh, groups, mesh.topology.dim - codim) for codim in range(4)]
    named = {g.name: PhysicalGroup(g.dim, g.number) for g in reversed(groups) if g.name}
    domain = FileMesh(mesh, *tags, named)
    domain.groups, domain.origin = groups, held.origin
    return domain


def _outline(whole: CleanMesh) -> CleanMesh:
    """The mesh without its nodes, cells and regions: what every rank needs to know."""
    cells = whole.cells._replace(nodes=whole.cells.nodes[:0])
    empty = {name: getattr(whole, name)[:0] for name in ("points", "outer_facets", "outer_cells")}
    return dataclasses.replace(whole, cells=cells, regions={}, **empty)


def _regions(mesh: Mesh, held: CleanMesh) -> Iterator[Group]:
    def share(cells: Indices) -> dict[int, Indices]:
        local = np.full(len(held.cells.nodes), -1, dtype=np.int32)
        local[cells] = np.arange(len(cells))
        found = {number: local[members] for number, members in sorted(held.regions.items())}
        return {number: np.sort(indices[indices >= 0]) for number, indices in found.items()}

    tdim, requests = mesh.topology.dim, mesh.comm.gather(mesh.topology.original_cell_index)
    for number, cells in mesh.comm.scatter(requests and list(map(share, requests))).items():
        yield Group(tdim, number, held.names.get((tdim, number), ""), cells)


def _parts(mesh: Mesh, held: CleanMesh) -> Iterator[Group]:
    """Match tagged facets, edges and points to this rank's by their vertices."""
    topology = mesh.topology
    for dim in sorted({dim for dim, _ in held.parts}, reverse=True):
        parts = {number: rows for (d, number), rows in sorted(held.parts.items()) if d == dim}
        listed = np.concatenate(list(parts.values()))
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        count = topology.index_map(dim).size_local + topology.index_map(dim).num_ghosts
        nodes = dolfinx_mesh.entities_to_geometry(mesh, dim, np.arange(count, dtype=np.int32))
        vertices = mesh.geometry.input_global_indices[nodes[:, : listed.shape[1]]]
        near = np.flatnonzero(np.isin(vertices, listed).all(axis=1))
        firsts, numbers = number_rows(np.concatenate([listed, np.sort(vertices[near], axis=1)]))
        entity = np.full(len(firsts), -1, dtype=np.int32)
        entity[numbers[len(listed) :]] = near
        local, start = entity[numbers[: len(listed)]], 0
        anywhere = np.empty_like(local)
        mesh.comm.Allreduce(local, anywhere, op=MPI.MAX)
        for number, rows in parts.items():
            span = slice(start, start := start + len(rows))
            entities, strays = np.unique(local[span]), int((anywhere[span] < 0).sum())
            name = held.names.get((dim, number), "")
            yield Group(dim, number, name, entities[entities >= 0], strays)


def _meshtags(mesh: Mesh, groups: list[Group], dim: int) -> MeshTags | None:
    """One value for each entity, as DOLFINx wants it: the highest of its groups' numbers."""
    if not (groups := [group for group in reversed(groups) if group.dim == dim]):
        return None
    entities, firsts = np.unique(np.concatenate([g.entities for g in groups]), return_index=True)
    values = np.repeat([g.number for g in groups], [len(g.entities) for g in groups])
    return dolfinx_mesh.meshtags(mesh, dim, entities, values[firsts].astype(np.int32))
