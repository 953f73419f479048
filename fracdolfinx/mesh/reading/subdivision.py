"""Cut every edge of a file's elements into equal parts, which makes any mesh a family."""

import dataclasses

import basix
import numpy as np

from fracdolfinx.mesh.geometry.cells import number_rows
from fracdolfinx.mesh.geometry.kuhn import freudenthal_simplices
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, element_order
from fracdolfinx.support.arrays import Floats, Indices


def subdivided(elements: Elements, parts: int) -> Elements:
    """Each element as partsᵈ straight ones in the same groups, with their nodes on the old one."""
    # A new node is a mean of old vertices with whole weights. The same mean of random labels names
    # it alike in all the elements that share it.
    labels = np.random.default_rng(0).integers(2**64, size=(len(elements.points), 2), dtype="u8")
    points, names, blocks, start = [], [], [], 0
    for block in elements.blocks:
        lattice, children = _split(block, parts)
        order = element_order(block.shape, block.nodes.shape[1])
        weights = np.rint(_basis(block.shape, 1, lattice) * parts**3).astype("u8")
        names.append((weights @ labels[block.vertices]).reshape(-1, 2))
        points.append(_basis(block.shape, order, lattice) @ elements.points[block.nodes])
        firsts = start + len(lattice) * np.arange(len(block.nodes))
        nodes = (firsts[:, None, None] + children).reshape(-1, children.shape[-1])
        blocks.append(block._replace(nodes=nodes))
        start += len(names[-1])
    distinct, numbers = number_rows(np.concatenate(names))
    return dataclasses.replace(
        elements,
        points=np.concatenate([x.reshape(-1, 3) for x in points])[distinct],
        blocks=[block._replace(nodes=numbers[block.nodes]) for block in blocks],
    )


def _basis(shape: str, order: int, reference: Floats) -> Floats:
    if shape == "point":
        return np.ones((1, 1))
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, variant)
    return element.tabulate(0, np.ascontiguousarray(reference))[0, ..., 0]


def _split(block: ElementBlock, parts: int) -> tuple[Floats, Indices]:
    """The reference points of the new nodes, and the children of the elements in terms of them."""
    dim = block.dim
    if dim == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), dtype=int)
    grid = np.indices((parts + 1,) * dim).reshape(dim, -1).T
    if block.shape in ("quadrilateral", "hexahedron"):
        boxes = grid[grid.max(axis=1) < parts]
        corners = boxes[:, None] + basix.geometry(basix.CellType[block.shape]).astype(int)
        return grid / parts, corners @ (parts + 1) ** np.arange(dim)[::-1]

    # With the vertices in their global order, neighbours cut a shared face alike.
    barycentric = freudenthal_simplices(dim, parts)
    lattice = grid[grid.sum(axis=1) <= parts]
    index = np.zeros((parts + 1,) * dim, dtype=int)
    index[*lattice.T] = np.arange(len(lattice))
    ranks = np.argsort(np.argsort(block.vertices, axis=1), axis=1)
    firsts, numbers = number_rows(ranks)
    templates = [index[*np.moveaxis(barycentric[..., rank[1:]], 2, 0)] for rank in ranks[firsts]]
    return lattice / parts, np.array(templates)[numbers]
