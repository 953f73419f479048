"""The map from the reference cell to many cells at once.

Reference points have shape (q, tdim) where all cells share them, and otherwise (n, q, tdim).
"""

import itertools
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.cells import is_simplicial
from fracdolfinx.support.arrays import Floats, Indices


def tabulate(element: basix.finite_element.FiniteElement, points: Floats, order: int = 0) -> Floats:
    """A scalar basis and its derivatives up to `order`: (derivatives, [n,] q, functions)."""
    table = element.tabulate(order, np.ascontiguousarray(points.reshape(-1, points.shape[-1])))
    return table.reshape(len(table), *points.shape[:-1], element.dim)


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The element of the geometry, with its nodes in the mesh's own order."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def vertex_nodes(mesh: Mesh) -> Indices:
    """Each cell's vertices as nodes of the geometry. In tensor-product order they are not first."""
    return mesh.geometry.dofmaps[0][:, np.ravel(coordinate_element(mesh).entity_dofs[0])]


def combine(coefficients: Floats, basis: Floats) -> Floats:
    """Σₖ coefficients[n, k] basis[[n,] q, k], of shape (n, q)."""
    if basis.ndim == 2:
        return coefficients @ basis.T
    return np.einsum("nk,nqk->nq", coefficients, basis)


class CellMap:
    """x(ξ) and its Jacobian. Arrays put the physical axis first, as DOLFINx's callables do."""

    def __init__(self, mesh: Mesh) -> None:
        self.affine = is_simplicial(mesh)
        self.gdim = mesh.geometry.dim
        self._geometry, self._x = mesh.geometry, mesh.geometry.x
        self._framed: tuple[Any, Any] = None, None
        self._element = coordinate_element(mesh)

    def points(self, cells: Indices, reference: Floats) -> Floats:
        """x, of shape (3, n, q)."""
        x = np.zeros((3, len(cells), reference.shape[-2]))
        if self.affine and reference.ndim == 3:
            origins, edges = self._frames(cells)
            x[: self.gdim] = origins
            for k in range(reference.shape[-1]):
                x[: self.gdim] += edges[:, k] * reference[..., k]
            return x
        # A node must map to its exact coordinates, since data may jump right there.
        if self.affine:
            basis = np.column_stack([1 - reference.sum(axis=1), reference])
        else:
            basis = tabulate(self._element, reference)[0]
            basis = np.where(np.abs(basis - basis.round()) < 1e-14, basis.round(), basis)
        for axis, nodes in zip(x, self._coordinates(cells), strict=False):
            axis[:] = combine(nodes, basis)
        return x

    def jacobians(self, cells: Indices, reference: Floats) -> Floats:
        """∂x/∂ξ, of shape (gdim, tdim, n, q); q is 1 on affine cells."""
        if self.affine:
            return self._frames(cells)[1]
        slopes, coordinates = tabulate(self._element, reference, 1)[1:], self._coordinates(cells)
        return np.array([[combine(nodes, slope) for slope in slopes] for nodes in coordinates])

    def inverse_jacobians(self, cells: Indices, reference: Floats) -> Floats:
        """∂ξ/∂x, of shape (n, q, tdim, gdim); q is 1 on affine cells."""
        forward = np.moveaxis(self.jacobians(cells, reference), (0, 1), (2, 3))
        if forward.shape[2] == forward.shape[3]:
            return np.linalg.inv(forward)
        return np.linalg.solve(forward.mT @ forward, forward.mT)

    def _frames(self, cells: Indices) -> tuple[Floats, Floats]:
        """The first vertex of affine cells, and the edges from it. A bisection asks many times."""
        if cells is not self._framed[0]:
            nodes = np.array([axis.T for axis in self._coordinates(cells)])[..., None]
            self._framed = cells, (nodes[:, 0], nodes[:, 1:] - nodes[:, :1])
        return self._framed[1]

    @cached_property
    def _nodes(self) -> Indices:
        return self._geometry.dofmaps[0]  # a copy, so made only where it is needed

    def _coordinates(self, cells: Indices) -> list[Floats]:
        entries = 3 * self._nodes.take(cells, axis=0).astype(np.intp)
        return [self._x.reshape(-1)[axis:].take(entries) for axis in range(self.gdim)]


def wedge(vectors: Floats) -> Floats:
    """The minors of (gdim, k, ...) vectors. With k = gdim, the one minor is the determinant."""
    gdim, count = vectors.shape[:2]
    if count < 2:
        return vectors[:, 0] if count else np.ones((1, *vectors.shape[2:]))
    a, b = vectors[:, 0], vectors[:, 1]
    minors = [a[i] * b[j] - a[j] * b[i] for i, j in itertools.combinations(range(gdim), 2)]
    if count == 2:
        return np.array(minors)
    c = vectors[:, 2]
    return (minors[0] * c[2] - minors[1] * c[1] + minors[2] * c[0])[None]


def spanned_volume(vectors: Floats) -> Floats:
    """The volume of the parallelepipeds with edges vectors[:, 0], vectors[:, 1] and so on."""
    minors = wedge(vectors)
    return np.abs(minors[0]) if len(minors) == 1 else np.linalg.norm(minors, axis=0)
