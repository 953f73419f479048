"""The error of a P1 function on a fine mesh, from the reference at the vertices alone.

A mesh of tetrahedra has a hundred quadrature points to each vertex. Where it resolves the
reference, the cubic Hermite interpolant of its values and gradients there nearly serves.
Quadrature on a sample of the cells, drawn by importance, then corrects for what that lacks.
"""

import basix
import numpy as np
from dolfinx import fem

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cell_map import CellMap, spanned_volume
from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.quadrature.pieces import edges
from fracdolfinx.space.quadrature.roughness import simplex_rule
from fracdolfinx.space.quadrature.squares import random_by_cell
from fracdolfinx.support.arrays import Floats
from fracdolfinx.verification.series.expansion import Expansion

# The standard error of that correction, as a share of the squared error; and the least sample.
_STANDARD_ERROR, _FEWEST = 1e-4, 5000


def hermite_squares(u: fem.Function, exact: Expansion) -> tuple[Floats, Floats]:
    """The squared errors in L² and H¹ here, less a weighted sample of cells; and the weights."""
    space, mesh = u.function_space, u.function_space.mesh
    dim, cell_map, cells = mesh.topology.dim, CellMap(mesh), np.arange(owned_cells(mesh))
    nodes, dofs = mesh.geometry.dofmaps[0], space.dofmap.list
    values, gradients = exact.with_gradient(mesh.geometry.x.T)
    (i, j), (to_values, to_slopes) = np.transpose(edges(dim)), _orthonormal_moments(dim)
    squares, cubic = np.empty((2, 2, len(cells)))
    for rows in blocks(len(cells), 12):
        at, vertices = Samples(cell_map, cells[rows], np.zeros((1, dim))), nodes[rows].T.copy()
        frames, inverse = at.jacobians[..., 0], at.inverse[..., 0]
        own, slopes = values.take(vertices), gradients.take(vertices, axis=1)
        # The derivative at each vertex towards each vertex, from the first.
        along = np.zeros((dim + 1, *vertices.shape))
        along[1:] = np.einsum("gtn,gvn->tvn", frames, slopes)
        start, end = along[j, i] - along[i, i], along[j, j] - along[i, j]
        third = (start + end) / 2 - (own[j] - own[i])
        terms = np.vstack([own - u.x.array.take(dofs[rows].T), (start - end) / 2, third])
        gradient = np.einsum("tgn,tkn->gkn", inverse, to_slopes @ terms)
        volumes = spanned_volume(frames)
        squares[:, rows] = volumes * _sum_of_squares(to_values @ terms, gradient)
        cubic[:, rows] = volumes * _sum_of_squares(
            to_values[:, -len(i) :] @ third, gradient[:, dim + 1 :]
        )
    # The terms that the interpolant lacks are of the size of its cubic ones, or smaller.
    sums = total(mesh.comm, squares.sum(axis=1))[:, None] + 1e-290
    errors = (np.sqrt(squares * (cubic + 1e-6 * squares)) / sums).max(axis=0)
    whole = total(mesh.comm, errors.sum()) + 1e-290
    chances = np.minimum(errors * max(whole / _STANDARD_ERROR**2, _FEWEST / whole), 1)
    weights = np.divide(1, chances, out=np.zeros(len(cells)), where=random_by_cell(mesh) < chances)
    return squares @ (1 - weights), weights


def _sum_of_squares(values: Floats, gradient: Floats) -> Floats:
    return np.array(
        [np.einsum("kn,kn->n", values, values), np.einsum("gkn,gkn->n", *[gradient] * 2)]
    )


def _orthonormal_moments(dim: int) -> tuple[Floats, Floats]:
    """The basis λᵢ, λᵢλⱼ, λᵢλⱼ(λᵢ − λⱼ) and its derivatives, in orthonormal polynomials."""
    points, weights = simplex_rule(dim, 6)
    i, j = np.transpose(edges(dim))

    def basis(at: Floats) -> Floats:
        return np.hstack([at, at[:, i] * at[:, j], at[:, i] * at[:, j] * (at[:, i] - at[:, j])])

    cell, kind = (
        (basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 2],
        basix.PolynomialType,
    )
    cubics, quadratics = (
        basix.tabulate_polynomials(kind.legendre, cell, degree, points[:, 1:].copy()) * weights
        for degree in (3, 2)
    )
    steps = 1e-20j * (np.eye(dim + 1)[1:] - np.eye(dim + 1)[0])
    slopes = np.array([1e20 * basis(points + step).imag for step in steps])
    return cubics @ basis(points), quadratics @ slopes
