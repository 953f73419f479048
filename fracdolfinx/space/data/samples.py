"""Points inside cells, at which data are evaluated."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import basix
import numpy as np

from fracdolfinx.mesh.geometry.cell_map import CellMap, inverse, spanned_volume
from fracdolfinx.mesh.geometry.coordinates import measure_weight
from fracdolfinx.support.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Samples:
    """Reference `points` in `cells` at time t. On a facet, `facet` is its number in the cells."""

    cell_map: CellMap
    cells: Indices
    points: Floats
    t: float = 0.0
    facet: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), self.points.shape[-2]

    @cached_property
    def x(self) -> Floats:
        return self.cell_map.points(self.cells, self.points)

    @cached_property
    def jacobians(self) -> Floats:
        return self.cell_map.jacobians(self.cells, self.points)

    @cached_property
    def inverse(self) -> Floats:
        """∂ξ/∂x, of shape (tdim, gdim, n, q); q is 1 on affine cells."""
        return inverse(self.jacobians)

    @property
    def inverse_jacobians(self) -> Floats:
        """The same, as (n, q) matrices."""
        return np.moveaxis(self.inverse, (0, 1), (2, 3))

    def volumes(self, coordinates: str) -> Floats:
        """The volume element, (n, q) or (n, 1), in the measure of these coordinates."""
        volumes = spanned_volume(self.jacobians)
        if coordinates == "cartesian":
            return volumes
        return volumes * measure_weight(coordinates, self.x[0])

    def gradient(self, slopes: Floats) -> Floats:
        """∇ₓ (gdim, c, n, q) from the derivatives (tdim, c, n, q) on the reference cell."""
        return reduce(np.add, map(np.multiply, self.inverse[:, :, None], slopes))

    def normals(self, cell: basix.CellType) -> Floats:
        """The outward unit normals on the facet, of shape (gdim, n, q); q may be 1."""
        normals = basix.cell.facet_outward_normals(cell)[self.facet] @ self.inverse_jacobians
        return np.moveaxis(normals / np.linalg.norm(normals, axis=-1, keepdims=True), -1, 0)

    def select(self, keep: Mask) -> "Samples":
        points = self.points if self.points.ndim == 2 else self.points[keep]
        return replace(self, cells=self.cells[keep], points=points)
