"""Physical groups from what other formats have: cell attributes, and sets of elements or nodes."""

import re
from collections.abc import Iterator, Mapping

import basix
import numpy as np

from fracdolfinx.mesh.geometry.cells import number_rows
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, suggest

# An attribute with more values than this numbers the cells, and does not group them.
_MOST_GROUPS = 10_000
# What gmsh, Medit and OpenGeoSys call their groups, and attributes that are known to be none.
_USUAL = ("gmsh:physical", "CellEntityIds", "medit:ref", "MaterialIDs")
_BOOKKEEPING = re.compile("gmsh:|vtk|bulk_")
_FACET_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def choose_attribute(
    elements: Elements, attributes: Mapping[str, Floats], wanted: str | None
) -> Indices | None:
    """The group of each element: the `wanted` attribute, or the likeliest with whole numbers."""
    usable = [name for name, values in attributes.items() if _can_group(values)]
    if wanted is None:
        names = [name for name in _USUAL if name in usable][:1]
        names = names or [name for name in usable if not _BOOKKEEPING.match(name)]
        if len(names) > 1:
            elements.warnings.append(
                f"The mesh's groups are taken from its attribute '{names[0]}'. If you mean "
                f'another, name it, as in regions = "{names[1]}".'
            )
        return attributes[names[0]].ravel().astype(np.int64) if names else None
    if wanted not in usable:
        fault = "does not hold a few whole numbers" if wanted in attributes else "is not there"
        raise InputError(f"The cell attribute {wanted!r:.60} {fault}. {suggest(wanted, usable)}")
    return attributes[wanted].ravel().astype(np.int64)


def _can_group(values: Floats) -> bool:
    if values.dtype.kind not in "biuf" or values.size != len(values):
        return False
    whole = (np.abs(values) < 2**31).all() and (values == np.rint(values)).all()
    return bool(whole) and len(np.unique(values)) <= _MOST_GROUPS


def tagged_blocks(block: ElementBlock, tags: Indices | None) -> Iterator[ElementBlock]:
    """The block, which keeps the cells in the file's order, and then its part with each tag."""
    if len(block.nodes):
        yield block
    if tags is not None:
        for number in np.unique(tags):
            yield ElementBlock(block.shape, block.nodes[tags == number], (int(number),))


def add_set(
    elements: Elements, name: str, blocks: list[ElementBlock], number: int | None = None
) -> None:
    """Make a group of some elements. Without a number, it takes the next that is free."""
    blocks = [block for block in blocks if len(block.nodes)]
    if number is None:
        number = 1 + max((n for block in elements.blocks for n in block.groups), default=0)
    for block in blocks:
        elements.blocks.append(block._replace(groups=(number,)))
        elements.names[block.dim, number] = name


def add_node_set(elements: Elements, name: str, nodes: Indices, number: int | None = None) -> None:
    """Make a group of the outer facets that the nodes span; of points if those leave some out."""
    tdim, member = elements.dim, np.zeros(len(elements.points), dtype=bool)
    member[nodes] = True
    cells = [block for block in elements.blocks if block.dim == tdim]
    if not tdim or len({block.shape for block in cells}) > 1:
        return  # the mesh will be refused
    vertices = np.vstack([block.vertices[member[block.vertices].any(axis=1)] for block in cells])
    vertices = vertices[number_rows(np.sort(vertices, axis=1))[0]]
    local = basix.topology(basix.CellType[cells[0].shape])[tdim - 1]
    facets = vertices[:, local].reshape(-1, len(local[0]))
    facets = facets[member[facets].all(axis=1)]
    firsts, numbers = number_rows(np.sort(facets, axis=1))
    outer, points = facets[firsts[np.bincount(numbers) == 1]], np.unique(vertices[member[vertices]])
    spanned = facet_block(outer if len(np.unique(outer)) == len(points) else points[:, None])
    if (spanned.dim, number) in elements.names:
        number = None
    add_set(elements, name, [spanned], number)


def facet_block(vertices: Indices) -> ElementBlock:
    """Straight facets from their vertices, in DOLFINx's order."""
    return ElementBlock(_FACET_SHAPES[vertices.shape[1]], vertices)


# Abaqus and Exodus number the sides of a cell differently. These are in DOLFINx's vertices.
_SIDES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 4, 5],
        [1, 3, 5, 7],
        [2, 3, 6, 7],
        [0, 2, 4, 6],
    ],
}


def sides(block: ElementBlock, rows: Indices, numbers: Indices) -> ElementBlock:
    """One side of each of some cells, by Abaqus's number for it, less 1."""
    return facet_block(block.vertices[rows[:, None], np.array(_SIDES[block.shape])[numbers]])
