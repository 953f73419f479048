"""A mesh as a file lists it: nodes, and blocks of elements of any dimension."""

from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType, cell_dim
from numpy.typing import ArrayLike

from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# The nodes of a complete Lagrange element of order 1, 2 and 3.
_NODE_COUNTS = {
    "point": (1,),
    "interval": (2, 3, 4),
    "triangle": (3, 6, 10),
    "quadrilateral": (4, 9, 16),
    "tetrahedron": (4, 10, 20),
    "hexahedron": (8, 27, 64),
}


class ElementBlock(NamedTuple):
    """Elements of one shape, with nodes in DOLFINx's order, and the groups they all are in."""

    shape: str
    nodes: Indices
    groups: tuple[int, ...] = ()

    @property
    def dim(self) -> int:
        return cell_dim(CellType[self.shape])

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : _NODE_COUNTS[self.shape][0]]


@dataclass
class Elements:
    """Nodes with three coordinates each, blocks that index them, and names by (dim, number).

    `warnings` holds what the user should be warned of.
    """

    points: Floats
    blocks: list[ElementBlock]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return max((block.dim for block in self.blocks), default=0)


def in_space(points: ArrayLike) -> Floats:
    """Rows of coordinates, filled with zeros to three each."""
    rows = np.asarray(points, dtype=float)
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def node_indices(labels: Indices, nodes: Indices) -> Indices:
    """Where each of the `nodes` stands among a file's `labels`, which may have gaps."""
    if not np.isin(nodes, labels).all():
        raise InputError("An element names a node that is not there. Save the mesh again.")
    order = np.argsort(labels)
    return order[np.searchsorted(labels[order], nodes)]


def vtk_block(shape: str, nodes: Indices) -> ElementBlock:
    """Elements from their nodes in VTK's order, which most formats share."""
    element_order(shape, len(nodes[0]) if len(nodes) else nodes.shape[1])
    return ElementBlock(shape, nodes[:, perm_vtk(CellType[shape], nodes.shape[1])].astype(np.int64))


def element_order(shape: str, nodes: int) -> int:
    """The order of an element with so many nodes, if it is one that DOLFINx assembles on."""
    if shape not in _NODE_COUNTS:
        raise InputError(
            f"It has {shape} cells, which are not supported. Mesh it with tetrahedra alone or "
            "hexahedra alone."
        )
    if nodes not in _NODE_COUNTS[shape]:
        raise InputError(
            f"It has {shape} cells of {nodes} nodes, which are not supported. Mesh it with an "
            "order of 1 to 3, and with Mesh.SecondOrderIncomplete = 0."
        )
    return _NODE_COUNTS[shape].index(nodes) + 1


def lagrange_element(shape: str, nodes: int) -> basix.finite_element.FiniteElement:
    """The element with so many evenly spaced nodes, as files have them."""
    order, variant = element_order(shape, nodes), basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, variant)
