"""Boxes inside cells, which unlike simplices can be divided along one axis alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fracdolfinx.mesh.geometry.cell_map import CellMap, spanned_volume
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.support.arrays import Floats, Indices, Mask

type Grid = Sequence[Floats]
"""Points of the unit box, by their coordinates along each axis."""

_BLOCK_POINTS = 60_000  # evaluated at a time, which bounds the memory
# By dimension, for each slab: the edges of the simplex on which the corners of its slices lie.
_SLICES = {
    1: [[(0, 1)]],
    2: [[(0, 1), (0, 2)], [(0, 2), (1, 2)]],
    3: [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 2), (1, 3)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ],
}


@dataclass(frozen=True)
class CellBoxes:
    """Multilinear images of the unit box, one in each of `cells`. Corners may coincide.

    Attributes:
        corners: In reference coordinates, (n, 2^dim, tdim), with the first axis slowest.
        facet: The number of the cell's facet on which the boxes lie, if they do.
    """

    cells: Indices
    corners: Floats
    facet: int | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, keep: Mask | Indices | slice) -> "CellBoxes":
        return CellBoxes(self.cells[keep], self.corners[keep], self.facet)

    @property
    def dim(self) -> int:
        return self.corners.shape[1].bit_length() - 1

    def blocks(self, points: int) -> Iterator["CellBoxes"]:
        size = math.ceil(_BLOCK_POINTS / points)
        return (self[start : start + size] for start in range(0, len(self), size))

    def at(self, grid: Grid, derivative: int | None = None) -> Floats:
        """The reference points (n, q, tdim) of a grid, or their derivatives along one axis."""
        basis = np.ones((1, 1))
        for axis, s in enumerate(grid):
            factors = np.array([0 * s - 1, 0 * s + 1] if axis == derivative else [1 - s, s])
            # A Kronecker product, without the overhead that `np.kron` has on small arrays.
            basis = (basis[:, None, :, None] * factors[:, None]).reshape(2 * len(basis), -1)
        return np.tensordot(self.corners.transpose(2, 0, 1), basis, 1).transpose(1, 2, 0)

    def volumes(self, grid: Grid, cell_map: CellMap | None) -> Floats:
        """The volume element (n, q): the physical one, or with no `cell_map` the reference one."""
        tangents = np.stack([self.at(grid, k).transpose(2, 0, 1) for k in range(self.dim)], axis=1)
        if cell_map is None:
            return spanned_volume(tangents)
        jacobians = cell_map.jacobians(self.cells, self.at(grid))
        if self.facet is None:
            return spanned_volume(jacobians) * spanned_volume(tangents)
        return spanned_volume((jacobians[:, :, None] * tangents).sum(axis=1))

    def divided(self, axes: Indices, at: Floats | float = 0.5) -> "CellBoxes":
        """Each box as two, divided `at` some share of the way along one of its `axes`."""
        rows, bits = np.arange(len(self))[:, None], 2 ** (self.dim - 1 - axes[:, None])
        numbers = np.arange(2**self.dim)
        low, high = self.corners[rows, numbers & ~bits], self.corners[rows, numbers | bits]
        middle, is_high = low + np.reshape(at, (-1, 1, 1)) * (high - low), (numbers & bits) > 0
        halves = np.where(is_high[..., None], [middle, high], [low, middle])
        return CellBoxes(np.tile(self.cells, 2), np.concatenate(halves), self.facet)


def slabs(pieces: Pieces, heights: Floats) -> CellBoxes:
    """Divide simplices at the `heights` (n, dim + 1) of their corners, under a linear function.

    In each of the boxes that function then changes along the first axis only.
    """
    order = np.argsort(heights, axis=1, kind="stable")
    heights = np.take_along_axis(heights, order, axis=1)
    corners = np.take_along_axis(pieces.own_corners, order[..., None], axis=1)
    cells, boxes = [], []
    for slab, edges in enumerate(_SLICES[pieces.dim]):
        thick, (i, j) = heights[:, slab + 1] > heights[:, slab], np.transpose(edges)
        h, x = heights[thick], corners[thick]
        along = (h[:, slab : slab + 2, None] - h[:, None, i]) / (h[:, j] - h[:, i])[:, None]
        ends = x[:, None, i] + along[..., None] * (x[:, j] - x[:, i])[:, None]
        cells.append(pieces.cells[thick])
        boxes.append(ends.reshape(len(x), 2**pieces.dim, x.shape[-1]))
    return CellBoxes(np.concatenate(cells), np.concatenate(boxes), pieces.facet)


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """The Gauss rule on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2
