"""The average of a raster over each cell."""

from collections.abc import Iterator

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import vertex_nodes
from fracdolfinx.mesh.geometry.cells import blocks, bounds, expand_ranges, local_cells, show
from fracdolfinx.mesh.geometry.kuhn import simplices_of
from fracdolfinx.problem.raster import Raster
from fracdolfinx.space.quadrature.boxes import gauss, slabs
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# So much of a cell may lie beyond the raster's bounds, as it does if those are rounded.
_OVERHANG = 1e-4

type _Polygons = tuple[Indices, Floats, Indices, Floats]
"""For each polygon: its cell, its corners (2, corners, n), its layer of voxels, and its weight."""


def cell_averages(mesh: Mesh, raster: Raster, name: str) -> Floats:
    """One value for each of this rank's cells, with curved ones taken as straight. Collective.

    Pixels count with their exact overlaps. In 3D that holds for the slices of a Gauss rule in z.
    """
    dim, axes = mesh.topology.dim, raster.grid.ndim
    if not axes <= dim == mesh.geometry.dim:
        raise InputError(
            f"The {name} is a {axes}D raster, which does not fit a {dim}D mesh in "
            f"{mesh.geometry.dim}D space. Give a greyscale image, on a flat mesh."
        )
    grid, box = raster.grid.reshape(*raster.grid.shape, *[1] * (3 - axes)), bounds(mesh)
    low, high = np.vstack([raster.bounds, np.transpose(box)[axes:dim]]).T
    x = (mesh.geometry.x[:, :dim] - low) / (high - low) * grid.shape[:dim]
    sums, inside, whole = np.zeros((3, local_cells(mesh)))
    for cells, corners, layers, weights in _polygons(mesh, x, grid.shape[2]):
        (a, b), after = corners - corners[:, :1], np.roll(np.arange(corners.shape[1]), -1)
        np.add.at(whole, cells, weights * np.abs(np.sum(a * b[after] - a[after] * b, axis=0)) / 2)
        for k, i, j in _pixels(corners, layers, grid.shape):
            shares = weights[k] * _overlaps(corners[0][:, k] - i, corners[1][:, k] - j)
            np.add.at(inside, cells[k], shares)
            np.add.at(sums, cells[k], shares * grid[i, j, layers[k]])
    beyond = np.where(whole - inside > _OVERHANG * whole, whole - inside, 0)
    if raster.outside is None and mesh.comm.allreduce(int(beyond.any())):
        raise InputError(
            f"The {name} is a raster from {show(low[:axes])} to {show(high[:axes])}, but the mesh "
            f"reaches from {show(box[0][:axes])} to {show(box[1][:axes])}. Mend its bounds, or "
            "give the value beyond them, as in outside = 0."
        )
    return (sums + beyond * (raster.outside or 0)) / (inside + beyond)


def _polygons(mesh: Mesh, x: Floats, layers: int) -> Iterator[_Polygons]:
    """The cells as weighted polygons, from the nodes x in units of a pixel."""
    dim, vertices = x.shape[1], vertex_nodes(mesh)
    for simplex in simplices_of(vertices.shape[1], dim):
        for block in blocks(len(vertices)):
            cells, corners = np.arange(block.start, block.stop), x[vertices[block][:, simplex]]
            if dim == 3:
                yield from _slices(Pieces(cells, corners), layers)
                continue
            if dim == 1:  # as rectangles, one pixel high
                corners = corners[:, [0, 1, 1, 0]] * [1, 0] + [[0, 0], [0, 0], [0, 1], [0, 1]]
            yield cells, corners.T, np.zeros_like(cells), np.ones(len(cells))


def _slices(tetrahedra: Pieces, layers: int) -> Iterator[_Polygons]:
    boxes = slabs(tetrahedra, tetrahedra.corners[..., 2])
    bottom, top = boxes.corners[:, [0, 1, 3, 2]].T, boxes.corners[:, [4, 5, 7, 6]].T
    low, high = bottom[2, 0], top[2, 0]
    # All that lies below the raster counts as one layer, and so does all above it.
    first, last = (np.floor(z).clip(-1, layers).astype(int) for z in (low, high))
    k, layer = expand_ranges(first, (last + 1) * (high > low) - (high <= low))
    start = np.where(layer == first[k], low[k], layer)
    end = np.where(layer == last[k], high[k], layer + 1)
    for point, weight in zip(*gauss(4), strict=True):
        along = (start + point * (end - start) - low[k]) / (high - low)[k]
        corners = bottom[:2, :, k] + along * (top - bottom)[:2, :, k]
        yield boxes.cells[k], corners, layer, weight * (end - start)


def _pixels(
    corners: Floats, layers: Indices, shape: tuple[int, ...]
) -> Iterator[tuple[Indices, Indices, Indices]]:
    """Each polygon with each pixel (i, j) of its bounding box, some at a time."""
    sizes = np.array(shape[:2])[:, None]
    first = np.floor(corners.min(axis=1)).clip(0, sizes).astype(int)
    ends = np.ceil(corners.max(axis=1)).clip(0, sizes).astype(int)
    polygons, i = expand_ranges(first[0], ends[0] * ((layers >= 0) & (layers < shape[2])))
    work = np.cumsum((ends[1] - first[1])[polygons]) // 20_000
    for rows in np.split(np.arange(len(i)), np.flatnonzero(np.diff(work)) + 1):
        k, j = expand_ranges(first[1, polygons[rows]], ends[1, polygons[rows]])
        yield polygons[rows][k], i[rows][k], j


def _overlaps(x: Floats, y: Floats) -> Floats:
    """The areas that polygons (corners, n) share with the unit square, by Green's theorem."""
    x_next, y_next = np.roll(x, -1, axis=0), np.roll(y, -1, axis=0)
    a, b = x.clip(0, 1), x_next.clip(0, 1)
    slopes = (y_next - y) / np.where(a == b, 1, x_next - x)
    ends = y + (a - x) * slopes, y + (b - x) * slopes
    low, high = np.minimum(*ends), np.maximum(*ends)
    # Along each edge, the mean of y clipped to the square.
    bottom, top, rises = low.clip(0, 1), high.clip(0, 1), high > low
    summed = (top - bottom) * (top + bottom) / 2 + np.maximum(high - np.maximum(low, 1), 0)
    means = np.where(rises, summed / np.where(rises, high - low, 1), bottom)
    areas = np.abs(np.sum((b - a) * means, axis=0))
    # Rounding must not let a neighbour that is 10¹² times larger leak in.
    return areas * (areas > 1e-12 * np.abs(b - a).max(axis=0))
