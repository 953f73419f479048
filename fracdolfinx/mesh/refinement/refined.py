"""A DOLFINx mesh made of `Simplices`, and what passes between it and the mesh that they split."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, create_mesh

from fracdolfinx.mesh.geometry.cell_map import CellMap, coordinate_element, tabulate
from fracdolfinx.mesh.geometry.cells import blocks, local_cells, owned_cells
from fracdolfinx.mesh.partition import partitioner
from fracdolfinx.mesh.refinement.labels import SharedLabels, fetch
from fracdolfinx.mesh.refinement.simplices import Simplices, facet_bits
from fracdolfinx.mesh.tags import FileMesh, Group, physical_groups
from fracdolfinx.support.arrays import Floats, Indices

_SHAPES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# A box is taken for a parallelepiped if its nodes miss one by less than this share of its size.
_STRAIGHT = 1e-9


class Refinement:
    """The `coarse` domain refined into `simplices`, and shared out anew. All is collective.

    Attributes:
        domain: The fine mesh, with the coarse one's regions and boundaries. Where nothing has been
            split, it is the coarse domain itself.
    """

    def __init__(self, coarse: Mesh | MeshData, simplices: Simplices) -> None:
        self.coarse, self.simplices, comm = coarse, simplices, simplices.mesh.comm
        self.domain, self.mesh = coarse, simplices.mesh
        self.is_split = comm.allreduce(bool((simplices.reference % 1).any()), MPI.LOR)
        if not self.is_split:
            return
        labels = simplices.labels.sum(axis=1)
        self._simplices = SharedLabels(comm, labels)
        self.mesh = _mesh(simplices, self._simplices)
        labels = fetch(
            comm, self._simplices.collected(labels), self.mesh.topology.original_cell_index
        )
        self._cells = SharedLabels(comm, labels)
        self.domain = FileMesh(self.mesh, None, None, None, None, {})
        self.domain.groups = [self.group(each) for each in physical_groups(coarse)]
        self.domain.origin = getattr(coarse, "origin", FileMesh.origin)

    def by_simplex(self, values: Floats) -> Floats:
        """Values that are not negative, from this rank's own fine cells to its simplices."""
        if not self.is_split:
            return values[self.simplices.cells]
        ghosts = np.zeros((local_cells(self.mesh) - len(values), *values.shape[1:]), values.dtype)
        return self._simplices.spread(self._cells.collected(np.concatenate([values, ghosts])))

    def by_coarse_cell(self, values: Floats) -> Floats:
        """The sums of such values over each of this rank's own coarse cells."""
        if not self.is_split:
            return values
        sums = np.zeros((owned_cells(self.simplices.mesh), *values.shape[1:]))
        np.add.at(sums, self.simplices.cells, self.by_simplex(values))
        return sums

    def values(self, functions: list[fem.Function], points: Floats) -> Floats:
        """Coarse functions of one space at reference points: by fine cell, point and component."""
        space = functions[0].function_space
        element, dofs = space.ufl_element().basix_element, space.dofmap.list
        nodal = np.hstack([u.x.array.reshape(-1, space.dofmap.bs) for u in functions])
        if not self.is_split:
            return tabulate(element, points)[0] @ nodal[dofs]
        cells, reference = self.simplices.cells, self.simplices.reference
        weights = np.column_stack([1 - points.sum(axis=1), points])
        values = np.empty((len(cells), len(points), nodal.shape[1]))
        for block in blocks(len(cells), len(points)):
            basis = tabulate(element, weights @ reference[block])[0]
            values[block] = basis @ nodal[dofs[cells[block]]]
        return self._by_cell(values)

    def group(self, group: Group) -> Group:
        """The fine entities that make up a group of coarse ones."""
        coarse, dim = self.simplices.mesh, group.dim
        inside = np.isin(_entities(coarse, dim), group.entities)[self.simplices.cells]
        # A part of an entity has its dimension, and lies on just the same facets of the cell.
        vertices = np.array(basix.topology(self.mesh.basix_cell())[dim])
        facets = np.bitwise_and.reduce(self.simplices.facets[:, vertices], axis=2)
        within = facets[..., None] == facet_bits(coarse.basix_cell(), dim)
        chosen = self._by_cell((within & inside[:, None]).any(axis=2))
        return group._replace(entities=np.unique(_entities(self.mesh, dim)[chosen]))

    def _by_cell(self, values: Floats) -> Floats:
        return self._cells.spread(self._simplices.collected(values))


def _entities(mesh: Mesh, dim: int) -> Indices:
    """Each cell's entities of that dimension."""
    topology = mesh.topology
    if dim == topology.dim:
        return np.arange(local_cells(mesh), dtype=np.int32)[:, None]
    topology.create_connectivity(topology.dim, dim)
    count = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def _mesh(simplices: Simplices, shared: SharedLabels) -> Mesh:
    """Nodes and cells go in by the order of their labels, which is the same on any ranks."""
    coarse, degree = simplices.mesh, _geometry_degree(simplices.mesh)
    comm, gdim, variant = coarse.comm, coarse.geometry.dim, basix.LagrangeVariant.equispaced
    shape = _SHAPES[coarse.topology.dim]
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(gdim,))
    labels, x = simplices.labels, simplices.x
    if degree > 1:
        points = element.basix_element.points
        weights = np.column_stack([1 - points.sum(axis=1), points])
        labels = labels @ np.rint(degree * weights).astype(np.uint64).T
        x = (
            CellMap(coarse)
            .points(simplices.cells, weights @ simplices.reference)
            .transpose(1, 2, 0)
        )
    nodes = SharedLabels(comm, labels)
    # Lines and surfaces in a space of more dimensions may branch.
    links = 2 if gdim == coarse.topology.dim else None
    return create_mesh(
        comm,
        shared.collected(nodes.numbers()),
        element,
        nodes.collected(x[..., :gdim]),
        partitioner(comm, simplices.count, links),
        links,
    )


def _geometry_degree(mesh: Mesh) -> int:
    """The degree with which simplices follow the faces of the mesh's cells."""
    element = coordinate_element(mesh)
    if mesh.topology.cell_name() in _SHAPES.values():
        return element.degree
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    linear = np.column_stack([np.ones(element.dim), element.points])
    edges = x - x[:, :1]
    bends = np.abs(edges - linear @ np.linalg.pinv(linear) @ edges).max(axis=(1, 2))
    is_bent = (bends > _STRAIGHT * np.abs(edges).max(axis=(1, 2))).any()
    return 2 * element.degree if mesh.comm.allreduce(is_bent, MPI.LOR) else 1
