"""The sizes and shapes of cells."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import (
    coordinate_element,
    spanned_volume,
    tabulate,
    vertex_nodes,
    wedge,
)
from fracdolfinx.mesh.geometry.cells import blocks, is_simplicial, owned_cells, show
from fracdolfinx.support.arrays import Floats, Indices, Mask
from fracdolfinx.support.errors import InputError


class Quality(NamedTuple):
    """How even a mesh is. Curved cells count as the straight ones on their vertices.

    Attributes:
        h_min: The smallest diameter of a cell.
        h_max: The largest, h.
        quasi_uniformity: h over the smallest width of a cell. It stays bounded as a quasi-uniform
            family is refined. The width is the diameter of the inscribed ball of a simplex, and
            2d · volume / surface in general.
        aspect_ratio: The largest ratio of a cell's own diameter to its width.
    """

    h_min: float
    h_max: float
    quasi_uniformity: float
    aspect_ratio: float


def cell_quality(mesh: Mesh) -> Quality:
    """Measure a mesh's `Quality`. Collective."""
    tdim, cells = mesh.topology.dim, np.arange(owned_cells(mesh), dtype=np.int32)
    diameters, widths = mesh.h(tdim, cells), np.empty(len(cells))
    topology, nodes = basix.topology(mesh.basix_cell()), vertex_nodes(mesh)
    for block in blocks(len(cells)):
        x = mesh.geometry.x.T[:, nodes[block].T]
        surface = sum(_volume(x[:, facet], tdim - 1) for facet in topology[tdim - 1])
        widths[block] = 2 * tdim * _volume(x[:, topology[tdim][0]], tdim) / surface
    h_min, width = (
        mesh.comm.allreduce(v.min(initial=np.inf), MPI.MIN) for v in (diameters, widths)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = diameters / widths
        h, aspect = (mesh.comm.allreduce(v.max(initial=0), MPI.MAX) for v in (diameters, ratios))
        return Quality(float(h_min), float(h), float(h / width), float(aspect))


def check_cells(mesh: Mesh) -> None:
    """Refuse, on every rank, cells that have no volume or are turned inside out in part."""
    axes = np.ascontiguousarray(mesh.geometry.x.T[: mesh.geometry.dim])
    nodes = mesh.geometry.dofmaps[0]
    bad = np.zeros(owned_cells(mesh), dtype=bool)
    with np.errstate(all="ignore"):
        for block in blocks(len(bad)):
            bad[block] = _degenerate(mesh, axes, nodes[block])
    centres = axes[:, nodes[np.flatnonzero(bad)]].mean(axis=2).T
    reports = mesh.comm.allgather((len(centres), min(centres.tolist(), default=None)))
    if count := sum(count for count, _ in reports):
        where = show(min(centre for _, centre in reports if centre))
        raise InputError(
            f"The mesh has {count:,} degenerate cell{'s' * (count > 1)}, flat or tangled; the "
            f"first is at {where}. Mesh the domain again, or merge its repeated nodes."
        )


def _degenerate(mesh: Mesh, axes: Floats, nodes: Indices) -> Mask:
    x = axes.take(nodes.T, axis=1)
    edges = x[:, 1:] - x[:, :1]
    size = np.abs(edges).max(axis=(0, 1))
    rounding = 16 * np.finfo(x.dtype).eps * np.abs(x[:, 0]).max(axis=0)
    least = np.maximum(1e-12 * size, rounding) * size ** (mesh.topology.dim - 1)
    if is_simplicial(mesh):
        return ~(spanned_volume(edges) > least)
    # Inner points only: a straight corner, where the Jacobian vanishes, does no harm.
    gradients = tabulate(
        coordinate_element(mesh), basix.make_quadrature(mesh.basix_cell(), 4)[0], 1
    )[1:]
    volumes = wedge(np.einsum("tqk,gkn->gtqn", gradients[..., 1:], edges, optimize=True))
    mean = volumes.mean(axis=1, keepdims=True)
    along_mean = (volumes * mean / np.linalg.norm(mean, axis=0)).sum(axis=0)
    return ~(along_mean.min(axis=0) > least)


def _volume(vertices: Floats, dim: int) -> Floats:
    """The measure of simplices or boxes (3, vertices, n); of a box, by its central Jacobian."""
    if dim == 0:
        return np.ones(vertices.shape[2])
    if vertices.shape[1] == dim + 1:
        return spanned_volume(vertices[:, 1:] - vertices[:, :1]) / (1, 2, 6)[dim - 1]
    sides = (np.arange(2**dim) >> np.arange(dim)[:, None] & 1) * 2 - 1
    spans = np.einsum("tk,gkn->gtn", sides / 2 ** (dim - 1), vertices)
    return spanned_volume(spans)
