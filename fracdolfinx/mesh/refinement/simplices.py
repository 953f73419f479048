"""The simplices into which refinement has split the cells of a mesh.

`dolfinx.mesh.refine` cannot serve. It splits edges at their middles only, never where a coefficient
jumps; it takes no curved cells and no boxes; and it lets periodic sides part. The rule for the
middles is the same as there, that of Plaza and Carey (2000).
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import CellMap, spanned_volume, vertex_nodes
from fracdolfinx.mesh.geometry.cells import blocks, bounds, owned_cells
from fracdolfinx.mesh.refinement.labels import SharedLabels, label_of
from fracdolfinx.support.arrays import Floats, Indices, Mask
from fracdolfinx.support.errors import InputError

# An edge this short beside its coordinates is not split: rounding would shape the new cells.
_SHORTEST = 1e-11
# A cut may leave a height of this share of the longest edge. Solves lose that many digits.
_THINNEST = 1e-7
# Vertices on periodic sides are one if they fall in the same box of a grid with so many a side.
_PERIODIC_GRID = 1e6 * np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Simplices:
    """The simplices within this rank's own cells of `mesh`. Methods that split are collective.

    Attributes:
        cells: The cell that each lies in.
        origins: A number that each hands on to its parts, by which they can be traced.
        reference: The vertices in that cell's reference coordinates, (n, d + 1, d).
        x: The vertices in space, (n, d + 1, 3). In a curved cell they are approximate.
        facets: For each vertex, one bit for each facet of the cell that it lies on.
        labels: Those of the vertices.
        periodic_labels: The same, but alike for vertices that periodic sides make one.
    """

    mesh: Mesh
    cells: Indices
    origins: Indices
    reference: Floats
    x: Floats
    facets: Indices
    labels: Indices
    periodic_labels: Indices

    @classmethod
    def of(cls, mesh: Mesh, periodic: Sequence[str] = ()) -> "Simplices":
        """The cells themselves; or, for quadrilaterals and hexahedra, two or six for each."""
        cell, nodes = mesh.basix_cell(), vertex_nodes(mesh)[: owned_cells(mesh)]
        numbers = mesh.geometry.input_global_indices[nodes]
        labels, x = label_of(numbers, numbers), mesh.geometry.x[nodes]
        periodic_labels = _periodic_labels(mesh, x, periodic) if periodic else labels
        cells, vertices = _triangulation(cell, periodic_labels)
        of_cell = (array[cells[:, None], vertices] for array in (x, labels, periodic_labels))
        x, labels, periodic_labels = of_cell
        reference, facets = basix.geometry(cell)[vertices], facet_bits(cell, 0)[vertices]
        return cls(mesh, cells, cells, reference, x, facets, labels, periodic_labels)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    @cached_property
    def count(self) -> int:
        """The number on all ranks. Collective."""
        return self.mesh.comm.allreduce(len(self))

    @cached_property
    def edges(self) -> Indices:
        """The two vertices of each edge of a simplex."""
        return np.array(list(itertools.combinations(range(self.labels.shape[1]), 2)))

    def on(self, mesh: Mesh) -> "Simplices":
        """The same in the cells of a mesh whose nodes have moved."""
        if mesh.comm.allreduce(owned_cells(mesh) != owned_cells(self.mesh), MPI.LOR):
            raise InputError("With a tolerance, a parameter cannot change the number of cells.")
        x = CellMap(mesh).points(self.cells, self.reference).transpose(1, 2, 0)
        return replace(self, mesh=mesh, x=SharedLabels(mesh.comm, self.labels).largest(x))

    def around(self, points: Floats) -> Mask:
        """Which simplices hold one of the points (m, 3), or nearly do."""
        centres, near = self.x.mean(axis=1), np.zeros(len(self), dtype=bool)
        reach = 1.001 * np.square(self.x - centres[:, None]).sum(axis=2).max(axis=1)
        for block in blocks(len(self), len(points) + 1):
            distances = np.square(centres[block, None] - points).sum(axis=2)
            near[block] = (distances <= reach[block, None]).any(axis=1)
        return near

    def bisected(self, marked: Mask) -> "Simplices":
        """Halve the edges that are `marked`, by simplex or by edge, and those that must follow.

        A face that has an edge halved has its longest one halved first, so no angle decays.
        """
        marked = (marked if marked.ndim == 2 else marked[:, None]) & (
            self.lengths > self._shortest[:, None]
        )
        faces = _edges_of_faces(self.edges)
        longest = faces[np.arange(len(faces)), self._ranks[:, faces].argmax(axis=2)]
        while True:
            marked = self._shared_edges.largest(marked)
            rows, columns = np.nonzero(marked[:, faces].any(axis=2))
            missing = ~marked[rows, longest[rows, columns]]
            if not self.mesh.comm.allreduce(missing.any(), MPI.LOR):
                return self._split(np.where(marked, 0.5, 0))
            marked[rows, longest[rows, columns]] = True

    def halved(self) -> "Simplices":
        """With all edges halved."""
        return self.bisected(np.ones(len(self), dtype=bool))

    def cut(self, fractions: Floats) -> "Simplices":
        """Split each edge at that fraction of the way from its first vertex, unless it is NaN.

        An edge stays whole if a part of some simplex would be too thin.
        """
        if not self.mesh.comm.allreduce(np.isfinite(fractions).any(), MPI.LOR):
            return self
        fractions = np.nan_to_num(np.where(self._is_reversed, 1 - fractions, fractions))
        fractions, longest = self._shared_edges.largest(fractions), self.lengths.max(axis=1)
        volumes = spanned_volume((self.x[:, 1:] - self.x[:, :1]).T)
        heights = volumes / longest ** (self.x.shape[1] - 2)
        least = np.maximum(_THINNEST * longest, self._shortest) / heights
        is_thin = np.minimum(fractions, 1 - fractions) < least[:, None]
        return self._split(np.where(self._shared_edges.largest(is_thin), 0, fractions))

    @cached_property
    def _is_reversed(self) -> Mask:
        """All simplices measure along an edge from the end with the lower label."""
        first, second = self.periodic_labels[:, self.edges].transpose(2, 0, 1)
        return first > second

    @cached_property
    def _edge_labels(self) -> Indices:
        return _joined(*self.periodic_labels[:, self.edges].transpose(2, 0, 1))

    @cached_property
    def _shared_edges(self) -> SharedLabels:
        return SharedLabels(self.mesh.comm, self._edge_labels)

    @cached_property
    def lengths(self) -> Floats:
        """By simplex and edge."""
        return np.linalg.norm(self.x[:, self.edges[:, 0]] - self.x[:, self.edges[:, 1]], axis=2)

    @cached_property
    def _shortest(self) -> Floats:
        sizes = self.mesh.h(self.mesh.topology.dim, self.cells)
        return _SHORTEST * (np.abs(self.x).max(axis=(1, 2)) + sizes)

    @cached_property
    def _ranks(self) -> Indices:
        """Positive numbers that order the edges by length, and equal ones alike on all ranks."""
        lengths = self._shared_edges.largest(self.lengths).astype(np.float32).view(np.uint32)
        return lengths.astype(np.uint64) << 32 | self._edge_labels >> 32

    def _split(self, fractions: Floats) -> "Simplices":
        """Split the edges with a positive fraction, longest first, so that neighbours agree."""
        if not self.mesh.comm.allreduce(fractions.any(), MPI.LOR):
            return self
        arrays = self.arrays | {"ranks": self._ranks * (fractions > 0), "fractions": fractions}
        done = []
        while True:
            is_whole = ~arrays["ranks"].any(axis=1)
            done.append({name: array[is_whole] for name, array in arrays.items()})
            if is_whole.all():
                break
            arrays = _halves({name: array[~is_whole] for name, array in arrays.items()}, self.edges)
        joined = {name: np.concatenate([part[name] for part in done]) for name in self.arrays}
        return Simplices(self.mesh, **joined)


def facet_bits(cell: basix.CellType, dim: int) -> Indices:
    """For each entity of a cell with that dimension, one bit for each facet that it lies on."""
    *_, facets, _ = topology = basix.topology(cell)
    inside = [[set(entity) <= set(facet) for facet in facets] for entity in topology[dim]]
    return np.array(inside) @ 2 ** np.arange(len(facets))


def _halves(arrays: dict[str, Floats], edges: Indices) -> dict[str, Floats]:
    """The two parts of each simplex, where its edge of the highest rank is split."""
    rows, chosen = np.arange(len(arrays["cells"])), arrays["ranks"].argmax(axis=1)
    ends, fractions = edges[chosen], arrays["fractions"][rows, chosen, None]
    order = arrays["periodic_labels"][rows[:, None], ends].argsort(axis=1, kind="stable")
    first, second = np.take_along_axis(ends, order, axis=1).T

    def between(a: Floats, b: Floats) -> Floats:
        return a + fractions * (b - a)  # exact where both ends have the same coordinate

    rules: dict[str, Callable[[Floats, Floats], Floats]] = {
        "reference": between,
        "x": between,
        "facets": np.bitwise_and,
        "labels": _joined,
        "periodic_labels": _joined,
    }
    halves = {name: np.concatenate([array, array]) for name, array in arrays.items()}
    replaced = np.concatenate([first, second])
    for name, rule in rules.items():
        new = rule(arrays[name][rows, first], arrays[name][rows, second])
        halves[name][np.arange(len(replaced)), replaced] = np.concatenate([new, new])
    halves["ranks"][(edges == replaced[:, None, None]).any(axis=2)] = 0
    return halves


def _joined(first: Indices, second: Indices) -> Indices:
    """The label of an edge, and of the vertex that splits it, from those of its ends."""
    return label_of(np.minimum(first, second), np.maximum(first, second))


def _edges_of_faces(edges: Indices) -> Indices:
    triangles = itertools.combinations(range(edges.max() + 1), 3)
    rows = [np.flatnonzero(np.isin(edges, triangle).all(axis=1)) for triangle in triangles]
    return np.array(rows, dtype=int).reshape(-1, 3)


def _periodic_labels(mesh: Mesh, x: Floats, periodic: Sequence[str]) -> Indices:
    low, high = bounds(mesh)
    places = (x - low) / np.where(high > low, high - low, 1)
    for axis in map("xyz".index, periodic):
        places[..., axis] *= places[..., axis] < 1 - 0.5 / _PERIODIC_GRID
    return label_of(*np.rint(places * _PERIODIC_GRID).transpose(2, 0, 1))


def _triangulation(cell: basix.CellType, labels: Indices) -> tuple[Indices, Indices]:
    """Each simplex's cell, and its vertices in that, from the labels of the cells' vertices.

    A box is a union of cones from its vertex with the lowest label, and so is each of its faces.
    So two boxes cut their common face alike.
    """
    dim, (count, corners) = basix.geometry(cell).shape[1], labels.shape
    cells, rest = np.arange(count), np.tile(np.arange(corners), (count, 1))
    if corners == dim + 1:
        return cells, rest
    apexes = np.zeros((count, 0), dtype=int)
    for level in range(dim, 0, -1):
        # Bit i of a vertex's place in `rest` is its coordinate along axis i of that box.
        lowest = labels[cells[:, None], rest].argmin(axis=1)
        apexes = np.column_stack([apexes, rest[np.arange(len(rest)), lowest]])
        differences = lowest[:, None] ^ np.arange(2**level)
        opposite = [rest[(differences >> axis & 1) == 1] for axis in range(level)]
        rest = np.concatenate(opposite).reshape(-1, 2 ** (level - 1))
        cells, apexes = np.tile(cells, level), np.tile(apexes, (level, 1))
    return cells, np.column_stack([apexes, rest])
