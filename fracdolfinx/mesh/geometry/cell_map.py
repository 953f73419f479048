"""The map from the reference cell to many cells at once.

Reference points have shape (q, tdim) where all cells share them, and otherwise (n, q, tdim).
"""

import copy
import itertools
from functools import cached_property, lru_cache
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cells import is_simplicial
from fracdolfinx.support.arrays import Floats, Indices

_NEWTON_STEPS = 20


def tabulate(element: basix.finite_element.FiniteElement, points: Floats, order: int = 0) -> Floats:
    """A scalar basis and its derivatives up to `order`: (derivatives, [n,] q, functions)."""
    rows = points.reshape(-1, points.shape[-1])
    if len(rows) < 2000 or element.embedded_superdegree > 4:
        table = element.tabulate(order, np.ascontiguousarray(rows))
    else:  # several times faster, and at these degrees as accurate
        powers, coefficients = _in_monomials(element, order)
        table = _monomials(rows, powers).T @ coefficients
    return table.reshape(len(table), *points.shape[:-1], element.dim)


@lru_cache(maxsize=32)
def _in_monomials(
    element: basix.finite_element.FiniteElement, order: int
) -> tuple[Indices, Floats]:
    degree, tdim = element.embedded_superdegree, basix.geometry(element.cell_type).shape[1]
    powers = np.array(list(np.ndindex(*[degree + 1] * tdim)))
    if len(basix.geometry(element.cell_type)) == tdim + 1:
        powers = powers[powers.sum(axis=1) <= degree]
    nodes = powers / max(degree, 1)
    table = element.tabulate(order, nodes)[..., 0]
    return powers, np.linalg.solve(_monomials(nodes, powers).T, table)


def _monomials(points: Floats, powers: Indices) -> Floats:
    """Each from an earlier one, by one product."""
    centred, values = points.T - 1 / 3, np.ones((len(powers), len(points)))
    rows = {power: row for row, power in enumerate(map(tuple, powers))}
    for row, power in enumerate(powers[1:], start=1):
        axis = power.argmax()
        earlier = rows[tuple(power - (np.arange(len(power)) == axis))]
        np.multiply(values[earlier], centred[axis], out=values[row])
    return values


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The element of the geometry, with its nodes in the mesh's own order."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def vertex_nodes(mesh: Mesh) -> Indices:
    """Each cell's vertices as nodes of the geometry. In tensor-product order they are not first."""
    return mesh.geometry.dofmaps[0][:, np.ravel(coordinate_element(mesh).entity_dofs[0])]


def combine(coefficients: Floats, basis: Floats, out: Floats | None = None) -> Floats:
    """Σₖ coefficients[n, k] basis[[n,] q, k], of shape (n, q)."""
    if basis.ndim == 2:
        return np.matmul(coefficients, basis.T.copy(), out=out)  # BLAS is far quicker by rows
    return np.einsum("nk,nqk->nq", coefficients, basis, out=out)


class CellMap:
    """x(ξ) and its Jacobian. Arrays put the physical axis first, as DOLFINx's callables do."""

    def __init__(self, mesh: Mesh) -> None:
        self.affine = is_simplicial(mesh)
        self.gdim = mesh.geometry.dim
        self._geometry, self._x = mesh.geometry, mesh.geometry.x
        self._framed: tuple[Any, Any] = None, None
        self._element = coordinate_element(mesh)

    def with_nodes(self, nodes: Floats) -> "CellMap":
        """The map to other cells of the same kind, whose nodes are (cells, nodes, 3)."""
        other = copy.copy(self)
        other._x, other._framed = np.ascontiguousarray(nodes), (None, None)
        other._nodes = np.arange(len(nodes) * nodes.shape[1]).reshape(nodes.shape[:2])
        return other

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
            combine(nodes, basis, axis)
        return x

    def jacobians(self, cells: Indices, reference: Floats) -> Floats:
        """∂x/∂ξ, of shape (gdim, tdim, n, q); q is 1 on affine cells."""
        if self.affine:
            return self._frames(cells)[1]
        slopes, coordinates = tabulate(self._element, reference, 1)[1:], self._coordinates(cells)
        return np.array([[combine(nodes, slope) for slope in slopes] for nodes in coordinates])

    def inverse_jacobians(self, cells: Indices, reference: Floats) -> Floats:
        """∂ξ/∂x, of shape (n, q, tdim, gdim); q is 1 on affine cells."""
        return np.moveaxis(inverse(self.jacobians(cells, reference)), (0, 1), (2, 3))

    def pull_back(self, cells: Indices, x: Floats, reach: float) -> Floats:
        """ξ (n, q, tdim) for x (3, n, q) by Gauss–Newton, within `reach` of the unit box."""
        reference = basix.geometry(self._element.cell_type).mean(axis=0, keepdims=True)
        for _ in range(1 if self.affine else _NEWTON_STEPS):
            gap = (x - self.points(cells, reference))[: self.gdim]
            with np.errstate(all="ignore"):  # far outside a curved cell, its map may fold
                step = np.sum(inverse(self.jacobians(cells, reference)) * gap, axis=1)
            before = reference
            reference = np.clip(before + np.moveaxis(np.nan_to_num(step), 0, -1), -reach, 1 + reach)
            if self.affine or not (np.abs(reference - before) > 1e-10).any():
                break
        return reference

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


def inverse(jacobians: Floats) -> Floats:
    """The inverses (tdim, gdim, ...) of (gdim, tdim, ...) matrices; pseudo-inverses if oblong."""
    gdim, tdim = jacobians.shape[:2]
    if gdim > tdim:
        metric = np.einsum("ga...,gb...->ab...", jacobians, jacobians)
        return np.einsum("ab...,gb...->ag...", inverse(metric), jacobians)
    if gdim == 1:
        return 1 / jacobians
    if gdim == 2:
        (a, b), (c, d) = jacobians
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    adjugate = np.empty(jacobians.shape)
    for k, g in np.ndindex(3, 3):
        (a, b), (c, d) = ([jacobians[(g + i) % 3, (k + j) % 3] for j in (1, 2)] for i in (1, 2))
        adjugate[k, g] = a * d - b * c
    return adjugate / np.sum(adjugate[0] * jacobians[:, 0], axis=0)


def spanned_volume(vectors: Floats) -> Floats:
    """The volume of the parallelepipeds with edges vectors[:, 0], vectors[:, 1] and so on."""
    minors = wedge(vectors)
    return np.abs(minors[0]) if len(minors) == 1 else np.linalg.norm(minors, axis=0)
