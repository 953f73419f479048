"""Points inside cells, at which data are evaluated."""

from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np

from fracdolfinx.mesh.cell_map import CellMap
from fracdolfinx.support.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Samples:
    """Reference `points` in `cells` at time t. On a facet, `facet` is its number in the cells."""

    cell_map: CellMap
    cells: Indices
    points: Floats
    t: float
    facet: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), self.points.shape[-2]

    @cached_property
    def x(self) -> Floats:
        return self.cell_map.points(self.cells, self.points)

    @cached_property
    def inverse_jacobians(self) -> Floats:
        return self.cell_map.inverse_jacobians(self.cells, self.points)

    def normals(self, cell: basix.CellType) -> Floats:
        """The outward unit normals on the facet, of shape (gdim, n, q); q may be 1."""
        normals = basix.cell.facet_outward_normals(cell)[self.facet] @ self.inverse_jacobians
        return np.moveaxis(normals / np.linalg.norm(normals, axis=-1, keepdims=True), -1, 0)

    def select(self, keep: Mask) -> "Samples":
        points = self.points if self.points.ndim == 2 else self.points[keep]
        return replace(self, cells=self.cells[keep], points=points)
