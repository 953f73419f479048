"""A mesh as a file lists it: nodes, and blocks of elements of any dimension."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dolfinx.mesh import CellType, cell_dim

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


class Block(NamedTuple):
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

    `doubts` holds what the user should be warned of.
    """

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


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
