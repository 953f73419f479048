"""Finite element functions and their gradients at any points of many cells.

Arrays put components first and points last, as in (components, cells, points).
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.cell_map import combine, tabulate
from fracdolfinx.support.arrays import Floats, Indices


@dataclass(frozen=True)
class Piecewise:
    """A polynomial on each cell: `values` (dofs, components) at the `dofs` (cells, per cell)."""

    element: Any
    dofs: Indices
    values: Floats

    @classmethod
    def of(cls, u: fem.Function) -> "Piecewise":
        space = u.function_space
        u.x.scatter_forward()
        values = u.x.array.reshape(-1, space.dofmap.index_map_bs)
        return cls(space.element.basix_element, space.dofmap.list, values)

    @classmethod
    def geometry(cls, mesh: Mesh) -> "Piecewise":
        """The map from the reference cell to each cell."""
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        return cls(element, mesh.geometry.dofmaps[0], mesh.geometry.x[:, : mesh.geometry.dim])

    def is_affine(self, tdim: int) -> bool:
        return self.element.dim <= tdim + 1

    def __call__(self, cells: Indices, reference: Floats) -> tuple[Floats, Floats]:
        """Values (c, n, q) and reference gradients (tdim, c, n, q), at (q, tdim) or (n, q, tdim).

        Gradients that are constant on each cell have q = 1.
        """
        tdim = reference.shape[-1]
        local = np.ascontiguousarray(self.values[self.dofs[cells]].transpose(2, 0, 1))
        if self.is_affine(tdim):
            table = self.element.tabulate(1, np.zeros((1, tdim)))[:, 0, :, 0]
            terms = np.moveaxis(local @ table.T, -1, 0)[..., None]
            values = terms[0] + sum(terms[1 + i] * reference[..., i] for i in range(tdim))
            return values, terms[1:]
        table = tabulate(self.element, reference, 1)
        terms = np.array([[combine(part, basis) for part in local] for basis in table])
        return terms[0], terms[1:]


class Sample:
    """Points in cells of a mesh, with the geometry there.

    Attributes:
        cells: (n,).
        reference: (q, tdim) or (n, q, tdim).
        x: (gdim, n, q).
        inverse: ∂ξ/∂x, (tdim, gdim, n, q).
        volume: |det ∂x/∂ξ|, (n, q).
    """

    def __init__(self, geometry: Piecewise, cells: Indices, reference: Floats) -> None:
        self.cells, self.reference = cells, reference
        self.x, tangents = geometry(cells, reference)
        self.inverse, self.volume = _invert(tangents)

    def gradient(self, reference_gradient: Floats) -> Floats:
        """∇ₓ (gdim, n, q) from the derivatives (tdim, n, q) on the reference cell."""
        return functools.reduce(np.add, map(np.multiply, self.inverse, reference_gradient))

    def of(self, u: Piecewise) -> tuple[Floats, Floats]:
        """A scalar function's values (n, q) and gradient (gdim, n, q)."""
        values, slopes = u(self.cells, self.reference)
        return values[0], self.gradient(slopes[:, 0])


def _invert(tangents: Floats) -> tuple[Floats, Floats]:
    """The dual vectors of (tdim, gdim, ...) tangents, and the volume that the tangents span."""
    tdim, gdim = tangents.shape[:2]
    if tdim == gdim == 3:
        dual = np.cross(tangents[[1, 2, 0]], tangents[[2, 0, 1]], axis=1)
    elif tdim == gdim == 2:
        (a, b), (c, d) = tangents
        dual = np.array([[d, -c], [-b, a]])
    elif gdim == 1:
        dual = np.ones_like(tangents)
    else:
        rows = np.moveaxis(tangents, (0, 1), (-2, -1))
        metric = rows @ rows.mT
        dual = np.moveaxis(np.linalg.solve(metric, rows), (-2, -1), (0, 1))
        return dual, np.sqrt(np.linalg.det(metric))
    determinant = np.sum(dual[0] * tangents[0], axis=0)
    return dual / determinant, np.abs(determinant)


def chunks(count: int, points: int) -> list[slice]:
    """Slices of `count` cells with `points` each, small enough for the processor's cache."""
    size = math.ceil(40_000 / points)
    return [slice(start, start + size) for start in range(0, count, size)]
