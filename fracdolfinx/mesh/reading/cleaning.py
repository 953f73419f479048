"""From the elements of a file to the cells of a mesh, or to the reason why they are none."""

from collections import defaultdict
from dataclasses import dataclass

import basix
import numpy as np

from fracdolfinx.mesh.geometry.cell_map import wedge
from fracdolfinx.mesh.geometry.cells import number_rows, show
from fracdolfinx.mesh.reading.elements import (
    ElementBlock,
    Elements,
    element_order,
    lagrange_element,
)
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError


@dataclass
class CleanMesh:
    """Cells of one kind, each listed once, on nodes that are all in use.

    Attributes:
        points: The nodes, without the last coordinates where those are the same for all.
        origin: What was dropped so, and zeros before it.
        links: The most cells that meet in one facet, and at least 2.
        outer_facets: The vertices of the facets that belong to one cell only.
        outer_cells: That cell, for each of them.
        regions: The cells in each group of cells, by the group's number.
        parts: For each lower group, by (dim, number), the sorted vertices of its elements.
            A vertex that is in no cell is −1.
    """

    points: Floats
    origin: tuple[float, ...]
    cells: ElementBlock
    links: int
    outer_facets: Indices
    outer_cells: Indices
    regions: dict[int, Indices]
    parts: dict[tuple[int, int], Indices]
    names: dict[tuple[int, int], str]
    warnings: list[str]


def clean(elements: Elements) -> CleanMesh:
    """Take the elements of the highest dimension as the cells, whether tagged or not."""
    if (tdim := elements.dim) == 0:
        raise InputError("It has no cells. Mesh the geometry before saving it.")
    if not len(elements.points):
        raise InputError("It has tags but no nodes. Give it as `facets`, beside the mesh's file.")
    cells, regions = _merge([block for block in elements.blocks if block.dim == tdim])

    used = np.unique(cells.nodes)
    renumbered = np.full(len(elements.points), -1)
    renumbered[used] = np.arange(len(used))
    cells = cells._replace(nodes=renumbered[cells.nodes])
    points, origin = _flatten(elements.points[used], tdim)
    facets = _check_facets(points, cells)
    _check_inner_nodes(cells, len(points))

    parts = defaultdict(list)
    corners = len(basix.topology(basix.CellType[cells.shape])[tdim - 1][0])
    for block in elements.blocks:
        for number in block.groups if block.dim < tdim else ():
            vertices = np.sort(renumbered[block.vertices], axis=1)
            if block.dim == 2 and vertices.shape[1] != corners:  # cannot be a facet
                vertices = np.full((len(vertices), corners), -1)
            parts[block.dim, number].append(vertices)

    joined = {key: np.concatenate(rows) for key, rows in parts.items()}
    return CleanMesh(
        points, origin, cells, *facets, regions, joined, elements.names, elements.warnings
    )


def _merge(blocks: list[ElementBlock]) -> tuple[ElementBlock, dict[int, Indices]]:
    """One block of distinct cells. Files list a cell again for each further group."""
    kinds = sorted({f"{block.shape} ({block.nodes.shape[1]} nodes)" for block in blocks})
    if len(kinds) > 1:
        raise InputError(
            f"It is a mixed mesh, of {' and '.join(kinds)} cells. Mesh it with one kind alone; "
            "in gmsh, recombine all of it or none."
        )
    listed = ElementBlock(blocks[0].shape, np.concatenate([block.nodes for block in blocks]))
    firsts, numbers = number_rows(np.sort(listed.vertices, axis=1))
    kept = np.sort(firsts)
    cell_of_row = np.searchsorted(kept, firsts)[numbers]
    regions, start = defaultdict(list), 0
    for block in blocks:
        for number in block.groups:
            regions[number].append(cell_of_row[start : start + len(block.nodes)])
        start += len(block.nodes)
    members: dict[int, Indices] = {n: np.unique(np.concatenate(p)) for n, p in regions.items()}
    return listed._replace(nodes=listed.nodes[kept]), members


def _flatten(points: Floats, tdim: int) -> tuple[Floats, tuple[float, ...]]:
    """Drop z, and then y, if constant. A tilted or curved mesh keeps them."""
    if not (np.abs(points) < 1e100).all():
        raise InputError("A node has a coordinate that is NaN or infinite. Mesh the domain again.")
    spans = np.ptp(points, axis=0)
    constant = spans <= 1e-12 * spans.max() + 4e-16 * np.abs(points).max(axis=0)
    gdim = 3
    while gdim > tdim and constant[gdim - 1]:
        gdim -= 1
    origin = (0.0,) * gdim + tuple(np.median(points[:, gdim:], axis=0).tolist())
    return points[:, :gdim], origin


def _check_facets(points: Floats, cells: ElementBlock) -> tuple[int, Indices, Indices]:
    """Refuse cells that break the topology. Returns `links`, outer facets and their cells."""

    def refuse(fault: str, nodes: Indices) -> InputError:
        return InputError(
            f"It has {fault} at {show(points[nodes].mean(axis=0))}. Mesh the domain again."
        )

    tdim, vertices = cells.dim, cells.vertices
    repeats = (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
    if repeats.any():
        raise refuse("a degenerate cell, which names a node twice,", vertices[repeats][0])
    local = basix.topology(basix.CellType[cells.shape])[tdim - 1]
    facets = np.sort(vertices[:, local].reshape(-1, len(local[0])), axis=1)
    firsts, numbers = number_rows(facets)
    counts = np.bincount(numbers)
    if points.shape[1] == tdim:  # otherwise it may branch, as a network of fractures does
        overlaps = counts > 2
        if vertices.shape[1] == tdim + 1:
            opposite = np.repeat(vertices.sum(axis=1), len(local)) - facets.sum(axis=1)
            edges = points.T[:, facets.T] - points.T[:, None, opposite]
            overlaps |= np.abs(np.bincount(numbers, np.sign(wedge(edges)[0]))) > 1
        if overlaps.any():
            raise refuse("degenerate cells, inverted or overlapping,", facets[firsts[overlaps][0]])
    outer, side = np.divmod(np.sort(firsts[counts == 1]), len(local))
    return max(2, int(counts.max())), vertices[outer[:, None], np.array(local)[side]], outer


def _check_inner_nodes(cells: ElementBlock, count: int) -> None:
    """Refuse curved cells that disagree on the nodes of an edge or a face that they share."""
    if element_order(cells.shape, cells.nodes.shape[1]) == 1:
        return
    shape = basix.CellType[cells.shape]
    layout = lagrange_element(cells.shape, cells.nodes.shape[1]).entity_dofs
    needed = listed = 0
    for corners, own in zip(basix.topology(shape), layout, strict=True):
        entities, nodes = (
            np.sort(cells.nodes[:, np.array(columns, dtype=int)]) for columns in (corners, own)
        )
        pairs = np.concatenate([entities, nodes], axis=2).reshape(len(entities) * len(own), -1)
        needed += len(own[0]) * len(number_rows(pairs[:, : len(corners[0])])[0])
        listed += len(own[0]) * len(number_rows(pairs)[0])
    if not needed == listed == count:
        raise InputError(
            "Its curved cells do not share their nodes as neighbours must. Mesh the domain again."
        )
